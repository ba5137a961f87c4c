"""Maximise a likelihood with its random effects integrated out, with some coefficients held."""

import numpy as np
from scipy.linalg import block_diag, null_space

from gamformula.arrays import Floats
from gamformula.errors import GamformulaError
from gamformula.likelihoods.rowwise import has_row_derivatives
from gamformula.solvers.constraint import Function
from gamformula.solvers.mixed.gaussian import AtCoefficients, Gaussian
from gamformula.solvers.mixed.quasi_newton import Search
from gamformula.solvers.solution import Solution

TOLERANCE = 1e-9


def is_marginal(solution: Solution) -> bool:
    """Whether the coefficients maximise the integrated likelihood, and not a penalised one."""
    variances = solution.variances
    is_rowwise = has_row_derivatives(solution.posed.likelihood)
    return variances is not None and variances.loglik is not None and is_rowwise


class MarginalProfile:
    """The profile of `function`, of a maximum-likelihood solution's working parameters.

    Its own points, x, hold the variances' factors and then the parameters of a `Laplace` surface.
    """

    def __init__(self, solution: Solution, function: Function) -> None:
        assert solution.variances is not None
        best, random = solution.variances.optimum, solution.working.design.levels
        self.theta, self.function, self.shape = solution.theta, function, best.shape
        self.fixed = np.delete(np.arange(len(self.theta)), random)
        self.own = self.shape.count + np.arange(len(self.fixed))
        if function(self.theta)[1][:, random].any():
            raise GamformulaError(
                "Random effects are integrated out, so they have no profile likelihood. Use Wald "
                'limits, or leave the effects out with exclude="random".'
            )
        self.surface, rest, self.scale = best.surface, best.rest, best.minimum.scale
        if isinstance(sums := best.surface, Gaussian):
            self.surface = AtCoefficients(sums)
            rest = np.append(self.theta[self.fixed], np.log(solution.dispersion))
            self.scale = block_diag(self.scale, self.surface.scale(best.factors, rest))
        self.start = self.shape.pack(best.factors, rest)
        self.least = self.surface.value(best.factors, rest)

    def _held(self, x: Floats) -> tuple[Floats, Floats]:
        theta = self.theta.copy()
        theta[self.fixed] = x[self.own]
        values, by_theta = self.function(theta)
        jacobian = np.zeros((len(values), len(x)))
        jacobian[:, self.own] = by_theta[:, self.fixed]
        return values, jacobian

    def _project(self, x: Floats, values: Floats, normals: Floats) -> tuple[Floats, Floats] | None:
        """Move along `normals` until the function has these values; also give its Jacobian."""
        for _ in range(40):
            found, jacobian = self._held(x)
            reach = jacobian @ normals
            if not (np.isfinite(reach).all() and np.isfinite(found).all() and np.linalg.det(reach)):
                return None
            move = np.linalg.solve(reach, values - found)
            x = x + normals @ move
            if np.abs(move).max() < 1e-8:
                return x, jacobian
        return None

    def at(self, values: Floats, near: Floats) -> tuple[Floats, float, Floats] | None:
        """The best point with these values, its rise in deviance, and the slope of that rise."""
        shape, spread = self.shape, self._held(near)[1] @ self.scale
        if not np.isfinite(spread).all():
            return None
        spread /= np.linalg.norm(spread, axis=1, keepdims=True)
        normals, slopes = self.scale @ spread.T, {}

        def on_surface(x: Floats) -> tuple[float, Floats]:
            if (met := self._project(x, values, normals)) is None:
                return np.inf, x * np.nan
            judged = self.surface.judge(*shape.unpack(met[0]))
            gradient = shape.pack(judged.by_factor, judged.by_rest)
            slope = np.linalg.solve((met[1] @ normals).T, gradient @ normals)
            slopes[x.tobytes()] = met[0], slope
            return judged.value, gradient - slope @ met[1]

        # A variance of zero is a stationary point, which a search would never leave.
        factors, rest = shape.unpack(near)
        search = Search(on_surface, shape.pack(shape.inside(factors), rest), TOLERANCE)
        if not np.isfinite(search.value):
            return None
        learnt = search.descend(self.scale @ null_space(spread), 200)
        if ((search.gradient @ learnt) ** 2).sum() > 1e-4:
            return None
        x, slope = slopes[search.x.tobytes()]
        return x, search.value - self.least, slope
