"""A fit in a reader's terms: predictions over a grid, and contrasts between settings."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gamformula.design.conversion import without_views
from gamformula.design.frames import with_levels
from gamformula.errors import GamformulaError, fraction, listing, one_of
from gamformula.fitting.model import FittedModel
from gamformula.fitting.scales import IDENTITY, Scale
from gamformula.formula.response import response_label
from gamformula.reports.table import Table
from gamformula.tools.new_rows import check_estimable, column_means
from gamformula.tools.prediction import Prediction, linear_predictor, on_scale
from gamformula.tools.random_effects import for_population
from gamformula.tools.typical_values import (
    bystanders,
    check_strata,
    completed,
    extent_of,
    extents,
    held_text,
    read_settings,
    reference_text,
    relative_rows,
)

Settings = Mapping[str, Any]
GRID_SIZE = 50
LIMITS = ["fit", "lwr", "upr"]


def quantity(model: FittedModel, type: str) -> str:
    """What a prediction of this type is, in words."""
    response = f"Predicted {response_label(model.recipe.formula)}"
    return model.kind.scales(model)[type].quantity or (
        "Linear predictor" if type == "link" else response
    )


@np.errstate(all="ignore")
def effects(
    model: FittedModel,
    variables: object,
    at: Any,
    given: Settings | None,
    type: str,
    average: bool,
    level: float,
    exclude: object = None,
) -> Table:
    """Predict, with confidence limits, as one or more columns vary."""
    type, level = one_of("type", type, ("response", "link")), fraction("level", level)
    fixed = read_settings(model, "given", {} if given is None else given)
    varied = _varied(model, variables, at)
    if twice := varied.keys() & fixed.keys():
        raise GamformulaError(f"{listing(twice)} cannot both vary and be given. Use at=.")
    model = for_population(model, [*fixed, *varied], exclude)
    check_strata(model, (name for name, values in (fixed | varied).items() if len(values) > 1))
    grid = pd.MultiIndex.from_product([*(fixed | varied).values()], names=[*fixed, *varied])
    settings, scale = grid.to_frame(index=False), model.kind.scales(model)[type]
    found = (_averaged if average else predicted_at)(model, settings, scale, level)
    single = [name for name, values in fixed.items() if len(values) == 1]
    held = [f"{name} = {fixed[name][0]}" for name in single]
    held += [] if average else [held_text(model, [*fixed, *varied])]
    lines = [
        f"{quantity(model, type)}, with {100 * level:g}% confidence limits",
        f"Held at {', '.join(filter(None, held))}" if any(held) else "",
        "Averaged over the fitted rows" if average else "",
        _relative_text(model) if model.conventions.partial else "",
        _exposure_text(model, average) if type == "response" else "",
        reference_text(model),
        _zero_text(model),
    ]
    return _beside(settings.drop(columns=single).loc[found.index], found, lines)


def _relative_text(model: FittedModel) -> str:
    """Say which row has a risk of 1: as in R, columns of 0 and 1 are not centred."""
    pieces, means = [], column_means(model)
    for term in (term for term in model.recipe.terms if not term.varies_in_time):
        own = means[model.recipe.term_columns[term.label]]
        if term.smooths or (own.any() and len(own) > 1):
            pieces.append(f"{term.label} at its mean")
        elif term.names == (term.label,):
            pieces.append(f"{term.label} = {own[0]:.4g}")
        else:
            pieces.append(f"{term.label} at its {'mean' if own.any() else 'reference level'}")
    return f"Relative to {listing(pieces, 12)}" if pieces else ""


def _exposure_text(model: FittedModel, average: bool) -> str:
    """Say that a mean is for the exposure in the offset, and is no rate for one unit of it."""
    names = dict.fromkeys(name for node in model.recipe.offsets for name in node.names())
    if not (names := {name: None for name in names if name in extents(model)}):
        return ""
    where = "each row's own, unless it is set" if average else "at the value shown"
    return f"The offset is included: the exposure {listing(names)} is {where}"


def _varied(model: FittedModel, variables: object, at: Any) -> dict[str, Any]:
    names = list(variables) if isinstance(variables, list | tuple) else [variables]
    varied = [extent_of(model, name) for name in names]
    if at is not None and not isinstance(at, Mapping) and len(names) == 1:
        at = {names[0]: at}
    chosen = read_settings(model, "at", {} if at is None else at)
    if not names or not chosen.keys() <= set(names):
        raise GamformulaError("at= is for the columns named first. Set others with given=.")
    return {e.name: chosen.get(e.name) or e.column(e.grid(GRID_SIZE, True)) for e in varied}


def _by_outcome(values: Any, scale: Scale, index: pd.Index) -> pd.DataFrame:
    """Make a row of `LIMITS` for each setting and outcome, from shape (settings, outcomes, 3)."""
    table = pd.DataFrame(np.reshape(values, (-1, 3)), index.repeat(np.shape(values)[1]), LIMITS)
    if scale.measures is not None:
        table.insert(0, "level", list(scale.measures) * len(index))
    return table


def _with_limits(prediction: Prediction, level: float) -> Any:
    return np.column_stack([prediction.values, *prediction.limits(level)])


def predicted_at(
    model: FittedModel, settings: pd.DataFrame, scale: Scale, level: float
) -> pd.DataFrame:
    """Predict with the other columns at their typical values, under the settings' index."""
    target = relative_rows(model, completed(model, settings))
    outcomes = on_scale(model, target.rows, scale).values()
    values = np.stack([target.wrap(_with_limits(each, level)) for each in outcomes], axis=1)
    return _by_outcome(values, scale, settings.index)


def _averaged(
    model: FittedModel, settings: pd.DataFrame, scale: Scale, level: float
) -> pd.DataFrame:
    """The same as `predicted_at`, but each is the mean over the fitted rows."""
    data, names = model.data, list(extents(model))
    frame = without_views(with_levels(data.dataset.used_frame().rename(columns=str), names))
    frame = frame[names].take(data.rows.rows).reset_index(drop=True)
    frame = completed(model, frame.drop(columns=list(bystanders(model))))
    weights, found = np.ones(len(frame)) if data.rows.weights is None else data.rows.weights, []
    for position in range(len(settings)):
        for name in settings:
            frame[name] = settings[name].array.take(np.full(len(frame), position))
        rows = relative_rows(model, frame).rows
        if not rows.complete.all():
            raise GamformulaError(
                f"Some rows have no prediction at {settings.iloc[position].to_dict()}."
            )
        outcomes = on_scale(model, rows, scale).values()
        found.append([_with_limits(each.mean(weights), level)[0] for each in outcomes])
    return _by_outcome(found, scale, settings.index)


@np.errstate(all="ignore")
def contrast(
    model: FittedModel,
    a: Settings,
    b: Settings,
    exponentiate: bool,
    given: Settings | None,
    type: str,
    level: float,
    exclude: object = None,
) -> Table:
    """Compare two settings of the predictors: `a` less `b`, with Wald limits."""
    level, type = fraction("level", level), one_of("type", type, ("link", "response"))
    if type == "response" and (exponentiate or model.conventions.absorbs_constant):
        raise GamformulaError(
            'type="response" gives a difference of means. It needs a model that has a mean, '
            'and cannot be exponentiated. Use type="link".'
        )
    sides = {"a": a, "b": b, "given": {} if given is None else given}
    first, second, shared = (read_settings(model, *side) for side in sides.items())
    model = for_population(model, [*first, *second, *shared], exclude)
    lengths = {len(values) for side in (first, second, shared) for values in side.values()}
    if len(lengths - {1}) > 1:
        raise GamformulaError(f"The lists must be equally long, not {listing(sorted(lengths))}.")
    ours, theirs, count = shared | first, shared | second, max(lengths, default=1)
    check_strata(model, (name for name in first | second if ours.get(name) != theirs.get(name)))
    scale = model.kind.scales(model)[type]
    difference = _at(model, ours, count, scale) - _at(model, theirs, count, scale)
    check_estimable(model, difference.design, pd.RangeIndex(count))
    values = _with_limits(difference, level)
    found = pd.DataFrame(np.exp(values) if exponentiate else values, columns=LIMITS)

    listed = {name: values for name, values in shared.items() if len(values) > 1}
    for side, other, suffix in ((first, second, "_a"), (second, first, "_b")):
        for name in (name for name in side if len(side[name]) > 1):
            listed[name + suffix if len(other.get(name, ())) > 1 else name] = side[name]
    ratio = model.kind.ratio or "Exponential of the difference in the link"
    what = ratio if exponentiate else f"Difference in the {type}"
    single = {name: values for name, values in shared.items() if len(values) == 1}
    held = [_settings_text(single)] if single else []
    held.append(held_text(model, [*shared, *(first.keys() & second.keys())]))
    lines = [
        f"{what}, with {100 * level:g}% confidence limits",
        f"{_settings_text(first)} against {_settings_text(second)}",
        f"Otherwise {', '.join(filter(None, held))}" if any(held) else "",
        _zero_text(model),
    ]
    return _beside(pd.DataFrame(listed, found.index), found, lines)


def _at(model: FittedModel, settings: dict[str, list[Any]], count: int, scale: Scale) -> Prediction:
    """One side of a contrast."""
    columns = {name: values * (count // len(values)) for name, values in settings.items()}
    frame = completed(model, pd.DataFrame(columns, pd.RangeIndex(count)))
    # An offset that was given as values is the same on both sides.
    rows = replace(model.recipe, loose_offset=False).replay(frame, model.call.environment)
    if not rows.complete.all():
        raise GamformulaError(f"At {_settings_text(settings)}: {' '.join(map(str, rows.notes))}")
    if rows.new_groups:
        raise GamformulaError(
            f"At {_settings_text(settings)} there is a group that the fit has not seen, whose "
            "effect cannot be compared. Leave the groups out of the settings."
        )
    if scale.transform is not IDENTITY and model.recipe.loose_offset:
        raise GamformulaError("A mean needs the offset. Put offset() in the formula.")
    return replace(linear_predictor(model, rows), transform=scale.transform)


def _zero_text(model: FittedModel) -> str:
    labels = dict.fromkeys(model.recipe.excluded)
    return f"Counted as zero: {listing(labels)}" if labels else ""


def _settings_text(settings: Mapping[str, list[Any]]) -> str:
    pieces = (
        f"{name} = {v[0] if len(v) == 1 else f'[{listing(v, 3)}]'}" for name, v in settings.items()
    )
    return ", ".join(pieces) or "typical values"


def _beside(settings: pd.DataFrame, results: pd.DataFrame, heading: list[str]) -> Table:
    """Join the two; a column of the user's that has the name of a result gains an underscore."""
    settings = settings.rename(columns={name: f"{name}_" for name in results})
    parts = [part.reset_index(drop=True) for part in (settings, results)]
    return Table(pd.concat(parts, axis=1), "\n".join(filter(None, heading)))
