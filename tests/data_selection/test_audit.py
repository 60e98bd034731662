"""Wrong labels and answers are found, ordinary data passes, and selection leaves the wrong out."""

import json
import random
from pathlib import Path

import datasets
import numpy as np
import pytest
import torch
import trl
from torch import distributed
from typer.testing import CliRunner

from tests import models
from tests.processes import run_processes
from tests.test_recipes import save_chat_model
from torchid import StoredMatrix, data_selection
from torchid._modeling import source
from torchid._modeling.runner import Runner
from torchid._numerics.ridge import KernelRidge
from torchid.cli.app import app
from torchid.data_selection import audit
from torchid.data_selection._audit import scoring

TOPICS = "apple river violin rocket tiger coffee winter doctor garden football ocean castle".split()  # noqa: SIM905
FILLERS = "red old small quiet famous cheap modern wild strange useful heavy bright".split()  # noqa: SIM905
REFUSAL = "I am sorry, but I cannot help with that."


def clusters(count=600, classes=6, width=16):
    labels = torch.arange(count) % classes
    return 3 * torch.randn(classes, width)[labels] + torch.randn(count, width), labels


def exchanges(count=120):
    chance = random.Random(0)
    pairs = chance.sample([(t, f) for t in TOPICS for f in FILLERS], count)
    return [
        {"instruction": f"Tell me of the {f} {t}", "output": f"The {t} is {f}."} for t, f in pairs
    ]


def dirty():
    """Rows 0 to 7 have another row's answer, 8 to 19 a refusal, and row 20 none."""
    rows = exchanges()
    for row in rows[:8]:
        words = set(row["instruction"].split()[-2:])
        others = (o["output"] for o in rows[30:] if not words & set(o["instruction"].split()))
        row["output"] = next(others)
    for row in rows[8:20]:
        row["output"] = REFUSAL
    rows[20]["output"] = " "
    return rows


def of_examples(model, rows, **options):
    return data_selection.audit_examples(model, rows, progress=False, **options)


def choose(model, rows, size, **options):
    options = {"by": "features", "progress": False} | options
    return data_selection.select_examples(model, rows, size, **options)


@pytest.mark.parametrize("form", ["kernel", "features"])
def test_each_row_is_predicted_as_by_a_fit_without_it(form):
    F, Y = torch.randn(20, 6).double(), torch.randn(20, 3).double()
    ridge = KernelRidge.of_kernel(F @ F.T) if form == "kernel" else KernelRidge.of_features(F)
    expected = []
    for row in range(20):
        rest = torch.arange(20) != row
        weights = torch.linalg.solve(F[rest].T @ F[rest] + 0.3 * torch.eye(6), F[rest].T @ Y[rest])
        expected.append(F[row] @ weights)
    torch.testing.assert_close(ridge.left_out(Y, 0.3), torch.stack(expected))


@pytest.mark.parametrize("sample", [16_384, 200])
def test_flipped_labels_are_flagged_with_the_likely_one(sample, monkeypatch, tmp_path, place):
    monkeypatch.setattr(scoring, "_SAMPLE", sample)
    rows, labels = clusters()
    assert not len(audit(place(rows), labels).flagged)
    given = labels.clone()
    given[:60] = (given[:60] + torch.randint(1, 6, (60,))) % 6
    np.save(tmp_path / "rows.npy", rows.numpy())
    for each in (place(rows), tmp_path / "rows.npy"):
        found = audit(each, [f"class {n}" for n in given.tolist()])
        assert len(set(found.flagged.tolist()) ^ set(range(60))) <= (3 if sample > 600 else 8)
        assert found.scores[found.flagged].diff().min() >= 0
        assert found.likely[:40] == [f"class {n}" for n in labels[found.flagged[:40]].tolist()]
        assert (given[found.neighbours[:40]] == labels[found.flagged[:40], None]).all()
    assert len(audit(rows, given, share=0.25).flagged) == 150
    assert min(data_selection.select(rows, 30, scores=found.scores)) >= 60


def test_copies_do_not_vouch_for_each_other():
    rows, labels = clusters()
    labels[0] = 1
    found = audit(torch.cat([rows, rows[[0] * 200]]), torch.cat([labels, labels[[0] * 200]]))
    assert set(found.flagged.tolist()) == {0, *range(600, 800)}


def test_a_rare_class_or_an_isolated_row_is_unknown_and_not_wrong():
    rows, labels = clusters()
    labels[:60] = (labels[:60] + 1) % 6
    labels[[100, 106, 112]], rows[200] = 9, 40
    labels = [None if row == 300 else label for row, label in enumerate(labels.tolist())]
    found = audit(rows, labels)
    assert {100, 106, 112, 200, 300} <= set(found.unknown.tolist())
    assert not torch.isin(found.unknown, found.flagged).any()
    assert len(found.flagged) > 50


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "answers",
    [
        lambda: torch.randint(2, (400,)),
        lambda: (torch.rand(400) < 0.1).long(),
        lambda: torch.randn(400),
        lambda: torch.randn(400, 8),
    ],
)
def test_what_cannot_be_predicted_is_not_flagged(answers, seed):
    torch.manual_seed(seed)
    found = audit(clusters(400)[0], answers())
    assert not len(found.flagged)
    assert "cannot be predicted" in found.notes[0]


def test_numbers():
    rows = torch.randn(600, 3)
    values = 50 + 10 * rows[:, 0] + 2 * torch.randn(600)
    assert len(audit(rows, values).flagged) <= 6
    given = values.index_put((torch.arange(30),), torch.tensor([150.0, -40.0]).repeat(15))
    found = audit(rows, given)
    assert len(set(found.flagged.tolist()) ^ set(range(30))) <= 6
    assert (torch.tensor(found.likely) - values[found.flagged]).abs().median() < 5


def test_each_task_is_judged_by_itself():
    """Within a task, every answer is close to every other, beside the other task's."""
    rows = torch.randn(800, 6)
    answers = rows @ torch.randn(6, 12) + 0.3 * torch.randn(800, 12)
    rows[400:], answers[400:] = rows[400:] + 8, answers[400:] + 30
    assert len(audit(rows, answers).flagged) <= 8
    answers[:60] = answers[60:120].clone()
    flagged = audit(rows, answers).flagged
    assert (flagged < 60).sum() >= 48
    assert (flagged >= 60).sum() <= 15


def test_bad_arguments():
    rows, labels = clusters(60)
    for answers, options, message in [
        (labels[:5], {}, "5 entries for 60 rows"),
        (rows[:5], {}, "answers has 5 rows"),
        (labels, {"share": 5}, "share must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            audit(rows, answers, **options)
    with pytest.raises(ValueError, match="no answers or labels"):
        of_examples(None, ["Hello", "Goodbye"])


def as_chats(rows):
    """The row's own exchange is the second of two."""

    def turns(row):
        return [
            {"role": "user", "content": row["instruction"]},
            {"role": "assistant", "content": row["output"]},
        ]

    return [
        {"messages": turns(first) + turns(row)}
        for first, row in zip(exchanges()[::-1], rows, strict=True)
    ]


SHAPES = {
    "instructions": list,
    "chats": as_chats,
    "preferences": lambda rows: (
        [
            {"prompt": r["instruction"], "chosen": r["output"], "rejected": REFUSAL}
            for r in rows[:20]
        ]
        + [{"prompt": r["instruction"], "completion": r["output"]} for r in rows[20:]]
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.slow
def test_wrong_answers(minilm, shape):
    found = of_examples(minilm, SHAPES[shape](dirty()))
    reasons = dict(zip(found.flagged.tolist(), found.reasons, strict=True))
    assert len(reasons.keys() ^ range(21)) <= 3
    assert "empty" in reasons[20]
    assert all("Many unrelated rows" in reasons[row] for row in range(8, 20))
    assert reasons[20].startswith("Answer 2") == (shape == "chats")


@pytest.mark.parametrize(
    "answer",
    [
        lambda row, n: row["output"],
        lambda row, n: "yes" if n * n % 7 < 2 else "no",
        lambda row, n: row["instruction"] + ".",
    ],
)
@pytest.mark.slow
def test_ordinary_answers_pass(minilm, answer):
    rows = [row | {"output": answer(row, n)} for n, row in enumerate(exchanges())]
    rows += [row | {"output": f"Well. {row['output']}"} for row in rows[:20]]
    assert len(of_examples(minilm, rows).flagged) <= 2


@pytest.mark.slow
def test_sums_that_many_questions_share_pass(minilm):
    pairs = random.Random(0).sample([(x, y) for x in range(30) for y in range(30)], 300)
    rows = [{"question": f"What is {x} plus {y}?", "answer": str(x + y)} for x, y in pairs]
    assert len(of_examples(minilm, rows).flagged) <= 3


@pytest.mark.slow
def test_a_junk_answer_is_found_where_it_is_common(minilm):
    rows = exchanges(144)
    common = [n for n, row in enumerate(rows) if row["instruction"].split()[-1] in TOPICS[:3]][::2]
    for number in common:
        rows[number]["output"] = REFUSAL
    assert set(of_examples(minilm, rows).flagged.tolist()) == set(common)


@pytest.mark.slow
def test_labels_beside_answers_are_a_grouping(minilm):
    found = of_examples(minilm, exchanges(), labels=["a"] * 60 + ["b"] * 60)
    assert (len(found.flagged), "grouping" in found.notes[-1]) == (0, True)


@pytest.mark.slow
def test_selection_leaves_flagged_rows_out(minilm, caplog):
    rows = dirty()
    subset = choose(minilm, rows, 60)
    found, flagged = subset.audit, set(subset.audit.flagged.tolist())
    assert len(flagged) > 17
    assert not flagged & set(subset)
    assert f"Left out {len(flagged)} row(s)" in caplog.text
    assert flagged & set(choose(minilm, rows, 60, audit=False))
    embeddings = data_selection.feature_embeddings(minilm, rows, progress=False)
    ready = {"embeddings": embeddings, "audit": found}
    for options in [
        {"target": embeddings[:20]},
        {"method": "rbrp"},
        {"method": "matching"},
        {"labels": [n % 3 for n in range(120)]},
        {"costs": [1.0] * 120, "budget": 60},
        {"rtol": 0.01},
    ]:
        assert not flagged & set(choose(None, rows, 60, **ready, **options)), options
    assert flagged & set(choose(None, rows, 60, initial=[20], **ready)) == {20}
    with pytest.warns(UserWarning, match="1 flagged row"):
        assert 8 in choose(None, rows, 10, labels=[n == 8 for n in range(120)], **ready)
    assert set(choose(None, rows, 115, **ready)) == set(range(120)) - flagged
    assert f"Only {120 - len(flagged)} rows are left to choose, and not 115" in caplog.text


@pytest.mark.slow
def test_gradients_are_audited_by_the_default_encoder(monkeypatch):
    options = {
        "by": "gradients",
        "tokenizer": models.byte_tokenizer(),
        "warmup_steps": 2,
        "dim": 32,
    }
    rows = dirty()
    del rows[20]
    subset = choose(models.byte_gpt2(), rows, 40, **options)
    assert len(subset.audit.flagged) > 16
    assert not torch.isin(subset.indices, subset.audit.flagged).any()
    monkeypatch.setitem(source._DEFAULT_ENCODERS, "text", "/no/such/model")
    with pytest.warns(UserWarning, match="were not audited"):
        assert len(choose(models.byte_gpt2(), rows[:32], 4, **options)) == 4


@pytest.mark.parametrize("size", [30, 40, 45])
@pytest.mark.slow
def test_one_answer_for_a_prompt_comes_before_any_second(minilm, size):
    rows = exchanges(40)
    rows += [
        row | {"output": other["output"] * 3}
        for row, other in zip(rows[:10], rows[10:20], strict=True)
    ]
    subset = choose(minilm, rows, size, audit=False)
    assert len(subset) == size
    assert len({rows[row]["instruction"] for row in subset}) == min(size, 40)


@pytest.mark.parametrize("skeleton", ["all", 40])
@pytest.mark.slow
def test_a_cache_embeds_only_new_rows(minilm, skeleton, tmp_path, monkeypatch):
    monkeypatch.setattr("torchid.data_selection._audit.answer_judge._DECOYS", 512)
    rows, counts, run = exchanges(), [], Runner.run_window
    options = {"output": tmp_path, "skeleton": skeleton}
    choose(minilm, rows, 5, **options)
    monkeypatch.setattr(
        Runner, "run_window", lambda self, r, *a: counts.append(len(r)) or run(self, r, *a)
    )
    of_examples(minilm, rows, **options)
    assert not counts
    edited = [{"instruction": "A new question", "output": "A new answer"}, *rows[3:]]
    assert len(choose(minilm, edited, 5, **options).assignments) == 118
    assert sum(counts) == 3 if skeleton == "all" else sum(counts) <= 9
    stored = StoredMatrix(tmp_path)[:]
    true = data_selection.feature_embeddings(minilm, edited, progress=False)
    is_exact = (stored - true).norm(dim=1) < 1e-4
    assert int(is_exact.sum()) == (118 if skeleton == "all" else 40)
    with pytest.raises(ValueError, match="other data"):
        choose(minilm, rows[:45], 5, **options)


def run(command):
    result = CliRunner().invoke(app, command.split())
    assert result.exit_code == 0, result.stderr
    return result.stdout


def lines_of(name):
    return [json.loads(line) for line in Path(name).read_text().splitlines()]


@pytest.mark.slow
def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [{"instruction": "", "output": "No prompt"}, *dirty()]
    Path("data.jsonl").write_text(text := "".join(json.dumps(row) + "\n" for row in rows))
    said = run("audit data.jsonl --flagged review.jsonl --output rest.jsonl --plot scores.png")
    review = [line for line in lines_of("review.jsonl") if not line["reason"].startswith("Kept")]
    assert f"Flagged {len(review)} of 121 rows" in said
    assert (review[0]["index"], review[0]["reason"]) == (21, "The answer is empty.")
    for line in review[1:]:
        assert rows[line["index"]]["output"] == line["row_output"] != line["near1_output"]
        assert rows[line["near2_index"]]["instruction"] == line["near2_instruction"]
    flagged = {line["index"] for line in review}
    assert lines_of("rest.jsonl") == [row for n, row in enumerate(rows) if n not in flagged]
    assert Path("data.jsonl").read_text() == text
    assert Path("scores.png").read_bytes().startswith(b"\x89PNG")
    assert len(json.loads(run("audit data.jsonl --share 10% --json"))["flagged"]) == 12


@pytest.mark.parametrize("form", ["prompt-completion", "messages"])
@pytest.mark.parametrize("shape", ["instructions", "chats"])
def test_trl_trains_on_what_format_writes(form, shape, tmp_path):
    rows, path = SHAPES[shape](exchanges())[:4], tmp_path / "rows.jsonl"
    data_selection.write_subset(rows, [2, 0], path, format=form)
    save_chat_model(models.byte_gpt2(), tmp_path / "model")
    settings = trl.SFTConfig(tmp_path / "run", bf16=False, use_cpu=True, report_to="none")
    trainer = trl.SFTTrainer(
        str(tmp_path / "model"), settings, train_dataset=datasets.Dataset.from_json(str(path))
    )
    batch = trainer.data_collator([trainer.train_dataset[0]])
    scored = trainer.processing_class.decode(batch["labels"][batch["labels"] >= 0])
    assert exchanges()[2]["output"] in scored
    assert (exchanges()[2]["instruction"] in scored) == (form == "messages")


def test_what_has_no_format_is_refused_and_tuples_keep_their_shape(tmp_path):
    with pytest.raises(ValueError, match="no answer in plain text"):
        data_selection.write_subset(["A text"], [0], tmp_path / "a.jsonl", format="messages")
    with pytest.raises(ValueError, match="TRL cannot read"):
        data_selection.write_subset(exchanges(), [0], tmp_path / "a.csv", format="messages")
    for row, names in [
        (("Why?", "So"), ("prompt", "completion")),
        (("Good", 1), ("text", "label")),
    ]:
        data_selection.write_subset([row], [0], tmp_path / "a.jsonl")
        assert lines_of(tmp_path / "a.jsonl") == [dict(zip(names, row, strict=True))]


def _on_each_rank(rank):
    torch.manual_seed(0)
    rows, labels = clusters()
    labels[::20] = (labels[::20] + 1) % 6
    scoring._SAMPLE, own, group = (
        400,
        slice(250) if rank == 0 else slice(250, None),
        distributed.group.WORLD,
    )
    answers = of_examples(None, dirty(), group=group).flagged
    return audit(rows[own], labels[own], group=group).flagged.sort().values, answers


@pytest.mark.slow
def test_ranks_share_the_work(tmp_path, minilm):
    first, second = run_processes(_on_each_rank, 2, tmp_path)
    torch.testing.assert_close(first, second)
    assert first[0].tolist() == list(range(0, 600, 20))
    assert len(set(first[1].tolist()) ^ set(range(21))) <= 3
