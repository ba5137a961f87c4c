"""Cutting each row's follow-up into episodes."""

from typing import NamedTuple

import numpy as np

from gamformula.arrays import Flags, Floats, Integers
from gamformula.likelihoods.risk_sets import run_positions, tie_width


class Episodes(NamedTuple):
    """Each episode's row and limits, whether it is the row's last, and its period from 1."""

    row: Integers
    start: Floats
    stop: Floats
    is_last: Flags
    period: Integers


def split_follow_up(start: Floats, stop: Floats, cuts: Floats) -> Episodes:
    """Cut each (start, stop] at the increasing `cuts` inside it. A row with NaN stays whole.

    A cut within rounding error of a row's limit is not inside it.
    """
    margin = tie_width(np.unique(stop))
    first = np.searchsorted(cuts, start + margin, side="right")
    inside = np.maximum(np.searchsorted(cuts, stop - margin) - first, 0)
    pieces = np.where(start < stop, inside + 1, 1)
    row = np.repeat(np.arange(len(stop)), pieces)
    number = run_positions(pieces)
    period, is_last = first[row] + number, number == pieces[row] - 1
    edges = np.concatenate([[-np.inf], cuts, [np.inf]])
    return Episodes(
        row,
        np.where(number == 0, start[row], edges[period]),
        np.where(is_last, stop[row], edges[period + 1]),
        is_last,
        period + 1,
    )
