import copy
import errno
import json
import os
import shutil
import signal
from pathlib import Path

import filelock
import pytest
import torch
from safetensors.torch import load_file
from torch import nn

import torchid
from tests import models
from tests.processes import run_processes
from torchid.data_selection import feature_embeddings, gradient_embeddings, select

STORE_1 = Path(__file__).parents[2] / "stored" / "embeddings-1"
DATA = torch.arange(40.0).view(10, 4) % 7 - 3


def plain_model():
    model = nn.Linear(4, 3, bias=False)
    model.weight.data = torch.arange(12.0).view(3, 4) % 5
    return model


def embed(output, data=DATA, model=None, **options):
    options = {"shard_size": 4, "normalize": False, "progress": False} | options
    return feature_embeddings(model or plain_model(), data, output=output, **options)


def embed_gradients(output, **options):
    torch.manual_seed(0)
    model = models.llama()
    options = {"dim": 64, "shard_size": 3, "progress": False} | options
    return gradient_embeddings(model, models.examples_for(model), output=output, **options)


def contents(folder):
    files = (p for p in folder.rglob("*") if p.is_file() and p.name != ".lock")
    return {str(p.relative_to(folder)): p.read_bytes() for p in files}


def _killed_at_a_rename(rank, folder, count, before):
    replace, calls = os.replace, []

    def dying(*paths):
        calls.append(paths)
        if len(calls) != count or not before:
            replace(*paths)
        if len(calls) == count:
            os.kill(os.getpid(), signal.SIGKILL)

    os.replace = dying
    embed_gradients(folder)
    return "finished"


@pytest.mark.parametrize(
    ("count", "before"), [(1, True), (2, True), (4, False), (5, False), (7, True)]
)
@pytest.mark.slow
def test_the_same_call_resumes_after_a_kill(count, before, tmp_path):
    folder = tmp_path / "killed"
    assert run_processes(_killed_at_a_rename, 1, tmp_path, folder, count, before) == [None]
    with pytest.raises((ValueError, FileNotFoundError), match=r"unfinished|holds no"):
        select(folder, 2)
    resumed = embed_gradients(folder)
    torch.testing.assert_close(resumed[:], embed_gradients(None), atol=1e-5, rtol=0)
    assert contents(folder).keys() == contents(embed_gradients(tmp_path / "whole").path).keys()
    torch.testing.assert_close(resumed[:], torchid.StoredMatrix(tmp_path / "whole")[:])


def test_a_full_disk_keeps_finished_shards(tmp_path, monkeypatch):
    write = Path.write_bytes

    def filling(path, content):
        if "000001" in path.name:
            write(path, content[:9])
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, content)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", filling)
        with pytest.raises(OSError, match=r"disk is full.*shards are kept"):
            embed(tmp_path)
    assert sorted(contents(tmp_path)) == ["manifest.json", "shard-000000.safetensors"]
    model, seen = plain_model(), []
    model.register_forward_hook(lambda _, inputs, output: seen.append(len(output)))
    assert torch.equal(embed(tmp_path, model=model)[:], plain_model()(DATA))
    assert seen == [1, 4, 2]  # The probe, and the two shards that were missing.


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": DATA.index_fill(0, torch.tensor(9), 1)}, "other data"),
        ({"data": DATA[:8]}, "10 rows then, 8 now"),
        ({"normalize": True}, "normalize=False, now True"),
        ({"shard_size": 5}, "shard_size=4"),
        ({"model": nn.Linear(4, 3, bias=False)}, "other model weights"),
    ],
)
def test_changes_are_refused(change, message, tmp_path):
    before = contents(embed(tmp_path).path)
    with pytest.raises(ValueError, match=message):
        embed(tmp_path, **change)
    assert contents(tmp_path) == before


def test_another_seed_or_loss_is_refused(tmp_path):
    embed_gradients(tmp_path, loss=lambda model, batch: model(**batch).loss)
    with pytest.raises(ValueError, match="seed=0, now 1"):
        embed_gradients(tmp_path, seed=1, loss=lambda model, batch: model(**batch).loss)
    with pytest.raises(ValueError, match="embeds the first example differently"):
        embed_gradients(tmp_path, loss=lambda model, batch: -model(**batch).loss)


@pytest.mark.parametrize("damage", ["missing", "truncated", "checksum"])
def test_a_damaged_shard_is_named_and_repaired(damage, tmp_path):
    before, shard = contents(embed(tmp_path).path), tmp_path / "shard-000001.safetensors"
    shard.write_bytes(before[shard.name][:-1] + (b"\x01" if damage == "checksum" else b""))
    if damage == "missing":
        shard.unlink()
    for reader in [embed] if damage == "checksum" else [embed, torchid.StoredMatrix]:
        with pytest.raises(ValueError, match=f"shard-000001.*{damage}.*repair=True"):
            reader(tmp_path)
    assert contents(embed(tmp_path, repair=True).path) == before


def test_a_store_that_is_in_use_can_be_repaired(tmp_path):
    store, shard = embed(tmp_path), tmp_path / "shard-000001.safetensors"
    expected, _ = store[:], select(store, 3)
    shard.write_bytes(shard.read_bytes()[:-1] + b"\x01")
    with pytest.raises(ValueError, match="changed after it was opened"):
        store[:]
    embed(tmp_path, repair=True)
    assert torch.equal(store[:], expected)


def test_folders_in_other_use_are_refused(tmp_path):
    with filelock.FileLock(tmp_path / ".lock"), pytest.raises(ValueError, match="Another process"):
        embed(tmp_path)
    (tmp_path / "notes.txt").touch()
    with pytest.raises(ValueError, match="holds other files"):
        embed(tmp_path)


def test_a_store_of_format_1_opens_and_resumes(tmp_path):
    expected = plain_model()(DATA)
    assert torch.equal(torchid.StoredMatrix(STORE_1)[:], expected)
    assert torch.equal(load_file(STORE_1 / "shard-000002.safetensors")["embeddings"], expected[8:])
    folder = shutil.copytree(STORE_1, tmp_path / "store")
    (folder / "shard-000002.safetensors").unlink()
    assert torch.equal(embed(folder, repair=True)[:], expected)
    manifest = json.loads((folder / "manifest.json").read_text())
    (folder / "manifest.json").write_text(json.dumps(manifest | {"version": 3}))
    with pytest.raises(ValueError, match=r"version 3.*Upgrade"):
        torchid.StoredMatrix(folder)


def test_a_store_from_half_precision_opens_under_the_same_model_in_full(tmp_path):
    model = models.llama(1)
    examples, half = models.examples_for(model), copy.deepcopy(model).bfloat16()
    then = feature_embeddings(half, examples, output=tmp_path)[:]
    assert torch.equal(feature_embeddings(model, examples, output=tmp_path)[:], then)
    with pytest.raises(ValueError, match="other model weights"):
        feature_embeddings(models.llama(1), examples, output=tmp_path)


def test_a_later_format_names_the_release_that_it_needs(tmp_path):
    fields = {"format": "torchid-embeddings", "version": 3, "needs": "0.9.0"}
    (tmp_path / "manifest.json").write_text(json.dumps(fields))
    with pytest.raises(ValueError, match=r"Upgrade to a release 0\.9\.0 or later"):
        torchid.StoredMatrix(tmp_path)
