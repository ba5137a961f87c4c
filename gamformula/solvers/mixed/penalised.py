"""A criterion for the variances where the coefficients maximise the penalised likelihood.

That is so for a partial likelihood, and beside a smooth whose own criterion also judges the
variances. It asks only for a likelihood's score and information.
"""

from collections.abc import Sequence

import numpy as np

from gamformula.arrays import Floats
from gamformula.solvers.covariance import Covariance, invert, invert_damped
from gamformula.solvers.criteria import Criterion
from gamformula.solvers.mixed.standardised import with_factors
from gamformula.solvers.mixed.surface import Judged
from gamformula.solvers.newton import Ascent, curvature, maximise, penalised
from gamformula.solvers.problem import Control, Problem

# The step of a difference, as a share of the size of a factor.
STEP = 1e-5


class Penalised:
    """`smoothness`, if it is given; or else Laplace's approximation over the effects alone.

    `noise` gives each term's natural variance, and `theta` is where the first climb starts.
    """

    probe, central = 0.03, False

    def __init__(
        self, unit: Problem, theta: Floats, noise: Sequence[float], smoothness: Criterion | None
    ) -> None:
        self.unit, self.theta, self.noise, self.smoothness = unit, theta, noise, smoothness
        self.nearby: Covariance | None = None

    def climb(self, factors: Sequence[Floats]) -> Ascent:
        """Maximise the penalised likelihood, from the last maximum if that works."""
        problem = with_factors(self.unit, factors)
        ascent = maximise(problem, self.theta, Control(), nearby=self.nearby)
        if not ascent.converged:
            start = self.theta.copy()
            start[self.unit.design.levels] = 0
            ascent = maximise(problem, start, Control())
        if ascent.converged:
            self.theta = ascent.theta
        return ascent

    def _at(self, problem: Problem, theta: Floats) -> tuple[float, Ascent]:
        """The criterion if `theta` were the maximum, and the evaluation that it needed."""
        evaluation = problem.evaluate(theta)
        objective = penalised(problem, theta, evaluation)[0]
        ascent = Ascent(problem, theta, objective, bool(np.isfinite(objective)), [], evaluation)
        if self.smoothness is not None:
            return self.smoothness.at_the_maximum(ascent).value, ascent
        if not ascent.converged:
            return np.inf, ascent
        own = invert(curvature(problem, evaluation.information).select(problem.design.levels))
        return np.inf if own is None else objective + own.log_determinant, ascent

    def value(self, factors: Sequence[Floats], rest: Floats) -> float:
        top = self.climb(factors)
        return self._at(top.problem, top.theta)[0] if top.converged else np.inf

    def judge(self, factors: Sequence[Floats], rest: Floats) -> Judged:
        top = self.climb(factors)
        value, at = self._at(top.problem, top.theta) if top.converged else (np.inf, top)
        if at.evaluation is None or not np.isfinite(value):
            return Judged.refused(factors, rest)
        problem, theta, seen = at.problem, at.theta, at.evaluation
        if problem.likelihood.observed() is not problem.likelihood:
            seen = problem.with_likelihood(lambda own: own.observed()).evaluate(theta)
        inverse = self.nearby = invert_damped(curvature(problem, seen.information))[0]
        gradients = [np.zeros(factor.shape) for factor in factors]
        for number, (factor, noise) in enumerate(zip(factors, self.noise, strict=True)):
            step = STEP * float(np.sqrt((factor**2).sum() + min(noise, 1)))
            for entry in np.ndindex(factor.shape):
                moved = [each.copy() for each in factors]
                moved[number][entry] += step
                near = with_factors(self.unit, moved)
                # One Newton step follows the maximum, with an error of second order.
                follow = inverse @ (near.evaluate(theta, False).score - seen.score)
                gradients[number][entry] = (self._at(near, theta + follow)[0] - value) / step
        return Judged(value, gradients, rest)

    def scale(self, factors: Sequence[Floats], rest: Floats) -> Floats:
        return np.empty((0, 0))
