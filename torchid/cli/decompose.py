"""``torchid decompose``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from .._storage.files import write_bytes
from .._storage.matrix_files import holds_matrix
from .._tables import numeric
from .._tables.compression import format_suffix
from .._tables.outputs import check_inputs, check_output
from . import console
from .options import (
    AsJson,
    Delimiter,
    Device,
    Encoding,
    Header,
    Key,
    Seed,
)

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
    decimal: Annotated[str | None, Option(help="The decimal mark, . or , [default: found]")] = None,
    header: Header = None,
    device: Device = "cpu",
    as_json: AsJson = False,
) -> None:
    """Write a matrix as combinations of a few of its own rows."""
    with console.reporting():
        if rank is None and rtol is None:
            raise ValueError("Give --rank or --rtol, for example --rank 10 or --rtol 0.01.")
        check_output(output, "--output", (".safetensors",), check_inputs(matrix))
        X: Any = None
        if not holds_matrix(matrix):
            if format_suffix(matrix) not in numeric.SUFFIXES:
                raise ValueError(
                    f"{matrix} has an unknown extension. Use .npy, .safetensors or .csv."
                )
            X = numeric.read_matrix(matrix, encoding, delimiter, decimal, header)

        import torch

        from .. import StoredMatrix, interpolative
        from .._devices import resolve_device
        from .._selectors import resolve_method

        selector, place = resolve_method(method, rtol), resolve_device(device)
        if X is None:
            X = StoredMatrix(matrix, key=key)
            X = X if selector.streams and not columns and place.type == "cpu" else X[:]
        if place.type != "cpu":
            X = torch.as_tensor(X)
            if place.type == "mps" and X.dtype in (torch.float64, torch.complex128):
                raise ValueError(
                    f"{matrix} is in double precision, which mps lacks. Use --device cpu."
                )
            X = X.to(place)
        generator = torch.Generator().manual_seed(seed)
        dim = -1 if columns else -2
        result = interpolative(X, rank, rtol=rtol, method=selector, dim=dim, generator=generator)
        _write(result, output)
    (count, width), error = X.shape, float(result.error)
    text = (
        f"{result.rank} {'columns' if columns else 'rows'} of the {count:,} × {width:,} "
        f"matrix give a relative error of {error:.3g}. Wrote {output}."
    )
    summary = {"output": str(output), "shape": [count, width], "rank": result.rank, "error": error}
    console.show(text, summary | {"indices": result.indices.tolist()}, as_json)


def _write(result: Any, path: Path) -> None:
    import safetensors.torch
    import torch

    weights = result.interpolation.cpu().contiguous()
    if weights.dtype == torch.complex128:
        # safetensors has no complex128, and complex64 would lose digits.
        weights = torch.view_as_real(weights)
    tensors = {"indices": result.indices.cpu(), "interpolation": weights}
    write_bytes(path, safetensors.torch.save(tensors, _FORMAT | {"dim": str(result.dim)}))
