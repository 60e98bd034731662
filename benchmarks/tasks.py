"""Two small finetuning tasks, with validation rows apart from the test rows."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import peft
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, pad
from torch.nn.utils.rnn import pad_sequence
from transformers import AutoModelForCausalLM, AutoModelForSequenceClassification, AutoTokenizer

from torchid._modeling.examples import Example as Encoded
from torchid._modeling.training import Training
from torchid._modeling.view import ModelView

from .pools import MINILM, banking77_texts, read_rows

DISTILGPT2 = "distilbert/distilgpt2"
Example = dict[str, Tensor]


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
    """By the library's own loop, on the task's loss."""

    def summed(view: ModelView, batch: Example) -> Tensor:
        return task.loss(view.model, batch) * (batch["labels"] >= 0).sum()

    chance, size = random.Random(seed), task.batch_size
    batches = [list(map(Encoded, chance.sample(examples, size))) for _ in range(steps)]
    Training(None, size, summed).run(ModelView(model), batches, rate)


def tune_rate(loss_at: Callable[[float], float], start: float) -> float:
    """Double or halve until the best rate has a worse one on each side."""
    losses = {start: loss_at(start)}
    while True:
        best = min(losses, key=losses.__getitem__)
        if not (untried := [rate for rate in (best * 2, best / 2) if rate not in losses]):
            return best
        losses[untried[0]] = loss_at(untried[0])


def with_adapter(task: Task, seed: int) -> nn.Module:
    torch.manual_seed(seed)
    return peft.get_peft_model(task.load_model(), peft.LoraConfig(r=8, **task.lora_options))
