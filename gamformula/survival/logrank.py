"""The log-rank test, and Harrington and Fleming's G-rho family."""

from dataclasses import dataclass

import numpy as np

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.blocks import sum_by
from gamformula.survival.estimate import running_sums, totals_at_risk


@dataclass(frozen=True, eq=False)
class LogRank:
    """Each group's weighted events, their expectation and covariance, and the test on them."""

    observed: Floats
    expected: Floats
    variance: Floats
    statistic: float
    df: int

    @classmethod
    def of(cls, observed: Floats, expected: Floats, variance: Floats) -> "LogRank":
        """Make the test, whose degrees of freedom are the rank of the covariance."""
        is_compared = variance.diagonal() > 1e-20 * (observed + expected)
        spread = np.sqrt(np.where(is_compared, variance.diagonal(), np.inf))
        values, vectors = np.linalg.eigh(variance / np.outer(spread, spread))
        kept = values > 1e-10
        statistic = (((observed - expected) / spread) @ vectors[:, kept]) ** 2 @ (1 / values[kept])
        return cls(observed, expected, variance, float(statistic), int(kept.sum()))


@np.errstate(all="ignore")
def log_rank(
    time: Floats,
    event: Flags,
    groups: Integers,
    rho: float = 0.0,
    start: Floats | None = None,
    strata: Integers | None = None,
    weights: Floats | None = None,
    units: Integers | None = None,
) -> LogRank:
    """Compare groups, weighting each time by its stratum's pooled curve to the power `rho`.

    There must be an event. The weights count subjects, unless `units` codes the independent ones:
    the covariance is then the sum of their squared score residuals. It is made a column at a time,
    so that there is no table of groups by times.
    """
    times, rank = np.unique(time, return_inverse=True)
    weights = np.ones(len(time)) if weights is None else weights
    base = np.zeros_like(rank) if strata is None else strata * len(times)
    # A cell is a time at which a stratum has an event. Each row is at risk in a run of cells.
    cells, cell = np.unique((base + rank)[event], return_inverse=True)
    entry = base if start is None else base + np.searchsorted(times, start, side="right")
    first, after = cells.searchsorted(entry), cells.searchsorted(base + rank, side="right")
    k, m = int(groups.max()) + 1, len(cells)
    n, d = totals_at_risk(first, after, weights, m), np.bincount(cell, weights[event])
    hazard = np.where(d < n * (1 - 1e-12), d / n, 1)
    stress = _curve_before(hazard, cells // len(times)) ** rho if rho else np.ones(m)

    def over_follow_up(values: Floats) -> Floats:
        running = np.append(0, np.cumsum(values))
        return running.take(after) - running.take(first)

    def at_event(values: Floats) -> Floats:
        return np.where(event, values.take(after - 1), 0)

    def share(group: int) -> Floats:
        own = np.flatnonzero(groups == group)
        return totals_at_risk(first[own], after[own], weights[own], m) / n

    observed, expected = at_event(stress), over_follow_up(stress * hazard)
    variance = np.empty((k, k))
    if units is None:
        spread = np.where(n > d, stress**2 * hazard * (n - d) / (n - 1), 0)
        for h in range(k):
            variance[h] = -np.bincount(groups, weights * over_follow_up(spread * share(h)), k)
        np.fill_diagonal(variance, 0)
        variance -= np.diag(variance.sum(axis=1))
    else:
        for h in range(k):
            mean = stress * share(h)
            residuals = (groups == h) * (observed - expected)
            residuals -= at_event(mean) - over_follow_up(mean * hazard)
            # Its products with every group's residuals are the score under these weights.
            tilted = weights * np.bincount(units, weights * residuals)[units]
            at_risk = np.cumsum(
                np.bincount(first, tilted, m + 1) - np.bincount(after, tilted, m + 1)
            )
            excess = stress * (np.bincount(cell, tilted[event]) - hazard * at_risk[:m]) / n
            scores = tilted * (observed - expected) - weights * over_follow_up(excess)
            variance[h] = np.bincount(groups, scores, k)
    totals = (sum_by(groups, weights * each, k) for each in (observed, expected))
    return LogRank.of(next(totals), next(totals), (variance + variance.T) / 2)


def _curve_before(hazard: Floats, strata: Integers) -> Floats:
    """Give each stratum's Kaplan-Meier curve just before each of its events."""
    ends = hazard == 1
    steps = np.array([np.log1p(-np.where(ends, 0, hazard)), ends])
    log_surv, ended = running_sums(steps, strata) - steps
    return np.where(ended > 0, 0, np.exp(log_surv))
