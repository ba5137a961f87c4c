"""`Surv`, the censored response."""

from typing import Any, Literal

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.factors import as_factor, on_fitted_levels
from gamformula.design.functions.operators import is_categorical
from gamformula.design.memory import remembered
from gamformula.design.operands import RowError, column_of_numbers
from gamformula.design.values import Dates, Surv
from gamformula.errors import GamformulaError, listing, one_of
from gamformula.formula.nodes import Node

_TYPES = ("right", "left", "counting", "interval", "interval2")
_MAX_LEVELS = 50


def _coding(value: Any) -> float | tuple[str, ...]:
    """The levels of a factor, or else the number that means censoring."""
    if is_categorical(value):
        return tuple(value.levels) if value.kind == "factor" else 0.0
    return float(np.fmax.reduce(column_of_numbers(value), initial=0) == 2)


def _status(value: Any, censored: Any, label: str) -> Floats:
    """Read a status coded 0/1, 1/2 or FALSE/TRUE."""
    if is_categorical(value):
        raise GamformulaError(
            f"the status {label} has the levels {listing(map(repr, value.levels))}. Say which is "
            f'the event, as in {label} == "{value.levels[-1] if len(value.levels) else ""}". For '
            f"competing risks, write factor({label}, levels = c(…)) with censoring first."
        )
    status = column_of_numbers(value)
    events = status - censored
    if not ((events == 0) | (events == 1) | np.isnan(events)).all():
        found = listing(f"{code:g}" for code in np.unique(status[~np.isnan(status)]))
        raise GamformulaError(
            f"the status {label} takes the values {found}, but must be coded 0/1, 1/2 or "
            f"FALSE/TRUE. If these are competing risks, write factor({label}), whose first level "
            f"is censoring. Otherwise say which value is the event, as in {label} == 1; that "
            "treats the others as censoring, so one minus its curve overstates the incidence."
        )
    return events


def _followed(
    kind: Literal["right", "counting"], time: Floats, start: Floats | None, event: Any, label: str
) -> Surv:
    """Times that end in censoring or an event, which may be one of a factor's later levels."""
    levels = remembered(lambda: _coding(event))
    if not isinstance(levels, tuple):
        return Surv(kind, time, np.broadcast_to(_status(event, levels, label), time.shape), start)
    if not 2 <= len(levels) <= _MAX_LEVELS:
        raise GamformulaError(
            f"the event {label} needs from 2 to {_MAX_LEVELS} levels, of which the first is "
            f"censoring, but has {listing(map(repr, levels))}."
        )
    codes = np.broadcast_to(on_fitted_levels(as_factor(event), levels, label).codes, time.shape)
    cause = np.where(codes < 0, np.nan, codes)
    return Surv(kind, time, np.sign(cause), start, levels=levels, cause=cause)


def _between(low: Floats, high: Floats) -> Surv:
    """Intervals in which a missing or infinite end is an open one."""
    no_low, no_high = np.isnan(low) | (low == -np.inf), np.isnan(high) | (high == np.inf)
    status = np.select([no_low & no_high, no_high, no_low, low == high], [np.nan, 0, 2, 1], 3.0)
    time = np.where(no_low, high, low)
    return Surv("interval", time, status, upper=np.where(status == 3, high, time))


def surv(
    time: object,
    time2: object = None,
    event: object = None,
    type: str | None = None,
    origin: float = 0,
    *,
    written: list[tuple[str | None, Node]],
) -> Surv:
    origin = float(origin)
    given = [value for value in (time, time2, event) if value is not None]
    kind = one_of("type", type or ("counting" if len(given) == 3 else "right"), _TYPES)
    needed = {"right": (1, 2), "left": (1, 2), "interval2": (2,)}.get(kind, (3,))
    if len(given) not in needed:
        raise GamformulaError(f'type = "{kind}" takes {needed[-1]} variables, not {len(given)}.')
    if isinstance(time, Dates) and kind == "right" and not origin:
        raise GamformulaError(
            "the time is a date. Subtract the date of entry: Surv(end - start, …)."
        )
    first, label = column_of_numbers(time) - origin, written[-1][1].label
    if len(given) == 1:
        return Surv("left" if kind == "left" else "right", first, np.ones(len(first)))
    if kind == "right":
        return _followed("right", first, None, given[1], label)
    if kind == "left":
        status = _status(given[1], remembered(lambda: _coding(given[1])), label)
        return Surv("left", first, 2 - np.broadcast_to(status, first.shape))
    first, second = np.broadcast_arrays(first, column_of_numbers(given[1]) - origin)
    if kind == "interval2":
        return _between(first, second)
    if kind == "counting":
        return _followed("counting", second, first, event, label)
    status = np.broadcast_to(column_of_numbers(event), first.shape)
    if (faulty := ~np.isin(status, (0, 1, 2, 3)) & ~np.isnan(status)).any():
        raise RowError(f"the status {label} is not 0, 1, 2 or 3", faulty)
    upper = np.where(status == 3, second, first)
    status = np.where(np.isnan(upper), np.nan, np.where(upper == np.inf, 0, status))
    status[(status == 3) & (upper == first)] = 1
    return Surv("interval", first, status, upper=np.where(status == 3, upper, first))


def check_times(response: Surv) -> None:
    """Refuse times that cannot be, on the rows that are to be fitted."""
    earliest = response.time if response.start is None else response.start
    if response.start is not None and (faulty := response.time <= response.start).any():
        raise RowError("the stop time is not after the start time", faulty)
    if response.upper is not None and (faulty := response.upper < response.time).any():
        raise RowError("the interval ends before it begins", faulty)
    if (faulty := earliest < 0).any():
        raise RowError("the time is negative", faulty)
