"""From a corpus to rows of embeddings: the embedders, and the store that keeps their rows."""
