import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchid
from tests.reference import (
    ADAPTIVE,
    METHODS,
    assert_valid,
    decaying,
    least_squares_error,
    low_rank,
    relative,
    seeded,
    true_error,
    wide,
)

DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", METHODS)
def test_weights_are_the_least_squares_solution(method, dtype, place):
    X = place(decaying(70, 40, 0.85, dtype))
    original = X.clone()
    result = torchid.interpolative(X, 14, method=method, generator=seeded())
    assert_valid(X, result)
    assert torch.equal(X, original)
    assert result.interpolation.dtype == dtype
    assert result.interpolation.device == result.error.device == result.indices.device == X.device
    expected = np.linalg.lstsq(wide(result.skeleton).T.numpy(), wide(X).T.numpy())[0].T
    tolerance = 2e4 * torch.finfo(dtype).eps
    np.testing.assert_allclose(wide(result.interpolation).numpy(), expected, atol=tolerance)
    assert float(result.error) == pytest.approx(float(true_error(X, result)), rel=1e-3)
    assert torch.equal(
        result.indices, torchid.skeleton_indices(X, 14, method=method, generator=seeded())
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_columns_are_the_rows_of_the_transpose(dtype, place):
    X = place(decaying(30, 50, dtype=dtype))
    result = torchid.interpolative(X, 6, dim=-1, generator=seeded())
    rows = torchid.interpolative(X.T.contiguous(), 6, generator=seeded())
    assert torch.equal(result.indices, rows.indices)
    assert torch.equal(result.skeleton, X[:, result.indices])
    torch.testing.assert_close(result.reconstruct(), rows.reconstruct().T)
    torch.testing.assert_close(
        torchid.interpolation_matrix(X, result.indices, dim=-1), result.interpolation
    )
    torch.testing.assert_close(torchid.projection_error(X, result.indices, dim=1), result.error)


@pytest.mark.parametrize("batch", [(1,), (2, 3), (0,), (2, 0, 3)])
@pytest.mark.parametrize("method", METHODS)
def test_any_batch_shape(method, batch, place):
    X = place(torch.randn(*batch, 12, 20)).requires_grad_()
    result = torchid.interpolative(X, 4, method=method)
    assert result.indices.shape == (*batch, 4)
    assert result.skeleton.shape == (*batch, 4, 20)
    assert result.interpolation.shape == (*batch, 12, 4)
    assert result.reconstruct().shape == X.shape
    torch.testing.assert_close(wide(result.error), true_error(X, result), rtol=1e-4, atol=0)
    assert torch.autograd.grad(result.error.sum(), X)[0].shape == X.shape


@pytest.mark.parametrize("method", ADAPTIVE)
def test_a_batch_shares_the_largest_rank(method, place):
    X = place(
        torch.stack([low_rank(60, 40, 3), low_rank(60, 40, 17) * 1e6, torch.zeros(60, 40)]).float()
    )
    result = torchid.interpolative(X, rtol=1e-4, method=method)
    assert result.rank == 17
    assert all(len(set(member)) == 17 for member in result.indices.tolist())
    assert true_error(X, result).max() <= 1e-4


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_computed_in_float32(dtype, place):
    X = place((100 + torch.randn(80, 300)).to(dtype))
    result = torchid.interpolative(X, 10, generator=seeded())
    assert_valid(X, result)
    assert result.error.dtype == result.reconstruct().dtype == dtype
    assert torch.equal(result.indices, torchid.skeleton_indices(X.float(), 10, generator=seeded()))
    assert float(result.error) == pytest.approx(float(true_error(X, result)), rel=0.01)


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.int64])
def test_integers_give_the_default_dtype(dtype, place):
    X = place(torch.randint(0, 2, (20, 8)).to(dtype))
    result = torchid.interpolative(X, 8)
    assert_valid(X.float(), result)
    assert true_error(X, result) < 1e-5


def read_only(array):
    array.setflags(write=False)
    return array


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "view",
    [
        read_only,
        np.asfortranarray,
        lambda array: array[::-1].copy()[::-1],
        lambda array: array.astype(">c16"),
        lambda array: torch.from_numpy(array.repeat(2, axis=1))[:, ::2],
        lambda array: torch.from_numpy(array.conj()).conj(),
    ],
)
def test_layout_does_not_matter(view):
    X = decaying(40, 30, dtype=torch.complex128)
    expected = torchid.interpolative(X, 7, generator=seeded())
    result = torchid.interpolative(view(X.numpy().copy()), 7, generator=seeded())
    assert torch.equal(result.indices, expected.indices)
    torch.testing.assert_close(result.reconstruct(), expected.reconstruct())


def test_rank_or_tolerance_whichever_comes_first():
    X = decaying(100, 60)
    assert torchid.interpolative(X, 5, rtol=1e-6).rank == 5
    alone = torchid.interpolative(X, rtol=1e-2, generator=seeded()).rank
    assert torchid.interpolative(X, 50, rtol=1e-2, generator=seeded()).rank == alone < 20


def test_randomness_comes_from_the_generator_else_the_global_state():
    X = torch.randn(500, 40)
    state = torch.get_rng_state()
    first, second = (torchid.skeleton_indices(X, 9, generator=seeded(seed)) for seed in (1, 2))
    assert torch.equal(torch.get_rng_state(), state)
    assert not torch.equal(first, second)
    torch.manual_seed(1)
    assert torch.equal(torchid.skeleton_indices(X, 9), first)


@pytest.mark.parametrize("method", METHODS)
def test_continuing_keeps_the_given_rows_and_avoids_their_span(method, place):
    X = place(torch.cat([low_rank(30, 25, 2) * 50, low_rank(30, 25, 3)]).float())
    result = torchid.interpolative(X, 5, method=method, initial=[7, 3])
    assert_valid(X, result)
    assert result.indices[:2].tolist() == [7, 3]
    assert method == "uniform" or true_error(X, result) < 1e-4


def test_continuing_greedy_pivoting_is_the_uninterrupted_run():
    X = decaying(50, 40)
    whole = torchid.skeleton_indices(X, rtol=1e-4, method="cpqr")
    assert torch.equal(
        torchid.skeleton_indices(X, rtol=1e-4, method="cpqr", initial=whole[:5]), whole
    )
    assert torch.equal(torchid.skeleton_indices(X, rtol=0.5, initial=whole), whole)


def test_errors_after_each_pivot(place):
    X = place(decaying(80, 50, 0.6))
    result = torchid.interpolative(X, 40)
    expected = [least_squares_error(X, result.indices[:size]) for size in range(1, 41)]
    np.testing.assert_allclose(result.errors.cpu(), expected, rtol=1e-5)
    np.testing.assert_allclose(torchid.error_curve(X, result.indices).cpu(), expected, rtol=1e-5)


def test_projection_error_allows_repeats():
    X = torch.randn(20, 10, dtype=torch.float64)
    assert float(torchid.projection_error(X, [3, 3, 5])) == pytest.approx(
        least_squares_error(X, [3, 5])
    )


@pytest.mark.parametrize("sketch", ["gaussian", "sparse_sign"])
@pytest.mark.parametrize("method", [torchid.SkLUPP, torchid.SkCPQR])
def test_oversampling_closes_the_gap_to_least_squares(method, sketch, place):
    X = place(decaying(300, 400, 0.98, torch.float32))

    def error(interpolation):
        result = torchid.interpolative(
            X, 30, method=method(sketch), interpolation=interpolation, generator=seeded()
        )
        assert float(result.error) == pytest.approx(float(true_error(X, result)), rel=1e-4)
        return float(result.error) ** 2

    exact = error("lstsq")
    assert error(None) == error(torchid.OSID(3, sketch))
    assert error(None) / exact == pytest.approx(1.5, rel=0.15)
    assert error(torchid.OSID(9, sketch)) / exact == pytest.approx(1.125, rel=0.05)
    assert error("factor") > 2 * exact


def test_sketched_weights_still_meet_the_tolerance():
    X = decaying(200, 300, 0.85)
    assert true_error(X, torchid.interpolative(X, rtol=1e-2, interpolation="osid")) <= 1e-2


@pytest.mark.parametrize("dim", [-2, -1])
def test_conversion_to_an_svd(dim, place):
    result = torchid.interpolative(place(torch.randn(2, 20, 14, dtype=torch.complex64)), 5, dim=dim)
    U, S, Vh = result.svd()
    assert relative(result.reconstruct(), U * S[:, None] @ Vh).max() < 1e-5
    torch.testing.assert_close(S.cpu(), torch.linalg.svdvals(result.reconstruct().cpu())[:, :5])
    assert relative(torch.eye(5), U.mH @ U).max() < 1e-5


@settings(max_examples=250, derandomize=True, deadline=None, database=None)
@given(
    st.integers(1, 40),
    st.integers(1, 40),
    st.integers(0, 40),
    st.floats(0, 1),
    st.sampled_from(METHODS),
    st.sampled_from(DTYPES),
    st.integers(0, 6),
    st.integers(0, 2**31),
)
@pytest.mark.slow
def test_any_matrix_gives_a_valid_id_with_an_honest_error(
    n, d, inner, share, method, dtype, spread, seed
):
    torch.manual_seed(seed)
    X = low_rank(n, d, inner, dtype) * 10 ** (spread * torch.rand(n, 1) - 3)
    X = (X * (torch.rand(n, 1) > 0.1))[torch.randint(n, (n,))]
    result = torchid.interpolative(X, max(1, round(share * n)), method=method)
    assert_valid(X, result)
    slack = 100 * torch.finfo(dtype).eps
    assert float(result.error) == pytest.approx(float(true_error(X, result)), rel=0.02, abs=slack)


def test_importing_stays_light():
    code = "import sys, torchid; sys.exit(bool({'transformers', 'peft'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code], check=True)
