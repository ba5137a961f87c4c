"""The filling of a sandwich for rows that are a series (Newey and West 1987, 1994)."""

import numpy as np

from gamformula.arrays import Floats
from gamformula.solvers.solution import Solution


def score_root(solution: Solution, lags: int) -> Floats:
    """A root of the summed products of scores up to `lags` rows apart, under Bartlett's weights.

    Two rows share fewer windows of `lags + 1` rows the further apart they are, just as those
    weights fall, so the windows' sums are such a root.
    """
    scores = solution.working.likelihood.row_scores(solution.at)
    sums = np.pad(scores, [(lags + 1, lags), (0, 0)]).cumsum(axis=0)
    return np.asarray((sums[lags + 1 :] - sums[: -lags - 1]).T / np.sqrt(lags + 1))


def usual_lags(solution: Solution) -> int:
    """Their rule for the number of lags, from the sum of each row's scores but the intercept's."""
    posed = solution.posed
    weights = np.ones(posed.size)
    weights[0] = not posed.intercept or posed.size == 1
    weights[solution.aliased] = 0
    at = posed.at(solution.params)
    at.offset = solution.working.offset
    series, n = posed.likelihood.row_scores(at) @ weights, posed.n_rows
    lags = np.arange(1, min(int(4 * (n / 100) ** (2 / 9)), n - 1) + 1)
    products = np.array([series[lag:] @ series[:-lag] for lag in lags])
    ratio = 2 * lags @ products / (series @ series + 2 * products.sum())
    return int(min(np.nan_to_num(1.1447 * (ratio**2 * n) ** (1 / 3)), n - 1))
