"""The map between the user's parameters and those that a solver works in."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from gamformula.arrays import Floats, Integers
from gamformula.design.grouped import Loadings
from gamformula.solvers.covariance import Covariance


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The linear map from a working problem's parameters, theta, to the user's.

    Attributes
    ----------
    size
        The number of the user's parameters.
    kept
        Positions of those that are not aliased.
    rotated, triangle
        The user's parameters at `kept[rotated]` are `solve(triangle, theta[rotated])`.
    shifted, shift
        The parameters at `kept[shifted]` make up for means that were taken from the rotated
        columns: they are `theta[shifted]` plus `shift` times the rotated ones.
    loadings
        From the standardised random effects in theta to the user's.
    """

    size: int
    kept: Integers
    rotated: Integers | None = None
    triangle: Floats | None = None
    shifted: Integers | None = None
    shift: Floats | None = None
    loadings: Loadings | None = None

    @property
    def is_identity(self) -> bool:
        return self.rotated is None and self.loadings is None and len(self.kept) == self.size

    def outer(self, theta: Floats) -> Floats:
        """Map theta, or each column of a matrix, to the user's parameters; aliased ones are 0."""
        if self.is_identity:
            return theta
        values = theta.copy() if self.loadings is None else self.loadings @ theta
        if self.rotated is not None:
            values[self.rotated] = back_substitute(self.triangle, theta[self.rotated])
            if self.shift is not None:
                values[self.shifted] += self.shift @ values[self.rotated]
        params = np.zeros((self.size, *theta.shape[1:]))
        params[self.kept] = values
        return params

    def inner(self, params: Floats) -> Floats:
        """Map the user's parameters to theta."""
        theta = params[self.kept]
        if self.rotated is not None and self.triangle is not None:
            if self.shift is not None:
                theta[self.shifted] -= self.shift @ theta[self.rotated]
            theta[self.rotated] = self.triangle @ theta[self.rotated]
        if self.loadings is None:
            return theta
        return (
            self.loadings.with_factors([np.linalg.pinv(f) for f in self.loadings.factors]) @ theta
        )

    def pull(self, gradients: Floats) -> Floats:
        """Map gradients in the user's parameters, shape (k, size), to gradients in theta."""
        pulled = gradients[:, self.kept]
        if self.rotated is not None:
            own = pulled[:, self.rotated]
            if self.shift is not None:
                own += pulled[:, self.shifted] @ self.shift
            pulled[:, self.rotated] = back_substitute(self.triangle, own.T, transposed=True).T
        return pulled if self.loadings is None else (self.loadings.transposed() @ pulled.T).T

    def covariance(self, inverse: Covariance) -> Covariance:
        """Map a covariance of theta to that of the user's parameters."""
        return inverse.mapped(self.outer(inverse.factor()), self.kept, self.loadings)


def back_substitute(triangle: Floats | None, right: Floats, transposed: bool = False) -> Floats:
    """Solve with an upper triangle, or with its transpose."""
    solved: Floats = solve_triangular(triangle, right, trans=int(transposed), check_finite=False)
    return solved
