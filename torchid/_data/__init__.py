"""The user's data: reading it as tables and records, opening it once, and writing results."""
