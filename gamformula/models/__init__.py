"""A short file for each model: its function, its `ModelKind`, and what its fits add."""
