"""From a file's bytes to its lines. A code page is guessed only where the guesses agree."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from ..._messages import note
from .compression import format_suffix, open_bytes
from .table import MAX_RECORD

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SIGNATURES = {
    b"PK\x03\x04": "a spreadsheet or a zip archive. Name it .xlsx, or unpack it",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as .xlsx or CSV",
    b"PAR1\x15": "Parquet. Name it .parquet",
    b"version https://git-lfs": "a Git LFS pointer, not the data. Run git lfs pull",
}
# Other scripts come in runs, and Mac or DOS letters land on Windows' rare signs.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|[\ufffd\x80-\x9fŠšŽž‡‰†‹›‚]|\w[„”“–—•™…]\w")
_SAMPLE = 1 << 16
_CHUNK = 1 << 20
_OPENING = re.compile(
    r"\ufeff?\s*(`{3,}|~{3,})\s*(csv|tsv|json\w*|ndjson|te?xt|plaintext|)\s*", re.I
)
_MOST_LINES_ABOVE = 12


class TextFile:
    """Checked whole when it is opened, so that no pass fails on its encoding half way.

    ``fallback`` serves a file that is not Unicode, where its letters do not matter.
    """

    def __init__(self, path: Path, encoding: str | None, fallback: str | None = None) -> None:
        self.path = path
        self._fenced: str | None = None
        head = next(self._chunks(), b"")
        for signature, kind in _SIGNATURES.items():
            if head.startswith(signature):
                raise ValueError(f"{path} is {kind}.")
        marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
        known = marked or encoding or _unmarked_utf16(head)
        self.encoding = known or "utf-8"
        try:
            self._check()
        except LookupError:
            raise ValueError(f"--encoding {encoding} is unknown. Use a name like cp1252.") from None
        except _Undecodable as fault:
            if known is not None or not (fallback or all(map(_is_western, self._chunks()))):
                raise ValueError(_explain(path, known, *fault.args)) from None
            if fallback is None:
                note(f"{path} is not UTF-8, and was read as cp1252. --encoding overrides that.")
            self.encoding = fallback or "cp1252"
            self._check("replace")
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
                yield (line.lstrip("\ufeff") if number == 1 else line).removesuffix("\x1a")

    def filled_lines(self) -> Iterator[tuple[int, str]]:
        for number, line in enumerate(self.lines(), 1):
            if line and not line.isspace():
                yield number, line.rstrip("\r\n")

    def _chunks(self) -> Iterator[bytes]:
        with open_bytes(self.path) as stream:
            while chunk := stream.read(_CHUNK):
                yield chunk

    def _check(self, errors: str = "strict") -> None:
        decoder, line, last = codecs.getincrementaldecoder(self.encoding)(errors), 1, ""
        try:
            for chunk in self._chunks():
                text, nul, _ = decoder.decode(chunk).partition("\0")
                line += count_line_ends(text) - (last + text[:1] == "\r\n")
                last = text[-1:]
                if nul:
                    raise ValueError(
                        f"{self.path}, line {line}: a NUL byte, so not text. Try --encoding utf-16."
                    )
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            before = error.object[: error.start].decode(error.encoding, "replace")
            raise _Undecodable(line + count_line_ends(before), error) from None


class _Undecodable(Exception):
    """Carries the line, and the decoder's error."""


def count_line_ends(text: str) -> int:
    return text.count("\n") + ("\r" in text and text.count("\r") - text.count("\r\n"))


def _unmarked_utf16(content: bytes) -> str | None:
    even, odd = (content[start:_SAMPLE:2].count(0) for start in (0, 1))
    if (
        max(even, odd) < max(2, min(len(content), _SAMPLE) // 20)
        or min(even, odd) > max(even, odd) / 4
    ):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _is_western(content: bytes) -> bool:
    """Whether the text is plainly in Latin letters, and both Latin code pages read it alike."""
    text = content.decode("cp1252", "replace")
    partly_utf8 = not content.decode("utf-8", "ignore").isascii()
    agreed = text == content.decode("cp1250", "replace")
    return agreed and not (partly_utf8 or _NOT_WESTERN.search(text))


def _explain(path: Path, known: str | None, line: int, error: UnicodeDecodeError) -> str:
    from charset_normalizer import from_bytes

    content = error.object
    nearby = content[max(0, error.start - 12) : error.start + 12]
    best = from_bytes(content[max(0, error.start - _SAMPLE) : error.start + _SAMPLE]).best()
    guesses = dict.fromkeys(["cp1252", *([best.encoding] if best else [])])
    readings = " or ".join(f"{name} ({nearby.decode(name, 'replace')!r})" for name in guesses)
    return (
        f"{path}, line {line}: not valid {known or 'UTF-8'}, and its encoding is ambiguous. "
        f"Save it as UTF-8, or pass --encoding, perhaps {readings}."
    )


def fenced_text(path: Path, lines: Iterable[str]) -> str | None:
    """The rows alone, each on its own line number; None if there is no fence around them."""
    lines, above = iter(lines), list[str]()
    for line in lines:
        # A fence in a quoted value is a row's own text.
        if (opening := _OPENING.fullmatch(line)) and not "".join(above).count('"') % 2:
            break
        above.append(line)
        if len(above) > _MOST_LINES_ABOVE or line.lstrip("\ufeff \t")[:1] in ("{", "["):
            return None
    else:
        return None
    assert opening is not None
    rest, mark = list(lines), opening[1]
    is_json = next(filter(str.strip, rest), "").lstrip()[:1] in ("{", "[")
    fences, quotes = [], 0
    for number, line in enumerate(rest):
        if line.strip().startswith(mark) and (is_json or not quotes % 2):
            fences.append(number)
        quotes += line.count('"')
    # A TSV file may hold a lone quote.
    fences = fences or [n for n, line in enumerate(rest) if line.strip() == mark][-1:]
    if len(fences) > 1:
        raise ValueError(
            f"{path}, line {len(above) + 2 + fences[1]}: a second Markdown code fence. Keep the "
            "rows of one, or join them."
        )
    end = "" if fences else " It is never closed, so the last rows may be missing."
    note(f"{path}: only the rows inside the Markdown code fence were read.{end}")
    return "\n" * (len(above) + 1) + "".join(rest[: fences[0]] if fences else rest)
