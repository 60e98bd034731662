"""Random draws: clocks for weighted sampling, and sketching matrices."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal, get_args

import torch
from torch import Tensor

from .rows import Rows

SketchKind = Literal["gaussian", "sparse_sign"]
_SPARSE_SIGN_NONZEROS = 8


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seeds the CPU's global generator for the block, and then puts its state back."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


def seed_from(generator: torch.Generator | None) -> int:
    device = "cpu" if generator is None else generator.device
    return int(torch.randint(2**62, (), generator=generator, device=device))


def draw(
    distribution: Callable[..., Tensor],
    shape: tuple[int, ...],
    dtype: torch.dtype,
    device: torch.device,
    generator: torch.Generator | None,
) -> Tensor:
    """Draw where the generator lives, so that a CPU generator serves any device."""
    if generator is None:
        source = device
    else:
        source = generator.device
    return distribution(shape, dtype=dtype, device=source, generator=generator).to(device)


def exponential_clocks(rows: Rows, generator: torch.Generator | None) -> Tensor:
    """Per-row Exp(1) draws. The largest ``weights / clocks`` are a sample without replacement.

    Unlike ``torch.multinomial`` this has no limit on the number of rows, and it shards.
    """
    uniform = draw(torch.rand, (rows.batch, rows.held), torch.float32, rows.device, generator)
    return clocks_from(uniform)


def clocks_from(uniform: Tensor) -> Tensor:
    """In place, from draws in [0, 1)."""
    return uniform.neg_().log1p_().neg_().clamp_min_(2.0**-25)


def least_weight(dtype: torch.dtype) -> float:
    """Stands for a weight of zero: such rows are drawn last, and in random order."""
    return 1e3 * torch.finfo(dtype).tiny


def check_sketch_kind(kind: str) -> None:
    if kind not in get_args(SketchKind):
        raise ValueError(f"sketch must be 'gaussian' or 'sparse_sign', got {kind!r}.")


def sketching_matrix(
    rows: Rows, size: int, kind: SketchKind, generator: torch.Generator | None
) -> Tensor:
    """A random (B, size, d) embedding whose entries have unit variance."""
    shape = (rows.batch, size, rows.width)
    if kind == "gaussian":
        return draw(torch.randn, shape, rows.dtype, rows.device, generator)
    nonzeros = min(size, _SPARSE_SIGN_NONZEROS)
    noise = draw(torch.randn, shape, rows.dtype.to_real(), rows.device, generator)
    places = noise.abs().topk(nonzeros, dim=1).indices
    signs = noise.gather(1, places).sign() * (size / nonzeros) ** 0.5
    return torch.zeros_like(noise).scatter_(1, places, signs).to(rows.dtype)
