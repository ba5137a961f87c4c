"""The chances that a Cox model gives new subjects, with the uncertainty of its baseline."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev

from gamformula.arrays import Floats, Integers
from gamformula.design.blocks import sum_by
from gamformula.design.frames import as_frame
from gamformula.design.matrix import Design
from gamformula.design.recipe import NewRows, Recipe
from gamformula.errors import GamformulaError, listing, warn
from gamformula.fitting.model import FittedModel
from gamformula.formula.expressions import parse_expression
from gamformula.formula.terms import called
from gamformula.inference.influence import scores_along
from gamformula.inference.linearised import Linearised, total
from gamformula.inference.occupancy import Reading, Transitions, occupancy
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import Point
from gamformula.likelihoods.cox import Cox
from gamformula.likelihoods.risk_sets import by_stratum
from gamformula.survival.baseline import Baseline
from gamformula.survival.histories import INITIAL_STATE
from gamformula.tools.absolute_risk import DRAWN_TIMES, Prognosis, in_chunks
from gamformula.tools.baseline_hazard import baseline_of
from gamformula.tools.long_form import event_levels, long_form
from gamformula.tools.new_rows import Target, target_of
from gamformula.tools.prediction import point_at

# On cells of the linear predictor this wide, so many nodes interpolate any curve to about 1e-11.
CELL_WIDTH, NODES = 0.5, 10


class Leg(NamedTuple):
    """Some rows' exposure to one transition, at these of the baseline's times."""

    transition: int
    at: Point
    places: Integers


@dataclass(frozen=True, eq=False)
class CoxPrognosis(Prognosis):
    """Curves that step at the baseline's jumps."""

    steps = True

    @property
    def baseline(self) -> Baseline:
        return baseline_of(self.model)

    @property
    def transitions(self) -> Transitions:
        """Stratum s of transition q is the baseline's stratum `s * len(transitions) + q`."""
        return transitions_of(self.model.recipe) or [(0, 1)]

    @property
    def states(self) -> tuple[str, ...]:
        return (
            (INITIAL_STATE, *event_levels(self.model)[1:]) if self.model.recipe.predictors else ()
        )

    def points(self, at: Point) -> list[Point]:
        """The rows as each transition sees them."""
        if not at.design.has_several:
            return [at]
        offset = None if at.offset is None else np.atleast_2d(at.offset)[0]
        marks = np.eye(len(self.transitions))[..., None]
        return [Point(at.design.scaled(own), offset, at.params) for own in marks]

    def _timeless(self, n_rows: int) -> Recipe:
        """The baseline holds the bases of `tv` terms, so any time will do to build the columns."""
        recipe, any_time = self.model.recipe, parse_expression(f"rep(0, {n_rows})")
        return replace(recipe, formula=replace(recipe.formula, response=any_time))

    def replay(self, frame: pd.DataFrame, strata: bool) -> NewRows:
        """Make the columns of new rows, without warnings."""
        varying = bool(self.baseline.bases)
        recipe = self._timeless(len(frame)) if varying else self.model.recipe
        return recipe.replay(frame, self.model.call.environment, response=varying, strata=strata)

    def target(self, newdata: Any) -> Target:
        if newdata is None or not self.baseline.bases:
            return target_of(self.model, newdata, strata=True)
        frame = as_frame(newdata)
        return target_of(self.model, frame, self._timeless(len(frame)), response=True, strata=True)

    def legs(self, at: Point, stratum: int, start: float, stop: float) -> list[Leg]:
        """The exposure over (start, stop] of some rows that share a stratum."""
        first = stratum * len(self.transitions)
        return [
            Leg(q, point, self.baseline.places(first + q, start, stop))
            for q, point in enumerate(self.points(at))
        ]

    def tabulated(self, legs: Sequence[Leg]) -> tuple[Floats, list[Integers], Floats]:
        """Give the times of all legs, those of each among them, and the hazards at them."""
        own = [self.baseline.grid_times[leg.places] for leg in legs]
        times = own[0] if len(own) == 1 else np.unique(np.concatenate(own))
        columns: list[Integers] = [times.searchsorted(each) for each in own]
        hazards = np.zeros((len(self.transitions), len(times), legs[0].at.design.n_rows))
        for leg, where in zip(legs, columns, strict=True):
            # No chance outlasts a hazard this large, and an infinite one would spoil the sums.
            hazards[leg.transition, where] = self.baseline.hazards(leg.at, leg.places).clip(0, 1e9)
        return times, columns, hazards

    def read(self, legs: Sequence[Leg], reading: Reading) -> Linearised:
        """Read the curves of rows that have these legs."""
        baseline = self.baseline
        counts = (baseline.counts[1, leg.places] > 0 for leg in legs)
        early = (baseline.grid_times[leg.places] <= reading.times.max() for leg in legs)
        kept = zip(legs, counts, early, strict=True)
        legs = [leg._replace(places=leg.places[some & soon]) for leg, some, soon in kept]
        times, columns, hazards = self.tabulated(legs)
        values, slopes = occupancy(hazards, times, self.transitions, reading)
        slopes = np.moveaxis(slopes * hazards, 3, 0)
        pulls = [slopes[:, :, leg.transition, at] for leg, at in zip(legs, columns, strict=True)]
        in_params = [
            baseline.in_params(leg.at, leg.places, own)
            for leg, own in zip(legs, pulls, strict=True)
        ]
        places = np.concatenate([leg.places for leg in legs])
        return Linearised(values.T, np.sum(in_params, axis=0), np.concatenate(pulls, 2), places)

    def _parts(
        self, at: Point, stratum: int, reading: Reading
    ) -> Iterator[tuple[Integers, Linearised]]:
        count, legs = len(self.transitions), self.legs(at.take(slice(1)), stratum, -np.inf, np.inf)
        jumps = count * sum(len(leg.places) for leg in legs)
        cells = (len(reading) + count**2) * (jumps + len(at.params))
        for some in in_chunks(np.arange(at.design.n_rows), cells):
            yield some, self.read(self.legs(at.take(some), stratum, -np.inf, np.inf), reading)

    def parts(self, rows: NewRows, reading: Reading) -> Iterator[tuple[Integers, Linearised]]:
        at = point_at(self.model, rows)
        for stratum, own in by_stratum(strata_of(rows)):
            for some, part in self._parts(at.take(own), stratum, reading):
                yield own[some], part

    def mean(self, rows: NewRows, reading: Reading, shares: Floats) -> Linearised:
        whole, means = point_at(self.model, rows), []
        for stratum, own in by_stratum(strata_of(rows)):
            at, weights = whole.take(own), shares[own]
            if not (self.states or self.baseline.bases):
                at, weights = _condensed(at, weights)
            parts = (
                part.weighted(weights[some]) for some, part in self._parts(at, stratum, reading)
            )
            means.append(reduce(lambda so_far, part: total([so_far, part]), parts))
        return total(means)

    def by_row(self, rows: NewRows, reading: Reading, errors: bool) -> tuple[Floats, Floats]:
        if reading.area or self.states:
            return super().by_row(rows, reading, errors)
        at = point_at(self.model, rows)
        hazards, variances = self.cumulative(at, strata_of(rows), reading.times, None, errors)
        values = -np.expm1(-hazards) if reading.states[0] else np.exp(-hazards)
        return values, variances * np.exp(-2 * hazards)

    def cumulative(
        self, at: Point, strata: Integers, times: Floats, start: float | None, errors: bool = True
    ) -> tuple[Floats, Floats]:
        """Each row's cumulative hazard at each time, and R's variance, without its whole curve."""
        found = np.zeros((2, len(strata) * len(times)))
        for cells in in_chunks(np.arange(found.shape[1]), at.design.width):
            rows, columns = np.divmod(cells, len(times))
            starts = None if start is None else np.full(len(cells), start)
            hazards, variances, gradient = self.baseline.expected(
                at.take(rows), times[columns], starts, strata[rows]
            )
            if errors:
                variances += self.model.covariance.of_rows(Design.of_columns(gradient))
            found[:, cells] = hazards, variances
        hazards, variances = found.reshape(2, len(strata), len(times))
        return hazards, variances

    def check(self, rows: NewRows, reading: Reading, errors: bool) -> None:
        super().check(rows, reading, errors)
        ends = [self.last_time(stratum) for stratum in np.unique(strata_of(rows)).tolist()]
        if (late := reading.times > min(ends, default=np.inf)).any():
            warn(
                f"Follow-up ends at {min(ends):g}{' in one stratum' if len(ends) > 1 else ''}. The "
                f"curves are carried on flat to {listing(f'{t:g}' for t in reading.times[late])}, "
                "which understates the risk."
            )

    def drawn_times(self) -> Floats:
        strata = np.unique(np.flatnonzero(self.baseline.records) // len(self.transitions))
        last = min(map(self.last_time, strata.tolist()))
        jumps = np.unique(self.baseline.grid_times[self.baseline.counts[1] > 0])
        times = np.union1d([0, last], jumps[jumps < last])
        return times if len(times) <= 3 * DRAWN_TIMES else np.linspace(0, last, DRAWN_TIMES)

    def last_time(self, stratum: int) -> float:
        """The end of follow-up in a stratum."""
        count = len(self.transitions)
        places = np.concatenate([self.baseline.places(stratum * count + q) for q in range(count)])
        if not len(places):
            level = self.model.recipe.strata_levels[stratum]
            raise GamformulaError(f"Some rows are in a stratum that has no weight: {level}.")
        return float(self.baseline.grid_times[places].max())

    @cached_property
    def _jackknifes(self) -> bool:
        """Whether the baseline's variance must allow for clusters or sampling weights."""
        model, call = self.model, self.model.call
        clustered = any(called(node) == "cluster" for node in call.formula.variables)
        repeated = call.keywords.get("id") is not None and not self.states
        given = clustered or repeated or call.robust or call.keywords["weights"] is not None
        if not (given and model.is_robust) or model.recipe.bars:
            return False
        if not model.has_rows or model.is_survey or len(model.clusterings) > 1:
            warn(
                "These limits allow for the clusters or weights in the coefficients, but not in "
                "the baseline hazard. That needs the fit's rows, and at most one clustering."
            )
            return False
        return True

    def variances(self, found: Linearised) -> Floats:
        if self._jackknifes:
            return np.array([(self.loadings(row) ** 2).sum(axis=1) for row in found.rows()])
        spread = self.baseline.jumps.relative_variance[found.places]
        return super().variances(found) + found.in_jumps**2 @ spread

    @cached_property
    def _long(self) -> FittedModel:
        return long_form(self.model)

    @cached_property
    def _root(self) -> Floats:
        return self.model.covariance.full_factor()

    def loadings(self, row: Linearised) -> Floats:
        """One row's dependence on independent sources of unit variance: shape (m, sources)."""
        in_jumps = sum_by(row.places, row.in_jumps[0], len(self.baseline.grid))
        if not self._jackknifes:
            in_jumps *= np.sqrt(self.baseline.jumps.relative_variance)
            return np.hstack([in_jumps, row.in_params[0] @ self._root])
        # The infinitesimal jackknife: how far each unit moves the coefficients and the baseline.
        solution, clusters = self._long.solution, self._long.clusters
        directions = solution.inverse @ solution.coordinates.pull(row.in_params[0]).T
        cox = cast(Cox, solution.working.likelihood)
        order = self.baseline.set_places(cox)
        moves = scores_along(solution, directions).T
        moves += [cox.jump_influence(solution.at, pulls[order]) for pulls in in_jumps]
        if clusters is not None:
            moves = sum_by(clusters, moves, int(clusters.max()) + 1)
        # As in the sandwich, the penalty stands for the bias of smoothing.
        return np.hstack([moves, directions.T * np.sqrt(solution.working.ridge)])


def transitions_of(recipe: Recipe) -> Transitions:
    """The state that each linear predictor leaves and the one that it enters, counted from 0."""
    ends = (own.name.split(":") for own in recipe.predictors)
    return [(int(left) - 1, int(entered) - 1) for left, entered in ends]


def strata_of(rows: NewRows) -> Integers:
    return np.zeros(rows.design.n_rows, dtype=np.intp) if rows.strata is None else rows.strata.codes


def _condensed(at: Point, shares: Floats) -> tuple[Point, Floats]:
    """A few rows, and their shares, with the same mean curve and gradient as many.

    A curve is a smooth function of the linear predictor, so each row is shared out among the nodes
    that interpolate it. The cost of a mean is then not rows times jumps.
    """
    scaled = at.eta() / CELL_WIDTH
    cells, codes = np.unique(np.floor(scaled), return_inverse=True)
    if len(cells) * NODES >= len(shares):
        return at, shares
    nodes, within = chebyshev.chebpts1(NODES), 2 * (scaled - cells[codes]) - 1
    to_nodes = np.linalg.inv(chebyshev.chebvander(nodes, NODES - 1))
    parts = (chebyshev.chebvander(within, NODES - 1) @ to_nodes).T * shares
    weights = sum_by(codes, parts, len(cells)).ravel()
    sums = np.hstack([at.design.group_sums(part, codes, len(cells)) for part in parts])
    design = Design.of_columns(sums / np.where(weights == 0, 1, weights))
    eta = (cells + (nodes[:, None] + 1) / 2).ravel() * CELL_WIDTH
    return Point(design, eta - design.matvec(at.beta), at.params), weights
