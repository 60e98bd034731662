"""``torchid decompose``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from . import console, matrices
from .files import check_paths
from .options import (
    AsJson,
    Delimiter,
    Device,
    Encoding,
    Header,
    Key,
    Seed,
)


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
        check_paths(matrix, output, (".safetensors",))
        parsed = matrices.parse(matrix, encoding, delimiter, decimal, header)

        import torch

        from .. import interpolative

        X = matrices.placed(matrix, parsed, key, device, method, rtol, columns)
        generator = torch.Generator().manual_seed(seed)
        dim = -1 if columns else -2
        result = interpolative(X, rank, rtol=rtol, method=method, dim=dim, generator=generator)
        matrices.write(result, output)
    (count, width), error = X.shape, float(result.error)
    text = (
        f"{result.rank} {'columns' if columns else 'rows'} of the {count:,} × {width:,} "
        f"matrix give a relative error of {error:.3g}. Wrote {output}."
    )
    summary = {"output": str(output), "shape": [count, width], "rank": result.rank, "error": error}
    console.show(text, summary | {"indices": result.indices.tolist()}, as_json)
