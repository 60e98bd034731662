"""A method means the same in any batch, and results are true where rounding is at its worst."""

import pytest
import torch
from scipy import stats
from torch import nn

import torchid
from tests.lora.helpers import adapt
from tests.reference import decaying, least_squares_error, seeded
from torchid import data_selection, lora
from torchid._numerics.blocks import pivot_by_rounds
from torchid._numerics.rows import TensorRows
from torchid._numerics.stepwise import pivot_by_steps
from torchid._selectors import PivotRequest

GREEDY = ["rbgp", "bgp", "cpqr", torchid.RBGP(block_size=6)]


def falling(*shape, rate=0.8):
    return torch.randn(shape) * rate ** torch.arange(shape[-1]) @ torch.randn(shape[-1], shape[-1])


@pytest.mark.parametrize("method", GREEDY)
@pytest.mark.parametrize("stop", [{"rank": 8}, {"rank": 70}, {"rtol": 0.2}])
def test_a_greedy_method_gives_a_member_the_same_rows_in_any_batch(method, stop):
    X = falling(33, 64, 32) if stop.get("rank") != 70 else falling(3, 200, 90, rate=0.95)
    whole = torchid.skeleton_indices(X, method=method, **stop)
    for part in (slice(0, 31), slice(1, 3), *[slice(2, 3)] * ("rank" in stop)):
        own = torchid.skeleton_indices(X[part], method=method, **stop)
        assert torch.equal(own, whole[part, : own.shape[1]])


@pytest.mark.parametrize(
    "selector", [torchid.RBRP(), torchid.RBRP(4), torchid.BRP(4), torchid.ARP()]
)
def test_a_batch_draws_by_the_law_of_one_matrix(selector):
    X = torch.randn(4, 6)[torch.arange(24) % 4] + 0.2 * torch.randn(24, 6)
    batch = torchid.skeleton_indices(X.expand(3000, -1, -1), 4, method=selector)
    assert not torch.equal(
        batch, torchid.skeleton_indices(X.expand(3000, -1, -1), 4, method=selector)
    )
    alone = [selector.by_blocks(TensorRows(X[None]), PivotRequest(4)).indices for _ in range(300)]
    errors = (
        torchid.projection_error(X.expand(len(i), -1, -1), i) for i in (batch, torch.cat(alone))
    )
    assert stats.ks_2samp(*errors).pvalue > 1e-3


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(
    "selector", [torchid.RBGP(), torchid.RBGP(5), torchid.BGP(7), torchid.RBRP(6)]
)
def test_rounds_steps_and_blocks_are_one_method(selector, dtype):
    X = torch.randn(6, 9, 40, dtype=dtype)[:, torch.arange(70) % 9]
    rows, request = TensorRows(X + 0.1 * torch.randn_like(X)), PivotRequest(20, generator=seeded())
    rule = selector.rule(rows, 20, request)
    indices = pivot_by_rounds(rows, rule)
    assert torch.equal(indices, pivot_by_steps(rows, 20, rule).indices)
    for member, own in zip(rows.matrices, indices, strict=True):
        alone = selector.by_blocks(TensorRows(member[None]), request).indices[0]
        assert torch.equal(own, alone) != selector.random


@pytest.mark.parametrize("method", ["cpqr", "rbrp"])
def test_a_batch_is_accurate_far_below_a_gram_matrixs_digits(method):
    X = torch.stack([decaying(60, 30, rate, torch.float32) for rate in (0.9, 0.3, 0.3)])
    for matrix, indices in zip(X, torchid.skeleton_indices(X, 10, method=method), strict=True):
        best = least_squares_error(
            matrix, torchid.skeleton_indices(matrix.double(), 10, method="cpqr")
        )
        assert least_squares_error(matrix, indices) < (1.01 if method == "cpqr" else 3) * best


def test_a_mask_that_could_mean_two_things_is_refused():
    X, mask = torch.randn(2, 2, 10, 4), torch.arange(10) < torch.tensor([[10], [2]])
    with pytest.raises(ValueError, match=r"\(2, 1, 10\) or \(1, 2, 10\)"):
        torchid.interpolative(X, 3, mask=mask)
    for call in (torchid.interpolative, torchid.cur):
        assert call(X, 3, mask=mask[:, None]).mask.sum(-1).tolist() == [[3, 3], [2, 2]]
    assert torchid.interpolative(X, 3).mask.all()


def test_given_rows_that_nearly_repeat():
    X = torch.randn(40, 12, dtype=torch.float64)
    X[[1, 3]] = X[[0, 2]] + 1e-12 * torch.randn(2, 12)
    result = torchid.interpolative(X, 6, initial=list(range(6)))
    true = (result.reconstruct() - X).norm() / X.norm()
    assert float(result.error) == pytest.approx(float(true), rel=1e-3)
    assert float(true) == pytest.approx(least_squares_error(X, result.indices), rel=1e-2)


def test_long_columns_with_a_large_mean():
    X = torch.randn(300_000, 16) + 1000
    result = torchid.interpolative(X, 4, dim=-1)
    true = (result.reconstruct().double() - X).norm() / X.double().norm()
    assert float(result.error) == pytest.approx(float(true), rel=0.02)


def test_timestamps_are_not_rounded():
    groups = torch.arange(600) % 12
    X = (
        1_700_000_000
        + torch.stack([groups * 40, groups * 7 % 12 * 30], 1)
        + torch.randint(3, (600, 2))
    )
    assert data_selection.select(X, 12).indices.equal(data_selection.select(X.double(), 12).indices)


def test_the_projection_error_is_the_same_with_a_gradient():
    X = (torch.randn(5, 32)[torch.arange(200) % 5] + 0.004 * torch.randn(200, 32)).bfloat16()
    rows = list(range(0, 100, 5))
    assert torchid.projection_error(X, rows) == torchid.projection_error(X.requires_grad_(), rows)


def test_the_svd_of_a_short_member_has_the_gradient_that_it_has_alone():
    X = torch.randn(2, 10, 6, dtype=torch.float64, requires_grad=True)
    mask = torch.arange(10) < torch.tensor([[10], [2]])

    def gradient(result):
        U, S, Vh = result.svd()
        return torch.autograd.grad(((U[..., :1] * S[..., None, :1]) @ Vh[..., :1, :]).sum(), X)[0]

    padded = gradient(torchid.interpolative(X, 4, mask=mask, generator=seeded()))
    torch.testing.assert_close(padded[1], gradient(torchid.interpolative(X[1, :2], 2))[1])


def test_factors_that_half_precision_cannot_hold():
    pixels = torch.randint(256, (2000, 784)).half()
    with pytest.raises(ValueError, match="too large for float16"):
        torchid.interpolative(pixels, 8).svd()
    with pytest.raises(ValueError, match="too large for float16"):
        torchid.pivoted_qr(pixels.view(-1, 4))
    X = falling(300, 60).bfloat16()
    for rtol in (1e-3, 1e-2):
        Q, R, order = torchid.pivoted_qr(X, rtol=rtol)
        assert (Q.double() @ R.double() - X[:, order]).norm() <= rtol * X.double().norm()
    assert (torchid.interpolative(X, rtol=1e-3).reconstruct() - X).norm() <= 1e-3 * X.float().norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_tools_under_another_default_dtype(dtype):
    X, labels = torch.randn(120, 8, dtype=dtype), torch.arange(120) % 3
    model = adapt(nn.Sequential(nn.Linear(8, 8)).to(dtype))
    expected = data_selection.select(X, 10, labels=labels).indices
    torch.set_default_dtype(torch.float64)
    try:
        assert data_selection.select(list(X), 10, labels=labels).indices.equal(expected)
        assert not len(data_selection.audit(X + 9 * labels[:, None], labels).flagged)
        assert lora.initialize(model, data=X).source == "activation"
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
