"""A Cox model for each transition between states, with a linear predictor of its own."""

from dataclasses import dataclass, replace
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np

from gamformula.arrays import Flags, Floats, Integers, Rows
from gamformula.design.blocks import sum_by
from gamformula.design.matrix import Design
from gamformula.errors import GamformulaError
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import Evaluation, Likelihood, Point, Working
from gamformula.likelihoods.cox import Cox
from gamformula.likelihoods.risk_sets import FollowUp


@dataclass(frozen=True, eq=False)
class MultiState(Likelihood):
    """One Cox likelihood of a long form, which has a row for each row and transition open to it.

    Stratum s of transition q is there the stratum `s * transitions + q`.

    Attributes
    ----------
    at_risk, moves : (transitions, rows)
        Whether each row is in the state that a transition leaves, and whether it ends by it.
    """

    follow_up: FollowUp
    at_risk: Flags
    moves: Flags
    weights: Floats | None = None
    ties: str = "efron"
    clusters: Integers | None = None

    conventions = Cox.conventions
    table_labels = Cox.table_labels
    shares_risk_sets = True

    def __reduce__(self) -> tuple[Any, ...]:
        own = self.follow_up, self.at_risk, self.moves, self.weights, self.ties, self.clusters
        return MultiState, own

    @cached_property
    def pairs(self) -> tuple[Integers, ...]:
        """The transition and the row of each row of the long form."""
        return self.at_risk.nonzero()

    @cached_property
    def long(self) -> Cox:
        transitions, rows = self.pairs
        follow_up, count = self.follow_up.take(rows), len(self.moves)
        strata = transitions + (0 if follow_up.strata is None else follow_up.strata * count)
        return Cox(
            replace(follow_up, strata=strata),
            self.moves[self.pairs],
            None if self.weights is None else self.weights[rows],
            self.ties,
            rows if self.clusters is None else self.clusters[rows],
        )

    @cached_property
    def _designs(self) -> WeakKeyDictionary[Design, Design]:
        return WeakKeyDictionary()

    def lengthened(self, at: Point) -> Point:
        """The same point in the long form."""
        (transitions, rows), design = self.pairs, at.design
        if design not in self._designs:
            marks = transitions == np.arange(len(self.moves))[:, None]
            self._designs[design] = design.take(rows).scaled(marks.astype(float))
        offset = None if at.offset is None else np.broadcast_to(at.offset, design.eta_shape)
        return Point(
            self._designs[design], None if offset is None else offset[self.pairs], at.params
        )

    def _wide(self, values: Floats) -> Floats:
        """Put values of the long form in shape (transitions, rows), with 0 where there is none."""
        wide = np.zeros(self.moves.shape)
        wide[self.pairs] = values
        return wide

    def _by_row(self, values: Floats) -> Floats:
        return sum_by(self.pairs[1], values.T, self.moves.shape[1]).T

    @property
    def nobs(self) -> float:
        return self.long.nobs

    def response(self) -> dict[str, Floats]:
        plain = Cox(self.follow_up, self.moves.sum(axis=0) > 0).response()
        return plain | {"status": np.arange(1.0, len(self.moves) + 1) @ self.moves}

    def evaluate(self, at: Point, information: bool = True) -> Evaluation:
        return self.long.evaluate(self.lengthened(at), information)

    def working(self, at: Point) -> Working:
        rows = self.long.working(self.lengthened(at))
        return Working(self._wide(rows.score), self._wide(rows.weight))

    def row_scores(self, at: Point) -> Floats:
        return self._by_row(self.long.row_scores(self.lengthened(at)))

    def fitted(self, at: Point) -> Floats:
        """Compute each row's expected number of each transition."""
        return self._wide(self.long.fitted(self.lengthened(at))).T

    def residuals(self, at: Point, kind: str) -> Floats:
        """A column for each transition, unless there is one for each coefficient."""
        found = self.long.residuals(self.lengthened(at), kind)
        return self._wide(found).T if found.ndim == 1 else self._by_row(found)

    def take(self, rows: Rows, units: Integers | None = None) -> Self:
        plain = Cox(self.follow_up, self.moves[0], self.weights, clusters=self.clusters)
        plain = plain.take(rows, units)
        own = self.at_risk[:, rows], self.moves[:, rows], plain.weights, self.ties, plain.clusters
        return type(self)(plain.follow_up, *own)

    def monotone_sides(self, design: Design) -> Floats:
        return self.long.monotone_sides(self.lengthened(Point(design, None, np.empty(0))).design)

    def centring_groups(self) -> Integers:
        return Cox(self.follow_up, self.moves[0]).centring_groups()

    def with_strata(self, codes: Integers) -> Self:
        return replace(self, follow_up=replace(self.follow_up, strata=codes))

    def as_risk_sets(self, at: Point) -> tuple[Likelihood, Point]:
        return self.long, self.lengthened(at)

    def units(self) -> Integers | None:
        return self.clusters

    def simulate(self, at: Point, dispersion: float, rng: np.random.Generator) -> Self:
        raise GamformulaError(
            'New histories cannot be drawn for these rows. Resample them, with kind="pairs".'
        )
