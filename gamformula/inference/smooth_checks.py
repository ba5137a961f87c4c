"""Checks on the smooths of a fit: null distributions, concurvity, and pattern left behind."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.special import ndtr

from gamformula.arrays import Floats, Integers
from gamformula.design.matrix import Design
from gamformula.design.symmetric import Symmetric
from gamformula.inference.smooth_tests import WIDEST_DENSE
from gamformula.smooths.splines import ns_basis, ns_knots
from gamformula.solvers.covariance import Covariance, invert_damped
from gamformula.solvers.problem import Control, Problem
from gamformula.solvers.solution import Solution
from gamformula.solvers.solve import solve

NEIGHBOURS = 3


@np.errstate(all="ignore")
def null_drops(
    solution: Solution, columns: Integers, n: int, rng: np.random.Generator
) -> tuple[float, Floats]:
    """Give the drop in scaled deviance that some columns bring, and `n` drops under the null.

    Each response is drawn from the fit without the columns, and both models are fitted afresh,
    smoothness included. A replicate that does not converge is NaN.
    """
    whole = solution.posed
    without = whole.select(np.setdiff1d(np.arange(whole.design.width), columns))

    def fit(problem: Problem) -> Solution:
        # The user's algorithm defines a fit only while it has smoothers.
        fastest = Control(smoothing=solution.control.smoothing)
        return solve(problem, solution.control if problem.smoothers else fastest)

    def drop(small: Solution, large: Solution) -> float:
        if not (small.converged and large.converged):
            return np.nan
        if whole.likelihood.conventions.holds_extra:
            # Deviances at two estimates of theta cannot be compared.
            return 2 * (large.loglik - small.loglik)
        return (small.deviance - large.deviance) / large.dispersion

    null, drops = fit(without), np.empty(n)
    for j in range(n):
        drawn = null.working.likelihood.simulate(null.at, null.dispersion, rng)
        small, large = (fit(replace(problem, likelihood=drawn)) for problem in (without, whole))
        drops[j] = drop(small, large)
    return drop(null, solution), drops


def _stand_ins(solution: Solution) -> tuple[Design, Floats, dict[str, Integers]]:
    """A design for the shapes that each smooth could take, its coefficients, and extra columns.

    A spline of stated df keeps its smoothest columns and a smoother gets a regression spline of
    its size. Each also gets its fitted curve as a column.
    """
    problem = solution.posed
    design, kept = problem.design, ~solution.aliased[: problem.design.width]
    beta, added = solution.params[: design.width].copy(), {}
    for penalty in problem.penalties:
        if penalty.df is not None and len(rough := penalty.columns[int(penalty.df) + 2 :]):
            added[penalty.label] = design.select(rough).matvec(beta[rough])[None]
            kept[rough] = False
    for term, curve in zip(problem.smoothers, solution.curves, strict=True):
        shapes = [curve.predict(term.inputs)[None]]
        for x in term.inputs:
            knots = ns_knots(np.unique(x), int(curve.edf / len(term.inputs)) + 2)
            shapes.append(ns_basis(x, *knots)[1:])
        added[term.label] = np.vstack(shapes)
    first = design.width
    places: dict[str, Integers] = {}
    for label, values in added.items():
        places[label], first = first + np.arange(len(values)), first + len(values)
    constant = np.ones((int(not problem.intercept), design.n_rows))
    centred = [values - values.mean(axis=1, keepdims=True) for values in added.values()]
    more = np.vstack([*centred, constant])
    positions = np.append(design.positions, design.width + np.arange(len(more)))
    coefficients: Floats = np.append(np.where(kept, beta, np.nan), np.zeros(len(more)))
    coefficients[[at[0] for at in places.values()]] = 1.0
    return Design(np.vstack([design.values, more]), positions, design.coded), coefficients, places


@np.errstate(all="ignore")
def concurvity(
    solution: Solution, smooths: Sequence[tuple[str, Integers]], pairwise: bool = False
) -> Floats:
    """For each smooth, the share that the other terms reproduce: at worst, and of its own fit.

    If `pairwise`, the worst share that each one alone reproduces of each other.
    """
    design, coefficients, places = _stand_ins(solution)
    gram = design.gram((solution.posed.row_weights > 0).astype(float))
    used = np.flatnonzero(~np.isnan(coefficients))
    owned = [
        np.intersect1d(np.append(columns, places.get(label, columns[:0])), used)
        for label, columns in smooths
    ]
    if not pairwise:
        return np.array(
            [_shares(gram, own, np.setdiff1d(used, own), coefficients) for own in owned]
        )
    worst = np.eye(len(owned))
    for j, k in combinations(range(len(owned)), 2):
        # The worst share is a squared canonical correlation, and so the same both ways.
        narrow, wide = sorted([owned[j], owned[k]], key=len)
        worst[j, k] = worst[k, j] = _shares(gram, narrow, wide, coefficients)[0]
    return worst


def _shares(gram: Symmetric, own: Integers, others: Integers, coefficients: Floats) -> Floats:
    """The most that other columns reproduce of any sum of our own; and of the fitted one."""
    if not 0 < len(own) <= WIDEST_DENSE:
        return np.full(2, np.nan)
    picks = np.zeros((len(gram), len(own)))
    picks[own, np.arange(len(own))] = 1
    products = np.column_stack([gram @ pick for pick in picks.T])
    inverse = invert_damped(gram.select(others))[0] if len(others) else Covariance(picks[:0])
    explained, total = inverse.of_combinations(products[others].T), products[own]
    scale = np.sqrt(total.diagonal()) + 1e-150
    sizes, axes = np.linalg.eigh(total / np.outer(scale, scale))
    sound = sizes > 1e-9 * sizes[-1]
    unit, beta = axes[:, sound] / np.sqrt(sizes[sound]) / scale[:, None], coefficients[own]
    worst = np.linalg.eigvalsh(unit.T @ explained @ unit).max(initial=0)
    return np.clip([worst, beta @ explained @ beta / (beta @ total @ beta)], 0, 1)


def neighbour_index(x: Floats, residuals: Floats) -> tuple[float, float]:
    """Compare the residuals of neighbours in `x`, shape (variables, rows).

    Returns half their mean squared difference over the residuals' variance, which is near 1 if no
    pattern is left, and the normal approximation to the chance of so low a value.
    """
    # Tied rows are shuffled, since data are often sorted by the response.
    shuffled = np.random.default_rng(0).permutation(len(residuals))
    x, residuals = x[:, shuffled], residuals[shuffled]
    if len(residuals) <= NEIGHBOURS + 1 or not residuals.std() > 0:
        return np.nan, np.nan
    if len(x) == 1:
        order = x[0].argsort(kind="stable")
        left, right = order[:-1], order[1:]
    else:
        from scipy.spatial import KDTree

        points = ((x - x[:, :1]) / (x.std(axis=1, keepdims=True) + 1e-300)).T
        near = KDTree(points).query(points, NEIGHBOURS + 1)[1]
        pairs = np.sort([np.arange(len(near)).repeat(NEIGHBOURS + 1), near.ravel()], axis=0)
        left, right = np.unique(pairs[:, pairs[0] < pairs[1]], axis=1)
    scores = (residuals - residuals.mean()) / residuals.std(ddof=1)
    index = float(np.mean((scores[left] - scores[right]) ** 2) / 2)
    # Rows that are in more pairs than others add their own spread.
    uneven = np.bincount(np.append(left, right), minlength=len(scores)).var()
    variance = len(left) + uneven * len(scores) * (scores**2).var() / 4
    return index, float(ndtr((index - 1) * len(left) / np.sqrt(variance)))
