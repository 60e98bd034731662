"""Turns as the dicts that chat templates and trainers take."""

from collections.abc import Callable, Sequence
from typing import Any

from .forms import Media, Turn

Message = dict[str, Any]


def unchanged(value: Any) -> Any:
    return value


def plain_messages(turns: Sequence[Turn]) -> list[Message]:
    """In the usual spelling, for no template in particular."""
    return as_messages(turns, False, unchanged)


def as_messages(
    turns: Sequence[Turn], as_parts: bool, spell: Callable[[Any], Any], null: bool = False
) -> list[Message]:
    messages = []
    unanswered: list[Message] = []
    for number, turn in enumerate(turns):
        message: Message = {"role": turn.role, "content": turn.text, **turn.details}
        if as_parts or any(isinstance(part, Media) for part in turn.parts):
            message["content"] = [
                {"type": "text", "text": part} if isinstance(part, str) else {"type": part.kind}
                for part in turn.parts or ("",)
            ]
        if turn.reasoning:
            message |= {"reasoning_content": turn.reasoning, "thinking": turn.reasoning}
        if turn.calls:
            # Some templates insist on an id of nine characters.
            unanswered = [
                {
                    "type": "function",
                    "id": call.id or f"c{number:04}{position:04}",
                    "function": {"name": call.name, "arguments": spell(call.arguments)},
                }
                for position, call in enumerate(turn.calls)
            ]
            message["tool_calls"] = list(unanswered)
            if null:
                message["content"] = None
        if turn.role == "tool" and unanswered:
            wanted = message.setdefault("tool_call_id", unanswered[0]["id"])
            call = next((each for each in unanswered if each["id"] == wanted), unanswered[0])
            message.setdefault("name", call["function"]["name"])
            unanswered.remove(call)
        messages.append(message)
    return messages
