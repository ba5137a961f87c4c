"""The check loss of quantile regression, exact or smoothed, in the form of a likelihood."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit

from gamformula.arrays import Floats, Integers, Rows
from gamformula.design.matrix import Design
from gamformula.errors import GamformulaError, Note
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import Conventions, Evaluation, Point, Working
from gamformula.likelihoods.rowwise import RowDerivatives, RowLikelihood


@dataclass(frozen=True, eq=False)
class CheckLoss(RowLikelihood):
    """`tau` times each residual above the fit, and `1 - tau` times each below.

    Attributes
    ----------
    width
        That of the logistic kernel that rounds the loss's corner; 0 for the exact loss.
    scale
        What the loss is divided by, to weigh it against penalties as a likelihood would be.
    density
        That of the response at its quantile, in each row or in all. It stands for the curvature of
        the exact loss, which has none.
    """

    tau: float
    y: Floats
    weights: Floats | None = None
    width: float = 0.0
    scale: float = 1.0
    density: Floats | float = 1.0

    conventions = Conventions(residual_types=("response",), estimating=True, uses_t=True)

    @property
    def is_differentiable(self) -> bool:  # type: ignore[override]
        return self.width > 0

    @cached_property
    def prior(self) -> Floats:
        """The prior weights, ones if there are none."""
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @property
    def nobs(self) -> float:
        return int(np.count_nonzero(self.prior))

    def derivatives(self, eta: Floats, extra: Floats, rows: slice) -> RowDerivatives:
        gaps, prior = self.y[rows] - eta, self.prior[rows] / self.scale
        if self.width:
            below = expit(-gaps / self.width)
            losses = self.tau * gaps + self.width * np.logaddexp(0, -gaps / self.width)
            slopes, bends = self.tau - below, below * (1 - below) / self.width
        else:
            # The rows that the fit passes through are on neither side.
            is_off = abs(gaps) > 1e-11 * (abs(eta) + self._size)
            slopes = (self.tau - (gaps < 0)) * is_off
            losses, bends = slopes * gaps, np.broadcast_to(self.density, self.y.shape)[rows]
        return RowDerivatives(2 * float(prior @ losses), prior * slopes, prior * bends)

    @cached_property
    def _size(self) -> float:
        return float(np.median(abs(self.y))) if len(self.y) else 0.0

    def notes(self, at: Point) -> list[Note]:
        is_on = (self.all_derivatives(at).score == 0) & (self.prior > 0)
        if self.width or is_on.sum() <= max(2 * at.design.width, at.design.width + self.nobs / 20):
            return []
        text = (
            f"{is_on.sum():,} tied responses lie exactly on the fit, so the standard errors, which "
            "need a continuous response, mean nothing. Use bootstrap(), or polr for grades."
        )
        return [Note("tied-quantile", text)]

    def working(self, at: Point) -> Working:
        return Working(self.all_derivatives(at).score, self.prior * self.density / self.scale)

    def first_step(self, design: Design, offset: Floats | None) -> tuple[Floats, Evaluation]:
        weights = self.prior * self.density / self.scale
        score = design.rmatvec(weights * (self.y if offset is None else self.y - offset))
        return np.zeros(design.width), Evaluation(np.inf, score, design.gram(weights))

    def score_products(
        self, at: Point, inflation: Floats | float, groups: Integers | None
    ) -> Floats:
        """A lone row's sign has a known variance, which is used in place of its square."""
        if groups is not None:
            return super().score_products(at, inflation, groups)
        sizes = self.prior * inflation / self.scale
        return at.design.gram(self.tau * (1 - self.tau) * sizes**2).dense()

    def deviance(self, at: Point) -> float:
        """Twice the exact loss: at the median, the sum of the absolute residuals."""
        gaps = self.y - at.eta()
        return 2 * float(self.prior @ (gaps * (self.tau - (gaps < 0))))

    def loglik(self, at: Point, dispersion: float = 1.0) -> float:
        """As in quantreg, that of asymmetric Laplace errors at their best scale."""
        mean_loss = self.deviance(at) / 2 / self.nobs
        return float(self.nobs * (np.log(self.tau * (1 - self.tau) / np.float64(mean_loss)) - 1))

    def response(self) -> dict[str, Floats]:
        return {"y": self.y}

    def fitted(self, at: Point) -> Floats:
        return at.eta()

    def residuals(self, at: Point, kind: str) -> Floats:
        return self.y - at.eta()

    def take(self, rows: Rows, units: Integers | None = None) -> Self:
        weights = None if self.weights is None else self.weights[rows]
        density = np.broadcast_to(self.density, self.y.shape)[rows]
        return replace(self, y=self.y[rows], weights=weights, density=density)

    def simulate(self, at: Point, dispersion: float, rng: np.random.Generator) -> Self:
        raise GamformulaError(
            "A model of one quantile gives no distribution from which to draw a response. Resample "
            'the rows, with kind="pairs".'
        )
