"""The shapes that a row's column names can spell. A new shape is added here and in `conversion`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

from .forms import Needs
from .values import plain_name

CHATS = ("messages", "conversations", "conversation", "chat", "dialogue", "dialog")
VECTORS = ("embedding", "embeddings")
LONE_TEXTS = (
    "sentence", "content", "query", "question", "prompt", "instruction", "body", "review",
)  # fmt: skip
MEDIA = {
    "image": ("image", "img", "image_path", "picture"),
    "audio": ("audio", "audio_path", "audio_filepath", "speech", "waveform"),
}
TAGS = ("ner_tags", "tags", "labels", "pos_tags", "chunk_tags")
_WORDS = ("tokens", "words")
_PROMPTS = ("prompt", "instruction", "question", "query", "problem")
_ANSWERS = ("completion", "response", "output", "answer", "answers", "solution")
# These settle a row that has several columns which could be its answer.
_USUAL_EXCHANGES = (
    ("prompt", "response"), ("instruction", "output"), ("instruction", "response"),
    ("question", "answer"), ("input", "output"),
)  # fmt: skip
_OTHER_EXCHANGES = (
    ("input", "target"), ("inputs", "targets"), ("input_text", "target_text"),
    ("input", "response"), ("context", "response"), ("src", "tgt"),
)  # fmt: skip
_PAIRS = (
    ("sentence1", "sentence2"), ("sentence_1", "sentence_2"), ("sentence_a", "sentence_b"),
    ("text1", "text2"), ("text_1", "text_2"), ("text_a", "text_b"), ("premise", "hypothesis"),
    ("question1", "question2"), ("anchor", "positive"), ("query", "positive"),
    ("query", "passage"), ("query", "document"), ("question", "sentence"),
    ("question", "passage"), ("question", "context"),
)  # fmt: skip
_OF_A_CHAT = {
    "system": ("system", "system_prompt", "system_message"),
    "tools": ("tools", "functions"),
    "history": ("history",),
    "options": ("chat_template_kwargs",),
    "image": ("images", "image"),
    "audio": ("audios", "audio"),
    "video": ("videos", "video"),
}
_CONTEXTS = {"instruction": ("input", "context"), "question": ("context", "passage", "choices")}
_TRANSCRIPTS = ("text", "sentence", "transcription", "transcript")


@dataclass(frozen=True)
class Layout:
    shape: str
    # For each part that the shape has, its column. A row without "main" is not of this shape.
    columns: Mapping[str, Any] = field(default_factory=dict)
    doubt: str | None = None  # Why a row of this layout is ambiguous.


def name_test(*given: str | None) -> Callable[[str], bool]:
    """Recognises the column names that tell a header from a title."""
    names = {"text", *CHATS, *LONE_TEXTS, *(name for pair in _PAIRS for name in pair)}
    names |= {"input", "input_ids", "chosen", *(plain_name(name) for name in given if name)}
    return lambda cell: len(cell) < 200 and plain_name(cell) in names


def listed(names: Sequence[Any]) -> str:
    return ", ".join(repr(str(name)[:40]) for name in names[:20])


class Names:
    """A row's columns, found whatever their case and spacing."""

    def __init__(self, names: Sequence[Any]) -> None:
        self.names = list(names)
        self.by_plain: dict[str, list[Any]] = {}
        for name in names:
            self.by_plain.setdefault(plain_name(name), []).append(name)

    def has(self, *wanted: str) -> bool:
        return all(name in self.by_plain for name in wanted)

    def find(self, *wanted: Any) -> Any:
        """The first of these that is there, or None."""
        for name in wanted:
            if name in self.names:
                return name
            matches = self.by_plain.get(plain_name(name), [])
            if len(matches) > 1:
                raise ValueError(f"there are several columns like {name!r}: {listed(matches)}.")
            if matches:
                return matches[0]
        return None

    def path(self, wanted: Any) -> Any:
        """A column; or for "outer.inner", the names that lead into one; or None."""
        name = self.find(wanted)
        if name is not None:
            return name
        outer, *inner = str(wanted).split(".")
        if inner and (name := self.find(outer)) is not None:
            return (name, *inner)
        return None

    def layout(self, shape: str, doubt: str | None = None, /, **parts: Sequence[Any]) -> Layout:
        found: dict[str, Any] = {}
        for part, wanted in parts.items():
            name = self.find(*wanted)
            if name is not None and name not in found.values():
                found[part] = name
        return Layout(shape, found, doubt)

    def around(self, main: Any, answer: Any = None, doubt: str | None = None) -> Layout:
        """``main`` and its answer, with the columns that belong beside them."""
        kind = plain_name(main)
        if kind in _WORDS and answer is None:
            return _of_words(self, main)
        parts: dict[str, Sequence[Any]] = {"main": [main], "answer": [answer] if answer else []}
        parts["context"] = _CONTEXTS.get(kind, ())
        if answer is None and kind != "text":
            parts |= {"chosen": ["chosen"], "rejected": ["rejected"]}
        if answer is None and kind in CHATS:
            parts["reply"] = _ANSWERS
        if answer is not None or kind != "text":
            parts |= _OF_A_CHAT
        return self.layout("chat" if kind in CHATS else "exchange", doubt, **parts)


def known_layouts(names: Names, needs: Needs) -> Iterator[Layout]:
    """In order of precedence."""
    if needs.vectors:
        yield from (names.layout("vector", main=[name]) for name in VECTORS if names.has(name))
    for name in ("input_ids", needs.main_input):
        if names.has(name):
            yield names.layout("tensors", main=[name])
    by_kind = {kind: list(_LAYOUTS[kind](names)) for kind in needs.kinds}
    if needs.has_towers and by_kind["text"] and by_kind["image"]:
        choices = listed([by_kind[kind][0].columns["main"] for kind in ("text", "image")])
        doubt = f"the model embeds a text or an image. Set column= (--column) to one of {choices}."
        yield Layout("image", by_kind["image"][0].columns, doubt)
    for layouts in by_kind.values():
        yield from layouts


def _text_layouts(names: Names) -> Iterator[Layout]:
    yield from (names.around(name) for name in CHATS if names.has(name))
    if names.has("prompt", "completion"):
        yield names.around("prompt", "completion")
    if names.has("chosen", "rejected"):
        yield from (names.around(name) for name in (*_PROMPTS, "input") if names.has(name))
        yield names.layout("preference", main=["chosen"], rejected=["rejected"], **_OF_A_CHAT)
    if names.has("text", "text_pair"):
        yield names.layout("pair", main=["text"], second=["text_pair"])
    if names.has("text"):
        yield names.around("text")
    yield from (names.around(*pair) for pair in _USUAL_EXCHANGES if names.has(*pair))
    found = [pair for pair in (*product(_PROMPTS, _ANSWERS), *_OTHER_EXCHANGES) if names.has(*pair)]
    if found:
        # An instruction's input is its context, and no rival.
        rivals = [pair for pair in found if pair[0] in _PROMPTS] or found
        choices = "; ".join(f"{prompt!r} and {answer!r}" for prompt, answer in rivals)
        doubt = (
            f"it could be read as {choices}. Set column= and completion= (--column, --completion)."
        )
        yield names.around(*rivals[0], doubt if len(rivals) > 1 else None)
    for first, second in _PAIRS:
        if names.has(first, second):
            yield names.layout("pair", main=[first], second=[second])
    yield from (_of_words(names, name) for name in _WORDS if names.has(name) and names.find(*TAGS))


def _of_words(names: Names, main: Any) -> Layout:
    return names.layout("words", main=[main], tags=TAGS)


def _image_layouts(names: Names) -> Iterator[Layout]:
    yield from (names.layout("image", main=[name]) for name in MEDIA["image"] if names.has(name))


def _audio_layouts(names: Names) -> Iterator[Layout]:
    for name in filter(names.has, (*MEDIA["audio"], "array")):
        yield names.layout("audio", main=[name], answer=_TRANSCRIPTS, rate=["sampling_rate"])


_LAYOUTS = {"text": _text_layouts, "image": _image_layouts, "audio": _audio_layouts}
