"""Plain functions from a fit to tables, pictures and other fits. They know no kind of model."""
