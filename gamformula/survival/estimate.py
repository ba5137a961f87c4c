"""The Kaplan-Meier and Nelson-Aalen estimates of a survival curve."""

from dataclasses import dataclass

import numpy as np

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.blocks import sum_by
from gamformula.survival.curve import Curve, areas_after, held

ESTIMATORS = ("kaplan-meier", "nelson-aalen")


@np.errstate(all="ignore")
def estimate_curve(
    estimator: str,
    time: Floats,
    event: Flags,
    weights: Floats,
    start: Floats | None = None,
    units: Integers | None = None,
    n_units: int = 0,
    origin: float = 0.0,
    unit_weights: Floats | None = None,
    n_records: int | None = None,
) -> Curve:
    """Estimate one curve from rows that are at risk in (start, time].

    The weights are positive. The variance is Greenwood's or Aalen's, unless `units` codes the
    independent units, of which there are at least `n_units`: it is then the infinitesimal
    jackknife's. The last two arguments are as in `GroupedTimes`.
    """
    times, last = np.unique(time, return_inverse=True)
    m = len(times)
    first = np.zeros_like(last) if start is None else np.searchsorted(times, start, side="right")
    n_event = sum_by(last, weights * event, m)
    n_censor = sum_by(last, weights * ~event, m)
    survivors = n_censor + totals_at_risk(first, last, weights, m)
    n_risk = survivors + n_event
    hazard = n_event / n_risk
    cumhaz = np.cumsum(hazard)
    if estimator == "kaplan-meier":
        surv, divisor = np.cumprod(survivors / n_risk), survivors
    else:
        surv, divisor = np.exp(-cumhaz), n_risk
    jackknife = None
    if units is None:
        variance: Floats = np.cumsum(hazard / divisor)
    else:
        effect = np.where(divisor > 0, 1 / divisor, 0)
        rows = first, last, event, weights if unit_weights is None else unit_weights, units, n_units
        jackknife = _Jackknife(origin, times, surv, hazard, effect, *rows)
        variance = jackknife.log_variances()
    entries = None
    if start is not None:
        entry, codes = np.unique(start, return_inverse=True)
        entries = np.array([entry, sum_by(codes, weights, len(entry))])
    estimates = surv, cumhaz, np.sqrt(variance)
    return Curve(
        times,
        n_risk,
        n_event,
        n_censor,
        *estimates,
        n_records or len(time),
        origin,
        entries,
        jackknife,
    )


def totals_at_risk(first: Integers, after: Integers, weights: Floats, m: int) -> Floats:
    """Total the weights at each of m times, where a row counts from `first` to before `after`."""

    def total(values: Floats) -> Floats:
        change = np.bincount(after, values, m + 1) - np.bincount(first, values, m + 1)
        return np.cumsum(change[:0:-1])[::-1]

    # Weights that enter and leave need not cancel exactly; counts of rows do.
    return np.where(total(np.sign(weights)) > 0, total(weights), 0)


@dataclass(frozen=True, eq=False)
class _Jackknife:
    """The influence of rows that are at risk from their `first` time to their `last`.

    One more event at a time lowers log(surv) by `effect`, and each row at risk raises it by
    `hazard * effect`, whose running sum is the drift.
    """

    origin: float
    time: Floats
    surv: Floats
    hazard: Floats
    effect: Floats
    first: Integers
    last: Integers
    event: Flags
    weights: Floats
    units: Integers
    n_units: int

    def __call__(self, time: float, area: bool) -> Floats:
        """Give each unit's influence on the height at a time, or on the area up to it."""
        if area:
            effect = self.effect * areas_after(self.origin, self.time, self.surv, time)[1:]
        else:
            height = held(self.surv, 1, self.time.searchsorted([time], "right"))
            effect = self.effect * height * (self.time <= time)
        return sum_by(self.units, self.weights * self._changes(effect)[1].sum(0), self.n_units)

    def _changes(self, effect: Floats) -> tuple[Floats, Floats]:
        """The drift, and what each row's entry and exit add to its influence."""
        drift = np.cumsum(self.hazard * effect)
        leaving = drift[self.last] - self.event * effect[self.last]
        return drift, np.array([-np.append(0, drift)[self.first], leaving])

    def log_variances(self) -> Floats:
        """Sum the units' squared influences on log(surv), with no table of units by times.

        A unit's influence is `settled + exposed * drift`, and those two change only when one of
        its rows enters or leaves.
        """
        drift, settling = self._changes(self.effect)
        m, when, owner = len(drift), np.append(self.first, self.last), np.tile(self.units, 2)
        changes = np.array([settling.ravel(), np.repeat([1, -1], len(self.last))])
        order = np.argsort(owner * m + when, kind="stable")
        when, changes = when[order], (changes * np.tile(self.weights, 2))[:, order]
        after = running_sums(changes, owner[order])
        before = after - changes

        def total(i: int, j: int) -> Floats:
            return np.cumsum(np.bincount(when, after[i] * after[j] - before[i] * before[j], m))

        variance = total(0, 0) + 2 * drift * total(0, 1) + drift**2 * total(1, 1)
        return np.where(drift > 0, np.maximum(variance, 0), 0)


def running_sums(values: Floats, runs: Integers) -> Floats:
    """Accumulate along the last axis, starting again wherever the sorted `runs` change."""
    totals = np.cumsum(values, axis=-1)
    opens = np.diff(runs, prepend=-1) != 0
    return totals - (totals - values)[..., opens][..., np.cumsum(opens) - 1]
