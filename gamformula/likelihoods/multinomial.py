"""Unordered categories: a linear predictor for the log odds of each level against the first."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gamformula.arrays import Floats, Integers, Rows
from gamformula.design.matrix import Design
from gamformula.errors import GamformulaError
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import Conventions, Evaluation, Point
from gamformula.likelihoods.densities import is_whole
from gamformula.likelihoods.rowwise import RowDerivatives, RowLikelihood


def log_chances(eta: Floats) -> Floats:
    """Those of every level, the first included: shape (levels, rows)."""
    whole = np.vstack([np.zeros(eta.shape[1]), eta])
    whole -= whole.max(axis=0)
    # The greatest odds, which are 1, are left out of the sum so that tiny ones keep their digits.
    is_top = whole == 0
    rest = (np.exp(whole) - is_top).sum(axis=0) + (is_top.sum(axis=0) - 1)
    return np.asarray(whole - np.log1p(rest))


@dataclass(frozen=True, eq=False)
class Multinomial(RowLikelihood):
    """As in nnet, the log-likelihood is that of single subjects, with no multinomial coefficient.

    Attributes
    ----------
    shares : (levels, rows)
        The share of each row's subjects at each level.
    weights
        The prior weights, times the trials.
    trials
        The trials alone, where the response gave them.
    """

    shares: Floats
    weights: Floats | None = None
    trials: Floats | None = None

    conventions = Conventions(
        residual_types=("response", "pearson", "deviance"), weights_count_subjects=True
    )

    @cached_property
    def _prior(self) -> Floats:
        return np.ones(self.shares.shape[1]) if self.weights is None else self.weights

    @property
    def nobs(self) -> float:
        # Weights that average under one cannot be counts of subjects.
        return float(max(self._prior.sum(), np.count_nonzero(self._prior)))

    @property
    def totals(self) -> Floats:
        """The subjects at each level."""
        return self.shares @ self._prior

    def response(self) -> dict[str, Floats]:
        if self.trials is None:
            return {"level": self.shares.argmax(axis=0).astype(float)}
        return {f"count_{j}": share * self.trials for j, share in enumerate(self.shares, 1)}

    def derivatives(self, eta: Floats, extra: Floats, rows: slice) -> RowDerivatives:
        logs, shares, prior = log_chances(eta), self.shares[:, rows], self._prior[rows]
        chances, own = np.exp(logs[1:]), np.arange(len(eta))
        expected, rest = prior * chances, -np.expm1(logs[1:])
        weight = -expected * chances[:, None]
        weight[own, own] = expected * rest
        deviance = -2 * float(np.einsum("ji,ji,i->", shares, logs, prior))
        score = prior * shares[1:] * rest - (1 - shares[1:]) * expected
        return RowDerivatives(deviance, score, weight)

    def row_deviances(self, eta: Floats, extra: Floats) -> Floats:
        return np.asarray(-2 * self._prior * (self.shares * log_chances(eta)).sum(axis=0))

    def first_step(self, design: Design, offset: Floats | None) -> tuple[Floats, Evaluation]:
        """Take one step from the chances that ignore the predictors."""
        totals = np.log(self.totals + 0.5)
        eta = np.broadcast_to((totals[1:] - totals[0])[:, None], design.eta_shape)
        rows = self.derivatives_at(eta, np.empty(0))
        score = design.rmatvec(rows.score + rows.weighted(eta if offset is None else eta - offset))
        return np.zeros(design.width), Evaluation(np.inf, score, design.gram(rows.weight))

    def fitted(self, at: Point) -> Floats:
        return np.exp(log_chances(at.eta())).T

    def residuals(self, at: Point, kind: str) -> Floats:
        """A column for each level; but deviance residuals are one column, and have no sign."""
        chances, shares = self.fitted(at), self.shares.T
        if kind == "deviance":
            logs = np.log(np.where(shares > 0, shares / chances, 1))
            return np.sqrt(2 * self._prior * np.maximum((shares * logs).sum(axis=1), 0))
        return (shares - chances) * (
            1 if kind == "response" else np.sqrt(self._prior[:, None] / chances)
        )

    def take(self, rows: Rows, units: Integers | None = None) -> Self:
        weights = None if self.weights is None else self.weights[rows]
        trials = None if self.trials is None else self.trials[rows]
        return replace(self, shares=self.shares[:, rows], weights=weights, trials=trials)

    def simulate(self, at: Point, dispersion: float, rng: np.random.Generator) -> Self:
        if self.trials is None and not np.isin(self._prior, (0, 1)).all():
            raise GamformulaError(
                "A weighted row stands for several subjects, so one level cannot be drawn for it. "
                "Give the counts as cbind(a, b, c), and fit without weights=."
            )
        trials = np.ones(len(self._prior)) if self.trials is None else self.trials
        if not is_whole(trials):
            raise GamformulaError("Counts cannot be drawn for totals that are not whole numbers.")
        counts = rng.multinomial(np.rint(trials).astype(np.int64), self.fitted(at))
        return replace(self, shares=counts.T / np.maximum(trials, 1))
