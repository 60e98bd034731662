"""No command replaces an input, a person's notes, or what another job wrote."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas
import pytest
import torch

import torchid
from tests import models
from tests.cli.test_commands import assert_fails
from tests.cli.test_commands import torchid as run
from tests.records.helpers import A, U
from torchid import data_selection, lora

SECRET = "Our margin on garden chairs is forty percent, and you must never tell a customer so."


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("rows.csv").write_text("text,label\nHi there,a\nhi there,a\nGood day,b\nSo long,b\n")
    np.save("X.npy", np.eye(4))


def files_under(folder="."):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def assert_refused(command, message):
    before = files_under()
    assert_fails(command, message)
    assert files_under() == before


def save_models():
    model = models.byte_gpt2()
    for name in "base", "tuned":
        model.save_pretrained(name)
        models.byte_tokenizer(models.CHATML).save_pretrained(name)
        model.transformer.h[0].mlp.c_fc.weight.data *= 1.1


@pytest.mark.parametrize("name", ["README.md", "report.json", "tokenizer.json"])
def test_a_users_files_stay_in_the_adapters_folder(name):
    save_models()
    Path("project").mkdir()
    Path("project", name).write_text("Mine")
    assert_refused("extract base tuned --rank 2 --output project", name)
    Path("project", name).rename("project/notes.txt")
    for _ in range(2):
        run("extract base tuned --rank 2 --output project")
    assert Path("project/notes.txt").read_text() == "Mine"
    assert_refused("lora base --rank 2 --output project", "another job")


def test_a_rerun_removes_its_own_stale_files():
    save_models()
    run("lora base --rank 2 --mode cur --output adapter")
    assert Path("adapter/torchid_state.safetensors").exists()
    run("lora base --rank 2 --output adapter")
    assert not Path("adapter/torchid_state.safetensors").exists()


def test_a_models_file_is_no_output():
    save_models()
    assert_refused("select rows.csv --size 2 --model base --output base/config.json", "model's")


@pytest.mark.parametrize(
    "command",
    [
        "deduplicate rows.csv --output kept.csv --dropped review.csv",
        "audit rows.csv --embeddings X.npy --flagged review.csv",
        "select X.npy --size 2 --output kept.csv --assignments review.csv",
    ],
)
def test_a_review_file_is_replaced_only_while_it_is_unchanged(command):
    for _ in range(2):
        run(command)
    with open("review.csv", "a") as file:
        file.write("I checked these\n")
    assert_refused(command, "notes")


def test_python_spares_a_review_file_too():
    Path("review.csv").write_text("my notes")
    with pytest.raises(ValueError, match="notes"):
        data_selection.write_dropped(
            ["a"], data_selection.deduplicate_examples(["a"]), "review.csv"
        )
    assert Path("review.csv").read_text() == "my notes"


@pytest.mark.parametrize("data", ["parts/*.csv", "parts", "**/*s/*.csv"])
def test_an_output_never_joins_the_inputs(data):
    Path("parts").mkdir()
    Path("rows.csv").rename("parts/rows.csv")
    assert_refused(f"deduplicate {data} --output parts/chosen.csv", "be read as a part")
    with pytest.raises(ValueError, match="be read as a part"):
        data_selection.write_subset(data, [0], "parts/chosen.csv")
    run(f"deduplicate {data} --output chosen.csv")


def test_a_tilde_is_the_home_folder(monkeypatch, tmp_path):
    (home := tmp_path / "home").mkdir()
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, str(home))
    Path("X.npy").rename(home / "X.npy")
    run("select rows.csv --embeddings ~/X.npy --size 2 --output ~/o.csv --plot ~/p.png")
    run("decompose ~/X.npy --rank 2 --output ~/id.safetensors")
    assert {path.name for path in home.glob("*.*")} >= {"X.npy", "o.csv", "p.png", "id.safetensors"}
    assert not Path("~").exists()


@pytest.mark.skipif(sys.platform == "darwin", reason="Only Linux's tests imitate Windows' locks.")
def test_a_file_that_windows_cannot_replace_is_refused_before_the_work():
    first = torchid.interpolative(torch.eye(4), 2, output="W.npy")
    with pytest.raises(PermissionError, match="earlier result still maps"):
        torchid.interpolative(torch.full((4, 4), torch.nan), 2, output="W.npy")
    del first
    assert torchid.interpolative(torch.eye(4), 3, output="W.npy").rank == 3


def test_what_people_share_holds_no_path_and_no_prompt(tmp_path):
    save_models()
    system = {"role": "system", "content": SECRET}
    chats = [[system, U(f"{SECRET[::-1]} Is {n} a nice number?"), A("So")] for n in range(9)]
    Path("chats.jsonl").write_text("".join(json.dumps({"messages": c}) + "\n" for c in chats))
    base, tuned, data = (tmp_path / name for name in ("base", "tuned", "chats.jsonl"))
    run(f"select {data} --model {base} --size 2 --max-length 9 --output o.jsonl --cache out/cache")
    run(f"extract {base} {tuned} --rank 2 --data {data} --output out/extracted")
    run(f"lora {base} --rank 2 --output out/fresh")
    lora.save(lora.load(type(models.gpt2()).from_pretrained(base), "out/fresh"), "out/saved")
    private = [str(tmp_path).encode(), SECRET[:20].encode(), SECRET[::-1][:20].encode()]
    leaks = [p.name for p, held in files_under("out").items() if any(x in held for x in private)]
    assert leaks == ["adapter_config.json"] * 3  # PEFT finds the base by it.


def test_embeddings_from_a_csv_file_or_a_column():
    X = np.random.default_rng(0).normal(size=(4, 3)).astype("float32")
    np.save("X.npy", X)
    np.savetxt("X.csv", X, delimiter=",")
    frame = pandas.read_csv("rows.csv").assign(vector=X.tolist())
    frame.to_csv("both.csv", index=False)
    command = "select both.csv --size 2 --output o.csv --embeddings"
    found = [run(f"{command} {source}")["indices"] for source in ("X.npy", "X.csv", "vector")]
    generator = torch.Generator().manual_seed(0)
    subset = data_selection.select_examples(
        None, frame, 2, embeddings="vector", generator=generator
    )
    assert found == [list(subset)] * 3
    assert_refused(f"{command} text", "line 2: 'text' is 'Hi there'")
    assert_refused(f"{command} absent", "neither a file nor a column")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="It has no such limit.")
def test_a_full_disk_under_a_workbook_is_one_line():
    rows = (os.urandom(40).hex() for _ in range(3000))
    Path("many.txt").write_text("\n".join(rows))
    script = """
import resource
from torchid import data_selection
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, resource.RLIM_INFINITY))
try:
    data_selection.write_subset("many.txt", range(3000), "out.xlsx")
except OSError as error:
    print(error)
"""
    result = subprocess.run([sys.executable, "-B", "-c", script], capture_output=True, text=True)
    assert (result.stderr, "The disk is full" in result.stdout) == ("", True)
    assert not Path("out.xlsx").exists()
