"""A batch's features: the model's own embedding where it has one, else pooled hidden states."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from .._modeling.batches import collate
from .._modeling.encoder import Encoder
from .._modeling.examples import Example, ModelInputs
from .._numerics.rows import gather_rows

Pooling = Literal["mean", "first", "last"]


@dataclass(frozen=True)
class FeaturePass:
    encoder: Encoder
    layer: str | None
    pooling: Pooling | None

    @property
    def is_models_own(self) -> bool:
        return self.layer is None and self.pooling is None

    @torch.no_grad()
    def __call__(self, examples: list[Example]) -> Tensor:
        view = self.encoder.view
        if view.sentence_model is not None and self.is_models_own:
            return self._from_sentence_model(examples)
        batch = collate(examples, view, self.encoder.tokenizer)
        module = None
        if self.layer is not None:
            module = view.submodule(self.layer)
        if view.has_towers and self.is_models_own:
            output = _run_tower(self.encoder, batch)
            if isinstance(output, Tensor):
                return output
            return output.pooler_output
        hidden = _first_tensor(_output_of(module, self.encoder, batch))
        if len(hidden) != len(examples):
            raise ValueError(
                f"The output of layer={self.layer!r} has shape {tuple(hidden.shape)}, not one row "
                f"for each of {len(examples)} examples. Name a layer that puts the batch first."
            )
        if hidden.ndim > 3 or isinstance(module, nn.Conv1d):
            hidden = hidden.flatten(2).mT
        return _pool(hidden, batch.get("attention_mask"), self.pooling or "mean")

    def _from_sentence_model(self, examples: list[Example]) -> Tensor:
        view = self.encoder.view
        model: Any = view.sentence_model
        if examples[0].source is None:
            return view.run(collate(examples, view, self.encoder.tokenizer))["sentence_embedding"]
        reader = view.sentence_input
        limit = self.encoder.max_length
        own_length = getattr(reader, "max_seq_length", None)
        if view.is_routed and limit and own_length:
            # An earlier store names the longest route's limit, and was cut at this route's.
            limit = min(limit, own_length)
        differs = view.is_transformers and limit not in (None, own_length)
        try:
            if differs:
                reader.max_seq_length = limit
            sources = [example.source for example in examples]
            return view.call(
                model.encode_query if view.role == "query" else model.encode_document,
                sources,
                prompt=view.prompt,
                batch_size=len(sources),
                convert_to_tensor=True,
                show_progress_bar=False,
            ).clone()
        finally:
            if differs:
                reader.max_seq_length = own_length


def _run_tower(encoder: Encoder, batch: ModelInputs) -> Any:
    view = encoder.view
    inputs = view.inputs_of(batch)
    if "pixel_values" in inputs and "input_ids" in inputs:
        raise ValueError("The model embeds a text or an image, but a row has both. Drop one.")
    if "pixel_values" in inputs:
        inputs["pixel_values"] = inputs["pixel_values"].to(view.dtype)
        return view.call(view.core.get_image_features, **inputs)
    if view.config.model_type.startswith("siglip"):
        # SigLIP reads its last position, and was trained on texts padded to full length.
        tokens = inputs["input_ids"]
        mask = inputs["attention_mask"]
        gap = (view.positions or 0) - tokens.shape[1]
        filler = getattr(encoder.tokenizer, "pad_token_id", view.pad_token(None))
        inputs = {
            "input_ids": functional.pad(tokens.where(mask == 1, filler), (0, gap), value=filler)
        }
    return view.call(view.core.get_text_features, **inputs)


class _Reached(Exception):
    """Carries a tensor out of the forward pass, skipping the layers after it."""


def _output_of(module: nn.Module | None, encoder: Encoder, batch: ModelInputs) -> Any:
    view = encoder.view

    def stop_after(_module: nn.Module, _inputs: Any, output: Any) -> None:
        raise _Reached(output)

    def stop_before(_module: nn.Module, inputs: Any) -> None:
        raise _Reached(inputs[0])

    if module is not None:
        hook = module.register_forward_hook(stop_after)
        runner = view
    else:
        if view.has_towers:
            runner = view
        else:
            runner = view.backbone()
        if runner.generates:
            head = runner.core.get_output_embeddings()
        else:
            head = None
        if head is None:
            if view.has_towers:
                return _run_tower(encoder, batch)
            return runner.run(batch)
        # Some multimodal models have no body apart from their head, whose input is the state.
        hook = head.register_forward_pre_hook(stop_before)
    with hook:
        try:
            _run_tower(encoder, batch) if view.has_towers else runner.run(batch)
        except _Reached as reached:
            return reached.args[0]
    raise ValueError("The module named by layer= is never called. Name one that the model runs.")


def _first_tensor(output: Any) -> Tensor:
    while not isinstance(output, Tensor):
        if isinstance(output, Mapping):
            names = ("last_hidden_state", "token_embeddings", *output)
            output = next(output[name] for name in names if name in output)
        elif isinstance(output, tuple | list):
            output = output[0]
        else:
            raise TypeError(f"The model returned {type(output).__name__}. Name a layer= to embed.")
    return output.float()


def _pool(hidden: Tensor, mask: Tensor | None, pooling: Pooling) -> Tensor:
    if hidden.ndim < 3:
        return hidden.reshape(len(hidden), -1)
    if mask is None or mask.shape != hidden.shape[:2]:
        mask = hidden.new_ones(hidden.shape[:2], dtype=torch.int64)
    mask = mask.to(hidden.device)
    lengths = mask.sum(1)
    if pooling == "mean":
        return hidden.masked_fill(mask[:, :, None] == 0, 0).sum(1) / lengths[:, None]
    if pooling == "first":
        return hidden[:, 0]
    return gather_rows(hidden, lengths[:, None] - 1)[:, 0]
