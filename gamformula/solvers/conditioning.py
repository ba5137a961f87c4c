"""Find aliased columns, and restate an ill-conditioned problem in orthonormal ones.

Newton's method works on X'WX, which squares the condition number. Where that would cost digits,
the columns are replaced by the Q of their QR decomposition, so the fit has the accuracy of QR
whatever the likelihood. Penalised columns and those of large factors are left as they are, and
the rest are first made orthogonal to those factors.
"""

from dataclasses import dataclass, replace

import numpy as np

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.blocks import sum_by
from gamformula.design.group_inverse import invert_groups
from gamformula.design.matrix import Design
from gamformula.design.symmetric import Symmetric
from gamformula.likelihoods.base import Evaluation
from gamformula.likelihoods.pooling import pooled
from gamformula.solvers.coordinates import Coordinates, back_substitute
from gamformula.solvers.covariance import invert
from gamformula.solvers.distributed import restated
from gamformula.solvers.null_space import aliased_levels, latest, null_space
from gamformula.solvers.problem import Problem

# Cholesky's method loses about as many digits as the largest variance inflation factor has.
MOST_INFLATION = 1e6
# A column is aliased if the earlier ones leave less than this share of its spread, as in R's lm.
ALIASED = 1e-7
ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Conditioned:
    """A problem of full rank that Cholesky's method can solve, with its first step.

    `inexact` lists the aliased columns that are only nearly combinations of the others.
    """

    working: Problem
    coordinates: Coordinates
    theta: Floats
    evaluation: Evaluation
    inexact: tuple[int, ...] = ()


def _magnitude(evaluation: Evaluation) -> Floats:
    given = evaluation.magnitude
    return evaluation.information.diagonal() if given is None else given


def inflation(problem: Problem, evaluation: Evaluation) -> float:
    """The largest variance inflation factor of the unpenalised parameters."""
    information, magnitude = evaluation.information, _magnitude(evaluation)
    if len(information) != problem.size:
        return np.inf
    if problem.penalties:
        free = problem.unpenalised
        information, magnitude = information.select(free), magnitude[free]
    inverse = invert(information)
    return np.inf if inverse is None else float((inverse.diagonal() * magnitude).max(initial=1))


def _rotatable(problem: Problem) -> Integers:
    design = problem.design
    fixed = [design.large_factor, *(at for at, _ in design.time_blocks)]
    free = problem.unpenalised
    return np.setdiff1d(free[free < design.width], np.concatenate(fixed))


def _centred(part: Problem, columns: Integers) -> tuple[Design, Floats | None]:
    """Take some columns, less any constants that the likelihood ignores; give the first group's."""
    design = part.design.select(columns)
    if not part.likelihood.conventions.absorbs_constant:
        return design, None
    values, groups = design.dense().T, part.likelihood.centring_groups()
    if groups is None:
        sums = pooled(lambda: np.append(values.sum(axis=1), design.n_rows))
        centre = sums[:-1] / sums[-1]
        return design.replacing(np.arange(len(columns)), values - centre[:, None]), centre
    counts = np.maximum(np.bincount(groups, minlength=1), 1)
    means = sum_by(groups, values, len(counts)) / counts
    return design.replacing(np.arange(len(columns)), values - means[:, groups]), means[:, 0]


def _level_means(problem: Problem, columns: Integers, weighted: bool) -> Floats | None:
    """The regression of some columns on unpenalised large factors, shape (levels, columns)."""
    levels = problem.design.large_factor
    free = len(levels) and np.isin(levels, problem.unpenalised).all()
    if not free or problem.likelihood.conventions.absorbs_constant:
        return None
    gram: Symmetric = problem.total(lambda part: part.design.gram(_row_weights(part, weighted)))
    groups = invert_groups(gram.among)
    return None if groups is None else groups @ gram.cross[:, gram.others.searchsorted(columns)]


def _row_weights(part: Problem, weighted: bool) -> Floats:
    weights = part.likelihood.start_weights()
    if weights is None:
        return np.ones(part.design.n_rows)
    return weights if weighted else (weights > 0).astype(float)


def _residual(part: Problem, columns: Integers, means: Floats | None) -> Design:
    """Take some columns, less what the likelihood ignores or a large factor accounts for."""
    design = _centred(part, columns)[0]
    if means is None:
        return design
    factor = part.design.select(part.design.large_factor)
    explained = factor.matmat(means)
    explained = explained.sum(axis=0) if design.has_several else explained
    return design.replacing(np.arange(len(columns)), (design.dense() - explained).T)


def _upper(blocks: list[Floats]) -> Floats:
    return np.asarray(np.linalg.qr(np.vstack(blocks), mode="r"))


def _triangle(
    problem: Problem, columns: Integers, weighted: bool, means: Floats | None = None
) -> Floats:
    """The R of a QR decomposition of some columns, computed a block of rows at a time."""

    def of_part(part: Problem) -> Floats:
        roots = np.sqrt(_row_weights(part, weighted))
        triangle: Floats = np.zeros((len(columns), len(columns)))
        for rows, values in _residual(part, columns, means).dense_chunks():
            triangle = _upper([values * roots[rows, None], triangle])
        return triangle

    return _upper(problem.parts(of_part))


def _dependent(triangle: Floats, size: Floats, spread: Floats) -> tuple[Flags, Flags]:
    """Which columns the earlier ones determine, and which of those only nearly.

    `size` is each column's length, and `spread` the share of it that is left after centring.
    """
    rest = triangle / size
    left = np.zeros(len(size))
    aliased = np.zeros(len(size), dtype=bool)
    rank = 0
    for j in range(len(size)):
        active = slice(rank, j + 1)
        left[j] = np.linalg.norm(rest[active, j])
        aliased[j] = left[j] <= ALIASED * spread[j] + ROUNDING
        if not aliased[j]:
            if rank < j:
                mirror = rest[active, j].copy()
                mirror[0] += np.copysign(left[j], mirror[0])
                mirror /= np.linalg.norm(mirror)
                rest[active, j:] -= 2 * np.outer(mirror, mirror @ rest[active, j:])
            rank += 1
    return aliased, aliased & (left > 100 * ROUNDING)


def _rotate(problem: Problem, size: int, kept: Integers) -> tuple[Problem, Coordinates]:
    columns = _rotatable(problem)
    if not len(columns):
        return problem, Coordinates(size, kept)
    means = _level_means(problem, columns, weighted=True)
    triangle = _triangle(problem, columns, True, means)

    def rotate(part: Problem) -> tuple[Problem, Floats | None]:
        values = _residual(part, columns, means).dense().T
        values = back_substitute(triangle, values, transposed=True)
        centre = _centred(part, columns)[1] if part.likelihood.extra_names else None
        return replace(part, design=part.design.replacing(columns, values)), centre

    rotated, centre = restated(problem, rotate)
    shifted, shift = problem.design.large_factor, None if means is None else -means
    extra = np.arange(problem.design.width, problem.size)
    if centre is not None:
        shifted, shift = extra, np.tile(centre, (len(extra), 1))
    return rotated, Coordinates(size, kept, columns, triangle, shifted, shift)


def _repeated_levels(problem: Problem, evaluation: Evaluation) -> Integers:
    """The unpenalised levels of large factors that are empty, or that earlier ones determine."""
    levels = np.intersect1d(problem.design.large_factor, problem.unpenalised)
    if not len(levels) or len(evaluation.information) != problem.size:
        return levels[:0]
    information, magnitude = evaluation.information, np.abs(_magnitude(evaluation))
    if not problem.likelihood.conventions.absorbs_constant:
        # Very unequal weights would make a weak link between levels look like none.
        information = problem.total(lambda part: part.design.gram(_row_weights(part, False)))
        magnitude = information.diagonal()
    return levels[aliased_levels(information.select(levels), magnitude[levels])]


def _within_levels(problem: Problem, size: Floats, spread: Floats) -> tuple[Integers, bool]:
    """The columns aliased through a large factor, and whether any is only nearly so."""
    columns = _rotatable(problem)
    if (means := _level_means(problem, columns, weighted=False)) is None:
        return columns[:0], False
    triangle = _triangle(problem, columns, False, means)
    aliased, nearly = _dependent(triangle, size[columns], spread[columns])
    scaled = triangle / size[columns]
    directions = np.eye(len(columns))[:, aliased]
    directions[~aliased] = -np.linalg.lstsq(scaled[:, ~aliased], scaled[:, aliased], 1e-16)[0]
    basis = np.zeros((problem.design.width, directions.shape[1]))
    basis[columns] = directions / size[columns, None]
    basis[problem.design.large_factor] = -means @ basis[columns]
    return latest(basis * size[:, None]), bool(nearly.any())


def _uninformed(found: Conditioned, column_size: Floats) -> Integers:
    """The user's columns that the likelihood cannot tell from others, though the design can."""
    working, coordinates = found.working, found.coordinates
    free = working.unpenalised[working.unpenalised < working.design.width]
    if len(found.evaluation.information) != working.size:
        return free[:0]
    information = found.evaluation.information.select(free)
    directions = null_space(information, _magnitude(found.evaluation)[free], among_levels=False)
    basis = np.zeros((working.size, directions.shape[1]))
    basis[free] = directions
    basis = coordinates.outer(basis)[: len(column_size)] * column_size[:, None]
    return latest(basis)


def condition(problem: Problem) -> Conditioned:
    """Drop aliased columns, the later of any two, and orthonormalise the rest if need be."""
    kept = np.arange(problem.size)
    theta, evaluation = problem.first_step()
    if inflation(problem, evaluation) < MOST_INFLATION:
        return Conditioned(problem, Coordinates(problem.size, kept), theta, evaluation)

    width, squares = problem.design.width, problem.column_squares()
    column_size = np.sqrt(np.where(squares > 0, squares, 1))
    spread, checked = np.zeros(width), np.zeros(width, dtype=bool)
    dropped: Integers = kept[:0]
    inexact: tuple[int, ...] = ()
    while True:
        kept = np.setdiff1d(kept, dropped)
        own = kept[kept < width]
        reduced = problem.select(own)
        if len(dropped):
            theta, evaluation = reduced.first_step()
            if inflation(reduced, evaluation) < MOST_INFLATION:
                coordinates = Coordinates(problem.size, kept)
                return Conditioned(reduced, coordinates, theta, evaluation, inexact)
        # A large factor that has lost most of its levels joins these columns.
        rotatable = _rotatable(reduced)
        if not checked[columns := own[rotatable]].all():
            triangle, checked[columns] = _triangle(reduced, rotatable, weighted=False), True
            scaled = triangle[int(reduced.intercept) :] / column_size[columns]
            spread[columns] = np.linalg.norm(scaled, axis=0)
            aliased, nearly = _dependent(triangle, column_size[columns], spread[columns])
            inexact += tuple(columns[nearly].tolist())
            if len(dropped := columns[aliased]):
                continue
        if len(dropped := own[_repeated_levels(reduced, evaluation)]):
            continue
        hidden, is_inexact = _within_levels(reduced, column_size[own], spread[own])
        if len(dropped := own[hidden]):
            inexact += tuple(dropped.tolist()) if is_inexact else ()
            continue
        working, coordinates = _rotate(reduced, problem.size, kept)
        found = Conditioned(working, coordinates, *working.first_step(), inexact)
        if not len(dropped := _uninformed(found, column_size)):
            return found
