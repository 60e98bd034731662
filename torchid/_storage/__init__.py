"""Matrices in files: reading them in chunks, and writing results that outgrow memory."""
