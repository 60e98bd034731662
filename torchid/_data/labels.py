"""Labels in any container and spelling, as classes or as numbers. Every tool reads them here."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._messages import note
from .records.values import is_missing
from .tables.numeric import with_decimal_points

# Numbers are classes if they are whole, and the usual one has this many rows.
_ROWS_A_CLASS = 10
_MOST_NUMBERED_CLASSES = 1000
# As R, pandas, spreadsheets and databases write an empty cell.
_NO_LABEL = {"", "na", "n/a", "#n/a", "<na>", "nan", "null"}
_WHOLE = re.compile(r"(-?(?:0|[1-9]\d*))(\.0*)?")
# In labels no longer than this, such as letters, chords or elements, case is content.
_LONGEST_SYMBOL = 2


def as_labels(labels: Any, count: int, decimal: str | None = None) -> list[Any]:
    """One hashable class for each row: None if it is missing, a frozenset if there are several."""
    if isinstance(labels, str) or not isinstance(labels, Sized) or getattr(labels, "ndim", 1) > 2:
        raise TypeError("labels must be a sequence with a class, or a list of them, for each row.")
    if len(labels) != count:
        raise ValueError(f"labels has {len(labels)} entries for {count} rows. Give one for each.")
    column: Any = np.asarray(labels) if hasattr(labels, "columns") else labels
    convert = next((n for n in ("to_pylist", "to_list", "tolist") if hasattr(column, n)), None)
    if convert:
        values = getattr(column, convert)()
    else:
        values = list(column)
    values = [value.tolist() if hasattr(value, "tolist") else value for value in values]
    if _is_indicator_matrix(values):
        values = [[column for column, flag in enumerate(row) if flag] for row in values]
    return _unified([_as_class(value, row) for row, value in enumerate(values)], decimal)


def _is_indicator_matrix(values: list[Any]) -> bool:
    """Rows of 0 and 1, of one length. Lists of classes would not all be that."""
    if values and isinstance(values[0], list):
        width = len(values[0])
    else:
        width = 0
    return width > 1 and all(
        isinstance(row, list) and len(row) == width and all(flag in (0, 1) for flag in row)
        for row in values
    )


def _as_class(value: Any, row: int) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | set | frozenset):
        return frozenset(_as_class(item, row) for item in value) or None
    if is_missing(value):
        return None
    if not isinstance(value, str | bytes | int | float | tuple):
        raise ValueError(f"labels[{row}] is {value!r:.40}. Use a number or a string.")
    return value


class Spellings:
    """Gives every spelling of a class one key. The other labels of its column decide."""

    def __init__(self, labels: Collection[Any]) -> None:
        texts = {_as_text(label) for label in labels if isinstance(label, str | int | float)}
        named = {text for text in texts if text.casefold() not in _NO_LABEL} - {"-1"}
        self.keeps_case = all(len(text) <= _LONGEST_SYMBOL for text in named)
        self.missing = set(_NO_LABEL)
        if any(len(text) == 2 and text.isalpha() and text.isupper() for text in named):
            self.missing.remove("na")  # Beside EU or DE, it is North America or Namibia.
        if _are_names(named) or _count_from_zero(named):
            self.missing.add("-1")

    def key(self, label: Any) -> Any:
        """None for what stands for no label."""
        if isinstance(label, frozenset):
            return frozenset(map(self.key, label))
        if not isinstance(label, str | int | float):
            return label
        text = _as_text(label)
        if text.casefold() in self.missing:
            return None
        if self.keeps_case:
            return text
        return text.casefold().rstrip(".,;:") or text


def _as_text(label: str | float) -> str:
    text = " ".join(unicodedata.normalize("NFC", str(label)).split())
    whole = _WHOLE.fullmatch(text)
    if whole:
        return whole[1]
    return text


def _are_names(texts: Collection[str]) -> bool:
    return bool(texts) and all(_as_numbers([text]) is None for text in texts)


def _count_from_zero(texts: Collection[str]) -> bool:
    """Beside 0 and 1 alone, −1 may be a sentiment."""
    if not all(text.isdecimal() for text in texts):
        return False
    return len(texts) > 2 and max(map(int, texts)) < 2 * len(texts)


def _unified(labels: list[Any], decimal: str | None = None) -> list[Any]:
    """Each class in its commonest spelling."""
    counts = Counter(labels)
    spellings = Spellings(counts)
    texts = [each for each in counts if isinstance(each, str) and spellings.key(each) is not None]
    numbers = with_decimal_points(texts, decimal, "The labels")
    usual: dict[Any, Any] = {None: None}
    spelled = {}
    for label, _ in counts.most_common():
        own = numbers.get(label, label)
        spelled[label] = usual.setdefault(spellings.key(own), own)
    respelled = [each for each in texts if spelled[each] != each and each not in numbers]
    if respelled:
        first = respelled[0]
        note(f"{len(respelled):,} label(s) count as another, as {first!r} for {spelled[first]!r}.")
    markers = [each for each in counts if each is not None and spelled[each] is None]
    if markers:
        rows = sum(counts[marker] for marker in markers)
        note(f"{rows:,} row(s) count as unlabelled, since their label is {markers[0]!r}.")
    return [spelled[label] for label in labels]


@dataclass(frozen=True)
class Labels:
    values: Tensor  # Numbers of classes, or numbers in float64.
    usable: Tensor  # The rows that have one.
    names: Sequence[Any] | None  # Of the classes. A row with none has the number of the first.

    @classmethod
    def of(cls, labels: list[Any]) -> "Labels":
        """They may come from several files or processes, each with its own spellings."""
        labels = _unified(labels)
        names = [label for label in dict.fromkeys(labels) if label is not None]
        codes = {label: number for number, label in enumerate(names)}
        keys = torch.tensor([codes.get(label, -1) for label in labels], dtype=torch.int64)
        usable = (keys >= 0).nonzero()[:, 0]
        numbers = _as_numbers(names)
        if numbers is None or _are_classes(numbers, len(usable)):
            return cls(keys.clamp_min(0), usable, names)
        return cls(torch.where(keys >= 0, numbers[keys], numbers.median()), usable, None)


def _are_classes(distinct: Tensor, rows: int) -> bool:
    is_whole = bool((distinct == distinct.round()).all())
    are_few = len(distinct) <= min(rows / _ROWS_A_CLASS, _MOST_NUMBERED_CLASSES)
    # Classes are numbered without gaps, where years or prices are not.
    span = float(distinct.max() - distinct.min())
    are_dense = span < 2 * len(distinct) and float(distinct.min()) <= 1
    return len(distinct) <= 2 or (is_whole and (are_few or are_dense))


def _as_numbers(labels: list[Any]) -> Tensor | None:
    try:
        numbers = torch.tensor([float(label) for label in labels], dtype=torch.float64)
    except (TypeError, ValueError, OverflowError):
        return None
    if labels and numbers.isfinite().all():
        return numbers
    return None


def numbers_in_model(names: Sequence[Any], label2id: Any) -> list[int] | None:
    """The outputs that a model's config gives these classes, if it names them all."""
    label2id = label2id or {}
    if names and all(name in label2id for name in names):
        return [int(label2id[name]) for name in names]
    spellings = Spellings(label2id)
    known = {spellings.key(name): int(number) for name, number in label2id.items()}
    keys = [spellings.key(name) for name in names]
    if names and all(key in known for key in keys):
        return [known[key] for key in keys]
    return None
