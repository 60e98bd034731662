"""Pick the rows of a pool that are worth labelling or finetuning on."""

from ._features import feature_embeddings
from ._select import Subset, select

__all__ = ["Subset", "feature_embeddings", "select"]
