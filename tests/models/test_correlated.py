"""gls, gee and a matrix of weights, beside nlme, mgcv, geepack and dense algebra."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import gamformula as gf


def trial(seed=1, n_groups=60, n_visits=4, lost=0.15):
    """Repeated measures with missing visits, in the order of groups and visits."""
    rng = np.random.RandomState(seed)
    group, visit = np.divmod(np.arange(n_groups * n_visits), n_visits)
    root = np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(*[np.arange(n_visits)] * 2)))
    noise = (rng.normal(size=(n_groups, n_visits)) @ root.T).ravel()
    x, z, arm = rng.normal(size=len(group)), rng.uniform(-2, 2, len(group)), group % 2
    eta = 0.5 * x + 0.4 * arm + 0.1 * visit
    data = pd.DataFrame({"id": group, "visit": visit + 1, "x": x, "z": z, "arm": arm})
    data["when"] = (visit + rng.uniform(0, 0.8, len(group))).round(3)
    data["y"] = eta + noise * (1 + 0.3 * visit)
    data["curved"] = np.sin(2 * z) + eta + noise
    data["shifted"] = eta + noise + rng.normal(0, 1.5, n_groups)[group]
    data["ill"] = (eta + noise > 0.3).astype(int)
    data["count"] = rng.poisson(np.exp(eta / 2 + noise / 2))
    data["cost"] = np.exp(eta / 2 + noise / 2)
    return data[rng.uniform(size=len(data)) > lost].reset_index(drop=True)


PATTERNS = {
    "exchangeable(id)": "corCompSymm(form = ~ 1 | id)",
    "ar1(visit | id)": "corAR1(form = ~ visit | id)",
    "ar1(when | id)": "corCAR1(form = ~ when | id)",
    "unstructured(visit | id)": "corSymm(form = ~ visit | id)",
}
SPREADS = {
    None: "NULL",
    "~ factor(visit)": "varIdent(form = ~ 1 | visit)",
    "~ z": "varExp(form = ~ z)",
}
CONTROL = "glsControl(tolerance = 1e-10, msTol = 1e-12, maxIter = 200, msMaxIter = 500)"


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("spread", SPREADS)
@pytest.mark.parametrize("pattern", PATTERNS)
def test_gls_agrees_with_nlme(r, pattern, spread, reml):
    data = trial()
    known = r(
        f"""library(nlme)
        f <- gls(y ~ x + arm * factor(visit), d, {PATTERNS[pattern]}, {SPREADS[spread]},
                 method = "{"REML" if reml else "ML"}", control = {CONTROL})
        list(coef = unname(coef(f)), se = unname(sqrt(diag(vcov(f)))), figures = c(logLik(f),
             AIC(f), BIC(f)), rho = unname(coef(f$modelStruct$corStruct, unconstrained = FALSE)),
             f = anova(f)[-1, "F-value"])""",
        d=data,
    )
    formula = "y ~ x + arm * factor(visit)"
    fit = gf.gls(formula, data, correlation=pattern, dispersion=spread, reml=reml)
    assert_allclose(fit.coef, known["coef"], atol=2e-5)
    assert_allclose(fit.se, known["se"], rtol=1e-4)
    assert_allclose([fit.loglik, fit.aic, fit.bic], known["figures"], rtol=1e-8)
    assert_allclose(fit.correlation, known["rho"], atol=1e-4)
    assert_allclose(fit.anova()["F value"].iloc[:-1], known["f"], rtol=1e-3)


def test_likelihood_ratios_agree_with_nlme(r):
    data = trial(2)
    known = r(
        """library(nlme)
        a <- gls(y ~ x + arm, d, corAR1(form = ~ visit | id))
        b <- update(a, correlation = corSymm(form = ~ visit | id))
        full <- update(a, method = "ML")
        list(errors = anova(a, b)$L.Ratio[2], arm = anova(update(full, . ~ x), full)$L.Ratio[2],
             normalized = as.vector(resid(a, type = "normalized")))""",
        d=data,
    )
    fit = gf.gls("y ~ x + arm", data, correlation="ar1(visit | id)")
    table = gf.anova(fit, fit.update(correlation="unstructured(visit | id)"))
    assert_allclose(table.loc[2, ["Chisq", "Df"]], [known["errors"], 5], rtol=1e-5)
    smaller = fit.update(". ~ x")
    found = [
        gf.anova(smaller, fit).loc[2, "Chisq"],
        fit.drop1(test="LRT").loc["arm", "LRT"],
        smaller.add1("~ . + arm", test="LRT").loc["arm", "LRT"],
    ]
    assert_allclose(found, known["arm"], rtol=1e-5)
    assert_allclose(fit.residuals("normalized") / fit.sigma, known["normalized"], atol=1e-4)


def test_every_f_test_of_one_coefficient_is_its_t_test():
    fit = gf.gls("y ~ x + arm", trial(), correlation="exchangeable(id)", dispersion="~ visit")
    smaller = fit.update(". ~ x")
    tables = [
        fit.anova().loc["arm"],
        fit.anova(type=3).loc["arm"],
        fit.drop1().loc["arm"],
        smaller.add1("~ . + arm").loc["arm"],
        gf.anova(smaller, fit, test="F").loc[2],
    ]
    expected = fit.summary().coefficients.loc["arm", "Pr(>|t|)"]
    assert_allclose([row["Pr(>F)"] for row in tables], expected, rtol=1e-5)


def test_patterns_that_are_not_nested_get_a_warning():
    fit = gf.gls("y ~ x", trial(), correlation="exchangeable(id)")
    with pytest.warns(gf.GamformulaWarning, match="not nested"):
        gf.anova(fit, fit.update(correlation="ar1(visit | id)", dispersion="~ z"))


@pytest.mark.parametrize("reml", [True, False])
def test_lmer_with_ar1_agrees_with_lme(r, reml):
    data = trial(3, n_groups=40, n_visits=8)
    known = r(
        f"""library(nlme)
        f <- lme(shifted ~ x + arm, d, ~ 1 | id, corAR1(form = ~ visit | id),
                 method = "{"REML" if reml else "ML"}")
        list(coef = unname(fixef(f)), se = unname(sqrt(diag(vcov(f)))), loglik = c(logLik(f)),
             aic = AIC(f), sd = as.numeric(VarCorr(f)[, 2]), effects = ranef(f)[, 1])""",
        d=data,
    )
    fit = gf.lmer("shifted ~ x + arm + (1 | id)", data, correlation="ar1(visit | id)", reml=reml)
    assert_allclose([fit.loglik, fit.aic], [known["loglik"], known["aic"]], rtol=1e-8)
    assert_allclose(fit.coef, known["coef"], atol=1e-4)
    assert_allclose(fit.se, known["se"], rtol=1e-3)
    assert_allclose(fit.var_corr["sdcor"], known["sd"], rtol=1e-3)
    assert_allclose(fit.ranef()["id"].iloc[:, 0], known["effects"], atol=1e-3)


def test_gam_with_ar1_agrees_with_gamm(r):
    data = trial(4)
    known = r(
        """library(mgcv)
        f <- gamm(curved ~ x + s(z, bs = "cr"), data = d, correlation = corAR1(form = ~ visit | id),
                  method = "REML")
        list(fitted = as.vector(fitted(f$gam)), edf = sum(f$gam$edf),
             rho = unname(coef(f$lme$modelStruct$corStruct, unconstrained = FALSE)))""",
        d=data,
    )
    fit = gf.gam('curved ~ x + s(z, bs="cr")', data, correlation="ar1(visit | id)")
    assert_allclose([fit.edf, *fit.correlation], [known["edf"], known["rho"]], rtol=1e-3)
    assert_allclose(fit.fitted, known["fitted"], atol=1e-3)


RESPONSES = {
    "y": ("gaussian", "gaussian"),
    "ill": ("binomial", "binomial"),
    "count": ("poisson", "poisson"),
    "cost": (gf.gamma("log"), 'Gamma("log")'),
}
WORKING = ["independence(id)", "exchangeable(id)", "ar1(visit | id)", "unstructured(visit | id)"]


@pytest.mark.parametrize("pattern", WORKING)
@pytest.mark.parametrize("response", RESPONSES)
def test_gee_agrees_with_geepack(r, response, pattern):
    # geepack does not take missing visits with an unstructured matrix.
    data = trial(5, lost=0 if pattern.startswith("uns") else 0.15)
    family, in_r = RESPONSES[response]
    known = r(
        f"""library(geepack)
        f <- geeglm({response} ~ x + arm + factor(visit), {in_r}, d, id = id, waves = factor(visit),
                    corstr = "{pattern.partition("(")[0]}",
                    control = geese.control(epsilon = 1e-10, maxit = 200))
        list(coef = unname(coef(f)), se = unname(sqrt(diag(vcov(f)))),
             rho = I(unname(f$geese$alpha)), last = tail(anova(f)$X2, 1), qic = QIC(f)[["QIC"]])""",
        d=data,
    )
    fit = gf.gee(f"{response} ~ x + arm + factor(visit)", data, family=family, correlation=pattern)
    assert_allclose(fit.coef, known["coef"], atol=1e-6)
    assert_allclose(fit.se, known["se"], rtol=1e-5)
    assert_allclose(fit.correlation, known["rho"], atol=1e-6)
    assert fit.anova()["Wald"].iloc[-1] == pytest.approx(known["last"], rel=1e-5)
    if response == "ill":
        assert fit.qic == pytest.approx(known["qic"], rel=1e-6)


def test_the_score_test_of_a_mean_is_that_of_the_groups_totals():
    data = trial()
    null, fit = (gf.gee(f, data, correlation="independence(id)") for f in ("y ~ 0 + x", "y ~ x"))
    left = 1 - data.x * data.x.sum() / (data.x**2).sum()
    totals = (left * null.residuals("response")).groupby(data.id).sum()
    table = gf.anova(null, fit, test="Rao")
    expected = totals.sum() ** 2 / (totals**2).sum()
    assert_allclose(table.loc[2, ["Rao", "Pr(>Chi)"]], [expected, stats.chi2.sf(expected, 1)])
    single = fit.drop1(test="Rao").loc["x"]
    assert single["Pr(>Chi)"] == pytest.approx(stats.chi2.sf(single["Rao score"], 1))


def matrix_study(seed, n=30):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n, 2 * n))
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["y", "x", "z"])
    return data, np.linalg.inv(root @ root.T)


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_a_matrix_of_weights_is_least_squares_on_whitened_rows(seed):
    data, weights = matrix_study(seed)
    root = np.linalg.cholesky(weights).T
    white = pd.DataFrame(root @ data.assign(one=1).to_numpy(), columns=[*data, "one"])
    fit, plain = gf.lm("y ~ x + z", data, weights=weights), gf.lm("y ~ 0 + one + x + z", white)
    assert_allclose(fit.summary().coefficients, plain.summary().coefficients, rtol=1e-7)
    assert_allclose(fit.anova(), plain.anova().iloc[1:], rtol=1e-7)
    assert_allclose(fit.drop1(), plain.drop1().drop("one"), rtol=1e-7)
    assert_allclose(fit.confint(), plain.confint(), rtol=1e-7)
    assert fit.loglik == pytest.approx(plain.loglik + np.log(root.diagonal()).sum())


def test_diagnostics_under_a_matrix_are_those_of_deleting_each_row():
    data, weights = matrix_study(1)
    fit = gf.lm("y ~ x + z", data, weights=weights)
    without = [fit.update(subset=data.index != row) for row in data.index]
    assert_allclose(fit.dfbeta(), [fit.coef - each.coef for each in without], atol=1e-10)
    outliers = [
        fit.update(". ~ . + own", data=data.assign(own=1.0 * (data.index == k))) for k in range(4)
    ]
    expected = [each.coef["own"] / each.se["own"] for each in outliers]
    assert_allclose(fit.influence()["stud_resid"].iloc[:4], expected)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from(WORKING), st.sampled_from([gf.gls, gf.gee]))
def test_the_order_of_rows_and_the_units_do_not_matter(seed, pattern, function):
    data = trial(seed, n_groups=40)
    other = data.sample(frac=1, random_state=seed)
    other = other.assign(
        x=1e3 * other.x + 5e4, visit=other.visit + 2000, id="p" + other.id.astype(str)
    )
    first, second = (function("y ~ x + arm", each, correlation=pattern) for each in (data, other))
    assert_allclose(second.fitted.sort_index(), first.fitted, atol=1e-5)
    assert_allclose(second.correlation, first.correlation, atol=1e-5)
    assert second.se["arm"] == pytest.approx(first.se["arm"], rel=1e-5)


def test_dates_are_times_and_missing_groups_leave_their_rows_out():
    data = trial()
    fit = gf.gls("y ~ x", data.iloc[1:], correlation="ar1(visit | id)")
    data["day"] = pd.Timestamp("2020-03-01") + pd.to_timedelta(data.visit, "D")
    data["id"] = data.id.where(data.index > 0)
    assert_allclose(gf.gls("y ~ x", data, correlation="ar1(day | id)").coef, fit.coef, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 0.01, 7, 1e6])
@pytest.mark.parametrize("function", [gf.gls, gf.gee])
def test_the_unit_of_time_does_not_matter(function, unit):
    first, second = (
        function("y ~ x", trial(), correlation=f"ar1({time} | id)")
        for time in ("visit", f"I(visit * {unit})")
    )
    assert_allclose([*second.coef, *second.se], [*first.coef, *first.se], rtol=1e-5)
    if unit > 1e-6:  # Over a million gaps, the correlation underflows.
        assert_allclose(second.correlation**unit, first.correlation, rtol=1e-5)


def test_a_correlation_that_cannot_be_negative_is_zero_with_a_warning():
    data = {"y": (-1.0) ** np.arange(50) + np.sin(np.arange(50)), "t": 30 * np.arange(50)}
    with pytest.warns(gf.GamformulaWarning, match="number the times"):
        fit = gf.gls("y ~ 1", data, correlation="ar1(t)")
    assert fit.correlation.item() == 0
    assert_allclose(fit.se, gf.lm("y ~ 1", data).se)


def test_bars_with_a_correlation_get_wald_limits_and_no_profile():
    fit = gf.lmer("shifted ~ x + (1 | id)", trial(n_visits=8), correlation="ar1(visit | id)")
    assert_allclose(fit.confint().mean(axis=1), fit.coef)
    for name in ("x", "sigma"):
        with pytest.raises(gf.GamformulaError, match="profile"):
            fit.confint(name, method="profile")


def test_an_automatic_smooth_in_gee_is_doubted_and_not_tested():
    with pytest.warns(gf.GamformulaWarning, match="as if the rows were independent"):
        fit = gf.gee("curved ~ s(z)", trial(), correlation="exchangeable(id)")
    assert fit.summary().smooths["p_value"].isna().all()


def test_simulated_errors_have_the_fitted_correlation():
    data = trial(lost=0)
    fit = gf.gls("y ~ x", data, correlation="ar1(visit | id)")
    errors = fit.simulate(200, seed=1).sub(fit.fitted, axis=0)
    by_visit = [errors[data.visit == k].to_numpy().ravel() for k in (1, 2, 3)]
    assert_allclose(
        np.corrcoef(by_visit)[0, 1:], fit.correlation.item() ** np.array([1, 2]), atol=0.03
    )


def estimating():
    return gf.gee("ill ~ x + arm", trial(), family="binomial", correlation="exchangeable(id)")


REFUSALS = {
    "repeated within 0, ": lambda d: gf.gee("y ~ x", d, correlation="ar1(arm | id)"),
    "gee needs its groups": lambda d: gf.gee("y ~ x", d),
    "correlation must be": lambda d: gf.gls("y ~ x", d, correlation="ar2(visit | id)"),
    "every group has one row": lambda d: gf.gls("y ~ x", d, correlation="exchangeable(x)"),
    "too few for the": lambda d: gf.gls(
        "y ~ x", d[d.id < 20], correlation="unstructured(id | visit)"
    ),
    "same whatever": lambda d: gf.gls("y ~ factor(id)", d, correlation="exchangeable(id)"),
    "the limit is 30": lambda d: gf.gls("y ~ x", d, correlation="unstructured(when | id)"),
    "use gf.gee": lambda d: gf.glm("ill ~ x", d, family="binomial", correlation="ar1(x)"),
    "gf.gls, gf.gee": lambda d: gf.lm("y ~ x", d, correlation="exchangeable(id)"),
    "cannot be told apart": lambda d: gf.lmer("y ~ (1 | id)", d, correlation="exchangeable(id)"),
    "positive definite": lambda d: gf.lm("y ~ x", d, weights=np.ones((len(d), len(d)))),
    "splits rows": lambda d: estimating().robust(cluster="visit"),
    "groups= splits": lambda d: estimating().bootstrap(5, groups="visit"),
    "LRT test needs a likelihood": lambda d: estimating().drop1(test="LRT"),
    "profile needs a likelihood": lambda d: estimating().confint(method="profile"),
    "one variance": lambda d: gf.gls("y ~ x", d, dispersion="~ z").predict(interval="prediction"),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_has_no_answer_is_refused(message):
    with pytest.raises(gf.GamformulaError, match=message):
        REFUSALS[message](trial())
