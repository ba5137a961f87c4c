"""Survey designs, beside R's survey package."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gamformula as gf

DESIGN = {"cluster": "unit", "strata": "region", "fpc": "size"}


def sample(seed=1, n=400):
    """Units are numbered within their strata."""
    rng = np.random.RandomState(seed)
    region, unit = rng.randint(5, size=n), rng.randint(6, size=n)
    x, effect = rng.normal(size=n), rng.normal(0, 0.5, (5, 6))[region, unit]
    y = 0.6 * x + effect + rng.normal(size=n)
    data = pd.DataFrame({"region": region, "unit": unit, "size": 10 + 8 * region, "x": x, "y": y})
    data["w"], data["g"] = rng.uniform(5, 20, n).round(2), rng.choice(list("abc"), n)
    data["ill"], data["status"] = (y > 0).astype(int), rng.binomial(1, 0.8, n)
    data["time"] = rng.exponential(np.exp(-y / 2))
    data["domain"] = ((unit > 1) | (region > 2)) & (rng.uniform(size=n) < 0.7)
    return data.assign(x=data.x.mask(rng.uniform(size=n) < 0.03), domain=data.domain.astype(int))


MODELS = {
    "lm": (gf.lm, "y", {}, "svyglm(y ~ x + g, s)"),
    "glm": (gf.glm, "ill", {"family": "quasibinomial"}, "svyglm(ill ~ x + g, s, quasibinomial)"),
    "cox": (gf.coxph, "Surv(time, status)", {}, "svycoxph(Surv(time, status) ~ x + g, s)"),
}


@pytest.mark.parametrize("domain", ["size > 0", "domain == 1"])
@pytest.mark.parametrize("model", MODELS)
def test_a_design_agrees_with_survey(r, model, domain):
    data, (function, response, keywords, call) = sample(), MODELS[model]
    known = r(
        f"""library(survey)
        s <- svydesign(~ unit, strata = ~ region, fpc = ~ size, weights = ~ w, data = d, nest = T)
        s <- subset(s, {domain})
        f <- {call.replace("s, quasi", "s, family = quasi")}
        test <- regTermTest(f, ~ g)
        list(coef = unname(coef(f)), se = unname(SE(f)), df = test$ddf, p = c(test$p))""",
        d=data,
    )
    fit = function(f"{response} ~ x + g", data, weights="w", subset=domain, **keywords)
    fit = fit.robust(**DESIGN)
    assert_allclose(fit.coef, known["coef"], atol=1e-6)
    assert_allclose(fit.se, known["se"], rtol=1e-4)
    assert fit.df_residual == known["df"]
    found = [
        fit.drop1().loc["g", "Pr(>F)"],
        fit.anova(type=2).loc["g", "Pr(>F)"],
        gf.anova(fit.update(". ~ x"), fit).loc[2, "Pr(>F)"],
        fit.wald_test("g").p_value,
    ]
    assert_allclose(found, known["p"], rtol=1e-3)
    p_value = fit.tidy().set_index("term").loc["gb", "p_value"]
    assert np.abs(fit.confint("gb", level=1 - p_value).to_numpy()).min() < 1e-8
    assert fit.summary().coefficients.loc["gb"].iloc[-1] == pytest.approx(p_value)


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_one_stratum_of_an_endless_population_is_the_clustered_sandwich(seed):
    fit = gf.lm("y ~ g", sample(seed), weights="w")
    plain = fit.robust("HC0", cluster="unit")
    assert_allclose(fit.robust(cluster="unit", fpc="0 * w").se, plain.se)
    assert_allclose(fit.robust(cluster="unit", fpc="0 * w + 0.75").se, plain.se / 2)


def test_resampling_numbers_the_units_within_their_strata():
    fit = gf.lm("y ~ g", sample())
    with pytest.warns(gf.GamformulaWarning, match="ignores its strata"):
        found = fit.robust(**DESIGN).bootstrap(5, seed=1)
    assert found.replicates.equals(fit.bootstrap(5, groups="region:unit", seed=1).replicates)


def test_a_stratum_with_one_unit_is_named():
    data = sample().query("region != 3 or unit == 2")
    with pytest.raises(gf.GamformulaError, match="one sampling unit in stratum 3"):
        gf.lm("y ~ x", data).robust(cluster="unit", strata="region")


def test_the_design_survives_saving(tmp_path):
    fit = gf.lm("y ~ x", sample(), weights="w", subset="domain == 1").robust(**DESIGN)
    for data in (False, True):
        fit.save(tmp_path / "survey.fit", data=data)
        assert gf.load(tmp_path / "survey.fit").confint().equals(fit.confint())
    assert gf.load(tmp_path / "survey.fit").drop1().equals(fit.drop1())
