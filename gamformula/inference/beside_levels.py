"""Sandwiches of the coefficients that stand beside factors too large to have their own."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gamformula.arrays import Floats
from gamformula.solvers.covariance import Covariance, square_root
from gamformula.solvers.newton import Ascent
from gamformula.solvers.null_space import embedded
from gamformula.solvers.problem import Problem
from gamformula.solvers.solution import Solution

# The levels' scores are written out for so many levels, or for more if there are few such cells.
FEW_LEVELS, MOST_LEVELS, FEW_CELLS = 600, 3_000, 5e7


def has_sparse_scores(problem: Problem) -> bool:
    """Whether each row's score is its row of the design times a number."""
    return (
        problem.size == problem.design.width and not problem.likelihood.conventions.absorbs_constant
    )


def spares_levels(solution: Solution, one_way: bool) -> bool:
    """Whether a sandwich leaves the levels of large factors with the model's own variances.

    `one_way` says that it is for independent rows or for one clustering, and no survey.
    """
    working, design = solution.working, solution.working.design
    if not working.in_memory or design.has_several or design.time_blocks or solution.curves:
        return False
    if one_way and has_sparse_scores(working) and not design.has_crossed_factors:
        return False
    count = len(design.large_factor)
    return count > MOST_LEVELS or (count > FEW_LEVELS and count * design.n_rows > FEW_CELLS)


def beside_levels(solution: Solution, filling: Callable[[Solution], Floats]) -> Covariance:
    """The sandwich of the other working parameters, from the rows' influence on those alone.

    `filling` gives the variance of the score, for a solution with any columns.
    """
    working = solution.working
    others = np.delete(np.arange(working.size), working.design.large_factor)
    directions = solution.inverse @ embedded(np.eye(len(others)), others, working.size)
    own, extra = np.split(directions, [working.design.width])
    at = solution.at.along(own)
    along = Ascent(Problem(at.design, working.likelihood, at.offset), at.params, np.nan, True)
    joined = np.vstack([np.eye(len(others)), extra])
    block = joined.T @ filling(replace(solution, ascent=along)) @ joined
    # As in the Bayesian covariance, a penalty stands for the bias of smoothing.
    block += directions.T * (working.ridge * solution.dispersion) @ directions
    return (solution.inverse * solution.dispersion).with_block(others, square_root(block))
