"""Survival analysis that is not a regression: curves, log-rank tests, split follow-up."""
