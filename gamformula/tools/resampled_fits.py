"""A model fitted again to a resample: to other rows, or to another response."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.build import ModelFrame
from gamformula.design.conversion import without_views
from gamformula.design.evaluate import evaluate, with_lags
from gamformula.design.frames import is_data
from gamformula.design.operands import take
from gamformula.design.term import Term
from gamformula.design.values import Factor, Matrix, Surv, Value
from gamformula.fitting.call import ModelCall, is_grouping
from gamformula.fitting.dataset import Dataset
from gamformula.fitting.error_models import CorrelationCall, is_weight_matrix
from gamformula.fitting.model import FittedModel, ModelKind
from gamformula.fitting.pipeline import fit_quietly
from gamformula.fitting.search import search_quietly
from gamformula.fitting.search_options import Search
from gamformula.fitting.training_data import TrainingData
from gamformula.formula.nodes import Call, Name, Node
from gamformula.formula.response import stop_time
from gamformula.formula.update import update_formula
from gamformula.inference.replicates import Refitter
from gamformula.inference.resamples import Resample, Units, matched_sets
from gamformula.likelihoods.base import Likelihood, Point
from gamformula.likelihoods.correlated import Correlated
from gamformula.solvers.solution import Solution
from gamformula.tools.prediction import point_at
from gamformula.tools.random_groups import (
    closed_inputs,
    group_codes,
    grouped_effects,
)

# How a formula writes each response, whose columns are named here without their prefix.
_RESPONSES = {
    ("successes", "failures"): "cbind({}, {})",
    ("time", "status"): "Surv({}, {})",
    ("start", "time", "status"): "Surv({}, {}, {})",
    ("low", "high"): 'Surv({}, {}, type = "interval2")',
}
PREFIX = "resampled_"
CLUSTER = f"{PREFIX}cluster"


def scored(
    model: FittedModel, frame: pd.DataFrame, likelihood: Likelihood
) -> tuple[Likelihood, Point, Flags]:
    """Set an estimate on the complete rows of a frame, all of whose rows have `likelihood`."""
    rows = model.kind.replay(model, frame, likelihood)
    if not rows.complete.all():
        likelihood = likelihood.take(np.flatnonzero(rows.complete))
    return likelihood, point_at(model, rows), rows.complete


def _searched_again(
    kind: ModelKind, call: ModelCall, dataset: Dataset, search: Search
) -> FittedModel:
    """Search the same candidates, with the response and the strata of a resample's call."""
    response, own, drawn = call.formula.response, search.time, stop_time(call.formula)
    if isinstance(own, Name) and isinstance(drawn, Name) and isinstance(response, Call):
        # Drawn times take the name of the observed ones, which predictions read.
        dataset = Dataset.private(dataset.frame.assign(**{own.name: dataset.frame[drawn.name]}))
        response = replace(response, args=tuple(own if a == drawn else a for a in response.args))
    elif own is not None:
        search = replace(search, time=drawn)
    terms = (*search.formula.terms, *filter(is_grouping, call.formula.terms))
    formula = replace(search.formula, response=response, terms=terms)
    return search_quietly(kind, call, dataset, replace(search, formula=formula))


def response_columns(rows: ModelFrame, likelihood: Likelihood) -> dict[str, Any]:
    """A likelihood's response, in the form that the response of the fitted rows has."""
    columns: dict[str, Any] = dict(likelihood.response())
    given = rows.response
    if isinstance(given, Matrix) and len(given.values) == 2 and "y" in columns:
        trials = given.values.sum(axis=0)
        successes = np.round(columns["y"] * trials, 9)
        return {"successes": successes, "failures": trials - successes}
    if isinstance(given, Matrix) and len(given.values) == len(columns) > 1:
        return {
            name: np.round(own, 9) for name, own in zip(given.levels, columns.values(), strict=True)
        }
    if "level" in columns and isinstance(given, Factor):
        levels = pd.Index(given.levels)
        codes, ordered = columns["level"].astype(int), not rows.recipe.predictors
        return {"level": pd.Categorical.from_codes(codes, levels, ordered)}
    return columns


def _by_position(values: Any, index: pd.Index) -> Any:
    """Values that were given beside a frame, in the order of its rows."""
    if isinstance(values, pd.Series | pd.DataFrame):
        values = values if values.index.equals(index) else values.reindex(index)
        return values.array if isinstance(values, pd.Series) else values.to_numpy()
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    values = np.asarray(values)
    return values[:, 0] if values.shape[1:] == (1,) else values


def _is_by_row(value: Any, n_rows: int) -> bool:
    if isinstance(value, pd.Series):
        return len(value) >= n_rows
    return is_data(value) and np.shape(value)[:1] == (n_rows,)


@dataclass(frozen=True, eq=False)
class FittedRows:
    """A fit's rows as one frame, which also holds whatever was given by row beside the data.

    Attributes
    ----------
    call
        The model's own, restated for that frame.
    loose
        The caller's variables that have a value for each row. Vectors are also columns.
    """

    model: FittedModel
    call: ModelCall
    frame: pd.DataFrame
    loose: Mapping[str, Any]
    _factors: dict[Node, Integers | None] = field(default_factory=dict)

    @classmethod
    def of(cls, model: FittedModel, all_columns: bool = False) -> "FittedRows":
        """Gather the columns that the fit reads, or all those of its data."""
        call, dataset, rows = model.call, model.data.dataset, model.data.rows
        frame = without_views(dataset.whole() if all_columns else dataset.used_frame())
        # Each row keeps its own lags, wherever a resample puts it.
        frame = with_lags(frame, call.expressions(), call.environment)
        columns, loose = {}, {}
        for name, value in call.environment.values.items():
            if _is_by_row(value, len(frame)):
                values = _by_position(value, frame.index)[rows.rows]
                loose[name] = values
                if values.ndim == 1:
                    columns[name] = values
        shared = {**call.keywords, "subset": None, "start": None}
        for name in ("weights", "offset"):
            if is_weight_matrix(shared[name]):
                whitener = cast(Correlated, model.solution.posed.likelihood).whitener
                shared[name] = whitener.precision(np.eye(len(rows.rows)))
            elif shared[name] is not None and not isinstance(shared[name], str):
                columns[PREFIX + name] = _by_position(shared[name], frame.index)[rows.rows]
                shared[name] = PREFIX + name
        robust = call.robust and replace(call.robust, strata=None, fpc=None)
        if (pattern := shared.get("correlation")) is not None:
            columns[f"{CLUSTER}_of_errors"] = model.solution.posed.likelihood.units()
            shared["correlation"] = CorrelationCall.read(pattern).grouped_by(f"{CLUSTER}_of_errors")
        if robust is not None and robust.cluster is not None:
            ways = {f"{CLUSTER}{k}": way for k, way in enumerate(model.clusterings)}
            columns |= ways
            robust = replace(robust, cluster=f"~ {' + '.join(ways)}")
        restated = replace(call, keywords=shared, robust=robust)
        return cls(model, restated, frame.take(rows.rows).assign(**columns), loose)

    def _with_response(self, likelihood: Likelihood) -> "FittedRows":
        columns = response_columns(self.model.data.rows, likelihood)
        names = [Name(PREFIX + key).label for key in columns]
        if tuple(columns) in _RESPONSES or len(columns) == 1:
            response = _RESPONSES.get(tuple(columns), "{}").format(*names)
        else:
            named = (
                f"{Name(key).label} = {name}" for key, name in zip(columns, names, strict=True)
            )
            response = f"cbind({', '.join(named)})"
        formula = update_formula(self.call.formula, f"{response} ~ .")
        frame = self.frame.assign(**{PREFIX + key: values for key, values in columns.items()})
        return replace(self, call=replace(self.call, formula=formula), frame=frame)

    def with_fixed_response(self) -> "FittedRows":
        """Write the response out, so that one such as `scale(y)` is not learnt again."""
        if isinstance(given := self.model.data.rows.response, Surv) and given.levels:
            return self  # A likelihood keeps its own cause alone, not the factor of events.
        return self._with_response(self.model.solution.posed.likelihood)

    def _posed(self, resample: Resample) -> tuple[ModelCall, Dataset]:
        """The call and the data that stand for a resample."""
        rows, drawn = resample.rows, resample.likelihood
        if rows is None:
            own = self if drawn is None else self._with_response(drawn)
            rows, call, frame = np.arange(len(self.frame)), own.call, own.frame
        else:
            call, frame = self.call, self.frame.take(rows)
            if drawn is not None:
                frame = frame.assign(**{PREFIX + "weights": drawn.weights})
                call = replace(call, keywords={**call.keywords, "weights": PREFIX + "weights"})
        if resample.units is not None:
            ways = [name for name in frame.columns if str(name).startswith(CLUSTER)]
            frame = frame.assign(
                **{way: resample.split(self.frame[way].to_numpy()) for way in ways}
            )
            if resample.has_own_strata:
                frame = frame.assign(**{PREFIX + "set": resample.units})
                formula = update_formula(call.formula, f"~ . + strata({PREFIX}set)")
                call = replace(call, formula=formula)
        values = call.environment.values | {k: v[rows] for k, v in self.loose.items()}
        call = replace(call, environment=replace(call.environment, values=values))
        return call, Dataset.private(frame)

    def learn(self, resample: Resample) -> FittedModel:
        """Fit a resample from the formula: knots, smoothness and any search are learnt again.

        A random effect is zero for the groups that the resample lacks.
        """
        kind, (call, dataset) = self.model.kind, self._posed(resample)
        if call.search is None:
            return fit_quietly(kind, call, dataset)
        return _searched_again(kind, call, dataset, call.search)

    def _inputs(self, term: Term) -> list[Value]:
        """A term's variables on the fitted rows."""
        environment = self._posed(Resample(None))[0].environment
        return self.model.recipe.values(term.inputs, self.frame, environment)

    def with_effects(self, units: Units) -> tuple[Units, list[str]]:
        """Tell the units of the random effects that lie within them, and name the other ones."""
        effects, others = dict[str, Integers](), []
        for term in grouped_effects(self.model.recipe):
            if (owners := units.owners(group_codes(term, self._inputs(term)))) is None:
                others.append(term.label)
            else:
                effects |= {smooth.label: owners for smooth in term.smooths}
        return replace(units, effects=effects), others

    def as_model(self, resample: Resample, found: Solution, refit: Refitter) -> FittedModel:
        """Make a fitted model of a resample's solution, which is on the original bases."""
        (call, dataset), rows, problem = self._posed(resample), self.model.data.rows, found.posed
        at = np.arange(len(self.frame)) if resample.rows is None else resample.rows
        response = rows.response
        if resample.rows is None and call.formula.response is not None:
            response = evaluate(call.formula.response, dataset.frame, call.environment)

        def regrouped(factor: Factor | None, is_unit: bool) -> Any:
            if factor is None or not is_unit or resample.units is None:
                return None if factor is None else take(factor, at)
            codes = resample.split(factor.codes)
            return Factor(codes, tuple(map(str, range(codes.max() + 1))))

        recipe = rows.recipe
        strata = regrouped(rows.strata, matched_sets(problem.likelihood) is not None)
        if strata is not None and resample.has_own_strata:
            codes = cast(Integers, problem.likelihood.centring_groups())
            more = (f"copy {k}" for k in range(len(recipe.strata_levels), codes.max() + 1))
            recipe = replace(recipe, strata_levels=(*recipe.strata_levels, *more))
            strata = Factor(codes, recipe.strata_levels)
        reweighted = resample.rows is not None and resample.likelihood is not None
        own = replace(
            rows,
            recipe=recipe,
            design=problem.design,
            response=response if resample.rows is None else take(response, at),
            weights=problem.likelihood.weights if reweighted else _taken(rows.weights, at),
            offset=problem.offset,
            strata=strata,
            cluster=regrouped(rows.cluster, True),
            rows=np.arange(len(at)),
            index=dataset.frame.index,
            omitted=at[:0],
            smoother_inputs={label: x[:, at] for label, x in rows.smoother_inputs.items()},
        )
        fit = FittedModel.of(self.model.kind, call, TrainingData(dataset, own, found), ())
        unseen = refit.unseen(found)[: problem.design.width]
        return fit.revised(
            resampled=refit.estimates(found),
            unseen=unseen if unseen.size else None,
            original=self.model,
        )

    def predictable(self, trained: FittedModel, resample: Resample) -> Flags:
        """Which fitted rows have no level that is new to a fit that was learnt from a resample."""
        known = np.ones(len(self.frame), dtype=bool)
        for node in {node for term in trained.recipe.terms for node in closed_inputs(term)}:
            if node not in self._factors:
                environment = self._posed(Resample(None))[0].environment
                value = evaluate(node, self.frame, environment)
                self._factors[node] = value.codes if isinstance(value, Factor) else None
            if (codes := self._factors[node]) is not None and resample.rows is not None:
                known &= np.isin(codes, codes[resample.rows])
        return known


def _taken(values: Floats | None, rows: Integers) -> Floats | None:
    return None if values is None else values[rows]
