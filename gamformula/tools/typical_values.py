"""The columns that a prediction reads, and the typical values at which they are held."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gamformula.design.evaluate import Evaluator
from gamformula.design.extents import Extent
from gamformula.design.frames import Columns
from gamformula.design.operands import take
from gamformula.design.term import Term
from gamformula.design.values import Factor, Operand
from gamformula.errors import GamformulaError, listing, suggestion, warn
from gamformula.fitting.figure import stored_as
from gamformula.fitting.model import FittedModel
from gamformula.formula.nodes import Name, Node
from gamformula.formula.response import stop_time
from gamformula.tools.new_rows import Target, target_of


def on_fitted_rows(model: FittedModel, nodes: Sequence[Node]) -> list[Operand]:
    """Evaluate expressions as the fit did."""
    data = model.data
    frame, rows = data.dataset.sample(data.rows)
    evaluator = Evaluator(Columns(frame), model.call.environment)
    with np.errstate(all="ignore"):
        return [take(evaluator.variable(node), rows) for node in nodes]


@stored_as("extents")
def extents(model: FittedModel) -> dict[str, Extent]:
    """Of each column that a prediction reads."""
    recipe = model.recipe
    nodes = [node for term in recipe.terms for node in term.inputs]
    names = (name for node in (*nodes, *recipe.offsets) for name in node.names())
    most_levels = {name: 2 for name in names if name in recipe.columns}
    if timed_terms(model):
        timing = recipe.formula.response.names() if recipe.formula.response else ()
        most_levels |= {name: 2 for name in timing if name in recipe.memory.kinds}
    # Between its values, a number that is used as in factor(x) has no meaning.
    for node, value in zip(nodes, on_fitted_rows(model, nodes), strict=True):
        if isinstance(value, Factor):
            for name in most_levels.keys() & node.names():
                most_levels[name] = max(most_levels[name], len(value.levels))
    values = on_fitted_rows(model, [Name(name) for name in most_levels])
    return {
        name: Extent.of(name, value, most)
        for (name, most), value in zip(most_levels.items(), values, strict=True)
    }


def extent_of(model: FittedModel, name: object) -> Extent:
    """Of the column that the user names."""
    if not isinstance(name, str) or name not in extents(model):
        raise GamformulaError(
            f"No term reads a column {name!r}.{suggestion(name, extents(model))} "
            f"The terms read {listing(extents(model), 12) or 'none'}."
        )
    return extents(model)[name]


def read_settings(model: FittedModel, argument: str, given: object) -> dict[str, list[Any]]:
    """Check values for some columns, and give each column's as a list."""
    if not isinstance(given, Mapping | pd.Series | pd.DataFrame):
        raise GamformulaError(f'{argument} must map columns to values, as in {{"age": 50}}.')
    found = {}
    for name, values in given.items():
        values = list(values) if pd.api.types.is_list_like(values) else [values]
        if not values or not all(pd.api.types.is_scalar(v) and pd.notna(v) for v in values):
            raise GamformulaError(f"{argument} needs a value for {name}, or a list of values.")
        found[extent_of(model, name).name] = values
    return found


def completed(model: FittedModel, settings: pd.DataFrame) -> pd.DataFrame:
    """Add the other columns, each at its typical value."""
    every = extents(model) | bystanders(model)
    return held_at_typical(settings, {name: e for name, e in every.items() if name not in settings})


def held_text(model: FittedModel, varied: Sequence[object]) -> str:
    """Say where the columns that do not vary are held."""
    unsaid = {*varied, *bystanders(model), *model.recipe.unread}
    return typical_text(e for name, e in extents(model).items() if name not in unsaid)


def reference_text(model: FittedModel) -> str:
    """Say what terms in time are relative to, if there are any."""
    text = typical_text(_timed_columns(model).values())
    return text and f"Terms in time are relative to {text}, at the same time"


def timed_terms(model: FittedModel) -> list[Term]:
    """The terms whose coefficients vary in time."""
    return [term for term in model.recipe.terms if term.varies_in_time]


def bystanders(model: FittedModel) -> dict[str, Extent]:
    """The response's start and status: with terms in time, new rows need them to give a time.

    They are held at their least, so that any later time makes a valid interval.
    """
    recipe = model.recipe
    if not timed_terms(model) or (stop := stop_time(recipe.formula)) is None:
        return {}
    return {
        name: replace(extent, typical=extent.marks[0])
        for name, extent in extents(model).items()
        if name not in recipe.columns and name not in stop.names()
    }


def _timed_columns(model: FittedModel) -> dict[str, Extent]:
    """The columns whose coefficients vary in time."""
    nodes = (node for term in timed_terms(model) for node in term.inputs)
    return {n: extents(model)[n] for node in nodes for n in node.names() if n in extents(model)}


def relative_rows(model: FittedModel, frame: pd.DataFrame) -> Target:
    """Make the rows to predict for, with terms in time relative to a typical row at that time.

    Uncentred, such a term would carry a part of the baseline hazard.
    """
    target = target_of(model, frame)
    if not timed_terms(model) or not target.rows.complete.all():
        return target
    typical = target_of(model, held_at_typical(frame, _timed_columns(model))).rows.design
    at = np.concatenate([model.recipe.term_columns[term.label] for term in timed_terms(model)])
    design = target.rows.design
    moved = design.replacing(at, (design.select(at).dense() - typical.select(at).dense()).T)
    return replace(target, rows=replace(target.rows, design=moved))


def check_strata(model: FittedModel, varied: Iterable[str]) -> None:
    """Warn where the settings that are compared may lie in different strata."""
    stratifying = {name for node in model.recipe.strata for name in node.names()}
    names = [name for name in varied if name in stratifying]
    if names and model.conventions.absorbs_constant:
        warn(
            f"The strata depend on {listing(names)}. Each has a baseline of its own, which "
            "these figures leave out, so compare them only within a stratum."
        )


def held_at_typical(frame: pd.DataFrame, held: Mapping[str, Extent]) -> pd.DataFrame:
    """Copy the frame, with these columns at their typical values."""
    frame = frame.copy()
    for name, extent in held.items():
        frame[name] = extent.column(np.full(len(frame), extent.typical))
    return frame


def typical_text(held: Iterable[Extent]) -> str:
    """Write out the typical values: "age = 50, sex = f"."""
    return ", ".join(f"{e.name} = {e.labels(np.array([e.typical]))[0]}" for e in held)
