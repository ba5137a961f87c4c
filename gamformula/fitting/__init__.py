"""From a call to a problem to estimates, in memory or on Dask. It knows no kind of model."""
