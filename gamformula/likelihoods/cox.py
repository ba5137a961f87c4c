"""Cox's partial likelihood."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gamformula.arrays import Flags, Floats, Integers, Rows
from gamformula.design.matrix import Design
from gamformula.design.symmetric import Symmetric
from gamformula.errors import GamformulaError
from gamformula.lazy import cached_property
from gamformula.likelihoods import table_labels
from gamformula.likelihoods.base import (
    NO_INFORMATION,
    Conventions,
    Evaluation,
    Likelihood,
    Point,
    Working,
)
from gamformula.likelihoods.chances import of_cumulative_hazard
from gamformula.likelihoods.conditional import deviance_residuals
from gamformula.likelihoods.event_times import draw_follow_up
from gamformula.likelihoods.exact_sets import Draws, arrange, draws
from gamformula.likelihoods.many_groups import has_many_groups
from gamformula.likelihoods.risk_sets import FollowUp, RiskSets, distinct, group_maxima
from gamformula.likelihoods.risk_sums import Events, OutOfRange, Piece, layers
from gamformula.likelihoods.sorted_rows import MANY_SETS, SortedRows
from gamformula.likelihoods.time_varying import TimeColumns, panels
from gamformula.room import check_table

TIES = ("efron", "breslow", "exact")
# How many pairs of row and tied risk set the exact likelihood lists at once.
EXACT_PAIRS = 1_000_000

_CONVENTIONS = Conventions(
    partial=True,
    absorbs_constant=True,
    residual_types=("martingale", "deviance", "coxsnell", "score", "schoenfeld"),
)


@dataclass(frozen=True, eq=False)
class Jumps:
    """The baseline hazard's jump at each of k risk sets.

    Attributes
    ----------
    log_hazard
        The logarithm of the jump, for a linear predictor of zero.
    relative_variance
        The jump's variance at known coefficients, over its square.
    slopes : (p, k)
        Minus the derivative of `log_hazard` in the coefficients: a mean of the columns.
    """

    log_hazard: Floats
    relative_variance: Floats
    slopes: Floats


@dataclass(frozen=True, eq=False)
class Cox(Likelihood):
    """The chance, at each event time, that those who had the event were the ones to have it.

    With exact ties the weights must be 0 or 1, and the baseline hazard, the fitted values and the
    martingale residuals are Breslow's, as in R.
    """

    follow_up: FollowUp
    is_event: Flags
    weights: Floats | None = None
    ties: str = "efron"
    clusters: Integers | None = None
    conventions = _CONVENTIONS
    table_labels = table_labels.COXPH
    shares_risk_sets = True

    @cached_property
    def sets(self) -> RiskSets:
        """The risk sets. An event of no weight makes none."""
        counted = self.is_event if self.weights is None else self.is_event & (self.weights > 0)
        return RiskSets.of(self.follow_up, counted)

    @property
    def is_censored(self) -> Flags:
        return ~self.is_event

    @property
    def set_times(self) -> Floats:
        """The time of each risk set."""
        return self.follow_up.times[self.sets.ranks]

    @cached_property
    def events(self) -> Events:
        """The events, with exact ties handled as Breslow handles them."""
        return Events.of(self.sets, self.ties == "efron", self.weights)

    @cached_property
    def _approximated(self) -> Events:
        """The events that `_exact` does not take care of."""
        if self.ties != "exact":
            return self.events
        return self.events.scaled((self.sets.n_events == 1).astype(float))

    @cached_property
    def _sorted_rows(self) -> SortedRows:
        return SortedRows(self._approximated)

    @property
    def nobs(self) -> float:
        return len(self.sets.events)

    def response(self) -> dict[str, Floats]:
        times, start = self.follow_up.times, self.follow_up.start
        columns = {} if start is None else {"start": times[start]}
        return columns | {"time": times[self.follow_up.stop], "status": self.is_event.astype(float)}

    def pieces(self, at: Point, events: Events) -> Iterator[Piece]:
        """Share out the risk sets."""
        if not len(self.sets):
            return iter(())
        return panels(events, at, self.set_times) if at.design.time_blocks else layers(events, at)

    def _exact(self, at: Point) -> Iterator[Draws]:
        """Treat each tied risk set as a matched set, where ties are exact."""
        if self.ties != "exact":
            return
        if at.design.time_blocks:
            raise GamformulaError('tv() terms need ties="efron" or "breslow", not "exact".')
        sets, eta = self.sets, at.eta()
        for some in sets.batches(sets.tied, EXACT_PAIRS):
            members, rows = sets.members(some)
            if self.weights is not None:
                members, rows = members[self.weights[rows] > 0], rows[self.weights[rows] > 0]
            is_case = self.is_event[rows] & (sets.last[rows] == some[members])
            for batch in arrange(members, rows, is_case):
                yield draws(batch, eta)

    def _sum(self, at: Point, events: Events, information: bool) -> Evaluation:
        try:
            parts = (piece.evaluate(information) for piece in self.pieces(at, events))
            if (first := next(parts, None)) is not None:
                return sum(parts, first)
            deviance = 0.0
        except OutOfRange:
            deviance, information = np.inf, information and not has_many_groups(at.design)
        p = at.design.width
        empty = Symmetric(np.zeros((p, p))) if information else NO_INFORMATION
        return Evaluation(deviance, np.zeros(p), empty, np.zeros(p))

    def evaluate(self, at: Point, information: bool = True) -> Evaluation:
        sorts = len(self.sets) > MANY_SETS and self.sets.before is None and not self.events.stayers
        total = None
        if sorts and not (at.design.time_blocks or has_many_groups(at.design)):
            total = self._sorted_rows.evaluate(at, information)
        total = total or self._sum(at, self._approximated, information)
        for drawn in self._exact(at):
            total += drawn.evaluate(at, np.ones(len(drawn.batch.sets)), information)
        return total

    def evaluate_scaled(self, at: Point, factors: Floats) -> Evaluation:
        """Evaluate with each risk set's term times a factor, and exact ties as Breslow's."""
        return self._sum(at, self.events.scaled(factors), True)

    def working(self, at: Point) -> Working:
        n, events = at.design.n_rows, self._approximated
        expected, squares = np.zeros(n), np.zeros(n)
        for piece in self.pieces(at, events):
            expected[piece.rows] += piece.expected()
            squares[piece.rows] += piece.squares()
        if self.weights is not None:
            expected *= self.weights
            squares *= self.weights**2
        score, weight = events.by_row - expected, expected - squares
        for drawn in self._exact(at):
            score += drawn.by_row(drawn.residuals, n)
            weight += drawn.by_row(drawn.inclusion * (1 - drawn.inclusion), n)
        return Working(score, np.maximum(weight, 0))

    def fitted(self, at: Point) -> Floats:
        """Compute each row's expected number of events."""
        return self._expected(at, self.events)

    def _expected(self, at: Point, events: Events) -> Floats:
        expected = np.zeros(at.design.n_rows)
        for piece in self.pieces(at, events):
            expected[piece.rows] += piece.expected()
        return expected

    def _event_columns(self, at: Point) -> Floats:
        """The columns of each event at its own time, shape (events, p)."""
        rows = self.sets.events
        values = at.design.take(rows).dense()
        if at.design.time_blocks:
            columns = TimeColumns.of(at.design, self.set_times)
            covariates = columns.covariates[:, rows] + columns.centres[:, None]
            for where, basis, own in zip(columns.positions, columns.bases, covariates, strict=True):
                values[:, where] = (basis[:, self.sets.event_sets] * own).T
        return values

    def _score_residuals(self, at: Point) -> Floats:
        sets, events = self.sets, self._approximated
        check_table(at.design.n_rows, at.design.width)
        scores = np.zeros((at.design.n_rows, at.design.width))
        means = np.zeros((at.design.width, len(sets)))
        for piece in self.pieces(at, events):
            scores[piece.rows] -= piece.compensator()
            means[:, piece.span] += piece.means()
        counted = events.by_set[sets.event_sets, None] > 0
        scores[sets.events] += counted * (self._event_columns(at) - means.T[sets.event_sets])
        for drawn in self._exact(at):
            shares = drawn.centred(drawn.columns(at)) * drawn.residuals
            scores += drawn.by_row(shares, len(scores)).T
        return scores

    def row_scores(self, at: Point) -> Floats:
        scores = self._score_residuals(at)
        return scores if self.weights is None else scores * self.weights[:, None]

    def _schoenfeld(self, at: Point) -> Floats:
        check_table(at.design.n_rows, at.design.width)
        means = np.zeros((at.design.width, len(self.sets)))
        for piece in self.pieces(at, self.events):
            means[:, piece.span] += piece.means()
        residuals = np.full((at.design.n_rows, at.design.width), np.nan)
        residuals[self.sets.events] = self._event_columns(at) - means.T[self.sets.event_sets]
        return residuals

    def chances(self, at: Point, dispersion: float) -> Floats:
        return of_cumulative_hazard(self.fitted(at), self.is_event)

    def residuals(self, at: Point, kind: str) -> Floats:
        """Compute residuals. Schoenfeld's are NaN where a row has no event."""
        if kind == "score":
            return self._score_residuals(at)
        if kind == "schoenfeld":
            return self._schoenfeld(at)
        expected = self.fitted(at)
        if kind == "deviance":
            return deviance_residuals(self.is_event.astype(float), expected)
        return expected if kind == "coxsnell" else self.is_event - expected

    def jumps(self, at: Point) -> Jumps:
        """Estimate the baseline hazard."""
        k = len(self.sets)
        check_table(k, at.design.width, "event times")
        jumps = Jumps(np.empty(k), np.empty(k), np.empty((at.design.width, k)))
        for piece in self.pieces(at, self.events):
            own = np.flatnonzero(piece.steps.weight)
            sets, hazard = np.arange(k)[piece.span][own], piece.steps.hazard[own]
            jumps.log_hazard[sets] = np.log(hazard) - piece.log_scale()[own]
            jumps.relative_variance[sets] = piece.steps.second[0][own] / hazard**2
            jumps.slopes[:, sets] = piece.slopes()[:, own]
        return jumps

    def jump_influence(self, at: Point, pulls: Floats) -> Floats:
        """How far each row moves the sum of the log jumps times `pulls`, at known coefficients."""
        events = self.events.scaled(pulls / self.events.by_set)
        expected = self._expected(at, events)
        return events.by_row - (expected if self.weights is None else expected * self.weights)

    def monotone_sides(self, design: Design) -> Floats:
        """Mark, by +1 or -1, the columns in which no one outlasting an event goes beyond it."""
        sets, sides = self.sets, np.zeros(design.width)
        present = sets.last < len(sets)
        rows = np.flatnonzero(present if self.weights is None else present & (self.weights > 0))
        varying = [j for at, _ in design.time_blocks for j in at]
        for j in np.setdiff1d(np.arange(design.width if len(rows) else 0), varying):
            ranks = distinct(design.matvec(np.eye(1, design.width, j)[0]))[1]
            for side in (1, -1):
                # Earlier strata are lifted above later ones, so that one scan serves them all.
                keys = side * ranks - 2.0 * design.n_rows * sets.heads[sets.last]
                leaving = group_maxima(keys[rows], sets.last[rows], len(sets))
                largest = np.maximum.accumulate(leaving[::-1])[::-1]
                if (keys[sets.events] == largest[sets.event_sets]).all():
                    sides[j] += side
        return sides

    def take(self, rows: Rows, units: Integers | None = None) -> Self:
        weights = None if self.weights is None else self.weights[rows]
        clusters = None
        if self.clusters is not None:
            clusters = self.clusters[rows] if units is None else units
        return replace(
            self,
            follow_up=self.follow_up.take(rows),
            is_event=self.is_event[rows],
            weights=weights,
            clusters=clusters,
        )

    def centring_groups(self) -> Integers:
        strata = self.follow_up.strata
        return np.zeros(len(self.is_event), dtype=np.intp) if strata is None else strata

    def with_strata(self, codes: Integers) -> Self:
        return replace(self, follow_up=replace(self.follow_up, strata=codes))

    def as_risk_sets(self, at: Point) -> tuple[Likelihood, Point]:
        return self, at

    def units(self) -> Integers | None:
        return self.clusters

    def simulate(self, at: Point, dispersion: float, rng: np.random.Generator) -> Self:
        return self.simulate_about(at, at, dispersion, rng)

    def simulate_about(
        self, estimate: Point, at: Point, dispersion: float, rng: np.random.Generator
    ) -> Self:
        # Only the linear predictor matters, and the columns of many groups would be costly.
        if not estimate.design.time_blocks:
            estimate = estimate.along(np.empty((estimate.design.width, 0)))
        log_hazard = self.jumps(estimate).log_hazard
        drawn = draw_follow_up(self.follow_up, self.is_event, self.sets, log_hazard, at, rng)
        return replace(self, follow_up=drawn[0], is_event=drawn[1])
