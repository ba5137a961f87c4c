"""Sums over risk sets in time linear in the rows, for columns that do not change with time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from gamformula.arrays import Floats, Integers, Rows
from gamformula.design.blocks import sum_by
from gamformula.design.matrix import Design
from gamformula.design.symmetric import Symmetric
from gamformula.errors import GamformulaError
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import NO_INFORMATION, Evaluation, Point
from gamformula.likelihoods.hazard_steps import Steps, Ties
from gamformula.likelihoods.many_groups import (
    among_risk_sets,
    has_many_groups,
    less_products,
    pools_well,
    refined,
    without_groups,
)
from gamformula.likelihoods.risk_sets import RiskSets, group_maxima
from gamformula.likelihoods.stayers import Stayers, Summer

# Linear predictors within this range share one shift: squares of their risks stay representable.
NARROW = 200.0
LEAST_RISK = 1e-130
# A total that is a smaller share than this of what was subtracted to get it has lost its digits.
LEAST_SHARE = 1e-6
MOST_LAYERS = 40
# Rows of no weight do not set the shift, and may exceed it by this much.
HEADROOM = 40.0


class OutOfRange(GamformulaError):
    """The relative risks differ too much to be summed."""


@dataclass(frozen=True, eq=False)
class Events:
    """The events that a partial likelihood counts.

    Attributes
    ----------
    weights : (n,)
        The rows' prior weights.
    by_set : (k,)
        The weight of the events of each set. Zero leaves a set out.
    by_row : (n,)
        The weight of each row's event; zero for a censored row.
    stayers
        The rows that are still in the sets after their own time, if any are.
    """

    sets: RiskSets
    efron: bool
    weights: Floats | None
    by_set: Floats
    by_row: Floats
    stayers: Stayers | None = None

    @classmethod
    def of(cls, sets: RiskSets, efron: bool, weights: Floats | None) -> "Events":
        """Count every event with its prior weight."""
        by_row = np.zeros(len(sets.last))
        by_row[sets.events] = own = (
            np.ones(len(sets.events)) if weights is None else weights[sets.events]
        )
        return cls(sets, efron, weights, sum_by(sets.event_sets, own, len(sets)), by_row)

    @cached_property
    def ties(self) -> Ties:
        return Ties.of(self.sets.n_events, self.efron)

    @property
    def reach(self) -> RiskSets:
        """The sets, with every row that has any weight in them."""
        return self.sets if self.stayers is None else self.stayers.reach

    def scaled(self, factors: Floats) -> "Events":
        """Multiply each set's term of the log-likelihood by a factor."""
        by_row = self.by_row * np.append(factors, 0).take(self.sets.last)
        return replace(self, by_set=self.by_set * factors, by_row=by_row)


class Piece(Protocol):
    """Some risk sets at one point. The pieces of a likelihood share out its sets.

    Results by row belong to `rows`, and those by set to `span`. Sets that the piece leaves to
    others have zero `steps.weight`.
    """

    @property
    def rows(self) -> Rows: ...

    @property
    def span(self) -> slice: ...

    @property
    def steps(self) -> Steps: ...

    def log_scale(self) -> Floats:
        """What was taken off the linear predictors in each set."""

    def evaluate(self, information: bool) -> Evaluation:
        """The piece's share of the likelihood."""

    def expected(self) -> Floats:
        """Each row's expected number of events, prior weights aside."""

    def squares(self) -> Floats:
        """Each row's sum of squared chances to be the event, prior weights aside."""

    def means(self) -> Floats:
        """The mean columns that each set's events see, shape (p, sets)."""

    def slopes(self) -> Floats:
        """Minus the derivative of each set's log jump in the coefficients, shape (p, sets)."""

    def compensator(self) -> Floats:
        """Each row's columns less the mean, summed against its hazard: shape (rows, p)."""

    def stays(self, stayers: Stayers) -> tuple[Floats, Floats]:
        """The stayers' weighted part of that, summed by row, (p, rows), and by set, (p, sets)."""


@dataclass(frozen=True, eq=False)
class Layer:
    """The risk sets whose sums are accurate under one shift of the linear predictor."""

    events: Events
    design: Design
    shifted: Floats
    shift: Floats | float
    risk: Floats
    steps: Steps
    rows = slice(None)
    span = slice(None)

    def log_scale(self) -> Floats:
        return np.broadcast_to(self.shift, len(self.events.sets))

    def _weighted(self, values: Floats) -> Floats:
        return values if self.events.weights is None else values * self.events.weights

    def _faced(self, by_set: Floats, spared: Floats, power: int = 1) -> Floats:
        """Sum `by_set` over each row's follow-up, less what an event is spared in its own set."""
        sets, stayers = self.events.sets, self.events.stayers
        own = spared[..., sets.tied] if len(self.steps.ties.sets) else None
        faced = sets.over_follow_up(by_set, own)
        return faced if stayers is None else faced + stayers.over_stay(by_set, power)

    def column_sums(self) -> tuple[Floats, Floats]:
        """The columns times the risks, summed over each set and over each tied set's events."""
        weighted = self._weighted(self.risk)
        sums, dying, _ = over_sets(self.events, self.design.group_sums, weighted)
        return sums, dying

    def expected(self) -> Floats:
        expected = self._faced(self.steps.hazard, self.steps.at_ties(self.steps.spared))
        expected *= self.risk
        return expected

    def squares(self) -> Floats:
        return self._faced(self.steps.second[0], self.steps.own_squares(), 2) * self.risk**2

    def means(self) -> Floats:
        return self.steps.means(*self.column_sums())

    def slopes(self) -> Floats:
        return self.steps.slopes(*self.column_sums())

    def compensator(self) -> Floats:
        drift = self._faced(*self.steps.drifts(*self.column_sums()))
        drift *= self.risk
        return (self.design.dense().T * self.expected() - drift).T

    def stays(self, stayers: Stayers) -> tuple[Floats, Floats]:
        risk, hazard = self._weighted(self.risk), self.steps.hazard
        drift = self.steps.drifts(*self.column_sums())[0]
        by_row = self.design.dense().T * stayers.over_stay(hazard) - stayers.over_stay(drift)
        sums, total = (stayers.over_sets(f, risk) for f in (self.design.group_sums, _totals))
        return by_row * risk, sums * hazard - total * drift

    def evaluate(self, information: bool) -> Evaluation:
        # The sums of the columns are the largest array, so they are gone before the others come.
        is_dense = information and not (
            has_many_groups(self.design) and pools_well(self.events.sets, self.design)
        )
        products = self.steps.mean_products(*self.column_sums()) if is_dense else None
        observed, expected = self.events.by_row, self._weighted(self.expected())
        deviance = 2 * (self.steps.log_total() - float(observed @ self.shifted))
        score = self.design.rmatvec(observed - expected)
        if not information:
            return Evaluation(deviance, score, NO_INFORMATION)
        if products is None:
            return Evaluation(deviance, score, *self._grouped_information(expected))
        gram = self.design.gram(expected).dense()
        return Evaluation(deviance, score, Symmetric(gram - products), gram.diagonal())

    def _grouped_information(self, expected: Floats) -> tuple[Symmetric, Floats]:
        gram, risk = self.design.gram(expected), self._weighted(self.risk)
        groups = self.design.select(self.design.levels)

        def against_groups(sums: tuple[Floats, Floats]) -> Floats:
            drifts = self._faced(*self.steps.drifts(*sums)) * risk
            return np.reshape([groups.rmatvec(drift) for drift in drifts], (-1, groups.width)).T

        def times(effects: Floats) -> Floats:
            columns = Design.of_columns(np.array([groups.matvec(each) for each in effects.T]))
            return gram.among @ effects - against_groups(
                replace(self, design=columns).column_sums()
            )

        sums = replace(self, design=without_groups(self.design)).column_sums()
        among = among_risk_sets(
            gram.among, groups, self.events.sets, self.steps, risk, self.events.stayers
        )
        found = less_products(gram, among, against_groups(sums), self.steps.mean_products(*sums))
        return refined(found, times) if len(self.design.large_factor) else found, gram.diagonal()


def _totals(weights: Floats, groups: Integers, n_groups: int) -> Floats:
    return sum_by(groups, weights, n_groups)


def over_sets(events: Events, summer: Summer, risk: Floats) -> tuple[Floats, Floats, Floats]:
    """Sum over each set's members, over each tied set's events, and over the rows yet to enter."""
    sets, k = events.sets, len(events.sets)
    if len(events.ties.sets):
        leaving = summer(risk, sets.buckets, k + 1 + len(sets.tied))
        leaving[..., sets.tied] += leaving[..., k + 1 :]
    else:
        leaving = summer(risk, sets.last, k + 1)
    sums = sets.accumulate(leaving, backwards=True)[..., :k]
    if events.stayers is not None:
        sums += events.stayers.over_sets(summer, risk)
    if sets.before is None:
        return sums, leaving[..., k + 1 :], np.zeros(())
    later = sets.accumulate(summer(risk, sets.before, k + 1), backwards=True)[..., :k]
    return sums - later, leaving[..., k + 1 :], later


def _shifted(eta: Floats, events: Events, pending: Floats | None) -> tuple[Floats, Floats | float]:
    """Take off each stratum's largest predictor among the rows at risk in a pending set."""
    largest = float(eta.max())
    if pending is None and largest - eta.min() < NARROW:
        return eta - largest, largest
    sets, k = events.reach, len(events.sets)
    present = sets.last < k if pending is None else sets.over_follow_up(pending) > 0
    strata = np.where(present, sets.heads.take(sets.last), k)
    live = slice(None) if events.weights is None else events.weights > 0
    shifts = group_maxima(eta[live], strata[live], k + 1)
    shifts[np.isneginf(shifts)] = 0
    shifted = np.minimum(eta - shifts.take(strata), HEADROOM)
    return np.where(present, shifted, -1e4), shifts.take(sets.heads[:k])


def layers(events: Events, at: Point) -> Iterator[Piece]:
    """Share out the risk sets among layers: nearly always one, but more if risks differ vastly."""
    eta, pending = at.eta(), None
    for _ in range(MOST_LAYERS):
        shifted, shift = _shifted(eta, events, pending)
        risk = np.exp(shifted)
        weighted = risk if events.weights is None else risk * events.weights
        total, dying, later = over_sets(events, _totals, weighted)
        sound = total > LEAST_RISK + LEAST_SHARE * later
        counted = events
        if pending is not None or not sound.all():
            pending = np.ones(len(sound)) if pending is None else pending
            sound &= pending > 0
            if not sound.any():
                break
            counted, pending = events.scaled(sound.astype(float)), pending - sound
            total, dying = np.where(sound, total, 1), dying * sound[events.ties.sets]
        steps = Steps(events.ties, counted.by_set, total, dying)
        yield Layer(counted, at.design, shifted, shift, risk, steps)
        if pending is None or not pending.any():
            return
    raise OutOfRange("The relative risks differ too much to be summed. Check start= and offsets.")
