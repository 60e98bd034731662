"""Comparisons are fair, say "unclear" of chance, resume, and change nothing."""

import json
import math
import random
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from torch import distributed
from typer.testing import CliRunner

from tests import models
from tests.processes import run_processes
from torchid import data_selection, evaluation
from torchid._modeling.examples import Example
from torchid._modeling.trainable_copy import trainable_copy
from torchid._modeling.training import Training
from torchid._modeling.view import ModelView
from torchid.cli.app import app
from torchid.evaluation import _finetuning, _trials
from torchid.evaluation._runs import Arm, Run
from torchid.evaluation._statistics import conclude


def clusters(count=900, classes=6):
    labels = torch.arange(count) % classes
    return torch.randn(classes, 12)[labels] + torch.randn(count, 12), labels


def probe(rows, labels, subset, **options):
    options = {"by": "probe", "labels": labels, "embeddings": rows, "progress": False} | options
    return evaluation.compare_subsets(None, rows, subset, **options)


def pool(count=120):
    """Odd rows are answered in digits, and even ones in letters, as the test rows are."""
    chance = random.Random(0)
    return [
        {
            "prompt": f"{n}:",
            "completion": "".join(chance.choices("0123" if n % 2 else "ab", k=2 + n % 7)),
        }
        for n in range(count)
    ]


def tiny():
    return models.with_fixed_weights(models.byte_gpt2(64))


SMALL = {"tokenizer": models.byte_tokenizer(), "progress": False, "seeds": 3, "test_rows": 16}
SMALL |= {"batch_size": 4, "rate": 0.02}


def finetune(model=None, subset=range(0, 24, 2), **options):
    options = SMALL | {"test": pool(200)[120::2], "epochs": 2, "worth": False} | options
    return evaluation.compare_subsets(model or tiny(), pool(), subset, **options)


@pytest.fixture
def trained(monkeypatch):
    """Each run's steps, as texts."""
    runs, run, decode = [], Training.run, SMALL["tokenizer"].decode

    def recording(self, view, steps, rate, *more):
        runs.extend(
            [[[decode(e.tensors["input_ids"]) for e in step] for step in steps]] * (rate > 0)
        )
        return run(self, view, steps, rate, *more)

    monkeypatch.setattr(Training, "run", recording)
    return runs


def test_the_loop_is_adam_on_the_mean_loss_of_a_label():
    base = models.llama()
    own, plain = (trainable_copy(ModelView(base)) for _ in range(2))
    plain.load_state_dict(own.state_dict())
    steps = [models.examples_for(base)[start::3] for start in range(3)]
    curve = Training(None, 2).run(ModelView(own), [list(map(Example, s)) for s in steps], 0.01)
    parameters = [p for p in plain.parameters() if p.requires_grad]
    optimizer = torch.optim.Adam(parameters)
    for step, rate, found in zip(steps, (0.01, 0.02 / 2.7, 0.01 / 2.7), curve, strict=True):
        counts = [int((example["labels"] >= 0).sum()) for example in step]
        losses = (
            models.output_and_loss(plain, e)[1] * n for e, n in zip(step, counts, strict=True)
        )
        (loss := sum(losses) / sum(counts)).backward()
        assert found == pytest.approx(loss.item(), rel=1e-4)
        torch.nn.utils.clip_grad_norm_(parameters, 1.0)
        optimizer.param_groups[0]["lr"] = rate
        optimizer.step()
        optimizer.zero_grad()


def test_the_probe_is_as_accurate_as_scikit_learns_and_tells_good_from_bad():
    rows, labels = clusters(1500)
    rows, test, labels, truth = rows[:900], rows[900:], labels[:900], labels[900:]
    chosen = data_selection.select(rows, 12, labels=labels)
    result = probe(rows, labels, chosen, test=(test, truth))
    assert (result.verdict, result.worth > 12) == ("better", True)
    own = next(run for run in result.runs if run["counts"])
    peers = (
        LogisticRegression(C=C).fit(rows[chosen.indices], labels[chosen.indices]) for C in (0.1, 10)
    )
    assert abs(100 - own["test"] - max(100 * peer.score(test, truth) for peer in peers)) < 3
    assert "random rows, the accuracy changes by +" in repr(result)
    assert probe(rows, labels, range(0, 120, 6), seeds=5, worth=False).verdict == "worse"


@pytest.mark.slow
def test_a_random_subset_is_unclear_under_the_probe():
    rows, labels = clusters(400, 3)
    options = {"seeds": 4, "worth": False}
    verdicts = [
        probe(rows, labels, torch.randperm(400)[:12], seed=n, **options).verdict for n in range(30)
    ]
    # A 95% interval errs in 1.5 of 30 on average, and in more than 5 very seldom.
    assert verdicts.count("unclear") >= 25


class Simulated:
    """Losses vary with the subset, the seed, the run, the test row and the rate."""

    measure, first_rate, rate_step, test_labels = "test loss", 1.0, 2.0, torch.ones(40)

    def __init__(self, chance, luck, noise, lead, is_one_draw):
        self.chance, self.noise, self.lead, self.is_one_draw = chance, noise, lead, is_one_draw
        self.subsets = luck * (chance.normal(size=(2, 5, 1)) + chance.normal(size=(2, 5, 40)))
        self.seeds = chance.normal(size=5)

    def key(self, order):
        return None

    def estimate(self, arm):
        return 0.0

    def run(self, order):
        is_own = order.arm.name == "own"
        errors = self.subsets[int(is_own), 0 if is_own and self.is_one_draw else order.seed].copy()
        errors += self.seeds[order.seed] + self.noise * self.chance.normal() - is_own * self.lead
        errors += math.log2(order.rate / (8 if is_own else 0.5)) ** 2 * 3
        mean = float(errors.mean())
        return Run(
            order.arm.name, order.seed, order.rate, 1, 1, mean, mean, test_errors=list(errors)
        )


@pytest.mark.parametrize("is_one_draw", [True, False])
@pytest.mark.parametrize(("luck", "noise"), [(0.3, 0.01), (0.2, 0.2), (0.01, 0.3)])
@pytest.mark.slow
def test_chance_is_unclear_19_times_in_20_and_a_real_gain_is_not(luck, noise, is_one_draw):
    chance = np.random.default_rng(0)

    def verdict(lead):
        trials = _trials.Trials(
            Simulated(chance, luck, noise, lead, is_one_draw), None, None, False, None
        )
        trials.run({Arm(name, None): 5 for name in ("own", "random")})
        assert [runs[0].rate for runs in trials.results.values()] == [8, 0.5]
        return conclude(trials, np.arange(40), [], is_one_draw).verdict

    # 5% of 400 is 20, give or take 4.4.
    assert Counter(verdict(0) for _ in range(400))["unclear"] >= 371
    assert Counter(verdict(2.5) for _ in range(40))["better"] >= 36


@pytest.mark.slow
def test_arms_get_equal_tokens_and_steps_and_nothing_changes(trained):
    model, state = tiny(), torch.get_rng_state()
    before = models.snapshot(model)
    result = finetune(model, worth=True, rivals={"digits": range(1, 120, 2)})
    assert {len(steps) for steps in trained} == {6}
    tokens = [run["tokens"] for run in result.runs]
    assert max(tokens) - min(tokens) <= 12
    assert result.others["digits"].gain > result.gain > 0
    assert result.others["digits"].verdict == "better"
    models.assert_unchanged(model, before)
    assert torch.equal(state, torch.get_rng_state())
    assert len(result.plot().collections) == 4
    for arm in {run["arm"] for run in result.runs}:
        tried = sorted(
            (r["rate"], r["validation"] or math.inf, r["counts"])
            for r in result.runs
            if r["arm"] == arm and not r["seed"]
        )
        is_at_an_end = tried[0][2] or tried[-1][2]
        assert is_at_an_end == (f"The best rate with {arm} was" in repr(result))
        assert min(tried, key=lambda each: each[1])[2]


def test_a_prompts_answers_and_copies_stay_on_one_side(trained, monkeypatch):
    rows = [
        {"prompt": f"{word} {n}?", "completion": answer}
        for n in range(60)
        for word, answer in (("Why", "a"), ("Why", "b"), ("why", "a"))
    ]
    held, losses, decode = set(), Training.losses, SMALL["tokenizer"].decode

    def recording(self, view, examples):
        held.update(decode(e.tensors["input_ids"])[4:].partition("?")[0] for e in examples)
        return losses(self, view, examples)

    monkeypatch.setattr(Training, "losses", recording)
    result = evaluation.compare_subsets(
        tiny(), rows, range(90), epochs=1, worth=False, **SMALL | {"seeds": 2, "batch_size": 32}
    )
    seen = {text[4:].partition("?")[0] for steps in trained for step in steps for text in step}
    assert (len(held), held & seen) == (18, set())
    assert "may be as dirty" in repr(result)


@pytest.mark.slow
def test_it_resumes_and_keeps_to_its_budget(trained, tmp_path, monkeypatch):
    first = finetune(output=tmp_path, seeds=2)
    count = len(trained)
    assert finetune(output=tmp_path, seeds=2).interval == first.interval
    assert len(trained) == count
    next(tmp_path.iterdir()).write_text("{")
    finetune(output=tmp_path, seeds=3)
    assert len(trained) == count + 3
    monkeypatch.setattr(_finetuning.Finetuning, "estimate", lambda *_: 100.0)
    with pytest.raises(ValueError, match=r"too short.*13 minutes"):
        finetune(time_budget=60)
    assert len(trained) == count + 3
    assert "allowed 3 seeds" in repr(finetune(output=tmp_path, seeds=9, time_budget=1e-3))


def test_a_run_that_diverges_is_reported_and_counts_against_its_arm(monkeypatch):
    run = _finetuning.Finetuning.run

    def exploding(self, order):
        is_wild = (order.arm.name, order.seed) == ("random rows", 1)
        return run(self, type(order)(order.arm, order.seed, 1e30) if is_wild else order)

    monkeypatch.setattr(_finetuning.Finetuning, "run", exploding)
    monkeypatch.setattr(_finetuning, "_DIVERGED", 1.0)
    result = finetune()
    assert "1 of 3 run(s) diverged" in repr(result)
    tests = {(r["arm"], r["seed"]): r["test"] for r in result.runs if r["counts"]}
    gains = [tests["random rows", seed] - tests["the subset", seed] for seed in (0, 2)]
    assert result.gain > np.mean(gains)


def test_initialisations_see_the_same_rows(trained):
    result = evaluation.compare_initializations(tiny(), pool(), steps=4, **SMALL | {"seeds": 2})
    assert len({json.dumps(steps) for steps in trained}) == 2
    starts = {round(run["curve"][0], 5) for run in result.runs if run["curve"]}
    assert (len(starts), result.gain != 0, len(result.plot().lines)) == (2, True, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subset": [500]}, "outside the 120 rows"),
        ({"subset": []}, "subset must be"),
        ({"seeds": 1}, "seeds"),
        ({"test": pool(3)}, "too few"),
        ({"test": pool(), "test_rows": 200}, "Every row of the pool"),
        ({"by": "probe"}, "belongs to by='finetuning'"),
        ({"labels": ["a"] * 120}, "would have no effect"),
    ],
)
def test_refusals(options, message, trained):
    with pytest.raises(ValueError, match=message):
        finetune(**options)
    assert not trained


@pytest.mark.slow
def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = models.bert().config
    settings.vocab_size = 264
    type(models.bert().bert)(settings).save_pretrained("encoder")
    models.byte_tokenizer().save_pretrained("encoder")
    rows = [
        {"text": f"={row['completion'] * 2} {n}", "kind": "ab"[n % 2]}
        for n, row in enumerate(pool())
    ]
    Path("pool.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    data_selection.write_subset("pool.jsonl", range(0, 40, 2), "chosen.csv")
    command = "compare pool.jsonl --model encoder --labels kind --seeds 3 --plot a.png --json"
    for more in ("--subset chosen.csv --no-worth --by probe", "--subset chosen.csv --no-worth"):
        result = CliRunner().invoke(app, f"{command} {more}".split())
        assert result.exit_code == 0, result.stderr
        assert json.loads(result.stdout)["gain"] < 0 or "probe" not in more
    assert "runs will take about" in result.stderr
    assert len(list(Path("torchid-runs").iterdir())) == len(json.loads(result.stdout)["runs"])
    options = {"labels": "kind", "steps": 1, "seeds": 2, "progress": False}
    assert len(evaluation.compare_initializations("encoder", rows, **options).runs) >= 8
    Path("other.csv").write_text("text,kind\nNot in the pool,a\n")
    for more, message in (("--subset other.csv", "are not in pool.jsonl"), ("", "Give either")):
        assert message in CliRunner().invoke(app, f"{command} {more}".split()).stderr


def _on_each_rank(rank):
    calls, run = [], Training.run
    Training.run = lambda *given: calls.append(1) or run(*given)
    return finetune(group=distributed.group.WORLD).gain, len(calls)


@pytest.mark.slow
def test_ranks_share_the_runs(tmp_path, trained):
    first, second = run_processes(_on_each_rank, 2, tmp_path)
    assert first[0] == second[0] == pytest.approx(finetune().gain, abs=1e-4)
    assert max(first[1], second[1]) < len(trained)
