"""A model's adapters as matrices: the host, its layers, and the modes of their updates."""
