"""Load Hugging Face models from safetensors alone, running their own code only on request."""

import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import transformers
from safetensors import safe_open

from .._devices import resolve_device
from .._messages import warn
from .._optional import require

_HEADS = {
    "SEQ_CLS": "AutoModelForSequenceClassification",
    "TOKEN_CLS": "AutoModelForTokenClassification",
    "QUESTION_ANS": "AutoModelForQuestionAnswering",
    "CAUSAL_LM": "AutoModelForCausalLM",
    "SEQ_2_SEQ_LM": "AutoModelForSeq2SeqLM",
}
_PROCESSOR_FILES = ("preprocessor_config.json", "processor_config.json", "tokenizer_config.json")
_DTYPES = ("auto", "float32", "bfloat16", "float16")


def find_file(name: str, file: str) -> Path | None:
    """A file of a model's folder or hub repository, if it has one."""
    if Path(name).is_dir():
        return Path(name, file) if Path(name, file).is_file() else None
    try:
        found = transformers.utils.cached_file(name, file)
    except (OSError, ValueError):
        return None
    return Path(found) if found else None


def is_adapter(name: str) -> bool:
    return find_file(name, "adapter_config.json") is not None


def has_processor(name: str) -> bool:
    return any(find_file(name, file) for file in _PROCESSOR_FILES)


@dataclass(frozen=True)
class Loader:
    device: str = "auto"
    trust_remote_code: bool = False
    dtype: str | None = None
    in_4_bits: bool = False

    def for_features(self, name: str) -> tuple[Any, Any]:
        """The model as its owner embeds with it, and its processor."""
        if find_file(name, "modules.json") is not None:
            return self._sentence_model(name), None
        return self.model(name, with_head=False), self.processor(name)

    def model(self, name: str, *, with_head: bool) -> Any:
        """The class that the checkpoint was saved from, or without ``with_head`` its bare body."""
        # A part that the checkpoint lacks starts out random, and must be the same in every run.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            if is_adapter(name):
                return self._adapter(name)
            return self._weights(self._class_of(name, with_head), name, with_head)

    def classifier(self, name: str, classes: int, kind: str) -> Any:
        """With a head of that many outputs, for this kind of data."""
        task = {"text": "Sequence", "image": "Image", "audio": "Audio"}.get(kind, "Sequence")
        auto = getattr(transformers, f"AutoModelFor{task}Classification")
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            return self._weights(auto, name, True, num_labels=classes, ignore_mismatched_sizes=True)

    def model_like(self, name: str, reference: str) -> Any:
        """The weights of ``name``, in the class of ``reference`` and with its labels."""
        if is_adapter(reference):
            kind, options = self._adapters_base(reference, name)
        else:
            kind, options = self._class_of(reference, with_head=True), {}
            if kind.__name__.endswith("Classification"):
                labels = self._fetch(transformers.AutoConfig, reference).id2label
                options = {"id2label": labels, "ignore_mismatched_sizes": True}
                options["label2id"] = {label: number for number, label in labels.items()}
        self._check_same_family(self._fetch(transformers.AutoConfig, name), reference)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            return self._weights(kind, name, True, **options)

    def on_disk(self, name: str, like: Any, dtype: Any, folder: str) -> tuple[Any, dict[str, Any]]:
        """In the class of ``like``, with its weights unread; and which of them it lacks."""
        settings = self._check_same_family(like.config, name)
        if settings.get("quantization_config"):
            raise ValueError(f"{name} is quantised. Name the model before that, or pass a module.")
        options = {"device_map": {"": "disk"}, "offload_folder": folder, "dtype": dtype}
        return self._fetch(
            type(like), name, use_safetensors=True, output_loading_info=True, **options
        )

    def _check_same_family(self, config: Any, name: str) -> dict[str, Any]:
        path = find_file(name, "config.json")
        settings = {} if path is None else dict(json.loads(path.read_bytes()))
        inner = (each.get("model_type") for each in settings.values() if isinstance(each, dict))
        if config.model_type not in (settings.get("model_type", config.model_type), *inner):
            raise ValueError(
                f"The models do not match: {name} is a {settings['model_type']} model, and the "
                f"base is a {config.model_type}. Name the model that it was finetuned from."
            )
        return settings

    def outline(self, name: str) -> Any:
        """The model with its head but no weights: enough to encode for, and quick at any size."""
        name = _base_of(name) if is_adapter(name) else name
        kind = self._class_of(name, with_head=True)
        config = self._fetch(transformers.AutoConfig, name)
        with torch.device("meta"):
            if hasattr(kind, "_from_config"):
                return kind._from_config(config)
            return kind.from_config(config, trust_remote_code=self.trust_remote_code)

    def processor(self, name: str) -> Any:
        if is_adapter(name) and not has_processor(name):
            name = _base_of(name)
        if any(find_file(name, file) for file in _PROCESSOR_FILES[:2]):
            try:
                return self._fetch(transformers.AutoProcessor, name)
            except ValueError as error:
                if find_file(name, _PROCESSOR_FILES[2]) is None:
                    raise
                warn(f"Only the tokenizer is used. {error}")
        return self._fetch(transformers.AutoTokenizer, name)

    def _class_of(self, name: str, with_head: bool) -> Any:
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
        device = resolve_device(self.device)
        dtype = self._dtype(in_full=device.type == "cpu" and not with_head)
        if not self.in_4_bits:
            return self._fetch(kind, name, use_safetensors=True, dtype=dtype, **options).to(device)
        require("bitsandbytes", "Models in 4 bits", "bitsandbytes")
        if dtype == "auto":
            dtype = self._fetch(transformers.AutoConfig, name).dtype or torch.float32
        options["quantization_config"] = transformers.BitsAndBytesConfig(
            load_in_4bit=True, bnb_4bit_quant_type="nf4", bnb_4bit_compute_dtype=dtype
        )
        options["device_map"] = {"": device}
        return self._fetch(kind, name, use_safetensors=True, dtype=dtype, **options)

    def _dtype(self, in_full: bool) -> Any:
        if self.dtype is None:
            return torch.float32 if in_full else "auto"
        if self.dtype not in _DTYPES:
            raise ValueError(f"dtype must be one of {', '.join(_DTYPES)}, not {self.dtype!r}.")
        return getattr(torch, self.dtype, "auto")

    def _adapter(self, name: str) -> Any:
        import peft

        kind, options = self._adapters_base(name, None)
        model = self._weights(kind, _base_of(name), True, **options)
        return peft.PeftModel.from_pretrained(model, name, is_trainable=True)

    def _adapters_base(self, name: str, base: str | None) -> tuple[Any, dict[str, Any]]:
        """The class to load it in, and the arguments for that."""
        if (weights := find_file(name, "adapter_model.safetensors")) is None:
            raise ValueError(
                f"{name} has no adapter_model.safetensors, and pickles are never loaded."
            )
        config, base = _adapter_config(name), base or _base_of(name)
        kind = _model_class((config.get("auto_mapping") or {}).get("base_model_class", ""))
        if kind is None and config.get("task_type") in _HEADS:
            kind = getattr(transformers, _HEADS[config["task_type"]])
        kind, options = kind or self._class_of(base, with_head=True), {}
        if kind.__name__.endswith("Classification") and (classes := _classes_in(weights)):
            options = {"num_labels": classes, "ignore_mismatched_sizes": True}
        return kind, options

    def _sentence_model(self, name: str) -> Any:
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
                raise _refusal(name, OSError(f"{folder} has no safetensors"))
        dtype = self._dtype(in_full=device.type == "cpu")
        try:
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(0)
                return library.SentenceTransformer(
                    name,
                    device=str(device),
                    trust_remote_code=self.trust_remote_code,
                    model_kwargs={"use_safetensors": True, "dtype": dtype},
                )
        except Exception as error:
            raise _refusal(name, error) from error

    def _fetch(self, kind: Any, name: str, **arguments: Any) -> Any:
        if kind.__name__.startswith("Auto"):
            arguments["trust_remote_code"] = self.trust_remote_code
        try:
            return kind.from_pretrained(name, **arguments)
        except Exception as error:
            raise _refusal(name, error) from error


def add_lora(
    model: Any, rank: int, alpha: int, target_modules: str | list[str], with_head: bool = True
) -> Any:
    import peft

    task = "SEQ_CLS" if type(model).__name__.endswith("SequenceClassification") else None
    if model.can_generate() and model.main_input_name == "input_ids":
        task = "SEQ_2_SEQ_LM" if model.config.is_encoder_decoder else "CAUSAL_LM"
    config = peft.LoraConfig(
        r=rank, lora_alpha=alpha, target_modules=target_modules, task_type=task
    )
    if target_modules == "all-linear":
        excluded, body = _refused_by_peft(model, config), set(model.base_model.modules())
        if not with_head:
            excluded |= {name for name, each in model.named_modules() if name and each not in body}
        config.exclude_modules = excluded or None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "fan_in_fan_out")
        return peft.get_peft_model(model, config)


def _refused_by_peft(model: Any, config: Any) -> set[str]:
    """Mamba's kernels read some layers' weights without calling them."""
    from peft.tuners.tuners_utils import _check_lora_target_modules_mamba

    refused = set()
    for name in {name.rpartition(".")[2] for name, _ in model.named_modules()}:
        try:
            _check_lora_target_modules_mamba(config, model, name)
        except ValueError:
            refused.add(name)
    return refused


def _model_class(name: str) -> Any:
    kind = getattr(transformers, name, None)
    is_model = isinstance(kind, type) and issubclass(kind, transformers.PreTrainedModel)
    return kind if is_model else None


def _adapter_config(adapter: str) -> dict[str, Any]:
    return dict(json.loads((find_file(adapter, "adapter_config.json") or Path()).read_bytes()))


def _base_of(adapter: str) -> str:
    base = _adapter_config(adapter).get("base_model_name_or_path")
    if not base or is_adapter(base):
        raise ValueError(f"{adapter} names no base model. Set it in adapter_config.json.")
    return str(base)


def _classes_in(weights: Path) -> int | None:
    """An adapter's config does not say how many classes its head has, but the head does."""
    endings = (".classifier.weight", ".score.weight", ".classifier.out_proj.weight")
    with safe_open(weights, "pt") as file:
        heads = [name for name in file.keys() if name.endswith(endings)]  # noqa: SIM118
        return int(file.get_slice(heads[0]).get_shape()[0]) if heads else None


def _refusal(name: str, error: Exception) -> ValueError:
    cause = " ".join(str(error).split())
    if "trust_remote_code" in cause:
        advice = "it needs its own code. If you trust that, pass --trust-remote-code."
    elif "safetensors" in cause and isinstance(error, OSError):
        advice = "it has no safetensors weights, and pickles are never loaded. Convert them."
    else:
        advice = f"check the name or folder, and the connection. ({cause[:200]})"
    return ValueError(f"Cannot load the model {name!r}: {advice}")
