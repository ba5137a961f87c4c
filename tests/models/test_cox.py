"""Cox fits: R's recorded answers, identities, and what is refused."""

import numpy as np
import pandas as pd
import pytest

import gamformula as gf

SURV = "Surv(time, status) ~ "


@pytest.fixture
def veteran():
    return gf.datasets.load("veteran")


def test_summary_is_that_of_r():
    # summary(coxph(Surv(time, status) ~ age + factor(sex) + ph.ecog, lung))
    fit = gf.coxph(SURV + "age + factor(sex) + ph.ecog", gf.datasets.load("lung"))
    np.testing.assert_allclose(fit.coef, [0.011067, -0.552612, 0.463728], atol=1e-6)
    np.testing.assert_allclose(fit.se, [0.009267, 0.167739, 0.113577], atol=1e-6)
    text = " ".join(str(fit.summary()).split())
    for line in (
        "n= 227, number of events= 164",
        "1 observation deleted due to missingness",
        "factor(sex)2 0.5754 1.7378 0.4142 0.7994",
        "Concordance= 0.637 (se = 0.025)",
        "Likelihood ratio test= 30.5 on 3 df, p=1e-06",
        "Wald test = 29.93 on 3 df",
        "Score (logrank) test = 30.5 on 3 df",
    ):
        assert line in text


def test_clusters_bring_robust_errors_and_tests():
    # m <- coxph(formula, cgd); summary(m); cox.zph(m)
    formula = "Surv(tstart, tstop, status) ~ treat + age + strata(hos.cat) + cluster(id)"
    fit = gf.coxph(formula, gf.datasets.load("cgd"))
    table = fit.summary().coefficients
    np.testing.assert_allclose(table["se(coef)"], [0.26379, 0.01405], atol=1e-5)
    np.testing.assert_allclose(table["robust se"], [0.29990, 0.01543], atol=1e-5)
    tests = fit.summary().tests["statistic"]
    np.testing.assert_allclose(tests, [24.2, 16.5, 22.71, 11.87], atol=0.005)
    np.testing.assert_allclose([fit.concordance, fit.concordance_se], [0.683, 0.039], atol=5e-4)
    np.testing.assert_allclose(fit.zph().table["chisq"], [0.5018, 0.0195, 0.5344], atol=5e-5)


@pytest.mark.parametrize("ties", ["efron", "breslow", "exact"])
def test_splitting_follow_up_changes_nothing(veteran, ties):
    split = gf.survsplit(SURV + ".", veteran.assign(id=veteran.index), cut=[8, 30.5, 100, 411])
    terms = "karno + trt + strata(celltype)"
    whole = gf.coxph(SURV + terms, veteran, ties=ties)
    pieces = gf.coxph("Surv(tstart, time, status) ~ " + terms, split, ties=ties)
    np.testing.assert_allclose(pieces.coef, whole.coef)
    np.testing.assert_allclose(pieces.vcov, whole.vcov)
    assert (pieces.loglik, pieces.concordance) == pytest.approx((whole.loglik, whole.concordance))
    for kind in ("martingale", "score"):
        summed = pieces.residuals(kind).groupby(split["id"].to_numpy()).sum()
        np.testing.assert_allclose(summed, whole.residuals(kind), atol=1e-8)


def test_breslow_is_poisson_with_a_level_for_each_event_time(veteran):
    data = veteran[:60]
    split = gf.survsplit(SURV + "karno", data, cut=np.unique(data.time[data.status == 1]))
    split = split[split.time.isin(data.time[data.status == 1])]
    poisson = gf.glm("status ~ 0 + factor(time) + karno", split, family="poisson")
    fit = gf.coxph(SURV + "karno", data, ties="breslow")
    assert fit.coef["karno"] == pytest.approx(poisson.coef["karno"])
    assert fit.se["karno"] == pytest.approx(poisson.se["karno"])
    hazard = fit.basehaz()["hazard"].drop_duplicates()
    np.testing.assert_allclose(hazard, np.exp(poisson.coef[:-1]).cumsum())


def test_a_linear_time_varying_coefficient_is_an_interaction_on_split_rows(veteran):
    data = veteran[::2]
    split = gf.survsplit(SURV + ".", data.assign(id=range(len(data))), cut=np.unique(data.time))
    terms = "karno + karno:time + age + strata(trt) + cluster(id)"
    long = gf.coxph("Surv(tstart, stop, status) ~ " + terms, split.assign(stop=split.time))
    fit = gf.coxph(SURV + "tv(karno, df=1) + age + strata(trt)", data).robust()
    assert fit.loglik == pytest.approx(long.loglik)
    assert (fit.coef["age"], fit.se["age"]) == pytest.approx((long.coef["age"], long.se["age"]))
    assert fit.concordance == pytest.approx(long.concordance)
    assert fit.concordance_se == pytest.approx(long.concordance_se)
    hazards = fit.basehaz().merge(long.basehaz(), on=["strata", "time"])
    np.testing.assert_allclose(hazards["hazard_x"], hazards["hazard_y"])
    path = split[split.id == 3].assign(stop=lambda rows: rows.time)
    curve = fit.survfit(data.iloc[[3]].drop(columns=["time", "status"])).at(path.time.max())
    assert curve["cumhaz"].item() == pytest.approx(long.predict(path, "expected").sum())
    own = fit.predict(data.iloc[[3]], "survival", se_fit=True)
    np.testing.assert_allclose(own, curve[["surv", "std_err"]])


@pytest.mark.parametrize("terms", ["karno + offset(age / 50)", "s(karno, 3)", "rl(karno) + age"])
def test_new_rows_that_are_the_fitted_ones_expect_the_same_events(veteran, terms):
    fit = gf.coxph(SURV + terms + " + strata(trt)", veteran, ties="breslow")
    np.testing.assert_allclose(fit.predict(veteran, "expected"), fit.fitted, rtol=1e-6)
    np.testing.assert_allclose(veteran.status - fit.residuals(), fit.residuals("cox-snell"))
    assert fit.fitted.sum() == pytest.approx(fit.n_events)


def test_rows_of_no_weight_are_as_if_absent(veteran):
    formula, kept = SURV + "karno + offset(age / 50) + strata(trt)", veteran.index % 4 > 0
    fit, fewer = gf.coxph(formula, veteran, weights=kept * 1.0), gf.coxph(formula, veteran[kept])
    pd.testing.assert_frame_equal(fit.summary().tests, fewer.summary().tests)
    pd.testing.assert_frame_equal(fit.zph().table, fewer.zph().table)
    pd.testing.assert_frame_equal(fit.basehaz(), fewer.basehaz())
    pd.testing.assert_frame_equal(fit.survfit(veteran[:2]).table, fewer.survfit(veteran[:2]).table)
    pd.testing.assert_frame_equal(fit.glance(), fewer.glance())


def test_a_far_origin_changes_nothing(veteran):
    formula, far = SURV + "karno + age + strata(trt)", veteran.assign(karno=veteran.karno + 1e8)
    fit, moved = gf.coxph(formula, veteran), gf.coxph(formula, far)
    np.testing.assert_allclose(moved.zph().table, fit.zph().table, rtol=1e-6)
    np.testing.assert_allclose(moved.residuals("score"), fit.residuals("score"), atol=1e-5)
    curves = moved.survfit(far[:1]).table, fit.survfit(veteran[:1]).table
    pd.testing.assert_frame_equal(*curves, rtol=1e-5)
    assert moved.concordance == pytest.approx(fit.concordance)


def test_an_extreme_early_death_does_not_underflow_the_other_risks(veteran):
    extreme = pd.concat([veteran, veteran[:1].assign(time=0.5, karno=-1e5)], ignore_index=True)
    fit = gf.coxph(SURV + "karno", extreme)
    assert fit.coef.item() == pytest.approx(gf.coxph(SURV + "karno", veteran).coef.item())


def test_curves_for_every_stratum_or_for_the_given_one(veteran):
    fit = gf.coxph(SURV + "karno + strata(trt)", veteran)
    every = fit.survfit({"karno": [40, 80]})
    assert every.groups == ("trt=1, 0", "trt=2, 0", "trt=1, 1", "trt=2, 1")
    np.testing.assert_allclose(
        fit.survfit({"karno": [80], "trt": [2]}).at(100)["surv"], every.at(100)["surv"][3]
    )
    np.testing.assert_allclose(fit.survfit().table["cumhaz"], fit.basehaz(centered=True)["hazard"])


def test_zph_by_column_and_for_smooth_terms(veteran):
    fit = gf.coxph(SURV + "karno + celltype", veteran)
    assert list(fit.zph(terms=False).table.index) == [*fit.coef.index, "GLOBAL"]
    np.testing.assert_allclose(fit.zph(np.log).table, fit.zph("log").table)
    line = gf.coxph(SURV + "s(karno, 1) + celltype", veteran)
    np.testing.assert_allclose(line.zph().table, fit.zph().table, rtol=1e-5)


@pytest.mark.parametrize(
    "lucky", ["(status == 0) & (age < 65)", "-time", "(time < 30) * 1"], ids=str
)
def test_a_monotone_likelihood_names_its_coefficient(veteran, lucky):
    data = veteran.drop_duplicates("time")
    with pytest.warns(gf.GamformulaWarning, match="does not exist.*lucky"):
        fit = gf.coxph(SURV + "karno + lucky", data.assign(lucky=data.eval(lucky)))
    assert not fit.estimate_exists
    assert "does not exist" in str(fit.summary())


@pytest.mark.filterwarnings("ignore:.*which is in the response")
def test_time_as_its_own_covariate_is_monotone_however_close_the_times():
    rng = np.random.default_rng(0)
    data = {"t": rng.exponential(size=500), "x": rng.normal(size=500), "s": rng.random(500) < 0.7}
    with pytest.warns(gf.GamformulaWarning, match=r"does not exist.*infinity: log\(t\)\."):
        assert not gf.coxph("Surv(t, s) ~ log(t) + x", data).estimate_exists


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("Surv(time, 0 * status) ~ age", {}, "no events"),
        ("Surv(time - 2, status) ~ age", {}, "negative.*76"),
        ("Surv(pmin(time, 999), time + 2 * (time < 999) - 1, status) ~ age", {}, "69"),
        ("Surv(time, time + 1e-10, status) ~ age", {}, "rounding error"),
        ("Surv(time, status + trt - 1) ~ age", {}, "0, 1.* 2"),
        ("time ~ age", {}, "must be Surv"),
        ("Surv(time, status, type='left') ~ age", {}, "survreg"),
        (SURV + "age", {"ties": "Efron"}, "ties must be one of"),
        (SURV + "age", {"ties": "exact", "weights": "trt"}, "weights of 0 and 1"),
        (SURV + "tv(age, 2)", {"ties": "exact"}, "efron"),
    ],
)
def test_refused_fits(veteran, formula, keywords, message):
    with pytest.raises(gf.GamformulaError, match=message):
        gf.coxph(formula, veteran, **keywords)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda fit: fit.predict({"age": [50]}), 'reference="sample"'),
        (lambda fit: fit.predict({"age": [50], "trt": [1]}, "expected"), "time"),
        (lambda fit: fit.predict(type="terms", reference="zero"), "reference="),
        (lambda fit: fit.survfit({"age": [50, np.nan]}), "Rows 1 .*missing"),
        (lambda fit: fit.survfit({"age": [50], "trt": [3]}), "new level"),
        (lambda fit: fit.residuals("working"), "scaledsch"),
        (lambda fit: fit.zph("square"), "transform must be one of"),
        (lambda fit: fit.zph(lambda t: np.log(t - 1)), "finite"),
        (lambda fit: fit.update(". ~ 1").zph(), "no constant coefficient"),
    ],
)
def test_refused_uses(veteran, use, message):
    with pytest.raises(gf.GamformulaError, match=message):
        use(gf.coxph(SURV + "age + strata(trt)", veteran))


def test_the_error_of_a_risk_is_by_the_delta_method(veteran):
    fit = gf.coxph(SURV + "karno", veteran)
    lp, risk = (fit.predict(type=kind, se_fit=True) for kind in ("lp", "risk"))
    np.testing.assert_allclose(risk["se_fit"], np.exp(lp["fit"]) * lp["se_fit"])
