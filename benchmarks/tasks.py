"""Two small finetuning tasks, with validation rows apart from the test rows."""

import math
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import accumulate, islice

import peft
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, pad
from torch.nn.utils.rnn import pad_sequence
from transformers import AutoModelForCausalLM, AutoModelForSequenceClassification, AutoTokenizer

from .pools import MINILM, banking77_texts, read_rows

DISTILGPT2 = "distilbert/distilgpt2"
Example = dict[str, Tensor]
# A new head has its own rate, or it would decide the rate of the adapter.
_HEAD_RATE = 1e-2


@dataclass(frozen=True)
class Task:
    load_model: Callable[[], nn.Module]
    loss: Callable[[nn.Module, Example], Tensor]
    lora_options: dict
    batch_size: int
    train: list[Example]
    validation: list[Example]
    test: list[Example]


def collate(examples: list[Example]) -> Example:
    tokens, labels = ([example[name] for example in examples] for name in ("input_ids", "labels"))
    return {
        "input_ids": pad_sequence(tokens, batch_first=True),
        "attention_mask": pad_sequence([torch.ones_like(row) for row in tokens], batch_first=True),
        "labels": pad_sequence(labels, True, -100) if labels[0].ndim else torch.stack(labels),
    }


def by_length(examples: list[Example], size: int) -> list[Example]:
    ordered = sorted(examples, key=lambda example: len(example["input_ids"]))
    return [collate(ordered[start : start + size]) for start in range(0, len(ordered), size)]


def shuffled_batches(examples: list[Example], size: int, seed: int) -> Iterator[Example]:
    """Endless. Each stretch of 8 batches is sorted by length, which saves most of the padding."""
    shuffler = random.Random(seed)
    while True:
        order = shuffler.sample(examples, len(examples))
        for start in range(0, len(order), 8 * size):
            batches = by_length(order[start : start + 8 * size], size)
            yield from shuffler.sample(batches, len(batches))


def completion_loss(model: nn.Module, batch: Example) -> Tensor:
    """The usual language-model loss, without the padding, and with the head on the labels alone."""
    body, real = (
        getattr(model, "get_base_model", lambda: model)().base_model,
        batch["attention_mask"] == 1,
    )
    # Transformers keeps sequences apart where their positions start again.
    positions = (real.cumsum(1) - 1)[real][None]
    output = body(batch["input_ids"][real][None], position_ids=positions, use_cache=False)
    targets = pad(batch["labels"][:, 1:], (0, 1), value=-100)[real]
    return cross_entropy(
        model.lm_head(output.last_hidden_state[0, targets >= 0]), targets[targets >= 0]
    )


def e2e() -> Task:
    tokenizer = AutoTokenizer.from_pretrained(DISTILGPT2)

    def encode(row: dict[str, str]) -> Example:
        prompt = tokenizer(row["mr"] + " =>")["input_ids"]
        answer = tokenizer(" " + row["ref"] + tokenizer.eos_token)["input_ids"]
        labels = [-100] * len(prompt) + answer
        return {"input_ids": torch.tensor(prompt + answer), "labels": torch.tensor(labels)}

    train = [encode(row) for row in read_rows("e2e/train.csv")]
    # One reference for each meaning, so that no meaning is in both held-out parts.
    held_out = list({row["mr"]: row for row in read_rows("e2e/test.csv")}.values())
    held_out = [encode(row) for row in random.Random(0).sample(held_out, 96)]
    load = partial(AutoModelForCausalLM.from_pretrained, DISTILGPT2)
    options = {"target_modules": ["c_attn", "c_proj", "c_fc"], "fan_in_fan_out": True}
    return Task(load, completion_loss, options, 4, train, held_out[:32], held_out[32:])


def banking77() -> Task:
    texts, labels, size = banking77_texts()
    tokens = AutoTokenizer.from_pretrained(MINILM)(texts)["input_ids"]
    rows = [
        {"input_ids": torch.tensor(t), "labels": y} for t, y in zip(tokens, labels, strict=True)
    ]
    train, test = (random.Random(0).sample(part, len(part)) for part in (rows[:size], rows[size:]))
    load = partial(AutoModelForSequenceClassification.from_pretrained, MINILM, num_labels=77)
    options = {"target_modules": ["query", "key", "value", "dense"], "task_type": "SEQ_CLS"}
    return Task(load, _own_loss, options, 16, train[256:], train[:256], test[:512])


def _own_loss(model: nn.Module, batch: Example) -> Tensor:
    return model(**batch).loss


@torch.no_grad()
def evaluate(model: nn.Module, task: Task, examples: list[Example]) -> float:
    """The mean loss for each label."""
    model.eval()
    batches = by_length(examples, 2 * task.batch_size)
    counts = [int((batch["labels"] >= 0).sum()) for batch in batches]
    losses = [float(task.loss(model, batch)) for batch in batches]
    mean = sum(loss * count for loss, count in zip(losses, counts, strict=True)) / sum(counts)
    return mean if math.isfinite(mean) else math.inf


def train(
    model: nn.Module, task: Task, examples: list[Example], rate: float, steps: int, seed: int
) -> None:
    """AdamW, a tenth of warm-up and a linear decay."""
    trainable = {name: p for name, p in model.named_parameters() if p.requires_grad}
    parameters = list(trainable.values())
    groups = [
        {"params": [p], "lr": _HEAD_RATE if "classifier" in name else rate}
        for name, p in trainable.items()
    ]
    optimizer = torch.optim.AdamW(groups, weight_decay=0, fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / (0.1 * steps), (steps - step) / (0.9 * steps))
    )
    # Dropout only slows runs this short.
    model.eval()
    for batch in islice(shuffled_batches(examples, task.batch_size, seed), steps):
        task.loss(model, batch).backward()
        nn.utils.clip_grad_norm_(parameters, 1.0)
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()


def tune_rate(loss_at: Callable[[float, int], float], start: float, seeds: int = 1) -> float:
    """Double or halve until the best rate has a worse one on each side.

    ``loss_at(rate, seed)`` is the validation loss. One seed alone favours rates at the edge of
    diverging, so a rate wins only if its running total stays ahead over all the seeds.
    """
    loss, best, tried = cache(loss_at), start, {start}
    while untried := [rate for rate in (best * 2, best / 2) if rate not in tried]:
        tried.add(rate := untried[0])
        leads = accumulate(loss(best, seed) - loss(rate, seed) for seed in range(seeds))
        if all(lead > 0 for lead in leads):
            best = rate
    return best


def with_adapter(task: Task, seed: int) -> nn.Module:
    torch.manual_seed(seed)
    return peft.get_peft_model(task.load_model(), peft.LoraConfig(r=8, **task.lora_options))
