"""The summary of a fit that has bars, in lme4's layout."""

from dataclasses import replace

import numpy as np

from gamformula.fitting.figure import stored_as
from gamformula.fitting.model import FittedModel, SummaryLayout
from gamformula.reports.numbers import aligned, significant
from gamformula.reports.table import Table
from gamformula.tools.random_effects import random_terms, var_corr

# As in lme4, the correlations of more coefficients than this are not printed.
MOST_CORRELATED = 12


@stored_as("variance_method")
def variance_method(model: FittedModel) -> str | None:
    """How the variances of the bars were estimated, in words."""
    if not model.recipe.bars or (variances := model.solution.variances) is None:
        return None
    problem = model.solution.posed
    if model.conventions.quadratic and variances.uncertainty is not None:
        return "REML" if variances.restricted else "maximum likelihood"
    if any(penalty.df is None for penalty in problem.penalties):
        return model.call.control.smoothing
    aim = "a smoothed loss" if model.conventions.estimating else "maximum likelihood"
    if problem.n_points > 1:
        return f"{aim} (adaptive quadrature, {problem.n_points} points)"
    return f"{aim} (Laplace approximation)"


def mixed_title(model: FittedModel, title: str) -> str:
    """The first line of a report, given that of the same model with no bars."""
    named = title.replace(" model", " mixed model") if " model" in title else f"Mixed {title}"
    return f"{named} fit by {variance_method(model)}"


def df_method(model: FittedModel) -> str:
    """Whose degrees of freedom the tests have."""
    if model.is_robust:
        return "the clusters' degrees of freedom"
    known = model.uncertainty
    return "Kenward-Roger's method" if known and known.kenward_roger else "Satterthwaite's method"


def _criterion(model: FittedModel) -> str | Table:
    if model.is_restricted:
        return f"REML criterion at convergence: {-2 * model.loglik:.1f}"
    figures = [model.aic, model.bic, model.loglik, -2 * model.loglik, model.df_residual]
    columns = ["AIC", "BIC", "logLik", "-2*log(L)", "df.resid"]
    return Table([[f"{value:.1f}" for value in figures]], index=[""], columns=columns)


def _scaled_residuals(model: FittedModel) -> list[Table]:
    if not (model.conventions.models_mean and model.solution.posed.in_memory):
        return []
    solution = model.solution
    residuals = solution.working.likelihood.residuals(solution.at, "pearson")
    residuals = residuals[solution.posed.row_weights > 0] / np.sqrt(model.dispersion)
    values, columns = (
        np.quantile(residuals, np.linspace(0, 1, 5)),
        ["Min", "1Q", "Median", "3Q", "Max"],
    )
    return [Table([values], "Scaled residuals:", index=[""], columns=columns)]


def variance_text(model: FittedModel) -> str:
    """The standard deviations in one line."""
    rows = var_corr(model).fillna("")
    own = rows.loc[rows["var2"] == "", ["var1", "grp", "sdcor"]].to_numpy()
    return ", ".join(f"{'|'.join(filter(None, names))} {significant(sd)}" for *names, sd in own)


def _random_effects(model: FittedModel) -> Table:
    rows = var_corr(model).fillna({"var1": "", "var2": ""})
    own, pairs = rows[rows["var2"] == ""], rows[rows["var2"] != ""]
    columns = {
        "Name": own["var1"].tolist(),
        "Variance": aligned(own["vcov"].tolist(), 4),
        "Std.Dev.": aligned(own["sdcor"].tolist(), 4),
    }
    if len(pairs):
        columns["Corr"] = [
            " ".join(f"{x:5.2f}" for x in pairs["sdcor"][(pairs.grp == g) & (pairs.var2 == name)])
            for g, name in zip(own["grp"], own["var1"], strict=True)
        ]
    groups = own["grp"].where(~own["grp"].duplicated(), "").tolist()
    return Table(columns, "Random effects:", index=groups)


def _correlations(model: FittedModel) -> list[Table]:
    shown = model.estimable(model.parametric)
    if not 1 < len(shown) <= MOST_CORRELATED:
        return []
    matrix, labels = model.covariance.select(shown).dense(), model.index(shown)
    with np.errstate(all="ignore"):
        matrix /= np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    cells = [
        [f"{x:.3f}" if j <= i else "" for j, x in enumerate(row[:-1])]
        for i, row in enumerate(matrix[1:])
    ]
    return [Table(cells, "Correlation of Fixed Effects:", index=labels[1:], columns=labels[:-1])]


def mixed_layout(model: FittedModel, own: SummaryLayout, coefficients: Table) -> SummaryLayout:
    """Keep the table of coefficients that the kind of model has, and set lme4's parts about it."""
    counts = {each.own.grouping: len(each.own.levels) for each in random_terms(model)}
    n_rows = model.solution.posed.total(lambda part: np.count_nonzero(part.row_weights))
    rows = f"Number of obs: {n_rows:,}"
    rows += f", events: {model.nobs:,}" if model.conventions.partial else ""
    groups = "; ".join(f"{name}, {count:,}" for name, count in counts.items())
    opening = [_criterion(model), *_scaled_residuals(model), _random_effects(model)]
    closing: list[str | Table] = [*_correlations(model)]
    if model.conventions.holds_extra:
        closing.insert(0, f"Theta: {significant(float(np.exp(model.params[-1])))}")
    heading = f"Fixed effects (t-tests use {df_method(model)}):"
    return replace(
        own,
        coefficients=Table(coefficients, heading if model.uncertainty else "Fixed effects:"),
        tests={},
        opening=[*opening, f"{rows}, groups: {groups}"],
        closing=closing,
    )
