import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gamformula as gf
from gamformula.fit import model_of
from gamformula.smooths.local_regression import LocalRegression
from gamformula.smooths.running_lines import RunningLines


def sample(n=240, seed=5, stream=np.random.default_rng):
    rng = stream(seed)
    x, u = rng.uniform(-2, 2, n), rng.normal(size=n)
    z = 0.6 * x + rng.normal(size=n)
    eta = np.sin(1.5 * x) + 0.3 * u + 0.2 * z
    data = pd.DataFrame({"x": x, "z": z, "u": u, "y": eta + rng.normal(0, 0.5, n)})
    data["count"], data["set"] = rng.poisson(np.exp(eta)), np.arange(n) // 2
    latent = pd.Series(eta + rng.gumbel(size=n))
    data["case"] = (latent == latent.groupby(data.set).transform("max")).astype(int)
    data["time"], data["status"] = rng.exponential(np.exp(-eta)), rng.binomial(1, 0.8, n)
    data["grade"] = pd.cut(eta + rng.logistic(size=n), [-99, -1, 1, 99], labels=list("abc"))
    return data.assign(sick=(data.grade == "c").astype(int))


def frozen_sample(n=240, seed=5):
    """For recorded comparisons: the same rows under any version of NumPy."""
    return sample(n, seed, np.random.RandomState)


MODELS = {
    "gaussian": lambda terms, d, **k: gf.gam(f"y ~ {terms}", d, **k),
    "binomial": lambda terms, d, **k: gf.gam(f"sick ~ {terms}", d, family="binomial", **k),
    "poisson": lambda terms, d, **k: gf.gam(f"count ~ {terms}", d, family="poisson", **k),
    "matched": lambda terms, d, **k: gf.clogit(f"case ~ {terms} + strata(set)", d, **k),
    "cox": lambda terms, d, **k: gf.coxph(f"Surv(time, status) ~ {terms}", d, **k),
    "weibull": lambda terms, d, **k: gf.survreg(f"Surv(time, status) ~ {terms}", d, **k),
    "ordered": lambda terms, d, **k: gf.polr(f"grade ~ {terms}", d, **k),
}


def without_line(values, x, weights=None):
    root = None if weights is None else np.sqrt(weights)
    return values - np.polyval(np.polyfit(x, values, 1, w=root), x)


def matrix_of(smoother, x):
    """The matrix that takes a response to its smooth, without a line on either side."""
    apply = smoother.on(x[None]).weighted(np.ones(len(x))).apply
    rows = smoother.on(x[None]).mesh.to_rows
    return without_lines(
        np.column_stack([rows(apply(e)) for e in without_lines(np.eye(len(x)), x)]), x
    )


def without_lines(matrix, x):
    line = np.linalg.qr(np.vander(x, 2))[0]
    return matrix - line @ (line.T @ matrix)


@pytest.mark.parametrize("model", MODELS)
def test_backfitting_splines_reaches_the_joint_fit(model):
    terms, data = "s(x, 4) + s(z, 3) + u", sample()
    joint, cycled = MODELS[model](terms, data), MODELS[model](terms, data, algorithm="backfit")
    assert_allclose(cycled.linear_predictor, joint.linear_predictor, atol=1e-4)
    assert cycled.edf == pytest.approx(joint.edf, abs=1e-4)


@pytest.mark.parametrize("model", MODELS)
def test_the_curve_is_the_smooth_of_its_own_partial_residuals(model):
    data = sample()
    fit = MODELS[model]("lo(x) + s(z, 3) + u", data)
    solution, x = model_of(fit).solution, data.x.to_numpy()
    working = solution.working.likelihood.working(solution.at)
    weights = np.maximum(working.weight, 1e-12)
    curve = fit.predict(type="terms")["lo(x)"].to_numpy()
    smooth = LocalRegression().smooth(x, curve + working.score / weights, weights)
    assert fit.converged
    assert_allclose(without_line(smooth, x), without_line(curve, x), atol=1e-4)
    assert_allclose(fit.predict(data, type="link"), fit.predict(type="link"), atol=1e-10)
    assert abs(solution.curves[0].predict(x[None]).mean()) < 1e-10


def test_two_smoothers_solve_the_backfitting_equations():
    data = sample(90)
    x, z, y = data.x.to_numpy(), data.z.to_numpy(), data.y.to_numpy()
    linear = np.column_stack([np.ones(90), x, z])
    parts = [
        linear @ np.linalg.pinv(linear),
        matrix_of(RunningLines(), x),
        matrix_of(LocalRegression(), z),
    ]
    system = np.block(
        [[np.eye(90) if i == j else part for j in range(3)] for i, part in enumerate(parts)]
    )
    expected = np.linalg.solve(system, np.concatenate([part @ y for part in parts]))
    assert_allclose(
        gf.gam("y ~ rl(x) + lo(z)", data).fitted, expected.reshape(3, -1).sum(0), atol=1e-6
    )


@pytest.mark.parametrize(
    ("term", "smoother"), [("lo(x)", LocalRegression()), ("rl(x)", RunningLines())]
)
def test_edf_and_errors_are_those_of_the_hat_matrix(term, smoother):
    data = sample(150)
    x = data.x.to_numpy()
    hat = np.eye(150) - without_lines(np.eye(150), x) + matrix_of(smoother, x)
    fit = gf.gam(f"y ~ {term}", data)
    assert fit.edf == pytest.approx(hat.trace())
    exact = np.sqrt((hat**2).sum(axis=1) * fit.dispersion)
    assert_allclose(fit.predict(se_fit=True)["se_fit"], exact, rtol=0.06)


def test_a_coefficient_pays_for_a_curve_that_mimics_it():
    data = sample().assign(u=lambda d: d.x**2 + 0.3 * d.u)
    spline = gf.gam("y ~ u + s(x, 4)", data).se["u"]
    assert spline > 2 * gf.gam("y ~ u + ns(x, 1)", data).se["u"]
    assert gf.gam("y ~ u + lo(x)", data).se["u"] == pytest.approx(spline, rel=0.25)


@pytest.mark.parametrize("term", ["rl(x)", "lo(x, z)", "supsmu(x)", "kern(x, 0.4)"])
def test_rows_of_no_weight_change_nothing(term):
    data = sample(120).assign(w=lambda d: np.where(d.index % 5, 1 + d.index % 3, 0))
    whole = gf.gam(f"y ~ {term} + u", data, weights="w")
    part = gf.gam(f"y ~ {term} + u", data[data.w > 0], weights="w")
    assert_allclose(whole.fitted, part.predict(data), atol=1e-6)
    assert whole.edf == pytest.approx(part.edf)


class Cubic:
    def smooth(self, x, y, weights):
        return np.polyval(np.polyfit(x, y, 3, w=np.sqrt(weights)), x)


class WholeCubic(Cubic):
    def trace(self, x, weights):
        return 4

    def predict(self, x, y, weights, new):
        return np.polyval(np.polyfit(x, y, 3, w=np.sqrt(weights)), new)


@pytest.mark.parametrize("mine", [Cubic(), WholeCubic()])
@pytest.mark.parametrize("model", ["binomial", "cox"])
def test_a_users_projection_gives_the_parametric_fit(model, mine):
    data = sample()
    ours = MODELS[model]("s(x, smoother=mine) + u", data, env={"mine": mine})
    known = MODELS[model]("poly(x, 3) + u", data)
    assert ours.deviance == pytest.approx(known.deviance)
    assert ours.edf == pytest.approx(known.edf, abs=0.01)
    assert ours.se["u"] == pytest.approx(known.se["u"], rel=2e-3)


def test_a_faulty_smoother_is_named():
    class Short:
        def smooth(self, x, y, weights):
            return y[1:]

    with pytest.raises(gf.GamformulaError, match=r"smoother = mine.*240 finite numbers"):
        gf.gam("y ~ s(x, smoother=mine)", sample(), env={"mine": Short()})


@pytest.mark.parametrize(
    ("terms", "named"), [("lo(x) + rl(z)", r"lo\(x\)"), ("s(x, 4)", r"s\(x, 4\)")]
)
def test_backfitting_that_stops_short_names_the_term(terms, named):
    with pytest.warns(gf.GamformulaWarning, match=f"did not converge.*{named}"):
        fit = MODELS["binomial"](terms, sample(), algorithm="backfit", max_iter=1)
    assert not fit.converged


def test_windows_of_one_outcome_are_reported():
    data = sample().assign(sick=lambda d: d.sick * (d.x > -1))
    with pytest.warns(gf.GamformulaWarning, match=r"rl\(x, span = 0.1\)"):
        MODELS["binomial"]("rl(x, span=0.1)", data)
