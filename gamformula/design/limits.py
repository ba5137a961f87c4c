"""Limits on the size of a design, checked before anything that large is allocated."""

from collections.abc import Mapping

import numpy as np

from gamformula.errors import GamformulaError

MAX_COLUMNS = 10_000
MAX_DUMMIES = 1_000_000
MAX_BASIS = 1_000
MAX_VECTOR = 20_000_000
MAX_TABLE = 25_000_000
MAX_CROSS = 250_000_000
MAX_CELLS = 2_000_000_000

_ADVICE = (
    "Is an identifier or a measurement being used as a factor? For many groups, consider "
    'strata() or s(g, bs="re").'
)


def check_length(length: float) -> int:
    """Return the length of a vector that is about to be made, if it is within the limit."""
    if not 0 <= (length := np.asarray(length).item()) <= MAX_VECTOR:
        raise GamformulaError(f"the length must be from 0 to {MAX_VECTOR:,}, not {length:,.0f}.")
    return int(length)


def check_basis(width: float, n_rows: int) -> None:
    """Refuse a basis that is too wide."""
    if width > MAX_BASIS or width * n_rows > MAX_CELLS:
        raise GamformulaError(
            f"{width:,.0f} columns of {n_rows:,} rows are too many. The limits are "
            f"{MAX_BASIS:,} columns and {MAX_CELLS:,} cells."
        )


def check_design(widths: Mapping[str, int], dummies: int, dense: int, n_rows: int) -> None:
    """Refuse a design that could not be held or solved.

    `widths` has each term's columns; `dummies` counts those of large factors, which cost a
    vector each; `dense` counts the columns that are written out.
    """
    total = sum(widths.values())
    if total <= MAX_BASIS and dense * n_rows <= MAX_CELLS:
        return
    widest = max(widths, key=widths.__getitem__)
    others = total - dummies
    if others > MAX_COLUMNS:
        limit = f"{MAX_COLUMNS:,} columns beside the dummies of large factors"
    elif dummies > min(MAX_DUMMIES, max(MAX_COLUMNS, n_rows)):
        limit = f"{MAX_DUMMIES:,} dummies and, above {MAX_COLUMNS:,}, no more dummies than rows"
    elif dummies * others > MAX_CROSS:
        limit = f"{MAX_CROSS:,} for the dummies of large factors times the other columns"
    elif dense * n_rows > MAX_CELLS:
        limit = f"{MAX_CELLS:,} numeric cells"
    else:
        return
    raise GamformulaError(
        f"The design is too large: {total:,} columns for {n_rows:,} rows, of which "
        f"{widths[widest]:,} come from {widest}. The limit is {limit}. {_ADVICE}"
    )
