"""The two likelihoods of a latent variable, against SciPy's densities."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from gamformula.design.matrix import CHUNK_ROWS, Design
from gamformula.design.values import Factor
from gamformula.errors import GamformulaError
from gamformula.likelihoods.accelerated import DISTRIBUTIONS, Accelerated
from gamformula.likelihoods.base import Point
from gamformula.likelihoods.ordinal import LINKS, Ordinal


@pytest.fixture(autouse=True)
def _silent():
    with np.errstate(all="ignore"):
        yield


def example(name, n=60, stratified=False):
    rng = np.random.default_rng(1)
    design, offset = Design.of_columns(rng.normal(size=(2, n))), rng.normal(size=n) / 3
    weights = rng.integers(0, 4, n) / 2
    if name in LINKS:
        likelihood = Ordinal(name, rng.integers(0, 4, n), tuple("abcd"), weights)
        extra = [-0.8, 0.1, 1.2]
    else:
        time, status = rng.exponential(size=n), rng.integers(0, 4, n)
        low, high = time * (status != 2), time * np.array([np.inf, 1, 1, 1.7])[status]
        strata = Factor(np.arange(n) % 2, ("a", "b")) if stratified else None
        likelihood = Accelerated(name, low, high, weights, strata)
        extra = [0.3, -0.2][: len(likelihood.extra_names)]
    return likelihood, Point(design, offset, np.array([0.4, -0.3, *extra]))


CASES = [(name, False) for name in [*LINKS, *DISTRIBUTIONS]] + [("weibull", True)]
each_case = pytest.mark.parametrize(("name", "stratified"), CASES)


@each_case
def test_weights_are_repeated_rows_across_chunks(name, stratified):
    likelihood, at = example(name, CHUNK_ROWS + 50, stratified)
    rows = np.repeat(np.arange(at.design.n_rows), (2 * likelihood.weights).astype(int))
    repeated = replace(likelihood.take(rows), weights=None).evaluate(at.take(rows))
    weighted = likelihood.evaluate(at)
    assert_allclose(repeated.deviance, 2 * weighted.deviance)
    assert_allclose(repeated.information.dense(), 2 * weighted.information.dense())


@pytest.mark.parametrize("dist", DISTRIBUTIONS)
def test_log_likelihood_is_that_of_the_times(dist):
    likelihood, at = example(dist)
    scale, sigma = np.exp(at.eta()), np.exp(0.3)
    times = {
        "weibull": stats.weibull_min(1 / sigma, scale=scale),
        "exponential": stats.expon(scale=scale),
        "loglogistic": stats.fisk(1 / sigma, scale=scale),
        "lognormal": stats.lognorm(sigma, scale=scale),
    }[dist]
    low, high = likelihood.low, likelihood.high
    each = np.where(low == high, times.logpdf(low), np.log(times.cdf(high) - times.cdf(low)))
    assert_allclose(likelihood.loglik(at), likelihood.weights @ each)


def test_thresholds_out_of_order_have_no_likelihood():
    likelihood, at = example("logit")
    likelihood = replace(likelihood, codes=np.where(likelihood.codes == 1, 0, likelihood.codes))
    crossed = replace(at, params=np.array([0, 0, 0.5, 0.4, 1]))
    assert likelihood.evaluate(crossed).deviance == np.inf


@pytest.mark.parametrize("link", LINKS)
def test_drawn_levels_have_the_fitted_chances(link):
    likelihood, at = example(link, 20_000)
    rng = np.random.default_rng(2)
    with pytest.raises(GamformulaError, match="weight"):
        likelihood.simulate(at, 1.0, rng)
    drawn = replace(likelihood, weights=None).simulate(at, 1.0, rng)
    chances = likelihood.fitted(at)
    assert_allclose(chances.sum(axis=1), 1)
    assert_allclose(np.bincount(drawn.codes) / 20_000, chances.mean(axis=0), atol=0.012)


@pytest.mark.parametrize("side", ["right", "left"])
def test_drawn_times_are_censored_as_the_data_were(side):
    rng, n = np.random.default_rng(3), 20_000
    time, end = rng.weibull(2, n), rng.uniform(0, 2, n)
    if side == "right":
        data = Accelerated("weibull", np.minimum(time, end), np.where(time > end, np.inf, time))
    else:
        data = Accelerated("weibull", np.where(time < end, 0, time), np.maximum(time, end))
    truth = Point(Design.of_columns(np.ones((1, n))), None, np.array([0, np.log(0.5)]))
    drawn = data.simulate(truth, 1.0, rng)
    assert stats.ks_2samp(data.low, drawn.low).pvalue > 0.01
    assert stats.ks_2samp(data.high, drawn.high).pvalue > 0.01
    assert np.mean(drawn.low + drawn.high != data.low + data.high) > 0.4


def test_interval_censoring_cannot_be_drawn():
    likelihood, at = example("weibull")
    with pytest.raises(GamformulaError, match="Interval"):
        likelihood.simulate(at, 1.0, np.random.default_rng(0))


def test_only_rows_with_an_open_end_escape():
    weights = np.array([1, 1, 1, 1, 0.0])
    times = Accelerated(
        "weibull", np.array([1, 1, 0, 1, 1.0]), np.array([1, np.inf, 1, 2, 1]), weights
    )
    assert_array_equal(times.escapes(), [0, 1, -1, 0, np.nan])
    levels = Ordinal("logit", np.array([1, 2, 0, 1, 0]), tuple("abc"), weights)
    assert_array_equal(levels.escapes(), [0, 1, -1, 0, np.nan])
