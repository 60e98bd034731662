"""A file that was saved from a chat assistant, with its rows inside a Markdown code fence."""

import re
from collections.abc import Iterable
from pathlib import Path

from .._notes import note

_OPENING = re.compile(
    r"\ufeff?\s*(`{3,}|~{3,})\s*(csv|tsv|json\w*|ndjson|te?xt|plaintext|)\s*", re.I
)
_MOST_LINES_ABOVE = 12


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
