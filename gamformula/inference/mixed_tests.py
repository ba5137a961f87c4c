"""Tests in models with random effects: F tests of coefficients, and tests of variances."""

from dataclasses import replace

import numpy as np

from gamformula.arrays import Floats
from gamformula.errors import GamformulaError, listing
from gamformula.inference.nesting import is_nested
from gamformula.inference.tails import chi_squared_tail
from gamformula.solvers.mixed.variances import Uncertainty
from gamformula.solvers.problem import Control, Problem
from gamformula.solvers.solution import Solution
from gamformula.solvers.solve import solve


def for_likelihood(solution: Solution) -> Problem:
    """The problem whose likelihood can be compared: by maximum likelihood, at fixed smoothness."""
    problem = solution.problem
    if problem.smoothers:
        raise GamformulaError(
            f"{listing(s.label for s in problem.smoothers)} maximises no likelihood, so beside "
            "random effects there is no likelihood ratio. Use a Wald test, or a spline: s(x)."
        )
    return replace(problem.holding_smoothness(), reml=False, kenward_roger=False)


def by_maximum_likelihood(solution: Solution) -> Solution:
    """The solution whose `loglik` is the full likelihood with any random effects integrated out."""
    variances = solution.variances
    if not (solution.is_restricted or (variances is not None and variances.loglik is None)):
        return solution
    return solve(for_likelihood(solution), Control())


def n_variances(solution: Solution) -> int:
    """How many variances the bars have, their covariances aside."""
    return sum(len(bar.effects) for bar in solution.posed.bars)


def is_nested_with_bars(small: Solution, large: Solution) -> bool:
    """Whether each part of the smaller model, fixed and random, lies within the larger's."""

    def effects(solution: Solution) -> list[set[tuple[frozenset[str], str]]]:
        return [
            {(frozenset(bar.grouping.split(":")), effect) for effect in bar.effects}
            for bar in solution.posed.bars
        ]

    def fixed(solution: Solution) -> Solution:
        problem = solution.problem.holding_smoothness()
        return solve(problem.select(np.arange(problem.n_fixed)), Control())

    within = all(any(own <= other for other in effects(large)) for own in effects(small))
    return within and is_nested(fixed(small), fixed(large))


def boundary_tail(statistic: Floats, df: Floats) -> Floats:
    """The p-value of a likelihood ratio under which a variance is zero.

    Half the time its estimate is on the boundary, and spends one degree of freedom fewer. That is
    the limit for one variance, with any covariances, and an upper bound for several.
    """
    fewer = np.where(df > 1, chi_squared_tail(statistic, np.maximum(df - 1, 1e-9)), 0)
    return np.where(statistic <= 1e-8, 1.0, (fewer + chi_squared_tail(statistic, df)) / 2)


def _satterthwaite(dfs: Floats) -> float:
    """The denominator at which F has the mean of independent squared t's (Fai and Cornelius)."""
    if np.ptp(dfs) < 1e-8 or np.isinf(dfs).all():
        return float(dfs[0])
    if dfs.min() <= 2:
        return 2.0
    mean = float((1 / (1 - 2 / dfs)).sum())
    return 2 * mean / (mean - len(dfs))


def _kenward_roger(slopes: Floats) -> tuple[float, float]:
    """The denominator and the factor that match two moments of F."""
    q = slopes.shape[1]
    a1, a2 = (slopes.trace(axis1=1, axis2=2) ** 2).sum(), (slopes**2).sum()
    if abs(a1 - q * a2) < 1e-9 * a1:
        # One contrast, or a balanced design: the test is exact, and the formula may be 0 / 0.
        return float(2 * q / a2), 1.0
    b, g = (a1 + 6 * a2) / (2 * q), ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
    c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
    ratio = (1 + c1 * b) * (1 - a2 / q) ** 2 / (q * (1 - c2 * b) ** 2 * (1 - c3 * b))
    df = 4 + (q + 2) / (q * ratio - 1)
    return float(df), float(df * (1 - a2 / q) / (df - 2))


def denominator(uncertainty: Uncertainty, weights: Floats) -> tuple[float, float]:
    """The denominator degrees of freedom of the F test of `weights @ coefficients`.

    Also gives the factor by which Wald's statistic over its rank must be multiplied.
    """
    spread = weights[:, : len(uncertainty.root)] @ uncertainty.root
    axes = np.linalg.svd(spread, full_matrices=False)[2]
    slopes = axes @ uncertainty.slopes @ axes.T
    with np.errstate(all="ignore"):
        if uncertainty.kenward_roger:
            return _kenward_roger(slopes)
        return _satterthwaite(2 / (slopes.diagonal(axis1=1, axis2=2) ** 2).sum(axis=0)), 1.0
