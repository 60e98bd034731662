"""Turn a user's records into unpadded tensors, one dict for each example."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, SequentialSampler

from .chats import IGNORED, Span, as_messages, render_chat
from .view import ModelView

Example = dict[str, Tensor]
_TOKEN_FIELDS = ("input_ids", "token_type_ids", "labels")


def count_records(data: Any) -> int | None:
    """How many examples ``data`` holds, if it can tell. Refuses what has no stable order."""
    if isinstance(data, DataLoader):
        ordered = isinstance(data.sampler, SequentialSampler) or not hasattr(
            data.dataset, "__len__"
        )
        if not ordered or data.drop_last or not _batches_in_order(data):
            raise ValueError(
                "data is a DataLoader that shuffles or drops rows, so embeddings would not line "
                "up with the dataset. Use shuffle=False and drop_last=False."
            )
        return len(data.dataset) if hasattr(data.dataset, "__len__") else None
    if isinstance(data, str | bytes | Mapping) or not hasattr(data, "__len__"):
        raise TypeError(
            f"data must be a sequence of examples or a DataLoader, got {type(data).__name__}. "
            "Pass a list, or one split of a dataset."
        )
    if len(data) == 0:
        raise ValueError("data is empty. Pass at least one example.")
    return len(data)


def _batches_in_order(loader: DataLoader) -> bool:
    sampler = getattr(loader.batch_sampler, "sampler", loader.sampler)
    return isinstance(sampler, SequentialSampler) or not hasattr(loader.dataset, "__len__")


def iterate_records(data: Any) -> Iterator[Any]:
    if isinstance(data, DataLoader):
        for batch in data:
            yield from [batch] if data.batch_sampler is None else split_batch(batch)
    elif hasattr(data, "__iter__"):
        yield from data
    else:
        yield from (data[row] for row in range(len(data)))


def split_batch(batch: Any) -> list[Any]:
    if isinstance(batch, Mapping):
        return [dict(zip(batch, row, strict=True)) for row in zip(*batch.values(), strict=True)]
    if isinstance(batch, list | tuple) and isinstance(batch[-1], Tensor):
        return list(zip(*batch, strict=True))
    return list(batch)


class Encoder:
    """Encodes records for one model, and counts those that had to be truncated."""

    def __init__(self, view: ModelView, tokenizer: Any, max_length: int | None) -> None:
        self.view = view
        self.tokenizer = tokenizer
        self.max_length = max_length or view.max_length(tokenizer)
        self.truncated: list[int] = []

    def __call__(self, record: Any, row: int) -> Example:
        try:
            example, was_cut = self._encode(record)
            if "input_ids" in example and not len(example["input_ids"]):
                raise ValueError("it has no tokens. Remove empty examples.")
        except ValueError as error:
            raise ValueError(f"Cannot use data[{row}]: {error}") from error
        if was_cut:
            self.truncated.append(row)
        return example

    def _encode(self, record: Any) -> tuple[Example, bool]:
        if isinstance(record, str):
            return self._from_text(record, None)
        if (messages := as_messages(record)) is not None:
            return self._from_chat(messages, _numeric_fields(record))
        if isinstance(record, Mapping):
            return self._from_mapping(record)
        if (
            isinstance(record, tuple | list)
            and len(record) in (1, 2)
            and not np.isscalar(record[0])
        ):
            return self._with_label(*record)
        if isinstance(record, tuple | list) and len(record) == 2 and isinstance(record[0], str):
            return self._with_label(*record)
        if hasattr(record, "getbands"):
            return self._from_image(record), False
        if (tensor := _as_numbers(record)) is not None:
            return self._from_tensors({self.view.main_input: tensor})
        raise ValueError(
            f"it is {record!r:.60}. Expected text, a chat, a dict of model inputs, a tensor, "
            "an image or an (input, label) pair."
        )

    def _with_label(self, inputs: Any, label: Any = None) -> tuple[Example, bool]:
        if isinstance(inputs, str) and isinstance(label, str) and self.view.generates:
            return self._from_completion(inputs, label)
        example, was_cut = self._encode(inputs)
        return example | _numeric_fields({"labels": label}), was_cut

    def _from_mapping(self, record: Mapping[str, Any]) -> tuple[Example, bool]:
        numeric = _numeric_fields(record)
        if "input_ids" in numeric or self.view.main_input in numeric:
            return self._from_tensors(numeric)
        if isinstance(record.get("prompt"), str) and isinstance(record.get("completion"), str):
            example, was_cut = self._from_completion(record["prompt"], record["completion"])
        elif isinstance(record.get("text"), str):
            example, was_cut = self._from_text(record["text"], None)
        elif hasattr(record.get("image"), "getbands"):
            example, was_cut = self._from_image(record["image"]), False
        elif self.view.inputs_of(numeric):
            return numeric, False
        else:
            raise ValueError(
                f"its fields are {list(record)}. Expected a value under 'text', 'messages', "
                f"'prompt' and 'completion', 'image' or {self.view.main_input!r}."
            )
        return self._merge(example, numeric), was_cut

    def _merge(self, example: Example, fields: Example) -> Example:
        """A language model's targets come from the text, not from a class column beside it."""
        return fields | example if self.view.generates else example | fields

    def _from_tensors(self, example: Example) -> tuple[Example, bool]:
        """Padding is removed, on whichever side it is, so that positions count from 0."""
        if "input_ids" not in example:
            return example, False
        tokens = example["input_ids"]
        if tokens.ndim != 1:
            raise ValueError(f"input_ids has shape {tuple(tokens.shape)}. Pass one 1-D row each.")
        aligned = self.view.token_aligned(example, _TOKEN_FIELDS)
        mask = example.pop("attention_mask", torch.ones_like(tokens))
        for name, values in [
            ("attention_mask", mask),
            *((name, example[name]) for name in aligned),
        ]:
            if values.shape != tokens.shape:
                raise ValueError(
                    f"it has {len(tokens)} input_ids but {values.numel()} {name}. Make them match."
                )
        example.pop("position_ids", None)
        kept = mask.nonzero()[:, 0]
        example |= {name: example[name][kept[: self.max_length]].long() for name in aligned}
        if self.view.is_causal and "labels" not in example:
            example["labels"] = example["input_ids"]
        return example, len(example["input_ids"]) < len(kept)

    def _from_completion(self, prompt: str, completion: str) -> tuple[Example, bool]:
        if self.view.generates and self.view.is_encoder_decoder:
            example, cut_prompt = self._from_text(prompt, None)
            target, cut_target = self._tokenize(text_target=completion)
            return example | {"labels": torch.tensor(target["input_ids"])}, cut_prompt or cut_target
        if not self.view.is_causal:
            return self._from_text(f"{prompt}\n{completion}", None)
        text = prompt + completion + (self._require_tokenizer().eos_token or "")
        return self._from_text(text, [(len(prompt), len(text))] if completion else [])

    def _from_chat(self, messages: list[dict[str, Any]], fields: Example) -> tuple[Example, bool]:
        tokenizer = self._require_tokenizer()
        if self.view.generates and self.view.is_encoder_decoder and len(messages) > 1:
            prompt = render_chat(tokenizer, messages[:-1])[0]
            return self._from_completion(prompt, messages[-1]["content"])
        text, answers = render_chat(tokenizer, messages)
        # A chat template writes its own special tokens.
        example, was_cut = self._from_text(text, answers, special=not tokenizer.chat_template)
        return self._merge(example, fields), was_cut

    def _from_text(
        self, text: str, targets: list[Span] | None, special: bool = True
    ) -> tuple[Example, bool]:
        """For a causal model, tokens that overlap ``targets`` (by default all) are the labels."""
        partial = self.view.is_causal and targets is not None
        encoded, was_cut = self._tokenize(
            text=text, add_special_tokens=special, return_offsets_mapping=partial
        )
        example = {
            name: torch.tensor(encoded[name], dtype=torch.int64)
            for name in _TOKEN_FIELDS
            if name in encoded
        }
        if self.view.is_causal:
            example["labels"] = example["input_ids"].clone()
        if partial:
            for position, (first, last) in enumerate(encoded["offset_mapping"]):
                if not any(last > start and first < stop for start, stop in targets or []):
                    example["labels"][position] = IGNORED
        return example, was_cut

    def _tokenize(self, **options: Any) -> tuple[Any, bool]:
        tokenizer, limit = self._require_tokenizer(), self.max_length
        encoded = tokenizer(**options, verbose=False)
        if limit is None or len(encoded["input_ids"]) <= limit:
            return encoded, False
        return tokenizer(**options, truncation=True, max_length=limit), True

    def _from_image(self, image: Any) -> Example:
        encoded = self._require_tokenizer()(images=image.convert("RGB"), return_tensors="pt")
        return {name: values[0] for name, values in encoded.items()}

    def _require_tokenizer(self) -> Any:
        if self.tokenizer is None:
            raise ValueError("text needs tokenizer=, and an image needs its processor there.")
        return self.tokenizer


def _as_numbers(value: Any) -> Tensor | None:
    if isinstance(value, Tensor):
        return value.detach().cpu()
    try:
        array = np.array(value)
    except ValueError:
        return None
    return torch.from_numpy(array) if array.dtype.kind in "biuf" else None


def _numeric_fields(record: Any) -> Example:
    if not isinstance(record, Mapping):
        return {}
    fields = {
        name: tensor
        for name, value in record.items()
        if not hasattr(value, "getbands") and (tensor := _as_numbers(value)) is not None
    }
    if "label" in fields:
        fields.setdefault("labels", fields.pop("label"))
    return fields
