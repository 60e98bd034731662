"""Chats as text, with the stretches that the assistant wrote."""

from collections.abc import Mapping
from typing import Any

IGNORED = -100
Span = tuple[int, int]
_SHAREGPT_ROLES = {"human": "user", "gpt": "assistant"}


def as_messages(record: Any) -> list[dict[str, Any]] | None:
    """The record's turns, if it is a chat: a list of turns, or a dict that holds one."""
    if isinstance(record, Mapping):
        if "input_ids" in record:
            return None
        if isinstance(record.get("prompt"), list) and isinstance(record.get("completion"), list):
            return as_messages(record["prompt"] + record["completion"])
        return as_messages(record.get("messages", record.get("conversations")))
    if not (isinstance(record, list | tuple) and record):
        return None
    if all(isinstance(turn, Mapping) and "role" in turn for turn in record):
        return [dict(turn) for turn in record]
    if all(isinstance(turn, Mapping) and {"from", "value"} <= turn.keys() for turn in record):
        return [
            {"role": _SHAREGPT_ROLES.get(turn["from"], turn["from"]), "content": turn["value"]}
            for turn in record
        ]
    return None


def render_chat(tokenizer: Any, messages: list[dict[str, Any]]) -> tuple[str, list[Span]]:
    """The chat in the tokenizer's template, or as "role: content" lines if it has none."""

    def render(turns: list[dict[str, Any]], invite: bool = False) -> str:
        if tokenizer.chat_template:
            return str(
                tokenizer.apply_chat_template(turns, tokenize=False, add_generation_prompt=invite)
            )
        lines = "".join(f"{turn['role']}: {_content(turn)}\n" for turn in turns)
        return lines + ("assistant:" if invite else "")

    text, answers, searched = render(messages), [], 0
    for position, turn in enumerate(messages):
        content = _content(turn).strip()
        found = text.find(content, searched)
        if found >= 0:
            searched = found + len(content)
        if turn["role"] != "assistant":
            continue
        through = render(messages[: position + 1])
        before = render(messages[:position], invite=True) if position else None
        if before is not None and text.startswith(through) and through.startswith(before):
            answers.append((len(before), len(through)))
        elif found >= 0:
            # Some templates rewrite earlier turns, so that prefixes do not line up.
            answers.append((found, searched))
    return text, answers


def _content(turn: dict[str, Any]) -> str:
    content = turn.get("content") or ""
    if isinstance(content, list):
        return "".join(
            part.get("text") or "" if isinstance(part, Mapping) else part for part in content
        )
    return str(content)
