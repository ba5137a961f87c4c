"""Making, matching and crossing factors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.labels import CrossedLabels, NumberLabels, number_label, pick_labels
from gamformula.design.values import Dates, Factor, Matrix
from gamformula.errors import GamformulaError, listing

_TRUTHS = ("FALSE", "TRUE")


def look_up(table: Any, codes: Integers, missing: object = -1) -> NDArray[Any]:
    """`table[codes]`, with `missing` for the code -1."""
    table = np.asarray(table, dtype=None if len(table) else type(missing))
    return np.append(table, np.array(missing)).take(codes)


def logical(truth: Flags, missing: Flags | None = None) -> Factor:
    codes = truth.astype(np.intp)
    if missing is not None:
        codes[np.broadcast_to(missing, codes.shape)] = -1
    return Factor(codes, _TRUTHS, kind="logical")


def text(codes: Integers, labels: Sequence[str]) -> Factor:
    """Hold the strings `labels[codes]`, with levels sorted by code point."""
    return on_levels(Factor(codes, labels, kind="text"), tuple(sorted(dict.fromkeys(labels))))


def relabelled(factor: Factor, labels: Sequence[str]) -> Factor:
    """Rename the levels. Those that get the same label merge."""
    return on_levels(replace(factor, levels=labels), tuple(dict.fromkeys(labels)))


def on_levels(factor: Factor, levels: Sequence[str]) -> Factor:
    """Code the factor by other levels, matched by label. A value not among them is missing."""
    if factor.levels is levels or factor.levels == levels:
        return factor
    place = {level: at for at, level in enumerate(levels)}
    codes = look_up([place.get(level, -1) for level in factor.levels], factor.codes)
    return Factor(codes, levels, factor.ordered, factor.kind, factor.contrasts)


def on_fitted_levels(factor: Factor, levels: Sequence[str], label: str) -> Factor:
    """Code the factor by the levels of the fit. A new level is an error."""
    matched = on_levels(factor, levels)
    if matched is not factor and (new := (matched.codes < 0) & (factor.codes >= 0)).any():
        names = [repr(factor.levels[code]) for code in np.unique(factor.codes[new])]
        raise GamformulaError(
            f"{label} has {'a new level' if len(names) == 1 else 'new levels'}, {listing(names)}. "
            f"The fit knows only {listing(map(repr, levels), 8)}."
        )
    return matched


def without_unused(factor: Factor) -> Factor:
    """Drop the levels that no row has."""
    used = np.bincount(factor.codes + 1, minlength=len(factor.levels) + 1)[1:] > 0
    if used.all():
        return factor
    codes = look_up(used.cumsum() - 1, factor.codes)
    return replace(factor, codes=codes, levels=pick_labels(factor.levels, np.flatnonzero(used)))


def _distinct(values: Floats | Integers) -> tuple[Integers, NDArray[Any]]:
    """The code of each value, and the sorted distinct values. NaN gets the code -1."""
    if values.dtype.kind == "i" and len(values):
        low, high = int(values.min()), int(values.max())
        if high - low < 4 * len(values):
            shifted = values - low
            present = np.bincount(shifted) > 0
            return (present.cumsum() - 1).take(shifted), np.flatnonzero(present) + low
    return pd.factorize(values, sort=True)


def as_factor(value: object) -> Factor:
    """Treat a value as categorical, as R's `as.factor` does."""
    if isinstance(value, Factor):
        return value
    if isinstance(value, Matrix) and len(value.values) == 1:
        value = value.values[0]
    if isinstance(value, Dates):
        codes, days = _distinct(value.calendar)
        moments = np.round(days * 86_400).astype(np.int64).astype("datetime64[s]")
        labels = [str(moment).removesuffix("T00:00:00").replace("T", " ") for moment in moments]
        return relabelled(Factor(codes, labels), labels)
    if not isinstance(value, np.ndarray):
        raise GamformulaError("a single column of values is needed here.")
    if value.dtype == bool:
        return logical(value)
    codes, distinct = _distinct(value)
    if value.dtype.kind == "i" or (distinct == np.trunc(distinct)).all():
        return Factor(codes, NumberLabels(distinct).settled())
    if value.dtype == np.float32:
        distinct = distinct.astype(str).astype(float)
    # Numbers that agree to 15 digits share a label, and so a level.
    labels = [number_label(number) for number in distinct.tolist()]
    return relabelled(Factor(codes, labels), labels)


def crossed(
    factors: Sequence[Factor],
    separator: str,
    prefixes: Sequence[str] | None = None,
    *,
    first_fastest: bool = False,
) -> Factor:
    """The combinations of levels that occur, by default in the order of a dictionary."""
    slowest, *others = reversed(factors) if first_fastest else factors
    codes, picks = slowest.codes, np.arange(len(slowest.levels))[None]
    for factor in others:
        size = max(len(factor.levels), 1)
        codes, pairs = _distinct(
            np.where((codes < 0) | (factor.codes < 0), -1, codes * size + factor.codes)
        )
        if len(pairs) and pairs[0] < 0:
            codes, pairs = codes - 1, pairs[1:]
        picks = np.vstack([picks[:, pairs // size], pairs % size])
    labels = CrossedLabels(
        tuple(factor.levels for factor in factors),
        picks[::-1] if first_fastest else picks,
        tuple(prefixes or [""] * len(factors)),
        separator,
    )
    return Factor(codes, labels.settled())
