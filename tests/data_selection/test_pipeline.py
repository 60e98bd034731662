"""What the command can do, Python can; and requests that once chose the wrong rows."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas
import peft
import pytest
import torch

from tests import models
from tests.records.helpers import A, U
from tests.reference import seeded
from torchid import data_selection
from torchid._selection.strategies import Strategy, cover
from torchid._selection.strategies.base import Choice
from torchid.data_selection import _summary, select, select_examples, write_subset

QUERIES = pandas.read_csv(Path(__file__).parents[2] / "queries.csv")
TOKENIZER = models.byte_tokenizer(models.CHATML)
PAIRS = [{"prompt": "n:", "completion": str(3**n)[: 2 + n % 5]} for n in range(20, 50)]
PROMPT = " ".join(f"Rule {n}: be kind to the customer, and answer briefly." for n in range(15))


def choose(data, size=None, model=None, **options):
    usual = {"tokenizer": TOKENIZER, "progress": False, "dim": 128, "generator": seeded()}
    usual["by"] = "gradients"
    return select_examples(model or models.byte_gpt2(), data, size, **usual | options)


def by_meaning(data, size, minilm, **options):
    options = {"by": "features", "progress": False, "generator": seeded()} | options
    return select_examples(minilm, data, size, **options)


def test_each_of_several_targets_is_served(minilm):
    questions = [
        "Where is my parcel?", "Can I pay by cheque?", "Do you sell garden chairs?",
        "How do I reset my password?", "Is this jacket waterproof?", "When do you open on Sunday?",
        "I was charged twice.", "Can I have it gift wrapped?", "Do you ship to Norway?",
        "How do I leave the newsletter?", "Is there a student discount?", "The lid came cracked.",
    ]  # fmt: skip
    target = ["I forgot my login password", "Why two charges?", "Any reduction for students?"]
    assert sorted(by_meaning(questions, 3, minilm, target=target)) == [3, 6, 10]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda text: [{"role": "system", "content": PROMPT}, U(text)],
        lambda text: f"{PROMPT} {text}",
    ],
)
@pytest.mark.slow
def test_a_shared_prompt_does_not_drown_the_questions(wrap, minilm):
    true = data_selection.feature_embeddings(minilm, QUERIES.text, progress=False)
    plain, wrapped = (
        (true @ true[by_meaning(data, 10, minilm).indices].T).amax(1).mean()
        for data in (QUERIES.text, list(map(wrap, QUERIES.text)))
    )
    assert wrapped > plain - 0.02


@pytest.mark.parametrize(
    ("quotas", "expected"), [("proportional", [1, 9, 3]), ("equal", [1, 6, 6])]
)
def test_a_class_of_copies_gives_one_row(quotas, expected):
    rows = torch.cat([torch.randn(1, 8).expand(20, 8), torch.randn(80, 8)])
    labels = torch.tensor([0] * 20 + [1] * 60 + [2] * 20)
    subset = select(rows, 13, labels=labels, quotas=quotas)
    assert labels[subset.indices].bincount().tolist() == expected


@pytest.mark.parametrize("options", [{"by": "features"}, {"by": "features", "skeleton": 20}, {}])
@pytest.mark.slow
def test_a_cache_repeats_its_warnings(options, tmp_path):
    model = models.byte_gpt2()
    for _ in range(2):
        with pytest.warns(UserWarning, match="truncated to 4"):
            choose(PAIRS, 3, model, max_length=4, output=tmp_path, **options)


@pytest.mark.slow
def test_gradients_are_matched_under_a_budget_or_a_tolerance():
    costs = np.array([3 + len(row["completion"]) for row in PAIRS])
    subset = choose(PAIRS, costs="tokens", budget=40)
    assert 40 - costs.min() < costs[subset.indices].sum() <= 40
    assert subset.match > 0.5
    subset = choose(PAIRS, rtol=0.5)
    assert subset.match >= 0.75**0.5
    assert len(subset) < len(PAIRS)


def test_negative_scores_and_nested_labels():
    rows = [
        {"text": "a", "meta": {"source": "xy"[i == 5]}, "p": -9 + 8 * (i % 2)} for i in range(40)
    ]
    options = {"embeddings": torch.randn(40, 6), "labels": "meta.source", "scores": "p"}
    subset = select_examples(None, rows, 4, **options)
    assert 5 in subset
    assert all(row % 2 for row in subset)


def test_a_range_index_stays_with_its_rows(tmp_path):
    frame = pandas.DataFrame({"text": [f"row {n}" for n in range(300)]}).iloc[100:200]
    frame.to_parquet(tmp_path / "in.parquet")
    write_subset(tmp_path / "in.parquet", [7, 2], tmp_path / "out.parquet")
    pandas.testing.assert_frame_equal(
        pandas.read_parquet(tmp_path / "out.parquet"), frame.iloc[[7, 2]]
    )


@pytest.mark.parametrize(
    ("name", "body"),
    [("a.csv", "text,n\nHi there,1\n"), ("a.jsonl", '{"text": "Hi there", "n": "1"}\n')],
)
def test_a_code_fence_is_read_through(name, body, tmp_path, caplog):
    (tmp_path / name).write_text(f"```{name[2:]}\n{body}```\n")
    write_subset(tmp_path / name, [0], tmp_path / "out.json")
    assert json.loads((tmp_path / "out.json").read_text()) == [{"text": "Hi there", "n": "1"}]
    assert "fence" in caplog.text


def test_gradients_of_a_tuned_prompt():
    base = models.gpt2().eval()
    rows = models.examples_for(base, 4)
    model = peft.get_peft_model(
        base, peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3)
    )
    found = data_selection.gradient_embeddings(model.eval(), rows, progress=False)
    (prompt,) = (p for p in model.parameters() if p.requires_grad)
    losses = (models.output_and_loss(model, row)[1] for row in rows)
    true = torch.stack([torch.autograd.grad(loss, prompt)[0].flatten() for loss in losses])
    true = torch.nn.functional.normalize(true)
    torch.testing.assert_close(found @ found.T, true @ true.T, atol=0.1, rtol=0)


def test_unusable_rows_keep_their_places():
    chats = [[U(f"Question {n}"), A(str(n) * 3)] for n in range(8)]
    rows = [{"messages": chat} for chat in (None, [U("Unanswered")], *chats)]
    with pytest.raises(ValueError, match=r"data\[0\]"):
        choose(rows, 3)
    with pytest.warns(UserWarning, match="nothing to score"):
        subset = choose(rows, 8, skip_unusable=True, initial=[9])
    assert (subset[0], sorted(subset)) == (9, list(range(2, 10)))
    assert subset.assignments[:2].tolist() == [-1, -1]


def test_a_new_strategy_gets_classes_for_free():
    @dataclass(frozen=True)
    class First(Strategy):
        def choose(self, pool, request):
            return Choice(request.members.sort().values[: request.size])

    subset = select(torch.randn(20, 3), 4, method=First(), labels=[0] * 10 + [1] * 10)
    assert sorted(subset) == [0, 1, 10, 11]


def test_a_large_subset_is_chosen_region_by_region(monkeypatch):
    rows = torch.randn(40, 16).repeat(75, 1) + 0.3 * torch.randn(3000, 16)
    whole = select(rows, 400)
    for module, name, value in [
        (cover, "_REGION", 400),
        (cover, "_MOST_HELD", 0),
        (_summary, "_EXACT_WORK", 0),
        (_summary, "_EXACT_SIZE", 0),
    ]:
        monkeypatch.setattr(module, name, value)
    subset = select(rows, 400)
    assert len(set(subset)) == 400
    assert subset.coverage > whole.coverage - 0.005
    nearest = torch.cdist(rows, rows[subset.indices]).argmin(1)
    assert (subset.assignments == nearest).float().mean() > 0.99
