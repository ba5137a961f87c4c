"""What a bootstrap measures in each resample: coefficients, or anything about a fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from gamformula.arrays import Floats
from gamformula.design.blocks import sum_by
from gamformula.errors import GamformulaError
from gamformula.fitting.model import FittedModel
from gamformula.inference.empirical import unit_scores
from gamformula.inference.influence import scores_along
from gamformula.inference.multiway import clustered
from gamformula.inference.profile import Profiler
from gamformula.inference.replicates import Refitter, Unfitted
from gamformula.inference.resamples import Resample, Units
from gamformula.lazy import cached_property
from gamformula.solvers.solution import Solution
from gamformula.tools.quantities import Quantity, named, of_expression
from gamformula.tools.resampled_fits import FittedRows, scored


class Measured(NamedTuple):
    """A statistic's values in one resample, and whether its estimate is finite."""

    values: Floats
    exists: bool


@dataclass(frozen=True, eq=False)
class OfParameters:
    """Smooth functions of the parameters, which have standard errors and profiles."""

    model: FittedModel
    refit: Refitter
    quantities: Sequence[Quantity]

    @cached_property
    def estimate(self) -> pd.Series:
        labels = [quantity.label for quantity in self.quantities]
        return pd.Series(self._values(self.model.reported), labels, dtype=float)

    @cached_property
    def _positions(self) -> Any:
        plain = all(q.position is not None and not q.exponential for q in self.quantities)
        return np.array([q.position for q in self.quantities], dtype=np.intp) if plain else None

    def _values(self, params: Floats) -> Floats:
        if self._positions is not None:
            return params.take(self._positions)
        return np.array([q.reported(q.value(params)) for q in self.quantities])

    def __call__(self, resample: Resample) -> Measured:
        found = self.refit(resample)
        return Measured(self._values(self.refit.estimates(found)), found.ascent.runaway is None)

    def _gradients(self, params: Floats) -> Floats:
        pairs = [(q, *q.function(params)) for q in self.quantities]
        rows = [slope * (np.exp(value) if q.exponential else 1) for q, value, slope in pairs]
        return np.array(rows).reshape(len(rows), len(params))

    def errors(self, resample: Resample | None) -> Floats:
        """Standard errors of the fit's own kind, in a resample or in the data."""
        model = self.model
        found, covariance = model.solution, model.covariance
        if resample is not None:
            found = self.refit(resample)
            covariance = found.covariance * found.dispersion
            if (robust := model.robust) is not None:
                ways = [resample.split(way) for way in model.clusterings]
                covariance = clustered(found, robust.kind, ways, robust.small_sample)
        return np.sqrt(covariance.of_combinations(self._gradients(found.params)).diagonal())

    def _profiler(self, solution: Solution, column: int) -> Profiler:
        return Profiler(solution, self.quantities[column].working(solution))

    def rises(self, columns: Sequence[int], resample: Resample) -> Floats:
        """How far a resample's profile deviance rises at the data's estimates."""
        found, params = self.refit(resample), self.model.params
        values = self._values(self.refit.estimates(found))
        rises = np.full(len(values), np.nan)
        for j in (j for j in columns if not np.isnan(values[j])):
            held = self.quantities[j].value(params)
            rises[j] = self._profiler(found, j).rises(np.array([[held]]))[0]
        return rises[list(columns)]

    def limits(self, column: int, rise: float) -> Floats:
        """Where the data's profile deviance has risen so far."""
        profiler = self._profiler(self.model.solution, column)
        limits = np.array([profiler.limit(side, rise**0.5) for side in (-1, 1)])
        return self.quantities[column].reported(limits)  # type: ignore[no-any-return]

    def influence(self, units: Units) -> Floats:
        """The infinitesimal jackknife, shape (units, statistics)."""
        solution = self.model.solution
        gradients = solution.coordinates.pull(self._gradients(solution.params))
        if solution.posed.bars:
            # The score of a group's own effects is zero, so only that of the others is left.
            directions = solution.inverse @ gradients.T
            directions[solution.working.design.levels] = 0
            along = scores_along(solution, directions)[units.rows]
            return sum_by(units.codes, along.T, len(units)).T
        scores = unit_scores(solution.working, solution.theta, units)
        pull = solution.working.ridge * solution.theta
        for penalty in solution.working.penalties:
            # A unit with a random effect of its own brings that effect's penalty with it.
            if (owners := units.effects.get(penalty.label)) is not None:
                scores[owners, penalty.columns] -= pull[penalty.columns]
        return scores @ (solution.inverse @ gradients.T)


def _as_series(result: object) -> pd.Series:
    """Flatten what the user's function gave."""
    try:
        if isinstance(result, pd.DataFrame):
            labels = [f"{row}, {column}" for row in result.index for column in result.columns]
            return pd.Series(result.to_numpy(float).ravel(), labels)
        if isinstance(result, pd.Series | Mapping):
            return pd.Series(result, dtype=float)
        if result is not None and not isinstance(result, str):
            values = np.asarray(result, dtype=float)
            return pd.Series(values.ravel(), ["statistic"] if values.ndim == 0 else None)
    except (TypeError, ValueError):
        pass
    raise GamformulaError(
        f"statistic= must give numbers, as a scalar, an array or a Series, not {result!r:.60}."
    )


@dataclass(frozen=True, eq=False)
class OfFit:
    """The user's function of a model. With no `refit`, each fit searches for its terms again."""

    fitted_rows: FittedRows
    refit: Refitter | None
    function: Callable[[Any], Any]

    @cached_property
    def estimate(self) -> pd.Series:
        return _as_series(self.function(self.fitted_rows.model))

    def __call__(self, resample: Resample) -> Measured:
        if self.refit is None:
            model = _searched(self.fitted_rows, resample)
        else:
            found = self.refit(resample)
            model = self.fitted_rows.as_model(resample, found, self.refit)
        values, labels = _as_series(self.function(model)), self.estimate.index
        if not values.index.equals(labels):
            by_label = values.index.is_unique and not isinstance(values.index, pd.RangeIndex)
            if not by_label:
                raise Unfitted("The statistic has other labels or another length than in the data.")
            values = values.reindex(labels)
        return Measured(values.to_numpy(), model.solution.ascent.runaway is None)


def _searched(fitted_rows: FittedRows, resample: Resample) -> FittedModel:
    model = fitted_rows.learn(resample)
    if not model.estimates.converged:
        raise Unfitted("The fit did not converge.")
    return model


@dataclass(frozen=True, eq=False)
class Predictions:
    """What a fit that has searched again predicts for the original rows."""

    fitted_rows: FittedRows

    def _of(self, model: FittedModel, resample: Resample) -> Floats:
        frame, likelihood = self.fitted_rows.frame, self.fitted_rows.model.solution.posed.likelihood
        rows = np.flatnonzero(self.fitted_rows.predictable(model, resample))
        _, at, complete = scored(model, frame.take(rows), likelihood.take(rows))
        scale = model.kind.scales(model)["response"]
        is_relative = model.conventions.absorbs_constant
        values = np.full(len(frame), np.nan)
        values[rows[complete]] = at.eta() if is_relative else scale.transform.function(at.eta())
        return values

    @cached_property
    def estimate(self) -> pd.Series:
        return pd.Series(
            self._of(self.fitted_rows.model, Resample(None)), self.fitted_rows.frame.index
        )

    def __call__(self, resample: Resample) -> Measured:
        model = _searched(self.fitted_rows, resample)
        return Measured(self._of(model, resample), model.solution.ascent.runaway is None)


Statistic = OfParameters | OfFit | Predictions


def _refuse(statistic: object) -> NoReturn:
    raise GamformulaError(
        "statistic= must be a function of a fit, an expression in the coefficient labels, or a "
        f"list or dict of expressions, not {statistic!r:.60}."
    )


def _quantities(model: FittedModel, text: object, label: str | None = None) -> list[Quantity]:
    if not isinstance(text, str):
        _refuse(text)
    if label is None:
        try:
            return named(model, text)
        except GamformulaError:
            pass
    return [of_expression(model, text, label)]


def read_statistic(model: FittedModel, statistic: Any) -> Statistic:
    """Choose how to measure what `statistic=` asks for."""
    refit = None if model.call.search else Refitter.of(model.solution, hold_smoothness=True)
    if callable(statistic):
        return OfFit(FittedRows.of(model, all_columns=True), refit, statistic)
    if refit is None and statistic is None and not model.recipe.predictors:
        return Predictions(FittedRows.of(model))
    if refit is None:
        raise GamformulaError(
            "An adaptive fit finds other terms in each resample, so its coefficients have no "
            "replicates. Give a function of the fit, such as lambda f: f.predict(new)."
        )
    if statistic is None:
        quantities = named(model, None)
    elif isinstance(statistic, Mapping):
        quantities = [q for key, t in statistic.items() for q in _quantities(model, t, str(key))]
    else:
        texts = statistic if isinstance(statistic, list | tuple) else [statistic]
        quantities = [quantity for text in texts for quantity in _quantities(model, text)]
    if not quantities:
        raise GamformulaError(
            "There is no coefficient to bootstrap. Give statistic=, such as "
            "lambda f: f.predict(new)."
        )
    return OfParameters(model, refit, quantities)
