"""Column IDs of arrays and of operators, by rank or by SciPy's precision."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from .._numerics.factorization import Factorization
from .._numerics.interpolation import interpolate
from .._numerics.precision import full_precision, squared_magnitudes
from .._numerics.rows import Rows
from .._ops.batch import open_batch
from .._selectors import PivotRequest
from .._selectors.blockwise import CPQR, RBGP
from .._selectors.pivoting import Pivoting

_UNCHECKED_PIVOTS = 32
_FIRST_SKETCH = 32


def working_dtype(dtype: np.dtype) -> np.dtype:
    if dtype.kind not in "biufc":
        raise TypeError(f"The matrix has dtype {dtype}. Pass real or complex numbers.")
    if dtype.kind in "biu":
        return np.dtype(float)
    return np.promote_types(dtype, np.float32)


def of_array(A: np.ndarray, eps_or_k: float, blockwise: bool) -> tuple[np.ndarray, np.ndarray]:
    """The skeleton's columns (k,), and the interpolation matrix (k, n)."""
    rows = open_batch(A, dim=-1, name="A").rows
    # Greedy, as SciPy is: random pivots can leave a fifth more error at the same rank.
    selector = RBGP() if blockwise else CPQR()
    with full_precision(rows.device):
        if eps_or_k < 1:
            state, rank = _to_precision(rows, eps_or_k, selector)
        else:
            rank = int(eps_or_k)
            state = selector.grow(rows, PivotRequest(rank, keep_factor=True))
            state.sweep()
        return state.basis.indices[0, :rank].numpy(), interpolate(state, rank).weights[0].numpy().T


def _to_precision(rows: Rows, eps: float, selector: Pivoting) -> tuple[Factorization, int]:
    """SciPy's rule: no residual column is longer than ``eps`` times A's longest column."""
    state = Factorization(rows, keep_factor=True)
    request = PivotRequest(None, eps)
    bar = eps**2 * float(rows.norms.max())
    limit = min(rows.count, rows.width)
    while state.basis.size < limit:
        if state.pending >= _UNCHECKED_PIVOTS:
            state.sweep()
        candidates = selector.propose(state, request)
        if (
            state.swept
            and not state.pending
            and (state.residuals.max() <= bar or state.exhausted())
        ):
            break
        selector.keep(state, candidates, limit - state.basis.size, request)
    state.sweep()
    return state, _shortest_prefix(state, bar)


def _shortest_prefix(state: Factorization, bar: float) -> int:
    """Give pivots back, from the last, while the bound holds."""
    residuals: Tensor = state.residuals[0].clamp_min(0)
    bar = max(bar, float(residuals.max()))
    rank = state.swept
    for block in reversed(state.blocks or []):
        without = squared_magnitudes(block[0]).flip(1).cumsum(1) + residuals[:, None]
        spare = int((without.amax(0) <= bar).sum())
        rank = rank - spare
        residuals = without[:, -1]
        if spare < block.shape[2]:
            break
    return max(rank, 1)


def of_operator(
    A: LinearOperator, eps_or_k: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The ID of a sketch Ω A, which holds for A once it has over twice as many rows as the rank."""
    height = A.shape[0]
    dtype = working_dtype(A.dtype)
    sketch = np.empty((0, A.shape[1]), dtype)
    if eps_or_k < 1:
        size = _FIRST_SKETCH
    else:
        size = _sketch_size(int(eps_or_k))
    while size < height:
        probes = (gaussian(height, dtype, rng) for _ in range(size - len(sketch)))
        sketch = np.concatenate([sketch, apply(A.rmatvec, probes, dtype).conj()])
        columns, weights = of_array(sketch, eps_or_k, blockwise=False)
        needed = _sketch_size(len(columns))
        if needed <= size:
            return columns, weights
        size = max(needed, size + size // 4)
    # A sketch would be as large as the matrix itself.
    rows = apply(A.rmatvec, unit_vectors(height, range(height), dtype), dtype).conj()
    return of_array(rows, eps_or_k, blockwise=False)


def _sketch_size(rank: int) -> int:
    return 2 * rank + 10


def apply(product: Callable, vectors: Iterable[np.ndarray], dtype: np.dtype) -> np.ndarray:
    """One 1-D vector at a time, as SciPy does: a user's function may take nothing else."""
    return np.array([np.array(product(vector), dtype).ravel() for vector in vectors])


def unit_vectors(size: int, places: Iterable[int], dtype: np.dtype) -> Iterable[np.ndarray]:
    return (np.eye(1, size, place, dtype)[0] for place in places)


def gaussian(size: int, dtype: np.dtype, rng: np.random.Generator) -> np.ndarray:
    parts = rng.standard_normal((2, size))
    return (parts[0] + 1j * parts[1] if dtype.kind == "c" else parts[0]).astype(dtype)
