"""The full likelihood of a hazard whose logarithm is piecewise linear in time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from math import factorial
from typing import Self

import numpy as np

from gamformula.arrays import Flags, Floats, Integers, Rows
from gamformula.design.blocks import TimeBlock
from gamformula.design.hinge import HingeBlock
from gamformula.design.matrix import Design
from gamformula.design.symmetric import Symmetric
from gamformula.lazy import cached_property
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
from gamformula.likelihoods.cox import Cox
from gamformula.likelihoods.event_times import censoring_ranks
from gamformula.likelihoods.risk_sets import FollowUp

# Below this the closed forms of the integrals cancel, and a series takes over.
SMALL_EXPONENT = 0.1
# Stretches of time are taken together, while their number times the rows is at most this.
CELLS_AT_ONCE = 4_000
_SERIES = [1 / (factorial(k) * (k + 3)) for k in range(9, -1, -1)]


def power_integrals(z: Floats) -> tuple[Floats, Floats, Floats]:
    """Integrate s^m exp(z s) over s from 0 to 1, for m = 0, 1 and 2."""
    end, small = np.exp(z), np.abs(z) < SMALL_EXPONENT
    # Integration by parts links them. It is stable downwards for small z, and else upwards.
    # Horner's rule in place, since `np.polyval` makes two new arrays for each term.
    square = np.full(z.shape, _SERIES[0])
    for coefficient in _SERIES[1:]:
        square *= z
        square += coefficient
    line = (end - z * square) / 2
    series = end - z * line, line, square
    if small.all():
        return series
    z = np.where(small, 1, z)
    flat = (end - 1) / z
    line = (end - flat) / z
    closed = flat, line, (end - 2 * line) / z
    first, second, third = (np.where(small, *both) for both in zip(series, closed, strict=True))
    return first, second, third


@dataclass(frozen=True, eq=False)
class Stretches:
    """Stretches of time, in the s-th of which column j is `columns[j] * (level + slope u)[s, j]`.

    Here u is the time left until `ends[s]`. `moments[m, s]` is the integral of u^m times the
    hazard, over the time that each of `rows` spends in the stretch.
    """

    ends: Floats
    rows: Integers
    columns: Floats
    level: Floats
    slope: Floats
    moments: Floats

    def products(self, weights: Floats) -> Floats:
        """Integrate the hazard times each column, and times u too, and sum with each of `weights`.

        `weights` has shape (q, all rows), and the result (2, stretches, q, p).
        """
        sums: Floats = (self.moments[:, :, None] * weights[:, self.rows]) @ self.columns.T
        return self.level[:, None] * sums[:2] + self.slope[:, None] * sums[1:]

    def information(self, weights: Floats) -> Floats:
        """Integrate the hazard times each product of two columns, summed over the rows."""
        moments, columns = (self.moments * weights[self.rows])[:, :, None], self.columns
        level, moving = self.level[:, None], np.flatnonzero(self.slope[0])
        total: Floats = (level * level.swapaxes(1, 2) * (columns * moments[0] @ columns.T)).sum(0)
        timed = self.slope[:, moving, None] * columns[moving]
        mixed = (level * (timed * moments[1] @ columns.T)).sum(axis=0)
        total[moving] += mixed
        total[:, moving] += mixed.T
        total[moving[:, None], moving] += (timed * moments[2] @ timed.swapaxes(1, 2)).sum(axis=0)
        return total


@dataclass(frozen=True, eq=False)
class LogHazard:
    """Each row's log hazard: the offset, plus the sum of beta[j] * columns[j] * (knots[j] - t)+.

    A column that does not change with time has NaN for its knot.
    """

    columns: Floats
    knots: Floats
    beta: Floats
    offset: Floats | None

    @classmethod
    def of(cls, at: Point) -> "LogHazard":
        """Read a design, whose hinge blocks change with time."""
        design = at.design
        columns, knots = np.empty((design.width, design.n_rows)), np.full(design.width, np.nan)
        columns[design.positions] = design.values
        for places, block in design.coded:
            if isinstance(block, HingeBlock):
                columns[places], knots[places] = block.scale, block.knot
            else:
                columns[places] = block.dense()
        return cls(columns, knots, at.beta, at.offset)

    def at(self, times: Floats) -> tuple[Floats, Floats]:
        """The log hazard at a time for each row, and its gradient, shape (p, rows)."""
        basis, timed = self.columns.copy(), ~np.isnan(self.knots)
        basis[timed] *= np.maximum(self.knots[timed, None] - times, 0)
        return self.beta @ basis + (0 if self.offset is None else self.offset), basis

    def _breaks(self, more: Floats) -> Floats:
        return np.unique(np.concatenate([[0], self.knots[~np.isnan(self.knots)], more]))

    def stretches(
        self, start: Floats, stop: Floats, cuts: Floats | None = None
    ) -> Iterator[Stretches]:
        """Cut each row's follow-up at the knots, and at `cuts`."""
        breaks = self._breaks(np.append([] if cuts is None else cuts, stop.max(initial=0)))
        count = max(CELLS_AT_ONCE // max(len(stop), 1), 1)
        for first in range(0, len(breaks) - 1, count):
            some = breaks[first : first + count + 1, None]
            begin, end = some[:-1], some[1:]
            rows = np.flatnonzero((stop > begin[0]) & (start < end[-1]))
            last = np.minimum(stop[rows], end)
            near, length = end - last, np.maximum(last - np.maximum(start[rows], begin), 0)
            level = np.where(np.isnan(self.knots), 1, np.maximum(self.knots - end, 0))
            columns, slope = self.columns.take(rows, axis=1), (self.knots >= end).astype(float)
            height, rise = (self.beta * np.array([level, slope])) @ columns
            height += rise * near + (0 if self.offset is None else self.offset[rows])
            flat, line, square = power_integrals(rise * length)
            line, square = line * length, square * length**2
            moments = np.array([flat, near * flat + line, near * (near * flat + 2 * line) + square])
            moments *= np.exp(height, where=length > 0, out=np.zeros(length.shape)) * length
            yield Stretches(end[:, 0], rows, columns, level, slope, moments)

    def cumulative(self, start: Floats, stop: Floats) -> tuple[Floats, Floats]:
        """The integral of each row's hazard, and its gradient, shape (p, rows)."""
        total, gradient = np.zeros(len(stop)), np.zeros(self.columns.shape)
        for part in self.stretches(start, stop):
            total[part.rows] += part.moments[0].sum(axis=0)
            factors = part.level.T @ part.moments[0] + part.slope.T @ part.moments[1]
            gradient[:, part.rows] += part.columns * factors
        return total, gradient

    def passage(self, levels: Floats) -> Floats:
        """The time at which each row's cumulative hazard reaches its level."""
        breaks, left, times = self._breaks(np.empty(0)), levels.copy(), np.full(len(levels), np.nan)
        for begin, end in pairwise([*breaks.tolist(), np.inf]):
            hazard = np.exp(self.at(np.full(len(left), begin))[0])
            rate = -np.where(self.knots >= end, self.beta, 0) @ self.columns
            even = left / hazard
            wait = np.where(rate == 0, even, np.log1p(rate * even) / rate)
            reached = np.isnan(times) & (wait <= end - begin)
            times[reached] = begin + wait[reached]
            left -= hazard * (end - begin) * power_integrals(rate * (end - begin))[0]
        return times


@dataclass(frozen=True, eq=False)
class Hazard(Likelihood):
    """The sum over the rows of log h at an event, less the integral of h from `start` to `stop`."""

    start: Floats
    stop: Floats
    is_event: Flags
    weights: Floats | None = None
    conventions = Conventions(residual_types=("martingale", "deviance", "coxsnell"))

    @cached_property
    def _prior(self) -> Floats:
        return np.ones(len(self.stop)) if self.weights is None else self.weights

    @cached_property
    def _observed(self) -> Floats:
        return np.where(self.is_event, self._prior, 0)

    @cached_property
    def _exit(self) -> Floats:
        """`stop`; but a row of no weight is never at risk, so that it cannot spoil a sum."""
        return np.where(self._prior > 0, self.stop, 0)

    @property
    def nobs(self) -> float:
        return int(np.count_nonzero(self._prior))

    def response(self) -> dict[str, Floats]:
        columns = {"start": self.start} if self.start.any() else {}
        return columns | {"time": self.stop, "status": self.is_event.astype(float)}

    def evaluate(self, at: Point, information: bool = True) -> Evaluation:
        curve = LogHazard.of(at)
        logs, basis = curve.at(self.stop)
        loglik, score = float(self._observed @ logs), basis @ self._observed
        matrix = np.zeros((len(score), len(score)))
        for part in curve.stretches(self.start, self._exit):
            loglik -= float((part.moments[0] @ self._prior[part.rows]).sum())
            score -= part.products(self._prior[None])[0, :, 0].sum(axis=0)
            if information:
                matrix += part.information(self._prior)
        return Evaluation(-2 * loglik, score, Symmetric(matrix) if information else NO_INFORMATION)

    def time_knot_sums(
        self, at: Point, knots: Floats, covariates: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """For each of k knots, and the q columns `covariates * (knot - t)+`, by running sums.

        Gives their scores (k, q), their information (k, q, q), and that with the design (k, q, p).
        """
        weighted, found = covariates * self._prior, []
        for part in LogHazard.of(at).stretches(self.start, self._exit, knots):
            own = part.moments.swapaxes(0, 1)[:, :, None] * weighted[:, part.rows]
            squares, products = own @ covariates[:, part.rows].T, part.products(weighted)
            found.append((part.ends, own.sum(axis=3), squares, products.swapaxes(0, 1)))
        ends, totals, squares, products = map(np.concatenate, zip(*found, strict=True))
        # In a stretch that ends by the knot, (knot - t)+ is (knot - end) plus the time left, u.
        before, gaps = knots[:, None] >= ends, np.maximum(knots[:, None] - ends, 0)
        line, square = np.dstack([gaps, before]), np.dstack([gaps**2, 2 * gaps, before])
        events = np.flatnonzero(self.is_event)
        observed = np.maximum(knots[:, None] - self.stop[events], 0) @ weighted[:, events].T
        return (
            observed - np.tensordot(line, totals[:, :2]),
            np.tensordot(square, squares),
            np.tensordot(line, products),
        )

    def first_step(self, design: Design, offset: Floats | None) -> tuple[Floats, Evaluation]:
        """Start from the constant hazard that fits best, whatever the unit of time."""
        curve = LogHazard.of(Point(design, offset, np.zeros(design.width)))
        exposure = self._prior @ curve.cumulative(self.start, self._exit)[0]
        fixed, params = np.isnan(curve.knots), np.zeros(design.width)
        if (level := curve.columns[fixed]).size:
            rate = np.full(design.n_rows, np.log(self._observed.sum() / exposure))
            rate = np.nan_to_num(rate, neginf=0, posinf=0)
            params[fixed] = np.linalg.lstsq(level.T, rate, rcond=None)[0]
        return params, self.evaluate(Point(design, offset, params))

    def fitted(self, at: Point) -> Floats:
        """Compute each row's expected number of events."""
        return LogHazard.of(at).cumulative(self.start, self.stop)[0]

    def working(self, at: Point) -> Working:
        expected = self._prior * LogHazard.of(at).cumulative(self.start, self._exit)[0]
        return Working(self._observed - expected, expected)

    def row_scores(self, at: Point) -> Floats:
        curve = LogHazard.of(at)
        expected = curve.cumulative(self.start, self._exit)[1] * self._prior
        return (curve.at(self.stop)[1] * self._observed - expected).T

    def chances(self, at: Point, dispersion: float) -> Floats:
        return of_cumulative_hazard(self.fitted(at), self.is_event)

    def residuals(self, at: Point, kind: str) -> Floats:
        expected = self.fitted(at)
        if kind == "deviance":
            return deviance_residuals(self.is_event.astype(float), expected)
        return expected if kind == "coxsnell" else self.is_event - expected

    def _follow_up(self) -> FollowUp:
        return FollowUp.of(self.stop, self.start if self.start.any() else None, None)

    def as_risk_sets(self, at: Point) -> tuple[Likelihood, Point]:
        log_hazard = LogHazard.of(at)
        times, codes = np.unique(self.stop, return_inverse=True)
        columns, knots = log_hazard.columns, log_hazard.knots
        fixed, hinges = np.flatnonzero(np.isnan(knots)), (knots - times[:, None]).clip(0)
        timed = tuple(
            (j, TimeBlock(codes=codes, table=hinges[:, j], times=times, scale=columns[j.item()]))
            for j in np.argwhere(~np.isnan(knots))
        )
        cox = Cox(self._follow_up(), self.is_event, self.weights)
        return cox, Point(Design(columns[fixed], fixed, timed), at.offset, at.beta)

    def take(self, rows: Rows, units: Integers | None = None) -> Self:
        weights = None if self.weights is None else self.weights[rows]
        return type(self)(self.start[rows], self.stop[rows], self.is_event[rows], weights)

    def simulate(self, at: Point, dispersion: float, rng: np.random.Generator) -> Self:
        curve = LogHazard.of(at)
        spent = curve.cumulative(np.zeros(len(self.start)), self.start)[0]
        times = curve.passage(spent + rng.exponential(size=len(spent)))
        follow_up = self._follow_up()
        limits = follow_up.times[censoring_ranks(follow_up, self.is_event, rng)]
        return replace(self, stop=np.minimum(times, limits), is_event=times <= limits)
