"""What it costs that the data chose the smoothness (Wood, Pya and Säfken 2016).

The log lambdas are taken as normal, with the curvature of their criterion. Their error moves the
estimate, and also its covariance; each adds to that covariance.
"""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
from scipy.linalg import rq

from gamformula.arrays import Floats
from gamformula.inference.smooth_tests import surplus_df
from gamformula.solvers.covariance import Covariance, square_root
from gamformula.solvers.criteria import smoothness_curvature
from gamformula.solvers.solution import Solution

# An infinite lambda has no curvature, so the second part gives each log lambda a prior variance.
PRIOR_VARIANCE = 10.0
# In a wider model, that part leaves out the variation among the levels of grouping factors.
WIDEST = 400


def _curvature(solution: Solution, held: Collection[str]) -> tuple[Floats, Floats] | None:
    """The penalty that each chosen lambda gives, in rows, and their criterion's Hessian.

    Beside an automatic smooth, the variances of bars are chosen with it.
    """
    working, bars = solution.working, {bar.label for bar in solution.posed.bars}
    if not any(p.is_chosen and p.label not in bars for p in working.penalties):
        return None
    # A refit for a test holds lambdas that were chosen all the same.
    penalties = tuple(replace(p, held=p.label in held) for p in working.penalties)
    ascent = replace(solution.ascent, evaluation=solution.evaluation)
    return smoothness_curvature(
        replace(ascent, problem=replace(working, penalties=penalties)), solution.control
    )


@np.errstate(all="ignore")
def added_covariance(
    solution: Solution, held: Collection[str] = (), order: Callable[[Floats], Floats] | None = None
) -> Covariance | None:
    """What the choice adds to the covariance of `theta`, at unit dispersion.

    None if no likelihood chose a smoothness: GCV is no likelihood, and has no such curvature. The
    terms that are `held` count as known.

    The second part is the change in a root of the covariance, and depends on which root. `order`
    maps columns of parameters to coordinates in which it is Cholesky's, as in the paper. Without
    it, the root changes as little as it can, whatever the coordinates.
    """
    if (found := _curvature(solution, held)) is None or not np.isfinite(found[1]).all():
        return None
    (parts, hessian), inverse, size = found, solution.inverse, len(solution.theta)
    precisions, axes = np.linalg.eigh(hessian / 2)
    parts, precisions = axes.T @ parts, np.maximum(precisions, 0)
    sharp = precisions > 1e-10
    shifts = (parts * solution.theta)[sharp].T / np.sqrt(precisions[sharp] * solution.dispersion)
    parts /= np.sqrt(precisions + 1 / PRIOR_VARIANCE)[:, None]
    factor = inverse.full_factor() if size <= WIDEST else inverse.factor()
    if order is None or factor.shape != (size, size):
        bends = [inverse @ (part[:, None] * factor / 2) for part in parts]
    else:
        factor = factor @ rq(order(solution.coordinates.outer(factor)))[1].T
        triangle = np.triu(np.ones((size, size))) - np.eye(size) / 2
        bends = [factor @ (triangle * (factor.T * part @ factor)) for part in parts]
    root = np.hstack([inverse @ shifts, *bends])
    return Covariance(square_root(root @ root.T) if root.shape[1] > size else root)


def choice_df(solution: Solution, held: Collection[str] = ()) -> float:
    """The degrees of freedom that the AIC counts for the choice, beyond the trace of the fit, F.

    The sum is at most the trace of 2F - FF.
    """
    if (added := added_covariance(solution, held)) is None:
        return 0.0
    found = added.trace(solution.evaluation.information)
    return float(np.nan_to_num(max(min(found, surplus_df(solution, held)), 0)))


def marginal_choice_df(solution: Solution) -> float:
    """The same, for a likelihood that integrates over the bars and counts their variances."""
    return choice_df(solution, [bar.label for bar in solution.posed.bars])


def stated_bias(solution: Solution) -> dict[str, Floats]:
    """By label, what each spline of stated `df` loses to its penalty, as a change of `theta`.

    This is Tukey's twicing: the fit to the residuals.
    """
    working, found = solution.working, {}
    for penalty in (p for p in working.penalties if p.df is not None):
        pull = np.zeros(working.size)
        pull[penalty.columns] = (working.ridge * solution.theta)[penalty.columns]
        found[penalty.label] = solution.inverse @ pull
    return found
