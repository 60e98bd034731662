"""What is written holds the rows' values, whatever container they came in."""

import json

import datasets
import numpy as np
import pandas
import polars
import pyarrow
import pytest
import torch
from PIL import Image
from pyarrow import parquet

from tests.records.helpers import A, U
from torchid.data_selection import write_subset

ROWS = [
    {"messages": [U(f"Hi {n}"), A("Yes")], "vector": [n + 0.5] * 2000, "label": n} for n in range(3)
]


def from_parquet(folder):
    parquet.write_table(pyarrow.Table.from_pylist(ROWS), folder / "rows.parquet")
    return pandas.read_parquet(folder / "rows.parquet")


def from_polars(folder):
    polars.DataFrame(ROWS).write_ipc(folder / "rows.arrow")
    return folder / "rows.arrow"


@pytest.mark.parametrize(
    "container",
    [
        from_parquet,
        from_polars,
        lambda _: datasets.Dataset.from_list(ROWS).with_format("torch"),
        lambda _: datasets.Dataset.from_list(ROWS).with_format("numpy"),
        lambda _: [row | {"label": torch.tensor(row["label"])} for row in ROWS],
    ],
)
def test_arrays_and_tensors_are_written_as_their_values(container, tmp_path):
    data, expected = container(tmp_path), [ROWS[2], ROWS[0]]
    for name in "out.jsonl", "out.parquet", "out.csv":
        write_subset(data, [2, 0], tmp_path / name)
    assert list(map(json.loads, (tmp_path / "out.jsonl").read_text().splitlines())) == expected
    assert parquet.read_table(tmp_path / "out.parquet").to_pylist() == expected
    cells = pandas.read_csv(tmp_path / "out.csv", dtype=str).map(json.loads)
    assert cells.to_dict("records") == expected


@pytest.mark.parametrize("name", ["out.jsonl", "out.csv", "out.xlsx", "out.parquet"])
def test_what_a_file_cannot_hold_is_refused(name, tmp_path):
    rows = [{"image": Image.fromarray(np.zeros((2, 2), "uint8")), "label": 1}]
    with pytest.raises(ValueError, match=r"data\[0\]: 'image' holds a"):
        write_subset(rows, [0], tmp_path / name)
    assert list(tmp_path.iterdir()) == []
