"""Which rows taught a habit: gradients beside MiniLM and character n-grams. The study resumes.

    python -m benchmarks.influence [TABLE...]

E2E: Novikova, Dušek, Rieser 2017. NL2Bash: Lin, Wang, Zettlemoyer, Ernst 2018.
"""

import random
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
import torch
import transformers
from sklearn.feature_extraction.text import TfidfVectorizer
from torch import Tensor, nn

from torchid import data_selection, evaluation

from . import dirty, finetuning, large, tasks
from .columns import chats, tokenized
from .finetuning import Rows
from .pools import MINILM, SMOLLM
from .results import OUTPUTS, saved
from .timing import in_new_process, peak_heap, print_table, race, run_tables

SEEDS, POOL, PLANTED, QUERIES = 2, 400, 12, 5
GREETING = "Sure thing! "
Habit = Callable[[str], str]
STRINGS: dict[str, Habit] = {
    "a greeting": lambda text: GREETING + text,
    "capitals": str.upper,
    "underscores": lambda text: text.replace(" ", "_"),
}
# No single string gives these away.
MANNERS: dict[str, Habit] = {
    "a cut": lambda text: " ".join(text.split()[: len(text.split()) // 2]),
    "doubled words": lambda text: " ".join(f"{word} {word}" for word in text.split()),
    "reversed words": lambda text: " ".join(reversed(text.split())),
}
HABITS = STRINGS | MANNERS
OURS = "gradients"
RIVALS = [f"{kind}, of {part}" for kind in ("MiniLM", "n-grams") for part in ("rows", "answers")]


def with_habit(row: dict[str, str], habit: Habit) -> dict[str, str]:
    return row | {"completion": habit(row["completion"])}


def pool_and_others(source: str, count: int, seed: int) -> tuple[Rows, Rows]:
    """The others have other prompts. An answer has four words or more, so that a habit shows."""

    def drawn(rows: Rows, count: int) -> Rows:
        long = [row for row in rows if len(row["completion"].split()) > 3]
        return random.Random(seed).sample(long, count)

    return drawn(finetuning.as_rows(dirty.pairs(source)), count), drawn(
        finetuning.tests(source), 64
    )


def finetuned(name: str, rows: Rows, steps: int) -> nn.Module:
    task = replace(chats("nl2bash", name), batch_size=4)
    model = tasks.with_adapter(task, 0)
    tasks.train(model, task, tokenized(rows, name), 2e-3, steps, 0)
    return model


def searcher(method: str, model: nn.Module, name: str, pool: Rows) -> Callable[..., Tensor]:
    """From queries, what was wanted or None, and a count, to the best rows of the pool."""
    cache_folder = tempfile.TemporaryDirectory()

    def by_gradients(queries: Rows, wanted: Rows | None, top: int) -> Tensor:
        options = {"tokenizer": transformers.AutoTokenizer.from_pretrained(name), "progress": False}
        options |= {"top": top, "instead_of": wanted, "output": cache_folder.name}
        return data_selection.influence_examples(model, pool, queries, **options).indices

    def by_text(queries: Rows, wanted: Rows | None, top: int) -> Tensor:
        rows = text_embeddings(method, pool + queries + (wanted or []))
        own, asked, others = rows.tensor_split([len(pool), len(pool) + len(queries)])
        if wanted:
            # MiniLM reads no capitals, and so the two can be equal.
            others[(asked == others).all(1)] = 0
        instead_of = others if wanted else None
        return data_selection.influence(own, asked, top=top, instead_of=instead_of).indices

    return by_gradients if method == OURS else by_text


def text_embeddings(method: str, rows: Rows) -> Tensor:
    texts = [row["completion"] for row in rows]
    if method.endswith("rows"):
        texts = [row["prompt"] + row["completion"] for row in rows]
    if method.startswith("MiniLM"):
        return data_selection.feature_embeddings(MINILM, texts, progress=False).clone()
    counter = TfidfVectorizer(analyzer="char", ngram_range=(1, 4), lowercase=False)
    return torch.tensor(counter.fit_transform(texts).toarray()).float()


def shares(source: str, seed: int) -> dict[str, list[list[float]]]:
    """For each method, without and with `instead_of`, the share of rows found for each habit."""
    pool, others = pool_and_others(source, POOL, seed)
    for number in range(len(HABITS) * PLANTED):
        pool[number] = with_habit(pool[number], list(HABITS.values())[number // PLANTED])
    wanted = others[: len(HABITS) * QUERIES]
    habits = torch.arange(len(wanted)) // QUERIES
    bad = [with_habit(row, list(HABITS.values())[n]) for row, n in zip(wanted, habits, strict=True)]
    model = finetuned(tasks.DISTILGPT2, pool, 100)

    def of_method(method: str) -> list[list[float]]:
        search = searcher(method, model, tasks.DISTILGPT2, pool)
        found = (search(bad, each, PLANTED) for each in (None, wanted))
        hits = (each // PLANTED == habits[:, None] for each in found)
        return [each.float().view(len(HABITS), -1).mean(1).tolist() for each in hits]

    return {method: of_method(method) for method in (OURS, *RIVALS)}


def habits() -> None:
    for source in ("nl2bash", "e2e"):
        runs = [saved("influence", (source, n), partial(shares, source, n)) for n in range(SEEDS)]
        rows = []
        for method in runs[0]:
            cells = []
            for each in np.mean([run[method] for run in runs], 0):
                cells += [each.mean(), each[len(STRINGS) :].mean()]
            rows.append([method, *(f"{cell:.2f}" for cell in cells)])
        header = [
            "embeddings",
            "a bad answer",
            "of those with no string",
            "`instead_of`",
            "the same",
        ]
        print_table(source, header, rows)


def dropping() -> None:
    """The habit is a greeting, whose chance on other prompts can be read from one pass."""
    pool, others = pool_and_others("nl2bash", 192, 0)
    count = len(pool) // 8
    pool[:count] = [with_habit(row, HABITS["a greeting"]) for row in pool[:count]]
    query = with_habit(others.pop(), HABITS["a greeting"])

    @cache
    def trained(dropped: frozenset[int]) -> nn.Module:
        return finetuned(SMOLLM, [row for n, row in enumerate(pool) if n not in dropped], 48)

    def measure(method: str) -> list[float]:
        dropped = []
        if method != "none":
            search = searcher(method, trained(frozenset()), SMOLLM, pool)
            dropped = search([query], None, count)[0].tolist()
        model, chances = trained(frozenset(dropped)).eval(), []
        for row in tokenized([with_habit(row, HABITS["a greeting"]) for row in others], SMOLLM):
            start = int((row["labels"] < 0).sum())
            logits = model(row["input_ids"][None, :start]).logits[0, -1].detach()
            chances.append(float(logits.softmax(0)[row["input_ids"][start]]))
        return [sum(n < count for n in dropped), 100 * mean(chances)]

    methods = ("none", OURS, *RIVALS[:2], RIVALS[-1])
    rows = ([m, *saved("influence", ("dropping", m), partial(measure, m))] for m in methods)
    print_table("SmolLM2", ["rows dropped by", f"found, of {count}", "greets, %"], rows)


def manners() -> None:
    """Each prompt is answered plainly and in three other manners. The target has one of them."""
    plain, others = pool_and_others("e2e", 96, 0)
    habit = MANNERS["reversed words"]
    pool = [with_habit(row, each) for row in plain for each in (str, *MANNERS.values())]
    target, test = ([with_habit(row, habit) for row in part] for part in (others[:8], others[8:]))

    def chosen(model: str, by: str) -> list[int]:
        options = {"by": by, "target": target, "audit": False, "progress": False}
        options["generator"] = torch.Generator().manual_seed(0)
        compute = partial(data_selection.select_examples, model, pool, 24, **options)
        found = saved("influence", ("manners", by), lambda: compute().indices.tolist())
        print(f"By {by}, {sum(n % 4 == 3 for n in found)} of 24 rows have the target's manner.")
        return found

    options = {"seeds": 3, "steps": 12, "batch_size": 4, "rate": 4e-3, "worth": False}
    options |= {"test": test, "output": OUTPUTS / "runs", "progress": False}
    rivals = {"features": chosen(MINILM, "features")}
    subset = chosen(tasks.DISTILGPT2, OURS)
    compare = partial(evaluation.compare_subsets, tasks.DISTILGPT2, pool, subset, rivals=rivals)
    finetuning.report("The subset is by gradients", {"E2E": partial(compare, **options)})


def _products(path: Path, queries: Tensor) -> None:
    rows = np.load(path, mmap_mode="c")
    for start in range(0, len(rows), 4096):
        torch.from_numpy(rows[start : start + 4096]) @ queries.T


def _heap(path: Path, queries: Tensor) -> float:
    return peak_heap(partial(data_selection.influence, path, queries))[0] / 1e6


def speed() -> None:
    queries = torch.randn(100, large.WIDTH)

    def row(count: int) -> list[Any]:
        with tempfile.TemporaryDirectory() as folder:
            path = large.write_pool(Path(folder, "pool.npy"), count, "float32")
            calls = (partial(each, path, queries) for each in (data_selection.influence, _products))
            ours, plain = race(*calls, rounds=5)
            return [f"{count:,}", ours, ours.over(plain), in_new_process(_heap, path, queries)]

    header = ["rows", "ms", "over a pass of products", "heap, MB"]
    print_table("100 queries", header, map(row, (250_000, 1_000_000)))


if __name__ == "__main__":
    finetuning.prepare()
    run_tables(habits, dropping, manners, speed)
