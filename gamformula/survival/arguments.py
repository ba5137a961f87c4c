"""Reading the arguments that are times or other numbers."""

import datetime
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gamformula.arrays import Floats
from gamformula.design import operands
from gamformula.design.frames import read
from gamformula.design.functions.operators import parse_numbers
from gamformula.design.values import Dates, Factor
from gamformula.errors import GamformulaError

_Time: TypeAlias = datetime.timedelta | datetime.date
Times: TypeAlias = ArrayLike | _Time | Sequence[_Time]


def numbers(argument: str, given: object) -> Floats:
    """Return one finite number or several as a flat array, or raise an error."""
    try:
        values = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise GamformulaError(f"{argument} must be one or more finite numbers, not {given!r:.60}.")
    return values


def read_times(argument: str, given: object, *, dates: bool = True) -> Floats:
    """Read one time or several as `Surv` reads its columns: durations and dates count in days.

    `dates` is whether the follow-up could be in dates, as only that with a start can.
    """
    try:
        value = read(given)
    except (TypeError, ValueError, OverflowError):
        value = np.empty(0)
    if isinstance(value, Dates) and not dates:
        raise GamformulaError(
            f"{argument} is a date, but the follow-up is measured from each subject's entry. "
            "Give a duration or a number."
        )
    times = parse_numbers(value) if isinstance(value, Factor) else operands.numbers(value)
    if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
        raise GamformulaError(
            f"{argument} must be one or more finite numbers, durations or dates, not {given!r:.60}."
        )
    return times


def read_time(argument: str, given: object, *, dates: bool = True) -> float:
    """Read exactly one time, as `read_times` does."""
    time, *more = read_times(argument, given, dates=dates)
    if more:
        raise GamformulaError(f"{argument} must be one time, not {given!r:.60}.")
    return float(time)
