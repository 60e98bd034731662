import numpy as np
import pandas
import polars
import pyarrow
import pytest
import scipy.sparse
import torch

from torchid.data_selection import select

X = np.random.default_rng(0).poisson(0.5, (300, 12)).astype("float32")


def chosen(embeddings, size=10, **options):
    return list(select(embeddings, size, generator=torch.Generator().manual_seed(0), **options))


def test_every_container_of_embeddings(tmp_path):
    frame = pandas.DataFrame(X).add_prefix("x")
    np.save(tmp_path / "X.npy", X.astype("uint16"))
    for data in (
        frame,
        polars.from_pandas(frame),
        pyarrow.table(frame),
        pandas.DataFrame({"text": "a", "embedding": list(X)}),
        X.tolist(),
        X.astype("uint16"),
        tmp_path / "X.npy",
        scipy.sparse.coo_matrix(X),
        torch.from_numpy(X).to_sparse(),
    ):
        assert chosen(data) == chosen(X)
        assert chosen(data, target=X[:2]) == chosen(X, target=scipy.sparse.csr_array(X[:2]))
    with pytest.raises(TypeError, match=r"not numbers.*'text'.*feature_embeddings"):
        chosen(frame.assign(text="a"))


@pytest.mark.slow
def test_a_wide_sparse_matrix_is_never_dense():
    """Dense, it would take 8 GB. Each of ten topics has its own words."""
    random, count = np.random.default_rng(0), 2000
    words = random.integers(30, size=(count, 15)) + 99_000 * (np.arange(count) % 10)[:, None]
    places = np.arange(count).repeat(15), words.ravel()
    matrix = scipy.sparse.csr_array((np.ones(words.size, "float32"), places), (count, 10**6))
    assert sorted(row % 10 for row in chosen(matrix)) == list(range(10))
    assert {row % 10 for row in chosen(matrix, 3, target=matrix[[4]])} == {4}


@pytest.mark.parametrize(
    "make",
    [list, pandas.Series, lambda v: pandas.Series(v, dtype="Int64"), polars.Series, pyarrow.array],
)
def test_missing_is_a_class_of_its_own(make):
    labels = [1] * 297 + [None, None, 2]
    assert sorted(str(labels[row]) for row in chosen(X, 3, labels=make(labels))) == [
        "1",
        "2",
        "None",
    ]


@pytest.mark.parametrize("seed", range(5))
def test_every_one_of_several_labels_is_represented(seed):
    flags = np.random.default_rng(seed).random((300, 9)) < 0.5 ** np.arange(9)
    for labels in (flags, [list(np.flatnonzero(row)) for row in flags]):
        for options in ({}, {"target": X[:1]}):
            assert (flags[chosen(X, 7, labels=labels, **options)].any(0) == flags.any(0)).all()
