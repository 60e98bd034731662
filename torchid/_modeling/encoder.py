"""Each form of record to the tensors that one model takes."""

import difflib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import singledispatchmethod
from typing import Any

import torch

from .._data.labels import numbers_in_model
from .._data.records.exchanges import on_two_lines
from .._data.records.forms import (
    Array,
    Chat,
    Completion,
    Pair,
    Picture,
    Record,
    Sound,
    Tensors,
    Text,
)
from .._data.records.shared_text import texts_of
from .._selectors.base import check_count
from .answer_spans import render_with_answers
from .examples import IGNORED, Example, ModelInputs, as_numbers
from .long_texts import shortened, windows_of
from .media import load_image, load_sound
from .pretokenized import from_tensors
from .templates import Template
from .texts import TextEncoder
from .view import ModelView

_AHEAD = 128
_BLIND = "have images, sounds or videos that are ignored: the model or its tokenizer= takes text"
_NO_CLASS = "have a label that is not in the model's label2id, and count as unlabelled"
_UNTHOUGHT = "have thinking that the chat template leaves out, so that it is not scored"
_CUT_TARGET = "had their answer truncated"
_CUT_SOUND = "are longer than the model hears, and were truncated"


class Encoder:
    """``processor`` is a tokenizer, an image processor, a feature extractor, or holds them."""

    def __init__(
        self, view: ModelView, processor: Any, max_length: int | None, in_windows: bool = False
    ) -> None:
        """With ``in_windows``, a text that is too long for the model is also given in parts."""
        if max_length is not None:
            check_count("max_length", max_length)
        if processor is None and view.sentence_model is not None:
            processor = getattr(view.sentence_input, "tokenizer", None)
            if not callable(processor):
                processor = None
        self.view = view
        self.processor = processor
        self.tokenizer = processor
        if hasattr(processor, "image_processor") or hasattr(processor, "feature_extractor"):
            self.tokenizer = getattr(processor, "tokenizer", None)
        self.max_length = max_length or view.max_length(self.tokenizer)
        self.in_windows = in_windows and getattr(self.tokenizer, "is_fast", False)
        self.texts = TextEncoder(view, self.tokenizer, self.max_length)
        has_own = getattr(processor, "chat_template", None)
        self.template = Template(processor if has_own else self.tokenizer)

    def each(self, records: list[Record]) -> Iterator[Example]:
        for start in range(0, len(records), _AHEAD):
            coming = [shortened(each, self.max_length) for each in records[start : start + _AHEAD]]
            texts = [self.view.prompt + r.text for r in coming if isinstance(r, Text)]
            # One at a time, the row at fault is named.
            with suppress(TypeError, ValueError):
                self.texts.look_ahead(texts)
            yield from map(self, coming)

    def __call__(self, record: Record) -> Example:
        record = shortened(record, self.max_length)
        try:
            example = self._encode(record)
            if self.in_windows and example.was_cut:
                example.windows = self._windows(record)
            if "input_ids" in example.tensors and not example.length:
                raise ValueError("it has no tokens. Remove empty examples.")
            self._add_label(example, record)
        except ValueError as error:
            raise ValueError(f"Cannot use {record.place}: {error}") from error
        numbers = {name: as_numbers(value) for name, value in record.extras.items()}
        example.tensors = {n: v for n, v in numbers.items() if v is not None} | example.tensors
        example.place = record.place
        example.remarks = (*record.remarks, *example.remarks)
        return example

    def _windows(self, record: Record) -> list[Example]:
        text = "\n".join(filter(None, texts_of(record)))
        if not (text and self.max_length):
            return []
        windows = map(self._plain, windows_of(text, self.tokenizer, self.max_length))
        return [replace(window, place=record.place) for window in windows]

    @singledispatchmethod
    def _encode(self, record: Record) -> Example:
        raise NotImplementedError(type(record))

    @_encode.register
    def _text(self, record: Text) -> Example:
        if record.tags and type(self.view.core).__name__.endswith("TokenClassification"):
            self._require("text")
            return self.texts.tagged(record.words, self._tag_numbers(record))
        return self._plain(record.text)

    def _tag_numbers(self, record: Text) -> list[int]:
        outputs = self.outputs_by_name(record)
        numbers = []
        for tag in record.tags:
            number = _class_of(tag, self.view.config) if isinstance(tag, str) else tag
            if outputs is not None and isinstance(tag, int) and 0 <= tag < len(outputs):
                number = outputs[tag]
            if number is None or not (
                number == IGNORED or 0 <= number < self.view.config.num_labels
            ):
                raise ValueError(f"its tag {tag!r} is not in the model's label2id. Correct it.")
            numbers.append(int(number))
        return numbers

    @_encode.register
    def _pair(self, record: Pair) -> Example:
        if not self.view.generates:
            return self._plain(record.first, record.second)
        if record.answer is None:
            return self._plain(f"{record.first}\n{record.second}")
        # The context leads, so that a cut spares the question.
        prompt = f"{record.second}\n{record.first}"
        if self.view.is_encoder_decoder:
            return self._with_target(self._answered(prompt, []), record.answer)
        return self._completion(on_two_lines(prompt, record.answer))

    @_encode.register
    def _completion(self, record: Completion) -> Example:
        prompt = record.prompt
        answer = record.completion
        if self.view.generates and self.view.is_encoder_decoder:
            return self._with_target(self._plain(prompt), answer)
        if self.view.is_causal:
            self._require("text")
            text = prompt + self.texts.with_end_token(answer)
        else:
            text = f"{prompt}\n{answer}"
        return self._answered(text, [(len(prompt), len(text))] if answer else [])

    @_encode.register
    def _chat(self, chat: Chat) -> Example:
        template = self.template
        sees = template.source and hasattr(self.processor, "image_processor")
        sees = sees and self.view.accepts("pixel_values")
        shown = [m for m in chat.media if sees and m.kind == "image" and m.source is not None]
        if len(shown) < len(chat.media):
            turns = tuple(replace(turn, parts=(turn.text,)) for turn in chat.turns)
            example = self._chat(replace(chat, turns=turns))
            return replace(example, remarks=(*example.remarks, _BLIND))
        if chat.is_instruction and not template.source:
            return self._completion(on_two_lines(*(turn.text for turn in chat.turns)))
        chat = template.adapt(replace(chat, remarks=()))
        *earlier, last = chat.turns
        if self.view.generates and self.view.is_encoder_decoder and earlier and last.scored:
            prompt = template.render(template.messages(earlier), chat)
            example = self._with_target(self._answered(prompt, []), last.text)
        elif shown:
            example = self._with_images(chat, [load_image(each.source) for each in shown])
        else:
            # A chat template writes its own special tokens.
            text, answers = render_with_answers(template, chat)
            example = self._answered(text, answers, not template.source)
            if any(turn.scored and turn.thought not in text for turn in chat.turns):
                example.remarks += (_UNTHOUGHT,)
        return replace(example, remarks=(*example.remarks, *chat.remarks))

    def _with_images(self, chat: Chat, images: list[Any]) -> Example:
        """The processor expands each image's token, and the text's labels follow their tokens."""
        text, answers = render_with_answers(self.template, chat)
        bare = TextEncoder(self.view, self.tokenizer, None).answered(text, answers, False).tensors
        made = self.processor(
            text=[text], images=[images], add_special_tokens=False, return_tensors="pt"
        )
        tokens = made.pop("input_ids")[0]
        made.pop("attention_mask", None)
        if self.max_length and len(tokens) > self.max_length:
            raise ValueError(
                f"with its images it has {len(tokens):,} tokens, over max_length, and cannot be "
                "cut. Raise max_length, or shorten it."
            )
        tensors = {"input_ids": tokens}
        if "labels" in bare:
            labels = tensors["labels"] = torch.full_like(tokens, IGNORED)
            alignment = difflib.SequenceMatcher(
                None, bare["input_ids"].tolist(), tokens.tolist(), autojunk=False
            )
            for old, new, size in alignment.get_matching_blocks():
                labels[new : new + size] = bare["labels"][old : old + size]
        whole = {name: values for name, values in made.items() if torch.is_tensor(values)}
        return Example(tensors, whole, uncut_length=len(tokens), source=text, answers=answers)

    @_encode.register
    def _tensors(self, record: Tensors) -> Example:
        tensors = {name: as_numbers(value) for name, value in record.values.items()}
        for name in (name for name, values in tensors.items() if values is None):
            if self.view.accepts(name):
                raise ValueError(f"{name!r} is not an array of numbers. Correct or remove it.")
        return self._ready({name: values for name, values in tensors.items() if values is not None})

    @_encode.register
    def _array(self, record: Array) -> Example:
        values = as_numbers(record.values)
        if values is None:
            raise ValueError(f"it is {record.values!r:.60}, which is not an array of numbers.")
        if self.view.is_transformers:
            kinds = self.view.needs.kinds
        else:
            kinds = ()
        if "image" in kinds and values.ndim > 1:
            name = "pixel_values"
        else:
            name = self.view.main_input
        if name == "pixel_values" or hasattr(self.processor, "do_resize"):
            channels_last = values.ndim == 3 and values.shape[2] in (1, 3) and len(values) > 4
            if (channels_last or not values.is_floating_point()) and (kinds or self.processor):
                return self._picture(Picture(values))
        is_wave = kinds == ("audio",) and (values.ndim == 1 or min(values.shape) <= 2)
        if is_wave and (self.processor is not None or name != "input_values"):
            return self._sound(Sound(values))
        return self._ready({name: values})

    @_encode.register
    def _picture(self, record: Picture) -> Example:
        image = load_image(record.source)
        if self.view.sentence_model is not None:
            return Example({}, source=image)
        processor = getattr(self._require("image"), "image_processor", self.processor)
        made = processor(images=image, return_tensors="pt")
        if len(made["pixel_values"]) != 1:
            return Example({}, dict(made))
        return Example({name: torch.as_tensor(values[0]) for name, values in made.items()})

    @_encode.register
    def _sound(self, record: Sound) -> Example:
        extractor = getattr(self._require("audio"), "feature_extractor", self.processor)
        wave = load_sound(record.source, record.rate, extractor.sampling_rate)
        made = extractor(wave, sampling_rate=extractor.sampling_rate, return_tensors="pt")
        example = Example({name: v[0] for name, v in made.items() if name != "attention_mask"})
        if len(wave) > getattr(extractor, "n_samples", len(wave)):
            example.remarks = (_CUT_SOUND,)
        if record.transcript and self.view.generates and self.tokenizer is not extractor:
            example = self._with_target(example, record.transcript)
            labels = example.tensors["labels"]
            # The model puts the decoder's start token in front itself.
            example.tensors["labels"] = labels[
                int(labels[0] == self.view.config.decoder_start_token_id) :
            ]
        return example

    def _ready(self, tensors: ModelInputs) -> Example:
        start = getattr(self.tokenizer, "bos_token_id", None)
        return from_tensors(self.view, tensors, self.max_length, start)

    def _plain(self, text: str, second: str | None = None) -> Example:
        if self.view.sentence_model is not None and self.tokenizer is None:
            return Example({}, source=text if second is None else f"{text}\n{second}")
        self._require("text")
        example = self.texts.plain(self.view.prompt + text, second)
        if second is None:
            example.source = text
        else:
            example.source = (text, second)
        return example

    def _answered(self, text: str, answers: list[tuple[int, int]], special: bool = True) -> Example:
        if self.tokenizer is None:
            return self._plain(text)
        prompt = self.view.prompt
        shifted = [(start + len(prompt), stop + len(prompt)) for start, stop in answers]
        example = self.texts.answered(prompt + text, shifted, special)
        if prompt and example.source.startswith(prompt):
            example.source = example.source.removeprefix(prompt)
            example.answers = answers
        return example

    def _with_target(self, example: Example, answer: str) -> Example:
        limit = getattr(self.view.config, "max_target_positions", self.max_length)
        example.tensors["labels"], was_cut = self.texts.target(answer, limit)
        example.remarks += (_CUT_TARGET,) * was_cut
        return example

    def _require(self, kind: str) -> Any:
        if self.view.is_transformers and kind not in self.view.needs.kinds:
            raise ValueError(
                f"it is {kind}, but {type(self.view.core).__name__} takes "
                f"{' or '.join(self.view.needs.kinds)}. Name another model or column."
            )
        if (self.tokenizer if kind == "text" else self.processor) is None:
            raise ValueError("text needs tokenizer=, and an image or a sound its processor there.")
        return self.processor

    def outputs_by_name(self, record: Record) -> list[int] | None:
        """The model's output for each of the data's classes, if it numbers them otherwise."""
        if not record.class_names:
            return None
        found = numbers_in_model(record.class_names, getattr(self.view.config, "label2id", None))
        if found == list(range(len(record.class_names))):
            return None
        return found

    def _add_label(self, example: Example, record: Record) -> None:
        """A language model's targets come from the text, not from a class column beside it."""
        label = record.label
        tensors = example.tensors
        if label is None or ("labels" in tensors and not isinstance(record, Array)):
            return
        is_classifier = type(self.view.core).__name__.endswith("Classification")
        outputs = self.outputs_by_name(record)
        if outputs is not None and isinstance(label, int) and 0 <= label < len(outputs):
            label = outputs[label]
        if isinstance(label, str):
            if is_classifier:
                label = _class_of(label, self.view.config)
            else:
                label = None
            if is_classifier and label is None:
                example.remarks += (_NO_CLASS,)
        values = None
        if label is not None:
            values = as_numbers(label)
        if values is None:
            return
        if is_classifier and values.ndim == 0 and self.view.config.num_labels > 1:
            if values == -1:
                return  # How public test sets mark a withheld label.
            # A data frame's integers turn to floats beside a missing value.
            if values == values.long():
                values = values.long()
        tensors["labels"] = values


def _class_of(label: str, config: Any) -> float | None:
    found = numbers_in_model([label], config.label2id)
    if found is not None:
        return found[0]
    try:
        return float(label)
    except ValueError:
        return None
