"""The log-rank test, and Harrington and Fleming's G-rho family."""

from dataclasses import dataclass

import numpy as np

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.blocks import sum_by
from gamformula.survival.estimate import running_sums


@dataclass(frozen=True, eq=False)
class LogRank:
    """Each group's weighted events, their expectation and covariance, and the test on them."""

    observed: Floats
    expected: Floats
    variance: Floats
    statistic: float
    df: int


@np.errstate(all="ignore")
def log_rank(
    time: Floats,
    event: Flags,
    groups: Integers,
    rho: float = 0.0,
    start: Floats | None = None,
    strata: Integers | None = None,
) -> LogRank:
    """Compare groups, weighting each time by its stratum's pooled curve to the power `rho`.

    There must be an event. The degrees of freedom are the rank of the covariance.
    """
    times, rank = np.unique(time, return_inverse=True)
    base = np.zeros_like(rank) if strata is None else strata * len(times)
    # A cell is a time at which a stratum has an event. Each row is at risk in a run of cells.
    cells, cell = np.unique((base + rank)[event], return_inverse=True)
    entry = base if start is None else base + np.searchsorted(times, start, side="right")
    k, m = int(groups.max()) + 1, len(cells)

    def count(group: Integers, at: Integers) -> Integers:
        return np.bincount(group * (m + 1) + at, minlength=k * (m + 1)).reshape(k, -1)[:, :m]

    entered = count(groups, np.searchsorted(cells, entry))
    left = count(groups, np.searchsorted(cells, base + rank, side="right"))
    at_risk = np.cumsum(entered - left, axis=1)
    n, d = at_risk.sum(axis=0), np.bincount(cell)
    weight = _curve_before(d / n, cells // len(times)) ** rho if rho else np.ones(m)
    share = at_risk / n
    observed = sum_by(groups[event], weight[cell], k)
    expected = share @ (weight * d)
    shared = (share * np.where(n > d, weight**2 * d * (n - d) / (n - 1), 0)) @ share.T
    np.fill_diagonal(shared, 0)
    variance = np.diag(shared.sum(axis=1)) - shared
    return LogRank(observed, expected, variance, *_quadratic_form(observed - expected, variance))


def _curve_before(hazard: Floats, strata: Integers) -> Floats:
    """Give each stratum's Kaplan-Meier curve just before each of its events."""
    ends = hazard == 1
    steps = np.array([np.log1p(-np.where(ends, 0, hazard)), ends])
    log_surv, ended = running_sums(steps, strata) - steps
    return np.where(ended > 0, 0, np.exp(log_surv))


def _quadratic_form(excess: Floats, variance: Floats) -> tuple[float, int]:
    spread = np.sqrt(variance.diagonal())
    spread[spread == 0] = 1
    values, vectors = np.linalg.eigh(variance / np.outer(spread, spread))
    kept = values > 1e-10
    return float(((excess / spread) @ vectors[:, kept]) ** 2 @ (1 / values[kept])), int(kept.sum())
