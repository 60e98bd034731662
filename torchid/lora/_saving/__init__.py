"""Adapters on disk: folders, the portable form, checkpoints, and those of earlier formats."""
