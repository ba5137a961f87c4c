"""Covariances that hold when the model's variance is wrong or rows are clustered."""

from typing import Any

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.blocks import sum_by
from gamformula.design.grouped import sparse_diagonal
from gamformula.design.matrix import Design
from gamformula.errors import GamformulaError
from gamformula.inference import newey_west
from gamformula.inference.beside_levels import beside_levels, has_sparse_scores, spares_levels
from gamformula.inference.cluster_sums import Labels, cluster_counts, score_products
from gamformula.inference.influence import leverage
from gamformula.room import check_square, check_table
from gamformula.solvers.covariance import Covariance, sparse_root, square_root
from gamformula.solvers.problem import Problem
from gamformula.solvers.solution import Solution

# The power of one less the leverage by which each kind divides a score.
KINDS = {"HC0": 0.0, "HC1": 0.0, "HC2": 0.5, "HC3": 1.0, "HAC": 0.0}


@np.errstate(all="ignore")
def sandwich(
    solution: Solution,
    kind: str,
    clusters: Integers | None,
    small_sample: bool = True,
    lags: int | None = None,
) -> Covariance:
    """The sandwich covariance of the parameters.

    With `small_sample`, clusters bring the factor G / (G - 1). Under HC2 and HC3 their leverages
    stand in for it. "HAC" allows for correlation between rows up to `lags` apart.
    """
    working, power = solution.working, KINDS[kind]
    n = working.total(lambda part: _n_weighted(part.likelihood.weights, part.design.n_rows))
    counted = n if clusters is None else n - 1
    factor = counted / np.float64(n - solution.edf) if kind == "HC1" else 1.0
    if clusters is not None:
        if working.in_memory:
            clusters = np.unique(clusters, return_inverse=True)[1]
        if (count := cluster_counts(working, clusters)[1]) < 2:
            raise GamformulaError("A clustered covariance needs at least two clusters.")
        factor *= count / (count - 1) if small_sample and not power else 1
    if n - solution.edf < 1e-8:
        return _unknown(solution)
    # As in the Bayesian covariance, the penalty stands for the bias of smoothing.
    prior = working.ridge * solution.dispersion
    if power and clusters is not None:
        scores: Any = _adjusted_clusters(solution, clusters, power)
    else:
        inflation: Floats | float = _inflation(1 - leverage(solution), power) if power else 1.0

        def root(of: Solution) -> Any:
            if lags is not None:
                return newey_west.score_root(of, lags)
            return _score_root(of.working, of.theta, inflation, clusters)

        if spares_levels(solution, one_way=lags is None):
            found = beside_levels(solution, lambda of: (r := root(of)) @ r.T * factor)
            return solution.coordinates.covariance(found)
        scores = root(solution)
    if isinstance(scores, np.ndarray):
        if not np.isfinite(scores).all():
            return _unknown(solution)
        if working.penalties:
            scores = np.hstack([scores, np.diag(np.sqrt(prior))[:, prior > 0]])
        if scores.shape[1] > 4 * len(scores):
            scores = square_root(scores @ scores.T)
        robust = Covariance(solution.inverse @ scores)
    else:
        from scipy.sparse import hstack

        if not np.isfinite(scores.data).all():
            return _unknown(solution)
        bias = sparse_diagonal(np.sqrt(prior))[:, np.flatnonzero(prior > 0)]
        robust = solution.inverse.around(hstack([scores, bias], format="csr"))
    if solution.curves:
        # Widen it by as much as allowing for the curves widens the model's own covariance.
        fixed, allowing = (
            np.linalg.cholesky(v.dense()) for v in (solution.inverse, solution.spread)
        )
        robust = Covariance(allowing @ np.linalg.solve(fixed, square_root(robust.dense())))
    return solution.coordinates.covariance(robust * float(factor))


def _unknown(solution: Solution) -> Covariance:
    return Covariance(np.full((solution.posed.size, 1), np.nan))


def _score_root(
    problem: Problem, theta: Floats, inflation: Floats | float, clusters: Integers | None
) -> Any:
    """A root of the summed outer products of the scores; sparse, where there are many dummies."""
    design = problem.design
    if not (has_sparse_scores(problem) and len(design.levels)) or isinstance(clusters, Labels):
        check_square(problem.size, "The sandwich")
        return square_root(score_products(problem, theta, inflation, clusters))

    def scores(part: Problem) -> Design:
        return part.design.scaled(part.likelihood.working(part.at(theta)).score * inflation)

    if clusters is None:
        return sparse_root(
            problem.total(lambda part: scores(part).gram(np.ones(part.design.n_rows)))
        )
    return scores(problem).sparse_sums(np.ones(design.n_rows), clusters, int(clusters.max()) + 1)


def _n_weighted(weights: Floats | None, n_rows: int) -> int:
    return n_rows if weights is None else int(np.count_nonzero(weights))


def _inflation(room: Floats, power: float) -> Floats:
    """A direction that the fit matches exactly has no residual, and adds nothing."""
    return np.where(room > 1e-9, room, np.inf) ** -power


def _adjusted_clusters(solution: Solution, clusters: Integers, power: float) -> Floats:
    """Inflate each cluster's score by the power of one less its block of the hat matrix."""
    working, at = solution.working, solution.at
    if not working.likelihood.conventions.models_mean:
        raise GamformulaError('With clusters, this kind of model takes only "HC0" and "HC1".')
    rows = working.likelihood.working(at)
    width = at.design.width
    check_table(at.design.n_rows, width)
    root = np.linalg.cholesky(solution.inverse.select(np.arange(width)).dense())
    whitened = at.design.matmat(root)
    sizes = np.bincount(clusters)
    scores = sum_by(clusters, whitened.T * rows.score, len(sizes)).T
    order, starts = clusters.argsort(kind="stable"), np.cumsum(sizes) - sizes
    whitened *= np.sqrt(rows.weight)[:, None]
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        blocks = whitened[order[starts[alike, None] + np.arange(size)]]
        _, singular, axes = np.linalg.svd(blocks, full_matrices=False)
        along = np.einsum("gkp,gp->gk", axes, scores[alike])
        along *= _inflation(1 - singular**2, power) - 1
        scores[alike] += np.einsum("gkp,gk->gp", axes, along)
    return np.pad(np.linalg.solve(root.T, scores.T), [(0, working.size - width), (0, 0)])
