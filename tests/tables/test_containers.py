"""The same rows give the same embeddings through every container and format."""

import bz2
import gzip
import json
import lzma
import random

import datasets
import pandas
import polars
import pyarrow
import pytest
import torch
import transformers
from pyarrow import feather, parquet
from torch.utils.data import DataLoader
from trl.trainer.sft_trainer import DataCollatorForLanguageModeling

from tests import models
from tests.records.helpers import TOOL, A, U, call
from torchid import data_selection

WORDS = ["card", "007", "NA", "=1+1", "naïve", '"quoted"', "a,b;c", "two\nlines", "日本", "null"]
pytestmark = pytest.mark.filterwarnings("ignore:.*chat template lacks")


def random_rows(shape, seed):
    chance = random.Random(seed)

    def text():
        return " ".join(chance.choices(WORDS, k=chance.randint(2, 5)))

    def chat():
        calling = [
            A(None, tool_calls=[call({chance.choice("xy"): text()})]),
            {"role": "tool", "content": text()},
        ]
        earlier = chance.choice([[], calling, [A(text(), weight=0), U(text())]])
        return {
            "messages": [U(text()), *earlier, A(text())],
            "tools": chance.choice([[TOOL], None]),
        }

    make = {
        "text": lambda: {"text": text()},
        "completion": lambda: {"prompt": text(), "completion": text()},
        "alpaca": lambda: {
            "instruction": text(),
            "input": chance.choice([text(), ""]),
            "output": text(),
        },
        "chat": chat,
        "tokens": lambda: {
            "input_ids": chance.sample(range(99), 4),
            "completion_mask": [0, 0, 1, 1],
        },
    }[shape]
    # An older Arrow sorts a struct's keys, and a tool's schema is rendered in its keys' order.
    return [{"id": n, **json.loads(json.dumps(make(), sort_keys=True))} for n in range(6)]


def containers(rows, folder):
    frame, arrow = pandas.DataFrame(rows), pyarrow.Table.from_pylist(rows)
    dataset = datasets.Dataset(arrow)
    yield from [frame.set_axis(range(60, 0, -10)), arrow.to_pandas(), arrow, arrow.to_reader()]
    yield from [polars.from_arrow(arrow), polars.from_arrow(arrow).lazy(), iter(rows)]
    yield from [dataset, datasets.Dataset.from_list(rows), dataset.to_iterable_dataset()]
    yield from [dataset.with_format("pandas"), DataLoader(rows, 4, collate_fn=list)]
    lines = "".join(json.dumps(row) + "\n" for row in rows).encode()
    flat = frame.map(lambda v: json.dumps(v) if isinstance(v, list) else v)

    def shards(path):
        path.mkdir()
        (path / "README.md").touch()
        for number, part in [(2, arrow[:2]), (10, arrow[2:])]:
            parquet.write_table(part, path / f"train-{number}.parquet")

    writers = {
        "a.jsonl": lambda path: path.write_bytes(lines),
        "a.jsonl.gz": lambda path: path.write_bytes(gzip.compress(lines)),
        "a.JSONL.bz2": lambda path: path.write_bytes(bz2.compress(lines)),
        "a.jsonl.xz": lambda path: path.write_bytes(lzma.compress(lines)),
        "a.jsonl.zst": lambda path: path.write_bytes(pyarrow.compress(lines, "zstd", True)),
        "a.json": lambda path: path.write_text(json.dumps(rows, indent=1), "utf-16"),
        "a.csv": lambda path: flat.to_csv(path, index=False),
        "a.tsv.gz": lambda path: frame.to_csv(path, sep="\t"),
        "a.xlsx": lambda path: flat.to_excel(path, index=False, startrow=2, startcol=1),
        "a.feather": lambda path: feather.write_feather(arrow, path),
        "saved": lambda path: datasets.Dataset.from_list(rows).save_to_disk(path, num_shards=2),
        "shards": shards,
    }
    for name, write in writers.items():
        write(folder / name)
        yield folder / name
    yield str(folder / "shards" / "*.parquet")


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("shape", ["text", "completion", "alpaca", "chat", "tokens"])
@pytest.mark.slow
@pytest.mark.sampled
def test_every_container(shape, seed, tmp_path):
    model, rows = models.byte_gpt2(), random_rows(shape, seed)
    options = {"tokenizer": models.byte_tokenizer(models.CHATML), "dim": 64, "progress": False}
    expected = data_selection.gradient_embeddings(model, rows, **options)
    for data in containers(rows, tmp_path):
        actual = data_selection.gradient_embeddings(model, data, **options)
        torch.testing.assert_close(actual, expected, msg=f"{data!r:.200}")


def embed(model, data, **options):
    return data_selection.feature_embeddings(model, data, progress=False, **options)


def test_single_columns_and_a_generator_into_a_store(tmp_path):
    model, texts = models.byte_gpt2(), ["a", "bb", "ccc"]
    options = {"tokenizer": models.byte_tokenizer()}
    expected = embed(model, texts, **options)
    for data in (pandas.Series(texts), polars.Series(texts), pyarrow.chunked_array([texts])):
        torch.testing.assert_close(embed(model, data, **options), expected)
    for _ in range(2):
        stored = embed(model, (text for text in texts), output=tmp_path, shard_size=2, **options)
        torch.testing.assert_close(stored[:], expected)


def test_loaders_give_one_embedding_for_each_row():
    model = models.gpt2()
    rows = [{"input_ids": [3 + row, 9, 8, 7]} for row in range(8)]
    expected = embed(model, rows)
    for collator in (None, transformers.DataCollatorWithFlattening(return_flash_attn_kwargs=True)):
        torch.testing.assert_close(embed(model, DataLoader(rows, 4, collate_fn=collator)), expected)
    labelled = [row | {"labels": row["input_ids"]} for row in rows]
    for multiple in (None, 17, 32):
        collator = DataCollatorForLanguageModeling(
            0, padding_free=True, pad_to_multiple_of=multiple
        )
        loader = DataLoader(labelled, 4, collate_fn=collator)
        torch.testing.assert_close(embed(model, loader), expected)
    packed = collator(labelled[:4])
    packed["position_ids"][:, 16:] = 0  # As TRL 1.0 pads.
    loader = DataLoader(labelled[:4], 4, collate_fn=lambda _: packed)
    torch.testing.assert_close(embed(model, loader), expected[:4])
    blind = transformers.DataCollatorWithFlattening(return_position_ids=False)
    with pytest.raises(ValueError, match=r"made 1 example\(s\) of 4 rows"):
        embed(model, DataLoader(rows, 4, collate_fn=blind))


def test_a_dataset_of_several_splits_is_refused(tmp_path):
    split = datasets.Dataset.from_dict({"text": ["a"]})
    both = datasets.DatasetDict(train=split, test=split)
    both.save_to_disk(tmp_path)
    for data in (both, tmp_path):
        with pytest.raises((TypeError, ValueError), match=r"splits.*train"):
            embed(models.byte_gpt2(), data, tokenizer=models.byte_tokenizer())
