"""Stepwise selection of a fit's terms."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from gamformula.errors import GamformulaError, Note, listing, one_of
from gamformula.fitting.call import is_grouping
from gamformula.fitting.model import FittedModel
from gamformula.fitting.pipeline import announced, refit
from gamformula.formula.terms import Formula, FormulaTerm
from gamformula.formula.update import with_terms
from gamformula.inference.mixed_tests import by_maximum_likelihood
from gamformula.inference.refit import for_tests, restricted_to
from gamformula.inference.repetition import repeat
from gamformula.inference.resamples import need_rows
from gamformula.inference.shared_smooths import SharedSmooths
from gamformula.inference.smooth_uncertainty import choice_df, marginal_choice_df
from gamformula.inference.stepwise import Form, Move, Scope
from gamformula.inference.term_tables import extracted_aic
from gamformula.tools.correlated_errors import need_likelihood
from gamformula.tools.term_tests import read_scope

DIRECTIONS = ("both", "backward", "forward")
# As in R, a step must gain this much.
LEAST_GAIN = 1e-7


class _Change(NamedTuple):
    """What a move adds to the degrees of freedom and to the criterion.

    It `is_held` where variances are: the criterion of a refit, which chooses them again, would not
    show the worth of a term that they can absorb. Such a term joins on the held criterion alone,
    and leaves only if both fall.
    """

    df: float
    criterion: float
    is_held: bool


@dataclass(frozen=True, eq=False)
class _Judge:
    """Gives what each move does to the model, or why it cannot be made.

    As in `drop1` and `add1`, theta is the present fit's.
    """

    fit: FittedModel
    moves: Sequence[Move]
    cost: float
    by_likelihood: bool

    def _by_likelihood(self, move: Move) -> _Change | str:
        """With random effects or correlated errors, every move estimates the variances again."""
        try:
            moved = refit(self.fit, move.applied(self.fit.call.formula))
            before, after = (by_maximum_likelihood(each.solution) for each in (self.fit, moved))
        except GamformulaError as error:
            return str(error)
        if not after.converged:
            return "The fit did not converge."
        df = round(after.n_parameters - before.n_parameters, 8)
        counted = df + marginal_choice_df(moved.solution) - marginal_choice_df(self.fit.solution)
        return _Change(df, 2 * (before.loglik - after.loglik) + self.cost * counted, is_held=False)

    def __call__(self, number: int) -> _Change | str:
        fit, move = self.fit, self.moves[number]
        if self.by_likelihood:
            return self._by_likelihood(move)
        base, columns = fit.data.tested, fit.recipe.tested
        try:
            if move.joining:
                joined = refit(fit, move.applied(fit.call.formula)).solution
                other = for_tests(joined, base)
            else:
                lost = np.concatenate([columns[term.label] for term in move.leaving])
                other = restricted_to(base, np.delete(np.arange(len(fit.recipe.names)), lost))
        except GamformulaError as error:
            return str(error)
        if not other.converged:
            return "The fit did not converge."
        common = SharedSmooths.of(base, other)
        if common.size(other) > common.size(base):
            base, other = common.at_one_variance(base, other)
            dispersion = other.dispersion if common.automatic else base.dispersion
        else:
            (other, base), dispersion = common.at_one_variance(other, base), base.dispersion
        df = common.size(other) - common.size(base)
        choice = choice_df(joined, common.automatic) if move.joining else 0.0
        choice -= choice_df(fit.solution, common.automatic)
        before, after = np.float64(common.deviance(base)), common.deviance(other)
        if fit.conventions.sum_of_squares and not common.automatic:
            rise = base.posed.n_rows * np.log(after / before)
        else:
            rise = (after - before) / dispersion
        criterion = float(rise + self.cost * (df + choice))
        return _Change(df if abs(df) > 1e-8 else 0.0, criterion, bool(common.automatic))


def _has_variances(model: FittedModel, scope: Scope) -> bool:
    forms = (term for each in scope.alternatives.values() for form in each for term in form)
    has_bars = any(term.is_random for term in (*scope.upper.terms, *forms))
    return has_bars or model.solution.errors is not None


def _criterion(model: FittedModel, cost: float, scope: Scope) -> float:
    """R's `extractAIC`, which for a mixed model is that of its fit by maximum likelihood."""
    if not _has_variances(model, scope):
        return extracted_aic(model.solution, cost)
    solution = by_maximum_likelihood(model.solution)
    return -2 * solution.loglik + cost * (
        solution.n_parameters + marginal_choice_df(model.solution)
    )


def _forms(model: FittedModel, variable: str, given: object) -> tuple[Form, ...]:
    if not isinstance(given, list | tuple) or not all(isinstance(t, str | None) for t in given):
        raise GamformulaError(
            'alternatives= needs a list of terms for each variable, as in {"x": ["x", "s(x, 4)"]}.'
        )
    forms = [read_scope(model, text).terms for text in given if text]
    for term in (term for form in forms for term in form):
        if not any(variable in node.names() for node in term.variables):
            raise GamformulaError(f"{term.label} is no form of {variable!r}: it does not use it.")
    return tuple(dict.fromkeys(filter(None, forms)))


def _search_scope(model: FittedModel, scope: Any, alternatives: Any) -> Scope:
    formula = model.call.formula
    bounds = dict(scope) if isinstance(scope, Mapping) else {"upper": scope}
    for key in bounds:
        one_of("A key of scope", key, ("lower", "upper"))
    lower, upper = (
        () if bounds.get(key) is None else read_scope(model, bounds[key]).terms
        for key in ("lower", "upper")
    )
    if not isinstance(alternatives, Mapping | None):
        raise GamformulaError('alternatives= must be a dict, such as {"x": ["x", "s(x, 4)"]}.')
    forms = {key: _forms(model, key, given) for key, given in (alternatives or {}).items()}
    grouping = tuple(term for term in formula.terms if is_grouping(term))
    # The groups belong to the design of the study, so bars stay unless a lower scope is given.
    if bounds.get("lower") is None:
        lower = tuple(term for term in formula.terms if term.is_random)
    offered = [term for term in upper if not is_grouping(term)]
    found = Scope(lower + grouping, with_terms(formula, [*formula.terms, *offered]), forms)
    if absent := found.lacking(formula):
        raise GamformulaError(
            f"The lower scope has {listing(t.label for t in absent)}, which the model lacks. "
            "Start from a model that has it."
        )
    return found


def _on_fixed_rows(model: FittedModel, scope: Scope) -> tuple[FittedModel, list[Note]]:
    """The model, as an ordinary fit, on the rows that are complete for the whole scope."""
    formula, data = model.call.formula, model.data
    forms = (term for each in scope.alternatives.values() for form in each for term in form)
    nodes = {node: None for term in (*scope.upper.terms, *forms) for node in term.variables}
    call = model.call.changed(formula, data.dataset.columns, {"start": None})
    rows, dataset = data.rows.rows, data.dataset
    for node in (node for node in nodes if node not in formula.variables):
        alone = with_terms(formula, [*filter(is_grouping, formula.terms), FormulaTerm((node,))])
        trial = call.changed(alone, dataset.columns)
        dataset = dataset.covering(trial)
        call = replace(call, environment=trial.environment)
        rows = dataset.pose(model.kind, trial, rows)[0].rows
    before, notes = len(data.rows.rows), []
    if len(rows) < before:
        notes.append(
            Note(
                "fewer-rows",
                f"Only the {len(rows):,} of {before:,} rows that are complete for every term of "
                "the scope are used.",
            )
        )
    start = FittedModel.of(model.kind, call, replace(data, dataset=dataset), ())
    return refit(start, formula, rows), notes


def _ranked(
    model: FittedModel,
    scope: Scope,
    direction: str,
    cost: float,
    n_jobs: int | None,
    refused: dict[str, str],
) -> list[tuple[Move, _Change]]:
    """The moves that drop aliased columns, and then those that promise a gain, best first."""
    moves = [
        move
        for move in scope.moves(model.call.formula)
        if {"both": True, "backward": move.leaving, "forward": move.joining}[direction]
    ]
    judged = repeat(
        _Judge(model, moves, cost, _has_variances(model, scope)),
        len(moves),
        n_jobs,
        "Stepwise search",
    )
    idle, gaining, sign = [], [], {"backward": -1, "forward": 1}.get(direction, 0)
    for move, found in zip(moves, judged, strict=True):
        if isinstance(found, str):
            refused[move.label] = found
        elif found.df == 0 and not move.joining:
            idle.append((move, found))
        elif found.criterion < -LEAST_GAIN and sign * round(found.df, 3) >= 0:
            gaining.append((move, found))
    return idle[::-1] + sorted(gaining, key=lambda pair: pair[1].criterion)


def step(model: FittedModel, *arguments: Any) -> FittedModel:
    """`step_quietly`, and then its warnings."""
    return announced(step_quietly(model, *arguments))


def step_quietly(
    model: FittedModel,
    scope: Any,
    alternatives: Any,
    direction: str | None,
    criterion: str | float,
    n_jobs: int | None = None,
) -> FittedModel:
    """Add, drop and exchange terms, one step at a time, while the criterion falls."""
    options = {"scope": scope, "alternatives": alternatives}
    options |= {"direction": direction, "criterion": criterion}
    need_rows(model.solution, "step")
    offered = scope is not None or alternatives is not None
    default = "both" if offered else "backward"
    direction = default if direction is None else one_of("direction", direction, DIRECTIONS)
    if direction == "forward" and not offered:
        raise GamformulaError('direction="forward" needs a scope, such as "~ . + x + z".')
    if model.conventions.correlated:
        need_likelihood(model, "A stepwise search")
    if not np.isfinite(model.aic):
        raise GamformulaError(
            "This fit has no finite AIC to compare: its family has no likelihood, or it is "
            'exact. Choose terms with drop1(test="F") or cross_validate().'
        )
    bounds = _search_scope(model, scope, alternatives)
    fit, notes = _on_fixed_rows(model, bounds)
    if not fit.estimates.converged:
        raise GamformulaError("step needs a first fit that converged. Raise max_iter.")
    if model.is_survey:
        notes.append(Note("ignores-design", "The criterion of step ignores the survey's design."))
    cost, refused = _cost(criterion, fit.nobs), dict[str, str]()
    path = [("", fit.edf, fit.deviance, _criterion(fit, cost, bounds))]
    seen = {frozenset(fit.call.formula.terms)}
    while True:
        for move, change in _ranked(fit, bounds, direction, cost, n_jobs, refused):
            formula: Formula = move.applied(fit.call.formula)
            if frozenset(formula.terms) in seen:
                continue
            moved = refit(fit, formula)
            value, is_idle = (
                _criterion(moved, cost, bounds),
                change.df == 0 and not move.joining,
            )
            is_due = is_idle or (change.is_held and not move.leaving)
            if moved.estimates.converged and (is_due or value < path[-1][-1] - LEAST_GAIN):
                break
        else:
            break
        fit = moved
        seen.add(frozenset(formula.terms))
        path.append((move.label, fit.edf, fit.deviance, value))
    if refused:
        reason = next(iter(refused.values()))
        notes.append(
            Note("not-tried", f"These steps could not be tried: {listing(refused)}. {reason}")
        )
    ours, data = model.data.rows, fit.data
    omitted = np.union1d(ours.omitted, np.setdiff1d(ours.rows, data.rows.rows))
    fit = replace(fit, training=replace(data, rows=replace(data.rows, omitted=omitted)))
    search = {"formula": model.call.formula, "search": model.call.search}
    searches = (*model.estimates.searches, search | {"options": copy.deepcopy(options)})
    return fit.revised(notes=(*fit.estimates.notes, *notes), steps=tuple(path), searches=searches)


def _cost(criterion: object, nobs: float) -> float:
    if (
        isinstance(criterion, Real)
        and not isinstance(criterion, bool)
        and 0 <= float(criterion) < np.inf
    ):
        return float(criterion)
    name = criterion.upper() if isinstance(criterion, str) else criterion
    return 2.0 if one_of("criterion", name, ("AIC", "BIC")) == "AIC" else float(np.log(nobs))
