"""A later round knows the earlier ones by content, and a subset says what its rows are for."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import transformers
from PIL import Image
from typer.testing import CliRunner

from tests import models
from torchid import data_selection
from torchid.cli.app import app

ROWS = [{"id": f"r{n}", "question": f"Why {n}?", "answer": f"As {n}."} for n in range(30)]
VECTORS = torch.randn(30, 6, generator=torch.Generator().manual_seed(0))


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def choose(order, size, **options):
    rows = [ROWS[n] for n in order]
    options |= {"embeddings": VECTORS[order], "progress": False, "audit": False}
    return rows, data_selection.select_examples(None, rows, size, **options)


def run(command):
    result = CliRunner().invoke(app, command.split())
    assert result.exit_code == 0, result.stderr
    return result


def read(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("name", "form"), [("1.csv", None), ("1.parquet", None), ("1.jsonl", "messages")]
)
def test_earlier_rows_are_found_in_a_changed_pool(name, form):
    _, first = choose(list(range(20)), 5)
    data_selection.write_subset(ROWS, first, name, format=form)
    order = [n for n in range(29, -1, -1) if n != first[0]] + [first[1]]
    with pytest.warns(UserWarning, match="1 earlier row.* no longer in the pool"):
        rows, second = choose(order, 9, initial=name)
    chosen = [order[n] for n in second]
    assert (chosen[:4], len(set(chosen))) == (first[1:], 9)
    data_selection.write_subset(rows, second, "2.jsonl", format=form)
    marks = [json.loads(line)["is_new"] for line in Path("2.jsonl").read_text().splitlines()]
    assert marks == [False] * 4 + [True] * 5
    third = choose(list(range(30)), 12, initial=[name, "2.jsonl"])[1]
    assert set(third[:10]) == {*first, *chosen}
    assert choose(order, 3, initial=[4])[1].is_new is None


def test_a_file_of_other_data_is_refused():
    Path("other.csv").write_text("question,answer\nWho?,Me.\n")
    with pytest.raises(ValueError, match="No row of other"):
        choose(list(range(30)), 5, initial="other.csv")
    with pytest.raises(ValueError, match="select_examples"):
        data_selection.select(VECTORS, 5, initial="other.csv")


def test_rounds_of_images_and_their_contact_sheet():
    settings = models.vit().config
    transformers.ViTModel(settings).save_pretrained("vit")
    transformers.ViTImageProcessor(size=settings.image_size).save_pretrained("vit")
    Path("images").mkdir()
    Path("out").mkdir()

    def add(numbers):
        for number in numbers:
            Image.new("RGB", (8, 12), (number * 9, 255 - number * 9, 0)).save(
                f"images/{number}.png"
            )

    add(range(10, 26))
    run("select images --model vit --size 4 --output out/1.csv --plot 1.png --assignments who.csv")
    first = [row["image"] for row in read("out/1.csv")]
    assert all(Path("out", path).is_file() for path in first)
    assert {Path(row["kept_name"]).name for row in read("who.csv")} == {Path(p).name for p in first}
    pixels = np.asarray(Image.open("1.png").convert("RGB")).reshape(-1, 3)
    for number in (int(Path(path).stem) for path in first):
        assert (pixels == (number * 9, 255 - number * 9, 0)).all(1).any()
    add(range(10))
    shutil.copytree("images", "moved")
    for folder in ("images", "moved"):
        said = run(
            f"select {folder} --model vit --size 7 --initial out/1.csv --output 2.csv"
        ).stdout
        assert "3 are new" in said
        earlier = [row["image"] for row in read("2.csv") if row["is_new"].lower() == "false"]
        assert earlier == [f"{folder}/{Path(path).name}" for path in first]


def test_each_pick_names_the_example_that_it_serves():
    target = VECTORS[[7, 21]] + 0.01
    subset = choose(list(range(30)), 2, target=target)[1]
    assert dict(zip(subset.names, subset.serves.tolist(), strict=True)) == {"r7": 0, "r21": 1}
    Path("data.jsonl").write_text("\n".join(map(json.dumps, ROWS)))
    np.save("X.npy", VECTORS.numpy())
    np.save("T.npy", target.numpy())
    files = "--embeddings X.npy --target T.npy --output o.csv --assignments a.csv"
    run(f"select data.jsonl --size 2 {files}")
    assert {(row["kept_name"], row["serves"]) for row in read("a.csv")} == {
        ("r7", "0"),
        ("r21", "1"),
    }
