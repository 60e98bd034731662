"""A pool and its test rows under one numbering, split so that no prompt is on two sides."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._data.corpus import Corpus
from .._data.keys import are_tasks, checksum_of_records
from .._data.labels import Labels
from .._data.records.exchanges import exchanges_of, prompt_key
from .._data.records.forms import Needs, Record
from .._data.records.reading import Records
from .._data.records.shared_text import texts_of
from .._data.tables.opening import DataFile
from .._storage.checksums import key_of

# At most this share of a pool is held out, and of those rows this share is for validation.
_MOST_HELD = 0.3
_VALIDATION = 0.25
_LEAST_TEST_ROWS = 6
_WORDS = re.compile(r"\w+")
_DIRTY = (
    "The test rows were held out from the pool, so they may be as dirty as it is. Clean ones, "
    "given with test= (--test), show more of what leaving out wrong rows gains."
)


@dataclass
class SplitRows:
    """Positions count the pool's usable rows, and then those of the test data, if there is any."""

    parts: list[Corpus]
    labels: Labels | None
    keys: Tensor  # Equal for copies, and for the answers to one prompt.
    train: Tensor = field(init=False)
    validation: Tensor = field(init=False)
    test: Tensor = field(init=False)
    notes: list[str] = field(default_factory=list)
    needs: Needs = field(default_factory=Needs)  # Those of the model, once it is loaded.

    def split(self, test_rows: int, seed: int, chosen: Sequence[Tensor] = ()) -> None:
        """No row of the ``chosen`` subsets is held out of the pool, nor any of their copies."""
        generator = torch.Generator().manual_seed(seed)
        if self.labels is None:
            usable = torch.arange(len(self.keys))
        else:
            usable = self.labels.usable
        count = self.parts[0].count
        pool = usable[usable < count]
        if len(self.parts) > 1:
            source = usable[usable >= count]
        else:
            taken = self.keys[torch.cat([torch.arange(0), *chosen])]
            source = pool[~torch.isin(self.keys[pool], taken)]
        source = source[torch.randperm(len(source), generator=generator)]
        _, firsts, places, sizes = np.unique(
            self.keys[source].numpy(), return_index=True, return_inverse=True, return_counts=True
        )
        wanted = round(test_rows / (1 - _VALIDATION))
        order = firsts.argsort()
        if len(self.parts) == 1:
            order = order[sizes[order].cumsum() <= _MOST_HELD * len(pool)]
            self.notes.append(_DIRTY)
        groups = order[:wanted]
        cut = max(round(_VALIDATION * len(groups)), 1)
        if len(groups) - cut < _LEAST_TEST_ROWS:
            raise ValueError(
                f"Only {len(groups)} distinct prompt(s) can be held out, which is too few."
                " Give more rows, in data or in test= (--test)."
            )
        sides = []
        for part, size in ((groups[:cut], wanted - test_rows), (groups[cut:], test_rows)):
            # One row of each group comes first, since its others tell little more.
            rest = np.setdiff1d(np.flatnonzero(np.isin(places, part)), firsts[part])
            sides.append(source[np.concatenate([firsts[part], rest])[: max(size, 1)]].sort().values)
        self.validation, self.test = sides
        is_held = torch.isin(self.keys[pool], self.keys[source[firsts[groups]]])
        self.train = pool[~is_held]
        if len(self.parts) > 1 and is_held.any():
            self.notes.append(
                f"{int(is_held.sum()):,} row(s) of the pool have the input of a test row, "
                "and no arm trains on them."
            )
        if not len(self.train):
            raise ValueError("Every row of the pool is in the test data too. Give other test rows.")

    def shuffled(self, seed: int) -> Tensor:
        # Apart from the seeds that a user's own random subset is likely to have been drawn with.
        generator = torch.Generator().manual_seed(key_of(("rows", seed)) >> 2)
        return self.train[torch.randperm(len(self.train), generator=generator)]

    def records(self, positions: Sequence[int]) -> list[Record]:
        found: dict[int, Record] = {}
        start = 0
        for part in self.parts:
            own = [row for row in positions if start <= row < start + part.count]
            if own:
                records = Records.of(part.records, self.needs).take([row - start for row in own])
                found.update(zip(own, records, strict=True))
            start += part.count
        return [found[row] for row in positions]

    def among_usable(self, subset: Any) -> Tensor:
        """The subset's positions among the usable rows."""
        pool = self.parts[0]
        given = torch.as_tensor(np.asarray(list(subset)))
        if (
            given.ndim != 1
            or not len(given)
            or given.is_floating_point()
            or given.dtype == torch.bool
        ):
            raise ValueError("subset must be a Subset, a file of rows, or some positions of rows.")
        if given.min() < 0 or given.max() >= pool.total:
            raise ValueError(
                f"subset has positions outside the {pool.total:,} rows of data. Pass the data that "
                "it was chosen from."
            )
        usable = torch.from_numpy(pool.positions())
        return torch.searchsorted(usable, given.long()[torch.isin(given, usable)])

    def trainable(self, subset: Any) -> Tensor:
        """As `among_usable`, without the rows that are held out."""
        given = self.among_usable(subset)
        kept = given[torch.isin(given, self.train)]
        if not len(kept):
            raise ValueError("No row of the subset is left to train on. Give test= (--test).")
        return kept


def keys_of_records(parts: list[Corpus]) -> Tensor:
    """Case, spacing and punctuation do not keep copies apart."""
    prompts = []
    wholes = []
    for record in (record for part in parts for record in part.records):
        wholes.append(_content_key(record, loosely=True))
        prompt = prompt_key(record)
        prompts.append(
            wholes[-1] if prompt is None else key_of(_WORDS.findall(str(prompt).casefold()))
        )
    return torch.where(are_tasks(keys := torch.tensor(prompts)), torch.tensor(wholes), keys)


def names_a_file(subset: Any) -> bool:
    return isinstance(subset, str | os.PathLike | DataFile)


def positions_in(pool: Corpus, subset: Corpus) -> list[int]:
    """Of a file's rows, found by their content, so that any tool may have written it."""
    waiting: dict[int, list[int]] = {}
    wanted = [(_content_key(record), record.place) for record in subset.records]
    keys = {key for key, _ in wanted}
    for position, record in zip(pool.positions().tolist(), pool.records, strict=True):
        key = _content_key(record)
        if key in keys:
            waiting.setdefault(key, []).append(position)
    absent = [place for key, place in wanted if key not in waiting]
    if absent:
        raise ValueError(
            f"{len(absent):,} row(s) of the subset are not in {pool.rows.name}, the first being "
            f"{absent[0]}. Pass the data that it was chosen from."
        )
    return [waiting[key].pop(0) if waiting[key][1:] else waiting[key][0] for key, _ in wanted]


def _content_key(record: Record, loosely: bool = False) -> int:
    texts = [text for each in exchanges_of(record) for text in each[:2]] or list(texts_of(record))
    if not texts:
        return key_of(checksum_of_records([record]))
    if loosely:
        return key_of(_WORDS.findall(" ".join(texts).casefold()) or texts)
    # A CSV's writer may have put an apostrophe before what looks like a formula.
    return key_of([text.strip().lstrip("'").strip() for text in texts])
