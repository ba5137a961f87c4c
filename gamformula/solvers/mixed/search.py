"""Minimise a criterion over the variances, and say which of them are on the boundary."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from gamformula.arrays import Floats
from gamformula.solvers.mixed.quasi_newton import FLAT, Minimum, Search
from gamformula.solvers.mixed.surface import Factors, Surface
from gamformula.solvers.problem import Control

SCORING_STEPS = 12
# A variance below this share of the noise is tried at zero.
NEARLY_ZERO = 1e-5


@dataclass(frozen=True, eq=False)
class Optimum:
    """The best factors and other parameters.

    Attributes
    ----------
    ranks
        That of each term's covariance. It is less than full on the boundary.
    examined, probed
        The point at which the Hessian of `minimum` was taken, and the steps taken, in columns.
    history
        The criterion after each step, and the length of the step.
    """

    surface: Surface
    shape: Factors
    factors: list[Floats]
    rest: Floats
    value: float
    ranks: list[int]
    minimum: Minimum
    examined: Floats
    probed: Floats
    history: list[tuple[float, float]]

    @property
    def unidentified(self) -> list[int]:
        """The terms whose variances can move without changing the criterion."""
        ridges = self.minimum.directions[:, np.abs(self.minimum.curvatures) < 10 * FLAT]
        moves = np.linalg.solve(self.probed, ridges)
        moves /= np.linalg.norm(moves, axis=0)
        return [n for n, span in enumerate(self.shape.spans) if (moves[span] ** 2).sum() > 0.05]


class _Descent:
    def __init__(
        self, surface: Surface, shape: Factors, x: Floats, tolerance: float, most: int | None
    ) -> None:
        self.surface, self.shape, self.most = surface, shape, most
        self.search = Search(self._function, x, tolerance)

    def _function(self, x: Floats) -> tuple[float, Floats]:
        judged = self.surface.judge(*self.shape.unpack(x))
        return judged.value, self.shape.pack(judged.by_factor, judged.by_rest)

    def _scale(self) -> Floats:
        factors, rest = self.shape.unpack(self.search.x)
        return np.asarray(block_diag(self.shape.scale(factors), self.surface.scale(factors, rest)))

    def approach(self) -> None:
        """Take scoring steps while they are long: unlike Newton's, they cross orders of size."""
        search, shape = self.search, self.shape
        for _ in range(0 if self.most else SCORING_STEPS):
            (factors, rest), (slopes, by_rest) = map(shape.unpack, (search.x, search.gradient))
            scale = self.surface.scale(factors, rest)
            step = shape.pack(shape.scored(factors, slopes), rest - scale @ (by_rest @ scale))
            step -= search.x
            is_short = all(
                np.linalg.norm(step[span]) < 0.2 * np.sqrt((factor**2).sum() + noise)
                for span, factor, noise in zip(shape.spans, factors, shape.noise, strict=True)
            )
            start = search.x
            if not any(search.attempt(start + share * step) for share in (1, 0.3)) or is_short:
                return

    def _examine(self) -> Minimum:
        search, shape = self.search, self.shape
        factors, rest = shape.unpack(search.x)
        # Eigenvalues of equal size and opposite sign would hide a direction from the gradient.
        if any(len(f) > 1 and np.linalg.eigvalsh(f)[0] < -0.01 * abs(f).max() for f in factors):
            search.attempt(shape.pack(shape.positive(factors), rest), -np.inf)
        # Rounding error grows with the ratio of the variance between groups to that within them.
        ratio = max((f**2).sum() / noise for f, noise in zip(factors, shape.noise, strict=True))
        probe, scale = np.clip(np.cbrt(1e-15 * ratio), 0, 0.1), self._scale()
        probe = max(probe, self.surface.probe) if ratio > 1e4 else self.surface.probe
        self.examined, self.probed = search.x, probe * scale
        return search.curvature(scale, probe, self.surface.central)

    def finish(self) -> Minimum:
        """Descend to the minimum."""
        return self.search.settle(self._scale(), self._examine, self.most)


def _exactly(surface: Surface, shape: Factors, x: Floats) -> tuple[list[Floats], list[int], float]:
    """Put a point that is all but on the boundary on it."""
    factors, rest = shape.unpack(x)
    inside, (edge, ranks) = shape.positive(factors), shape.truncated(factors, NEARLY_ZERO)
    value = surface.value(inside, rest)
    if ranks != list(shape.sizes):
        on_edge = surface.value(edge, rest)
        if on_edge < value + 1e-8 + 1e-13 * abs(value):
            return edge, ranks, on_edge
        inside, ranks = shape.truncated(factors, NEARLY_ZERO**2)
    return inside, ranks, value


def optimum(
    surface: Surface,
    shape: Factors,
    rest: Floats,
    start: Sequence[Floats] | None,
    control: Control,
) -> Optimum | None:
    """Search from `start`, or from scratch; None if the criterion is not defined there."""
    # A last Newton step follows, and with many groups the criterion is nearly quadratic.
    count = float(min(shape.n_groups))
    tolerance = min(1e-12 * count**2 * max(count / 100, 1), 3e-3)
    x = shape.pack(start or shape.start(), rest)
    descent = _Descent(surface, shape, x, tolerance, control.max_iter)
    if not np.isfinite(descent.search.value):
        return None
    if control.tol is not None:
        descent.search.tolerance = control.tol * abs(descent.search.value)
    if start is None:
        descent.approach()
    found = descent.finish()
    factors, ranks, value = _exactly(surface, shape, found.x)
    rest, history = shape.unpack(found.x)[1], descent.search.history or [(value, 1.0)]
    return Optimum(
        surface,
        shape,
        factors,
        rest,
        value,
        ranks,
        found,
        descent.examined,
        descent.probed,
        history,
    )
