"""The typed forms. Whatever its shape in a file, a row reaches a model as one of these."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

from ..tables.table import Place


@dataclass(frozen=True, kw_only=True)
class Record:
    shape: ClassVar[str]
    place: Place = field(default=Place(None, "data", 0), compare=False)
    label: Any = None  # A class, by number or name, or a regression's target.
    class_names: tuple[str, ...] = ()  # What the numbers of its data's labels stand for.
    extras: Mapping[str, Any] = field(default_factory=dict)  # Other numbers, for a custom loss.
    remarks: tuple[str, ...] = ()  # Each completes "3 example(s) …".


@dataclass(frozen=True)
class Text(Record):
    shape = "text"
    text: str
    words: tuple[str, ...] = ()  # If the text came split, perhaps with a tag for each.
    tags: tuple[Any, ...] = ()


@dataclass(frozen=True)
class Pair(Record):
    """Two texts; or a question, its context and perhaps its answer."""

    shape = "text pair"
    first: str
    second: str
    answer: str | None = None


@dataclass(frozen=True)
class Completion(Record):
    """The model reads the two as one text, with nothing between them."""

    shape = "prompt and completion"
    prompt: str
    completion: str


@dataclass(frozen=True)
class Media:
    """A content part that is no text. Without a source, it is the row's next of its kind."""

    kind: str
    source: Any = None


@dataclass(frozen=True)
class Call:
    name: str
    arguments: Any
    id: str | None = None


@dataclass(frozen=True)
class Turn:
    role: str  # system, developer, user, assistant or tool
    parts: tuple[str | Media, ...] = ()
    calls: tuple[Call, ...] = ()
    reasoning: str = ""
    scored: bool = False
    details: Mapping[str, Any] = field(default_factory=dict)  # Handed on to the template.

    @property
    def text(self) -> str:
        return "".join(part for part in self.parts if isinstance(part, str))

    @property
    def thought(self) -> str:
        inline = self.text.rpartition("</think>")[0].rpartition("<think>")[2]
        return (self.reasoning or inline).strip()


@dataclass(frozen=True)
class Chat(Record):
    shape = "chat"
    turns: tuple[Turn, ...]
    tools: tuple[Any, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)  # TRL's chat_template_kwargs.
    # A lone instruction and its answer: under no template, a prompt and completion.
    is_instruction: bool = False

    @property
    def media(self) -> list[Media]:
        return [part for turn in self.turns for part in turn.parts if isinstance(part, Media)]


@dataclass(frozen=True)
class Tensors(Record):
    """Ready model inputs by name, token masks among them."""

    shape = "model inputs"
    values: Mapping[str, Any]


@dataclass(frozen=True)
class Array(Record):
    """Numbers without a name. The model tells pixels from a waveform or a ready input."""

    shape = "vector"
    values: Any


@dataclass(frozen=True)
class Picture(Record):
    shape = "image"
    source: Any  # A PIL image, an array, a path or a file's bytes.


@dataclass(frozen=True)
class Sound(Record):
    shape = "audio"
    source: Any  # A waveform, a path or a file's bytes.
    rate: int | None = None
    transcript: str | None = None


@dataclass(frozen=True)
class Needs:
    """What the reader has to know of a model. The default prefers text, and takes any kind."""

    kinds: tuple[str, ...] = ("text", "image", "audio")
    main_input: str = "input_ids"
    arguments: frozenset[str] = frozenset()
    generates: bool = False
    has_towers: bool = False
    # The command line takes a column of ready embeddings, and has no loss that reads extras.
    vectors: bool = False
    extras: bool = True
