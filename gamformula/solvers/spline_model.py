"""One model of a search, and the refits that add a basis function to it or take one away.

Truncated powers are nearly collinear, so the model is fitted in orthonormal columns that span the
same space. A triangle leads back to the basis functions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import isfinite, prod

import numpy as np
from scipy.linalg import block_diag

from gamformula.arrays import Floats, Integers
from gamformula.design.hinge import HingeBlock
from gamformula.design.matrix import Design
from gamformula.design.several import SeveralPredictors
from gamformula.lazy import cached_property
from gamformula.solvers.coordinates import Coordinates
from gamformula.solvers.covariance import inverse_form
from gamformula.solvers.newton import Ascent, maximise
from gamformula.solvers.problem import Control, Problem
from gamformula.solvers.solution import Solution
from gamformula.solvers.spline_space import Function, Space
from gamformula.solvers.start import starting_point

# Models are only compared here. The chosen one is fitted afresh, to the user's tolerance.
CONTROL = Control(max_iter=60, tol=1e-9)


def widened(problem: Problem, columns: Floats, hinges: Sequence[HingeBlock]) -> Problem:
    """Append dense columns to a problem's design, and then columns that change with time."""
    design, width = problem.design, problem.design.width + len(columns)
    if isinstance(design, SeveralPredictors):
        return replace(problem, design=design.with_copies(columns))
    timed = tuple((np.array([width + j]), block) for j, block in enumerate(hinges))
    wider = Design(
        np.concatenate([design.values, columns]),
        np.concatenate([design.positions, np.arange(design.width, width)]),
        design.coded + timed,
    )
    return replace(problem, design=wider)


def hinges_of(space: Space, functions: Sequence[Function]) -> list[HingeBlock]:
    """The columns of those functions that change with time."""
    return [
        HingeBlock.of(knot, space.time.x, column)
        for function in functions
        if space.time is not None and (knot := space.time_knot(function)) is not None
        for column in space.columns(function)
    ]


@dataclass(frozen=True, eq=False)
class SplineModel:
    """A base problem with some basis functions, at its maximum.

    Attributes
    ----------
    curves
        The degrees of freedom of the smooths that stand in the offset of `base`.
    fixed, timed
        The functions that do not change with time and those that do, in the order of the columns.
    orthonormal, triangle
        The centred columns of `fixed` are `triangle.T @ orthonormal`.
    """

    space: Space
    base: Problem
    curves: float
    fixed: tuple[Function, ...]
    timed: tuple[Function, ...]
    orthonormal: Floats
    triangle: Floats
    ascent: Ascent

    @classmethod
    def of(cls, space: Space, kept: Solution) -> "SplineModel":
        """Begin with the kept terms. Their smoothness, and any curves, stay as they are."""
        base = replace(kept.working.holding_smoothness(), smoothers=())
        ascent = maximise(base, kept.theta, CONTROL)
        curves, no_columns = sum(c.edf for c in kept.curves), np.empty((0, base.design.n_rows))
        return cls(space, base, curves, (), (), no_columns, np.empty((0, 0)), ascent)

    @property
    def functions(self) -> tuple[Function, ...]:
        return self.fixed + self.timed

    @property
    def copies(self) -> int:
        """The number of linear predictors. Each column has a coefficient in each, side by side."""
        return prod(self.base.design.eta_shape[:-1])

    @cached_property
    def solution(self) -> Solution:
        problem = self.ascent.problem
        coordinates = Coordinates(problem.size, np.arange(problem.size))
        return Solution(problem, CONTROL, self.ascent, coordinates)

    @property
    def size(self) -> float:
        """Its degrees of freedom."""
        return self.solution.edf + self.curves

    @property
    def deviance(self) -> float:
        """Minus twice the log-likelihood at unit dispersion, up to a constant."""
        return self.ascent.objective - float(self.ascent.problem.ridge @ self.ascent.theta**2)

    def residual(self, columns: Floats) -> tuple[Floats, Floats]:
        """What the constant and the fixed functions leave of some columns; and the regression."""
        left = columns - columns.mean(axis=1, keepdims=True)
        slopes = np.zeros((len(columns), len(self.orthonormal)))
        # The second pass removes what the first left by rounding.
        for _ in range(2):
            more = left @ self.orthonormal.T
            left -= more @ self.orthonormal
            slopes += more
        return left - left.mean(axis=1, keepdims=True), slopes

    def _problem(self) -> Problem:
        return widened(self.base, self.orthonormal, hinges_of(self.space, self.timed))

    def adding(self, function: Function, like: "SplineModel | None" = None) -> "SplineModel":
        """Refit with one more function, from this estimate, or from near the curve of `like`."""
        if self.space.time_knot(function) is None:
            left, slopes = self.residual(self.space.columns(function))
            columns, corner = np.linalg.qr(left.T)
            triangle = block_diag(self.triangle, corner)
            triangle[: len(self.triangle), len(self.triangle) :] = slopes.T
            larger = replace(
                self,
                fixed=(*self.fixed, function),
                orthonormal=np.concatenate([self.orthonormal, columns.T]),
                triangle=triangle,
            )
            place = self.base.design.width + len(self.triangle) * self.copies
        else:
            larger = replace(self, timed=(*self.timed, function))
            place = self.ascent.problem.design.width
        problem = larger._problem()
        theta = np.insert(
            self.ascent.theta, place, np.zeros(self.space.width(function) * self.copies)
        )
        is_plain = not (larger.timed or problem.design.has_several)
        if like is not None and is_plain and np.isinf(problem.likelihood.eta_range()).all():
            start, gap = self.base.design.width, like.solution.at.eta() - problem.at(theta).eta()
            theta[start : start + len(larger.orthonormal)] += larger.orthonormal @ gap
            theta[0] += gap.mean() if problem.intercept else 0
        first = problem.evaluate(theta)
        ascent = maximise(problem, theta, CONTROL, evaluation=first, reference=first.information)
        return replace(larger, ascent=ascent)

    @cached_property
    def _places(self) -> dict[Function, Integers]:
        """Where each function's coefficients stand among those of all the functions."""
        ends = np.cumsum([0, *map(self.space.width, self.functions)]) * self.copies
        return {f: np.arange(ends[j], ends[j + 1]) for j, f in enumerate(self.functions)}

    @cached_property
    def _to_coefficients(self) -> Floats:
        """The matrix that turns the parameters into the coefficients of the functions."""
        problem, first = self.ascent.problem, self.base.design.width
        rows = np.eye(problem.size)[first : problem.design.width]
        if count := len(self.triangle) * self.copies:
            by_column = rows[:count].reshape(len(self.triangle), -1)
            rows[:count] = np.linalg.solve(self.triangle, by_column).reshape(count, -1)
        return rows

    def wald(self, *functions: Function) -> float:
        """The Wald statistic for dropping some functions together, at unit dispersion."""
        rows = self._to_coefficients[np.concatenate([self._places[f] for f in functions])]
        if len(functions) > 1:
            # The same hypothesis, without the near collinearity of close knots.
            rows = np.linalg.qr(rows.T)[0].T
        variance = self.solution.inverse.of_combinations(rows)
        return inverse_form(variance, rows @ self.ascent.theta)[0]

    def dropping(self, function: Function) -> "SplineModel":
        """Refit without a function, from the quadratic approximation's answer."""
        places, first, count = self._places[function], self.base.design.width, len(self.triangle)
        rows = self._to_coefficients[places]
        inverse, theta = self.solution.inverse, self.ascent.theta
        variance = np.nan_to_num(inverse.of_combinations(rows))
        pull = np.linalg.lstsq(variance, rows @ theta, rcond=None)[0]
        theta = theta - inverse @ (pull @ rows)
        if function in self.timed:
            smaller = replace(self, timed=tuple(f for f in self.timed if f != function))
            theta = np.delete(theta, first + places)
        else:
            turn, triangle = np.linalg.qr(np.delete(self.triangle, places // self.copies, axis=1))
            smaller = replace(
                self,
                fixed=tuple(f for f in self.fixed if f != function),
                orthonormal=turn.T @ self.orthonormal,
                triangle=triangle,
            )
            before, own, after = np.split(theta, [first, first + count * self.copies])
            theta = np.concatenate([before, (turn.T @ own.reshape(count, -1)).ravel(), after])
        problem = smaller._problem()
        ascent = maximise(problem, theta, CONTROL)
        if not (ascent.converged and isfinite(ascent.objective)):
            ascent = maximise(problem, starting_point(problem, *problem.first_step())[0], CONTROL)
        return replace(smaller, ascent=ascent)
