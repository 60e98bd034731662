"""Independent double-precision references, and matrices that are hard to decompose."""

import numpy as np
import torch

from benchmarks.matrices import with_spectrum

ADAPTIVE = ["rbrp", "brp", "rbgp", "bgp", "srp", "arp", "cpqr", "gain"]
FIXED_RANK = ["sklupp", "skcpqr", "sqnorm", "dpp", "leverage", "uniform"]
METHODS = ADAPTIVE + FIXED_RANK


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def wide(tensor):
    return tensor.detach().cpu().to(torch.complex128 if tensor.is_complex() else torch.float64)


def relative(X, approximation):
    X = wide(X)
    return torch.linalg.matrix_norm(X - wide(approximation)) / torch.linalg.matrix_norm(
        X
    ).clamp_min(1e-300)


def true_error(X, result):
    weights, skeleton = wide(result.interpolation), wide(result.skeleton)
    return relative(X, weights @ skeleton if result.dim == -2 else skeleton @ weights)


def least_squares_error(X, indices):
    X = wide(X)
    _, values, Vh = np.linalg.svd(X[torch.as_tensor(indices).cpu()].numpy(), full_matrices=False)
    basis = torch.from_numpy(Vh[values > 1e-14 * values[0]])
    return float(relative(X, X @ basis.mH @ basis))


def svd_rank(X, rtol):
    squares = torch.linalg.svdvals(wide(X)).square()
    return int((squares.flip(0).cumsum(0) > rtol**2 * squares.sum()).sum())


def decaying(n, d, ratio=0.7, dtype=torch.float64):
    values = ratio ** torch.arange(min(n, d), dtype=torch.float64)
    return with_spectrum(n, d, values, torch.complex128 if dtype.is_complex else torch.float64).to(
        dtype
    )


def low_rank(n, d, rank, dtype=torch.float64):
    return torch.randn(n, rank, dtype=dtype) @ torch.randn(rank, d, dtype=dtype)


def hilbert(n, d):
    return 1 / (torch.arange(n, dtype=torch.float64)[:, None] + torch.arange(d) + 1)


def kahan(n, cosine=0.285):
    """Transposed, since rows are selected. Greedy pivoting leaves it in its order."""
    upper = torch.eye(n, dtype=torch.float64) - cosine * torch.ones(n, n).double().triu(1)
    steps = torch.arange(n, dtype=torch.float64)
    return ((1 - cosine**2) ** (steps[:, None] / 2) * upper * (1 - 1e-6) ** steps).T


def heavy_axes(axes=20, copies=15):
    """The paper's trap for squared-norm sampling: copies of axes, half of them far longer."""
    lengths = torch.where(torch.arange(axes) < axes // 2, 100.0, 1.0).double()
    return torch.diag(lengths).repeat_interleave(copies, dim=0)


def assert_valid(X, result):
    """The structural promises of a row ID of one matrix."""
    indices = result.indices
    assert indices.dtype == torch.int64
    assert len(set(indices.tolist())) == result.rank
    assert torch.equal(result.skeleton, X[indices])
    identity = torch.eye(result.rank, dtype=X.dtype, device=X.device)
    assert torch.equal(result.interpolation[indices], identity)
    assert result.interpolation.isfinite().all()
    assert result.error.isfinite()
