"""From a call and data to a fitted model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Integers
from gamformula.design.environment import Environment
from gamformula.design.frames import as_frame
from gamformula.design.passes import is_dask
from gamformula.design.recipe import Recipe
from gamformula.errors import GamformulaError, listing, suggestion, warn
from gamformula.fitting.call import ModelCall
from gamformula.fitting.dask_dataset import DaskDataset
from gamformula.fitting.dataset import Dataset
from gamformula.fitting.imputations import Imputations, ImputedDataset
from gamformula.fitting.keywords import DEFAULTS, R_KEYWORDS
from gamformula.fitting.model import FittedModel, ModelKind
from gamformula.fitting.pooled import check_replayed, pool_each
from gamformula.fitting.training_data import TrainingData
from gamformula.fitting.warnings import solution_notes, spared_levels
from gamformula.formula.terms import Formula, parse_formula
from gamformula.formula.update import with_predictors
from gamformula.solvers.problem import Problem
from gamformula.solvers.solve import solve


def dataset_of(data: Any) -> Dataset:
    """Accept any kind of table."""
    if is_dask(data):
        return DaskDataset(data)
    if isinstance(data, Imputations):
        return ImputedDataset.of([Dataset(frame) for frame in data])
    return Dataset(as_frame(data))


def first_call(formula: object, data: object) -> tuple[ModelCall, Dataset]:
    """Read the first two arguments of a fitting function."""
    if not isinstance(formula, str):
        raise GamformulaError(
            f'The first argument is the formula, as text such as "y ~ x", not a '
            f"{type(formula).__name__}. The data comes second."
        )
    dataset = dataset_of(data)
    return ModelCall(parse_formula(formula, dataset.columns), Environment(), DEFAULTS), dataset


def fit_with(
    kind: ModelKind, call: ModelCall, dataset: Dataset, keywords: Mapping[str, Any]
) -> FittedModel:
    """Apply the user's keywords, the model's own and shared ones; fit; and warn of any doubts."""
    formula = with_predictors(call.formula, kind.predictor_keywords, keywords)
    keywords = {k: v for k, v in keywords.items() if k not in kind.predictor_keywords}
    shared = {k: v for k, v in keywords.items() if k in DEFAULTS or k in kind.error_keywords}
    if own := {name: value for name, value in keywords.items() if name not in shared}:
        for name in (name for name in own if name not in kind.options):
            hint = R_KEYWORDS.get(name) or suggestion(name, [*kind.options, *DEFAULTS]).strip()
            raise GamformulaError(f"{kind.name} has no keyword {name}=. {hint}".strip())
        kind = replace(kind, **own)
    call = call.changed(formula, dataset.columns, shared)
    return announced(on_each_frame(partial(fit_quietly, kind, call), dataset))


def on_each_frame(learn: Callable[[Dataset], FittedModel], dataset: Dataset) -> FittedModel:
    """Fit a dataset. Of imputed frames, `learn` from the first, replay on the rest, and pool."""
    if not isinstance(dataset, ImputedDataset):
        return learn(dataset)

    def fit(k: int, first: FittedModel | None) -> FittedModel:
        if first is None:
            return learn(dataset.each[k])
        model = fit_quietly(first.kind, first.call, dataset.each[k], recipe=first.recipe)
        check_replayed(model, first)
        return model

    return pool_each(len(dataset.each), fit)


def fit_quietly(
    kind: ModelKind,
    call: ModelCall,
    dataset: Dataset,
    rows: Integers | None = None,
    *,
    near: FittedModel | None = None,
    recipe: Recipe | None = None,
) -> FittedModel:
    """Fit without warnings, starting from a similar fit `near`.

    `rows` keeps the fit to these positions, and a `recipe` is replayed and not learnt again.
    """
    control, dataset = call.control, dataset.covering(call)
    with np.errstate(all="ignore"):
        built, problem, notes = dataset.pose(kind, call, rows, recipe)
        names = built.recipe.names
        if problem.bars:
            if call.keywords["start"] is not None and near is None:
                raise GamformulaError("A model with bars finds its own start. Leave start= out.")
            start = None
        elif near is None:
            start = _given_start(call.keywords["start"], names, problem)
        else:
            start = _start_near(near, names, problem)
        solution = solve(problem, control, start)
        if near is not None and start is not None and not solution.converged:
            solution = solve(problem, control)
        data = TrainingData(dataset, built, solution, call.keywords["na_action"] == "exclude")
        notes += tuple(solution_notes(built.recipe, solution))
        model = FittedModel.of(kind, call, data, notes)
        return model.revised(notes=(*notes, note)) if (note := spared_levels(model)) else model


def refit(model: FittedModel, formula: Formula, rows: Integers | None = None) -> FittedModel:
    """Fit another formula, with no search and no warnings, on the model's rows or on `rows`."""
    data = model.data
    call = replace(model.call, search=None).changed(formula, data.dataset.columns)
    rows = data.rows.rows if rows is None else rows
    return fit_quietly(model.kind, call, data.dataset, rows, near=model)


def announced(model: FittedModel) -> FittedModel:
    """Warn of each of a fit's doubts."""
    for note in model.estimates.notes:
        warn(note)
    return model


def _start_near(near: FittedModel, names: tuple[str, ...], problem: Problem) -> Floats | None:
    """The other fit's estimate, if each of its columns is one of ours."""
    known, extra = dict(zip(near.recipe.names, near.params, strict=False)), near.extra
    regular = near.estimates.converged and near.estimate_exists and not near.estimates.curves
    if not (regular and known.keys() <= set(names) and len(names) + len(extra) == problem.size):
        return None
    return np.concatenate([[known.get(name, 0.0) for name in names], extra])


def _given_start(start: Any, names: tuple[str, ...], problem: Problem) -> Floats | None:
    """Read `start=`: a value for each coefficient, or values by label with 0 for the rest."""
    if start is None:
        return None
    if isinstance(start, Mapping) or (
        isinstance(start, pd.Series) and start.index.dtype.kind != "i"
    ):
        if unknown := [name for name in dict(start) if name not in names]:
            raise GamformulaError(f"start= names {listing(unknown)}, which the model lacks.")
        start = [start.get(name, 0.0) for name in names]
    try:
        values = np.atleast_1d(np.asarray(start, dtype=float))
    except (TypeError, ValueError):
        values = np.empty((0, 0))
    if values.shape != (len(names),) or np.isinf(values).any():
        raise GamformulaError(f"start= needs {len(names)} finite numbers, for {listing(names)}.")
    extra = problem.first_step()[0][len(names) :] if problem.size > len(names) else values[:0]
    return np.concatenate([np.nan_to_num(values), extra])
