"""Copies by meaning: close embeddings propose a pair, and each field must then agree by itself."""

from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._data.records.forms import Record, Text
from ..._data.records.shared_text import SharedText
from ..._data.records.values import as_text
from . import harmless
from .copies import differing
from .embedded_rows import EmbeddedRows
from .embeddings import ROUNDING, cosines_between, find_owners
from .guards import mislead_a_model
from .leaves import Leaf
from .row_file import RowFile
from .verdicts import Verdicts
from .words import common_start, folded, length_of

# Rows that a guard saved are searched again among themselves, at most this often.
_ROUNDS = 8
_AT_ONCE = 2048
# Beside a row's main text, a field of fewer words is a short answer, and must be equal.
_SHORT = 12
# The model sees this many characters of what two texts start or end with alike.
_CONTEXT = 100
_TEMPLATE_ROWS = 8
_LONG_WORD = 40
Texts = tuple[str, str]


class Meaning:
    shared: SharedText

    def __init__(
        self, rows: RowFile, embedded: EmbeddedRows, threshold: float, exhaustive: bool
    ) -> None:
        self.rows = rows
        self.threshold = threshold
        self.exhaustive = exhaustive
        self.pool = embedded.pool
        self.positions = embedded.positions
        self.embedder = embedded.embedder
        self.embedded_field = embedded.field
        self._known: dict[str, bool] = {}

    def cosines(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return cosines_between(self.pool, self._places(first), self._places(second)).numpy()

    def drop_copies(self, order: np.ndarray, verdicts: Verdicts) -> None:
        """``order`` holds rows that are not equal, the one to keep first."""
        order = order[np.isin(order, self.positions)]
        self.shared = self.rows.shared_text(order, _TEMPLATE_ROWS)
        splits = self.rows.splits
        for split in np.unique(splits[order]):
            waiting = order[splits[order] == split]
            for _ in range(_ROUNDS):
                found, waiting = self._search(waiting, verdicts)
                for row, kept, similarity in found:
                    verdicts.record(row, kept, similarity)
        if len(self.rows.split_names) > 1:
            found = self._search(verdicts.kept(order), verdicts)[0]
            verdicts.overlap |= {row: kept for row, kept, _ in found if splits[row] != splits[kept]}

    def _places(self, rows: np.ndarray) -> Tensor:
        return torch.from_numpy(np.searchsorted(self.positions, rows))

    def _search(
        self, order: np.ndarray, verdicts: Verdicts
    ) -> tuple[list[tuple[int, int, float]], np.ndarray]:
        """Verified pairs with their similarity, and the rows that a guard saved."""
        if len(order) < 2:
            return [], order[:0]
        places, recall = find_owners(
            self.pool, self._places(order), self.threshold, self.exhaustive
        )
        verdicts.recall = min(verdicts.recall, recall)
        owners = self.positions[places.numpy()]
        rows = order[owners != order]
        kept = owners[owners != order]
        similarities = self.cosines(rows, kept)
        for start in range(0, len(rows), _AT_ONCE):
            span = slice(start, start + _AT_ONCE)
            similarities[span] = np.minimum(
                similarities[span], self._verify(rows[span], kept[span])
            )
        agrees = similarities >= self.threshold - ROUNDING
        found = (each[agrees].tolist() for each in (rows, kept, similarities))
        return list(zip(*found, strict=True)), rows[~agrees]

    def _verify(self, rows: np.ndarray, kept: np.ndarray) -> list[float]:
        """For each pair, the lowest cosine of any field, or −1 where a guard fails."""
        pairs = zip(self.rows.each(kept), self.rows.each(rows), strict=True)
        doubts = [self._fields_to_embed(*pair) for pair in pairs]
        differing_texts = chain.from_iterable(filter(None, doubts))
        texts = list(dict.fromkeys(chain.from_iterable(differing_texts)))
        vectors = dict(zip(texts, self._embed(texts), strict=True))
        lowest = []
        for doubt in doubts:
            if doubt is None:
                lowest.append(-1.0)
            else:
                lowest.append(min((float(vectors[a] @ vectors[b]) for a, b in doubt), default=1.0))
        return lowest

    def _fields_to_embed(self, kept: list[Leaf], other: list[Leaf]) -> list[Texts] | None:
        """What only the model can compare, or None if the rows are distinct."""
        doubts: list[Texts] = []
        fields = self.rows.fields
        for name, ours, theirs in differing(kept, other):
            if name is None:
                return None
            if fields[name].is_input and harmless.differ_harmlessly(ours, theirs):
                continue
            is_short = name != fields.main and min(length_of(ours), length_of(theirs)) < _SHORT
            if fields[name].is_fixed or is_short or mislead_a_model(ours, theirs):
                return None
            texts = self._what_varies(ours, theirs)
            if texts is None:
                return None
            if name != self.embedded_field or texts != (ours, theirs):
                doubts.append(texts)
        if doubts and self.embedder is None:
            return None
        return doubts

    def _what_varies(self, ours: str, theirs: str) -> Texts | None:
        """Two texts without what would drown their difference, unless the model cannot see it."""
        if any((passage in ours) != (passage in theirs) for passage in self.shared.passages):
            return None
        texts = self.shared.without(ours), self.shared.without(theirs)
        if self.embedder is None:
            return texts
        start = max(common_start(*texts) - _CONTEXT, 0)
        end = max(common_start(*(text[start:][::-1] for text in texts)) - _CONTEXT, 0)
        ours, theirs = (text[start : len(text) - end] for text in texts)
        is_seen = self._unseen(ours) == self._unseen(theirs)
        if is_seen and not any(map(self._is_cut, (ours, theirs))):
            return (ours, theirs)
        return None

    def _unseen(self, text: str) -> list[str]:
        """Words that the tokenizer does not know, or strips of their accents."""
        words = (w for w in folded(text).decode().split() if not w.isascii() or len(w) > _LONG_WORD)
        return [word for word in words if not self._survives(word)]

    def _survives(self, word: str) -> bool:
        if word not in self._known:
            assert self.embedder is not None
            tokenizer: Any = self.embedder.encoder.tokenizer
            tokens = tokenizer and tokenizer(as_text(word), add_special_tokens=False)["input_ids"]
            if tokens:
                decoded = tokenizer.decode(tokens)
            else:
                decoded = ""
            self._known[word] = "".join(decoded.split()).lower() == word.lower()
        return self._known[word]

    def _is_cut(self, text: str) -> bool:
        assert self.embedder is not None
        if not text.strip():
            return True
        encoder = self.embedder.encoder
        if encoder.tokenizer is None:  # A static model has a tokenizer of its own, with its cut.
            tokenizer = encoder.view.sentence_input.tokenizer
            tokens = tokenizer.encode(as_text(text), add_special_tokens=False)
            return bool(tokens.overflowing) or len(tokens) > (encoder.max_length or len(tokens))
        may_be = encoder.max_length is not None and 4 * len(text) + 8 > encoder.max_length
        return may_be and encoder(Text(as_text(text))).was_cut

    def _embed(self, texts: list[str]) -> Tensor:
        if not texts or self.embedder is None:
            return torch.empty(0)
        records: list[Record] = [Text(as_text(text)) for text in texts]
        return self.embedder.features.runner().embed_examples(
            list(self.embedder.encoder.each(records))
        )
