"""Partial likelihoods for one of several competing causes."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from gamformula.arrays import Flags, Floats, Integers, Rows
from gamformula.design.blocks import sum_by
from gamformula.design.matrix import Design
from gamformula.errors import GamformulaError
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import Likelihood, Point
from gamformula.likelihoods.cox import Cox
from gamformula.likelihoods.densities import is_whole
from gamformula.likelihoods.risk_sets import RiskSets
from gamformula.likelihoods.risk_sums import Events
from gamformula.likelihoods.stayers import Stayers


@dataclass(frozen=True, eq=False)
class CauseSpecific(Cox):
    """Cox's likelihood, in which `competing` events end follow-up as censoring does."""

    competing: Flags = field(kw_only=True)

    @property
    def is_censored(self) -> Flags:
        return ~(self.is_event | self.competing)

    def take(self, rows: Rows, units: Integers | None = None) -> Self:
        return replace(super().take(rows, units), competing=self.competing[rows])

    def simulate_about(
        self, estimate: Point, at: Point, dispersion: float, rng: np.random.Generator
    ) -> Self:
        raise GamformulaError(
            "A model of one cause says nothing of the others, so it cannot draw a response. "
            'Resample the rows, with kind="pairs".'
        )


@dataclass(frozen=True, eq=False)
class FineGray(CauseSpecific):
    """Fine and Gray's weighted partial likelihood for the hazard of a cumulative incidence.

    The chance of no censoring is Kaplan and Meier's within each stratum, just before each time.
    No row may enter late.
    """

    def response(self) -> dict[str, Floats]:
        return super().response() | {"competing": self.competing.astype(float)}

    @cached_property
    def _prior(self) -> Floats:
        return np.ones(len(self.is_event)) if self.weights is None else self.weights

    @cached_property
    def ranking(self) -> Cox:
        """The likelihood in which those with a competing event outlast everybody."""
        stop = np.where(self.competing, len(self.follow_up.times) - 1, self.follow_up.stop)
        follow_up = replace(self.follow_up, stop=stop)
        return Cox(follow_up, self.is_event, self.weights, self.ties, self.clusters)

    @cached_property
    def _censoring(self) -> tuple[RiskSets, Floats, Floats]:
        """The risk sets of the censoring, the weight at risk in each, and its hazard."""
        sets = RiskSets.of(self.follow_up, self.is_censored & (self._prior > 0))
        at_risk = sets.accumulate(sum_by(sets.last, self._prior, len(sets) + 1), True)[:-1]
        censored = sum_by(sets.event_sets, self._prior[sets.events], len(sets))
        return sets, at_risk, censored / at_risk

    def _next(self, sets: RiskSets) -> Integers:
        """The first of some sets that comes after each row's own time; k if none does."""
        stop = self.follow_up.stop
        return sets.within(self.follow_up, stop, np.full_like(stop, len(self.follow_up.times) - 1))[
            0
        ]

    @cached_property
    def events(self) -> Events:
        censoring, _, hazards = self._censoring
        logs = np.log1p(-np.minimum(hazards, 1 - 1e-15))
        is_own = np.append(censoring.ranks, -1).take(censoring.last) == self.follow_up.stop
        own = np.append(logs, 0).take(censoring.last) * is_own
        followed = np.exp(censoring.over_follow_up(logs) - own)
        by_set = np.empty(len(self.sets))
        by_set[self.sets.event_sets] = followed[self.sets.events]
        resumes = np.where(self.competing, self._next(self.sets), len(self.sets))
        stayers = Stayers(self.ranking.sets, resumes, self.competing / followed, by_set)
        return replace(Events.of(self.sets, self.ties == "efron", self.weights), stayers=stayers)

    def _score_residuals(self, at: Point) -> Floats:
        """Add what each row does to the score through the estimate of the censoring."""
        stayers, (censoring, at_risk, hazards) = self.events.stayers, self._censoring
        assert stayers is not None
        by_row = np.zeros((at.design.width, at.design.n_rows))
        by_set = np.zeros((at.design.width, len(self.sets)))
        for piece in self.pieces(at, self.events):
            of_rows, of_sets = piece.stays(stayers)
            by_row[:, piece.rows] += of_rows
            by_set[:, piece.span] += of_sets
        # Censoring at u lightens, from u on, the rows that were staying before u. Their part of the
        # score is all that those rows ever give, less all that was given before u.
        by_row[:, self.sets.events] -= (by_set / self.sets.n_events)[:, self.sets.event_sets]
        pulls = censoring.accumulate(sum_by(self._next(censoring), by_row, len(censoring) + 1))
        pulls = pulls[:, :-1] / at_risk
        moves = -censoring.over_follow_up(pulls * hazards)
        moves[:, censoring.events] += pulls[:, censoring.event_sets]
        return super()._score_residuals(at) + moves.T

    def score_products(
        self, at: Point, inflation: Floats | float, groups: Integers | None
    ) -> Floats:
        """As in Cox's model, weights that are whole numbers count subjects."""
        if groups is None and is_whole(self._prior):
            inflation = inflation / np.sqrt(np.maximum(self._prior, 1))
        return super().score_products(at, inflation, groups)

    def monotone_sides(self, design: Design) -> Floats:
        return self.ranking.monotone_sides(design)

    def as_risk_sets(self, at: Point) -> tuple[Likelihood, Point]:
        return self.ranking, at
