"""Functions of whole vectors. What they give in the fit is kept for new rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Floats
from gamformula.design.extents import positions_of
from gamformula.design.factors import as_factor, text
from gamformula.design.functions.operators import is_categorical
from gamformula.design.functions.rowwise import on_shared_levels
from gamformula.design.limits import check_length
from gamformula.design.memory import no_effect
from gamformula.design.operands import column_of_numbers, length, missing, numbers, take
from gamformula.design.values import Dates, Factor, Operand
from gamformula.errors import GamformulaError, one_of, plural


def combine(*values: Any) -> Operand:
    parts = [value for value in values if value is not None]
    if any(map(is_categorical, parts)):
        parts = on_shared_levels(*parts)
    if parts and all(isinstance(part, Factor) for part in parts):
        return replace(parts[0], codes=np.concatenate([part.codes for part in parts]))  # type: ignore[no-any-return]
    check_length(sum(map(length, parts)))
    joined = np.concatenate([np.empty(0), *(numbers(part).ravel() for part in parts)])
    return Dates(joined) if parts and isinstance(parts[0], Dates) else joined


def _observed(value: object, na_rm: bool, least: int = 1) -> Floats:
    found = numbers(value).ravel()
    absent = np.isnan(found)
    if absent.any() and not na_rm:
        raise GamformulaError("some values are missing. To leave them out, add na.rm = TRUE.")
    if len(found) - absent.sum() < least:
        raise GamformulaError(f"it needs at least {least} observed {plural(least, 'value')}.")
    return found[~absent]


def statistic(function: Callable[[Floats], Any], least: int = 1) -> Callable[..., Operand]:
    """Make a formula function that sums up one vector."""
    return lambda x, *, na_rm=False: np.atleast_1d(function(_observed(x, na_rm, least)))


def pooled(function: Callable[[Floats], Any]) -> Callable[..., Operand]:
    """Make a formula function that sums up all its arguments together."""

    def apply(*values: object, na_rm: bool = False) -> Operand:
        whole = combine(*values)
        found = np.atleast_1d(function(_observed(whole, na_rm)))
        return Dates(found) if isinstance(whole, Dates) else found

    return apply


def weighted_mean(x: object, w: object, *, na_rm: bool = False) -> Floats:
    values, weights = column_of_numbers(x), column_of_numbers(w)
    if len(values) != len(weights):
        raise GamformulaError(f"there are {len(values):,} values but {len(weights):,} weights.")
    observed, weights = _observed(values, na_rm), weights[~np.isnan(values)]
    if np.isnan(weights).any():
        raise GamformulaError("some weights are missing.")
    return np.atleast_1d(np.average(observed, weights=weights))


def quantile(
    x: object, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = False, type: float = 7
) -> Floats:
    methods = ["inverted_cdf", "averaged_inverted_cdf", "closest_observation"]
    methods += ["interpolated_inverted_cdf", "hazen", "weibull", "linear"]
    methods += ["median_unbiased", "normal_unbiased"]
    method: Any = methods[one_of("type", int(type), range(1, 10)) - 1]
    return np.atleast_1d(np.quantile(_observed(x, na_rm), probs, method=method))


def seq(
    from_: Any = None, to: Any = None, by: Any = None, length_out: float | None = None
) -> Floats:
    if length_out is not None:
        size = check_length(np.ceil(length_out))
        if by is None and from_ is not None and to is not None:
            return np.linspace(float(from_), float(to), size)
        steps = np.arange(size) * float(1 if by is None else by)
        if to is None:
            return steps + float(1 if from_ is None else from_)
        if from_ is None:
            return float(to) - steps[::-1]
        raise GamformulaError("give only three of from, to, by and length.out.")
    if to is None and by is None and from_ is not None:
        from_, to = 1.0, len(from_) if np.ndim(from_) else from_
    first, last = (float(1 if end is None else end) for end in (from_, to))
    step = (1.0 if last >= first else -1.0) if by is None else float(by)
    if step == 0 or (last - first) / step < 0:
        raise GamformulaError(f"steps of {step:g} do not lead from {first:g} to {last:g}.")
    found = first + step * np.arange(check_length((last - first) / step + 1 + 1e-10))
    return np.minimum(found, last) if step > 0 else np.maximum(found, last)


def seq_len(length_out: float) -> Floats:
    return np.arange(1.0, check_length(length_out) + 1)


def rep(x: object, times: Any = 1, each: float = 1, length_out: float | None = None) -> Any:
    check_length(length(x) * each)
    at = np.arange(length(x)).repeat(int(each))
    if length_out is not None:
        if np.ndim(times) or times != 1:
            no_effect("times", "beside length.out=")
        return take(x, np.resize(at, check_length(length_out)))
    check_length(np.sum(times) if np.ndim(times) else len(at) * times)
    return take(x, at.repeat(times.astype(int)) if np.ndim(times) else np.tile(at, int(times)))


def rank(x: Operand, ties_method: str = "average") -> Floats:
    """A missing value keeps a missing rank; R would rank it last."""
    method: Any = one_of("ties.method", ties_method, ("average", "first", "min", "max"))
    return np.asarray(pd.Series(positions_of(x)).rank(method=method))


def sort(x: Operand, decreasing: bool = False) -> Any:
    order = positions_of(x).argsort(kind="stable")[: (~missing(x)).sum()]
    return take(x, order[::-1] if decreasing else order)


def unique(x: Operand) -> Any:
    return take(x, np.sort(np.unique(positions_of(x), return_index=True)[1]))


def levels(x: object) -> Factor:
    found = as_factor(x).levels
    return text(np.arange(len(found)), found)
