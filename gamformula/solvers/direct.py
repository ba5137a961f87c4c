"""Solve for all coefficients jointly: condition the problem, start, climb, choose smoothness."""

from math import isfinite

import numpy as np

from gamformula.arrays import Floats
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
from gamformula.solvers.smoothness import climb_and_smooth
from gamformula.solvers.solution import Solution
from gamformula.solvers.start import starting_point
from gamformula.solvers.target_df import meet_degrees_of_freedom


def _warm(problem: Problem, start: Floats) -> Conditioned | None:
    """Skip the first step, where `start` is valid and shows the problem to be well conditioned."""
    evaluation = problem.evaluate(start)
    if not (isfinite(evaluation.deviance) and inflation(problem, evaluation) < MOST_INFLATION):
        return None
    return Conditioned(
        problem, Coordinates(problem.size, np.arange(problem.size)), start, evaluation
    )


@np.errstate(all="ignore")
def solve_jointly(problem: Problem, control: Control, start: Floats | None = None) -> Solution:
    """Maximise a problem that has no smoothers by Newton's method, from `start` if it is valid."""
    found = (None if start is None else _warm(problem, start)) or condition(problem)
    working, theta, evaluation = found.working, found.theta, found.evaluation
    reference = evaluation.information
    if working.penalties and len(reference) == working.size:
        working = meet_degrees_of_freedom(working, theta, evaluation)
    if start is not None and theta is not start:
        given = found.coordinates.inner(start)
        if isfinite((at_given := working.evaluate(given)).deviance):
            theta, evaluation = given, at_given
    theta, evaluation = starting_point(working, theta, evaluation)
    if len(reference) != working.size:
        reference = evaluation.information
    climb = maximise if all(penalty.held for penalty in working.penalties) else climb_and_smooth
    ascent = climb(working, theta, control, evaluation=evaluation, reference=reference)
    if control.max_iter is None and is_stuck(ascent):
        ascent = along_barrier(ascent.problem) or ascent
    return Solution(problem, control, ascent, found.coordinates, found.inexact)
