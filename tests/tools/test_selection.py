"""Stepwise selection, and fits side by side."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gamformula as gf

load = gf.datasets.load
BIRTHS = "low ~ age + lwt + factor(race) + smoke + ht + ui + ftv"


def test_paths_beside_r(r):
    cars, births, veteran, quine = map(load, ("mtcars", "birthwt", "veteran", "quine"))
    logistic = gf.glm(BIRTHS, births, family="binomial")
    time = "Surv(time, status) ~ karno + age + prior + diagtime"
    ours = {
        "lm(mpg ~ ., cars)": gf.lm("mpg ~ .", cars).step(),
        "lm(mpg ~ 1, cars), ~ (wt + hp + qsec + am)^2, direction = 'forward'": gf.lm(
            "mpg ~ 1", cars
        ).step("~ (wt + hp + qsec + am)^2", direction="forward"),
        "lm(mpg ~ wt + hp + I(2 * wt) + drat, cars)": gf.lm(
            "mpg ~ wt + hp + I(2 * wt) + drat", cars
        ).step(),
        "glm(mpg ~ ., Gamma('log'), cars)": gf.glm("mpg ~ .", cars, family=gf.gamma("log")).step(),
        f"glm({BIRTHS}, binomial, births), list(lower = ~age, upper = ~.^2), k = 3": logistic.step(
            {"lower": "~ age", "upper": "~ .^2"}, criterion=3
        ),
        f"coxph({time} + strata(trt), veteran), list(lower = ~strata(trt))": gf.coxph(
            f"{time} + strata(trt)", veteran
        ).step(),
        f"survreg({time}, veteran)": gf.survreg(time, veteran).step(),
        "MASS::glm.nb(Days ~ Eth * Sex + Age + Lrn, quine)": gf.glm(
            "Days ~ Eth * Sex + Age + Lrn", quine, family="negative_binomial"
        ).step(),
    }
    calls = ", ".join(f"as.list(step({call}, trace = 0)$anova)" for call in ours)
    expected = r(f"list({calls})", cars=cars, births=births, veteran=veteran, quine=quine)
    for (call, fit), path in zip(ours.items(), expected, strict=True):
        assert fit.steps["step"].tolist() == np.ravel(path["Step"]).tolist(), call
        theta = 2 * ("glm.nb" in call)  # Our criterion counts it, as AIC() does.
        assert_allclose(fit.steps["criterion"] - theta, path["AIC"], rtol=1e-6, err_msg=call)


def test_alternatives_reach_the_best_of_all_their_combinations():
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.normal(size=(600, 3)), columns=list("abc")).assign(
        set=np.arange(600) // 4
    )
    race = (np.sin(2 * data["a"]) + data["b"] + rng.gumbel(size=600)).groupby(data["set"])
    data["case"] = race.rank() == 4
    forms = {name: [name, f"s({name}, 4)"] for name in "abc"}
    best = gf.clogit("case ~ a + s(c, 2) + strata(set)", data).step(
        alternatives=forms, criterion="BIC"
    )
    every = product(*(["1", *own] for own in forms.values()))
    fits = [gf.clogit(f"case ~ {' + '.join(terms)} + strata(set)", data) for terms in every]
    assert best.bic == pytest.approx(min(fit.bic for fit in fits))
    assert best.terms == ["s(a, 4)", "b"]
    assert "- a + s(a, 4)" in best.steps["step"].tolist()


def test_a_form_stays_for_the_lower_scope_for_an_interaction_and_for_the_direction():
    cars = load("mtcars")
    forms = {"drat": ["1", "drat", "ns(drat, 3)"]}
    start = gf.lm("mpg ~ wt + hp + ns(drat, 3)", cars)
    assert start.step(alternatives=forms).terms == ["wt", "hp"]
    assert start.step({"lower": "~ drat"}, forms).terms == ["wt", "hp", "drat"]
    assert start.step(alternatives=forms, direction="forward").terms == start.terms
    crossed = gf.lm("mpg ~ wt * hp", cars)
    assert crossed.step(alternatives={"wt": ["wt", "log(wt)"]}).terms == crossed.terms


def test_the_rows_are_fixed():
    air = load("airquality")
    start = gf.lm("Ozone ~ Wind", air, na_action="exclude", start=[0, 0])
    with pytest.warns(gf.GamformulaWarning, match="Only the 111 of 116 rows"):
        best = start.step("~ . + Solar.R + Temp", criterion=20)
    assert (best.terms, best.nobs, len(best.fitted)) == (["Wind", "Temp"], 111, 153)
    assert "42 observations deleted" in repr(best.summary())
    assert gf.lm("Ozone ~ Wind + Temp + Solar.R", air).step(criterion=20).nobs == 111
    assert start.steps.empty


def test_steps_that_cannot_be_built_are_reported():
    with pytest.warns(gf.GamformulaWarning, match="could not be tried"):
        gf.lm("mpg ~ s(wt, 2) + hp", load("mtcars")).step("~ .^2")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"direction": "forward"}, "needs a scope"),
        ({"criterion": "Cp"}, "criterion must be"),
        ({"scope": {"lower": "~ hp"}}, "which the model lacks"),
        ({"scope": {"top": "~ hp"}}, "key of scope"),
        ({"scope": "~ . + horses"}, "horses"),
        ({"alternatives": {"wt": "s(wt, 2)"}}, "a list of terms"),
        ({"alternatives": {"wt": ["hp"]}}, "no form of"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises(gf.GamformulaError, match=message):
        gf.lm("mpg ~ wt", load("mtcars")).step(**keywords)


def test_compare_least_squares():
    small = gf.lm("mpg ~ wt", load("mtcars"))
    large = small.update(". ~ . + hp")
    table = gf.compare(small, large, names=["a", "b"], seed=4)
    # R: extractAIC(m, scale = sigma(large)^2)[2], AIC(m), summary(m)$r.squared
    assert_allclose(table.loc["cp"], [13.38133, 3], rtol=1e-6)
    assert_allclose(table.loc["aic"], [166.0294, 156.6523], rtol=1e-6)
    assert_allclose(table.loc["r_squared"], [0.7528328, 0.8267855], rtol=1e-6)
    assert_allclose(table.loc["hp"], [np.nan, large.coef["hp"]])
    assert table.loc["cv_loss", "b"] == large.cross_validate(seed=4).loss


def test_compare_other_families_by_a_loss_that_they_share():
    poisson = gf.glm("Days ~ Eth", load("quine"), family="poisson")
    table = gf.compare(poisson, poisson.update(family="negative_binomial"), folds=3)
    assert "cp" not in table.index
    assert_allclose(table.loc["cv_loss"], poisson.cross_validate(3, "squared", seed=0).loss, 1e-6)


def test_compare_warns_of_figures_that_do_not_compare():
    air, veteran = load("airquality"), load("veteran")
    with pytest.warns(gf.GamformulaWarning, match="different rows"):
        gf.compare(gf.lm("Ozone ~ Wind", air), gf.lm("Ozone ~ Solar.R", air), folds=None)
    fits = (fit("Surv(time, status) ~ karno", veteran) for fit in (gf.coxph, gf.survreg))
    with pytest.warns(gf.GamformulaWarning, match="partial likelihood"):
        assert "concordance" in gf.compare(*fits, folds=3).heading


def test_as_many_strata_are_not_the_same_strata():
    veteran = load("veteran")
    fits = [gf.coxph(f"Surv(time, status) ~ age + strata({g})", veteran) for g in ("trt", "prior")]
    with pytest.warns(gf.GamformulaWarning, match="of the same strata"):
        gf.compare(*fits, folds=None)
