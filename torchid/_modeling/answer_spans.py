"""Where in a rendered chat the assistant writes: from the generation prompt to its end token.

An answer's own text is never searched for, since markup can hold it and templates rewrite it.
Each other turn gets an anchor, which tells its position even where earlier turns are rewritten.
"""

import os
import re
from dataclasses import replace
from functools import cached_property

from .._data.records.forms import Chat, Turn
from .templates import Template

Span = tuple[int, int]
_TAG = re.compile(r"<[^<>\s]{1,48}>|\[/?[A-Z_]+\]")
_TAG_AND_SPACE = re.compile(rf"\s*(?:{_TAG.pattern})\s*")
_FINAL_TAG = re.compile(rf"(?:{_TAG.pattern})\s*$")
_ANCHOR = re.compile(r"Zq7anchor(\d+)x")


def render_with_answers(template: Template, chat: Chat) -> tuple[str, list[Span]]:
    """The text, and the stretches of it that are scored."""
    rendering = _Rendering(template, chat)
    return rendering.text, rendering.answers()


class _Rendering:
    def __init__(self, template: Template, chat: Chat) -> None:
        self.template = template
        self.chat = chat
        self.turns = chat.turns
        self.messages = template.messages(chat.turns)
        self.text = template.render(self.messages, chat)

    def answers(self) -> list[Span]:
        spoken = [i for i, turn in enumerate(self.turns) if turn.role == "assistant"]
        if not any(turn.scored for turn in self.turns):
            return []
        marks = self.template.marked_spans(self.messages, self.chat)
        spans: list[Span] = []
        end = 0
        for position in spoken:
            start = self._start(position, end)
            end = self._end(position, start)
            if not self.turns[position].scored:
                continue
            if not marks:
                spans.append((start, end))
                continue
            # A template's marks may include the generation prompt, which no model writes.
            low, high = self._bounds(position, start, end)
            opening = self._start(position, 0, invite=False)
            spans += [
                (start if first <= opening < start else max(first, low), min(last, high))
                for first, last in marks
                if first < high and last > low
            ]
        return [(start, stop) for start, stop in spans if start < stop]

    def _bounds(self, position: int, start: int, end: int) -> Span:
        """The stretch in which marks belong to this turn."""
        low = self.anchors.get(position - 1, start if position else 0)
        is_last = position + 1 == len(self.turns)
        return low, len(self.text) if is_last else self.anchors.get(position + 1, end)

    def _prefix(self, count: int, invite: bool = False) -> str:
        return self.template.render(self.messages[:count], self.chat, invite)

    @cached_property
    def _anchored(self) -> list[dict]:
        return self.template.messages([_with_anchor(t, i) for i, t in enumerate(self.turns)])

    @cached_property
    def anchors(self) -> dict[int, int]:
        """For each turn that is not the assistant's, a position inside its content."""
        marked = self.template.render(self._anchored, self.chat)
        if _ANCHOR.sub("", marked) != self.text:
            return {}
        found = {}
        removed = 0
        for match in _ANCHOR.finditer(marked):
            found[int(match[1])] = match.start() - removed
            removed += len(match[0])
        return found

    def _start(self, position: int, earliest: int, invite: bool = True) -> int:
        text = self.text
        if position == 0:
            return self._start_of_greeting()
        prompt = self._prefix(position, invite)
        origin = 0
        known = [(at, i) for i, at in self.anchors.items() if i < position]
        if not text.startswith(prompt) and known:
            at, turn = max(known)
            marked = self.template.render(self._anchored[:position], self.chat, invite)
            if len(halves := marked.split(f"Zq7anchor{turn}x")) > 1:
                prompt = _ANCHOR.sub("", halves[-1])
                origin = at
        shared = _shared_length(prompt, text[origin : origin + len(prompt)])
        if self.turns[position - 1].role == "assistant":
            return max(origin + shared, earliest)
        if origin + shared < earliest:
            raise ValueError(
                f"the answer in turn {position + 1} cannot be located under this chat template. "
                "Mark the template's answers with {% generation %}, or pass tokens with labels."
            )
        start = origin + shared
        # The blank line of an empty thought is one token, and belongs to the prompt.
        return start + (invite and text.startswith("<think>\n\n</think>", max(start - 8, 0)))

    def _start_of_greeting(self) -> int:
        """With nothing before it, the turn starts where another content would first differ."""
        other = [Turn("assistant", ("\u2042",)), *self.turns[1:]]
        text = self.template.render(self.template.messages(other), self.chat)
        return _shared_length(text, self.text)

    def _end(self, position: int, start: int) -> int:
        text = self.text
        template = self.template
        through = self._prefix(position + 1).removesuffix(template.standing_invitation)
        limit = min((at for i, at in self.anchors.items() if i > position), default=len(text))
        if not (limit >= start):
            limit = len(text)
        if text.startswith(through):
            end = len(through)
        else:
            adds_token = len(_TAG.findall(template.ending)) > 1
            end = start + _end_within(text[start:limit], through, adds_token)
        if template.ends_by_next_role and (tag := _TAG.match(text, end, limit)):
            end = tag.end()
        return max(start, end)


def _with_anchor(turn: Turn, number: int) -> Turn:
    """In the middle, since templates trim a content's ends and test how it starts."""
    if turn.role == "assistant":
        return turn
    parts = list(turn.parts)
    for position, part in enumerate(parts):
        if isinstance(part, str) and (content := part.strip()):
            middle = part.index(content) + (len(content) + 1) // 2
            parts[position] = f"{part[:middle]}Zq7anchor{number}x{part[middle:]}"
            break
    return replace(turn, parts=tuple(parts))


def _shared_length(prompt: str, text: str) -> int:
    """Of the common start. It does not end inside a tag, or just after an unasked <think>."""
    shared = len(os.path.commonprefix([prompt, text]))  # noqa: RUF071
    if shared < len(prompt):
        for tag in _TAG.finditer(prompt, max(0, shared - 50)):
            if tag.start() < shared < tag.end() or (tag.end() == shared and tag[0] == "<think>"):
                return tag.start()
    return shared


def _end_within(region: str, through: str, adds_token: bool) -> int:
    """Where ``region`` has the end of ``through``, in which the same turn came last.

    A last turn may end in a token of its own, in place of the usual one or, with
    ``adds_token``, after it. So ``through`` is also tried without its last token.
    """
    length, end = _longest_ending(region, through)
    last = _FINAL_TAG.search(through, max(0, len(through) - 64))
    if last:
        bare = through[: last.start()]
        bare_length, bare_end = _longest_ending(region, bare)
        if bare_length > length:
            closer = _TAG_AND_SPACE.match(region, bare_end)
            if closer and not adds_token:
                return closer.end()
            return bare_end
    return end


def _longest_ending(region: str, text: str) -> tuple[int, int]:
    """The length of ``text``'s longest ending that ``region`` holds, and where it ends there."""
    low = 0
    high = min(len(region), len(text))
    while low < high:
        middle = (low + high + 1) // 2
        if text[-middle:] in region:
            low = middle
        else:
            high = middle - 1
    return low, region.find(text[len(text) - low :]) + low
