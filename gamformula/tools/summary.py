"""The summary of a fit, and its figures as tidy tables."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Integers
from gamformula.errors import listing, plural, warn
from gamformula.fitting.figure import stored_as
from gamformula.fitting.keywords import SIDES
from gamformula.fitting.model import FittedModel, Parts, Tests
from gamformula.inference.beside_levels import MOST_LEVELS
from gamformula.inference.cluster_sums import cluster_counts
from gamformula.inference.comparison import Tester
from gamformula.inference.nesting import is_nested
from gamformula.inference.smooth_tests import COLUMNS, smooth_table
from gamformula.inference.tails import chi_squared_tail, f_tail, two_sided
from gamformula.likelihoods.pooling import pooled
from gamformula.reports.frame import Frame
from gamformula.reports.numbers import significant
from gamformula.reports.summary import Report, Summary
from gamformula.reports.table import Table
from gamformula.solvers.problem import Problem
from gamformula.tools.correlated_errors import error_parts
from gamformula.tools.intervals import confint
from gamformula.tools.mixed_summary import mixed_layout, mixed_title, variance_text
from gamformula.tools.pooled_reports import pooled_layout, pooled_smooths, shown_parameters
from gamformula.tools.search_results import search_footnotes
from gamformula.tools.unconditional import smooth_remarks

# The short form of a fit lists at most this many coefficients.
BRIEF_ROWS = 12


def _heading(model: FittedModel) -> str:
    """The first lines of a report."""
    call, title = model.call, model.kind.title
    if call.search is not None and call.search.time is None:
        title = f"adaptive splines in a {title}"
    lines = [title[0].upper() + title[1:], f"Formula: {call.formula.text}"]
    lines += [f"{name.title()}: ~ {other.text[1:]}" for name, other in call.formula.others]
    for name in (*SIDES, "correlation", "dispersion", "id"):
        if (given := call.keywords.get(name)) is not None:
            lines.append(f"{name.title()}: {given if isinstance(given, str) else 'given'}")
    title, *lines = model.kind.heading(model, lines)
    return "\n".join([mixed_title(model, title) if model.recipe.bars else title, *lines])


def wald_columns(model: FittedModel, positions: Integers) -> pd.DataFrame:
    """The estimates at these positions with their tests, under the labels of R's glm."""
    estimates, errors = model.reported[positions], model.errors[positions]
    is_integrated = bool(model.recipe.bars) and model.likelihood_kind != "plain"
    is_scaled = model.conventions.estimated_dispersion and not model.conventions.estimating
    df: Floats | float = model.df_residual if is_scaled and not is_integrated else model.t_df
    columns = {"Estimate": estimates, "Std. Error": errors}
    if (known := model.uncertainty) is not None:
        df = columns["df"] = known.df_of_spread(known.root[positions])
    letter = "z" if known is None and np.isinf(df) else "t"
    with np.errstate(all="ignore"):
        ratios = columns[f"{letter} value"] = estimates / errors
    columns[f"Pr(>|{letter}|)"] = two_sided(ratios, df)
    return pd.DataFrame(columns, index=model.index(positions))


def with_aliased(model: FittedModel, table: Table) -> Parts:
    """How a table of coefficients is printed: with a row for each aliased one, or not at all."""
    shown = model.parametric
    lost = np.count_nonzero(model.estimates.aliased[shown])
    if lost and not table.iloc[:, 0].isna().any():
        heading = f"Coefficients: ({lost} not defined because of singularities)"
        table = Table(
            table.reindex([*model.index(shown), *table.index[len(shown) - lost :]]), heading
        )
    return [table] if len(table) else []


def by_predictor(model: FittedModel, titles: Mapping[str, str]) -> Parts | None:
    """Print the coefficients of each of several linear predictors under its own title."""
    recipe, shown = model.recipe, model.parametric
    owners = np.zeros(len(recipe.names), dtype=np.intp)
    owners[recipe.constants] = [j for j, own in enumerate(recipe.predictors) if own.intercept] or 0
    for term, span in zip(recipe.terms, recipe.spans, strict=True):
        owners[span] = recipe.predictor_of(term)
    tables = [
        Table(wald_columns(model, shown[owners[shown] == j]), f"{titles[own.name]}:")
        for j, own in enumerate(recipe.predictors)
    ]
    return [table for table in tables if len(table)] if tables else None


def likelihood_line(model: FittedModel) -> str:
    """The line that closes a summary."""
    figures = f"Log-likelihood: {significant(model.loglik, 5)} on {significant(model.edf)} df"
    return f"{figures}, AIC: {significant(model.aic, 5)}"


def null_tests(model: FittedModel) -> Tests:
    """Test the model against that with no terms."""
    if (
        model.recipe.bars
        or np.isnan(model.null_deviance)
        or (df := model.edf - model.null.edf) < 1e-8
        # A robust test of every coefficient would need the square of their number.
        or (model.is_robust and len(model.solution.working.design.large_factor) > MOST_LEVELS)
    ):
        return {}
    if model.null.posed.intercept and not model.recipe.intercept:
        if model.is_robust or not is_nested(model.null, model.solution):
            return {}
        drop = model.null_deviance - model.deviance
        return {"Likelihood ratio": (drop, df, float(chi_squared_tail(drop, df)))}
    robust = model.is_robust and not model.estimates.curves
    tester = Tester("Wald" if robust else "LRT", model.covariance_of)
    step = tester.between(model.null, model.data.tested, model.recipe.constants)
    with np.errstate(all="ignore"):
        statistic = float(np.float64(step.statistic) / (1 if robust else model.dispersion))
    if (
        model.conventions.estimated_dispersion and not model.conventions.estimating
    ) or model.is_survey:
        return {"F": (statistic / df, df, float(f_tail(statistic / df, df, model.df_residual)))}
    name = "Wald" if robust else "Likelihood ratio"
    return {name: (statistic, df, float(chi_squared_tail(statistic, df)))}


def table_of_smooths(model: FittedModel) -> Table:
    """The degrees of freedom and the tests of each smooth."""
    smooths = [(smooth.label, columns) for smooth, columns in model.recipe.smooths]
    if not smooths:
        return Table(columns=COLUMNS, dtype=float)
    if model.members:
        return pooled_smooths([summary(member).smooths for member in model.members])
    table = smooth_table(model.solution, smooths, model.dispersion)
    if model.is_survey or model.conventions.estimating:
        table[["statistic", "p_value", "p_nonlinear"]] = np.nan
        return Table(table, "Smooth terms (for tests, see drop1):")
    return Table(table, "Smooth terms (model-based tests):" if model.is_robust else "Smooth terms:")


@stored_as("footnotes")
def footnotes(model: FittedModel) -> tuple[str, ...]:
    """Facts about the rows, the covariance and the tests that every report states."""
    lines = list(model.kind.footnotes(model))
    if missing := len(model.data.rows.omitted):
        lines.append(f"({missing} {plural(missing, 'observation')} deleted due to missingness)")
    if (survey := model.survey) is not None:
        lines.append(
            f"Standard errors are those of a survey ({survey.n_units:,} units in "
            f"{len(survey.fractions):,} {'strata' if len(survey.fractions) > 1 else 'stratum'})."
        )
    elif (robust := model.robust) is not None:
        sizes = (cluster_counts(model.solution.posed, way)[0] for way in model.clusterings)
        counts = " and ".join(f"{size:,}" for size in sizes)
        units = f", {counts} clusters" if counts else ""
        if robust.lags is not None:
            units = f", {robust.lags} {plural(robust.lags, 'lag')}"
        kind = model.kind.sandwich_name if model.call.robust is None and not units else ""
        lines.append(f"Standard errors are robust ({kind or robust.kind}{units}).")
    smooths = (smooth for smooth, _ in model.recipe.smooths)
    if liberal := [one.label for one in smooths if getattr(one.smoother, "chooses_span", False)]:
        lines.append(
            f"In anova() and drop1() the p-values of {listing(liberal)} are too small, because "
            "they take the chosen spans as known. Use the summary's, or simulate_df()."
        )
    return (*lines, *search_footnotes(model))


def _warnings(model: FittedModel) -> list[str]:
    return [f"Warning: {note}" for note in model.estimates.notes]


@stored_as("summary")
def summary(model: FittedModel) -> Summary:
    """Report on the fit, in the layout of its kind."""
    if model.members:
        layout = pooled_layout(model, wald_columns(model, shown_parameters(model)))
    else:
        layout = model.kind.summary(model)
    smooths = table_of_smooths(model)
    if (coefficients := layout.coefficients) is None:
        coefficients = Table(
            wald_columns(model, model.estimable(model.parametric)), "Coefficients:"
        )
    if model.recipe.bars and not model.members:
        layout = mixed_layout(model, layout, coefficients)
        coefficients = layout.coefficients if layout.coefficients is not None else coefficients
    found = null_tests(model) if layout.tests is None else layout.tests
    values = np.array([*found.values()], float).reshape(-1, 3)
    columns = ["statistic", "df", "p_value"]
    tests = Table(values, "Tests against no terms:", index=list(found), columns=columns)
    closing = [likelihood_line(model)] if layout.closing is None else layout.closing
    parts = [_heading(model), *layout.opening]
    parts += with_aliased(model, coefficients) if layout.body is None else layout.body
    parts += [smooths, "\n".join(smooth_remarks(model))] if len(smooths) else []
    parts += [] if model.members else error_parts(model)
    parts += [*closing, "\n".join(footnotes(model)), *_warnings(model)]
    return Summary(parts, coefficients, smooths, tests)


def brief(model: FittedModel) -> Report:
    """The short form in which a fit prints."""
    shown, more = model.parametric[:BRIEF_ROWS], len(model.parametric) - BRIEF_ROWS
    parts: list[str | Table] = [_heading(model)]
    if len(shown):
        parts.append(Table(wald_columns(model, shown).iloc[:, :2], "Coefficients:"))
    lines = [f"({more:,} more in .coef)"] if more > 0 else []
    if smooths := [smooth.label for smooth, _ in model.recipe.smooths]:
        lines.append(f"Smooth terms: {listing(smooths, 8)}")
    if model.recipe.bars:
        lines.append(f"Standard deviations: {variance_text(model)}")
    figures = {"nobs": model.nobs, "edf": model.edf}
    figures |= {} if model.members else {"deviance": model.deviance, "AIC": model.aic}
    lines.append(
        ", ".join(f"{k} {significant(v, 5)}" for k, v in figures.items() if not np.isnan(v))
    )
    return Report([*parts, "\n".join([*lines, *footnotes(model)]), *_warnings(model)])


def tidy(
    model: FittedModel, exponentiate: bool, conf_int: bool, level: float, method: str | None
) -> Table:
    """Give a row for each coefficient, under the same column names for every model."""
    table = wald_columns(model, model.parametric)
    df = table.pop("df") if "df" in table else None
    table.columns = pd.Index(["estimate", "std_error", "statistic", "p_value"])
    ratios, heading = ["estimate"], ""
    if method is not None and not conf_int:
        warn("Without conf_int=True, method= has no effect.")
    if conf_int:
        limits = confint(model, None, level, method)
        table[["conf_low", "conf_high"]] = limits.to_numpy()
        heading = f"{limits.heading} ({100 * level:g}%); the p-values are Wald's"
        ratios += ["conf_low", "conf_high"]
    if exponentiate:
        with np.errstate(over="ignore"):
            table[ratios] = np.exp(table[ratios].to_numpy())
    if df is not None:
        table["df"] = df
    return Table(table.rename_axis("term").reset_index(), heading)


def glance(model: FittedModel) -> Table:
    """Give the figures of the whole fit in one row."""
    names = ("nobs", "edf", "df_residual", "loglik", "aic", "bic", "deviance", "null_deviance")
    return Table([{name: getattr(model, name) for name in names} | model.kind.glance(model)])


def vcov(model: FittedModel) -> pd.DataFrame:
    """The covariance matrix of the parametric coefficients."""
    shown = model.parametric
    matrix, aliased = model.covariance.select(shown).dense(), model.estimates.aliased[shown]
    matrix[aliased] = matrix[:, aliased] = np.nan
    return Frame(matrix, model.index(shown), model.index(shown), copy=False)


def history(model: FittedModel) -> Table:
    """The deviance and the step length of each iteration."""
    values = np.array(model.estimates.history, dtype=float).reshape(-1, 2)
    index = pd.RangeIndex(1, len(values) + 1, name="iteration")
    return Table(values, index=index, columns=["deviance", "step"])


def _squares(theta: Floats, part: Problem) -> Floats:
    """The weighted sums of squares about the fitted values and about the mean."""
    y, weights = part.likelihood.response()["y"], part.row_weights
    total, weight = pooled(lambda: np.array([weights @ y, weights.sum()]))
    errors = part.likelihood.residuals(part.at(theta), "response")
    return np.array([weights @ errors**2, weights @ (y - total / weight) ** 2])


def r_squared(model: FittedModel) -> float:
    """The share of the null deviance that the model explains."""
    if model.kind.fitted_family(model) is not None and not model.conventions.models_mean:
        # This deviance is not measured from a perfect fit, so squared errors stand for it.
        left, spread = model.solution.working.total(partial(_squares, model.solution.theta))
        return float(1 - left / spread)
    if model.edf == model.recipe.intercept:
        return 0.0
    return 1 - model.deviance / model.null_deviance if model.null_deviance else np.nan


def adj_r_squared(model: FittedModel) -> float:
    """`r_squared`, adjusted for the degrees of freedom."""
    if model.df_residual <= 0:
        return np.nan
    return 1 - (1 - r_squared(model)) * (model.nobs - model.recipe.intercept) / (
        model.nobs - model.edf
    )
