import json

import pytest
import torch
import transformers

from tests import models
from tests.lora.helpers import adapt
from tests.records.helpers import TOOL, A, U, as_read, call, scored
from torchid import data_selection, lora

SYSTEM = {"role": "system", "content": "Be brief"}
TOOL_TEMPLATE = (
    "{% if tools %}<tools>{{ tools | tojson }}{% endif %}{% for m in messages %}<{{ m.role }}>\n"
    "{{ m.content }}{% for c in m.tool_calls %}{{ c.function | tojson }}{% endfor %}</s>"
    "{% endfor %}{% if add_generation_prompt %}<assistant>\n{% endif %}"
)
CALL = '{"name": "forecast", "arguments": {"city": "Oslo"}}'


def sharegpt(*turns):
    return [{"from": role, "value": value} for role, value in turns]


def rain(asking, answering=None):
    result = answering or {"role": "tool", "content": "4 mm"}
    return [U("Rain in Oslo?"), asking, result, A("Yes")]


TOOL_CHATS = {
    "openai": {"messages": rain({"role": "assistant", "tool_calls": [call()]}), "tools": [TOOL]},
    "strings": {
        "messages": rain(A(None, tool_calls=[call('{"city": "Oslo"}')])),
        "tools": json.dumps([TOOL]),
    },
    "older": {
        "messages": rain(
            A(None, function_call=call()["function"]), {"role": "function", "content": "4 mm"}
        ),
        "functions": [TOOL["function"]],
    },
    "sharegpt": {
        "conversations": sharegpt(
            ("human", "Rain in Oslo?"),
            ("function_call", CALL),
            ("observation", "4 mm"),
            ("gpt", "Yes"),
        ),
        "tools": json.dumps([TOOL["function"]]),
    },
    "anthropic": {
        "messages": rain(
            A([{"type": "tool_use", "id": "a", "name": "forecast", "input": {"city": "Oslo"}}]),
            U([{"type": "tool_result", "tool_use_id": "a", "content": "4 mm"}]),
        ),
        "tools": [TOOL],
    },
}


@pytest.mark.parametrize("row", TOOL_CHATS.values(), ids=TOOL_CHATS)
def test_tool_calls(row):
    expected = (
        f"<tools>{json.dumps([TOOL])}<user>\nRain in Oslo?</s><assistant>\n⟦{CALL}</s>⟧"
        "<tool>\n4 mm</s><assistant>\n⟦Yes</s>⟧"
    )
    assert as_read([row], TOOL_TEMPLATE) == [expected]
    with pytest.warns(UserWarning, match="chat template lacks"):
        (text,) = as_read([row])
    assert scored(text) == [f"{CALL}</s>", "Yes</s>"]
    assert "Rain tomorrow" in text
    assert "4 mm" in text


@pytest.mark.parametrize(
    ("row", "answers"),
    [
        ([U("2+2?"), A("5", weight=0), U("Again"), A("4")], ["4"]),
        ([U("2+2?"), A("5", train=False), U("Again"), A("4", weight=1)], ["4"]),
        ({"prompt": [U("big"), A("small"), U("hot")], "completion": [A("cold")]}, ["cold"]),
        ({"prompt": [U("big"), A("small"), U("hot")], "completion": "cold"}, ["cold"]),
        (sharegpt(("Human", "a"), ("GPT", "b"), ("USER", "c"), ("model", "d")), ["b", "d"]),
        ({"Conversation": json.dumps(sharegpt(("human", "a"), ("bot", "b")))}, ["b"]),
        ({"messages": repr([U("it's"), A("b")])}, ["b"]),
        ({"messages": [U("a")], "response": "b", "tools": "null"}, ["b"]),
        ([U("a"), A("b</s>")], ["b"]),
        ({"id": 1, "turns": [U("a"), A("b")]}, ["b"]),
        ([U("a"), A([{"type": "text", "value": "Hel"}, {"text": "lo"}])], ["Hello"]),
        ([A("Welcome"), U("a"), A("b"), A("c")], ["Welcome", "b", "c"]),
    ],
)
def test_only_the_answers_are_scored(row, answers):
    assert scored(as_read([row])[0]) == [f"{answer}</s>" for answer in answers]


def test_templates_that_rewrite_or_echo_an_answer():
    rewriting = (
        "{% for m in messages %}{{ m.role | title }}: "
        "{{ m.content if loop.last else m.content.split('</think>')[-1] }}</s>{% endfor %}"
        "{% if add_generation_prompt %}Assistant: {% endif %}"
    )
    chat = [U("A"), A("<think>hmm</think>A"), U("A"), A("<think>so</think>Paris")]
    with pytest.warns(UserWarning, match="thinking that the chat template leaves out"):
        texts = as_read([chat], rewriting)
    assert texts == [
        "User: A</s>Assistant: ⟦A</s>⟧User: A</s>Assistant: ⟦<think>so</think>Paris</s>⟧"
    ]


def test_alpaca_is_one_chat():
    row = {"instruction": "Translate", "system": "Be brief", "history": [["chien", "dog"]]}
    chat = [SYSTEM, U("chien"), A("dog"), U("Translate\nchat"), A("cat")]
    rows = [row | {"input": "chat", "output": "cat"}, row | {"context": "chat", "response": "cat"}]
    assert as_read(rows) == as_read([chat]) * 2
    assert as_read([{"instruction": "a", "input": "b", "output": "c"}], None) == ["a\nb\n⟦c</s>⟧"]


@pytest.mark.parametrize(
    ("row", "same"),
    [
        ({"prompt": "a", "chosen": " b", "rejected": " c"}, {"prompt": "a", "completion": " b"}),
        ({"prompt": [U("a")], "chosen": [A("b")], "rejected": [A("c")]}, [U("a"), A("b")]),
        (
            {"prompt": "a", "chosen": [U("a"), A("b")], "rejected": [U("a"), A("c")]},
            [U("a"), A("b")],
        ),
        (
            {
                "chosen": [U("a"), A("x"), U("y"), A("b")],
                "rejected": [U("a"), A("x"), U("y"), A("c")],
            },
            [U("a"), A("x", weight=0), U("y"), A("b")],
        ),
        (
            {"chosen": "Human: a\n\nAssistant: I do", "rejected": "Human: a\n\nAssistant: I can't"},
            {"prompt": "Human: a\n\nAssistant:", "completion": " I do"},
        ),
        (
            {"conversations": sharegpt(("human", "a")), "chosen": A("b"), "rejected": A("c")},
            [U("a"), A("b")],
        ),
    ],
)
def test_preferences(row, same):
    with pytest.warns(UserWarning, match="'chosen' are used"):
        assert as_read([row]) == as_read([same])


@pytest.mark.parametrize("mask", ["completion_mask", "assistant_masks"])
def test_masks_of_tokenised_rows(mask):
    tokens = models.byte_tokenizer()("abc")["input_ids"]
    padded = {"input_ids": [2, *tokens], "attention_mask": [0, 1, 1, 1], mask: [0, 0, 0, 1]}
    assert as_read([{"input_ids": tokens, mask: [0, 0, 1]}, padded]) == ["ab⟦c⟧"] * 2


def test_start_and_end_tokens_are_not_doubled():
    rows = [{"prompt": "<s>a", "completion": "b</s>"}, {"prompt": "a", "completion": "b"}, "<s>a"]
    tokenizer = models.byte_tokenizer(adds_start=True)
    assert as_read(rows, tokenizer=tokenizer) == ["<s>a⟦b</s>⟧", "<s>a⟦b</s>⟧", "⟦<s>a⟧"]


def test_columns_by_name_and_by_path():
    row = {"id": 3, "pair": {"en": "cat", "fr": "chat"}, "mr": "a", "ref": "b"}
    assert as_read([row], column="MR", completion="ref") == ["a\n⟦b</s>⟧"]
    assert as_read([row], column="pair.fr", completion="pair.en") == ["chat\n⟦cat</s>⟧"]
    model, tokenizer = adapt(models.byte_gpt2()), models.byte_tokenizer()
    report = lora.initialize(
        model, source="gradient", data=[row], tokenizer=tokenizer, column="mr", completion="ref"
    )
    assert report.layers


SQUAD = {"title": "Norway", "context": "Oslo is wet", "question": "Where is it wet?"}
SQUAD["answers"] = {"text": ["Oslo"], "answer_start": [0]}


@pytest.mark.parametrize(
    ("row", "texts"),
    [
        ({"sentence1": "It rains", "sentence2": "It is wet"}, ("It rains", "It is wet")),
        ({"Premise": "It rains", "Hypothesis": "It is wet"}, ("It rains", "It is wet")),
        ({"sentence": "It rains", "idx": 0}, ("It rains",)),
        (SQUAD, ("Where is it wet?", "Oslo is wet")),
    ],
)
@pytest.mark.slow
def test_pairs_reach_an_encoder_as_its_tokenizer_makes_them(row, texts):
    tokenizer = transformers.AutoTokenizer.from_pretrained("sentence-transformers/all-MiniLM-L6-v2")
    config = transformers.BertConfig(
        hidden_size=8, intermediate_size=8, num_hidden_layers=1, num_attention_heads=1
    )
    model = transformers.BertModel(config).eval()
    expected = model(**tokenizer(*texts, return_tensors="pt")).last_hidden_state.mean(1)
    actual = data_selection.feature_embeddings(model, [row], tokenizer=tokenizer, normalize=False)
    torch.testing.assert_close(actual, expected)


def test_a_language_model_answers_a_question_from_its_context():
    assert as_read([SQUAD]) == ["Oslo is wet\nWhere is it wet?\n⟦Oslo</s>⟧"]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([U("a"), {"role": "narrator", "content": "b"}], r"data\[0\].*turn 2.*'narrator'"),
        ([U([{"type": "hologram"}])], "content part.*hologram"),
        ([{"role": "user", "utterance": "a"}], "no 'content'"),
        ({"messages": ["a", "b"]}, "has no 'role'"),
        ({"messages": '[{"role": "user", "content": "cut'}, "not a list of turns"),
        ({"messages": [U("a"), A(None, tool_calls=[{"id": "x"}])]}, "names no function"),
        ({"problem": "a", "solution": "b", "answer": "c"}, "could be read as.*completion="),
        ({"title": "A town", "paragraphs": [SQUAD]}, r"nested.*paragraphs\[\]\.question"),
        ({"mr": "one two three", "ref": "four five six"}, "'mr', 'ref'"),
        ({"text": None}, "has no 'text'"),
    ],
)
def test_doubt_is_an_error(row, message):
    with pytest.raises(ValueError, match=message):
        as_read([row])


def test_what_is_passed_over_is_reported(caplog):
    with pytest.warns(UserWarning, match="images.*ignored"):
        text = as_read([{"messages": [U("a"), A("b")], "images": ["cat.png"]}])
    assert text == as_read([[U("a"), A("b")]])
    as_read([{"text": "a", "summary": "one two three"}])
    assert "Not used: the text in 'summary'" in caplog.text
