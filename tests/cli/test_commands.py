import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import peft
import pytest
import torch
from safetensors.torch import load_file
from typer.testing import CliRunner

from tests import models
from tests.reference import decaying
from torchid.cli import embedding
from torchid.cli.app import app

TOPICS = {
    "card": ["My card was stolen", "I lost my bank card", "Someone took my card"],
    "food": ["A recipe for tomato soup", "How to cook vegetable soup", "Best soup for dinner"],
    "rain": ["Will it rain tomorrow", "The forecast says showers", "Rainy weather all week"],
}


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [(text, topic) for topic, texts in TOPICS.items() for text in texts]
    with open("data.csv", "w", newline="") as file:
        csv.writer(file).writerows([("Text", "topic"), ("", "card"), *rows])
    np.save("X.npy", decaying(60, 20, 0.5).numpy())


def torchid(command):
    result = CliRunner().invoke(app, [*command.split(), "--json"])
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def records(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def test_select_from_text_with_a_cache_a_plot_and_a_target():
    command = "select data.csv --size 3 --output out.jsonl --cache cache"
    summary = torchid(f"{command} --plot plot.png")
    assert sorted(record["topic"] for record in records("out.jsonl")) == list(TOPICS)
    texts = ["", *(text for texts in TOPICS.values() for text in texts)]
    assert [texts[row] for row in summary["indices"]] == [r["Text"] for r in records("out.jsonl")]
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")
    Path("target.txt").write_text("What should I eat? Maybe soup\n")
    written = os.stat("cache/shard-000000.safetensors").st_mtime_ns
    torchid("select data.csv --size 1 --output out.txt --cache cache --target target.txt --seed 1")
    assert Path("out.txt").read_text().strip() in TOPICS["food"]
    assert os.stat("cache/shard-000000.safetensors").st_mtime_ns == written


def test_select_by_gradients_with_labels():
    torchid("select data.csv --size 3 --output out.jsonl --gradients --labels TOPIC")
    assert sorted(record["topic"] for record in records("out.jsonl")) == list(TOPICS)


def test_select_from_ready_embeddings():
    indices = torchid("select X.npy --size 5 --output out.npy")["indices"]
    np.testing.assert_array_equal(np.load("out.npy"), np.load("X.npy")[indices])
    torchid("select X.npy --size 5 --output out.jsonl")
    assert [record["index"] for record in records("out.jsonl")] == indices
    torchid("select X.npy --size 5 --output out.safetensors")
    assert load_file("out.safetensors")["indices"].tolist() == indices
    Path("ids.csv").write_text("id\n" + "".join(f"{row:03}\n" for row in range(60)))
    torchid("select ids.csv --embeddings X.npy --size 5 --output out.jsonl")
    assert records("out.jsonl") == [{"id": f"{row:03}"} for row in indices]


@pytest.mark.parametrize(
    "options", ["X.npy --rtol 0.01", "X.csv --rank 9 --method dpp", "X.npy --rank 9 --columns"]
)
def test_decompose(options):
    X = np.load("X.npy")
    np.savetxt("X.csv", X, delimiter=",")
    summary = torchid(f"decompose {options} --output id.safetensors")
    saved = {name: tensor.numpy() for name, tensor in load_file("id.safetensors").items()}
    W, indices = saved.pop("interpolation"), saved.pop("indices")
    approximation = X[:, indices] @ W if "--columns" in options else W @ X[indices]
    assert summary["error"] == pytest.approx(np.linalg.norm(X - approximation) / np.linalg.norm(X))
    assert summary["error"] <= 0.01


def test_lora_writes_a_stock_adapter_and_spares_a_trained_one():
    base = models.llama()
    base.save_pretrained("base")
    for _ in range(2):
        report = torchid("lora base --rank 4 --output adapter")
    assert json.loads(Path("adapter/report.json").read_text())["layers"] == report["layers"]
    model, first = peft.PeftModel.from_pretrained(base, "adapter"), report["layers"][0]
    layer = base.get_submodule(first["name"])
    A, skeleton = layer.lora_A["default"].weight, layer.weight[first["indices"]]
    torch.testing.assert_close(skeleton @ A.T @ A, skeleton)
    layer.lora_B["default"].weight.data += 1
    model.save_pretrained("adapter")
    assert_fails("lora base --rank 4 --output adapter", "trained adapter")
    assert_fails("lora base --rank 4 --output base", "holds a model")


def test_lora_from_gradients():
    options = "--source gradient --data data.csv --share-ranks --target-modules c_attn"
    report = torchid(f"lora distilbert/distilgpt2 --rank 4 --output adapter {options}")
    assert sum(layer["rank"] for layer in report["layers"]) == 6 * 4


def assert_fails(command, message, code=1):
    result = CliRunner().invoke(app, command.split())
    lines = [line for line in result.stderr.splitlines() if not line.startswith("Note")]
    assert (result.exit_code, result.stdout, len(lines)) == (code, "", 1), result.stderr
    assert message in lines[0]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("select absent.csv --size 2 --output o.csv", "absent.csv does not exist"),
        ("select data.csv --size 2 --output ./data.csv", "would overwrite the input"),
        ("select data.csv --size 2 --output link.csv", "would overwrite the input"),
        ("select data.csv --size 2 --output o.xlsx", ".jsonl"),
        ("select data.csv --size 2 --output data.csv/o.csv", "overwrite"),
        ("select data.csv --size 10 --output o.csv", "9 usable rows"),
        ("select data.csv --size 2 --output o.csv --labels topic", "3 classes"),
        ("select data.csv --size 2 --output o.csv --column body", "'Text', 'topic'"),
        ("select data.csv --size 2 --output o.csv --method best", "kernel, rbrp"),
        ("select data.csv --size 2 --output o.csv --model ./absent/model", "Cannot load the model"),
        ("select data.csv --size 2 --output o.csv --embeddings X.npy", "60 rows"),
        ("select X.npy --size 2 --output o.csv --gradients", "no effect"),
        ("decompose X.npy --output o.safetensors", "--rank or --rtol"),
        ("decompose X.npy --rank 61 --output o.safetensors", "at most 60"),
        ("lora base --rank 2 --output o --source gradient", "--data"),
    ],
)
def test_errors_are_one_line_and_change_nothing(command, message):
    os.link("data.csv", "link.csv")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert_fails(command, message)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_no_pickles_and_no_remote_code():
    model = models.llama()
    model.config.save_pretrained("pickled")
    torch.save(model.state_dict(), "pickled/pytorch_model.bin")
    assert_fails("lora pickled --rank 2 --output o", "pickles are never loaded")
    config = {"model_type": "novel", "auto_map": {"AutoConfig": "novel.Config"}}
    Path("pickled/config.json").write_text(json.dumps(config))
    Path("pickled/novel.py").write_text("open('ran', 'w')")
    assert_fails("lora pickled --rank 2 --output o", "--trust-remote-code")
    assert not Path("ran").exists()


def test_an_interruption(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(embedding.Embedding, "__call__", interrupt)
    assert_fails("select data.csv --size 2 --output o.csv", "Interrupted", 130)


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "torchid", "select", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "--size" in result.stdout
    assert "typer" in imported
    assert "torch" not in imported
