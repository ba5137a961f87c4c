"""Firth's penalty: the likelihood times Jeffreys' prior, whose maximum is always finite."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.matrix import Design
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import Conventions, Evaluation, Likelihood, Point
from gamformula.likelihoods.conditional import Conditional
from gamformula.likelihoods.cox import Cox
from gamformula.likelihoods.fine_gray import CauseSpecific
from gamformula.likelihoods.glm import Glm

# How far the linear predictors spread in one step of a difference.
STEP = 0.02


@dataclass(frozen=True, eq=False)
class Firth(Glm):
    """A binomial or Poisson likelihood plus half the log-determinant of its information."""

    @cached_property
    def conventions(self) -> Conventions:  # type: ignore[override]
        return replace(Glm(self.family, self.y).conventions, depends_on_design=True)

    def observed(self) -> Self:
        return self

    def escapes(self) -> None:  # type: ignore[override]
        return None

    def evaluate(self, at: Point, information: bool = True) -> Evaluation:
        design, rows = at.design, self.all_derivatives(at)
        gram = design.gram(rows.weight)
        try:
            lower = np.linalg.cholesky(gram.dense())
        except np.linalg.LinAlgError:
            return Evaluation(np.inf, np.zeros(design.width), gram)
        root = np.linalg.inv(lower).T
        variance = np.concatenate([((x @ root) ** 2).sum(axis=1) for _, x in design.dense_chunks()])
        score = design.rmatvec(rows.score + 0.5 * variance * self._weight_slope(at))
        deviance = rows.deviance - 2 * float(np.log(lower.diagonal()).sum())
        return Evaluation(deviance, score, gram)

    def _weight_slope(self, at: Point) -> Floats:
        """The derivative of each row's weight in its linear predictor, by a five-point rule."""
        eta, (low, high) = at.eta(), self.eta_range()
        step = 1e-3 * np.minimum(np.minimum(eta - low, high - eta), 1)

        def weight(steps: int) -> Floats:
            return self.derivatives(eta + steps * step, at.extra, slice(None)).weight

        near, far = weight(1) - weight(-1), weight(2) - weight(-2)
        return np.asarray((8 * near - far) / (12 * step))


class _PartialFirth(Likelihood):
    """Adds the penalty to a partial likelihood, whatever its ties, strata and terms in time.

    The penalty's gradient is half the third derivative of the likelihood, traced against the
    covariance. That is a sum of second differences of the score, along the covariance's axes.
    """

    def evaluate(self, at: Point, information: bool = True) -> Evaluation:
        plain = super().evaluate  # type: ignore[safe-super]
        found = plain(at)
        try:
            lower = np.linalg.cholesky(found.information.dense())
        except np.linalg.LinAlgError:
            return replace(found, deviance=np.inf)
        score = found.score.copy()
        for axis in np.linalg.inv(lower):
            step = STEP / np.ptp(at.design.matvec(axis))
            moved = (replace(at, params=at.params + k * step * axis) for k in (-2, -1, 1, 2))
            rises = np.array([plain(each, False).score - found.score for each in moved])
            score -= np.array([-1, 16, 16, -1]) @ rises / (24 * step**2)
        deviance = found.deviance - 2 * float(np.log(lower.diagonal()).sum())
        return replace(found, deviance=deviance, score=score)

    def monotone_sides(self, design: Design) -> Floats:
        return np.zeros(design.width)


class FirthCox(_PartialFirth, Cox):
    conventions = replace(Cox.conventions, depends_on_design=True)


class FirthCauseSpecific(FirthCox, CauseSpecific):
    pass


class FirthConditional(_PartialFirth, Conditional):
    conventions = replace(Conditional.conventions, depends_on_design=True)
