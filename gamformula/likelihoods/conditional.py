"""The conditional likelihood of matched sets."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import xlogy

from gamformula.arrays import Flags, Floats, Integers, Rows
from gamformula.design.blocks import sum_by
from gamformula.design.matrix import Design
from gamformula.design.symmetric import Symmetric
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
from gamformula.likelihoods.exact_sets import Batch, Draws, arrange
from gamformula.likelihoods.many_groups import (
    downdated,
    has_many_groups,
    less_products,
    without_groups,
)
from gamformula.likelihoods.risk_sets import group_maxima
from gamformula.likelihoods.risk_sums import NARROW

_CONVENTIONS = Conventions(
    partial=True,
    absorbs_constant=True,
    residual_types=("martingale", "deviance", "response", "pearson", "coxsnell", "score"),
)


def deviance_residuals(observed: Floats, expected: Floats) -> Floats:
    """Signed roots of the Poisson deviance, which R gives for Cox and matched fits."""
    excess = observed - expected
    return np.sign(excess) * np.sqrt(np.maximum(-2 * (excess + xlogy(observed, expected)), 0))


@dataclass(frozen=True, eq=False)
class Conditional(Likelihood):
    """The chance that the cases of each set are the rows seen, given how many there are.

    A row's weight multiplies its risk, and a set counts with the weight of its cases, as in a Cox
    model. Where a set has several cases, its rows of positive weight must share one weight.

    Attributes
    ----------
    is_case, sets : (n,)
        The response, and codes of the sets, from zero. Codes may go unused.
    """

    is_case: Flags
    sets: Integers
    weights: Floats | None = None
    conventions = _CONVENTIONS
    table_labels = table_labels.COXPH

    @cached_property
    def _live(self) -> Flags:
        """The rows that have weight."""
        return np.ones(len(self.sets), dtype=bool) if self.weights is None else self.weights > 0

    @cached_property
    def _cases(self) -> Integers:
        return np.flatnonzero(self.is_case & self._live)

    @cached_property
    def sizes(self) -> Integers:
        """The number of rows in each set, those of no weight aside."""
        if self.weights is None:
            return np.bincount(self.sets)
        return np.bincount(self.sets[self._live], minlength=self.sets.max(initial=-1) + 1)

    @cached_property
    def n_cases(self) -> Integers:
        """The number of cases in each set."""
        return np.bincount(self.sets[self._cases], minlength=len(self.sizes))

    @cached_property
    def informative(self) -> Flags:
        """Which sets have both a case and a control."""
        return (self.n_cases > 0) & (self.n_cases < self.sizes)

    @cached_property
    def set_weights(self) -> Floats:
        """The weight of each set's cases; zero where the set is uninformative."""
        weights = np.zeros(len(self.sizes))
        weights[self.sets[self._cases]] = 1 if self.weights is None else self.weights[self._cases]
        return np.where(self.informative, weights, 0)

    @cached_property
    def _single_weights(self) -> Floats:
        """`set_weights`, for the sets with one case only."""
        return np.where(self.n_cases == 1, self.set_weights, 0)

    @cached_property
    def _observed(self) -> Floats:
        return (self.is_case & self._live) * self._single_weights.take(self.sets)

    @cached_property
    def _batches(self) -> list[Batch]:
        several = self.n_cases > 1
        if not several.any():
            return []
        rows = np.flatnonzero(several[self.sets] & self._live)
        return arrange(self.sets[rows], rows, self.is_case[rows])

    @property
    def nobs(self) -> float:
        return len(self._cases)

    def response(self) -> dict[str, Floats]:
        return {"case": self.is_case.astype(float)}

    def _softmax(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """Give shifted predictors, weighted risks, and each set's total risk (1 if it has none)."""
        if self.weights is not None:
            eta = np.where(self._live, eta, eta.min(initial=np.inf))
        largest = eta.max(initial=-np.inf)
        if largest - eta.min(initial=np.inf) < NARROW:
            shifted = eta - largest
        else:
            shifted = eta - group_maxima(eta, self.sets, len(self.sizes)).take(self.sets)
        risk = np.exp(shifted)
        if self.weights is not None:
            risk *= self.weights
        totals = sum_by(self.sets, risk, len(self.sizes))
        totals[self.sizes == 0] = 1
        return shifted, risk, totals

    def evaluate(self, at: Point, information: bool = True) -> Evaluation:
        eta, weights = at.eta(), self._single_weights
        shifted, risk, totals = self._softmax(eta)
        expected = risk * (weights / totals).take(self.sets)
        deviance = 2 * float(weights @ np.log(totals) - self._observed @ shifted)
        score = at.design.rmatvec(self._observed - expected)
        total = Evaluation(deviance, score, NO_INFORMATION)
        if information and has_many_groups(at.design):
            total.information, total.magnitude = self._grouped_information(at.design, expected)
        elif information:
            gram = at.design.gram(expected).dense()
            sums = at.design.group_sums(expected, self.sets, len(weights))
            sums /= np.sqrt(np.where(weights > 0, weights, 1))
            total.information, total.magnitude = Symmetric(gram - sums @ sums.T), gram.diagonal()
        for batch in self._batches:
            weights = self.set_weights[batch.sets]
            total += Draws(batch, eta).evaluate(at, weights, information)
            total.deviance += 2 * float(self.n_cases[batch.sets] @ xlogy(weights, weights))
        return total

    def _grouped_information(self, design: Design, expected: Floats) -> tuple[Symmetric, Floats]:
        gram, weights = design.gram(expected), self._single_weights
        groups = design.select(design.levels).sparse_sums(expected, self.sets, len(weights))
        sums = without_groups(design).group_sums(expected, self.sets, len(weights))
        means = (sums / np.where(weights > 0, weights, 1)).T
        among = downdated(gram.among, groups, weights)
        return less_products(gram, among, groups @ means, sums @ means), gram.diagonal()

    def fitted(self, at: Point) -> Floats:
        """Compute the chance, given its set, that each row is a case."""
        eta = at.eta()
        _, risk, totals = self._softmax(eta)
        chances = np.where(self.informative[self.sets], risk / totals[self.sets], self.is_case)
        for batch in self._batches:
            rows, drawn = batch.rows[batch.present], Draws(batch, eta)
            chances[rows] = self.is_case[rows] - drawn.residuals[batch.present]
        return np.where(self._live, chances.clip(0, 1), np.nan)

    def _chances(self, at: Point) -> tuple[Floats, Floats]:
        """The fitted values and the weight of each row's set, both zero for rows of no weight."""
        return np.nan_to_num(self.fitted(at)), self.set_weights[self.sets] * self._live

    def working(self, at: Point) -> Working:
        chances, weights = self._chances(at)
        return Working(weights * (self.is_case - chances), weights * chances * (1 - chances))

    def centred_columns(self, at: Point, chances: Floats) -> Floats:
        """Take each set's mean under the fitted chances off the design: shape (n, p)."""
        sums = at.design.group_sums(chances, self.sets, len(self.sizes))
        return at.design.dense() - (sums / np.maximum(self.n_cases, 1)).T[self.sets]

    def row_scores(self, at: Point) -> Floats:
        chances, weights = self._chances(at)
        return self.centred_columns(at, chances) * (weights * (self.is_case - chances))[:, None]

    def information_factors(self, at: Point) -> tuple[Floats, Floats]:
        """Give the set-centred columns X and the product W X, each of shape (n, p).

        W is the information in the linear predictors, so X'WX over a set's rows is that set's.
        """
        chances, weights = self._chances(at)
        centred, eta = self.centred_columns(at, chances), at.eta()
        products = centred * chances[:, None]
        for batch in self._batches:
            rows, drawn = batch.rows[batch.present], Draws(batch, eta)
            values = drawn.centred(drawn.columns(at))
            later = Draws(batch.reversed(), eta).partners(values[:, ::-1])[:, ::-1]
            products[rows] = (drawn.partners(values) + later)[:, batch.present].T
            # With several cases, W is nearly the centring matrix of its own diagonal.
            spread = np.abs(drawn.inclusion * (1 - drawn.inclusion)) + 1e-300 * batch.present
            values -= ((values * spread).sum(axis=1) / spread.sum(axis=0))[:, None]
            centred[rows] = values[:, batch.present].T
        return centred, products * weights[:, None]

    def set_deviances(self, at: Point) -> Floats:
        """Minus twice the logarithm of the chance of each set's own cases."""
        eta, cases = at.eta(), self._cases
        shifted, _, totals = self._softmax(eta)
        logs = sum_by(self.sets[cases], shifted[cases], len(totals)) - np.log(totals)
        logs += np.log(np.where(self.informative, self.set_weights, 1))
        for batch in self._batches:
            logs[batch.sets] = Draws(batch, eta).logliks
        return np.where(self.informative, -2 * logs, 0)

    def residuals(self, at: Point, kind: str) -> Floats:
        chances = self.fitted(at)
        excess = self.is_case - chances
        if kind == "score":
            return self.centred_columns(at, np.nan_to_num(chances)) * excess[:, None]
        if kind == "pearson":
            spread = np.sqrt(chances * (1 - chances))
            return np.divide(excess, spread, out=excess, where=excess != 0)
        if kind == "deviance":
            return deviance_residuals(self.is_case.astype(float), chances)
        return chances if kind == "coxsnell" else excess

    def take(self, rows: Rows, units: Integers | None = None) -> Self:
        weights = None if self.weights is None else self.weights[rows]
        sets = self.sets[rows] if units is None else units
        return replace(self, is_case=self.is_case[rows], sets=sets, weights=weights)

    def centring_groups(self) -> Integers:
        return self.sets

    def units(self) -> Integers:
        return self.sets

    def simulate(self, at: Point, dispersion: float, rng: np.random.Generator) -> Self:
        eta = at.eta()
        # The largest of the log risks, each plus Gumbel noise, is a draw from their softmax.
        race = eta + rng.gumbel(size=len(eta))
        if self.weights is not None:
            race += np.log(self.weights)
        won = race == group_maxima(race, self.sets, len(self.sizes))[self.sets]
        is_case = np.where(self._single_weights[self.sets] > 0, won, self.is_case)
        for batch in self._batches:
            is_case[batch.rows[batch.present]] = Draws(batch, eta).redraw(rng)[batch.present]
        return replace(self, is_case=is_case)
