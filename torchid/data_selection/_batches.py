"""Run an embedding function over a data set, in padded batches of similar length."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from tqdm.auto import tqdm

from .._models import ModelView, evaluating
from .._selectors.base import check_count
from ._examples import Encoder, Example, count_records, iterate_records
from ._text import IGNORED

# Examples are sorted by length within windows of this many, which bounds memory.
_WINDOW = 4096


def collate(examples: list[Example], view: ModelView, tokenizer: Any) -> Example:
    """One batch on the model's device, padded on the right."""
    padding = {"input_ids": view.pad_token(tokenizer), "labels": IGNORED}
    batch = {}
    for name in examples[0]:
        values = [example[name] for example in examples]
        if values[0].ndim == 1:
            batch[name] = pad_sequence(values, batch_first=True, padding_value=padding.get(name, 0))
        else:
            batch[name] = torch.stack(values)
    if "input_ids" in batch:
        lengths = torch.tensor([len(example["input_ids"]) for example in examples])
        batch["attention_mask"] = (torch.arange(int(lengths.max())) < lengths[:, None]).long()
    return {name: values.to(view.device) for name, values in batch.items()}


def group_by_length(examples: list[Example], view: ModelView, size: int) -> Iterator[list[int]]:
    """Positions that can share a batch. The longest come first, so that memory fails early."""
    paddable = view.accepts("attention_mask")
    groups = defaultdict(list)
    for position, example in enumerate(examples):
        shapes = [
            (name, values.shape)
            if values.ndim != 1 or values.is_floating_point() or not paddable
            else (name, None)
            for name, values in example.items()
        ]
        groups[frozenset(shapes)].append(position)
    for positions in groups.values():
        positions.sort(key=lambda position: -len(examples[position].get("input_ids", ())))
        yield from (positions[start : start + size] for start in range(0, len(positions), size))


@dataclass
class Embedder:
    """What the two embedding functions share. ``embed`` maps examples to a (B, d) tensor."""

    view: ModelView
    tokenizer: Any
    embed: Callable[[list[Example]], Tensor]
    batch_size: int
    max_length: int | None
    normalize: bool
    progress: bool
    check: Callable[[Example, int], None] | None = None

    def __post_init__(self) -> None:
        check_count("batch_size", self.batch_size)
        if self.max_length is not None:
            check_count("max_length", self.max_length)
        self.encoder = Encoder(self.view, self.tokenizer, self.max_length)

    def run(self, data: Any) -> Tensor:
        parts: list[Tensor] = []
        with self.progress_bar(count_records(data)) as bar:
            records = iterate_records(data)
            while window := list(islice(records, _WINDOW)):
                parts.append(self.run_window(window, len(parts) * _WINDOW, bar))
        if not parts:
            raise ValueError("data is empty. Pass at least one example.")
        self.report_truncation()
        return torch.cat(parts)

    def progress_bar(self, total: int | None) -> tqdm:
        return tqdm(total=total, desc="Embedding", unit="row", disable=not self.progress)

    def run_window(self, records: list[Any], first_row: int, bar: tqdm) -> Tensor:
        examples = [self.encoder(record, row) for row, record in enumerate(records, first_row)]
        if self.check is not None:
            for row, example in enumerate(examples, first_row):
                self.check(example, row)
        order, parts = [], []
        with evaluating(self.view.model):
            for positions in group_by_length(examples, self.view, self.batch_size):
                part = self.embed([examples[position] for position in positions]).float().cpu()
                for bad in (~part.isfinite().all(1)).nonzero()[:1]:
                    raise ValueError(
                        f"The embedding of data[{first_row + positions[int(bad)]}] is NaN or "
                        "infinite. Check that example, and try the model in float32 or bfloat16."
                    )
                parts.append(unit_rows(part) if self.normalize else part)
                order += positions
                bar.update(len(positions))
        return torch.cat(parts)[torch.tensor(order).argsort()]

    def report_truncation(self) -> None:
        if rows := self.encoder.truncated:
            warnings.warn(
                f"{len(rows)} example(s) were truncated to {self.encoder.max_length} tokens, "
                f"the first being data[{rows[0]}]. Raise max_length if the model allows it.",
                stacklevel=4,
            )


def unit_rows(rows: Tensor) -> Tensor:
    """Rows of length 1; zero rows stay zero. Tiny gradients survive the squaring."""
    rows = rows / rows.abs().amax(1, keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)
    return torch.nn.functional.normalize(rows)
