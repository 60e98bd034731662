"""Pools with planted copies, and pools whose rows look alike and are all distinct."""

import ast
import itertools
import random
import re
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path
from string import ascii_lowercase
from typing import Any

from .pools import banking77_texts, read_rows

Row = dict[str, Any]
SYSTEM = "You are a careful assistant. Answer each request briefly, and add no comments."
FOOTERS = (
    "Read more on our website.",
    "Share this article with a friend.",
    "Sent from my phone, please do not reply to this message.",
    "All rights reserved.",
)


def paragraphs(least_words: int = 0) -> list[str]:
    texts = dict.fromkeys(row["text"] for row in read_rows("wikitext/paragraphs.csv"))
    return [text for text in texts if len(text.split()) >= least_words]


def queries() -> list[str]:
    texts, _, size = banking77_texts()
    return list({" ".join(text.lower().split()): text for text in texts[:size]}.values())


def solutions(count: int = 2000) -> list[str]:
    """A sentence of prose, and a few lines of arithmetic."""
    chance, found = random.Random(0), []
    for text in paragraphs()[:count]:
        a, b, c = chance.sample(range(2, 99), 3)
        steps = (
            f"First we add the parts: {a} + {b} = {a + b}.",
            f"So x = {a + b} * {c} = {(a + b) * c}.",
        )
        found.append(
            "\n".join([" ".join(text.split()[:40]), *steps, f"The answer is {(a + b) * c}."])
        )
    return found


def functions(count: int = 2000) -> list[str]:
    """Of Python's standard library, with a docstring and at least 40 words."""
    found: dict[str, str] = {}
    for path in sorted(Path(ast.__file__).parent.glob("*.py")):
        lines = (source := path.read_text("utf-8")).split("\n")
        for node in ast.walk(ast.parse(source)):
            if (
                isinstance(node, ast.FunctionDef)
                and len((ast.get_docstring(node) or "").split()) > 5
            ):
                text = "\n".join(lines[node.lineno - 1 : node.end_lineno])
                if len(text.split()) >= 40:
                    found[node.name] = text
        if len(found) >= count:
            break
    return list(found.values())[:count]


def _at_a_word(text: str, chance: random.Random, change: Callable[[str], str]) -> str:
    found = chance.choice(list(re.finditer(r"(?<!\S)[A-Za-z]{3,}(?![^\s,.?])", text)))
    return text[: found.start()] + change(found[0]) + text[found.end() :]


def recased(text: str, chance: random.Random) -> str:
    """The words of prose. A flag, a path or a variable stays as it is."""
    plain = r"(?<!\S)[(\"']?[^\W\d_]+(?:['-][^\W\d_]+)*(?![^\s,.:;?!)\"'])"
    styles = (str.upper, str.lower, str.title)
    found = (re.sub(plain, lambda word, style=style: style(word[0]), text) for style in styles)
    return chance.choice([each for each in found if each != text])


def respaced(text: str, chance: random.Random) -> str:
    """Spaces at the ends of lines, and doubled ones between words that no quotes enclose."""

    def of_line(line: str) -> str:
        doubled = re.sub(r"(?<=\w) (?=\w)", lambda _: chance.choice([" ", " ", "  "]), line)
        return (line if re.search("['\"]", line) else doubled) + " "

    return chance.choice(["\n", "\r\n"]).join(map(of_line, text.split("\n")))


def rewrapped(text: str, chance: random.Random) -> str:
    return textwrap.fill(
        text, chance.randrange(20, 60), break_on_hyphens=False, break_long_words=False
    )


def mistyped(text: str, chance: random.Random) -> str:
    """A letter anywhere in a word is dropped, doubled, changed, or swapped with the next."""

    def slipped(word: str) -> str:
        at = chance.randrange(len(word))
        pair = word[at : at + 2]
        slips = (pair[1:], pair[0] + pair, chance.choice(ascii_lowercase) + pair[1:], pair[::-1])
        return word[:at] + chance.choice(slips) + word[at + 2 :]

    return _at_a_word(text, chance, slipped)


def reworded(text: str, chance: random.Random) -> str:
    others = ["large", "later", "several", "house", "made", "river", "often", "people"]
    return _at_a_word(text, chance, lambda word: chance.choice([w for w in others if w != word]))


def with_footer(text: str, chance: random.Random) -> str:
    return f"{text}\n\n{chance.choice(FOOTERS)}"


CHANGES = (recased, respaced, mistyped, reworded, with_footer)
GROUPS = {"harmless": CHANGES[:2], "a typo": CHANGES[2:3], "near": (*CHANGES[3:], rewrapped)}
Planted = tuple[list[Row], list[tuple[int, int]]]


def copies(count: int = 600, seed: int = 0) -> Iterator[tuple[str, str, Planted]]:
    """Each kind of text and of change, a pool in random order, and the pairs that are copies."""
    answered = {row["description"]: row["command"] for row in read_rows("nl2bash/train.csv")}
    kinds = {"prose": paragraphs(), "worked solutions": solutions(), "code": functions()}
    kinds["chats"] = [text for text in answered if len(text.split()) >= 20]
    for (kind, texts), (group, changes) in itertools.product(kinds.items(), GROUPS.items()):
        chance, sources = random.Random(seed), random.Random(seed).sample(range(len(texts)), count)
        changes = [c for c in changes if kind != "code" or c not in (recased, rewrapped)]
        known, changed = set(_words(" ".join(texts))), list[str]()
        for source in sources:
            changed.append(chance.choice(changes)(texts[source], chance))
            # A slip that gives a word which the pool has is no typo.
            while group == "a typo" and known.issuperset(_words(changed[-1])):
                changed[-1] = mistyped(texts[source], chance)
            known.update(_words(changed[-1]))
        rows = [
            chat(SYSTEM, text, answered[texts[source]]) if kind == "chats" else {"text": text}
            for source, text in (*enumerate(texts), *zip(sources, changed, strict=True))
        ]
        places = chance.sample(range(len(rows)), len(rows))
        pairs = [(places[s], places[len(texts) + n]) for n, s in enumerate(sources)]
        yield kind, group, ([row for _, row in sorted(zip(places, rows, strict=True))], pairs)


def _words(text: str) -> list[str]:
    return re.findall(r"\w+", text.lower())


def leaks(count: int = 300, seed: int = 0) -> Iterator[tuple[str, list[Row], list[Row]]]:
    """Test files with side fields, and chats of which the first ``count`` hold their items."""
    chance, others = random.Random(seed), read_rows("nl2bash/train.csv")[:5000]
    texts, code = paragraphs(80), functions()
    asked = [query for query in queries() if len(query.split()) > 6]
    # Questions that no other one contains, so that each leak is known.
    spelled = " | ".join(" ".join(_words(query)) for query in asked)
    short = [q for q in chance.sample(asked, 3 * count) if spelled.count(" ".join(_words(q))) == 1]
    tasks = ['"""'.join(text.split('"""')[:2]) for text in code]
    files: dict[str, tuple[list[Row], list[str], list[str]]] = {
        "a program to complete, with its tests": (
            [
                {"task_id": f"T/{n}", "prompt": task, "canonical_solution": text[len(task) :]}
                | {"test": f"def check(f):\n    assert f({n}) == 1", "entry_point": text.split()[1]}
                for n, (task, text) in enumerate(zip(tasks, code[:count], strict=False))
            ],
            tasks[:count],
            code[count:],
        ),
        "a body and a question, with an equation": (
            [
                {"ID": n, "Body": text, "Question": "How many of them were left in the end?"}
                | {"Equation": f"( {n} - 2 )", "Answer": n - 2, "Type": "Subtraction"}
                for n, text in enumerate(texts[:count])
            ],
            *(
                [f"{text} How many of them were left in the end?" for text in part]
                for part in (texts[:count], texts[count:])
            ),
        ),
        "a short question, with its source": (
            [
                {"question": q, "origin": f"sheet {n}", "answer": "ask"}
                for n, q in enumerate(short[:count])
            ],
            short[:count],
            sorted(set(asked) - set(short[:count])),
        ),
    }
    for name, (test, leaked, similar) in files.items():
        wrappers = (
            "{}",
            "Solve this.\n\n{}",
            "Hi! {} Thanks in advance.",
            "**Task**:\n```\n{}\n```",
        )
        rows = [
            chat(SYSTEM, chance.choice(wrappers).format(text), "Here it is.")
            for text in (*leaked, *similar)
        ]
        yield name, test, rows + [chat(SYSTEM, *row.values()) for row in others]


def puzzles(count: int = 250) -> list[str]:
    truth, signs = ("True", "False"), ("", "not ")
    parts = itertools.product(
        signs, signs, truth, ("and", "or"), signs, truth, ("and", "or"), truth
    )
    return ["{}( {}{} {} {}{} ) {} {} is".format(*each) for each in parts][:count]


def chat(*texts: str) -> Row:
    roles = ("system", "user", "assistant")
    return {"messages": [{"role": r, "content": t} for r, t in zip(roles, texts, strict=False)]}


def non_copies(seed: int = 0, count: int = 300) -> dict[str, list[Row]]:
    chance, long = random.Random(seed), paragraphs(80)
    prompt = " ".join(" ".join(long[:2]).split()[:150])
    short, texts = chance.sample(queries(), 2 * count), chance.sample(long[2:], 2 * count)
    pairs = list(zip(texts[:count], short[:count], short[count:], strict=True))
    numbered = [text for text in long if re.search(r"\d", text)][:count]
    commands = list(dict.fromkeys(row["command"] for row in read_rows("nl2bash/train.csv")))
    flagged = [c for c in commands if re.search(r" -[a-z]\b", c)][:count]
    cities = list(itertools.permutations(("Paris", "Rome", "Oslo", "Lima", "Cairo", "Delhi"), 2))
    openings = [" ".join(chance.sample(long, 5)) for _ in range(count // 3)]
    code = "def {0}(rows):\n    for row in rows:\n        check(row)\n{1}return {0}_of(rows)"
    names = [f"step_{a}{b}" for a in "abcdefghij" for b in "klmnopqrst"]
    return {
        "one system prompt": [chat(prompt, query, "Let me look.") for query in short],
        "one instruction in the text": [{"text": f"{prompt} {query}"} for query in short],
        "templated puzzles": [{"text": text} for text in puzzles()],
        "another label": [{"text": t, "label": n} for t in texts[:count] for n in (0, 1)],
        "two words and the label changed": [
            {"text": reworded(reworded(t, chance), chance) if n else t, "label": n}
            for t in texts[:count]
            for n in (0, 1)
        ],
        "another question": [{"body": t, "question": q} for t, *two in pairs for q in two],
        "another question in the text": [{"text": f"{t} {q}"} for t, *two in pairs for q in two],
        "another rejected answer": [
            {"prompt": a, "chosen": text, "rejected": other}
            for text, a, _ in pairs
            for other in chance.sample(short, 2)
        ],
        "other numbers": [
            {"text": re.sub(r"\d+", lambda m, n=n: str(int(m[0]) + n), text, count=1)}
            for text in numbered
            for n in (0, 1)
        ],
        "another order": [{"text": f"Flights from {a} to {b}"} for a, b in cities],
        "another second half": [
            {"text": " ".join([opening, *chance.sample(long, 5)])} for opening in openings * 2
        ],
        "another indentation": [{"text": code.format(n, " " * i)} for n in names for i in (4, 8)],
        "a flag's case": [
            {"text": text}
            for text in dict.fromkeys(
                each
                for c in flagged
                for each in (c, re.sub(r" -[a-z]\b", lambda m: m[0].upper(), c, count=1))
            )
        ],
        "emoji, accents and Chinese": [
            {"text": f"{query} {ending}"}
            for query in short[:50]
            for ending in ("👍", "👎", "ma", "má", "mà", "我喜欢猫", "我喜欢狗")
        ],
    }
