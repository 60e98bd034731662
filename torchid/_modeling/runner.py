"""Run an embedding function over records, each distinct one once, in batches of like length."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._data.records.forms import Record
from .._data.records.reading import Records
from .._messages import warn
from .._storage.checksums import fingerprint
from .batches import Batching
from .encoder import Encoder
from .examples import Example
from .memory import BatchLimit
from .survey import Tally
from .view import evaluating

# Examples are sorted by length within windows of this many, which bounds memory.
WINDOW = 4096
_WINDOW_ENTRIES = 1 << 26
# For an example's checksum: a batch of embeddings, and its row there.
Known = dict[object, tuple[Tensor, int]]


@dataclass
class Runner:
    """What the two embedding functions share. ``embed`` maps examples to a (B, d) tensor."""

    encoder: Encoder
    embed: Callable[[list[Example]], Tensor]
    batching: Batching
    normalize: bool
    progress: bool
    check: Callable[[Example], None] | None = None
    view: Any = None  # The model that runs, if it is not the encoder's.

    def __post_init__(self) -> None:
        self.view = self.view or self.encoder.view
        self.limit = BatchLimit()
        self.tally = Tally(self.encoder.tokenizer, self.encoder.max_length)

    def run(self, records: Records) -> Tensor:
        self.check_all(records)
        parts: list[Tensor] = []
        known: Known = {}
        with self.progress_bar(records.length) as bar:
            stream = iter(records)
            while window := list(islice(stream, self.window)):
                parts.append(self.run_window(window, bar, known))
                if len(parts) == 1:
                    warn_if_zero(parts[0])
        self.report(records)
        return torch.cat(parts)

    @property
    def window(self) -> int:
        """Decoded images and sounds are large, and gain nothing from sorting."""
        if self.view.main_input == "input_ids":
            return WINDOW
        return max(256, self.batching.rows or 0)

    def check_all(self, records: Records) -> None:
        """Encoding costs little beside a gradient, so a bad row shows before the long pass."""
        is_long = records.table.repeatable and (records.length or WINDOW + 1) > WINDOW
        if self.check is not None and is_long:
            for record in records:
                self.check(self.encoder(record))

    def progress_bar(self, total: int | None) -> tqdm:
        return tqdm(total=total, desc="Embedding", unit="row", disable=not self.progress)

    def run_window(self, records: list[Record], bar: tqdm, known: Known) -> Tensor:
        parts = []
        examples = []
        entries = 0
        for number, example in enumerate(self.encoder.each(records), 1):
            examples.append(self.tally.add(example))
            entries += sum(t.numel() for t in (example.tensors | example.whole).values())
            if entries > _WINDOW_ENTRIES or number == len(records):
                parts.append(self._embed_new(examples, bar, known))
                examples = []
                entries = 0
        return torch.cat(parts)

    def _embed_new(self, examples: list[Example], bar: tqdm, known: Known) -> Tensor:
        """Identical examples run once, and so get identical rows."""
        keys = list(map(_identity, examples))
        fresh: dict[object, int] = {}
        for position, key in enumerate(keys):
            if key not in known:
                fresh.setdefault(key, position)
        if fresh:
            rows = self.embed_examples([examples[position] for position in fresh.values()], bar)
            known.update((key, (rows, row)) for row, key in enumerate(fresh))
        bar.update(len(examples) - len(fresh))
        if len(fresh) < len(examples):
            rows = torch.stack([known[key][0][known[key][1]] for key in keys])
            # Only what is returned is kept alive.
            known.update((key, (rows, position)) for key, position in fresh.items())
        return rows

    def embed_examples(self, examples: list[Example], bar: tqdm | None = None) -> Tensor:
        if not any(example.windows for example in examples):
            return self._embed_whole(examples, bar)
        parts = [example.windows or [example] for example in examples]
        rows = self._embed_whole([window for part in parts for window in part], None)
        means = torch.stack([each.mean(0) for each in rows.split(list(map(len, parts)))])
        if bar is not None:
            bar.update(len(examples))
        if self.normalize:
            return unit_rows(means)
        return means

    def _embed_whole(self, examples: list[Example], bar: tqdm | None) -> Tensor:
        if self.check is not None:
            for example in examples:
                self.check(example)
        order = []
        parts = []
        view = self.view
        with evaluating(view.model):
            for positions in self.batching.groups(examples, view):
                batch = [examples[position] for position in positions]
                part = self.limit.retrying(partial(self._embed_in_parts, batch))
                if not part.isfinite().all():
                    bad = int((~part.isfinite().all(1)).nonzero()[0])
                    raise ValueError(
                        f"The embedding of {batch[bad].place} is NaN or "
                        "infinite. Check that example, and try the model in float32 or bfloat16."
                    )
                parts.append(unit_rows(part) if self.normalize else part)
                order += positions
                if bar is not None:
                    bar.update(len(positions))
        return torch.cat(parts)[torch.tensor(order).argsort()]

    def _embed_in_parts(self, batch: list[Example]) -> Tensor:
        return torch.cat([self.embed(part).float().cpu() for part in self.limit.split(batch)])

    def report(self, records: Records) -> None:
        records.note_unused_prose()
        self.tally.warn()


def _identity(example: Example) -> object:
    """Equal only if all that the model and the loss can see is equal."""
    if any(values.layout != torch.strided for values in example.tensors.values()):
        return object()
    windows = [window.source for window in example.windows]
    return fingerprint([example.tensors, example.whole, example.source, windows])[0]


def warn_if_zero(embeddings: Tensor) -> None:
    if not embeddings.any():
        warn(
            "The embeddings are all zero. For gradients, check that the loss depends on the "
            "trainable parameters: LoRA's A has no gradient while B is zero."
        )


def unit_rows(rows: Tensor) -> Tensor:
    """Rows of length 1; zero rows stay zero. Tiny gradients survive the squaring."""
    rows = rows / rows.abs().amax(1, keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)
    return torch.nn.functional.normalize(rows)
