"""The estimates of several fits side by side, as a paper shows them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gamformula.design.values import Surv
from gamformula.errors import GamformulaError, fraction, listing, whole_number
from gamformula.fitting.call import is_grouping
from gamformula.fitting.model import FittedModel
from gamformula.fitting.pipeline import announced, refit
from gamformula.fitting.pooled import pool, single_fits
from gamformula.formula.update import with_terms
from gamformula.reports.paper import PaperTable, interval_text, paper_p_value
from gamformula.tools.estimate_tables import shows_ratios
from gamformula.tools.intervals import METHODS, available_method, confint
from gamformula.tools.readable import Line, Names, lines_of
from gamformula.tools.summary import table_of_smooths, wald_columns
from gamformula.tools.wald_tests import wald_test

FIGURES = ["estimate", "conf_low", "conf_high", "p_value"]


@dataclass(frozen=True)
class _Column:
    """What stands under one name: a model, or a model for each of its terms."""

    name: str
    whole: FittedModel
    parts: Sequence[FittedModel]
    is_ratio: bool


def _alone(model: FittedModel) -> Iterator[FittedModel]:
    """Fit each main effect by itself, with the model's rows, strata, offsets and bars."""
    formula = model.call.formula
    if not (formula.intercept or model.conventions.absorbs_constant):
        raise GamformulaError("crude=True needs a model with an intercept. Remove the '0 +'.")
    always = [term for term in formula.terms if is_grouping(term) or term.is_random]

    for term in (term for term in formula.terms if term not in always and len(term.variables) == 1):
        each = [refit(own, with_terms(formula, [term, *always])) for own in single_fits(model)]
        yield announced(pool(each) if model.members else each[0])


def _figures(
    model: FittedModel, lines: Sequence[Line], level: float, method: str | None
) -> dict[Line, list[float]]:
    """The `FIGURES` of each line. A curve has a p-value alone, and a reference level nothing."""
    labels = [line.coefficient for line in lines if line.coefficient is not None]
    wald = wald_columns(model, model.parametric)
    limits = (
        confint(model, labels, level, (method or available_method(model)))
        if labels
        else pd.DataFrame()
    )
    smooths = table_of_smooths(model)
    found = {line: [np.nan] * len(FIGURES) for line in lines}
    for line in lines:
        if line.coefficient is not None:
            row = wald.loc[[line.coefficient]].iloc[0]
            found[line] = [row.iloc[0], *limits.loc[line.coefficient], row.iloc[-1]]
        elif line.term in smooths.index:
            found[line][-1] = smooths["p_value"][line.term]
        elif line.is_curve and not any(
            t.smooths for t in model.recipe.terms if t.label == line.term
        ):
            found[line][-1] = wald_test(model, None, line.term).p_value
    return found


def _counts(model: FittedModel) -> dict[str, float]:
    """The rows, and the subjects, groups and events where those have a meaning."""
    own = single_fits(model)[0]
    if not (own.has_rows and own.solution.posed.in_memory):
        return {"Events" if model.conventions.partial else "Rows": model.nobs}
    weights, response = own.solution.posed.row_weights, own.data.rows.response
    found = {"Rows": float(np.count_nonzero(weights))}
    y, family = own.solution.posed.likelihood.response().get("y"), own.kind.fitted_family(own)
    if own.conventions.partial:
        found["Events"] = model.nobs
    elif isinstance(response, Surv):
        found["Events"] = float(np.count_nonzero(weights * response.status))
    elif family is not None and family.name in ("binomial", "quasibinomial"):
        trials = getattr(own.solution.posed.likelihood, "trials", None)
        trials = np.sign(weights) if trials is None else trials * np.sign(weights)
        if y is not None and np.allclose(y * trials, np.rint(y * trials)):
            found |= {"Trials": trials.sum()} if trials.max() > 1 else {}
            found["Events"] = float(y @ trials)
    if own.clusters is not None:
        found["Groups"] = len(np.unique(own.clusters[weights > 0]))
    return found


def _footnotes(columns: Sequence[_Column], level: float, method: str | None) -> Iterator[str]:
    described: dict[str, list[str]] = {}
    for column in columns:
        model = column.whole
        what = (
            (model.kind.ratio or "Exponentiated coefficient") if column.is_ratio else "Coefficient"
        )
        how = (
            METHODS[(method or available_method(model)).lower()]
            .replace("Prof", "prof")
            .replace("Emp", "emp")
        )
        how = f"robust {how}" if model.is_robust else how
        text = f"{what} ({100 * level:g}% {how} limits)"
        if model.members:
            text += f", pooled over {len(model.members)} imputations"
        described.setdefault(text, []).append(column.name)
    for text, names in described.items():
        yield f"{text}." if len(described) == 1 else f"{listing(names, 99)}: {text}."
    yield "The p-values are Wald's; that of a curve is for its whole term."
    for column in columns:
        notes = (note.text for part in column.parts for note in part.estimates.notes)
        yield from (f"Warning, {column.name}: {text}" for text in notes)


def _merged(orders: Sequence[Sequence[Line]]) -> list[Line]:
    """All the lines, with those of a term together, in the order of the longest list."""
    lines = list(
        dict.fromkeys(line for own in sorted(orders, key=len, reverse=True) for line in own)
    )
    terms = list(dict.fromkeys(line.term for line in lines))
    return sorted(lines, key=lambda line: terms.index(line.term))


def _cell(line: Line, figures: list[float] | None, is_ratio: bool, digits: int | None) -> list[str]:
    if figures is None:
        return ["", ""]
    if line.coefficient is None:
        return ["" if line.is_curve else "reference", paper_p_value(figures[-1])]
    if digits is None and is_ratio and not figures[2] - figures[1] < 0.02:
        digits = 2
    return [interval_text(figures[:3], float(is_ratio), digits), paper_p_value(figures[-1])]


@np.errstate(over="ignore")
def regression_table(
    models: Sequence[FittedModel],
    names: Sequence[str] | None,
    exponentiate: bool | None,
    labels: object,
    crude: bool,
    level: float,
    method: str | None,
    digits: int | None,
) -> PaperTable:
    """Set estimates, limits and p-values side by side, with a row for each level of a factor."""
    parts = [*([list(_alone(models[0]))] if crude else []), *([model] for model in models)]
    wholes = [models[0], *models] if crude else models
    if names is None:
        lone = "Adjusted" if crude else "Estimate"
        names = [f"Model {j + 1}" for j in range(len(models))] if len(models) > 1 else [lone]
        names = ["Crude", *names] if crude else names
    names = [names] if isinstance(names, str) else [*map(str, names)]
    if len(names) != len(wholes) or len(set(names)) < len(names):
        raise GamformulaError(f"names= needs {len(wholes)} different names, one for each column.")
    columns = [
        _Column(name, whole, own, shows_ratios(whole, exponentiate))
        for name, whole, own in zip(names, wholes, parts, strict=True)
    ]
    digits = None if digits is None else whole_number("digits", digits, least=0)
    readable, level, found = Names(labels), fraction("level", level), []
    for column in columns:
        figures: dict[Line, list[float]] = {}
        for part in column.parts:
            figures |= _figures(part, lines_of(part, readable), level, method)
        if column.is_ratio:
            figures = {line: [*np.exp(own[:3]), own[3]] for line, own in figures.items()}
        found.append(figures)
    readable.warn_of_unused()
    lines, counts = _merged([list(own) for own in found]), [_counts(model) for model in wholes]
    totals = list(dict.fromkeys(name for own in counts for name in own))
    cells = [
        [
            text
            for column, own in zip(columns, found, strict=True)
            for text in _cell(line, own.get(line), column.is_ratio, digits)
        ]
        for line in lines
    ]
    cells += [
        [text for own in counts for text in (f"{own[name]:,.0f}" if name in own else "", "")]
        for name in totals
    ]
    numbers = [
        (column.name, line.name, line.level, line.coefficient, *figures)
        for column, own in zip(columns, found, strict=True)
        for line, figures in own.items()
    ]
    return PaperTable.of(
        [*((line.name, line.level) for line in lines), *((name, "") for name in totals)],
        cells,
        [header for name in names for header in (name, "p")],
        _footnotes(columns, level, method),
        pd.DataFrame(numbers, columns=["model", "variable", "level", "term", *FIGURES]),
    )
