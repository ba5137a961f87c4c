"""The tables of a pooled fit: its coefficients, and Wald tests of its terms."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Integers
from gamformula.errors import GamformulaError
from gamformula.fitting.model import FittedModel, SummaryLayout
from gamformula.inference.rubin import PooledUncertainty, pooled_test
from gamformula.inference.tails import cutoffs, f_tail
from gamformula.reports.numbers import p_value_text, significant
from gamformula.reports.table import Table
from gamformula.tools.mixed_summary import variance_text

F_COLUMNS = ["Df", "DenDF", "F value", "Pr(>F)"]


def _rules(model: FittedModel) -> PooledUncertainty:
    return cast(PooledUncertainty, model.uncertainty)


def shown_parameters(model: FittedModel) -> Integers:
    """The coefficients that have estimates, and any scale or thresholds."""
    return model.estimable(model.parametric if model.conventions.holds_extra else model.nameable)


def columns_test(model: FittedModel, columns: Integers) -> list[float]:
    """The `F_COLUMNS` of the test that these coefficients are zero."""
    if not len(columns := model.estimable(columns)):
        return [0, np.nan, np.nan, np.nan]
    weights = (columns[:, None] == np.arange(columns.max() + 1)).astype(float)
    ratio, left = _rules(model).f_test(weights, model.params[columns])
    return [len(columns), left, ratio, float(f_tail(ratio, len(columns), left))]


def penalised_test(model: FittedModel, label: str, tables: Sequence[pd.DataFrame]) -> list[float]:
    """The same for a penalised term, from each frame's own row of `drop1`."""
    columns = model.recipe.term_columns[label]
    edf = [each.solution.edf_by_parameter[columns].sum() for each in model.members]
    df = float(np.mean(edf)) + sum(c.edf for c in model.estimates.curves if c.label == label)
    p_values = [table.filter(like="Pr(").loc[label].iloc[0] for table in tables]
    ratio, left, p_value = pooled_test(np.array(p_values), df)
    return [df, left, ratio, p_value]


def check_test(test: str | None) -> None:
    """Refuse the tests that Rubin's rules do not give."""
    if test not in (None, "F", "Wald"):
        raise GamformulaError(
            f"A pooled fit has no one likelihood, so it has no {test} test. Leave test= out, for "
            "the F form of Wald's test."
        )


def pooled_smooths(tables: Sequence[Table]) -> Table:
    """Pool the single fits' tables of smooth terms. Degrees of freedom are their means."""
    values: Floats = np.array([table.to_numpy(float) for table in tables])
    pooled = Table(values.mean(axis=0), index=tables[0].index, columns=tables[0].columns)
    pooled.heading = "Smooth terms (pooled F tests):"
    for row, label in enumerate(pooled.index):
        p_values, p_nonlinear = (
            values[:, row, list(pooled.columns).index(name)] for name in ("p_value", "p_nonlinear")
        )
        edf = pooled["edf"].iloc[row]
        ratio, _, p_value = pooled_test(p_values, edf)
        found = ratio, p_value, pooled_test(p_nonlinear, edf - 1)[2]
        pooled.loc[label, ["statistic", "p_value", "p_nonlinear"]] = found
    return pooled


def pooled_layout(model: FittedModel, wald: pd.DataFrame) -> SummaryLayout:
    """Lay out the summary, given the Wald tests of `shown_parameters`."""
    shown, rules = shown_parameters(model), _rules(model)
    table = Table(wald.assign(fmi=rules.missing_information(rules.root[shown])), "Coefficients:")
    closing: list[str | Table] = []
    slopes = model.estimable(model.parametric)[int(model.recipe.intercept) :]
    if model.kind.ratio and len(slopes):
        own = table.loc[model.index(slopes)]
        reach = cutoffs(0.95, own["df"].to_numpy()) * own["Std. Error"].to_numpy()
        with np.errstate(over="ignore"):
            ratios = np.exp(model.params[slopes, None] + np.outer(reach, [0, -1, 1]))
        columns = [model.kind.ratio, "lower .95", "upper .95"]
        closing.append(Table(ratios, index=own.index, columns=columns))
    lines, tests = [f"nobs {significant(model.nobs, 7)}, edf {significant(model.edf)}"], {}
    if model.recipe.bars:
        lines.append(f"Standard deviations: {variance_text(model)}")
    elif len(slopes) and not model.recipe.smooths:
        df, left, ratio, p_value = columns_test(model, slopes)
        tests["F"] = ratio, df, p_value
        lines.append(
            f"F-statistic: {significant(ratio)} on {df} and {significant(left)} DF,  "
            f"p-value: {p_value_text(p_value)}"
        )
    lines.append("fmi is the fraction of the information that the missing values held.")
    return SummaryLayout(table, tests=tests, closing=[*closing, "\n".join(lines)])
