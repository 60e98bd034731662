"""Copies by meaning: close embeddings propose a pair, and each field must then agree by itself."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._records.forms import Record, Text
from ..._records.values import as_text
from .edits import likeness
from .embedded_rows import EmbeddedRows
from .embeddings import ROUNDING, cosines_between, find_owners
from .guards import contradict
from .leaves import Leaf
from .ngrams import SharedWords
from .normal_form import CODE
from .row_file import RowFile
from .verdicts import Verdicts
from .words import shuffled

# Rows that a guard saved are searched again among themselves, at most this often.
_ROUNDS, _AT_ONCE = 8, 2048
# Beside a row's main text, a field of fewer words is a short answer, and must be equal.
_SHORT, _LEAST_VARYING, _LONG_WORD = 12, 3, 40
Texts = tuple[str, str]


class Meaning:
    shared: SharedWords

    def __init__(
        self, rows: RowFile, embedded: EmbeddedRows, threshold: float, exhaustive: bool
    ) -> None:
        self.rows, self.threshold, self.exhaustive = rows, threshold, exhaustive
        self.pool, self.positions = embedded.pool, embedded.positions
        self.features, self.embedded_field = embedded.features, embedded.field
        self._known: dict[str, bool] = {}

    def cosines(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return cosines_between(self.pool, self._places(first), self._places(second)).numpy()

    def drop_copies(self, order: np.ndarray, verdicts: Verdicts) -> None:
        """``order`` holds rows that are not equal, the one to keep first."""
        order = order[np.isin(order, self.positions)]
        self.shared = SharedWords(map(self.rows.normal_forms, self.rows.each(shuffled(order))))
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
        verdicts.recall, owners = min(verdicts.recall, recall), self.positions[places.numpy()]
        rows, kept = order[owners != order], owners[owners != order]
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
        texts = list(dict.fromkeys(t for doubt in doubts for pair in doubt or () for t in pair))
        vectors = dict(zip(texts, self._embed(texts), strict=True))
        return [
            -1
            if doubt is None
            else min((float(vectors[a] @ vectors[b]) for a, b in doubt), default=1)
            for doubt in doubts
        ]

    def _fields_to_embed(self, kept: list[Leaf], other: list[Leaf]) -> list[Texts] | None:
        """What only the model can compare, or None if the rows are distinct."""
        if [name for name, _ in kept] != [name for name, _ in other]:
            return None
        doubts, forms = list[Texts](), map(self.rows.normal_forms, (kept, other))
        for (name, raw), (_, other_raw), (_, ours), (_, theirs) in zip(
            kept, other, *forms, strict=True
        ):
            if ours == theirs:
                continue
            if not (isinstance(ours, str) and isinstance(theirs, str)):
                return None
            if likeness(ours, theirs, name, self.shared) is not None:
                continue
            texts = self._what_varies(name, (str(raw), str(other_raw)), (ours, theirs))
            if texts is None:
                return None
            if name != self.embedded_field or texts[0] != raw:
                doubts.append(texts)
        return None if doubts and self.features is None else doubts

    def _what_varies(self, name: str, raw: Texts, forms: Texts) -> Texts | None:
        """Two texts without their template, unless the model cannot be the judge of them."""
        field, (ours, theirs) = self.rows.fields[name], (form.split(" ") for form in forms)
        is_short = name != self.rows.fields.main and min(len(ours), len(theirs)) < _SHORT
        is_formal = CODE in (forms[0][:1], forms[1][:1]) or self.shared.vocabularies.get(name)
        if field.is_label or is_short or is_formal or contradict(ours, theirs):
            return None
        (template, ours), (other_template, theirs) = map(self.shared.separate, (ours, theirs))
        if template or other_template:
            # A passage's last words may belong to a common way of starting a question.
            size = min(len(template), len(other_template))
            is_one = template[: size - 3] == other_template[: size - 3]
            is_one &= abs(len(template) - len(other_template)) < _SHORT and size > 0
            if not is_one or min(len(ours), len(theirs)) < _LEAST_VARYING:
                return None
            raw = _after_common_ends(forms, size - 3)
        if self._unseen(ours) != self._unseen(theirs) or any(map(self._is_cut, raw)):
            return None
        return raw

    def _unseen(self, words: list[str]) -> list[str]:
        """Words that the tokenizer does not know, or strips of their accents."""
        doubtful = (w for w in words if not w.isascii() or len(w) > _LONG_WORD)
        return [word for word in doubtful if self.features is not None and not self._survives(word)]

    def _survives(self, word: str) -> bool:
        if word not in self._known:
            assert self.features is not None
            tokenizer: Any = self.features.encoder.tokenizer
            tokens = tokenizer and tokenizer(as_text(word), add_special_tokens=False)["input_ids"]
            decoded = tokenizer.decode(tokens) if tokens else ""
            self._known[word] = "".join(decoded.split()).lower() == word.lower()
        return self._known[word]

    def _is_cut(self, text: str) -> bool:
        if self.features is None or not text.strip():
            return self.features is not None
        encoder = self.features.encoder
        may_be = encoder.max_length is not None and 4 * len(text) + 8 > encoder.max_length
        return may_be and encoder(Text(as_text(text))).was_cut

    def _embed(self, texts: list[str]) -> Tensor:
        if not texts or self.features is None:
            return torch.empty(0)
        records: list[Record] = [Text(as_text(text)) for text in texts]
        return self.features.runner().embed_examples(list(self.features.encoder.each(records)))


def _after_common_ends(forms: Texts, count: int) -> Texts:
    """Without up to ``count`` words that both texts start or end with."""
    ours, theirs = (form.split(" ") for form in forms)

    def common(first: list[str], second: list[str]) -> int:
        pairs = enumerate(zip(first, second, strict=False))
        return next((i for i, (a, b) in pairs if a != b), min(len(first), len(second)) - 1)

    start = min(common(ours, theirs), count)
    ours, theirs = ours[start:], theirs[start:]
    end = min(common(ours[::-1], theirs[::-1]), count - start)
    return " ".join(ours[: len(ours) - end]), " ".join(theirs[: len(theirs) - end])
