"""JSON whose numbers keep their spelling, so that 1.10 and 1e400 come out as they went in."""

import base64
import json
from decimal import Decimal
from typing import Any

MAX_DEPTH = 100


class Number(float):
    text: str

    def __new__(cls, text: str) -> "Number":
        number = super().__new__(cls, text)
        number.text = text
        return number


DECODER = json.JSONDecoder(parse_float=Number, parse_constant=Number)
_ENCODER = json.JSONEncoder(ensure_ascii=False)
_PLAIN = {str, int, bool, type(None)}


class TooDeep(ValueError):
    def __init__(self) -> None:
        super().__init__(f"nested deeper than the limit of {MAX_DEPTH} levels")


def loads(text: str) -> Any:
    try:
        value = DECODER.decode(text)
    except RecursionError:
        raise TooDeep from None
    if text.count("[") + text.count("{") > MAX_DEPTH:
        check_depth(value)
    return value


def is_too_deep(text: str) -> bool:
    try:
        loads(text)
    except ValueError as error:
        return isinstance(error, TooDeep)
    return False


def check_depth(value: Any) -> None:
    level = [value]
    for _ in range(MAX_DEPTH + 1):
        containers = (
            v.values() if isinstance(v, dict) else v for v in level if isinstance(v, dict | list)
        )
        level = [child for children in containers for child in children]
        if not level:
            return
    raise TooDeep


def dumps(value: Any) -> str:
    if type(value) is str:
        return json.encoder.encode_basestring(value)
    if type(value) is int:
        return str(value)
    if isinstance(value, Number):
        return value.text
    if isinstance(value, Decimal):
        return str(value)
    if hasattr(value, "tolist"):
        return dumps(value.tolist())
    if isinstance(value, dict):
        if _PLAIN.issuperset(map(type, value.values())) and {str}.issuperset(map(type, value)):
            return _ENCODER.encode(value)
        return "{" + ", ".join(f"{dumps(str(k))}: {dumps(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(dumps, value)) + "]"
    return json.dumps(value, ensure_ascii=False, default=as_cell)


def as_cell(value: Any) -> str:
    """Any value as a table's cell."""
    if value is None or isinstance(value, str):
        return value or ""
    if hasattr(value, "tolist"):
        return as_cell(value.tolist())
    if isinstance(value, int | float | Decimal | dict | list | tuple):
        return dumps(value)
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return str(value)
