"""The direction that a matching subset aims at: a sum that no few rows can take over."""

import torch
from torch import Tensor
from torch.nn import functional

from ..._numerics.precision import squared_norms
from ..._numerics.products import inner_products
from ..pool import Pool

# Rows are copies if their squared distance is under this share of their two squared lengths.
COPY = 2e-4
# A row counts as at most this many times the median length, and past that is not chosen.
_LONGEST = 5.0
# Copies are counted among a sample of this many rows, sketched to this width.
_SAMPLE = 2048
_SKETCH_WIDTH = 48
_CHANCE_COPIES = 1


class MatchingObjective:
    """The sum of the target's rows, or else the pool's. ``trust`` weighs the pool's rows."""

    def __init__(self, pool: Pool, target: Tensor | None, trust: Tensor | None) -> None:
        self.pool = pool
        lengths = pool.gathered(pool.rows.norms[0].sqrt()).float()
        self.unit = _median_length(lengths)
        lengths = lengths / self.unit
        if trust is None:
            self.trust = torch.ones_like(lengths)
        else:
            self.trust = (trust / trust.max()).float()
        self.eligible = (lengths > 0) & (lengths <= _LONGEST) & (self.trust > 0)
        self.ranking: Tensor | None = None
        if target is None:
            self.shares = self.trust * (_LONGEST / lengths).clamp(max=1) / self._copies()
            own = pool.own(self.shares).to(pool.rows.device)
            parts = (own[span] @ self.scaled(chunk[0]) for span, chunk in pool.rows.chunks())
            zero = torch.zeros(pool.rows.width, device=pool.rows.device)
            self.vector = pool.rows.total(sum(parts, zero))
        else:
            self.shares = torch.zeros_like(lengths)
            target = self.scaled(target)
            lengths = torch.linalg.vector_norm(target, dim=1)
            self.vector = (_LONGEST * _median_length(lengths) / lengths).clamp(max=1) @ target
            self.ranking = self.trust * pool.per_row(
                lambda rows: functional.normalize(self.scaled(rows)) @ self.vector
            )
        if not self.vector.any():
            if target is None:
                name = "embeddings"
            else:
                name = "target"
            raise ValueError(f"The rows of {name} add up to zero, so there is nothing to match.")

    def scaled(self, rows: Tensor) -> Tensor:
        return (rows / self.unit).float()

    def alignments(self, indices: Tensor, rows: Tensor) -> Tensor:
        own = self.shares[indices].to(rows.device) * squared_norms(rows)
        return (rows @ self.vector - own) * self.trust[indices].sqrt().to(rows.device)

    def shortlist(self, members: Tensor, least: int, most: int) -> Tensor:
        """The best aligned with a target, or else a sample in which copies count as one."""
        if self.ranking is None:
            clocks = torch.from_numpy(self.pool.random.exponential(size=len(members)))
            keys = self.shares[members] / clocks
        else:
            keys = self.ranking[members]
        eligible = self.eligible[members]
        count = max(least, min(most, int(eligible.sum())))
        order = keys.masked_fill(~eligible, -torch.inf).argsort(descending=True, stable=True)
        return members[order[:count]]

    def _copies(self) -> Tensor:
        """How many times each row is in the pool: exact in a small one, else from a sample."""
        pool = self.pool
        count = self.pool.rows.count
        projection = torch.randn(
            _SKETCH_WIDTH, pool.rows.width, generator=torch.Generator().manual_seed(0)
        )

        def sketch(rows: Tensor) -> Tensor:
            return inner_products(self.scaled(rows)[None], projection.to(rows.device)[None])[0]

        sample = sketch(pool.take(pool.sample(None, _SAMPLE)))
        bar = (1 - COPY) / 2 * squared_norms(sample)

        def matches(rows: Tensor) -> Tensor:
            sketched = sketch(rows)
            margins = inner_products(sketched[None], sample[None])[0].sub_(bar)
            return (margins > (1 - COPY) / 2 * squared_norms(sketched)[:, None]).sum(1).float()

        others = pool.per_row(matches, _SAMPLE) - _CHANCE_COPIES
        return 1 + others.clamp_min(0) * count / len(sample)


def _median_length(lengths: Tensor) -> float:
    if lengths.any():
        return float(lengths[lengths > 0].median())
    return 1.0
