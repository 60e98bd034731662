"""How close extracted adapters come to their references, beside the alternatives. It resumes.

python -m benchmarks.extraction [TABLE...]
"""

import random
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import peft
import torch
import transformers
from torch import Tensor, nn
from torch.nn.functional import pad

from torchid import lora
from torchid._modeling.hub import find_file
from torchid._modeling.loading import Loader
from torchid.lora._fresh_adapter import add_lora

from . import tasks
from .pools import SMOLLM, read_rows
from .results import OUTPUTS, saved
from .timing import print_table, run_tables, spread

SMOLLM_BASE = SMOLLM.removesuffix("-Instruct")
BERT, NER = "google-bert/bert-base-cased", "dslim/bert-base-NER"
ROWS, TEST_ROWS = 64, 48
Rows = list[tasks.Example]


@cache
def chats(source: str, split: str, count: int, seed: int = 0) -> Rows:
    tokenizer, rows = transformers.AutoTokenizer.from_pretrained(SMOLLM), []
    pairs = dict(tuple(row.values()) for row in read_rows(f"{source}/{split}.csv"))
    for prompt, answer in random.Random(seed).sample(list(pairs.items()), count):
        asked = tokenizer.apply_chat_template(
            [{"role": "user", "content": prompt}], add_generation_prompt=True
        )["input_ids"]
        said = tokenizer(answer + tokenizer.eos_token)["input_ids"]
        labels = [-100] * len(asked) + said
        rows.append({"input_ids": torch.tensor(asked + said), "labels": torch.tensor(labels)})
    return rows


@cache
def sentences(name: str, column: str, start: int, count: int) -> Rows:
    texts = list(dict.fromkeys(row[column] for row in read_rows(name)))
    # A stretch of the file, so that calibration and test rows come from different articles.
    texts = random.Random(0).sample(texts[start : start + 1400], count)
    tokenizer = transformers.AutoTokenizer.from_pretrained(NER)
    tokens = tokenizer(texts, truncation=True, max_length=96)["input_ids"]
    return [{"input_ids": torch.tensor(row), "labels": torch.tensor(row)} for row in tokens]


def log_probabilities(model: Any, batch: tasks.Example) -> Tensor:
    """At the places that predict an answer's tokens, or for a tagger at every token."""
    core, inputs = getattr(model, "get_base_model", lambda: model)(), dict(batch)
    labels = inputs.pop("labels")
    if not core.can_generate():
        return model(**inputs).logits[labels >= 0].log_softmax(-1)
    states = core.base_model(**inputs, use_cache=False).last_hidden_state
    return core.lm_head(states[pad(labels[:, 1:], (0, 1), value=-100) >= 0]).log_softmax(-1)


def distance(model: nn.Module, batches: list[tuple[tasks.Example, Tensor]]) -> list[float]:
    own = torch.cat([log_probabilities(model, batch) for batch, _ in batches])
    wanted = torch.cat([values for _, values in batches])
    unlike = (own.argmax(1) != wanted.argmax(1)).float().mean()
    return [float((wanted.exp() * (wanted - own)).sum(1).mean()), 100 * float(unlike)]


def adapted_layers(model: nn.Module) -> dict[str, Any]:
    modules = model.get_base_model().named_modules()
    return {name: module for name, module in modules if hasattr(module, "lora_A")}


def weight_of(layer: Any) -> Tensor:
    return peft.utils.integrations.dequantize_module_weight(layer.get_base_layer()).float()


@dataclass(frozen=True)
class Job:
    name: str
    base: str
    reference: str
    rank: int
    rows: Callable[[int], Rows]  # For a seed.
    tests: Callable[[], list[Rows]]  # Of the same kind, and of another.
    in_4_bits: bool = False

    def load_base(self) -> nn.Module:
        loader = Loader("cpu", dtype="float32", in_4_bits=self.in_4_bits)
        model = loader.model_like(self.base, self.reference)[0]
        for module in model.modules():
            # bitsandbytes would repack the weights, and compute in bfloat16.
            if hasattr(module, "support_avx512bf16_for_cpu"):
                module.support_avx512bf16_for_cpu = False
        return model

    def fresh(self) -> nn.Module:
        return add_lora(self.load_base(), self.rank, self.rank, "all-linear", with_head=False)

    @cached_property
    def teacher(self) -> nn.Module:
        model = Loader("cpu", dtype="float32").model(self.reference, with_head=True)
        return getattr(model, "merge_and_unload", lambda: model)().eval().requires_grad_(False)

    @cached_property
    @torch.no_grad()
    def wanted(self) -> list[list[tuple[tasks.Example, Tensor]]]:
        batches = (tasks.by_length(rows, 8) for rows in self.tests())
        return [[(b, log_probabilities(self.teacher, b)) for b in each] for each in batches]

    @torch.no_grad()
    def distances(self, model: nn.Module) -> list[float]:
        """For each test set, the mean KL and then the percentage of other first choices."""
        with tempfile.TemporaryDirectory() as folder:
            lora.save(model, folder)
            model = peft.PeftModel.from_pretrained(self.load_base(), folder).eval()
        return [each for batches in self.wanted for each in distance(model, batches)]

    @torch.no_grad()
    def by_the_command(self, carry: Any) -> list[Any]:
        """What the folder weighs and gives, and how true and how quick its check was."""
        folder = OUTPUTS / "adapters" / f"{self.name}-{carry}"
        given = {"dtype": "float32", "device": "cpu"}
        start = time.perf_counter()
        report = lora.extract_to_folder(
            self.base,
            self.reference,
            folder,
            rank=self.rank,
            data=self.rows(0),
            carry=carry,
            progress=False,
            **given,
        )
        whole = time.perf_counter() - start
        lora.verify(self.base, folder, self.reference, data=self.rows(0)[: report.rows], **given)
        check = time.perf_counter() - start - whole
        model = peft.PeftModel.from_pretrained(self.load_base(), folder).eval()
        held_out = [(b, log_probabilities(self.teacher, b)) for b in report._held_out]
        return [
            (folder / "adapter_model.safetensors").stat().st_size / 1e6,
            *(each for batches in self.wanted for each in distance(model, batches)),
            report.divergence_after / distance(model, held_out)[0],
            check / (whole - check),
            report.servers,
        ]

    def result(self, method: str, seed: int = 0) -> list[float]:
        """The distances, and the seconds that the method took."""

        def compute() -> list[float]:
            torch.manual_seed(seed)
            model, _ = self.fresh(), self.teacher
            start = time.perf_counter()
            own = METHODS[method](self, model, seed)
            seconds = own if isinstance(own, float) else time.perf_counter() - start
            return [*self.distances(model), seconds]

        return saved("extraction", (self.name, self.rank, method, seed), compute)


def ours(job: Job, model: nn.Module, seed: int, **options: Any) -> None:
    options = {"data": job.rows(seed), "generator": torch.Generator().manual_seed(seed)} | options
    lora.extract(model, job.reference, progress=False, **{"carry": True} | options)


@torch.no_grad()
def carried_only(job: Job, model: nn.Module, seed: int) -> None:
    """Every method carries the weights that ours does."""
    layers = adapted_layers(model).values()
    start = [layer.lora_A["default"].weight.clone() for layer in layers]
    ours(job, model, seed, data=None)
    for layer, A in zip(layers, start, strict=True):
        layer.lora_A["default"].weight.copy_(A)
        layer.lora_B["default"].weight.zero_()


@torch.no_grad()
def by_svd(job: Job, model: nn.Module, seed: int, weighted: bool = False) -> float:
    """With ``weighted`` it is EoRA's rule: the least error in each layer's outputs by itself."""
    carried_only(job, model, seed)
    layers, grams, start = adapted_layers(model), {}, time.perf_counter()

    def add(name: str, _: nn.Module, inputs: tuple[Tensor]) -> None:
        X = inputs[0][batch["attention_mask"] == 1]
        grams[name] = grams.get(name, 0) + X.T @ X

    theirs = {name: job.teacher.get_submodule(name) for name in layers}
    hooks = [layer.register_forward_pre_hook(partial(add, name)) for name, layer in theirs.items()]
    for batch in tasks.by_length(job.rows(seed), 16) if weighted else ():
        job.teacher.base_model(batch["input_ids"], attention_mask=batch["attention_mask"])
    for hook in hooks:
        hook.remove()
    for name, layer in layers.items():
        D = theirs[name].weight - weight_of(layer)
        if weighted:
            B = torch.linalg.eigh((D @ grams.pop(name) @ D.T).double())[1][:, -job.rank :].float()
        else:
            B = torch.linalg.svd(D, full_matrices=False).U[:, : job.rank]
        layer.lora_B["default"].weight.copy_(B)
        layer.lora_A["default"].weight.copy_(B.T @ D)
    return time.perf_counter() - start


def by_loftq(job: Job, model: nn.Module, seed: int) -> None:
    peft.replace_lora_weights_loftq(model, str(find_file(job.reference, "model.safetensors")))


def distil(job: Job, model: nn.Module, seed: int, first: Callable[..., Any]) -> float:
    """For as long as our extraction took, at the rate that is best on validation rows."""
    start = time.perf_counter()
    first(job, model, seed)
    spent = time.perf_counter() - start if first is ours else 0.0
    for name, parameter in model.named_parameters():
        parameter.requires_grad_("lora_" in name)
    teacher = (
        Loader("cpu", dtype="float32").model(job.reference, with_head=True).requires_grad_(False)
    )
    initial = {n: p.detach().clone() for n, p in model.named_parameters() if p.requires_grad}

    def divergence(student: nn.Module, batch: tasks.Example) -> Tensor:
        with torch.no_grad():
            wanted = log_probabilities(teacher, batch)
        return (wanted.exp() * (wanted - log_probabilities(student, batch))).sum(1).mean()

    task = tasks.Task(job.fresh, divergence, {}, 4, job.rows(seed), job.rows(99)[:32], [])

    def trained(rate: float, steps: int) -> float:
        model.load_state_dict(initial, strict=False)
        begin = time.perf_counter()
        tasks.train(model, task, task.train, rate, steps, seed)
        return time.perf_counter() - begin

    trained(1e-4, 2)  # The first steps are slow.
    steps, states = round(job.result(OURS, seed)[-1] / trained(1e-4, 8) * 8), {}

    def validation(rate: float) -> float:
        seconds = trained(rate, steps)
        states[rate] = seconds, {n: model.get_parameter(n).detach().clone() for n in initial}
        return tasks.evaluate(model, task, task.validation)

    seconds, state = states[tasks.tune_rate(validation, 5e-4 if first is ours else 2e-3)]
    model.load_state_dict(state, strict=False)
    return spent + seconds


OURS, SVD, EORA = "`extract`", "SVD", "EoRA's rule"
METHODS: dict[str, Callable[[Job, nn.Module, int], Any]] = {
    "no factors": carried_only,
    SVD: by_svd,
    "LoftQ": by_loftq,
    EORA: partial(by_svd, weighted=True),
    "`extract`, no data": partial(ours, data=None),
    OURS: ours,
    '`budget="same"`': partial(ours, budget="same"),
    "distillation": partial(distil, first=carried_only),
    "`extract`, then distillation": partial(distil, first=ours),
}


def on_chats(name: str, base: str, reference: str, rank: int, kinds: str = "nl2bash e2e") -> Job:
    rows = partial(chats, kinds.split()[0], "train", ROWS)
    return Job(
        name,
        base,
        reference,
        rank,
        rows,
        lambda: [chats(k, "test", TEST_ROWS) for k in kinds.split()],
    )


def report(job: Job, methods: list[str], seeds: int = 1) -> None:
    """Ours is repeated on other calibration rows. The ratios are to the first method's KL."""

    def row(method: str) -> list[Any]:
        runs = [job.result(method, seed) for seed in range(seeds if method == OURS else 1)]
        cells = [spread(each, 4) if len(runs) > 1 else each[0] for each in zip(*runs, strict=True)]
        peer = job.result(methods[0])
        return [method, *cells, *(sum(r[i] for r in runs) / len(runs) / peer[i] for i in (0, 2))]

    header = ["method", "KL, same kind", "% unlike", "KL, another", "% unlike", "seconds"]
    print_table(f"{job.name}, rank {job.rank}", [*header, "ratio", "ratio"], map(row, methods))


FINETUNE = on_chats("finetune", SMOLLM_BASE, SMOLLM, 8)


def finetune() -> None:
    report(FINETUNE, [m for m in METHODS if m != "LoftQ" and "distil" not in m], seeds=2)
    report(on_chats("finetune, on E2E", SMOLLM_BASE, SMOLLM, 8, "e2e nl2bash"), [SVD, EORA, OURS])


def distillation() -> None:
    """Under a name of its own, so that all three are timed in one run."""
    report(
        replace(FINETUNE, name="finetune, in equal time"),
        [OURS, "distillation", "`extract`, then distillation"],
    )


def tagger(rank: int) -> Job:
    wiki = partial(sentences, "wikitext/paragraphs.csv", "text")

    def tests() -> list[Rows]:
        return [wiki(1600, 128), sentences("e2e/test.csv", "ref", 0, 256)]

    return Job("tagger", BERT, NER, rank, lambda _: wiki(0, ROWS), tests)


def encoder() -> None:
    for rank in (4, 16):
        report(tagger(rank), [SVD, OURS])


def carrying() -> None:
    runs = [(FINETUNE, carry) for carry in (False, "auto", True)]
    runs += [(tagger(8), carry) for carry in ("auto", True)]
    rows = (
        [
            job.name,
            carry,
            *saved("extraction", (job.name, carry), partial(job.by_the_command, carry)),
        ]
        for job, carry in runs
    )
    header = ["job", "carry", "MB", "KL, same kind", "% unlike", "KL, another", "% unlike"]
    print_table("The command", [*header, "printed / true", "check / fit", "servers"], rows)


def quantisation() -> None:
    job = replace(on_chats("NF4", SMOLLM, SMOLLM, 16), in_4_bits=True)
    report(job, ["LoftQ", "no factors", EORA, OURS])


def shrinking() -> None:
    if not (folder := Path(OUTPUTS, "cache", "rank-64")).exists():
        torch.manual_seed(0)
        model = on_chats("", SMOLLM, SMOLLM, 64).fresh()
        rows = chats("nl2bash", "train", 256, seed=7)
        task = tasks.Task(lambda: model, tasks.completion_loss, {}, 4, rows, [], [])
        tasks.train(model, task, rows, 5e-4, 64, 0)
        model.save_pretrained(folder)
    report(
        on_chats("rank 64", SMOLLM, str(folder), 4), [SVD, "no factors", "`extract`, no data", OURS]
    )


if __name__ == "__main__":
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    warnings.simplefilter("ignore")
    run_tables(finetune, carrying, encoder, quantisation, shrinking, distillation)
