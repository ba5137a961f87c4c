"""R's contrasts: how the levels of a factor become columns."""

from collections.abc import Sequence

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.frames import is_data, read
from gamformula.design.limits import MAX_TABLE
from gamformula.design.operands import is_clean, numbers
from gamformula.design.values import Contrasts, Matrix
from gamformula.errors import GamformulaError

SCHEMES = ("treatment", "sum", "helmert", "poly", "SAS")
_MAX_POLY_LEVELS = 95


def read_contrasts(given: object) -> Contrasts:
    """Read the name of a scheme, with or without R's prefix, or a matrix with a row per level."""
    if isinstance(given, str):
        for scheme in SCHEMES:
            if given.lower().removeprefix("contr.") == scheme.lower():
                return Contrasts(scheme)
    elif is_data(given) or isinstance(given, Matrix):
        try:
            found = given if isinstance(given, Matrix) else read(given)
            values = np.array(numbers(found), ndmin=2)
        except (ValueError, TypeError):
            raise GamformulaError("a matrix of contrasts must hold numbers.") from None
        if not is_clean(values) or not values.size:
            raise GamformulaError("a matrix of contrasts must hold finite numbers.")
        return Contrasts(Matrix(values, found.names if isinstance(found, Matrix) else ("1",)))
    raise GamformulaError(
        f"contrasts must be {', '.join(map(repr, SCHEMES))} or a matrix, not {given!r:.60}."
    )


def dummy_levels(contrasts: Contrasts, n_levels: int) -> Integers | None:
    """The levels that get a dummy, if the contrasts are nothing but dummies."""
    if contrasts.scheme not in ("treatment", "SAS"):
        return None
    base = contrasts.base if contrasts.scheme == "treatment" else n_levels
    if not 1 <= base <= n_levels:
        raise GamformulaError(f"base must be from 1 to {n_levels}, the number of levels.")
    return np.flatnonzero(np.arange(n_levels) != base - 1)[: _count(contrasts, n_levels)]


def _count(contrasts: Contrasts, n_levels: int) -> int:
    if contrasts.count is not None and contrasts.count < 1:
        raise GamformulaError("how.many must be at least 1.")
    return min(contrasts.count or n_levels, n_levels - 1)


def _polynomials(n_levels: int) -> Floats:
    """Orthonormal polynomials on equally spaced points, each made orthogonal twice over."""
    if n_levels > _MAX_POLY_LEVELS:
        raise GamformulaError(
            f"polynomial contrasts serve at most {_MAX_POLY_LEVELS} levels, not {n_levels:,}. "
            "Make the factor unordered, or treat it as a number."
        )
    points = np.arange(n_levels) - (n_levels - 1) / 2
    rows = np.full((n_levels, n_levels), n_levels**-0.5)
    for degree in range(1, n_levels):
        row = points * rows[degree - 1]
        for _ in range(2):
            row -= (rows[:degree] @ row) @ rows[:degree]
        rows[degree] = row / np.linalg.norm(row)
    return rows[1:]


def _completed(given: Matrix, n_levels: int, count: int) -> Matrix:
    """As R does, fill up too few contrasts with ones orthogonal to them and to the constant."""
    width, rows = given.values.shape
    if rows != n_levels:
        raise GamformulaError(
            f"the matrix of contrasts has {rows} rows, but the fitted rows have {n_levels} levels."
        )
    if width >= count:
        return Matrix(given.values[:count], given.names[:count])
    known = np.vstack([np.ones(rows), given.values]).T
    if np.linalg.matrix_rank(known) <= width:
        raise GamformulaError("the contrasts depend on one another or on the constant.")
    rest = np.linalg.qr(known, mode="complete")[0].T[width + 1 : count + 1]
    names = (*given.names, *(str(j + 1) for j in range(width, count)))
    return Matrix(np.vstack([given.values, rest]), names)


def contrast_matrix(contrasts: Contrasts, levels: Sequence[str]) -> Matrix:
    """The contrasts, shape (columns, levels), with the suffixes of their labels."""
    size, count = len(levels), _count(contrasts, len(levels))
    if size * size > MAX_TABLE:
        raise GamformulaError(
            f"{size:,} levels are too many for a table of contrasts; the limit is "
            f"{int(MAX_TABLE**0.5):,}. Treatment contrasts need no table."
        )
    if isinstance(contrasts.scheme, Matrix):
        return _completed(contrasts.scheme, size, count)
    if (dummies := dummy_levels(contrasts, size)) is not None:
        return Matrix(np.eye(size)[dummies], tuple(levels[at] for at in dummies))
    names = [str(j + 1) for j in range(size - 1)]
    if contrasts.scheme == "poly":
        values = _polynomials(size)
        names = [".L", ".Q", ".C", *(f"^{name}" for name in names[3:])]
    elif contrasts.scheme == "sum":
        values = np.eye(size - 1, size)
        values[:, -1] = -1
    else:
        values = np.eye(size - 1, size, 1) * np.arange(size) - np.tri(size - 1, size)
    return Matrix(values[:count], tuple(names[:count]))
