"""The interpolative decomposition and its parts."""

import torch
from torch import Tensor

from .._numerics.tracing import eager, needs_derivative
from .._results import InterpolativeDecomposition
from .._selectors import Selector, resolve_method
from .._storage.arrays import ArrayLike
from .._storage.distributed import Group
from .._storage.files import PathLike
from . import calls, column_stream, streamed
from .batch import Batch, take
from .calls import leave_graph
from .column_stream import ColumnStream
from .curves import tracked_curve
from .fitting import OSID
from .inputs import Indices, Matrix, check_generator, check_stopping_rule


def interpolative(
    X: Matrix,
    rank: int | None = None,
    *,
    rtol: float | None = None,
    method: str | Selector = "rbrp",
    dim: int = -2,
    generator: torch.Generator | None = None,
    interpolation: str | OSID | None = None,
    initial: Indices | None = None,
    output: PathLike | None = None,
    group: Group = None,
    mask: ArrayLike | None = None,
) -> InterpolativeDecomposition:
    """Write ``X`` as combinations of a few of its own rows.

    Derivatives reach ``X`` through the skeleton, the interpolation matrix and the error, with
    the pivots held fixed. The algorithms are from Dong, Chen, Martinsson and Pearce,
    arXiv:2309.16002.

    Args:
        X: (..., n, d), which is never modified. A jagged tensor or a masked array brings its
            own mask. A path, a `StoredMatrix` or a 2-D ``numpy.memmap`` is streamed from disk.
            With ``dim=-1`` it may be an iterator of batches (..., d), whose rows all count as one
            matrix's. Streams have no gradient.
        rank: How many rows to take. Alone, it is met exactly, even past X's numerical rank.
        rtol: A bound on ‖X − reconstruct()‖ / ‖X‖. The shortest prefix of pivots that meets it
            is returned; in a batch, the longest that any member needs. With ``rank``, whichever
            is reached first holds. Results are in float32 if half precision cannot hold the
            bound, and a warning says if no rank reaches it.
        method: A selector's name, or its options, such as ``RBRP(block_size=64)``.
        dim: -2 selects rows. With -1, rows and columns change places in all arguments.
        generator: The source of randomness. By default it is torch's global state.
        interpolation: ``"factor"`` reuses what the selector computed, ``"lstsq"`` solves least
            squares afresh, and ``"osid"`` or an `OSID` fits on a sketch. By default it is the one
            that suits the method.
        initial: (j,) or (..., j), rows already chosen. They come first and count in the rank.
        output: A .npy file that holds the interpolation matrix, in place of memory.
        group: A ``torch.distributed`` group whose ranks all make this call, each with its own
            rows, or None if it has none. Indices count through the ranks in order, and each rank
            gets its own rows of the interpolation matrix, without gradients.
        mask: (..., n), True where a row is real. Other rows may hold NaN: they are not chosen,
            and have no weight, error or gradient. If a matrix has fewer real rows than ``rank``,
            its spare places repeat its first index, with a zero row and zero weights, and are
            False in the result's ``mask``. With ``dim=-1``, a mask (..., n, 1) is of rows, such as
            tokens, and (..., 1, d) of columns; the 1 may be left out unless n is d. Batches
            take an iterable of masks of their rows.

    Returns:
        An `InterpolativeDecomposition`, with ``indices`` (..., k), ``skeleton`` (..., k, d),
        ``interpolation`` (..., n, k) and ``error`` (...).

    Raises:
        ValueError: If ``X`` holds NaN or infinity, ``rank`` exceeds n, or ``rtol`` is given
            where a shape cannot depend on the data, as under ``vmap``.
        TypeError: If ``X`` is no dense tensor or array, or ``rank`` is no integer.

    Example:
        >>> import torch, torchid
        >>> X = torch.tensor([[3.0, 0.0], [0.0, 4.0], [3.0, 0.0]])
        >>> result = torchid.interpolative(X, 2)
        >>> torch.allclose(result.interpolation @ X[result.indices], X)
        True
    """
    choice = (rank, rtol, method, generator, initial)
    if column_stream.is_needed(X, dim):
        _check_column_choice(rank, rtol, method, generator, group, output)
        stream = ColumnStream(X, mask)
        return stream.result(_eagerly(stream.triangle, -1, None, choice, interpolation))
    if streamed.is_needed(X, dim, mask, group, output):
        return streamed.interpolative(X, dim, group, choice, interpolation, output)
    return (_eagerly if leave_graph(rtol) else _in_memory)(X, dim, mask, choice, interpolation)


def _check_column_choice(
    rank: int | None,
    rtol: float | None,
    method: str | Selector,
    generator: torch.Generator | None,
    group: Group,
    output: PathLike | None = None,
) -> None:
    """Before the batches are used up."""
    check_stopping_rule(rank, rtol)
    resolve_method(method, rtol)
    check_generator(generator)
    if group is not None or output is not None:
        raise ValueError("group= and output= are for selecting rows. With dim=-1, leave them out.")


def _in_memory(
    X: Matrix, dim: int, mask: ArrayLike | None, choice: tuple, interpolation: str | OSID | None
) -> InterpolativeDecomposition:
    batch = Batch.of(X, dim, mask, choice[0]).for_tolerance(choice[1])
    fit = calls.decompose(
        batch, choice[0], choice[1], choice[2], choice[3], choice[4], interpolation
    )
    return InterpolativeDecomposition(
        batch.positions(fit.indices),
        batch.orient(take(batch.X, fit.indices)),
        batch.orient(fit.weights),
        batch.relative(fit.error),
        None if fit.curve is None else batch.relative(fit.curve),
        -1 if batch.transposed else -2,
        batch.real_places(fit.indices),
    )


def _indices_in_memory(X: Matrix, dim: int, mask: ArrayLike | None, choice: tuple) -> Tensor:
    batch = Batch.of(X, dim, mask, choice[0])
    return batch.positions(calls.pivots(batch, *choice))


_eagerly = eager(_in_memory)
_indices_eagerly = eager(_indices_in_memory)


def skeleton_indices(
    X: Matrix,
    rank: int | None = None,
    *,
    rtol: float | None = None,
    method: str | Selector = "rbrp",
    dim: int = -2,
    generator: torch.Generator | None = None,
    initial: Indices | None = None,
    group: Group = None,
    mask: ArrayLike | None = None,
) -> Tensor:
    """Choose the rows that `interpolative` would, without building anything else.

    Args:
        X: (..., n, d), in any form that `interpolative` takes.
        rank: How many rows to take.
        rtol: A bound on the relative error, which then decides the rank.
        method: A selector's name, or its options.
        dim: -2 selects rows, and -1 columns.
        generator: The source of randomness. By default it is torch's global state.
        initial: (j,) or (..., j), rows already chosen. They come first and count in the rank.
        group: A ``torch.distributed`` group, as for `interpolative`.
        mask: (..., n), True where a row is real, as for `interpolative`.

    Returns:
        (..., k) int64, in pivot order.

    Raises:
        ValueError: In the same cases as `interpolative`.

    Example:
        >>> import torch, torchid
        >>> X = torch.tensor([[3.0, 0.0], [0.0, 4.0], [3.0, 0.0]])
        >>> torchid.skeleton_indices(X, 2, method="cpqr")
        tensor([1, 0])
    """
    choice = (rank, rtol, method, generator, initial)
    if column_stream.is_needed(X, dim):
        _check_column_choice(rank, rtol, method, generator, group)
        return _indices_eagerly(ColumnStream(X, mask).triangle, -1, None, choice)
    if streamed.is_needed(X, dim, mask, group):
        return streamed.skeleton_indices(X, dim, group, choice)
    return (_indices_eagerly if leave_graph(rtol) else _indices_in_memory)(X, dim, mask, choice)


def interpolation_matrix(
    X: Matrix, indices: Indices, *, dim: int = -2, mask: ArrayLike | None = None
) -> Tensor:
    """Compute the least-squares weights of ``X`` on some of its rows. It is differentiable.

    Where those rows are dependent, the weights of the other rows have the least norm.

    Args:
        X: (..., n, d), in any form that `interpolative` takes.
        indices: (k,) or (..., k), positions of rows.
        dim: -2 if the indices are of rows, and -1 if they are of columns.
        mask: (..., n), True where a row is real, as for `interpolative`.

    Returns:
        (..., n, k), such that ``weights @ X[indices]`` is closest to ``X``.

    Raises:
        ValueError: If an index is out of range, masked or repeated, or ``X`` holds NaN.

    Example:
        >>> import torch, torchid
        >>> X = torch.tensor([[3.0, 0.0], [0.0, 4.0], [3.0, 0.0]])
        >>> torchid.interpolation_matrix(X, [0]).flatten().tolist()
        [1.0, 0.0, 1.0]
    """
    if column_stream.is_needed(X, dim):
        X, mask = ColumnStream(X, mask).triangle, None
    if streamed.is_needed(X, dim, mask):
        return streamed.interpolation_matrix(X, dim, indices)
    batch = Batch.of(X, dim, mask)
    return batch.orient(calls.fit(batch, indices, for_error=False).weights)


def projection_error(
    X: Matrix, indices: Indices, *, dim: int = -2, mask: ArrayLike | None = None
) -> Tensor:
    """Measure the relative Frobenius distance from ``X`` to the span of some of its rows.

    It is differentiable, and so can be a loss. Its gradient is zero where the error is rounding.

    Args:
        X: (..., n, d), in any form that `interpolative` takes.
        indices: (k,) or (..., k), positions of rows.
        dim: -2 if the indices are of rows, and -1 if they are of columns.
        mask: (..., n), True where a row is real, as for `interpolative`.

    Returns:
        (...), from 0 to 1.

    Raises:
        ValueError: If an index is out of range or masked, or ``X`` holds NaN.

    Example:
        >>> import torch, torchid
        >>> X = torch.tensor([[3.0, 0.0], [0.0, 4.0], [3.0, 0.0]])
        >>> torchid.projection_error(X, [0])
        tensor(0.6860)
    """
    if column_stream.is_needed(X, dim):
        X, mask = ColumnStream(X, mask).triangle, None
    if streamed.is_needed(X, dim, mask):
        return streamed.error_curve(X, dim, indices)[..., -1]
    batch = Batch.of(X, dim, mask)
    if needs_derivative(batch.X):
        return batch.relative(calls.fit(batch, indices, for_error=True).error)
    return batch.relative(calls.curve(batch, indices)[:, -1])


def error_curve(
    X: Matrix, indices: Indices, *, dim: int = -2, mask: ArrayLike | None = None
) -> Tensor:
    """Measure `projection_error` for every prefix of ``indices``, in one pass.

    Args:
        X: (..., n, d), in any form that `interpolative` takes.
        indices: (k,) or (..., k), positions of rows.
        dim: -2 if the indices are of rows, and -1 if they are of columns.
        mask: (..., n), True where a row is real, as for `interpolative`.

    Returns:
        (..., k), which never rises. It is differentiable, at the cost of a further QR.

    Raises:
        ValueError: If an index is out of range or masked, or ``X`` holds NaN.

    Example:
        >>> import torch, torchid
        >>> X = torch.tensor([[3.0, 0.0], [0.0, 4.0], [3.0, 0.0]])
        >>> torchid.error_curve(X, [0, 1])
        tensor([0.6860, 0.0000])
    """
    if column_stream.is_needed(X, dim):
        X, mask = ColumnStream(X, mask).triangle, None
    if streamed.is_needed(X, dim, mask):
        return streamed.error_curve(X, dim, indices)
    batch = Batch.of(X, dim, mask)
    curve = calls.curve(batch, indices)
    return batch.relative(
        tracked_curve(batch, indices, curve) if needs_derivative(batch.X) else curve
    )
