"""Minimise a criterion that has a gradient, and confirm the minimum by its Hessian.

Criteria are on the scale of a deviance. A `scale` is a matrix S for which S S' is roughly the
inverse of the Hessian, so that its columns are steps of about one standard error.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gamformula.arrays import Floats

MOST_STEPS, MOST_ROUNDS = 60, 12
# A curvature below this share of the expected one is that of a ridge, along which nothing changes.
FLAT = 1e-6
# A search that cannot go on has converged if no more than this is left to gain.
NEGLIGIBLE = 1e-4

Function = Callable[[Floats], tuple[float, Floats]]


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where a search ended.

    Attributes
    ----------
    directions, curvatures
        The Hessian is diagonal in the columns of `directions`, with these entries.
    """

    x: Floats
    directions: Floats
    curvatures: Floats
    converged: bool

    @property
    def scale(self) -> Floats:
        """A root of the inverse of the Hessian, made positive definite."""
        return self.directions / np.sqrt(np.maximum(np.abs(self.curvatures), FLAT))


@dataclass(eq=False)
class Search:
    """The best point so far. `tolerance` is the gain in the criterion that is not worth a step."""

    function: Function
    x: Floats
    tolerance: float

    def __post_init__(self) -> None:
        self.value, self.gradient = self.function(self.x)
        self.history: list[tuple[float, float]] = []

    def attempt(self, x: Floats, gain: float = 0.0, length: float = 1.0) -> bool:
        """Move to `x` if that lowers the criterion by more than `gain`."""
        value, gradient = self.function(x)
        self.refused = value
        if not (value < self.value - gain and np.isfinite(gradient).all()):
            return False
        self.x, self.value, self.gradient = x, value, gradient
        self.history.append((value, float(length)))
        return True

    def _along(self, step: Floats) -> bool:
        promised, length = -float(self.gradient @ step), 1.0
        rounding = 1e-14 * abs(self.value)
        for _ in range(30 if promised > NEGLIGIBLE else 2):
            if self.attempt(self.x + length * step, 1e-4 * length * promised - rounding, length):
                return True
            excess = self.refused - self.value + length * promised
            length *= np.clip(length * promised / (2 * excess), 0.1, 0.5) if excess > 0 else 0.1
        return False

    def descend(self, scale: Floats, most: int = MOST_STEPS) -> Floats:
        """Take BFGS steps until they gain nothing, and give the scale that they have learnt."""
        inverse = np.eye(scale.shape[1])
        for _ in range(most):
            x, slope = self.x, self.gradient @ scale
            step = -inverse @ slope
            if not -slope @ step > self.tolerance or not self._along(scale @ step):
                break
            whole = scale @ step
            step *= np.abs(self.x - x).max() / np.abs(whole).max()
            change = self.gradient @ scale - slope
            if (bend := float(step @ change)) <= 1e-8 * float(step @ step):
                # The criterion is not convex here, so longer steps will do better.
                inverse *= 2
                continue
            turn = np.eye(len(step)) - np.outer(step, change) / bend
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / bend
        sizes, axes = np.linalg.eigh(inverse)
        return scale @ (axes * np.sqrt(np.abs(sizes)))

    def curvature(self, scale: Floats, probe: float, central: bool) -> Minimum:
        """Take the Hessian by differences of the gradient, `probe` standard errors apart."""
        changes = []
        for step in probe * scale.T:
            ahead = self.function(self.x + step)[1]
            behind = self.function(self.x - step)[1] if central else None
            changes.append(ahead - self.gradient if behind is None else (ahead - behind) / 2)
        hessian = np.reshape(changes, scale.T.shape) @ scale / probe
        if not np.isfinite(hessian).all():
            return Minimum(self.x, scale, np.ones(scale.shape[1]), converged=False)
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        return Minimum(self.x, scale @ axes, curvatures, converged=True)

    def leave_saddle(self, found: Minimum) -> bool:
        """Move down a direction of negative curvature, if there is one."""
        if found.curvatures.min(initial=0) > -100 * FLAT:
            return False
        direction = found.directions[:, 0]
        direction = -direction if self.gradient @ direction > 0 else direction
        return any(self.attempt(self.x + size * direction, 1e-9) for size in (1, 0.3, 0.1, 0.02))

    def settle(self, scale: Floats, examine: Callable[[], Minimum], most: int | None) -> Minimum:
        """Descend until `examine`, which takes the Hessian at the best point, shows a minimum."""
        for number in range(1 if most else MOST_ROUNDS):
            before = self.value
            self.descend(scale, most or MOST_STEPS)
            found = examine()
            scale, is_sharp = found.scale, found.curvatures > FLAT
            if not most and self.leave_saddle(found):
                left = np.inf
                continue
            slope = self.gradient @ scale
            left = float(slope @ slope)
            if left < 10 * self.tolerance or (number and before - self.value < self.tolerance):
                break
        converged = found.converged and left < max(NEGLIGIBLE, 10 * self.tolerance)
        x = self.x - scale[:, is_sharp] @ slope[is_sharp] if converged else self.x
        return Minimum(x, found.directions, found.curvatures, converged)
