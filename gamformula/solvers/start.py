"""Find parameters at which the likelihood is defined, as near the maximum as is cheap."""

from math import isfinite

import numpy as np

from gamformula.arrays import Floats
from gamformula.errors import GamformulaError
from gamformula.likelihoods.base import Evaluation
from gamformula.solvers.constraint import Constraint
from gamformula.solvers.covariance import invert_damped
from gamformula.solvers.newton import curvature
from gamformula.solvers.problem import Problem


def starting_point(problem: Problem, theta: Floats, first: Evaluation) -> tuple[Floats, Evaluation]:
    """Begin from `Problem.first_step`. Its deviance is infinite if `theta` is only a pivot."""
    if len(first.information) == problem.size:
        if isfinite(first.deviance):
            return theta, first
        guess = theta + invert_damped(curvature(problem, first.information))[0] @ first.score
        evaluation = problem.evaluate(guess)
        if isfinite(evaluation.deviance + evaluation.score @ evaluation.score):
            return guess, evaluation
    if (valid := valid_point(problem)) is not None:
        theta = valid
    elif problem.design.width:
        raise GamformulaError(
            "No coefficients were found at which every fitted value is in the range of the family. "
            "Check the offset, add an intercept, choose another link, or give start=."
        )
    return theta, problem.evaluate(theta)


def valid_point(problem: Problem, constraint: Constraint | None = None) -> Floats | None:
    """Find parameters well inside the range of the likelihood that meet the constraint."""
    extra = problem.likelihood.start_extra()

    def is_valid(theta: Floats) -> bool:
        return isfinite(problem.evaluate(theta, information=False).deviance)

    theta = np.concatenate([_flat(problem), extra])
    if constraint is None:
        if not is_valid(theta):
            theta = np.concatenate([_deepest(problem, None), extra])
        return theta if is_valid(theta) else None
    # A curved constraint is met by linearising it again at each answer.
    for _ in range(20):
        values, jacobian = constraint.function(theta)
        if np.allclose(values, constraint.values, rtol=1e-10, atol=1e-14) and is_valid(theta):
            return theta
        slopes, width = jacobian[:, : problem.design.width], problem.design.width
        beta = _deepest(problem, (slopes, constraint.values - values + slopes @ theta[:width]))
        if not np.isfinite(beta).all() or np.array_equal(beta, theta[:width]):
            break
        theta = np.concatenate([beta, extra])
    return None


def _flat(problem: Problem) -> Floats:
    """The coefficients that come nearest to a constant, typical linear predictor."""

    def products(part: Problem) -> Evaluation:
        ones = np.ones(part.design.n_rows)
        target = part.likelihood.typical_eta() * ones - (0 if part.offset is None else part.offset)
        return Evaluation(0, part.design.rmatvec(target), part.design.gram(ones))

    sums, free = problem.total(products), problem.unpenalised
    free = free[free < problem.design.width]
    beta = np.zeros(problem.design.width)
    beta[free] = invert_damped(sums.information.select(free))[0] @ sums.score[free]
    return beta


def _deepest(problem: Problem, equations: tuple[Floats, Floats] | None) -> Floats:
    """The coefficients that meet the equations and keep furthest inside the range; NaN if none."""
    from scipy.optimize import linprog

    columns, width = problem.design.dense(), problem.design.width
    offset = np.zeros(len(columns)) if problem.offset is None else problem.offset
    low, high = problem.likelihood.eta_range()
    sides = [(sign, end) for sign, end in ((-1, low), (1, high)) if isfinite(end)]
    if not (sides and len(columns)) or (equations and not np.isfinite(equations[1]).all()):
        return np.full(width, np.nan)
    margin = min(abs(problem.likelihood.typical_eta() - end) for _, end in sides)
    answer = linprog(
        np.append(np.zeros(width), -1),
        A_ub=np.vstack([np.column_stack([s * columns, np.ones(len(columns))]) for s, _ in sides]),
        b_ub=np.concatenate([sign * (end - offset) for sign, end in sides]),
        A_eq=None if equations is None else np.pad(equations[0], [(0, 0), (0, 1)]),
        b_eq=None if equations is None else equations[1],
        bounds=[(None, None)] * width + [(None, margin)],
    )
    return np.asarray(answer.x[:width]) if answer.success else np.full(width, np.nan)
