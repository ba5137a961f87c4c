import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from solvers.test_backfit import frozen_sample, sample

import gamformula as gf
from gamformula.fit import model_of
from gamformula.inference.quadratic_forms import weighted_chi_square_tail
from gamformula.inference.smooth_tests import surplus_df


@given(
    st.sampled_from([1, 2, 7, 90, 1500]),
    st.floats(-40, -1e-3),
    st.sampled_from([3.5, 40, 1e5, np.inf]),
)
def test_equal_weights_give_chi_square_and_f(count, log_p, df):
    statistic = stats.chi2.isf(np.exp(log_p), count)
    p = np.exp(log_p) if np.isinf(df) else stats.f.sf(statistic / count, count, df)
    found = weighted_chi_square_tail(3 * statistic, np.full(count, 3.0), df)
    assert found == pytest.approx(p, rel=1e-6, abs=0)


@given(st.floats(0, 200), st.floats(1e-6, 0.9))
def test_paired_weights_give_a_sum_of_exponentials(statistic, small):
    exact = (np.exp(-statistic / 2) - small * np.exp(-statistic / 2 / small)) / (1 - small)
    found = weighted_chi_square_tail(statistic, np.array([1, 1, small, small]))
    assert found == pytest.approx(exact, rel=1e-6, abs=0)


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("sick", "binomial")])
def test_tests_of_automatic_smooths_equal_mgcv(r, response, family):
    data = frozen_sample(seed=9).assign(g=lambda d: np.array(list("abcdef"))[d.index % 6])
    data["y"] += 2 * np.random.RandomState(0).normal(size=len(data)) + (data.g == "a")
    formula = f'{response} ~ s(x) + s(z, bs = "cr", k = 6) + s(g, bs = "re")'
    table = r(f'summary(mgcv::gam({formula}, {family}, d, method = "REML"))$s.table', d=data)
    ours = gf.gam(formula, data, family=family).summary().smooths
    assert_allclose(ours["edf"], np.array(table)[:, 0], atol=0.01)
    assert_allclose(ours["p_value"], np.array(table)[:, 3], rtol=0.03, atol=2e-5)


def test_a_smooth_with_no_penalty_gets_the_f_test():
    data = sample(60)
    fit, without = gf.lm("y ~ s(z, k=4, fx=TRUE) + x", data), gf.lm("y ~ x", data)
    f = (without.deviance - fit.deviance) / 3 / fit.dispersion
    row = fit.summary().smooths.iloc[0]
    assert row["p_value"] == pytest.approx(stats.f.sf(f, 3, 55))
    assert np.isnan(row["p_nonlinear"])


@pytest.mark.parametrize("term", ["s(x, 4)", "lo(x)"])
def test_null_p_values_are_uniform(term):
    data, rng = sample(30), np.random.default_rng(1)
    fits = (gf.gam(f"y ~ {term}", data.assign(y=rng.normal(size=30))) for _ in range(300))
    found = np.array([fit.summary().smooths[["p_value", "p_nonlinear"]].iloc[0] for fit in fits])
    assert stats.kstest(found, "uniform", axis=0).pvalue.min() > 0.01


def test_the_surplus_is_what_mgcv_adds_to_the_edf_for_tests(r):
    data = frozen_sample(360).assign(g=lambda d: "g" + (d.index // 3).astype(str))
    data["y"] += np.repeat(np.random.RandomState(1).normal(size=120), 3)
    code = """f <- mgcv::gam(y ~ s(x) + s(g, bs = "re"), data = d, method = "REML")
        sum(f$edf1 - f$edf)"""
    fit = gf.gam('y ~ s(x) + s(g, bs="re")', data)
    assert surplus_df(model_of(fit).solution) == pytest.approx(r(code, d=data), rel=1e-3)


def test_a_single_bend_gets_the_t_test_however_much_it_is_shrunk():
    # With k=3 the nonlinear part is one column, so its test is that of the unpenalised fit.
    for seed in range(4):
        data = sample(seed=seed)
        free = gf.gam("u ~ s(x, k=3, fx=TRUE)", data).deviance
        fit = gf.gam("u ~ s(x, k=3)", data)
        statistic = (gf.lm("u ~ x", data).deviance - free) / fit.dispersion
        expected = min(stats.f.sf(statistic, 1, fit.df_residual), 0.99)
        assert fit.summary().smooths["p_nonlinear"].iloc[0] == pytest.approx(expected, rel=1e-3)
