"""Sums over risk sets for coefficients that change with time, a few risk sets at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.blocks import sum_by
from gamformula.design.matrix import Design
from gamformula.design.symmetric import Symmetric
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import NO_INFORMATION, Evaluation, Point
from gamformula.likelihoods.hazard_steps import Steps, Ties
from gamformula.likelihoods.risk_sums import HEADROOM, Events, Piece
from gamformula.likelihoods.stayers import Stayers

PANEL_CELLS = 500_000
PANEL_SETS = 256


@dataclass(frozen=True, eq=False)
class TimeColumns:
    """A design split into fixed columns and covariates that multiply a basis in time.

    Attributes
    ----------
    covariates : (m, n)
        The covariates, less `centres`. That changes no risk set's likelihood, and saves digits.
    positions, bases
        For each covariate its columns, and its basis at each risk set: shape (width, k).
    """

    fixed: Design
    fixed_positions: Integers
    covariates: Floats
    centres: Floats
    positions: tuple[Integers, ...]
    bases: tuple[Floats, ...]

    @classmethod
    def of(cls, design: Design, times: Floats) -> "TimeColumns":
        """Split `design`, reading each basis at the `times` of the risk sets."""
        positions, blocks = zip(*design.time_blocks, strict=True)
        others = np.delete(np.arange(design.width), np.concatenate(positions))
        covariates = np.array([block.scaled(np.ones(design.n_rows)) for block in blocks])
        centres = covariates.sum(axis=1) / max(design.n_rows, 1)
        bases = tuple(
            block.table[((block.times[1:] + block.times[:-1]) / 2).searchsorted(times)].T
            for block in blocks
        )
        covariates -= centres[:, None]
        return cls(design.select(others), others, covariates, centres, positions, bases)

    def predictors(self, at: Point) -> tuple[Floats, Floats]:
        """Give each row's fixed predictor, and each covariate's coefficient at each risk set."""
        eta = self.fixed.matvec(at.beta[self.fixed_positions])
        slopes = [at.beta[p] @ basis for p, basis in zip(self.positions, self.bases, strict=True)]
        return eta if at.offset is None else eta + at.offset, np.array(slopes)


def windows(first: Integers, last: Integers, n_sets: int) -> Iterator[tuple[slice, Integers]]:
    """Cut the risk sets into short spans, each with the rows at risk somewhere within it."""
    order = last.argsort(kind="stable")
    ends = last[order]
    # No row further on in this order enters earlier than this.
    entries = np.minimum.accumulate(first[order][::-1])[::-1]

    def present(low: int, high: int) -> Integers:
        rows = order[ends.searchsorted(low) : entries.searchsorted(high)]
        return rows[first[rows] < high]

    low = 0
    while low < n_sets:
        high = min(low + PANEL_SETS, n_sets)
        rows = present(low, high)
        if len(rows) * (high - low) > PANEL_CELLS:
            high = low + max(PANEL_CELLS // len(rows), 1)
            rows = rows[first[rows] < high]
        yield slice(low, high), rows
        low = high


def log_risks(
    eta: Floats, covariates: Floats, slopes: Floats, first: Integers, last: Integers, span: slice
) -> Floats:
    """Tabulate some rows' predictors at the sets of `span`: shape (sets, rows), -inf if absent."""
    table = slopes[:, span].T @ covariates
    table += eta
    sets = np.arange(span.start, span.stop)[:, None]
    partial = np.flatnonzero((first > span.start) | (last < span.stop - 1))
    present = (first[partial] <= sets) & (sets <= last[partial])
    table[:, partial] = np.where(present, table[:, partial], -np.inf)
    return table


@dataclass(frozen=True, eq=False)
class Panel:
    """A span of risk sets against the rows at risk in it.

    Attributes
    ----------
    risk : (sets, rows)
        Relative risks, prior weights aside.
    own_sets, own_rows
        The cells of `risk` that are events.
    observed
        Those events' weights.
    """

    columns: TimeColumns
    span: slice
    rows: Integers
    weights: Floats
    risk: Floats
    shift: Floats
    own_sets: Integers
    own_rows: Integers
    observed: Floats
    own_predictors: Floats
    steps: Steps

    def log_scale(self) -> Floats:
        return self.shift

    @cached_property
    def _values(self) -> Floats:
        """The fixed columns and then the covariates, shape (rows, q)."""
        fixed = self.columns.fixed.take(self.rows).dense()
        return np.hstack([fixed, self.columns.covariates[:, self.rows].T])

    @cached_property
    def _expansion(self) -> tuple[Integers, Floats]:
        """For each design column, its column of `_values` and its factor at each set."""
        columns, n_fixed = self.columns, len(self.columns.fixed_positions)
        width = n_fixed + sum(map(len, columns.positions))
        sources, factors = np.empty(width, dtype=np.intp), np.ones((width, len(self.risk)))
        sources[columns.fixed_positions] = np.arange(n_fixed)
        for number, (at, basis) in enumerate(zip(columns.positions, columns.bases, strict=True)):
            sources[at], factors[at] = n_fixed + number, basis[:, self.span]
        return sources, factors

    def _expand(self, by_set: Floats) -> Floats:
        """Turn sums of `_values`, shape (sets, q), into sums of the design columns, (p, sets)."""
        sources, factors = self._expansion
        return by_set.T[sources] * factors

    def _over_events(self, weights: Floats, values: Floats) -> Floats:
        sums = np.zeros((len(self.risk), values.shape[1]))
        np.add.at(sums, self.own_sets, weights[:, None] * values[self.own_rows])
        return sums

    def _over_sets(self, values: Floats) -> tuple[Floats, Floats]:
        """Risk-weighted sums of `values` over each set's members, and over its events."""
        values = values * self.weights[:, None]
        return self.risk @ values, self._over_events(self._own_risk, values)

    @cached_property
    def _own_risk(self) -> Floats:
        return self.risk[self.own_sets, self.own_rows]

    @cached_property
    def _sums(self) -> tuple[Floats, Floats]:
        sums, dying = self._over_sets(self._values)
        return self._expand(sums), self._expand(dying)[:, self.steps.ties.sets]

    def _faced(self, by_set: Floats, spared: Floats) -> Floats:
        faced = by_set @ self.risk
        faced[..., self.own_rows] -= spared[..., self.own_sets] * self._own_risk
        return faced

    @cached_property
    def _spared(self) -> Floats:
        return self.steps.at_ties(self.steps.spared)

    def expected(self) -> Floats:
        return self._faced(self.steps.hazard, self._spared)

    def squares(self) -> Floats:
        squares = self.steps.second[0] @ self.risk**2
        squares[self.own_rows] -= self.steps.own_squares()[self.own_sets] * self._own_risk**2
        return squares

    def _uncentred(self, means: Floats) -> Floats:
        fixed = np.zeros(len(self.columns.fixed_positions))
        centres = np.outer(self.steps.weight != 0, np.append(fixed, self.columns.centres))
        return means + self._expand(centres)

    def means(self) -> Floats:
        return self._uncentred(self.steps.means(*self._sums))

    def slopes(self) -> Floats:
        return self._uncentred(self.steps.slopes(*self._sums))

    def compensator(self) -> Floats:
        sources, factors = self._expansion
        exposure = self._faced(factors * self.steps.hazard, factors * self._spared)
        drift = self._faced(*self.steps.drifts(*self._sums))
        return self._values[:, sources] * exposure.T - drift.T

    def stays(self, stayers: Stayers) -> tuple[Floats, Floats]:
        (sources, factors), hazard = self._expansion, self.steps.hazard
        risk = self.risk * stayers.staying(self.span, self.rows) * self.weights
        drift = self.steps.drifts(*self._sums)[0]
        by_row = self._values.T[sources] * (factors * hazard @ risk) - drift @ risk
        return by_row, self._expand(risk @ self._values) * hazard - risk.sum(axis=1) * drift

    def _gram(self) -> Floats:
        """Sum the outer products of the rows' columns against their hazards."""
        columns, values = self.columns, self._values
        fixed, n_fixed = columns.fixed_positions, len(columns.fixed_positions)
        gram = np.empty((len(self._expansion[0]),) * 2)
        weighted = values[:, :n_fixed].T * (self.weights * self.expected())
        gram[np.ix_(fixed, fixed)] = weighted @ values[:, :n_fixed]
        for number, (at, basis) in enumerate(zip(columns.positions, columns.bases, strict=True)):
            sums, dying = self._over_sets(values * values[:, [n_fixed + number]])
            by_set = sums * self.steps.hazard[:, None] - dying * self._spared[:, None]
            gram[:, at] = product = self._expand(by_set) @ basis[:, self.span].T
            gram[at] = product.T
        return gram

    def evaluate(self, information: bool) -> Evaluation:
        deviance = 2 * (self.steps.log_total() - float(self.observed @ self.own_predictors))
        seen = self._expand(self._over_events(self.observed, self._values)).sum(axis=1)
        score = seen - self.steps.means(*self._sums) @ self.steps.weight
        if not information:
            return Evaluation(deviance, score, NO_INFORMATION)
        gram = self._gram()
        covariance = gram - self.steps.mean_products(*self._sums)
        return Evaluation(deviance, score, Symmetric(covariance), gram.diagonal())


def panels(events: Events, at: Point, times: Floats) -> Iterator[Piece]:
    """Share out the risk sets, whose times are given, among panels of bounded size."""
    sets, columns = events.reach, TimeColumns.of(at.design, times)
    eta, slopes = columns.predictors(at)
    is_event = np.zeros(len(eta), dtype=bool)
    is_event[sets.events] = True
    for span, rows in windows(sets.first, sets.last, len(sets)):
        first, last = sets.first[rows], sets.last[rows]
        weights = np.ones(len(rows)) if events.weights is None else events.weights[rows]
        table = log_risks(eta[rows], columns.covariates[:, rows], slopes, first, last, span)
        if events.stayers is not None:
            table += events.stayers.log_weights(span, rows)
        shift = (table if weights.all() else table[:, weights > 0]).max(axis=1)
        table -= shift[:, None]
        table[:, weights == 0] = np.minimum(table[:, weights == 0], HEADROOM)
        own_rows = np.flatnonzero(is_event[rows] & (last < span.stop))
        own_sets = last[own_rows] - span.start
        predictors = table[own_sets, own_rows]
        risk = np.exp(table, out=table)
        ties = Ties.of(sets.n_events[span], events.efron)
        dying = sum_by(own_sets, np.exp(predictors) * weights[own_rows], len(risk))
        steps = Steps(ties, events.by_set[span], risk @ weights, dying[ties.sets])
        shift += columns.centres @ slopes[:, span]
        own = own_sets, own_rows, events.by_row[rows[own_rows]], predictors
        yield Panel(columns, span, rows, weights, risk, shift, *own, steps)
