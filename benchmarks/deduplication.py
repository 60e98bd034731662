"""Planted copies and non-copies, and speed, beside datasketch, rensa and semhash.

python -m benchmarks.deduplication [TABLE...]
"""

import json
import logging
import random
import re
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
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
    **PEERS,
}


def _kept_by_each(rows: list[planted.Row]) -> Iterator[set[int]]:
    path = write(OUTPUTS / "planted.jsonl", ({"id": n} | row for n, row in enumerate(rows)))
    return (set(tool(path)) for tool in TOOLS.values())


def _with_total(title: str, lines: list[list[Any]], digits: int) -> None:
    lines.append(["**all**", *map(sum, list(zip(*lines, strict=True))[1:])])
    shares = [
        [name, f"{n:,}", *(f"{100 * c / n:.{digits}f}" for c in counts)]
        for name, n, *counts in lines
    ]
    print_table(title, ["kind", "rows", *TOOLS], shares)


def rates() -> None:
    lines = [
        [
            name,
            len(pairs),
            *(sum(not kept >= set(p) for p in pairs) for kept in _kept_by_each(rows)),
        ]
        for name, rows, pairs in planted.copies()
    ]
    _with_total("Planted copies that were found, %", lines, 1)
    lines = [
        [name, len(rows), *(len(rows) - len(kept) for kept in _kept_by_each(rows))]
        for name, rows in planted.non_copies().items()
    ]
    _with_total("Distinct rows that were dropped, %", lines, 1)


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
        return run_command("-m", "torchid", *arguments)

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
    run_tables(rates, speed)
