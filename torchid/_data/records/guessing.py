"""The text column of a table whose names spell no known shape. Doubt is an error."""

from collections.abc import Mapping, Sequence
from typing import Any

from .shapes import LONE_TEXTS, listed
from .turns import is_chat
from .values import count_words, is_vector, media_kind, plain_name

Sample = Sequence[Mapping[Any, Any]]


def columns_of(sample: Sample) -> list[Any]:
    return list(dict.fromkeys(name for row in sample for name in row))


def prose_columns(sample: Sample, names: list[Any]) -> list[Any]:
    """Those where most rows have a few words, nested ones too."""
    return [n for n in names if 2 * sum(count_words(r.get(n)) > 2 for r in sample) > len(sample)]


def guess_column(sample: Sample, answer: Any, vectors: bool) -> Any:
    """Raises with the rest of a sentence about the table."""
    names = [name for name in columns_of(sample) if name != answer]

    def holding(test: Any) -> list[Any]:
        return [name for name in names if any(test(row.get(name)) for row in sample)]

    rich = holding(lambda v: is_chat(v) or (vectors and is_vector(v)))
    named = [name for name in names if plain_name(name) in LONE_TEXTS]
    found = list(dict.fromkeys(named + prose_columns(sample, names) + rich))
    if "instruction" in map(plain_name, found):
        found = [name for name in found if plain_name(name) not in ("input", "context")]
    found = found or holding(media_kind) or holding(lambda v: count_words(v, 0))
    nested = [name for name in holding(lambda v: isinstance(v, list | dict)) if name not in rich]
    if set(found) & set(nested):
        choices = [path for name in found for path in _paths(sample, name)]
        raise ValueError(
            f"has its text nested, under {listed(choices)}. Flatten it to one example a row (a "
            "question with its context), or set column= (--column) to one that is in no list."
        )
    if len(found) != 1:
        raise ValueError(
            f"has {'several text columns' if found else 'no text column'}. "
            f"Set column= or --column to one of {listed(found or names)}."
        )
    return found[0]


def _paths(sample: Sample, name: Any) -> list[str]:
    def walk(path: str, value: Any) -> list[str]:
        if isinstance(value, list):
            if value:
                return walk(f"{path}[]", value[0])
            return []
        if isinstance(value, dict):
            return [found for key, item in value.items() for found in walk(f"{path}.{key}", item)]
        if count_words(value):
            return [path]
        return []

    return next((paths for row in sample if (paths := walk(str(name), row.get(name)))), [name])
