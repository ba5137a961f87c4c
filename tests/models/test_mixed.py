"""Mixed models in each likelihood, beside R and beside integrals taken by brute force."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import gamformula as gf

LME4 = """
suppressMessages(library(lmerTest))
tight <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
gtight <- glmerControl("bobyqa", tolPwrss = 1e-13, optCtrl = list(rhoend = 1e-10))
"""


@pytest.fixture(scope="module")
def d():
    rng = np.random.RandomState(4)
    g = np.repeat(np.arange(24), 6 + rng.poisson(4, 24))
    n, x = len(g), rng.normal(size=len(g))
    eta = 0.5 * x + rng.normal(size=24)[g] + 0.6 * rng.normal(size=24)[g] * x
    columns = {"g": g, "x": x, "z": rng.uniform(size=n), "y": eta + rng.normal(size=n)}
    columns |= {"a": rng.choice(list("pqr"), n), "arm": np.array(list("ABC"))[g % 3]}
    columns |= {"b": 1 * (eta + rng.normal(size=n) > 0), "w": rng.uniform(0.5, 2, n)}
    columns |= {"t": rng.weibull(2, n) * np.exp(eta / 2), "e": 1 * (rng.uniform(size=n) < 0.8)}
    return pd.DataFrame(columns).round(5)


@pytest.mark.parametrize("ddf", ["Satterthwaite", "Kenward-Roger"])
@pytest.mark.parametrize("terms", ["arm * a * x", "a * arm + arm:z + poly(x, 2)"])
def test_f_tests_are_lmertests(r, d, ddf, terms):
    formula = f"y ~ {terms} + (x | g)"
    tables = r(
        f"""{LME4} m <- lmer({formula}, d, control = tight)
        lapply(1:3, function(k) unname(as.matrix(anova(m, type = k, ddf = "{ddf}"))))""",
        d=d,
    )
    fit = gf.lmer(formula, d, ddf=ddf)
    for kind, table in enumerate(tables, 1):
        assert_allclose(fit.anova(type=kind), table, rtol=3e-4)
    summed = fit.update(contrasts={"arm": "sum", "a": "helmert"})
    assert_allclose(summed.anova(type=3), tables[2], rtol=3e-4)


def test_a_factor_is_averaged_over_one_that_is_nested_in_it(d):
    nested, crossed = (gf.lmer(f"y ~ {terms} + (1 | g)", d) for terms in ("arm / a", "arm * a"))
    assert_allclose(nested.anova(type=3).loc["arm"], crossed.anova(type=3).loc["arm"], rtol=1e-6)


def test_the_tools_of_a_weighted_fit_are_lme4s(r, d):
    theirs = r(
        f"""{LME4} m <- lmer(y ~ x + a + (x | g), d, weights = w, control = tight)
        e <- as.data.frame(ranef(m))
        list(hat = unname(hatvalues(m)), cooks = unname(cooks.distance(m)), modes = e$condval,
             sd = e$condsd, df = df.residual(m), drop = unname(as.matrix(drop1(m))),
             both = unname(unlist(anova(update(m, . ~ . - a), m)[2, ])))""",
        d=d,
    )
    fit = gf.lmer("y ~ x + a + (x | g)", d, weights="w")
    assert_allclose(fit.influence()["hat"], theirs["hat"], rtol=1e-5)
    assert_allclose(fit.influence()["cooks_d"], theirs["cooks"], rtol=1e-4, atol=1e-9)
    assert_allclose(fit.ranef()["g"].T.to_numpy().ravel(), theirs["modes"], atol=1e-5)
    assert_allclose(fit.ranef_se()["g"].T.to_numpy().ravel(), theirs["sd"], rtol=1e-5)
    assert fit.df_residual == theirs["df"]
    assert_allclose(fit.drop1(), theirs["drop"], rtol=2e-4)
    assert_allclose(gf.anova(fit.update("~ . - a"), fit).iloc[1], theirs["both"], rtol=1e-5)


@pytest.mark.parametrize(("link", "bar", "points"), [("probit", "x", 1), ("cloglog", "1", 9)])
def test_other_links_are_lme4s(r, d, link, bar, points):
    formula = f"b ~ x + arm + ({bar} | g)"
    loglik, table = r(
        f"""{LME4} m <- glmer({formula}, d, binomial("{link}"), gtight, nAGQ = {points})
        list(c(logLik(m)), unname(coef(summary(m))[, 1:2]))""",
        d=d,
    )
    fit = gf.glmer(formula, d, family=gf.binomial(link), n_agq=points)
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)
    assert_allclose(np.transpose([fit.coef, fit.se]), table, atol=2e-3)


def test_a_dispersion_is_estimated_as_glmmtmb_does(r, d):
    loglik, table, sigma = r(
        """m <- glmmTMB::glmmTMB(t ~ x + (x | g), d, Gamma("log"))
        list(c(logLik(m)), unname(coef(summary(m))$cond[, 1:2]), sigma(m))""",
        d=d,
    )
    fit = gf.glmer("t ~ x + (x | g)", d, family=gf.gamma("log"))
    assert_allclose([fit.loglik, fit.dispersion**0.5], [loglik, sigma], rtol=1e-5)
    assert_allclose(np.transpose([fit.coef, fit.se]), table, rtol=1e-3)


def test_ordered_levels_are_clmms(r, d):
    d = d.assign(o=np.digitize(d.y, [-1, 0, 1]))
    loglik, table = r(
        """m <- ordinal::clmm(ordered(o) ~ x + (x | g), data = transform(d, g = factor(g)))
        list(c(logLik(m)), unname(coef(summary(m))[c(4, 1:3), 1:2]))""",
        d=d,
    )
    fit = gf.polr("ordered(o) ~ x + (x | g)", d)
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)
    assert_allclose(fit.summary().coefficients.iloc[:, :2], table, atol=1e-3)


def test_times_that_are_all_seen_are_a_linear_model_of_their_logarithms(d):
    fit = gf.survreg("Surv(t) ~ x + (x | g)", d, dist="lognormal")
    linear = gf.lmer("log(t) ~ x + (x | g)", d, reml=False)
    assert_allclose(fit.loglik, linear.loglik - np.log(d.t).sum(), rtol=1e-9)
    assert_allclose([*fit.coef, fit.scale], [*linear.coef, linear.sigma], rtol=1e-5)
    assert_allclose(fit.var_corr["sdcor"], linear.var_corr["sdcor"][:3], rtol=1e-4)
    names = ["x", "sd_x|g", "cor_x.(Intercept)|g"]
    assert_allclose(fit.confint(names), linear.confint(names), atol=2e-4)


@pytest.mark.parametrize(
    ("call", "data", "formula", "response", "more", "scale"),
    [
        (gf.coxph, "d", "Surv(t, e) ~ x + (1 | g)", "Surv(t, e)", "", "1"),
        (
            gf.clogit,
            "s",
            "b ~ x + strata(k) + (0 + x | g)",
            "Surv(1 + 0 * x, b)",
            "+ strata(k)",
            "x",
        ),
    ],
)
def test_partial_likelihoods_are_those_of_a_ridge(r, d, call, data, formula, response, more, scale):
    if data == "s":
        d = d.assign(k=d.g * 100 + d.groupby("g").cumcount() // 3)
        d = d.assign(b=1 * (d.y == d.groupby("k").y.transform("max")))
    theirs = r(
        f"""Z <- with(d, model.matrix(~ 0 + factor(g)) * {scale})
        fit <- function(v) coxph({response} ~ x + ridge(Z, theta = 1 / v, scale = FALSE) {more}, d,
                                 eps = 1e-11, iter.max = 100)
        integrated <- function(v) with(fit(v), loglik[2] - sum(coefficients[-1]^2) / (2 * v) -
                                         c(determinant(v * solve(var)[-1, -1])$modulus) / 2)
        best <- optimize(integrated, c(0.01, 9), maximum = TRUE, tol = 1e-7)
        m <- fit(best$maximum)
        c(m$coefficients[[1]], sqrt(m$var[1, 1]), best$maximum, best$objective)""",
        d=d,
    )
    fit = call(formula, d)
    ours = [fit.coef["x"], fit.se["x"], fit.var_corr["vcov"][0], fit.loglik]
    assert_allclose(ours, theirs, rtol=2e-4)


@pytest.mark.parametrize(
    ("response", "keywords"),
    [("y", {}), ("y", {"smoothing": "GCV"}), ("b", {"family": "binomial"}), ("Surv(t, e)", {})],
)
def test_beside_a_smooth_a_bar_is_a_random_smooth(d, response, keywords):
    call, d = gf.coxph if "Surv" in response else gf.gam, d.assign(v=d.x + d.z**2)
    bar, smooth = (
        call(f"{response} ~ s(v, k=5) + arm + {term}", d, **keywords)
        for term in ("(1 | g)", "s(factor(g), bs='re')")
    )
    assert_allclose(bar.linear_predictor, smooth.linear_predictor, atol=1e-3)
    assert_allclose(bar.se, smooth.se, rtol=1e-3)
    assert_allclose(bar.var_corr["sdcor"], smooth.var_corr["sdcor"], rtol=1e-3)
    assert_allclose(bar.ranef_se()["g"], smooth.ranef_se()["factor(g)"], rtol=1e-3)
    ours, theirs = (each.summary().smooths.iloc[0, :2] for each in (bar, smooth))
    assert_allclose(ours, theirs, rtol=0.02)


def test_a_smooth_that_is_a_line_is_tested_as_one_between_groups(d):
    line = gf.lmer("y ~ x + (x | g)", d)
    straight = d.assign(y=line.fitted + gf.lm("y ~ factor(g) * x + ns(x, 9)", d).residuals())
    curve, line = (gf.lmer(f"y ~ {term} + (x | g)", straight) for term in ("s(x, k=4)", "x"))
    assert_allclose(curve.drop1().iloc[0, 2:], line.drop1().iloc[0, 2:], rtol=0.02)


@pytest.mark.parametrize("smooth", ["s(z, 3)", "lo(z)"])
def test_a_smooth_of_fixed_size_beside_a_bar(d, smooth):
    bar, random = (gf.gam(f"y ~ x + {smooth} + {t}", d) for t in ("(1|g)", "s(factor(g), bs='re')"))
    assert_allclose(bar.fitted, random.fitted, atol=1e-3)


def test_quadrature_tends_to_the_integral(d):
    fit = gf.glmer("b ~ x + (1 | g)", d, family="binomial", n_agq=25)
    grid = np.linspace(-8, 8, 801)

    def deviance(p):
        eta = (p[0] + p[1] * d.x.to_numpy())[:, None] + p[2] * grid
        logs = pd.DataFrame(d.b.to_numpy()[:, None] * eta - np.logaddexp(0, eta)).groupby(d.g).sum()
        return -2 * np.log(np.exp(logs) @ stats.norm.pdf(grid) * 0.02).sum()

    found = np.array([*fit.coef, fit.var_corr["sdcor"][0]])
    assert deviance(found) == pytest.approx(-2 * fit.loglik, abs=1e-6)
    assert_allclose(optimize.approx_fprime(found, deviance, 1e-6), 0, atol=1e-3)


@settings(max_examples=8)
@given(st.floats(-1e5, 1e5), st.integers(-6, 6), st.booleans(), st.integers(0, 99))
def test_no_origin_unit_or_order_of_rows_matters(d, origin, power, binary, seed):
    formula, family = ("b ~ x + (x | g)", "binomial") if binary else ("y ~ x + (x | g)", "gaussian")
    moved = d.assign(x=(d.x + origin) * 10.0**power).sample(frac=1, random_state=seed)
    plain, other = (gf.glmer(formula, data, family=family) for data in (d, moved))
    assert_allclose(other.fitted.sort_index(), plain.fitted, atol=1e-5)
    assert_allclose(other.se["x"] * 10.0**power, plain.se["x"], rtol=1e-4)
    assert_allclose(other.var_corr["sdcor"][1] * 10.0**power, plain.var_corr["sdcor"][1], rtol=1e-4)


@pytest.mark.parametrize("bars", ["(x | g) + (1 | h)", "(1 | g/k)"])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_sparse_and_dense_forms_agree(d, monkeypatch, bars, family):
    d = d.assign(
        h=np.digitize(d.y + 2 * d.b + 2 * np.sin(d.index), [-2, -1, 0, 1, 2]), k=1 * (d.y > 0.3)
    )
    d = d.assign(k=np.where(d.index % 3, d.k, 1 - d.k))
    formula = f"{'y' if family == 'gaussian' else 'b'} ~ x + {bars}"
    keywords = {"ddf": "kenward-roger"} if family == "gaussian" else {"family": family}
    call = gf.lmer if family == "gaussian" else gf.glmer
    dense = call(formula, d, **keywords)
    wanted = dense.summary().coefficients, dense.predict(d, se_fit=True), dense.ranef_se()["g"]
    monkeypatch.setattr("gamformula.design.grouped.ONE_BLOCK", 0)
    sparse = call(formula, d, **keywords)
    found = sparse.summary().coefficients, sparse.predict(d, se_fit=True), sparse.ranef_se()["g"]
    for ours, theirs in zip(found, wanted, strict=True):
        assert_allclose(ours, theirs, rtol=1e-3, atol=1e-6)


def test_many_groups_in_a_cox_model_match_the_dense_information(monkeypatch):
    rng = np.random.RandomState(1)
    g, x = np.arange(1280) // 4, rng.normal(size=1280)
    data = {
        "g": g,
        "x": x,
        "t": np.ceil(300 * rng.exponential(np.exp(x + rng.normal(size=320)[g]))),
    }
    monkeypatch.setattr("gamformula.likelihoods.many_groups.FEW_GROUPS", 0)
    pooled = gf.coxph("Surv(t) ~ x + (1 | g)", data)
    found = [*pooled.coef, *pooled.se, pooled.var_corr["sdcor"][0]]
    monkeypatch.setattr("gamformula.likelihoods.many_groups.FEW_GROUPS", 1000)
    dense = gf.coxph("Surv(t) ~ x + (1 | g)", data)
    assert_allclose(found, [*dense.coef, *dense.se, dense.var_corr["sdcor"][0]], rtol=1e-4)


def test_a_boundary_is_reached_exactly_and_named(d):
    within = d.assign(y=d.y - d.groupby("g").y.transform("mean"))
    with pytest.warns(gf.GamformulaWarning, match=r"\(Intercept\) between the groups of g is zero"):
        fit = gf.lmer("y ~ 1 + (1 | g)", within)
    assert fit.var_corr["sdcor"][0] == 0
    assert_allclose(fit.se, gf.lm("y ~ 1", within).se)
    assert "singular fit" in str(fit.summary())
    assert fit.confint("sd_(Intercept)|g").iloc[0, 0] == 0

    noise = gf.lm("y ~ factor(g) * x", d).residuals()
    with pytest.warns(gf.GamformulaWarning, match="and x are perfectly correlated across g"):
        fit = gf.lmer("y ~ x + (x | g)", d.assign(y=np.sin(d.g) * (2 - d.x) + noise))
    assert fit.var_corr["sdcor"][2] == -1


@pytest.mark.parametrize(
    ("formula", "keywords", "doubt"),
    [
        ("y ~ x + (1 | g) + (1 | I(2 * g))", {}, "do not determine"),
        ("y ~ x + a + (1 | a)", {}, "do not determine"),
        ("late ~ x + (1 | g)", {"family": "binomial"}, "never varies within a group of g"),
        ("high ~ x + (1 | g)", {"family": "binomial"}, "does not exist"),
        ("y ~ x + (x | g)", {"max_iter": 1}, "did not converge"),
    ],
)
def test_a_doubtful_fit_says_so_once(d, formula, keywords, doubt):
    with pytest.warns(gf.GamformulaWarning, match=doubt) as doubts:
        fit = gf.glmer(formula, d.assign(late=d.g > 9, high=d.x > 0), **keywords)
    assert len(doubts) == 1
    assert doubt in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize(
    ("call", "formula", "keywords", "reason"),
    [
        (gf.lmer, "y ~ x + (1 | z)", {}, r"\(1 \| z\) has one row for each group"),
        (gf.lmer, "y ~ x + (1 | g)", {"subset": "g == 3"}, "single group"),
        (gf.lmer, "y ~ x", {}, "needs a random-effect term"),
        (gf.lmer, "y ~ (x + I(2 * x) | g)", {}, r"I\(2 \* x\) is constant or is determined"),
        (gf.lmer, "sin(g) ~ x + (1 | g)", {}, "fits the response exactly"),
        (gf.lmer, "I(2 * x) ~ x + (1 | g)", {}, "fixed effects fit the response exactly"),
        (gf.lmer, "y ~ (factor(g) | a)", {}, "groups go after the bar"),
        (gf.lmer, "y ~ (s(x) | g)", {}, "cannot stand in"),
        (gf.lmer, "y ~ (1 | g)", {"ddf": "kenward-roger", "reml": False}, "fitted by REML"),
        (gf.lmer, "y ~ (1 | g)", {"start": [0]}, "its own start"),
        (gf.lmer, "y ~ (1 | g)", {"algorithm": "delta"}, "cannot fit"),
        (gf.glmer, "b ~ (x | g)", {"family": "binomial", "n_agq": 5}, "single random effect"),
        (gf.glmer, "b ~ (1 | g)", {"family": "quasibinomial"}, "needs a likelihood"),
        (gf.glm, "b ~ (1 | g)", {"family": "binomial", "firth": True}, "firth=True cannot"),
        (gf.coxph, "Surv(t, e) ~ x + strata(g) + (1 | g)", {}, "constant within every stratum"),
        (gf.adaptive, "y ~ x + (1 | g)", {}, "search for knots"),
    ],
)
def test_what_cannot_be_fitted_is_explained(d, call, formula, keywords, reason):
    with pytest.raises(gf.GamformulaError, match=reason):
        call(formula, d, **keywords)
