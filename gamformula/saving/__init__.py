"""The stored form of a fit: its schema, its container, and readers of its earlier versions."""
