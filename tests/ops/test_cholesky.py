import itertools
from collections import Counter

import numpy as np
import pytest
import scipy.linalg
import scipy.spatial
import torch

import torchid
from tests.reference import seeded

METHODS = ["rbrp", "arp", "srp", "cpqr", "rbgp"]


def gaussian(P, Q):
    return torch.exp(-(torch.cdist(P, Q) ** 2) / 2)


def points(*shape, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype, generator=seeded(1))


def nystrom(A, indices):
    return A[:, indices] @ torch.linalg.solve(A[indices][:, indices], A[indices])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_each_member_gets_the_nystrom_approximation(method, dtype):
    X = points(2, 3, 90, 60, dtype=dtype) * torch.tensor([0.7, 0.9, 1.0])[:, None, None] ** (
        torch.arange(60)
    )
    A = X @ X.mH
    result = torchid.pivoted_cholesky(A, 20, method=method, generator=seeded())
    assert result.mask.all()
    for place in itertools.product(range(2), range(3)):
        factor, indices = result.factor[place], result.indices[place]
        expected = nystrom(A[place], indices)
        torch.testing.assert_close(factor @ factor.mH, expected)
        assert torch.equal(factor[indices], factor[indices].tril())
        error = 1 - expected.trace().real / A[place].trace().real
        assert float(result.error[place]) == pytest.approx(float(error), rel=1e-5)


def test_greedy_pivots_are_lapacks():
    X = points(200, 50)
    factor, pivots = scipy.linalg.lapack.dpstrf((X @ X.T).numpy(), lower=True)[:2]
    result = torchid.pivoted_cholesky((X @ X.T).numpy(), 30, method="cpqr")
    assert result.indices.tolist() == (pivots[:30] - 1).tolist()
    np.testing.assert_allclose(result.factor[pivots - 1], np.tril(factor)[:, :30], atol=1e-9)


@pytest.mark.parametrize("method", ["cpqr", torchid.RBGP(8)])
def test_a_greedy_method_ignores_the_rest_of_the_batch(method):
    X = points(3, 300, 2) * torch.tensor([0.5, 1.0, 4.0])[:, None, None]
    together = torchid.pivoted_cholesky(
        X, 25, kernel=lambda P, Q: (P @ Q.mT / 9).exp(), method=method
    )
    for member, indices in zip(X, together.indices, strict=True):
        alone = torchid.pivoted_cholesky((member @ member.T / 9).exp(), 25, method=method)
        assert torch.equal(alone.indices, indices)


@pytest.mark.parametrize("method", ["srp", "arp"])
def test_random_pivots_follow_their_law(method):
    X = torch.tensor([[2.0, 0, 0], [2, 0.5, 0], [0, 1, 0], [1, 1, 1]]).double()
    A = X @ X.T
    found = torchid.pivoted_cholesky(A.expand(6000, 4, 4), 2, method=method, generator=seeded())
    counts = Counter(map(tuple, found.indices.tolist()))
    for first, second in itertools.permutations(range(4), 2):
        left = (A - nystrom(A, [first])).diag()
        chance = A[first, first] / A.trace() * left[second] / left.sum()
        assert counts[first, second] / 6000 == pytest.approx(float(chance), abs=0.015)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float32, 1e-3), (torch.float64, 1e-10)])
def test_a_tolerance_takes_the_fewest_pivots(method, dtype, rtol):
    X = points(700, 2, dtype=dtype)
    result = torchid.pivoted_cholesky(
        X, kernel=gaussian, rtol=rtol, method=method, generator=seeded()
    )
    errors = 1 - result.factor.double().square().sum(0).cumsum(0) / len(X)
    assert errors[-1] <= 1.01 * rtol
    assert errors[-2] > 0.99 * rtol
    assert torchid.pivoted_cholesky(X, 5, kernel=gaussian, rtol=rtol, method=method).rank == 5


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("dtype", "atol"), [(torch.float32, 5e-3), (torch.float64, 1e-9)])
@pytest.mark.parametrize("shift", [0, 5])
def test_a_rank_far_past_the_matrixs_own_stays_accurate(method, dtype, atol, shift):
    X = points(500, 1, dtype=dtype).repeat(2, 1) + shift
    result = torchid.pivoted_cholesky(X, 200, kernel=gaussian, method=method, generator=seeded())
    exact = gaussian(X.double(), X.double())
    assert (result.factor.double() @ result.factor.double().T - exact).abs().max() < atol
    assert len(result.indices.unique()) == 200
    assert not result.factor[:, ~result.mask].any()


def test_zero_and_badly_scaled_matrices():
    A = torch.stack([torch.zeros(3, 3), torch.diag(torch.tensor([1e30, 1e-20, 1]))])
    result = torchid.pivoted_cholesky(A, 3)
    torch.testing.assert_close(result.factor @ result.factor.mT, A, rtol=1e-5, atol=0)
    assert result.error.tolist() == [0, 0]


def test_a_tolerance_below_the_rounding_is_named():
    with pytest.warns(RuntimeWarning, match="cannot be reached"):
        torchid.pivoted_cholesky(points(500, 1).float(), kernel=gaussian, rtol=1e-12)


def test_few_entries_are_evaluated():
    counts = []

    def counted(P, Q):
        counts.append((block := gaussian(P, Q)).numel())
        return block

    torchid.pivoted_cholesky(points(5000, 5), 40, kernel=counted, generator=seeded())
    assert 5000 * 40 < sum(counts) < 1.1 * 5000 * 40


@pytest.mark.parametrize(
    "kernel",
    [
        lambda P, Q: torch.exp(P @ Q.T - (P * P).sum(1)[:, None] / 2 - (Q * Q).sum(1) / 2),
        lambda P, Q: torch.exp(-(P[:, None] - Q[None]).square().sum(-1) / 2),
        lambda P, Q: np.exp(-scipy.spatial.distance.cdist(P, Q, "sqeuclidean") / 2),
    ],
)
def test_a_kernel_may_be_written_for_two_matrices(kernel):
    X = points(150, 3)
    ours, dense = (
        torchid.pivoted_cholesky(A, 9, kernel=each, generator=seeded())
        for A, each in ((X, kernel), (gaussian(X, X), None))
    )
    torch.testing.assert_close(ours.factor, dense.factor)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(), (2,)])
def test_gpytorchs_kernels_work_as_they_are(shape):
    kernels = pytest.importorskip("gpytorch").kernels
    kernel = kernels.ScaleKernel(kernels.MaternKernel(batch_shape=torch.Size(shape))).double()
    kernel.base_kernel.lengthscale = 1 + torch.rand(*shape, 1, 1)
    X = points(*shape, 80, 3)
    result = torchid.pivoted_cholesky(X, 10, kernel=kernel)
    parts = kernel(X).to_dense().view(-1, 80, 80), result.indices.view(-1, 10)
    expected = torch.stack(list(map(nystrom, *parts))).view(*shape, 80, 80)
    found = result.factor @ result.factor.mT
    torch.testing.assert_close(found, expected)
    gradients = (torch.autograd.grad(A.sum(), [*kernel.parameters()]) for A in (found, expected))
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_derivatives_in_the_points_and_the_parameters(dtype):
    def outputs(X, shift):
        def kernel(P, Q):
            return (P @ Q.mH + shift) ** 2

        result = torchid.pivoted_cholesky(X, 2, kernel=kernel, method="cpqr")
        return result.factor, result.error

    inputs = points(2, 4, 2, dtype=dtype).requires_grad_(), points(1).abs().requires_grad_()
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(outputs, inputs, fast_mode=True)


def test_spare_columns_leave_the_gradient_right():
    X = points(12, 3).requires_grad_()
    factor = torchid.pivoted_cholesky(X @ X.T, 6).factor
    found, expected = (torch.autograd.grad((M @ M.T).sin().sum(), X) for M in (factor, X))
    torch.testing.assert_close(found, expected)


def test_autocast_and_half_precision():
    X = points(100, 2).float()
    expected = torchid.pivoted_cholesky(X, 9, kernel=gaussian, generator=seeded())
    with torch.autocast("cpu"):
        found = torchid.pivoted_cholesky(X, 9, kernel=gaussian, generator=seeded())
    assert torch.equal(found.factor, expected.factor)
    half = torchid.pivoted_cholesky(gaussian(X, X).half(), 60, generator=seeded()).factor
    assert half.dtype == torch.float16
    assert (half.float() @ half.float().T - gaussian(X, X)).abs().mean() < 0.01


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (torch.cdist, "not positive semidefinite"),
        (lambda P, Q: -gaussian(P, Q), "not positive semidefinite"),
        (lambda P, Q: torch.tanh(P @ Q.mT + 1), "not positive semidefinite"),
        (lambda P, Q: gaussian(P, Q) * (P[..., :1] + 5), "not symmetric"),
        (lambda P, Q: gaussian(P, Q) * (1 - torch.cdist(P, Q) / 5).sqrt(), "NaN"),
        (lambda P, Q: gaussian(P / Q.std(), Q / Q.std()), "two values"),
        (lambda P, Q: gaussian(P, Q).sum(-1), "must have shape"),
    ],
)
def test_a_faulty_kernel_is_refused(method, kernel, message):
    with pytest.raises(ValueError, match=message):
        torchid.pivoted_cholesky(points(300, 3), 30, kernel=kernel, method=method)


def test_bad_arguments_are_named():
    for A, options, message in [
        (points(5, 3), {"rank": 2}, "pass kernel="),
        (torch.eye(3), {"rank": 4}, "only 3 rows"),
        (torch.eye(3), {}, "Give rank"),
        (torch.eye(3), {"rank": 2, "method": "gain"}, "Use 'rbrp'"),
    ]:
        with pytest.raises(ValueError, match=message):
            torchid.pivoted_cholesky(A, **options)
