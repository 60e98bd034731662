"""Rows in the two shapes that TRL's ``SFTTrainer`` takes as they are."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, get_args

from .._messages import warn
from .corpus import Corpus
from .outputs import OutputFile
from .records.exchanges import exchanges_of
from .records.forms import Chat, Completion, Needs, Pair, Record, Turn
from .records.messages import plain_messages
from .tables.compression import format_suffix
from .tables.containers import RowSpool
from .tables.table import stamp

Format = Literal["prompt-completion", "messages"]
_FLAT = (".csv", ".tsv")
_NESTED = (".jsonl", ".json", ".parquet")


class FormatWriter:
    """Raises when it is made, before the slow part, for a row that has no such form."""

    def __init__(self, corpus: Corpus, form: str, file: OutputFile) -> None:
        if form not in get_args(Format):
            raise ValueError(f"format must be 'prompt-completion' or 'messages', got {form!r}.")
        self.corpus = corpus.read(skip_empty=True, needs=Needs(generates=True, extras=False))
        self.form = form
        self.file = file
        self.stamp = stamp(corpus.rows)
        self.is_chat = form == "messages"
        for record in self.corpus.records:
            if not exchanges_of(record) or (isinstance(record, Chat) and record.media):
                raise ValueError(
                    f"{record.place} has no answer in plain text, so it cannot be written as "
                    f"{form}. Name the answers with completion= (--completion), or give no format."
                )
            self.is_chat |= isinstance(record, Chat) and not record.is_instruction
        suffixes = _NESTED if self.is_chat else _NESTED + _FLAT
        if format_suffix(file.path) not in suffixes:
            raise ValueError(
                f"TRL cannot read these rows from {file.path}. Use {', '.join(suffixes)}."
            )

    def write(self, positions: Sequence[int]) -> None:
        table = self.corpus.rows
        spool = RowSpool()
        unscored = 0
        if stamp(table) != self.stamp:
            raise ValueError(f"{table.name} changed while rows were being chosen. Run again.")
        for record in self._records(positions):
            spool.add(self._converted(record))
            if isinstance(record, Chat) and self.form == "messages":
                turns = record.turns
            else:
                turns = ()
            unscored += any(t.role == "assistant" and t.text and not t.scored for t in turns)
        if unscored:
            warn(
                f"{unscored:,} chat(s) have answers that are not to be scored, but TRL scores all."
            )
        if not len(spool):
            raise ValueError("No row with an answer is left to write.")
        # Formulas are not escaped, since a trainer would learn the apostrophe.
        self.file.write_rows(spool.__iter__, len(spool), list(spool[0]))

    def _records(self, positions: Sequence[int]) -> Iterator[Record]:
        usable = [int(row) for row in positions if int(row) not in self.corpus.left_out]
        return map(self.corpus.records.read, self.corpus.rows.stream(usable))

    def _converted(self, record: Record) -> dict[str, Any]:
        prompt, answer, _ = exchanges_of(record)[-1]
        if isinstance(record, Pair):
            prompt = f"{record.second}\n{record.first}"  # As a language model is given them.
        if not self.is_chat:
            if isinstance(record, Completion):
                return {"prompt": record.prompt, "completion": record.completion}
            if isinstance(record, Chat):
                answer = record.turns[-1].text
            return {"prompt": f"{prompt}\n", "completion": answer}
        if isinstance(record, Chat):
            chat = record
        else:
            chat = Chat((Turn("user", (prompt,)), Turn("assistant", (answer,))))
        messages = plain_messages(chat.turns)
        more = {"tools": list(chat.tools), "chat_template_kwargs": dict(chat.options)}
        row: dict[str, Any] = {"messages": messages}
        if self.form != "messages":
            last = max(place for place, turn in enumerate(chat.turns) if turn.role == "assistant")
            row = {"prompt": messages[:last], "completion": messages[last : last + 1]}
        return row | {name: value for name, value in more.items() if value}
