"""survreg, beside R and by identities."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gamformula as gf

KARNO = "Surv(time, status) ~ karno"
RESIDUALS = ("response", "deviance", "working", "matrix", "ldcase", "ldresp", "ldshape")


@pytest.fixture
def veteran():
    data = gf.datasets.load("veteran").astype({"celltype": str})
    month = 30 * (data["time"] // 30)
    low, high = month.where(month > 0), (month + 30).where(data["status"] == 1)
    return data.assign(low=low, high=high, w=data["age"] / 60, id=np.arange(137) % 20)


def test_a_scale_for_each_stratum():
    # survreg(Surv(time, status) ~ karno + strata(celltype), veteran)
    fit = gf.survreg(KARNO + " + strata(celltype)", gf.datasets.load("veteran"))
    assert_allclose(fit.coef, [2.65367213, 0.03399265], rtol=1e-6)
    assert_allclose(fit.scale[["squamous", "large"]], [1.2746389, 0.7578270], rtol=1e-6)
    assert_allclose(
        fit.summary().coefficients.loc["adeno"], [-0.2448, 0.1771, -1.38, 0.167], rtol=3e-3
    )
    assert "Loglik(model)= -720.6   Loglik(intercept only)= -743.3" in repr(fit.summary())


def test_clusters_bring_robust_errors():
    # summary(survreg(Surv(time, status) ~ age + cluster(inst), lung, dist = "exponential"))
    formula = "Surv(time, status) ~ age + cluster(inst)"
    fit = gf.survreg(formula, gf.datasets.load("lung"), dist="exponential")
    table = fit.summary().coefficients
    assert_allclose(
        table.loc["(Intercept)", ["Std. Err", "(Naive SE)"]], [0.43578, 0.58126], rtol=2e-5
    )
    assert fit.scale == 1


def test_fits_agree_with_r(r, veteran):
    cases = [
        (KARNO + " + celltype + cluster(id)", "weibull"),
        (KARNO + " * strata(trt)", "lognormal"),
        ('Surv(time, status, type="left") ~ ns(age, 2)', "loglogistic"),
        (KARNO, "exponential"),
        ('Surv(low, high, type="interval2") ~ karno + strata(trt)', "weibull"),
    ]
    calls = ", ".join(
        f'survreg({formula}, v, dist = "{dist}", weights = w, rel.tolerance = 1e-13)'
        for formula, dist in cases
    )
    answers = r(
        f"lapply(list({calls}), function(m) list(table = summary(m)$table, aic = AIC(m),"
        'quantiles = predict(m, v[c(1, 137), ], type = "quantile", p = c(0.2, 0.5), se.fit = TRUE),'
        f"residuals = lapply(c{RESIDUALS}, function(k) unname(residuals(m, k)))))",
        digits=10,
        v=veteran,
    )
    close = {"rtol": 1e-6, "atol": 1e-8}
    for (formula, dist), answer in zip(cases, answers, strict=True):
        fit = gf.survreg(formula, veteran, dist=dist, weights="w")
        assert_allclose(fit.summary().coefficients, answer["table"], **close)
        assert_allclose(fit.aic, answer["aic"])
        found = fit.predict(veteran.iloc[[0, -1]], "quantile", se_fit=True, p=[0.2, 0.5])
        assert_allclose(found, np.hstack(list(answer["quantiles"].values())), **close)
        # R's residuals of intervals are not derivatives of its likelihood.
        if "interval2" not in formula:
            for kind, expected in zip(RESIDUALS, answer["residuals"], strict=True):
                assert_allclose(fit.residuals(kind), expected, err_msg=kind, **close)


def test_uncensored_log_normal_is_least_squares(veteran):
    right = " ~ karno + offset(trt)"
    fit = gf.survreg("Surv(time)" + right, veteran, dist="lognormal")
    line = gf.lm("log(time)" + right, veteran)
    assert_allclose(fit.coef, line.coef)
    assert_allclose(fit.scale, np.sqrt(line.deviance / 137))
    assert_allclose(fit.predict(veteran, "uquantile", p=0.5), line.fitted)


def test_exponential_hazard_ratios_are_poisson_rate_ratios(veteran):
    fit = gf.survreg(KARNO + " + trt", veteran, dist="exponential")
    rates = gf.glm("status ~ karno + trt + offset(log(time))", veteran, family="poisson")
    table = fit.hazard_ratios(method="profile")
    assert_allclose(table["se"], rates.se[1:], rtol=1e-6)
    assert_allclose(table[["lower", "upper"]], np.exp(rates.confint()[1:]), rtol=1e-5)


def test_weibull_hazard_ratios_allow_for_the_scale(veteran):
    fit = gf.survreg(KARNO, veteran)
    ratio = fit.hazard_ratios(0.9).loc["karno"]
    assert_allclose(ratio["hazard_ratio"], np.exp(-fit.coef["karno"] / fit.scale))
    limits = fit.confint(of="-karno / exp(`Log(scale)`)", method="wald", level=0.9)
    assert_allclose(ratio[["lower", "upper"]], np.exp(limits.iloc[0]), rtol=1e-6)


def test_profile_limits_of_a_log_normal_median(veteran):
    # The profile deviance of a normal mean is n log(1 + d^2 / variance).
    fit, logs = gf.survreg("Surv(time) ~ 1", veteran, dist="lognormal"), np.log(veteran["time"])
    half = logs.std(ddof=0) * np.sqrt(np.expm1(stats.chi2.ppf(0.95, 1) / 137))
    found = fit.predict(veteran[:2], "quantile", p=0.5, interval="profile")
    assert_allclose(found.iloc[1], np.exp(logs.mean() + np.array([0, -half, half])), rtol=1e-6)


def test_an_interval_from_zero_is_censored_on_the_left(veteran):
    formula, data = 'Surv(low, high, type="interval2") ~ karno', veteran.dropna(subset="high")
    assert_allclose(
        gf.survreg(formula, data.fillna({"low": 0})).coef, gf.survreg(formula, data).coef
    )


def test_missing_predictors_give_missing_quantiles(veteran):
    found = gf.survreg(KARNO, veteran).predict({"karno": [np.nan, 50]}, "quantile")
    assert found.isna().to_dict("list") == {0.1: [True, False], 0.9: [True, False]}


@pytest.mark.parametrize(("scale", "seen"), [(1e-4, 0.8), (5, 0.7), (0.2, 0.03)])
def test_extreme_scales_and_heavy_censoring_converge(scale, seen):
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    time = np.exp(10 + 3 * x) * rng.exponential(size=2000) ** scale
    end = np.quantile(time, seen)
    fit = gf.survreg("Surv(t, s) ~ x", {"t": np.minimum(time, end), "s": time <= end, "x": x})
    assert abs(fit.coef["x"] - 3) < 4 * fit.se["x"]
    assert_allclose(fit.scale, scale, rtol=0.3)


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_estimates_that_do_not_exist_warn(veteran):
    lucky = veteran.assign(lucky=(veteran["status"] == 0) & (veteran["age"] < 60))
    with pytest.warns(gf.GamformulaWarning, match="lucky"):
        assert not gf.survreg(KARNO + " + lucky", lucky).estimate_exists
    with pytest.warns(gf.GamformulaWarning, match=r"Log\(scale\) runs to minus infinity"):
        gf.survreg("Surv(time, status) ~ 1", veteran.assign(time=3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: gf.survreg("time ~ karno", d), "must be Surv"),
        (lambda d: gf.survreg("Surv(0, time, status) ~ karno", d), "coxph"),
        (lambda d: gf.survreg("Surv(time - 1, status) ~ karno", d), "rows 76, 84"),
        (lambda d: gf.survreg(KARNO, d.assign(status=0)), "no events"),
        (lambda d: gf.survreg(KARNO, d, dist="gamma"), "lognormal"),
        (
            lambda d: gf.survreg(KARNO + " + strata(trt)", d, dist="exponential"),
            "let the scale vary",
        ),
        (lambda d: gf.survreg(KARNO, d, dist="lognormal").hazard_ratios(), "Weibull"),
        (lambda d: gf.survreg(KARNO, d).predict(p=0.5), "quantile"),
        (lambda d: gf.survreg(KARNO, d).predict(type="quantile", p=50), "between 0 and 1"),
    ],
)
def test_errors_name_the_cause(veteran, call, message):
    with pytest.raises(gf.GamformulaError, match=message):
        call(veteran)


def test_the_null_model_has_an_intercept_even_if_the_formula_has_none(veteran):
    # As in R, both codings of a factor have the same overall test.
    usual = gf.survreg("Surv(time, status) ~ celltype + offset(w) + strata(trt)", veteran)
    cells = usual.update(". ~ . - 1")
    assert_allclose(cells.summary().tests, usual.summary().tests, rtol=1e-7)
    through_zero = cells.update(". ~ . - celltype + karno + age")
    assert through_zero.null_deviance == pytest.approx(usual.null_deviance)
    assert "Chisq" not in str(through_zero.summary())


def test_fits_with_different_scales():
    lung = gf.datasets.load("lung")
    weibull = gf.survreg("Surv(time, status) ~ age", lung)
    exponential, by_sex = weibull.update(dist="exponential"), weibull.update(". ~ . + strata(sex)")
    step = gf.anova(exponential, weibull).iloc[1]
    assert step["Df"] == 1
    assert step["Deviance"] == pytest.approx(2 * (weibull.loglik - exponential.loglik))
    for test in ("Wald", "Rao"):
        with pytest.raises(gf.GamformulaError, match="different scales"):
            gf.anova(weibull, by_sex, test=test)
    with pytest.warns(gf.GamformulaWarning, match="not nested"):
        gf.anova(by_sex, weibull.update(". ~ . + sex + I(age^2)"))


@pytest.mark.filterwarnings("ignore::gamformula.GamformulaWarning")
@pytest.mark.parametrize(("seed", "n_events"), [(1, 1), (3, 2), (4, 2), (5, 3), (7, 3)])
def test_a_smooth_of_very_few_events_is_fitted_or_refused_by_name(seed, n_events):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"t": rng.exponential(size=30), "x": rng.normal(size=30)})
    try:
        text = str(gf.survreg("Surv(t, e) ~ s(x)", data.assign(e=data.index < n_events)).summary())
    except gf.GamformulaError as error:
        text = str(error)
    assert "s(x)" in text or "does not exist" in text
