"""A row of any shape as a flat list of named values."""

import hashlib
import math
import re
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any

from ..._data.images import digest_of_pixels
from ..._data.records.conversion import as_columns
from ..._data.records.turns import role_in
from ..._data.records.values import from_cell, is_missing, plain_name
from ..._data.tables import jsontext

# A text stays a text. Any other value is bytes, which can only be equal or not.
Leaf = tuple[str, str | bytes]
_ITEM = re.compile(r"\[[^\]]*\]")


def leaves_of(row: Any, opened: Collection[str] | None) -> list[Leaf]:
    """Named as in ``meta.source`` and ``messages[user].content``. Keys' order does not count.

    JSON in a cell stays a text, but in the ``opened`` columns. None opens them all.
    """
    leaves: list[Leaf] = []
    for key, value in _sorted(as_columns(row)):
        if type(value) is int:
            leaves.append((key, b"%d" % value))
        elif type(value) is str and value[:1] not in "[{":
            leaves.append((key, value))
        elif not is_missing(value):
            if opened is None or plain_name(key) in opened:
                parsed = from_cell(value)
            else:
                parsed = value
            # A cell such as {1, 2} is no JSON, and stays a text.
            _add(leaves, key, parsed if isinstance(parsed, list | dict) else value, 0)
    return leaves


@lru_cache(4096)
def path_of(name: str) -> tuple[str, ...]:
    """The keys that lead to a leaf, whatever their case."""
    return tuple(map(plain_name, _ITEM.sub("", name).split(".")))


def column_of(name: str) -> str:
    return _ITEM.sub("", name)


def _sorted(mapping: Mapping[Any, Any]) -> list[tuple[str, Any]]:
    return [(str(key), mapping[key]) for key in sorted(mapping, key=str)]


def _add(leaves: list[Leaf], name: str, value: Any, depth: int) -> None:
    if isinstance(value, str):
        leaves.append((name, str(value)))
    elif type(value) is int:
        leaves.append((name, b"%d" % value))
    elif depth > jsontext.MAX_DEPTH:
        raise ValueError(f"{name[:40]!r} is {jsontext.TooDeep()}. Simplify it.")
    elif isinstance(value, Mapping) and value:
        for key, item in _sorted(value):
            _add(leaves, f"{name}.{key}", item, depth + 1)
    elif isinstance(value, list | tuple) and not all(isinstance(v, int | float) for v in value):
        for number, item in enumerate(value):
            inner = f"{name}[{role_in([item])}]"
            if not isinstance(item, str):
                leaves.append((inner, b"#%d" % number))  # Marks where one item ends.
            _add(leaves, inner, item, depth + 1)
    elif hasattr(value, "tolist") and (getattr(value, "ndim", 0) < 2 or value.dtype == object):
        _add(leaves, name, value.tolist(), depth + 1)
    else:
        leaves.append((name, b"null" if is_missing(value) else _as_bytes(value)))


def _as_bytes(value: Any) -> bytes:
    if isinstance(value, float):
        # Digits that a float cannot hold still tell two numbers apart.
        text = getattr(value, "text", "")
        is_held = len(text) < 16 and math.isfinite(value)
        if is_held and value.is_integer():
            return b"%d" % value
        return (repr(float(value)) if is_held or not text else text).encode()
    if isinstance(value, list | tuple):
        return b"[" + _digest(repr(list(value)).encode())
    if isinstance(value, bytes | bytearray):
        return b"<" + _digest(value)
    if hasattr(value, "getbands"):
        return b"<" + digest_of_pixels(value)
    if hasattr(value, "tolist"):
        if hasattr(value, "detach"):
            array = value.detach().cpu().double().numpy()
        else:
            array = value
        return b"[" + _digest(repr(array.shape).encode() + array.tobytes())
    if hasattr(value, "get_all_samples"):
        return _as_bytes(value.get_all_samples().data)
    if type(value).__module__.partition(".")[0] in ("builtins", "datetime", "decimal", "pandas"):
        return str(value).encode()
    if hasattr(value, "__fspath__") or hasattr(value, "hex"):
        return str(value).encode("utf-8", "surrogatepass")
    raise ValueError(
        f"a {type(value).__name__} cannot be compared. Leave its column out with ignore=."
    )


def _digest(content: Any) -> bytes:
    return hashlib.blake2b(content, digest_size=16).digest()
