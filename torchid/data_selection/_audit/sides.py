"""One pass over a corpus with answers: its prompts and its answers, each as a corpus of texts."""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._data.contents import Contents, Reservoir
from ..._data.corpus import Corpus
from ..._data.records.exchanges import exchanges_of
from ..._data.records.forms import Needs, Record, Text
from ..._data.records.reading import Records
from ..._data.records.values import count_words
from ..._data.tables.containers import Container, RowSpool
from ..._data.tables.table import Place, Row
from ..._storage.checksums import key_of
from ..._storage.distributed import Group, own_span
from .targets import Lengths

_SAMPLE = 2000
# Texts wait in a file, in batches of at most so many rows or characters.
_BATCH = 4096
_BATCH_CHARACTERS = 1 << 22
_SHORT_WORDS = 3
_SHORT_CHARACTERS = 60


class _Texts(Records):
    """Nothing is guessed of them: an answer that looks like a file's name is still a text."""

    def read(self, row: Row) -> Record:
        record = Text(row.value or "…", place=row.place)
        if self.edit is None:
            return record
        return self.edit(record)

    def note_unused_prose(self) -> None: ...


class _Side:
    """The prompts or the answers. All have a key, and this process's own wait in a file."""

    def __init__(self, name: str, origin: Corpus) -> None:
        self._name = name
        self._origin = origin
        self._keys = array("q")
        self._sample = Reservoir(_SAMPLE)
        self._spool = RowSpool()
        self._waiting: list[str] = []
        self._waiting_characters = 0
        self._own_count = 0

    def add(self, text: str, is_own: bool) -> None:
        self._keys.append(key_of(text))
        self._sample.add(text)
        if not is_own:
            return
        self._own_count += 1
        self._waiting.append(text)
        self._waiting_characters += len(text)
        if len(self._waiting) == _BATCH or self._waiting_characters > _BATCH_CHARACTERS:
            self._spool.add(self._waiting)
            self._waiting = []
            self._waiting_characters = 0

    def keys(self) -> Tensor:
        return torch.from_numpy(np.array(self._keys, np.int64))

    def as_corpus(self) -> Corpus:
        """Counted and sampled over all processes, so that each embeds them alike."""
        table = Container(self._name, self._own_texts, len(self._keys))
        records = _Texts(table, Needs(("text",), extras=False)).part(slice(0, self._own_count))
        sample = [Row(Place(None, self._name, 0), text) for text in self._sample.items]
        return Corpus(table, contents=Contents(records, "text", {}, sample), origin=self._origin)

    def _own_texts(self) -> Iterator[str]:
        for batch in self._spool:
            yield from batch
        yield from self._waiting


@dataclass
class Sides:
    """The tensors are of every process's exchanges, in order. Rows count the usable ones."""

    prompts: _Side
    answers: _Side
    rows: Tensor
    turns: Tensor
    is_empty: Tensor
    lengths: Lengths
    own: slice  # This process's exchanges.

    @classmethod
    def of(cls, corpus: Corpus, group: Group) -> "Sides":
        span = own_span(group, corpus.count)
        prompts = _Side("prompts", corpus)
        answers = _Side("answers", corpus)
        facts = array("q")
        for row, record in enumerate(corpus.records):
            is_own = span.start <= row < span.stop
            for prompt, answer, turn in exchanges_of(record):
                prompts.add(prompt, is_own)
                answers.add(answer, is_own)
                is_long = len(answer) > _SHORT_CHARACTERS or count_words(answer) > _SHORT_WORDS
                facts.extend((row, turn, len(answer), is_long))
        table = torch.from_numpy(np.array(facts, np.int64)).view(-1, 4)
        rows, turns, characters, are_long = table.T.contiguous()
        start, stop = torch.searchsorted(rows, torch.tensor([span.start, span.stop])).tolist()
        own = slice(start, stop)
        return cls(
            prompts,
            answers,
            rows,
            turns,
            characters == 0,
            Lengths(characters, are_long.bool()),
            own,
        )
