"""A matrix whose rows are spread over the processes of a ``torch.distributed`` group.

Global row numbers run through rank 0's rows, then rank 1's, and so on.
"""

import hashlib
from bisect import bisect_right
from collections.abc import Callable
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, distributed
from torch.nn import functional

from .._numerics.randomness import draw
from .._numerics.rows import Rows, TensorRows

T = TypeVar("T")
Group = Any


def rank_in(group: Group) -> int:
    """None is a group of one process, here and below."""
    if group is None:
        return 0
    return distributed.get_rank(group)


def size_of(group: Group) -> int:
    if group is None:
        return 1
    return distributed.get_world_size(group)


def own_span(group: Group, count: int) -> slice:
    """This rank's stretch of so many rows."""
    rank = rank_in(group)
    return slice(count * rank // size_of(group), count * (rank + 1) // size_of(group))


def gather(group: Group, value: T) -> list[T]:
    """Every rank's value, in the ranks' order."""
    if group is None:
        return [value]
    values: list[Any] = [None] * size_of(group)
    distributed.all_gather_object(values, value, group)
    return values


def joined(group: Group, values: Tensor) -> Tensor:
    """Every rank's values, one after the other."""
    if group is None:
        return values
    return torch.cat(gather(group, values))


def fail_on_all_ranks(group: Group, step: Callable[[], T]) -> T:
    """Run a step that involves no other process. If it raises on any rank, it raises on all."""
    if group is None:
        return step()
    if not isinstance(group, distributed.ProcessGroup):
        raise TypeError(
            f"group must be a process group, got {group!r}. After init_process_group, "
            "pass torch.distributed.group.WORLD."
        )
    try:
        result = step()
    except Exception as error:
        gather(group, f"{type(error).__name__}: {error}")
        raise
    for rank, failure in enumerate(gather(group, None)):
        if failure is not None:
            raise ValueError(f"Rank {rank} failed with {failure}")
    return result


def wire_device(group: Group) -> torch.device:
    """Where the group's messages must be. A group that was given no backend has no name for it."""
    kinds = [pair.partition(":")[0] for pair in distributed.get_backend_config(group).split(",")]
    if "cpu" in kinds:
        return torch.device("cpu")
    return torch.device(kinds[0], torch.get_device_module(kinds[0]).current_device())


def check_same(group: Group, **arguments: Any) -> None:
    """Ranks that were asked different things would wait for each other for ever."""
    if group is None:
        return
    summaries = fail_on_all_ranks(
        group, lambda: {k: _summary(value) for k, value in arguments.items()}
    )
    first, *others = gather(group, summaries)
    for rank, other in enumerate(others, 1):
        for name in first:
            if other.get(name) != first[name]:
                raise ValueError(
                    f"{name} is {first[name]} on rank 0, but {other.get(name)} on rank {rank}. "
                    "Pass the same on every rank."
                )


def _summary(value: Any) -> str:
    if not isinstance(value, Tensor | np.ndarray | list | tuple | range):
        return repr(value)
    values = value.detach().cpu().double().numpy() if isinstance(value, Tensor) else value
    digest = hashlib.sha256(np.asarray(values, dtype=np.float64).tobytes()).hexdigest()
    return f"an array with checksum {digest[:12]}"


class ShardedRows(Rows):
    """Only candidates, their keys and sums travel, so traffic does not grow with n."""

    spans_processes = True

    def __init__(self, local: Rows | None, group: Group, name: str) -> None:
        self.group = group
        self.rank = distributed.get_rank(group)
        self._wire = wire_device(group)
        forms = gather(group, local and (local.held, local.width, local.stored_dtype))
        held = {rank: form for rank, form in enumerate(forms) if form}
        if not held:
            raise ValueError(f"{name} is empty on every rank. Pass at least one row.")
        first, (_, width, dtype) = next(iter(held.items()))
        for rank, form in held.items():
            if form[1:] != (width, dtype):
                raise ValueError(
                    f"{name} has width {width} and {dtype} on rank {first}, but {form[1]} and "
                    f"{form[2]} on rank {rank}. Make them match."
                )
        self.local = local or TensorRows(torch.empty(1, 0, width, dtype=dtype, device=self._wire))
        super().__init__((1, self.local.held, width), dtype, self.local.device, name)
        self.starts = [0, *accumulate(form[0] if form else 0 for form in forms)]
        self.count = self.starts[-1]
        self.offset = self.starts[self.rank]

    def read(self, span: slice) -> Tensor:
        return self.local.read(span)

    def fetch(self, indices: Tensor) -> Tensor:
        mine, places = self._own(indices)
        rows = torch.zeros(1, len(mine), self.width, dtype=self.dtype, device=self.device)
        rows[:, mine] = self.local.fetch(places[None]).to(self.dtype)
        return self.total(rows)

    def total(self, partial: Tensor) -> Tensor:
        values = self._for_sending(partial)
        distributed.all_reduce(values, group=self.group)
        return values.to(partial.device)

    def agree(self, value: Tensor) -> Tensor:
        values = self._for_sending(value)
        distributed.broadcast(values, group=self.group, group_src=0)
        return values.to(value.device)

    def top(self, keys: Tensor, count: int) -> tuple[Tensor, Tensor]:
        values, places = keys[0].topk(min(count, self.held))
        # Widened after moving: MPS has no float64.
        pairs = torch.stack([self._for_sending(x).double() for x in (values, places + self.offset)])
        pairs = functional.pad(pairs, (0, count - len(values)), value=-torch.inf)
        everyone = [torch.empty_like(pairs) for _ in self.starts[1:]]
        distributed.all_gather(everyone, pairs, self.group)
        pairs = torch.cat(everyone, dim=1)
        pairs = pairs[:, pairs[1] >= 0]
        best = pairs[:, None, pairs[0].argsort(descending=True, stable=True)[:count]]
        return best[0].to(keys.dtype).to(self.device), best[1].long().to(self.device)

    def pick(self, per_row: Tensor, indices: Tensor) -> Tensor:
        mine, places = self._own(indices)
        values = per_row.new_zeros(1, len(mine), *per_row.shape[2:])
        values[:, mine] = per_row[:, places]
        return self.total(values)

    def put(self, per_row: Tensor, indices: Tensor, values: Tensor | float) -> None:
        mine, places = self._own(indices)
        if isinstance(values, Tensor):
            values = values.expand(1, len(mine), *per_row.shape[2:])[:, mine]
        per_row[:, places] = values

    def own_generator(self, generator: torch.Generator | None) -> torch.Generator:
        """Ranks are often seeded alike, and would then draw the same clocks for different rows."""
        shared = self.agree(draw(torch.rand, (2,), torch.float32, torch.device("cpu"), generator))
        entropy = np.random.SeedSequence([*(shared * 2**24).long().tolist(), self.rank])
        return torch.Generator(self.device).manual_seed(int(entropy.generate_state(1)[0]))

    def describe(self, index: int) -> str:
        rank = bisect_right(self.starts, index) - 1
        return f"row {index - self.starts[rank]} of rank {rank}"

    def _own(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """Which of the indices this rank holds, and where."""
        places = indices[0] - self.offset
        mine = (places >= 0) & (places < self.held)
        return mine, places[mine]

    def _for_sending(self, tensor: Tensor) -> Tensor:
        return tensor.resolve_conj().to(
            self._wire, copy=True, memory_format=torch.contiguous_format
        )
