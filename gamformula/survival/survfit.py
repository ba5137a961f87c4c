"""Curves of survival, or of states, for the groups of a formula."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gamformula.design.passes import is_dask
from gamformula.errors import GamformulaError, one_of, plural
from gamformula.survival.aalen_johansen import aalen_johansen
from gamformula.survival.arguments import Times, read_time
from gamformula.survival.estimate import ESTIMATORS, estimate_curve
from gamformula.survival.grouped_times import GroupedTimes, read_grouped_times
from gamformula.survival.merged_times import merged_times
from gamformula.survival.state_curves import StateCurves
from gamformula.survival.survival_curves import SurvivalCurves


def survfit(
    formula: str,
    data: Any,
    *,
    estimator: str = "kaplan-meier",
    conf_type: str = "log",
    level: float = 0.95,
    start_time: Times | None = None,
    id: Any = None,
    istate: Any = None,
    weights: Any = None,
    subset: Any = None,
    na_action: str = "omit",
    env: Mapping[str, Any] | None = None,
    trusted: bool = True,
) -> SurvivalCurves | StateCurves:
    """Estimate a survival curve for each group or, for competing risks, the chance of each state.

    Parameters
    ----------
    formula
        `Surv(time, status)` or `Surv(start, stop, status)`, against `1` or the variables whose
        combinations are the groups. A `cluster()` term brings robust standard errors. If the
        status is a factor, its first level is censoring and the others are states, whose curves
        are Aalen and Johansen's.
    estimator
        `"kaplan-meier"`, or `"nelson-aalen"` for the exponential of minus the cumulative hazard.
    conf_type
        The scale on which limits are symmetric: `"log"`, `"log-log"`, `"plain"`, `"logit"` or
        `"arcsin"`; or `"none"`.
    level
        The coverage of the limits.
    start_time
        A landmark: the curves start then, among those who are still followed.
    id
        What joins the rows of one subject: a column, an expression or an array, as for `weights`.
    istate
        The state in which each row starts, if subjects do not all enter in the same one.
    weights
        Whole numbers count subjects. Others are sampling weights, and bring robust standard errors.
    data, subset, na_action, env, trusted
        As in `lm`. A Dask frame takes no `id`, `istate` or `cluster()`.

    Examples
    --------
    >>> gf.survfit("Surv(time, status) ~ sex", gf.datasets.load("lung"))
    Kaplan-Meier curves: Surv(time, status) ~ sex
    <BLANKLINE>
             n  events  median  0.95LCL  0.95UCL
    sex=1  138     112     270      212      310
    sex=2   90      53     426      348      550
    """
    one_of("estimator", estimator, ESTIMATORS)
    rows = (merged_times if is_dask(data) else read_grouped_times)(
        formula, data, weights, subset, na_action, env, trusted, id=id, istate=istate
    )
    if rows.histories and estimator != "kaplan-meier":
        raise GamformulaError("estimator= belongs to one kind of event, and this one is a factor.")
    has_start, origin, landmark = rows.start is not None, _origin(rows), ""
    if start_time is not None:
        origin = read_time("start_time", start_time, dates=has_start)
        if origin < 0:
            raise GamformulaError(f"start_time must be 0 or later, not {origin:g}.")
        landmark = f"Among those still followed at {origin:g}\n"
    rows = rows.since(origin) if origin else rows
    units = rows.units
    if units is None and rows.histories and id is not None:
        units = rows.histories.subject
    groups, order = tuple(rows.groups.levels), np.argsort(rows.groups.codes, kind="stable")
    parts = map(
        replace(rows, units=units).take,
        np.split(order, np.cumsum(np.bincount(rows.groups.codes))[:-1]),
    )
    n_units = 0 if units is None else int(units.max()) + 1
    # Groups that share a cluster or a subject have errors in common.
    correlated = units is not None and len(np.unique(units)) < len(
        np.unique(rows.groups.codes * n_units + units)
    )
    shared: dict[str, Any] = {"takes_dates": has_start, "correlated": correlated, "rows": rows}
    name = "Aalen-Johansen curves" if rows.histories else estimator.title()
    name += "" if rows.histories else f" {plural(len(groups), 'curve')}"
    shown = groups, f"{name}: {rows.description}\n{landmark}", conf_type, level
    if rows.histories is None:
        curves = tuple(
            estimate_curve(
                estimator,
                own.time,
                own.event,
                own.weights,
                own.start,
                own.units,
                n_units,
                origin,
                own.unit_weights,
                own.n_records,
            )
            for own in parts
        )
        return SurvivalCurves(curves, *shown, **shared)
    chances = tuple(aalen_johansen(own, origin, n_units) for own in parts)
    states = rows.histories.states
    return StateCurves(chances, *shown, states=states, censoring=rows.levels[0], **shared)


def _origin(rows: GroupedTimes) -> float:
    """When curves start, as in R. Late entry into several states puts it at the first event."""
    if rows.histories is None or rows.start is None:
        return 0.0
    order = np.argsort(rows.start, kind="stable")
    first = order[np.unique(rows.histories.subject[order], return_index=True)[1]]
    if np.ptp(rows.start[first]) and np.ptp(rows.histories.current[first]) and rows.event.any():
        return float(rows.time[rows.event].min())
    return float(rows.start.min())
