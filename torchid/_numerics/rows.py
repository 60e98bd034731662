"""What the algorithms need of a matrix: rows in chunks, a few by index, and their norms."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from .._torch_internals import assert_without_reading
from .memory import allocate, to_host
from .precision import largest_entries, squared_norms, unit_scale, working_dtype

_CPU_CHUNK_ENTRIES = 1 << 22
_DEVICE_CHUNK_ENTRIES = 1 << 26
# With the largest squared norm in this range, neither sums of squares nor
# squared rounding errors leave float32.
_SAFE_SQUARED_NORMS = (2.0**-40, 2.0**40)
_SIGNED = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}
_GROUP = 16
_MANY_KEYS = 1 << 15


class Rows(ABC):
    """A batch of matrices (B, n, d), served in the working dtype and at a safe scale.

    A *per-row* tensor has shape (B, held, ...), with an entry for each row held
    by this process. Indices are always global. ``total``, ``top``, ``pick`` and
    ``put`` connect the two; a source that spans processes overrides them.
    """

    spans_processes = False

    def __init__(
        self, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device, name: str = "X"
    ) -> None:
        self.batch, self.held, self.width = shape
        self.count = self.held
        self.stored_dtype = dtype
        self.dtype = working_dtype(dtype)
        self.device = device
        self.name = name
        self.scale: Tensor | None = None
        self.allocator = allocate
        self.mask: Tensor | None = None  # Per row; False for padding, which is zero.

    @abstractmethod
    def read(self, span: slice) -> Tensor:
        """Consecutive held rows, as stored."""

    @abstractmethod
    def fetch(self, indices: Tensor) -> Tensor:
        """The rows at ``indices`` (B, b), as stored."""

    def spans(self, width: int | None = None) -> Iterator[slice]:
        """Cut the held rows into chunks, sized for temporaries of the given width."""
        if self.device.type == "cpu":
            entries = _CPU_CHUNK_ENTRIES
        else:
            entries = _DEVICE_CHUNK_ENTRIES
        step = max(128, entries // (self.batch * (width or self.width)))
        for start in range(0, self.held, step):
            yield slice(start, min(start + step, self.held))

    def chunks(self, width: int = 0) -> Iterator[tuple[slice, Tensor]]:
        """One pass over the held rows. A chunk may be a view: never write to it."""
        for span in self.spans(max(width, self.width)):
            yield span, self.prepare(self.read(span))

    def take(self, indices: Tensor) -> Tensor:
        return self.prepare(self.fetch(indices))

    def prepare(self, stored: Tensor) -> Tensor:
        rows = stored.to(self.dtype).resolve_conj().resolve_neg()
        if self.scale is None:
            return rows
        return rows * self.scale[:, None, None]

    @cached_property
    def norms(self) -> Tensor:
        """Per-row squared norms. The first use also checks the entries and fixes ``scale``."""
        norms = self._measure_norms()
        largest = self.top(norms, 1)[0].cpu()
        if bool(((largest >= _SAFE_SQUARED_NORMS[0]) & (largest <= _SAFE_SQUARED_NORMS[1])).all()):
            return norms
        self.scale = unit_scale(self._largest_entries())
        return self._measure_norms()

    def scale_without_reading(self) -> None:
        """Before the first use of ``norms``. A NaN then fails on the device itself."""
        if "norms" in vars(self):
            return
        largest = largest_entries(self.read(slice(0, self.held)).to(self.dtype).resolve_conj())
        if not assert_without_reading(
            largest.isfinite().all(), f"{self.name} contains NaN or infinity."
        ):
            self._largest_entries()
        limit = 1000 if largest.dtype == torch.float64 else 120
        exponent = torch.where(largest > 0, largest, 1.0).log2().floor().clamp(-limit, limit)
        self.scale = torch.exp2(-exponent)
        vars(self)["norms"] = self._measure_norms()

    def new_per_row(self) -> Tensor:
        return torch.empty(self.batch, self.held, dtype=self.dtype.to_real(), device=self.device)

    def allocate(self, columns: int) -> Tensor:
        """An uninitialised per-row matrix (B, held, columns)."""
        return self.allocator((self.batch, self.held, columns), self.dtype, self.device)

    def own_generator(self, generator: torch.Generator | None) -> torch.Generator | None:
        """The generator for per-row draws."""
        return generator

    def total(self, partial: Tensor) -> Tensor:
        """Complete a sum that was taken over the held rows."""
        return partial

    def agree(self, value: Tensor) -> Tensor:
        """One process's copy of a value that all computed, so that all decide alike."""
        return value

    def shared(self, value: Tensor) -> Tensor:
        """`agree`, on the host in double precision."""
        return to_host(self.agree(value))

    def on_device(self, value: Tensor) -> Tensor:
        """`agree`, for what is too large to leave the device. A CPU widens it."""
        if value.is_cpu:
            return self.shared(value)
        return self.agree(value)

    def top(self, keys: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The largest per-row ``keys``, in descending order, and their indices."""
        return largest_keys(keys, count)

    def pick(self, per_row: Tensor, indices: Tensor) -> Tensor:
        return gather_rows(per_row, indices)

    def put(self, per_row: Tensor, indices: Tensor, values: Tensor | float) -> None:
        members = torch.arange(self.batch, device=self.device)[:, None]
        if per_row.is_complex():  # Older versions of MPS cannot scatter these.
            is_complex = isinstance(values, Tensor) and values.is_complex()
            if is_complex:
                per_row.imag[members, indices] = values.imag
            else:
                per_row.imag[members, indices] = 0.0
            per_row = per_row.real
            values = values.real
        per_row[members, indices] = values

    def _measure_norms(self) -> Tensor:
        norms = self.new_per_row()
        for span, chunk in self.chunks():
            norms[:, span] = squared_norms(chunk)
        return norms

    def _largest_entries(self) -> Tensor:
        entries = self.new_per_row()
        for span, chunk in self.chunks():
            entries[:, span] = largest_entries(chunk[:, :, None]).nan_to_num(torch.inf, torch.inf)
        largest, where = self.top(entries, 1)
        bad = largest[:, 0].cpu().isinf().nonzero()
        if len(bad):
            member = int(bad[0])
            place = self.describe(int(where[member, 0]))
            place += f" of batch member {member}" if self.batch > 1 else ""
            raise ValueError(
                f"{self.name} contains NaN or infinity, in {place}. "
                "Remove or replace those values, for example with torch.nan_to_num."
            )
        return largest[:, 0]

    def describe(self, index: int) -> str:
        return f"row {index}"


class TensorRows(Rows):
    """Rows of a tensor in memory, which is never copied whole."""

    def __init__(self, matrices: Tensor, name: str = "X", noun: str = "row") -> None:
        super().__init__(tuple(matrices.shape), matrices.dtype, matrices.device, name)
        self.matrices = matrices.detach()
        self.noun = noun

    def read(self, span: slice) -> Tensor:
        return self.matrices[:, span]

    def fetch(self, indices: Tensor) -> Tensor:
        rows = gather_rows(as_signed(self.matrices), indices)
        if rows.dtype == self.stored_dtype:
            return rows
        return rows.view(self.stored_dtype)

    def describe(self, index: int) -> str:
        return f"{self.noun} {index}"


def as_signed(values: Tensor) -> Tensor:
    """The same bits. Torch cannot index its wider unsigned dtypes."""
    if values.dtype in _SIGNED:
        return values.view(_SIGNED[values.dtype])
    return values


def gather_rows(per_row: Tensor, indices: Tensor) -> Tensor:
    """``per_row[i, indices[i]]`` for each member i of the batch."""
    if len(per_row) == 1:
        return per_row[0].index_select(0, indices[0])[None]
    members = torch.arange(len(per_row), device=per_row.device)[:, None]
    if not per_row.is_contiguous():
        return per_row[members, indices]
    places = (indices + members * per_row.shape[1]).flatten()
    return per_row.flatten(0, 1).index_select(0, places).view(*indices.shape, *per_row.shape[2:])


def largest_keys(keys: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """``topk``, faster: the largest entries lie in the groups that have the largest maxima."""
    groups = keys.shape[1] // _GROUP
    if count == 1 or groups < 4 * count or keys.numel() < _MANY_KEYS:
        if count == 1:
            values, places = keys.max(1, True)
        else:
            values, places = keys.topk(count)
        return values, places
    grouped = keys[:, : _GROUP * groups].unflatten(1, (_GROUP, groups))
    best = grouped.amax(1).topk(count, sorted=False).indices
    everyone = torch.arange(keys.shape[1], device=keys.device)
    members = (best[:, None] + everyone[: _GROUP * groups : groups, None]).flatten(1)
    members = torch.cat([members, everyone[_GROUP * groups :].expand(len(keys), -1)], dim=1)
    values, places = keys.gather(1, members).topk(count)
    return values, members.gather(1, places)
