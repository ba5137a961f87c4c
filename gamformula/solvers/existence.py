"""Decide whether a maximum exists, or the likelihood rises for ever along some direction."""

from dataclasses import dataclass

import numpy as np

from gamformula.arrays import Flags, Floats
from gamformula.design.matrix import Design
from gamformula.design.symmetric import Symmetric
from gamformula.solvers.covariance import Covariance
from gamformula.solvers.null_space import embedded, null_space
from gamformula.solvers.problem import Problem

VANISHED = 1e11


@dataclass(frozen=True, eq=False)
class Runaway:
    """How an estimate fails to exist.

    Attributes
    ----------
    direction
        One along which the likelihood never falls.
    loose : (parameters, k)
        With `direction`, spans the directions that the rows not fitted perfectly leave free.
    """

    direction: Floats
    loose: Floats

    def padded(self, count: int) -> "Runaway":
        """The same with this many further parameters, which stay finite."""
        return Runaway(np.pad(self.direction, (0, count)), np.pad(self.loose, ((0, count), (0, 0))))


def find_runaway(
    problem: Problem,
    theta: Floats,
    step: Floats,
    decrement: float,
    deviance: float,
    reference: Symmetric,
    inverse: Covariance,
) -> Runaway | None:
    """Examine a last Newton step that gains almost nothing.

    It is suspect if it is long by the `reference` information, or if information has vanished.
    """
    length = float(step @ (reference @ step))
    vanished = inverse.diagonal() * np.abs(reference.diagonal()) > VANISHED
    unit = min(1.0, deviance / max(problem.nobs, 1))
    is_long = length > max(1e3 * decrement, 1e-4 * unit)
    if not (is_long or vanished.any()):
        return None
    sides = problem.likelihood.escapes()
    if sides is not None and len(sides) and problem.size == problem.design.width:
        return _by_linear_programme(problem, theta, sides, decrement)
    if problem.likelihood.conventions.holds_extra and problem.in_memory:
        beta, extra = np.split(theta, [problem.design.width])
        held = problem.with_likelihood(lambda own: own.holding(extra))
        sides = held.likelihood.escapes()
        if sides is not None and (found := _by_linear_programme(held, beta, sides, decrement)):
            return found.padded(len(extra))

    def objective(point: Floats) -> float:
        return problem.evaluate(point, information=False).deviance + float(problem.ridge @ point**2)

    if vanished.any():
        # One wild value of a covariate also makes information vanish, but a step further
        # along that direction then spoils the fit of the other rows.
        flattest = np.eye(1, len(theta), int(np.flatnonzero(vanished)[-1]))[0]
        along = inverse @ flattest
        further = theta + 0.2 * along * (theta @ flattest) / (along @ flattest)
        if not objective(further) > objective(theta) + 1e-8 * deviance:
            return Runaway(np.where(vanished, theta, 0), np.zeros((len(step), 0)))
    if not is_long or objective(theta + 4 * step) > objective(theta) + 1e-13 * deviance:
        return None
    sizes = np.abs(step) * np.sqrt(np.abs(reference.diagonal()))
    return Runaway(np.where(sizes > 1e-3 * sizes.max(), step, 0), np.zeros((len(step), 0)))


def monotone_columns(problem: Problem) -> Runaway | None:
    """The unpenalised columns that the likelihood can prove to have no finite coefficient."""
    sides = np.zeros(problem.size)
    each = np.array(problem.parts(lambda part: part.likelihood.monotone_sides(part.design)))
    sides[: problem.design.width] = np.where((each == each[0]).all(axis=0), each[0], 0)
    sides[problem.ridge != 0] = 0
    return Runaway(sides, np.zeros((problem.size, 0))) if sides.any() else None


def _levels_of_one_side(design: Design, sides: Floats, counted: Flags) -> Floats:
    """For each level of a large factor, the side of its counted rows if they agree; else 0."""
    levels, found = design.plain_levels, np.zeros(design.width)
    marks = design.rmatvec(sides)[levels]
    agree = np.abs(marks) == design.rmatvec(counted.astype(float))[levels]
    found[levels] = np.where(agree, np.sign(marks), 0)
    return found


def escaping_levels(problem: Problem) -> Floats:
    """The side to which each level of a large factor runs whatever the other parameters, or 0."""
    sides = problem.likelihood.escapes()
    if sides is None or problem.size > problem.design.width:
        return np.zeros(problem.size)
    return _levels_of_one_side(problem.design, np.nan_to_num(sides), ~np.isnan(sides))


def _by_linear_programme(
    problem: Problem, theta: Floats, sides: Floats, decrement: float
) -> Runaway | None:
    """Look for b such that X b has, in each row, the sign that improves that row's fit, or is 0."""
    free = problem.unpenalised
    design = problem.design.select(free)
    counted = ~np.isnan(sides)
    sides = np.nan_to_num(sides)
    # Only a row that is already fitted almost perfectly can escape. The others must not move.
    scores = np.abs(problem.likelihood.working(problem.at(theta)).score)
    suspect = (sides != 0) & (scores <= 100 * decrement)

    # A level of a large factor that escapes by itself would only make the programme large.
    direction = _levels_of_one_side(design, np.where(suspect, sides, 0), counted)
    alone = np.flatnonzero(direction)
    counted &= design.matvec(direction) == 0
    suspect &= counted
    others = np.delete(np.arange(len(free)), alone)
    design = design.select(others)

    loose: Floats = np.zeros((problem.size, 0))
    if suspect.any() and (basis := _unseen_by(design, counted & ~suspect)).shape[1]:
        rows = np.flatnonzero(suspect)
        moves = design.take(rows).matmat(basis) * sides[rows, None]
        found, escaped = _most_rows(moves, np.linalg.lstsq(basis, theta[free][others], None)[0])
        if escaped.any():
            direction[others] = basis @ found
            counted[rows[escaped]] = False
            basis = _unseen_by(design, counted)
            loose = embedded(basis, free[others], problem.size)
            if len(alone):
                direction[alone] *= 1 + np.abs(design.matvec(direction[others])).max()
    return Runaway(embedded(direction, free, problem.size), loose) if direction.any() else None


def _unseen_by(design: Design, rows: Flags) -> Floats:
    """A basis of the directions that move none of these rows."""
    gram = design.gram(rows.astype(float))
    # What is left of a rotated column on these rows may be rounding error alone.
    magnitude = np.maximum(gram.diagonal(), 1e-14 * design.gram(np.ones(design.n_rows)).diagonal())
    return null_space(gram, magnitude)


def _most_rows(moves: Floats, guess: Floats) -> tuple[Floats, Flags]:
    """Find b with moves @ b >= 0, positive in as many rows as can be; and those rows."""
    if (moves @ guess > 1e-6).all():
        return guess, np.ones(len(moves), dtype=bool)
    from scipy import sparse
    from scipy.optimize import linprog

    scale = np.abs(moves).max(axis=0)
    scale[scale == 0] = 1
    distinct, back = np.unique(np.round(moves / scale, 10), axis=0, return_inverse=True)
    n, k = distinct.shape
    answer = linprog(
        np.concatenate([np.zeros(k), -np.ones(n)]),
        A_ub=sparse.hstack([sparse.csr_matrix(-distinct), sparse.identity(n)]),
        b_ub=np.zeros(n),
        bounds=[(-1e7, 1e7)] * k + [(0, 1)] * n,
    )
    if not answer.success:
        return guess, np.zeros(len(moves), dtype=bool)
    return answer.x[:k] / scale, (answer.x[k:] > 0.5)[back.ravel()]
