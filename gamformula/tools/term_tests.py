"""Tests of a fit's terms."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gamformula.arrays import Integers
from gamformula.errors import GamformulaError, listing, one_of, warn
from gamformula.fitting.call import is_grouping
from gamformula.fitting.model import FittedModel
from gamformula.fitting.pipeline import refit
from gamformula.formula.nodes import Dot
from gamformula.formula.terms import Formula, read_sides
from gamformula.formula.update import addable, droppable, update_formula, with_terms
from gamformula.inference import term_tables
from gamformula.inference.comparison import TESTS, Step, Tester
from gamformula.inference.refit import for_tests, restricted_to
from gamformula.inference.shared_smooths import SharedSmooths
from gamformula.inference.smooth_uncertainty import choice_df
from gamformula.reports.table import Table
from gamformula.solvers.solution import Solution
from gamformula.tools import mixed_tests, pooled_reports
from gamformula.tools.correlated_errors import need_likelihood
from gamformula.tools.random_groups import grouped_effects

Scope = str | Sequence[str]


def shared_columns(small: FittedModel, large: FittedModel) -> Integers | None:
    """Where the smaller fit's columns stand in the larger, if they all do."""
    position = {name: j for j, name in enumerate(large.recipe.names)}
    if not all(name in position for name in small.recipe.names):
        return None
    return np.array([position[name] for name in small.recipe.names], dtype=np.intp)


def tester_for(model: FittedModel, test: str | None, simulated: bool = False) -> Tester:
    """Read `test=`, and note any reason to doubt that test of this model."""
    conventions = model.conventions
    if test is None:
        test = "F" if conventions.estimated_dispersion else "LRT"
        test = "Wald" if model.is_robust else test
    tester = Tester(
        "LRT" if simulated else TESTS[one_of("test", test, TESTS)],
        model.covariance_of,
        model.design_df_of,
    )
    if tester.test in ("F", "LRT"):
        need_likelihood(model, f"The {test} test")
    if test == "F" and not conventions.models_mean:
        raise GamformulaError(f'{model.kind.name} has no dispersion for an F test. Use test="LRT".')
    if test == "F" and not conventions.estimated_dispersion:
        tester.notes.append('An F test assumes a quasi family. For this one, use test="LRT".')
    if model.is_robust and tester.test != "Wald" and not conventions.estimating:
        tester.notes.append(f'The {test} test ignores the robust covariance. Use test="Wald".')
    if tester.test == "Wald" and not model.estimate_exists:
        tester.notes.append('Wald tests mean nothing when an estimate is infinite. Use "LRT".')
    if not model.estimates.converged:
        tester.notes.append("The fit did not converge, so these tests are not reliable.")
    return tester


def table_of_tests(model: FittedModel, frame: pd.DataFrame, tester: Tester, *heading: str) -> Table:
    """Head a table of tests, and warn of any doubts."""
    lines = list(heading)
    if tester.test == "Wald":
        lines.append("Wald tests with the robust covariance" if model.is_robust else "Wald tests")
    for note in dict.fromkeys(tester.notes):
        warn(note)
        lines.append(f"Warning: {note}")
    return Table(frame, "\n".join(lines) + "\n")


def is_by_likelihood(model: FittedModel, test: str | None) -> bool:
    """Whether every model in a test gets its own variances and correlations."""
    has_own = model.conventions.correlated and model.solution.errors is not None
    has_bars = bool(model.recipe.bars) and not model.conventions.estimating
    return has_bars or (has_own and test in ("LRT", "Chisq"))


def held_lines(model: FittedModel, smaller: Solution | None = None) -> list[str]:
    """Say what a model's refits, or its comparison with a smaller one, take as known."""
    lines = []
    if held := SharedSmooths.of(model.solution, smaller or model.solution).automatic:
        lines.append(f"Smoothness is held at its estimate for {listing(held)}.")
        lines.append("Tests use the larger model's smoothness, and count its penalty as deviance.")
    if model.solution.errors is not None and model.solution.errors.count:
        lines.append("The errors' correlation and spread are held at the larger model's estimates.")
    if model.conventions.holds_extra and (held or smaller is None):
        lines.append("Theta is held at its estimate.")
    return lines


def analysis_title(model: FittedModel) -> str:
    """The title that R gives to `anova`."""
    if model.conventions.estimating:
        return f"Tests of terms in {model.kind.title.removeprefix('generalised ')}"
    squares = model.conventions.least_squares
    return f"Analysis of {'Variance' if squares else 'Deviance'} Table"


def anova(model: FittedModel, test: str | None, type: int | str) -> Table:
    """Test the terms in sequence, or each after the others."""
    kinds = {1: 1, 2: 2, 3: 3, "I": 1, "II": 2, "III": 3}
    kind = kinds[one_of("type", type, kinds)]
    if is_by_likelihood(model, test):
        return mixed_tests.anova(model, test, kind)
    tester = tester_for(model, test)
    title, named = analysis_title(model), f"Model: {model.call.formula.text}"
    if kind == 1:
        random = [term.label for term in grouped_effects(model.recipe)]
        frame = term_tables.sequential(model.data.tested, model.recipe.tested, tester, random)
        order = "Terms added sequentially (first to last)"
        if random:
            order += f"\nEvery model has {listing(random)}, and each of those is tested last."
        return table_of_tests(model, frame, tester, title, "", named, order, *held_lines(model))
    frame = term_tables.marginal(
        model.data.tested, _marginal_steps(model, kind, tester), tester.test
    )
    title += f" (Type {'I' * kind} tests)"
    return table_of_tests(model, frame, tester, title, "", named, *held_lines(model))


def _marginal_steps(model: FittedModel, kind: int, tester: Tester) -> dict[str, Step]:
    everything, columns = np.arange(len(model.recipe.names)), model.recipe.tested
    terms = {t.label: t for t in model.call.formula.terms if t.label in columns}
    steps = {}
    if kind == 3 and model.estimates.aliased.any():
        raise GamformulaError(
            "Type III tests have no meaning when coefficients are aliased. Use type=2."
        )
    squares = model.conventions.least_squares
    if kind == 3 and model.recipe.intercept and (squares or tester.test == "Wald"):
        step = tester.within(model.data.tested, everything[1:], everything, "without the intercept")
        steps["(Intercept)"] = step
    for label, term in terms.items():
        above = [columns[t.label] for t in terms.values() if t != term and t.contains(term)]
        relatives = np.concatenate([everything[:0], *(above if kind == 2 else [])])
        large = np.setdiff1d(everything, relatives)
        small = np.setdiff1d(large, columns[label])
        step = tester.within(model.data.tested, small, large, f"without {label}")
        if tester.test == "Wald" and len(relatives):
            both = tester.wald(model.data.tested, np.union1d(relatives, columns[label]))
            step = replace(step, statistic=both - tester.wald(model.data.tested, relatives))
        steps[label] = step
    return steps


def read_scope(model: FittedModel, scope: Scope) -> Formula:
    """Read a scope: a formula in which a dot is this model, or a list of terms."""
    if not isinstance(scope, str):
        if not (isinstance(scope, Iterable) and all(isinstance(t, str) for t in scope)):
            raise GamformulaError('scope must be a formula such as "~ . + x", or a list of terms.')
        scope = " + ".join(scope) or "1"
    formula, text = model.call.formula, scope if "~" in scope else f"~ {scope}"
    if Dot() not in read_sides(text)[1]:
        # Further linear predictors that the scope does not name must not keep their terms.
        formula = with_terms(formula, []) if formula.others else formula
    return update_formula(formula, text)


def drop1(model: FittedModel, scope: Scope | None, test: str | None) -> Table:
    """Test each term by dropping it, on the same rows."""
    formula = model.call.formula
    own = {term: term.label for term in formula.terms}
    terms = droppable(formula) if scope is None else read_scope(model, scope).terms
    terms = [term for term in terms if scope is not None or not term.is_random]
    labels = [model.term(own.get(t, t.label)) for t in terms if not is_grouping(t)]
    if model.members:
        return _pooled_drop1(model, labels, test)
    if is_by_likelihood(model, test):
        return mixed_tests.drop1(model, labels, test)
    tester = tester_for(model, test)
    whole, everything = model.data.tested, np.arange(len(model.recipe.names))
    steps, alone = {}, []
    for label in labels:
        others = np.delete(everything, model.recipe.tested[label])
        steps[label] = tester.within(whole, others, everything, f"without {label}")
        if _holds_smoothness(model):
            alone.append(restricted_to(model.solution, others))
    aic = term_tables.extracted_aic(model.solution)
    frame = term_tables.single_terms(whole, aic, steps, tester.test, -1, alone)
    heading = ("Single term deletions", "", "Model:", model.call.formula.text, *held_lines(model))
    return table_of_tests(model, frame, tester, *heading)


def _pooled_drop1(model: FittedModel, labels: Sequence[str], test: str | None) -> Table:
    pooled_reports.check_test(test)
    terms = {term.label: term for term in model.recipe.terms}
    rows, tester = [], Tester("F", model.covariance_of)
    for label in labels:
        if terms[label] in model.recipe.bars:
            raise GamformulaError(f"Rubin's rules give no test of the variance of {label}.")
        if terms[label].smooths:
            own = [drop1(member, [label], None) for member in model.members]
            rows.append(pooled_reports.penalised_test(model, label, own))
        else:
            rows.append(pooled_reports.columns_test(model, model.recipe.tested[label]))
    if not (model.estimate_exists and model.estimates.converged):
        tester.notes.append(
            "Some of the pooled fits have no estimate, so these tests mean nothing."
        )
    frame = pd.DataFrame(rows, list(labels), pooled_reports.F_COLUMNS)
    title = f"Wald tests of single terms, pooled over {len(model.members)} imputations"
    return table_of_tests(model, frame, tester, title, "", "Model:", model.call.formula.text)


def add1(model: FittedModel, scope: Scope, test: str | None) -> Table:
    """Test each of some new terms by adding it, all on the same rows."""
    formula, upper = model.call.formula, read_scope(model, scope)
    offered = addable(formula, upper)
    if not isinstance(scope, str):
        # Read one by one, each term keeps the user's order of its variables.
        listed = (term for text in scope for term in read_scope(model, [text]).terms)
        offered = [term for term in listed if term not in formula.terms]
    if not (terms := [term for term in offered if not is_grouping(term)]):
        raise GamformulaError(
            f"The scope has no term that can be added to {model.call.formula.text}."
        )
    is_mixed = is_by_likelihood(model, test) or any(term.is_random for term in terms)
    tester = Tester("LRT", model.covariance_of) if is_mixed else tester_for(model, test)
    base = _on_rows_complete_for(model, with_terms(formula, [*formula.terms, *terms]), tester)
    if is_mixed:
        return mixed_tests.add1(base, terms, test, tester.notes)
    tester.covariance_of, tester.design_df = base.covariance_of, base.design_df_of
    larger = {t.label: refit(base, with_terms(formula, [*formula.terms, t])) for t in terms}
    steps = {label: _gain_from(base, fit, label, tester) for label, fit in larger.items()}
    own = [fit.solution for fit in larger.values() if _holds_smoothness(base)]
    aic = term_tables.extracted_aic(base.solution)
    frame = term_tables.single_terms(base.data.tested, aic, steps, tester.test, 1, own)
    if not own and "AIC" in frame:
        frame["AIC"] += [0, *(2 * choice_df(fit.solution) for fit in larger.values())]
    heading = ("Single term additions", "", "Model:", model.call.formula.text, *held_lines(model))
    return table_of_tests(model, frame, tester, *heading)


def _holds_smoothness(model: FittedModel) -> bool:
    return bool(SharedSmooths.of(model.solution).automatic) and model.solution.errors is None


def _gain_from(model: FittedModel, larger: FittedModel, label: str, tester: Tester) -> Step:
    large = for_tests(larger.solution, theta_of=model.data.tested)
    tester.check(large, f"with {label}")
    return tester.between(model.data.tested, large, shared_columns(model, larger))


def _on_rows_complete_for(model: FittedModel, formula: Formula, tester: Tester) -> FittedModel:
    """The model on those of its rows that are also complete for a larger formula."""
    data = model.data
    call = model.call.changed(formula, data.dataset.columns)
    with np.errstate(all="ignore"):
        built = data.dataset.covering(call).pose(model.kind, call, data.rows.rows)[0]
    before, after = len(data.rows.rows), len(built.rows)
    if before == after:
        return model
    smaller = refit(model, model.call.formula, built.rows)
    known = set(map(str, model.estimates.notes))
    tester.notes += [note.text for note in smaller.estimates.notes if note.text not in known]
    tester.notes.append(
        f"Only the {after:,} of {before:,} rows that are complete for every term are used."
    )
    return smaller
