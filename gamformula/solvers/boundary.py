"""Maximise when the maximum may lie at the end of a link's range, as in a log-binomial model.

Step halving sticks to the first face of the range that it meets. Moving every response a little
off the end of its own range makes a logarithmic barrier, which is then lowered to almost nothing.
"""

from dataclasses import replace

import numpy as np

from gamformula.solvers.constraint import Constraint
from gamformula.solvers.newton import Ascent, maximise, penalised
from gamformula.solvers.problem import Control, Problem
from gamformula.solvers.start import valid_point

BARRIERS = 10.0 ** -np.arange(1, 11)


def has_edge(problem: Problem) -> bool:
    """Whether the likelihood can be greatest where the linear predictor's range ends."""
    return problem.likelihood.softened(BARRIERS[0]) is not None


def is_stuck(ascent: Ascent) -> bool:
    """Whether the edge of the range may have stopped this ascent short."""
    problem, theta = ascent.problem, ascent.theta
    if not has_edge(problem) or ascent.runaway is not None:
        return False
    return not ascent.converged or problem.total(lambda p: p.likelihood.n_on_edge(p.at(theta))) > 0


def _softened(problem: Problem, height: float) -> Problem:
    return problem.with_likelihood(lambda own: own.softened(height) or own)


def along_barrier(problem: Problem, constraint: Constraint | None = None) -> Ascent | None:
    """Follow the barrier down from deep inside the range; None if no point is inside."""
    if (theta := valid_point(problem, constraint)) is None:
        return None
    history: list[tuple[float, float]] = []
    for height in BARRIERS:
        control = Control(tol=1e-3 * height)
        ascent = maximise(_softened(problem, height), theta, control, constraint=constraint)
        theta, history = ascent.theta, history + ascent.history
    objective = penalised(problem, theta, problem.evaluate(theta, information=False))[0]
    found = replace(ascent, problem=problem, objective=objective, history=history)
    return replace(found, evaluation=None, inverse=None) if np.isfinite(objective) else None
