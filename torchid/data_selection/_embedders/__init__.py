"""From a model and records to rows: one module for each embedder."""
