"""Text to tokens, with the answers labelled and overlong examples cut."""

import os
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise, takewhile
from typing import Any

import torch

from .examples import IGNORED, Example, Span
from .view import ModelView


class TextEncoder:
    def __init__(self, view: ModelView, tokenizer: Any, limit: int | None) -> None:
        self.view = view
        self.tokenizer = tokenizer
        self.limit = limit
        self._ahead: dict[str, Any] = {}

    def look_ahead(self, texts: list[str]) -> None:
        """Tokenise at once what `plain` will be asked for, which is several times faster."""
        self._ahead = {}
        if texts and getattr(self.tokenizer, "is_fast", False):
            encoded = self.tokenizer(list(map(self._without_added, texts)), verbose=False)
            for text, row in zip(texts, zip(*encoded.values(), strict=True), strict=True):
                self._ahead[text] = dict(zip(encoded, row, strict=True))

    def plain(self, text: str, second: str | None = None) -> Example:
        """One text or a pair, cut as its tokenizer cuts. A causal model is scored on all of it."""
        texts = (self._without_added(text),) if second is None else (text, second)
        encoded = self._ahead.get(text) if second is None else None
        encoded = encoded or self.tokenizer(*texts, verbose=False)
        uncut = len(encoded["input_ids"])
        if self._overflows(uncut):
            encoded = self.tokenizer(*texts, truncation=True, max_length=self.limit)
        example = Example(_tensors(encoded), uncut_length=uncut)
        if self.view.is_causal:
            example.tensors["labels"] = example.tensors["input_ids"].clone()
        return example

    def tagged(self, words: Sequence[str], tags: list[int]) -> Example:
        """Each word's tag is the label of its first token."""
        if not getattr(self.tokenizer, "is_fast", False):
            raise ValueError("tags need a fast tokenizer, which knows each token's word.")
        encoded = self.tokenizer(list(words), is_split_into_words=True, verbose=False)
        uncut = len(encoded["input_ids"])
        if self._overflows(uncut):
            cut = {"truncation": True, "max_length": self.limit}
            encoded = self.tokenizer(list(words), is_split_into_words=True, **cut)
        labels = []
        for before, word in pairwise([None, *encoded.word_ids()]):
            labels.append(IGNORED if word in (None, before) else tags[word])
        return Example(_tensors(encoded) | {"labels": torch.tensor(labels)}, uncut_length=uncut)

    def target(self, text: str, limit: int | None) -> tuple[torch.Tensor, bool]:
        """A decoder's labels, and whether they were cut."""
        text = self._without_added(text)
        tokens = self.tokenizer(text_target=text, verbose=False)["input_ids"]
        if limit is None or len(tokens) <= limit:
            return torch.tensor(tokens), False
        cut = self.tokenizer(text_target=text, truncation=True, max_length=limit)
        return torch.tensor(cut["input_ids"]), True

    def answered(self, text: str, answers: list[Span], special: bool = True) -> Example:
        """Tokens that overlap ``answers`` are the answer. ``special`` adds start and end tokens."""
        tokenizer = self.tokenizer
        has_offsets = getattr(self.tokenizer, "is_fast", False)
        options = {"add_special_tokens": special, "verbose": False}
        encoded = tokenizer(
            text, **options, return_offsets_mapping=has_offsets, return_special_tokens_mask=True
        )
        tokens = encoded["input_ids"]
        added = encoded["special_tokens_mask"]
        if has_offsets:
            marked = _overlapping(encoded["offset_mapping"], answers)
        else:
            marked = self._by_prefixes(text, tokens, answers, options)
        head, tail = (len(list(takewhile(bool, mask))) for mask in (added, reversed(added)))
        kept = list(range(len(tokens)))
        if head and tokens[head : head + 1] == tokens[head - 1 : head]:
            kept.remove(head)
        if tail and tokens[-tail - 1 : -tail] == tokens[-tail:][:1]:
            kept.remove(len(tokens) - tail)
            tail -= 1
        uncut = len(kept)
        if self._overflows(uncut):
            head = head or int(tokens[0] == getattr(tokenizer, "bos_token_id", None))
            window = kept_positions([marked[i] for i in kept], self.limit or 0, head, tail)
            kept = [kept[position] for position in window]
        example = Example(_tensors(encoded, kept), uncut_length=uncut, source=text, answers=answers)
        if example.was_cut and has_offsets:
            offsets = encoded["offset_mapping"]
            start = offsets[kept[head]][0]
            stop = offsets[kept[-tail - 1]][1]
            example.source = text[start:stop]
            example.answers = [(max(a - start, 0), b - start) for a, b in answers if b > start]
        if self.view.is_causal:
            ignored = torch.tensor([not marked[position] for position in kept], dtype=torch.bool)
            example.tensors["labels"] = example.tensors["input_ids"].masked_fill(ignored, IGNORED)
        return example

    def with_end_token(self, text: str) -> str:
        end = self.tokenizer.eos_token or ""
        if text.rstrip().endswith(end):
            return text
        return text + end

    def _overflows(self, length: int) -> bool:
        check_positions(self.view, self.limit, length)
        return self.limit is not None and length > self.limit

    def _without_added(self, text: str) -> str:
        """The text, without a start or end token that the tokenizer is about to add."""
        start, end = self._added
        return text.removeprefix(start).removesuffix(end)

    @cached_property
    def _added(self) -> list[str]:
        if not hasattr(self.tokenizer, "all_special_ids"):
            return ["", ""]
        bare = self.tokenizer("a", add_special_tokens=False)["input_ids"]
        full = self.tokenizer("a")["input_ids"]
        return [
            self.tokenizer.decode([full[i]]) if bare and full[i] != bare[i] else "" for i in (0, -1)
        ]

    def _by_prefixes(
        self, text: str, tokens: list[int], answers: list[Span], options: dict[str, Any]
    ) -> list[bool]:
        """For a tokenizer without offsets: a span starts where a prefix's tokens part from all."""
        marked = [False] * len(tokens)
        for span in answers:
            prefixes = (self.tokenizer(text[:end], **options)["input_ids"] for end in span)
            start, stop = (len(os.path.commonprefix([p, tokens])) for p in prefixes)  # noqa: RUF071
            marked[start:stop] = [True] * (stop - start)
        return marked


def check_positions(view: ModelView, limit: int | None, length: int) -> None:
    if limit and view.positions and view.positions < min(limit, length):
        raise ValueError(
            f"it has {length:,} tokens, and max_length (--max-length) is {limit:,}, but the model "
            f"has positions for {view.positions}. Set it to at most {view.positions}."
        )


def _overlapping(offsets: Sequence[Span], spans: list[Span]) -> list[bool]:
    marked = []
    waiting = sorted(spans, reverse=True)
    for first, last in offsets:
        while waiting and waiting[-1][1] <= first:
            waiting.pop()
        marked.append(bool(waiting) and last > waiting[-1][0])
    return marked


def _tensors(encoded: Any, kept: list[int] | None = None) -> dict[str, torch.Tensor]:
    tensors = {
        name: torch.tensor(encoded[name], dtype=torch.int64)
        for name in ("input_ids", "token_type_ids")
        if name in encoded
    }
    if kept is None or len(kept) == len(tensors["input_ids"]):
        return tensors
    return {name: values[kept] for name, values in tensors.items()}


def kept_positions(answer: Sequence[bool], limit: int, head: int, tail: int) -> list[int]:
    """``head`` and ``tail`` count the special tokens at each end, which always stay."""
    total = len(answer)
    room = max(limit - head - tail, 1)
    marked = [position for position in range(head, total - tail) if answer[position]]
    if marked:
        first = marked[0]
        stop = marked[-1] + 1
    else:
        first = total - tail
        stop = total - tail
    # An answer too long to leave room for its question is cut too, and they share the room.
    fits = stop - first <= room - max(room // 8, not head)
    start = max(head, stop - room if fits else first - room // 2)
    return [*range(head), *range(start, start + room), *range(total - tail, total)]
