"""Local likelihood: a line fitted by maximum likelihood in each window (Hastie 1983).

Where rows share a risk set or a matched set, the baseline of each is held at the current fit. The
rows are then independent Poisson counts, and the baselines follow in the next cycle.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.smooth_columns import naming
from gamformula.errors import GamformulaError, listing
from gamformula.likelihoods.base import Likelihood, Point, Working
from gamformula.likelihoods.rowwise import RowLikelihood
from gamformula.smooths.scatterplot import Windows
from gamformula.solvers.curves import Component, Lines, working_response
from gamformula.solvers.direct import solve_jointly
from gamformula.solvers.local_scoring import Cycles, carrying_weight
from gamformula.solvers.newton import Ascent
from gamformula.solvers.problem import Control, Problem
from gamformula.solvers.solution import Solution

NEWTON_STEPS = 25
HALVINGS = 20

# For some rows, which may repeat: their derivatives as a function of their linear predictors.
Differentiator = Callable[[Integers], Callable[[Floats], Working]]


@np.errstate(all="ignore")
def local_likelihood(problem: Problem, control: Control, start: Floats | None = None) -> Solution:
    """Fit each smoother's whole curve by local likelihood, and the other terms given the curves."""
    if not problem.smoothers and not problem.penalties:
        # What update() leaves when it drops the last curve: the rest is fitted as it always is.
        return solve_jointly(problem, control, start)
    if not problem.smoothers:
        raise GamformulaError(
            'algorithm="local" fits in the windows of rl(), lo() or kern(), and the formula has '
            "none of them. Leave algorithm out."
        )
    if problem.likelihood.conventions.depends_on_design:
        raise GamformulaError('algorithm="local" cannot be used with firth=True.')
    carried = carrying_weight(problem)
    components = [Component.of(term) for term in carried.smoothers]
    straight = replace(carried, smoothers=())
    linear = solve_jointly(straight, Control(smoothing=control.smoothing), start)
    slopes = [term.columns for term in carried.smoothers]
    if repeated := [term.label for term in carried.smoothers if linear.aliased[term.columns].any()]:
        raise GamformulaError(
            f'algorithm="local" fits the slope of {listing(repeated)} in its windows, but an '
            "earlier term or the strata already hold it. Drop that term."
        )
    columns = [carried.design.select(own).dense() for own in slopes]
    others = np.setdiff1d(np.flatnonzero(~linear.aliased), np.concatenate(slopes))
    rest = replace(linear.problem, smoothers=()).select(others[others < problem.design.width])
    rest, shared = _without_lines(rest, np.hstack(columns), linear)

    ones, begun = np.ones(carried.design.n_rows), linear.params.copy()
    begun[np.concatenate(slopes)] += shared @ linear.params[others]
    for component, x, own in zip(components, columns, slopes, strict=True):
        component.values = Lines(component, ones).through(x @ begun[own])
    cycles = Cycles(rest, control, components, _fit_in_turn)
    found = cycles.run(linear.params[others])

    # The curves hand their slopes back to the linear columns, which changes no fitted value.
    params = np.zeros(problem.size)
    params[others] = found.params
    weights = working_response(found.working.likelihood.working(found.at))[1]
    for component, x, own in zip(components, columns, slopes, strict=True):
        params[own] = _slopes(x, component.rows()[:, None], weights)[:, 0]
        component.values -= Lines(component, ones).through(x @ params[own])
    params[np.concatenate(slopes)] -= shared @ found.params
    return cycles.conclude(problem, found, params, "Local likelihood")


def _without_lines(rest: Problem, x: Floats, linear: Solution) -> tuple[Problem, Floats]:
    """Take from the parametric columns their regression on `x`, and give its slopes.

    Windows leave residuals that are not quite orthogonal to `x`. Without this step, the estimate
    for a column such as x:z would depend on the origin of x, and could run away.
    """
    design, shared = rest.design, np.zeros((x.shape[1], rest.size))
    coded = np.concatenate([design.large_factor, *(at for at, _ in design.time_blocks)])
    free = rest.unpenalised[int(rest.intercept) :]
    columns = np.setdiff1d(free[free < design.width], coded)
    if not len(columns):
        return rest, shared
    weights = working_response(linear.working.likelihood.working(linear.at))[1]
    values = design.select(columns).dense()
    shared[:, columns] = _slopes(x, values, weights)
    residuals = (values - x @ shared[:, columns]).T
    return replace(rest, design=design.replacing(columns, residuals)), shared


def _slopes(x: Floats, y: Floats, weights: Floats) -> Floats:
    """Regress the columns of `y` on those of `x` and a constant."""
    root = np.sqrt(weights)[:, None]
    x, y = ((each - np.average(each, axis=0, weights=weights)) * root for each in (x, y))
    size = np.linalg.norm(x, axis=0)
    return np.asarray(np.linalg.lstsq(x / size, y, rcond=None)[0] / size[:, None])


def _fit_in_turn(fit: Ascent, working: Working, components: Sequence[Component]) -> list[Floats]:
    at = fit.problem.at(fit.theta)
    differentiator, eta = _differentiator(fit.problem.likelihood, at, working), at.eta()
    enough = 1e-13 * abs(fit.objective) / len(eta)
    renewed = []
    for component in components:
        curve = component.rows()
        others = eta - curve
        with naming(component.term.label):
            found = component.plot.by_windows(partial(_fit, differentiator, others, curve, enough))
        eta = others + component.rows(found)
        renewed.append(component.centred(found))
    return renewed


def _differentiator(likelihood: Likelihood, at: Point, working: Working) -> Differentiator:
    extra = at.extra
    if likelihood.conventions.holds_extra:
        likelihood, extra = likelihood.holding(extra), extra[:0]
    if likelihood.is_rowwise:
        low, high = likelihood.eta_range()
        # The observed information converges faster; the expected keeps steps inside a range.
        whole = likelihood if np.isfinite([low, high]).any() else likelihood.observed()

        def independent(rows: Integers) -> Callable[[Floats], Working]:
            part = cast(RowLikelihood, whole.take(rows))

            def derivatives(eta: Floats) -> Working:
                valid = np.where((low < eta) & (eta < high), eta, np.nan)
                found = part.derivatives(valid, extra, slice(None))
                return Working(found.score, np.maximum(found.weight, 0))

            return derivatives

        return independent
    expected = likelihood.fitted(at) * (1.0 if likelihood.weights is None else likelihood.weights)
    counts, current = working.score + expected, at.eta()

    def poisson(rows: Integers) -> Callable[[Floats], Working]:
        count, mean, now = counts[rows], expected[rows], current[rows]

        def derivatives(eta: Floats) -> Working:
            moved = mean * np.exp(eta - now)
            return Working(count - moved, moved)

        return derivatives

    return poisson


def _fit(
    differentiator: Differentiator, others: Floats, curve: Floats, enough: float, windows: Windows
) -> Floats:
    """Run Newton's method in all the windows at once, from polynomials that follow `curve`."""
    kernel, inside = windows.kernel, windows.kernel > 0
    terms = windows.terms.transpose(1, 0, 2)
    derivatives, known = differentiator(windows.members[inside]), others[windows.members]

    def solved(weights: Floats, right: Floats) -> Floats:
        matrix = (terms * weights[:, None]) @ terms.transpose(0, 2, 1)
        scale = np.sqrt(np.einsum("ijj->ij", matrix)) + 1e-150
        inverse = np.linalg.pinv(matrix / scale[:, None] / scale[..., None], 1e-12, hermitian=True)
        return np.asarray(np.einsum("ijk,ik->ij", inverse, right / scale) / scale)

    def evaluate(coefficients: Floats) -> tuple[Floats, Floats]:
        found = derivatives((known + (coefficients[:, None] @ terms)[:, 0])[inside])
        scores, weights = np.zeros(kernel.shape), np.zeros(kernel.shape)
        scores[inside], weights[inside] = found.score, found.weight
        scores[~np.isfinite(weights)] = np.nan
        return (terms @ (scores * kernel)[..., None])[..., 0], weights * kernel

    coefficients = solved(kernel, (terms @ (kernel * curve[windows.members])[..., None])[..., 0])
    score, weights = evaluate(coefficients)
    for extreme in (np.max, np.min):
        # Where the link's range has one end, a level line on the far side of the curve is valid.
        if (invalid := ~np.isfinite(score).all(axis=1)).any():
            coefficients[invalid] = 0
            coefficients[invalid, 0] = extreme(curve[windows.members[invalid]], axis=1)
            score, weights = evaluate(coefficients)
    if not np.isfinite(score).all():
        raise GamformulaError(
            "a window's line leaves the range of the link. Change the link, or leave algorithm out."
        )
    for _ in range(NEWTON_STEPS):
        step = solved(weights, score)
        slope = (score * step).sum(axis=1)
        if slope.max() <= enough:
            return np.asarray(coefficients[:, 0] + step[:, 0])
        step[slope <= enough] = 0
        for halvings in range(HALVINGS + 1):
            score, weights = evaluate(coefficients + step)
            # Only scores are known window by window: one that changes sign shows an overshoot.
            left = (score * step).sum(axis=1)
            overshot = ~(left >= -0.5 * slope * 0.5**halvings) & step.any(axis=1)
            if not overshot.any():
                break
            step[overshot] *= 0.5 if halvings < HALVINGS - 1 else 0
        coefficients += step
    return coefficients[:, 0]
