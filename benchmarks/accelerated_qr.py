"""Accelerated randomly pivoted QR in NumPy, from its description in arXiv:2410.03969."""

import numpy as np
import scipy.linalg


def accepted(gram: np.ndarray, most: int, rng: np.random.Generator) -> list[int]:
    """Each proposal passes with the share of its squared norm that earlier ones leave."""
    bars, kept = rng.random(len(gram)) * gram.diagonal().real, []
    lengths, factor = gram.diagonal().real.copy(), np.empty((most, len(gram)), gram.dtype)
    for place, bar in enumerate(bars):
        if lengths[place] > bar and len(kept) < most:
            done = factor[: len(kept)]
            row = (gram[place] - done[:, place].conj() @ done) / np.sqrt(lengths[place])
            factor[len(kept)] = row
            lengths -= (row * row.conj()).real
            kept.append(place)
    return kept


def accelerated_qr(
    A: np.ndarray, rank: int, block_size: int, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Columns S, and W with A ≈ A[:, S] @ W."""
    rng, (height, count) = np.random.default_rng(seed), A.shape
    norms = np.einsum("ij,ij->j", A, A.conj()).real.astype(np.float64)
    Q, R = np.empty((rank, height), A.dtype), np.empty((rank, count), A.dtype)
    chosen: list[int] = []
    while (size := len(chosen)) < rank:
        proposals = rng.choice(count, block_size, p=norms / norms.sum())
        block = A[:, proposals] - Q[:size].T @ R[:size, proposals]
        kept = accepted(block.conj().T @ block, min(rank - size, block_size), rng)
        new, fresh = slice(size, size + len(kept)), block[:, kept]
        Q[new] = np.linalg.qr(fresh - Q[:size].T @ (Q[:size].conj() @ fresh)).Q.T
        np.matmul(Q[new].conj(), A, out=R[new])
        chosen += proposals[kept].tolist()
        norms = (norms - np.einsum("ij,ij->j", R[new], R[new].conj()).real).clip(0)
        norms[chosen] = 0
    # Solved from the right on the transpose, which BLAS does in place.
    (solve,) = scipy.linalg.get_blas_funcs(("trsm",), (R,))
    return np.array(chosen), solve(1.0, R[:, chosen], R.T, side=1, trans_a=1, overwrite_b=True).T
