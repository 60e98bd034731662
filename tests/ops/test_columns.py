"""A column ID: from streams, with masks of rows, and from fewer rows than it keeps columns."""

import weakref

import numpy as np
import pytest
import torch

import torchid
from tests.reference import METHODS, decaying, seeded


def of_columns(X, *rank, **options):
    return torchid.interpolative(X, *rank, dim=-1, **{"method": "cpqr"} | options)


def assert_same(found, expected):
    for name in ("indices", "interpolation", "error"):
        torch.testing.assert_close(getattr(found, name), getattr(expected, name))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("count", "rank"), [(20, 30), (100, 128)])
def test_spare_columns_get_weights_of_least_norm(method, dtype, count, rank):
    H = (torch.randn(count, 16, dtype=dtype) @ torch.randn(16, 4 * rank, dtype=dtype)).relu()
    result = of_columns(H, rank, method=method, interpolation="lstsq")
    expected = np.linalg.lstsq(H[:, result.indices].double().numpy(), H.double().numpy())[0]
    expected[:, result.indices] = np.eye(rank)
    np.testing.assert_allclose(result.interpolation, expected, atol=1e-3)


def test_weight_stays_on_a_row_that_alone_can_bear_it():
    X = torch.tensor([[1e-6, 0], [1, 1e-6], [1, 0], [0.5, 0.5], [1e-6, 1e-6]])
    weights = torchid.interpolation_matrix(X, [0, 4, 2])
    torch.testing.assert_close(weights @ X[[0, 4, 2]], X, atol=1e-5, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("stop", [{"rank": 12}, {"rtol": 1e-5}])
def test_files_and_batches_give_what_the_whole_matrix_does(tmp_path, dtype, stop):
    X = decaying(600, 40, 0.6, dtype)
    expected = of_columns(X, **stop)
    np.save(path := tmp_path / "X.npy", X)
    for source in (path, np.load(path, mmap_mode="r"), torchid.StoredMatrix(path)):
        assert_same(found := of_columns(source, **stop), expected)
        assert torch.equal(found.skeleton, expected.skeleton)
    loader = torch.utils.data.DataLoader(X, 64)
    for source in (loader, iter(X), X.split(7), (part.numpy() for part in X.view(6, 4, 25, 40))):
        assert_same(found := of_columns(source, **stop), expected)
        with pytest.raises(ValueError, match="not kept"):
            found.reconstruct()


def test_the_other_functions_take_batches():
    X = decaying(90, 10, 0.7)
    for function, argument in [
        (torchid.skeleton_indices, 3),
        (torchid.interpolation_matrix, [4, 1]),
        (torchid.projection_error, [4, 1]),
        (torchid.error_curve, [4, 1]),
    ]:
        options = {"dim": -1} | ({"method": "cpqr"} if argument == 3 else {})
        found, expected = (function(each, argument, **options) for each in (X.split(9), X))
        torch.testing.assert_close(found, expected)


def test_masked_tokens_do_not_count(tmp_path):
    H = decaying(60, 12, 0.7).view(4, 15, 12)
    mask = torch.arange(15) < torch.tensor([15, 9, 13, 14])[:, None]
    H = H.masked_fill(~mask[..., None], torch.nan)
    expected = of_columns(H[mask], 5)
    np.save(tmp_path / "H.npy", H.view(60, 12))
    assert_same(of_columns(H.view(60, 12), 5, mask=mask.flatten()), expected)
    assert_same(of_columns(tmp_path / "H.npy", 5, mask=mask.flatten()), expected)
    assert_same(of_columns(iter(H.split(2)), 5, mask=iter(mask.long().split(2))), expected)
    members = of_columns(H, 5, mask=mask)
    torch.testing.assert_close(members.interpolation[1], of_columns(H[1, :9], 5).interpolation)


def test_a_square_matrixs_mask_says_what_it_is_of():
    X, mask = decaying(8, 8, 0.7), torch.arange(8) < 6
    with pytest.raises(ValueError, match="rows or of its columns"):
        of_columns(X, 3, mask=mask)
    assert_same(of_columns(X, 3, mask=mask[:, None]), of_columns(X[:6], 3))
    assert torch.equal(of_columns(X, 3, mask=mask[None]).indices, of_columns(X[:, :6], 3).indices)


@pytest.mark.parametrize(("dtype", "scale"), [(torch.float16, 1e4), (torch.float32, 1e37)])
def test_long_columns_do_not_overflow(dtype, scale):
    X = (torch.rand(5000, 6, generator=seeded()) * torch.linspace(1, 2, 6) * scale).to(dtype)
    found, expected = of_columns(X.split(999), 3), of_columns(X.double(), 3)
    torch.testing.assert_close(found.interpolation, expected.interpolation.float())


def test_a_stream_is_not_held_and_may_reuse_its_buffer():
    X, buffer = torch.randn(24, 2000, 128, dtype=torch.float64), torch.empty(2000, 128).double()
    assert_same(of_columns((buffer.copy_(part) for part in X), 4), of_columns(X.flatten(0, 1), 4))
    seen = []

    def batches():
        for part in X:
            assert sum(each() is not None for each in seen) <= 2
            seen.append(weakref.ref(own := part.clone()))
            yield own

    of_columns(batches(), 4)
    assert len(seen) == 24


def test_bad_streams_are_named():
    X = torch.randn(6, 4)
    for batches, options, message in [
        (iter([]), {}, "no real rows"),
        ([X, X[:, :3]], {}, "batches differ"),
        ([X, X / 0], {}, "in batch 1"),
        (iter([(X, X)]), {}, "tensors alone"),
        ([X, X], {"mask": [X[:, 0] > 0]}, "differ in length"),
        ([X], {"mask": [X[0] > 0]}, "each real row"),
        ([X], {"output": "a.npy"}, "leave them out"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            of_columns(batches, 2, **options)
    with pytest.raises(ValueError, match="dim=-1"):
        torchid.interpolative(iter([X]), 2)
    with pytest.raises(ValueError, match="Unknown method"):
        of_columns(unused := iter([X]), 2, method="qr")
    assert next(unused) is X
