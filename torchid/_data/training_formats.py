"""Rows in the two shapes that TRL's ``SFTTrainer`` takes, with the tokens that `inspect` shows."""

import re
from collections.abc import Sequence
from typing import Any, Literal, get_args

from .._messages import note
from .corpus import Corpus
from .outputs import OutputFile
from .records import guessing
from .records.exchanges import exchanges_of, on_two_lines
from .records.forms import Chat, Completion, Needs, Pair, Record, Turn
from .records.messages import plain_messages
from .records.shapes import listed
from .records.values import is_blank, plain_name
from .splits import Splits
from .tables import formulas, jsontext
from .tables.compression import format_suffix
from .tables.containers import RowSpool
from .tables.table import stamp

Format = Literal["prompt-completion", "messages"]
IS_NEW = "is_new"
_FLAT = (".csv", ".tsv")
_JSON = (".jsonl", ".json")
_SAMPLE = 200
_PARTS_OF_A_PROMPT = re.compile(
    r"(context|passage|paragraph|document|article|input|table|schema|evidence)s?|"
    r"(options?|choices?)(_?[a-h1-9])?|[a-e]"
)
# `datasets` reads a CSV file through pandas, which takes these for gaps.
_GAPS = re.compile(r"|#N/A( N/A)?|#NA|-?1\.#(IND|QNAN)|-?NaN|-?nan|<NA>|N/A|NA|NULL|None|n/a|null")
# A column of nothing else comes back from `datasets` as numbers, truth values or dates.
_RETYPED = {
    _FLAT: re.compile(r"\s*([+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf|true|false)\s*", re.I),
    _JSON: re.compile(r"\d{4}-\d\d-\d\d([T ][\d:]+(Z|[+-][\d:]+)?)?"),
}


class FormatWriter:
    """Raises when it is made, before the slow part, for a row that has no such form."""

    def __init__(self, corpus: Corpus, form: str, file: OutputFile) -> None:
        if form not in get_args(Format):
            raise ValueError(f"format must be 'prompt-completion' or 'messages', got {form!r}.")
        self.corpus = corpus.read(skip_empty=True, needs=Needs(generates=True, extras=False))
        self.form = form
        self.file = file
        self.suffix = format_suffix(file.path)
        if self.suffix not in (*_JSON, ".parquet", *_FLAT):
            raise ValueError(f"TRL cannot read these rows from {file.path}. Use .jsonl.")
        self.stamp = stamp(corpus.rows)
        self.splits = Splits.of(corpus.rows)
        self.untrainable = self.corpus.rejected_rows()
        self._check_rows()
        _check_no_part_is_lost(self.corpus)

    def write(self, positions: Sequence[int]) -> None:
        table = self.corpus.rows
        if stamp(table) != self.stamp:
            raise ValueError(f"{table.name} changed while rows were being chosen. Run again.")
        wanted = [int(row) for row in positions if int(row) not in self.corpus.left_out]
        usable = [row for row in wanted if row not in self.untrainable]
        if len(usable) < len(wanted):
            lost = len(wanted) - len(usable)
            note(f"{lost:,} row(s) were not written, since their answers are marked as no target.")
        if not usable:
            raise ValueError("No row with an answer is left to write.")
        spool = RowSpool()
        new = new_rows_of(positions)
        for position, row in zip(usable, table.stream(usable), strict=True):
            converted = self._converted(self.corpus.records.read(row))
            if new is not None:
                converted[IS_NEW] = position in new
            if self.splits is not None:
                converted["split"] = jsontext.as_cell(self.splits.name_of(row))
            spool.add(converted)
        # TRL reads these from every row, and `datasets` takes its columns from the first ones.
        blanks: dict[str, Any] = {"tools": "[]", "chat_template_kwargs": {}}
        blanks = {name: blank for name, blank in blanks.items() if any(name in r for r in spool)}
        self.file.write_rows(
            lambda: ({**blanks, **row} for row in spool), len(spool), list(spool[0])
        )

    def _check_rows(self) -> None:
        is_chat = None
        retyped = {"prompt", "completion"}
        for position, record in zip(self.corpus.positions(), self.corpus.records, strict=True):
            if position in self.untrainable:
                continue
            try:
                row = self._converted(record)
                has_turns = not isinstance(row.get("prompt"), str)
                if is_chat not in (None, has_turns):
                    raise ValueError("it and the first row are a chat and a plain completion")
                is_chat = has_turns
                self._check_file_holds(row, has_turns)
            except ValueError as error:
                raise ValueError(
                    f"{record.place} cannot be written as {self.form}: {error}."
                ) from None
            retyped = {name for name in retyped if self._is_retyped(row.get(name))}
        if retyped and is_chat is not None:
            other = ".jsonl" if self.suffix in _FLAT else ".parquet"
            raise ValueError(
                f"Every {min(retyped)} would be read from {self.file.path} as a number or a date, "
                f"on which TRL fails. Use {other}."
            )

    def _is_retyped(self, value: Any) -> bool:
        patterns = (pattern for suffixes, pattern in _RETYPED.items() if self.suffix in suffixes)
        return isinstance(value, str) and any(pattern.fullmatch(value) for pattern in patterns)

    def _check_file_holds(self, row: dict[str, Any], has_turns: bool) -> None:
        if self.suffix in _FLAT and has_turns:
            raise ValueError(f"TRL cannot read turns from {self.suffix}. Use .jsonl")
        if self.suffix in _FLAT:
            for text in row.values():
                if formulas.is_formula(text):
                    raise ValueError(f"a spreadsheet would run {text!r:.40}. Use .jsonl")
                if _GAPS.fullmatch(text):
                    raise ValueError(f"TRL would take {text!r} for a gap. Use .jsonl")
        if self.suffix == ".parquet" and has_turns:
            turns = [*row.get("messages", ()), *row.get("prompt", ()), *row.get("completion", ())]
            if "chat_template_kwargs" in row or any(len(turn) > 2 for turn in turns):
                raise ValueError(
                    "Parquet would give its calls, thinking or settings the keys and types of "
                    "other rows'. Use .jsonl"
                )

    def _converted(self, record: Record) -> dict[str, Any]:
        if not exchanges_of(record) or (isinstance(record, Chat) and record.media):
            raise ValueError(
                "it has no answer in plain text. Name the answers with completion= "
                "(--completion), or give no format"
            )
        if isinstance(record, Pair):
            # As a language model is given them.
            record = on_two_lines(f"{record.second}\n{record.first}", record.answer or "")
        if isinstance(record, Completion):
            if self.form != "messages":
                return {"prompt": record.prompt, "completion": record.completion}
            prompt, answer, _ = exchanges_of(record)[0]
            record = Chat((Turn("user", (prompt,)), Turn("assistant", (answer,), scored=True)))
        assert isinstance(record, Chat)
        return self._of_chat(record)

    def _of_chat(self, chat: Chat) -> dict[str, Any]:
        """What follows the last scored answer teaches nothing, and must not become a target."""
        answers = [place for place, turn in enumerate(chat.turns) if turn.role == "assistant"]
        last = max((place for place in answers if chat.turns[place].scored), default=answers[-1])
        turns = chat.turns[: last + 1]
        messages = plain_messages(turns)
        row: dict[str, Any]
        if self.form == "messages":
            if any(turn.role == "assistant" and not turn.scored for turn in turns[:-1]):
                raise ValueError(
                    "an earlier answer in it is not to be scored, and TRL would score it. Use "
                    "prompt-completion, or give no format"
                )
            row = {"messages": messages}
        elif last == 0:
            raise ValueError("it has no prompt before its answer. Use messages")
        else:
            row = {"prompt": messages[:last], "completion": messages[last:]}
        if chat.tools:
            row["tools"] = jsontext.dumps(list(chat.tools))  # As text, no reader retypes it.
        if chat.options:
            row["chat_template_kwargs"] = dict(chat.options)
        return row


def new_rows_of(subset: Sequence[int]) -> set[int] | None:
    """None unless it is a `Subset` that follows earlier rounds."""
    is_new = getattr(subset, "is_new", None)
    if is_new is None:
        return None
    return {row for row, is_own in zip(subset, is_new.tolist(), strict=True) if is_own}


def _check_no_part_is_lost(corpus: Corpus) -> None:
    """A column that is neither prompt nor answer may be what the question is about."""
    if corpus.column is not None:
        return
    spaced = corpus.sample[:: len(corpus.sample) // _SAMPLE + 1]
    sample = [row.value for row in spaced if isinstance(row.value, dict)]
    unused = [name for name in guessing.columns_of(sample) if name not in corpus.records.used]
    lost = guessing.prose_columns(sample, unused)
    for name in unused:
        is_filled = any(not is_blank(row.get(name)) for row in sample)
        if name not in lost and is_filled and _PARTS_OF_A_PROMPT.fullmatch(plain_name(name)):
            lost.append(name)
    if lost:
        raise ValueError(
            f"{corpus.rows.name} has {listed(lost)}, which this format would lose. If the answers "
            "depend on that, join it into the prompt. If not, name the prompt and the answer with "
            "column= and completion= (--column, --completion)."
        )
