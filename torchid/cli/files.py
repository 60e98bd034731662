"""The files that a command names. They are checked before a model loads."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from .._data import outputs
from .._data.corpus import Examples, UsableRows, needs_without_model, open_rows, read_examples
from .._data.records.reading import Records
from .._data.tables import json_files, writing
from .._data.tables.compression import format_suffix
from .._storage.manifest import holds_matrix
from ..data_selection import DataFile
from . import console


def check_paths(data: Path, output: Path | None = None, suffixes: tuple[str, ...] = ()) -> None:
    """The input exists, and any output can be written beside it."""
    taken = outputs.check_inputs(data)
    if output is not None:
        outputs.check_output(output, "--output", suffixes, taken)


def read_data(
    file: DataFile,
    column: str | None = None,
    completion: str | None = None,
    labels: str | None = None,
    wants_model: bool = False,
) -> Examples:
    table = open_rows(file, column, completion, labels)
    needs = needs_without_model(table, takes_vectors=not wants_model or column is not None)
    return read_examples(Records(table, needs, column, completion), skip_empty=True)


@dataclass(frozen=True)
class Files:
    data: DataFile
    output: Path | None
    assignments: Path | None
    embeddings: Path | None
    cache: Path | None
    target: Path | None = None
    plot: Path | None = None
    curve: Path | None = None
    dropped: Path | None = None
    flagged: Path | None = None
    subset: Path | None = None

    @property
    def has_embeddings(self) -> bool:
        return self.embeddings is not None or holds_matrix(self.data)

    def beside(self, path: Path | None) -> DataFile | None:
        """Another file, read with the same options. A delimiter would make JSON into CSV."""
        if path is None:
            return None
        is_json = format_suffix(path) in json_files.SUFFIXES
        return replace(self.data, path=path, delimiter=None if is_json else self.data.delimiter)

    def check(self, needing_a_model: dict[str, Any], needing_columns: dict[str, Any]) -> None:
        is_matrix = holds_matrix(self.data)
        taken = outputs.check_inputs(Path(self.data), self.target, self.embeddings, self.subset)
        if self.has_embeddings:
            unused = needing_a_model | {"cache": self.cache}
            unused |= needing_columns | {"embeddings": self.embeddings} if is_matrix else {}
            for name in (name for name, value in unused.items() if value):
                raise ValueError(
                    f"--{name} has no effect on ready embeddings. Leave it out. To use a data "
                    "file's columns, name that file first and the embeddings with --embeddings."
                )
        if self.cache is not None:
            outputs.check_writable(self.cache, "--cache")
            taken.append(self.cache)
        suffixes = {
            "output": writing.SUFFIXES + outputs.MATRIX_SUFFIXES * is_matrix,
            "assignments": writing.SUFFIXES,
            "dropped": (tables := tuple(each for each in writing.SUFFIXES if each != ".txt")),
            "flagged": tables,
            "plot": outputs.PICTURE_SUFFIXES,
            "curve": outputs.PICTURE_SUFFIXES,
        }
        paths = {name: path for name in suffixes if (path := getattr(self, name)) is not None}
        for name, path in paths.items():
            outputs.check_output(path, f"--{name}", suffixes[name], taken)
        if len({path.resolve() for path in paths.values()}) < len(paths):
            raise ValueError(f"Two of --{', --'.join(paths)} name one file. Give each its own.")

    def read(
        self, column: str | None, completion: str | None, labels: str | None, wants_model: bool
    ) -> Any:
        """The usable rows, or the path of a bare matrix."""
        if holds_matrix(self.data):
            return self.data
        if self.embeddings is not None:
            table = open_rows(self.data, labels)
            return UsableRows(table, table.extent[0], set())
        examples = read_data(self.data, column, completion, labels, wants_model)
        if examples.kind != "vector":
            console.quiet_models()
        return examples

    def whole_rows(self, *columns: str | None) -> Any:
        """Every row, the empty ones too, or the path of a bare matrix."""
        return self.data if holds_matrix(self.data) else open_rows(self.data, *columns)

    def writer(
        self,
        rows: Any,
        escape_formulas: bool,
        column: str | None,
        completion: str | None,
        form: str | None,
    ) -> Any:
        from ..data_selection._writing import SubsetWriter

        assert self.output is not None
        return SubsetWriter(rows, self.output, escape_formulas, column, completion, form)

    def draw(self, result: Any) -> None:
        from ..data_selection._writing import write_picture

        for path, name in ((self.plot, "plot"), (self.curve, "plot_curve")):
            if path is not None:
                write_picture(path, getattr(result, name))

    def write(self, subset: Any, writer: Any) -> dict[str, Any]:
        """Returns the summary. Its indices count the file's rows, the empty ones too."""
        from ..data_selection._writing import write_assignments

        writer.write(subset)
        if self.assignments is not None:
            write_assignments(subset, self.assignments)
        self.draw(subset)
        return {
            "output": str(self.output),
            "rows": int((subset.assignments >= 0).sum()),
            "size": len(subset),
            "coverage": subset.coverage,
            "indices": list(subset),
            "weights": subset.weights.tolist(),
        }
