"""Formulas and arguments that fit, but probably not as they were meant."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gamformula as gf

CARS, LUNG, HEART = map(gf.datasets.load, ["mtcars", "lung", "heart"])
EMPTY = HEART.assign(stop=HEART.stop.mask(HEART.index.isin([0, 5]), HEART.start))


def warns(text):
    return pytest.warns(gf.GamformulaWarning, match=text)


@pytest.mark.parametrize("on_dask", [False, True])
def test_a_fit_leaves_out_rows_that_stop_at_their_start(on_dask):
    data = pytest.importorskip("dask.dataframe").from_pandas(EMPTY, 3) if on_dask else EMPTY
    with warns("equals the start time in rows 0, 5"):
        fit = gf.coxph("Surv(start, stop, event) ~ age + strata(surgery)", data)
    # R: heart$stop[c(1, 6)] <- heart$start[c(1, 6)]; coxph of the same formula
    assert_allclose(fit.coef, 0.03415592668, 1e-6)
    assert "equals the start time" in str(fit.summary())


def test_such_rows_count_as_missing():
    formula = "Surv(start, stop, event) ~ surgery"
    with warns("equals the start time"):
        padded = gf.coxph(formula, EMPTY, na_action="exclude").residuals()
        curve = gf.survfit("Surv(start, stop, event) ~ 1", EMPTY)
        test = gf.survdiff(formula, EMPTY)
    assert_array_equal(np.flatnonzero(padded.isna()), [0, 5])
    assert_allclose(curve.at(100)["surv"], 0.5059296449)  # R: summary(survfit(...), times = 100)
    assert test.statistic == gf.survdiff(formula, EMPTY, subset="stop > start").statistic
    with pytest.raises(gf.GamformulaError, match="rows 0, 5"):
        gf.coxph(formula, EMPTY, na_action="fail")


@pytest.mark.parametrize(
    ("model", "formula", "remedy"),
    [
        (gf.coxph, "Surv(time, status) ~ age + age:log(time)", r"tv\("),
        (gf.coxph, "Surv(time / 365, status) ~ age:I(time > 100)", r"tv\("),
        (gf.coxph, "Surv(time, status) ~ age:pmax(100 - time, 0)", r"tv\("),
        (gf.survfit, "Surv(time, status == 2) ~ status", "Take it out"),
        (gf.lm, "log(time) ~ s(time, 2)", "Take it out"),
    ],
)
def test_a_term_computed_from_the_response(model, formula, remedy):
    with warns(f"which is in the response.*{remedy}"):
        model(formula, LUNG)


@pytest.mark.parametrize(
    ("model", "formula"),
    [
        (gf.coxph, "Surv(time, status) ~ tv(age)"),
        (gf.coxph, "Surv(age, age + time / 365, status) ~ age"),
        (gf.coxph, "Surv(exit - age, status) ~ age"),
        (gf.lm, "I(exit - age) ~ age"),
        (gf.lm, "time ~ I(age - mean(time))"),
    ],
)
def test_terms_that_share_a_column_with_the_response_rightly(model, formula):
    assert model(formula, LUNG.assign(exit=LUNG.age + LUNG.time)).nobs > 0


def test_running_time_is_a_fair_term():
    assert "time" in gf.hare("Surv(time, status) ~ karno", gf.datasets.load("veteran")).knots
    data, formula = LUNG[:40], "Surv(tstart, time, status) ~ age + age:log(time)"
    assert gf.coxph(
        formula, gf.survsplit("Surv(time, status) ~ age", data, cut=data.time)
    ).converged
    with warns(r"tv\("):
        gf.coxph(formula, gf.survsplit("Surv(time, status) ~ age", data, cut=200))


@pytest.mark.parametrize(
    ("term", "idle"),
    [
        ("ns(wt, knots = 3{})", "df = 4"),
        ("bs(wt, knots = 3{})", "df = 6"),
        ("cut(wt, 2, labels = c('a', 'b'){})", "dig.lab = 5"),
        ("cut(wt, 2, labels = FALSE{})", "ordered_result = TRUE"),
        ("interaction(cyl{})", "sep = '_'"),
        ("as.Date(hp{})", "format = '%Y'"),
        ("as.Date(as.Date(hp){})", "origin = '1899-12-30'"),
        ("rep(1:2, length.out = 32{})", "times = 3"),
    ],
)
def test_an_option_with_no_effect(term, idle):
    with warns(f"{idle.split()[0]}= has no effect") as caught:
        fit = gf.lm("mpg ~ " + term.format(f", {idle}"), CARS)
    assert len(caught) == 1
    assert "no effect" in " ".join(str(fit.summary()).split())
    assert_array_equal(fit.coef, gf.lm("mpg ~ " + term.format(""), CARS).coef)


@pytest.mark.parametrize(
    ("term", "deviance"),
    # R: deviance(mgcv::gam(mpg ~ term, data = mtcars, method = "REML"))
    [
        ("s(wt, k = 2)", 203.2333508),
        ("s(wt, k = 2, bs = 'cr')", 203.3605621),
        ("s(wt, k = 2, bs = 'cc')", 741.5377096),
        ("s(wt, hp, k = 2)", 140.3293615),
        ("te(wt, hp, k = 2)", 129.7599805),
    ],
)
def test_too_small_a_basis_is_raised_as_in_mgcv(term, deviance):
    with warns("k is too small"):
        assert_allclose(gf.gam(f"mpg ~ {term}", CARS).deviance, deviance, 1e-3)


@pytest.mark.parametrize(
    ("argument", "text", "doubt"),
    [("weights", "gear + carb", "the sum"), ("subset", "manual & wt > 2", "To negate")],
)
def test_a_tilde_that_could_mean_something_else(argument, text, doubt):
    data = CARS.assign(manual=CARS.am == 1)
    with warns(doubt):
        fit = gf.lm("mpg ~ wt", data, **{argument: f"~ {text}"})
    assert_array_equal(fit.coef, gf.lm("mpg ~ wt", data, **{argument: text}).coef)


def test_a_tilde_whose_meaning_is_plain():
    fit = gf.lm("mpg ~ wt", CARS, weights="~ gear", offset="~ am + vs", subset="~ wt > 2")
    plain = gf.lm("mpg ~ wt + offset(am) + offset(vs)", CARS[CARS.wt > 2], weights="gear")
    assert_allclose(fit.coef, plain.coef)
