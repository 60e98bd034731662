"""Add one saved adapter to a model, in the mode and with the ranks that it was saved with."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from peft import PeftModel, get_peft_model, set_peft_model_state_dict
from peft.utils import load_peft_weights
from torch import Tensor, nn

from ..._modeling.hub import BASE_FOLDER, find_file
from ..._storage.files import PathLike
from .._layers.computed import expecting_shards
from .._layers.hosts import Host
from .._layers.layer import Layer
from .._layers.modes import BASIS, Mode, mode_with
from .._layers.modes.base import Parts, SkeletonIndices
from .compact import Compact, read_compact
from .folders import (
    CONFIG_FILE,
    check_layers_match,
    file_key,
    may_be_on_hub,
    open_adapter,
    weights_file,
)
from .record import AdapterRecord, read_record
from .state_file import ADAPTER_FILE, COMPACT_FILE, STATE_FILE, WAY_OUT, State, read_state


@dataclass(frozen=True)
class SavedAdapter:
    folder: Path
    config: Any
    record: AdapterRecord | None
    state: State | None
    compact: Compact | None

    @classmethod
    def open(cls, folder: PathLike) -> "SavedAdapter":
        config = open_adapter(folder, may_be_compact=True)
        path = Path(folder, weights_file(str(folder)))
        if path.name == COMPACT_FILE:
            compact = read_compact(path)
            return cls(path.parent, config, read_record(path), None, compact)
        state = read_state(path.with_name(STATE_FILE))
        return cls(path.parent, config, read_record(path), state, None)

    @property
    def mode(self) -> Mode:
        known = self.state or self.record
        return known.mode if known else BASIS

    def skeleton_of(self, layer: Layer) -> SkeletonIndices:
        if self.record is None:
            return SkeletonIndices()
        return self.record.skeletons.get(layer.name, SkeletonIndices())

    def add_to(self, model: nn.Module, name: str) -> Any:
        """Returns the ``PeftModel``. If there was one, its active adapter stays."""
        base = model.get_base_model() if isinstance(model, PeftModel) else model
        check_layers_match(base, self.folder, self.config)
        if self.compact is not None:
            adapted = self._with_fresh_adapter(model, name, {})
            self.compact.check_base(Host(adapted).layers(name))
            load_tensors(adapted, name, self.compact.others)
        elif self.state is not None and self.state.settings:
            adapted = self._with_fresh_adapter(model, name, self.state.settings)
            load_all_but_factors(adapted, self.folder, Host(adapted).layers(name))
        elif isinstance(model, PeftModel):
            adapted = model
            PeftModel.load_adapter(model, str(self.folder), name, is_trainable=True)
        else:
            adapted = PeftModel.from_pretrained(model, str(self.folder), name, is_trainable=True)
        self._restore(Host(adapted), name)
        return adapted

    def _with_fresh_adapter(self, model: nn.Module, name: str, settings: dict[str, Any]) -> Any:
        vars(self.config).update(settings, inference_mode=False)
        if isinstance(model, PeftModel):
            model.add_adapter(name, self.config)
            return model.train(model.training)
        return get_peft_model(model, self.config, name).train(model.training)

    def _restore(self, host: Host, name: str) -> None:
        layers = {layer: self._parts_of(layer) for layer in host.layers(name)}
        for layer, parts in layers.items():
            if parts is None:
                continue
            layer.write(parts)
            is_skipped = self.record is not None and layer.name not in self.record.ranks
            if mode_with(parts) is self.mode and not is_skipped:
                layer.mark(self.mode, self.skeleton_of(layer))
        if any(layers.values()):
            host.record_ranks(name)

    def _parts_of(self, layer: Layer) -> Parts | None:
        if self.state is not None:
            return self.state.parts.get(layer.name)
        if self.record is None or layer.name not in self.record.ranks:
            return None
        skeleton = self.skeleton_of(layer)
        if self.compact is not None:
            return self.compact.expanded(layer, self.mode, skeleton)
        # Beyond this rank, the file's factors are padding.
        rank = self.record.ranks[layer.name] * self.mode.rank_multiple
        B = layer.factor("B").detach().flatten(1)[:, :rank].clone()
        A = layer.factor("A").detach().flatten(1)[:rank].clone()
        try:
            return self.mode.imported(B, A, skeleton, layer.weight, layer.scaling)
        except ValueError as error:
            raise ValueError(
                f"{self.folder} has no {STATE_FILE}, and {layer.name} cannot train on in "
                f"{self.mode.name!r} mode: {error} {WAY_OUT}"
            ) from None


def local_folder(directory: PathLike, subfolder: str = "") -> Path | None:
    """That which holds this adapter's files, which a hub's are first downloaded to."""
    if Path(directory).is_dir() or not may_be_on_hub(directory):
        folder = Path(directory, subfolder)
        return folder if (folder / CONFIG_FILE).is_file() else None
    prefix = f"{subfolder}/" if subfolder else ""
    config = find_file(str(directory), prefix + CONFIG_FILE)
    if config is None:
        return None
    for file in (ADAPTER_FILE, COMPACT_FILE, STATE_FILE, f"{BASE_FOLDER}/config.json"):
        find_file(str(directory), prefix + file)
    return config.parent


def load_all_but_factors(model: Any, directory: PathLike, layers: list[Layer]) -> Any:
    replaced = {file_key(layer, which) for layer in layers for which in "AB"}
    saved = load_peft_weights(str(directory), device="cpu")
    others = {key: value for key, value in saved.items() if key not in replaced}
    return load_tensors(model, layers[0].adapter, others)


def load_tensors(model: Any, adapter: str, tensors: dict[str, Tensor]) -> Any:
    with expecting_shards():
        outcome = set_peft_model_state_dict(model, dict(tensors), adapter_name=adapter)
    outcome.missing_keys.clear()
    return outcome
