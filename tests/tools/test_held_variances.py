"""Tests of terms beside automatic smooths and random effects."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gamformula as gf

RANDOM = 's(g, bs = "re")'


def trial(seed=1, effect=1.2, groups=24):
    """`arm` differs only between the groups, and `x` within them."""
    rng = np.random.RandomState(seed)
    g = np.repeat(np.arange(groups), 6)
    x = rng.uniform(size=len(g)).round(4)
    eta = effect * (g % 2) + np.sin(4 * x) + rng.normal(size=groups)[g]
    columns = {
        "y": (eta + rng.normal(0, 0.5, len(g))).round(4),
        "count": rng.poisson(np.exp(eta) * rng.gamma(4, 0.25, len(g))),
        "time": rng.exponential(np.exp(-eta)),
    }
    return pd.DataFrame(columns).assign(x=x, arm=g % 2, g=[f"g{k}" for k in g])


def test_the_test_is_that_of_mgcvs_summary(r):
    data = trial()[["y", "x", "arm", "g"]]
    formula = f"y ~ s(x) + arm + {RANDOM}"
    expected = r(f"summary(mgcv::gam({formula}, data = d, method = 'REML'))$p.pv[['arm']]", d=data)
    assert gf.gam(formula, data).drop1().loc["arm", "Pr(>F)"] == pytest.approx(expected, rel=1e-2)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([f"arm + {RANDOM}", f"{RANDOM} + arm"]))
def test_every_route_gives_the_square_of_t(seed, terms):
    fit = gf.gam(f"y ~ s(x, k = 5) + {terms}", trial(seed))
    small, t = fit.update(". ~ . - arm"), fit.coef["arm"] / fit.se["arm"]
    tables = fit.drop1(), small.add1(["arm"]), fit.anova(), fit.anova(type=2)
    found = [table.loc["arm"].filter(regex="^(Df|F)") for table in tables]
    found += [gf.anova(small, fit).iloc[1][["Df", "F"]]]
    assert_allclose(found, [[1, t**2]] * 5, rtol=1e-5)
    assert gf.anova(fit, small)["Df"].iloc[1] == -1
    assert fit.drop1(test="LRT").loc["arm", "scaled dev."] == pytest.approx(t**2, rel=1e-5)


def test_a_sequence_has_the_random_effects_throughout():
    first, last = (
        gf.gam(f"y ~ {terms}", trial()) for terms in (f"{RANDOM} + arm + x", f"arm + x + {RANDOM}")
    )
    assert_allclose(first.anova().loc[last.anova().index], last.anova(), rtol=1e-5)
    assert "Every model has" in last.anova().heading


@pytest.mark.parametrize(
    ("function", "response", "keywords"),
    [
        (gf.gam, "count", {"family": "poisson"}),
        (gf.gam, "count", {"family": "negative_binomial"}),
        (gf.coxph, "Surv(time)", {}),
        (gf.survreg, "Surv(time)", {}),
    ],
)
def test_other_likelihoods_give_the_deviance_of_the_profile(function, response, keywords):
    fit = function(f"{response} ~ arm + x + {RANDOM}", trial(), **keywords)
    small, rise = fit.update(". ~ . - arm"), fit.profile("arm", at=[0])["deviance"].item()
    assert_allclose(fit.drop1().loc["arm", ["Df", "LRT"]], [1, rise], rtol=1e-5)
    assert gf.anova(small, fit).iloc[1, -1] == pytest.approx(
        fit.drop1().loc["arm"].iloc[-1], rel=1e-4
    )
    assert small.add1(["arm"]).loc["arm", "LRT"] == pytest.approx(rise, rel=0.05)


def test_step_keeps_a_term_that_the_groups_could_absorb():
    data = trial().assign(noise=np.cos(np.arange(144) * 7.0))
    fit = gf.gam(f"y ~ arm + x + noise + {RANDOM}", data)
    assert abs(fit.coef["noise"] / fit.se["noise"]) < 2**0.5 < abs(fit.coef["arm"] / fit.se["arm"])
    assert fit.step().terms == ["arm", "x", RANDOM]
    assert "arm" in fit.update(". ~ . - arm").step(["arm"]).terms


def test_tables_show_the_deviance_and_aic_of_each_model_alone():
    fit = gf.gam(f"y ~ arm + x + {RANDOM}", trial(effect=10))
    small = fit.update(". ~ . - arm")
    for row, model in ((fit.drop1().loc["arm"], small), (small.add1(["arm"]).loc["arm"], fit)):
        assert_allclose(row[["Deviance", "AIC"]], [model.deviance, model.aic], rtol=1e-4)
    found = small.step("~ . + arm")
    assert_allclose(found.steps["criterion"], [small.aic, found.aic], rtol=1e-6)


def test_a_smooth_is_shared_however_it_is_spelt():
    fit = gf.gam(f"y ~ arm + s(x) + {RANDOM}", trial())
    small = gf.gam('y ~ s(x, k=10) + s(factor(g), bs="re")', trial())
    t = fit.coef["arm"] / fit.se["arm"]
    assert_allclose(gf.anova(small, fit).iloc[1][["Df", "F"]], [1, t**2], rtol=1e-5)


def test_the_bootstrap_test_draws_new_effects():
    fit = gf.gam(f"y ~ arm + {RANDOM}", trial(effect=1.0))
    small = fit.update(". ~ . - arm")
    simulated = gf.anova(small, fit, test="bootstrap", n=199, seed=1).iloc[1, -1]
    assert simulated == pytest.approx(gf.anova(small, fit).iloc[1, -1], abs=0.04)


def test_a_parametric_term_has_whole_degrees_of_freedom():
    fit = gf.gam(
        "low ~ s(lwt, 3) + lo(age) + factor(race) + smoke",
        gf.datasets.load("birthwt"),
        family="binomial",
    )
    for table in (fit.drop1(), fit.anova(), fit.anova(type=2)):
        assert table.loc[["factor(race)", "smoke"], "Df"].tolist() == [2, 1]
