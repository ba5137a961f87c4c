"""What a solver found."""

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from gamformula.arrays import Flags, Floats
from gamformula.errors import GamformulaError, Note
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import Evaluation, Point
from gamformula.solvers.coordinates import Coordinates
from gamformula.solvers.covariance import Covariance, invert_damped
from gamformula.solvers.inequalities import edf_lost
from gamformula.solvers.mixed.variances import Variances
from gamformula.solvers.newton import Ascent, curvature
from gamformula.solvers.problem import Control, Problem


class Curve(Protocol):
    """The nonlinear part of a smooth with no basis. A frozen dataclass of plain data."""

    @property
    def label(self) -> str:
        """The label of its smooth."""

    @property
    def edf(self) -> float:
        """Its degrees of freedom, beyond those of the smooth's linear columns."""

    def predict(self, inputs: Floats) -> Floats:
        """Its values at `inputs`, shape (d, rows)."""

    def variance(self, inputs: Floats) -> Floats:
        """The variances of those values at unit dispersion."""

    def root(self, inputs: Floats) -> Floats:
        """A root, shape (k, rows), of the covariance of those values at unit dispersion."""


@dataclass(frozen=True)
class ErrorFit:
    """How many parameters the errors' correlation and spread have, and the likelihood they reach.

    `loglik` is None where a model reports the likelihood given its smooths.
    """

    count: int
    loglik: float | None
    restricted: bool


@dataclass(frozen=True, eq=False)
class Solution:
    """A solved problem.

    Attributes
    ----------
    posed
        The problem as it was given.
    ascent
        The solver's result on the working problem, which has no aliased columns, may be rotated,
        and has any curves in its offset.
    coordinates
        From the working problem's parameters to those of `posed`.
    inexact
        Aliased columns that are only nearly combinations of the others.
    notes
        The solver's own doubts, in words.
    held_extra
        Extra parameters that were estimated earlier and then built into the likelihood.
    variances
        Those of the bars. The working problem then has their effects standardised and penalised.
    """

    posed: Problem
    control: Control
    ascent: Ascent
    coordinates: Coordinates
    inexact: tuple[int, ...] = ()
    curves: tuple[Curve, ...] = ()
    notes: tuple[Note, ...] = ()
    held_extra: Floats = field(default_factory=lambda: np.empty(0))
    variances: Variances | None = None
    errors: ErrorFit | None = None

    @property
    def working(self) -> Problem:
        """The problem that was climbed."""
        return self.ascent.problem

    @property
    def theta(self) -> Floats:
        """The estimate of the working problem's parameters."""
        return self.ascent.theta

    @property
    def at(self) -> Point:
        """The working design at the estimate."""
        return self.working.at(self.theta)

    @property
    def converged(self) -> bool:
        return self.ascent.converged

    @cached_property
    def problem(self) -> Problem:
        """The posed problem, with the lambdas that were found."""
        if not self.posed.penalties:
            return self.posed
        found = {penalty.label: penalty.lambdas for penalty in self.working.penalties}
        penalties = tuple(replace(p, lambdas=found.get(p.label)) for p in self.posed.penalties)
        return replace(self.posed, penalties=penalties)

    @cached_property
    def params(self) -> Floats:
        """The coefficients, 0 where aliased, and then the extra parameters."""
        return self.coordinates.outer(self.theta)

    @cached_property
    def aliased(self) -> Flags:
        aliased = np.ones(self.posed.size, dtype=bool)
        aliased[self.coordinates.kept] = False
        return aliased

    @cached_property
    def evaluation(self) -> Evaluation:
        """The working problem's score and information at the estimate."""
        with np.errstate(all="ignore"):
            found = self.ascent.evaluation or self.working.evaluate(self.theta)
        if len(found.information) < self.working.size:
            raise GamformulaError(
                "The estimate does not exist: the likelihood has no bound, as when a scale runs to "
                "zero. There is too little data for this model; use fewer terms."
            )
        return found

    @cached_property
    def inverse(self) -> Covariance:
        """The inverse of the working problem's penalised information."""
        if self.ascent.inverse is not None and not self.curves:
            return self.ascent.inverse
        with np.errstate(all="ignore"):
            return invert_damped(curvature(self.working, self.evaluation.information))[0]

    @property
    def spread(self) -> Covariance:
        """The covariance of `theta` at unit dispersion. Unlike `inverse`, it allows for curves."""
        if self.variances is not None and self.variances.spread is not None:
            return self.variances.spread
        return self.ascent.inverse or self.inverse

    @cached_property
    def covariance(self) -> Covariance:
        """The covariance of `params` at unit dispersion; with penalties, the Bayesian one."""
        return self.coordinates.covariance(self.spread)

    @cached_property
    def deviance(self) -> float:
        """The deviance as it is reported, without penalties."""
        theta = self.theta
        with np.errstate(all="ignore"):
            return float(self.working.total(lambda part: part.likelihood.deviance(part.at(theta))))

    @cached_property
    def loglik(self) -> float:
        """The log-likelihood as it is reported, without penalties."""
        for part in (self.errors, self.variances):
            if part is not None and part.loglik is not None:
                return part.loglik
        theta, working = self.theta, self.working

        @np.errstate(all="ignore")
        def at(scale: float) -> float:
            return float(working.total(lambda part: part.likelihood.loglik(part.at(theta), scale)))

        if not working.likelihood.conventions.estimated_dispersion:
            return at(1.0)
        scale = self.deviance / working.total(lambda part: part.likelihood.scale_count())
        if not (working.likelihood.conventions.maximises_dispersion and scale > 0):
            return at(scale)
        from scipy.optimize import minimize_scalar

        return -minimize_scalar(lambda x: -at(scale * np.exp(x)), (0, 0.2), tol=1e-6).fun

    @property
    def n_parameters(self) -> float:
        """What the AIC counts: `edf`, a dispersion, and extra parameters that tests hold."""
        problem = self.posed
        conventions = problem.likelihood.conventions
        held = problem.size - problem.design.width if conventions.holds_extra else 0
        counts_dispersion = conventions.estimated_dispersion and conventions.dispersion_counts
        counted = self.edf
        if self.variances is not None and self.variances.loglik is not None:
            random = self.edf_by_parameter[problem.n_fixed : problem.design.width].sum()
            counted = round(counted - random, 9) + self.variances.optimum.shape.count
        counted += 0 if self.errors is None else self.errors.count
        return float(counted + held + (1 if counts_dispersion else 0))

    @property
    def is_restricted(self) -> bool:
        """Whether `loglik` is the restricted likelihood."""
        parts = (self.errors, self.variances)
        return any(part is not None and part.restricted for part in parts)

    @property
    def aic(self) -> float:
        return -2 * self.loglik + 2 * self.n_parameters

    @cached_property
    def edf_by_parameter(self) -> Floats:
        """Each parameter's share of the trace of the fit."""
        edf = np.zeros(self.posed.size)
        shrinkage: Floats | int = (
            self.working.ridge * self.inverse.diagonal() if self.working.penalties else 0
        )
        if (shape := self.working.shape) is not None:
            shrinkage = shrinkage + edf_lost(shape, self.theta, self.inverse, self.working.ridge)
        edf[self.coordinates.kept] = 1 - shrinkage
        return edf

    @cached_property
    def edf(self) -> float:
        """Degrees of freedom of the whole fit. Extra parameters count unless tests hold them."""
        held = self.posed.likelihood.conventions.holds_extra
        counted = self.edf_by_parameter[: self.posed.design.width if held else None]
        return float(counted.sum()) + sum(curve.edf for curve in self.curves)

    @property
    def df_residual(self) -> float:
        return self.posed.nobs - self.edf

    @cached_property
    def dispersion(self) -> float:
        """Pearson's estimate, or 1 where the family fixes it."""
        if self.variances is not None and self.variances.dispersion is not None:
            return self.variances.dispersion
        if not self.posed.likelihood.conventions.estimated_dispersion:
            return 1.0
        theta = self.theta
        with np.errstate(all="ignore"):
            squares = self.working.total(lambda part: part.likelihood.pearson(part.at(theta)))
        return float(squares) / self.df_residual if self.df_residual > 1e-8 else np.nan

    @cached_property
    def diverging(self) -> Floats:
        """For each parameter: 0 if it is finite, else the side it runs to, or NaN for either."""
        sides = np.zeros(self.posed.size)
        if (runaway := self.ascent.runaway) is None:
            return sides
        width = self.posed.design.width
        size = np.ones(self.posed.size)
        size[:width] = np.sqrt(self.posed.column_squares())
        spans = np.column_stack([runaway.direction, runaway.loose])
        spans = self.coordinates.outer(spans) * size[:, None]
        moved = np.abs(spans) > 1e-6 * np.abs(spans).max(axis=0)
        sides[moved.any(axis=1)] = np.nan
        sides[moved[:, 0]] = np.sign(spans[moved[:, 0], 0])
        return sides
