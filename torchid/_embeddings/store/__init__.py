"""Embeddings on disk: fingerprints, resuming and migration."""
