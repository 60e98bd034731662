"""From a model and records to rows."""
