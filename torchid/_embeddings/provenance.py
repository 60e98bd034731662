"""What made some embeddings, so that a pool is not compared with a target from another space.

A store has it in its manifest, and a tensor as an attribute, which any operation on it drops.
"""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .._storage.files import file_checksum
from .._storage.manifest import MANIFEST, Manifest
from .store.store import WARM_UP_FILE

Provenance = dict[str, Any]
_ATTRIBUTE = "_torchid_origin"
_COMPARED = ("kind", "seed", "parameters", "trainable", "adapter", "head")
WARM_GRADIENTS = "warm gradients"
_VALUES = 16
# Loose enough for the same weights in bfloat16.
_TOLERANCE = 0.02


def sketch_of_weights(parameters: Iterable[Tensor]) -> list[float]:
    """From a few entries of each matrix: quick at any size, unlike a checksum."""
    total = torch.zeros(_VALUES, device="cpu")
    for parameter in parameters:
        is_plain = type(parameter.data) is Tensor and not parameter.is_meta
        if is_plain and parameter.ndim > 1 and parameter.is_floating_point():
            entries = parameter.detach()[-1].flatten()[:_VALUES].float().cpu()
            total[: len(entries)] += functional.normalize(entries, dim=0)
    return total.tolist()


def with_provenance(embeddings: Tensor, provenance: Provenance) -> Tensor:
    setattr(embeddings, _ATTRIBUTE, provenance)
    return embeddings


def provenance_of(embeddings: Any) -> Provenance:
    if isinstance(embeddings, str | os.PathLike):
        folder = Path(embeddings).expanduser()
        if (folder / MANIFEST).is_file():
            manifest = Manifest.read(folder)
            found = manifest.settings | {"sketch": manifest.model.get("sketch")}
            if (folder / WARM_UP_FILE).is_file():
                found["adapter"] = file_checksum(folder / WARM_UP_FILE)
            return found
    if isinstance(embeddings, Tensor):
        return dict(vars(embeddings).get(_ATTRIBUTE, {}))
    return {}


def is_interpolated(embeddings: Any) -> bool:
    """A folder of stores counts if any of them does."""
    parts = [embeddings]
    if isinstance(embeddings, str | os.PathLike):
        parts += [path.parent for path in Path(embeddings).expanduser().glob(f"*/{MANIFEST}")]
    return any(provenance_of(part).get("skeleton") for part in parts)


def check_comparable(pool: Provenance, target: Provenance) -> None:
    if not (pool and target):
        return
    for name in (name for name in _COMPARED if pool.get(name) != target.get(name)):
        if name == "trainable":
            raise ValueError(
                "target and embeddings are gradients of other parameters, or of an adapter under "
                "another name. Embed the target with the same model, and with like=embeddings."
            )
        if name in ("adapter", "head") or WARM_GRADIENTS in (pool.get("kind"), target.get("kind")):
            raise ValueError(
                "These gradients were taken under two adapters, or projected in two ways, and "
                "cannot be compared. Embed the new rows with gradient_embeddings(like=STORE)."
            )
        raise ValueError(
            f"target was embedded with {name}={target.get(name)!r}, but embeddings with "
            f"{pool.get(name)!r}. Embed both with the same model and settings."
        )
    if pool.get("sketch") and target.get("sketch"):
        ours, theirs = (torch.tensor(each["sketch"]).view(-1, _VALUES) for each in (pool, target))
        if ((ours - theirs).norm(dim=1) > _TOLERANCE * ours.norm(dim=1)).any():
            message = "target and embeddings come from models with other weights"
            if pool["kind"] == "gradients":
                raise ValueError(f"{message}. Embed both with the same model and adapter.")
            raise ValueError(
                f"{message}. Embed both with one model. If the two share a space, as a retriever's "
                "towers do, pass target.clone()."
            )


def head_setting(is_wide: bool, earlier: Provenance) -> Provenance:
    """A store that was begun with a head's classes folded together goes on so."""
    if is_wide and (not earlier or "head" in earlier):
        return {"head": "wide"}
    return {}
