"""Come near the maximum of a large problem by cheaper means than Newton's own steps."""

from dataclasses import dataclass, replace

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.grouped import Blocks, Sparse
from gamformula.design.symmetric import Symmetric
from gamformula.likelihoods.base import Evaluation
from gamformula.solvers.conditioning import MOST_INFLATION, inflation
from gamformula.solvers.covariance import Covariance, invert_damped
from gamformula.solvers.existence import escaping_levels
from gamformula.solvers.newton import Ascent, maximise
from gamformula.solvers.problem import THINNING, Control, Problem
from gamformula.solvers.start import starting_point
from gamformula.solvers.target_df import meet_degrees_of_freedom

BRIEFLY = Control(max_iter=15)
# Conjugate gradients stop when the gain left is this share of the whole, or after so many products.
LEFT_OVER, MOST_PRODUCTS = 1e-6, 300
# A level whose estimate is infinite begins this far out, on the scale of the linear predictor.
FAR = 28.0


@dataclass(frozen=True, eq=False)
class Start:
    """A point, its evaluation, the information at a moderate point, and the steps taken so far."""

    theta: Floats
    evaluation: Evaluation
    reference: Symmetric
    history: tuple[tuple[float, float], ...] = ()


def rough_start(problem: Problem) -> Start | None:
    """A start at which the problem is well conditioned; None if there is no cheap one."""
    if problem.design.has_crossed_factors and problem.in_memory and not problem.penalties:
        start = _without_factorising(problem)
    elif problem.subsample is not None and not problem.likelihood.conventions.quadratic:
        start = _from_subsample(problem, problem.subsample)
    else:
        return None
    return start if start and inflation(problem, start.evaluation) < MOST_INFLATION else None


def _from_subsample(problem: Problem, few: Problem) -> Start | None:
    """Fit a few rows. Their information then serves for steps that need only the score."""
    theta, first = few.first_step()
    if not inflation(few, first) < MOST_INFLATION:
        return None
    few = meet_degrees_of_freedom(few, theta, first) if few.penalties else few
    theta, evaluation = starting_point(few, theta, first)
    # A gain that is small beside the sampling error is not worth a pass.
    small = 0.0 if few.likelihood.conventions.estimated_dispersion else 0.1
    near = maximise(few, theta, BRIEFLY, evaluation=evaluation, enough=small)
    if not near.converged or near.inverse is None:
        return None
    reference = first.information * THINNING
    if problem.penalties:
        # The search for the lambdas needs the information at every step.
        return Start(near.theta, problem.evaluate(near.theta), reference)
    nearby = near.inverse * (1 / THINNING)
    return _reached(maximise(problem, near.theta, BRIEFLY, nearby=nearby, as_start=True), reference)


def _reached(ascent: Ascent, reference: Symmetric) -> Start | None:
    if ascent.evaluation is None:
        return None
    return Start(ascent.theta, ascent.evaluation, reference, tuple(ascent.history))


@dataclass(frozen=True, eq=False, kw_only=True)
class _Iterative(Covariance):
    """Solves by conjugate gradients, with the inverse of a matrix that is `similar`."""

    matrix: Symmetric
    similar: Covariance

    def __matmul__(self, values: Floats) -> Floats:
        solved, left = np.zeros(len(values)), values.copy()
        direction = self.similar @ left
        size, gained = float(left @ direction), 0.0
        for _ in range(MOST_PRODUCTS):
            if size <= LEFT_OVER * gained:
                return solved
            moved = self.matrix @ direction
            if not (length := size / float(direction @ moved or np.nan)) > 0:
                break
            solved += length * direction
            left -= length * moved
            eased, gained, before = self.similar @ left, gained + length * size, size
            size = float(left @ eased)
            direction = eased + size / before * direction
        return solved * np.nan


def _iteratively(matrix: Symmetric) -> tuple[Covariance, bool]:
    """Stand in for `invert_damped`. The similar matrix ties only the largest factor to the rest."""
    if not isinstance(among := matrix.among, Sparse):
        return invert_damped(matrix)
    is_largest = among.owners == np.bincount(among.owners).argmax()
    diagonal = Blocks(among.diagonal()[None, None])
    cross = (matrix.cross.T * is_largest).T
    similar, damped = invert_damped(replace(matrix, among=diagonal, cross=cross))
    return _Iterative(similar.root, matrix=matrix, similar=similar), damped


def _without_factorising(problem: Problem) -> Start | None:
    """Crossed factors make a factorisation dear and a product cheap, so solve by products."""
    theta, first = problem.first_step()
    if len(first.information) != problem.size:
        return None
    if not np.isfinite(first.deviance):
        theta = theta + _iteratively(first.information)[0] @ first.score
    sides, evaluation = escaping_levels(problem), None
    if sides.any():
        # Newton's method would take these out by one unit a step. Some links underflow so far out.
        far = problem.evaluate(theta + FAR * sides)
        left = far.information.diagonal() if len(far.information) else 0
        if (left > np.exp(-1.5 * FAR) * first.information.diagonal()).all():
            theta, evaluation = theta + FAR * sides, far
    found = maximise(
        problem, theta, BRIEFLY, evaluation=evaluation, invert=_iteratively, as_start=True
    )
    return _reached(found, first.information)
