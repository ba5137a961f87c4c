"""Fit a quantile: exactly, or where there are penalties by a smoothed loss."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np
from scipy.special import ndtri

from gamformula.arrays import Floats
from gamformula.errors import GamformulaError, Note
from gamformula.likelihoods.families import as_family
from gamformula.likelihoods.glm import Glm
from gamformula.likelihoods.quantile import CheckLoss
from gamformula.solvers.conditioning import condition
from gamformula.solvers.interior_point import Vertex, least_check_loss
from gamformula.solvers.newton import Ascent
from gamformula.solvers.problem import Control, Problem
from gamformula.solvers.solution import Solution

Solver = Callable[[Problem, Control, Floats | None], Solution]

_NOT_UNIQUE = Note(
    "not-unique",
    "Other coefficients fit equally well, as any value between the two middle ones is a median. "
    "These lie inside that set. To see how wide it is, move tau a little each way.",
)


def bandwidth(tau: float, n: float) -> float:
    """Hall and Sheather's step in tau for estimating a density, halved until it fits inside."""
    z = ndtri(tau)
    step = (ndtri(0.975) ** 2 * 1.5 * np.exp(-z * z) / (2 * np.pi * (2 * z * z + 1) * n)) ** (1 / 3)
    while not step < tau < 1 - step:
        step /= 2
    return float(step)


def _gap(loss: CheckLoss, residuals: Floats, step: float) -> float:
    """The distance between the residuals' quantiles at a step to each side of tau."""
    counted = residuals[loss.prior > 0]
    gap = np.ptp(np.quantile(counted, [loss.tau - step, loss.tau + step]))
    # Where many rows lie on the fit, their mean size is the only scale.
    return float(max(gap, step * abs(counted).mean()) or 1)


def _programme(problem: Problem, tau: float, near: Floats | None = None) -> Vertex:
    loss, design = cast(CheckLoss, problem.likelihood), problem.design
    y = loss.y if problem.offset is None else loss.y - problem.offset
    if not design.width:
        return Vertex(np.empty(0), True, True, [])
    if loss.weights is not None:
        rows = np.flatnonzero(loss.weights)
        design, y = design.take(rows).scaled(loss.weights[rows]), (y * loss.weights)[rows]
    return least_check_loss(design, y, tau, near)


def solve_quantile(problem: Problem, control: Control, solve: Solver) -> Solution:
    """Minimise a check loss. `solve` fits a likelihood that has derivatives."""
    loss = cast(CheckLoss, problem.likelihood)
    if problem.penalties or problem.smoothers or problem.bars:
        return _smoothed(problem, control, solve)
    if control != Control(smoothing=control.smoothing):
        raise GamformulaError(
            "Without smooths, rq solves a linear programme exactly, so it takes no algorithm=, "
            "max_iter= or tol=."
        )
    found, step = condition(problem), bandwidth(loss.tau, loss.nobs)
    best = _programme(found.working, loss.tau)
    at = found.working.at(best.beta)
    density = 2 * step / _gap(loss, loss.y - at.eta(), step)
    working = replace(found.working, likelihood=replace(loss, density=density))
    ascent = Ascent(working, best.beta, loss.deviance(at), best.converged, best.history)
    notes = () if best.is_unique else (_NOT_UNIQUE,)
    return Solution(problem, control, ascent, found.coordinates, found.inexact, notes=notes)


def _smoothed(problem: Problem, control: Control, solve: Solver) -> Solution:
    """Fit the mean, and then twice a loss whose width and scale come from the last residuals."""
    loss = cast(CheckLoss, problem.likelihood)
    mean = Glm(as_family("gaussian"), loss.y, loss.weights)
    # Lambdas that are held belong to the scale of the loss, and not to that of least squares.
    unset = tuple(replace(p, lambdas=None, held=False) for p in problem.penalties)
    found = solve(
        replace(problem, likelihood=mean, penalties=unset), replace(control, max_iter=None), None
    )
    step, prior = bandwidth(loss.tau, loss.nobs), loss.prior
    for _ in range(2):
        residuals = loss.y - found.at.eta()
        density = 2 * step / _gap(loss, residuals, step)
        # At this scale the information equals the variance of the score, as a likelihood's does.
        scale = loss.tau * (1 - loss.tau) / density * float(prior @ prior / prior.sum())
        spread = _gap(replace(loss, tau=0.5), residuals, 0.25)
        width = 0.3 * spread * (max(found.edf, 1) / loss.nobs) ** (1 / 3)
        smooth = replace(loss, width=width, scale=scale, density=density)
        found = solve(replace(problem, likelihood=smooth), control, found.params)
    variances = found.variances and replace(found.variances, loglik=None)
    return replace(found, posed=problem, variances=variances)


def with_local_densities(solution: Solution) -> Solution:
    """The same estimate, with each row's own density as its information.

    For an exact fit they are Hendricks and Koenker's, from the fits a step above and below tau.
    For a smoothed one they are Powell's, from a normal kernel.
    """
    working, theta = solution.working, solution.theta
    loss = cast(CheckLoss, working.likelihood)
    step = bandwidth(loss.tau, loss.nobs)
    if loss.width:
        residuals = loss.y - solution.at.eta()
        width = _gap(loss, residuals, step) / 2
        density = np.exp(-((residuals / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
    else:
        high, low = (_programme(working, loss.tau + side, theta).beta for side in (step, -step))
        gaps = working.design.matvec(high - low)
        density = 2 * step / np.where(gaps > 1e-9 * abs(gaps).mean(), gaps, np.inf)
    working = replace(working, likelihood=replace(loss, width=0.0, density=density))
    inverse = solution.ascent.inverse if solution.curves else None
    return replace(
        solution, ascent=replace(solution.ascent, problem=working, evaluation=None, inverse=inverse)
    )
