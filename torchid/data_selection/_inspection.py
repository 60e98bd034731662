"""How data is understood, before any long run."""

import os
from dataclasses import dataclass
from itertools import groupby, islice
from typing import Any, Literal

from torch import nn

from .._data.corpus import Corpus
from .._data.records.reading import Records
from .._data.records.shapes import listed
from .._devices import on_host
from .._messages import printable
from .._modeling.encoder import Encoder
from .._modeling.source import ModelSource
from .._modeling.survey import Survey
from .._modeling.view import ModelView
from .._storage.files import PathLike

_FORMAT = {"format": "torchid-inspection", "version": 1}
_OPEN = "⟦"
_CLOSE = "⟧"
_MOST_SHOWN = 400


@dataclass(frozen=True, repr=False)
class Inspection:
    """What `inspect_data` found. Print it to read it.

    Attributes:
        text: The report, for people.
        summary: The same facts for programs, as ``torchid inspect --json`` prints them.

    Example:
        >>> from torchid import data_selection
        >>> data_selection.inspect_data("queries.csv").summary["file_format"]
        'CSV'
    """

    text: str
    summary: dict[str, Any]

    def __repr__(self) -> str:
        return self.text


@on_host()
def inspect_data(
    data: Any,
    model: nn.Module | PathLike | None = None,
    *,
    by: Literal["gradients", "features"] = "features",
    tokenizer: Any = None,
    column: str | None = None,
    completion: str | None = None,
    rows: int = 3,
    max_length: int | None = None,
    trust_remote_code: bool = False,
) -> Inspection:
    """Show how data is understood, and which of its tokens are scored. The model is not run.

    Args:
        data: A path, a `DataFile` or rows in memory.
        model: Whose tokenizer and chat template to use. By default, `select_examples`' own.
        by: Which of `select_examples`' routes to read for.
        tokenizer: The tokenizer or processor of a model that is given as a module.
        column: The column that holds the example. By default it is found by its name.
        completion: The column that answers it.
        rows: How many rows to show.
        max_length: The length at which examples are cut. By default it is the model's limit.
        trust_remote_code: Whether a model that is given by name may run its own code.

    Returns:
        An `Inspection`: the format, shapes, columns, token counts and warnings.

    Raises:
        ValueError: If the data cannot be read. The message names the row and the fix.

    Example:
        >>> from torchid import data_selection
        >>> data_selection.inspect_data("queries.csv").summary["rows"]
        60
    """
    corpus = Corpus.open(data, column=column, completion=completion)
    if corpus.table is None:
        count, width = corpus.matrix.shape
        text = f"{os.fspath(data)}: ready embeddings, {count:,} rows of width {width:,}."
        return Inspection(text, _FORMAT | {"file_format": "matrix", "rows": count, "width": width})
    source = ModelSource(
        model=model,
        tokenizer=tokenizer,
        for_gradients=by == "gradients",
        device="cpu",
        trust_remote_code=trust_remote_code,
    )
    corpus = source.read(corpus, skip_empty=True)
    lines: list[str] = []
    found: dict[str, Any] = {}
    if not corpus.has_embeddings:
        lines, found = _under_the_model(corpus, source.or_default(corpus), max_length, rows)
    unused = [name for name in corpus.rows.extent[1] if name not in corpus.records.used]
    summary = {
        "file_format": corpus.rows.format,
        "rows": corpus.count,
        "empty_rows": len(corpus.left_out),
        "shapes": corpus.shapes,
        "columns": corpus.used_columns,
        "unused_columns": unused,
    }
    heading = [
        f"Format:   {corpus.rows.format}, {corpus.count:,} usable rows",
        f"Shape:    {', '.join(f'{shape} ({n:,})' for shape, n in corpus.shapes.items())}",
        f"Columns:  {listed(corpus.used_columns)}"
        + (f"; not used: {listed(unused)}" if unused else ""),
    ]
    return Inspection("\n".join(map(printable, heading + lines)), _FORMAT | summary | found)


def _under_the_model(
    corpus: Corpus, source: ModelSource, max_length: int | None, rows: int
) -> tuple[list[str], dict[str, Any]]:
    model, processor = source.outline
    name = source.name or type(model).__name__
    in_windows = max_length is None and ModelView(model).sentence_model is not None
    encoder = Encoder(ModelView(model), processor, max_length, in_windows)
    records = Records.of(corpus.records, encoder.view.needs)
    survey = Survey.of(records, encoder)
    shown = [
        {"place": str(record.place), "text": _marked(encoder(record), encoder)}
        for record in islice(records, rows)
    ]
    if survey.unscored:
        first = f", the first being {next(iter(survey.unscored.values()))}"
    else:
        first = ""
    lines = [
        f"Model:    {name}, up to {encoder.max_length or 'any number of'} tokens",
        f"Tokens:   {survey.describe()}",
        f"Unscored: {len(survey.unscored):,} row(s) have nothing to score{first}",
        *(f"Warning:  {message}" for message in survey.tally.messages()),
        *(["", f"Scored tokens are between {_OPEN} and {_CLOSE}."] if shown else []),
        *(line for each in shown for line in ("", f"{each['place']}:", f"  {each['text']}")),
    ]
    found = {"model": name, "warnings": survey.tally.messages(), "examples": shown}
    return lines, survey.summary() | found


def _marked(example: Any, encoder: Any) -> str:
    tokens, labels = (example.tensors.get(name) for name in ("input_ids", "labels"))
    decode = getattr(encoder.tokenizer, "decode", lambda ids: " ".join(map(str, ids)))
    if encoder.view.is_causal and tokens is not None:
        pairs = zip(tokens.tolist(), (labels >= 0).tolist(), strict=True)
        runs = groupby(pairs, key=lambda pair: pair[1])
        pieces = [(decode([token for token, _ in run]), scored) for scored, run in runs]
    elif isinstance(example.source, str):
        pieces = []
        done = 0
        whole = [(0, len(example.source))]
        answers = whole if example.answers is None else example.answers
        if encoder.view.generates:
            answers = []  # Beside a decoder, the source is only read.
        for start, stop in answers:
            pieces += [(example.source[done:start], False), (example.source[start:stop], True)]
            done = stop
        pieces.append((example.source[done:], False))
    else:
        shapes = {name: tuple(values.shape) for name, values in example.tensors.items()}
        pieces = [(str(shapes) if tokens is None else decode(tokens.tolist()), False)]
    if labels is not None and encoder.view.is_encoder_decoder:
        pieces += [(" → ", False), (decode(labels.tolist()), True)]
    return "".join(f"{_OPEN}{_short(t)}{_CLOSE}" if scored else _short(t) for t, scored in pieces)


def _short(text: str) -> str:
    half = _MOST_SHOWN // 2
    if len(text) <= _MOST_SHOWN:
        return text
    return f"{text[:half]} … {text[-half:]}"
