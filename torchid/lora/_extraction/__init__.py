"""An adapter from the difference between two models."""
