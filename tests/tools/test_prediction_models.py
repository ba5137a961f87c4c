"""Imputation, pooling, and how well a fit predicts."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gamformula as gf


def cohort(seed, n=200):
    rng = np.random.RandomState(seed)
    x, z = rng.randn(2, n)
    times = rng.exponential(np.array([np.exp(-x), 2 + 0 * x, 3 + 0 * x]))
    data = pd.DataFrame({"x": x, "z": z + x / 2, "y": x + rng.randn(n), "time": times.min(0)})
    data = data.assign(cause=(times.argmin(0) + 1) % 3, event=1 * (x + rng.logistic(size=n) > 0))
    return data.assign(count=rng.poisson(np.exp(x / 2)), g=rng.choice(list("abc"), n))


def with_gaps(seed):
    data, rng = cohort(seed), np.random.RandomState(seed + 1)
    return data.assign(x=data.x.mask(rng.rand(200) < 0.3), g=data.g.mask(rng.rand(200) < 0.2))


def test_pooling_is_that_of_mice(r):
    data, rng = cohort(1), np.random.RandomState(0)
    frames = [data.assign(x=data.x + rng.randn(200) * (data.index < 60)) for _ in range(4)]
    expected = r(
        "fits <- lapply(split(d, d$k), function(f) lm(y ~ x + g, f)); "
        "p <- mice::pool(mice::as.mira(fits))$pooled; "
        "unname(as.matrix(p[c('estimate', 't', 'df', 'fmi')]))",
        d=pd.concat([frame.assign(k=k) for k, frame in enumerate(frames)]),
    )
    fit = gf.lm("y ~ x + g", gf.Imputations(frames))
    table = fit.summary().coefficients
    assert_allclose(np.c_[fit.coef, fit.se**2, table["df"], table["fmi"]], expected, 1e-6)


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_imputation_keeps_what_was_observed_and_draws_from_it(seed):
    data = with_gaps(seed).set_axis(np.arange(200)[::-1])
    before, frames = data.copy(), gf.impute(data, m=2, seed=seed)
    pd.testing.assert_frame_equal(data, before)
    for frame in frames:
        pd.testing.assert_frame_equal(frame.mask(data.isna()), data)
        assert frame.x.isin(data.x.dropna()).all()
        assert frame.g.isin(list("abc")).all()
    assert frames[0].equals(gf.impute(data, m=2, seed=seed)[0])
    assert not frames[0].equals(frames[1])


def test_a_pooled_risk_follows_rubins_rules_and_its_fit_can_be_validated():
    fit = gf.coxph("Surv(time, cause > 0) ~ x + z", gf.impute(with_gaps(2), m=3, seed=1))

    def risk(own):
        return own.effects("z", at=0, given={"x": 0}, type="survival", times=1).iloc[0]

    each = pd.DataFrame([risk(own) for own in fit.fits])
    assert_allclose(risk(fit)["fit"], each["fit"].mean())
    assert_allclose(
        risk(fit)["se_fit"] ** 2, (each["se_fit"] ** 2).mean() + 4 / 3 * each["fit"].var()
    )
    apparent = np.mean([own.score(times=1)["estimate"] for own in fit.fits], axis=0)
    assert_allclose(fit.validate(3, seed=1, times=1)["apparent"], apparent)
    assert fit.score(cohort(3), times=1).loc["concordance", "estimate"] > 0.6
    assert "pooled over 3" in str(gf.regression_table(fit, crude=True))


@pytest.mark.parametrize(
    ("y", "family"), [("y", "gaussian"), ("event", "binomial"), ("count", "poisson")]
)
def test_scores_are_those_of_r(r, y, family):
    old, new = cohort(4), cohort(5)
    expected = r(
        f"m <- glm({y} ~ x + z, {family}, old); new$eta <- predict(m, new); "
        f"C <- survival::concordance({y} ~ eta, new); "
        f"slope <- summary(glm({y} ~ eta, {family}, new, epsilon = 1e-12))$coef[2, 1:2]; "
        f"unname(c(C$concordance, sqrt(C$var), slope, coef(glm({y} ~ offset(eta), {family}, new)), "
        f"mean({family}()$dev.resids(new${y}, predict(m, new, 'response'), 1))))",
        old=old,
        new=new,
    )
    table = gf.glm(f"{y} ~ x + z", old, family=family).score(new)
    table["se"] = (table["upr"] - table["estimate"]) / 1.959964
    found = table.loc[["concordance", "slope"], ["estimate", "se"]].to_numpy().ravel()
    assert_allclose([*found, *table["estimate"][["intercept", "deviance"]]], expected, 1e-5)


def test_without_censoring_a_survival_score_is_that_of_a_binary_outcome():
    old, new = cohort(6), cohort(7).query("cause > 0")
    fit = gf.crr("Surv(time, factor(cause, 0:2)) ~ x", old, cause="1")
    risk, had = fit.predict(new, type="incidence", times=0.5), (new.time <= 0.5) & (new.cause == 1)
    found = fit.score(new, times=0.5)["estimate"]
    assert_allclose(found["brier"], ((had - risk) ** 2).mean())
    assert_allclose(found["intercept"], np.log(had.mean() / risk.mean()))


def test_with_censoring_the_observed_risk_is_aalen_and_johansens():
    data, response = cohort(8), "Surv(time, factor(cause))"
    fit = gf.coxph(f"{response} ~ x", data)
    observed = gf.survfit(f"{response} ~ 1", data).at(1)["pstate"][1:].to_numpy()
    expected = fit.predict(data, type="incidence", times=1).mean().to_numpy()
    found = fit.score(times=1)["estimate"][["intercept 1", "intercept 2"]]
    assert_allclose(found, np.log(observed / expected))


def test_validation_repeats_the_choice_of_terms():
    rng = np.random.RandomState(9)
    noise = pd.DataFrame(rng.randn(80, 13), columns=list("abcdefghijkmy"))
    chosen = gf.lm("y ~ .", noise).step()
    honest, naive = (f.validate(15, seed=1) for f in (chosen, gf.lm(chosen.formula, noise)))
    assert_allclose(honest["apparent"], naive["apparent"], atol=1e-12)
    assert honest.loc["concordance", "optimism"] > 2 * naive.loc["concordance", "optimism"] > 0
    assert honest.loc["deviance", "corrected"] > noise.y.var()


def test_the_plots_show_the_scores():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    fit, new = gf.glm("event ~ x", cohort(1, 3000), family="binomial"), cohort(2, 3000)
    false, true = fit.plot("roc", newdata=new).lines[-1].get_data()
    area = np.diff(false) @ (true[1:] + true[:-1]) / 2
    assert_allclose(area, fit.score(new).loc["concordance", "estimate"])
    # Outcomes of the opposite sense must give the opposite diagonal.
    predicted, seen = (
        fit.plot("calibration", newdata=new.assign(event=1 - new.event)).lines[1].get_data()
    )
    assert_allclose(seen, 1 - predicted, atol=0.06)
    pyplot.close("all")


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda d: gf.lm("y ~ x", d).score(d.drop(columns="y")), "y"),
        (lambda d: gf.lm("y ~ x", d).score(d, times=1), "survival fits"),
        (lambda d: gf.coxph("Surv(time, event) ~ x", d).score(d, times=99), "end of follow-up"),
        (lambda d: gf.lm("y ~ x", gf.impute(with_gaps(1), m=2)).anova(), "pooled"),
    ],
)
def test_errors_name_the_cause(use, message):
    with pytest.raises(gf.GamformulaError, match=message):
        use(cohort(1))


@pytest.mark.parametrize("fitter", [gf.polr, gf.multinom, partial(gf.glm, family="binomial")])
def test_new_rows_are_read_by_the_levels_of_the_fit(fitter):
    data = cohort(1).assign(y=lambda d: pd.cut(d.y, [-9, -1, 1, 9], labels=["low", "mid", "high"]))
    with warnings.catch_warnings(action="ignore"):  # A binomial response of three levels warns.
        fit, some = fitter("y ~ x", data), data[data.y != "high"]
    assert_allclose(fit.score(data.astype({"y": str})), fit.score(), 1e-6)
    assert np.isfinite(fit.score(some).loc["brier", "estimate"])
    with pytest.raises(gf.GamformulaError, match="other"):
        fit.score(data.assign(y="other"))


def test_weights_in_a_score():
    data = cohort(2).assign(w=100)
    fit = gf.lm("y ~ x", data, weights="w")
    assert_allclose(fit.score(data).loc["deviance", "estimate"], (fit.residuals() ** 2).mean())
    with pytest.warns(gf.GamformulaWarning, match="All count as 1"):
        fit.score(cohort(3))
