"""``torchid decompose``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from .._data.outputs import Outputs
from .._data.tables import numeric
from .._data.tables.compression import format_suffix
from .._storage.manifest import holds_matrix
from . import console
from .options import AsJson, Decimal, Delimiter, Device, Encoding, Header, Key, Seed

_FORMAT = {"format": "torchid-id", "version": "1"}


def decompose(
    matrix: Annotated[
        Path, Argument(help=".npy, safetensors, a folder of shards, or numeric CSV.")
    ],
    output: Annotated[Path, Option(help="A .safetensors file for indices and interpolation.")],
    rank: Annotated[int | None, Option(min=1, help="How many rows to take.")] = None,
    rtol: Annotated[float | None, Option(help="Stop at this relative Frobenius error.")] = None,
    seed: Seed = 0,
    method: Annotated[str, Option(help="The selector; gain is the most accurate.")] = "rbrp",
    columns: Annotated[bool, Option("--columns", help="Select columns in place of rows.")] = False,
    key: Key = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    header: Header = None,
    device: Device = "cpu",
    as_json: AsJson = False,
) -> None:
    """Write a matrix as combinations of a few of its own rows."""
    if rank is None and rtol is None:
        raise ValueError("Give --rank or --rtol, for example --rank 10 or --rtol 0.01.")
    file = Outputs([matrix]).data_file("--output", output, (".safetensors",))
    matrix = matrix.expanduser()
    parsed = _parse(matrix, encoding, delimiter, decimal, header)

    import torch

    from .. import interpolative

    X = _placed(matrix, parsed, key, device, method, rtol, columns)
    generator = torch.Generator().manual_seed(seed)
    if columns:
        dim = -1
    else:
        dim = -2
    result = interpolative(X, rank, rtol=rtol, method=method, dim=dim, generator=generator)
    file.write_bytes(_as_bytes(result))
    count, width = X.shape
    error = float(result.error)
    text = (
        f"{result.rank} {'columns' if columns else 'rows'} of the {count:,} × {width:,} "
        f"matrix give a relative error of {error:.3g}. Wrote {output}."
    )
    summary = {"output": str(output), "shape": [count, width], "rank": result.rank, "error": error}
    console.show(text, summary | {"indices": result.indices.tolist()}, as_json)


def _parse(path: Path, *options: Any) -> Any:
    """The numbers of a text file, or None for a file that can be read in chunks."""
    if holds_matrix(path):
        return None
    if format_suffix(path) not in numeric.SUFFIXES:
        raise ValueError(f"{path} has an unknown extension. Use .npy, .safetensors or .csv.")
    return numeric.read_matrix(path, *options)


def _placed(
    path: Path, X: Any, key: str | None, device: str, method: str, rtol: float | None, columns: bool
) -> Any:
    """The matrix on the device. It stays on disk where the method can stream it."""
    import torch

    from .. import StoredMatrix
    from .._devices import resolve_device
    from .._selectors import resolve_method

    selector = resolve_method(method, rtol)
    place = resolve_device(device)
    if X is None:
        X = StoredMatrix(path, key=key)
        if not (selector.streams and not columns and place.type == "cpu"):
            X = X[:]
    if place.type == "cpu":
        return X
    X = torch.as_tensor(X)
    if place.type == "mps" and X.dtype in (torch.float64, torch.complex128):
        raise ValueError(f"{path} is in double precision, which mps lacks. Use --device cpu.")
    return X.to(place)


def _as_bytes(result: Any) -> bytes:
    import safetensors.torch
    import torch

    weights = result.interpolation.cpu().contiguous()
    if weights.dtype == torch.complex128:
        # safetensors has no complex128, and complex64 would lose digits.
        weights = torch.view_as_real(weights)
    tensors = {"indices": result.indices.cpu(), "interpolation": weights}
    return bytes(safetensors.torch.save(tensors, _FORMAT | {"dim": str(result.dim)}))
