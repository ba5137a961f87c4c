"""Firth's penalty: the likelihood times Jeffreys' prior, whose maximum is always finite."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gamformula.arrays import Floats
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import Conventions, Evaluation, Point
from gamformula.likelihoods.glm import Glm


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
