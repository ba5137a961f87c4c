"""Refit a solved problem to a resample, on the same bases, and see what that can estimate."""

from dataclasses import dataclass, replace

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.errors import GamformulaError
from gamformula.inference.refit import refit_control
from gamformula.inference.resamples import Resample, missed_levels
from gamformula.inference.warm_start import WarmStart
from gamformula.lazy import cached_property
from gamformula.solvers.covariance import invert_damped
from gamformula.solvers.newton import curvature
from gamformula.solvers.problem import Control, Problem
from gamformula.solvers.solution import Solution
from gamformula.solvers.solve import solve


class Unfitted(GamformulaError):
    """A resample has no fit. It is counted and reported, and the run goes on."""


@dataclass(frozen=True, eq=False)
class Refitter:
    """Solves `problem` for resamples, from the known solution. Aliased columns stay out.

    Attributes
    ----------
    kept
        The parameters that the original fit estimated.
    start
        Their estimates, if those are a sound place to begin.
    """

    problem: Problem
    control: Control
    kept: Integers
    start: Floats | None
    warm_start: WarmStart | None

    @classmethod
    def of(cls, solution: Solution, hold_smoothness: bool) -> "Refitter":
        """With `hold_smoothness`, the lambdas are not found again."""
        problem, kept = solution.problem, solution.coordinates.kept
        if hold_smoothness:
            problem = problem.holding_smoothness()
        regular = solution.converged and solution.ascent.runaway is None
        start = solution.params[kept] if regular else None
        warm_start = WarmStart.of(solution, hold_smoothness)
        return cls(problem, refit_control(solution), kept, start, warm_start)

    @cached_property
    def _reduced(self) -> Problem:
        return self.problem.select(self.kept[self.kept < self.problem.design.width])

    def __call__(self, resample: Resample) -> Solution:
        if self.warm_start is not None and (ascent := self.warm_start.ascend(resample)) is not None:
            coordinates = self.warm_start.solution.coordinates
            posed = ascent.problem if coordinates.is_identity else resample.of(self.problem)
            return Solution(posed, self.control, ascent, coordinates)
        problem = resample.of(self._reduced)
        if len(missed_levels(problem.likelihood)):
            raise Unfitted("A level of the response was not drawn, so two thresholds meet.")
        try:
            found = solve(problem, self.control, self.start)
            if not found.converged and self.start is not None:
                found = solve(problem, self.control)
        except GamformulaError as error:
            raise Unfitted(str(error)) from None
        if not found.converged:
            raise Unfitted("The fit did not converge.")
        if self._reduced is self.problem:
            return found
        own = found.coordinates
        coordinates = replace(own, size=self.problem.size, kept=self.kept[own.kept])
        return replace(found, posed=resample.of(self.problem), coordinates=coordinates, inexact=())

    @cached_property
    def _sizes(self) -> Floats:
        extra = np.ones(self.problem.size - self.problem.design.width)
        sizes = np.sqrt(self.problem.column_squares() / self.problem.design.n_rows)
        return np.concatenate([sizes, extra])

    def unseen(self, found: Solution) -> Floats:
        """The changes of the parameters, one in each column, that this resample would not show.

        Where a reference level is missing, the solver drops one column, but every contrast with
        that level is lost.
        """
        lost = np.setdiff1d(self.kept, found.coordinates.kept)
        moves = np.zeros((self.problem.size, len(lost)))
        if not len(lost):
            return moves
        moves[lost, np.arange(len(lost))] = 1
        posed = replace(found.posed, offset=found.working.offset)
        inverse = invert_damped(curvature(found.working, found.evaluation.information))[0]
        pull = posed.evaluate(found.params).information @ moves
        moves -= found.coordinates.covariance(inverse) @ pull
        sizes = np.abs(moves) * self._sizes[:, None]
        return np.where(sizes > 1e-6 * sizes.max(axis=0), moves, 0)

    def estimates(self, found: Solution) -> Floats:
        """The parameters: infinite where they run away, and NaN where the resample is silent."""
        whole = len(found.coordinates.kept) == self.problem.size
        if whole and found.ascent.runaway is None:
            return found.params
        values = np.where(found.diverging == 0, found.params, found.diverging * np.inf)
        values[found.aliased | self.unseen(found).any(axis=1)] = np.nan
        return values
