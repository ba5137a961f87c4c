"""Curves, tests and splits on arrays, against their definitions written out naively."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from gamformula.survival.estimate import ESTIMATORS, estimate_curve
from gamformula.survival.logrank import log_rank
from gamformula.survival.split import split_follow_up

seeds = st.integers(0, 10_000)


def sample(seed, n=40):
    rng = np.random.default_rng(seed)
    start = rng.integers(0, 4, n).astype(float)
    return rng, start, start + rng.integers(1, 12, n), rng.random(n) < 0.7


def uncensored(time):
    return estimate_curve("kaplan-meier", time, np.ones(len(time), bool), np.ones(len(time)))


@given(seeds)
def test_product_limit_with_late_entry(seed):
    rng, start, time, event = sample(seed)
    weights = rng.uniform(0.1, 3, len(time))
    curve = estimate_curve("kaplan-meier", time, event, weights, start)
    at_risk = np.array([weights[(start < t) & (t <= time)].sum() for t in curve.time])
    deaths = np.array([weights[event & (time == t)].sum() for t in curve.time])
    assert_allclose(curve.n_risk, at_risk)
    assert_allclose(curve.surv, np.cumprod(1 - deaths / at_risk), atol=1e-14)
    assert_allclose(curve.cumhaz, np.cumsum(deaths / at_risk))


@given(st.lists(st.integers(1, 20), min_size=1, max_size=30))
def test_without_censoring_the_usual_statistics_return(values):
    time, p = np.array(values, float), np.array([0.25, 0.5, 0.9])
    curve = uncensored(time)
    expected = np.quantile(time, p, method="averaged_inverted_cdf")
    assert_allclose(curve.crossings(curve.surv, p), expected)
    mean_and_se = time.mean(), time.std() / np.sqrt(len(time))
    assert_allclose(curve.restricted_mean(time.max()), mean_and_se, atol=1e-12)
    surv = curve.surv[:-1]
    assert_allclose(surv * curve.log_se[:-1], np.sqrt(surv * (1 - surv) / len(time)))


@pytest.mark.parametrize("estimator", ESTIMATORS)
@given(seed=seeds)
def test_jackknife_sums_squared_derivatives_in_the_weights(estimator, seed):
    rng, start, time, event = sample(seed)
    event &= time < time.max()
    weights, units, h = rng.uniform(0.5, 2, len(time)), rng.integers(0, 9, len(time)), 1e-6

    def surv(unit, step):
        return estimate_curve(
            estimator, time, event, weights * (1 + step * (units == unit)), start
        ).surv

    squares = sum(((surv(unit, h) - surv(unit, -h)) / (2 * h)) ** 2 for unit in range(9))
    curve = estimate_curve(estimator, time, event, weights, start, units)
    assert_allclose(curve.surv * curve.log_se, np.sqrt(squares), atol=1e-7)


def test_a_limit_that_turns_back_is_read_at_its_first_crossing():
    curve = uncensored(np.arange(1.0, 6))
    heights = np.array([0.9, 0.4, 0.45, 0.6, np.nan])
    assert_array_equal(curve.crossings(heights, np.array([0.5, 0.7])), [2, np.nan])


@given(seeds)
def test_log_rank_of_two_groups_is_scipy_s(seed):
    _, _, time, event = sample(seed)
    groups = np.arange(len(time)) % 2
    sides = [
        stats.CensoredData.right_censored(time[groups == g], ~event[groups == g]) for g in (0, 1)
    ]
    expected = stats.logrank(*sides).statistic ** 2
    assert_allclose(log_rank(time, event, groups).statistic, expected, atol=1e-12)


@given(seeds, st.sampled_from([0, 0.5, 1]))
def test_strata_add_and_splitting_changes_nothing(seed, rho):
    rng, start, time, event = sample(seed)
    groups, strata = np.arange(40) % 3, np.arange(40) % 2
    whole = log_rank(time, event, groups, rho, start, strata)
    parts = [
        log_rank(time[k], event[k], groups[k], rho, start[k]) for k in (strata == 0, strata == 1)
    ]
    assert_allclose(whole.variance, parts[0].variance + parts[1].variance)
    assert_allclose(whole.expected, parts[0].expected + parts[1].expected)
    cut = split_follow_up(start, time, np.unique(rng.integers(0, 15, 4)))
    row = cut.row
    split = log_rank(cut.stop, event[row] & cut.is_last, groups[row], rho, cut.start, strata[row])
    assert_allclose(split.statistic, whole.statistic)


def test_a_group_that_is_never_at_risk_costs_a_degree_of_freedom():
    time, groups = np.array([1.0, 2, 3, 4, 5]), np.array([0, 1, 2, 1, 2])
    result = log_rank(time, time > 1, groups)
    assert result.df == 1
    assert_allclose(result.statistic, log_rank(time[1:], time[1:] > 1, groups[1:] - 1).statistic)


def test_cuts_at_the_ends_make_no_empty_episode():
    cut = split_follow_up(np.array([0, 2, 0.0]), np.array([5, 7, np.nan]), np.array([2.0, 5]))
    assert_array_equal(cut.row, [0, 0, 1, 1, 2])
    assert_array_equal(cut.start, [0, 2, 2, 5, 0])
    assert_array_equal(cut.stop, [2, 5, 5, 7, np.nan])
    assert_array_equal(cut.period, [1, 2, 2, 3, 1])
