"""What a row means: every shape of record, converted to one typed form. No model is imported."""
