import csv
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import peft
import pytest
import scipy.sparse
import torch
import transformers
from PIL import Image
from safetensors.torch import load_file
from typer.testing import CliRunner

from tests import models
from tests.records.helpers import A, U
from tests.reference import decaying
from torchid import lora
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


@pytest.mark.slow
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


@pytest.mark.usefixtures("chats")
def test_select_by_gradients_with_labels():
    torchid("select data.csv --size 3 --output out.jsonl --gradients --model chat --labels TOPIC")
    assert sorted(record["topic"] for record in records("out.jsonl")) == list(TOPICS)


def test_gradients_are_of_a_warmed_adapter_under_any_method(chats):
    command = "select chats.jsonl --model chat --gradients --size 1 --output out.jsonl --cache"
    assert torchid(f"{command} warm")["match"] > 0
    assert torchid(f"{command} covered --method kernel")["match"] is None
    assert Path("covered/warm_up.safetensors").exists()
    assert torchid(f"{command} covered")["match"] > 0
    assert torchid("select chats.jsonl --model chat --costs tokens --budget 50 --output o.csv")[
        "indices"
    ] in ([0, 1], [1, 0])


def test_scores_budgets_assignments_and_the_curve():
    Path("q.csv").write_text("Good,price\n" + "".join(f"{i % 2},{1 + i % 3}\n" for i in range(60)))
    command = "select q.csv --embeddings X.npy --output out.jsonl"
    summary = torchid(f"{command} --size 10% --scores good --assignments who.jsonl")
    assert [row["Good"] for row in records("out.jsonl")] == ["1"] * 6
    assert [row["index"] for row in records("who.jsonl")] == list(range(60))
    assert {row["kept"] for row in records("who.jsonl")} == set(summary["indices"])
    printed = CliRunner().invoke(app, f"{command} --costs price --budget 9 --curve c.svg".split())
    assert sum(int(row["price"]) for row in records("out.jsonl")) == 9
    assert "rows  coverage" in printed.stdout
    assert "<svg" in Path("c.svg").read_text()
    assert_fails(f"{command} --costs price --budget 0.5", "cheapest row")


@pytest.mark.slow
def test_deduplicate():
    Path("pool.txt").write_text("I lost my card\nTomato soup\nI lost my card!\ntomato soup\n")
    summary = torchid("deduplicate pool.txt --output out.txt --match meaning --threshold 0.9")
    assert Path("out.txt").read_text() == "I lost my card\nTomato soup\n"
    assert summary["duplicates"] == [{"index": 2, "kept": 0}, {"index": 3, "kept": 1}]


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


def test_select_from_sparse_embeddings_with_several_labels():
    scipy.sparse.save_npz("X.npz", scipy.sparse.csr_array(np.load("X.npy")))
    dense = torchid("select X.npy --size 5 --output out.npy")["indices"]
    assert torchid("select X.npz --size 5 --output out.npy")["indices"] == dense
    tags = [["a"]] * 57 + [["a", "b", "c"], None, ["d"]]
    Path("tags.json").write_text(json.dumps([{"tags": each} for each in tags]))
    command = "select tags.json --embeddings X.npz --labels tags --size 3 --output out.jsonl"
    assert sorted(torchid(command)["indices"]) == [57, 58, 59]


def test_select_from_a_folder_of_images():
    models.vit().save_pretrained("vit")
    transformers.ViTImageProcessorPil(size={"height": 16, "width": 16}).save_pretrained("vit")
    for colour in ("red", "blue"):
        Path("photos", colour).mkdir(parents=True)
        for size in (8, 9, 10):
            Image.new("RGB", (size, size), colour).save(f"photos/{colour}/{size}.png")
    torchid("select photos --model vit --size 2 --output out.jsonl")
    chosen = records("out.jsonl")
    assert sorted(row["label"] for row in chosen) == ["blue", "red"]
    assert all(Path(row["image"]).parent.name == row["label"] for row in chosen)


@pytest.fixture
def chats():
    models.byte_gpt2(64).save_pretrained("chat")
    models.byte_tokenizer(models.CHATML).save_pretrained("chat")
    rows = [[U("Hi"), A("Yes")], [U("Unanswered")], [U("long " * 20), A("No")], None]
    lines = (json.dumps({"id": i, "messages": row}) + "\n" for i, row in enumerate(rows))
    Path("chats.jsonl").write_text("".join(lines))


@pytest.mark.usefixtures("chats")
def test_inspect():
    found = torchid("inspect chats.jsonl --model chat")
    expected = {"file_format": "JSON Lines", "rows": 3, "empty_rows": 1, "shapes": {"chat": 3}}
    expected |= {"columns": ["messages"], "unused_columns": ["id"], "cut": 1, "nothing_to_score": 1}
    assert {name: found[name] for name in expected} == expected
    assert found["tokens"] == {"shortest": 18, "median": 26, "longest": 123}
    shown = CliRunner().invoke(app, ["inspect", "chats.jsonl", "--model", "chat"]).stdout
    assert r"<user>\nHi</s><assistant>\n⟦Yes</s>⟧" in shown
    assert "nothing to score, the first being chats.jsonl, line 2" in shown
    assert torchid("inspect X.npy")["width"] == 20


@pytest.mark.usefixtures("chats")
def test_select_says_what_it_read_and_leaves_out_rows_with_no_gradient():
    command = "select chats.jsonl --model chat --gradients --size 2 --output out.jsonl"
    result = CliRunner().invoke(app, command.split())
    assert "JSON Lines, 3 rows of chat, from 'messages'; 18 to 123 tokens" in result.stderr
    assert "Left out 1 row(s) with nothing to score, first chats.jsonl, line 2" in result.stderr
    assert sorted(row["id"] for row in records("out.jsonl")) == [0, 2]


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
    assert_fails("lora base --rank 4 --output adapter", "was trained")
    assert_fails("lora base --rank 4 --output base", "holds a model")


@pytest.mark.parametrize("options", ["--source gradient --share-ranks", "--plot ranks.png"])
@pytest.mark.slow
def test_lora_from_gradients(options):
    options += " --data data.csv --target-modules c_attn"
    report = torchid(f"lora distilbert/distilgpt2 --rank 4 --output adapter {options}")
    assert report["source"] == "gradient"
    assert sum(layer["rank"] for layer in report["layers"]) == 6 * 4
    assert Path("ranks.png").exists() == ("--plot" in options)


@pytest.mark.parametrize(("mode", "trained"), [("residual", 2 * 4 * 64), ("cur", 4 * 4)])
def test_lora_in_a_mode_with_frozen_parts(mode, trained):
    base, tokens = models.llama(), torch.randint(50, (1, 5))
    base.save_pretrained("base")
    before = base(tokens).logits
    for _ in range(2):
        torchid(f"lora base --rank 4 --output adapter --target-modules q_proj --mode {mode}")
    model = lora.load(base, "adapter")
    assert model.get_nb_trainable_parameters()[0] == 2 * trained
    torch.testing.assert_close(model(tokens).logits, before)
    next(p for p in model.parameters() if p.requires_grad).data += 1
    model.save_pretrained("adapter")
    assert_fails("lora base --rank 4 --output adapter", "was trained")


def assert_fails(command, message, code=1):
    result = CliRunner().invoke(app, command.split())
    lines = [
        line
        for line in result.stderr.splitlines()
        if line and not re.match(r"Note|\w+: +\d+%", line)
    ]
    assert (result.exit_code, result.stdout, len(lines)) == (code, "", 1), result.stderr
    assert message in lines[0]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("select absent.csv --size 2 --output o.csv", "absent.csv does not exist"),
        ("select data.csv --size 2 --output ./data.csv", "would overwrite the input"),
        ("select data.csv --size 2 --output link.csv", "would overwrite the input"),
        ("select data.csv --size 2 --output o.pkl", ".jsonl"),
        ("select data.csv --size 2 --output data.csv/o.csv", "overwrite"),
        ("select data.csv --size 10 --output o.csv", "only 9 rows can be used"),
        ("select data.csv --size 2 --output o.csv --labels topic", "3 classes"),
        ("select data.csv --size 2 --output o.csv --column body", "'Text', 'topic'"),
        (
            "select data.csv --size 2 --output o.csv --method best",
            "kernel, herding, matching, rbrp",
        ),
        ("select data.csv --size 2 --output o.csv --model ./absent/model", "Cannot load the model"),
        ("select data.csv --size 2 --output o.csv --embeddings X.npy", "60 rows"),
        ("select data.csv --size 2 --output o.csv --scores topic", "line 3: 'topic' is 'card'"),
        ("select data.csv --budget 2 --output o.csv", "go together"),
        ("select data.csv --size 2 --output o.csv --assignments o.csv", "one file"),
        ("deduplicate data.csv --output o.csv --threshold 95", "at most 1"),
        ("select data.csv --size 2 --output o.csv --gradients", "model that you will train"),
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


@pytest.mark.usefixtures("chats")
def test_an_interruption():
    def interrupt(*_):
        raise KeyboardInterrupt

    with torch.nn.modules.module.register_module_forward_hook(interrupt):
        assert_fails("select data.csv --model chat --size 2 --output o.csv", "Interrupted", 130)


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "torchid", "select", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "--size" in result.stdout
    assert "typer" in imported
    assert "torch" not in imported


def test_lora_prints_a_few_lines_and_the_table_on_request():
    models.llama().save_pretrained("base")
    command = "lora base --rank 2 --output adapter --dtype bfloat16 --load-in-4bit"
    short, long = (CliRunner().invoke(app, (command + more).split()) for more in ("", " --table"))
    assert "14 layers at rank 2" in short.stdout
    assert (len(short.stdout.splitlines()), len(long.stdout.splitlines())) == (3, 17)
    assert_fails("lora base --rank 2 --output adapter --dtype int8", "dtype must be one of")


@pytest.mark.slow
def test_extract_gives_a_headless_base_the_references_head():
    from tests.lora.test_extraction import finetuned

    settings = models.bert().config
    settings.vocab_size = 264
    tagger = transformers.BertForTokenClassification(settings)
    tagger.bert.save_pretrained("base")
    (tagger := finetuned(tagger, others=0.05)).save_pretrained("tagger")
    models.byte_tokenizer().save_pretrained("tagger")
    for _ in range(2):  # Its own output may be replaced.
        report = torchid("extract base tagger --rank 4 --data data.csv --output adapter")
    assert report["divergence_after"] < 1e-3 * report["divergence_before"]
    assert json.loads(Path("adapter/report.json").read_text())["carried"]["classifier.weight"] > 0
    inputs = transformers.AutoTokenizer.from_pretrained("adapter")("Hello", return_tensors="pt")
    base = transformers.BertForTokenClassification.from_pretrained("base", num_labels=3)
    found = peft.PeftModel.from_pretrained(base, "adapter")(**inputs).logits
    torch.testing.assert_close(found, tagger(**inputs).logits, atol=1e-3, rtol=1e-3)
    assert torchid("extract base adapter --rank 1 --output smaller")["layers"][0]["rank"] == 1
    assert_fails("extract base adapter --rank 1 --output adapter", "holds a model")
    assert_fails("extract tagger tagger --rank 4 --output same", "nothing to extract")
    assert not Path("same").exists()


def test_help_starts_with_the_options_that_most_users_need():
    text = CliRunner().invoke(app, ["select", "--help"]).stdout
    first = text.partition("Options:")[2].partition("Steering the result:")[0]
    assert re.findall(r"^  (--\w+)", first, re.M) == [
        "--output", "--size", "--model", "--labels", "--target", "--initial",
    ]  # fmt: skip
    assert text.index("--encoding") > text.index("Reading the data:") > text.index("--scores")
