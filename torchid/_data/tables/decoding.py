"""From a file's bytes to its lines."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from charset_normalizer import from_bytes

from ..._messages import note
from .compression import format_suffix, open_bytes
from .fences import fenced_text
from .table import MAX_RECORD

_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
# Any bytes decode as cp1252. Those of another code page then give runs of odd letters, or signs
# inside words, and damaged UTF-8 gives pairs such as "Ã©".
_GARBLED = re.compile(
    r"[^\x00-\x7f]{4}|[ÂÃâ][^\w\s\x00-\x7f]|[ŠšŽžýþÝÞ‡‰†‹›‚]|\w[„”“–—•™…¹³¿±¶¼¾]+[^\W\d]"
)
_OTHER_KINDS = {
    b"PK\x03\x04": "a spreadsheet or a zip archive. Name it .xlsx, or unpack it",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as .xlsx or CSV",
    b"PAR1\x15": "Parquet. Name it .parquet",
    b"version https://git-lfs": "a Git LFS pointer, not the data. Run git lfs pull",
}
_CHUNK = 1 << 20


class _Undecodable(Exception):
    def __init__(self, line: int, chunk: bytes) -> None:
        self.line = line
        self.chunk = chunk


class TextFile:
    """Checked whole when it is opened, so that no pass fails on its encoding half way.

    ``fallback`` serves a file whose encoding is unclear, where its letters do not matter.
    """

    def __init__(self, path: Path, encoding: str | None, fallback: str | None = None) -> None:
        self.path = path
        self._fenced: str | None = None
        head = next(self._chunks(), b"")
        for start, kind in _OTHER_KINDS.items():
            if head.startswith(start):
                raise ValueError(f"{path} is {kind}.")
        try:
            self.encoding = self._encoding(encoding, head)
        except LookupError:
            raise ValueError(f"--encoding {encoding} is unknown. Use a name like cp1252.") from None
        except _Undecodable as fault:
            if fallback is None:
                raise ValueError(
                    f"{path}, line {fault.line}: not valid {encoding or 'UTF-8'} text, and its "
                    "encoding is ambiguous. Save it as UTF-8, or pass --encoding, such as cp1252 "
                    "(Western), cp1250 (Central European) or cp1251 (Cyrillic)."
                ) from None
            self.encoding = fallback
        # In a plain text, a fence may be one of the examples.
        if format_suffix(path) != ".txt":
            with self.open() as stream:
                self._fenced = fenced_text(path, iter(lambda: stream.readline(MAX_RECORD), ""))

    @contextmanager
    def open(self) -> Iterator[TextIO]:
        if self._fenced is not None:
            yield io.StringIO(self._fenced, newline="")
            return
        with open_bytes(self.path) as stream:
            yield io.TextIOWrapper(stream, self.encoding, "replace", newline="")

    def lines(self) -> Iterator[str]:
        """With their ends. Only CR and LF end a line: ``splitlines`` would also cut at U+2028."""
        with self.open() as stream:
            number = 0
            while line := stream.readline(MAX_RECORD + 1):
                number += 1
                if len(line) > MAX_RECORD:
                    raise ValueError(
                        f"{self.path}, line {number}: longer than the limit of {MAX_RECORD:,} "
                        "characters. Put one example on each line."
                    )
                if number == 1:
                    line = line.lstrip("\ufeff")
                yield line.removesuffix("\x1a")

    def filled_lines(self) -> Iterator[tuple[int, str]]:
        for number, line in enumerate(self.lines(), 1):
            if line and not line.isspace():
                yield number, line.rstrip("\r\n")

    def _chunks(self) -> Iterator[bytes]:
        with open_bytes(self.path) as stream:
            while chunk := stream.read(_CHUNK):
                yield chunk

    def _encoding(self, given: str | None, head: bytes) -> str:
        # One --encoding serves every file of a command, so a file's own mark overrules it.
        if head.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            given = None
        try:
            self._check(given or "utf-8")
            return given or "utf-8"
        except _Undecodable as fault:
            # Left to choose among more, the library takes a short Western text for Chinese.
            if b"\0" in fault.chunk:
                candidates = _WIDE_ENCODINGS
            else:
                candidates = ["cp1252"]
            best = from_bytes(fault.chunk, cp_isolation=candidates, threshold=1.0).best()
            if given or best is None:
                raise
            if best.encoding == "cp1252" and any(map(_looks_garbled, self._chunks())):
                raise
        self._check(best.encoding)
        note(
            f"{self.path} is not UTF-8, and was read as {best.encoding}. --encoding overrides that."
        )
        return best.encoding

    def _check(self, encoding: str) -> None:
        decoder = codecs.getincrementaldecoder(encoding)()
        line = 1
        chunk = b""
        last_character = ""
        try:
            for chunk in self._chunks():
                text, nul, _ = decoder.decode(chunk).partition("\0")
                line += count_line_ends(last_character + text) - count_line_ends(last_character)
                last_character = text[-1:]
                if nul:
                    raise _Undecodable(line, chunk)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            before = error.object[: error.start].decode(error.encoding, "replace")
            raise _Undecodable(line + count_line_ends(before), chunk) from None


def count_line_ends(text: str) -> int:
    count = text.count("\n")
    if "\r" in text:
        count += text.count("\r") - text.count("\r\n")
    return count


def _looks_garbled(content: bytes) -> bool:
    return _GARBLED.search(content.decode("cp1252", "replace")) is not None
