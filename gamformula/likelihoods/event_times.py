"""Draw new event times from a fitted baseline hazard, keeping the pattern of censoring."""

from dataclasses import replace

import numpy as np

from gamformula.arrays import Flags, Floats, Integers
from gamformula.likelihoods.base import Point
from gamformula.likelihoods.risk_sets import FollowUp, RiskSets, group_maxima
from gamformula.likelihoods.time_varying import TimeColumns, log_risks, windows


def _first_passage(
    sets: RiskSets, jumps: Floats, low: Integers, high: Integers, levels: Floats
) -> Integers:
    """Find the set in low..high at which jumps summed from `low` pass each level, or high + 1."""
    running = sets.accumulate(np.append(jumps, 0))
    levels = levels + np.where(low == sets.heads[low], 0, running[low - 1])
    low, high = low.copy(), high + 1
    while (unsettled := low < high).any():
        middle = (low + high) // 2
        passed = running.take(middle, mode="clip") > levels
        high = np.where(unsettled & passed, middle, high)
        low = np.where(unsettled & ~passed, middle + 1, low)
    return low


def censoring_ranks(follow_up: FollowUp, is_event: Flags, rng: np.random.Generator) -> Integers:
    """Keep the times of censoring that were seen, and draw the others from their own curve."""
    strata = np.zeros_like(follow_up.stop) if follow_up.strata is None else follow_up.strata
    ends = group_maxima(follow_up.stop.astype(float), strata, strata.max() + 1)
    limits = ends[strata].astype(np.intp)
    censored = RiskSets.of(follow_up, ~is_event)
    # An event hides a censoring at the same time or later.
    low, high = censored.within(follow_up, follow_up.stop - 1, limits)
    chances = censored.n_events / np.maximum(censored.sizes, 1)
    jumps = -np.log1p(-np.minimum(chances, 1 - 1e-15))
    hit = _first_passage(censored, jumps, low, high, rng.exponential(size=len(low)))
    limits[hit <= high] = censored.ranks[hit[hit <= high]]
    return np.where(is_event, limits, follow_up.stop)


def _varying_passage(
    at: Point, times: Floats, log_hazard: Floats, low: Integers, high: Integers, levels: Floats
) -> Integers:
    """`_first_passage`, where each row's relative risk changes with time."""
    columns = TimeColumns.of(at.design, times)
    eta, slopes = columns.predictors(at)
    baseline = log_hazard + columns.centres @ slopes
    hit, levels = high + 1, levels.copy()
    for span, rows in windows(low, high, len(times)):
        covariates = columns.covariates[:, rows]
        table = log_risks(eta[rows], covariates, slopes, low[rows], high[rows], span)
        running = np.exp(table + baseline[span, None]).cumsum(axis=0)
        passed = running > levels[rows]
        new = passed[-1] & (levels[rows] >= 0)
        hit[rows[new]] = span.start + passed.argmax(axis=0)[new]
        levels[rows] -= running[-1]
    return hit


def draw_follow_up(
    follow_up: FollowUp,
    is_event: Flags,
    sets: RiskSets,
    log_hazard: Floats,
    at: Point,
    rng: np.random.Generator,
) -> tuple[FollowUp, Flags]:
    """Follow each row from its entry until a drawn event or its censoring, whichever is first."""
    limits = censoring_ranks(follow_up, is_event, rng)
    start = np.full_like(limits, -1) if follow_up.start is None else follow_up.start
    low, high = sets.within(follow_up, start, limits)
    levels = rng.exponential(size=len(limits))
    if at.design.time_blocks:
        hit = _varying_passage(at, follow_up.times[sets.ranks], log_hazard, low, high, levels)
    else:
        largest = group_maxima(log_hazard, sets.heads[:-1], len(sets) + 1)[sets.heads]
        jumps = np.exp(log_hazard - largest[:-1])
        hit = _first_passage(sets, jumps, low, high, levels * np.exp(-at.eta() - largest[low]))
    limits[hit <= high] = sets.ranks[hit[hit <= high]]
    return replace(follow_up, stop=limits), hit <= high
