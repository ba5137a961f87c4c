"""The one way in to the solvers."""

from dataclasses import replace

import numpy as np

from gamformula.arrays import Floats
from gamformula.errors import GamformulaError, listing
from gamformula.solvers.backfit import backfit
from gamformula.solvers.correlated import is_pending, solve_correlated
from gamformula.solvers.delta import delta_ascent
from gamformula.solvers.direct import solve_jointly
from gamformula.solvers.inequalities import is_broken
from gamformula.solvers.local import local_likelihood
from gamformula.solvers.mixed.estimate import solve_mixed
from gamformula.solvers.newton import maximise
from gamformula.solvers.problem import Control, Problem
from gamformula.solvers.quantile import solve_quantile
from gamformula.solvers.solution import Solution
from gamformula.solvers.start import starting_point

ALGORITHMS = ("newton", "delta", "delta-intercept", "backfit", "local")


@np.errstate(all="ignore")
def solve(problem: Problem, control: Control, start: Floats | None = None) -> Solution:
    """Maximise a problem by the algorithm asked for, or else by the one that suits its terms."""
    with problem.design.threads:
        return _solve(problem, control, start)


def _solve(problem: Problem, control: Control, start: Floats | None) -> Solution:
    if not problem.likelihood.is_differentiable:
        return solve_quantile(problem, control, solve)
    if problem.shape is not None:
        return _in_shape(problem, problem.shape, control, start)
    if is_pending(problem):
        return solve_correlated(problem, control, solve, start)
    if problem.bars:
        return solve_mixed(problem, control, solve)
    algorithm = control.algorithm or ("backfit" if problem.smoothers else "newton")
    if algorithm == "backfit":
        return backfit(problem, control, start)
    if algorithm == "local":
        return local_likelihood(problem, control, start)
    if problem.smoothers:
        raise GamformulaError(
            f"algorithm={algorithm!r} cannot fit {listing(s.label for s in problem.smoothers)}, "
            'which has no basis. Leave algorithm out, or use "backfit".'
        )
    if algorithm == "newton":
        return solve_jointly(problem, control, start)
    return _by_delta(problem, control, start)


def _in_shape(problem: Problem, shape: Floats, control: Control, start: Floats | None) -> Solution:
    """Choose the smoothness with no constraints, and then maximise within them."""
    if problem.smoothers or control.algorithm not in (None, "newton"):
        raise GamformulaError(
            "shape= needs Newton's method. Leave algorithm= out, and use s() for the other smooths."
        )
    free = solve(replace(problem, shape=None), control, start)
    if (free.aliased[: shape.shape[1]] & shape.any(axis=0)).any():
        raise GamformulaError(
            "A smooth with shape= shares its straight line with another term, so it has no shape "
            "of its own. Remove the other term."
        )
    rows = free.coordinates.pull(np.pad(shape, [(0, 0), (0, problem.size - shape.shape[1])]))
    working = replace(free.working, shape=rows[:, : free.working.n_fixed])
    ascent = replace(free.ascent, problem=working)
    if is_broken(working.shape, free.theta):
        ascent = maximise(working, free.theta, control)
        ascent.history, ascent.smoothed = free.ascent.history + ascent.history, free.ascent.smoothed
        ascent.runaway = free.ascent.runaway
    return replace(free, posed=replace(free.posed, shape=shape), ascent=ascent)


def _by_delta(problem: Problem, control: Control, start: Floats | None) -> Solution:
    """Climb by a delta algorithm. Newton's method settles aliasing, lambdas and existence."""
    joint = solve_jointly(problem, Control(smoothing=control.smoothing), start)
    working = joint.working
    theta = starting_point(working, *working.first_step())[0]
    if start is not None and np.isfinite(working.evaluate(joint.coordinates.inner(start)).deviance):
        theta = joint.coordinates.inner(start)
    ascent = delta_ascent(working, theta, control, control.algorithm == "delta-intercept")
    return replace(joint, control=control, ascent=replace(ascent, runaway=joint.ascent.runaway))
