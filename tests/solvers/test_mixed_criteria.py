"""Every criterion for variances, against dense algebra and finite differences."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import gamformula as gf
from gamformula.fit import model_of

rng = np.random.RandomState(2)
g, h, x = np.arange(200) // 10, np.arange(200) % 7, rng.normal(size=200)
eta = x + rng.normal(size=20)[g] + 0.8 * rng.normal(size=20)[g] * x + rng.normal(size=7)[h]
DATA = pd.DataFrame({"g": g, "h": h, "x": x, "y": eta + rng.normal(size=200)}).assign(
    b=1 * (eta + rng.normal(size=200) > 0),
    t=rng.gamma(3, np.exp(eta / 2)),
    n=rng.poisson(rng.gamma(2, np.exp(eta / 2))),
    w=rng.uniform(0.5, 2, 200),
)
FITS = {
    "REML": lambda: gf.lmer("y ~ x + (x | g) + (1 | h)", DATA, weights="w"),
    "ML": lambda: gf.lmer("y ~ x + (x | g)", DATA, reml=False),
    "probit": lambda: gf.glm("b ~ x + (x | g) + (1 | h)", DATA, family=gf.binomial("probit")),
    "gamma": lambda: gf.glm("t ~ s(x, 3) + (x | g)", DATA, family=gf.gamma("log")),
    "gamma by quadrature": lambda: gf.glmer("t ~ x + (1|g)", DATA, family=gf.gamma("log"), n_agq=4),
    "counts by quadrature": lambda: gf.glmer("n ~ x + (0 + x | g)", DATA, family="nb", n_agq=3),
    "survreg": lambda: gf.survreg("Surv(t, w > 0.8) ~ x + (x | g)", DATA),
    "polr": lambda: gf.polr("cut(y, 3) ~ x + (1 | g)", DATA, link="cloglog"),
    "Cox": lambda: gf.coxph("Surv(t, w > 0.8) ~ x + (x | g)", DATA),
}


@pytest.fixture(scope="module", params=FITS)
def best(request):
    return model_of(FITS[request.param]()).solution.variances.optimum


@settings(max_examples=4)
@given(seed=st.integers(0, 999))
def test_the_gradient_is_that_of_the_value(best, seed):
    rng, shape, surface = np.random.default_rng(seed), best.shape, best.surface
    away, step = (best.minimum.scale @ rng.normal(size=len(best.examined)) for _ in range(2))
    x = best.examined + away
    judged = surface.judge(*shape.unpack(x))
    up, down = (surface.value(*shape.unpack(x + side * 1e-3 * step)) for side in (1, -1))
    slope = shape.pack(judged.by_factor, judged.by_rest) @ step
    assert_allclose(slope, (up - down) / 2e-3, atol=2e-3)


def test_the_hessian_is_that_of_the_value(best):
    x = best.shape.pack(best.factors, best.rest)
    step = 0.05 * best.minimum.scale.sum(axis=1) / np.sqrt(len(x))
    up, down = (best.surface.value(*best.shape.unpack(x + side * step)) for side in (1, -1))
    assert min(up, down) > best.value
    assert_allclose(up + down - 2 * best.value, 0.05**2, rtol=0.02)


def test_the_likelihood_is_that_of_one_normal_vector():
    fit = gf.lmer("y ~ x + (x | g) + (1 | h)", DATA, weights="w", reml=False)
    level, slope, both, crossed, residual = fit.var_corr["vcov"]
    within = level + slope * np.outer(x, x) + both * np.add.outer(x, x)
    whole = within * (g[:, None] == g) + crossed * (h[:, None] == h) + np.diag(residual / DATA.w)
    design = np.column_stack([np.ones(200), x])
    assert_allclose(fit.loglik, stats.multivariate_normal(design @ fit.coef, whole).logpdf(DATA.y))
    assert_allclose(fit.vcov, np.linalg.inv(design.T @ np.linalg.solve(whole, design)))
