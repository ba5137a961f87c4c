"""Run a search over a formula's candidates, and fit the model that it chooses."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gamformula.design.evaluate import Evaluator
from gamformula.design.frames import Columns
from gamformula.design.operands import missing
from gamformula.errors import GamformulaError, Note, listing, suggestion
from gamformula.fitting.call import ModelCall
from gamformula.fitting.candidates import Candidates
from gamformula.fitting.dataset import Dataset
from gamformula.fitting.keywords import DEFAULTS
from gamformula.fitting.model import FittedModel, ModelKind
from gamformula.fitting.pipeline import announced, fit_quietly, on_each_frame
from gamformula.fitting.search_options import KEYWORDS, Search
from gamformula.formula.terms import Formula
from gamformula.reports.numbers import significant
from gamformula.solvers import knot_search
from gamformula.solvers.joint_rao import rao_tests
from gamformula.solvers.spline_model import SplineModel
from gamformula.solvers.spline_path import Criterion
from gamformula.solvers.spline_space import Function
from gamformula.threads import one_thread


def prepare(
    kind: ModelKind, call: ModelCall, dataset: Dataset, search: Search
) -> tuple[FittedModel, Candidates]:
    """Fit the kept terms alone, and evaluate the candidates on the same rows."""
    base = fit_quietly(kind, replace(call, formula=search.with_terms(search.kept_terms)), dataset)
    return base, Candidates.of(search, base)


def _check_criterion(criterion: Criterion, model: FittedModel) -> None:
    if criterion == "GCV" and not model.conventions.sum_of_squares:
        raise GamformulaError('criterion="GCV" is for least squares. Use "BIC", "AIC" or a cost.')


def _max_size(candidates: Candidates, size: float, nobs: float) -> float:
    """The most degrees of freedom, for a search that starts with `size`."""
    given = candidates.search.max_size
    if given is not None and given < size - 0.5:
        raise GamformulaError(
            f"max_size={given} is below the {significant(size)} basis functions that the search "
            "starts with. It counts the intercept, keep= and knots= too."
        )
    return min(given or size + candidates.growth, nobs - 1)


def _shut_out(first: SplineModel, room: float) -> list[Note]:
    """Say which candidates can never enter."""
    space = first.space
    lines: list[Function] = [function for function in space.addable(()) if len(function) == 1]
    wide = [function for function in lines if space.width(function) > max(room + 1e-6, 1)]
    statistics = rao_tests(first).of_functions(
        [function for function in lines if function not in wide]
    )
    reasons: dict[str, list[Function]] = {
        "each has more columns than max_size leaves room for. Raise it, or use keep=": wide,
        "each is constant among the rows that the likelihood compares, or is at least partly a "
        "combination of the kept terms": [f for f, value in statistics.items() if np.isnan(value)],
    }
    return [
        Note("not-tried", f"The search could not try {listing(labels)}: {why}.")
        for why, found in reasons.items()
        if (labels := [space.variables[function[0][0]].label for function in found])
    ]


@one_thread
@np.errstate(all="ignore")
def search_quietly(
    kind: ModelKind, call: ModelCall, dataset: Dataset, search: Search
) -> FittedModel:
    """Search, and fit the chosen model, without warnings."""
    if not dataset.in_memory:
        raise GamformulaError(
            "A search sorts every candidate, so it needs the rows in memory. Search on a sample, "
            "and then fit its formula to the Dask frame."
        )
    if call.keywords["start"] is not None:
        raise GamformulaError("start= has no meaning before the terms are chosen. Try knots=.")
    if not (search.formula.intercept and search.keep.intercept):
        raise GamformulaError("Every model of a search has a constant. Remove the '- 1' or '+ 0'.")
    base, candidates = prepare(kind, call, dataset, search)
    _check_criterion(search.criterion, base)
    first, initial = SplineModel.of(candidates.space, base.solution), candidates.initial()
    start = knot_search.with_functions(first, initial)
    if lost := [candidates.label(f) for f in initial if f not in start.functions]:
        raise GamformulaError(
            f"knots= asks for {listing(lost)}, which the data cannot tell from the other terms. "
            "Give fewer knots, with observations between them."
        )
    max_size = _max_size(candidates, start.size / start.copies, base.nobs / start.copies)
    path = knot_search.search(first, start, max_size)
    found = replace(
        search,
        path=path,
        labels=tuple(variable.label for variable in candidates.space.variables),
        changes=tuple(candidates.label(step.change) for step in path.steps),
        notes=(
            *search.formula.notes,
            *candidates.notes,
            *_shut_out(first, max_size - first.size / first.copies),
        ),
    )
    return fit_chosen(base, replace(candidates, search=found))


def _naming_lost_rows(formula: Formula, base: FittedModel) -> Formula:
    """Write `- z` for each unchosen candidate with gaps, so that a refit loses those rows too."""
    evaluator = Evaluator(Columns(base.data.dataset.frame), base.call.environment)
    omitted = base.data.rows.omitted
    used = {part for node in formula.variables for part in node.walk()}
    unused = (node for node in formula.removed if node not in used)
    lost = [node.label for node in unused if missing(evaluator.variable(node))[omitted].any()]
    return replace(formula, text=" - ".join([formula.text, *lost]))


@np.errstate(all="ignore")
def fit_chosen(base: FittedModel, candidates: Candidates) -> FittedModel:
    """Fit the model of the path that the criterion prefers."""
    search = candidates.search
    _check_criterion(search.criterion, base)
    formula = candidates.formula(search.chosen_functions)
    call = replace(base.call, formula=formula, search=search)
    model = fit_quietly(base.kind, call, base.data.dataset)
    # To lose rows to a variable that is not in the model is doubtful elsewhere, but meant here.
    lost, of_rows = "lost-to-removed", model.data.rows.notes
    if any(note.code == lost for note in of_rows):
        call = replace(call, formula=_naming_lost_rows(formula, base))
    notes = [*search.notes, *(note for note in base.data.rows.notes if note.code != lost)]
    notes += [note for note in model.estimates.notes if note not in of_rows]
    return model.revised(call=call, notes=tuple({note.text: note for note in notes}.values()))


def search_with(
    kind: ModelKind, call: ModelCall, dataset: Dataset, search: Search, keywords: Mapping[str, Any]
) -> FittedModel:
    """Apply the shared keywords to a call, search, fit, and warn of any doubts."""
    if unknown := [name for name in keywords if name not in DEFAULTS]:
        hint = suggestion(unknown[0], [*KEYWORDS, *DEFAULTS])
        raise GamformulaError(f"This search has no keyword {unknown[0]}=.{hint}")
    if bars := [
        term.label for term in (*search.formula.terms, *search.keep.terms) if term.is_random
    ]:
        raise GamformulaError(
            f"A search for knots compares models at fixed variances, so it cannot take {bars[0]}. "
            'Write the groups as s(g, bs="re"), or fit s(x) beside the bar.'
        )
    call = call.changed(search.with_terms(search.kept_terms), dataset.columns, keywords)
    return announced(on_each_frame(partial(search_quietly, kind, call, search=search), dataset))
