"""The log-rank test, and Harrington and Fleming's G-rho family."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.blocks import sum_by
from gamformula.survival.estimate import running_sums, totals_at_risk

# So many entries and exits make a run of cells, and so many runs are multiplied out at once.
RUN = 128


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
    the covariance is then the sum of their squared score residuals. No table of groups by times is
    made.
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
    variance: Floats = np.empty((k, k))
    if units is None:
        spread = np.where(n > d, stress**2 * hazard * (n - d) / (n - 1), 0)
        variance = -_products_at_risk(first, after, weights, groups, np.where(n > d, spread / n, 0))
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


def _products_at_risk(
    first: Integers, after: Integers, weights: Floats, groups: Integers, factors: Floats
) -> Floats:
    """Sum over the cells their factors times the products of each two groups' weights at risk.

    Within a short run of cells few groups change, and the others need no table by cell.
    """
    k, order = int(groups.max()) + 1, np.append(first, after).argsort(kind="stable")
    cells, owners = np.append(first, after)[order], np.tile(groups, 2)[order]
    signs = np.repeat([1, -1], len(first))[order] * np.tile(weights > 0, 2)[order]
    changes = signs * np.tile(weights, 2)[order]
    edges = np.unique([0, *cells[:: max(RUN, RUN**3 // k**2)].tolist(), len(factors)])
    total, level, count = np.zeros((k, k)), np.zeros(k), np.zeros(k)
    steady, sums = np.zeros((2, RUN, k))
    for run, (a, b) in enumerate(pairwise(edges.tolist())):
        span, slot = slice(*cells.searchsorted([a, b])), run % RUN
        moving, own = np.unique(owners[span], return_inverse=True)
        at, size = own * (b - a) + cells[span] - a, len(moving) * (b - a)
        table, heads = (
            np.bincount(at, step[span], size).reshape(-1, b - a).cumsum(1) + before[moving, None]
            for step, before in ((changes, level), (signs, count))
        )
        # Counting heads keeps an empty group at exactly zero, whatever the rounding of weights.
        table *= heads > 0
        total[moving[:, None], moving] += table * factors[a:b] @ table.T
        level[moving] = 0
        steady[slot], sums[slot] = level, level * factors[a:b].sum() / 2
        sums[slot, moving] = table @ factors[a:b]
        level[moving], count[moving] = table[:, -1], heads[:, -1]
        if slot == RUN - 1 or b == len(factors):
            half = steady[: slot + 1].T @ sums[: slot + 1]
            total += half + half.T
    return total


def _curve_before(hazard: Floats, strata: Integers) -> Floats:
    """Give each stratum's Kaplan-Meier curve just before each of its events."""
    ends = hazard == 1
    steps = np.array([np.log1p(-np.where(ends, 0, hazard)), ends])
    log_surv, ended = running_sums(steps, strata) - steps
    return np.where(ended > 0, 0, np.exp(log_surv))
