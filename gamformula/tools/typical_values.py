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
from gamformula.design.recipe import NewRows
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


def column_names(model: FittedModel) -> list[str]:
    """The columns that a prediction reads. Strata count where survival can be predicted."""
    recipe = model.recipe
    if not model.has_rows:  # An older file knows fewer.
        return list(extents(model))
    nodes = [*_inputs(recipe.terms), *recipe.all_offsets]
    nodes += () if stop_time(recipe.formula) is None else recipe.strata
    names = [name for node in nodes for name in node.names() if name in recipe.columns]
    if timed_terms(model) and recipe.formula.response:
        names += [name for name in recipe.formula.response.names() if name in recipe.memory.kinds]
    return list(dict.fromkeys(names))


def _inputs(terms: Iterable[Term]) -> list[Node]:
    return [node for term in terms for node in term.inputs]


def columns_of(model: FittedModel, term: Term) -> list[str]:
    """The columns that a term reads."""
    read = {name for node in term.inputs for name in node.names()}
    if term.varies_in_time and (stop := stop_time(model.recipe.formula)) is not None:
        read |= set(stop.names())
    return [name for name in column_names(model) if name in read]


def strata_only(model: FittedModel) -> set[str]:
    """The columns that define strata, and that nothing else reads."""
    recipe = model.recipe
    read = {name for node in (*_inputs(recipe.terms), *recipe.offsets) for name in node.names()}
    return {name for node in recipe.strata for name in node.names()} - read


def _summarised(model: FittedModel, names: Sequence[str], mean: bool = False) -> dict[str, Extent]:
    most_levels, terms = dict.fromkeys(names, 2), model.recipe.terms
    # Between its values, a number that is used as in factor(x) has no meaning.
    levels = {c.node: c.levels for term in terms for c in getattr(term, "codings", ())}
    others = [
        node
        for node in (*_inputs(terms), *model.recipe.strata)
        if node not in levels and not isinstance(node, Name) and most_levels.keys() & node.names()
    ]
    values = on_fitted_rows(model, [*others, *map(Name, names)])
    levels |= {n: v.levels for n, v in zip(others, values, strict=False) if isinstance(v, Factor)}
    for node, own in levels.items():
        for name in most_levels.keys() & node.names():
            most_levels[name] = max(most_levels[name], len(own or ()))
    return {
        name: Extent.of(name, value, most_levels[name], mean)
        for name, value in zip(names, values[len(others) :], strict=True)
    }


@stored_as("extents")
def extents(model: FittedModel) -> dict[str, Extent]:
    """Of each column that a prediction reads."""
    return _summarised(model, column_names(model))


@stored_as("centres")
def centres(model: FittedModel) -> dict[str, Extent]:
    """The same as `extents`, with the means of numbers as their typical values."""
    found = _summarised(model, column_names(model), mean=True)
    numbers = [name for name, e in found.items() if not e.discrete and e.kind != "date"]
    if numbers and (lazy := model.data.dataset.lazy(model.data.rows)) is not None:
        means = lazy.rename(columns=str)[numbers].mean().compute()
        found |= {name: replace(found[name], typical=float(means[name])) for name in numbers}
    return found


def some_extents(model: FittedModel, names: Sequence[str], mean: bool) -> dict[str, Extent]:
    """Some of `extents`, or with `mean` of `centres`, which on many rows is quicker than all."""
    figure = centres if mean else extents
    if figure.name in model.estimates.figures or model.members:
        return {name: figure(model)[name] for name in names}
    return _summarised(model, names, mean)


def column_named(model: FittedModel, name: object) -> str:
    """Check the name of a column."""
    names = column_names(model)
    if not isinstance(name, str) or name not in names:
        raise GamformulaError(
            f"No term reads a column {name!r}.{suggestion(name, names)} "
            f"The terms read {listing(names, 12) or 'none'}."
        )
    return name


def extent_of(model: FittedModel, name: object) -> Extent:
    """Of the column that the user names."""
    return extents(model)[column_named(model, name)]


def read_settings(model: FittedModel, argument: str, given: object) -> dict[str, list[Any]]:
    """Check values for some columns, and give each column's as a list."""
    if not isinstance(given, Mapping | pd.Series | pd.DataFrame):
        raise GamformulaError(f'{argument} must map columns to values, as in {{"age": 50}}.')
    found = {}
    for name, values in given.items():
        values = list(values) if pd.api.types.is_list_like(values) else [values]
        if not values or not all(pd.api.types.is_scalar(v) and pd.notna(v) for v in values):
            raise GamformulaError(f"{argument} needs a value for {name}, or a list of values.")
        found[column_named(model, name)] = values
    return found


def completed(model: FittedModel, settings: pd.DataFrame) -> pd.DataFrame:
    """Add the other columns, each at its typical value."""
    every = extents(model) | bystanders(model)
    return held_at_typical(settings, {name: e for name, e in every.items() if name not in settings})


def held_text(model: FittedModel, varied: Sequence[object], absolute: bool = False) -> str:
    """Say where the other columns are held. In `absolute` terms strata matter, and the time not."""
    unsaid = {*varied, *bystanders(model), *model.recipe.unread}
    unsaid |= extents(model).keys() - model.recipe.columns if absolute else strata_only(model)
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
    nodes = _inputs(timed_terms(model))
    return {n: extents(model)[n] for node in nodes for n in node.names() if n in extents(model)}


def relative_in_time(model: FittedModel, frame: pd.DataFrame, rows: NewRows) -> NewRows:
    """The rows of a frame, with terms in time relative to a typical row at that time.

    Uncentred, such a term would carry a part of the baseline hazard.
    """
    if not timed_terms(model) or not rows.complete.all():
        return rows
    held = held_at_typical(frame, _timed_columns(model))
    design, typical = rows.design, model.recipe.replay(held, model.call.environment).design
    at = np.concatenate([model.recipe.term_columns[term.label] for term in timed_terms(model)])
    moved = design.replacing(at, (design.select(at).dense() - typical.select(at).dense()).T)
    return replace(rows, design=moved)


def relative_rows(model: FittedModel, frame: pd.DataFrame) -> Target:
    """Make the rows to predict for, as `relative_in_time` has them."""
    target = target_of(model, frame)
    return replace(target, rows=relative_in_time(model, frame, target.rows))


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
