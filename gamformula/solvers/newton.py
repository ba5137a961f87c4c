"""Newton's method with step halving, for any penalised likelihood."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import isfinite

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.symmetric import Symmetric
from gamformula.likelihoods.base import Evaluation
from gamformula.solvers.constraint import Constraint
from gamformula.solvers.covariance import Covariance, invert_damped
from gamformula.solvers.existence import Runaway, find_runaway, monotone_columns
from gamformula.solvers.inequalities import is_broken, push
from gamformula.solvers.problem import Control, Problem

# Bounds on the Newton decrement, as a share of the deviance: the first ends the search, and below
# the second a decrement that falls no more is rounding error, or the sign of an infinite estimate.
TOLERANCE = 1e-15
NEARLY = 1e-9
MAX_ITER = 200
HALVINGS = 60
# Fisher scoring that has not converged by now gives way to the observed information.
SCORING_ITERATIONS = 10

Retune = Callable[[Problem, Floats, Evaluation], Problem]


@dataclass(eq=False)
class Ascent:
    """Where a solver stopped.

    Attributes
    ----------
    problem
        The problem with its final lambdas.
    objective
        The penalised deviance at `theta`.
    history
        The penalised deviance and the length of the step, for each iteration.
    evaluation, inverse
        The likelihood at `theta` and the inverse of its penalised information, if they are at hand.
    slope
        Under a constraint, the derivative of `objective` in the values that are held.
    smoothed
        False if the search for smoothness did not converge.
    is_maximum
        False if some of `theta` was chosen by another criterion than the penalised likelihood.
    """

    problem: Problem
    theta: Floats
    objective: float
    converged: bool
    history: list[tuple[float, float]] = field(default_factory=list)
    evaluation: Evaluation | None = None
    inverse: Covariance | None = None
    runaway: Runaway | None = None
    slope: Floats | None = None
    smoothed: bool = True
    is_maximum: bool = True


def penalised(problem: Problem, theta: Floats, evaluation: Evaluation) -> tuple[float, Floats]:
    """The penalised deviance, and the gradient of the penalised log-likelihood."""
    if not problem.penalties:
        return evaluation.deviance, evaluation.score
    pull = problem.ridge * theta
    return evaluation.deviance + float(pull @ theta), evaluation.score - pull


def curvature(problem: Problem, information: Symmetric) -> Symmetric:
    """The penalised information."""
    return information.plus_diagonal(problem.ridge) if problem.penalties else information


def most_iterations(problem: Problem, control: Control) -> int:
    """The user's limit, or ours. Firth's penalty is not in the information, so it is slower."""
    return control.max_iter or MAX_ITER * (
        5 if problem.likelihood.conventions.depends_on_design else 1
    )


def _is_usable(evaluation: Evaluation) -> bool:
    return isfinite(evaluation.deviance) and isfinite(evaluation.score @ evaluation.score)


def maximise(
    problem: Problem,
    theta: Floats,
    control: Control,
    *,
    evaluation: Evaluation | None = None,
    nearby: Covariance | None = None,
    constraint: Constraint | None = None,
    retune: Retune | None = None,
    reference: Symmetric | None = None,
    enough: float = 0.0,
    as_start: bool = False,
    invert: Callable[[Symmetric], tuple[Covariance, bool]] = invert_damped,
) -> Ascent:
    """Climb from `theta` to the maximum of a well-conditioned problem.

    Parameters
    ----------
    evaluation
        The likelihood at `theta`, if it is known.
    nearby
        The inverse information of a nearby fit. Steps use it, at O(np) each, until they slow.
    constraint
        Restricts the search. `theta` must meet it.
    retune
        Chooses the lambdas again after each step.
    reference
        The information at a moderate point. With it, an estimate that runs away is noticed.
    enough
        A gain in deviance too small to pursue, whatever the tolerance.
    as_start
        Whether another climb is to go on from here, and so needs the information at the very end.
    invert
        Gives a way to solve with the penalised information, and says whether it was damped.
    """
    tolerance, limit = control.tol or TOLERANCE, most_iterations(problem, control)
    inverse, fresh = nearby, nearby is None
    current = evaluation or problem.evaluate(theta, fresh)
    if not _is_usable(current):
        return Ascent(problem, theta, np.inf, converged=False)
    floor = min(0.1, 1e-3 * abs(current.deviance))
    result = Ascent(problem, theta, np.inf, converged=False)
    observed, searched, noise, last = False, False, 0.0, np.inf
    for iteration in range(limit + 1):
        if fresh or inverse is None:
            problem = retune(problem, theta, current) if retune and not observed else problem
            inverse, damped = invert(curvature(problem, current.information))
            noise = abs(float(theta @ (current.information @ theta)))
        objective, gradient = penalised(problem, theta, current)
        step, result.slope = _step(problem, theta, gradient, inverse, constraint)
        # A step that brings a smooth into shape is taken whatever it costs.
        astray = is_broken(problem.shape, theta)
        decrement = abs(objective) + 1 if astray else float(gradient @ step)
        result.problem, result.theta, result.objective = problem, theta, objective
        exact = fresh and not observed and not damped
        result.evaluation, result.inverse = (current, inverse) if exact else (None, None)

        size = abs(objective) + floor + 1e-12 * noise
        negligible = max(tolerance * size, enough)
        is_near = decrement <= max(NEARLY * size, negligible) and (fresh or not as_start)
        if reference is not None and (is_near or iteration == limit):
            result.runaway = find_runaway(problem, theta, step, decrement, size, reference, inverse)
        if is_near or result.runaway is not None:
            settled = decrement <= negligible or (fresh and decrement >= last and not retune)
            if settled or result.runaway is not None:
                result.converged = True
                if fresh and constraint is None and not as_start and decrement <= NEARLY * size:
                    result.theta = theta + step
                result.history = result.history or [(objective, 1.0)]
                break
        if iteration == limit or not isfinite(decrement):
            break

        is_last = as_start and iteration > 0 and decrement**2 <= negligible * last
        fresh = fresh or is_last or decrement > 0.05 * last
        observed = observed or (iteration == SCORING_ITERATIONS and _may_observe(problem, retune))
        target = problem.with_likelihood(lambda own: own.observed()) if observed else problem
        ceiling = np.inf if astray else objective + 1e-14 * (size + noise)
        found = _halve(target, theta, step, ceiling, fresh, constraint, inverse)
        if found is None:
            result.converged = decrement <= NEARLY * size
            break
        theta, current, length = found
        result.history.append((penalised(problem, theta, current)[0], length))
        last = decrement
        if length < 0.01 and reference is not None and not searched:
            # Steps this short may mean that an infinite estimate has reached overflow.
            result.runaway, searched = monotone_columns(problem), True
            if result.runaway is not None:
                break
    return result


def _step(
    problem: Problem,
    theta: Floats,
    gradient: Floats,
    inverse: Covariance,
    constraint: Constraint | None,
) -> tuple[Floats, Floats | None]:
    """Newton's step within any constraints, and the `slope` of an `Ascent`."""

    def along(pull: Floats) -> tuple[Floats, Floats | None]:
        step = inverse @ pull
        return (step, None) if constraint is None else constraint.restrict(theta, step, inverse)

    found = along(gradient)
    if problem.shape is None:
        return found
    held = None if constraint is None else constraint.function(theta)[1]
    return along(gradient + push(problem.shape, theta + found[0], inverse, held))


def _may_observe(problem: Problem, retune: Retune | None) -> bool:
    """Near the edge of a link's range the expected information is what keeps steps inside."""
    return retune is None and not np.isfinite(problem.likelihood.eta_range()).any()


def _halve(
    problem: Problem,
    theta: Floats,
    step: Floats,
    ceiling: float,
    information: bool,
    constraint: Constraint | None,
    inverse: Covariance,
) -> tuple[Floats, Evaluation, float] | None:
    """Shorten a step until the penalised deviance is under `ceiling`."""
    for halvings in range(HALVINGS):
        length = 0.5**halvings
        trial: Floats | None = theta + length * step
        if constraint is not None:
            trial = constraint.project(theta + length * step, inverse)
        if trial is not None:
            evaluation = problem.evaluate(trial, information)
            if _is_usable(evaluation) and penalised(problem, trial, evaluation)[0] <= ceiling:
                return trial, evaluation, length
    return None
