"""The one way in to the solvers."""

from dataclasses import replace

import numpy as np

from gamformula.arrays import Floats
from gamformula.errors import GamformulaError, listing
from gamformula.solvers.backfit import backfit
from gamformula.solvers.correlated import is_pending, solve_correlated
from gamformula.solvers.delta import delta_ascent
from gamformula.solvers.direct import solve_jointly
from gamformula.solvers.local import local_likelihood
from gamformula.solvers.mixed.estimate import solve_mixed
from gamformula.solvers.problem import Control, Problem
from gamformula.solvers.quantile import solve_quantile
from gamformula.solvers.solution import Solution
from gamformula.solvers.start import starting_point

ALGORITHMS = ("newton", "delta", "delta-intercept", "backfit", "local")


@np.errstate(all="ignore")
def solve(problem: Problem, control: Control, start: Floats | None = None) -> Solution:
    """Maximise a problem by the algorithm asked for, or else by the one that suits its terms."""
    if not problem.likelihood.is_differentiable:
        return solve_quantile(problem, control, solve)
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


def _by_delta(problem: Problem, control: Control, start: Floats | None) -> Solution:
    """Climb by a delta algorithm. Newton's method settles aliasing, lambdas and existence."""
    joint = solve_jointly(problem, Control(smoothing=control.smoothing), start)
    working = joint.working
    theta = starting_point(working, *working.first_step())[0]
    if start is not None and np.isfinite(working.evaluate(joint.coordinates.inner(start)).deviance):
        theta = joint.coordinates.inner(start)
    ascent = delta_ascent(working, theta, control, control.algorithm == "delta-intercept")
    return replace(joint, control=control, ascent=replace(ascent, runaway=joint.ascent.runaway))
