"""The rows that taught an answer are found, and a row's gradient is its own in any batch."""

import copy
import csv
import json
from pathlib import Path

import datasets
import peft
import pytest
import torch
import transformers
import trl
from torch import distributed, nn
from torch.nn.functional import cosine_similarity, normalize
from typer.testing import CliRunner

from tests import models
from tests.processes import run_processes
from tests.reference import seeded
from torchid import data_selection
from torchid._data.records.reading import Records
from torchid._modeling.encoder import Encoder
from torchid._modeling.view import ModelView
from torchid._numerics import rows as _rows
from torchid.cli.app import app
from torchid.data_selection import gradient_embeddings, influence, influence_examples

QUIET = {"tokenizer": models.byte_tokenizer(), "progress": False}
ROWS = [
    {"prompt": f"say {n}:", "completion": " ZZZ" if n % 10 == 3 else f" {'abc'[n % 3] * 3}"}
    for n in range(40)
]
QUERY = [{"prompt": "tell me:", "completion": " ZZZ", "wanted": "aaa"}]
TAUGHT = {3, 13, 23, 33}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def naive(pool, queries, top):
    cosines = normalize(queries.double()) @ normalize(pool.double(), eps=1e-300).T
    return cosines.topk(top), cosines.topk(top, largest=False)


@pytest.mark.parametrize("scale", [1, 1e-25])
def test_influence_is_the_cosine_in_any_chunks(scale, monkeypatch):
    monkeypatch.setattr(_rows, "_CPU_CHUNK_ENTRIES", 1)
    pool, queries, wanted = scale * torch.randn(900, 16), torch.randn(3, 16), torch.randn(3, 16)
    pool[5] = 0
    found = influence(pool, queries, top=7, instead_of=wanted)
    towards, against = naive(pool, queries - wanted, 7)
    assert torch.equal(found.indices, towards.indices)
    assert torch.equal(found.opposed, against.indices)
    expected = [towards.values.float(), against.values.float()]
    torch.testing.assert_close([found.scores, found.opposed_scores], expected)
    assert influence(pool[:4], queries).indices.shape == (3, 4)
    with pytest.raises(ValueError, match="equals the answer that was wanted"):
        influence(pool, queries, instead_of=queries)
    pool[700, 2] = torch.nan
    with pytest.raises(ValueError, match="row 700"):
        influence(pool, queries)


def _on_each_rank(rank):
    pool = torch.randn(50, 8, generator=seeded())
    own = pool.tensor_split([7])[rank]
    found = influence(own, pool[:2], top=9, group=distributed.group.WORLD)
    return torch.equal(found.indices, naive(pool, pool[:2], 9)[0].indices)


def test_across_processes(tmp_path):
    assert all(run_processes(_on_each_rank, 2, tmp_path))


@pytest.mark.parametrize(
    "instead_of", [None, "wanted", ["aaa"], [{"prompt": "tell me:", "completion": " aaa"}]]
)
def test_the_rows_that_taught_an_answer(instead_of):
    model = models.with_fixed_weights(models.byte_gpt2(32))
    found = influence_examples(
        model, ROWS, QUERY, top=4, instead_of=instead_of, warmup_steps=4, **QUIET
    )
    assert set(found.indices[0].tolist()) == TAUGHT
    assert not instead_of or {ROWS[row]["completion"] for row in found.opposed[0]} == {" aaa"}


def test_a_trained_adapter_counts_at_its_start_and_as_it_is():
    torch.manual_seed(0)
    config = peft.LoraConfig(r=16, target_modules="all-linear", fan_in_fan_out=True)
    model = peft.get_peft_model(models.byte_gpt2(32), config).eval()
    for name, parameter in model.named_parameters():
        if "lora_B" in name:
            nn.init.normal_(parameter)
    before = copy.deepcopy(model.state_dict())
    found = influence_examples(model, ROWS, QUERY, top=40, **QUIET)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)

    options = QUIET | {"dim": 2048, "normalize": False}
    at_the_end = gradient_embeddings(model, ROWS + QUERY, **options)
    model.load_state_dict({name: 0 * B for name, B in before.items() if "lora_B" in name}, False)
    at_the_start = gradient_embeddings(model, ROWS + QUERY, **options)
    both = torch.cat([at_the_start, at_the_end], 1)
    expected = cosine_similarity(both[found.indices[0]], both[40:])
    torch.testing.assert_close(found.scores[0], expected, atol=1e-4, rtol=0)
    assert set(found.indices[0, :4].tolist()) == TAUGHT


def test_the_command_from_a_bad_answer_to_a_file_without_its_causes(monkeypatch):
    models.with_fixed_weights(models.byte_gpt2(32)).save_pretrained("model")
    QUIET["tokenizer"].save_pretrained("model")
    for name, rows in ("data", [{"prompt": "", "completion": ""}, *ROWS]), ("bad", QUERY):
        Path(f"{name}.jsonl").write_text("\n".join(map(json.dumps, rows)))
    command = "influence data.jsonl --model model --queries bad.jsonl --top 4 --cache cache"
    first = CliRunner().invoke(app, f"{command} --instead-of wanted --flagged sheet.csv".split())
    assert "data.jsonl, line 5  say 3: -> ZZZ" in first.stdout, first.stderr
    seen, forward = [], transformers.GPT2Model.forward
    monkeypatch.setattr(
        transformers.GPT2Model, "forward", lambda *a, **k: seen.append(1) or forward(*a, **k)
    )
    again = json.loads(CliRunner().invoke(app, f"{command} --json".split()).stdout)
    assert {row - 1 for row in again["indices"][0]} == TAUGHT
    assert len(seen) == 2  # The query, at the two points of the warm-up.
    with open("sheet.csv", newline="") as file:
        sheet = [row | {"decision": "drop"} for row in csv.DictReader(file)]
    options = {"embeddings": torch.randn(41, 4), "reviewed": sheet, "progress": False}
    kept = data_selection.select_examples(None, "data.jsonl", 1.0, **options)
    assert not {row - 1 for row in kept} & TAUGHT


def test_two_warmed_stores_are_not_compared_and_like_embeds_alike():
    model, options = models.byte_gpt2(32), QUIET | {"by": "gradients", "audit": False}
    for name, rows in ("first", ROWS), ("second", ROWS[:20]):
        data_selection.select_examples(model, rows, 2, output=name, warmup_steps=4, **options)
    with pytest.raises(ValueError, match="like=STORE"):
        data_selection.select("first", 4, target="second", method="matching")
    for output in (None, "third"):
        alike = gradient_embeddings(model, ROWS[:3], like="first", output=output, **QUIET)
        torch.testing.assert_close(influence("first", alike, top=1).scores, torch.ones(3, 1))
    with pytest.raises(ValueError, match="other model weights"):
        gradient_embeddings(models.byte_gpt2(32), ROWS, like="first", **QUIET)


class Towers(nn.Module):
    def __init__(self):
        super().__init__()
        self.images, self.texts, self.captions = (
            nn.Linear(6, 4),
            nn.Linear(6, 4),
            torch.randn(16, 6),
        )

    def forward(self, x):
        return self.images(x) @ self.texts(self.captions).T


def against_the_batch(model, batch):
    images = model.images(batch["x"])
    return (images - images.mean(0) / 2).square().sum(1)


@pytest.mark.parametrize("loss", [None, against_the_batch])
def test_a_rows_gradient_does_not_depend_on_its_batch(loss):
    rows = [{"x": torch.randn(6), "labels": torch.tensor(n % 16)} for n in range(21)]
    model, options = Towers(), {"loss": loss, "progress": False, "dim": 64}
    together, alone = (gradient_embeddings(model, rows, batch_size=n, **options) for n in (16, 1))
    torch.testing.assert_close(together, alone)


def test_many_classes_are_not_folded_together():
    model = nn.Linear(32, 1000)
    nn.init.zeros_(model.weight)
    rows = [(torch.ones(32) + torch.randn(32) / 9, label) for label in (1, 501, 251, 751)]
    for options in ({}, {"parameters": "last_layer"}):
        found = gradient_embeddings(model, rows, progress=False, **options)
        assert (found @ found.T - torch.eye(4)).abs().max() < 0.15


def test_float16_on_long_rows():
    model = models.llama(1)
    tokens = torch.randint(3, 90, (1, 2048))
    rows, options = [{"input_ids": tokens[0]}], {"progress": False, "dim": 256}
    for name, parameter in model.named_parameters():
        parameter.requires_grad_("q_proj" in name)
    half = gradient_embeddings(copy.deepcopy(model).half(), rows, **options)
    assert cosine_similarity(half, gradient_embeddings(model, rows, **options)) > 0.999


def test_a_trainers_model():
    trainer = trl.SFTTrainer(
        models.byte_gpt2(32),
        trl.SFTConfig("run", bf16=False, report_to="none"),
        train_dataset=datasets.Dataset.from_list(ROWS),
        processing_class=QUIET["tokenizer"],
        peft_config=peft.LoraConfig(task_type="CAUSAL_LM", fan_in_fan_out=True),
    )
    found = influence_examples(trainer.model, ROWS, QUERY, top=4, warmup_steps=4, **QUIET)
    assert set(found.indices[0].tolist()) == TAUGHT


def test_scores_make_matching_stricter():
    rows, quality = torch.randn(400, 32) + 0.3, 1 + 4 * torch.rand(400)
    plain, strict = (
        quality[data_selection.select(rows, 20, method="matching", scores=each).indices]
        for each in (quality, quality**16)
    )
    assert quality.mean() < plain.mean() < strict.mean()
    assert strict.min() > 4


@pytest.mark.parametrize("form", ["numbers", "names", "classes", "column"])
def test_each_tag_is_on_its_words_first_token(form):
    settings = models.bert().config
    settings.vocab_size, settings.id2label = 264, {0: "O", 1: "NAME"}
    settings.label2id = {"O": 0, "NAME": 1}
    model = transformers.BertForTokenClassification(settings)
    rows = [{"tokens": ["to", "Ann"], "ner_tags": ["O", "NAME"] if form == "names" else [0, 1]}]
    if form == "classes":
        tags = datasets.List(datasets.ClassLabel(names=["NAME", "O"]))
        rows = datasets.Dataset.from_list([rows[0] | {"ner_tags": [1, 0]}]).cast_column(
            "ner_tags", tags
        )
    view, column = ModelView(model), "tokens" if form == "column" else None
    (record,) = Records.of(rows, view.needs, column)
    example = Encoder(view, QUIET["tokenizer"], None)(record)
    assert example.tensors["labels"].tolist() == [0, -100, 1, -100, -100]
    assert gradient_embeddings(model, rows, column=column, **QUIET).any()
