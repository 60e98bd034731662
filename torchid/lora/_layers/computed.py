"""Factors that are only partly trained. To PEFT, and in a state dict, they are plain LoRA.

PEFT reads a factor through ``.weight``, so its own forward passes, merging and switching
hold unchanged. Torch's ``parametrize`` would do the same, but cannot be pickled, and a deep
copy shares its class with the original.
"""

import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._torch_internals import children_of

_SHARDED_WARNING = "A sharded 'cur' or 'residual' adapter"
# A weight is in the span of the frozen columns if it misses by at most this many roundings.
_ROUNDINGS = 8


def is_sharded(tensor: Tensor) -> bool:
    return any(hasattr(tensor, mark) for mark in ("device_mesh", "ds_id", "_fsdp_flattened"))


@contextmanager
def expecting_shards() -> Iterator[None]:
    """For our own readers of a state dict, which need no warning about sharded factors."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", _SHARDED_WARNING)
        yield


class Factor(nn.Module):
    """This one has no trained part. It is a buffer, since PEFT would thaw a frozen parameter."""

    frozen: Tensor

    def __init__(self, trained: nn.Parameter | None, frozen: Tensor) -> None:
        super().__init__()
        self.trained = trained
        self.register_buffer("frozen", frozen)

    def forward(self) -> Tensor:
        return self.join(self.trained, self.frozen)

    def join(self, trained: Any, frozen: Tensor) -> Tensor:
        return frozen

    def split(self, weight: Tensor) -> dict[str, Tensor]:
        """The parts that `join` turns into ``weight``."""
        return {"frozen": weight}

    def set_frozen(self, frozen: Tensor) -> None:
        self.frozen = frozen


class ColumnSelection(Factor):
    """An A whose rows are unit vectors. ``columns`` is None if another A has been loaded."""

    columns: Tensor | None

    def __init__(self, trained: nn.Parameter | None, frozen: Tensor) -> None:
        super().__init__(trained, frozen)
        self.register_buffer("columns", None, persistent=False)

    def set_frozen(self, frozen: Tensor) -> None:
        self.frozen = frozen
        columns = frozen.argmax(1)
        is_selection = torch.equal(frozen, selecting(columns, frozen.shape[1]).to(frozen))
        self.columns = columns if is_selection else None

    def _load_from_state_dict(self, *args: Any) -> None:
        super()._load_from_state_dict(*args)
        self.set_frozen(self.frozen)


def selecting(columns: Tensor, width: int) -> Tensor:
    """(len(columns), width)."""
    return functional.one_hot(columns, width).float()


class ThroughColumns(Factor):
    """B = C U."""

    def join(self, trained: Tensor, frozen: Tensor) -> Tensor:
        # Trainers cast parameters and leave buffers, and B must keep the dtype of the frozen A.
        return (frozen.flatten(1) @ trained.to(frozen.dtype)).view(frozen.shape)

    def split(self, weight: Tensor) -> dict[str, Tensor]:
        assert self.trained is not None
        if weight.shape != self.frozen.shape:
            return {"frozen": weight}
        if not is_sharded(self.trained) and torch.equal(weight.to(self.frozen), self()):
            return {"trained": self.trained.detach(), "frozen": self.frozen}
        B, C = (values.flatten(1).cpu().double() for values in (weight, self.frozen))
        core = torch.linalg.lstsq(C, B, driver="gelsd").solution
        if (C @ core - B).norm() > _ROUNDINGS * torch.finfo(weight.dtype).eps * B.norm():
            C, core = torch.linalg.qr(B)
        return {"trained": core.to(weight), "frozen": C.to(weight).reshape(weight.shape)}


class StackedRows(Factor):
    """The trained half, and then the frozen half that cancels where it began."""

    dim = 0

    def join(self, trained: Tensor, frozen: Tensor) -> Tensor:
        return torch.cat([trained, frozen.to(trained.dtype)], self.dim)

    def split(self, weight: Tensor) -> dict[str, Tensor]:
        return dict(zip(("trained", "frozen"), weight.tensor_split(2, self.dim), strict=True))


class StackedColumns(StackedRows):
    dim = 1


class _Owner(nn.Module):
    """Holds factors as submodules, and stores each under the key of the weight it stands for."""

    def _factors(self, prefix: str) -> Iterator[tuple[Factor, str, str]]:
        for name, child in children_of(self).items():
            if isinstance(child, Factor):
                if isinstance(self, nn.ParameterDict):
                    plain = name
                else:
                    plain = "weight"
                yield child, f"{prefix}{name}.", prefix + plain

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        state = super().state_dict(*args, **kwargs)
        for factor, inner, plain in self._factors(kwargs.get("prefix", "")):
            _refuse_hotswap(plain)
            trained = state.get(inner + "trained")
            # Sharded checkpoints find each tensor by its real name.
            if "_fsdp_wrapped_module" in inner or is_sharded(factor.trained):  # type: ignore[arg-type]
                warnings.warn(
                    f"{_SHARDED_WARNING} is not plain LoRA in the state dict. To use it "
                    "elsewhere, call lora.save on every rank.",
                    stacklevel=1,
                )
            else:
                state.pop(inner + "trained", None)
                state[plain] = factor.join(trained, state.pop(inner + "frozen"))
        return state

    def _load_from_state_dict(self, state: Any, prefix: str, *args: Any) -> None:
        for factor, inner, plain in self._factors(prefix):
            if plain in state:
                for name, values in factor.split(state.pop(plain)).items():
                    state[inner + name] = laid_out_as(values, getattr(factor, name))
        super()._load_from_state_dict(state, prefix, *args)


def _refuse_hotswap(key: str) -> None:
    """PEFT would write into a computed weight, and so change nothing.

    It has no hook for this. It does read the state dict before it writes anything.
    """
    for frame, _ in traceback.walk_stack(None):
        is_hotswap = frame.f_globals.get("__name__") == "peft.utils.hotswap"
        if is_hotswap and frame.f_locals.get("adapter_name") in key.split(".")[-2:]:
            raise ValueError(
                "This adapter has frozen parts, which hotswapping cannot replace. To serve it, "
                "load it with PeftModel.from_pretrained; or add the other with lora.load."
            )


class _Weight(_Owner):
    factor: Factor

    @property
    def weight(self) -> Tensor:
        return self.factor()


class ComputedLinear(_Weight, nn.Linear): ...  # type: ignore[override]


class ComputedConv1d(_Weight, nn.Conv1d): ...  # type: ignore[override]


class ComputedConv2d(_Weight, nn.Conv2d): ...  # type: ignore[override]


class ComputedConv3d(_Weight, nn.Conv3d): ...  # type: ignore[override]


class ComputedEntries(_Owner, nn.ParameterDict):
    """An embedding's factors, one for each adapter."""

    def __getitem__(self, key: str) -> Any:
        entry = getattr(self, key)
        if isinstance(entry, Factor):
            return entry()
        return entry

    def __setitem__(self, key: str, value: Any) -> None:
        # PEFT casts an entry by assigning it.
        if isinstance(entry := children_of(self).get(key), Factor):
            entry.to(value.device, value.dtype)
        else:
            super().__setitem__(key, value)

    def items(self) -> Any:
        """PEFT freezes and thaws what this yields."""
        for key in self:
            entry = getattr(self, key)
            if isinstance(entry, Factor):
                if entry.trained is None:
                    entry = entry.frozen.detach()
                else:
                    entry = entry.trained
            yield key, entry

    def values(self) -> Any:
        return (entry for _, entry in self.items())


COMPUTED: dict[type, type] = {
    nn.Linear: ComputedLinear,
    nn.Conv1d: ComputedConv1d,
    nn.Conv2d: ComputedConv2d,
    nn.Conv3d: ComputedConv3d,
    nn.ParameterDict: ComputedEntries,
}


def install(owner: Any, name: str, factor: Factor) -> None:
    """Put ``factor`` in the place of the parameter ``name``."""
    delattr(owner, name)
    owner.__class__ = COMPUTED.get(type(owner), type(owner))
    owner.add_module(name if isinstance(owner, nn.ParameterDict) else "factor", factor)


def laid_out_as(values: Tensor, like: Any) -> Tensor:
    """This rank's share of ``values``, if FSDP2 has sharded ``like``."""
    if not hasattr(like, "device_mesh") or hasattr(values, "device_mesh"):
        return values
    from torch.distributed.tensor import distribute_tensor

    return distribute_tensor(values, like.device_mesh, like.placements, src_data_rank=None)


def gathered(values: Any) -> Tensor:
    """Collective, if FSDP2 has sharded ``values``."""
    if hasattr(values, "full_tensor"):
        return values.full_tensor()
    return values
