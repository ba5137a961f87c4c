"""P-values and cut-offs that allow for a family of comparisons.

Tukey's and Dunnett's methods both refer a statistic to the largest of the family's, in absolute
value. Each finds the tail of that for normal variables, and averages it over the estimated scale.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import special

from gamformula.arrays import Floats
from gamformula.inference.tails import cutoffs, two_sided

# How many times as likely the largest of a family is to pass a value as any one of them is.
Inflation = Callable[[Floats], Floats]

# Beyond the last of these, the inflation hardly changes.
_VALUES = np.linspace(0, 14, 281)


def _interpolated(inflation: Floats) -> Inflation:
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(_VALUES, np.log(inflation))
    return lambda value: np.exp(spline(np.minimum(value, _VALUES[-1])))


@lru_cache(maxsize=32)
def tukey(count: int) -> Inflation:
    """For all differences among `count` independent means of equal variance."""
    z, step = np.linspace(-9, 19, 561, retstep=True)
    # Given that the greatest mean is z, the chance that another lies too far below it.
    share = special.ndtr(z - np.sqrt(2) * _VALUES[:, None]) / special.ndtr(z)
    with np.errstate(divide="ignore"):
        some = -np.expm1((count - 1) * np.log1p(-share))
    density = count * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) * special.ndtr(z) ** (count - 1)
    return _interpolated(some @ density * step / two_sided(_VALUES))


def dunnett(covariance: Floats) -> Inflation:
    """For comparisons with any covariance.

    A normal vector is a length times a direction. The length is integrated exactly and the
    direction over fixed quasi-random points, so the result is the same every time.
    """
    from scipy.stats import qmc

    errors = np.sqrt(covariance.diagonal())
    roots, axes = np.linalg.eigh(covariance / np.outer(errors, errors))
    factor = (axes * np.sqrt(np.maximum(roots, 0)))[:, roots > 1e-10][:, ::-1]
    rank, bins = factor.shape[1], 1000
    points, counts = qmc.Sobol(rank, seed=0), np.zeros((2, bins + 2))
    for _ in range(16):
        normal = special.ndtri(points.random(2**13).clip(1e-12))
        reach = np.abs(normal @ factor.T) * (bins / np.linalg.norm(normal, axis=1, keepdims=True))
        for total, values in zip(counts, (reach.max(axis=1), reach.ravel()), strict=True):
            below = values.astype(np.intp)
            total += np.bincount(below, 1 - (values - below), bins + 2)
            total += np.bincount(below + 1, values - below, bins + 2)
    tails = special.chdtrc(rank, (_VALUES[:, None] * bins / np.arange(bins + 2).clip(0.1)) ** 2)
    # Dividing by the same points' estimate for one comparison cancels most of their error.
    largest, each = (tails @ counts.T).T + 1e-300
    return _interpolated(largest / each * len(factor))


def _tail(inflation: Inflation, df: float) -> Callable[[Floats], Floats]:
    """The chance that the largest t statistic passes each of some values."""
    scales, weights = np.ones(1), np.ones(1)
    if df < 1e9:
        ends = [special.gammaincinv(df / 2, 1e-25), special.gammainccinv(df / 2, 1e-16)]
        low, high = np.log(np.maximum(ends, 1e-200) / (df / 2))
        logs = np.linspace(low, high, 500)
        scales, weights = np.exp(logs / 2), special.softmax(df / 2 * (logs - np.exp(logs)))

    def tail(values: Floats) -> Floats:
        normal = np.multiply.outer(values, scales)
        each = 2 * special.ndtr(-normal) * weights
        ratio = ((inflation(normal) * each).sum(-1) + 1e-300) / (each.sum(-1) + 1e-300)
        return np.minimum(ratio * two_sided(values, df), 1)

    return tail


def simultaneous(
    inflation: Inflation, statistics: Floats, df: Floats, level: float
) -> tuple[Floats, Floats]:
    """The p-value and the cut-off of each comparison, by its own degrees of freedom."""
    from scipy.optimize import brentq

    p_values, reach = np.full((2, len(df)), np.nan)
    for own in np.unique(df[df > 0]):
        tail, rows = _tail(inflation, own), np.flatnonzero(df == own)
        for part in np.array_split(rows, len(rows) // 1000 + 1):
            p_values[part] = tail(np.abs(statistics[part]))
        beyond = cutoffs(1 - (1 - level) / (2 * len(df)), own)
        reach[rows] = brentq(lambda x, tail=tail: tail(x) - (1 - level), 0, beyond)
    return p_values, reach


def holm(p_values: Floats) -> Floats:
    """Holm's step-down adjustment."""
    order, found = np.argsort(p_values), np.empty(len(p_values))
    found[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(found, 1)
