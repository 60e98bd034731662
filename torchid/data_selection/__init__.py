"""Pick the rows of a pool that are worth labelling or finetuning on."""

from .._data.tables.opening import DataFile
from ._audit.audit_examples import audit_examples
from ._audit.embeddings import audit
from ._audit.result import Audit
from ._audit.review import write_flagged
from ._duplicates.deduplicate_examples import deduplicate_examples
from ._duplicates.embeddings import deduplicate
from ._duplicates.report import DuplicateReport
from ._duplicates.review import write_dropped
from ._feature_embeddings import feature_embeddings
from ._gradient_embeddings import gradient_embeddings
from ._influence import Influence, influence
from ._influence_examples import influence_examples
from ._inspection import Inspection, inspect_data
from ._select import select, select_batch
from ._select_examples import select_examples
from ._subset import Subset
from ._writing import write_subset

__all__ = [
    "Audit",
    "DataFile",
    "DuplicateReport",
    "Influence",
    "Inspection",
    "Subset",
    "audit",
    "audit_examples",
    "deduplicate",
    "deduplicate_examples",
    "feature_embeddings",
    "gradient_embeddings",
    "influence",
    "influence_examples",
    "inspect_data",
    "select",
    "select_batch",
    "select_examples",
    "write_dropped",
    "write_flagged",
    "write_subset",
]
