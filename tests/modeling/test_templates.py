"""The scored text, against the marks in TRL's training twin of each real template."""

import re
from pathlib import Path

import pytest
import trl
from packaging.version import Version

from tests import models
from tests.records.helpers import TOOL, A, U, call
from torchid._data.records.reading import Records
from torchid._modeling.encoder import Encoder
from torchid._modeling.view import ModelView

FOLDER = Path(trl.__file__).parent / "chat_templates"
NAMES = sorted(
    path.name.removesuffix("_training.jinja") for path in FOLDER.glob("*_training.jinja")
)
RESULT = {"role": "tool", "name": "forecast", "tool_call_id": "abcdefgh1", "content": "4 mm"}
CHATS = {
    "plain": [U("Question"), A("A")],
    "multi-turn": [U("yes"), A("yes"), U("yes"), A("yes"), U("Question"), A("<b>user</b>")],
    "tools": [U("Question"), A("", tool_calls=[call()]), RESULT, A("Yes")],
    "inline thinking": [U("Question"), A("<think>\nhmm\n</think>\n\nParis")],
    "thinking": [
        U("Question"),
        A("Paris", reasoning_content="hmm", thinking="hmm"),
        U("Question"),
        A("Rome", reasoning_content="so", thinking="so"),
    ],
}
DOCUMENTED = re.findall(
    r"`(\w+\*?)`", (Path(__file__).parents[2] / "docs/data.md").read_text("utf-8")
)
VIEW = ModelView(models.byte_gpt2(2**15))


def is_documented(name):
    return any(
        name == each or (each[-1] == "*" and name.startswith(each[:-1])) for each in DOCUMENTED
    )


def ours(tokenizer, row):
    example = Encoder(VIEW, tokenizer, None)(next(iter(Records.of([row], VIEW.needs))))
    labels = example.tensors["labels"]
    return tokenizer.decode(labels[labels >= 0]), example.remarks


def twins(tokenizer, row):
    in_parts = [m | {"content": [{"type": "text", "text": m["content"]}]} for m in row["messages"]]
    for messages in (row["messages"], in_parts):
        try:
            encoded = tokenizer.apply_chat_template(
                messages, tools=row["tools"], return_assistant_tokens_mask=True
            )
        except Exception:
            continue
        if "Question" in tokenizer.decode(encoded["input_ids"]):
            pairs = zip(encoded["input_ids"], encoded["assistant_masks"], strict=True)
            return tokenizer.decode([token for token, marked in pairs if marked])
    return None


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_against_the_training_twin(name):
    original, twin = (
        models.byte_tokenizer((FOLDER / f"{name}{suffix}.jinja").read_text("utf-8"))
        for suffix in ("", "_training")
    )
    for kind, messages in CHATS.items():
        row = {"messages": messages, "tools": [TOOL] if kind == "tools" else None}
        expected, (actual, remarks) = twins(twin, row), ours(original, row)
        if kind == "tools" and "forecast" not in (expected or ""):
            assert "lacks" in remarks[0]
        else:
            assert ours(twin, row)[0] == expected, kind
            assert actual == expected or is_documented(name), kind
        # Where we differ, it is in markup and thinking alone.
        assert not re.search("Question|4 mm|Rain tomorrow", actual), kind
        assert actual.count("yes") == 2 * (kind == "multi-turn")
        assert ("Oslo" in actual) == (kind == "tools")
        assert messages[-1]["content"].split("\n")[-1] in actual


@pytest.mark.skipif(Version(trl.__version__) < Version("1.20"), reason="it ships fewer")
def test_the_twins_were_found():
    assert len(NAMES) > 20
