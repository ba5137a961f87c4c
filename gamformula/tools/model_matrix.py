"""The design side of the package, for use on its own."""

from collections.abc import Callable, Iterable, Mapping
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gamformula.arrays import Floats
from gamformula.design.build import Specification, build, nodes_to_capture
from gamformula.design.environment import capture
from gamformula.design.frames import as_frame, read
from gamformula.design.functions import bases
from gamformula.design.limits import MAX_CELLS, MAX_VECTOR
from gamformula.design.operands import RowError
from gamformula.design.values import Matrix
from gamformula.errors import GamformulaError, listing, warn
from gamformula.formula.terms import parse_formula
from gamformula.reports.frame import Frame


def model_matrix(
    formula: str,
    data: Any,
    *,
    subset: Any = None,
    na_action: str = "omit",
    contrasts: Mapping[str, Any] | None = None,
    env: Mapping[str, Any] | None = None,
    trusted: bool = True,
) -> pd.DataFrame:
    """Write out the columns that a formula makes, as R's `model.matrix` does.

    Parameters
    ----------
    formula
        The response may be left out, as in `"~ a * b"`.
    data, subset, na_action, contrasts, env, trusted
        As in `lm`. With `na_action="exclude"`, incomplete rows stay, as NaN.

    Returns
    -------
    DataFrame
        One column for each coefficient, on the data's index.

    Examples
    --------
    >>> gf.model_matrix("~ g * x", {"g": ["a", "b", "b"], "x": [1, 2, 3]})
       (Intercept)   gb    x  gb:x
    0          1.0  0.0  1.0   0.0
    1          1.0  1.0  2.0   2.0
    2          1.0  1.0  3.0   3.0
    """
    if not isinstance(formula, str):
        parse_formula(formula)  # Refuse it before the data, in case the two were swapped.
    frame = as_frame(data)
    parsed = parse_formula(formula, frame.columns)
    nodes = nodes_to_capture(parsed, frame.columns, subset)
    environment = capture(nodes, frame.columns, env, trusted)
    specification = Specification(
        parsed, environment, subset=subset, na_action=na_action, contrasts=contrasts
    )
    made = build(specification, frame)
    names, rows = made.recipe.names, made.rows
    if len(rows) * len(names) > MAX_CELLS:
        raise GamformulaError(
            f"The matrix of {parsed.text} would have {len(rows):,} rows and {len(names):,} "
            f"columns. The limit is {MAX_CELLS:,} cells."
        )
    for note in made.notes:
        warn(note)
    matrix = pd.DataFrame(made.design.dense(), index=rows, columns=list(names), copy=False)
    if na_action == "exclude":
        rows = np.union1d(rows, made.omitted)
        matrix = matrix.reindex(rows)
    return Frame(matrix.set_axis(frame.index.take(rows)))


def _basis(function: Callable[..., Matrix], x: ArrayLike, **options: Any) -> Floats:
    name = function.__name__
    try:
        with np.errstate(all="ignore"):
            return function(read(x), **options).values.T
    except RowError as error:
        raise GamformulaError(f"In {name}(): {error} at position {listing(error.rows)}.") from None
    except (ValueError, TypeError) as error:
        raise GamformulaError(f"In {name}(): {error}") from None


def ns(
    x: ArrayLike,
    df: int | None = None,
    knots: ArrayLike | None = None,
    intercept: bool = False,
    boundary_knots: ArrayLike | None = None,
) -> Floats:
    """Make a basis of natural cubic splines, as R's `ns` does.

    Called by a function of yours within a formula, it keeps its knots for prediction.

    Parameters
    ----------
    x
        The values. A missing one gives a row of NaN.
    df
        The number of columns. Knots then stand at quantiles of `x`.
    knots
        The interior knots, in place of `df`.
    intercept
        Whether the columns span the constant too.
    boundary_knots
        Where the splines become straight; by default the range of `x`.

    Returns
    -------
    ndarray of shape (len(x), columns)

    Examples
    --------
    >>> gf.ns([1, 2, 3, 4, 5], df=2).round(3)[2].tolist()
    [0.566, -0.211]
    """
    options = {"knots": knots, "intercept": intercept, "boundary_knots": boundary_knots}
    return _basis(bases.ns, x, df=df, **options)


def bs(
    x: ArrayLike,
    df: int | None = None,
    knots: ArrayLike | None = None,
    degree: int = 3,
    intercept: bool = False,
    boundary_knots: ArrayLike | None = None,
) -> Floats:
    """Make a basis of B-splines, as R's `bs` does.

    Called by a function of yours within a formula, it keeps its knots for prediction.

    Parameters
    ----------
    x, df, knots, intercept, boundary_knots
        As in `ns`. Beyond the boundary knots the end polynomials continue.
    degree
        The degree of the pieces.

    Returns
    -------
    ndarray of shape (len(x), columns)

    Examples
    --------
    >>> gf.bs([0, 1, 2, 4], knots=[2], degree=1).round(3).tolist()
    [[0.0, 0.0], [0.5, 0.0], [1.0, 0.0], [0.0, 1.0]]
    """
    options = {"knots": knots, "intercept": intercept, "boundary_knots": boundary_knots}
    return _basis(bases.bs, x, df=df, degree=degree, **options)


def poly(x: ArrayLike, degree: int = 1, *, raw: bool = False) -> Floats:
    """Make polynomials that are orthonormal over `x`, as R's `poly` does.

    Called by a function of yours within a formula, it keeps its coefficients for prediction.

    Parameters
    ----------
    x
        The values, or a matrix with a column for each variable.
    degree
        The highest degree.
    raw
        Whether to give plain powers instead.

    Returns
    -------
    ndarray of shape (len(x), columns)

    Examples
    --------
    >>> gf.poly([1, 2, 3, 4], 2).round(3).tolist()
    [[-0.671, 0.5], [-0.224, -0.5], [0.224, -0.5], [0.671, 0.5]]
    """
    return _basis(bases.poly, x, degree=degree, raw=raw)


def expand_grid(columns: Mapping[str, Any] | None = None, /, **named: Any) -> pd.DataFrame:
    """Make a frame of every combination of values, the first changing fastest, as in R.

    Parameters
    ----------
    columns
        Values by column name, for names that cannot be keywords.
    **named
        Values by column name. A single value is repeated.

    Examples
    --------
    >>> gf.expand_grid(dose=[1, 2], arm=["a", "b"], age=50)
       dose arm  age
    0     1   a   50
    1     2   a   50
    2     1   b   50
    3     2   b   50
    """
    if not isinstance(columns, Mapping | None):
        raise GamformulaError("expand_grid takes a dict or keywords, as in expand_grid(x=[1, 2]).")
    axes = {name: _axis(name, values) for name, values in {**(columns or {}), **named}.items()}
    size = prod(map(len, axes.values()))
    if size > MAX_VECTOR:
        raise GamformulaError(f"The grid would have {size:,} rows; the limit is {MAX_VECTOR:,}.")
    grid, stride = {}, 1
    for name, axis in axes.items():
        grid[name] = axis.take(np.arange(size) // stride % len(axis) if size else [])
        grid[name].index = pd.RangeIndex(size)
        stride *= len(axis)
    return Frame(grid)


def _axis(name: str, values: Any) -> pd.Series:
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        values = [values]
    try:
        return pd.Series(values)
    except (ValueError, TypeError) as error:
        raise GamformulaError(f"The values for {name!r} must be one sequence: {error}") from None
