"""A label means one thing throughout, no test row is trained on, and no option is ignored."""

import json

import pytest
import torch
import transformers

from tests import models
from tests.data_selection.test_audit import TOPICS, run
from torchid import evaluation
from torchid.evaluation._finetuning import Finetuning
from torchid.evaluation._runs import Run

QUICK = {"seeds": 2, "steps": 2, "worth": False, "progress": False, "test_rows": 8}


def probe(rows, subset, **options):
    options = {"by": "probe", "seeds": 3, "worth": False, "progress": False} | options
    return evaluation.compare_subsets(None, rows, subset, **options)


def counted(result, arm="the subset"):
    return [each for each in result.runs if each["counts"] and each["arm"] == arm]


def sure_of_class_1(**settings):
    config = models.byte_gpt2().config
    config.update({"pad_token_id": 2} | settings)
    model = transformers.GPT2ForSequenceClassification(config)
    model.transformer.ln_f.weight.data.zero_()
    model.transformer.ln_f.bias.data.fill_(1)
    model.score.weight.data = torch.tensor([[-0.2], [0.2]]).repeat(1, 16)
    return model


@pytest.mark.parametrize(
    ("labels", "names"), [((1, 0), {}), (("1", "0"), {}), (("Yes", "No"), {"no": 0, "yes": 1})]
)
@pytest.mark.parametrize("by_name", [False, True])
@pytest.mark.sampled
def test_a_trained_classifier_keeps_its_classes(labels, names, by_name, tmp_path):
    settings = {"label2id": names, "id2label": dict(enumerate(names))} if names else {}
    model, options = sure_of_class_1(**settings), {"tokenizer": models.byte_tokenizer()}
    if by_name:
        model.save_pretrained(tmp_path)
        model = tmp_path
    rows = [{"text": f"row {n}", "label": labels[n >= 8]} for n in range(60)]
    rows[30]["label"] = None
    result = evaluation.compare_subsets(model, rows, range(8), **options, **QUICK)
    assert counted(result)[0]["curve"][0] < 0.01


def test_a_head_in_float16_trains():
    rows = [{"text": f"row {n}", "label": n % 2} for n in range(60)]
    model = sure_of_class_1().half()
    result = evaluation.compare_subsets(
        model, rows, range(8), tokenizer=models.byte_tokenizer(), **QUICK
    )
    assert not any(each["diverged"] for each in result.runs)


def test_mamba_is_finetuned():
    config = transformers.MambaConfig(vocab_size=264, hidden_size=8, num_hidden_layers=1)
    rows = [{"prompt": f"{n}", "completion": "a"} for n in range(60)]
    model = transformers.MambaForCausalLM(config)
    result = evaluation.compare_subsets(
        model, rows, range(8), tokenizer=models.byte_tokenizer(), **QUICK
    )
    curve = counted(result)[0]["curve"]
    assert curve[1] < curve[0]


def test_labels_as_text_and_as_a_tensor_are_the_same_classes():
    labels = torch.arange(300) % 3
    rows = torch.randn(300, 8) + 6 * torch.eye(8)[labels]
    texts = [str(label) for label in labels[:200].tolist()]
    result = probe(rows[:200], range(30), labels=texts, test=(rows[200:], labels[200:]))
    assert counted(result)[0]["test"] < 5


def test_test_embeddings_are_never_trained_on():
    rows, labels = torch.randn(300, 200), torch.randint(2, (300,))
    result = probe(rows, range(100), labels=labels, test=(rows[:60].double(), labels[:60]))
    assert (result.verdict, counted(result)[0]["rows"]) == ("unclear", 40)


def test_a_subset_is_trained_on_whole_and_the_probe_uses_or_refuses_each_option():
    rows, labels = torch.randn(200, 8), torch.randint(2, (200,))
    result = probe(rows, range(0, 200, 5), labels=labels, rate=0.37)
    assert {each["rows"] for each in counted(result)} == {40}
    assert 0.37 in [each["rate"] for each in result.runs]
    low, high = result.interval
    assert f"{result.gain:+.1f} points (95% interval {low:+.1f} to {high:+.1f})" in repr(result)
    for option in {"epochs": 1}, {"steps": 5}, {"rank": 4}, {"max_length": 9}:
        with pytest.raises(ValueError, match=next(iter(option))):
            probe(rows, range(40), labels=labels, **option)


def test_divergence_counts_against_an_arm(monkeypatch):
    def outcome(self, order):
        errors = self.test_labels * (1.0 + (order.arm.name != "the subset"))
        diverged = order.arm.name == "the subset" and order.seed >= 2
        fields = {"validation": 1.0, "test": 1.0, "test_errors": errors.tolist()}
        return Run(order.arm.name, order.seed, order.rate, diverged=diverged, **fields)

    monkeypatch.setattr(Finetuning, "run", outcome)
    rows = [{"prompt": f"{n}", "completion": "a"} for n in range(60)]
    options = QUICK | {"tokenizer": models.byte_tokenizer(), "seeds": 5}
    result = evaluation.compare_subsets(models.byte_gpt2(), rows, range(8), **options)
    assert result.gain < 0


@pytest.mark.slow
def test_a_test_file_is_embedded_as_the_cache_was(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, numbers in ("data", range(30)), ("test", range(30, 54)):
        rows = ({"text": f"{n} {TOPICS[n % 3]}s", "label": n % 3} for n in numbers)
        (tmp_path / f"{name}.jsonl").write_text("".join(f"{json.dumps(row)}\n" for row in rows))
    run("select data.jsonl --size 9 --cache cache --output subset.jsonl")
    command = "compare data.jsonl --subset subset.jsonl --test test.jsonl --seeds 2 --json"
    cached, fresh = (json.loads(run(command + more)) for more in (" --embeddings cache", ""))
    assert [each["test"] for each in cached["runs"]] == [each["test"] for each in fresh["runs"]]
