"""A record as prompts with their answers, in plain text."""

from typing import NamedTuple

from .._tables import jsontext
from .forms import Chat, Completion, Pair, Record, Turn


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


def prompt_key(record: Record) -> object | None:
    """Equal for rows that differ at most in their last answer. None where there is no answer."""
    if isinstance(record, Chat) and not record.media and record.turns[-1].role == "assistant":
        return (*(_text_of(turn) for turn in record.turns[:-1]), repr(record.tools))
    found = [] if isinstance(record, Chat) else exchanges_of(record)
    return found[0].prompt if found else None


def _text_of(turn: Turn) -> str:
    calls = (f"{call.name} {jsontext.as_text(call.arguments)}" for call in turn.calls)
    said = turn.text.rpartition("</think>")[2].strip() or turn.text
    return " ".join([said, *calls]).strip()
