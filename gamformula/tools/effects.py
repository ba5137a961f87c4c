"""Predictions over a grid, as they are or against a reference value."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gamformula.errors import GamformulaError, fraction, listing
from gamformula.fitting.model import FittedModel
from gamformula.fitting.scales import Scale
from gamformula.reports.table import Table
from gamformula.tools import absolute_risk
from gamformula.tools.averages import mean_predictions
from gamformula.tools.comparisons import Comparison, read_type
from gamformula.tools.estimate_tables import (
    FIGURES,
    LIMITS,
    by_outcome,
    figures,
    finished,
    quantity,
    scale_lines,
    stacked,
    title,
)
from gamformula.tools.prediction import Prediction, on_scale
from gamformula.tools.random_effects import for_population
from gamformula.tools.settings import (
    Settings,
    columns_named,
    crossed,
    read_at,
    settings_text,
)
from gamformula.tools.typical_values import (
    check_strata,
    completed,
    extent_of,
    held_text,
    read_settings,
    relative_rows,
)

GRID_SIZE = 50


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
    *,
    times: Any = None,
    reference: Any = None,
    se_fit: bool | None = None,
) -> Table:
    """Predict, with confidence limits, as one or more columns vary."""
    usual = ("response", "link", *(model.further_types if reference is None else ["ratio"]))
    is_absolute, level = read_type(model, type, usual, times), fraction("level", level)
    fixed = read_settings(model, "given", {} if given is None else given)
    varied = _varied(model, variables, at)
    if twice := varied.keys() & fixed.keys():
        raise GamformulaError(f"{listing(twice)} cannot both vary and be given. Use at=.")
    model, every = for_population(model, [*fixed, *varied], exclude), fixed | varied
    if not is_absolute:
        check_strata(model, (name for name, values in every.items() if len(values) > 1))
    settings, columns, closing = crossed(every), FIGURES[:-1], list[str]()
    if reference is not None:
        anchor = _anchor(model, list(varied), reference)
        by_model = type == "response" and model.kind.ratio is not None
        how = Comparison("link" if by_model else type, by_model, average, level, times)
        others = settings.assign(**{name: values[0] for name, values in anchor.items()})
        found, columns = how.table(model, settings, others), FIGURES
        what = f"{how.name(model)} against {settings_text(anchor)}"
    elif is_absolute:
        found = stacked(absolute_risk.estimates(model, settings, average, type, times, level))
        what = absolute_risk.quantity(model, type)
    else:
        predicted = _averaged if average else predicted_at
        found = predicted(model, settings, model.kind.scales(model)[type], level)
        what, closing = quantity(model, type), scale_lines(model, type, average)
    single = {name: values for name, values in fixed.items() if len(values) == 1}
    held = [settings_text(single)] if single else []
    held += [] if average else [held_text(model, list(every), is_absolute)]
    lines = [
        title(what, level),
        f"Held at {', '.join(filter(None, held))}" if any(held) else "",
        "Averaged over the fitted rows" if average else "",
        *closing,
    ]
    if not (is_absolute or reference is not None if se_fit is None else se_fit):
        columns = LIMITS
    return finished(model, settings.drop(columns=list(single)), found, lines, columns)


def _varied(model: FittedModel, variables: object, at: Any) -> dict[str, Any]:
    names = columns_named(model, variables)
    chosen, varied = read_at(model, names, at), [extent_of(model, name) for name in names]
    if not names or not chosen.keys() <= set(names):
        raise GamformulaError("at= is for the columns named first. Set others with given=.")
    return {e.name: chosen.get(e.name) or e.column(e.grid(GRID_SIZE, True)) for e in varied}


def _anchor(model: FittedModel, varied: list[str], reference: Any) -> dict[str, list[Any]]:
    if not isinstance(reference, Mapping):
        reference = {varied[0]: reference}
    anchor = read_settings(model, "reference", reference)
    if not anchor or not anchor.keys() <= set(varied) or max(map(len, anchor.values())) > 1:
        raise GamformulaError(
            f"reference= takes one value of a column that varies: {listing(varied)}. "
            "Set other columns with given=."
        )
    return anchor


def _plain(prediction: Prediction, level: float) -> pd.DataFrame:
    """The figures that `predict` gives, which warns of a value that is arbitrary."""
    values, df = prediction.values, prediction.df
    columns = values, prediction.se, np.full(len(values), df), *prediction.limits(level)
    return pd.DataFrame(np.column_stack(columns), columns=FIGURES[:-1])


def predicted_at(
    model: FittedModel, settings: pd.DataFrame, scale: Scale, level: float
) -> pd.DataFrame:
    """Predict with the other columns at their typical values, by the position of the setting."""
    target = relative_rows(model, completed(model, settings).reset_index(drop=True))
    return by_outcome(
        on_scale(model, target.rows, scale),
        lambda each: pd.DataFrame(target.wrap(_plain(each, level).to_numpy(), FIGURES[:-1])),
    )


def _averaged(
    model: FittedModel, settings: pd.DataFrame, scale: Scale, level: float
) -> pd.DataFrame:
    """The same as `predicted_at`, but each is the mean over the fitted rows."""
    return stacked(
        by_outcome(means, lambda each: figures(each, level, each.df))
        for means in mean_predictions(model, settings, scale, compared=False)
    )
