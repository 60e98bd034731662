"""What a single cell holds, whichever container or file it came through."""

import ast
import os
import re
from collections.abc import Collection, Mapping
from functools import lru_cache
from numbers import Number
from pathlib import Path
from typing import Any

from ..tables import jsontext
from ..tables.folders import AUDIO_SUFFIXES, IMAGE_SUFFIXES
from ..tables.table import MAX_RECORD, Place

_STRUCTURED = re.compile(r"""\s*(\[\s*\{\s*["']|(\[\s*){100})""")
_WORD = re.compile(r"[\u0e00-\u0eff\u3040-\u9fff]{2}|[^\W\d_]\S*")  # Some scripts have no spaces.


@lru_cache(4096)
def plain_name(name: Any) -> str:
    return re.sub(r"[\s_-]+", "_", str(name).casefold().strip())


def is_missing(value: Any) -> bool:
    if isinstance(value, float):
        return value != value
    return value is None or type(value).__name__ in ("NAType", "NaTType")


def is_blank(value: Any) -> bool:
    if isinstance(value, str):
        return not value.strip()
    return is_missing(value) or (isinstance(value, list | tuple | Mapping) and not value)


def as_text(value: Any) -> str:
    """What the model reads: the same under any line ending, and valid Unicode."""
    if isinstance(value, bytes):
        value = value.decode()
    if isinstance(value, str):
        text = value
    else:
        text = jsontext.as_cell(as_plain(value))
    return valid_text(text.replace("\r\n", "\n").replace("\r", "\n"))


def valid_text(text: str) -> str:
    if len(text) > MAX_RECORD:
        raise ValueError(f"a text is longer than the limit of {MAX_RECORD:,} characters. Split it.")
    if text.isascii():
        return str(text)
    return text.encode("utf-8", "replace").decode()


def as_plain(value: Any, depth: int = 0, keeps_nulls_in: Collection[str] = ()) -> Any:
    """Lists and dicts, without the nulls that a columnar container adds for other rows' keys."""
    if isinstance(value, str):
        return value
    if depth > jsontext.MAX_DEPTH:
        raise ValueError(f"{jsontext.TooDeep()}. Simplify it.")
    if hasattr(value, "tolist") and getattr(value, "ndim", 2) < 2:
        value = value.tolist()
    if isinstance(value, Mapping):
        plain = {}
        for key, item in value.items():
            if key in keeps_nulls_in and type(item) is dict:
                jsontext.check_depth(item)
                plain[key] = item
            elif not is_missing(item):
                plain[key] = as_plain(item, depth + 1, keeps_nulls_in)
        return plain
    if isinstance(value, list | tuple):
        return [as_plain(item, depth + 1, keeps_nulls_in) for item in value]
    if is_missing(value):
        return None
    return value


def from_cell(value: Any) -> Any:
    """A flat table holds a list or a dict as JSON, or as Python prints it. Other text stays."""
    if not (isinstance(value, str) and value.lstrip()[:1] in ("[", "{")):
        return value
    try:
        return jsontext.loads(value)
    except jsontext.TooDeep:
        return value
    except ValueError:
        pass
    try:
        # NumPy prints an array of turns without the commas.
        return ast.literal_eval(re.sub(r"\}\r?\n +\{", "}, {", value.strip()))
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return value


def looks_structured(value: Any) -> bool:
    return isinstance(value, str) and _STRUCTURED.match(value) is not None


def is_numeric(value: Any) -> bool:
    while isinstance(value, list | tuple) and value:
        value = value[0]
    if hasattr(value, "dtype") and hasattr(value, "shape"):
        return getattr(value.dtype, "kind", "f") in "biuf"
    return isinstance(value, Number | list | tuple) and not is_missing(value)


def is_vector(value: Any) -> bool:
    return (
        isinstance(value, list) and bool(value) and all(isinstance(x, int | float) for x in value)
    )


def count_words(value: Any, depth: int = 3) -> int:
    """Of a text's start, or of the wordiest text inside a nested value."""
    if isinstance(value, str):
        return len(_WORD.findall(value[:400]))
    if isinstance(value, Mapping):
        inside = list(value.values())
    else:
        inside = value
    if not (depth and isinstance(inside, list)):
        return 0
    return max((count_words(item, depth - 1) for item in inside[:8]), default=0)


def media_kind(value: Any) -> str | None:
    """ "image" or "audio", if the value says so itself."""
    if hasattr(value, "getbands"):
        return "image"
    if hasattr(value, "get_all_samples"):
        return "audio"
    if isinstance(value, Mapping):
        if "array" in value:
            return "audio"
        return media_kind(value.get("path"))
    if isinstance(value, str | os.PathLike):
        name = os.fspath(value)[-8:].lower()
        if name.endswith(IMAGE_SUFFIXES + AUDIO_SUFFIXES):
            if name.endswith(IMAGE_SUFFIXES):
                return "image"
            return "audio"
    return None


def media_source(value: Any, place: Place) -> Any:
    """`datasets` stores a file as its bytes or its path. A path may start at the data file."""
    if isinstance(value, Mapping):
        value = next((value[k] for k in ("bytes", "path", "url") if value.get(k)), None)
        if value is None:
            raise ValueError("an image or sound has neither 'bytes' nor 'path'. Give it one.")
    if not isinstance(value, str | os.PathLike) or re.match(r"data:|\w+://", os.fspath(value)):
        return value
    if place.file and place.unit != "file":
        beside = place.file.parent / value
    else:
        beside = None
    if beside and os.path.isfile(beside):
        return beside
    return Path(value).expanduser()
