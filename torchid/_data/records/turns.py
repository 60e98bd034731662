"""A chat's turns, tool schemas and calls, in the spellings of OpenAI, Anthropic and ShareGPT."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..tables import jsontext
from .forms import Call, Media, Turn
from .values import (
    as_plain,
    from_cell,
    is_blank,
    looks_structured,
    plain_name,
    valid_text,
)

_SPELLINGS = {
    "system": "system",
    "developer": "developer",
    "user": "user human prompter",
    "assistant": "assistant gpt model bot ai chatgpt chatbot bard bing",
    "tool": "tool function observation ipython function_response tool_response tool_result",
    "call": "function_call tool_call",
}
_ROLES = {name: role for role, names in _SPELLINGS.items() for name in names.split()}
_ROLE_KEYS = ("role", "from", "speaker")
_CONTENT_KEYS = ("content", "value", "text", "parts", "message")
_REASONING_KEYS = ("reasoning_content", "thinking", "reasoning")
_WEIGHT_KEYS = ("weight", "train", "training", "loss")
_CALL_KEYS = ("tool_calls", "function_call")
_KNOWN = {*_ROLE_KEYS, *_CONTENT_KEYS, *_REASONING_KEYS, *_WEIGHT_KEYS, *_CALL_KEYS}
_ARGUMENTS = ("arguments", "parameters", "input", "args")
_MEDIA = ("image", "audio", "video")


def read_tools(value: Any) -> tuple[Any, ...]:
    """Schemas as chat templates take them: each under "function"."""
    if is_blank(value) or str(value) in ("null", "None"):
        tools = []
    else:
        tools = as_plain(from_cell(value))
    schemas = []
    for tool in map(from_cell, tools if isinstance(tools, list) else [tools]):
        if not (isinstance(tool, Mapping) or callable(tool)):
            raise ValueError(f"the tool {tool!r:.60} is not a schema. Give a list of JSON objects.")
        if isinstance(tool, Mapping) and "name" in tool and "function" not in tool:
            bare = {
                "parameters" if key == "input_schema" else key: item
                for key, item in tool.items()
                if key != "type"
            }
            tool = {"type": "function", "function": bare}
        schemas.append(tool)
    return tuple(schemas)


def read_calls(value: Any) -> list[Call]:
    if is_blank(value):
        calls = []
    else:
        calls = from_cell(value)
    return [_read_call(from_cell(call)) for call in (calls if isinstance(calls, list) else [calls])]


def _read_call(call: Any) -> Call:
    if isinstance(call, Mapping):
        function = call.get("function", call)
    else:
        function = None
    if not (isinstance(function, Mapping) and isinstance(function.get("name"), str)):
        raise ValueError(
            f"the tool call {call!r:.60} names no function. Give it 'name' and 'arguments'."
        )
    given = (function[key] for key in _ARGUMENTS if not is_blank(function.get(key)))
    arguments: Any = next(given, {})
    return Call(function["name"], from_cell(arguments), call.get("call_id", call.get("id")))


def is_chat(value: Any) -> bool:
    """Whether it holds turns: a list of them, one alone, or either as a table's cell."""
    if looks_structured(value):
        value = from_cell(value)
    if isinstance(value, list | tuple) or getattr(value, "dtype", None) == "O":
        if len(value):
            value = value[0]
        else:
            value = None
    return isinstance(value, Mapping) and any(plain_name(key) in _ROLE_KEYS for key in value)


def read_turns(value: Any, is_from_json: bool = False) -> list[Turn]:
    parsed = from_cell(value)
    if looks_structured(parsed) and jsontext.is_too_deep(parsed):
        raise ValueError(f"its turns are {jsontext.TooDeep()}. Simplify them.")
    value = as_plain(parsed, keeps_nulls_in=() if _is_padded(parsed, is_from_json) else _ARGUMENTS)
    if isinstance(value, dict):
        # `datasets` once stored a list of turns as a dict of lists.
        by_column = all(isinstance(item, list) for item in value.values())
        rows = zip(*value.values(), strict=True) if by_column else [value.values()]
        value = [dict(zip(value, row, strict=True)) for row in rows]
    if not isinstance(value, list):
        raise ValueError(f"{value!r:.60} is not a list of turns. Write it as valid JSON.")
    turns: list[Turn] = []
    for number, raw in enumerate(value, 1):
        try:
            new, continues = _read_turn(from_cell(raw))
        except ValueError as error:
            raise ValueError(f"in turn {number}, {error}") from None
        if continues and turns and turns[-1].role == "assistant":
            new = [replace(turns[-1], calls=turns.pop().calls + new[0].calls)]
        turns += new
    return turns


def _is_padded(turns: Any, is_from_json: bool) -> bool:
    """Whether a columnar container gave every turn the others' keys, as it then does to calls."""
    if not (isinstance(turns, list) and all(isinstance(turn, Mapping) for turn in turns)):
        return True
    if len(turns) == 1:
        return not is_from_json
    return len({frozenset(turn) for turn in turns}) == 1


def _first(fields: Mapping[str, Any], keys: tuple[str, ...]) -> Any:
    return next((fields[key] for key in keys if fields.get(key) is not None), None)


def _read_turn(raw: Any) -> tuple[list[Turn], bool]:
    """The turn, after any tool results inside it; and whether it is a call on its own."""
    if isinstance(raw, dict):
        fields = {plain_name(key): item for key, item in raw.items()}
    else:
        fields = {}
    spelled = _first(fields, _ROLE_KEYS)
    if spelled is None:
        raise ValueError(f"{raw!r:.60} has no 'role'. Give each turn a role and content.")
    role = _ROLES.get(plain_name(str(spelled)))
    if role is None:
        raise ValueError(
            f"the role {spelled!r:.40} is unknown. Use system, user, assistant or tool."
        )
    content = _first(fields, _CONTENT_KEYS)
    calls = read_calls(_first(fields, _CALL_KEYS))
    reasoning = str(_first(fields, _REASONING_KEYS) or "")
    details = {key: item for key, item in raw.items() if plain_name(key) not in _KNOWN}
    if content is None and not (calls or reasoning) and details.keys() - {"name", "tool_call_id"}:
        raise ValueError(f"there is no 'content' among {list(raw)}. Put the text there.")
    if role == "call":
        content, calls = None, calls + read_calls(content)
    body = _Content(content, is_result=role == "tool")
    is_assistant = role in ("assistant", "call")
    weight = _first(fields, _WEIGHT_KEYS)
    turn = Turn(
        "assistant" if is_assistant else role,
        tuple(body.parts),
        tuple(calls + body.calls),
        valid_text(reasoning + body.reasoning),
        is_assistant and str(weight).lower() not in ("0", "0.0", "false"),
        details,
    )
    return body.results + ([turn] if body.parts or not body.results else []), role == "call"


class _Content:
    def __init__(self, content: Any, is_result: bool) -> None:
        self.parts: list[str | Media] = []
        self.calls: list[Call] = []
        self.results: list[Turn] = []
        self.reasoning = ""
        if isinstance(content, list):
            parts = content
        else:
            if content is None:
                parts = []
            else:
                parts = [content]
        if is_result and not (isinstance(content, str) or all(map(_is_typed_part, parts))):
            parts = [jsontext.dumps(content)]  # A tool may return any data.
        for part in parts:
            self._add(part)

    def _add(self, part: Any) -> None:
        if not isinstance(part, dict):
            self._add_text(jsontext.as_cell(part))
            return
        kind = str(part.get("type") or next(iter(part), "")).lower()
        text = _first(part, ("text", "value", "content", "refusal"))
        medium = next((name for name in _MEDIA if name in kind), None)
        if medium:
            self.parts.append(
                Media(medium, _first(part, (kind, medium, "url", "path", "value", "source")))
            )
        elif kind in ("thinking", "reasoning"):
            self.reasoning += str(part.get(kind, text) or "")
        elif kind in ("tool_use", "tool_call", "function_call"):
            self.calls += read_calls(part.get(kind, part))
        elif kind == "tool_result":
            if "tool_use_id" in part:
                details = {"tool_call_id": part["tool_use_id"]}
            else:
                details = {}
            self.results.append(Turn("tool", tuple(_Content(text, True).parts), details=details))
        elif kind.endswith(("text", "refusal")) and isinstance(text, str):
            self._add_text(text)
        else:
            raise ValueError(
                f"the content part {part!r:.60} is unknown. Use {{'type': 'text', 'text': ...}}."
            )

    def _add_text(self, text: str) -> None:
        if self.parts and isinstance(self.parts[-1], str):
            before = self.parts.pop()
        else:
            before = ""
        self.parts.append(valid_text(f"{before}{text}"))


def _is_typed_part(part: Any) -> bool:
    return isinstance(part, dict) and part.get("type") in ("text", "image", "image_url")


def role_in(turns: Any) -> str:
    first = turns[0] if isinstance(turns, list | tuple) and turns else None
    roles = (first.get(key) for key in _ROLE_KEYS) if isinstance(first, Mapping) else ()
    return next((re.sub(r"\W", "", role.lower()) for role in roles if isinstance(role, str)), "")
