"""One view of plain modules, Hugging Face models and PEFT wrappers, importing neither library."""

import difflib
import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor, nn

from .._data.records.forms import Needs
from .._devices import users_code_on
from .._torch_internals import without_compilation
from .placement import input_device, placed

# Tokenizers with no limit report a huge number in its place.
_NO_LIMIT = 10**9
_PROMPT_NAMES = {"document": ("document", "passage", "corpus"), "query": ("query",)}
_REPACKS = "support_avx512bf16_for_cpu"


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Evaluation mode for the duration; each submodule then gets its own mode back."""
    modes = [(module, module.training) for module in model.modules()]
    # In evaluation mode on some CPUs, bitsandbytes repacks 4-bit weights for good,
    # into a form that no gradient passes through.
    repacking = [module for module, _ in modes if vars(module).get(_REPACKS)]
    model.eval()
    for module in repacking:
        setattr(module, _REPACKS, False)
    try:
        yield
    finally:
        for module, mode in modes:
            module.training = mode
        for module in repacking:
            setattr(module, _REPACKS, True)


def unwrap(model: nn.Module) -> Any:
    """The model inside DDP and ``torch.compile`` wrappers."""
    while True:
        if isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
            model = model.module
        elif without_compilation(model) is not model:
            model = without_compilation(model)
        else:
            return model


def is_sentence_model(model: Any) -> bool:
    return any(kind.__name__ == "SentenceTransformer" for kind in type(model).__mro__)


def is_diffusers_model(model: Any) -> bool:
    return any(kind.__module__.startswith("diffusers.") for kind in type(model).__mro__)


def _is_transformers_model(module: nn.Module) -> bool:
    return hasattr(type(module), "can_generate")


def stores_transposed(module: nn.Module) -> bool:
    """Whether the weight is (inputs, outputs), as in an embedding or GPT-2's ``Conv1D``."""
    return isinstance(module, nn.Embedding) or type(module).__name__ == "Conv1D"


class ModelView:
    """What kind of model this is, and how to call it on a batch.

    A sentence model may read a document and a query in different ways, and ``role`` says which.
    """

    def __init__(self, model: nn.Module, role: Literal["document", "query"] = "document") -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(
                f"model must be a torch.nn.Module, got {type(model).__name__}. "
                "Load it first, for example with transformers.AutoModel.from_pretrained."
            )
        self.model = unwrap(model)
        self.role = role
        self.core: Any = getattr(self.model, "get_base_model", lambda: self.model)()
        if is_sentence_model(self.core):
            self.sentence_model = self.core
        else:
            self.sentence_model = None
        if self.sentence_model is not None:
            inner = (self.sentence_input if self.is_routed else self.core).modules()
            self.core = next(filter(_is_transformers_model, inner), self.core)
        self.is_transformers = hasattr(self.core, "can_generate")
        self.config: Any = self.core.config if self.is_transformers else None
        self.is_encoder_decoder = bool(getattr(self.config, "is_encoder_decoder", False))
        self.generates = self.is_transformers and bool(self.core.can_generate())
        self.generates = self.generates and self.sentence_model is None
        self.has_towers = not self.generates and all(
            hasattr(self.core, f"get_{kind}_features") for kind in ("text", "image")
        )
        self.is_causal = self.generates and not self.is_encoder_decoder
        self._arguments = list(inspect.signature(self.core.forward).parameters)
        self.main_input: str = getattr(self.core, "main_input_name", self._arguments[0])
        self.device = input_device(self.model)
        self.dtype = next((p.dtype for p in self.model.parameters() if p.is_floating_point()), None)

    def accepts(self, name: str) -> bool:
        return name in self._arguments

    @property
    def is_routed(self) -> bool:
        return self.sentence_model is not None and hasattr(self.sentence_model[0], "sub_modules")

    @property
    def sentence_input(self) -> Any:
        """The module that tokenizes a sentence model's text. A router has one for each route."""
        owner: Any = self.sentence_model
        if not self.is_routed:
            return owner[0]
        routes = owner[0].sub_modules
        preferred = (self.role, owner[0].default_route, "text", *routes)
        return routes[next(name for name in preferred if name in routes)][0]

    @property
    def prompt(self) -> str:
        """What a sentence-transformers model puts before every text in this role."""
        prompts = getattr(self.sentence_model, "prompts", {})
        for name in _PROMPT_NAMES[self.role]:
            if prompts.get(name):
                return str(prompts[name])
        return self.default_prompt

    @property
    def default_prompt(self) -> str:
        owner: Any = self.sentence_model
        if owner is None:
            return ""
        return owner.prompts.get(owner.default_prompt_name) or ""

    @property
    def can_pad(self) -> bool:
        return self.accepts("attention_mask")

    @property
    def can_batch(self) -> bool:
        """A decoder's classifier finds each row's last token by the pad token, or not at all."""
        is_classifier = type(self.core).__name__.endswith("SequenceClassification")
        pools_last = is_classifier and hasattr(self.core, "score")
        return not pools_last or self._text_config.pad_token_id is not None

    @property
    def needs(self) -> Needs:
        kinds: tuple[str, ...] = ("text", "image", "audio")
        if self.has_towers:
            kinds = ("text", "image")
        elif self.main_input == "pixel_values":
            kinds = ("image",)
        elif self.main_input in ("input_features", "input_values"):
            kinds = ("audio",)
        elif self.is_transformers and not self.accepts("pixel_values"):
            kinds = ("text",)
        arguments = frozenset(self._arguments)
        return Needs(kinds, self.main_input, arguments, self.generates, self.has_towers)

    @property
    def _text_config(self) -> Any:
        return self.config and self.config.get_text_config()

    def place(self, values: Tensor) -> Tensor:
        return placed(values, self.device, self.dtype)

    def call(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Run the user's own code: the model, one of its methods, or a loss."""
        with users_code_on(self.device):
            return function(*args, **kwargs)

    def inputs_of(self, batch: Mapping[str, Tensor]) -> dict[str, Any]:
        return {name: batch[name] for name in batch if self.accepts(name) and name != "labels"}

    def run(self, batch: Mapping[str, Tensor]) -> Any:
        """The model's output, without its own loss or key-value cache."""
        inputs = {
            name: values.to(self.dtype) if values.is_floating_point() and self.dtype else values
            for name, values in self.inputs_of(batch).items()
        }
        if self.sentence_model is not None:
            return self.call(self.model, inputs)
        if not self.is_transformers:
            first = inputs.pop(self.main_input, batch.get("input_ids"))
            return self.call(self.model, *([] if first is None else [first]), **inputs)
        if self.accepts("use_cache"):
            inputs["use_cache"] = False
        if self.is_encoder_decoder and self.generates and "decoder_input_ids" not in inputs:
            labels = batch.get("labels")
            if labels is None or labels.ndim != 2:
                labels = torch.zeros(len(batch[self.main_input]), 1, device=self.device).long()
            if hasattr(self.core, "prepare_decoder_input_ids_from_labels"):
                inputs["decoder_input_ids"] = self.core.prepare_decoder_input_ids_from_labels(
                    labels
                )
            else:
                inputs["labels"] = labels
        return self.call(self.model, **inputs)

    def run_any(self, batch: Mapping[str, Any]) -> Any:
        """As `run`, but a diffusers model's batch is the arguments of one call, of any type."""
        if not is_diffusers_model(self.core):
            return self.run(batch)
        return self.call(self.model, **{n: v for n, v in batch.items() if self.accepts(n)})

    def backbone(self) -> "ModelView":
        """The part that yields hidden states: no head, and no decoder after an encoder."""
        return self._backbone

    @cached_property
    def _backbone(self) -> "ModelView":
        if not self.is_transformers:
            return self
        body = self.core.base_model
        if self.is_encoder_decoder:
            body = body.get_encoder()
        view = ModelView(body)
        view.is_encoder_decoder = False
        return view

    def submodule(self, name: str) -> nn.Module:
        modules = dict(self.core.named_modules()) | dict(self.model.named_modules())
        if name not in modules:
            close = difflib.get_close_matches(str(name), list(modules), n=3, cutoff=0)
            raise ValueError(
                f"The model has no layer={name!r}. The closest in named_modules() are {close}."
            )
        return modules[name]

    @property
    def positions(self) -> int | None:
        """How many tokens the model has positions for."""
        positions = getattr(self._text_config, "max_position_embeddings", None)
        embeddings = getattr(getattr(self.core, "base_model", None), "embeddings", None)
        if positions and getattr(embeddings, "padding_idx", None) is not None:
            # RoBERTa's family numbers positions from just past the padding index.
            positions -= getattr(embeddings, "padding_idx", 0) + 1
        if positions and positions > 0:
            return positions
        return None

    def max_length(self, tokenizer: Any) -> int | None:
        limits = [self.positions, getattr(tokenizer, "model_max_length", None)]
        if self.sentence_model is not None:
            limits.append(getattr(self.sentence_input, "max_seq_length", None))
        return min((limit for limit in limits if limit and 0 < limit < _NO_LIMIT), default=None)

    def pad_token(self, tokenizer: Any) -> int:
        owners = (self._text_config, tokenizer)
        tokens = (getattr(owner, "pad_token_id", None) for owner in owners)
        return next((token for token in tokens if token is not None and token >= 0), 0)
