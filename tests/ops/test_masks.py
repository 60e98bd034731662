import numpy as np
import pytest
import scipy.sparse
import torch

import torchid
from tests.reference import METHODS, least_squares_error, relative
from torchid.data_selection import select_batch

LENGTHS = [12, 7, 3, 1, 0]
MASK = (torch.arange(12) < torch.tensor(LENGTHS)[:, None]).flip(1)


def padded(width=8):
    X = torch.randn(len(MASK), 12, width, dtype=torch.float64)
    return X.masked_fill(~MASK[..., None], torch.nan).requires_grad_()


@pytest.mark.parametrize("width", [8, 2])
@pytest.mark.parametrize("method", METHODS)
def test_padding_takes_no_part(method, width):
    X = padded(width)
    result = torchid.interpolative(X, 5, method=method, mask=MASK)
    for member, length in enumerate(LENGTHS[:-1]):
        real, indices = min(length, 5), result.indices[member]
        assert MASK[member, indices].all()
        assert len(set(indices[:real].tolist())) == real
        assert (indices[real:] == indices[0]).all()
        assert not result.interpolation[member, :, real:].any()
        assert not result.skeleton[member, real:].any()
        own = X[member].detach().nan_to_num()
        expected = least_squares_error(own, indices[:real])
        assert float(result.error[member]) == pytest.approx(expected, abs=1e-9)
        assert float(relative(own, result.reconstruct()[member].detach())) == pytest.approx(
            expected, abs=1e-9
        )
    assert not result.interpolation[~MASK].any()
    assert result.error[-1] == 0
    (result.error.sum() + result.reconstruct().sum()).backward()
    assert X.grad.isfinite().all()
    assert not X.grad[~MASK].any()


def test_every_function_agrees_with_the_rows_alone():
    X, options = padded(), {"method": "cpqr"}
    indices = torchid.skeleton_indices(X, 5, mask=MASK, **options)
    weights = torchid.interpolation_matrix(X, indices, mask=MASK)
    curve, error = (
        f(X, indices, mask=MASK) for f in (torchid.error_curve, torchid.projection_error)
    )
    cur, (Q, R, order) = (
        torchid.cur(X, 5, mask=MASK, **options),
        torchid.pivoted_qr(X, 5, mask=MASK),
    )
    sums = select_batch(X, 5, mask=MASK, **options)[1]
    for member, length in enumerate(LENGTHS[:-1]):
        rows, real, k = X[member, MASK[member]], MASK[member], min(length, 5)
        alone, qr = torchid.interpolative(rows, k, **options), torchid.pivoted_qr(rows, k)
        torch.testing.assert_close(indices[member, :k] - (12 - length), alone.indices)
        torch.testing.assert_close(weights[member, real, :k], alone.interpolation)
        torch.testing.assert_close(sums[member, :k], alone.interpolation.sum(0))
        torch.testing.assert_close((curve[member, :k], error[member]), (alone.errors, alone.error))
        torch.testing.assert_close(
            cur.reconstruct()[member, real], torchid.cur(rows, k, **options).reconstruct()
        )
        product = (Q @ R)[member][real][:, order[member].argsort()]
        torch.testing.assert_close(product, (qr.Q @ qr.R)[:, qr.permutation.argsort()])
    assert not Q[~MASK].any()
    sum(each.sum() for each in (weights, curve, error, cur.U, Q, R, sums)).backward()
    assert X.grad.isfinite().all()
    assert not X.grad[~MASK].any()


def test_columns_a_tolerance_and_uniform_draws():
    X = padded().detach()
    by_rows = torchid.interpolative(X, rtol=0.3, mask=MASK, method="cpqr")
    by_columns = torchid.interpolative(X.mT, rtol=0.3, mask=MASK, method="cpqr", dim=-1)
    assert (by_rows.error <= 0.3).all()
    torch.testing.assert_close(by_columns.indices, by_rows.indices)
    drawn = torchid.skeleton_indices(X[1].expand(2100, -1, -1), 1, mask=MASK[1], method="uniform")
    assert drawn.flatten().bincount()[5:].sub(300).abs().max() < 60


@pytest.mark.parametrize("layout", [torch.jagged, torch.strided])
def test_nested_tensors_and_masked_arrays_bring_their_mask(layout):
    X, mask = padded().detach().flip(1)[1:4], MASK.flip(1)[1:4]
    expected = torchid.interpolative(X, 8, mask=mask, method="cpqr")
    nested = torch.nested.nested_tensor([x[m] for x, m in zip(X, mask, strict=True)], layout=layout)
    for given in (nested, np.ma.masked_invalid(X.numpy())):
        result = torchid.interpolative(given, 8, method="cpqr")
        torch.testing.assert_close(result.indices, expected.indices)
        torch.testing.assert_close(result.interpolation[:, :7], expected.interpolation[:, :7])


def test_masked_columns_and_single_entries():
    values = np.ma.masked_array(np.random.default_rng(0).normal(size=(6, 5)), False)
    values[:, 1] = np.ma.masked
    assert sorted(torchid.skeleton_indices(values, 4, dim=-1).tolist()) == [0, 2, 3, 4]
    values[2, 3] = np.ma.masked
    with pytest.warns(UserWarning, match="1 row.*partly masked"):
        assert 2 not in torchid.skeleton_indices(values, 5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X: torchid.interpolative(X, 2, mask=MASK[:, :5]), "an entry for each row"),
        (lambda X: torchid.interpolative(X, 2, mask=MASK[:2]), "batch shape"),
        (lambda X: torchid.interpolative(X, 2, mask=MASK.float()), "True or 1"),
        (lambda X: torchid.interpolative(X, 2, mask=MASK, initial=[0]), "0, which is masked"),
        (lambda X: torchid.projection_error(X, [5], mask=MASK), "5, which is masked"),
        (lambda X: torchid.interpolation_matrix(X, [11, 11], mask=MASK), "repeats"),
        (lambda X: torchid.interpolative("pool.npy", 2, mask=MASK), "in memory"),
        (lambda X: torchid.interpolative(scipy.sparse.eye_array(3), 2), r"X.toarray\(\)"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(padded())
