"""Equality constraints on the parameters, for profiles and hypotheses."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gamformula.arrays import Floats
from gamformula.solvers.covariance import Covariance

# Maps theta to k values and their Jacobian, shape (k, len(theta)).
Function = Callable[[Floats], tuple[Floats, Floats]]


def linear_function(weights: Floats, constants: Floats | float = 0.0) -> Function:
    return lambda theta: (weights @ theta + constants, weights)


def _divide(matrix: Floats, vector: Floats) -> Floats:
    if len(vector) == 1:
        return vector / matrix[0]
    try:
        return np.linalg.solve(matrix, vector)
    except np.linalg.LinAlgError:
        return np.full(len(vector), np.nan)


@dataclass(frozen=True, eq=False)
class Constraint:
    """Holds a smooth function of theta at `values`."""

    function: Function
    values: Floats

    def restrict(self, theta: Floats, step: Floats, inverse: Covariance) -> tuple[Floats, Floats]:
        """Make a Newton step tangent; also give the deviance's derivative in the held values."""
        jacobian = self.function(theta)[1]
        normals = inverse @ jacobian.T
        multipliers = _divide(jacobian @ normals, jacobian @ step)
        return step - normals @ multipliers, -2 * multipliers

    def project(self, theta: Floats, inverse: Covariance) -> Floats | None:
        """Move to a near point, in the metric of the information, that meets the constraint."""
        for _ in range(40):
            found, jacobian = self.function(theta)
            normals = inverse @ jacobian.T
            spread, gap = jacobian @ normals, self.values - found
            if not (np.isfinite(spread).all() and np.isfinite(gap).all()):
                return None
            # Standard errors can be huge, so the gap is also judged against the terms of the sum.
            terms = np.abs(jacobian) @ np.abs(theta) + np.abs(self.values)
            allowed = 1e-15 * terms + 1e-11 * np.minimum(np.sqrt(spread.diagonal()), terms)
            if (np.abs(gap) <= allowed).all():
                return theta
            theta = theta + normals @ _divide(spread, gap)
        return None
