"""Identities that every fit obeys, and what a fit refuses."""

import inspect
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gamformula as gf

BIRTHS = gf.datasets.load("birthwt")
AIR = gf.datasets.load("airquality")
RIGHT = "ns(age, knots=c(20, 26), Boundary.knots=c(14, 45)) + lwt * smoke + factor(race)"
MODELS = st.sampled_from(
    [("bwt", "gaussian"), ("low", "binomial"), ("ftv", "poisson"), ("bwt", gf.gamma("log"))]
)
SEEDS = st.integers(0, 2**16)


def fit_of(model, data=BIRTHS, **keywords):
    return gf.glm(f"{model[0]} ~ {RIGHT}", data, family=model[1], **keywords)


def assert_same_fit(fit, wanted):
    assert fit.deviance == pytest.approx(wanted.deviance)
    assert fit.fitted.to_numpy() == pytest.approx(wanted.fitted[fit.fitted.index].to_numpy())


@given(MODELS, SEEDS)
def test_the_order_of_rows_does_not_matter(model, seed):
    assert_same_fit(fit_of(model, BIRTHS.sample(frac=1, random_state=seed)), fit_of(model))


@given(MODELS, st.floats(-9, 9), st.sampled_from(["sum", "helmert", "poly"]))
def test_units_and_contrasts_do_not_matter(model, power, scheme):
    rescaled = BIRTHS.assign(lwt=BIRTHS.lwt * 10**power)
    assert_same_fit(fit_of(model, rescaled, contrasts={"race": scheme}), fit_of(model))


@given(MODELS, SEEDS)
def test_frequency_weights_are_repeated_rows(model, seed):
    counts = np.random.default_rng(seed).integers(0, 4, len(BIRTHS))
    repeated = BIRTHS.loc[BIRTHS.index.repeat(counts)]
    assert_same_fit(fit_of(model, repeated), fit_of(model, weights=counts))


@given(MODELS, st.lists(st.integers(0, 188), max_size=6))
def test_training_rows_are_predicted_as_they_were_fitted(model, rows):
    right = "s(age, 3) + ns(log(lwt), 3) + I(scale(age)^2):smoke + factor(race) + offset(ui / 9)"
    fit = gf.gam(f"{model[0]} ~ {right}", BIRTHS, family=model[1])
    got = fit.predict(BIRTHS.iloc[rows], type="response")
    assert got.to_numpy() == pytest.approx(fit.fitted.iloc[rows].to_numpy())


def test_terms_add_up_to_the_linear_predictor():
    fit = gf.gam("low ~ s(age, 3) + lo(lwt) + factor(race)", BIRTHS, family="binomial")
    terms = fit.predict(type="terms")
    total = terms.sum(axis=1) + terms.attrs["constant"]
    assert total.to_numpy() == pytest.approx(fit.linear_predictor.to_numpy())


def test_a_line_beside_its_own_smooth_changes_nothing():
    alone, both = (
        gf.gam(f"low ~ {line}s(age, 4)", BIRTHS, family="binomial") for line in ("", "age + ")
    )
    assert both.deviance == pytest.approx(alone.deviance)
    assert both.edf == pytest.approx(5)


def test_drop1_and_add1_equal_refits():
    fit = gf.gam("low ~ s(lwt, 3) + age + smoke", BIRTHS, family="binomial")
    smaller = fit.update(". ~ . - smoke")
    wanted = gf.anova(smaller, fit).iloc[1]
    for table in (fit.drop1(["smoke"]), smaller.add1("smoke")):
        assert table.iloc[1][["Df", "LRT"]].tolist() == pytest.approx(
            wanted[["Df", "Deviance"]].tolist(), rel=1e-5
        )


@pytest.mark.parametrize("test", ["LRT", "Rao", "Wald"])
def test_tests_between_fits_equal_those_within_one(test):
    fit = gf.glm("low ~ age + smoke + factor(race)", BIRTHS, family="binomial")
    between = gf.anova(fit.update(". ~ . - factor(race)"), fit, test=test)["Pr(>Chi)"].iloc[-1]
    assert fit.drop1(test=test)["Pr(>Chi)"].iloc[-1] == pytest.approx(between)
    assert fit.anova(test=test)["Pr(>Chi)"].iloc[-1] == pytest.approx(between)


def test_add1_keeps_to_the_rows_that_every_term_has():
    with pytest.warns(gf.GamformulaWarning, match="111 of 153"):
        table = gf.lm("Temp ~ Wind", AIR).add1("~ . + Ozone + Solar.R")
    wanted = gf.lm("Temp ~ Wind", AIR.dropna()).add1("~ . + Ozone + Solar.R")
    assert table.to_numpy() == pytest.approx(wanted.to_numpy(), nan_ok=True)


def test_profile_limits_raise_the_deviance_by_the_cutoff():
    fit = gf.glm("low ~ age + smoke", BIRTHS, family="binomial")
    for value in fit.confint("smoke", level=0.9).iloc[0]:
        held = gf.glm("low ~ age", BIRTHS, family="binomial", offset=value * BIRTHS.smoke)
        assert held.deviance - fit.deviance == pytest.approx(stats.chi2.ppf(0.9, 1), abs=1e-6)
        assert fit.profile("smoke", at=[value])["z"].abs().item() == pytest.approx(1.644854)


def test_profile_limits_follow_a_monotone_function():
    fit = gf.glm("low ~ age + factor(race)", BIRTHS, family="binomial")
    wanted = np.exp(fit.confint("factor(race)2").to_numpy())
    for of in ("exp(factor(race)2)", lambda b: np.exp(b["factor(race)2"])):
        assert fit.confint(of=of).to_numpy() == pytest.approx(wanted, rel=1e-5)


def test_a_ratio_in_least_squares_has_fiellers_limits():
    fit = gf.lm("mpg ~ wt + hp", gf.datasets.load("mtcars"))
    (a, b), v = fit.coef[1:], fit.vcov.to_numpy()[1:, 1:] * stats.t.ppf(0.975, 29) ** 2
    wanted = np.sort(np.roots([b**2 - v[1, 1], 2 * (v[0, 1] - a * b), a**2 - v[0, 0]]))
    assert fit.confint(of="wt / hp").iloc[0].to_numpy() == pytest.approx(wanted, rel=1e-5)


def test_a_joint_profile_in_least_squares_is_an_ellipse():
    fit = gf.lm("mpg ~ wt + hp + qsec", gf.datasets.load("mtcars"))
    table, pair = fit.profile(["wt", "hp"]), ["wt", "hp"]
    gaps = (table[pair] - fit.coef[pair]).to_numpy()
    wanted = (gaps @ np.linalg.inv(fit.vcov.loc[pair, pair]) * gaps).sum(axis=1)
    assert table["deviance"].to_numpy() == pytest.approx(wanted, abs=1e-6)


def test_limits_for_sigma():
    fit = gf.lm("bwt ~ age", BIRTHS)
    ratios = fit.deviance / 189 / fit.confint("sigma").iloc[0].to_numpy() ** 2
    assert 189 * (ratios - 1 - np.log(ratios)) == pytest.approx(3.841459)
    limits = fit.confint(["age", "dispersion"]).iloc[1]
    assert fit.profile("dispersion", at=limits)["z"].tolist() == pytest.approx(
        [-1.959964, 1.959964]
    )


def test_limits_for_theta():
    fit = gf.glm("Days ~ Eth", gf.datasets.load("quine"), family="negative_binomial")
    for theta in fit.confint("theta").iloc[0]:
        held = fit.update(family=gf.negative_binomial(theta))
        assert 2 * (fit.loglik - held.loglik) == pytest.approx(3.841459, abs=1e-5)


def test_a_robust_fit_uses_its_covariance_everywhere():
    fit = gf.glm("ftv ~ age + smoke", BIRTHS, family="poisson").robust("HC0")
    z = fit.coef / fit.se
    assert fit.drop1()["Wald"][1:].to_numpy() == pytest.approx(z[1:].to_numpy() ** 2)
    assert fit.confint().iloc[:, 1].to_numpy() == pytest.approx(
        (fit.coef + 1.959964 * fit.se).to_numpy()
    )
    assert fit.update(". ~ .").se.to_numpy() == pytest.approx(fit.se.to_numpy())
    assert "robust (HC0)" in str(fit.summary())
    for ignoring in (lambda: fit.drop1(test="LRT"), lambda: fit.confint(method="profile")):
        with pytest.warns(gf.GamformulaWarning, match="ignores the robust"):
            ignoring()


def test_excluded_rows_are_padded():
    fit = gf.lm("Ozone ~ Wind", AIR, na_action="exclude")
    for result in (fit.fitted, fit.residuals(), fit.influence()["hat"], fit.augment()["resid"]):
        assert result.isna().equals(AIR.Ozone.isna().rename(result.name))
    assert "37 observations deleted" in str(fit.summary())


def test_a_fit_is_apart_from_the_users_frame_and_arrays():
    frame, weights = BIRTHS.astype(float), np.arange(1.0, 190)
    fit = gf.lm("bwt ~ age + lwt", frame, weights=weights)
    wanted = fit.update(". ~ . - lwt").coef
    frame["later"] = frame.smoke
    assert "later" in fit.update(". ~ . + later").coef
    frame.loc[:, "age"], weights[:] = 0.0, 1
    coefficients = fit.coef
    coefficients.iloc[:] = 0
    assert fit.update(". ~ . - lwt").coef.equals(wanted)
    assert (fit.coef != 0).all()
    with pytest.raises(gf.GamformulaError, match=r"changed since the fit \(age\)"):
        fit.add1("ui")
    with pytest.raises(AttributeError, match="cannot be changed"):
        fit.deviance = 0


def test_threads_and_global_state_are_undisturbed():
    def limits(seed):
        sample = BIRTHS.sample(150, random_state=seed)
        return gf.gam("low ~ s(age) + ns(lwt, 2)", sample, family="binomial").confint().to_numpy()

    wanted = [limits(seed) for seed in range(8)]
    before = (np.geterr(), list(warnings.filters), np.random.get_state()[1].tolist())
    with ThreadPoolExecutor(4) as pool:
        assert np.allclose(list(pool.map(limits, range(8))), wanted, rtol=1e-9)
    assert before == (np.geterr(), warnings.filters, np.random.get_state()[1].tolist())


def test_heavy_libraries_load_only_when_used():
    heavy = [
        "formulaic",
        "matplotlib",
        "dask",
        "scipy.stats",
        "scipy.optimize",
        "sklearn",
        "joblib",
    ]
    code = (
        f"import sys, gamformula.public; sys.exit(' '.join(set({heavy}) & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_signatures_show_the_shared_keywords():
    assert {"family", "weights", "na_action"} <= set(inspect.signature(gf.glm).parameters)


LINE = gf.lm("Temp ~ Wind", AIR)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: gf.lm(AIR, "Temp ~ Wind"), "first argument is the formula"),
        (lambda: gf.lm("~ Wind", AIR), "no response"),
        (lambda: gf.gam("Temp ~ s(Wind)", AIR, method="REML"), "smoothing="),
        (lambda: gf.lm("Temp ~ Wind", AIR, weight="Day"), "Did you mean 'weights'"),
        (lambda: gf.glm("Temp ~ Wind", AIR, family="binomial"), "Temp is 67 in row 0"),
        (lambda: gf.glm("I(Day - 1) ~ Wind", AIR, family="gamma"), "positive"),
        (lambda: gf.glm("Temp ~ Wind", AIR, start=[1]), "2 finite numbers"),
        (lambda: gf.glm("Temp ~ Wind", AIR, firth=True), "known dispersion"),
        (lambda: gf.lm("Surv(Temp) ~ Wind", AIR), "coxph"),
        (lambda: gf.anova(LINE, LINE.update(". ~ . + Ozone")), r"different rows \(153, 116"),
        (lambda: gf.anova(LINE, LINE.update("Day ~ .")), "different responses"),
        (lambda: gf.anova(LINE, LINE.update(weights="Day")), "different weights"),
        (lambda: gf.anova(LINE, gf.glm("Temp ~ Day", AIR, family="gamma")), "no test compares"),
        (lambda: LINE.confint("wind"), "Did you mean 'Wind'"),
        (lambda: LINE.confint(level=95), "between 0 and 1"),
        (lambda: LINE.drop1("Day"), "no term 'Day'"),
        (lambda: LINE.wald_test(["Wind = 1", "2 * Wind = 2"]), "not independent"),
        (lambda: LINE.robust(cluster="Ozone"), "missing in rows"),
    ],
)
def test_refusals_name_the_cause(call, named):
    with pytest.raises(gf.GamformulaError, match=named):
        call()


def test_fits_that_are_not_nested_warn():
    gf.anova(LINE, LINE.update(". ~ ns(Wind, 3)"))
    for other in (". ~ Day + Month", ". ~ . + Day + offset(Month)"):
        with pytest.warns(gf.GamformulaWarning, match="not nested"):
            gf.anova(LINE, LINE.update(other))


def test_a_row_fitted_exactly_does_not_stall_a_gamma_fit():
    rng = np.random.default_rng(1)
    d = {"x": rng.normal(size=30), "y": rng.gamma(0.7, 3, 30), "g": [*"ab" * 14, "a", "z"]}
    d["y"][29] = 1
    fit = gf.glm("y ~ x + g", d, family=gf.gamma("log"))
    scores = gf.model_matrix("~ x + g", d).T @ fit.residuals("working")
    assert scores.to_numpy() == pytest.approx(0, abs=1e-6)
    with pytest.warns(gf.GamformulaWarning, match="Rows 29 are fitted exactly"):
        fit.robust()


def test_a_given_theta_estimates_a_dispersion_that_the_aic_does_not_count():
    fit = gf.glm("Days ~ Eth", gf.datasets.load("quine"), family=gf.negative_binomial(2))
    assert fit.dispersion == pytest.approx((fit.residuals("pearson") ** 2).sum() / 144)
    assert fit.aic == pytest.approx(4 - 2 * fit.loglik)


def test_a_term_in_a_wald_test_stands_for_its_coefficients():
    fit = gf.lm("bwt ~ age + factor(race)", BIRTHS)
    assert fit.wald_test("factor(race)").p_value == pytest.approx(fit.drop1()["Pr(>F)"].iloc[2])


@pytest.mark.filterwarnings("ignore:Not estimable")
@pytest.mark.parametrize("fit_of", [gf.coxph, gf.polr])
def test_an_empty_cell_warns_without_an_intercept_too(fit_of):
    left, pupils = (
        "Surv(Days + 1)" if fit_of is gf.coxph else "ordered(pmin(Days %/% 9, 2))",
        gf.datasets.load("quine"),
    )
    fit = fit_of(f"{left} ~ Age * Lrn", pupils)
    assert fit.predict(pupils, type="link").notna().all()
    with pytest.warns(gf.GamformulaWarning, match="arbitrary"):
        fit.predict({"Age": ["F3"], "Lrn": ["SL"]}, type="link")


def test_dates_read_as_text_are_refused():
    days = pd.date_range("2020-01-01", periods=189).strftime("%d.%m.%Y")
    with pytest.raises(gf.GamformulaError, match=r"day .* dates.*to_datetime"):
        gf.lm("bwt ~ day", BIRTHS.assign(day=days))


def test_a_blank_level_warns():
    with pytest.warns(gf.GamformulaWarning, match="g has a blank level"):
        gf.lm("bwt ~ g", BIRTHS.assign(g=np.array(["", "a", "b"])[BIRTHS.race - 1]))


def test_a_back_quoted_label_can_be_tested():
    fit = gf.lm("bwt ~ `her age`", BIRTHS.rename(columns={"age": "her age"}))
    assert fit.wald_test("`her age` = 0").p_value == pytest.approx(fit.tidy()["p_value"].iloc[1])
    assert fit.confint("her age").equals(fit.confint("`her age`"))


def test_a_time_varying_effect_of_a_constant_is_not_estimable():
    with pytest.warns(gf.GamformulaWarning, match=r"Not estimable.*tv\(k"):
        gf.coxph("Surv(bwt) ~ tv(k, df=2) + age", BIRTHS.assign(k=1.0))
