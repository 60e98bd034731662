"""What ``format=`` writes is what TRL trains on, token for token as `inspect_data` shows it."""

import json
import random
from itertools import groupby
from pathlib import Path

import datasets
import pandas
import pytest
import trl

from tests import models
from torchid import data_selection

TEXTS = ["Why?", "12", "None", "=SUM(A1:A3)", "café 東京", 'a "b", c', "two\nlines", "2020-01-01"]
TOOLS = [
    {"type": "function", "function": {"name": "f", "parameters": {"a": {"type": "integer"}}}},
    {"type": "function", "function": {"name": "g", "parameters": {"b": {"minimum": 0.5}}}},
]


def exchange(prompt, answer, **more):
    return [{"role": "user", "content": prompt}, {"role": "assistant", "content": answer, **more}]


def with_a_call(prompt, answer, n):
    arguments = [{"a": 2}, {"a": 2.5, "b": None}, {"c": ["x"]}][n % 3]
    call = {"type": "function", "function": {"name": "f", "arguments": arguments}}
    return {"messages": exchange(prompt, "", tool_calls=[call]), "tools": TOOLS[: n % 3]}


def with_settings(prompt, answer, n):
    settings = [{}, {"chat_template_kwargs": {"enable_thinking": False}}][n % 2]
    return {"messages": exchange(prompt, answer)} | settings


SHAPES = {
    "completion": lambda p, a, n: {"prompt": p, "completion": a},
    "question": lambda p, a, n: {"question": p, "answer": a},
    "context": lambda p, a, n: {"question": p, "context": "Some text.", "answer": a},
    "instruction": lambda p, a, n: {"instruction": p, "input": "x" * (n % 2), "output": a},
    "preference": lambda p, a, n: {"prompt": p, "chosen": a, "rejected": "No."},
    "chat": lambda p, a, n: {"messages": exchange(p, a), "system": "Be brief." * (n % 2)},
    "unscored": lambda p, a, n: {"messages": exchange("Hi", "Bad", weight=0) + exchange(p, a)},
    "calls": with_a_call,
    "settings": with_settings,
}
REFUSED = {
    ("unscored", "messages"): "not to be scored",
    ("calls", ".parquet"): "Parquet would",
    ("settings", ".parquet"): "Parquet would",
}


@pytest.fixture(scope="module")
def tokenizer():
    template = Path(trl.__file__).parent / "chat_templates/qwen3_training.jinja"
    if not template.exists():
        pytest.skip("this TRL does not ship Qwen3's template")
    tokenizer = models.byte_tokenizer(template.read_text("utf-8"))
    tokenizer.add_special_tokens({"eos_token": "<|im_end|>"})
    return tokenizer


def as_trl_trains(path, tokenizer, form):
    kind = {".jsonl": "json", ".parquet": "parquet", ".csv": "csv"}[path.suffix]
    rows = getattr(datasets.Dataset, f"from_{kind}")(str(path), cache_dir=str(path.parent / "c"))
    settings = trl.SFTConfig(
        path.parent, bf16=False, use_cpu=True, assistant_only_loss=form == "messages"
    )
    trainer = trl.SFTTrainer(
        models.byte_gpt2(), settings, train_dataset=rows, processing_class=tokenizer
    )
    for row in trainer.train_dataset:
        runs = groupby(zip(row["input_ids"], row["labels"], strict=True), lambda pair: pair[1] >= 0)
        texts = ((tokenizer.decode([token for token, _ in run]), scored) for scored, run in runs)
        yield "".join(f"⟦{text}⟧" if scored else text for text, scored in texts)


def as_inspected(data, tokenizer):
    found = data_selection.inspect_data(data, models.byte_gpt2(), tokenizer=tokenizer, rows=99)
    return [example["text"] for example in found.summary["examples"]]


@pytest.mark.parametrize("form", ["prompt-completion", "messages"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.filterwarnings("ignore")
@pytest.mark.sampled
def test_what_is_written_is_what_trains(shape, form, tokenizer, tmp_path, monkeypatch):
    monkeypatch.setattr("torchid.data_selection._inspection._MOST_SHOWN", 10_000)
    chance = random.Random(shape + form)
    rows = [SHAPES[shape](*chance.sample(TEXTS, 2), n) for n in range(6)]
    for suffix in ".jsonl", ".parquet":
        path = tmp_path / f"rows{suffix}"
        refusal = REFUSED.get((shape, form)) or REFUSED.get((shape, suffix))
        if refusal:
            with pytest.raises(ValueError, match=rf"data\[\d\] cannot be written.*{refusal}"):
                data_selection.write_subset(rows, range(6), path, format=form)
            continue
        data_selection.write_subset(rows, range(6), path, format=form)
        trained = list(as_trl_trains(path, tokenizer, form))
        assert trained == as_inspected(path, tokenizer)
        # Plain texts become a chat only because that was asked for.
        if form != "messages" or "<|im_start|>" in as_inspected(rows, tokenizer)[0]:
            assert trained == as_inspected(rows, tokenizer)
        assert (shape == "calls") == ('"b": null' in trained[1])


def written(rows, path, form="prompt-completion", **options):
    data_selection.write_subset(rows, range(len(rows)), path, format=form, **options)
    return [json.loads(line) for line in path.read_text("utf-8").splitlines()]


@pytest.mark.parametrize("form", ["prompt-completion", "messages"])
def test_a_bad_answer_is_never_a_target(form, tmp_path):
    unpaired = [{"prompt": "?", "completion": a, "label": a == "Good"} for a in ("Bad", "Good")]
    weighed = [
        {"messages": exchange("?", "Bad", weight=0)},
        {"messages": exchange("?", "Good") + exchange("And?", "Bad", weight=0)},
    ]
    for rows in unpaired, weighed:
        text = str(written(rows, tmp_path / "rows.jsonl", form))
        assert ("Good" in text, "Bad" in text) == (True, False)
        options = {"embeddings": [[0.0], [1.0]], "audit": False, "progress": False}
        (tmp_path / "all.jsonl").write_text("".join(f"{json.dumps(row)}\n" for row in rows))
        assert list(data_selection.select_examples(None, tmp_path / "all.jsonl", 1, **options)) == [
            1
        ]


@pytest.mark.parametrize(
    ("row", "name"),
    [
        ({"question": "Which?", "options": ["A", "B"], "answer": "A"}, "options"),
        ({"prompt": "Who?", "context": "Ann.", "response": "Ann"}, "context"),
        ({"question": "Who?", "story": "It was Ann who came.", "answer": "Ann"}, "story"),
    ],
)
def test_what_a_question_is_about_is_not_lost(row, name, tmp_path):
    with pytest.raises(ValueError, match=f"'{name}', which this format would lose"):
        written([row], tmp_path / "rows.jsonl")
    prompt, _, answer = row
    assert written([row], tmp_path / "rows.jsonl", column=prompt, completion=answer)


@pytest.mark.parametrize(
    ("answers", "suffix", "cause"),
    [
        (["=SUM(A1:A3)", "a"], ".csv", "spreadsheet would run"),
        (["None", "a"], ".csv", "for a gap"),
        (["1", "2.5"], ".csv", "as a number"),
        (["2020-01-01", "2021-02-03"], ".jsonl", "or a date"),
    ],
)
def test_a_file_that_trl_would_misread_is_refused(answers, suffix, cause, tmp_path):
    rows = [{"prompt": "Say", "completion": answer} for answer in answers]
    with pytest.raises(ValueError, match=cause):
        written(rows, tmp_path / f"rows{suffix}")


def test_a_csv_file_trains_and_our_own_escapes_do_not_reach_it(tokenizer, tmp_path):
    answers = ["--force", "@anna it's", "-name '*.c'", "'@anna' wrote", "12", "None"]
    rows = [{"prompt": "Say", "completion": answer} for answer in answers]
    data_selection.write_subset(rows, range(6), tmp_path / "kept.csv")
    assert pandas.read_csv(tmp_path / "kept.csv")["completion"][0] == "'--force"
    options = {"format": "prompt-completion"}
    data_selection.write_subset(tmp_path / "kept.csv", range(6), tmp_path / "a.jsonl", **options)
    assert list(datasets.Dataset.from_json(str(tmp_path / "a.jsonl"))) == rows
    data_selection.write_subset(rows[3:5], range(2), tmp_path / "b.csv", **options)
    trained = as_trl_trains(tmp_path / "b.csv", tokenizer, "prompt-completion")
    assert list(trained) == as_inspected(rows[3:5], tokenizer)
