"""Pools of labels and answers with planted faults, each marked with its kind."""

import random
from typing import Any

import torch
from torch import Tensor

from .pools import read_rows

# Model-written, for this project.
JUNK = {
    "refusal": [
        "I'm sorry, but I can't help with that request.",
        "As an AI language model, I am unable to provide that.",
        "Unfortunately I don't have enough information to answer.",
    ],
    "placeholder": ["N/A", "TODO", "<answer here>"],
}
Rows = list[dict[str, Any]]


def pairs(source: str, split: str = "train", count: int | None = None, seed: int = 0) -> Rows:
    """Shuffled prompts with answers. A paragraph's first sentence asks for the rest of it."""
    if source == "wikitext":
        cut = (row["text"].partition(". ") for row in read_rows("wikitext/paragraphs.csv"))
        found = [(first, rest) for first, _, rest in cut if len(rest.split()) > 10]
    else:
        found = [tuple(row.values()) for row in read_rows(f"{source}/{split}.csv")]
    random.Random(seed).shuffle(found)
    return [{"instruction": p, "output": a, "fault": ""} for p, a in found[:count]]


def spoiled(
    rows: Rows, shares: dict[str, float], seed: int = 1, prompts: Tensor | None = None
) -> Rows:
    """``prompts`` are their embeddings, by which a swap between similar prompts is made."""
    chance, result = random.Random(seed), [dict(row) for row in rows]
    waiting = chance.sample(range(len(rows)), len(rows))
    for kind, share in shares.items():
        for _ in range(round(share * len(rows))):
            row = result[place := waiting.pop()]
            if kind in JUNK:
                answer = chance.choice(JUNK[kind])
            elif kind == "cut off":
                answer = row["output"][: max(len(row["output"]) // 3, 1)]
            else:
                order = chance.choices(range(len(rows)), k=100)
                if kind == "similar swap":
                    order = (prompts @ prompts[place]).argsort(descending=True).tolist()
                others = (rows[other] for other in order)
                differing = (
                    o for o in others if all(o[k] != row[k] for k in ("instruction", "output"))
                )
                answer = next(differing)["output"]
            row |= {"output": answer, "fault": kind}
    return result


def a_quarter_bad(rows: Rows, seed: int = 1) -> Rows:
    return spoiled(rows, {"swap": 0.15, "refusal": 0.05, "placeholder": 0.05}, seed)


def flipped(labels: Tensor, share: float, rows: Tensor | None = None, seed: int = 0) -> Tensor:
    """To a random other class; or with embeddings in ``rows``, to the class that is most alike."""
    generator, classes = torch.Generator().manual_seed(seed), int(labels.max()) + 1
    others = (labels + torch.randint(1, classes, labels.shape, generator=generator)) % classes
    if rows is not None:
        centres = torch.stack([rows[labels == number].mean(0) for number in range(classes)])
        others = torch.cdist(centres, centres).fill_diagonal_(torch.inf).argmin(1)[labels]
    return torch.where(torch.rand(labels.shape, generator=generator) < share, others, labels)
