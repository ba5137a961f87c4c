"""The maximum for a resample, in two or three passes over its rows, where all goes smoothly."""

from dataclasses import dataclass
from math import isfinite

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.symmetric import Symmetric
from gamformula.inference.resamples import Resample
from gamformula.lazy import cached_property
from gamformula.solvers.conditioning import MOST_INFLATION
from gamformula.solvers.covariance import invert
from gamformula.solvers.newton import Ascent, curvature, penalised
from gamformula.solvers.problem import Problem
from gamformula.solvers.solution import Solution

# In squared standard errors: the error that may be left, and the longest step that is not checked.
LEFT = 1e-9
UNCHECKED = 1e-3
MOST_STEPS = 12
# Row scores are kept, for the first guess, up to this size.
MOST_CELLS = 5_000_000


@dataclass(frozen=True, eq=False)
class WarmStart:
    """Starts where the row scores point, and takes the information once, there.

    `problem` is the working problem of a regular solution, with its lambdas held.
    """

    solution: Solution
    problem: Problem

    @classmethod
    def of(cls, solution: Solution, hold_smoothness: bool) -> "WarmStart | None":
        """None if the solution is irregular, or its terms need more than Newton's steps."""
        if solution.posed.bars or not solution.posed.likelihood.is_differentiable:
            return None
        held = hold_smoothness or not solution.working.penalties
        regular = solution.converged and solution.ascent.runaway is None
        if not (held and regular and solution.dispersion > 0) or solution.posed.smoothers:
            return None
        return cls(solution, solution.working.holding_smoothness())

    @cached_property
    def _pulls(self) -> Floats | None:
        """How far one more copy of each row would move the estimate: (parameters, rows)."""
        if self.problem.design.n_rows * self.problem.size > MOST_CELLS:
            return None
        return self.solution.inverse @ self.problem.likelihood.row_scores(self.solution.at).T

    @cached_property
    def _reference(self) -> Symmetric:
        return curvature(self.problem, self.solution.evaluation.information)

    def _guess(self, resample: Resample) -> Floats:
        if resample.rows is None or resample.likelihood is not None or self._pulls is None:
            return self.solution.theta
        copies = np.bincount(resample.rows, minlength=self.problem.design.n_rows)
        return self.solution.theta + self._pulls @ (copies - 1.0)

    def ascend(self, resample: Resample) -> Ascent | None:
        """None if a column is lost or the steps do not shrink fast, as when one runs away."""
        problem, theta = resample.of(self.problem), self._guess(resample)
        current = problem.evaluate(theta)
        if not isfinite(current.deviance):
            return None
        matrix = curvature(problem, current.information)
        size = matrix.diagonal() if current.magnitude is None else current.magnitude
        inverse = invert(matrix)
        if inverse is None or not (inverse.diagonal() * size).max(initial=1) < MOST_INFLATION:
            return None
        last, scale = np.inf, self.solution.dispersion
        for _ in range(MOST_STEPS):
            objective, gradient = penalised(problem, theta, current)
            step = inverse @ gradient
            decrement = float(gradient @ step)
            # A step that runs away gains little, but is long by the data's own information.
            length = max(decrement, float(step @ (self._reference @ step))) / scale
            if not (isfinite(objective) and length < last / 4):
                return None
            theta = theta + step
            rate = 4 * length / last if last < np.inf else 1
            if length < UNCHECKED and length * rate < LEFT:
                return Ascent(problem, theta, objective - decrement, True, [(objective, 1.0)])
            current, last = problem.evaluate(theta, information=False), length
        return None
