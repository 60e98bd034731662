import numpy as np
import pytest
import torch

import torchid
from tests.reference import FIXED_RANK, METHODS

X = torch.ones(6, 4)


@pytest.mark.parametrize(
    "function", [torchid.interpolative, torchid.skeleton_indices, torchid.cur, torchid.pivoted_qr]
)
@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        (torch.ones(0, 4), {"rank": 1}, "X is empty"),
        (torch.ones(4, 0), {"rank": 1}, "X is empty"),
        (torch.ones(4), {"rank": 1}, r"X must have shape .* X\[None, :\]"),
        ([[1.0]], {"rank": 1}, "torch.as_tensor"),
        (np.array([["a"]]), {"rank": 1}, "astype"),
        (X.to_sparse(), {"rank": 1}, "to_dense"),
        (X * torch.nan, {"rank": 1}, "X contains NaN or infinity"),
        (X, {"rank": 7}, "rank is 7.*at most"),
        (X, {"rank": 0}, "rank must be at least 1"),
        (X, {"rank": 2.0}, "rank must be an integer"),
        (X, {"rank": True}, "rank must be an integer"),
        (X, {"rank": 0.1}, "use rtol=0.1"),
        *(
            (X, {"rtol": rtol}, "rtol must be .* between 0 and 1")
            for rtol in (0, -1, 1, np.nan, "1e-3")
        ),
        (X, {"rank": 2, "method": "svd"}, "Unknown method 'svd'. Use one of rbrp"),
        (X, {"rank": 2, "generator": 0}, "manual_seed"),
    ],
)
def test_errors_name_the_argument_and_the_fix(function, matrix, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        function(matrix, **options)


@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf])
@pytest.mark.parametrize("method", METHODS)
def test_a_non_finite_entry_is_located(method, value, place):
    matrix = torch.ones(3, 6, 4)
    matrix[2, 5, 1] = value
    with pytest.raises(ValueError, match="row 5 of batch member 2"):
        torchid.skeleton_indices(place(matrix), 2, method=method)
    with pytest.raises(ValueError, match=r"column 1\."):
        torchid.skeleton_indices(place(matrix[2]), 2, method=method, dim=-1)


@pytest.mark.parametrize("method", FIXED_RANK)
def test_a_method_without_a_tolerance_names_those_with_one(method):
    with pytest.raises(
        ValueError, match=f"'{method}' cannot stop.*rbrp, brp, rbgp, bgp, srp, arp, cpqr, gain"
    ):
        torchid.interpolative(X, rtol=0.1, method=method)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: torchid.interpolative(X), "Give rank, rtol or both"),
        (lambda: torchid.interpolative(X, 2, dim=2), "dim must be"),
        (lambda: torchid.interpolative(X, 2, interpolation="qr"), "Unknown interpolation"),
        (lambda: torchid.interpolative(X, 1, initial=[0, 1]), "initial holds 2"),
        (lambda: torchid.interpolation_matrix(X, [1, 1]), "repeats"),
        (lambda: torchid.interpolation_matrix(X, [6]), "from 0 to 5"),
        (lambda: torchid.interpolation_matrix(X, [-1]), "from 0 to 5"),
        (lambda: torchid.interpolation_matrix(X, [0.0]), "must hold integers"),
        (lambda: torchid.projection_error(X, []), "k ≥ 1"),
        (lambda: torchid.projection_error(X, [[0], [1]]), "batch shape"),
        (lambda: torchid.RBRP(block_size=0), "block_size"),
        (lambda: torchid.RBRP(filter_tolerance=1), "filter_tolerance"),
        (lambda: torchid.SkLUPP(sketch="fft"), "sparse_sign"),
        (lambda: torchid.OSID(0.5), "oversampling"),
    ],
)
def test_other_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_float64_works_where_long_double_is_double(monkeypatch):
    X = np.random.default_rng(0).normal(size=(20, 3))
    if np.dtype(np.longdouble).itemsize > 8:
        with pytest.raises(TypeError, match="astype"):
            torchid.interpolative(X.astype(np.longdouble), 3)
    # As on Windows and Apple Silicon.
    monkeypatch.setattr(np, "longdouble", np.float64)
    monkeypatch.setattr(np, "clongdouble", np.complex128)
    for matrix in X, X * 1j, X.astype(np.longdouble):
        np.testing.assert_allclose(torchid.interpolative(matrix, 3).reconstruct(), matrix)
