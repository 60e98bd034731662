"""What a model would make of the data: lengths, cuts, and rows with nothing to score."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from .._records.forms import Record
from .._tables.table import Place
from .encoder import Encoder
from .losses import scored_count
from .tally import Tally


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
        if not (counts := sorted(self.tally.lengths.items())):
            return None
        running = list(accumulate(count for _, count in counts))
        middle = next(i for i, total in enumerate(running) if 2 * total >= running[-1])
        return {"shortest": counts[0][0], "median": counts[middle][0], "longest": counts[-1][0]}

    def describe(self) -> str:
        if (lengths := self.lengths()) is None:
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
