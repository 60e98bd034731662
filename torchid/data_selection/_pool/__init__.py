"""Embeddings in any container as a pool: passes over it, samples of it, and distances."""
