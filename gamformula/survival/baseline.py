"""The baseline hazard of a Cox fit, and the hazards and expected counts that follow from it."""

from dataclasses import dataclass, replace

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.blocks import sum_by
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import Point
from gamformula.likelihoods.cox import Cox, Jumps
from gamformula.likelihoods.risk_sets import FollowUp, RiskSets, group_maxima, tie_width
from gamformula.likelihoods.time_varying import TimeColumns, log_risks, windows

# Differences of running sums lose their digits if the log hazards lie further apart than this.
WIDEST_RANGE = 20.0


def _entries(cox: Cox, weights: Floats) -> Floats:
    keys = np.array([cox.centring_groups(), cox.follow_up.start])[:, weights > 0]
    (strata, ranks), codes = np.unique(keys, axis=1, return_inverse=True)
    counts = np.bincount(codes.ravel(), weights[weights > 0])
    return np.array([strata, cox.follow_up.times[ranks], counts])


@dataclass(frozen=True, eq=False)
class Baseline:
    """The hazard at a linear predictor of zero, at the k times where some row of a stratum ends.

    Attributes
    ----------
    grid
        Those times, as risk sets without their rows. Their ranks are positions in `times`.
    counts : (3, k)
        The weighted numbers at risk, of events, and censored.
    records
        The number of rows in each stratum.
    bases
        The basis of each coefficient that varies with time, shape (width, k).
    entries
        If rows enter late: the stratum, time and weighted count of each entry, shape (3, m).
    """

    times: Floats
    grid: RiskSets
    counts: Floats
    records: Integers
    jumps: Jumps
    bases: tuple[Floats, ...]
    entries: Floats | None = None

    @classmethod
    def of(cls, cox: Cox, at: Point) -> "Baseline":
        """Estimate it, as Breslow does or with Efron's correction for ties."""
        weights = np.ones(at.design.n_rows) if cox.weights is None else cox.weights
        grid = RiskSets.of(cox.follow_up, weights > 0)
        k, times = len(grid), cox.follow_up.times
        ending = sum_by(grid.last, weights * np.array([cox.is_event, cox.is_censored]), k + 1)

        found, places = cox.jumps(at), np.empty(len(cox.sets), dtype=np.intp)
        places[cox.sets.event_sets] = grid.last[cox.sets.events]
        jumps = Jumps(np.full(k, -np.inf), np.zeros(k), np.zeros((at.design.width, k)))
        jumps.log_hazard[places], jumps.slopes[:, places] = found.log_hazard, found.slopes
        jumps.relative_variance[places] = found.relative_variance
        bases = TimeColumns.of(at.design, times[grid.ranks]).bases if at.design.time_blocks else ()
        nothing = np.empty(0, dtype=np.intp)
        return cls(
            times,
            replace(grid, last=nothing, before=None, events=nothing),
            np.vstack([grid.totals(weights), ending[:, :k]]),
            np.bincount(cox.centring_groups(), weights > 0).astype(np.intp),
            jumps,
            bases,
            None if cox.follow_up.start is None else _entries(cox, weights),
        )

    @cached_property
    def grid_times(self) -> Floats:
        return self.times[self.grid.ranks]

    def cumulative(self, eta: float) -> Floats:
        """The cumulative hazard at each of the k times, for one linear predictor."""
        return self.grid.accumulate(np.exp(self.jumps.log_hazard + eta))

    def _time_columns(self, at: Point) -> TimeColumns:
        if not self.bases:
            columns, nothing = np.arange(at.design.width), np.empty((0, at.design.n_rows))
            return TimeColumns(at.design, columns, nothing, np.empty(0), (), ())
        return replace(TimeColumns.of(at.design, self.times[:0]), bases=self.bases)

    @cached_property
    def _spans(self) -> dict[int, Integers]:
        parts = np.split(np.arange(len(self.grid)), np.unique(self.grid.heads)[1:])[:-1]
        return {int(self.grid.strata[part[0]]): part for part in parts}

    def places(self, stratum: int, start: float = -np.inf, stop: float = np.inf) -> Integers:
        """The positions, among the k times, of those of a stratum in (start, stop]."""
        own = self._spans.get(stratum, self.records[:0])
        low, high = self.grid.ranks[own].searchsorted(self._ranks(np.array([start, stop])), "right")
        return own[low:high]

    def set_places(self, cox: Cox) -> Integers:
        """The positions, among the k times, of the risk sets of the likelihood that this is of."""
        keys, wanted = (
            sets.strata * len(self.times) + sets.ranks for sets in (self.grid, cox.sets)
        )
        order = keys.argsort()
        return order[keys[order].searchsorted(wanted)]

    def hazards(self, at: Point, places: Integers) -> Floats:
        """The jumps of some rows' cumulative hazards: shape (places, rows)."""
        if not self.bases:
            return np.exp(self.jumps.log_hazard[places, None] + at.eta())
        columns = self._time_columns(at)
        eta, slopes = columns.predictors(at)
        varying = slopes[:, places].T @ (columns.covariates + columns.centres[:, None])
        return np.exp(self.jumps.log_hazard[places, None] + eta + varying)

    def log_slopes(self, row: Point, places: Integers) -> Floats:
        """The derivatives of the logarithms of one row's `hazards`: shape (p, places)."""
        values, columns = np.repeat(row.design.dense().T, len(places), 1), self._time_columns(row)
        covariates = columns.covariates[:, 0] + columns.centres
        for where, basis, value in zip(columns.positions, self.bases, covariates, strict=True):
            values[where] = value * basis[:, places]
        return values - self.jumps.slopes[:, places]

    def in_params(self, at: Point, places: Integers, pulls: Floats) -> Floats:
        """Sum `log_slopes` against `pulls`, shape (rows, m, places), to shape (rows, m, p)."""
        columns = self._time_columns(at)
        found = -np.tensordot(pulls, self.jumps.slopes[:, places].T, 1)
        fixed = columns.fixed.dense()[:, None] * pulls.sum(axis=2, keepdims=True)
        found[..., columns.fixed_positions] += fixed
        covariates = columns.covariates + columns.centres[:, None]
        for where, basis, values in zip(columns.positions, self.bases, covariates, strict=True):
            found[..., where] += pulls @ basis[:, places].T * values[:, None, None]
        return found

    @cached_property
    def _tie_width(self) -> float:
        return tie_width(self.times)

    def just_before(self, time: float) -> float:
        """A start that keeps the jumps at this time, which (start, stop] would leave out."""
        return time - 2 * self._tie_width

    def _ranks(self, times: Floats) -> Integers:
        """The last of our times that each new one reaches, give or take rounding; -1 if none."""
        return self.times.searchsorted(times + self._tie_width, "right") - 1

    def expected(
        self, at: Point, stop: Floats, start: Floats | None, strata: Integers | None
    ) -> tuple[Floats, Floats, Floats]:
        """Sum new rows' hazards over (start, stop].

        Returns the sums, their variances at known coefficients, and their gradients, shape (p, n).
        """
        grid, jumps, ends = self.grid, self.jumps, self._ranks(stop)
        begins = np.full_like(ends, -1) if start is None else self._ranks(start)
        low, high = grid.within(FollowUp(self.times, ends, begins, strata), begins, ends)
        logs = jumps.log_hazard[np.isfinite(jumps.log_hazard)]
        if self.bases or (len(logs) and np.ptp(logs) > WIDEST_RANGE):
            return self._expected_by_window(at, low, high)
        largest = group_maxima(jumps.log_hazard, grid.heads[:-1], len(grid) + 1)[grid.heads]
        largest[np.isneginf(largest)] = 0
        hazard, some = np.exp(jumps.log_hazard - largest[:-1]), low <= high
        before = np.where(some & (low > grid.heads[low]), low - 1, len(grid))
        rows = replace(grid, last=np.where(some, high, len(grid)), before=before)
        risk = np.exp(np.where(some, at.eta() + largest[low], 0))
        expected = risk * rows.over_follow_up(hazard)
        variance = risk**2 * rows.over_follow_up(hazard**2 * jumps.relative_variance)
        drift = risk * rows.over_follow_up(hazard * jumps.slopes)
        return expected, variance, at.design.dense().T * expected - drift

    def _expected_by_window(
        self, at: Point, low: Integers, high: Integers
    ) -> tuple[Floats, Floats, Floats]:
        """Add each row's hazards one by one, where running sums cannot be shared."""
        columns, jumps = self._time_columns(at), self.jumps
        eta, slopes = columns.predictors(at)
        slopes = slopes.reshape(-1, len(self.grid))
        covariates = columns.covariates + columns.centres[:, None]
        expected, variance = np.zeros((2, len(eta)))
        gradient = np.zeros((at.design.width, len(eta)))
        for span, rows in windows(low, high, len(self.grid)):
            table = log_risks(eta[rows], covariates[:, rows], slopes, low[rows], high[rows], span)
            hazards = np.exp(table + jumps.log_hazard[span, None])
            expected[rows] += hazards.sum(axis=0)
            variance[rows] += jumps.relative_variance[span] @ hazards**2
            gradient[:, rows] -= jumps.slopes[:, span] @ hazards
            for where, basis, values in zip(columns.positions, self.bases, covariates, strict=True):
                gradient[np.ix_(where, rows)] += basis[:, span] @ hazards * values[rows]
        gradient[columns.fixed_positions] += columns.fixed.dense().T * expected
        return expected, variance, gradient
