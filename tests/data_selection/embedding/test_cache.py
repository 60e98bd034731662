"""A model loads once at most, and never for what a cache holds."""

import json
from pathlib import Path

import pytest
import torch
import transformers

import torchid
from tests import models
from tests.cli.test_commands import torchid as run
from tests.stored.recipes import ANSWERED, MANY, PROMPTED, SHARED
from torchid import data_selection, evaluation


@pytest.fixture(autouse=True)
def loads(tmp_path, monkeypatch):
    """The names that transformers is asked to load weights from."""
    monkeypatch.chdir(tmp_path)
    models.byte_gpt2().save_pretrained("model")
    models.byte_tokenizer(models.CHATML).save_pretrained("model")
    write("answers.jsonl", [*ANSWERED, {"prompt": "Unanswered", "completion": ""}])
    write("labels.jsonl", [{"text": text, "label": text[0]} for text in MANY])
    names, load = [], transformers.PreTrainedModel.from_pretrained.__func__

    def counting(kind, name, *arguments, **options):
        names.append(name)
        return load(kind, name, *arguments, **options)

    monkeypatch.setattr(transformers.PreTrainedModel, "from_pretrained", classmethod(counting))
    return names


def write(name, rows):
    Path(name).write_text("".join(json.dumps(row) + "\n" for row in rows))


@pytest.mark.parametrize(
    "command",
    [
        "select answers.jsonl --size 5 --output o.jsonl",
        "select answers.jsonl --size 5 --output o.jsonl --gradients --no-audit",
        "select labels.jsonl --size 5 --output o.jsonl --skeleton 30",
        "audit answers.jsonl",
        "audit labels.jsonl",
        "deduplicate labels.jsonl --output o.jsonl --match meaning --threshold 1",
    ],
)
@pytest.mark.slow
def test_a_full_cache_gives_the_same_result_with_no_model(command, loads):
    first, second = (run(f"{command} --model model --cache cache") for _ in range(2))
    assert (second, loads) == (first, ["model"])


def test_python_loads_a_named_model_once(loads):
    options = {"progress": False, "output": "cache"}
    data_selection.audit_examples("model", ANSWERED, **options)
    for _ in range(2):
        data_selection.select_examples("model", ANSWERED, 3, **options)
    assert len(loads) == 2
    evaluation.compare_subsets("model", "labels.jsonl", range(9), by="probe", seeds=2)
    assert len(loads) == 3


def test_a_cache_never_stands_in_for_other_rows_weights_or_settings(loads):
    command = "select labels.jsonl --size 5 --output o.jsonl --model model --cache cache"

    def choose(**options):
        return data_selection.select_examples("model", "labels.jsonl", 5, output="cache", **options)

    run(command)
    rows = [{"text": text, "label": text[0]} for text in MANY[::-1]]
    write("labels.jsonl", rows)
    choose()
    expected = data_selection.feature_embeddings("model", rows)
    torch.testing.assert_close(torchid.StoredMatrix("cache")[:], expected, atol=1e-5, rtol=0)
    for options, message in ({"max_length": 5}, "max_length"), ({"skeleton": 20}, "skeleton"):
        with pytest.raises(ValueError, match=message):
            choose(**options)
    shard = Path("cache/shard-000000.safetensors")
    shard.write_bytes(shard.read_bytes()[:-8] + bytes(8))
    with pytest.raises(ValueError, match="checksum"):
        choose()
    choose(repair=True)
    models.byte_gpt2().save_pretrained("model")
    with pytest.raises(ValueError, match="other model weights"):
        choose()


def test_a_reader_sees_that_another_run_rewrote_its_cache():
    data_selection.select_examples("model", MANY, 3, output="cache")
    opened = torchid.StoredMatrix("cache")
    data_selection.select_examples("model", MANY[::-1], 3, output="cache")
    with pytest.raises(ValueError, match="another run with the same cache"):
        data_selection.select(opened, 3)


@pytest.mark.parametrize("rows", [SHARED, PROMPTED])
def test_shared_text_is_found_again_from_its_checksums(rows):
    store = data_selection.feature_embeddings("model", rows, drop_shared=True, output="store")
    assert json.loads(Path("store/manifest.json").read_text())["needs"] == "0.3.0"
    alone = data_selection.feature_embeddings("model", ["Other", rows[2]], like=store)
    torch.testing.assert_close(alone[1], store[2], atol=1e-5, rtol=0)
    whole = data_selection.feature_embeddings("model", [rows[2]])
    assert not torch.allclose(whole[0], store[2], atol=1e-3)
