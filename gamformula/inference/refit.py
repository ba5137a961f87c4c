"""Refit a solved problem with fewer columns, starting from what is known."""

from dataclasses import replace

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.solvers.boundary import has_edge
from gamformula.solvers.constraint import Constraint, linear_function
from gamformula.solvers.coordinates import Coordinates
from gamformula.solvers.correlated import holding_errors, is_pending
from gamformula.solvers.covariance import invert
from gamformula.solvers.newton import curvature, maximise
from gamformula.solvers.problem import Control, Problem
from gamformula.solvers.solution import Solution
from gamformula.solvers.solve import solve


def refit_control(solution: Solution) -> Control:
    """The user's algorithm where it defines the fit, and otherwise the fastest, run to the end."""
    control = solution.control
    return control if solution.posed.smoothers else Control(smoothing=control.smoothing)


def for_tests(
    solution: Solution, theta_of: Solution | None = None, variances_of: Solution | None = None
) -> Solution:
    """Fix what comparisons treat as known: theta, automatic smoothness, and any correlation.

    They are fixed at the fit's own estimates, or at those of other models that are so treated.
    """
    problem = solution.problem.holding_smoothness(automatic_only=True)
    problem = holding_errors(problem, (variances_of or solution).posed)
    moved = variances_of is not None and problem.likelihood.conventions.correlated
    if variances_of is not None:
        held = {p.label: p.lambdas for p in variances_of.problem.penalties if p.held}
        penalties = (replace(p, lambdas=held.get(p.label, p.lambdas)) for p in problem.penalties)
        problem, moved = replace(problem, penalties=tuple(penalties)), moved or bool(held)
    start, extra = solution.params, solution.held_extra
    if problem.likelihood.conventions.holds_extra:
        start, extra = np.split(start, [problem.design.width])
        extra = extra if theta_of is None else theta_of.held_extra
        problem, moved = problem.with_likelihood(lambda own: own.holding(extra)), True
    if not moved:
        return solution if problem is solution.posed else replace(solution, posed=problem)
    found = solve(problem, refit_control(solution), None if solution.ascent.runaway else start)
    return replace(found, held_extra=extra)


def with_extra(problem: Problem, columns: Integers) -> Integers:
    """The positions of these columns' coefficients and of the extra parameters."""
    return np.concatenate([columns, np.arange(problem.design.width, problem.size)])


@np.errstate(all="ignore")
def restricted_to(solution: Solution, columns: Integers) -> Solution:
    """Fit the model with only these columns."""
    if len(columns) == solution.posed.design.width:
        return solution
    problem, control = solution.problem.select(columns), refit_control(solution)
    control = control if problem.smoothers else Control(smoothing=control.smoothing)
    regular = solution.coordinates.is_identity and solution.converged and not is_pending(problem)
    regular = regular and problem.likelihood.is_differentiable
    if not regular or solution.ascent.runaway or solution.curves or has_edge(problem):
        return solve(problem, control)

    kept = with_extra(solution.posed, columns)
    hessian = curvature(solution.working, solution.evaluation.information)
    if (nearby := invert(hessian.select(kept))) is None:
        return solve(problem, control)
    start: Floats = nearby @ (hessian @ solution.theta)[kept]
    if all(penalty.held for penalty in problem.penalties):
        ascent = maximise(problem, start, control, nearby=nearby)
        found = Solution(problem, control, ascent, Coordinates(len(kept), np.arange(len(kept))))
    else:
        found = solve(problem, control, start)
    return found if found.converged else solve(problem, control)


@np.errstate(all="ignore")
def held_at_zero(solution: Solution, columns: Integers) -> tuple[float, int]:
    """The rise in penalised deviance when these coefficients are held at zero, and their number."""
    columns = columns[~solution.aliased[columns]]
    if not len(columns):
        return 0.0, 0
    weights = solution.coordinates.pull(np.eye(solution.posed.size)[columns])
    constraint = Constraint(linear_function(weights), np.zeros(len(columns)))
    start = constraint.project(solution.theta, solution.inverse)
    if start is None:
        return np.nan, len(columns)
    ascent = maximise(solution.working, start, Control(), constraint=constraint)
    rise = ascent.objective - solution.ascent.objective
    return rise if ascent.converged else np.nan, len(columns)
