"""One row, of a known layout or with no columns at all, to its record."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..tables.table import Place
from .exchanges import read_exchange, read_implicit_preference
from .forms import Array, Completion, Needs, Pair, Picture, Record, Sound, Tensors, Text
from .shapes import VECTORS, Layout
from .turns import is_chat, read_turns, role_in
from .values import (
    as_plain,
    as_text,
    count_words,
    from_cell,
    is_blank,
    is_missing,
    is_numeric,
    is_vector,
    looks_structured,
    media_kind,
    media_source,
    plain_name,
)

TOKEN_MASKS = ("completion_mask", "assistant_masks", "assistant_mask", "loss_mask")
_TOKEN_COLUMNS = ("input_ids", "attention_mask", "token_type_ids", "labels", *TOKEN_MASKS)
_SECOND_TEXT = (
    "are (text, text) tuples, whose second is read as a label. For two texts, use a dict of "
    "'sentence1' and 'sentence2'"
)


def cell(row: Mapping[Any, Any], name: Any) -> Any:
    """A tuple of names leads into nested objects."""
    if name in row or not isinstance(name, tuple):
        return row.get(name)
    value: Any = row
    for key in name:
        value = from_cell(value)
        if isinstance(value, Mapping):
            value = value.get(key)
        else:
            value = None
    return value


def fits(layout: Layout, row: Mapping[Any, Any]) -> bool:
    """A column's name can mislead: 'conversation' may hold an id, and 'input' a text."""
    value = cell(row, layout.columns["main"])
    if is_blank(value):
        return False
    if layout.shape == "chat":
        return not isinstance(value, str | int | float) or looks_structured(value)
    return layout.shape not in ("tensors", "vector") or is_numeric(from_cell(value))


def from_row(row: Mapping[Any, Any], layout: Layout, needs: Needs, place: Place) -> Record:
    if layout.doubt:
        raise ValueError(layout.doubt)
    if layout.shape == "tensors":
        return _from_numbers(row)
    parts = {part: cell(row, name) for part, name in layout.columns.items()}
    record = _from_parts(parts, layout, needs, place)
    label = None
    extras = {}
    for name, value in row.items():
        if name in layout.columns.values():
            continue
        if plain_name(name) in ("label", "labels"):
            if not is_blank(value):
                label = from_cell(value)
        elif needs.extras and is_numeric(value):
            extras[name] = value
    return replace(record, place=place, label=label, extras=extras)


def _from_parts(parts: dict[str, Any], layout: Layout, needs: Needs, place: Place) -> Record:
    main, shape, name = parts["main"], layout.shape, layout.columns["main"]
    if shape == "pair":
        return Pair(as_text(main), as_text(parts["second"]))
    if shape == "words" and _are_words(words := as_plain(from_cell(main))):
        return _tagged(words, as_plain(from_cell(parts.get("tags"))))
    if shape == "preference":
        return read_implicit_preference(parts, place)
    if shape == "chat" and not is_chat(main):
        if isinstance(main, Mapping) and is_chat(main.get("messages")):
            parts |= {"main": main["messages"], "tools": main.get("tools", parts.get("tools"))}
        elif not isinstance(main, str) or looks_structured(main):
            parts["main"] = as_messages(main)
    if needs.vectors and (is_vector(main) or plain_name(name) in VECTORS):
        if not is_vector(values := from_cell(main)):
            raise ValueError(f"{name!r} is not a list of numbers. Correct or remove it.")
        return Array(values)
    kind = shape if shape in ("image", "audio") else _kind_of(main, needs)
    if kind == "audio":
        return _as_sound(main, place, parts.get("rate"), parts.get("answer"))
    if kind == "image":
        return Picture(media_source(main, place))
    if is_numeric(main) and (isinstance(main, list) or getattr(main, "ndim", 0) > 0):
        return Array(main)
    if not (isinstance(main, str | bytes) or is_chat(parts["main"])) and hasattr(main, "__len__"):
        raise ValueError(
            f"{name!r} is neither text nor a chat of roles and contents: {main!r:.60}. Name a "
            "text with column= (--column), which takes a path such as 'translation.en'."
        )
    return read_exchange(parts, layout.columns, place)


def _are_words(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(word, str) for word in value)


def _tagged(words: list[str], tags: Any) -> Text:
    if is_blank(tags):
        tags = []
    elif not isinstance(tags, list) or len(tags) != len(words):
        raise ValueError(f"it has {len(words)} words, and not as many tags. Make them match.")
    return Text(" ".join(words), tuple(words), tuple(tags))


def as_messages(value: Any) -> Any:
    """Reading them names what is wrong with them."""
    read_turns(value)
    return [from_cell(turn) for turn in from_cell(value)]


def _kind_of(value: Any, needs: Needs) -> str | None:
    """A text that ends like a file's name is one only if the model takes it, and it is there."""
    kind = media_kind(value)
    if not isinstance(value, str):
        return kind
    if kind not in needs.kinds:
        return None
    if "text" not in needs.kinds or os.path.isfile(value):
        return kind
    return None


def _as_sound(value: Any, place: Place, rate: Any = None, transcript: Any = None) -> Sound:
    if hasattr(value, "get_all_samples"):
        samples = value.get_all_samples()
        value = samples.data
        rate = samples.sample_rate
    elif isinstance(value, Mapping) and "array" in value:
        value, rate = value["array"], value.get("sampling_rate")
    if is_blank(rate):
        rate = None
    else:
        rate = int(rate)
    return Sound(media_source(value, place), rate, as_text(transcript) or None)


def _from_numbers(row: Mapping[Any, Any]) -> Tensors:
    values = {}
    label = None
    for name, value in row.items():
        if plain_name(name) in _TOKEN_COLUMNS:
            name = plain_name(name)
            value = from_cell(value)
        if plain_name(name) == "label":
            label = None
            if not is_blank(value):
                label = value
        elif is_numeric(value):
            values[name] = value
    return Tensors(values, label=label)


def from_bare_value(value: Any, needs: Needs, place: Place) -> Record:
    kind = _kind_of(value, needs)
    if kind:
        if kind == "image":
            return Picture(media_source(value, place))
        return _as_sound(value, place)
    if isinstance(value, str):
        return Text(as_text(value))
    if is_chat(value):
        return read_exchange({"main": value}, {"main": "messages"}, place)
    if is_numeric(value):
        return Array(value)
    if is_missing(value):
        what = "missing"
    else:
        what = f"{value!r:.60}"
    raise ValueError(
        f"it is {what}. Expected text, a chat, a dict of model inputs, a tensor, an image or an "
        "(input, label) pair."
    )


def is_labelled_input(value: Any) -> bool:
    if not (isinstance(value, tuple | list) and len(value) in (1, 2)) or is_chat(value):
        return False
    return not (is_numeric(value[0]) and not hasattr(value[0], "__len__"))


def with_label(record: Record, label: Any, needs: Needs) -> Record:
    if isinstance(label, str) and isinstance(record, Text):
        if needs.generates:
            return Completion(record.text, as_text(label))
        if count_words(label) > 2:
            return replace(record, label=label, remarks=(_SECOND_TEXT,))
    return replace(record, label=label)


def as_columns(row: Any) -> Mapping[Any, Any]:
    """In Python a row may be a bare text, chat or tensor, or an input with its label."""
    if type(row) is dict or isinstance(row, Mapping):
        return row
    if isinstance(row, tuple) and len(row) == 2 and not isinstance(row[0], Mapping):
        return {"input": row[0], "label": row[1]}
    if isinstance(row, str):
        return {"text": row}
    if role_in(row):
        return {"messages": row}
    return {"value": row}
