"""Ordinary inputs at the edges of the tools: each gets the right answer, or says why not."""

import decimal

import joblib
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import gamformula as gf

CARS, VETERAN, INFERT, BIRTHS = map(gf.datasets.load, ["mtcars", "veteran", "infert", "birthwt"])


def warns(text):
    return pytest.warns(gf.GamformulaWarning, match=text)


@pytest.mark.parametrize(("smooth", "events", "seed"), [("s(x)", 2, 5), ("s(x)", 1, 0), ("s(x, 4)", 1, 0)])
@pytest.mark.parametrize("family", ["binomial", "poisson", "quasibinomial"])
def test_a_smooth_that_runs_away_says_so(smooth, events, seed, family, recwarn):
    data = {"x": np.random.default_rng(seed).uniform(size=200), "y": np.arange(200) < events}
    fit = gf.gam(f"as.numeric(y) ~ {smooth}", data, family=family)
    assert fit.linear_predictor.min() > -200 or not fit.estimate_exists
    assert fit.estimate_exists or any("s(x" in str(each.message) for each in recwarn)


@pytest.mark.filterwarnings("ignore::gamformula.GamformulaWarning")
@pytest.mark.parametrize("smoothing", ["REML", "GCV"])
@pytest.mark.parametrize("term", ["s(x)", "te(x, sin(x))", "s(factor(x %% 5), bs = 're')"])
@pytest.mark.parametrize("value", [0.0, 3.0])
def test_a_constant_response_under_an_automatic_smooth(term, smoothing, value):
    fit = gf.gam(f"y ~ {term}", {"x": np.arange(50.0), "y": value}, smoothing=smoothing)
    assert_allclose(fit.fitted, value, atol=1e-9)
    assert "Warning" in str(fit.summary())


def test_a_fold_with_a_constant_response():
    fit = gf.gam("y ~ s(x)", {"x": np.arange(50.0), "y": np.eye(50)[3]})
    assert fit.cross_validate(5, seed=1).failed == 0


@pytest.mark.parametrize("drift", [1, 40])
def test_expected_events_do_not_depend_on_a_drift_with_time(drift):
    rows = gf.survsplit("Surv(time, status) ~ karno", VETERAN, cut=range(25, 1000, 25))
    plain = gf.coxph("Surv(tstart, time, status) ~ karno", rows)
    moved = rows.assign(karno=rows.karno - drift * rows.tstart)
    found = plain.update(data=moved).predict(moved, "expected", se_fit=True)
    assert_allclose(found, plain.predict(rows, "expected", se_fit=True), rtol=1e-6, atol=1e-12)


def test_cox_curves_count_late_entries():
    heart = gf.datasets.load("heart")
    curves = gf.coxph("Surv(start, stop, event) ~ age + strata(surgery)", heart).survfit()
    times = np.array([3.5, 20.5, 100.5])
    for code, curve in enumerate(curves.curves):
        own = heart[heart.surgery == code]
        assert_allclose(curve.under_observation(times), [((own.start < t) & (t <= own.stop)).sum() for t in times])


def test_a_replicate_is_centred_in_a_stratum_that_it_lacks():
    fit = gf.clogit("case ~ I(spontaneous + 100) + strata(stratum)", INFERT)
    found = fit.bootstrap(5, seed=1, statistic=lambda f: f.predict(INFERT) / f.coef.item())
    assert_allclose(found.replicates, np.tile(found.estimate, (5, 1)), atol=1e-9)


def test_chances_within_new_sets_need_no_response():
    fit = gf.clogit("case ~ spontaneous + strata(stratum)", INFERT)
    new = pd.DataFrame({"spontaneous": [0, 1, 2, 0, 1], "stratum": [901, 901, 902, 901, 902]})
    risks = np.exp(fit.coef.item() * new.spontaneous)
    assert_allclose(fit.predict(new, "response"), risks / risks.groupby(new.stratum).transform("sum"))


def test_hazards_are_read_at_durations():
    fit = gf.hare("Surv(time, status) ~ karno", VETERAN.assign(time=pd.to_timedelta(VETERAN.time, "D")))
    days = pd.to_timedelta([30, 90], "D")
    assert_allclose(fit.predict(VETERAN[:2], "survival", times=days), fit.predict(VETERAN[:2], "survival", times=[30, 90]))


def test_weights_that_sum_to_one_leave_degrees_of_freedom():
    housing = gf.datasets.load("housing")
    with warns("weights average"):
        fit = gf.polr("ordered(Sat) ~ Infl", housing, weights="Freq / sum(Freq)")
    assert fit.df_residual == 72 - 4 and fit.anova()["Resid. Df"].min() == 68


def test_the_tweedie_likelihood_is_at_its_best_dispersion(r):
    quine = gf.datasets.load("quine")
    code = """m <- glm(Days ~ Eth + Age, mgcv::Tweedie(1.3, "log"), d, epsilon = 1e-12)
    at <- function(phi) sum(mgcv::ldTweedie(d$Days, fitted(m), p = 1.3, phi = phi)[, 1])
    optimize(at, c(0.1, 50), maximum = TRUE, tol = 1e-8)$objective"""
    fit = gf.glm("Days ~ Eth + Age", quine, family=gf.tweedie(1.3))
    assert fit.loglik == pytest.approx(r(code, d=quine), rel=1e-8)
    assert "power: 1.3" in str(fit.summary())


@pytest.mark.parametrize("copies", [1, 400])
def test_a_fit_keeps_its_rows_when_their_buffer_changes(copies):
    values = np.tile(CARS[["mpg", "wt"]].to_numpy(), (copies, 1))
    fit = gf.lm("mpg ~ wt", pd.DataFrame(values, columns=["mpg", "wt"], copy=False))
    values[:, 1] *= 10
    assert_allclose(fit.update(". ~ .").coef, fit.coef)


def test_a_plot_reaches_the_peaks_of_a_large_basis():
    x = np.linspace(0, 1, 3000)
    fit = gf.lm("y ~ ns(x, 400)", {"x": x, "y": np.sin(2 * np.pi * 99.5 * x) + np.cos(9e3 * x) / 99})
    heights = max((line.get_ydata() for line in fit.plot(rug=False).lines), key=len)
    assert np.ptp(heights) > 1.98


def test_limits_say_their_method_and_ratios_stay_positive():
    fit = gf.glm("low ~ smoke + ht", BIRTHS, family="binomial")
    assert "Profile" in fit.tidy(conf_int=True).heading
    wald = fit.confint(method="wald")
    assert_allclose(fit.tidy(conf_int=True, method="wald").iloc[:, -2:], wald)
    found = fit.confint(of=["exp(ht)", "100 / exp(ht)"], method="wald")
    assert_allclose(found, [np.exp(wald.loc["ht"]), 100 / np.exp(wald.loc["ht"][::-1])], rtol=1e-6)


def test_effects_say_what_they_are_relative_to():
    fit = gf.coxph("Surv(time, status) ~ karno + celltype + I(trt - 1)", VETERAN)
    assert "karno = 58.57, celltype at its reference level, I(trt - 1) = 0" in fit.effects("karno").heading
    rates = gf.glm("Claims ~ Age + offset(log(Holders))", gf.datasets.load("insurance"), family="poisson")
    assert "exposure Holders" in rates.effects("Age").heading


def test_options_without_effect_warn():
    fit = gf.lm("mpg ~ wt", CARS)
    with warns("n= has no effect"):
        gf.anova(fit, fit.update(". ~ . + hp"), n=50)
    with warns("method= has no effect"):
        fit.tidy(method="wald")


@pytest.mark.parametrize("term", ["wt", "as.numeric(price)", "label", "weekdays(seen)"])
def test_unusual_columns_are_saved_and_loaded(term, tmp_path):
    cars = CARS.assign(
        price=pd.array([decimal.Decimal(str(x)) for x in CARS.wt], pd.ArrowDtype(pa.decimal128(5, 3))),
        label=pd.arrays.ArrowExtensionArray(pa.array(list("zab" * 11)[:32]).dictionary_encode()),
        seen=pd.date_range("2020-01-01", periods=32, tz="dateutil/Europe/Oslo"),
    )
    fit = gf.lm(f"mpg ~ {term}", cars)
    fit.save(tmp_path / "fit", data=True)
    assert_allclose(gf.load(tmp_path / "fit").residuals(), fit.residuals(), atol=1e-10)


def test_every_frame_exports_escaped_text():
    fit = gf.lm("mpg ~ wt", CARS.rename(index={0: "A&B 50%"}))
    frames = fit.influence(), fit.dfbeta(), fit.augment(), fit.simulate(), fit.predict(se_fit=True)
    for frame in (*frames, fit.predict(type="terms", se_fit=True)):
        assert r"A\&B 50\%" in frame.head().to_latex()
    assert "0.04" in fit.influence().to_markdown(floatfmt=".2f")


def test_tools_read_a_level_of_the_index():
    plain, indexed = (gf.lm("mpg ~ wt + factor(cyl)", d) for d in (CARS, CARS.set_index(["cyl", "gear"])))
    assert_allclose(indexed.effects("wt", average=True), plain.effects("wt", average=True))
    assert indexed.cross_validate(4, seed=1).loss == plain.cross_validate(4, seed=1).loss
    assert_allclose(indexed.robust(cluster="~ gear").se, plain.robust(cluster="gear").se)


@pytest.mark.parametrize("on_dask", [False, True])
def test_a_missing_column_names_its_cause_in_any_frame(on_dask):
    data = pd.DataFrame({"y;x": ["1;2"] * 30_000, "w": 1.0})[["y;x"]]
    data = pytest.importorskip("dask.dataframe").from_pandas(data, 2) if on_dask else data
    with pytest.raises(gf.GamformulaError, match="sep="):
        gf.lm("y ~ x", data)


def test_the_multiprocessing_backend_gives_the_same_replicates():
    fit = gf.lm("mpg ~ wt", CARS)
    with joblib.parallel_config(backend="multiprocessing"):
        found = fit.bootstrap(6, seed=1, n_jobs=2).replicates
        with pytest.raises(gf.GamformulaError, match="top level"):
            fit.bootstrap(6, statistic=lambda f: f.coef, n_jobs=2)
    assert found.equals(fit.bootstrap(6, seed=1).replicates)


def test_smooths_on_dask_refuse_checks_that_need_the_rows():
    fit = gf.gam("mpg ~ s(wt) + s(hp, 4)", pytest.importorskip("dask.dataframe").from_pandas(CARS, 2))
    with pytest.raises(gf.GamformulaError, match="rows in memory"):
        fit.concurvity()
