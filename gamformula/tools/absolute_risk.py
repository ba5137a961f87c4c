"""Survival, incidence and restricted means at given times, from any model of time to an event."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Integers
from gamformula.design.matrix import Design
from gamformula.design.recipe import NewRows
from gamformula.design.values import Surv
from gamformula.errors import GamformulaError, listing, one_of, warn
from gamformula.fitting.model import FittedModel, ModelKind
from gamformula.fitting.pooled import over_frames, single_fits
from gamformula.fitting.scales import Transform
from gamformula.inference.linearised import Linearised, total
from gamformula.inference.occupancy import Reading
from gamformula.inference.tails import cutoffs, two_sided
from gamformula.survival.arguments import read_times
from gamformula.tools.averages import FittedRows, over_fitted
from gamformula.tools.new_rows import Target
from gamformula.tools.predict import Uncertainty, by_partition, lazy_rows, tabulate
from gamformula.tools.prediction import Prediction
from gamformula.tools.typical_values import completed

Results = Callable[[FittedModel], list[list[Linearised]]]

TYPES = ("survival", "incidence", "rmst")
# How many derivatives are held at once.
CELLS = 1_000_000
DRAWN_TIMES = 100


def refuse_new_groups(rows: NewRows) -> None:
    if rows.new_groups:
        raise GamformulaError(
            f"Limits for survival cannot allow for a new group of {listing(rows.new_groups)}. For "
            "a group whose effects are zero, leave its column out, or exclude the term."
        )


@dataclass(frozen=True, eq=False)
class Prognosis(ABC):
    """What a fit says of the states that new subjects will be in. They start in state 0."""

    model: FittedModel
    steps: ClassVar[bool] = False

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states, if the event is not simply had or not."""
        return ()

    @property
    def event(self) -> str:
        """The name of the one event, if it is one of several that compete."""
        return ""

    @abstractmethod
    def target(self, newdata: Any) -> Target:
        """The rows to predict for, with their strata."""

    @abstractmethod
    def parts(self, rows: NewRows, reading: Reading) -> Iterator[tuple[Integers, Linearised]]:
        """Read the rows' curves, a few rows at a time. Each part comes with its rows' positions."""

    def mean(self, rows: NewRows, reading: Reading, shares: Floats) -> Linearised:
        """Average over the rows."""
        return total([part.weighted(shares[at]) for at, part in self.parts(rows, reading)])

    def variances(self, found: Linearised) -> Floats:
        """By the delta method."""
        slopes = Design.of_columns(np.concatenate(found.in_params).T)
        return self.model.covariance.of_rows(slopes).reshape(found.values.shape)

    def by_row(self, rows: NewRows, reading: Reading, errors: bool) -> tuple[Floats, Floats]:
        """Give each of many rows its values and, if asked, their variances."""
        values, variances = np.zeros((2, rows.design.n_rows, len(reading)))
        for at, part in self.parts(rows, reading):
            values[at], variances[at] = part.values, self.variances(part) if errors else 0
        return values, variances

    def drawn_times(self) -> Floats:
        """Times that span the follow-up closely enough for a picture."""
        return np.linspace(0, cast(Surv, self.model.data.rows.response).time.max(), DRAWN_TIMES)

    def check(self, rows: NewRows, reading: Reading, errors: bool) -> None:
        """Refuse, or warn of, what the fit cannot say about these rows at these times."""
        if errors:
            refuse_new_groups(rows)
        if errors and self.model.estimates.curves:
            labels = listing(curve.label for curve in self.model.estimates.curves)
            warn(
                f"These limits take the shape of {labels} as known, so they are too narrow. "
                "Use s() or ns() for limits that allow for it."
            )


@dataclass(frozen=True)
class TimeToEventKind(ModelKind):
    """A kind of model that can give survival in absolute terms."""

    def prognosis(self, model: FittedModel) -> Prognosis:
        raise NotImplementedError


def types_of(model: FittedModel) -> tuple[str, ...]:
    """Those of `TYPES` that a fit offers."""
    return TYPES if isinstance(model.kind, TimeToEventKind) else ()


def prognosis_of(model: FittedModel) -> Prognosis:
    assert isinstance(model.kind, TimeToEventKind)
    return model.kind.prognosis(model)


def quantity(model: FittedModel, type: str) -> str:
    """What a type means for this fit, in words."""
    prognosis = prognosis_of(model)
    if prognosis.states:
        words = f"Chance of being in {prognosis.states[0]}", "Chance of each state"
        return (*words, "Restricted mean time in each state")[TYPES.index(type)]
    if event := prognosis.event:
        words = f"Chance of not having had {event}", f"Cumulative incidence of {event}"
        return (*words, f"Restricted mean time without {event}")[TYPES.index(type)]
    return ("Survival", "Cumulative incidence", "Restricted mean survival time")[TYPES.index(type)]


def in_chunks(rows: Integers, cells_each: int) -> list[Integers]:
    """Cut some rows into runs that need about `CELLS` numbers."""
    step = max(CELLS // max(cells_each, 1), 1)
    return [rows[first : first + step] for first in range(0, len(rows), step)]


def _reading(prognosis: Prognosis, type: str, times: Any) -> tuple[Reading, pd.DataFrame]:
    """What to read, and a `time`, with a `state` if there are several, for each value."""
    one_of("type", type, TYPES)
    if times is None:
        raise GamformulaError(f'type="{type}" needs times=, such as times=[365, 730].')
    wanted = pd.unique(read_times("times", times))
    if wanted.min() < 0:
        raise GamformulaError(f"times must be 0 or more, not {wanted.min():g}.")
    if not prognosis.states or type == "survival":
        states, labels = np.array([int(type == "incidence")]), {}
    else:
        states = np.arange(int(type == "incidence"), len(prognosis.states))
        labels = {"state": np.repeat(np.take(prognosis.states, states), len(wanted))}
    labels["time"] = np.tile(wanted, len(states))
    return Reading(wanted, states, type == "rmst"), pd.DataFrame(labels)


def _bounded(
    model: FittedModel, values: Floats, variances: Floats, most: Floats, is_first: Any
) -> Prediction:
    """Values between 0 and `most`, whose limits are symmetric in the log of a cumulative hazard.

    It is that of leaving, for the first state, and of entering for any other.
    """
    shares = np.clip(values / np.where(most > 0, most, 1), 0, 1)
    hazards = -np.where(is_first, np.log(shares), np.log1p(-shares))

    def function(x: Floats) -> Floats:
        moved = -hazards * np.exp(x)
        return most * np.where(is_first, np.exp(moved), -np.expm1(moved))

    slopes = np.nan_to_num(most * hazards * np.exp(-hazards))
    spread = variances / np.where(slopes > 0, slopes, np.inf) / np.where(slopes > 0, slopes, 1)
    nothing = Design.of_columns(np.empty((0, len(values))))
    transform = Transform(function, lambda _: slopes)
    return Prediction(model, np.zeros(len(values)), nothing, transform, other_variance=spread)


def _ranges(reading: Reading) -> tuple[Floats, Any]:
    """For each value, the most that it can be and whether it is of the first state."""
    most = reading.times - reading.origin if reading.area else np.ones(len(reading.times))
    return np.tile(most, len(reading.states)), (reading.states == 0).repeat(len(most))


def predict_absolute(
    model: FittedModel, newdata: Any, type: str, wanted: Uncertainty, times: Any = None
) -> Any:
    """Predict one of `TYPES`, with a column for each time."""
    wanted.allow("confidence")
    if not model.conventions.partial and (frame := lazy_rows(model, newdata)) is not None:
        return by_partition(model, frame, wanted, type=type, times=times)
    prognosis = prognosis_of(single_fits(model)[0])
    reading, labels = _reading(prognosis, type, times)
    target = prognosis.target(newdata)
    prognosis.check(target.rows, reading, bool(wanted))

    def by_row(own: FittedModel) -> tuple[Floats, Floats]:
        return prognosis_of(own).by_row(target.rows, reading, bool(wanted))

    values, variances, _ = over_frames(model, by_row)
    columns = zip(values.T, variances.T, *_ranges(reading), strict=True)
    if not np.ndim(times):
        labels = labels.drop(columns="time")
    keys = [key[0] if len(key) == 1 else key for key in labels.itertuples(False, None)]
    keys = keys if len(labels.columns) else [None]
    found = {key: _bounded(model, *column) for key, column in zip(keys, columns, strict=True)}
    return tabulate(target, found, wanted)


def risks(model: FittedModel, newdata: Any, times: Any) -> tuple[pd.DataFrame, Floats]:
    """Label each time and state, and give each row its incidence there, without warnings."""
    prognosis = prognosis_of(single_fits(model)[0])
    (reading, labels), rows = (
        _reading(prognosis, "incidence", times),
        prognosis.target(newdata).rows,
    )
    return labels, over_frames(model, lambda own: prognosis_of(own).by_row(rows, reading, False))[0]


def with_times(function: Callable[..., Any]) -> Callable[..., Any]:
    """Extend a way to predict "survival" through each row's own follow-up, to given `times`."""

    def predict(
        model: FittedModel, newdata: Any, type: str, wanted: Uncertainty, times: Any = None
    ) -> Any:
        if times is None and type == "survival":
            return function(model, newdata, type, wanted)
        return predict_absolute(model, newdata, type, wanted, times)

    return predict


def _first_rows(model: FittedModel) -> Floats | None:
    """Of a subject's several rows, average only the first: later ones exist by survival."""
    data = single_fits(model)[0].data
    if (start := cast(Surv, data.dataset.response(data.rows)).start) is None:
        return None
    if data.rows.subjects is None:
        warn(
            "The average is over (start, stop] rows. If a subject has several, long survivors "
            "count too much: fit with id=."
        )
        return None
    order, is_first = start.argsort(kind="stable"), np.zeros(len(start))
    is_first[order[np.unique(data.rows.subjects.codes[order], return_index=True)[1]]] = 1
    return is_first


def _checked_rows(prognosis: Prognosis, frame: pd.DataFrame, reading: Reading) -> NewRows:
    rows = prognosis.target(frame).rows
    if not rows.complete.all():
        first = frame.iloc[int(np.argmin(rows.complete))]
        raise GamformulaError(f"There is no prediction at {first.to_dict()}.")
    prognosis.check(rows, reading, True)
    return rows


def _at_typical(own: FittedModel, reading: Reading, frame: pd.DataFrame) -> list[Linearised]:
    prognosis, found = prognosis_of(own), dict[int, Linearised]()
    for at, part in prognosis.parts(_checked_rows(prognosis, frame, reading), reading):
        found |= zip(at.tolist(), part.rows(), strict=True)
    return [found[row] for row in range(len(frame))]


def _mean_of_part(
    reading: Reading, counted: Floats | None, setting: pd.DataFrame, rows: FittedRows
) -> tuple[Linearised, float]:
    prognosis, weights, (frame,) = prognosis_of(rows.model), rows.weights, rows.frames(setting)
    weights = weights if counted is None else weights * np.resize(counted, len(weights))
    found = prognosis.mean(
        _checked_rows(prognosis, frame, reading), reading, weights / weights.sum()
    )
    return found, weights.sum()


def _results(
    model: FittedModel, reading: Reading, average: bool, *sides: pd.DataFrame
) -> Iterator[Results]:
    """Ways to a fit's results on each side: one for all the settings, or one for each mean."""
    if not average:
        frames = [completed(model, side) for side in sides]
        yield lambda own: [_at_typical(own, reading, frame) for frame in frames]
        return
    counted = _first_rows(model)

    def mean(own: FittedModel, setting: pd.DataFrame) -> Linearised:
        parts = over_fitted(model, partial(_mean_of_part, reading, counted, setting), own)
        whole = sum(weight for _, weight in parts)
        return total([part.weighted(np.array([weight / whole])) for part, weight in parts])

    def means(at: int, own: FittedModel) -> list[list[Linearised]]:
        return [[mean(own, side.iloc[[at]])] for side in sides]

    yield from (partial(means, at) for at in range(len(sides[0])))


def _stacked(prognosis: Prognosis, found: list[Linearised]) -> tuple[Floats, Floats]:
    values, variances = zip(*((x.values[0], prognosis.variances(x)[0]) for x in found), strict=True)
    return np.concatenate(values), np.concatenate(variances)


def _table(
    labels: pd.DataFrame, fit: Floats, se: Floats, df: Floats, limits: Floats
) -> pd.DataFrame:
    rows, places = np.divmod(np.arange(len(fit)), len(labels))
    table = labels.take(places).set_axis(rows)
    return table.assign(fit=fit, se_fit=se, df=df, lwr=limits[0], upr=limits[1])


def estimates(
    model: FittedModel, settings: pd.DataFrame, average: bool, type: str, times: Any, level: float
) -> Iterator[pd.DataFrame]:
    """Tabulate one of `TYPES` at typical values, or give a table of its mean at each setting.

    The index is the position of the setting within its table.
    """
    reading, labels = _reading(prognosis_of(model), type, times)

    def of_one(results: Results, own: FittedModel) -> tuple[Floats, Floats]:
        return _stacked(prognosis_of(own), *results(own))

    for results in _results(model, reading, average, settings):
        values, variances, df = over_frames(model, partial(of_one, results))
        ranges = (np.tile(x, len(values) // len(labels)) for x in _ranges(reading))
        bounded = _bounded(model, values, variances, *ranges)
        limits = bounded.within(cutoffs(level, df))
        yield _table(labels, bounded.values, np.sqrt(variances), df, limits)


def comparison(
    model: FittedModel,
    first: pd.DataFrame,
    second: pd.DataFrame,
    average: bool,
    type: str,
    times: Any,
    level: float,
    ratio: bool,
) -> Iterator[pd.DataFrame]:
    """As `estimates`, for `first` less `second`, or over it with limits on the log scale."""
    reading, labels = _reading(prognosis_of(model), type, times)

    def of_one(results: Results, own: FittedModel) -> tuple[Floats, Floats]:
        pairs = zip(*results(own), strict=True)
        gaps = [a.log() - b.log() if ratio else a - b for a, b in pairs]
        return _stacked(prognosis_of(own), gaps)

    for results in _results(model, reading, average, first, second):
        gaps, variances, df = over_frames(model, partial(of_one, results))
        errors = np.sqrt(variances)
        limits = gaps + np.outer([-1, 1], cutoffs(level, df) * errors)
        p_values = two_sided(gaps / errors, df)
        if ratio:
            gaps, errors, limits = np.exp(gaps), np.exp(gaps) * errors, np.exp(limits)
        yield _table(labels, gaps, errors, df, limits).assign(p_value=p_values)
