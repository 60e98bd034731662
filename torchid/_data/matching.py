"""Find a sheet's rows in a corpus again, by their content, though either was edited or resaved."""

import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

from .corpus import Corpus
from .records.conversion import as_columns
from .records.values import as_plain, as_text, from_cell
from .tables import jsontext


def content_columns(corpus: Corpus, label_column: Any = None) -> list[Any]:
    """What the tools read. Ids and the like may change from one export to the next."""
    columns = corpus.rows.extent[1] or list(as_columns(next(iter(corpus.rows)).value))
    with suppress(ValueError):  # Beside ready embeddings, the rows need have no text.
        corpus = corpus.read(skip_empty=True, for_a_model=True)
    if corpus.contents is None or not corpus.records.used:
        return columns
    used = [*corpus.records.used, label_column]
    outermost = {name[0] if isinstance(name, tuple) else name for name in used}
    return [column for column in columns if column in outermost]


def rows_like(
    lines: list[Mapping[Any, Any]], corpus: Corpus, columns: list[Any]
) -> list[list[int]]:
    """Each line's rows: the equal ones, or else those that are equal but for a resaving."""
    matches: list[list[int]] = [[] for _ in lines]
    spell: Callable[[Any], Any]
    for spell in (as_text, _loosely):
        wanted = [tuple(spell(line.get(column)) for column in columns) for line in lines]
        rows = (as_columns(row.value) for row in corpus.rows)
        keys = (tuple(spell(cells.get(column)) for column in columns) for cells in rows)
        add_matches(matches, wanted, enumerate(keys))
    return matches


def add_matches(
    matches: list[list[int]], wanted: list[Any], keys: Iterable[tuple[int, Any]]
) -> None:
    """Each line that has no row yet gets those with its key. ``keys`` is read only then."""
    waiting = defaultdict(list)
    for number, key in enumerate(wanted):
        if key is not None and not matches[number]:
            waiting[key].append(number)
    for position, key in keys if waiting else ():
        for number in waiting.get(key, ()):
            matches[number].append(position)


def _loosely(value: Any) -> Any:
    """A spreadsheet retypes numbers and truth values, and changes spaces and apostrophes."""
    text = jsontext.as_cell(as_plain(from_cell(value)))
    text = " ".join(unicodedata.normalize("NFC", text).lstrip("'").split())
    if text.lower() in ("true", "false"):
        return text.lower()
    try:
        return repr(float(text.replace(",", ".")))
    except ValueError:
        return text
