"""Other libraries' IDs, each timed in the memory layout that suits it, with true errors."""

from collections.abc import Callable
from functools import partial
from typing import Any

import librla
import numpy as np
import scipy.linalg
import scipy.linalg.interpolative
import torch
from torch import Tensor

import torchid

from .accelerated_qr import accelerated_qr
from .timing import fastest

# The peers select columns: A[:, order[k:]] ≈ A[:, order[:k]] @ T, and return (order, T).
ColumnID = tuple[np.ndarray, np.ndarray]
Peer = Callable[[np.ndarray, int | float], ColumnID]


def _scipy(randomised: bool) -> Peer:
    def decompose(A: np.ndarray, stop: int | float) -> ColumnID:
        return scipy.linalg.interpolative.interp_decomp(A, stop, rand=randomised, rng=0)[-2:]

    return decompose


def _librla(**options: Any) -> Peer:
    return lambda A, stop: librla.id_sketch(A, stop, rng=np.random.default_rng(0), **options)[1:]


def _lapack(A: np.ndarray, stop: int | float) -> ColumnID:
    (_, _), R, order = scipy.linalg.qr(A, mode="raw", pivoting=True, check_finite=False)
    if isinstance(stop, float):
        tails = np.cumsum(np.linalg.norm(R, axis=1)[::-1] ** 2)
        stop = int((tails > stop**2 * tails[-1]).sum())
    return order, scipy.linalg.solve_triangular(R[:stop, :stop], R[:stop, stop:])


PEERS: dict[str, Peer] = {
    "SciPy, randomised": _scipy(True),
    "SciPy, deterministic": _scipy(False),
    "librla": _librla(),
    "librla, lstsq": _librla(method="lstsq"),
    "LAPACK pivoted QR": _lapack,
}


def peers_for(X: Tensor) -> dict[str, Peer]:
    """SciPy's ID refuses single precision."""
    double = X.dtype.to_real() == torch.float64
    return {name: peer for name, peer in PEERS.items() if double or "SciPy" not in name}


def true_error(X: Tensor, left: Tensor, right: Tensor) -> float:
    """‖X − left @ right‖ / ‖X‖, in double precision."""
    wide = torch.promote_types(X.dtype, torch.float64)
    right, residual, total = right.cpu().to(wide), 0.0, 0.0
    for rows, weights in zip(X.cpu().split(4096), left.cpu().split(4096), strict=True):
        residual += float((rows - weights.to(wide) @ right).norm()) ** 2
        total += float(rows.to(wide).norm()) ** 2
    return (residual / total) ** 0.5


def peer_error(X: Tensor, result: ColumnID) -> float:
    order, T = (torch.from_numpy(np.array(part)) for part in result)
    weights = torch.cat([torch.eye(len(T), dtype=T.dtype), T.T])[order.argsort()]
    return true_error(X, weights, X[order[: len(T)].long()])


def layouts(X: Tensor) -> list[np.ndarray]:
    """Xᵀ, whose columns are X's rows, in Fortran and in C order."""
    return [np.asfortranarray(X.numpy().T), np.ascontiguousarray(X.numpy().T)]


def best_call(peer: Peer, X: Tensor, stop: int | float) -> Callable[[], ColumnID]:
    """A tolerance means something else to each peer, so each gets the loosest one, in steps
    of 2, whose true error meets ``stop``. The search is not timed."""
    arrays, setting = layouts(X), stop
    if isinstance(stop, float) and peer is not _lapack:
        setting = min(4 * stop, 0.9)
        while setting > stop / 1e3 and peer_error(X, peer(arrays[0], setting)) > stop:
            setting /= 2
    # LAPACK would only copy a C-ordered array.
    arrays = arrays[:1] if peer is _lapack else arrays
    return fastest([partial(peer, A, setting) for A in arrays], rounds=1)


def best_accelerated(X: Tensor, rank: int) -> partial:
    sizes = (32, 64, 128, 192, 256, 384, 512)
    return fastest([partial(accelerated_qr, A, rank, b) for A in layouts(X) for b in sizes], 2)


def error_of(X: Tensor, result: Any) -> float:
    """Of torchid's result, or a peer's."""
    if isinstance(result, torchid.InterpolativeDecomposition):
        return true_error(X, result.interpolation, result.skeleton)
    if len(result) == 3:
        U, values, V = result
        return true_error(X, U * values, V.mH)
    if len(result[0]) == len(result[1]):
        return true_error(X, torch.from_numpy(result[1].T), X[result[0]])
    return peer_error(X, result)


def decompose(X: Tensor, stop: int | float, method: Any = "rbrp", seed: int = 0) -> Any:
    rule = {"rtol" if isinstance(stop, float) else "rank": stop}
    generator = torch.Generator(X.device).manual_seed(seed)
    return torchid.interpolative(X, **rule, method=method, generator=generator)
