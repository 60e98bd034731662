"""Leave out the carried embeddings that add little for their size."""

import math

from torch import Tensor, nn

from .closeness import measure
from .differences import Differences
from .walk import CallInputs, Walk
from .weights import Weights

# A table is questioned from this share of the factors' bytes,
_LARGE = 0.1
# and must bring the adapter this many times closer for each doubling of its size.
_WORTH = 1.15


def leave_out_idle_tables(
    found: Differences,
    fitted: Walk,
    base: Weights,
    reference: Walk,
    samples: list[list[CallInputs]],
    factor_bytes: int,
    can_skip: bool,
) -> None:
    """Changes ``found`` and the fitted copy. Each of the ``samples`` must allow it."""
    tables = _large_tables(found, base, factor_bytes)
    if not (tables and samples):
        return

    def divergences() -> list[float]:
        return [measure(reference, [fitted], each, can_skip)[0].divergence for each in samples]

    with_all = divergences()
    for names in tables:
        doublings = math.log2(1 + found.carried[names[0]].nbytes / factor_bytes)
        bars = [_WORTH**doublings * each for each in with_all]
        for name in names:
            fitted.weights.stored(name).data = base.values(name)
        if all(now <= bar for now, bar in zip(divergences(), bars, strict=True)):
            for name in names:
                del found.carried[name]
            found.not_worth_carrying += names
        else:
            for name in names:
                fitted.weights.stored(name).data = found.carried[name]


def _large_tables(found: Differences, base: Weights, factor_bytes: int) -> list[list[str]]:
    """The largest first, each under the names of all that is tied to it."""
    names_of: dict[Tensor, list[str]] = {}
    for name, values in found.carried.items():
        names_of.setdefault(values, []).append(name)
    tables = []
    for values, names in sorted(names_of.items(), key=lambda item: -item[0].nbytes):
        modules = [base.places[name][0] for name in names]
        is_table = any(isinstance(base.owners[module], nn.Embedding) for module in modules)
        is_optional = all(base.saved_whole(module) is None for module in modules)
        has_added_tokens = base.shape(names[0]) != tuple(values.shape)
        is_large = values.nbytes > _LARGE * factor_bytes
        if is_table and is_optional and is_large and not has_added_tokens:
            tables.append(names)
    return tables
