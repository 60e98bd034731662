import csv
import json
import random
import re
import textwrap
import unicodedata
from datetime import datetime
from itertools import permutations
from pathlib import Path

import numpy as np
import pandas
import pytest
import torch
from hypothesis import given, settings, strategies
from sentence_transformers import SentenceTransformer
from sentence_transformers.sentence_transformer import modules
from typer.testing import CliRunner

from benchmarks import planted
from tests.records.helpers import A, U
from torchid.cli.app import app
from torchid.data_selection import deduplicate_examples, write_dropped, write_subset

QUERIES = list(pandas.read_csv(Path(__file__).parents[2] / "queries.csv").text)
_chance = random.Random(0)
WORDS = ["".join(_chance.choices("bdfgklmprstvaeiou", k=6)) for _ in range(5000)]


def prose(seed, words=100):
    return " ".join(random.Random(seed).choices(WORDS, k=words)) + "."


def changed(text, *places, word="zebra"):
    return " ".join(word if i in places else each for i, each in enumerate(text.split()))


def kept(rows, **options):
    if options.keys() & {"model", "embeddings"}:
        options["match"] = "meaning"
    return list(deduplicate_examples(rows, progress=False, **options))


LONG, PROMPT = prose(1), prose(2, 150)
CODE = "def f(rows):\n    for row in rows:\n        check(row)\n{}return rows\n"
CHINESE = "".join(random.Random(0).choices([chr(0x5100 + i) for i in range(900)], k=150))
THAI = "".join(random.Random(0).choices([chr(0x0E01 + i) for i in range(45)], k=400))

DISTINCT = {
    "answer": [{"question": "Is 91 prime?", "answer": a} for a in ("Yes", "No")],
    "kto": [{"prompt": "Hi", "completion": LONG, "label": b} for b in (True, False)],
    "review": [{"text": LONG, "label": 1}, {"text": changed(LONG, 5, 50), "label": 0}],
    "hypothesis": [
        {"premise": LONG, "hypothesis": h} for h in ("A man runs.", "A man is running.")
    ],
    "numbers": [f"{LONG} It costs {n} pounds for each of them." for n in (12, 15, -12)],
    "numerals": [changed(LONG, 9, word=w) for w in ("three", "four")],
    "negation": [changed(LONG, 9, word=w) for w in ("is", "isn't")],
    "choices": [{"question": LONG, "choices": c} for c in (["a", "b"], ["a", "c"], ["b", "a"])],
    "rejected": [{"prompt": LONG, "chosen": PROMPT, "rejected": r} for r in ("Go away", "No idea")],
    "question": [{"body": LONG, "question": q} for q in ("Who won?", "Who lost?")],
    "emoji": ["Great 👍", "Great 👎"],
    "accents": ["ma", "má", "mà"],
    "chinese": ["我喜欢猫", "我喜欢狗"],
    "indentation": [CODE.format(" " * n) for n in (4, 8)],
    "outline": ["Fruit\n  apple\n  pear", "Fruit\n  apple\n    pear"],
    "flag": ["ls -r", "ls -R"],
    "second half": [f"{prose(3, 600)} {prose(n, 600)}" for n in (4, 5)],
    "turn": [[U(PROMPT), A(answer)] for answer in (LONG, prose(6))],
    "puzzles": planted.puzzles(),
    "translation": [{"source": s, "target": "the bank"} for s in ("la banque", "la rive")],
    "image": [{"image_id": n, "question": "What is it?", "answer": "A cat"} for n in (7, 8)],
    "class": [{"text": "Hello there", "label_id": n} for n in (0, 1)],
}
DISTINCT["cities"] = ["Flights from London to Paris", "Flights from Paris to London"]
DISTINCT["preference"] = [
    {"prompt": "Write", "chosen": a, "rejected": b}
    for a, b in permutations([LONG, changed(LONG, 9)])
]
# Even a lossy match keeps these, but for the first few.
LOST_WHEN_NEAR = ("negation", "indentation", "puzzles", "flag")
ONE_DIFFERENCE = [
    ("a != b", "a = b"), ("12 / 4", "12 4"), ("2*(3+4)", "(2*3)+4"), ("5!", "5"), ("&&", "&"),
    (".5", "5"), ("–5", "5"), ("½", "¾"), ("m²", "m³"), ("5 mg", "5 kg"), ("mg", "kg"),
    ("guilty", "innocent"), ("ist nicht", "ist"), ("5 mW", "5 MW"), ("CO", "Co"), ("us", "US"),
    ("date +%m", "date +%M"), ("ls -r -a", "ls -R -A"), ("eine", "keine"), ("Iran", "Iraq"),
    ("typical", "atypical"), ("eight", "eighty"), ("sulfate", "sulfite"),
    ("cut -d '  '", "cut -d ' '"),
]  # fmt: skip
DISTINCT_BY_WORDS = {
    **{a: [changed(LONG, 40, word=word) for word in (a, b)] for a, b in ONE_DIFFERENCE},
    "short": ["5 mW", "5 MW", "CO", "Co", "date +%m", "date +%M", "Add CO", "Add Co"],
    "long order": [
        changed(changed(LONG, a, word="Paris"), b, word="Rome") for a, b in ((9, 30), (30, 9))
    ],
    "inline question": [f"{LONG} {q}" for q in ("Who wrote it?", "When was it?", "")],
    "slot": [changed(LONG, 40, word=word) for word in WORDS[:12]],
    "grid": ["a b c\nd e f", "a b\nc d\ne f", "x  o\no x x", "x o\no x x"],
    "series": [{"date": f"2020-01-0{day}", "city": "Oslo", "rain": 3} for day in (1, 2)],
    "links": [{"url": f"https://example.org/{n}", "label": f"no {n % 2}"} for n in range(50)],
    "chinese source": [{"source": s, "text": "the cat"} for s in ("猫", "那只猫")],
    "late id": [{"id": max(n, 999), "text": prose(min(n, 1000), 3)} for n in range(1003)],
    "digits": [{"x": 2**60}, {"x": 2**60 + 1}, {"x": "1"}, {"x": True}, {"x": [[1], []]}],
    "power": ["x² + 1", "x2 + 1"],
    "formula": ["c1ccccc1", "C1CCCCC1"],
    "correction": [
        {"input": "fix it", "output": text}
        for text in (LONG, LONG.title(), LONG.replace(" ", "  "))
    ],
    "json": [
        {"prompt": "Extract", "completion": text}
        for text in (
            '{"a": 1, "b": 2}',
            '{"b": 2, "a": 1}',
            '{"a": 1, "b": 2, "c": null}',
            '{"A": 1, "b": 2}',
        )
    ],
    "null": [{"prompt": "Extract", "output": each} for each in ({"a": 1}, {"a": 1, "b": None})],
}


def calling(first, second):
    calls = [
        {"id": key, "function": {"name": "f", "arguments": n}}
        for n, key in enumerate((first, second))
    ]
    results = [
        {"role": "tool", "tool_call_id": key, "content": "ok"} for key in sorted((first, second))
    ]
    return [U("Go"), {"role": "assistant", "tool_calls": calls}, *results]


DISTINCT_BY_WORDS["results of other calls"] = [calling("a", "b"), calling("b", "a")]
HARMLESS = {
    "case": ["Where is my $5 card?", "WHERE IS  MY $5 CARD ? ", "where is my $5 card?"],
    "title": ["a well-known song of the sea", "A Well-Known Song Of The Sea"],
    "unicode": ["café au lait", unicodedata.normalize("NFD", "café au lait")],
    "russian": ["Где моя карта?", "ГДЕ МОЯ\u00a0КАРТА?"],
    "turn": [[U(text), A("Yes")] for text in (LONG, LONG.upper())],
    "code": [CODE.format("    "), CODE.format("    ").replace("\n", " \r\n")],
    "keys": [{"a": "x y", "b": 1, "c": None}, {"b": 1.0, "a": "x y"}],
    "call ids": [calling("a", "b"), calling("x", "y")],
    "chat in a cell": [{"messages": json.dumps([U(text)])} for text in ("Hi there", "hi  there")],
    "bookkeeping": [
        {
            "id": n,
            "createdAt": f"2020-01-0{n}",
            "text": "a b",
        }
        for n in (1, 2)
    ],
}
SOLUTION = f"{prose(7, 40)}\nx = 3 + 4 = 7\ny = x * (2 + 1) = 21\n{prose(8, 20)}"
NEAR = {
    "typo": [changed(LONG, 50, word=word) for word in ("receive", "recieve")],
    "causal": [changed(prose(3, 32), 9, word=word) for word in ("causal", "casual")],
    "patient": [changed(prose(3, 32), 9, word=word) for word in ("patient", "patent")],
    "word": [LONG, changed(LONG, 50)],
    "footer": [LONG, f"{LONG}\n\nNone of this is true."],
    "many footers": [f"{LONG}\n\n{prose(n, 6)}" for n in range(10, 40)],
    "moved space": [f"{LONG} the cat sat on a mat.", f"{LONG} th ecat sat on a mat."],
    "answer": [[U("Hi"), A(text)] for text in (LONG, changed(LONG, 0))],
    "short and rewrapped": ["Where is my card?", "Where is\nmy card?"],
    "solution": [SOLUTION, SOLUTION.replace(SOLUTION[:6], "zebra"), textwrap.fill(SOLUTION, 30)],
    "chinese": [CHINESE, f"{CHINESE[:70]}猫{CHINESE[71:]}"],
    "thai": [THAI, f"{THAI[:70]}{THAI[73:]}"],
}


@pytest.mark.parametrize("name", [*DISTINCT, *DISTINCT_BY_WORDS])
def test_distinct_rows_stay_and_their_exact_copies_go(name):
    rows = (DISTINCT | DISTINCT_BY_WORDS)[name]
    assert kept([*rows, rows[0]]) == list(range(len(rows)))


@pytest.mark.parametrize("name", DISTINCT)
@pytest.mark.slow
def test_lossy_matches_keep_other_labels_numbers_and_short_answers(name, minilm):
    rows = DISTINCT[name]
    assert kept([*rows, rows[0]], model=minilm, threshold=0.9) == list(range(len(rows)))
    if name not in LOST_WHEN_NEAR:
        assert kept([*rows, rows[0]], match="near") == list(range(len(rows)))


@pytest.mark.parametrize("name", HARMLESS)
def test_harmless_copies_go(name):
    rows = HARMLESS[name]
    assert kept(rows) == kept(rows[::-1]) == kept(rows, match="near") == [0]
    assert kept(rows, match="exact") == ([0] if name == "keys" else list(range(len(rows))))


@pytest.mark.parametrize("name", NEAR)
def test_near_copies_are_listed_by_default_and_dropped_on_request(name):
    rows = NEAR[name]
    subset = deduplicate_examples(rows)
    assert len(subset) == len(rows)
    assert [pair[:2] for pair in subset.report.near_copies] == [(n, 0) for n in range(1, len(rows))]
    assert f"Kept {len(rows) - 1} near copies, which --match near" in str(subset.report)
    assert kept(rows, match="near") == [0]


def test_the_threshold_is_the_overlap():
    rows = [LONG, changed(LONG, *range(5, 95, 12))]
    assert kept(rows, match="near") == kept(rows, match="near", threshold=0.65) == [0, 1]
    assert kept(rows, match="near", threshold=0.6) == [0]


def test_a_text_in_lower_case_stands_for_only_one_spelling():
    assert kept(["it gives 5 mw", "It gives 5 mW", "It gives 5 MW"]) == [0, 2]


@pytest.mark.parametrize(
    ("text", "word", "other"),
    [
        ("Where can I see the new {} today?", "card", "cart"),
        ("What is the capital city of {} called?", "Iran", "Iraq"),
        ("Write code that starts with import {} and then sorts", "Filter", "Filer"),
    ],
)
def test_what_looks_like_a_typo_is_listed_and_kept(text, word, other):
    rows = [text.format(word), text.format(other), *(f"{word} {n}" for n in range(3))]
    subset = deduplicate_examples(rows)
    assert list(subset) == [0, 1, 2, 3, 4]
    assert [pair[:2] for pair in subset.report.near_copies] == [(1, 0)]
    assert kept(rows, match="near") == [0, 2, 3, 4]


@pytest.mark.parametrize(
    "letters", ["abcdefg", "αβγδε", "абвгд", "ابتثج", "कखगािं", "가나다라", "猫狗鱼鸟", "กขคงิ"]
)
@pytest.mark.slow
def test_a_changed_token_or_symbol_is_never_dropped(letters):
    chance, gap = random.Random(0), "" if letters[0] in "猫ก" else " "
    # So few letters put most words one slip apart.
    words = sorted({"".join(chance.choices(letters, k=chance.randint(1, 6))) for _ in range(300)})
    rows = [gap.join(words)]
    for _ in range(150):
        tokens = chance.choices(words, k=chance.choice([3, 8, 30, 100]))
        rows.append(gap.join(tokens))
        place, symbol = chance.randrange(len(tokens)), chance.choice("!=-+*/.,?()%&²€।؟：")
        tokens[place] = chance.choice(
            [chance.choice(words), symbol + tokens[place], tokens[place] + symbol]
        )
        rows.append(gap.join(tokens))
    rows = list({unicodedata.normalize("NFC", row): row for row in rows}.values())
    assert len(kept(rows)) == len(rows)


def test_ids_that_alone_tell_many_rows_apart_are_not_ignored(caplog):
    rows = [{"id": n, "text": f"See the picture {n % 2}"} for n in range(60)]
    assert kept([*rows, rows[9]]) == list(range(60))
    assert "--ignore id drops them" in caplog.text
    with pytest.warns(UserWarning, match="were dropped"):
        assert kept(rows, ignore="id") == [0, 1]


def test_a_cell_of_json_is_named_by_its_column():
    rows = [
        {"text": "a b", "extra": json.dumps({f"k{n}": n}), "meta": {f"k{n}": n}} for n in (1, 2)
    ]
    assert deduplicate_examples(rows).report.compared == ["extra", "meta", "text"]


def test_a_static_model_judges_only_what_it_saw(minilm):
    part = modules.StaticEmbedding(minilm.tokenizer, embedding_dim=16)
    model, rows = SentenceTransformer(modules=[part]), [LONG, changed(LONG, 50)]
    assert kept(rows, model=model, threshold=0.7) == [0]
    assert kept(rows, model=model, threshold=0.7, max_length=8) == [0, 1]
    part.tokenizer.enable_truncation(8)
    assert kept(rows, model=model, threshold=0.7) == [0, 1]


@pytest.mark.parametrize(
    "spell",
    [
        lambda when: when,
        pandas.Timestamp,
        datetime.isoformat,
        datetime.ctime,
        datetime.timestamp,
        lambda when: int(1000 * when.timestamp()),
        lambda when: f"{when:%Y-%m-%dT%H:%M:%S.000Z}",
        lambda when: f"{when:%Y%m%dT%H%M%SZ}",
        lambda when: f"{when:%Y%m%d%H%M%S}",
        lambda when: f"{when:%a, %d %b %Y %H:%M:%S GMT}",
        lambda when: f"{when:%a %b %d %H:%M:%S +0000 %Y}",
        lambda when: f"{when:%B %d, %Y at %I:%M %p}",
        lambda when: f"{when:%m/%d/%y %H:%M}",
        lambda when: f"{when:%d.%m.%Y}",
    ],
)
def test_a_timestamp_is_ignored_however_it_is_spelled(spell):
    times = [spell(datetime(2024, 3, day, 9, 30)) for day in (5, 17)]
    for name in ("created_at", "timestamp", "created_utc", "dateAdded"):
        assert kept([{name: time, "text": "a b"} for time in times]) == [0]
    assert kept([{"answer": time, "text": "a b"} for time in times]) == [0, 1]


def test_a_unique_id_is_ignored_unless_it_stands_for_content():
    def count(name):
        return len(kept([{name: n, "text": "a b"} for n in (1, 2)]))

    assert {count(n) for n in ("_id", "rowId", "example_id", "id_str", "qid", "row_number")} == {1}
    assert {count(n) for n in ("label_id", "docId", "post_id", "positive_id", "number")} == {2}


@pytest.mark.parametrize(
    "value", ["{} minutes", "{}:30", "2024-03-0{} was a day of rest here", "19{}4"]
)
def test_a_time_that_is_no_timestamp_is_compared(value):
    assert kept([{"timestamp": value.format(n), "text": "a b"} for n in (1, 2)]) == [0, 1]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda text: [{"role": "system", "content": PROMPT}, U(text)],
        lambda text: {"messages": [U(text)], "tools": [{"name": "f", "description": PROMPT}]},
        lambda text: {"instruction": PROMPT, "input": text},
        lambda text: f"{PROMPT} {text}",
    ],
)
@pytest.mark.slow
def test_shared_text_is_no_evidence(wrap, minilm):
    texts = [*QUERIES, "How can I reset my password?", "How do I reset my password?"]
    assert kept(list(map(wrap, texts)), match="near") == kept(texts, match="near")
    plain = kept(texts, model=minilm)
    assert len(texts) - 1 not in plain
    assert kept(list(map(wrap, texts)), model=minilm) == plain


@pytest.mark.slow
def test_planted_pools(shared_file):
    shared_file("wikitext/paragraphs.csv")
    for kind, group, (rows, pairs) in planted.copies(100, seed=1):
        if kind == "chats":
            survivors = set(kept(rows, match=None if group == "harmless" else "near"))
            assert np.mean(list(map(survivors.issuperset, pairs))) < 0.1, group
    for name, rows in planted.non_copies(seed=1).items():
        assert len(kept(rows)) == len(rows), name


def grams(text):
    words = re.findall(r"\w+", text.lower())
    return set(zip(words, words[1:], words[2:], strict=False))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(strategies.randoms(use_true_random=True))
def test_each_dropped_row_meets_the_rule_against_its_own_kept_row(chance):
    texts = [prose(chance.randrange(4), chance.choice([5, 60, 120])) for _ in range(4)]
    for _ in range(25):  # Changes pile up, so that chains would form.
        text, word = chance.choice(texts), chance.choice(["zebra", "not", "7", *WORDS[:9]])
        edits = (
            text.upper(),
            f"{text} {word} {word}",
            changed(text, chance.randrange(60), word=word),
        )
        texts.append(chance.choice(edits))
    rows = [
        {"id": n, "text": chance.choice(texts), "label": chance.random() < 0.2} for n in range(50)
    ]
    scores = [chance.randrange(3) for _ in rows]
    subset = deduplicate_examples(rows, match="near", scores=scores, ignore="id")
    assert len({(rows[n]["text"], rows[n]["label"]) for n in subset}) == len(subset)
    for n, owner in enumerate(subset.indices[subset.assignments].tolist()):
        ours, theirs = rows[n]["text"].lower(), rows[owner]["text"].lower()
        assert rows[n]["label"] == rows[owner]["label"]
        assert (-scores[owner], owner) <= (-scores[n], n)
        assert re.findall(r"\d+", ours) == re.findall(r"\d+", theirs)
        assert len(grams(ours) & grams(theirs)) >= 0.69 * len(grams(ours) | grams(theirs))


def test_conflicts_are_counted():
    rows = [{"text": "Hello there", "label": label} for label in (0, 1, 1)]
    assert deduplicate_examples(rows).report.conflicts == [[0, 1]]
    for name, count in (("answer", 1), ("kto", 1), ("question", 0), ("turn", 1)):
        assert len(deduplicate_examples(DISTINCT[name]).report.conflicts) == count


def test_ready_embeddings_propose_and_the_guards_decide():
    vectors = torch.tensor([[1.0, 0], [1, 0.01], [1, 0.01], [0, 1], [1, 0.02]])
    texts = ["It is lost", "I lost it", "I lost it", "It is lost", "It went missing"]
    rows = [{"text": t, "label": int(n in (2, 4))} for n, t in enumerate(texts)]
    assert kept(rows, embeddings=vectors) == [0, 2, 3]
    rows = [row | {"embedding": each.tolist()} for row, each in zip(rows, vectors, strict=True)]
    assert kept(rows, match="meaning") == [0, 2, 3]
    assert kept(vectors, match="meaning") == [0, 3]


def test_rows_that_contain_a_test_example():
    question, problem = "What is the capital city of Peru?", f"{LONG} It had 12 rooms."
    test = [{"problem": p, "solution": "Lima"} for p in (question, "Why not?", problem)]
    contaminated = [
        [U(f"Hello! Tell me: {question.upper()} Thanks."), A("Lima")],
        [U("Hi"), A("Hello"), U("Why not?")],
        [U(f"{PROMPT} {changed(problem, 30)}")],
    ]
    clean = [
        [U("Why not? It seems easy.")],
        [U(question.replace("Peru", "Chile")), A("Lima")],
        [U(problem.replace("12", "13"))],
        [U(" ".join(LONG.split()[:50]))],
    ]
    subset = deduplicate_examples(contaminated + clean, against=test)
    assert list(subset) == [3, 4, 5, 6]
    assert [example for example, _ in subset.report.contaminated.values()] == [0, 1, 2]
    prompted = [[{"role": "system", "content": PROMPT}, U(text)] for text in QUERIES]
    assert kept(prompted, against=prompted[:5]) == list(range(5, 60))
    assert kept(QUERIES, against=[f"{PROMPT} {q}" for q in QUERIES if len(q) > 45]) == [
        n for n, q in enumerate(QUERIES) if len(q) <= 45
    ]


@pytest.mark.parametrize(
    ("question", "spelled", "short"),
    [
        ("¿Cuál es la capital de este país?", "Cuál es la capital de este país", "por qué no"),
        ("ما هي عاصمة هذا البلد الكبير جدا؟", "ما هي عاصمة هذا البلد الكبير جدا?", "ما هي"),
        ("इस बड़े देश की राजधानी का नाम बताइए।", "इस बड़े देश की राजधानी का नाम बताइए.", "राजधानी कहाँ है"),
        ("問：この国の首都はどこですか", "問:この国の首都はどこですか?", "首都はどこ"),
        ("เมืองหลวงของประเทศที่ใหญ่นี้คือเมืองอะไร", "เมืองหลวงของประเทศที่ใหญ่นี้ คือเมืองอะไร", "เมืองหลวงคืออะไร"),
    ],
)  # fmt: skip
def test_leaks_in_any_script(question, spelled, short):
    rows = [f"Hello. {spelled} Thanks.", f"Hello. {short} Thanks.", short]
    assert kept(rows, against=[question, short]) == [1]


def test_a_question_is_found_without_its_side_fields():
    test = [
        {"task_id": n, "prompt": prose(n, 30), "test": prose(n + 9, 60), "entry_point": "main one"}
        for n in (20, 21)
    ]
    rows = [{"text": "a b", "url": f"Solve: {test[0]['prompt']}"}, {"text": test[1]["test"]}]
    report = deduplicate_examples(rows, against=test).report
    assert (report.contaminated, report.looked_for) == ({0: (0, 1.0)}, ["prompt"])
    assert kept(rows, against=test, against_column="test") == [0]
    cell = {"history": json.dumps([U(f"Solve:\n{test[0]['prompt']}")]), "text": "a b"}
    assert kept([cell, rows[1]], against=test) == [1]


@pytest.mark.parametrize(
    ("field", "question"),
    [
        ("category", "Pending transfer?"),
        ("answer", "Pending transfer?"),
        ("category", "Balance not updated after a cash deposit"),
    ],
)
def test_a_question_that_spells_a_label_is_no_leak(field, question):
    spelled = question.strip("?").lower().replace(" ", "_")
    rows = [{"text": text, field: spelled} for text in ("Where is my money", question)]
    assert list(deduplicate_examples(rows, against=[{"text": question}])) == [0]
    assert not deduplicate_examples(rows, against=rows[:1], against_column=field)


def test_doubtful_leaks_are_kept_and_listed():
    question = "How many are left in the end?"
    test = [{"Body": LONG, "Question": question}, {"instruction": f"{PROMPT} {prose(5, 9)}"}]
    rows = [
        f"{LONG} {question}",
        question,
        f"{prose(3)} {question}",
        LONG,
        f"{PROMPT} {prose(6, 9)}",
    ]
    subset = deduplicate_examples([*rows, prose(4)], against=test)
    assert list(subset) == [2, 3, 4, 5]
    assert [each[:2] for each in subset.report.doubtful] == [(2, 0), (3, 0), (4, 1)]


@pytest.fixture
def run(tmp_path, monkeypatch):
    def invoke(command, **files):
        for name, rows in files.items():
            Path(f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
        return CliRunner().invoke(app, ["deduplicate", *command.split()])

    monkeypatch.chdir(tmp_path)
    return invoke


@pytest.mark.parametrize("match", ["words", "meaning"])
@pytest.mark.slow
def test_splits_are_kept_apart(match, run):
    rows = [{"text": text} for text in ("Hello there", "Hello there", LONG)]
    test = [rows[0], {"text": LONG.upper()}]
    marked = [r | {"split": s} for s, part in (("test", test), ("train", rows)) for r in part]
    for data in ("t*.jsonl", "marked.jsonl"):
        result = run(
            f"{data} --match {match} --output o.csv --json", train=rows, test=test, marked=marked
        )
        summary = json.loads(result.stdout)
        assert summary["indices"] == [0, 1, 2, 4]
        assert summary["overlap"] == [{"index": 2, "copy_of": 0}, {"index": 4, "copy_of": 1}]
        assert "several splits (test, train)" in result.stderr
    assert kept(marked, ignore="split") == [0, 1]


def test_the_command(run):
    bodies = [LONG, changed(LONG, 50), LONG.upper(), PROMPT, LONG, "=one two three four five six"]
    rows = [{"id": n, "title": "AB"[n == 4], "body": b, "n": n} for n, b in enumerate(bodies)]
    command = (
        "a.jsonl --output o.txt --column body --column title --against b.jsonl --dropped r.csv"
    )
    result = run(command, a=rows, b=[{"question": "one two three four five six"}])
    assert Path("o.txt").read_text().splitlines() == [LONG, bodies[1], PROMPT, LONG]
    for said in (
        "Wrote 4 of 6",
        "'body', 'title'",
        "'id' (not among",
        "Closest calls",
        "'question'",
    ):
        assert said in result.stdout
    with open("r.csv", newline="") as file:
        review = list(csv.DictReader(file))
    assert [(r["index"], r["kept"], r["reason"]) for r in review] == [
        ("2", "0", "copy"),
        ("5", "0", "test example"),
        ("1", "0", "kept: near copy"),
    ]
    assert f"[-{LONG.split()[50]}-]{{+zebra+}}" in review[2]["difference"]
    assert (review[0]["kept_body"], review[1]["dropped_body"][:2]) == (LONG, "'=")
    assert "Wrote 6 of 6" in run("a.jsonl --output o.jsonl --dropped r.parquet").stdout
    assert "Wrote 4 of 6" in run("a.jsonl --output o.jsonl --ignore n --match near").stdout
    for options, message in [
        ("--output b.jsonl --against b.jsonl", "would overwrite"),
        ("--output o.csv --against a.jsonl", "part of the data"),
        (f"--output o.csv --dropped {'x' * 245}.csv", "Change --dropped"),
        ("--output o.csv --against b.jsonl --against-column x", "no column 'x'"),
        ("--output o.csv --ignore nothing", "no column 'nothing'"),
        ("--output o.csv --match words --threshold 0.9", "belongs to match='meaning'"),
    ]:
        assert message in run(f"a.jsonl {options}").stderr


def test_a_large_share_is_a_warning_and_empty_rows_stay(tmp_path):
    rows = [{"text": "", "n": n} for n in range(2)] + [{"text": "a b", "n": n} for n in range(20)]
    with pytest.warns(UserWarning, match="86% of the rows were dropped"):
        subset = deduplicate_examples(iter(rows), columns="text")
    assert list(subset) == [0, 1, 2]
    write_dropped(rows, subset, tmp_path / "review.jsonl")
    assert len((tmp_path / "review.jsonl").read_text().splitlines()) == 19


@pytest.mark.parametrize("suffix", ["csv", "json", "parquet", "feather"])
@pytest.mark.parametrize("source", ["jsonl", "parquet"])
def test_kept_rows_are_written_a_part_at_a_time(source, suffix, tmp_path, monkeypatch):
    monkeypatch.setattr("torchid._data.tables.arrow._GROUP_BYTES", 1000)
    monkeypatch.setattr("torchid._data.tables.table.Table.take", None)
    frame = pandas.DataFrame({"text": [prose(n, 3) for n in range(9000)], "n": range(9000)})
    frame.to_json(tmp_path / "in.jsonl", orient="records", lines=True)
    frame.to_parquet(tmp_path / "in.parquet")
    write_subset(tmp_path / f"in.{source}", range(1, 9000, 2), tmp_path / f"out.{suffix}")
    found = getattr(pandas, f"read_{suffix}")(tmp_path / f"out.{suffix}")
    assert found.to_dict("list") == frame[1::2].to_dict("list")


@pytest.mark.parametrize("match", ["words", "near"])
def test_several_cores_give_the_same_verdicts(match, monkeypatch):
    monkeypatch.setattr("torchid.data_selection._duplicates.candidates._CHUNK_BYTES", 400)
    monkeypatch.setattr("torchid.data_selection._duplicates.copies._PAIRS_A_TASK", 2)
    chance = random.Random(0)
    words = ["".join(chance.choices("abcdefgh", k=6)) for _ in range(500)]
    rows = [" ".join(chance.choices(words, k=30)) for _ in range(150)]
    rows += [row.upper() for row in rows[:70]] + [f"{row} thanks" for row in rows[70:140]]
    found = []
    for cores in (1, 2):
        monkeypatch.setattr(torch, "get_num_threads", lambda cores=cores: cores)
        found.append(deduplicate_examples(rows, match=match, progress=False))
    assert torch.equal(found[0].assignments, found[1].assignments)
    assert found[0].report.near_copies == found[1].report.near_copies
    assert len(found[1]) == {"words": 220, "near": 150}[match]
