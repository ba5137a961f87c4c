"""Categories, proportions, extra zeros, changing spread and quantiles, beside R."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gamformula as gf


def study(seed, n=300):
    rng = np.random.RandomState(seed)
    x, z, g = rng.randn(n), rng.rand(n), np.arange(n) % 15
    eta = 0.5 * x + 0.6 * rng.randn(15)[g]
    chance = 1 / (1 + np.exp(-eta))
    columns = {
        "y": eta + rng.standard_t(4, n) * np.exp(z),
        "share": rng.beta(9 * chance, 9 * (1 - chance)),
        "count": rng.poisson(rng.gamma(4, np.exp(1.2 + eta) / 4)) * (rng.rand(n) > z / 2),
        "level": np.array(list("abc"))[
            (np.outer([0, 1, -1], eta) + rng.gumbel(size=(3, n))).argmax(0)
        ],
        "time": np.exp(eta + np.exp(z - 1) * rng.randn(n)),
        "status": 1 * (rng.rand(n) < 0.8),
    }
    return pd.DataFrame(columns).assign(x=x, z=z, g=g, w=rng.randint(1, 4, n))


TIGHT = "control = pscl::{}.control(reltol = 1e-14)"
MODELS = {
    "multinom": (
        "nnet::multinom(level ~ x + z, d, weights = w, reltol = 1e-14, trace = FALSE)",
        lambda d: gf.multinom("level ~ x + z", d, weights="w"),
    ),
    "zero": (
        f"pscl::zeroinfl(count ~ x | z, d, dist = 'negbin', {TIGHT.format('zeroinfl')})",
        lambda d: gf.glm("count ~ x", d, family="negative_binomial", zero="~ z"),
    ),
    "hurdle": (
        f"pscl::hurdle(count ~ x + offset(z) | z, d, weights = w, {TIGHT.format('hurdle')})",
        lambda d: gf.glm("count ~ x + offset(z)", d, family="poisson", hurdle="~ z", weights="w"),
    ),
    "beta": (
        "betareg::betareg(share ~ x | z, d)",
        lambda d: gf.glm("share ~ x", d, family="beta", dispersion="~ z"),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_fits_agree_with_r(r, name):
    call, fitter = MODELS[name]
    expected = r(
        f"m <- {call}; lapply(list(t(coef(m)), sqrt(diag(vcov(m))), logLik(m), t(fitted(m))), c)",
        d=study(1),
    )
    fit = fitter(study(1))
    for found, wanted in zip((fit.coef, fit.se, fit.loglik, fit.fitted), expected, strict=True):
        assert_allclose(np.ravel(found), wanted, 2e-4, 1e-5)


@pytest.mark.parametrize("tau", [0.2, 0.5, 0.9])
def test_quantiles_agree_with_quantreg(r, tau):
    data = study(2)
    expected = r(f"unname(summary(quantreg::rq(y ~ x + z, {tau}, d), se = 'nid')$coef)", d=data)
    assert_allclose(gf.rq("y ~ x + z", data, tau=tau).summary().coefficients, expected, 1e-5)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.floats(0.1, 0.9))
def test_a_quantile_divides_the_rows(seed, tau):
    residuals = gf.rq("y ~ x + z", study(seed), tau=tau).residuals()
    assert (residuals < -1e-9).sum() <= 300 * tau + 1e-9 <= (residuals < 1e-9).sum() + 2e-9
    assert (abs(residuals) < 1e-9).sum() == 3


@pytest.mark.parametrize("dist", ["weibull", "lognormal"])
def test_a_scale_for_each_group_is_that_of_strata(dist):
    data = study(3).assign(half=lambda d: d.z > 0.5)
    fit = gf.survreg("Surv(time, status) ~ x", data, dist=dist, dispersion="~ 0 + half")
    same = gf.survreg("Surv(time, status) ~ x + strata(half)", data, dist=dist)
    assert_allclose(fit.full_vcov, same.full_vcov, 1e-6)
    assert_allclose(fit.residuals("ldcase"), same.residuals("ldcase"), 1e-6)
    assert_allclose(fit.predict(type="dispersion"), same.scale.to_numpy()[1 * data.half], 1e-7)
    for options in ({"type": "quantile", "p": 0.3}, {"type": "survival", "times": 1}):
        ours, theirs = (each.predict(data, se_fit=True, **options) for each in (fit, same))
        assert_allclose(ours, theirs, 1e-6)


WITH_BARS = {
    "share": ("family = glmmTMB::beta_family()", {"family": "beta"}),
    "count": ("family = poisson, ziformula = ~ z", {"family": "poisson", "zero": "~ z"}),
    "y": ("dispformula = ~ z", {"dispersion": "~ z"}),
}


@pytest.mark.parametrize("y", WITH_BARS)
def test_a_bar_gives_the_fit_of_glmmtmb(r, y):
    (options, keywords), data = WITH_BARS[y], study(4)
    expected = r(
        f"m <- glmmTMB::glmmTMB({y} ~ x + (1 | g), d, {options}); "
        "unname(c(glmmTMB::fixef(m)$cond, logLik(m)))",
        d=data,
    )
    fit = gf.glm(f"{y} ~ x + (1 | g)", data, **keywords)
    assert_allclose([*fit.coef[:2], fit.loglik], expected, atol=2e-4)


OTHERS = {
    "multinom": lambda d, terms: gf.multinom(f"level ~ {terms}", d),
    "hurdle": lambda d, terms: gf.glm(f"count ~ {terms}", d, family="poisson", hurdle="~ z"),
    "t": lambda d, terms: gf.glm(f"y ~ {terms}", d, family="t"),
    "tweedie": lambda d, terms: gf.glm(f"I(time * status) ~ {terms}", d, family=gf.tweedie(None)),
    "survreg": lambda d, terms: gf.survreg(f"Surv(time, status) ~ {terms}", d, dispersion="~ z"),
}


@pytest.mark.filterwarnings("ignore:.*(singular|variance)")
@pytest.mark.parametrize("name", OTHERS)
def test_every_response_takes_a_smooth_and_a_bar(name):
    data = study(5)
    fit, plain = (OTHERS[name](data, terms) for terms in ("x + s(z, k = 5) + (1 | g)", "x + z"))
    assert fit.loglik > plain.loglik + 2
    assert fit.drop1("x").filter(like="Pr(").loc["x"].item() < 0.01
    assert_allclose(fit.predict(data, type="response"), fit.fitted, 1e-6)


def test_only_like_models_are_tested_together():
    data = study(6)
    plain, spread = gf.glm("y ~ x", data), gf.glm("y ~ x", data, dispersion="~ z")
    with pytest.raises(gf.GamformulaError, match='dispersion="~ 1"'):
        gf.anova(plain, spread)
    table = gf.anova(spread.update(dispersion="~ 1"), spread)
    assert_allclose(table["Deviance"].iloc[1], 2 * (spread.loglik - plain.loglik))
    counts = [gf.glm("count ~ x", data, family="poisson", **{k: "~ z"}) for k in ("zero", "hurdle")]
    with pytest.raises(gf.GamformulaError, match="hurdle, zero"):
        gf.anova(*counts)
    with pytest.warns(gf.GamformulaWarning, match="not nested"):
        gf.anova(counts[0], counts[0].update(zero="~ x + w"))


def test_a_hurdle_expects_as_many_zeros_as_there_are():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    data = study(7)
    ax = gf.glm("count ~ x", data, family="negative_binomial", hurdle="~ z").plot("rootogram")
    assert_allclose(
        [ax.lines[0].get_ydata()[0], ax.patches[0].get_height()], (data["count"] == 0).sum() ** 0.5
    )
    pyplot.close("all")


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda d: gf.glm("status ~ x", d, family="beta"), "strictly between 0 and 1"),
        (lambda d: gf.glm("w ~ x", d, family="poisson", zero="~ 1"), "no zeros"),
        (lambda d: gf.rq("y ~ x", d, tau=1), "tau"),
        (lambda d: gf.multinom("y ~ x", d), "must be categories"),
        (lambda d: gf.glm("status ~ x", d, family="binomial", dispersion="~ z"), "cannot be used"),
    ],
)
def test_errors_name_the_cause(use, message):
    with pytest.raises(gf.GamformulaError, match=message):
        use(study(1))


def test_estimates_at_a_boundary_are_reported():
    data = study(8)
    with pytest.warns(gf.GamformulaWarning, match="c:"):
        gf.multinom("level ~ only", data.assign(only=data.x * (data.level == "c") > 0))
    with pytest.warns(gf.GamformulaWarning, match=r"zero:\(Intercept\)"):
        gf.glm("I(w - (x > 2)) ~ 1", data, family="poisson", zero="~ 1")


def test_shares_and_dispersions_mean_what_they_do_in_a_plain_model():
    data = study(9)
    assert_allclose(
        gf.glm("y ~ x", data, dispersion="~ 1").r_squared, gf.lm("y ~ x", data).r_squared
    )
    fit = gf.glm("share ~ x", data, family="beta")
    assert_allclose(fit.dispersion, fit.predict(type="dispersion").iloc[0])
    with pytest.raises(gf.GamformulaError, match="one row cannot show"):
        gf.glm("y ~ x", data, dispersion="~ I(x == max(x))")
    with pytest.warns(gf.GamformulaWarning, match="tied responses"):
        gf.rq("w ~ x", data)
