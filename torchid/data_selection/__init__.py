"""Pick the rows of a pool that are worth labelling or finetuning on."""

from ._features import feature_embeddings
from ._gradients import gradient_embeddings
from ._select import select
from ._subset import Subset

__all__ = ["Subset", "feature_embeddings", "gradient_embeddings", "select"]
