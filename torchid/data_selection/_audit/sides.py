"""One pass over a pool with answers: its exchanges, as two pools of text that can be embedded."""

import random
from array import array
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._data.corpus import Examples
from ..._data.records.exchanges import exchanges_of, prompt_key
from ..._data.records.forms import Needs, Text
from ..._data.records.reading import Records
from ..._data.records.values import count_words
from ..._data.tables.containers import Container, RowSpool
from ..._data.tables.table import Place, Row
from ..._storage.checksums import key_of
from ..._storage.distributed import Group

_SAMPLE, _BATCH, _BATCH_CHARACTERS = 2000, 4096, 1 << 22
_SHORT_WORDS = 3
# A prompt with this many answers, such as "Write a poem", is a task and no single question.
_TASK_ROWS, _TASK_SHARE = 5, 0.02


class _Texts(Records):
    """Nothing is guessed of them: an answer that looks like a file's name is still a text."""

    def read(self, row: Row) -> Text:
        record = Text(row.value or "…", place=row.place)
        return record if self.edit is None else self.edit(record)  # type: ignore[return-value]

    def note_unused_prose(self) -> None: ...


class _Side:
    """The prompts or the answers. All have a key, and this process's own wait in a file."""

    def __init__(self, name: str) -> None:
        self.name, self.keys, self.sample = name, array("q"), list[str]()
        self._spool, self._waiting, self._characters = RowSpool(), list[str](), 0
        self._own, self._chance = 0, random.Random(0).random

    def add(self, text: str, is_own: bool) -> None:
        self.keys.append(key_of(text))
        count = len(self.keys)
        if (slot := count - 1 if count <= _SAMPLE else int(self._chance() * count)) < _SAMPLE:
            self.sample[slot : slot + 1] = [text]
        if is_own:
            self._waiting.append(text)
            self._own, self._characters = self._own + 1, self._characters + len(text)
            if len(self._waiting) == _BATCH or self._characters > _BATCH_CHARACTERS:
                self._spool.add(self._waiting)
                self._waiting, self._characters = [], 0

    def _values(self) -> Iterator[str]:
        for place in range(len(self._spool)):
            yield from self._spool[place]
        yield from self._waiting

    def examples(self) -> Examples:
        """Counted and sampled over all processes, so that each embeds them alike."""
        table = Container(self.name, self._values, self._own)
        records = _Texts(table, Needs(("text",), extras=False))
        sample = [Row(Place(None, self.name, 0), text) for text in self.sample]
        return Examples(table, len(self.keys), set(), records, {}, records.read(sample[0]), sample)


@dataclass
class Exchanges:
    """The tensors are of every process's exchanges, in order. Rows count the usable ones."""

    prompts: _Side
    answers: _Side
    rows: Tensor
    turns: Tensor
    is_empty: Tensor
    is_long: Tensor
    own: slice  # This process's exchanges.

    @classmethod
    def of(cls, examples: Examples, group: Group) -> "Exchanges":
        rank, ranks = (0, 1) if group is None else (group.rank(), group.size())
        start, stop = (examples.count * end // ranks for end in (rank, rank + 1))
        prompts, answers, facts = _Side("prompts"), _Side("answers"), array("q")
        for row, record in enumerate(examples.records):
            for prompt, answer, turn in exchanges_of(record):
                prompts.add(prompt, start <= row < stop)
                answers.add(answer, start <= row < stop)
                is_long = len(answer) > 60 or count_words(answer) > _SHORT_WORDS
                facts.extend((row, turn, not answer, is_long))
        rows, turns, is_empty, is_long = as_tensor(facts).view(-1, 4).T.contiguous()
        own = slice(*torch.searchsorted(rows, torch.tensor([start, stop])).tolist())
        return cls(prompts, answers, rows, turns, is_empty.bool(), is_long.bool(), own)


def has_answers(examples: Examples) -> bool:
    if examples.kind != "text":
        return False
    sample = map(examples.records.read, examples.sample)
    return any(each.answer for record in sample for each in exchanges_of(record))


def prompt_keys(examples: Examples) -> Tensor:
    """For each row, a number that it shares only with the other answers to its prompt."""
    found = (prompt_key(record) for record in examples.records)
    keys = as_tensor(
        array("q", (row if key is None else key_of(key) for row, key in enumerate(found)))
    )
    return torch.where(are_tasks(keys), torch.arange(len(keys)), keys)


def are_tasks(prompts: Tensor) -> Tensor:
    _, places, counts = prompts.unique(return_inverse=True, return_counts=True)
    return counts[places] > max(_TASK_ROWS, _TASK_SHARE * len(prompts))


def as_tensor(numbers: array) -> Tensor:
    return torch.from_numpy(np.array(numbers, np.int64))
