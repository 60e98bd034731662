"""Splits, labels, images and long or foreign texts reach the tools as a person sees them."""

import gzip
import json
import random
import unicodedata
from pathlib import Path

import datasets
import numpy as np
import pytest
import torch
import transformers
from PIL import Image

from tests import models
from tests.data_selection.test_audit import FILLERS, TOPICS, choose, lines_of, of_examples, run
from torchid import StoredMatrix, data_selection
from torchid._data.labels import as_labels
from torchid._modeling.media import load_image
from torchid._modeling.source import MULTILINGUAL
from torchid.data_selection import DataFile, deduplicate_examples


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_lines(name, rows):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text("".join(f"{json.dumps(row)}\n" for row in rows))


@pytest.mark.parametrize("data", ["all.jsonl", "parts", "parts/*.jsonl"])
def test_splits_stay_apart(data):
    rows = [{"prompt": f"Say {n}", "completion": f"It is {n}"} for n in range(20)]
    splits = ["eval"] * 8 + ["train"] * 12
    write_lines("all.jsonl", [row | {"split": s} for row, s in zip(rows, splits, strict=True)])
    write_lines("parts/eval.jsonl", rows[:8])
    write_lines("parts/train.jsonl", rows[8:])
    subset = choose(None, data, 1.0, embeddings=torch.randn(20, 4))
    assert sorted(subset) == list(range(8, 20))
    for option in "", "--format messages":
        run(f"deduplicate {data} --output out.jsonl {option}")
        assert [line["split"] for line in lines_of("out.jsonl")] == splits


@pytest.mark.parametrize(
    ("labels", "classes"),
    [
        (["café", unicodedata.normalize("NFD", "café"), "tea"], [0, 0, 1]),
        (["1", "1.0", 1, 2.0, "2"], [0, 0, 0, 1, 1]),
        (["delivery", "DELIVERY", "delivery. ", "refund"], [0, 0, 0, 1]),
        (["A", "a", "b"], [0, 1, 2]),
        (["C", "C#", "C++", "Rust"], [0, 1, 2, 3]),
        (["1.1", "1.10", "01", "1"], [0, 1, 2, 3]),
        (["spam", "NA", "-1", "n/a", "none"], [0, None, None, None, 1]),
        ([0, 1, 2, -1], [0, 1, 2, None]),
        ([-1, 0, 1], [0, 1, 2]),
        (["EU", "NA", "SA"], [0, 1, 2]),
    ],
)
def test_spellings_of_a_label(labels, classes):
    found = as_labels(labels, len(labels))
    names = [label for label in dict.fromkeys(found) if label is not None]
    assert [None if label is None else names.index(label) for label in found] == classes


def test_numbers_with_a_decimal_comma():
    rows = torch.randn(200, 2)
    values = (50 + 10 * rows[:, 0]).index_fill(0, torch.arange(5), 1000.5).tolist()
    results = []
    for spell in ("{:.2f}".format, "{:,.2f}".format, lambda x: f"{x:.2f}".replace(".", ",")):
        Path("a.csv").write_text("text;y\n" + "".join(f"a;{spell(x)}\n" for x in values))
        found = of_examples(None, "a.csv", labels="y", embeddings=rows)
        subset = choose(None, "a.csv", 5, scores="y", embeddings=rows, generator=torch.Generator())
        results.append((sorted(found.flagged[:5].tolist()), list(subset)))
    assert results[0] == results[1] == results[2]
    assert results[0][0] == list(range(5))
    Path("a.csv").write_text("text;y\na;1,000\nb;2,500\n")
    with pytest.raises(ValueError, match="--decimal"):
        choose(None, "a.csv", 1, scores="y", embeddings=rows[:2])
    assert len(choose(None, DataFile("a.csv", decimal=","), 1, scores="y", embeddings=rows[:2]))


def test_class_names_are_matched_to_the_models_and_kept():
    features = datasets.Features(
        text=datasets.Value("string"), label=datasets.ClassLabel(names=["good", "bad"])
    )
    data = datasets.Dataset.from_dict({"text": ["a", "b"], "label": [0, 1]}, features)
    data_selection.write_subset(data, [0, 1], "a.parquet")
    assert datasets.Dataset.from_parquet("a.parquet", cache_dir="c").features == features
    config = models.byte_gpt2().config
    config.update({"pad_token_id": 2, "label2id": {"BAD": 0, "GOOD": 1}})
    model = transformers.GPT2ForSequenceClassification(config)
    options = {"tokenizer": models.byte_tokenizer(), "dim": 16, "progress": False}
    named = [{"text": "a", "label": 1}, {"text": "b", "label": 0}]
    expected = data_selection.gradient_embeddings(model, named, **options)
    for rows in data, "a.parquet":
        found = data_selection.gradient_embeddings(model, rows, **options)
        torch.testing.assert_close(found, expected)


def test_images_are_shown_as_a_viewer_shows_them():
    deep = np.random.default_rng(0).integers(300, 65536, (8, 8)).astype(np.uint16)
    assert np.abs(np.asarray(load_image(Image.fromarray(deep)))[..., 0] - deep / 257).max() <= 0.5
    for ink, ground in (0, 255), (255, 0):
        pixels = np.full((8, 8, 4), ink, np.uint8)
        pixels[..., 3] = 255 * np.eye(8)
        for mode in "RGBA", "LA":
            shown = np.asarray(load_image(Image.fromarray(pixels).convert(mode)))[..., 0]
            assert (shown == np.where(np.eye(8), ink, ground)).all()
    for mode in Image.MODES:
        assert load_image(Image.new(mode, (4, 4))).mode == "RGB"


def test_copies_of_images_are_judged_on_their_pixels():
    Path("images").mkdir()
    chance = np.random.default_rng(0)
    for number in range(5):
        Image.fromarray(chance.integers(300, 65536, (8, 8)).astype(np.uint16)).save(
            f"images/deep{number}.png"
        )
        pixels = np.zeros((8, 8, 4), np.uint8)
        pixels[number, :, 3] = 255
        Image.fromarray(pixels).save(f"images/clear{number}.png")
    Image.open("images/clear0.png").save("images/same.tiff")
    assert list(deduplicate_examples("images")) == list(range(10))
    decoded = [{"image": Image.open(path)} for path in sorted(Path("images").iterdir())]
    assert list(deduplicate_examples(decoded)) == list(range(10))


def test_a_folders_metadata_and_a_broken_image(caplog):
    names = ["day0/café.png", "day1/b.png", "day1/broken.png"]
    for name in names:
        Path("images", name).parent.mkdir(parents=True, exist_ok=True)
        Image.effect_noise((32, 32), 50).save(f"images/{name}")
    broken = Path("images", names[2])
    broken.write_bytes(broken.read_bytes()[:200])
    lines = f"file_name,label\n{unicodedata.normalize('NFD', names[0])},cat\nday1\\b.png,dog\n"
    Path("images/metadata.csv").write_text(lines, "utf-8")
    data_selection.write_subset("images", [0, 1], "out.jsonl")
    assert [line["label"] for line in lines_of("out.jsonl")] == ["cat", "dog"]
    processor = transformers.ViTImageProcessor(size=models.vit().config.image_size)
    assert len(choose(models.vit(), "images", 1.0, tokenizer=processor, skip_unusable=True)) == 2
    assert "broken.png" in caplog.text
    Path("images/metadata.csv").write_text(f"{lines}gone.png,cat\n", "utf-8")
    with pytest.raises(ValueError, match=r"there is no file .*gone\.png"):
        deduplicate_examples("images")


def test_one_wild_entry_does_not_hide_the_other_rows():
    rows = torch.randn(60, 16) + 9 * torch.eye(16)[torch.arange(60) // 15]
    rows[7, 3] = 1e6
    subset = data_selection.select(rows, 5)
    assert {row // 15 for row in subset if row != 7} == {0, 1, 2, 3}
    assert subset.coverage < 0.9


@pytest.mark.slow
def test_long_texts_that_differ_only_late_are_told_apart(minilm):
    chance = random.Random(0)
    openings = [" ".join(chance.choices(FILLERS, k=300)) for _ in range(4)]
    rows = [f"{opening} It is about the {topic}." for opening in openings for topic in TOPICS[:2]]
    choose(minilm, rows, 2, output="cache")
    assert torch.pdist(StoredMatrix("cache")[:]).min() > 0.02
    target = data_selection.feature_embeddings(minilm, rows[:1], like="cache", progress=False)
    torch.testing.assert_close(target[0], StoredMatrix("cache")[:][0], atol=1e-4, rtol=0)


def test_the_default_encoder_can_read_the_text():
    from torchid._data.corpus import Corpus
    from torchid._modeling.source import ModelSource

    def default_for(rows):
        return ModelSource(model=None).or_default(Corpus.open(rows).read(skip_empty=True)).name

    assert default_for(["Where is my card?", "บัตรของฉันอยู่ที่ไหน"] * 15) == MULTILINGUAL
    assert default_for(["Où est ma carte ?", "Let α be 2 µm."] * 15) != MULTILINGUAL


def test_a_huge_cell_is_cut_before_it_is_tokenised():
    tokenizer, seen = models.byte_tokenizer(), []

    class Watched(type(tokenizer)):
        def __call__(self, text=None, *arguments, **options):
            seen.append(len(str(text)))
            return super().__call__(text, *arguments, **options)

    tokenizer.__class__ = Watched
    model, options = models.byte_gpt2(64), {"tokenizer": tokenizer, "progress": False}
    with pytest.warns(UserWarning, match="truncated"):
        rows = data_selection.feature_embeddings(model, ["ab " * 10**6, "ab " * 99], **options)
    assert max(seen) < 100_000
    torch.testing.assert_close(rows[0], rows[1])


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        (
            "a.csv",
            lambda: "Customer,,Order,\nname,text,id,date\nAnn,Hi,1,2\n",
            "header of two rows",
        ),
        ("a.csv", lambda: f"messages\n{'[' * 10_000}{']' * 10_000}\n", "nested deeper"),
        ("a.json.gz", lambda: '{"text": "' + "a" * 70_000_000 + '"}', "over the limit"),
    ],
)
def test_a_file_that_cannot_be_read_is_refused_by_its_cause(name, content, cause):
    raw = content().encode()
    Path(name).write_bytes(gzip.compress(raw, 1) if name.endswith(".gz") else raw)
    with pytest.raises(ValueError, match=cause):
        choose(None, name, 1)


def test_beside_a_decoder_only_the_answer_is_shown_as_scored():
    rows = [{"prompt": "Why?", "completion": "So"}]
    found = data_selection.inspect_data(rows, models.t5(), tokenizer=models.byte_tokenizer())
    assert found.summary["examples"][0]["text"] == "Why? → ⟦So⟧"


@pytest.mark.parametrize(
    "option", [{"output": "cache"}, {"exact": True}, {"threshold": 0.9}, {"model": "any"}]
)
def test_no_option_makes_deduplication_lossy(option):
    with pytest.raises(ValueError, match="--match meaning"):
        deduplicate_examples(["Sort ascending", "Sort descending"], **option)


def test_only_equal_vectors_are_copies_by_default():
    rows = 100 + torch.randn(50, 8)
    rows = torch.cat([rows, rows[:3]])
    np.save("rows.npy", rows.numpy())
    in_a_column = [{"embedding": row} for row in rows.tolist()]
    assert list(data_selection.deduplicate(rows)) == list(range(50))
    assert list(deduplicate_examples("rows.npy")) == list(range(50))
    assert list(deduplicate_examples(in_a_column)) == list(range(50))
    assert len(deduplicate_examples("rows.npy", threshold=0.95)) == 1


@pytest.mark.parametrize("name", ["url", "doc_id"])
def test_rows_that_differ_in_what_they_refer_to_are_kept_and_listed(name):
    texts = ["Summarise this page"] * 12 + [f"Question {n}" for n in range(48)]
    rows = [{"text": text, name: f"https://example.org/{n}"} for n, text in enumerate(texts)]
    subset = deduplicate_examples(rows)
    assert len(subset) == 60
    assert [row for row, _, _ in subset.report.near_copies] == list(range(1, 12))


def test_what_counts_as_holding_a_test_question():
    long = " ".join(f"{a} {b}" for a, b in zip(FILLERS * 2, TOPICS + TOPICS[::-1], strict=True))
    greeting = "よろしくお願いいたします"
    rows = [long.replace(word, word[:2] + word[3:], 1) for word in TOPICS[1:6]]
    rows += ["Answer briefly: What is DNA?", f"会議の資料を明日までに送りますので{greeting}"]
    subset = deduplicate_examples(rows, against=[long, "What is DNA?", greeting])
    assert list(subset) == [6]
    assert [row for row, _, _ in subset.report.doubtful] == [6]
