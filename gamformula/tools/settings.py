"""Settings of the predictors: their grids, and the rows and predictions that stand for them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from gamformula.design.extents import Extent
from gamformula.errors import GamformulaError, listing
from gamformula.fitting.model import FittedModel
from gamformula.fitting.scales import IDENTITY, Scale
from gamformula.tools.prediction import Prediction, on_scale
from gamformula.tools.typical_values import (
    column_named,
    read_settings,
    relative_in_time,
)

Settings = Mapping[str, Any]
# A prediction for each outcome of a scale; a lone one is under None.
Outcomes = dict[str | None, Prediction]

# A grid may have this many rows, and its rows together this many coefficients.
MOST_ROWS = 2_000_000
MOST_CELLS = 50_000_000


def columns_named(model: FittedModel, given: object) -> list[str]:
    """Read an argument that names no column, one, or a list of them."""
    if given is None:
        return []
    names = given if isinstance(given, list | tuple | pd.Index) else [given]
    return list(dict.fromkeys(column_named(model, name) for name in names))


def read_at(model: FittedModel, names: Sequence[str], at: Any) -> dict[str, list[Any]]:
    """Read `at=`: values by column or, if one column is named, just its values."""
    if at is not None and not isinstance(at, Mapping) and len(names) == 1:
        at = {names[0]: at}
    return read_settings(model, "at", {} if at is None else at)


def levels_of(extent: Extent) -> Any:
    """Every value of a discrete column; of any other, its typical value."""
    positions = extent.marks if extent.discrete else np.array([extent.typical])
    is_whole = extent.kind == "count" and all(x.is_integer() and abs(x) < 2**53 for x in positions)
    return positions.astype(np.int64) if is_whole else extent.column(positions)


def check_size(sizes: Mapping[str, int], rows: int, width: int = 1) -> None:
    """Refuse a grid that is too large to hold, and name the columns that made it."""
    if rows > MOST_ROWS or rows * width > MOST_CELLS:
        ranked = sorted((name for name in sizes if sizes[name] > 1), key=lambda n: -sizes[n])
        parts = " x ".join(f"{name} ({sizes[name]:,})" for name in ranked)
        raise GamformulaError(
            f"A grid of {rows:,} rows is too large to hold. It comes from {parts}. Name fewer "
            "columns, or give some of them fewer values with at=."
        )


def crossed(values: Mapping[str, Any], width: int = 1) -> pd.DataFrame:
    """Every combination of some values, the last column changing fastest."""
    sizes = {name: len(each) for name, each in values.items()}
    check_size(sizes, prod(sizes.values()), width)
    if not values:
        return pd.DataFrame(index=pd.RangeIndex(1))
    return pd.MultiIndex.from_product([*values.values()], names=[*values]).to_frame(index=False)


def is_linear(scale: Scale) -> bool:
    """Whether a scale is that of the linear predictor, on which the terms add."""
    return scale.transform is IDENTITY and scale.measures is None


def predictions(
    model: FittedModel, frame: pd.DataFrame, scale: Scale, shown: Iterable[str], compared: bool
) -> Outcomes:
    """Predict every row of a frame, or refuse with the values of the `shown` columns.

    In rows that are only `compared`, whatever is the same on both sides is not needed.
    """
    recipe = model.recipe
    if compared and recipe.loose_offset:
        if not is_linear(scale):
            raise GamformulaError("A mean needs the offset. Put offset() in the formula.")
        recipe = replace(recipe, loose_offset=False)
    rows = recipe.replay(frame, model.call.environment)
    if not rows.complete.all():
        first = frame.iloc[[int(rows.complete.argmin())]]
        where = settings_text({name: first[name].tolist() for name in shown})
        raise GamformulaError(f"At {where}: {' '.join(map(str, rows.notes)) or 'no prediction.'}")
    if rows.new_groups:
        raise GamformulaError(
            "The settings have a group that the fit has not seen, whose effect cannot be compared. "
            "Leave the groups out of the settings."
        )
    return on_scale(model, rows if compared else relative_in_time(model, frame, rows), scale)


def settings_text(settings: Mapping[str, Any]) -> str:
    """Write out some settings: "age = [40, 50], sex = f"."""
    pieces = (
        f"{name} = {v[0] if len(v) == 1 else f'[{listing(v, 3)}]'}" for name, v in settings.items()
    )
    return ", ".join(pieces) or "typical values"
