"""Grambsch and Therneau's score test of proportional hazards."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from gamformula.arrays import Flags, Floats
from gamformula.errors import GamformulaError, one_of
from gamformula.likelihoods.cox import Cox
from gamformula.likelihoods.risk_sets import RiskSets
from gamformula.solvers.covariance import inverse_form, invert_damped
from gamformula.solvers.newton import curvature
from gamformula.solvers.solution import Solution

Transform = str | Callable[[Floats], Floats]


def _kaplan_meier(cox: Cox, live: Flags) -> Floats:
    """One less the survival curve of all strata together, just before each distinct time."""
    follow_up = replace(cox.follow_up, strata=None).take(np.flatnonzero(live))
    pooled = RiskSets.of(follow_up, cox.is_event[live])
    fallen = np.zeros(len(follow_up.times))
    fallen[pooled.ranks[1:]] = 1 - np.cumprod(1 - pooled.n_events / pooled.sizes)[:-1]
    return fallen


def time_scale(cox: Cox, transform: Transform) -> Floats:
    """Transform the time of each risk set."""
    times, ranks = cox.set_times, cox.sets.ranks
    live = np.ones(len(cox.is_event), dtype=bool) if cox.weights is None else cox.weights > 0
    if callable(transform):
        scale = np.asarray(transform(times), dtype=float)
    elif one_of("transform", transform, ("km", "rank", "identity", "log")) == "km":
        scale = _kaplan_meier(cox, live)[ranks]
    elif transform == "rank":
        counts = np.bincount(cox.follow_up.stop[live])
        scale = (np.cumsum(counts) - (counts - 1) / 2)[ranks]
    else:
        scale = np.log(times) if transform == "log" else times
    if scale.shape != times.shape or not np.isfinite(scale).all():
        raise GamformulaError(
            f"transform must give one finite number for each event time, from {times.min():g} to"
            f' {times.max():g}. Try transform="km" or "rank".'
        )
    if not np.ptp(scale) > 0:
        raise GamformulaError(
            "Proportional hazards cannot be tested: every event has the same transformed time."
        )
    return scale


def trend_tests(
    cox: Cox, solution: Solution, scale: Floats, directions: Mapping[str, Floats]
) -> pd.DataFrame:
    """Test whether coefficients drift with `scale`, for each group of them and then for all.

    `directions` holds each group's directions in the working parameters, shape (parameters, d).
    """
    scale = scale - scale[cox.sets.event_sets].mean()
    scale /= np.abs(scale).max()
    once, twice = (cox.evaluate_scaled(solution.at, scale**power) for power in (1, 2))
    own = cox.evaluate_scaled(solution.at, np.ones(len(scale))).information
    inverse = invert_damped(curvature(solution.working, own))[0]
    every = np.hstack(list(directions.values()))
    cross, score = (once.information @ every).T, once.score @ every
    variance = every.T @ (twice.information @ every) - inverse.of_combinations(cross)
    ends = np.cumsum([0, *(group.shape[1] for group in directions.values())])
    spans = [*map(slice, ends, ends[1:]), slice(None)]
    tests = [inverse_form(variance[span, span], score[span]) for span in spans]
    table = pd.DataFrame(tests, index=[*directions, "GLOBAL"], columns=["chisq", "df"])
    return table.assign(p=chdtrc(table["df"].where(table["df"] > 0), table["chisq"]))
