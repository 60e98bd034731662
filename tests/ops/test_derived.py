import numpy as np
import pytest
import scipy.linalg
import torch

import torchid
from tests.reference import METHODS, decaying, hilbert, low_rank, relative, wide


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("method", METHODS)
def test_cur_has_the_optimal_core(method, dtype, place):
    X = place(decaying(40, 30, 0.8, dtype))
    result = torchid.cur(X, 7, method=method)
    assert torch.equal(result.C, X[:, result.columns])
    assert torch.equal(result.R, X[result.rows])
    C, R = wide(result.C).numpy(), wide(result.R).numpy()
    expected = np.linalg.pinv(C) @ wide(X).numpy() @ np.linalg.pinv(R)
    assert relative(torch.from_numpy(expected), result.U) < 1e-4


@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float32, 1e-2), (torch.float64, 1e-6)])
def test_cur_meets_a_tolerance_in_a_batch(dtype, rtol, place):
    X = place(torch.stack([decaying(70, 60), 1e20 * hilbert(70, 60)]).to(dtype))
    result = torchid.cur(X, rtol=rtol)
    assert result.U.shape == (2, result.rank, result.rank)
    assert relative(X, result.reconstruct()).max() <= rtol


def test_cur_degrades_gracefully_and_says_so():
    X = hilbert(80, 60)
    with pytest.warns(RuntimeWarning, match="cannot be reached"):
        result = torchid.cur(X, rtol=1e-12)
    assert relative(X, result.reconstruct()) < 1e-7


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", [(30, 20), (20, 20), (20, 30)])
def test_pivoted_qr_is_scipys(shape, dtype, place):
    X = torch.randn(shape, dtype=dtype)
    Q, R, permutation = (part.cpu() for part in torchid.pivoted_qr(place(X)))
    _, expected, pivots = scipy.linalg.qr(X.numpy(), pivoting=True, mode="economic")
    assert permutation[:20].tolist() == pivots[:20].tolist()
    assert sorted(permutation.tolist()) == list(range(shape[1]))
    np.testing.assert_allclose(R[:, :20].abs(), abs(expected[:, :20]), atol=1e-12)
    torch.testing.assert_close(Q @ R, X[:, permutation])


@pytest.mark.parametrize("method", ["cpqr", "rbrp", "brp"])
def test_pivoted_qr_of_a_deficient_matrix(method, place):
    X = place(low_rank(30, 10, 4, torch.float32).repeat(1, 2))
    for options, rank in [({}, 20), ({"rtol": 1e-4}, 4)]:
        Q, R, permutation = torchid.pivoted_qr(X, method=method, **options)
        assert relative(torch.eye(rank), Q.T @ Q) < 1e-5
        assert torch.equal(R, R.triu())
        assert relative(X[:, permutation], Q @ R) < 1e-5


@pytest.mark.parametrize("batch", [(0,), (2, 3)])
def test_batch_shapes(batch, place):
    X = place(torch.randn(*batch, 8, 6).half())
    result = torchid.cur(X, 3)
    assert result.reconstruct().shape == X.shape
    assert result.U.dtype == torch.float16
    shapes = [part.shape for part in torchid.pivoted_qr(X, 3)]
    assert shapes == [(*batch, 8, 3), (*batch, 3, 6), (*batch, 6)]


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_more_rank_costs_a_half_precision_cur_only_rounding(dtype):
    X = hilbert(8, 8).to(dtype)
    errors = [relative(X, torchid.cur(X, k, method="cpqr").reconstruct()) for k in range(1, 9)]
    assert all(e <= min(errors[: k + 1]) + torch.finfo(dtype).eps for k, e in enumerate(errors))


def test_pivoted_qr_has_the_gradient_of_its_factors_up_to_the_rank():
    X, (left, right) = low_rank(9, 7, 3).requires_grad_(), (torch.randn(9, 7), torch.randn(7, 7))

    def gradient(rank):
        Q, R, permutation = torchid.pivoted_qr(X, rank)
        R = R[:, permutation.argsort()]
        return torch.autograd.grad((Q * left[:, :rank]).sum() + (R * right[:rank]).sum(), X)[0]

    torch.testing.assert_close(gradient(7), gradient(3))


def test_cur_starts_from_given_rows():
    assert torchid.cur(decaying(20, 10), 4, initial=[17, 3]).rows[:2].tolist() == [17, 3]
