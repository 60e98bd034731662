"""From rows of embeddings to chosen positions: the pool, and the strategies that choose in it."""
