"""Carry a weight only where it pays for its bytes, and in its lightest form that does."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from ..._numerics.precision import squared_norms, working_dtype
from .._layers.matrices import Dense, balanced
from .._layers.modes.base import Factors
from .differences import Differences, TokenRows
from .directions import leading_directions
from .head import head_of
from .weights import Weights, is_within

# A table is questioned from this share of the factors' bytes.
_LARGE = 0.1
# An adapter must be this many times closer for each doubling of its size,
# and once more if it is no longer plain LoRA.
_WORTH = 1.15
# Divergences under this share of the base's count as equal.
_NEGLIGIBLE = 1e-4
# A new fit cannot make up for weights whose loss multiplies the divergence by this much.
_HOPELESS = 10.0
# A row that has moved by this share of its length is a new token's.
_NEW = 0.7


@dataclass(frozen=True)
class Candidate:
    differences: Differences
    factors: dict[str, Factors | str]


@dataclass(frozen=True, kw_only=True)
class Economy:
    """``measure`` gives (candidates, samples) divergences, like ``base_divergences`` (samples,)."""

    base: Weights
    factor_bytes: int
    rank: int | None  # Of a table's factors, if PEFT allows it any.
    measure: Callable[[list[Candidate]], Tensor]
    base_divergences: Tensor
    fit: Callable[[Differences], Candidate]
    generator: torch.Generator
    # A mean divergence hardly shows that a chat never ends, so these tokens are seen to apart.
    new_ends: list[int]
    data_has_ends: bool

    def lightest(self, best: Candidate) -> Candidate:
        """From the candidate that carries everything."""
        for names in self._large_tables(best.differences):
            forms = self._forms(best.differences, names)
            candidates = [*(replace(best, differences=each) for each in forms), best]
            best = candidates[_first_that_pays(self._costs(candidates))]
        found = best.differences
        if not found.sizes or self._needs_carrying(found):
            return best
        dropped = [*found.not_worth_carrying, *found.sizes]
        nothing = replace(
            found, carried={}, token_rows={}, table_factors={}, not_worth_carrying=dropped
        )
        plain = replace(best, differences=nothing)
        costs = self._costs([plain, best])
        if _first_that_pays(costs) == 0 and not self.new_ends:
            return plain
        if (costs[0] > _HOPELESS * costs[1]).any():
            return best
        plain = self.fit(nothing)
        costs[0] = self._costs([plain])[0]
        return [plain, best][_first_that_pays(costs)]

    def _costs(self, candidates: list[Candidate]) -> Tensor:
        costs = self.measure(candidates) + _NEGLIGIBLE * self.base_divergences
        for cost, candidate in zip(costs, candidates, strict=True):
            extra = sum(candidate.differences.sizes.values())
            if extra:
                cost *= _WORTH ** (1 + math.log2(1 + extra / self.factor_bytes))
        return costs

    def _needs_carrying(self, found: Differences) -> bool:
        modules = [self.base.places[name][0] for name in found.sizes]
        would_never_end = bool(self.new_ends) and not self.data_has_ends
        is_needed = found.vocabulary is not None or would_never_end
        return is_needed or any(map(self.base.saved_whole, modules))

    def _large_tables(self, found: Differences) -> list[list[str]]:
        """Embeddings and heads, the largest first, each with the names that it is tied to."""
        names_of: dict[Tensor, list[str]] = {}
        for name, values in found.carried.items():
            names_of.setdefault(values, []).append(name)
        tables = []
        for values, names in sorted(names_of.items(), key=lambda item: -item[0].nbytes):
            modules = [self.base.places[name][0] for name in names]
            is_large = values.ndim == 2 and values.nbytes > _LARGE * self.factor_bytes
            is_optional = not any(map(self.base.saved_whole, modules))
            if is_large and is_optional and any(map(self._is_table, modules)):
                tables.append(names)
        return tables

    def _is_table(self, module: str) -> bool:
        owner = self.base.owners[module]
        return isinstance(owner, nn.Embedding) or owner in self._token_tables()

    def _token_tables(self) -> list[nn.Module]:
        model = self.base.called[""]
        if not hasattr(model, "get_output_embeddings") or model.main_input_name != "input_ids":
            return []
        return [model.get_input_embeddings(), model.get_output_embeddings()]

    def _forms(self, found: Differences, names: list[str]) -> Iterator[Differences]:
        """From the lightest up. Each holds the rows of new tokens, which the base draws anew."""
        wanted = found.carried[names[0]]
        others = {name: values for name, values in found.carried.items() if name not in names}
        without = replace(found, carried=others)
        dropped = [*found.not_worth_carrying, *names]
        own = self.base.values(names[0])[: len(wanted)]
        change = wanted[: len(own)].to(working_dtype(own.dtype)) - own
        moved = squared_norms(change)
        added = list(range(len(own), len(wanted)))
        new = (moved > _NEW**2 * squared_norms(own)).nonzero()[:, 0].tolist() + added
        changed = moved.nonzero()[:, 0].tolist() + added
        if head_of(self.base) in names:
            new = sorted({*new, *self.new_ends} & {*changed})
        if not new:
            yield replace(without, not_worth_carrying=dropped)
        if not self._can_wrap(names, others):
            return
        if new and len(new) < min(len(changed), len(wanted) / 2):
            rows = found.token_rows | {names[0]: TokenRows(new, wanted[new])}
            yield replace(without, token_rows=rows, not_worth_carrying=dropped)
        # PEFT would merge a tied table's factors twice.
        if changed and not new and self.rank and len(names) == 1 and self.rank < len(changed):
            factors = self._factors(change, self.base.places[names[0]][0], self.rank)
            yield replace(without, table_factors=found.table_factors | {names[0]: factors})
        if 0 < len(changed) < len(wanted) / 2:
            rows = found.token_rows | {names[0]: TokenRows(changed, wanted[changed])}
            yield replace(without, token_rows=rows)

    def _can_wrap(self, names: list[str], others: dict[str, Tensor]) -> bool:
        """Only a table that is called with its input alone, and that nothing else wraps."""
        modules = [self.base.places[name][0] for name in names]
        owner = self.base.owners[modules[0]]
        is_ordinary = type(owner) is nn.Embedding and len(names) == 1
        is_wrapped = any(self.base.called[each] is not self.base.owners[each] for each in modules)
        copied = {self.base.places[name][0] for name in others}
        is_copied = any(is_within(module, outer) for module in modules for outer in copied)
        return (is_ordinary or owner in self._token_tables()) and not (is_wrapped or is_copied)

    def _factors(self, change: Tensor, module: str, rank: int) -> Factors:
        if isinstance(self.base.owners[module], nn.Embedding):
            change = change.T
        found = leading_directions(Dense(change), rank, generator=self.generator)
        B, A = balanced(found.U * found.values, found.Vh)
        return Factors(B, A, None, None, float(found.errors[-1]))


def _first_that_pays(costs: Tensor) -> int:
    """The first candidate that no later one beats on any sample."""
    for place in range(len(costs) - 1):
        if (costs[place] <= costs[place + 1 :]).all():
            return place
    return len(costs) - 1
