"""Newton steps that keep a smooth to its shape: `shape @ theta` may not be negative."""

import numpy as np

from gamformula.arrays import Flags, Floats
from gamformula.solvers.covariance import Covariance, square_root

# A constraint is met exactly if it is this near zero, as a share of the terms of its sum.
_ROUNDING = 1e-9


def _slack(shape: Floats, theta: Floats) -> Floats:
    """How far each constraint is from being broken, in units of its rounding error."""
    own = theta[: shape.shape[1]]
    size = np.abs(shape) @ (np.abs(own) + 1e-4 * np.abs(theta).max())
    return np.asarray(shape @ own / (_ROUNDING * size + 1e-300))


def is_broken(shape: Floats | None, theta: Floats) -> bool:
    """Whether `theta` is outside the constraints."""
    return shape is not None and bool((_slack(shape, theta) < -1).any())


def _on_used(shape: Floats, size: int) -> tuple[Flags, Floats]:
    """The columns that the constraints read, and a unit vector for each, in columns."""
    used = np.asarray(shape.any(axis=0))
    return used, (np.arange(size)[:, None] == np.flatnonzero(used)).astype(float)


def push(shape: Floats, end: Floats, inverse: Covariance, held: Floats | None) -> Floats:
    """The least addition to the gradient that takes the `end` of a step inside the constraints.

    `held` is the Jacobian of any equality constraints. This is the problem of least distance of
    Lawson and Hanson (1974), Solving Least Squares Problems, chapter 23.
    """
    from scipy.optimize import nnls

    if not is_broken(shape, end):
        return np.zeros(len(end))
    used, units = _on_used(shape, len(end))
    spread = inverse @ units
    if held is not None:
        normals = inverse @ held.T
        spread = spread - normals @ np.linalg.lstsq(held @ normals, held @ spread)[0]
    rows = shape[:, used]
    moves = rows @ square_root(units.T @ spread)
    lengths = np.linalg.norm(moves, axis=1) + 1e-300
    lacking = -(rows @ (end @ units)) / lengths
    if not np.isfinite(lacking).all():
        return np.full(len(end), np.nan)
    reach = lacking.max()
    system = np.vstack([moves.T / lengths, lacking / reach])
    weights = nnls(system, np.eye(len(system))[-1], maxiter=50 * len(system) + len(rows))[0]
    multipliers = weights * reach / (1 - system[-1] @ weights) / lengths
    return np.asarray(units @ (multipliers @ rows))


def edf_lost(shape: Floats, theta: Floats, inverse: Covariance, ridge: Floats) -> Floats:
    """What the constraints that bind take from each parameter's share of the trace of the fit."""
    used, units = _on_used(shape, len(theta))
    binding = shape[_slack(shape, theta) < 1e3][:, used]
    if not len(binding):
        return np.zeros(len(theta))
    _, sizes, axes = np.linalg.svd(binding, full_matrices=False)
    normals = units @ axes[sizes > 1e-7 * sizes[0]].T
    spread = inverse @ normals
    shares = np.linalg.solve(normals.T @ spread, spread.T).T
    return np.asarray((shares * (normals - ridge[:, None] * spread)).sum(axis=1))
