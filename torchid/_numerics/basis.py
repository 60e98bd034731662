"""The chosen rows and an orthonormal basis of their span, grown a block at a time."""

import torch
from torch import Tensor

from .memory import from_host
from .panel import Panel, pivot_and_filter, whitening, whitening_near_identity
from .precision import squared_norms
from .products import inner_products, multiply
from .rows import Rows

# A residual this many roundings of its row's length is noise, not a direction.
_SPENT_ROUNDINGS = 8
_GIVEN_BLOCK = 128
_ITERATIONS = 3


class Basis:
    """``vectors[:, :j]`` spans the rows ``indices[:, :j]``. A spent pivot's vector is zero."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.size = 0
        self.indices = torch.empty(rows.batch, 0, dtype=torch.int64, device=rows.device)
        self.live = torch.empty(rows.batch, 0, dtype=torch.bool, device="cpu")
        self._storage = torch.empty(rows.batch, 0, rows.width, dtype=rows.dtype, device=rows.device)

    @classmethod
    def of(cls, rows: Rows, indices: Tensor) -> "Basis":
        basis = cls(rows)
        basis.add_rows(indices)
        return basis

    @property
    def vectors(self) -> Tensor:
        return self._storage[:, : self.size]

    def residuals(self, block: Tensor) -> Tensor:
        """``block`` (B, m, d) less its components in the basis."""
        if self.size == 0:
            return block
        return block - multiply(inner_products(block, self.vectors), self.vectors)

    def panel(self, indices: Tensor) -> Panel:
        limits = torch.finfo(self.rows.dtype)
        block = self.rows.take(indices)
        norms = squared_norms(block)[:, None].to(block.dtype)
        if not block.is_cpu:
            block = self.residuals(block)  # A second projection costs less there than a wait.
        for _ in range(2 if block.is_cpu else 1):
            block = self.residuals(block)
            both = self.rows.shared(torch.cat([norms, inner_products(block, block)], dim=1))
            original = both[:, 0].real
            gram = both[:, 1:].contiguous()
            remaining = gram.diagonal(dim1=1, dim2=2).real
            # One projection leaves rounding errors along the basis, which
            # matter once little else is left.
            if self.size == 0 or bool((remaining >= 1e3 * limits.eps * original).all()):
                break
        noise = (_SPENT_ROUNDINGS * limits.eps) ** 2 * original + limits.tiny / limits.eps
        live = remaining > noise
        if not live.all():
            gram = gram * (live[:, :, None] & live[:, None, :])
        return Panel(indices, block, gram)

    def extend(self, panel: Panel) -> int:
        """Append the leading candidates that one step can orthonormalise; return how many."""
        transform = whitening(panel.gram)
        count = transform.shape[-1]
        vectors = multiply(from_host(transform, panel.residuals), panel.residuals[:, :count])
        # Twice: the first pass amplifies rounding errors, the second removes them.
        vectors = self.residuals(vectors)
        gram = inner_products(vectors, vectors)
        if vectors.is_cpu:
            transform = whitening(self.rows.shared(gram))
            count = transform.shape[-1]
            vectors = multiply(from_host(transform, vectors), vectors[:, :count])
        else:
            vectors = multiply(whitening_near_identity(gram, _ITERATIONS), vectors)
        self._append(panel.indices[:, :count], vectors, transform.diagonal(dim1=1, dim2=2) != 0)
        return count

    def extend_all(self, panel: Panel, *, repivot: bool) -> None:
        """Append every candidate, however dependent, in as many steps as that takes."""
        while (count := self.extend(panel)) < panel.indices.shape[1]:
            panel = self.panel(panel.indices[:, count:])
            if repivot:
                panel = panel.reorder(pivot_and_filter(panel.gram, 0.0, panel.gram.shape[1]))

    def add_rows(self, indices: Tensor) -> None:
        """Take the given rows as pivots, in their order."""
        for block in indices.split(_GIVEN_BLOCK, dim=1):
            self.extend_all(self.panel(block), repivot=False)

    def _append(self, indices: Tensor, vectors: Tensor, live: Tensor) -> None:
        size = self.size + indices.shape[1]
        if size > self._storage.shape[1]:
            storage = vectors.new_empty(self.rows.batch, size + self.size, self.rows.width)
            storage[:, : self.size] = self.vectors
            self._storage = storage
        self._storage[:, self.size : size] = vectors
        self.indices = torch.cat([self.indices, indices], dim=1)
        self.live = torch.cat([self.live, live], dim=1)
        self.size = size
