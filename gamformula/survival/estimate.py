"""The Kaplan-Meier and Nelson-Aalen estimates of a survival curve."""

import numpy as np

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.blocks import sum_by
from gamformula.survival.curve import Curve

ESTIMATORS = ("kaplan-meier", "nelson-aalen")


@np.errstate(all="ignore")
def estimate_curve(
    estimator: str,
    time: Floats,
    event: Flags,
    weights: Floats,
    start: Floats | None = None,
    units: Integers | None = None,
) -> Curve:
    """Estimate one curve from rows that are at risk in (start, time].

    The weights are positive. The variance is Greenwood's or Aalen's, unless `units` codes the
    independent units: it is then the infinitesimal jackknife's.
    """
    times, last = np.unique(time, return_inverse=True)
    m = len(times)
    first = np.zeros_like(last) if start is None else np.searchsorted(times, start, side="right")
    n_event = sum_by(last, weights * event, m)
    n_censor = sum_by(last, weights * ~event, m)
    survivors = n_censor + _staying(first, last, weights, m)
    if start is not None:
        # Weights that enter and leave need not cancel exactly; counts of rows do.
        survivors = np.where(_staying(first, last, None, m) > 0, survivors, n_censor)
    n_risk = survivors + n_event
    hazard = n_event / n_risk
    cumhaz = np.cumsum(hazard)
    if estimator == "kaplan-meier":
        surv, divisor = np.cumprod(survivors / n_risk), survivors
    else:
        surv, divisor = np.exp(-cumhaz), n_risk
    if units is None:
        variance: Floats = np.cumsum(hazard / divisor)
    else:
        effect = np.where(divisor > 0, 1 / divisor, 0)
        variance = _jackknife(first, last, event, weights, units, hazard, effect)
    log_se = np.sqrt(variance)
    entries = None
    if start is not None:
        entry, codes = np.unique(start, return_inverse=True)
        entries = np.array([entry, sum_by(codes, weights, len(entry))])
    return Curve(times, n_risk, n_event, n_censor, surv, cumhaz, log_se, len(time), entries=entries)


def _staying(first: Integers, last: Integers, weights: Floats | None, m: int) -> Floats:
    """Total the rows that are at risk at each time and also at the next."""
    change = np.bincount(last, weights, m) - np.bincount(first, weights, m)
    return np.append(np.cumsum(change[:0:-1])[::-1], 0)


def _jackknife(
    first: Integers,
    last: Integers,
    event: Flags,
    weights: Floats,
    units: Integers,
    hazard: Floats,
    effect: Floats,
) -> Floats:
    """Sum the units' squared influences on log(surv) at each time, with no units-by-times table.

    One more event at a time lowers log(surv) by `effect`, and each row at risk raises it by
    `hazard * effect`, whose running sum is the drift. So a unit's influence is
    `settled + exposed * drift`, and those two change only when one of its rows enters or leaves.
    """
    drift = np.cumsum(hazard * effect)
    when = np.concatenate([first, last])
    entering, leaving = -np.append(0, drift)[first], drift[last] - event * effect[last]
    changes = np.array([np.append(entering, leaving), np.repeat([1, -1], len(last))])
    owner = np.tile(units, 2)
    order = np.argsort(owner * len(drift) + when, kind="stable")
    when, changes = when[order], (changes * np.tile(weights, 2))[:, order]
    after = running_sums(changes, owner[order])
    before = after - changes

    def total(i: int, j: int) -> Floats:
        return np.cumsum(np.bincount(when, after[i] * after[j] - before[i] * before[j], len(drift)))

    variance = total(0, 0) + 2 * drift * total(0, 1) + drift**2 * total(1, 1)
    return np.where(drift > 0, np.maximum(variance, 0), 0)


def running_sums(values: Floats, runs: Integers) -> Floats:
    """Accumulate along the last axis, starting again wherever the sorted `runs` change."""
    totals = np.cumsum(values, axis=-1)
    opens = np.diff(runs, prepend=-1) != 0
    return totals - (totals - values)[..., opens][..., np.cumsum(opens) - 1]
