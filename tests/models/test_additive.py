import numpy as np
import pytest
from numpy.testing import assert_allclose
from solvers.test_backfit import MODELS, frozen_sample, sample

import gamformula as gf
from gamformula.fit import model_of


def test_simulated_df_of_a_parametric_term_is_its_number_of_columns():
    found = MODELS["poisson"]("ns(z, 3) + x", sample()).simulate_df("ns(z,3)", n=400, seed=1)
    assert found.df == pytest.approx(3, abs=3 * np.sqrt(6 / 400))
    assert found.scale == pytest.approx(1, abs=0.3)
    table = found.quantiles()
    assert_allclose(table["gamma"] * found.scale, table["scaled_chi_square"])
    assert "ns(z, 3)" in repr(found)


@pytest.mark.parametrize("model", MODELS)
def test_every_model_has_the_checks(model):
    fit = MODELS[model]("lo(x) + s(z, 3)", sample())
    first, second = (fit.simulate_df("lo(x)", n=3, seed=2) for _ in range(2))
    assert_allclose(first.replicates, second.replicates)
    assert first.observed > first.replicates.max()
    assert fit.concurvity()["worst"].between(0.2, 0.7).all()
    assert_allclose(fit.check_basis()["edf"], fit.summary().smooths["edf"])


def test_concurvity_and_k_index_equal_mgcv(r):
    data, formula = frozen_sample(), 'y ~ s(x, k = 5) + s(z, bs = "cr") + u'
    code = f"""m <- mgcv::gam({formula}, data = d, method = "REML")
        list(t(mgcv::concurvity(m)[1:2, -1]), mgcv::k.check(m)[, c(1, 3)])"""
    shares, checks = r(code, d=data)
    fit = gf.gam(formula, data)
    assert_allclose(fit.concurvity(), shares, atol=1e-3)
    assert_allclose(fit.check_basis()[["k", "k_index"]], checks, atol=0.01)


@pytest.mark.parametrize("term", ["lo(z)", "s(z, 4)", "s(z)"])
def test_a_function_of_another_variable_is_concurve(term):
    data = sample().assign(z=lambda d: d.x**2 + 0.05 * d.u)
    assert gf.gam(f"y ~ s(x, 5) + {term}", data).concurvity()["worst"].min() > 0.9


@pytest.mark.parametrize(("small", "large"), [("s(x, k=3)", "s(x)"), ("te(x, z, k=3)", "te(x, z)")])
def test_a_small_basis_is_noticed(small, large):
    data = sample().assign(y=lambda d: np.sin(2 * d.x) + 0.3 * d.u)
    assert gf.gam(f"y ~ {small}", data).check_basis()["p_value"].iloc[0] < 1e-4
    assert gf.gam(f"y ~ {large}", data).check_basis()["p_value"].iloc[0] > 0.01


def test_a_model_without_smooths_has_nothing_to_check():
    with pytest.raises(gf.GamformulaError, match="no smooth terms"):
        gf.lm("y ~ x", sample()).concurvity()


@pytest.mark.parametrize("model", ["gaussian", "matched"])
def test_the_summary_says_which_tests_are_liberal(model):
    text = str(MODELS[model]("supsmu(x) + s(z, 3)", sample()).summary())
    assert "p-values of supsmu(x) are too small" in text
    assert "too small" not in str(MODELS[model]("lo(x)", sample(120)).summary())


@pytest.mark.parametrize("term", ["s(age)", "s(age, 4)", "lo(age)"])
def test_a_smooth_of_a_matching_variable_is_refused(term):
    data = sample(120).assign(age=lambda d: np.sqrt(d.set))
    with pytest.raises(gf.GamformulaError, match=r"\(age.*constant within every"):
        MODELS["matched"](f"{term} + x", data)
    with pytest.raises(gf.GamformulaError, match="constant within every"):
        MODELS["cox"](f"{term} + x + strata(set)", data)


def test_a_matching_variable_may_modify_an_exposure():
    data = sample().assign(age=lambda d: np.sqrt(d.set))
    line, product = (MODELS["matched"](t, data) for t in ("s(age, 1, by=x)", "x + x:age"))
    assert line.deviance == pytest.approx(product.deviance)


@pytest.mark.parametrize("term", ["s(x)", "s(x, 4)"])
def test_a_curve_that_separates_the_outcomes_has_no_estimate(term):
    data = sample().assign(sick=lambda d: abs(d.x) < 0.8)
    with pytest.warns(gf.GamformulaWarning, match=r"does not exist.*s\(x"):
        assert not MODELS["binomial"](term, data).estimate_exists


@pytest.mark.parametrize(("term", "hint"), [("s(x, d)", "df = d"), ("lo(x, d / 8)", "span = d/8")])
def test_a_number_in_place_of_a_variable_points_to_the_option(term, hint):
    with pytest.raises(gf.GamformulaError, match=hint):
        gf.gam(f"y ~ {term}", sample(), env={"d": 4})


def test_overlapping_smooths_warn_and_have_the_sum_of_mgcv(r):
    expected = r(
        'fitted(mgcv::gam(y ~ te(x, z) + s(x), data = d, method = "REML"))', d=frozen_sample()
    )
    with pytest.warns(gf.GamformulaWarning, match=r"overlap: te\(x, z\), s\(x\)"):
        fit = gf.gam("y ~ te(x, z) + s(x)", frozen_sample())
    assert_allclose(fit.fitted, expected, atol=5e-3)
    assert not model_of(gf.gam("y ~ x + s(x) + s(z) + ti(x, z)", frozen_sample())).estimates.notes


def test_a_smooth_that_shrinks_to_a_line_is_no_gain_on_the_line():
    data = sample().assign(y=lambda d: d.x + 0.01 * (-1) ** d.x.rank())
    line, curve = gf.gam("y ~ x", data), gf.gam("y ~ s(x)", data)
    assert curve.edf == pytest.approx(2, abs=1e-3)
    assert not gf.anova(line, curve)["Pr(>F)"].iloc[1] < 0.9


def test_tweedie_smoothness_equals_mgcv(r):
    data = frozen_sample().assign(amount=lambda d: d["count"] * np.sqrt(d.time / d.time.mean() + 1))
    code = """library(mgcv)
        sum(gam(amount ~ s(x), Tweedie(1.5, "log"), d, method = "REML")$edf)"""
    fit = gf.gam("amount ~ s(x)", data, family=gf.tweedie(1.5))
    assert fit.edf == pytest.approx(r(code, d=data), abs=2e-3)
