"""The rows in a DataLoader's batches."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, SequentialSampler, default_collate

# Of a packed batch as a whole, and not of any row.
_PACKING = ("cu_seq_lens_q", "cu_seq_lens_k", "max_length_q", "max_length_k", "seq_lengths")


def check_order(loader: DataLoader) -> None:
    samplers = (loader.sampler, getattr(loader.batch_sampler, "sampler", loader.sampler))
    ordered = all(isinstance(sampler, SequentialSampler) for sampler in samplers)
    ordered = ordered or isinstance(loader.dataset, IterableDataset)
    if not ordered or loader.drop_last or getattr(loader.batch_sampler, "drop_last", False):
        raise ValueError(
            "data is a DataLoader that shuffles or drops rows, so embeddings would not line "
            "up with the dataset. Use shuffle=False and drop_last=False."
        )


def unbatched(loader: DataLoader) -> Iterator[Any]:
    """One value for each row of the dataset, or an error."""
    if loader.batch_sampler is None:
        yield from loader
        return
    sizes = map(len, loader.batch_sampler)
    is_stream = isinstance(loader.dataset, IterableDataset)
    short = False
    for batch in loader:
        rows = split_batch(batch, loader.collate_fn is default_collate)
        size = next(sizes)
        # A stream's last batch may be short, and so may each of its workers'.
        if (short and not loader.num_workers) or (len(rows) != size and not is_stream):
            raise ValueError(
                f"The DataLoader's collator made {len(rows)} example(s) of {size} rows, so "
                "embeddings would not line up with the dataset. Turn packing off, or pass "
                "loader.dataset."
            )
        short = len(rows) != size
        yield from rows


def split_batch(batch: Any, default_collated: bool = False) -> list[Any]:
    if default_collated:
        return _uncollated(batch)
    if isinstance(batch, Mapping):
        columns = {
            name: values
            for name, values in batch.items()
            if name not in _PACKING and getattr(values, "ndim", hasattr(values, "__len__"))
        }
        if len({len(values) for values in columns.values()}) > 1:
            sizes = {name: len(values) for name, values in columns.items()}
            raise ValueError(
                f"A batch's fields have different numbers of rows, {sizes}, so it cannot be split "
                "into examples. Pass the dataset itself."
            )
        rows = (dict(zip(columns, r, strict=True)) for r in zip(*columns.values(), strict=True))
        return [part for row in rows for part in unpacked(row)]
    if isinstance(batch, list | tuple) and isinstance(batch[-1], Tensor):
        return list(zip(*batch, strict=True))
    return list(batch)


def unpacked(row: dict[str, Any]) -> list[dict[str, Any]]:
    """A packed sequence starts its positions again for each example."""
    if "position_ids" not in row or "input_ids" not in row:
        return [row]
    positions = torch.as_tensor(row["position_ids"])
    if positions.ndim != 1:
        return [row]
    # Padding is at position 0 too, but no position 1 follows it.
    starts = ((positions[:-1] == 0) & (positions[1:] == 1)).nonzero()[:, 0].tolist()
    bounds = [0, *starts[1:], len(positions)]
    if "attention_mask" not in row and getattr(row.get("labels"), "shape", ()) == positions.shape:
        # TRL pads a packed sequence with one more, of pad tokens that are not scored.
        if (positions == 0).any():
            last = int((positions == 0).nonzero()[-1])
        else:
            last = 0
        # Its earlier versions put all of those at position 0.
        if positions.any():
            last = min(last, int(positions.nonzero()[-1]) + 1)
        tokens, labels = (torch.as_tensor(row[name][last:]) for name in ("input_ids", "labels"))
        if last and (tokens == tokens[0]).all() and (labels < 0).all():
            bounds = [*(start for start in bounds if start < last), last]
    return [
        {
            name: values[start:stop] if getattr(values, "shape", ()) == positions.shape else values
            for name, values in row.items()
        }
        for start, stop in pairwise(bounds)
    ]


def _uncollated(batch: Any) -> list[Any]:
    """Torch's collator stacks tensors and gathers texts, but transposes every other list."""
    if isinstance(batch, Mapping):
        columns = [_uncollated(values) for values in batch.values()]
        return [dict(zip(batch, row, strict=True)) for row in zip(*columns, strict=True)]
    if isinstance(batch, Tensor) or all(isinstance(item, str | bytes) for item in batch):
        return list(batch)
    return [list(row) for row in zip(*map(_uncollated, batch), strict=True)]
