"""What a release stored stays usable, and is never mixed with rows that are read differently."""

import json
import pickle
import shutil
from pathlib import Path

import pytest
import torch
from typer.testing import CliRunner

import torchid
from tests import models
from tests.data_selection.embedding.test_store import contents
from tests.stored import recipes
from tests.stored.recipes import POOLS, TEXTS, chat, chosen, gradients
from torchid import data_selection
from torchid._modeling import templates
from torchid.cli.app import app

STORED = Path(__file__).parents[2] / "stored"


def unfinished(name, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    manifest = json.loads((folder / "manifest.json").read_text())
    (folder / manifest["shards"].popitem()[0]).unlink()
    (folder / "manifest.json").write_text(json.dumps(manifest))
    return folder


@pytest.mark.parametrize("pool", ["pairs", "chats"])
def test_rows_that_were_read_rightly_resume_and_compare(pool, tmp_path):
    name = f"gradients-1-{pool}"
    stored = torchid.StoredMatrix(STORED / name)
    folder = unfinished(name, tmp_path)
    for _ in range(2):
        resumed = gradients(data_selection, POOLS[pool], output=folder)
        torch.testing.assert_close(resumed[:], stored[:], atol=1e-4, rtol=0)
    target = gradients(data_selection, POOLS[pool][3:4])
    torch.testing.assert_close(target, stored[3:4], atol=1e-4, rtol=0)
    assert len(data_selection.select(stored, 1, target=target)) == 1


def test_a_corrected_reading_is_not_mixed_in(tmp_path):
    folder = unfinished("gradients-1-weighted", tmp_path)
    before = contents(folder)
    with pytest.raises(ValueError, match=r"earlier release.*data\[1\] differently.*untouched"):
        gradients(data_selection, POOLS["weighted"], output=folder)
    with pytest.raises(ValueError, match="other data"):
        gradients(data_selection, POOLS["weighted"][:4], output=folder)
    assert contents(folder) == before
    assert torchid.StoredMatrix(STORED / "gradients-1-weighted").shape == (5, 32)


def test_a_store_that_was_seeded_by_its_adapters_name(tmp_path):
    stored, rows = torchid.StoredMatrix(STORED / "gradients-1-named"), POOLS["pairs"]
    resumed = gradients(
        data_selection, rows, "other", output=unfinished(stored.path.name, tmp_path)
    )
    torch.testing.assert_close(resumed[:], stored[:], atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="like=embeddings"):
        data_selection.select(stored, 1, target=gradients(data_selection, rows[:1], "other"))
    target = gradients(data_selection, rows[:1], "other", like=stored)
    torch.testing.assert_close(target, stored[:1], atol=1e-4, rtol=0)
    assert len(data_selection.select(stored, 1, target=target)) == 1


@pytest.mark.slow
def test_the_commands_cache_is_reused(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "cache-1", tmp_path / "cache").parent)
    rows = [{"id": i, "text": t} for i, t in enumerate([*TEXTS, "a long story " * 120])]
    Path("pool.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    Path("aim.txt").write_text("A bowl of soup\n")
    before = contents(Path("cache"))
    command = "select pool.jsonl --size 1 --output out.txt --cache cache --target aim.txt"
    result = CliRunner().invoke(app, command.split())
    assert result.exit_code == 0, result.stderr
    assert Path("out.txt").read_text().strip() == TEXTS[1]
    assert contents(Path("cache")).items() >= before.items()


def test_a_target_from_another_space_is_refused(tmp_path):
    rows = POOLS["pairs"]
    for pool in gradients(data_selection, rows), gradients(data_selection, rows, output=tmp_path):
        with pytest.raises(ValueError, match="seed=1"):
            data_selection.select(pool, 1, target=gradients(data_selection, rows, seed=1))
    first, second = (
        data_selection.gradient_embeddings(models.gpt2(), [{"input_ids": [4, 5]}], progress=False)
        for _ in range(2)
    )
    with pytest.raises(ValueError, match="other weights"):
        data_selection.select(first, 1, target=second)


def test_a_store_keeps_the_date_that_its_template_prints(tmp_path, monkeypatch):
    model, rows = models.byte_gpt2(), [chat(text) for text in TEXTS]
    tokenizer = models.byte_tokenizer("{{ strftime_now('%Y %b') }}" + models.CHATML)

    def embed(**options):
        options |= {"tokenizer": tokenizer, "shard_size": 2, "progress": False}
        return data_selection.feature_embeddings(model, rows, **options)[:]

    class Later(templates.datetime):
        @classmethod
        def now(cls):
            return cls(3111, 2, 3)

    expected = embed(output=tmp_path)
    (tmp_path / "shard-000001.safetensors").unlink()
    monkeypatch.setattr(templates, "datetime", Later)
    assert not torch.allclose(embed(), expected)
    torch.testing.assert_close(embed(output=tmp_path, repair=True), expected)


@pytest.mark.parametrize(
    ("name", "data", "options"),
    [
        ("warm-up-1", POOLS["pairs"], {}),
        ("features-1-prompted", recipes.PROMPTED, {"by": "features"}),
        ("skeleton-1", recipes.MANY, {"by": "features"}),
        ("release-147b037/gradients", POOLS["pairs"], {}),
        ("release-147b037/features", recipes.PROMPTED, {"by": "features"}),
        ("release-147b037/skeleton", recipes.MANY, {"by": "features", "skeleton": 30}),
        ("release-3192c76/passage", recipes.SHARED, {"by": "features"}),
        ("release-3192c76/system", recipes.PROMPTED, {"by": "features"}),
        ("release-3192c76/audited", recipes.ANSWERED, {"by": "features"}),
    ],
)
def test_a_stored_selection_resumes_as_it_was_begun(name, data, options, tmp_path):
    folder = unfinished(name, tmp_path)
    assert len(chosen(data_selection, data, output=folder, **options)) == 2
    stored = torchid.StoredMatrix(STORED / name)[:]
    torch.testing.assert_close(torchid.StoredMatrix(folder)[:], stored, atol=1e-3, rtol=1e-3)


def test_offloaded_weights_belong_to_a_stores_checksum(tmp_path):
    def embed(output, change=0.0):
        weights = tmp_path / f"weights-{change}"
        return recipes.offloaded_features(data_selection, weights, output, change)[:]

    released = unfinished("features-1-offloaded", tmp_path)
    with pytest.raises(ValueError, match=r"weights|differently"):
        embed(released, 0.1)
    torch.testing.assert_close(embed(released), embed(tmp_path / "new"), atol=1e-4, rtol=0)
    # Too small a change for the first row's embedding to show it.
    with pytest.raises(ValueError, match="other model weights"):
        embed(tmp_path / "new", 1e-6)


def test_a_deduplicated_subset_that_a_release_pickled():
    subset = pickle.loads((STORED / "release-147b037/deduplicated.pickle").read_bytes())
    assert (list(subset), subset.report.dropped.tolist()) == ([1, 2, 3, 4], [5])
    assert list(subset.report.contaminated) == [0]
    assert (subset.report.near_copies, subset.report.doubtful) == ((), ())
    assert "1 " in str(subset.report)


def test_every_kind_of_result_that_a_release_pickled():
    found = pickle.loads((STORED / "release-3192c76/results.pickle").read_bytes())
    assert (len(found["subset"]), len(found["subset"].audit.scores)) == (2, 40)
    assert found["deduplicated"].report._test_rows[0]["weight"].text == "1.10"
    assert found["comparison"].verdict in found["comparison"].sentence().lower()
    assert (found["inspection"].summary["rows"], found["devices"].passed) == (5, True)
    assert found["file"] == data_selection.DataFile("rows.csv", encoding="cp1251")
    assert found["options"][:2] == [torchid.OSID(), torchid.RBRP(block_size=4)]
    for model, report, output in (found["cur"], found["residual"]):
        model.load_state_dict(model.state_dict())
        torch.testing.assert_close(model(torch.eye(8)), output)
        assert report.layers[0].rank == 2


def test_a_store_of_a_cold_adapters_gradients_is_a_matrix(tmp_path):
    folder = shutil.copytree(STORED / "release-3192c76/cold", tmp_path / "cold")
    assert len(data_selection.select_examples(None, POOLS["pairs"], 2, embeddings=folder)) == 2
    with pytest.raises(ValueError, match="pass it as ready embeddings"):
        chosen(data_selection, POOLS["pairs"], output=folder)
    assert contents(folder) == contents(STORED / "release-3192c76/cold")


@pytest.mark.slow
def test_a_releases_runs_are_not_trained_again(tmp_path):
    folder = shutil.copytree(STORED / "release-3192c76/runs", tmp_path / "runs")
    then = pickle.loads((STORED / "release-3192c76/results.pickle").read_bytes())["comparison"]
    # Only beside a method's subsets are test rows still drawn from the whole pool.
    assert recipes.compared(torchid.evaluation, folder, lambda _: range(8)).runs == then.runs
