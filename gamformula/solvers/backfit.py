"""Backfitting inside local scoring, in the split form of Hastie and Pregibon (1988).

All linear parts are fitted in one step, and only the nonlinear remainders are smoothed.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.smooth_columns import naming
from gamformula.design.symmetric import Symmetric
from gamformula.errors import Note
from gamformula.likelihoods.base import Working
from gamformula.solvers.covariance import invert_damped
from gamformula.solvers.curves import Component, Lines, working_response
from gamformula.solvers.direct import solve_jointly
from gamformula.solvers.local_scoring import MAX_ITER, TOLERANCE, Cycles, carrying_weight, unsettled
from gamformula.solvers.newton import HALVINGS, Ascent, curvature, penalised
from gamformula.solvers.problem import Control, Problem
from gamformula.solvers.smoothness import refuse_constant
from gamformula.solvers.solution import Solution
from gamformula.solvers.start import starting_point

INNER_CYCLES = 100


@np.errstate(all="ignore")
def backfit(problem: Problem, control: Control, start: Floats | None = None) -> Solution:
    """Backfit the smoothers, with any penalised terms in the linear step; or else the splines."""
    if not problem.smoothers:
        return _backfit_splines(problem, control, start)
    carried = carrying_weight(problem)
    if (groups := carried.likelihood.centring_groups()) is not None:
        peers = np.empty(groups.max() + 1, dtype=np.intp)
        peers[groups] = np.arange(len(groups))
        refuse_constant(
            [s.label for s in carried.smoothers if (s.inputs == s.inputs[:, peers[groups]]).all()]
        )
    components = [Component.of(term) for term in carried.smoothers]
    cycles = Cycles(replace(carried, smoothers=()), control, components, _smooth_in_turn)
    found = cycles.run(start)
    return cycles.conclude(problem, found, found.params, "Backfitting")


def _smooth_in_turn(fit: Ascent, working: Working, components: Sequence[Component]) -> list[Floats]:
    """Smooth each term's partial residuals."""
    residuals, weights = working_response(working)
    renewed = []
    for component in components:
        lines = Lines(component, weights)
        partial = lines.residuals(component.rows() + residuals)
        with naming(component.term.label):
            curve = lines.remainder(component.plot.weighted(weights).apply, partial)
        residuals = partial - component.rows(curve)
        renewed.append(component.centred(curve))
    return renewed


def _backfit_splines(problem: Problem, control: Control, start: Floats | None) -> Solution:
    """Climb one spline at a time. Newton's method settles aliasing, lambdas and existence."""
    joint = solve_jointly(problem, Control(smoothing=control.smoothing), start)
    working = joint.working
    theta, current = starting_point(working, *working.first_step())
    if start is not None:
        given = joint.coordinates.inner(start)
        if np.isfinite((at_given := working.evaluate(given)).deviance):
            theta, current = given, at_given
    blocks = [working.unpenalised, *(p.columns[p.penalised] for p in working.penalties)]
    history: list[tuple[float, float]] = []
    while True:
        objective, gradient = penalised(working, theta, current)
        matrix = curvature(working, current.information)
        # A short backfitting step can hide a long way to go, so the joint step is the judge.
        left = invert_damped(matrix)[0] @ gradient
        size = abs(objective) + 1e-12 * abs(theta @ (matrix @ theta))
        enough = (1e-9 if joint.ascent.runaway else control.tol or TOLERANCE) * size
        converged = bool(gradient @ left <= enough + 1e-20)
        if converged or len(history) >= (control.max_iter or MAX_ITER):
            break
        step = _gauss_seidel(matrix, gradient, blocks)
        for length in 0.5 ** np.arange(HALVINGS):
            trial = working.evaluate(theta + length * step)
            reached = penalised(working, theta + length * step, trial)[0]
            if reached <= objective + 1e-14 * size:
                break
        else:
            break
        theta, current = theta + length * step, trial
        history.append((reached, float(length)))
    notes: tuple[Note, ...] = ()
    if not converged and working.penalties:
        gaps = np.array([matrix.diagonal()[block] @ left[block] ** 2 for block in blocks[1:]])
        moving = [working.penalties[j].label for j in np.flatnonzero(gaps >= 1e-3 * gaps.max())]
        notes = (unsettled("Backfitting", moving, len(history)),)
    ascent = replace(
        joint.ascent,
        theta=theta,
        objective=objective,
        converged=converged,
        history=history or [(objective, 1.0)],
        evaluation=current,
        inverse=None,
    )
    return replace(joint, control=control, ascent=ascent, notes=notes)


def _gauss_seidel(matrix: Symmetric, gradient: Floats, blocks: Sequence[Integers]) -> Floats:
    """Solve the penalised normal equations by fitting each block to what the others leave."""
    solvers = [(block, invert_damped(matrix.select(block))[0]) for block in blocks if len(block)]
    step = np.zeros(len(gradient))
    for _ in range(INNER_CYCLES):
        gain = 0.0
        for block, inverse in solvers:
            left = (gradient - matrix @ step)[block]
            move = inverse @ left
            step[block] += move
            gain += float(move @ left)
        if gain <= 1e-8 * (gradient @ step):
            break
    return step
