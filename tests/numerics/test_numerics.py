import pytest
import torch

import torchid
from benchmarks.matrices import gmm, helmholtz
from tests.reference import (
    ADAPTIVE,
    METHODS,
    assert_valid,
    decaying,
    heavy_axes,
    hilbert,
    kahan,
    least_squares_error,
    low_rank,
    seeded,
    svd_rank,
    true_error,
)
from torchid._numerics import panel, precision, products

HARD = {
    "decaying": lambda: decaying(300, 200),
    "tall": lambda: decaying(6000, 90, 0.6),
    "long rows": lambda: decaying(100, 5000, 0.6),
    "hilbert": lambda: hilbert(200, 150),
    "kahan": lambda: kahan(100),
    "heavy axes": heavy_axes,
    "gmm": lambda: gmm(300, 60, 30),
    "duplicates": lambda: decaying(40, 60).repeat(5, 1),
    "graded rows": lambda: torch.randn(90, 120).double() * torch.logspace(0, -15, 90)[:, None],
    "helmholtz": lambda: helmholtz(5, 100),
}


def single(X):
    return X.to(torch.complex64 if X.is_complex() else torch.float32)


@pytest.mark.parametrize(
    ("narrow", "rtol"), [(True, 1e-2), (True, 2e-5), (False, 1e-7), (False, 1e-12)]
)
@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("method", ADAPTIVE)
@pytest.mark.slow
def test_the_tolerance_is_really_met(method, name, narrow, rtol, place):
    X = place(single(HARD[name]()) if narrow else HARD[name]())
    result = torchid.interpolative(X, rtol=rtol, method=method)
    assert_valid(X, result)
    error = float(true_error(X, result))
    assert error <= rtol
    assert float(result.error) == pytest.approx(error, rel=0.02, abs=40 * torch.finfo(X.dtype).eps)
    if name in ("decaying", "tall", "long rows", "hilbert") and method not in ("brp", "bgp"):
        assert result.rank <= 1.1 * svd_rank(X, rtol) + 6


@pytest.mark.parametrize("rtol", [0.3, 1e-3, 1e-9])
@pytest.mark.parametrize("method", ADAPTIVE)
def test_the_prefix_is_the_shortest(method, rtol):
    X = decaying(200, 150, 0.8)
    indices = torchid.skeleton_indices(X, rtol=rtol, method=method)
    assert least_squares_error(X, indices) <= rtol < least_squares_error(X, indices[:-1])


@pytest.mark.parametrize(
    ("dtype", "rtol"), [(torch.bfloat16, 1e-9), (torch.float32, 1e-9), (torch.float64, 1e-18)]
)
@pytest.mark.parametrize("method", ADAPTIVE)
def test_an_unreachable_tolerance_warns_and_stops(method, dtype, rtol, place):
    X = place(decaying(400, 60, 0.5).to(dtype))
    with pytest.warns(RuntimeWarning, match="cannot be reached"):
        result = torchid.interpolative(X, rtol=rtol, method=method)
    assert result.rank <= 100
    assert true_error(X, result) < 200 * torch.finfo(dtype).eps


DEGENERATE = {
    "zero": (lambda: torch.zeros(9, 5), 4),
    "one row": (lambda: torch.randn(1, 7), 1),
    "one column": (lambda: torch.randn(7, 1), 3),
    "identical rows": (lambda: torch.randn(1, 8).repeat(50, 1), 20),
    "every row": (lambda: torch.randn(12, 5), 12),
    "square": (lambda: torch.randn(15, 15), 15),
    "past the numerical rank": (lambda: low_rank(200, 50, 4, torch.float32), 150),
}


@pytest.mark.parametrize("name", DEGENERATE)
@pytest.mark.parametrize("method", METHODS)
def test_degenerate_matrices_are_reproduced(method, name, place):
    build, rank = DEGENERATE[name]
    X = place(build()).requires_grad_()
    result = torchid.interpolative(X, rank, method=method)
    assert result.rank == rank
    assert_valid(X, result)
    assert true_error(X, result) < 1e-4
    assert result.error < 1e-4
    (result.reconstruct().square().sum() + result.interpolation.sum() + result.error).backward()
    assert X.grad.isfinite().all()


@pytest.mark.parametrize("method", [method for method in METHODS if method != "uniform"])
def test_zero_rows_are_chosen_last(method, place):
    X = torch.zeros(300, 20)
    X[::60] = torch.randn(5, 20)
    assert set(torchid.skeleton_indices(place(X), 8, method=method).tolist()) > set(
        range(0, 300, 60)
    )


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [
        (torch.float32, 1e25),
        (torch.float32, 1e-25),
        (torch.complex64, 1e25),
        (torch.float64, 1e-200),
    ],
)
@pytest.mark.parametrize("method", METHODS)
def test_extreme_scales(method, dtype, scale, place):
    X = place(decaying(60, 50, dtype=dtype))
    outcomes = []
    for factor in (1, scale):
        leaf = (X * factor).requires_grad_()
        result = torchid.interpolative(leaf, 8, method=method, generator=seeded())
        (result.error + result.interpolation.abs().square().mean()).backward()
        outcomes.append((result.indices, result.interpolation, result.error, leaf.grad * factor))
    torch.testing.assert_close(*outcomes, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_ill_conditioned_skeleton_still_reconstructs(dtype, place):
    X = place(hilbert(300, 200).to(dtype))
    indices = torch.arange(0, 300, 5)
    weights = torchid.interpolation_matrix(X, indices)
    error = (X - weights @ X[indices]).norm() / X.norm()
    assert (
        error
        < 2 * float(torchid.projection_error(X, indices))
        + 1e3 * torch.finfo(dtype).eps * weights.norm(dim=1).max()
    )
    nested = place(kahan(200, 0.5).to(dtype))
    weights = torchid.interpolation_matrix(nested, torch.arange(199))
    assert (nested - weights @ nested[:199]).norm() / nested.norm() < 1e4 * torch.finfo(dtype).eps


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128])
@pytest.mark.parametrize("layout", ["rows", "columns", "strided", "conjugate"])
@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.slow
def test_each_product_route_equals_the_plain_product(dtype, layout, tuned, monkeypatch):
    monkeypatch.setattr(products, "_TUNED_PROCESSOR", tuned)
    monkeypatch.setattr(products, "_HAS_AVX512", tuned)
    rows, basis = torch.randn(2, 900, 300, dtype=dtype), torch.randn(2, 33, 300, dtype=dtype)
    views = {
        "columns": rows.mT.contiguous().mT,
        "strided": rows.repeat(1, 1, 2)[:, :, :300],
        "conjugate": rows.conj().resolve_conj().conj(),
    }
    result = products.inner_products(views.get(layout, rows), basis)
    torch.testing.assert_close(result, rows @ basis.mH, rtol=0, atol=2e3 * torch.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((1, 20, 9000, 30), torch.float32),
        ((1, 30, 9000, 20), torch.float32),
        ((1, 9000, 8, 1000), torch.float32),
        ((70, 40, 9, 5), torch.float64),
    ],
)
def test_routes_for_long_sums_large_results_and_large_batches(shape, dtype):
    batch, count, inner, width = shape
    left, right = (torch.randn(batch, inner, size, dtype=dtype) for size in (count, width))
    error = products.multiply(left.mT, right) - left.mT.double() @ right.double()
    assert error.abs().max() < 100 * inner**0.5 * torch.finfo(dtype).eps


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("tolerance", [0, 0.05])
def test_a_large_batch_is_pivoted_as_lapack_would(dtype, tolerance, monkeypatch):
    block = torch.randn(70, 12, 20, dtype=dtype) * 0.7 ** torch.arange(20)
    block[3] = 0
    together = panel.pivot_and_filter(block @ block.mH, tolerance, 11)
    monkeypatch.setattr(panel, "_LARGE_BATCH", 1000)
    assert torch.equal(together, panel.pivot_and_filter(block @ block.mH, tolerance, 11))


def test_lowered_matmul_precision_is_ignored_and_restored(device):
    X = decaying(1500, 400, 0.8, torch.float32).to(device)
    expected = torchid.interpolative(X, rtol=2e-5, generator=seeded())
    torch.set_float32_matmul_precision("medium")
    try:
        result = torchid.interpolative(X, rtol=2e-5, generator=seeded())
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert (X - result.reconstruct()).norm() <= 2e-5 * X.norm()
    assert abs(result.rank - expected.rank) <= 2


@pytest.mark.parametrize("shape", [(1, 1100, 1001), (3, 4, 300_000), (2, 200_001, 3)])
def test_norms_of_large_strided_rows(shape):
    columns = torch.randn(shape, generator=seeded())
    before = columns.clone()
    norms = precision.squared_norms(columns.mT)
    torch.testing.assert_close(norms.double(), columns.double().square().sum(1), rtol=1e-5, atol=0)
    assert torch.equal(columns, before)
