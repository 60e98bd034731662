"""Load Hugging Face models from safetensors alone, running their own code only on request."""

import copy
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
import transformers
from huggingface_hub.errors import GatedRepoError
from safetensors import safe_open

from .._devices import resolve_device
from .._messages import warn
from .._numerics.randomness import seeded
from .._optional import require
from .hub import (
    PROCESSOR_FILES,
    HubUnreachable,
    ModelUnavailable,
    adapter_config,
    base_of,
    find_file,
    has_processor,
    is_adapter,
    label_options,
    labels_for,
    look_up,
)

_HEADS = {
    "SEQ_CLS": "AutoModelForSequenceClassification",
    "TOKEN_CLS": "AutoModelForTokenClassification",
    "QUESTION_ANS": "AutoModelForQuestionAnswering",
    "CAUSAL_LM": "AutoModelForCausalLM",
    "SEQ_2_SEQ_LM": "AutoModelForSeq2SeqLM",
}
_NO_CONVERSION = "DISABLE_SAFETENSORS_CONVERSION"
_ONLY_PICKLES = "it has no safetensors weights, and pickles are never loaded. Convert them."
_DTYPES = ("auto", "float32", "bfloat16", "float16")


@dataclass(frozen=True)
class Loader:
    device: str = "auto"
    trust_remote_code: bool = False
    dtype: str | None = None
    in_4_bits: bool = False
    revision: str | None = None
    seed: int = 0

    def model(self, name: str, *, with_head: bool) -> Any:
        """The class that the checkpoint was saved from, or without ``with_head`` its bare body."""
        # A part that the checkpoint lacks starts out random, and must be the same in every run.
        with seeded(0):
            if is_adapter(name):
                return self._adapter(name)
            return self._weights(self.class_of(name, with_head), name, with_head)

    def classifier(self, name: str, classes: int, kind: str, keeps_head: bool) -> Any:
        """With a head of that many outputs, for this kind of data."""
        auto = classifier_for(kind)
        with seeded(0):
            model = self._weights(
                auto, name, with_head=True, num_labels=classes, ignore_mismatched_sizes=True
            )
            if not keeps_head:
                body = set(model.base_model.modules())
                for layer in model.modules():
                    if layer not in body and getattr(layer, "out_features", None) == classes:
                        layer.reset_parameters()
        return model

    def model_like(self, name: str, reference: str) -> tuple[Any, set[str]]:
        """The weights of ``name``, in the class of ``reference`` and with its labels."""
        if is_adapter(reference):
            kind, options = self._adapters_base(reference, name)
        else:
            kind = self.class_of(reference, with_head=True)
            options = {}
            if kind.__name__.endswith("Classification"):
                theirs = self._fetch(transformers.AutoConfig, reference)
                options = label_options(theirs.id2label) | self._pad_token(name, theirs, kind)
        self._check_same_family(self._fetch(transformers.AutoConfig, name), reference)
        return self.in_class(kind, name, options)

    def in_class(self, kind: Any, name: str, options: dict[str, Any]) -> tuple[Any, set[str]]:
        """Also the modules that the checkpoint lacks, which start at other values on every load."""
        with seeded(self.seed):
            model, found = self._with_findings(kind, name, with_head=True, **options)
        absent = [*found["missing_keys"], *(each[0] for each in found["mismatched_keys"])]
        parameters = dict(model.named_parameters())
        return model, {key.rpartition(".")[0] for key in absent if key in parameters} - {""}

    def _pad_token(self, name: str, theirs: Any, kind: Any) -> dict[str, Any]:
        """A decoder's classifier finds each row's last token by it."""
        wanted = getattr(theirs, "pad_token_id", None)
        own = getattr(self._fetch(transformers.AutoConfig, name), "pad_token_id", None)
        if wanted in (None, own) or not kind.__name__.endswith("SequenceClassification"):
            return {}
        if own is not None:
            raise ValueError(
                f"The reference's pad_token_id is {wanted}, and the base's {own}. No adapter holds "
                "that setting, and the classifier reads it. Save a copy of the base with the "
                "reference's, and name that."
            )
        return {"pad_token_id": wanted}

    def for_both(self, name: str, reference: str) -> "Loader":
        """For the base ``name``: at an adapter's revision, or in a dtype that rounds neither."""
        if is_adapter(reference):
            if adapter_config(reference).get("base_model_name_or_path") == name:
                return self._for_base_of(reference)[0]
            return self
        dtypes = {self._fetch(transformers.AutoConfig, each).dtype for each in (name, reference)}
        if self.dtype is None and len(dtypes) > 1:
            return replace(self, dtype="float32")
        return self

    def on_disk(
        self, name: str, like: Any, dtype: Any, folder: str, with_its_settings: bool = False
    ) -> tuple[Any, dict[str, Any]]:
        """In the class of ``like``, with its weights unread and unrounded; and which it lacks."""
        settings = self._check_same_family(like.config, name)
        if settings.get("quantization_config"):
            raise ValueError(f"{name} is quantised. Name the model before that, or pass a module.")
        saved = getattr(torch, str(settings.get("dtype") or settings.get("torch_dtype")), dtype)
        options: dict[str, Any] = {"device_map": {"": "disk"}, "offload_folder": folder}
        options["dtype"] = torch.promote_types(saved, dtype)
        if with_its_settings:
            config = copy.deepcopy(like.config)
            vars(config).pop("quantization_config", None)
            size = settings.get("text_config", settings).get("vocab_size")
            if size is not None:
                config.get_text_config().vocab_size = size
            options["config"] = config
        return self._fetch(
            type(like), name, use_safetensors=True, output_loading_info=True, **options
        )

    def _check_same_family(self, config: Any, name: str) -> dict[str, Any]:
        path = find_file(name, "config.json")
        if path is None:
            settings = {}
        else:
            settings = dict(json.loads(path.read_bytes()))
        inner = (each.get("model_type") for each in settings.values() if isinstance(each, dict))
        own = {config.model_type, config.get_text_config().model_type}
        if own.isdisjoint((settings.get("model_type", config.model_type), *inner)):
            raise ValueError(
                f"The models do not match: {name} is a {settings['model_type']} model, and the "
                f"base is a {config.model_type}. Name the model that it was finetuned from."
            )
        return settings

    def outline(self, name: str) -> Any:
        """The model with its head but no weights: enough to encode for, and quick at any size."""
        if is_adapter(name):
            loader, base = self._for_base_of(name)
            return loader.outline(base)
        kind = self.class_of(name, with_head=True)
        config = self._fetch(transformers.AutoConfig, name)
        with torch.device("meta"):
            if hasattr(kind, "_from_config"):
                return kind._from_config(config)
            return kind.from_config(config, trust_remote_code=self.trust_remote_code)

    def processor(self, name: str) -> Any:
        if is_adapter(name) and not has_processor(name):
            loader, base = self._for_base_of(name)
            return loader.processor(base)
        if any(find_file(name, file, self.revision) for file in PROCESSOR_FILES[:2]):
            try:
                return self._fetch(transformers.AutoProcessor, name)
            except ValueError as error:
                if find_file(name, PROCESSOR_FILES[2], self.revision) is None:
                    raise
                warn(f"Only the tokenizer is used. {error}")
        return self._fetch(transformers.AutoTokenizer, name)

    def class_of(self, name: str, with_head: bool) -> Any:
        config = self._fetch(transformers.AutoConfig, name)
        saved_as = _model_class(next(iter(config.architectures or []), ""))
        if saved_as and (with_head or type(config) not in transformers.MODEL_MAPPING):
            return saved_as
        # AutoModel would build both towers from one tower's weights.
        if saved_as and saved_as.__name__.endswith("WithProjection"):
            return saved_as
        if with_head and "AutoModelForCausalLM" in getattr(config, "auto_map", {}):
            return transformers.AutoModelForCausalLM
        return transformers.AutoModel

    def _weights(self, kind: Any, name: str, with_head: bool, **options: Any) -> Any:
        return self._with_findings(kind, name, with_head, **options)[0]

    def _with_findings(
        self, kind: Any, name: str, with_head: bool, **options: Any
    ) -> tuple[Any, dict[str, Any]]:
        options |= {"use_safetensors": True, "output_loading_info": True}
        device = resolve_device(self.device)
        dtype = self._dtype(in_full=device.type == "cpu" and not with_head)
        if not self.in_4_bits:
            model, found = self._fetch(kind, name, dtype=dtype, **options)
            return model.to(device), found
        require("bitsandbytes", "Models in 4 bits", "bitsandbytes")
        if dtype == "auto":
            dtype = self._fetch(transformers.AutoConfig, name).dtype or torch.float32
        options["quantization_config"] = transformers.BitsAndBytesConfig(
            load_in_4bit=True, bnb_4bit_quant_type="nf4", bnb_4bit_compute_dtype=dtype
        )
        options["device_map"] = {"": device}
        return self._fetch(kind, name, dtype=dtype, **options)

    def _dtype(self, in_full: bool) -> Any:
        if self.dtype is None:
            if in_full:
                return torch.float32
            return "auto"
        if self.dtype not in _DTYPES:
            raise ValueError(f"dtype must be one of {', '.join(_DTYPES)}, not {self.dtype!r}.")
        return getattr(torch, self.dtype, "auto")

    def _adapter(self, name: str) -> Any:
        import peft

        loader, base = self._for_base_of(name)
        kind, options = loader._adapters_base(name, base)
        model = loader._weights(kind, base, with_head=True, **options)
        return peft.PeftModel.from_pretrained(model, name, is_trainable=True)

    def _for_base_of(self, adapter: str) -> tuple["Loader", str]:
        base, revision = base_of(adapter)
        return replace(self, revision=revision), base

    def _adapters_base(self, name: str, base: str) -> tuple[Any, dict[str, Any]]:
        """The class to load it in, and the arguments for that."""
        weights = find_file(name, "adapter_model.safetensors")
        if weights is None:
            raise ValueError(
                f"{name} has no adapter_model.safetensors, and pickles are never loaded."
            )
        config = adapter_config(name)
        kind = _model_class((config.get("auto_mapping") or {}).get("base_model_class", ""))
        if kind is None and config.get("task_type") in _HEADS:
            kind = getattr(transformers, _HEADS[config["task_type"]])
        kind = kind or self.class_of(base, with_head=True)
        options = {}
        if kind.__name__.endswith("Classification") and (classes := _classes_in(weights)):
            options = {"num_labels": classes, "ignore_mismatched_sizes": True}
        return kind, options | labels_for(name)

    def sentence_model(self, name: str) -> Any:
        library = require(
            "sentence_transformers", "Sentence-transformers models", "sentence-transformers"
        )
        device = resolve_device(self.device)
        modules = json.loads((find_file(name, "modules.json") or Path()).read_bytes())
        folders = {module["path"] for module in modules} - {""}
        folders |= {str(p.parent.relative_to(name)) for p in Path(name).glob("*/**/*.bin")}
        for folder in folders:
            is_safe = find_file(name, f"{folder}/model.safetensors")
            if not is_safe and find_file(name, f"{folder}/pytorch_model.bin"):
                raise ModelUnavailable(name, _ONLY_PICKLES)
        dtype = self._dtype(in_full=device.type == "cpu")
        with _without_pickles(name, self.revision), seeded(0):
            return library.SentenceTransformer(
                name,
                device=str(device),
                trust_remote_code=self.trust_remote_code,
                model_kwargs={"use_safetensors": True, "dtype": dtype},
            )

    def _fetch(self, kind: Any, name: str, **arguments: Any) -> Any:
        if kind.__name__.startswith("Auto"):
            arguments["trust_remote_code"] = self.trust_remote_code
        with _without_pickles(name, self.revision):
            return kind.from_pretrained(name, revision=self.revision, **arguments)


def classifier_for(kind: str) -> Any:
    task = {"text": "Sequence", "image": "Image", "audio": "Audio"}.get(kind, "Sequence")
    return getattr(transformers, f"AutoModelFor{task}Classification")


def _model_class(name: str) -> Any:
    kind = getattr(transformers, name, None)
    is_model = isinstance(kind, type) and issubclass(kind, transformers.PreTrainedModel)
    if is_model:
        return kind
    return None


def _classes_in(weights: Path) -> int | None:
    """An adapter's config does not say how many classes its head has, but the head does."""
    endings = (".classifier.weight", ".score.weight", ".classifier.out_proj.weight")
    with safe_open(weights, "pt") as file:
        heads = [name for name in file.keys() if name.endswith(endings)]  # noqa: SIM118
        if heads:
            return int(file.get_slice(heads[0]).get_shape()[0])
        return None


@contextmanager
def _without_pickles(name: str, revision: str | None) -> Iterator[None]:
    """Transformers would ask the hub to convert them, which opens a pull request there."""
    was_set = _NO_CONVERSION in os.environ
    os.environ.setdefault(_NO_CONVERSION, "1")
    try:
        yield
    except Exception as error:
        raise _refusal(name, revision, error) from error
    finally:
        if not was_set:
            os.environ.pop(_NO_CONVERSION, None)


def _refusal(name: str, revision: str | None, error: Exception) -> ModelUnavailable:
    text = " ".join(str(error).split())
    if isinstance(error.__cause__, GatedRepoError) or "gated repo" in text:
        return ModelUnavailable(
            name, "it is gated. Ask for access on its page, and log in with: hf auth login"
        )
    if "trust_remote_code" in text:
        return ModelUnavailable(
            name, "it needs its own code. If you trust that, pass --trust-remote-code."
        )
    if "safetensors" in text and isinstance(error, OSError):
        try:
            weights = look_up(name, "model.safetensors", revision)
            weights = weights or look_up(name, "model.safetensors.index.json", revision)
        except HubUnreachable as unreachable:
            return unreachable
        if weights is None:
            return ModelUnavailable(name, _ONLY_PICKLES)
    return ModelUnavailable(name, f"check the name or folder, and the connection. ({text[:300]})")
