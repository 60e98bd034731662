"""JSON: one document, or one on each line. Tools write either under either extension."""

import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NoReturn, TextIO

from . import jsontext
from .compression import format_suffix
from .decoding import TextFile, count_line_ends
from .table import MAX_RECORD, FileTable, Place, ReadOptions, Row, Table

LINE_SUFFIXES = (".jsonl", ".ndjson", ".jsonlines")
SUFFIXES = (".json", *LINE_SUFFIXES)
_CHUNK = 1 << 18
# One object is parsed whole, in several times its size of memory.
_MOST_HELD = 1 << 26
_USUAL_PACKING = 20
_SPACE = re.compile(r"[\s\ufeff\x1a]*")


class JsonTable(FileTable):
    """Lines and arrays are streamed. A document that is one object is held whole."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        self.text = TextFile(path, options.encoding)
        with self.text.open() as stream:
            start = stream.read(_CHUNK) + stream.readline(MAX_RECORD) + stream.read(_CHUNK)
        start = start.lstrip("\ufeff \t\r\n")
        head, *rest = re.split(r"[\r\n]", start, maxsplit=1)
        if format_suffix(path) in LINE_SUFFIXES:
            self.is_lines = head.strip() not in ("[", "{")
        else:
            self.is_lines = not start or (any(map(str.strip, rest)) and _is_json(head))
        if self.is_lines:
            self.format = "JSON Lines"
        else:
            self.format = "JSON"
        self.held = None
        if not (self.is_lines or start.startswith("[")):
            self.held = _records_in(path, _parse(path, self._whole_text(), None))

    def _whole_text(self) -> str:
        limit = max(_MOST_HELD, _USUAL_PACKING * self.path.stat().st_size)
        parts = []
        with self.text.open() as stream:
            while part := stream.read(_CHUNK):
                parts.append(part)
                if len(parts) * _CHUNK > limit + _CHUNK:
                    raise ValueError(
                        f"{self.path} is one JSON object, and unpacks to over the limit of "
                        f"{limit:,} characters for that. Write an array, or one row on each line."
                    )
        return "".join(parts).lstrip("\ufeff")

    def __iter__(self) -> Iterator[Row]:
        kind = None
        for place, value in self._values():
            kind = kind or type(value)
            if type(value) is not kind or kind not in (dict, str, list):
                raise ValueError(
                    f"{place}: {jsontext.dumps(value)[:40]} is not an example. "
                    "Make all of them objects, all texts or all chats."
                )
            self.bare = kind is not dict
            if kind is str:
                value = {"text": value}
            elif kind is list:
                value = {"messages": value}
            yield Row(place, value)

    def json_lines(self) -> Iterator[str] | None:
        lines = (line.lstrip("\ufeff").strip(" \t") for _, line in self.text.filled_lines())
        if self.is_lines:
            return lines
        return None

    def _values(self) -> Iterator[tuple[Place, Any]]:
        path = self.path
        if self.is_lines:
            for number, line in self.text.filled_lines():
                yield Place(path, "line", number), _parse(path, line.lstrip("\ufeff"), number)
            return
        with self.text.open() as stream:
            values = _Array(path, stream) if self.held is None else self.held
            for number, value in enumerate(values, 1):
                yield Place(path, "record", number), value


class _Array:
    """An array's items, with only a stretch of the text in memory."""

    def __init__(self, path: Path, stream: TextIO) -> None:
        self.path = path
        self.stream = stream
        self.text = ""
        self.at = 0
        self.line = 1

    def __iter__(self) -> Iterator[Any]:
        self._expect("[")
        if self._peek() == "]":
            self._expect("]")
        else:
            yield self._item()
            while self._expect(",]") == ",":
                yield self._item()
        if self._peek():
            self._fail("not valid JSON (text follows the array). Correct or remove it")

    def _extend(self) -> bool:
        more = self.stream.read(max(_CHUNK, len(self.text) - self.at))
        self.line += count_line_ends(self.text[: self.at].removesuffix("\r"))
        self.text = self.text[self.at :] + more
        self.at = 0
        return bool(more)

    def _peek(self) -> str:
        while True:
            self.at = _SPACE.match(self.text, self.at).end()  # type: ignore[union-attr]
            if self.at < len(self.text) or not self._extend():
                return self.text[self.at : self.at + 1]

    def _expect(self, marks: str) -> str:
        found = self._peek()
        if not found or found not in marks:
            self._fail(f"not valid JSON (expecting one of {marks!r}). Correct or remove it")
        self.at += 1
        return found

    def _item(self) -> Any:
        self._peek()
        while True:
            start = self.at
            try:
                value, end = jsontext.DECODER.raw_decode(self.text, start)
                jsontext.check_depth(value)
            except (RecursionError, jsontext.TooDeep):
                self._fail(f"{jsontext.TooDeep()}. Simplify it")
            except json.JSONDecodeError as error:
                end = len(self.text)
                is_cut = error.msg.startswith("Unterminated") or error.pos > end - 16
                if not is_cut or (end - start <= MAX_RECORD and not self._extend()):
                    self.at += error.pos - start
                    self._fail(f"not valid JSON ({error.msg}). Correct or remove it")
                if end - start <= MAX_RECORD:
                    continue
            if end - start > MAX_RECORD:
                self._fail(f"a record is over the limit of {MAX_RECORD:,} characters. Split it")
            self.at = end
            return value

    def _fail(self, cause: str) -> NoReturn:
        line = self.line + count_line_ends(self.text[: self.at])
        raise ValueError(f"{self.path}, line {line}: {cause}.") from None


def _is_json(text: str) -> bool:
    try:
        return jsontext.loads(text) is not None
    except ValueError:
        return False


def _parse(path: Path, text: str, line: int | None) -> Any:
    try:
        return jsontext.loads(text)
    except json.JSONDecodeError as error:
        cause = f"line {line or error.lineno}: not valid JSON ({error.msg}, column {error.colno})"
        raise ValueError(f"{path}, {cause}. Correct or remove it.") from None
    except ValueError as error:
        raise ValueError(
            f"{path}{f', line {line}' if line else ''}: {error}. Simplify it."
        ) from None


def _records_in(path: Path, document: Any) -> list[Any]:
    """An object around one list; or columns, as pandas writes them."""
    if isinstance(document, dict) and document:
        lists = [value for value in document.values() if isinstance(value, list)]
        first = next(iter(document.values()))
        of_objects = [values for values in lists if values and isinstance(values[0], dict)]
        if any({"role", "from"} & values[0].keys() for values in of_objects):
            return [document]
        if len(lists) == len(of_objects) == 1:
            return lists[0]
        if document.keys() - {"index"} == {"columns", "data"} and len(lists) == len(document):
            return [dict(zip(document["columns"], row, strict=False)) for row in document["data"]]
        if len(lists) == len(document) and len({len(values) for values in lists}) == 1:
            return [dict(zip(document, row, strict=True)) for row in zip(*lists, strict=True)]
        if all(isinstance(v, dict) and v.keys() == first.keys() for v in document.values()):
            if all(key.isdigit() for key in first):
                return [{name: document[name][key] for name in document} for key in first]
            return list(document.values())
        if not lists:
            return [document]
    raise ValueError(f"{path} is not a list of examples. Write a JSON array, or one on each line.")


def render(path: Path, rows: Iterable[Row], table: Table) -> Iterator[str]:
    texts = (jsontext.dumps(next(iter(r.value.values())) if table.bare else r.value) for r in rows)
    if format_suffix(path) in LINE_SUFFIXES:
        yield from (f"{text}\n" for text in texts)
    else:
        yield "["
        yield from (f"{',' if number else ''}\n{text}" for number, text in enumerate(texts))
        yield "\n]\n"
