"""Predictions beside what happened: their errors, their calibration and their ranking."""

from dataclasses import dataclass

import numpy as np

from gamformula.arrays import Flags, Floats
from gamformula.design.blocks import sum_by
from gamformula.design.matrix import Design
from gamformula.errors import GamformulaError
from gamformula.inference.losses import brier_terms
from gamformula.inference.multiway import clustered
from gamformula.likelihoods.base import Likelihood, Point
from gamformula.likelihoods.families import gaussian, quasibinomial
from gamformula.likelihoods.glm import Glm
from gamformula.smooths.splines import ns_basis, ns_knots
from gamformula.solvers.problem import Control, Problem
from gamformula.solvers.solve import solve

GRID_SIZE = 100


@dataclass(frozen=True, eq=False)
class Forecast:
    """A prediction and an outcome for each row.

    Attributes
    ----------
    weights
        The prior weights.
    seen
        One over the chance that censoring would let the outcome be seen; 0 where it did not.
    """

    predicted: Floats
    observed: Floats
    weights: Floats
    is_chance: bool = True
    seen: Floats | float = 1.0

    @property
    def squares(self) -> Floats:
        """Each row's part in Brier's score."""
        return self.seen * brier_terms(self.observed, self.predicted)

    def roc(self) -> tuple[Floats, Floats]:
        """The false and the true positive rate as the threshold falls."""
        codes = np.unique(-self.predicted, return_inverse=True)[1] + 1
        counts = np.array([1 - self.observed, self.observed]) * self.weights * self.seen
        false, true = sum_by(codes, counts, codes.max() + 1).cumsum(axis=1)
        return false / false[-1], true / true[-1]

    def curve(self, reach: float) -> Floats:
        """A grid of predictions, the mean outcome at each by a natural spline, and its limits."""
        family = quasibinomial() if self.is_chance else gaussian()
        p = np.clip(self.predicted, 1e-9, 1 - 1e-9) if self.is_chance else self.predicted
        grid = np.linspace(np.quantile(p, 0.005), np.quantile(p, 0.995), GRID_SIZE)
        x, weights = family.link.link(np.append(grid, p)), self.weights * self.seen
        distinct = np.unique(x[GRID_SIZE:][weights > 0].round(9))
        if len(distinct) < 2:
            raise GamformulaError("Every row has the same prediction, so there is no curve.")
        df = min(len(distinct) - 1, 2 + (len(p) > 150) + (len(p) > 1500))
        basis = ns_basis(x, *ns_knots(distinct, df), intercept=True)
        likelihood = Glm(family, self.observed, weights)
        found = solve(Problem(Design.of_columns(basis[:, GRID_SIZE:]), likelihood), Control())
        at_grid = Design.of_columns(basis[:, :GRID_SIZE])
        errors = np.sqrt(clustered(found, "HC0", [], False, None).of_rows(at_grid))
        eta = at_grid.matvec(found.params) + np.outer([0, -reach, reach], errors)
        return np.vstack([grid, *map(family.link.inverse, eta)])


def censoring_weights(time: Floats, is_event: Flags, weights: Floats, horizon: float) -> Floats:
    """`Forecast.seen` for the outcome at a horizon, from Kaplan and Meier's curve of censoring."""
    times, codes = np.unique(time, return_inverse=True)
    at_risk = sum_by(codes, weights, len(times))[::-1].cumsum()[::-1]
    censored = sum_by(codes, weights * ~is_event, len(times))
    followed = np.append(1, np.cumprod(1 - censored / np.where(at_risk > 0, at_risk, 1)))
    is_over = time < horizon
    chances = followed[np.where(is_over, codes, times.searchsorted(horizon))]
    return np.where((is_event | ~is_over) & (chances > 0), 1 / chances, 0)


def mean_and_error(values: Floats, weights: Floats) -> tuple[float, float]:
    """Of independent rows."""
    shares, count = weights / weights.sum(), np.float64(np.count_nonzero(weights))
    mean = float(shares @ values)
    return mean, float(np.sqrt(shares**2 @ (values - mean) ** 2 * count / (count - 1)))


def calibration_slope(
    likelihood: Likelihood, at: Point, offset: Floats | None
) -> tuple[float, float]:
    """The coefficient of the linear predictor in a new fit, and its standard error."""
    own = at.eta() if offset is None else at.eta() - offset
    has_constant = not likelihood.conventions.absorbs_constant
    if not np.ptp(own) > 1e-12 * abs(own).max():
        return np.nan, np.nan
    design = Design.of_columns(np.array([np.ones(len(own)), own] if has_constant else [own]))
    start = np.concatenate([np.zeros(int(has_constant)), [1.0], at.extra])
    found = solve(Problem(design, likelihood, offset, intercept=has_constant), Control(), start)
    covariance, j = found.covariance * found.dispersion, int(has_constant)
    if likelihood.conventions.estimating:
        covariance = clustered(found, "HC0", [], False, None)
    if found.aliased[j] or found.diverging[j] or not found.converged:
        return np.nan, np.nan
    return float(found.params[j]), float(np.sqrt(covariance.diagonal()[j]))


def calibration_intercept(
    likelihood: Likelihood, at: Point, dispersion: float
) -> tuple[float, float]:
    """The constant that is best added to the linear predictor, and its standard error."""
    ones, eta = Design.of_columns(np.ones((1, at.design.n_rows))), at.eta()
    shift, sides = 0.0, likelihood.escapes()
    if sides is not None and np.nanmin(sides) == np.nanmax(sides) != 0:
        return float(np.nanmax(sides)) * np.inf, np.nan
    for _ in range(50):
        found = likelihood.evaluate(Point(ones, eta, np.append(shift, at.extra)))
        information = found.information.dense()[0, 0]
        if abs(step := found.score[0] / information) ** 2 * information < 1e-14 * dispersion:
            return shift + step, float(np.sqrt(dispersion / information))
        shift += step if likelihood.conventions.quadratic else np.clip(step, -1, 1)
    return np.nan, np.nan
