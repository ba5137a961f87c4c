"""Functions that make or recode factors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.contrasts import contrast_matrix, read_contrasts
from gamformula.design.factors import (
    as_factor,
    crossed,
    on_levels,
    relabelled,
    text,
    without_unused,
)
from gamformula.design.frames import read
from gamformula.design.functions.operators import in_fitted_order, is_categorical
from gamformula.design.limits import MAX_COLUMNS
from gamformula.design.memory import is_replaying, no_effect, remembered
from gamformula.design.operands import RowError, column_of_numbers, like
from gamformula.design.values import Contrasts, Factor, Matrix, Operand
from gamformula.errors import GamformulaError, listing, suggestion
from gamformula.formula.nodes import Node


def _labels(option: object) -> list[str]:
    found = as_factor(read(option))
    return [found.levels[code] for code in found.codes if code >= 0]


def _plain(value: object, ordered: bool | None = None) -> Factor:
    found = as_factor(value)
    return Factor(found.codes, found.levels, found.ordered if ordered is None else bool(ordered))


def factor(
    x: object,
    levels: Any = None,
    labels: Any = None,
    exclude: Any = np.nan,
    ordered: bool | None = None,
) -> Factor:
    found = _plain(x, ordered)
    if exclude is None and (found.codes < 0).any():
        found = add_na(found)
    if levels is not None:
        wanted = _labels(levels)
        if len(set(wanted)) < len(wanted):
            raise GamformulaError("levels= names a level twice.")
        found = on_levels(found, tuple(wanted))
    elif isinstance(x, Factor):
        found = without_unused(found)
    if exclude is not None and exclude is not np.nan and (unwanted := set(_labels(exclude))):
        found = on_levels(found, tuple(level for level in found.levels if level not in unwanted))
    if labels is None:
        return found
    found = in_fitted_order(found)
    names = _labels(labels)
    if len(names) == 1 and len(found.levels) > 1:
        names = [f"{names[0]}{j + 1}" for j in range(len(found.levels))]
    if len(names) != len(found.levels):
        raise GamformulaError(f"there are {len(found.levels)} levels but {len(names)} labels.")
    return relabelled(found, names)


def ordered(x: object, levels: Any = None, labels: Any = None) -> Factor:
    return factor(x, levels, labels, ordered=True)


def as_factor_(x: object) -> Factor:
    return x if isinstance(x, Factor) and x.kind == "factor" else factor(x)


def add_na(x: object) -> Factor:
    found = _plain(x)
    labels = (*found.levels, "NA")
    codes = np.where(found.codes < 0, len(found.levels), found.codes)
    return relabelled(Factor(codes, labels, found.ordered), labels)


def relevel(x: object, ref: Any) -> Factor:
    found = _plain(x)
    if found.ordered:
        raise GamformulaError("an ordered factor has no reference level.")
    if is_replaying():
        return found
    if not isinstance(ref, str) and isinstance(x, Factor) and x.kind != "logical":
        if ref not in range(1, len(found.levels) + 1):
            raise GamformulaError(
                f"a number as ref counts levels, from 1 to {len(found.levels)}, as in R. "
                f'To name a level, quote it: ref = "{found.levels[-1]}".'
            )
        ref = found.levels[int(ref) - 1]
    [first] = _labels(ref)
    if first not in found.levels:
        raise GamformulaError(
            f"{first!r} is not among the levels {listing(map(repr, found.levels))}."
            + suggestion(first, found.levels)
        )
    return on_levels(found, (first, *(level for level in found.levels if level != first)))


def _equal_breaks(x: Floats, count: float) -> Floats:
    if not 2 <= count <= MAX_COLUMNS:
        raise GamformulaError(f"the number of intervals must be from 2 to {MAX_COLUMNS:,}.")
    if np.isinf(x).any():
        raise RowError("equal intervals cannot cover the infinite value", np.isinf(x))
    if np.isnan(x).all():
        raise GamformulaError("every value is missing.")
    low, high = np.nanmin(x), np.nanmax(x)
    margin = (high - low or abs(low) or 1.0) / 1000
    if low == high:
        return np.linspace(low - margin, high + margin, int(count) + 1)
    breaks = np.linspace(low, high, int(count) + 1)
    breaks[[0, -1]] = low - margin, high + margin
    return breaks


def _interval_labels(breaks: Floats, right: bool, closed: bool, digits: int) -> list[str]:
    for shown in (*range(digits, max(12, digits) + 1), 17):
        ends = [f"{end + 0.0:.{shown}g}".replace("inf", "Inf") for end in breaks]
        if len(set(ends)) == len(ends):
            break
    # R writes a positive infinity with a blank for its sign.
    ends = [" Inf" if end == "Inf" else end for end in ends]
    opening, closing = "(]" if right else "[)"
    labels = [f"{opening}{ends[j]},{ends[j + 1]}{closing}" for j in range(len(ends) - 1)]
    if closed and right:
        labels[0] = "[" + labels[0][1:]
    elif closed:
        labels[-1] = labels[-1][:-1] + "]"
    return labels


def cut(
    x: object,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: float = 3,
    ordered_result: bool = False,
) -> Operand:
    values = column_of_numbers(x)
    if np.ndim(breaks):
        edges = np.sort(np.asarray(breaks, dtype=float))
        edges = edges[~np.isnan(edges)]
    else:
        edges = remembered(lambda: _equal_breaks(values, breaks))
    if len(edges) < 2 or (edges[1:] == edges[:-1]).any():
        raise GamformulaError(f"the breaks must be distinct: {listing(edges.tolist(), 12)}.")
    ends = like(x, edges)
    codes = ends.searchsorted(values, "left" if right else "right") - 1
    if include_lowest:
        codes[values == ends[0 if right else -1]] = 0 if right else len(edges) - 2
    codes[codes == len(edges) - 1] = -1
    if labels is not None and dig_lab != 3:
        no_effect("dig.lab", "beside labels=")
    if labels is False:
        if ordered_result:
            no_effect("ordered_result", "with labels = FALSE, which gives numbers")
        return np.where(codes < 0, np.nan, codes + 1.0)
    if labels is None:
        labels = _interval_labels(edges, right, include_lowest, min(int(dig_lab), 17))
    if len(names := _labels(labels)) != len(edges) - 1:
        raise GamformulaError(f"there are {len(edges) - 1} intervals but {len(names)} labels.")
    return relabelled(Factor(codes, tuple(names), bool(ordered_result)), tuple(names))


def _factors(values: Sequence[object]) -> list[Factor]:
    if not values:
        raise GamformulaError("it needs at least one variable.")
    factors = [as_factor(value) for value in values]
    codes = np.broadcast_arrays(*(found.codes for found in factors))
    return [replace(found, codes=own) for found, own in zip(factors, codes, strict=True)]


def interaction(
    *values: object, sep: str = ".", lex_order: bool = False, drop: bool = False
) -> Factor:
    factors = _factors(values)
    if len(factors) == 1 and (sep != "." or lex_order):
        no_effect("lex.order" if lex_order else "sep", "on one variable")
    found = crossed(factors, sep, first_fastest=not lex_order)
    sizes = [len(part.levels) for part in factors]
    if not drop and len(found.levels) < np.prod(sizes, dtype=float) <= MAX_COLUMNS:
        cells = np.indices(sizes).reshape(len(sizes), -1)
        every = [replace(part, codes=own) for part, own in zip(factors, cells, strict=True)]
        found = on_levels(found, tuple(crossed(every, sep, first_fastest=not lex_order).levels))
    return relabelled(found, found.levels) if isinstance(found.levels, tuple) else found


def paste(*values: object, sep: str = " ") -> Factor:
    if len(values) == 1 and sep not in (" ", ""):
        no_effect("sep", "on one variable")
    found = crossed([add_na(part) for part in _factors(values)], sep)
    return text(found.codes, found.levels)


def strata(
    *values: object,
    na_group: bool = False,
    shortlabel: bool | None = None,
    sep: str = ", ",
    written: list[tuple[str | None, Node]],
) -> Factor:
    factors = [add_na(part) if na_group else part for part in _factors(values)]
    if len(factors) == 1 and sep != ", ":
        no_effect("sep", "on one variable")
    if shortlabel is None:
        shortlabel = all(map(is_categorical, values)) and not any(key for key, _ in written)
    if shortlabel and len(factors) == 1:
        return _plain(factors[0], ordered=False)
    prefixes = None if shortlabel else [f"{key or node.label}=" for key, node in written]
    return crossed(factors, sep, prefixes)


def with_contrasts(
    object: object, contr: Any = None, how_many: float | None = None, base: Any = 1
) -> Factor:
    found = _plain(object)
    chosen = Contrasts() if contr is None else read_contrasts(contr)
    if isinstance(base, str) or base != 1:
        if chosen.scheme != "treatment" and (chosen.scheme is not None or found.ordered):
            raise GamformulaError("base= belongs to treatment contrasts.")
        if isinstance(base, str):
            found, base = relevel(found, base), 1
    count = None if how_many is None else int(how_many)
    return replace(found, contrasts=Contrasts(chosen.scheme, int(base), count))


def contrasts_of(scheme: str) -> Any:
    """Make a formula function such as `contr.sum`."""

    def apply(n: Any, base: float = 1) -> Matrix:
        if base != 1 and scheme != "treatment":
            raise GamformulaError("base= belongs to treatment contrasts.")
        if not np.ndim(n) and not 2 <= n <= MAX_COLUMNS:
            raise GamformulaError(f"the number of levels must be from 2 to {MAX_COLUMNS:,}.")
        levels = _labels(n) if np.ndim(n) else [str(j + 1) for j in range(int(n))]
        return contrast_matrix(Contrasts(scheme, int(base)), levels)

    return apply
