"""Tail areas and quantiles of the reference distributions. Infinite degrees of freedom are fine."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from gamformula.arrays import Floats


def chi_squared_tail(statistic: ArrayLike, df: ArrayLike) -> Floats:
    """The upper tail; NaN where there are no degrees of freedom or the statistic is negative.

    A fraction of one degree of freedom counts as one, or any gain at all would be significant.
    """
    statistic, df = np.asarray(statistic, dtype=float), np.asarray(df, dtype=float)
    tail = special.chdtrc(np.maximum(df, 1), statistic)
    return np.where((df > 0) & (statistic >= 0), tail, np.nan)


def f_tail(statistic: ArrayLike, df: ArrayLike, df_residual: ArrayLike) -> Floats:
    """The upper tail of F."""
    statistic, df = np.asarray(statistic, dtype=float), np.asarray(df, dtype=float)
    if np.isinf(df_residual).all():
        return chi_squared_tail(statistic * df, df)
    tail = special.fdtrc(np.maximum(df, 1), df_residual, statistic * np.minimum(df, 1))
    return np.where((df > 0) & (statistic >= 0), tail, np.nan)


def two_sided(statistic: ArrayLike, df: Floats | float = np.inf) -> Floats:
    """The p-value of a t or z statistic."""
    below = -np.abs(np.asarray(statistic, dtype=float))
    return np.asarray(2 * np.where(np.isinf(df), special.ndtr(below), special.stdtr(df, below)))


def cutoffs(level: float, df: Floats | float) -> Floats:
    """The multiples of a standard error that give two-sided intervals of this level."""
    upper = (1 + level) / 2
    return np.where(np.isinf(df), special.ndtri(upper), special.stdtrit(df, upper))


def cutoff(level: float, df: float = np.inf) -> float:
    """The same, for one interval."""
    return float(cutoffs(level, df))


def limit_labels(level: float) -> list[str]:
    """R's column labels for an interval: "2.5 %" and "97.5 %"."""
    return [f"{100 * tail:.6g} %" for tail in ((1 - level) / 2, (1 + level) / 2)]
