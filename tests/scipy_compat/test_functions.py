import inspect

import numpy as np
import pytest
import scipy.linalg.interpolative as theirs
import scipy.sparse
import torch
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from benchmarks.matrices import with_spectrum
from torchid import scipy_compat as ours

SPECTRA = {
    "fast": 0.5 ** torch.arange(60.0).double(),
    "slow": 0.85 ** torch.arange(90.0).double(),
    "floor": torch.tensor([1.0] * 15 + [1e-4] * 75).double(),
}


@pytest.fixture(params=[torch.float64, torch.complex128])
def dtype(request):
    return request.param


def matrix(dtype, spectrum="slow"):
    return 7 * with_spectrum(260, 110, SPECTRA[spectrum], dtype).numpy()


def residual(A, idx, proj):
    return A - theirs.reconstruct_matrix_from_id(A[:, idx[: len(proj)]], idx, proj)


def test_the_signatures_are_scipys():
    # SciPy 1.15 still lists two that it had deprecated.
    assert ours.__all__ == [name for name in theirs.__all__ if name not in ("rand", "seed")]
    for name in ours.__all__:
        own, other = (inspect.signature(getattr(m, name)).parameters for m in (ours, theirs))
        assert [(p.name, p.default) for p in own.values()] == [
            (p.name, p.default) for p in other.values()
        ]


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("eps", [1e-2, 1e-3, 1e-10])
@pytest.mark.slow
def test_eps_means_what_it_means_in_scipy(dtype, spectrum, eps):
    A = matrix(dtype, spectrum)
    expected = theirs.interp_decomp(A, eps, rand=False)
    k, idx, _ = ours.interp_decomp(A, eps, rand=False)
    assert (k, idx[:k].tolist()) == (expected[0], expected[1][:k].tolist())
    for source, slack in ((A, 1), (aslinearoperator(A), 2.5)):
        k, idx, proj = ours.interp_decomp(source, eps, rng=0)
        assert type(k) is int
        assert abs(k - expected[0]) <= 2 + 0.1 * k
        longest = [np.linalg.norm(M, axis=0).max() for M in (residual(A, idx, proj), A)]
        assert longest[0] <= slack * eps * longest[1]
        assert ours.estimate_rank(source, eps, rng=0) == k


@pytest.mark.parametrize("wrap", [np.asarray, np.asfortranarray, aslinearoperator])
def test_a_rank_is_as_accurate_as_scipys(dtype, wrap):
    A = matrix(dtype)
    own, other = (m.interp_decomp(wrap(A), 20, rng=0) for m in (ours, theirs))
    assert [(x.shape, x.dtype) for x in own] == [(x.shape, x.dtype) for x in other]
    assert np.linalg.norm(residual(A, *own)) <= 1.2 * np.linalg.norm(residual(A, *other))
    assert np.array_equal(own[0], ours.interp_decomp(wrap(A), 20.0, rng=0)[0])
    for stop in (20, 1e-4):
        U, S, V = ours.svd(wrap(A), stop, rng=0)
        assert np.linalg.norm(A - U * S @ V.conj().T, 2) <= 1.5 * 7 * 0.85 ** len(S)
        np.testing.assert_allclose(U.conj().T @ U, V.conj().T @ V, atol=1e-12)


def test_reconstructions_equal_scipys(dtype):
    A = matrix(dtype)
    idx, proj = theirs.interp_decomp(A, 9, rng=0)
    B = theirs.reconstruct_skel_matrix(A, 9, idx)
    for source in (A, aslinearoperator(A)):
        np.testing.assert_array_equal(ours.reconstruct_skel_matrix(source, 9, idx), B)
    np.testing.assert_array_equal(*(m.reconstruct_interp_matrix(idx, proj) for m in (ours, theirs)))
    expected = theirs.reconstruct_matrix_from_id(B, idx, proj)
    np.testing.assert_allclose(ours.reconstruct_matrix_from_id(B, idx, proj), expected, atol=1e-13)
    U, S, V = ours.id_to_svd(B, idx, proj)
    np.testing.assert_allclose(U * S @ V.conj().T, expected, atol=1e-13)
    np.testing.assert_allclose(S, np.linalg.svd(expected)[1][:9])


def test_spectral_norms(dtype):
    A, B = matrix(dtype), matrix(dtype, "fast")
    assert ours.estimate_spectral_norm(1e200 * A, rng=0) == pytest.approx(7e200, rel=1e-3)
    estimate = ours.estimate_spectral_norm_diff(A, aslinearoperator(B), 200, rng=0)
    assert estimate == pytest.approx(np.linalg.norm(A - B, 2), rel=1e-3)
    assert ours.estimate_spectral_norm_diff(A, A) == 0


def test_an_operator_is_never_formed():
    scales, calls = 0.5 ** np.arange(20_000), []

    def product(vector):
        calls.append(vector.shape)
        return scales * vector

    k, idx, _ = ours.interp_decomp(
        LinearOperator((20_000,) * 2, product, product, dtype=float), 1e-3, rng=0
    )
    assert 9 <= k <= 11
    assert sorted(idx[:8]) == list(range(8))
    assert set(calls) == {(20_000,)}
    assert len(calls) <= 40


@pytest.mark.parametrize(
    ("given", "returned"), [("f4", "f4"), ("c8", "c8"), ("f2", "f4"), ("i4", "f8")]
)
@pytest.mark.parametrize("eps", [1e-4, 1e-15])
def test_input_that_scipy_refuses(given, returned, eps):
    rng = np.random.default_rng(0)
    A = (rng.integers(-3, 4, (50, 4)) @ rng.integers(-3, 4, (4, 30))).astype(given)
    for source in (A, aslinearoperator(A), scipy.sparse.csr_array(A.astype(returned))):
        k, idx, proj = ours.interp_decomp(source, eps, rng=0)
        assert k == 4 or (eps < 1e-6 and k < 12)
        assert proj.dtype == returned
        np.testing.assert_allclose(
            ours.reconstruct_matrix_from_id(A[:, idx[:k]], idx, proj), A, atol=1e-3
        )


@pytest.mark.parametrize("A", [np.zeros((3, 4)), np.eye(4), np.ones((1, 4)), np.ones((4, 1))])
def test_degenerate_matrices(A):
    k, idx, proj = ours.interp_decomp(A, 1e-8)
    assert k == theirs.interp_decomp(A, 1e-8, rand=False)[0]
    np.testing.assert_allclose(ours.reconstruct_matrix_from_id(A[:, idx[:k]], idx, proj), A)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ours.interp_decomp([[1.0]], 1), "array or a LinearOperator"),
        (lambda: ours.interp_decomp(np.full((2, 2), np.nan), 1), "A contains NaN"),
        (lambda: ours.interp_decomp(np.eye(2), -1), "eps_or_k"),
        (lambda: ours.svd(np.ones((2, 5)), 3), "at most 2"),
        (lambda: ours.reconstruct_interp_matrix([0, 0], np.ones((1, 1))), "permutation"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
