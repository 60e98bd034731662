"""Planted copies and non-copies, and speed, beside datasketch, rensa and semhash.

python -m benchmarks.deduplication [TABLE...]
"""

import json
import logging
import random
import re
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice, starmap
from pathlib import Path
from statistics import mean
from timeit import repeat
from typing import Any

from torchid.data_selection import deduplicate_examples

from . import planted
from .pools import static_model
from .results import OUTPUTS, saved
from .timing import print_table, run_command, run_tables

PEER_ROWS = 30_000


def write(path: Path, rows: Iterable[planted.Row]) -> Path:
    OUTPUTS.mkdir(exist_ok=True)
    with path.with_suffix(".partial").open("w", encoding="utf-8") as file:
        file.writelines(json.dumps(row) + "\n" for row in rows)
    return path.with_suffix(".partial").rename(path)


def texts_in(path: Path) -> list[str]:
    """The peers get every field but the id, as one text."""

    def flat(value: Any) -> str:
        if isinstance(value, dict):
            value = [item for name, item in value.items() if name != "id"]
        return " ".join(map(flat, value)) if isinstance(value, list) else str(value)

    with path.open(encoding="utf-8") as file:
        return [flat(json.loads(line)) for line in file]


def by_datasketch(path: Path) -> Iterable[int]:
    from datasketch import MinHash, MinHashLSH

    index, words = MinHashLSH(), (text.lower().encode().split() for text in texts_in(path))
    for row, signature in enumerate(MinHash.generator(words)):
        if not index.query(signature):
            index.insert(row, signature)
            yield row


def by_rensa(path: Path) -> Iterable[int]:
    """It has no default threshold, and gets datasketch's."""
    from rensa import RMinHash, RMinHashDeduplicator

    index = RMinHashDeduplicator(threshold=0.9, num_perm=128, use_lsh=True)
    for row, text in enumerate(texts_in(path)):
        signature = RMinHash(128, 42)
        signature.update(text.lower().split())
        if index.add(str(row), signature):
            yield row


def by_semhash(path: Path) -> Iterable[int]:
    from semhash import SemHash

    records = [{"text": text, "row": str(row)} for row, text in enumerate(texts_in(path))]
    found = SemHash.from_records(records, columns=["text"], model=static_model())
    return (int(record["row"]) for record in found.self_deduplicate().selected)


PEERS = {"datasketch": by_datasketch, "rensa": by_rensa, "semhash": by_semhash}
TOOLS: dict[str, Callable[[Path], Iterable[int]]] = {
    "torchid": partial(deduplicate_examples, progress=False),
    "torchid, near": partial(deduplicate_examples, match="near", progress=False),
    **PEERS,
}


def _kept_by_each(rows: list[planted.Row]) -> Iterator[set[int]]:
    path = write(OUTPUTS / "planted.jsonl", ({"id": n} | row for n, row in enumerate(rows)))
    return (set(tool(path)) for tool in TOOLS.values())


def rates() -> None:
    lines = (
        [
            kind,
            group,
            *(100 * mean(not kept >= set(p) for p in pairs) for kept in _kept_by_each(rows)),
        ]
        for kind, group, (rows, pairs) in planted.copies()
    )
    print_table("Planted copies that were dropped, %", ["text", "change", *TOOLS], _rounded(lines))
    counts = [
        [name, len(rows), *(len(rows) - len(kept) for kept in _kept_by_each(rows))]
        for name, rows in planted.non_copies().items()
    ]
    counts.append(["**all**", *map(sum, list(zip(*counts, strict=True))[1:])])
    lines = ([name, n, *(100 * count / n for count in lost)] for name, n, *lost in counts)
    print_table("Distinct rows that were dropped, %", ["kind", "rows", *TOOLS], _rounded(lines))


def _rounded(lines: Iterable[list[Any]]) -> Iterator[list[Any]]:
    return ([f"{x:.1f}" if isinstance(x, float) else x for x in line] for line in lines)


def leaks() -> None:
    def line(name: str, test: list[planted.Row], rows: list[planted.Row]) -> list[Any]:
        report = deduplicate_examples(rows, against=test, progress=False).report
        found = sum(row < len(test) for row in report.contaminated)
        others = len(report.contaminated) - found
        return [name, len(test), found, len(rows) - len(test), others, len(report.doubtful)]

    header = ["the test file", "leaks", "found", "other rows", "dropped", "listed as doubtful"]
    print_table("Leaks in chats", header, starmap(line, planted.leaks()))


def growth() -> None:
    words = " ".join(planted.paragraphs()).split()

    def text(seed: int, count: int) -> str:
        return " ".join(random.Random(seed).choices(words, k=count))

    def bits(seed: int, count: int) -> list[str]:
        return [" ".join(f"{random.Random(seed + n).getrandbits(64):064b}") for n in range(count)]

    pools: dict[str, Callable[[int], dict[str, Any]]] = {
        "rows": lambda n: {"data": list(islice(large_pool("paragraphs"), 10_000 * n))},
        "rows, each with another footer": lambda n: {
            "data": [f"{text(0, 100)} {text(seed, 2)}" for seed in range(1000 * n)]
        },
        "columns": lambda n: {
            "data": [{f"c{c}": words[c + r] for c in range(1000 * n)} for r in range(100)]
        },
        "rows, each with a new nested key": lambda n: {
            "data": [{"text": text(r, 9), "meta": {f"k{r}": r}} for r in range(5000 * n)]
        },
        "words, in two near copies": lambda n: {
            "data": [f"{word} {text(0, 100_000 * n)} {word}" for word in ("Here", "There")]
        },
        "rows and test rows of 0s and 1s": lambda n: {
            "data": bits(0, 1000 * n),
            "against": bits(10**6, 1000 * n),
        },
    }

    def seconds(given: dict[str, Any]) -> float:
        return min(
            repeat(partial(deduplicate_examples, progress=False, **given), number=1, repeat=2)
        )

    times = ([name, seconds(pool(1)), seconds(pool(10))] for name, pool in pools.items())
    lines = ([*line, line[2] / line[1]] for line in times)
    print_table("Ten times as many", ["of", "seconds", "then", "growth"], lines)


def large_pool(kind: str) -> Iterator[str]:
    """Of about 100 words, from four sentences of WikiText. A tenth are changed copies."""
    chance, texts = random.Random(0), planted.paragraphs()
    sentences = [each for text in texts for each in re.split(r"(?<=\.) ", text) if len(each) > 60]
    template, recent = " ".join(texts[0].split()[:80]), [" ".join(sentences[:4])]
    while True:
        if kind == "one template":
            yield f"{template} {chance.choice(sentences)[:70]} {chance.choice(sentences)[:70]}"
        elif kind == "half are one row" and chance.random() < 0.5:
            yield texts[0]
        elif chance.random() < 0.1:
            yield chance.choice(planted.CHANGES)(chance.choice(recent), chance)
        else:
            recent = [*recent[-99:], " ".join(chance.choices(sentences, k=4))]
            yield recent[-1]


def large_file(kind: str, count: int) -> Path:
    path = OUTPUTS / f"{kind.replace(' ', '-')}-{count}.jsonl"
    rows = ({"id": n, "text": text} for n, text in enumerate(islice(large_pool(kind), count)))
    return path if path.exists() else write(path, rows)


def speed() -> None:
    def command(kind: str, count: int) -> tuple[float, int]:
        arguments = ["deduplicate", large_file(kind, count), "--output", OUTPUTS / "distinct.jsonl"]
        return run_command(
            "-m", "torchid", *arguments, *["--ignore", "id"] * (kind != "paragraphs")
        )

    def peer(name: str) -> float:
        path, start = large_file("paragraphs", PEER_ROWS), time.perf_counter()
        list(PEERS[name](path))
        return PEER_ROWS / (time.perf_counter() - start)

    table = []
    for kind in ("paragraphs", "one template", "half are one row"):
        small, large = (
            saved("deduplication", (kind, n), partial(command, kind, n)) for n in (10**5, 10**6)
        )
        size = large_file(kind, 10**6).stat().st_size / 1e9
        table.append(
            [kind, size, small[0], large[0], large[0] / small[0], small[1] / 1e9, large[1] / 1e9]
        )
    header = [
        "pool",
        "file, GB",
        "10⁵ rows, s",
        "10⁶ rows, s",
        "growth",
        "heap at 10⁵, GB",
        "at 10⁶",
    ]
    print_table("The whole command", header, table)
    static_model()
    own = 10**6 / table[0][3]
    found = {"torchid": own} | {n: saved("deduplication", (n,), partial(peer, n)) for n in PEERS}
    lines = [[name, f"{rate:,.0f}", own / rate] for name, rate in found.items()]
    print_table(
        f"The peers on {PEER_ROWS:,} rows", ["tool", "rows a second", "torchid's ratio"], lines
    )


if __name__ == "__main__":
    logging.getLogger("torchid").disabled = True
    warnings.simplefilter("ignore")
    run_tables(rates, leaks, growth, speed)
