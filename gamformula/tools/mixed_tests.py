"""Tests of the terms of a fit that has bars, and between such fits.

Likelihood ratios estimate the variances again in each model, by maximum likelihood.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Integers
from gamformula.errors import GamformulaError, listing, one_of, warn
from gamformula.fitting.model import FittedModel
from gamformula.fitting.pipeline import refit
from gamformula.formula.terms import FormulaTerm
from gamformula.formula.update import with_terms
from gamformula.inference.bootstrap_test import bootstrap_p_value
from gamformula.inference.comparison import TESTS
from gamformula.inference.mixed_tests import (
    boundary_tail,
    by_maximum_likelihood,
    denominator,
    for_likelihood,
    is_nested_with_bars,
    n_variances,
)
from gamformula.inference.nesting import has_nested_errors, unchecked_nesting
from gamformula.inference.smooth_tests import denominator_df, smooth_table
from gamformula.inference.tails import chi_squared_tail, f_tail
from gamformula.reports.table import Table
from gamformula.solvers.problem import Control
from gamformula.solvers.solution import Solution
from gamformula.solvers.solve import solve
from gamformula.tools import hypotheses
from gamformula.tools.correlated_errors import described
from gamformula.tools.mixed_summary import df_method

F_COLUMNS = ["Sum Sq", "Mean Sq", "NumDF", "DenDF", "F value", "Pr(>F)"]
_BOUNDARY = "Tests of a variance allow for its boundary at zero."


@dataclass(eq=False)
class _Tests:
    """Makes one kind of test of a model, and gathers what its table must say."""

    model: FittedModel
    test: str
    lines: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, model: FittedModel, test: str | None, of_variances: bool = False) -> "_Tests":
        has_likelihood = not (model.estimates.curves or model.conventions.quasi or model.is_robust)
        has_f = bool(model.recipe.bars) and model.uncertainty is not None
        default = "F" if has_f else "LRT" if has_likelihood else "Wald"
        default = "LRT" if of_variances else default
        tests = cls(model, default if test is None else TESTS[one_of("test", test, TESTS)])
        if of_variances and tests.test != "LRT":
            raise GamformulaError('Random-effect terms are compared only by test="LRT".')
        if tests.test == "Rao" or (tests.test == "F" and not has_f):
            others = '"F", "LRT" or "Wald"' if has_f else '"LRT" or "Wald"'
            raise GamformulaError(
                f"This model with random effects has no {test} test. Use {others}."
            )
        if model.is_robust and tests.test == "LRT":
            tests.doubts.append('The LRT test ignores the robust covariance. Use test="Wald".')
        if tests.test != "LRT" and not model.estimate_exists:
            tests.doubts.append('Wald tests mean nothing when an estimate is infinite. Use "LRT".')
        if not model.estimates.converged:
            tests.doubts.append("The fit did not converge, so these tests are not reliable.")
        return tests

    @property
    def method(self) -> str:
        if self.test == "F":
            return f"with {df_method(self.model)}"
        return "by Wald tests" if self.test == "Wald" else "by maximum likelihood"

    def _row(
        self, statistic: float, df: float, left: float, p_value: float, factor: float = 1.0
    ) -> list[float]:
        if self.test == "Wald":
            return [statistic, df, p_value]
        mean, scale = statistic / np.float64(df), self.model.dispersion
        return [statistic * scale, mean * scale, df, left, factor * mean, p_value]

    def of_weights(self, weights: Floats, model: FittedModel | None = None) -> list[float]:
        """The F or Wald test that some combinations of the coefficients are zero."""
        self.model = model = model or self.model
        statistic, df = hypotheses.wald_statistic(model, weights), len(weights)
        if df and np.isnan(statistic):
            self.doubts.append("The covariance has too low a rank for a test. Add clusters.")
        if self.test == "Wald" or not df:
            return self._row(statistic, df, np.nan, float(chi_squared_tail(statistic, df)))
        assert model.uncertainty is not None
        left, factor = denominator(model.uncertainty, weights)
        p_value = float(f_tail(factor * statistic / df, df, left))
        return self._row(statistic, df, left, p_value, factor)

    def of_term(self, label: str, model: FittedModel | None = None) -> list[float]:
        """The same for a whole term. A smooth has the test that the summary gives it."""
        self.model = model = model or self.model
        columns = model.estimable(model.recipe.tested[label])
        if np.isin(columns, model.parametric).all():
            return self.of_weights(hypotheses.of_columns(model, columns))
        own = [(s.label, at) for s, at in model.recipe.smooths if np.isin(at, columns).any()]
        tested = own if len(own) == 1 else [(label, columns)]
        edf, statistic, p_value, *_ = smooth_table(model.solution, tested, model.dispersion).iloc[0]
        self.lines.append("Smooths are tested as in the summary, each after all other terms.")
        return self._row(statistic, edf, denominator_df(model.solution, columns), p_value)

    def frame(self, rows: Mapping[str, list[float]]) -> pd.DataFrame:
        columns = F_COLUMNS if self.test == "F" else ["Chisq", "Df", "Pr(>Chisq)"]
        return pd.DataFrame(list(rows.values()), list(rows), columns, dtype=float)

    def checked(self, solution: Solution, what: str) -> Solution:
        if not solution.converged:
            self.doubts.append(f"The fit {what} did not converge, so its test is not reliable.")
        return solution

    def without(self, columns: Integers, what: str) -> Solution:
        """The maximum-likelihood fit without some columns."""
        problem = for_likelihood(self.model.solution)
        if held := [penalty.label for penalty in problem.penalties if penalty.df is None]:
            self.lines.append(f"Smoothness is held at its estimate for {listing(held)}.")
        if not len(columns):
            return self.checked(by_maximum_likelihood(self.model.solution), "of the whole model")
        kept = np.delete(np.arange(problem.design.width), columns)
        return self.checked(solve(problem.select(kept), Control()), what)

    def ratio(self, small: Solution, large: Solution) -> list[float]:
        """The likelihood-ratio statistic, its degrees of freedom and its p-value."""
        statistic = np.array(max(2 * (large.loglik - small.loglik), 0))
        df = np.array(round(large.n_parameters - small.n_parameters, 8))
        on_boundary = n_variances(large) > n_variances(small)
        self.lines += [_BOUNDARY] if on_boundary else []
        tail = boundary_tail if on_boundary else chi_squared_tail
        return [float(statistic), float(df), float(tail(statistic, df))]

    def table(self, frame: pd.DataFrame, *heading: str) -> Table:
        doubts = dict.fromkeys(self.doubts)
        for doubt in doubts:
            warn(doubt)
        lines = [*heading, *dict.fromkeys(self.lines), *(f"Warning: {text}" for text in doubts)]
        return Table(frame, "\n".join(lines) + "\n")


def _fixed_terms(model: FittedModel) -> list[FormulaTerm]:
    labels = model.recipe.tested
    return [t for t in model.call.formula.terms if t.label in labels and not t.is_random]


def _ratios(tests: _Tests, kind: int) -> dict[str, list[float]]:
    terms, columns = _fixed_terms(tests.model), tests.model.recipe.tested
    fits: dict[frozenset[str], Solution] = {}

    def without(labels: Sequence[str]) -> Solution:
        if (key := frozenset(labels)) not in fits:
            lost = np.concatenate([np.empty(0, dtype=np.intp), *(columns[label] for label in key)])
            fits[key] = tests.without(lost, f"without {listing(labels)}")
        return fits[key]

    rows = {}
    for number, term in enumerate(terms):
        above = [t for t in terms if t != term and t.contains(term)]
        absent = [t.label for t in {1: terms[number + 1 :], 2: above, 3: []}[kind]]
        rows[term.label] = tests.ratio(without([term.label, *absent]), without(absent))
    return rows


@np.errstate(all="ignore")
def anova(model: FittedModel, test: str | None, kind: int) -> Table:
    """Test the terms in sequence (1), after those that do not contain them (2), or after all."""
    tests = _Tests.read(model, test)
    if tests.test == "LRT":
        frame = tests.frame(_ratios(tests, kind)).rename(columns={"Chisq": "LR Chisq"})
    else:
        weights = [hypotheses.sequential, hypotheses.marginal, hypotheses.unweighted][kind - 1](
            model
        )
        frame = tests.frame(
            {
                label: tests.of_weights(weights[label])
                if label in weights
                else tests.of_term(label)
                for label in (term.label for term in _fixed_terms(model))
            }
        )
    title = f"Type {'I' * kind} Analysis of Variance Table {tests.method}"
    return tests.table(frame, title, "", f"Model: {model.call.formula.text}")


def _single_terms(tests: _Tests, base: Solution, others: Mapping[str, Solution]) -> pd.DataFrame:
    rows = [[np.nan, base.aic, np.nan, np.nan]]
    for other in others.values():
        small, large = sorted([base, other], key=lambda each: each.posed.size)
        statistic, df, p_value = tests.ratio(small, large)
        rows.append([df, other.aic, statistic, p_value])
    return pd.DataFrame(rows, ["<none>", *others], ["npar", "AIC", "LRT", "Pr(Chi)"])


@np.errstate(all="ignore")
def drop1(model: FittedModel, labels: Sequence[str], test: str | None) -> Table:
    """Test each of these terms by dropping it."""
    bars, columns = {term.label for term in model.recipe.bars}, model.recipe.tested
    tests = _Tests.read(model, test, of_variances=not bars.isdisjoint(labels))
    if tests.test == "LRT":
        smaller = {label: tests.without(columns[label], f"without {label}") for label in labels}
        frame = _single_terms(tests, tests.without(np.empty(0, dtype=np.intp), ""), smaller)
    else:
        frame = tests.frame({label: tests.of_term(label) for label in labels})
    title = f"Single term deletions {tests.method}"
    return tests.table(frame, title, "", "Model:", model.call.formula.text)


@np.errstate(all="ignore")
def add1(
    model: FittedModel, terms: Sequence[FormulaTerm], test: str | None, doubts: Sequence[object]
) -> Table:
    """Test each of these terms by adding it. The model's rows must be complete for all of them."""
    formula = model.call.formula
    tests = _Tests.read(model, test, of_variances=any(term.is_random for term in terms))
    tests.doubts += map(str, doubts)
    larger = {t: refit(model, with_terms(formula, [*formula.terms, t])) for t in terms}
    for term, fit in larger.items():
        tests.checked(fit.solution, f"with {term.label}")
    if tests.test == "LRT":
        fits = {t.label: by_maximum_likelihood(fit.solution) for t, fit in larger.items()}
        frame = _single_terms(tests, by_maximum_likelihood(model.solution), fits)
    else:
        rows = {}
        for term, fit in larger.items():
            label = next(own.label for own in fit.call.formula.terms if own == term)
            rows[term.label] = tests.of_term(label, fit)
        frame = tests.frame(rows)
    return tests.table(frame, f"Single term additions {tests.method}", "", "Model:", formula.text)


def _added(small: FittedModel, large: FittedModel) -> Floats:
    """The hypothesis that the coefficients which only the larger fit has are zero."""
    ours, theirs = set(small.recipe.fixed_names), large.recipe.fixed_names
    added = large.estimable(np.flatnonzero([name not in ours for name in theirs]))
    same_bars = {t.label for t in small.recipe.bars} == {t.label for t in large.recipe.bars}
    if not (same_bars and ours <= set(theirs) and np.isin(added, large.parametric).all()):
        raise GamformulaError(
            "F and Wald tests need the larger model to be the smaller one plus some parametric "
            'terms, with the same random effects. Use test="LRT".'
        )
    return hypotheses.of_columns(large, added)


@np.errstate(all="ignore")
def between_fits(
    fits: Sequence[FittedModel], test: str | None, n: int, seed: int | None, n_jobs: int | None
) -> Table:
    """Test each of several fits, some with bars or correlated errors, against the one before."""
    mixed = [fit for fit in fits if fit.recipe.bars] or fits
    tests = _Tests.read(mixed[-1], "LRT" if test in (None, "bootstrap") else test)
    index = pd.RangeIndex(1, len(fits) + 1)
    models = [f"Model {j}: {described(fit)}" for j, fit in zip(index, fits, strict=True)]
    if tests.test != "LRT":
        pairs = [sorted(pair, key=lambda fit: len(fit.params)) for pair in pairwise(fits)]
        rows = [tests.of_weights(_added(small, large), large) for small, large in pairs]
        frame = tests.frame(dict(zip(map(str, index[1:]), rows, strict=True)))
        frame = frame.set_axis(index[1:]).reindex(index)
        return tests.table(frame, f"Tests of nested models {tests.method}", "", *models)
    if len({fit.solution.posed.n_points for fit in mixed}) > 1:
        raise GamformulaError("The fits have different n_agq, so their likelihoods differ in kind.")
    # As in nlme, fits that differ only in the model of their errors keep their own likelihoods.
    restricted = len({fit.recipe.names for fit in fits}) == 1 and not fits[0].recipe.bars
    restricted = restricted and all(fit.is_restricted for fit in fits)
    found = [
        tests.checked(
            fit.solution if restricted else by_maximum_likelihood(fit.solution), f"of model {j}"
        )
        for j, fit in zip(index, fits, strict=True)
    ]
    rows, last = [[np.nan] * 3], "Pr(Boot)" if test == "bootstrap" else "Pr(>Chisq)"
    for number, pair in enumerate(pairwise(found), 1):
        small, large = sorted(pair, key=lambda each: each.n_parameters)
        inner, outer = (set(fits[found.index(each)].recipe.names) for each in (small, large))
        if not small.posed.in_memory:
            tests.doubts += [] if inner <= outer else [unchecked_nesting(number)]
        elif not (is_nested_with_bars(small, large) and has_nested_errors(small, large)):
            tests.doubts.append(
                f"Models {number} and {number + 1} are not nested, so the test between them is not "
                "valid. Compare them by AIC or cross-validation."
            )
        rows.append(tests.ratio(small, large))
        if test == "bootstrap":
            rows[-1][-1] = bootstrap_p_value(small, large, n, seed, tests.doubts, n_jobs)
            tests.lines.clear()
    sizes = np.array([each.n_parameters for each in found])
    twice = np.array([-2 * each.loglik for each in found])
    count = fits[0].nobs - (fits[0].edf if restricted else 0)
    figures = {"npar": sizes, "AIC": twice + 2 * sizes, "BIC": twice + np.log(count) * sizes}
    figures |= {"logLik": -twice / 2, "-2*log(L)": twice}
    figures |= dict(zip(["Chisq", "Df", last], np.transpose(rows), strict=True))
    title = f"Tests of nested models {'by REML' if restricted else tests.method}"
    return tests.table(pd.DataFrame(figures, index), title, "", *models)
