"""From rows to a subset."""
