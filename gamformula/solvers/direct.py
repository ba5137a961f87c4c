"""Solve for all coefficients jointly: condition the problem, start, climb, choose smoothness."""

from math import isfinite

import numpy as np

from gamformula.arrays import Floats
from gamformula.likelihoods.base import Evaluation
from gamformula.solvers.boundary import along_barrier, is_stuck
from gamformula.solvers.conditioning import (
    MOST_INFLATION,
    Conditioned,
    condition,
    inflation,
)
from gamformula.solvers.coordinates import Coordinates
from gamformula.solvers.newton import maximise
from gamformula.solvers.problem import Control, Problem
from gamformula.solvers.rough_start import Start, rough_start
from gamformula.solvers.smoothness import climb_and_smooth
from gamformula.solvers.solution import Solution
from gamformula.solvers.start import starting_point
from gamformula.solvers.target_df import meet_degrees_of_freedom


def _warm(problem: Problem, start: Floats) -> Conditioned | None:
    """Skip the first step, where `start` is valid and shows the problem to be well conditioned."""
    evaluation = problem.evaluate(start)
    if not (isfinite(evaluation.deviance) and inflation(problem, evaluation) < MOST_INFLATION):
        return None
    return _as_posed(problem, start, evaluation)


def _as_posed(problem: Problem, theta: Floats, evaluation: Evaluation) -> Conditioned:
    coordinates = Coordinates(problem.size, np.arange(problem.size))
    return Conditioned(problem, coordinates, theta, evaluation)


def _plain_start(working: Problem, found: Conditioned, start: Floats | None) -> Start:
    """Begin at `start` if it is valid, and else with the likelihood's first step."""
    theta, evaluation = found.theta, found.evaluation
    reference = evaluation.information
    if start is not None and theta is not start:
        given = found.coordinates.inner(start)
        if isfinite((at_given := working.evaluate(given)).deviance):
            theta, evaluation = given, at_given
    theta, evaluation = starting_point(working, theta, evaluation)
    is_whole = len(reference) == working.size
    return Start(theta, evaluation, reference if is_whole else evaluation.information)


@np.errstate(all="ignore")
def solve_jointly(problem: Problem, control: Control, start: Floats | None = None) -> Solution:
    """Maximise a problem that has no smoothers by Newton's method, from `start` if it is valid."""
    may_rush = start is None and control.max_iter is None
    if may_rush and (begun := rough_start(problem)) is not None:
        found = _as_posed(problem, begun.theta, begun.evaluation)
    else:
        found = (None if start is None else _warm(problem, start)) or condition(problem)
        begun = rough_start(found.working) if may_rush and found.working is not problem else None
    working = found.working
    if working.penalties and len(found.evaluation.information) == working.size:
        working = meet_degrees_of_freedom(working, found.theta, found.evaluation)
    begun = begun or _plain_start(working, found, start)
    climb = maximise if all(penalty.held for penalty in working.penalties) else climb_and_smooth
    ascent = climb(
        working, begun.theta, control, evaluation=begun.evaluation, reference=begun.reference
    )
    ascent.history[:0] = begun.history[: -1 if len(ascent.history) == 1 else None]
    if control.max_iter is None and is_stuck(ascent):
        ascent = along_barrier(ascent.problem) or ascent
    return Solution(problem, control, ascent, found.coordinates, found.inexact)
