"""Pick the rows of a pool that are worth labelling or finetuning on."""

from ._batch import select_batch
from ._duplicates.embeddings import deduplicate
from ._embedders.features import feature_embeddings
from ._embedders.gradients import gradient_embeddings
from ._examples import select_examples
from ._select import select
from ._subset import Subset

__all__ = [
    "Subset",
    "deduplicate",
    "feature_embeddings",
    "gradient_embeddings",
    "select",
    "select_batch",
    "select_examples",
]
