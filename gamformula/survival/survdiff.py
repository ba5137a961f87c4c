"""Tests of whether groups share one survival curve."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from gamformula.errors import GamformulaError
from gamformula.reports.frame import Frame
from gamformula.reports.numbers import p_value_text, significant
from gamformula.reports.summary import Report
from gamformula.reports.table import Table
from gamformula.survival.arguments import numbers
from gamformula.survival.grouped_times import read_grouped_times
from gamformula.survival.logrank import log_rank

MAX_GROUPS = 1_000


@dataclass(frozen=True, eq=False, repr=False)
class SurvivalTest(Report):
    """A log-rank or G-rho test.

    Attributes
    ----------
    statistic, df, p_value
        The chi-squared test.
    table
        Each group's rows, and its observed and expected events, weighted where rho is not zero.
    variance
        The covariance of observed less expected events.
    """

    statistic: float
    df: int
    p_value: float
    table: Table
    variance: Frame


def survdiff(
    formula: str,
    data: Any,
    *,
    rho: float = 0,
    subset: Any = None,
    na_action: str = "omit",
    env: Mapping[str, Any] | None = None,
    trusted: bool = True,
) -> SurvivalTest:
    """Test whether groups share one survival curve.

    Parameters
    ----------
    formula
        `Surv(time, status)` or `Surv(start, stop, status)`, against the variables whose
        combinations are the groups. With `strata()`, groups are compared within each stratum.
    rho
        Each event is weighted by the pooled survival curve to this power. Zero gives the log-rank
        test, and one gives Peto and Peto's, which stresses early differences.
    data, subset, na_action, env, trusted
        As in `lm`.

    Examples
    --------
    >>> test = gf.survdiff("Surv(time, status) ~ sex", gf.datasets.load("lung"))
    >>> round(test.statistic, 2), test.df, round(test.p_value, 4)
    (10.33, 1, 0.0013)
    """
    power, *more = numbers("rho", rho)
    if more:
        raise GamformulaError(f"rho must be one number, not {rho!r:.60}.")
    rows = read_grouped_times(formula, data, None, subset, na_action, env, trusted, stratified=True)
    groups = rows.groups
    if rows.cluster is not None:
        raise GamformulaError("survdiff takes no cluster(). coxph gives a test that allows for it.")
    if not 2 <= len(groups.levels) <= MAX_GROUPS:
        raise GamformulaError(
            f"survdiff compares from 2 to {MAX_GROUPS:,} groups, but {formula} gives "
            f"{len(groups.levels):,}. Name a grouping variable outside strata()."
        )
    if not rows.event.any():
        raise GamformulaError(f"There are no events in {formula}. Check how the status is coded.")
    found = log_rank(rows.time, rows.event, groups.codes, power, rows.start, rows.strata)
    if not found.df:
        raise GamformulaError(
            f"The groups of {formula} cannot be compared: no event leaves a survivor while two "
            "groups are at risk in its stratum."
        )
    labels, squares = list(groups.levels), (found.observed - found.expected) ** 2
    with np.errstate(all="ignore"):
        columns = {
            "N": np.bincount(groups.codes),
            "Observed": found.observed,
            "Expected": found.expected,
            "(O-E)^2/E": squares / found.expected,
            "(O-E)^2/V": squares / found.variance.diagonal(),
        }
    table, p_value = Table(columns, index=labels), float(special.chdtrc(found.df, found.statistic))
    title = f"G-rho test, rho = {power:g}" if power else "Log-rank test"
    verdict = (
        f"Chisq= {significant(found.statistic)} on {found.df} degrees of freedom, "
        f"p= {p_value_text(p_value, 3)}"
    )
    parts = (f"{title}: {rows.description}", table, verdict)
    variance = Frame(found.variance, index=labels, columns=labels)
    return SurvivalTest(parts, found.statistic, found.df, p_value, table, variance)
