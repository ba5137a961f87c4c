"""Run a search over a formula's candidates, and fit the model that it chooses."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from gamformula.design.environment import Environment
from gamformula.design.evaluate import Evaluator
from gamformula.design.frames import Columns
from gamformula.design.operands import missing
from gamformula.errors import GamformulaError, listing, suggestion
from gamformula.formula.terms import Formula
from gamformula.models.candidates import KEYWORDS, Candidates, Search
from gamformula.models.fit import Fit
from gamformula.models.fitting import announced, ask, fit_quietly
from gamformula.models.request import DEFAULTS, Request
from gamformula.models.source import Source, is_dask
from gamformula.reports.numbers import significant
from gamformula.solvers import knot_search
from gamformula.solvers.rao import Rao
from gamformula.solvers.spline_model import SplineModel
from gamformula.solvers.spline_path import Criterion, Path
from gamformula.solvers.spline_space import Function


def prepare(request: Request, source: Source, search: Search) -> tuple[Fit, Candidates]:
    """Fit the kept terms alone, and evaluate the candidates on the same rows."""
    base = fit_quietly(replace(request, formula=search.with_terms(search.kept_terms)), source)
    return cast(Fit, base), Candidates.of(search, base)


def check_criterion(criterion: Criterion, fit: Fit) -> None:
    """Refuse a criterion that this kind of fit does not have."""
    if criterion == "GCV" and not fit._conventions.sum_of_squares:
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


def _shut_out(first: SplineModel, room: float) -> list[str]:
    """Say which candidates can never enter."""
    space = first.space
    lines: list[Function] = [function for function in space.addable(()) if len(function) == 1]
    wide = [function for function in lines if space.width(function) > max(room + 1e-6, 1)]
    statistics = Rao(first).of_functions([function for function in lines if function not in wide])
    reasons: dict[str, list[Function]] = {
        "each has more columns than max_size leaves room for. Raise it, or use keep=": wide,
        "each is constant among the rows that the likelihood compares, or is at least partly a "
        "combination of the kept terms": [f for f, value in statistics.items() if np.isnan(value)],
    }
    return [
        f"The search could not try {listing(space.variables[f[0][0]].label for f in found)}: {why}."
        for why, found in reasons.items()
        if found
    ]


@np.errstate(all="ignore")
def search_quietly(request: Request, source: Source, search: Search) -> Any:
    """Search, and fit the chosen model, without warnings."""
    if is_dask(source.original):
        raise GamformulaError(
            "A search sorts every candidate, so it needs the rows in memory. Search on a sample, "
            "and then fit its formula to the Dask frame."
        )
    if request.shared["start"] is not None:
        raise GamformulaError("start= has no meaning before the terms are chosen. Try knots=.")
    if not (search.formula.intercept and search.keep.intercept):
        raise GamformulaError("Every model of a search has a constant. Remove the '- 1' or '+ 0'.")
    base, candidates = prepare(request, source, search)
    check_criterion(search.criterion, base)
    first, initial = SplineModel.of(candidates.space, base._solution), candidates.initial()
    start = knot_search.with_functions(first, initial)
    if lost := [candidates.label(f) for f in initial if f not in start.functions]:
        raise GamformulaError(
            f"knots= asks for {listing(lost)}, which the data cannot tell from the other terms. "
            "Give fewer knots, with observations between them."
        )
    max_size = _max_size(candidates, start.size, base.nobs)
    path = knot_search.search(first, start, max_size)
    found = replace(
        search,
        path=path,
        labels=tuple(variable.label for variable in candidates.space.variables),
        changes=tuple(candidates.label(step.change) for step in path.steps),
        notes=(*search.formula.notes, *candidates.notes, *_shut_out(first, max_size - first.size)),
    )
    return fit_chosen(request, base, replace(candidates, search=found))


def _naming_lost_rows(formula: Formula, base: Fit) -> Formula:
    """Write `- z` for each unchosen candidate with gaps, so that a refit loses those rows too."""
    evaluator = Evaluator(Columns(base._live.source.frame), base._request.environment)
    omitted = base._live.rows.omitted
    used = {part for node in formula.variables for part in node.walk()}
    unused = (node for node in formula.removed if node not in used)
    lost = [node.label for node in unused if missing(evaluator.variable(node))[omitted].any()]
    return replace(formula, text=" - ".join([formula.text, *lost]))


@np.errstate(all="ignore")
def fit_chosen(request: Request, base: Fit, candidates: Candidates) -> Any:
    """Fit the model of the path that the criterion prefers."""
    search, path = candidates.search, cast(Path, candidates.search.path)
    check_criterion(search.criterion, base)
    formula = candidates.formula(path.steps[path.best(search.criterion)].functions)
    request = replace(request, formula=formula, own={**request.own, "search": search})
    fit = fit_quietly(request, base._live.source)
    # To lose rows to a variable that is not in the model is doubtful elsewhere, but meant here.
    lost, of_rows = "which the formula removes", list(map(str, fit._live.rows.notes))
    if any(lost in note for note in of_rows):
        request = replace(request, formula=_naming_lost_rows(formula, base))
    notes = [*search.notes, *(note for note in base._live.rows.notes if lost not in note.text)]
    notes += [note for note in fit._notes if note not in of_rows]
    return request.kind(request, fit._live, list(dict.fromkeys(map(str, notes))))


def read_formula(formula: str, data: object) -> tuple[Formula, Source]:
    """Read the first two arguments of a function that searches."""
    request, source = ask(Fit, formula, data, {}, {"trusted": False})
    return request.formula, source


def search_with(
    request: Request, source: Source, search: Search, keywords: Mapping[str, Any]
) -> Any:
    """Apply the shared keywords to a request, search, fit, and warn of any doubts."""
    if unknown := [name for name in keywords if name not in DEFAULTS]:
        hint = suggestion(unknown[0], [*KEYWORDS, *DEFAULTS])
        raise GamformulaError(f"This search has no keyword {unknown[0]}=.{hint}")
    request = request.changed(search.with_terms(search.kept_terms), keywords, source.columns)
    return announced(search_quietly(request, source, search))


def fit_by_search(
    kind: type[Fit], own: Mapping[str, Any], source: Source, search: Search, shared: Any
) -> Any:
    """All that a function that searches does, once it has read its own keywords."""
    request = Request(kind, search.formula, Environment(), own, DEFAULTS)
    return search_with(request, source, search, shared)
