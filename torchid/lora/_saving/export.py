"""Write adapters in the files that each stack's own loader reads."""

import copy
import json
import re
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from peft import get_peft_model_state_dict
from peft.utils import ModulesToSaveWrapper
from safetensors.torch import load_file, save_file
from torch import Tensor, distributed, nn

from ..._devices import on_host
from ..._messages import warn
from ..._modeling.hub import without_paths
from ..._modeling.view import is_diffusers_model
from ..._storage.files import PathLike, staged_directory
from .._layers.computed import expecting_shards
from .._layers.hosts import COMPILED, Host, without
from .._layers.layer import Layer
from .._layers.modes.base import Parts
from .compact import check_can_be_compact, write_compact
from .folders import PEFT_PREFIX
from .portable import check_base_is_original, is_portable, portable, server_limits
from .record import as_metadata
from .state_file import ADAPTER_FILE, COMPACT_FILE, STATE_FILE, mode_of, own_copies, write_state

_FACTOR = re.compile(r"\.lora_(embedding_)?[AB]\.(?!.*\.bias$)")
_DIFFUSERS_FILE = "pytorch_lora_weights.safetensors"
# Marks a config whose adapter has all that its embeddings need, beside the original base.
HOLDS_ITS_TABLES = "torchid_holds_its_tables"


@on_host()
def save(model: nn.Module, directory: PathLike, *, compact: bool = False) -> None:
    """Write every adapter in a form that stock PEFT and inference servers all read alike.

    All layers get one rank and one scale: smaller factors are padded with zeros, and any other
    scale is folded into B. Where that hides the true shapes, a second file keeps them for `load`.
    A diffusers model also gets the file that ``load_lora_weights`` reads.

    Args:
        model: A model with LoRA adapters. It is not changed. Under FSDP2 every rank calls this.
        directory: The folder to write. An interrupted call leaves the earlier adapter whole.
        compact: Whether to write only the indices and the trained numbers, wherever the factors
            came from the base's weights. Only `load` opens that, and only on the same base.

    Raises:
        TypeError: If the model has no adapter.
        ValueError: If PEFT's own initialisation, such as PiSSA, changed the base weights.

    Example:
        >>> import os, peft, torch
        >>> from torchid import lora
        >>> base = torch.nn.Sequential(torch.nn.Linear(16, 16))
        >>> model = peft.get_peft_model(base, peft.LoraConfig(r=4, target_modules=["0"]))
        >>> lora.save(model, "saved")
        >>> "adapter_model.safetensors" in os.listdir("saved")
        True
    """
    write_adapters(Host.of(model), directory, compact=compact)


def write_adapters(
    host: Host, directory: PathLike, factor_dtype: torch.dtype | None = None, compact: bool = False
) -> None:
    for name, config in host.configs.items():
        check_base_is_original(name, config)
        if compact:
            check_can_be_compact(host.layers(name))
    state = state_of(host)
    sharded = any(hasattr(values, "device_mesh") for values in state.values())
    writes = not sharded or distributed.get_rank() == 0
    try:
        with staging_for(directory, writes) as staging:
            parts = read_parts(
                host, state, also=[a for a, c in host.configs.items() if not is_portable(c)]
            )
            if compact:
                export(host, staging, state, directory, **_embedding_options(host))
                _make_compact(host, staging, parts)
            else:
                with portable(host, state):
                    if factor_dtype is not None:
                        factors = filter(_FACTOR.search, state)
                        state |= {key: state[key].to(factor_dtype) for key in factors}
                    export(host, staging, state, directory, **_embedding_options(host))
                write_states(host, staging, parts, host.configs, with_config=True)
            stale = stale_files(staging, directory, host.configs if writes else ())
        for path in stale:
            path.unlink(missing_ok=True)
    finally:
        if sharded:
            distributed.barrier()
    for config in host.configs.values():
        limits = server_limits(config)
        if limits and not compact:
            warn(limits)


def _make_compact(host: Host, staging: Path, parts: dict[Layer, Parts]) -> None:
    for adapter in host.configs:
        folder = adapter_folder(staging, adapter)
        plain = own_copies(load_file(folder / ADAPTER_FILE))
        own = {layer: each for layer, each in parts.items() if layer.adapter == adapter}
        write_compact(folder / COMPACT_FILE, own, plain)
        for name in (ADAPTER_FILE, _DIFFUSERS_FILE):
            (folder / name).unlink(missing_ok=True)


def _embedding_options(host: Host) -> dict[str, Any]:
    """PEFT would save resized embeddings once more, beside an adapter's own copy of them."""
    wrappers = (each for each in host.base.modules() if isinstance(each, ModulesToSaveWrapper))
    has_copy = any(isinstance(each.original_module, nn.Embedding) for each in wrappers)
    if has_copy or all(hasattr(config, HOLDS_ITS_TABLES) for config in host.configs.values()):
        return {"save_embedding_layers": False}
    return {}


def write_states(
    host: Host, staging: Path, parts: dict[Layer, Parts], adapters: Iterable[str], with_config: bool
) -> None:
    """For the adapters that their plain files do not describe in full."""
    for adapter in adapters:
        own = {x: p for x, p in parts.items() if x.adapter == adapter}
        config = host.configs[adapter]
        if own and (mode_of(own).hides_parts or not is_portable(config)):
            is_rewritten = with_config and not is_portable(config)
            path = adapter_folder(staging, adapter) / STATE_FILE
            write_state(path, own, config if is_rewritten else None)


def stale_files(staging: Path, directory: PathLike, adapters: Iterable[str]) -> list[Path]:
    """Those that an earlier save to the same folder may have left, and that would not match."""
    stale = []
    for adapter in adapters:
        written = adapter_folder(staging, adapter)
        names = [STATE_FILE, COMPACT_FILE]
        if (written / COMPACT_FILE).exists():
            names += [ADAPTER_FILE, _DIFFUSERS_FILE]
        folder = adapter_folder(directory, adapter)
        stale += [folder / name for name in names if not (written / name).exists()]
    return stale


def adapter_folder(directory: PathLike, adapter: str) -> Path:
    if adapter == "default":
        return Path(directory)
    return Path(directory, adapter)


@contextmanager
def staging_for(directory: PathLike, writes: bool) -> Iterator[Path]:
    """A rank that does not write still takes part in gathering, so it gets a folder to discard."""
    with staged_directory(directory) if writes else tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


def state_of(host: Host) -> dict[str, Tensor]:
    with expecting_shards():
        return host.module.state_dict()


@torch.no_grad()
def read_parts(
    host: Host, state: dict[str, Tensor], also: Collection[str] = ()
) -> dict[Layer, Parts]:
    """Of each initialised adapter, with its skipped layers. ``state`` is left as plain LoRA."""
    layers: list[Layer] = []
    for adapter in host.configs:
        if adapter in also:
            layers += host.layers(adapter)
        else:
            layers += initialised_layers(host, adapter)
    return {
        layer: layer.read(state, layer.adapter in also)
        for layer in layers
        if layer.mode or layer.key("A") in state
    }


def initialised_layers(host: Host, adapter: str) -> list[Layer]:
    if adapter in host.configs:
        layers = host.layers(adapter)
    else:
        layers = []
    if any(layer.mode for layer in layers):
        return layers
    return []


def export(
    host: Host, staging: Path, state: dict[str, Tensor], destination: PathLike, **options: Any
) -> None:
    if host.is_peft_model:
        if (card := Path(destination, "README.md")).is_file():
            # PEFT updates a model card that it finds, and keeps its text.
            (staging / card.name).write_bytes(card.read_bytes())
        stock: Any = getattr(type(host.module), "_stock_class", type(host.module))
        stock.save_pretrained(host.module, str(staging), state_dict=state, **options)
        _remove_paths_from_card(host, staging / card.name)
    else:
        for adapter in host.configs:
            _write_injected(host, adapter, state, adapter_folder(staging, adapter))
    for adapter, config in host.configs.items():
        if not (path := adapter_folder(staging, adapter) / ADAPTER_FILE).is_file():
            continue
        record = as_metadata(host.layers(adapter))
        if record or any(COMPILED in key for key in state):
            # Copies, because Windows cannot replace a file that is mapped.
            tensors = own_copies({without(k, COMPILED): v for k, v in load_file(path).items()})
            _write(tensors, path, **record)
        if is_diffusers_model(host.base):
            _write_for_diffusers(host.base, config, path)


def _remove_paths_from_card(host: Host, card: Path) -> None:
    """PEFT names a local base by its path. Only the adapter's config needs that."""
    bases = [config.base_model_name_or_path or "" for config in host.configs.values()]
    if card.is_file():
        text = card.read_bytes().decode("utf-8", "surrogateescape")
        card.write_bytes(without_paths(text, bases).encode("utf-8", "surrogateescape"))


def _write_injected(host: Host, adapter: str, state: dict[str, Tensor], folder: Path) -> None:
    tensors = get_peft_model_state_dict(host.module, state, adapter)
    config = copy.deepcopy(host.configs[adapter])
    config.inference_mode = True
    config.save_pretrained(str(folder))
    _write({PEFT_PREFIX + key: values for key, values in tensors.items()}, folder / ADAPTER_FILE)


def _write_for_diffusers(model: nn.Module, config: Any, source: Path) -> None:
    """Without the metadata, diffusers takes each alpha to equal its rank."""
    if "UNet" in type(model).__name__:
        part = "unet"
    else:
        part = "transformer"
    tensors = {f"{part}.{k.removeprefix(PEFT_PREFIX)}": v for k, v in load_file(source).items()}
    settings = {f"{part}.{name}": value for name, value in config.to_dict().items()}
    metadata = json.dumps(settings, default=sorted)
    _write(tensors, source.with_name(_DIFFUSERS_FILE), lora_adapter_metadata=metadata)


def _write(tensors: dict[str, Tensor], path: Path, **metadata: str) -> None:
    save_file(own_copies(tensors), path, {"format": "pt", **metadata})
