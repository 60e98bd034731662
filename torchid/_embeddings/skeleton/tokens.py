"""Records as token numbers, many times faster than a tokenizer and nearly as it would give them.

Each distinct word is tokenised once. Line breaks and the markup of chats are lost, which a
sketch can do without.
"""

import zlib
from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow
from pyarrow import compute

from ..._data.records.forms import Array, Chat, Completion, Pair, Record, Tensors, Text
from ..._data.records.shared_text import texts_of
from ..._modeling.encoder import Encoder
from ..._modeling.examples import as_numbers
from ..._modeling.long_texts import MOST_WINDOWS

_MOST_REMEMBERED = 1 << 18
# No token is likely to be longer, so text past this many characters a token is never read.
_CHARACTERS_A_TOKEN = 12


class Ragged(NamedTuple):
    values: np.ndarray
    offsets: np.ndarray  # Row i is values[offsets[i] : offsets[i + 1]].

    @classmethod
    def of(cls, rows: Sequence[Any]) -> "Ragged":
        lengths = np.fromiter(map(len, rows), np.int64, len(rows))
        return cls(np.fromiter(chain.from_iterable(rows), np.int32), _offsets(lengths))

    def stretches(self, starts: np.ndarray, lengths: np.ndarray) -> "Ragged":
        offsets = _offsets(lengths)
        places = np.repeat(starts - offsets[:-1], lengths) + np.arange(offsets[-1])
        return Ragged(self.values[places], offsets)


class Tokeniser:
    def __init__(self, encoder: Encoder, vocabulary: int) -> None:
        self.encoder = encoder
        self.vocabulary = vocabulary
        self.limit = encoder.max_length
        if self.limit and encoder.in_windows:
            self.limit *= MOST_WINDOWS
        self.cuts_start = getattr(encoder.tokenizer, "truncation_side", None) == "left"
        self._known: dict[str, list[int]] = {}

    def __call__(self, rows: list[str | list[int]], cut_at_start: list[bool]) -> Ragged:
        """``rows`` are from `content_of`. What the model would not read is cut."""
        tokens = self._of_texts([row if type(row) is str else "" for row in rows])
        if not all(type(row) is str for row in rows):
            own = np.split(tokens.values, tokens.offsets[1:-1])
            tokens = Ragged.of([t if type(r) is str else r for r, t in zip(rows, own, strict=True)])
        lengths = np.diff(tokens.offsets)
        if self.limit and lengths.max() > self.limit:
            kept = lengths.clip(max=self.limit)
            tokens = tokens.stretches(tokens.offsets[:-1] + (lengths - kept) * cut_at_start, kept)
        return Ragged(tokens.values % self.vocabulary, tokens.offsets)

    def content_of(self, record: Record) -> tuple[str | list[int], bool]:
        """A text or token numbers, and whether it loses its start if it is too long."""
        if self.limit:
            room = self.limit * _CHARACTERS_A_TOKEN
        else:
            room = 1 << 62
        if type(record) is Text:
            return record.text[-room:] if self.cuts_start else record.text[:room], self.cuts_start
        has_images = isinstance(record, Chat) and bool(record.media)
        if isinstance(record, Pair | Completion | Chat) and not (
            has_images and self.encoder.view.accepts("pixel_values")
        ):
            text = " ".join(texts_of(record))
            loses_start = self.cuts_start or not isinstance(record, Pair)
            return text[-room:] if loses_start else text[:room], loses_start
        if isinstance(record, Tensors):
            values = record.values.get("input_ids")
        else:
            values = None
        if isinstance(record, Array) and self.encoder.view.needs.kinds != ("audio",):
            values = record.values
        tokens = None
        if values is not None:
            tokens = as_numbers(values)
        if tokens is None or tokens.is_floating_point() or tokens.squeeze().ndim > 1:
            raise ValueError(
                f"A skeleton is found from tokens, but {record.place} is no text: its shape is "
                f"{'chat with images' if has_images else record.shape!r}. Leave skeleton= out, "
                "or pass --skeleton all."
            )
        if isinstance(record, Tensors):
            mask = record.values.get("attention_mask")
        else:
            mask = None
        is_real = None
        if mask is not None:
            is_real = as_numbers(mask)
        return (tokens.flatten() if is_real is None else tokens[is_real != 0]).tolist(), False

    def _of_texts(self, texts: list[Any]) -> Ragged:
        split = compute.utf8_split_whitespace(pyarrow.array(texts, pyarrow.large_string()))
        coded = split.values.dictionary_encode()
        words = coded.dictionary.to_pylist()
        uses = coded.indices.to_numpy()
        if len(self._known) > _MOST_REMEMBERED:
            self._known.clear()
        new = [word for word in words if word not in self._known]
        if new:
            self._known.update(zip(new, self._of_words(new), strict=True))
        spelled = Ragged.of([self._known[word] for word in words])
        each = spelled.stretches(spelled.offsets[uses], np.diff(spelled.offsets)[uses])
        return Ragged(each.values, each.offsets[split.offsets.to_numpy()])

    def _of_words(self, words: list[str]) -> list[list[int]]:
        tokenizer = self.encoder.tokenizer
        if tokenizer is None:
            return [[zlib.crc32(word.casefold().encode()) >> 1] for word in words]
        # Many vocabularies spell a word with the space before it.
        spaced = [f" {word}" if word else "" for word in words]
        options = {"add_special_tokens": False, "return_attention_mask": False, "verbose": False}
        return list(tokenizer(spaced, **options)["input_ids"])


def _offsets(lengths: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], lengths.cumsum()])
