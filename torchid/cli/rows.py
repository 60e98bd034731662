"""What the commands that write rows of their data share: the data, and the file for the rows."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._data.outputs import MATRIX_SUFFIXES, OutputFile, Outputs
from .._data.tables import writing
from .._data.tables.opening import DataFile
from .._storage.manifest import holds_matrix
from .options import refuse_unused


@dataclass(frozen=True)
class DataArguments:
    file: DataFile
    embeddings: DataFile | str | None
    column: str | None
    completion: str | None

    def outputs(self, other_inputs: list[Path | None], model: str | None) -> Outputs:
        inputs: list[Any] = [self.file, *other_inputs]
        if isinstance(self.embeddings, DataFile):
            inputs.append(self.embeddings)
        return Outputs(inputs, models=[model])

    def rows_file(self, outputs: Outputs, path: Path) -> OutputFile:
        if holds_matrix(self.file):
            return outputs.data_file("--output", path, writing.SUFFIXES + MATRIX_SUFFIXES)
        return outputs.data_file("--output", path, writing.SUFFIXES)

    def check_options(self, of_a_model: dict[str, Any], of_columns: dict[str, Any]) -> None:
        if self.embeddings is not None or holds_matrix(self.file):
            refuse_unused("ready embeddings", **of_a_model)
        if holds_matrix(self.file):
            situation = "a matrix, unless a data file comes first and the matrix is --embeddings"
            refuse_unused(situation, embeddings=self.embeddings, **of_columns)

    def open(self, *named: str | None) -> Any:
        """The corpus. This imports torch, so it comes after the paths have been checked."""
        from .._data.corpus import Corpus

        return Corpus.open(
            self.file,
            column=self.column,
            completion=self.completion,
            named=named,
            embeddings=self.embeddings,
        )


def write_assignments(file: OutputFile, subset: Any, corpus: Any) -> None:
    rows = (subset.assignments >= 0).nonzero()[:, 0]
    places = subset.assignments[rows]
    columns = {"index": rows.tolist(), "kept": subset.indices[places].tolist()}
    if corpus.table is not None:
        names = dict(zip(columns["index"], corpus.names_of(columns["index"]), strict=True))
        columns |= {"name": list(names.values()), "kept_name": [names[n] for n in columns["kept"]]}
    if subset.serves is not None:
        columns["serves"] = subset.serves[places].tolist()
        columns["serves_name"] = [subset.served_names[place] for place in places.tolist()]
    file.write_columns(columns)


def summary_of(subset: Any, output: Path) -> dict[str, Any]:
    """Its indices count the file's rows, the empty ones too."""
    return {
        "output": str(output),
        "rows": int((subset.assignments >= 0).sum()),
        "size": len(subset),
        "coverage": subset.coverage,
        "indices": list(subset),
        "weights": subset.weights.tolist(),
    }
