import pytest
import torch
import transformers
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import models
from tests.records.helpers import A, U, as_read
from torchid import data_selection
from torchid._modeling.texts import kept_positions

SYSTEM = {"role": "system", "content": "Be kind. " * 40}


def features(model, rows, tokenizer=None, **options):
    tokenizer = tokenizer or models.byte_tokenizer(models.CHATML)
    return data_selection.feature_embeddings(
        model, rows, tokenizer=tokenizer, progress=False, **options
    )


@pytest.mark.parametrize("body", [lambda model: model, lambda model: model.transformer])
@pytest.mark.parametrize("answer", [[], [A("Yes")], [A("Yes, " * 40)]])
def test_what_tells_chats_apart_survives(body, answer):
    chats = [[SYSTEM, U(f"Is it {number}?"), *answer] for number in range(5)]
    with pytest.warns(UserWarning, match="5 example.*truncated to 64"):
        assert len(features(body(models.byte_gpt2(64)), chats).unique(dim=0)) == 5


def test_the_answer_is_kept_and_the_prompts_start_is_cut():
    tokenizer = models.byte_tokenizer(adds_start=True)
    row = {"prompt": "x" * 50 + "abc", "completion": "def"}
    tokens = tokenizer(row["prompt"] + "def</s>")["input_ids"]
    ready = {"input_ids": tokens, "completion_mask": [0] * 54 + [1] * 4}
    with pytest.warns(UserWarning, match=r"1 example.*data\[0\]"):
        assert as_read([row, ready], tokenizer=tokenizer, max_length=8) == ["<s>abc⟦def</s>⟧"] * 2


def test_a_length_past_the_models_is_refused():
    with pytest.raises(ValueError, match=r"max_length.*is 500.*at most 64"):
        features(models.byte_gpt2(64), [[SYSTEM, U("a")]], max_length=500)
    assert len(features(models.byte_gpt2(64), ["short"], max_length=500)) == 1


def test_texts_that_a_cut_makes_identical_are_counted():
    with pytest.warns(UserWarning, match="2 example.*became identical"):
        features(models.byte_gpt2(16), ["a" * 20 + end for end in "xyz"])


def test_text_in_a_script_that_the_vocabulary_lacks():
    name = "sentence-transformers/all-MiniLM-L6-v2"
    model = transformers.AutoModel.from_pretrained(name)
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    with pytest.warns(UserWarning, match=r"2 example.*unknown.*\d+% .*multilingual"):
        features(model, ["บัตรของฉันหาย", "银行卡丢了怎么办", "a"], tokenizer)


@settings(derandomize=True, max_examples=200)
@given(*[st.integers(0, 60)] * 3, st.integers(4, 40), st.integers(0, 1), st.integers(0, 1))
def test_a_cut_keeps_the_ends_and_as_much_as_fits(prompt, answer, rest, limit, head, tail):
    marks = [False] * (head + prompt) + [True] * answer + [False] * (rest + tail)
    if len(marks) <= limit:
        return
    kept = kept_positions(marks, limit, head, tail)
    assert len(kept) == limit
    assert kept == sorted(set(kept))
    assert set(kept) >= {*range(head), *range(len(marks) - tail, len(marks))}
    assert torch.tensor(marks)[kept].sum() >= min(answer, (limit - 2) // 2)
