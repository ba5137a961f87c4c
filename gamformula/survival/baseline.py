"""The baseline hazard of a Cox fit, and the curves and expected counts that follow from it."""

from dataclasses import dataclass, replace

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.blocks import sum_by
from gamformula.design.matrix import Design
from gamformula.likelihoods.base import Point
from gamformula.likelihoods.cox import Cox, Jumps
from gamformula.likelihoods.risk_sets import FollowUp, RiskSets, group_maxima, tie_width
from gamformula.likelihoods.time_varying import TimeColumns, log_risks, windows
from gamformula.solvers.covariance import Covariance
from gamformula.survival.curve import Curve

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
        ending = sum_by(grid.last, weights * np.array([cox.is_event, ~cox.is_event]), k + 1)
        at_risk = grid.accumulate(ending.sum(axis=0), backwards=True)
        if grid.before is not None:
            at_risk -= grid.accumulate(sum_by(grid.before, weights, k + 1), backwards=True)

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
            np.vstack([at_risk, ending])[:, :k],
            np.bincount(cox.centring_groups(), weights > 0).astype(np.intp),
            jumps,
            bases,
            None if cox.follow_up.start is None else _entries(cox, weights),
        )

    @property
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

    def curve(self, row: Point, stratum: int, covariance: Covariance) -> Curve:
        """The survival curve of one new row in a stratum, with the error of both its estimates."""
        own = np.flatnonzero(self.grid.strata == stratum)
        values, eta = np.repeat(row.design.dense().T, len(own), axis=1), row.eta()
        if self.bases:
            columns = self._time_columns(row)
            eta, slopes = columns.predictors(row)
            covariates = columns.covariates[:, 0] + columns.centres
            eta = eta + covariates @ slopes[:, own]
            for where, basis, value in zip(columns.positions, self.bases, covariates, strict=True):
                values[where] = value * basis[:, own]
        hazard = np.exp(self.jumps.log_hazard[own] + eta)
        gradient = np.cumsum((values - self.jumps.slopes[:, own]) * hazard, axis=1)
        variance = np.cumsum(hazard**2 * self.jumps.relative_variance[own])
        variance += covariance.of_rows(Design.of_columns(gradient))
        cumhaz, times, records = np.cumsum(hazard), self.grid_times[own], int(self.records[stratum])
        n_risk, n_event, n_censor = self.counts[:, own]
        entries = None if self.entries is None else self.entries[1:, self.entries[0] == stratum]
        estimates = np.exp(-cumhaz), cumhaz, np.sqrt(variance)
        return Curve(times, n_risk, n_event, n_censor, *estimates, records, entries=entries)

    def _ranks(self, times: Floats) -> Integers:
        """The last of our times that each new one reaches, give or take rounding; -1 if none."""
        return self.times.searchsorted(times + tie_width(self.times), "right") - 1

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
