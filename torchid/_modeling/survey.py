"""What happens to the examples as a model encodes them: lengths, cuts, and rows with no score."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from .._data.records.forms import Record
from .._data.tables.table import Place
from .._messages import warn
from .encoder import Encoder
from .examples import Example
from .losses import scored_count
from .source import MULTILINGUAL

_MOSTLY_UNKNOWN = 0.3


class Tally:
    def __init__(self, tokenizer: Any, max_length: int | None) -> None:
        self.max_length = max_length
        self.counts: Counter[str] = Counter()
        self.firsts: dict[str, Place] = {}
        self.lengths: Counter[int] = Counter()
        self.unknown_tokens = self.tokens = 0
        self._special = set(getattr(tokenizer, "all_special_ids", ()))
        self._unknown = getattr(tokenizer, "unk_token_id", None)
        # GPT-2 names its end token as the unknown one, and has no use for it.
        if self._unknown in (getattr(tokenizer, f"{n}_token_id", None) for n in ("eos", "bos")):
            self._unknown = None
        self._uncut_by_cut: dict[int, int] = {}

    def add(self, example: Example) -> Example:
        kinds = list(dict.fromkeys(example.remarks))
        if example.length:
            self.lengths[example.uncut_length] += 1
            tokens = example.tensors["input_ids"].tolist()
            if example.was_cut and not example.windows:
                kinds.append("cut")
                uncut = hash((str(example.source), example.uncut_length))
                if self._uncut_by_cut.setdefault(hash(tuple(tokens)), uncut) != uncut:
                    kinds.append("alike")
            unknown = tokens.count(self._unknown)
            words = unknown + sum(token not in self._special for token in tokens)
            self.unknown_tokens += unknown
            self.tokens += words
            if unknown > _MOSTLY_UNKNOWN * words:
                kinds.append("unknown")
        for kind in kinds:
            self.counts[kind] += 1
            if kind not in self.firsts:
                self.firsts[kind] = example.place.without_folders()  # A store keeps the warnings.
        return example

    def messages(self) -> list[str]:
        share = self.unknown_tokens / max(self.tokens, 1)
        wordings = {
            "cut": (
                f"were truncated to {self.max_length} tokens",
                " A prompt loses its start, and a plain text its end. Raise max_length if the "
                "model allows it.",
            ),
            "alike": (
                "became identical to another when truncated",
                " Remove the opening that they share, or pass it as a system turn.",
            ),
            "unknown": (
                "are largely unknown to the tokenizer",
                f" {share:.0%} of all tokens are unknown. Try a multilingual model, such as "
                f"{MULTILINGUAL}.",
            ),
        }
        messages = []
        for kind, count in self.counts.items():
            what, advice = wordings.get(kind, (kind, ""))
            first = self.firsts[kind]
            messages.append(f"{count:,} example(s) {what}, the first being {first}.{advice}")
        return messages

    def warn(self) -> None:
        for message in self.messages():
            warn(message)


@dataclass
class Survey:
    tally: Tally
    rows: int
    unscored: dict[int, Place]  # By position among the records.

    @classmethod
    def of(cls, records: Iterable[Record], encoder: Encoder) -> "Survey":
        survey = cls(Tally(encoder.tokenizer, encoder.max_length), 0, {})
        for position, record in enumerate(records):
            example = survey.tally.add(encoder(record))
            survey.rows += 1
            has_answer = example.answers != [] or encoder.view.generates
            if not (scored_count(encoder.view, example) and has_answer):
                survey.unscored[position] = record.place
        return survey

    def lengths(self) -> dict[str, int] | None:
        counts = sorted(self.tally.lengths.items())
        if not counts:
            return None
        running = list(accumulate(count for _, count in counts))
        middle = next(i for i, total in enumerate(running) if 2 * total >= running[-1])
        return {"shortest": counts[0][0], "median": counts[middle][0], "longest": counts[-1][0]}

    def describe(self) -> str:
        lengths = self.lengths()
        if lengths is None:
            return "no tokens"
        return (
            "{shortest:,} to {longest:,} tokens (median {median:,}), ".format(**lengths)
            + f"{self.tally.counts['cut']:,} cut"
        )

    def summary(self) -> dict[str, Any]:
        return {
            "tokens": self.lengths(),
            "max_length": self.tally.max_length,
            "cut": self.tally.counts["cut"],
            "nothing_to_score": len(self.unscored),
        }
