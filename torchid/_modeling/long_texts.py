"""Texts that are longer than a model reads: cut before they are tokenised, or read in windows."""

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from .._data.records.forms import Chat, Completion, Pair, Record, Text

MOST_WINDOWS = 16
# Far more than a token has, so that the cut takes nothing that the model would have read.
_CHARACTERS_A_TOKEN = 64
# Room for the special tokens and a model's own prompt, and for words that split anew at an edge.
_FILLED = 0.9


def shortened(record: Record, tokens: int | None) -> Record:
    """With only the two ends of each huge text, since tokenising takes 300 bytes a character."""
    if tokens is None:
        return record
    room = _CHARACTERS_A_TOKEN * max(tokens, 512)

    def ends(text: Any) -> Any:
        if isinstance(text, str) and len(text) > 2 * room:
            return f"{text[:room]} {text[-room:]}"
        return text

    if isinstance(record, Text) and len(record.text) > 2 * room:
        return replace(record, text=ends(record.text))
    if isinstance(record, Pair):
        parts = {name: ends(getattr(record, name)) for name in ("first", "second", "answer")}
        return replace(record, **parts)
    if isinstance(record, Completion):
        return replace(record, prompt=ends(record.prompt), completion=ends(record.completion))
    if isinstance(record, Chat):
        turns = (replace(turn, parts=tuple(map(ends, turn.parts))) for turn in record.turns)
        return replace(record, turns=tuple(turns))
    return record


def windows_of(text: str, tokenizer: Any, limit: int) -> list[str]:
    """Stretches of as many tokens each. Of very many, evenly spaced ones from end to end."""
    options = {"add_special_tokens": False, "return_offsets_mapping": True, "verbose": False}
    starts = [start for start, _ in tokenizer(text, **options)["offset_mapping"]]
    count = math.ceil(len(starts) / max(_FILLED * limit, 1))
    edges = [0, *(starts[len(starts) * n // count] for n in range(1, count)), len(text)]
    windows = [text[start:stop] for start, stop in pairwise(edges) if text[start:stop].strip()]
    kept = np.linspace(0, len(windows) - 1, min(len(windows), MOST_WINDOWS)).round()
    return [windows[int(place)] for place in kept]
