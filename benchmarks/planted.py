"""Pools with planted copies, and pools whose rows look alike and are all distinct."""

import itertools
import random
import re
from collections.abc import Callable, Iterator
from typing import Any

from .pools import banking77_texts, read_rows

Row = dict[str, Any]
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


def _at_a_word(text: str, chance: random.Random, change: Callable[[str], str]) -> str:
    words = text.split(" ")
    place = chance.choice([i for i, word in enumerate(words) if word.isalpha() and len(word) > 2])
    return " ".join([*words[:place], change(words[place]), *words[place + 1 :]])


def recased(text: str, chance: random.Random) -> str:
    return chance.choice(
        [each for each in (text.upper(), text.lower(), text.title()) if each != text]
    )


def respaced(text: str, chance: random.Random) -> str:
    return re.sub(" ", lambda _: chance.choice([" ", " ", "  ", "\n"]), text) + " "


def mistyped(text: str, chance: random.Random) -> str:
    def without_a_letter(word: str) -> str:
        place = chance.randrange(len(word))
        return word[:place] + word[place + 1 :]

    return _at_a_word(text, chance, without_a_letter)


def reworded(text: str, chance: random.Random) -> str:
    others = ["large", "later", "several", "house", "made", "river", "often", "people"]
    return _at_a_word(text, chance, lambda word: chance.choice([w for w in others if w != word]))


def with_footer(text: str, chance: random.Random) -> str:
    return f"{text}\n\n{chance.choice(FOOTERS)}"


CHANGES = (recased, respaced, mistyped, reworded, with_footer)


def copies(seed: int = 0) -> Iterator[tuple[str, list[Row], list[tuple[int, int]]]]:
    """Each kind's name, its pool in random order, and the pairs that are copies."""
    chance = random.Random(seed)
    kinds = [("query", queries(), change) for change in CHANGES[:2]]
    kinds += [("paragraph", paragraphs(), change) for change in CHANGES]
    for name, texts, change in kinds:
        least = 0 if change in CHANGES[:2] else 80
        sources = chance.sample([i for i, t in enumerate(texts) if len(t.split()) >= least], 1000)
        everything = texts + [change(texts[source], chance) for source in sources]
        places = chance.sample(range(len(everything)), len(everything))
        rows = [{"text": text} for _, text in sorted(zip(places, everything, strict=True))]
        pairs = [(places[s], places[len(texts) + n]) for n, s in enumerate(sources)]
        yield f"{name}, {change.__name__.replace('_', ' ')}", rows, pairs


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
