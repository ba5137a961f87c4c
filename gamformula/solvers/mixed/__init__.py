"""Estimate the variances of random-effect terms, for any likelihood."""
