"""Examples to copy. Run each from the repository's root as ``python -m recipes.NAME``."""
