"""GLM likelihoods against SciPy's densities."""

import numpy as np
import pytest
from scipy import integrate, stats

import gamformula as gf
from gamformula.likelihoods.densities import tweedie_loglik

RNG = np.random.default_rng(3)
WEIGHTS, COUNTS = RNG.integers(0, 4, 40).astype(float), RNG.poisson(2, 40).astype(float)


@pytest.mark.parametrize(
    ("family", "density"),
    [
        (gf.poisson(), lambda y: stats.poisson.logpmf(y, 2)),
        (gf.gamma(), lambda y: stats.gamma.logpdf(y, 4, scale=0.5)),
        (gf.inverse_gaussian(), lambda y: stats.invgauss.logpdf(y, 0.5, scale=4)),
        (gf.negative_binomial(3), lambda y: stats.nbinom.logpmf(y, 3, 0.6)),
    ],
)
def test_log_likelihoods(family, density):
    y = COUNTS + 1
    assert family.loglik(y, np.full(40, 2.0), WEIGHTS, 0.25) == pytest.approx(WEIGHTS @ density(y))


@pytest.mark.parametrize(("power", "dispersion"), [(1.2, 1.0), (1.5, 0.01), (1.7, 0.5)])
def test_the_tweedie_density_sums_to_one(power, dispersion):
    def density(y):
        return np.exp(tweedie_loglik(power, np.array([y]), np.full(1, 2.0), np.ones(1), dispersion))

    total = density(0.0) + integrate.quad(density, 0, 40, points=[1, 2, 3])[0]
    assert total == pytest.approx(1, abs=1e-6)


def test_a_users_family_and_link_equal_the_built_in_ones():
    link = gf.Link("mine", np.log, np.exp, np.exp)
    family = gf.Family(
        "mine",
        link,
        variance=lambda mu: mu**2,
        deviance=lambda y, mu: 2 * (y / mu - 1 - np.log(y / mu)),
        mean_range=(0, np.inf),
    )
    cars = gf.datasets.load("mtcars")
    mine, known = (gf.glm("mpg ~ wt", cars, family=each) for each in (family, gf.gamma("log")))
    assert mine.confint().to_numpy() == pytest.approx(known.confint().to_numpy())
    assert np.isnan(mine.aic)


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: gf.binomial("logist"), "logit"),
        (lambda: gf.negative_binomial("log"), "link="),
        (lambda: gf.tweedie(0.5), "at least 1"),
        (lambda: gf.quasi(variance="mu^4"), "mu\\^3"),
        (lambda: gf.glm("y ~ 1", {"y": [1]}, family="poison"), "Did you mean 'poisson'"),
    ],
)
def test_bad_families(make, named):
    with pytest.raises(gf.GamformulaError, match=named):
        make()
