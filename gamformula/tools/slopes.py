"""Derivatives of a prediction in one column, by central differences."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Integers
from gamformula.design.blocks import sum_by
from gamformula.design.extents import Extent, positions_of
from gamformula.design.factors import on_levels
from gamformula.design.frames import Columns
from gamformula.design.values import Factor
from gamformula.errors import GamformulaError, fraction, listing, one_of
from gamformula.fitting.model import FittedModel
from gamformula.fitting.scales import Scale
from gamformula.reports.table import Table
from gamformula.tools.averages import FittedRows, joined_outcomes, over_fitted
from gamformula.tools.estimate_tables import (
    by_outcome,
    figures,
    finished,
    quantity,
    scale_lines,
    stacked,
    title,
)
from gamformula.tools.random_effects import excluding, for_population
from gamformula.tools.settings import (
    Outcomes,
    Settings,
    columns_named,
    crossed,
    is_linear,
    levels_of,
    predictions,
    read_at,
    settings_text,
)
from gamformula.tools.typical_values import (
    bystanders,
    column_named,
    column_names,
    columns_of,
    held_at_typical,
    read_settings,
    some_extents,
    strata_only,
    typical_text,
)

# The step of a difference, as a share of the column's range.
STEP = 1e-5
# About this many of the fitted rows are searched for jumps.
SAMPLE = 1000


@np.errstate(all="ignore")
def slopes(
    model: FittedModel,
    x: object,
    at: Any,
    by: object,
    given: Settings | None,
    average: bool,
    type: str,
    level: float,
    exclude: object = None,
) -> Table:
    """Give the slope in `x` at some settings, or its mean over the fitted rows."""
    type, level = one_of("type", type, ("response", "link")), fraction("level", level)
    name, groups = column_named(model, x), columns_named(model, by)
    chosen = read_at(model, [name], at)
    fixed = read_settings(model, "given", {} if given is None else given)
    if twice := fixed.keys() & {*groups, *chosen}:
        raise GamformulaError(f"{listing(twice)} cannot be in given= and also in by= or at=.")
    model = for_population(model, [name, *groups, *fixed, *chosen], exclude)
    scale, values = model.kind.scales(model)[type], fixed | chosen
    # Where terms add, those that do not read the column have no part in its slope.
    others = [term.label for term in model.recipe.counted if name not in columns_of(model, term)]
    needed = excluding(model, others) if is_linear(scale) else model
    idle = {*values, *groups, *needed.recipe.unread, *bystanders(model), *strata_only(model)}
    left = [] if average else [own for own in column_names(model) if own not in idle]
    known = some_extents(model, list(dict.fromkeys([name, *groups, *left])), mean=average)
    _check_number(model, known[name])
    if vague := [n for n in groups if not known[n].discrete and (average or n not in values)]:
        raise GamformulaError(
            f"by= needs a column with levels, and {vague[0]} is a number. Give its values, as in "
            f'given={{"{vague[0]}": [1, 2]}}.'
        )
    held, lines = {own: known[own] for own in left}, []
    if average:
        settings = crossed(values)
        cells, found = _mean_slopes(
            model, needed, known[name], scale, settings, [known[own] for own in groups]
        )
        settings, size = settings.merge(cells, how="cross"), len(cells)
        within = f" of each {' and '.join(groups)}" if groups else ""
        lines.append(f"Averaged over the fitted rows{within}")
    else:
        values = {own: levels_of(known[own]) for own in groups} | values
        settings = crossed(values, len(model.params))
        frame, size = held_at_typical(settings, held | bystanders(model)), len(settings)
        rows = np.arange(size)
        found = [_differences(needed, known[name], scale, np.ones(size), rows, size, frame)]
    table = stacked((by_outcome(each, partial(figures, level=level)) for each in found), size)
    single = {own: fixed[own] for own in fixed if len(fixed[own]) == 1}
    where = [settings_text(single) if single else "", typical_text(held.values())]
    what = quantity(model, type)
    lines = [
        title(f"Slope in {name} of the {what[0].lower()}{what[1:]}", level),
        f"Held at {', '.join(filter(None, where))}" if any(where) else "",
        *lines,
        *(() if is_linear(scale) else scale_lines(model, type, average)),
    ]
    return finished(model, settings.drop(columns=list(single)), table, lines)


def _check_number(model: FittedModel, extent: Extent) -> None:
    terms = [term for term in model.recipe.counted if extent.name in columns_of(model, term)]
    as_factor = [
        coding.levels is not None
        for term in terms
        for coding in getattr(term, "codings", ())
        if extent.name in coding.node.names()
    ]
    only_levels = bool(as_factor) and all(as_factor) and not any(term.smooths for term in terms)
    if extent.kind not in ("number", "count") or only_levels or extent.name in strata_only(model):
        raise GamformulaError(
            f"A slope needs a number, and the model does not read {extent.name} as one. To compare "
            "its values, use pairs() or contrast()."
        )


def _cells_of(rows: FittedRows, by: list[Extent]) -> Integers:
    """The position of each fitted row among the combinations of some columns."""
    columns, codes = Columns(rows.data), np.zeros(len(rows.rows), dtype=np.intp)
    for extent in by:
        value = columns[extent.name]
        value = on_levels(value, extent.levels) if isinstance(value, Factor) else value
        codes = codes * len(extent.marks) + extent.marks.searchsorted(
            positions_of(value)[rows.rows]
        )
    return codes


def _mean_slopes(
    model: FittedModel,
    needed: FittedModel,
    extent: Extent,
    scale: Scale,
    settings: pd.DataFrame,
    by: list[Extent],
) -> tuple[pd.DataFrame, list[Outcomes]]:
    """The combinations of `by` that have weight, and at each setting the mean slope in each."""
    cells = crossed({own.name: levels_of(own) for own in by})
    count = len(cells)

    def sums(rows: FittedRows) -> tuple[list[Outcomes], Floats]:
        codes, weights = _cells_of(rows, by), rows.weights
        each = partial(
            _differences, rows.model, extent, scale, weights, codes if by else None, count
        )
        found = [each(rows.set_to(settings, at), rows) for at in range(len(settings))]
        return found, sum_by(codes, weights, count)

    parts, weights = zip(*over_fitted(model, sums, needed), strict=True)
    totals, places = np.sum(weights, axis=0), np.tile(np.arange(count), len(parts))
    shares, seen = 1 / np.where(totals > 0, totals, np.inf)[places], np.flatnonzero(totals)
    joined = (joined_outcomes(needed, each) for each in zip(*parts, strict=True))
    return cells.iloc[seen], [
        {name: own.sums(shares, places, count).take(seen) for name, own in each.items()}
        for each in joined
    ]


def _either_side(x: Floats, extent: Extent, share: float = 1.0) -> tuple[Floats, Floats]:
    """Values just below and above. They do not leave the fitted range, which may be the domain."""
    low, high = extent.marks[0], extent.marks[-1]
    span = (high - low) or abs(high) or 1.0
    step: Any = share * STEP * span
    if low > 0:  # Near zero, log(x) bends on the scale of x itself.
        step = share * np.minimum(STEP * x.clip(1e-4 * span, span), 1e-3 * np.maximum(x, low))
    below, above = x - step, x + step
    below[(below < low) & (x >= low)] = low
    above[(above > high) & (x <= high) & (high > low)] = high
    return below, above


def _differences(
    model: FittedModel,
    extent: Extent,
    scale: Scale,
    shares: Floats,
    groups: Integers | None,
    count: int,
    frame: pd.DataFrame,
    fitted: FittedRows | None = None,
) -> Outcomes:
    """The sum in each group of the rows' slopes times their `shares`."""
    name = extent.name

    def at(frame: pd.DataFrame) -> Outcomes:
        return predictions(model, frame, scale, [name], compared=is_linear(scale))

    def moved(frame: pd.DataFrame, share: float = 1.0) -> list[pd.DataFrame]:
        try:
            x = frame[name].to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError):
            raise GamformulaError(f"The values of {name} must be numbers.") from None
        return [frame.assign(**{name: side}) for side in _either_side(x, extent, share)]

    kept = (lambda whole: whole) if fitted is None else fitted.kept
    sample = kept(frame).iloc[:: len(shares) // SAMPLE + 1 if fitted else 1]
    wide, narrow = (
        np.diff([[each.values for each in at(side).values()] for side in moved(sample, s)], axis=0)
        for s in (1.0, 0.01)
    )
    size = np.abs([each.values for each in at(sample).values()])
    # A smooth change shrinks with the step, and a jump does not.
    if (jumps := (np.abs(narrow) > 0.08 * np.abs(wide) + 1e-10 * size).any(axis=(0, 1))).any():
        raise GamformulaError(
            f"The prediction has no slope at {name} = {sample[name].iloc[jumps.argmax()]:g}, where "
            "it jumps or is vertical. Use contrast(), or choose other values with at=."
        )
    below, above = map(kept, moved(frame))
    weights = shares / (above[name].to_numpy() - below[name].to_numpy())
    low, high = (
        {key: each.sums(weights, groups, count) for key, each in at(side).items()}
        for side in (below, above)
    )
    return {key: each - low[key] for key, each in high.items()}
