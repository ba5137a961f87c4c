"""polr, beside R and by identities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gamformula as gf

SATISFACTION = 'ordered(Sat, levels=c("Low", "Medium", "High"))'


@pytest.fixture
def births():
    data = gf.datasets.load("birthwt")
    return data.assign(y=np.digitize(data["bwt"], [2200, 2800, 3200, 3700]), w=1 + data["ftv"])


def test_housing():
    # summary(MASS::polr(Sat ~ Infl, MASS::housing, weights = Freq, Hess = TRUE))
    fit = gf.polr(SATISFACTION + " ~ Infl", gf.datasets.load("housing"), weights="Freq")
    table = fit.summary().coefficients
    assert_allclose(table.loc["InflHigh"], [1.2487, 0.1248, 10.006], rtol=5e-4)
    assert_allclose(table.loc["Low|Medium"], [-0.2014, 0.0766, -2.628], rtol=5e-4)
    assert_allclose(fit.thresholds["Medium|High"], 0.94847, rtol=1e-4)
    assert "Residual Deviance: 3543.416\nAIC: 3551.416" in repr(fit.summary())
    assert fit.nobs == 1681


def test_fits_agree_with_r(r, births):
    formula = "ordered(y) ~ ns(age, 3) + ui + offset(lwt / 100)"
    answers = r(
        'lapply(c("logistic", "probit", "cloglog", "loglog"), function(link) {'
        f"m <- MASS::polr({formula}, b, weights = w, method = link, Hess = TRUE,"
        "control = list(reltol = 1e-15, maxit = 2000));"
        "list(table = coef(summary(m)), bic = BIC(m), fitted = fitted(m), class = predict(m))})",
        digits=10,
        b=births,
    )
    for link, answer in zip(["logit", "probit", "cloglog", "loglog"], answers, strict=True):
        fit = gf.polr(formula, births, link=link, weights="w")
        assert_allclose(fit.summary().coefficients, answer["table"], rtol=1e-4)
        assert_allclose(fit.bic, answer["bic"])
        assert_allclose(fit.fitted, answer["fitted"], rtol=1e-5)
        assert fit.predict().tolist() == answer["class"]


@pytest.mark.parametrize(
    ("link", "mirrored"),
    [("logit", "logit"), ("probit", "probit"), ("loglog", "cloglog"), ("cauchit", "cauchit")],
)
def test_two_levels_are_a_binomial_model(births, link, mirrored):
    fit = gf.polr("ordered(low) ~ lwt + smoke", births, link=link)
    binary = gf.glm("low ~ lwt + smoke", births, family=gf.binomial(mirrored))
    assert_allclose([-fit.thresholds.iloc[0], *fit.coef], binary.coef, rtol=1e-5)
    assert_allclose(fit.fitted["1"], binary.fitted, rtol=1e-5)


@pytest.mark.parametrize("interval", ["confidence", "profile"])
def test_limits_of_two_levels_are_those_of_logistic_regression(births, interval):
    asked = {"newdata": births[:2], "type": "response", "se_fit": True, "interval": interval}
    found = gf.polr("ordered(low) ~ lwt", births).predict(**asked).xs("1", axis=1, level=1)
    assert_allclose(
        found, gf.glm("low ~ lwt", births, family="binomial").predict(**asked), rtol=1e-5
    )


@pytest.mark.parametrize("link", ["logit", "cloglog", "cauchit"])
def test_with_no_terms_the_chances_are_multinomial_shares(births, link):
    shares = np.bincount(births["y"]) / 189
    found = gf.polr("ordered(y) ~ 1", births, link=link).predict(births[:1], "probs", se_fit=True)
    assert_allclose(found["fit"].iloc[0], shares)
    assert_allclose(found["se_fit"].iloc[0], np.sqrt(shares * (1 - shares) / 189))


def test_far_and_missing_rows(births):
    fit, new = gf.polr("ordered(y) ~ lwt", births, link="probit"), {"lwt": [np.nan, 3000, -3000]}
    assert fit.predict(new).cat.codes.tolist() == [-1, 4, 0]
    found = fit.predict(new, "response", interval="confidence")[1:]
    assert ((found["lwr"] <= found["fit"]) & (found["fit"] <= found["upr"])).all(axis=None)
    assert 0 < found["fit"].iloc[0, 0] < 1e-50


@pytest.mark.parametrize("average", [False, True])
def test_effects_have_a_row_for_each_level(births, average):
    asked = {"variables": "lwt", "at": [100, 160], "average": average}
    found = gf.polr("ordered(low) ~ lwt + smoke", births).effects(**asked)
    binary = gf.glm("low ~ lwt + smoke", births, family="binomial").effects(**asked)
    assert_allclose(found.query("level == '1'")[["lwt", "fit"]], binary[["lwt", "fit"]])
    assert_allclose(found.query("level == '1'")[["lwr", "upr"]], binary[["lwr", "upr"]], atol=3e-3)
    assert_allclose(found.groupby("lwt")["fit"].sum(), 1)


def test_a_text_response_warns_of_its_order():
    with pytest.warns(gf.GamformulaWarning, match="High, Low, Medium"):
        gf.polr("Sat ~ Infl", gf.datasets.load("housing").astype({"Sat": str}), weights="Freq")


@pytest.mark.parametrize("rule", ["y == 4 and age > 28", "y >= 2"])
def test_separation_names_the_coefficient(births, rule):
    with pytest.warns(gf.GamformulaWarning, match="infinity: lucky"):
        gf.polr("ordered(y) ~ lucky + age", births.assign(lucky=births.eval(rule)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: gf.polr("y ~ age", d), r"ordered\(y\)"),
        (lambda d: gf.polr("ordered(y) ~ age", d, subset="y == 2"), "only the level '2'"),
        (lambda d: gf.polr("ordered(y) ~ age", d, weights="1 * (y != 2)"), "is '2'"),
        (lambda d: gf.polr("ordered(y) ~ age", d, link="logistic"), "logit"),
        (lambda d: gf.polr("ordered(y) ~ age", d).predict(se_fit=True), "response"),
    ],
)
def test_errors_name_the_cause(births, call, message):
    with pytest.raises(gf.GamformulaError, match=message):
        call(births)
