import numpy as np
import pytest
from numpy.testing import assert_allclose
from solvers.test_backfit import MODELS, frozen_sample, sample

import gamformula as gf
from gamformula.fit import model_of
from gamformula.smooths.running_lines import RunningLines


@pytest.mark.parametrize(("family", "response"), [("binomial", "sick"), ("poisson", "count")])
def test_each_window_holds_a_glm(r, family, response):
    data = frozen_sample(120)
    code = f"""sapply(1:120, function(i) coef(glm({response} ~ I(x - d$x[i]), {family}, d,
        offset = u / 3, subset = abs(rank(x) - rank(x)[i]) <= 36, epsilon = 1e-13))[[1]])"""
    expected = np.array(r(code, d=data))
    fit = MODELS[family]("rl(x, span=0.6)", data, algorithm="local", offset="u / 3")
    found = fit.linear_predictor - data.u / 3
    assert_allclose(found - found.mean(), expected - expected.mean(), atol=1e-5)


@pytest.mark.parametrize("model", MODELS)
def test_a_window_that_holds_every_row_gives_the_linear_fit(model):
    data = sample(100)
    local = MODELS[model]("rl(x, span=2) + u", data, algorithm="local")
    linear = MODELS[model]("x + u", data)
    assert local.deviance == pytest.approx(linear.deviance)
    assert local.coef["u"] == pytest.approx(linear.coef["u"], abs=1e-5)


@pytest.mark.parametrize(("model", "event"), [("matched", "case"), ("cox", "status")])
def test_given_the_baselines_each_window_holds_a_poisson_fit(model, event):
    data = sample(120).sort_values("x", ignore_index=True)
    fit = MODELS[model]("rl(x, span=0.6) + u", data, algorithm="local")
    curve = fit.predict(type="terms")["rl(x, span = 0.6)"]
    expected = model_of(fit).solution.working.likelihood.fitted(model_of(fit).solution.at)
    data = data.assign(exposure=expected / np.exp(curve))
    gaps = []
    for row in (0, 30, 77, 119):
        near = data[max(row - 36, 0) : row + 37].query("exposure > 0")
        line = gf.glm(f"{event} ~ x + offset(log(exposure))", near, family="poisson").coef
        gaps.append(line @ [1, data.x[row]] - curve[row])
    assert np.ptp(gaps) < 1e-5


@pytest.mark.parametrize("n", [200, 1500])
def test_least_squares_windows_are_the_smoother(n):
    data = sample(n)
    expected = RunningLines().smooth(data.x.to_numpy(), data.y.to_numpy(), np.ones(n))
    found = gf.gam("y ~ rl(x)", data, algorithm="local").fitted
    assert_allclose(
        found - found.mean(), expected - expected.mean(), atol=1e-7 if n < 999 else 0.01
    )


@pytest.mark.parametrize("term", ["supsmu(x)", "s(x, 4)"])
def test_terms_without_windows_are_refused(term):
    with pytest.raises(gf.GamformulaError, match="windows of rl"):
        gf.gam(f"y ~ {term}", sample(), algorithm="local")


@pytest.mark.parametrize("model", ["binomial", "cox"])
def test_a_product_does_not_depend_on_the_origin_of_its_variables(model):
    data = sample(120)
    fits = [
        MODELS[model]("rl(x, span=0.8) + rl(z, span=0.8) + x:z", each, algorithm="local")
        for each in (data, data.assign(x=data.x + 50, z=data.z + 60))
    ]
    assert fits[1].coef["x:z"] == pytest.approx(fits[0].coef["x:z"], abs=1e-4)
    assert fits[1].deviance == pytest.approx(fits[0].deviance, abs=1e-3)
