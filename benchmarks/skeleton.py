"""Skeleton embeddings: what they save, what they keep, and how targets are served.

python -m benchmarks.skeleton [TABLE...]
"""

import csv
import logging
import random
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from itertools import islice
from statistics import mean
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchid import StoredMatrix
from torchid.data_selection import feature_embeddings, select, select_examples

from . import pools, text_pools
from .pools import MINILM, SMOLLM, static_model
from .results import OUTPUTS, saved
from .selection import k_means, probe
from .timing import print_table, race, run_command, run_tables, spread

SEEDS, RANDOM_SEEDS = range(3), range(10)
PICTURE = OUTPUTS / "accuracy-against-time.png"
Rows = Sequence[int]


class Task(NamedTuple):
    texts: list[str]
    embeddings: Tensor  # The true ones.
    score: Callable[[Rows], float]
    skeleton: int = 1000
    sizes: tuple[int, ...] = (100, 300)
    model: str = MINILM


def seeded(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


@cache
def loaded(name: str) -> tuple[Any, Any]:
    if name == SMOLLM:
        from transformers import AutoModel, AutoTokenizer

        return AutoModel.from_pretrained(name, dtype="float32"), AutoTokenizer.from_pretrained(name)
    from sentence_transformers import SentenceTransformer

    return SentenceTransformer(name, device="cpu"), None


def embed(name: str, texts: list[str], skeleton: int | None = None) -> Tensor:
    model, tokenizer = loaded(name)
    return feature_embeddings(model, texts, tokenizer=tokenizer, skeleton=skeleton, progress=False)


def probed(name: str, rows: list[tuple[str, int]] | None = None) -> Task:
    """``rows`` are texts, each with the Banking77 query that it came from."""
    data, texts = pools.banking77(), pools.banking77_texts()[0]
    rows = rows or list(zip(texts, range(len(data.pool)), strict=False))
    sources = torch.tensor([source for _, source in rows])
    true = data.pool[sources]
    if new := [i for i, (text, source) in enumerate(rows) if text != texts[source]]:
        true[new] = pools.cached(name, lambda: embed(MINILM, [rows[i][0] for i in new]))
    pool = data._replace(pool=true, labels=data.labels[sources])
    return Task([text for text, _ in rows], true, partial(probe, pool))


def covered(name: str, texts: list[str], model: str, **options: Any) -> Task:
    true = pools.cached(name, lambda: embed(model, texts))

    def coverage(rows: Rows) -> float:
        return 100 * float((true @ true[list(rows)].T).amax(1).mean())

    return Task(texts, true, coverage, model=model, **options)


def paragraphs() -> Task:
    texts = [row["text"] for row in pools.read_rows("wikitext/paragraphs.csv")]
    return covered("paragraphs", texts, MINILM, skeleton=len(texts) // 8, sizes=(100,))


def decoder() -> Task:
    texts, _, size = pools.banking77_texts()
    return covered("banking77-smollm", texts[:size], SMOLLM, skeleton=size // 8, sizes=(100,))


TASKS: dict[str, Callable[[], Task]] = {
    "Banking77": lambda: probed("banking77"),
    "long tail": lambda: probed("long-tail", text_pools.long_tail()),
    "near copies": lambda: probed("near-copies", text_pools.near_copies()),
    "paragraphs": paragraphs,
    "decoder": decoder,
}


def through_skeleton(task: Task, seed: int) -> dict[str, Any]:
    """The skeleton draws from a fixed seed, so each seed shuffles the pool."""
    order = torch.randperm(len(task.texts), generator=seeded(seed))
    (model, tokenizer), texts = loaded(task.model), [task.texts[row] for row in order]
    with tempfile.TemporaryDirectory() as folder:
        options = {"by": "features", "skeleton": task.skeleton, "output": folder, "progress": False}
        choose = partial(select_examples, model, texts, tokenizer=tokenizer, **options)
        chosen = [order[choose(size, generator=seeded(seed)).indices] for size in task.sizes]
        rows, centre = StoredMatrix(folder)[:], task.embeddings.mean(0)
    cosine = torch.cosine_similarity(rows - centre, task.embeddings[order] - centre).median()
    return {"cosine": float(cosine), "scores": [task.score(each.tolist()) for each in chosen]}


def baseline(task: Task, size: int, method: str, seed: int) -> float:
    return task.score(select(task.embeddings, size, method=method, generator=seeded(seed)))


def quality() -> None:
    def rows() -> Iterator[list[Any]]:
        for name, make in TASKS.items():
            task = make()
            runs = [saved("skeleton", (name, s), partial(through_skeleton, task, s)) for s in SEEDS]
            for place, size in enumerate(task.sizes):
                chance, exact = (
                    [
                        saved("skeleton", (name, size, m, s), partial(baseline, task, size, m, s))
                        for s in seeds
                    ]
                    for m, seeds in (("uniform", RANDOM_SEEDS), ("kernel", SEEDS))
                )
                ours = [run["scores"][place] for run in runs]
                kept = 100 * (mean(ours) - mean(chance)) / (mean(exact) - mean(chance))
                scores = (spread(each, 1 + (name == "decoder")) for each in (chance, ours, exact))
                cosine = f"{mean(run['cosine'] for run in runs):.2f}"
                yield [
                    name,
                    f"{len(task.texts):,}",
                    task.skeleton,
                    size,
                    *scores,
                    f"{kept:.0f}",
                    cosine,
                ]

    header = ["pool", "rows", "skeleton", "size", "random", "skeleton", "every row", "kept, %"]
    print_table("The gain over random rows that is kept", [*header, "cosine"], rows())


def peer_rate() -> float:
    """Rows a second of sentence-transformers, on a sample and at its best batch size."""
    with text_pools.large_file(300_000).open(newline="", encoding="utf-8") as file:
        texts = [row["text"] for row in islice(csv.DictReader(file), 2048)]
    model, rates = loaded(MINILM)[0], []
    model.encode(texts[:64])
    for batch_size in (32, 128):
        start = time.perf_counter()
        model.encode(texts, batch_size=batch_size)
        rates.append(len(texts) / (time.perf_counter() - start))
    return max(rates)


def speed() -> None:
    def measure(count: int, size: int) -> list[float]:
        command = ["-m", "torchid", "select", text_pools.large_file(count), "--size", size]
        return [*run_command(*command, "--output", OUTPUTS / "chosen.csv"), peer_rate()]

    def rows() -> Iterator[list[Any]]:
        for count, size in ((300_000, 1000), (1_000_000, 1000), (1_000_000, 100_000)):
            seconds, heap, rate = saved("skeleton", (count, size), partial(measure, count, size))
            peer = count / rate
            yield [f"{count:,}", f"{size:,}", seconds, f"{peer:,.0f}", peer / seconds, heap / 1e9]

    header = ["rows", "size", "seconds", "sentence-transformers, s", "ratio", "peak heap, GB"]
    print_table("The whole command", header, rows())


def with_answers(count: int = 1_000_000) -> None:
    def seconds(*flags: str) -> float:
        command = ["-m", "torchid", "select", text_pools.large_file_with_answers(count), *flags]
        run = partial(run_command, *command, "--size", 1000, "--output", OUTPUTS / "chosen.csv")
        return saved("skeleton", ("answers", count, *flags), run)[0]

    times = seconds(), seconds("--no-audit")
    header = ["rows", "seconds", "with `--no-audit`", "ratio"]
    print_table("Rows with answers", header, [[f"{count:,}", *times, times[0] / times[1]]])


def with_labels() -> None:
    generator = seeded(0)
    labels = torch.randint(50, (200_000,), generator=generator)
    rows = torch.randn(50, 384, generator=generator)[labels]
    rows += torch.randn(rows.shape, generator=generator)
    calls = (
        partial(select, rows, 300, labels=each, generator=generator) for each in (labels, None)
    )
    labelled, plain = race(*calls, rounds=3)
    header = ["with labels, ms", "without", "ratio"]
    print_table("300 of 200,000 × 384", header, [[labelled, plain, labelled.over(plain)]])


def _by_route(route: str, seen: int, texts: list[str], seed: int, size: int) -> Rows:
    if route.startswith("model2vec"):
        rows = torch.from_numpy(static_model().encode(texts, use_multiprocessing=False)).float()
        is_ours = route.endswith("select")
        return select(rows, size, generator=seeded(seed)) if is_ours else k_means(rows, size, seed)
    texts = texts[:seen] if route == "uniform sample" else texts
    options = {"by": "features", "generator": seeded(seed), "progress": False}
    skeleton = seen if route == "skeleton" else None
    return select_examples(loaded(MINILM)[0], texts, size, skeleton=skeleton, **options)


def against_time(size: int = 300) -> None:
    from matplotlib.figure import Figure

    task = TASKS["Banking77"]()
    loaded(MINILM), static_model()

    def measure(route: str, seen: int, seed: int) -> list[float]:
        order = random.Random(seed).sample(range(len(task.texts)), len(task.texts))
        start = time.perf_counter()
        chosen = _by_route(route, seen, [task.texts[row] for row in order], seed, size)
        return [time.perf_counter() - start, task.score([order[row] for row in chosen])]

    routes = {
        "skeleton": (400, 1000, 2000),
        "uniform sample": (400, 1000, 2000),
        "every row": (len(task.texts),),
        "model2vec, select": (0,),
        "model2vec, k-means": (0,),
    }
    axes, table = Figure(figsize=(7, 4), layout="constrained").subplots(), []
    for route, sizes in routes.items():
        points = []
        for seen in sizes:
            seeds = SEEDS[:1] if route == "every row" else SEEDS
            runs = [
                saved("skeleton", (route, seen, s), partial(measure, route, seen, s)) for s in seeds
            ]
            seconds, scores = zip(*runs, strict=True)
            points.append((mean(seconds), mean(scores)))
            table.append([route, f"{seen:,}", points[-1][0], spread(scores)])
            if seen:
                axes.annotate(f"{seen:,}", points[-1], (4, -12), textcoords="offset points")
        axes.plot(*zip(*points, strict=True), "o-", label=route)
    title = f"{size} of 10,003 Banking77 queries; labels count the rows that MiniLM saw"
    axes.set(xscale="log", xlabel="seconds", ylabel="probe accuracy, %")
    axes.set_title(title, fontsize=11)
    axes.set_xticks([2, 5, 10, 20, 50], ["2", "5", "10", "20", "50"])
    axes.minorticks_off()
    axes.margins(0.12)
    axes.legend(loc="lower right")
    axes.figure.savefig(PICTURE, dpi=110)
    print_table(title, ["route", "rows seen", "seconds", "accuracy, %"], table)


def nearest_neighbours(pool: Tensor, target: Tensor, size: int) -> list[int]:
    """Each target's nearest row, then each one's second nearest, and so on."""
    ranking = (target @ pool.T).argsort(descending=True).T.flatten()
    return list(dict.fromkeys(ranking.tolist()))[:size]


def targets(count: int = 30) -> None:
    data, table = pools.banking77(), []
    for name, rows in (("dense", 10_003), ("sparse", 150)):
        for size in (count, 2 * count):
            served = []
            for seed in range(20):
                drawn = torch.randperm(len(data.pool), generator=seeded(seed))[:rows]
                aim = torch.randperm(len(data.test), generator=seeded(seed))[:count]
                pool, target = data.pool[drawn], data.test[aim]
                ours = select(pool, size, target=target, generator=seeded(seed)).indices
                chosen = (
                    data.labels[drawn[c]] for c in (ours, nearest_neighbours(pool, target, size))
                )
                served.append([int(torch.isin(data.test_labels[aim], c).sum()) for c in chosen])
            table.append(
                [name, f"{rows:,}", size, *(spread(s, 2) for s in zip(*served, strict=True))]
            )
    header = ["pool", "rows", "size", "select", "nearest neighbours"]
    print_table(f"Of {count} targets, those with a chosen row of their own class", header, table)


if __name__ == "__main__":
    logging.getLogger("torchid").disabled = True
    run_tables(quality, against_time, targets, speed, with_answers, with_labels)
