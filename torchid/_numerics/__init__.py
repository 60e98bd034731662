"""Kernels on batches of shape (B, n, d). Nothing here validates input or records a graph."""
