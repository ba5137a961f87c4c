"""The sandwich covariance of a model with random effects, over clusters of whole groups."""

import numpy as np

from gamformula.arrays import Integers
from gamformula.design.blocks import sum_by
from gamformula.errors import GamformulaError
from gamformula.inference.influence import scores_along
from gamformula.solvers.covariance import Covariance, square_root
from gamformula.solvers.mixed.standardised import blocks_by_term
from gamformula.solvers.mixed.variances import joint_covariance
from gamformula.solvers.newton import curvature
from gamformula.solvers.problem import Problem
from gamformula.solvers.solution import Solution


def group_codes(problem: Problem) -> list[Integers]:
    """The group of each row, for each bar."""
    terms = blocks_by_term(problem.design, [len(bar.effects) for bar in problem.bars])
    return [blocks[0].codes for blocks in terms]


def lies_within(inner: Integers, outer: Integers) -> bool:
    """Whether the rows of each inner group all belong to one outer group."""
    owners = np.zeros(inner.max() + 1, dtype=np.intp)
    owners[inner] = outer
    return bool((owners[inner] == outer).all())


def independent_units(problem: Problem) -> Integers | None:
    """The smallest sets of rows that share no group or matched set; None if all rows are linked."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    sets = problem.likelihood.units()
    units, *others = group_codes(problem) + ([] if sets is None else [sets])
    for codes in others:
        count = int(units.max()) + 1
        size = count + int(codes.max()) + 1
        links = csr_array((np.ones(len(units)), (units, count + codes)), shape=(size, size))
        units = connected_components(links, directed=False)[1][units]
    units = np.unique(units, return_inverse=True)[1]
    return units if units.any() else None


@np.errstate(all="ignore")
def group_sandwich(
    solution: Solution, kind: str, clusters: Integers | None, small_sample: bool
) -> Covariance:
    """The covariance of the parameters, with the variances held at their estimates."""
    posed, working = solution.posed, solution.working
    if not solution.ascent.is_maximum or solution.curves:
        raise GamformulaError(
            "This model with random effects has no sandwich covariance, because its coefficients "
            "do not solve equations that add over the groups. Use bootstrap(), which draws whole "
            "groups, or fit without the bars and use robust(cluster=)."
        )
    if kind not in ("HC0", "HC1"):
        raise GamformulaError('With random effects, a sandwich is "HC0" or "HC1".')
    for bar, codes in zip(posed.bars, group_codes(posed), strict=True):
        if clusters is None or not lies_within(codes, clusters):
            raise GamformulaError(
                f"A sandwich needs independent clusters, each made of whole groups of {bar.label}. "
                "Name such clusters with cluster=; crossed groups have none."
            )
    assert clusters is not None
    count = len(np.unique(clusters[posed.row_weights > 0]))
    if count < 2:
        raise GamformulaError("A clustered covariance needs at least two clusters.")
    random = working.design.levels
    fixed = np.delete(np.arange(working.size), random)
    # The score of a group's own effects is zero, so only that of the other parameters is left.
    picks = np.zeros((working.size, len(fixed)))
    picks[fixed, np.arange(len(fixed))] = 1
    scores = sum_by(clusters, scores_along(solution, picks).T, int(clusters.max()) + 1)
    meat = scores @ scores.T + np.diag(working.ridge[fixed] * solution.dispersion)
    factor = count / (count - 1) if small_sample else 1.0
    if kind == "HC1":
        factor *= (posed.nobs - 1) / (posed.nobs - len(fixed))
    root = solution.inverse.select(fixed) @ square_root(meat * factor / solution.dispersion)
    hessian = curvature(working, solution.evaluation.information)
    joint = joint_covariance(hessian, random, root)
    return solution.coordinates.covariance(joint) * solution.dispersion
