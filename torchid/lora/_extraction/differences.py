"""How the reference differs from the model: in the adapted layers, and in all else."""

import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._modeling.view import stores_transposed
from ..._numerics.precision import working_dtype
from .._layers.matrices import Dense, LowRank, SourceMatrix
from .._layers.modes.base import Factors
from .weights import Weights, are_equal, is_within

# Settings that say how a model was saved, trained or is called, and not what it computes.
_INERT = re.compile(
    r"^_|version|dtype|dropout|pdrop|token_id|label|problem_type|architectures|auto_map|use_cache"
    r"|quantization|initializer|vocab_size|output_|return_dict|gradient_checkpointing"
)
# Independent weights differ by about 1.4 times their norm, and a finetune's by far less than 1.
_FAR = 1.0


class TokenRows(NamedTuple):
    indices: list[int]
    values: Tensor


@dataclass
class Differences:
    """What differs outside the adapted layers' weights."""

    carried: dict[str, Tensor] = field(default_factory=dict)
    # Lighter forms of embeddings and heads, by their weights' names.
    token_rows: dict[str, TokenRows] = field(default_factory=dict)
    table_factors: dict[str, Factors] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)
    not_worth_carrying: list[str] = field(default_factory=list)
    vocabulary: int | None = None  # The reference's, if it has another size.
    notes: list[str] = field(default_factory=list)
    # The factors of adapters on raw parameters, by their layers' names.
    parameters: dict[str, Factors | str] = field(default_factory=dict)

    @property
    def sizes(self) -> dict[str, int]:
        """The bytes that each tensor adds to the adapter."""
        sizes = {name: values.nbytes for name, values in self.carried.items()}
        sizes |= {name: rows.values.nbytes for name, rows in self.token_rows.items()}
        return sizes | {name: x.A.nbytes + x.B.nbytes for name, x in self.table_factors.items()}


def layer_difference(own: Weights, other: Weights, name: str) -> SourceMatrix:
    """(outputs, inputs). An adapter on the same weight stays as its two factors."""
    weight = own.matrix(name)
    theirs = other.matrix(name)
    like: Any = {"device": weight.device, "dtype": working_dtype(weight.dtype)}
    adapters = other.adapters(name)
    is_equal = are_equal(weight, theirs)
    factors = [
        (x.scaling * x.factor("B").flatten(1).to(**like), x.factor("A").flatten(1).to(**like))
        for x in adapters
    ]
    if is_equal and not any(x.variant for x in adapters):
        empty = torch.zeros(len(weight), 1, **like), torch.zeros(1, weight.shape[1], **like)
        Bs, As = zip(*factors or [empty], strict=True)
        Q, R = (each.to(weight.device) for each in torch.linalg.qr(torch.cat(Bs, 1).cpu()))
        return LowRank(Q, R @ torch.cat(As))
    merged = theirs.to(**like, copy=True, memory_format=torch.contiguous_format)
    for layer, (B, A) in zip(adapters, factors, strict=True):
        merged.addmm_(B, A)
        if layer.variant:  # DoRA gives each output's weights a length of their own.
            lengths = layer.module.lora_magnitude_vector[layer.adapter].weight.flatten()
            merged *= (lengths.to(**like) / merged.norm(dim=1))[:, None]
    return Dense(merged.sub_(weight))


def compare(
    own: Weights,
    other: Weights,
    adapted: set[str],
    adapted_parameters: set[str],
    unadaptable: set[str],
    host: str,
    carry: bool,
) -> Differences:
    """Refuses models that do not match, or that are equal. ``host`` holds all that PEFT saves.

    ``unadaptable`` layers take no adapter that works, and so are carried.
    """
    found = Differences(vocabulary=_check_shapes(own, other, carry))
    blocks = [block for stack in own.stacks(adapted) for block in stack]
    wrapped = [name for name, module in own.called.items() if module is not own.owners[name]]
    distances: dict[str, float] = {}
    tied: dict[Tensor, Tensor] = {}
    parameters_differ = False
    for name, (module, part) in own.places.items():
        if module in adapted and part == "weight":
            distances[module] = _distance(own, other, module)
            continue
        # A tied tensor is read once, since embeddings are large.
        known = None
        if not other.adapters(module):
            known = tied.get(other.stored(name))
        if known is None:
            values = _merged(own, other, name)
        else:
            values = known
        if _are_alike(own.values(name), values):
            continue
        if name in adapted_parameters:
            parameters_differ = True
            continue
        _check_finite(name, values)
        is_layer = values.ndim > 1 and any(is_within(name, block) for block in blocks)
        is_layer &= not isinstance(own.owners[module], nn.Embedding) and module not in unadaptable
        can_be_saved = is_within(module, host) and module != host and not own.is_packed(name)
        can_be_saved &= module in adapted or not any(is_within(x, module) for x in wrapped)
        is_saved_anyway = own.saved_whole(module) is not None
        if is_saved_anyway or (carry and can_be_saved and not is_layer):
            values = values.to(own.stored(name), copy=known is None)
            is_plain = not other.adapters(module)
            if is_plain:
                found.carried[name] = tied.setdefault(other.stored(name), values)
            else:
                found.carried[name] = values
        else:
            found.left_out.append(name)
    if not parameters_differ:
        _check_some_differ(found, list(distances.values()))
    unrelated = [n for n, far in distances.items() if far > _FAR and _is_unrelated(own, other, n)]
    _check_adapted_layers(own, distances, unrelated, unadaptable, blocks)
    found.left_out += other_settings(own, other)
    return found


def _are_alike(ours: Tensor, theirs: Tensor) -> bool:
    """Zeros are zeros at any size, as BART's bias of the logits is after tokens were added."""
    if ours.shape != theirs.shape:
        return not (ours.any() or theirs.any())
    return are_equal(ours, theirs)


def _is_unrelated(own: Weights, other: Weights, module: str) -> bool:
    """Even after a large change, a finetune's weight holds its base's about once."""
    if other.adapters(module):
        return False
    ours = own.matrix(module).float()
    theirs = other.matrix(module).to(ours)
    return float((ours * theirs).sum()) < float(ours.square().sum()) / 2


def _check_adapted_layers(
    own: Weights,
    distances: dict[str, float],
    unrelated: list[str],
    unadaptable: set[str],
    blocks: list[str],
) -> None:
    idle = [name for name, distance in distances.items() if distance and name in unadaptable]
    if idle:
        raise ValueError(
            f"{idle[0]} differs, but the model reads its weight without calling it, so its adapter "
            "would never run. Put it in exclude_modules, and it is carried."
        )
    if _config(own) is None:
        return  # Only a checkpoint is loaded anew, with other random values where it lacks some.
    if 2 * len(unrelated) > max(len(distances), 2):
        raise ValueError(
            f"Most layers are unrelated to the reference's, such as {unrelated[0]}. Name the model "
            "that it was finetuned from."
        )
    outside = [name for name in unrelated if not any(is_within(name, block) for block in blocks)]
    heads = [name for name in outside if not isinstance(own.owners[name], nn.Embedding)]
    if heads:
        raise ValueError(
            f"{heads[0]} is unrelated to the reference's, as a new head is, which starts at other "
            "random values whenever it is loaded. Put it in modules_to_save, and it is carried."
        )


def unmatched_weights(own: Weights, other: Weights) -> list[str]:
    """The tensors that differ, outside the layers that have an adapter."""
    _check_shapes(own, other, carry=True)
    found = []
    for name, (module, _) in own.places.items():
        has_adapter = own.adapters(module) or other.adapters(module)
        if not (
            has_adapter or own.is_packed(name) or _are_alike(own.values(name), other.values(name))
        ):
            found.append(name)
    return found


def _merged(own: Weights, other: Weights, name: str) -> Tensor:
    module, part = own.places[name]
    if part != "weight" or not other.adapters(module):
        return other.values(name)
    base = own.values(name)
    change = layer_difference(own, other, module).rows(slice(None))
    return base + (change.T if stores_transposed(own.owners[module]) else change).reshape(
        base.shape
    )


def _distance(own: Weights, other: Weights, module: str) -> float:
    size = layer_difference(own, other, module).for_columns.norm()
    _check_finite(f"{module}.weight", size)
    return float(size) / max(float(own.matrix(module).float().norm()), 1e-30)


def _check_finite(name: str, values: Tensor) -> None:
    if not values.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity in one of the models. Load them again.")


def _check_some_differ(found: Differences, distances: list[float]) -> None:
    if any(distances):
        return
    others = [*found.carried, *found.left_out]
    if others:
        raise ValueError(
            f"The models are equal in every adapted layer, and differ only elsewhere, as in "
            f"{others[0]}. Put the adapter on the layers that differ."
        )
    raise ValueError("The reference equals the model, so there is nothing to extract.")


def _check_shapes(own: Weights, other: Weights, carry: bool) -> int | None:
    """Returns the reference's vocabulary size, if the model must be resized to it."""
    advice = "Load the base in the reference's class, and with its num_labels if it has any."
    for first, second, owner in ((own, other, "reference"), (other, own, "model")):
        absent = [name for name in first.places if name not in second.places]
        if absent:
            raise ValueError(f"The models do not match: the {owner} has no {absent[0]}. {advice}")
    sizes = [vocabulary_of(each) for each in (own, other)]
    resized = None
    for name, (module, _) in own.places.items():
        shapes = own.shape(name), other.shape(name)
        if shapes[0] == shapes[1]:
            continue
        changed = [list(pair) for pair in zip(*shapes, strict=False) if pair[0] != pair[1]]
        if len(shapes[0]) != len(shapes[1]) or changed != [sizes]:
            raise ValueError(
                f"The models do not match: {name} is {shapes[0]} in the model, and {shapes[1]} "
                f"in the reference. {advice}"
            )
        if not carry or own.called[module] is not own.owners[module]:
            raise ValueError(
                f"The reference has {sizes[1]:,} tokens, and the model {sizes[0]:,}. Call "
                f"resize_token_embeddings({sizes[1]}) before adding the adapter, or let the "
                "adapter carry the embeddings."
            )
        resized = sizes[1]
    return resized


def _config(weights: Weights) -> Any:
    config = getattr(weights.called[""], "config", None)
    if hasattr(config, "get_text_config"):
        return config
    return None


def vocabulary_of(weights: Weights) -> int | None:
    config = _config(weights)
    return config and getattr(config.get_text_config(), "vocab_size", None)


def other_settings(own: Weights, other: Weights) -> list[str]:
    first, second = (_settings(c.to_dict()) if (c := _config(x)) else {} for x in (own, other))
    return [f"config.{key}" for key, value in first.items() if second.get(key, value) != value]


def _settings(config: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in ((k, v) for k, v in config.items() if not _INERT.search(str(k))):
        if isinstance(value, dict):
            inner = _settings(value)
        else:
            inner = {"": value}
        flat |= {f"{key}.{name}".removesuffix("."): each for name, each in inner.items()}
    return flat
