import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gamformula.smooths.grids import locate, spread
from gamformula.smooths.local_regression import Kernel, LocalRegression
from gamformula.smooths.running_lines import RunningLines, SuperSmoother

LINEAR = [LocalRegression(0.4), LocalRegression(0.6, 2), RunningLines(0.3), Kernel(0.4)]


def sample(n, seed=0, digits=12, stream=np.random.default_rng):
    rng = stream(seed)
    x, z = rng.gamma(2, size=n).round(digits), rng.uniform(0, 50, n).round(digits)
    return x, z, np.sin(x) + z / 30 + rng.normal(0, 0.3, n), rng.uniform(0.5, 2, n)


@pytest.mark.parametrize(("n", "digits", "error"), [(150, 1, 1e-9), (2000, 12, 0.025)])
def test_local_regression_equals_loess(r, n, digits, error):
    x, z, y, w = sample(n, 1, digits, np.random.RandomState)
    cases = [("x", 0.3, 1), ("x", 0.55, 2), ("x", 1.5, 1), ("x + z", 0.4, 1), ("x + z", 0.7, 2)]
    calls = [
        f'loess(y ~ {terms}, d, w, span = {span}, degree = {degree}, surface = "direct")'
        for terms, span, degree in cases
    ]
    code = f"lapply(list({', '.join(calls)}), function(m) list(unname(m$fitted), m$trace.hat))"
    answers = r(code, digits=14, d=pd.DataFrame({"x": x, "z": z, "y": y, "w": w}))
    for (terms, span, degree), (fitted, trace) in zip(cases, answers, strict=True):
        inputs, smoother = x if terms == "x" else np.c_[x, z], LocalRegression(span, degree)
        assert_allclose(smoother.smooth(inputs, y, w), fitted, atol=error, err_msg=terms)
        assert smoother.trace(inputs, w) == pytest.approx(trace, rel=error)


def test_supersmoother_equals_r(r):
    x, _, y, w = sample(300, stream=np.random.RandomState)
    found = r("with(d, supsmu(x, y, w))", d=pd.DataFrame({"x": x, "y": y, "w": w}))
    assert_allclose(SuperSmoother().predict(x, y, w, np.array(found["x"])), found["y"], atol=1e-6)


def test_held_spans_make_the_supersmoother_linear():
    x, z, y, w = sample(120)
    plot = SuperSmoother().on(x[None])
    held = plot.holding(y, w).weighted(w).apply
    assert_allclose(held(y), plot.weighted(w).apply(y))
    assert_allclose(held(y + z), held(y) + held(z))


@given(st.integers(0, 100), st.sampled_from([0, 1, 12]), st.floats(0.1, 2.5))
def test_running_lines_are_lines_in_windows(seed, digits, span):
    x, _, y, w = sample(50, seed, digits)
    order, half = x.argsort(kind="stable"), int(50 * span / 2)
    fits = np.empty(50)
    for position, row in enumerate(order):
        near = order[max(position - half, 0) : position + half + 1]
        degree = int(np.ptp(x[near]) > 0)
        fits[row] = np.polyfit(x[near] - x[row], y[near], degree, w=w[near] ** 0.5)[-1]
    expected = pd.Series(fits).groupby(x).transform("mean")
    assert_allclose(RunningLines(span).smooth(x, y, w), expected, atol=1e-7)


@pytest.mark.parametrize(("n", "error"), [(200, 1e-8), (3000, 2e-3)])
def test_kernel_is_the_weighted_mean(n, error):
    x, _, y, w = sample(n)
    kernel = np.exp(-0.5 * ((x[:, None] - x) / 0.2) ** 2) * w
    assert_allclose(Kernel(0.2).smooth(x, y, w), kernel @ y / kernel.sum(axis=1), atol=error)


@pytest.mark.parametrize("smoother", LINEAR, ids=repr)
@pytest.mark.parametrize("digits", [0, 12])
def test_trace_is_that_of_the_smoother_matrix(smoother, digits):
    x, _, _, w = sample(40, digits=digits)
    matrix = np.array([smoother.smooth(x, unit, w) for unit in np.eye(40)])
    assert smoother.trace(x, w) == pytest.approx(matrix.trace())


@pytest.mark.parametrize("smoother", [*LINEAR[:3], SuperSmoother()], ids=repr)
def test_lines_are_kept_beyond_the_data_in_any_units(smoother):
    x, _, _, w = sample(90)
    new = np.array([-5, 1.234, 30])
    for unit, shift in [(1, 0), (1e-12, 0), (1, 1e6)]:
        found = smoother.predict(x * unit + shift, 2 * x, w, new * unit + shift)
        assert_allclose(found, 2 * new, atol=1e-6)


@given(st.integers(0, 100), st.sampled_from([1, 5, 300]), st.floats(0.1, 6))
def test_locate_equals_bisection(seed, count, skew):
    x = np.random.default_rng(seed).lognormal(0, skew, 20_000)
    edges = np.sort(x[:count])
    assert (locate(edges, x) == edges.searchsorted(x, side="right")).all()


def test_an_outlier_does_not_starve_the_bulk_of_knots():
    chosen = spread(np.append(np.linspace(0, 1, 1000), 1e12), 50)
    assert len(chosen) >= 48
    assert (chosen[0], chosen[-1]) == (0, 1e12)
