"""A file that was saved from a chat assistant, with its rows inside a Markdown code fence."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..._messages import note

_OPENING = re.compile(
    r"\ufeff?\s*(`{3,}|~{3,})\s*(csv|tsv|json\w*|ndjson|te?xt|plaintext|)\s*", re.I
)
_MOST_LINES_ABOVE = 12


def fenced_text(path: Path, lines: Iterable[str]) -> str | None:
    """The rows alone, each on its own line number; None if there is no fence around them."""
    lines = iter(lines)
    found = _opening_fence(lines)
    if found is None:
        return None
    above, mark = found
    rest = list(lines)
    first_row = next(filter(str.strip, rest), "")
    start = len(above) + 2  # The line number of rest[0].
    fences = _later_fences(rest, mark, _starts_json(first_row))
    if len(fences) > 1:
        raise ValueError(
            f"{path}, line {start + fences[1]}: a second Markdown code fence. Keep the rows of "
            "one, or join them."
        )
    if fences:
        end = fences[0]
    else:
        end = len(rest)
    for number, line in [*enumerate(above, 1), *enumerate(rest[end + 1 :], start + end + 1)]:
        if _may_be_a_row(line.strip("\ufeff \r\n"), first_row):
            raise ValueError(
                f"{path}, line {number}: this may be a row, but is outside the Markdown code "
                "fence. Remove the fence and any prose around the rows."
            )
    message = f"{path}: only the rows inside the Markdown code fence were read."
    if not fences:
        message += " It is never closed, so the last rows may be missing."
    note(message)
    return "\n" * (start - 1) + "".join(rest[:end])


def _opening_fence(lines: Iterator[str]) -> tuple[list[str], str] | None:
    """The lines above it, and its mark."""
    above: list[str] = []
    for line in lines:
        opening = _OPENING.fullmatch(line)
        is_in_a_quoted_value = "".join(above).count('"') % 2 == 1
        if opening and not is_in_a_quoted_value:
            return above, opening[1]
        above.append(line)
        if len(above) > _MOST_LINES_ABOVE or _starts_json(line):
            return None
    return None


def _later_fences(lines: list[str], mark: str, is_json: bool) -> list[int]:
    fences = []
    quotes = 0
    for number, line in enumerate(lines):
        if line.strip().startswith(mark) and (is_json or quotes % 2 == 0):
            fences.append(number)
        quotes += line.count('"')
    # A TSV file may hold a lone quote, after which every fence seems quoted.
    return fences or [number for number, line in enumerate(lines) if line.strip() == mark][-1:]


def _starts_json(line: str) -> bool:
    return line.lstrip("\ufeff \t").startswith(("{", "["))


def _may_be_a_row(line: str, first_row: str) -> bool:
    if not line or line.endswith(":"):
        return False
    if _starts_json(first_row):
        return line.startswith(("{", "[", '"'))
    delimiter = max("\t;,|", key=first_row.count)
    return line.count(delimiter) >= first_row.count(delimiter)
