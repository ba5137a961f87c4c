"""Likelihoods that are a sum over independent rows."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import reduce
from math import isfinite
from operator import add

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.matrix import CHUNK_ROWS, row_chunks
from gamformula.errors import GamformulaError
from gamformula.likelihoods.base import NO_INFORMATION, Evaluation, Likelihood, Point, Working
from gamformula.room import check_table


@dataclass(eq=False, slots=True)
class RowDerivatives:
    """The deviance of some rows, and their derivatives in eta and in k extra parameters.

    With m linear predictors, `score` has shape (m, n), `weight` (m, m, n) and `border` (k, m, n).

    Attributes
    ----------
    score, weight : (n,)
        The first derivative of the log-likelihood in eta, and minus the second.
    extra_scores : (k, n)
        The first derivatives in the extra parameters.
    border : (k, n)
        Minus the mixed second derivatives.
    corner : (k, k)
        Minus the second derivatives in the extra parameters, summed over the rows.
    """

    deviance: float
    score: Floats
    weight: Floats
    extra_scores: Floats | None = None
    border: Floats | None = None
    corner: Floats | None = None

    def weighted(self, moves: Floats) -> Floats:
        """By how much the scores fall when the linear predictors make these small moves."""
        return self.weight * moves if moves.ndim == 1 else (self.weight * moves).sum(axis=1)

    @property
    def diagonal(self) -> Floats:
        """The weight of each predictor with itself."""
        return self.weight if self.weight.ndim == 1 else self.weight.diagonal().T

    def upward(self) -> Floats:
        """Weights of about the same size that are never negative."""
        sizes = abs(self.weight)
        return sizes if sizes.ndim == 1 else sizes * np.eye(len(sizes))[:, :, None]


class RowLikelihood(Likelihood):
    """A likelihood given by its derivatives in each row."""

    is_rowwise = True

    @abstractmethod
    def derivatives(self, eta: Floats, extra: Floats, rows: slice) -> RowDerivatives:
        """Differentiate the contribution of `rows`, whose linear predictors are `eta`."""

    def all_derivatives(self, at: Point) -> RowDerivatives:
        """Differentiate the contribution of every row."""
        return self.derivatives_at(at.eta(), at.extra)

    def row_deviances(self, eta: Floats, extra: Floats) -> Floats:
        """Each row's share of the deviance, up to a constant that `eta` does not move."""
        raise GamformulaError("This model has no adaptive quadrature. Leave n_agq at 1.")

    def weight_slopes(self, eta: Floats, extra: Floats, known: RowDerivatives) -> Floats:
        """The derivative of each row's weight in its linear predictor. `known` is at `eta`."""
        low, high = self.eta_range()
        # A row's weight changes over a distance of about one standard error, or less near an end.
        unit = 1.0 if self.conventions.models_mean else min(abs(known.weight.mean()) ** -0.5, 1.0)
        step = 1e-4 * np.minimum(np.minimum(eta - low, high - eta), unit)
        above, below = (self.derivatives_at(eta + side * step, extra).weight for side in (1, -1))
        return np.where(step > 0, (above - below) / (2 * step), 0)

    def tilt(self, eta: Floats, extra: Floats, known: RowDerivatives, shares: Floats) -> Floats:
        """The derivative in eta of the sum of the weights times `shares`."""
        if eta.ndim == 1:
            return shares * self.weight_slopes(eta, extra, known)
        slopes = np.empty(eta.shape)
        steps = 1e-4 * np.minimum(abs(known.diagonal.mean(axis=1)) ** -0.5, 1)
        for slope, step in zip(slopes, np.diag(steps)[:, :, None], strict=True):
            above, below = (self.derivatives_at(eta + side, extra).weight for side in (step, -step))
            slope[:] = (shares * (above - below)).sum(axis=(0, 1)) / (2 * step.max())
        return slopes

    def derivatives_at(self, eta: Floats, extra: Floats) -> RowDerivatives:
        """Differentiate the contribution of every row, at these linear predictors."""
        if (n_rows := eta.shape[-1]) <= CHUNK_ROWS:
            return self.derivatives(eta, extra, slice(None))
        check_table(n_rows, len(extra))
        parts = [self.derivatives(eta[..., rows], extra, rows) for rows in row_chunks(n_rows)]

        def joined(name: str) -> Floats:
            return np.concatenate([getattr(part, name) for part in parts], axis=-1)

        whole = RowDerivatives(sum(p.deviance for p in parts), joined("score"), joined("weight"))
        if len(extra):
            whole.extra_scores, whole.border = joined("extra_scores"), joined("border")
            whole.corner = reduce(add, [p.corner for p in parts if p.corner is not None])
        return whole

    def evaluate(self, at: Point, information: bool = True) -> Evaluation:
        design, width = at.design, at.design.width
        if design.n_rows <= CHUNK_ROWS and len(at.params) == width:
            # Small fits are most of all fits, and the bookkeeping below would slow them by a tenth.
            found = self.derivatives(at.eta(), at.extra, slice(None))
            is_wanted = information and isfinite(found.deviance)
            gram = design.gram(found.weight) if is_wanted else NO_INFORMATION
            return Evaluation(found.deviance, design.rmatvec(found.score), gram)
        deviance, score = 0.0, np.zeros(len(at.params))
        weights = np.empty((*design.eta_shape[:-1], *design.eta_shape))
        border = np.zeros((len(at.extra), len(at.params)))
        for rows in row_chunks(design.n_rows):
            part = at if design.n_rows <= CHUNK_ROWS else at.take(rows)
            found = self.derivatives(part.eta(), at.extra, rows)
            deviance, weights[..., rows] = deviance + found.deviance, found.weight
            score[:width] += part.design.rmatvec(found.score)
            if found.extra_scores is not None:
                score[width:] += found.extra_scores.sum(axis=1)
            if information and found.border is not None and found.corner is not None:
                border += np.hstack([[part.design.rmatvec(b) for b in found.border], found.corner])
        if not (information and isfinite(deviance)):
            return Evaluation(deviance, score, NO_INFORMATION)
        gram = design.gram(weights)
        if len(border):
            gram = gram.bordered(border[:, :width], border[:, width:])
        return Evaluation(deviance, score, gram)

    def working(self, at: Point) -> Working:
        rows = self.all_derivatives(at)
        return Working(rows.score, np.maximum(rows.diagonal, 0))

    def row_scores(self, at: Point) -> Floats:
        rows = self.all_derivatives(at)
        scores = at.design.scaled(rows.score).dense()
        return scores if rows.extra_scores is None else np.hstack([scores, rows.extra_scores.T])

    def score_sums(self, at: Point, groups: Integers, count: int) -> Floats:
        if len(at.extra) or at.design.has_several:
            return super().score_sums(at, groups, count)
        return at.design.group_sums(self.all_derivatives(at).score, groups, count)

    def score_products(
        self, at: Point, inflation: Floats | float, groups: Integers | None
    ) -> Floats:
        if len(at.extra):
            return super().score_products(at, inflation, groups)
        scores = self.all_derivatives(at).score * inflation
        design = at.design
        if design.has_several:
            design, scores = design.scaled(scores), np.ones(design.n_rows)
        if groups is None:
            return design.gram(scores**2).dense()
        sums = design.group_sums(scores, groups, int(groups.max()) + 1)
        return sums @ sums.T


def has_row_derivatives(likelihood: Likelihood) -> bool:
    """Whether this is a `RowLikelihood`, or stands for those of partitions."""
    return likelihood.is_rowwise or isinstance(likelihood, RowLikelihood)
