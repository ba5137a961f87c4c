"""The directions in which a positive semi-definite matrix has no information."""

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.group_inverse import invert_groups
from gamformula.design.symmetric import Symmetric
from gamformula.room import check_room
from gamformula.solvers.covariance import invert

NULL_EIGENVALUE = 1e-11
# Added to the diagonal, as a share of it, so that a singular matrix can be factorised.
SHIFT = 1e-9
ROWS_AT_ONCE = 200


def latest(basis: Floats) -> Integers:
    """Choose the latest columns whose removal leaves none of these null directions."""
    count = basis.shape[1]
    rows, found, chosen = np.linalg.qr(basis)[0], np.empty((0, count)), list[int]()
    for last in range(len(rows), 0, -ROWS_AT_ONCE):
        if len(chosen) == count:
            break
        first = max(last - ROWS_AT_ONCE, 0)
        rest, axes = rows[first:last] - rows[first:last] @ found.T @ found, [found]
        while len(live := np.flatnonzero(np.linalg.norm(rest, axis=1) > 1e-6)):
            axis = rest[live[-1]] / np.linalg.norm(rest[live[-1]])
            rest = rest[: live[-1]] - np.outer(rest[: live[-1]] @ axis, axis)
            axes.append(axis[None])
            chosen.append(first + int(live[-1]))
        found = np.vstack(axes)
    return np.array(chosen, dtype=np.intp)


def embedded(values: Floats, positions: Integers, size: int) -> Floats:
    """Place values, or the rows of a matrix, among zeros."""
    whole = np.zeros((size, *values.shape[1:]))
    whole[positions] = values
    return whole


def _by_inverse_iteration(matrix: Symmetric, magnitude: Floats) -> Floats:
    """A basis of the null space, in columns scaled by the root of `magnitude`."""
    size, inverse = len(matrix), invert(matrix.plus_diagonal(SHIFT * magnitude))
    # SHIFT times this inverse is almost the projection on the null space, whose rank is its trace.
    if inverse is None or (rank := SHIFT * float(inverse.diagonal() @ magnitude)) < 0.5:
        return np.empty((size, 0))
    count, scale = min(round(rank) + 4, size), np.sqrt(magnitude)[:, None]
    check_room(
        5.0 * size * count,
        f"Finding the {round(rank):,} levels of large factors that the others determine",
        "Remove a factor that is nested in another.",
    )
    basis = np.random.default_rng(0).normal(size=(size, count)) / scale
    for _ in range(4):
        basis -= inverse @ (matrix @ basis)
    basis = np.linalg.qr(basis * scale)[0]
    values, vectors = np.linalg.eigh(basis.T @ (matrix @ (basis / scale) / scale))
    return np.asarray(basis @ vectors[:, values < NULL_EIGENVALUE])


def _null_levels(
    matrix: Symmetric, magnitude: Floats, among_levels: bool = True
) -> tuple[Integers, Integers, Floats]:
    """The swept levels that are empty; the rest; and a scaled basis of their null directions."""
    is_empty = matrix.among.diagonal() <= NULL_EIGENVALUE * magnitude[matrix.swept]
    empty, rest = matrix.swept[is_empty], matrix.swept[~is_empty]
    if matrix.has_one_factor or not (len(rest) and among_levels):
        return empty, rest, np.empty((len(rest), 0))
    return empty, rest, _by_inverse_iteration(matrix.select(rest), magnitude[rest])


def aliased_levels(matrix: Symmetric, magnitude: Floats) -> Integers:
    """The swept levels that are empty, or that earlier levels determine."""
    empty, rest, basis = _null_levels(matrix, magnitude)
    return np.union1d(empty, rest[latest(basis)])


def null_space(matrix: Symmetric, magnitude: Floats, among_levels: bool = True) -> Floats:
    """A basis, in columns, of the directions without information.

    Without `among_levels`, no swept levels are taken to determine one another.
    """
    size, (empty, rest, own) = len(matrix), _null_levels(matrix, magnitude, among_levels)
    kept = np.delete(np.arange(size), np.union1d(empty, rest[latest(own)]))
    bases = [
        embedded(_beside_levels(matrix.select(kept), magnitude[kept]), kept, size),
        embedded(own / np.sqrt(magnitude[rest])[:, None], rest, size),
        embedded(np.eye(len(empty)), empty, size),
    ]
    return np.hstack(bases)


def _beside_levels(matrix: Symmetric, magnitude: Floats) -> Floats:
    """`null_space`, where the swept levels alone have none."""
    rest, slopes = matrix.inner, None
    if len(matrix.swept) and (groups := invert_groups(matrix.among)) is not None:
        slopes = groups @ matrix.cross
        rest = rest - matrix.cross.T @ slopes
    others = matrix.others
    scale = np.sqrt(np.where(magnitude[others] > 0, magnitude[others], 1))
    values, vectors = np.linalg.eigh(np.nan_to_num(rest / np.outer(scale, scale)))
    directions = vectors[:, np.abs(values) < NULL_EIGENVALUE] / scale[:, None]
    basis = np.zeros((len(matrix), directions.shape[1]))
    basis[others] = directions
    if slopes is not None:
        basis[matrix.swept] = -slopes @ directions
    return basis
