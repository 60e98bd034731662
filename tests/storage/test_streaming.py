import errno
import os

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

import torchid
from tests.reference import decaying, seeded
from torchid._numerics import rows as rows_module
from torchid._selection import pool as _pool
from torchid._storage import matrix
from torchid.data_selection import select


def store(X, kind, folder):
    if kind == "safetensors":
        save_file({"bias": X[0].clone(), "matrix": X}, folder / "X.safetensors")
        return folder / "X.safetensors"
    if kind == "shards":
        for number, part in enumerate(X.tensor_split([5, 5, *range(60, len(X), 90)])):
            np.save(folder / f"part-{number}.npy", part.numpy())
        return folder
    arrays = {
        "fortran": np.asfortranarray(X),
        "swapped": X.numpy().astype(X.numpy().dtype.newbyteorder()),
    }
    np.save(folder / "X.npy", arrays.get(kind, X.numpy()))
    return np.load(folder / "X.npy", mmap_mode="r") if kind == "memmap" else str(folder / "X.npy")


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(rows_module, "_CPU_CHUNK_ENTRIES", 1)
    monkeypatch.setattr(matrix, "_OPEN_FILES", 2)


@pytest.mark.parametrize("kind", ["npy", "memmap", "fortran", "swapped", "safetensors", "shards"])
@pytest.mark.parametrize("dtype", [torch.float16, torch.float64])
@pytest.mark.slow
def test_a_file_gives_what_memory_gives(kind, dtype, tmp_path):
    X = (30 * decaying(1100, 40, 0.8)).to(dtype)
    source = store(X, kind, tmp_path)
    for options in (
        {"rank": 12},
        {"rtol": 0.05, "method": "gain"},
        {"rank": 5, "method": "sqnorm"},
    ):
        result, expected = (
            torchid.interpolative(M, **options, generator=seeded()) for M in (source, X)
        )
        for name in ("indices", "skeleton", "interpolation", "error"):
            torch.testing.assert_close(getattr(result, name), getattr(expected, name))
    streamed, expected = (select(M, 30, generator=seeded()) for M in (source, X))
    assert list(streamed) == list(expected)
    assert torch.equal(streamed.weights, expected.weights)


def test_a_stored_matrix_is_indexed_like_a_tensor(tmp_path):
    X = torch.randn(9, 3).bfloat16()
    save_file({"a": X, "b": X + 1}, tmp_path / "X.safetensors")
    with pytest.raises(ValueError, match=r"\['a', 'b'\].*key="):
        torchid.StoredMatrix(tmp_path)
    stored = torchid.StoredMatrix(tmp_path, key="b")
    for index in (3, -1, slice(None), slice(2, 7, 2), [8, 0, 8]):
        assert torch.equal(stored[index], (X + 1)[index])
    assert torch.equal(torchid.interpolative(stored, 1, initial=[4]).skeleton, (X + 1)[4:5])


def test_a_block_costs_at_most_one_pass(tmp_path, monkeypatch):
    source, read, counts = store(torch.randn(1100, 80), "npy", tmp_path), matrix.StoredRows.read, []
    monkeypatch.setattr(
        matrix.StoredRows,
        "read",
        lambda rows, span: counts.append(span.stop - span.start) or read(rows, span),
    )
    torchid.interpolative(source, 70, method=torchid.BRP(20))
    assert max(counts) == 128
    assert sum(counts) <= (1 + 4) * 1100


@pytest.mark.parametrize("rule", [{"rank": 12}, {"rtol": 0.05}])
@pytest.mark.parametrize("dtype", [torch.float16, torch.complex64])
def test_the_result_goes_to_disk(rule, dtype, tmp_path):
    X = (30 * decaying(600, 40, 0.8)).to(dtype)
    result = torchid.interpolative(
        store(X, "npy", tmp_path), **rule, generator=seeded(), output=tmp_path / "W.npy"
    )
    expected = torchid.interpolative(X, **rule, generator=seeded())
    assert torch.equal(torch.from_numpy(np.load(tmp_path / "W.npy")), expected.interpolation)
    assert torch.equal(result.reconstruct(), expected.reconstruct())
    assert sorted(os.listdir(tmp_path)) == ["W.npy", "X.npy"]


@pytest.mark.parametrize("kind", ["npy", "memmap"])
def test_a_failed_output_loses_nothing(kind, tmp_path, monkeypatch):
    source = store(torch.randn(50, 4), kind, tmp_path)
    with pytest.raises(ValueError, match="output is the input"):
        torchid.interpolative(source, 2, output=tmp_path / "X.npy")

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "W.npy").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="disk is full"):
        torchid.interpolative(source, 2, output=tmp_path / "W.npy")
    assert (tmp_path / "W.npy").read_text() == "earlier"
    assert len(os.listdir(tmp_path)) == 2


@pytest.mark.parametrize("method", ["dpp", "leverage", "sklupp", "skcpqr"])
def test_methods_that_cannot_stream_say_so(method, tmp_path):
    source = store(torch.randn(50, 4), "memmap", tmp_path)
    for function in (torchid.interpolative, torchid.skeleton_indices, select):
        with pytest.raises(ValueError, match=f"'{method}' cannot stream.*rbrp"):
            function(source, 2, method=method)


@pytest.mark.parametrize("options", [{"rtol": 0.5}, {"method": "rbrp", "labels": [0] * 50}])
def test_select_does_not_load_a_large_file_unasked(options, tmp_path, monkeypatch):
    source = store(torch.randn(50, 4), "npy", tmp_path)
    assert len(select(source, 2, **options)) == 2
    monkeypatch.setattr(_pool, "_MOST_LOADED", 199)
    with pytest.raises(ValueError, match=r"cannot stream.*50 rows"):
        select(source, 2, **options)


@pytest.mark.parametrize("kind", ["npy", "safetensors"])
@pytest.mark.parametrize("kept", [0, 20, -4])
def test_a_truncated_file(kind, kept, tmp_path):
    store(torch.randn(50, 4), kind, tmp_path)
    path = tmp_path / f"X.{kind}"
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(ValueError, match=f"X.{kind} is truncated"):
        torchid.skeleton_indices(path, 2)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (np.array([[{}]]), "not a .npy file of numbers"),
        (np.ones((2, 5), "f4"), "part-1.npy has width 5"),
        (np.ones(4, "f4"), r"part-1.npy has shape \(4,\)"),
        (np.full((2, 4), np.nan, "f4"), r"NaN.*row 5 \(row 0 of .*part-1.npy"),
    ],
)
def test_a_bad_shard_is_named(part, message, tmp_path):
    store(torch.randn(100, 4), "shards", tmp_path)
    np.save(tmp_path / "part-1.npy", part)
    with pytest.raises(ValueError, match=message):
        torchid.skeleton_indices(tmp_path, 2)
