"""Other libraries' IDs, each timed in the memory layout that suits it, with true errors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import librla
import numpy as np
import scipy.linalg
import scipy.linalg.interpolative
import torch
from torch import Tensor

import torchid

from .timing import best_time

# The peers select columns: A[:, order[k:]] ≈ A[:, order[:k]] @ T, and return (order, T).
ColumnID = tuple[np.ndarray, np.ndarray]
Peer = Callable[[np.ndarray, int | float], ColumnID]


@dataclass(frozen=True)
class Run:
    seconds: float
    error: float
    rank: int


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


def run_peer(peer: Peer, X: Tensor, stop: int | float, budget: float = 0.3) -> Run:
    """A tolerance means something else to each peer, so each gets the loosest one, in steps
    of 2, whose true error meets ``stop``. The search is not timed."""
    X = X.cpu()
    arrays, setting = layouts(X), stop
    if isinstance(stop, float) and peer is not _lapack:
        setting = min(4 * stop, 0.9)
        while setting > stop / 1e3 and peer_error(X, peer(arrays[0], setting)) > stop:
            setting /= 2
    # LAPACK would only copy a C-ordered array.
    arrays = arrays[:1] if peer is _lapack else arrays
    runs = [best_time(lambda A=A: peer(A, setting), budget) for A in arrays]
    seconds, result = min(runs, key=lambda run: run[0])
    return Run(seconds, peer_error(X, result), len(result[1]))


def decompose(X: Tensor, stop: int | float, method: Any = "rbrp", seed: int = 0) -> Any:
    rule = {"rtol" if isinstance(stop, float) else "rank": stop}
    generator = torch.Generator(X.device).manual_seed(seed)
    return torchid.interpolative(X, **rule, method=method, generator=generator)


def run_torchid(X: Tensor, stop: int | float, method: Any = "rbrp", budget: float = 0.6) -> Run:
    seconds, result = best_time(lambda: decompose(X, stop, method), budget)
    return Run(seconds, true_error(X, result.interpolation, result.skeleton), result.rank)


def run_svd_lowrank(X: Tensor, rank: int) -> Run:
    seconds, (U, values, V) = best_time(lambda: torch.svd_lowrank(X, rank), 0.5)
    return Run(seconds, true_error(X, U * values, V.mH), rank)
