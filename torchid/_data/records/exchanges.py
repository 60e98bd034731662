"""Prompts with their answers: from texts or turns to a record, and from a record to plain text."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from ..tables import json_files, jsontext
from ..tables.compression import format_suffix
from ..tables.table import Place
from .forms import Chat, Completion, Media, Pair, Record, Text, Turn
from .turns import is_chat, read_tools, read_turns
from .values import as_plain, as_text, from_cell, is_blank, media_source, plain_name

PREFERENCE = "hold a preference, of which the prompt and 'chosen' are used, and not 'rejected'"
Parts = Mapping[str, Any]


def read_exchange(parts: Parts, columns: Mapping[str, Any], place: Place) -> Record:
    """``parts`` holds the row's values, under the names that `shapes` gives them."""
    name = plain_name(columns["main"])
    context = as_text(parts.get("context"))
    answer = parts.get("answer")
    remarks: tuple[str, ...] = ()
    if not is_blank(parts.get("chosen")):
        answer = parts["chosen"]
        remarks = (PREFERENCE,)
    elif plain_name(columns.get("answer")) == "answers" and not is_chat(answer):
        answer = _first_answer(answer)
    answered = bool(remarks) or "answer" in parts
    in_a_chat = any(not is_blank(parts.get(part)) for part in ("system", "history", "tools"))
    if is_chat(parts["main"]):
        turns = read_turns(parts["main"])
        if answer is None and turns[-1].role != "assistant":
            answer = parts.get("reply")
        return replace(_as_chat(turns, answer, parts, place), remarks=remarks)
    prompt = as_text(parts["main"])
    is_pictured = not is_blank(parts.get("image")) and name != "prompt"
    if (answered and (name == "instruction" or is_pictured)) or in_a_chat or is_chat(answer):
        asked = [Turn("user", (f"{prompt}\n{context}" if context else prompt,))]
        chat = _as_chat(asked, answer, parts, place)
        is_alone = not (in_a_chat or is_chat(answer))
        return replace(chat, remarks=remarks, is_instruction=is_alone)
    if context and name == "question":
        return Pair(prompt, context, as_text(answer) if answered else None, remarks=remarks)
    if not answered:
        return Text(f"{prompt}\n{context}" if context else prompt)
    # TRL's own columns are joined as it joins them; others would run into each other.
    is_exact = name == "prompt" and (remarks or plain_name(columns["answer"]) == "completion")
    if is_exact:
        found = Completion(prompt, as_text(answer))
    else:
        found = on_two_lines(prompt, as_text(answer))
    return replace(found, remarks=remarks)


def on_two_lines(prompt: str, answer: str) -> Completion:
    is_apart = prompt[-1:].isspace() or answer[:1].isspace()
    return Completion(prompt if is_apart else f"{prompt}\n", answer)


def read_implicit_preference(parts: Parts, place: Place) -> Record:
    """With no prompt column, the prompt is what the two answers start with."""
    chosen = parts["main"]
    rejected = parts["rejected"]
    if is_chat(chosen):
        chat = _as_chat([], chosen, parts, place)
        return replace(chat, remarks=(PREFERENCE,))
    chosen = as_text(chosen)
    shared = os.path.commonprefix([chosen, as_text(rejected)])  # noqa: RUF071
    # A transcript's answers may open alike, and the prompt still ends where the turn starts.
    ends = [m.end() for m in re.finditer(r"\n\nAssistant:", shared)]
    ends = ends or [m.start() for m in re.finditer(r"\s+", shared)] or [0]
    return Completion(chosen[: ends[-1]], chosen[ends[-1] :], remarks=(PREFERENCE,))


def _first_answer(value: Any) -> Any:
    """Of SQuAD's {"text": [...]}, or a list of answers. Any other value is the answer itself."""
    inner = as_plain(from_cell(value))
    while not isinstance(inner, str):
        if is_blank(inner):
            return ""
        if not (isinstance(inner, list) or (isinstance(inner, dict) and "text" in inner)):
            return value
        if isinstance(inner, list):
            inner = inner[0]
        else:
            inner = inner["text"]
    return inner


def _as_chat(turns: list[Turn], answer: Any, parts: Parts, place: Place) -> Chat:
    if is_chat(answer):
        is_from_json = place.file is not None and format_suffix(place.file) in json_files.SUFFIXES
        turns = _with_replies(turns, read_turns(answer, is_from_json), parts.get("rejected"))
    elif "answer" in parts or not is_blank(answer):
        text = as_text(answer)
        turns = [*_unscored(turns), Turn("assistant", (text,), scored=bool(text))]
    opening = [turn for turn in turns[:1] if turn.role in ("system", "developer")]
    turns = [*opening, *_history(parts.get("history")), *turns[len(opening) :]]
    if not opening and not is_blank(parts.get("system")):
        turns.insert(0, Turn("system", (as_text(parts["system"]),)))
    for kind in ("image", "audio", "video"):
        turns = _with_media(turns, kind, parts.get(kind), place)
    if is_blank(parts.get("options")):
        options = {}
    else:
        options = as_plain(from_cell(parts["options"]))
    if not isinstance(options, dict):
        raise ValueError("chat_template_kwargs is not an object. Write it as JSON.")
    return Chat(tuple(turns), read_tools(parts.get("tools")), options)


def _unscored(turns: list[Turn]) -> list[Turn]:
    return [replace(turn, scored=False) for turn in turns]


def _with_replies(prompt: list[Turn], replies: list[Turn], rejected: Any) -> list[Turn]:
    """A preference's answers often repeat the prompt's turns."""
    if is_chat(rejected) and replies[0].role != "assistant":
        pairs = zip(replies[:-1], read_turns(rejected), strict=False)
        shared = next((i for i, (a, b) in enumerate(pairs) if a != b), len(replies) - 1)
        repeats = {turn.text for turn in prompt[-1:]} <= {turn.text for turn in replies}
        if repeats or len(prompt) == 1:
            prompt = replies[:shared]
        else:
            prompt = prompt + replies[:shared]
        replies = replies[shared:]
    return [*_unscored(prompt), *replies]


def _history(value: Any) -> list[Turn]:
    """Earlier exchanges are part of the chat, and their answers are scored."""
    if is_chat(value):
        return read_turns(value)
    if is_blank(value):
        pairs = []
    else:
        pairs = as_plain(from_cell(value))
    if not (isinstance(pairs, list) and all(isinstance(p, list) and len(p) == 2 for p in pairs)):
        raise ValueError("'history' is not a list of [question, answer] pairs. Correct it.")
    return [
        Turn(role, (as_text(text),), scored=role == "assistant")
        for pair in pairs
        for role, text in zip(("user", "assistant"), pair, strict=True)
    ]


def _with_media(turns: list[Turn], kind: str, column: Any, place: Place) -> list[Turn]:
    """The column's items fill the parts and <image> marks in order; the rest open the chat."""
    if is_blank(column):
        column = []
    else:
        column = from_cell(column)
    is_list = isinstance(column, list | tuple) or getattr(column, "dtype", None) == "O"
    if is_list:
        waiting = list(column)
    else:
        waiting = [column]
    if not (waiting or any(isinstance(part, Media) for turn in turns for part in turn.parts)):
        return turns

    def filled(part: str | Media) -> list[str | Media]:
        if isinstance(part, Media):
            if part.kind != kind:
                return [part]
            if part.source is None and waiting:
                source = waiting.pop(0)
            else:
                source = part.source
            return [Media(kind, None if source is None else media_source(source, place))]
        before, mark, after = part.partition(f"<{kind}>")
        if not (mark and waiting):
            if part:
                return [part]
            return []
        return [*filled(before), *filled(Media(kind)), *filled(after)]

    turns = [replace(t, parts=tuple(p for part in t.parts for p in filled(part))) for t in turns]
    first = next((i for i, turn in enumerate(turns) if turn.role == "user"), 0)
    rest = tuple(Media(kind, media_source(source, place)) for source in waiting)
    turns[first] = replace(turns[first], parts=rest + turns[first].parts)
    return turns


class Exchange(NamedTuple):
    prompt: str
    answer: str
    turn: int = 0  # How many exchanges of the same row come before it.


def exchanges_of(record: Record) -> list[Exchange]:
    """A chat has one for each scored answer, whose prompt is what was said since the last."""
    if isinstance(record, Completion):
        return [Exchange(record.prompt.strip(), record.completion.strip())]
    if isinstance(record, Pair) and record.answer:  # Without one, the question is unanswerable.
        return [Exchange(f"{record.first}\n{record.second}", record.answer.strip())]
    found: list[Exchange] = []
    said: list[str] = []
    for turn in record.turns if isinstance(record, Chat) else ():
        text = _text_of(turn)
        if turn.role != "assistant":
            # A system turn is seldom about one row, so it comes last, where a cut falls.
            said.insert(len(said) if turn.role in ("system", "developer") else 0, text)
        elif turn.scored or (turn is record.turns[-1] and not text):  # type: ignore[attr-defined]
            found.append(Exchange("\n".join(said), text, len(found)))
            said = []
    return found


def rejected_among(records: Iterable[tuple[int, Record]], has_trls_columns: bool) -> set[int]:
    """The positions of those with an answer that must not be trained on.

    Labels mark answers as good or bad, as in TRL's unpaired preferences, if all are true or false.
    Beside TRL's own columns, 1 and 0 say the same.
    """
    truths = {"true": True, "false": False, "none": True}
    if has_trls_columns:
        truths |= {"1": True, "1.0": True, "0": False, "0.0": False}
    unscored = set()
    labelled_false = set()
    are_truths = True
    for position, record in records:
        truth = truths.get(str(record.label).strip().lower())
        are_truths = are_truths and truth is not None
        if truth is False:
            labelled_false.add(position)
        if isinstance(record, Chat) and _has_only_unscored_answers(record):
            unscored.add(position)
    if are_truths:
        return unscored | labelled_false
    return unscored


def _has_only_unscored_answers(chat: Chat) -> bool:
    answers = [turn for turn in chat.turns if turn.role == "assistant"]
    return not any(turn.scored for turn in answers) and bool(answers and _text_of(answers[-1]))


def prompt_key(record: Record) -> object | None:
    """Equal for rows that differ at most in their last answer. None where there is no answer."""
    if isinstance(record, Chat) and not record.media and record.turns[-1].role == "assistant":
        return (*(_text_of(turn) for turn in record.turns[:-1]), repr(record.tools))
    if isinstance(record, Chat):
        found = []
    else:
        found = exchanges_of(record)
    if found:
        return found[0].prompt
    return None


def _text_of(turn: Turn) -> str:
    calls = (f"{call.name} {jsontext.as_cell(call.arguments)}" for call in turn.calls)
    said = turn.text.rpartition("</think>")[2].strip() or turn.text
    return " ".join([said, *calls]).strip()
