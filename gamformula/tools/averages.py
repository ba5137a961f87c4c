"""Averages over the fitted rows, which are taken a partition at a time if they lie on Dask."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Integers
from gamformula.design.conversion import without_views
from gamformula.design.evaluate import with_lags
from gamformula.design.frames import with_levels
from gamformula.fitting.dask_dataset import DaskDataset
from gamformula.fitting.model import FittedModel
from gamformula.fitting.pooled import single_fits
from gamformula.fitting.scales import Scale
from gamformula.tools.prediction import end_to_end
from gamformula.tools.settings import Outcomes, predictions
from gamformula.tools.typical_values import bystanders, column_names, held_at_typical

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class FittedRows:
    """All of a model's fitted rows, or a partition's.

    Attributes
    ----------
    data
        The predictors, in other rows too. A pooled fit has the rows of each imputed frame in turn.
    rows, weights
        The positions in `data` of the fitted rows, and the weight of each in an average.
    """

    model: FittedModel
    data: pd.DataFrame
    rows: Integers
    weights: Floats

    def set_to(self, settings: pd.DataFrame, position: int) -> pd.DataFrame:
        """The data, with one row of `settings` put in every row."""
        places = np.full(len(self.data), position)
        return self.data.assign(**{str(k): own.array.take(places) for k, own in settings.items()})

    def kept(self, data: pd.DataFrame) -> pd.DataFrame:
        """The fitted rows of such a frame, with the lags that they take from other rows."""
        model, rows = self.model, self.rows
        data = with_lags(data, model.recipe.inputs, model.call.environment, model.recipe.memory)
        if len(rows) != len(data) or (rows[1:] <= rows[:-1]).any():
            data = data.take(rows).reset_index(drop=True)
        return held_at_typical(data, idle) if (idle := bystanders(model)) else data

    def frames(self, settings: pd.DataFrame) -> Iterator[pd.DataFrame]:
        """The fitted rows at each setting in turn."""
        return (self.kept(self.set_to(settings, at)) for at in range(len(settings)))


def _predictors(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    own = with_levels(frame.rename(columns=str), names)
    return without_views(own)[names].reset_index(drop=True)


def _of_partition(
    compute: Callable[[FittedRows], T],
    model: FittedModel,
    names: list[str],
    frame: pd.DataFrame,
    weights: Floats | None,
) -> list[T]:
    rows, weights = np.arange(len(frame)), np.ones(len(frame)) if weights is None else weights
    own = FittedRows(model, _predictors(frame, names), rows, weights)
    return [compute(own)] if weights.any() else []


def over_fitted(
    model: FittedModel, compute: Callable[[FittedRows], T], using: FittedModel | None = None
) -> list[T]:
    """Compute something from each part of a model's rows. It predicts with `using`, if given."""
    names, using, fits = column_names(model), using or model, single_fits(model)
    if isinstance(dataset := fits[0].data.dataset, DaskDataset):
        frame, rows = dataset.sample(model.data.rows)
        # A first row checks the arguments, and works out every figure that the workers need.
        _of_partition(compute, using, names, frame.take(rows[:1]), None)
        job = partial(_of_partition, compute, using.without_rows(), names)
        return [value for each in dataset.over_fitted(model.data.rows, job) for value in each]
    frames = [_predictors(each.data.dataset.used_frame(), names) for each in fits]
    own = [each.data.rows for each in fits]
    whole = FittedRows(
        using,
        frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True),
        np.concatenate([each.rows + k * len(frames[0]) for k, each in enumerate(own)]),
        np.concatenate([np.ones(len(r.rows)) if r.weights is None else r.weights for r in own]),
    )
    return [compute(whole)]


def joined_outcomes(model: FittedModel, parts: Sequence[Outcomes]) -> Outcomes:
    """Put the sums or the means of the parts one after another."""
    return {name: end_to_end(model, [part[name] for part in parts]) for name in parts[0]}


def mean_predictions(
    model: FittedModel, settings: pd.DataFrame, scale: Scale, compared: bool
) -> list[Outcomes]:
    """For each setting, the mean of `predictions` over the fitted rows."""

    def means(rows: FittedRows) -> tuple[list[Outcomes], float]:
        names = [*map(str, settings)]
        found = (predictions(rows.model, f, scale, names, compared) for f in rows.frames(settings))
        own: list[Outcomes] = [{k: v.mean(rows.weights) for k, v in x.items()} for x in found]
        return own, rows.weights.sum()

    parts, weights = zip(*over_fitted(model, means), strict=True)
    return [
        {name: own.mean(np.array(weights)) for name, own in joined_outcomes(model, each).items()}
        for each in zip(*parts, strict=True)
    ]
