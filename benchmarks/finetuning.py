"""What subsets and initialisations gain when a chat model is finetuned. The study resumes.

    python -m benchmarks.finetuning [TABLE...]

E2E: Novikova, Dušek, Rieser 2017. NL2Bash: Lin, Wang, Zettlemoyer, Ernst 2018.
Banking77: Casanueva, Temčinas, Gerz, Henderson, Vulić 2020.
"""

import copy
import logging
import os
import random
import time
import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from statistics import mean
from typing import Any

import peft
import torch
import transformers
from torch import nn

from torchid import evaluation, lora
from torchid._modeling.loading import Loader
from torchid.data_selection import select, select_examples

from . import dirty, pools, text_pools
from .pools import MINILM, SMOLLM
from .results import OUTPUTS, saved
from .timing import print_table, run_tables

LARGER = SMOLLM.replace("135M", "360M")
SEEDS, POOL, ROWS, STEPS = int(os.environ.get("TORCHID_SEEDS", 5)), 2000, 96, 24
# To be set against three times the random rows, a subset has a third of the rows, for three epochs.
REPEATS = 3
Rows = list[dict[str, str]]
Choice = Callable[[int], Sequence[int]]


def as_rows(rows: dirty.Rows) -> Rows:
    """With no chat template, whose system turn would nearly double every row."""
    return [{"prompt": f"{row['instruction']}\n", "completion": row["output"]} for row in rows]


@cache
def loaded(name: str) -> tuple[Any, Any]:
    loader = Loader("cpu", dtype="float32")
    return loader.model(name, with_head=True), loader.processor(name)


def tests(source: str) -> Rows:
    """They are clean, and have one answer for each prompt."""
    return as_rows(list({row["instruction"]: row for row in dirty.pairs(source, "test")}.values()))


def options(source: str, model: str = SMOLLM) -> dict[str, Any]:
    shared = {"seeds": SEEDS, "steps": STEPS, "batch_size": 4, "test_rows": 96, "rate": 1e-3}
    places = {"output": OUTPUTS / "runs", "progress": False, "tokenizer": loaded(model)[1]}
    return shared | places | {"test": tests(source)}


def lengths(rows: Rows) -> list[int]:
    texts = [row["prompt"] + row["completion"] for row in rows]
    return [len(tokens) + 1 for tokens in loaded(SMOLLM)[1](texts)["input_ids"]]


@cache
def budget(source: str, epochs: int) -> int:
    return round(ROWS / epochs * mean(lengths(as_rows(dirty.pairs(source, count=POOL)))))


def chosen(
    name: str,
    source: str,
    rows: Rows,
    allowed: Sequence[int] | None = None,
    epochs: int = 1,
    **how: Any,
) -> Choice:
    """Each seed chooses from its own four fifths of the pool, as many rows as fill the budget."""
    encoder, counts = cache(lambda: Loader("cpu").sentence_model(MINILM)), lengths(rows)

    def choose(seed: int) -> list[int]:
        everything = list(allowed or range(len(rows)))
        drawn = sorted(random.Random(seed).sample(everything, len(everything) * 4 // 5))
        size, found = ROWS // epochs, list[int]()
        store = OUTPUTS / "pools" / f"{name}-{seed}"
        given = how | {"by": "features", "progress": False, "output": store}
        while (tokens := sum(counts[row] for row in found)) < 0.98 * budget(source, epochs):
            size = max(size + 1, round(size * budget(source, epochs) / tokens)) if found else size
            generator = torch.Generator().manual_seed(seed)
            subset = select_examples(
                encoder(), [rows[r] for r in drawn], size, generator=generator, **given
            )
            found = [drawn[row] for row in subset]
            given["audit"] = subset.audit or False
        return found

    label = (name, how.get("method"))
    return lambda seed: saved("finetuning", (*label, seed), partial(choose, seed))


def shuffled(positions: Sequence[int]) -> Choice:
    return lambda seed: random.Random(seed).sample(positions, len(positions))


def against_random(
    source: str, rows: Rows, subset: Choice, model: str = SMOLLM, epochs: int = 1, **more: Any
) -> Any:
    given = (
        options(source, model)
        | {"tokens": budget(source, epochs), "epochs": epochs, "worth": False, "rate": 2e-3}
        | more
    )
    return evaluation.compare_subsets(loaded(model)[0], rows, subset, **given)


def lines(result: Any, *first: Any) -> list[list[Any]]:
    """The gain over each other arm, with that arm's loss and rate."""

    def of_arm(name: str) -> list[Any]:
        runs = [run for run in result.runs if run["arm"] == name and run["counts"]]
        return [name, f"{mean(r['test'] for r in runs if not r['diverged']):.3f}", runs[0]["rate"]]

    found = [[*first, *of_arm(result.names[0]), "", "", ""]]
    for each in (result, *result.others.values()):
        interval = "{:.3f} to {:.3f}".format(*each.interval)
        found.append([*first, *of_arm(each.names[1]), f"{each.gain:.3f}", interval, each.verdict])
    return found


def report(title: str, results: dict[str, Callable[[], Any]]) -> None:
    header = ["data", "arm", "test loss", "rate", "the first arm's gain", "95% interval", "verdict"]
    print_table(
        title, header, (line for name, run in results.items() for line in lines(run(), name))
    )


def with_bad_answers(source: str) -> tuple[Rows, list[int]]:
    spoiled = dirty.a_quarter_bad(dirty.pairs(source, count=POOL))
    return as_rows(spoiled), [number for number, row in enumerate(spoiled) if not row["fault"]]


def dirty_pool(source: str) -> Any:
    rows, good = with_bad_answers(source)
    subset = chosen(f"dirty-{source}", source, rows)
    return against_random(source, rows, subset, rivals={"random good rows": shuffled(good)})


def clean_pool(source: str) -> Any:
    """The dirty pool's good rows. Random ones among them are trained once, for both."""
    rows, good = with_bad_answers(source)
    rivals = {"random good rows": shuffled(good)}
    if source == "nl2bash":
        rivals["a cover"] = chosen("clean", source, rows, good, method="kernel")
    return against_random(
        source, rows, chosen(f"clean-{source}", source, rows, good), rivals=rivals
    )


def redundant_pool() -> Any:
    """Four fifths of it are rewordings of ten rows."""
    rows, chance = dirty.pairs("nl2bash", count=POOL // 5), random.Random(0)
    heavy = chance.choices(rows[:10], k=POOL - len(rows))
    rows += [
        row | {"instruction": text_pools.reworded(row["instruction"], chance)} for row in heavy
    ]
    subset = chosen("redundant", "nl2bash", as_rows(rows), epochs=REPEATS)
    return against_random("nl2bash", as_rows(rows), subset, epochs=REPEATS, worth=True)


def mixed_pool(model: str = SMOLLM) -> Any:
    """A third of it is of the target's task."""
    sources = ("nl2bash", "e2e", "banking77")
    rows = as_rows([row for name in sources for row in dirty.pairs(name, count=POOL // 3)])
    target = as_rows(dirty.pairs("nl2bash")[-ROWS // REPEATS :])
    subset = chosen("mixed", "nl2bash", rows, epochs=REPEATS, target=target)
    return against_random("nl2bash", rows, subset, model, REPEATS, worth=model == SMOLLM)


def bad_answers(source: str = "nl2bash") -> None:
    report(source, {"dirty": partial(dirty_pool, source), "clean": partial(clean_pool, source)})


def bad_answers_in_e2e() -> None:
    bad_answers("e2e")


def waste() -> None:
    report("NL2Bash", {"redundant": redundant_pool, "mixed": mixed_pool})


def on_the_larger_model() -> None:
    report(LARGER, {"mixed": partial(mixed_pool, LARGER)})


def gradients(count: int = 400) -> None:
    """They get a fifth of the dirty pool, and still take longer than features do on all of it."""
    source, (model, tokenizer) = "nl2bash", loaded(SMOLLM)
    rows, generator = with_bad_answers(source)[0], torch.Generator().manual_seed(0)

    def timed(chooser: Any, data: Rows, **how: Any) -> tuple[list[int], float]:
        start = time.perf_counter()
        subset = select_examples(
            chooser, data, ROWS + 8, generator=generator, progress=False, **how
        )
        return list(subset), time.perf_counter() - start

    subset, seconds = saved(
        "finetuning",
        ("gradients", count),
        partial(timed, model, rows[:count], by="gradients", tokenizer=tokenizer),
    )
    other = saved("finetuning", ("features",), partial(timed, MINILM, rows, by="features"))[1]
    rivals = {"features": chosen(f"dirty-{source}", source, rows)}
    report(
        f"Gradients, in {seconds:.0f} s from {count} rows; features, in {other:.0f} s from {POOL}",
        {"dirty": partial(against_random, source, rows, subset, rivals=rivals)},
    )


def classifier() -> None:
    """The choice never sees the labels: only the chosen rows would need them."""
    data, rows = pools.banking77(), pools.read_rows("banking77/train.csv")
    given = {"labels": "category", "test": pools.read_rows("banking77/test.csv"), "seeds": 3}
    given |= {"batch_size": 16, "epochs": 4, "rate": 8e-3, "worth": False, "test_rows": 512}

    def subset(seed: int) -> Sequence[int]:
        return select(data.pool, 300, generator=torch.Generator().manual_seed(seed))

    compare = partial(evaluation.compare_subsets, MINILM, rows, subset, output=OUTPUTS / "runs")
    report("MiniLM on 300 rows", {"Banking77": partial(compare, progress=False, **given)})


def initialised(source: str, **named: Any) -> Any:
    rows = as_rows(dirty.pairs(source, count=POOL))
    return evaluation.compare_initializations(
        loaded(SMOLLM)[0], rows, initializations=named, **options(source)
    )


def initialization() -> None:
    report("lora.initialize", {name: partial(initialised, name) for name in ("nl2bash", "e2e")})


def quantised() -> None:
    """The base has NF4's values in float32, which computes the same and is quicker on a CPU."""
    from bitsandbytes.functional import dequantize_4bit, quantize_4bit

    def in_4_bits(base: nn.Module, _: Any) -> nn.Module:
        for layer in (m for m in base.model.modules() if isinstance(m, nn.Linear)):
            layer.weight.data = dequantize_4bit(*quantize_4bit(layer.weight.data, quant_type="nf4"))
        return peft.get_peft_model(base, peft.LoraConfig(r=8, target_modules="all-linear"))

    @cache
    def repaired() -> nn.Module:
        """Fitted once, since that is slow. Each arm then extracts it again, exactly."""
        model = in_4_bits(copy.deepcopy(loaded(SMOLLM)[0]), None)
        rows = as_rows(dirty.pairs("nl2bash", count=POOL))[:64]
        lora.extract(
            model, loaded(SMOLLM)[0], data=rows, tokenizer=loaded(SMOLLM)[1], progress=False
        )
        return model.merge_and_unload()

    def from_the_repair(base: nn.Module, _: Any, freeze: bool) -> nn.Module:
        lora.extract(model := in_4_bits(base, None), repaired(), freeze=freeze, progress=False)
        return model

    arms = {
        "`extract`, frozen": partial(from_the_repair, freeze=True),
        "`extract`": partial(from_the_repair, freeze=False),
        "NF4, default": in_4_bits,
    }
    report(
        "QLoRA; PEFT's default is on the unquantised base",
        {"nl2bash": partial(initialised, "nl2bash", **arms)},
    )


def prepare() -> None:
    logging.getLogger("torchid").disabled = True
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    warnings.simplefilter("ignore")


if __name__ == "__main__":
    prepare()
    subsets = (bad_answers, bad_answers_in_e2e, waste, gradients, on_the_larger_model, classifier)
    run_tables(*subsets, initialization, quantised)
