"""Rao's statistics for a function that joins each of several linear predictors at once."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from gamformula.arrays import Flags, Floats
from gamformula.likelihoods.rowwise import RowLikelihood
from gamformula.solvers.rao import CANCELLED, Moments, Rao
from gamformula.solvers.spline_model import SplineModel
from gamformula.solvers.spline_space import Function, Knotted


def rao_tests(model: SplineModel) -> Rao:
    """The score tests that suit a model."""
    return JointRao(model) if model.base.design.has_several else Rao(model)


class JointRao(Rao):
    """As `Rao` for independent rows, with a vector U and a matrix V for each column."""

    def __init__(self, model: SplineModel) -> None:
        self.model, self.space, self.problem = model, model.space, model.ascent.problem
        design, theta = self.problem.design, model.ascent.theta
        rows = cast(RowLikelihood, self.problem.likelihood).all_derivatives(self.problem.at(theta))
        self.scores, self.weights, self.columns = rows.score, rows.weight, design.dense().T
        self.each = [
            np.vstack([self.columns * weights[design.owners], score]).T
            for score, weights in zip(rows.score, rows.weight, strict=True)
        ]
        self.whitening = self._inverse.full_factor()
        self.unspent = (design.rmatvec(rows.score) - self.problem.ridge * theta) @ self.whitening

    def _joined(self, sums: Sequence[Floats]) -> tuple[Floats, Floats]:
        """`_adjusted` for each predictor, on the second axis."""
        scores, explained = zip(*map(self._adjusted, sums), strict=True)
        return np.stack(scores, axis=1), np.stack(explained, axis=1)

    def _moments(self, functions: Sequence[Function]) -> list[Moments]:
        found = []
        for own in map(self.space.columns, functions):
            scores, explained = self._joined([own @ each for each in self.each])
            whole = np.einsum("ai,jli,bi->ajbl", own, self.weights, own).reshape(scores.size, -1)
            explained = explained.reshape(scores.size, -1)
            variance = whole - explained @ explained.T
            sound = _is_sound(variance[None], whole.diagonal()[None])[0]
            found.append((scores.ravel(), variance if sound else variance * np.nan))
        return found

    def of_knots(self, number: int, wanted: Flags) -> Floats:
        variable = cast(Knotted, self.space.variables[number])
        scores, explained = self._joined([variable.products(each) for each in self.each])
        whole = np.array([[variable.squares(own) for own in row] for row in self.weights]).T
        variances = whole - explained @ explained.transpose(0, 2, 1)
        sound, found = (
            wanted & _is_sound(variances, whole.diagonal(0, 1, 2)),
            np.full(len(wanted), np.nan),
        )
        solved = np.linalg.solve(variances[sound], scores[sound, :, None])[..., 0]
        found[sound] = (scores[sound] * solved).sum(axis=1)
        return found

    def of_first_knot(self, number: int) -> float:
        every = np.ones(len(self.space.variables[number].positions), dtype=bool)
        found = JointRao(self.model.adding(((number, None),))).of_knots(number, every)
        return float(np.nanmax(found, initial=0))

    def _of_products(self, own: Floats, lines: Floats) -> Floats:
        pairs = zip(self.scores, self.weights.diagonal().T, strict=True)
        return np.sum(
            [((own * u) @ lines.T) ** 2 / ((own**2 * w) @ (lines**2).T) for u, w in pairs], 0
        )


def _is_sound(variances: Floats, sizes: Floats) -> Flags:
    """Whether each matrix keeps enough of the diagonal from which it was left."""
    scale = np.sqrt(np.where(sizes > 0, sizes, np.inf))
    scaled = np.nan_to_num(variances / scale[:, None] / scale[..., None])
    return np.asarray(np.linalg.eigvalsh(scaled)[:, 0] > CANCELLED)
