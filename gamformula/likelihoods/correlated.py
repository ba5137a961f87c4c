"""Responses that are correlated within groups: generalised least squares, and GEE."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from gamformula.arrays import Floats, Integers, Rows
from gamformula.design.correlation import Pattern
from gamformula.design.matrix import Design
from gamformula.design.whitening import Whitener, transformed
from gamformula.errors import GamformulaError
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import NO_INFORMATION, Conventions, Evaluation, Likelihood, Point
from gamformula.likelihoods.chances import gaussian
from gamformula.likelihoods.glm import Glm
from gamformula.likelihoods.rowwise import RowDerivatives
from gamformula.likelihoods.table_labels import GEE


@dataclass(frozen=True, eq=False, kw_only=True)
class Correlated(Glm):
    """A normal response whose errors have a pattern of correlation, and a model for their spread.

    It is evaluated at given `correlations` and `spread_coef`, which a solver estimates around it.

    Attributes
    ----------
    spread : (k, rows)
        The columns of the model for the log standard deviation, without a constant.
    held
        Whether a solver must take the correlations and the spread as known.
    """

    pattern: Pattern
    correlations: Floats
    spread: Floats
    spread_coef: Floats
    spread_labels: tuple[str, ...] = ()
    held: bool = False
    _whitened: list[tuple[Design, Design]] = field(default_factory=list, init=False, repr=False)

    is_rowwise = False

    @cached_property
    def conventions(self) -> Conventions:  # type: ignore[override]
        types = ("response", "pearson", "normalized", "working")
        return replace(super().conventions, residual_types=types, correlated=True)

    @property
    def n_estimated(self) -> int:
        """The number of parameters of the correlation and the spread."""
        return len(self.correlations) + len(self.spread_coef)

    @cached_property
    def whitener(self) -> Whitener:
        if (found := self.pattern.whitener(self.correlations)) is None:
            raise GamformulaError(
                "The estimated correlations make no positive-definite matrix. Choose a simpler "
                'correlation=, such as "independence".'
            )
        return found

    @cached_property
    def roots(self) -> Floats:
        """The root of each row's precision."""
        return np.sqrt(self.prior) * np.exp(-self.spread_coef @ self.spread)

    @property
    def log_determinant(self) -> float:
        """Of the map that makes the weighted errors independent, with equal variances."""
        return self.whitener.log_determinant - float((self.spread_coef @ self.spread).sum())

    def standardised(self, eta: Floats) -> tuple[Floats, Floats]:
        """Each row's Pearson residual, and how fast that falls as its linear predictor rises."""
        return self.roots * (self.y - eta), self.roots

    def all_derivatives(self, at: Point) -> RowDerivatives:
        residuals, slopes = self.standardised(at.eta())
        pull = self.whitener.precision(residuals)
        weight = slopes**2 * self.whitener.precision_diagonal
        return RowDerivatives(float((self.whitener(residuals) ** 2).sum()), slopes * pull, weight)

    def whitened(self, at: Point) -> Design:
        """The design whose rows are independent. The last one is kept, for solvers ask often."""
        if not (self._whitened and self._whitened[0][0] is at.design):
            found = transformed(at.design, lambda x: self.whitener(x * self.roots), self.units())
            self._whitened[:] = [(at.design, found)]
        return self._whitened[0][1]

    def evaluate(self, at: Point, information: bool = True) -> Evaluation:
        rows, ones = self.all_derivatives(at), np.ones(len(self.y))
        gram = self.whitened(at).gram(ones) if information else NO_INFORMATION
        return Evaluation(rows.deviance, at.design.rmatvec(rows.score), gram)

    def first_step(self, design: Design, offset: Floats | None) -> tuple[Floats, Evaluation]:
        zero = np.zeros(design.width)
        return zero, self.evaluate(Point(design, offset, zero))

    def deletion_design(self, at: Point) -> Design:
        slopes, weight = self.standardised(at.eta())[1], self.all_derivatives(at).weight
        precision = self.whitener.precision
        return transformed(
            at.design, lambda x: precision(x * slopes) * slopes / weight, self.units()
        )

    def residuals(self, at: Point, kind: str) -> Floats:
        if kind == "deviance":
            # Each row's residual given all the others, which is what its deletion changes.
            rows = self.all_derivatives(at)
            return rows.score / np.sqrt(rows.weight)
        if kind not in ("pearson", "normalized"):
            return super().residuals(at, kind)
        pearson = super().residuals(at, "pearson") * np.exp(-self.spread_coef @ self.spread)
        return pearson if kind == "pearson" else self.whitener(pearson)

    def pearson(self, at: Point) -> float:
        return self.deviance(at)

    def loglik(self, at: Point, dispersion: float = 1.0) -> float:
        misfit = self.nobs * np.log(2 * np.pi * dispersion) + self.deviance(at) / dispersion
        return float(self.log_determinant + (np.log(self.prior).sum() - misfit) / 2)

    def units(self) -> Integers:
        return self.pattern.groups

    def take(self, rows: Rows, units: Integers | None = None) -> Self:
        pattern = self.pattern.take(rows, units)
        return replace(super().take(rows), pattern=pattern, spread=self.spread[:, rows])

    def chances(self, at: Point, dispersion: float) -> Floats:
        if self.conventions.estimating:
            return Likelihood.chances(self, at, dispersion)
        whitened = self.residuals(at, "normalized")
        return gaussian(whitened, np.zeros(1), np.ones(1), dispersion)

    def simulate(self, at: Point, dispersion: float, rng: np.random.Generator) -> Self:
        errors = self.whitener.undo(rng.normal(0, np.sqrt(dispersion), len(self.y)))
        return replace(self, y=at.eta() + errors / self.roots)


class EstimatingEquations(Correlated):
    """Liang and Zeger's equations for any family. Their `score` is the gradient of nothing."""

    table_labels = GEE

    @cached_property
    def conventions(self) -> Conventions:  # type: ignore[override]
        own = replace(super().conventions, estimated_dispersion=True, estimating=True)
        return replace(own, sum_of_squares=False, maximises_dispersion=False, quadratic=False)

    @cached_property
    def independent(self) -> Glm:
        """The same response, with no correlation."""
        return Glm(self.family, self.y, self.weights, self.trials)

    def standardised(self, eta: Floats) -> tuple[Floats, Floats]:
        rows = self.independent.derivatives(eta, eta[:0], slice(None))
        slopes = np.sqrt(np.maximum(rows.weight, 1e-300))
        return np.where(np.isfinite(rows.deviance), rows.score / slopes, np.nan), slopes

    def whitened(self, at: Point) -> Design:
        slopes = self.standardised(at.eta())[1]
        return transformed(at.design, lambda x: self.whitener(x * slopes), self.units())

    def deviance(self, at: Point) -> float:
        return self.independent.deviance(at)

    def pearson(self, at: Point) -> float:
        return self.independent.pearson(at)

    def loglik(self, at: Point, dispersion: float = 1.0) -> float:
        return np.nan

    def simulate(self, at: Point, dispersion: float, rng: np.random.Generator) -> Self:
        raise GamformulaError(
            "Estimating equations give means and no joint distribution, so there is nothing to "
            'draw from. Use bootstrap(kind="pairs"), or gf.glmer.'
        )
