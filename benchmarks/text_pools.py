"""Pools of text that are made from the shared data: large, long-tailed and full of near copies."""

import csv
import random
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from .pools import banking77_texts, read_rows
from .results import OUTPUTS

_OPENINGS = ("", "Hi, ", "Hello. ", "Hey ", "Quick question: ", "Sorry, ", "Help! ", "Um, ")
_ENDINGS = ("", " Thanks", " Thank you.", " please", " Cheers", "!", " Any idea?", " asap")


def spliced(texts: list[str], seed: int = 0) -> Iterator[str]:
    """Distinct rows as long as the given ones: one's first half, and another's second."""
    chance, halves, seen = random.Random(seed), [text.split() for text in texts], set[int]()
    while True:
        first, second = chance.choice(halves), chance.choice(halves)
        text = " ".join(first[: len(first) // 2] + second[len(second) // 2 :])
        if (key := hash(text.lower())) not in seen:
            seen.add(key)
            yield text


def large_file(count: int) -> Path:
    """Of Banking77's queries and NL2Bash's descriptions, in equal parts."""
    path = OUTPUTS / f"spliced-{count}.csv"
    if not path.exists():
        descriptions = [row["description"] for row in read_rows("nl2bash/train.csv")]
        pairs = zip(spliced(banking77_texts()[0]), spliced(descriptions), strict=True)
        rows = enumerate(islice((text for pair in pairs for text in pair), count))
        OUTPUTS.mkdir(exist_ok=True)
        with path.with_suffix(".partial").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([("id", "text"), *rows])
        path.with_suffix(".partial").rename(path)
    return path


def large_file_with_answers(count: int) -> Path:
    """Each row joins two of NL2Bash's descriptions, and their commands."""
    path = OUTPUTS / f"answered-{count}.csv"
    if not path.exists():
        chance, rows = random.Random(0), read_rows("nl2bash/train.csv")
        pairs = (chance.sample(rows, 2) for _ in range(count))
        joined = (
            (f"{a['description']}, then {b['description']}", f"{a['command']}; {b['command']}")
            for a, b in pairs
        )
        with path.with_suffix(".partial").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([("prompt", "completion"), *joined])
        path.with_suffix(".partial").rename(path)
    return path


def reworded(text: str, chance: random.Random) -> str:
    """A near copy: a greeting, a closing, and now and then a letter left out."""
    if chance.random() < 0.5:
        place = chance.randrange(len(text))
        text = text[:place] + text[place + 1 :]
    return chance.choice(_OPENINGS) + text + chance.choice(_ENDINGS)


def near_copies(count: int = 6000) -> list[tuple[str, int]]:
    """Every training query with its position, and ``count`` near copies of 20 of them."""
    texts, _, size = banking77_texts()
    chance = random.Random(0)
    heavy = chance.choices(chance.sample(range(size), 20), k=count)
    return [(texts[r], r) for r in range(size)] + [(reworded(texts[r], chance), r) for r in heavy]


def long_tail(count: int = 8000) -> list[tuple[str, int]]:
    """The class of rank r has a share of r⁻², and at least 20 rows. Rewording fills large ones."""
    texts, labels, size = banking77_texts()
    chance, rows = random.Random(0), []
    for rank, label in enumerate(chance.sample(range(77), 77), 1):
        members = (labels[:size] == label).nonzero()[:, 0].tolist()
        wanted = max(round(count / 1.63 / rank**2), 20)
        rows += [(texts[r], r) for r in chance.sample(members, min(wanted, len(members)))]
        more = chance.choices(members, k=max(wanted - len(members), 0))
        rows += [(reworded(texts[r], chance), r) for r in more]
    chance.shuffle(rows)
    return rows
