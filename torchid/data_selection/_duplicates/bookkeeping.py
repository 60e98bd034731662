"""Fields that say where a row came from, and not what it is. Name and values must both show it."""

import re
from collections.abc import Collection, Sequence

from ..._records.values import media_kind
from ..._tables.folders import split_named_in

Values = Sequence[str | bytes]
_ID = re.compile(
    r"(?:(.*)_)?(?:id|uuid|guid|uid)(?:_str)?|qid|pk|idx|index|(?:row|line)_(?:number|num|no)|row|"
    r"hash|unnamed:_\d+|_index_level_\d_|"
)
# An id of one of these stands for content that the row does not spell out.
_CONTENT = re.compile(
    r"label|class|categor|intent|answer|target|gold|topic|type|tag|choice|option|ima?ge?|photo|"
    r"video|audio|clip|speaker|product|movie|item|table|db|entity|token|pos(?!t)|neg|passage"
)
_TIME = re.compile(
    r"((.*_)?(timestamp|datetime|date|time|ts|created|updated|modified|published)|.*ed_?(at|on)|"
    r"(date|time)_\w+ed)(_(utc|gmt|ms|iso))?"
)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
# A date in figures or with its month's name, or the time since 1970.
_DATE = (
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d|(19|20)\d{6}(\d{6})?|"
    rf"([a-z]+,? )?(\d\d?[ -]{_MONTH},?[ -]\d{{4}}|{_MONTH} +\d\d?(st|nd|rd|th)?)|1\d{{9}}\d*)"
)
# A time, a zone and a year may follow it, but no other words.
_TIME_VALUE = re.compile(rf"{_DATE}(?!\d)([\d :.,+-]|t|z|at|[ap]m|utc|gmt|[a-z][sd]t)*", re.I)
_SOURCE = re.compile(
    r"(data_?)?source(_(url|file|name|dataset))?|origin|provenance|dataset|url|link|dump|"
    r"file_?(name|path)?|licen[cs]e"
)
# Beside one of these, a source is the text to translate, and a link is the picture.
_PARTNERS = {"target", "tgt", "destination", "translation", "reference", "caption"}
_UNIQUE = 0.9


def reason_to_ignore(
    name: str, values: Values, uniqueness: float, siblings: Collection[str], has_prose: bool
) -> str | None:
    """``name`` is a plain name. ``uniqueness`` is distinct values over distinct rows."""
    texts = [v if isinstance(v, str) else v.decode("latin-1") for v in values]
    texts = [text.strip() for text in texts if text.strip()]
    is_brief = all(len(text.split()) <= 4 for text in texts)
    if not texts or any(map(media_kind, texts)):
        return None
    if (found := _ID.fullmatch(name)) and not _CONTENT.search(found[1] or ""):
        is_word = all(len(text.split()) == 1 for text in texts)
        return "a unique id" if is_word and uniqueness >= _UNIQUE else None
    # Without prose, a row's date or origin may be all that it has to say.
    if not has_prose:
        return None
    if name in ("embedding", "embeddings") and all(text[0] == "[" for text in texts):
        return "an embedding"
    if _TIME.fullmatch(name) and all(map(_TIME_VALUE.fullmatch, texts)):
        return "a timestamp"
    if _SOURCE.fullmatch(name) and is_brief and _PARTNERS.isdisjoint(siblings):
        return "a source"
    return None


def holds_splits(name: str, values: Values) -> bool:
    named = (isinstance(value, str) and split_named_in(value) for value in values)
    return name in ("split", "data_split") or (
        name in ("set", "subset", "partition", "fold") and all(named)
    )
