"""Tests of whether groups share one survival curve."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from gamformula.errors import GamformulaError, listing
from gamformula.reports.frame import Frame
from gamformula.reports.numbers import p_value_text, significant
from gamformula.reports.summary import Report
from gamformula.reports.table import Table
from gamformula.survival.arguments import numbers
from gamformula.survival.gray import gray_test
from gamformula.survival.grouped_times import GroupedTimes, read_grouped_times
from gamformula.survival.histories import level_code
from gamformula.survival.logrank import LogRank, log_rank

MAX_GROUPS = 1_000
_MAX_GRAY_GROUPS = 50


@dataclass(frozen=True, eq=False, repr=False)
class SurvivalTest(Report):
    """A log-rank, G-rho or Gray's test.

    Attributes
    ----------
    statistic, df, p_value
        The chi-squared test.
    table
        Each group's size, and its observed and expected events, weighted where rho is not zero.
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
    cause: str | int | None = None,
    weights: Any = None,
    id: Any = None,
    subset: Any = None,
    na_action: str = "omit",
    env: Mapping[str, Any] | None = None,
    trusted: bool = True,
) -> SurvivalTest:
    """Test whether groups share one survival curve, or one cumulative incidence.

    Parameters
    ----------
    formula
        `Surv(time, status)` or `Surv(start, stop, status)`, against the variables whose
        combinations are the groups. With `strata()`, groups are compared within each stratum.
        A `cluster()` term brings a robust variance.
    rho
        Each event is weighted by the pooled survival curve to this power. Zero gives the log-rank
        test, and one gives Peto and Peto's, which stresses early differences.
    cause
        Where the event is a factor of competing risks, the level whose incidence Gray's test
        compares. `rho` then applies to one minus the pooled incidence.
    weights
        Whole numbers count subjects. Others are sampling weights, and bring a robust variance.
    id
        What joins the rows of one subject, as in `survfit`.
    data, subset, na_action, env, trusted
        As in `lm`.

    Examples
    --------
    >>> test = gf.survdiff("Surv(time, status) ~ sex", gf.datasets.load("lung"))
    >>> round(test.statistic, 2), test.df, round(test.p_value, 4)
    (10.33, 1, 0.0013)
    >>> pbc = gf.datasets.load("pbc")
    >>> round(gf.survdiff("Surv(time, factor(status)) ~ sex", pbc, cause="2").statistic, 2)
    2.53
    """
    power, *more = numbers("rho", rho)
    if more:
        raise GamformulaError(f"rho must be one number, not {rho!r:.60}.")
    rows = read_grouped_times(
        formula, data, weights, subset, na_action, env, trusted, stratified=True, id=id
    )
    return compare_groups(rows, power, cause)


def compare_groups(rows: GroupedTimes, rho: float = 0.0, cause: object = None) -> SurvivalTest:
    """Make the log-rank test or, if the event is a factor, Gray's."""
    groups, formula = rows.groups, rows.description.partition("\n")[0]
    most = _MAX_GRAY_GROUPS if rows.levels else MAX_GROUPS
    if not 2 <= len(groups.levels) <= most:
        raise GamformulaError(
            f"survdiff compares from 2 to {most:,} groups, but {formula} gives "
            f"{len(groups.levels):,}. Name a grouping variable outside strata()."
        )
    if not rows.event.any():
        raise GamformulaError(f"There are no events in {formula}. Check how the status is coded.")
    if rows.levels or cause is not None:
        found, title = _gray(rows, rho, cause)
    else:
        arguments = rows.start, rows.strata, rows.weights, rows.units
        found = log_rank(rows.time, rows.event, groups.codes, rho, *arguments)
        title = "G-rho test" if rho else "Log-rank test"
    title += f", rho = {rho:g}" if rho else ""
    title += "" if rows.units is None else ", with a robust variance"
    if not found.df:
        raise GamformulaError(
            f"The groups of {formula} cannot be compared: no event leaves a survivor while two "
            "groups are at risk in its stratum."
        )
    labels, squares = list(groups.levels), (found.observed - found.expected) ** 2
    sizes = np.bincount(groups.codes, rows.weights)
    with np.errstate(all="ignore"):
        columns = {
            "N": sizes if (sizes % 1).any() else sizes.astype(int),
            "Observed": found.observed,
            "Expected": found.expected,
            "(O-E)^2/E": squares / found.expected,
            "(O-E)^2/V": squares / found.variance.diagonal(),
        }
    table, p_value = Table(columns, index=labels), float(special.chdtrc(found.df, found.statistic))
    verdict = (
        f"Chisq= {significant(found.statistic)} on {found.df} degrees of freedom, "
        f"p= {p_value_text(p_value, 3)}"
    )
    parts = (f"{title}: {rows.description}", table, verdict)
    variance = Frame(found.variance, index=labels, columns=labels)
    return SurvivalTest(parts, found.statistic, found.df, p_value, table, variance)


def _gray(rows: GroupedTimes, rho: float, cause: object) -> tuple[LogRank, str]:
    code = 1 if cause is None and len(rows.levels) == 2 else level_code(rows.levels, cause)
    histories, name = rows.histories, rows.levels[code]
    assert histories is not None
    if len(left := np.unique(histories.current)) > 1:
        raise GamformulaError(
            "Gray's test compares competing first events, but subjects are followed in the states "
            f"{listing(repr(histories.states[state]) for state in left)}. Keep only the rows of "
            "the first, or compare transitions with coxph."
        )
    if not (is_cause := histories.reached == histories.states.index(name)).any():
        raise GamformulaError(f"There are no events of the cause {name!r}.")
    return gray_test(rows, is_cause, rho), f'Gray\'s test for "{name}"'
