"""A chat as the text that its tokenizer's template makes of it.

Templates differ in what they take, and drop the rest in silence. Each is probed once, and
what it would drop is written into a turn that it keeps.
"""

import json
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from typing import Any

from .._data.records.forms import Call, Chat, Media, Turn
from .._data.records.messages import Message, as_messages, unchanged

_PROBE = "Zq7probe"
_ASK = Turn("user", ("question",))
_ANSWER = Turn("assistant", ("answer",))
_CALL = Call("function_name", {"key": _PROBE}, "abcdefghi")
_TOOL = {
    "type": "function",
    "function": {
        "name": _PROBE,
        "description": "text",
        "parameters": {
            "type": "object",
            "properties": {"key": {"type": "string", "description": "text"}},
            "required": ["key"],
        },
    },
}
_DATE = re.compile(r"""strftime_now\(\s*(["'])([^"']*)\1\s*\)""")
_TEXT_BESIDE_CALLS = "have text beside a tool call, which the chat template has no place for"
_INLINED = "have tools, calls or results that the chat template lacks, written out as plain text"


class Template:
    """``owner`` is a tokenizer or a processor. Without a template, turns are "role: content"."""

    def __init__(self, owner: Any) -> None:
        self.owner = owner
        self.source = getattr(owner, "chat_template", None)
        # Some templates print the date, which must not change within a run.
        self.now = datetime.now()

    def render(self, messages: list[Message], chat: Chat, invite: bool = False) -> str:
        if not self.source:
            lines = "".join(f"{each['role']}: {each['content']}\n" for each in messages)
            return lines + ("assistant:" if invite else "")
        return self._apply(messages, chat, invite, False)[0]

    def marked_spans(self, messages: list[Message], chat: Chat) -> list[tuple[int, int]] | None:
        """The stretches inside ``{% generation %}``, if the template has such marks."""
        if not (self.source and "endgeneration" in self._choose(chat)):
            return None
        return [(start, stop) for start, stop in self._apply(messages, chat, False, True)[1]]

    def _choose(self, chat: Chat) -> str:
        source = self.source
        if isinstance(source, dict):
            source = (chat.tools and source.get("tool_use")) or source["default"]
        return _DATE.sub(lambda match: json.dumps(self.now.strftime(match[2])), str(source))

    def _apply(
        self, messages: list[Message], chat: Chat, invite: bool, spans: bool
    ) -> tuple[str, Any]:
        from transformers.utils.chat_template_utils import render_jinja_template

        tokens = getattr(self.owner, "tokenizer", self.owner).special_tokens_map
        options = tokens | dict(chat.options)
        options |= {"add_generation_prompt": invite, "return_assistant_tokens_mask": spans}
        options |= {"tools": list(chat.tools) or None, "chat_template": self._choose(chat)}
        try:
            texts, marks = render_jinja_template(conversations=[messages], **options)
        except Exception as error:
            raise ValueError(
                f"the tokenizer's chat template rejects it ({error}). Correct or remove it."
            ) from error
        return texts[0], marks[0] if spans else None

    def adapt(self, chat: Chat) -> Chat:
        """The chat, with only what this template renders."""
        turns = list(chat.turns)
        tools = chat.tools
        inlined = False
        if tools and not self._takes_tools:
            listing = "Tools:\n" + "\n".join(map(_as_json, tools))
            if turns[0].role in ("system", "developer"):
                opening = turns.pop(0)
            else:
                opening = Turn("system")
            turns = [_with_text(opening, listing), *turns]
            tools = ()
            inlined = True
        for position, turn in enumerate(turns):
            if turn.role == "developer" and not self._takes_developer:
                turn = replace(turn, role="system")
            if turn.role == "assistant" and self._end_token and turn.text.endswith(self._end_token):
                turn = replace(turn, parts=(turn.text.removesuffix(self._end_token),))
            if turn.reasoning and not self.source:
                thought = f"<think>{turn.reasoning}</think>"
                turn = replace(turn, parts=(thought, *turn.parts), reasoning="")
            if turn.calls and self._arguments_as is None:
                calls = (_as_json({"name": c.name, "arguments": c.arguments}) for c in turn.calls)
                turn = replace(_with_text(turn, "\n".join(calls)), calls=())
                inlined = True
            if turn.calls and turn.text and self._needs_null:
                turn = replace(turn, parts=())
                chat = replace(chat, remarks=(*chat.remarks, _TEXT_BESIDE_CALLS))
            if turn.role == "tool" and not self._takes_results:
                turn = replace(turn, role="user")
                inlined = True
                if position and chat.turns[position - len(turns) - 1].role == "tool":
                    turns[position - 1], turn = Turn(""), _with_text(turns[position - 1], turn.text)
            turns[position] = turn
        turns = [turn for turn in turns if turn.role]
        if turns[0].role == "system" and len(turns) > 1 and not self._takes_system:
            media = (part for part in turns[1].parts if isinstance(part, Media))
            turns[:2] = [replace(turns[1], parts=(*media, f"{turns[0].text}\n\n{turns[1].text}"))]
        if inlined and self.source:
            remarks = (*chat.remarks, _INLINED)
        else:
            remarks = chat.remarks
        return replace(chat, turns=tuple(turns), tools=tools, remarks=remarks)

    def messages(self, turns: Sequence[Turn]) -> list[Message]:
        has_calls = any(turn.calls for turn in turns)
        spell = (self._arguments_as if has_calls else None) or unchanged
        return as_messages(turns, self._needs_parts, spell, has_calls and self._needs_null)

    @cached_property
    def ending(self) -> str:
        return self._try(self.messages([_ASK, Turn("assistant", (_PROBE,))])).partition(_PROBE)[2]

    @cached_property
    def _end_token(self) -> str:
        """The tag that the template puts after an answer, which the answer need not bring."""
        tag = re.match(r"<[^<>]+>", self.ending)
        if tag:
            return tag[0]
        return ""

    @property
    def ends_by_next_role(self) -> bool:
        """An answer has no end token, and the model stops by opening the next turn."""
        return not self.ending

    @cached_property
    def standing_invitation(self) -> str:
        """The generation prompt, if the template appends it even when it is not asked to."""
        closer = re.match(r"\s*<[^<>]+>\s*", self.ending)
        if closer:
            rest = self.ending[closer.end() :]
        else:
            rest = ""
        if "assistant" in rest and "/" not in rest:
            return rest
        return ""

    def _shows(self, *turns: Turn, tools: tuple[Any, ...] = ()) -> bool:
        return _PROBE in self._try(self.messages(turns), tools)

    def _try(self, messages: list[Message], tools: tuple[Any, ...] = ()) -> str:
        try:
            return self.render(messages, Chat((), tools))
        except ValueError:
            return ""

    @cached_property
    def _needs_parts(self) -> bool:
        return _PROBE not in self._try(as_messages([Turn("user", (_PROBE,))], False, unchanged))

    @cached_property
    def _takes_tools(self) -> bool:
        return self._shows(_ASK, _ANSWER, tools=(_TOOL,))

    @cached_property
    def _takes_system(self) -> bool:
        return self._shows(Turn("system", (_PROBE,)), _ASK, _ANSWER)

    @cached_property
    def _takes_developer(self) -> bool:
        return self._shows(Turn("developer", (_PROBE,)), _ASK, _ANSWER)

    @cached_property
    def _takes_results(self) -> bool:
        calls = (replace(_CALL, arguments={"key": "value"}),) if self._arguments_as else ()
        return self._shows(_ASK, replace(_ANSWER, calls=calls), Turn("tool", (_PROBE,)), _ANSWER)

    @cached_property
    def _arguments_as(self) -> Callable[[Any], Any] | None:
        """How a call's arguments are passed: as they are, as JSON text, or not at all."""
        return next((s for s in (unchanged, _as_json) if self._shows_call(s, False, True)), None)

    @cached_property
    def _needs_null(self) -> bool:
        """Whether a turn's calls are rendered only if its content is None."""
        return self._arguments_as is not None and not self._shows_call(self._arguments_as, False)

    def _shows_call(self, spell: Callable[[Any], Any], *nulls: bool) -> bool:
        turns = [_ASK, Turn("assistant", calls=(_CALL,))]
        attempts = (as_messages(turns, self._needs_parts, spell, null) for null in nulls)
        return any(_PROBE in self._try(messages) for messages in attempts)


def _as_json(value: Any) -> str:
    if isinstance(value, str):
        return value
    return json.dumps(value, ensure_ascii=False, default=str)


def _with_text(turn: Turn, text: str) -> Turn:
    media = (part for part in turn.parts if isinstance(part, Media))
    return replace(turn, parts=(*media, f"{turn.text}\n{text}" if turn.text else text))
