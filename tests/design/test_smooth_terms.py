"""Bases and penalties, held against R at a fixed amount of smoothing."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline
from scipy.optimize import brentq

from gamformula.design import smooth_bases
from gamformula.design.blocks import BinnedBlock, TableBlock
from gamformula.design.matrix import Design
from gamformula.design.smooth_options import smooth_inputs
from gamformula.design.smooth_request import Setting
from gamformula.design.smooth_terms import learn_smooth, request_for
from gamformula.design.values import Factor, Surv
from gamformula.errors import GamformulaError
from gamformula.formula.expressions import parse_expression


def sample(n=260, seed=3):
    rng = np.random.RandomState(seed)
    data = pd.DataFrame({"x": rng.gamma(2, size=n), "z": rng.uniform(0, 5, n)})
    data["u"] = rng.normal(size=n)
    data["g"], data["h"] = rng.choice(list("abcd"), n), rng.choice(list("pq"), n)
    return data.assign(y=np.sin(data.x) * data.z + rng.normal(size=n), few=np.arange(n) % 3)


def values_of(nodes, data):
    def value(column):
        if column.dtype.kind in "fi":
            return column.to_numpy(dtype=float)
        codes, levels = pd.factorize(column, sort=True)
        return Factor(codes, tuple(levels))

    return [value(data[node.label]) for node in nodes]


def constant(node):
    return eval(node.label, {"c": lambda *items: list(items), "TRUE": True, "FALSE": False})


def learn(text, data, weights=None, response=None):
    call = parse_expression(text)
    setting = Setting(constant, len(data), weights, response)
    request = request_for(call, values_of(smooth_inputs(call), data), setting)
    return learn_smooth(request, [request])


def columns(blocks, n):
    return Design.of_blocks(blocks, n).dense()


def ridge(term, blocks, data, lambdas):
    """Give the coefficients of a constant and the term, and the trace of the fit."""
    x = np.column_stack([np.ones(len(data)), columns(blocks, len(data))])
    rows = np.cumsum([len(smooth.penalties) for smooth in term.smooths])
    parts = zip(np.split(lambdas, rows[:-1]), term.smooths, strict=True)
    penalty = np.concatenate([[0], *(own @ smooth.penalties for own, smooth in parts)])
    gram = x.T @ x
    size = np.sqrt(gram.diagonal() + penalty)
    inverse = np.linalg.inv((gram + np.diag(penalty)) / np.outer(size, size)) / np.outer(size, size)
    return inverse @ (x.T @ data.y.to_numpy()), np.sum(inverse * gram)


def predicted(term, beta, new):
    return (
        beta[0] + columns(term.blocks(values_of(term.inputs, new), len(new)), len(new)) @ beta[1:]
    )


def at_trace(text, data, trace, new):
    term, blocks = learn(text, data)
    count = sum(len(smooth.penalties) for smooth in term.smooths)

    def fit(rho):
        return ridge(term, blocks, data, np.full(count, np.exp(rho)))

    rho = brentq(lambda rho: fit(rho)[1] - trace, -40, 30, xtol=1e-12) if count else 0
    return predicted(term, fit(rho)[0], new)


ONE_PENALTY = [
    "s(x)",
    "s(x, k = 25)",
    "s(x, m = 1)",
    "s(x, k = 6, fx = TRUE)",
    's(x, bs = "cr")',
    's(z, bs = "cc", k = 8)',
    's(x, bs = "ps", k = 14)',
    's(x, bs = "ps", m = c(3, 1))',
    's(x, bs = "ps", m = 3)',
    "s(x, z)",
    "s(x, z, k = 20, m = 3)",
    "s(x, z, u, k = 40)",
    's(x, by = z, bs = "cr")',
    's(g, bs = "re")',
    's(g, x, bs = "re")',
    's(g, h, bs = "re")',
    "te(x, z, fx = c(TRUE, FALSE))",
    'te(x, z, bs = c("tp", "cc"), k = c(6, 5), fx = c(FALSE, TRUE))',
    'te(x, z, bs = c("cc", "ps"), fx = c(FALSE, TRUE))',
    'te(x, z, bs = c("cr", "tp"), by = u, fx = c(FALSE, TRUE))',
    "ti(x, z, fx = c(FALSE, TRUE))",
    'ti(x, z, bs = c("cr", "tp"), fx = c(FALSE, TRUE))',
]


def test_terms_equal_mgcv_at_the_same_trace_inside_and_outside_the_data(r):
    data, new = sample(), sample(30, seed=4)
    new.loc[:1, ["x", "z"]] = [[-1, -2], [14, 8]]
    code = f"""lapply(list({", ".join(f"y ~ {text}" for text in ONE_PENALTY)}), function(f) {{
        free <- length(mgcv::gam(f, data = d, fit = FALSE)$sp)
        m <- mgcv::gam(f, data = d, sp = if (free) 0.3)
        list(trace = sum(m$edf), new = c(predict(m, new))) }})"""
    for text, answer in zip(ONE_PENALTY, r(code, d=data, new=new), strict=True):
        ours = at_trace(text, data, answer["trace"], new)
        assert_allclose(ours, answer["new"], rtol=1e-5, atol=1e-6, err_msg=text)


def smoothing_spline_trace(x, lam):
    """By Reinsch's form of the smoother, I - lam Q' (R + lam Q Q')^-1 Q."""
    h = np.diff(x)
    q = np.diff(np.diff(np.eye(len(x)), axis=0) / h[:, None], axis=0)
    r = np.diag((h[:-1] + h[1:]) / 3) + np.diag(h[1:-1] / 6, 1) + np.diag(h[1:-1] / 6, -1)
    return 2 + np.trace(np.linalg.solve(r + lam * q @ q.T, r))


@pytest.mark.parametrize(("n", "tolerance"), [(60, 1e-7), (1500, 2e-3)])
def test_df_spline_is_the_smoothing_spline(n, tolerance):
    data = sample(n).assign(x=lambda d: d.x.round(2)).drop_duplicates("x").sort_values("x")
    exact = make_smoothing_spline(data.x, data.y, lam=n / 20)(data.x)
    trace = smoothing_spline_trace(data.x.to_numpy(), n / 20)
    assert_allclose(at_trace("s(x, 4)", data, trace, data), exact, atol=tolerance)


@pytest.mark.parametrize("text", ["s(x, 4)", "s(x)", 's(x, bs="cc")', 's(x, bs="ps")'])
@given(st.sampled_from([1e-12, 1.0, 1e12]), st.sampled_from([0, -1e3, 1e7]))
def test_units_and_shifts_change_nothing(text, unit, shift):
    data = sample(70)
    moved = data.assign(x=(data.x + shift) * unit)
    assert_allclose(at_trace(text, moved, 5, moved), at_trace(text, data, 5, data), atol=1e-5)


@pytest.mark.parametrize("text", ["s(x, 4)", "s(x)", 's(x, bs="cr")', 's(x, bs="cc")'])
@pytest.mark.parametrize("skew", [0.3, 2.0])
def test_bins_give_the_fit_and_the_information_of_the_exact_basis(text, skew, monkeypatch):
    data = sample(6000).assign(x=lambda d: np.exp(skew * d.u), y=lambda d: d.y + np.sin(d.u))
    exact_term, exact_blocks = learn(text, data)
    monkeypatch.setattr(smooth_bases, "DENSE_CELLS", 10_000)
    term, blocks = learn(text, data)
    assert isinstance(blocks[-1], BinnedBlock)
    lambdas = np.array([1e-3])
    beta, trace = ridge(exact_term, exact_blocks, data, lambdas)
    expected = beta[0] + columns(exact_blocks, len(data)) @ beta[1:]
    found = predicted(term, ridge(term, blocks, data, lambdas)[0], data)
    assert_allclose(found, expected, atol=2e-3)
    assert_allclose(predicted(exact_term, beta, data), expected, atol=1e-6)
    dense = columns(blocks, len(data))
    assert_allclose(dense.mean(axis=0), 0, atol=1e-10)
    assert_allclose(columns(term.blocks([data.x.to_numpy()[:9]], 9), 9), dense[:9], atol=1e-10)
    gram = Design.of_blocks(blocks, len(data)).gram(np.ones(len(data))).dense()
    binned = np.linalg.solve(gram + np.diag(lambdas @ term.smooths[0].penalties), gram).trace()
    assert binned + 1 == pytest.approx(trace, abs=0.02)


def test_many_rows_with_few_values_use_a_table():
    data = sample(30_000).assign(x=lambda d: d.x.round(1))
    term, blocks = learn("s(x, 4)", data)
    assert type(blocks[-1]) is TableBlock
    few = columns(term.blocks([data.x.to_numpy()[:50]], 50), 50)
    assert_allclose(columns(blocks, len(data))[:50], few, atol=1e-12)


@pytest.mark.parametrize("text", ["s(x, 4)", "s(x, z)", "te(x, z)", "s(x, by = g)", "s(x, 1)"])
def test_unpenalised_columns_come_first(text):
    term, blocks = learn(text, sample())
    assert len(term.names) == sum(block.width for block in blocks)
    for smooth in term.smooths:
        assert (np.diff(smooth.penalties.any(axis=0).astype(int)) >= 0).all()


def test_each_level_has_its_own_smooth():
    data = sample()
    term, blocks = learn("s(x, by = h)", data)
    alone = columns(learn("s(x)", data)[1], len(data))
    assert [smooth.label for smooth in term.smooths] == ["s(x, by = h):hp", "s(x, by = h):hq"]
    expected = [alone * (data[["h"]] == level).to_numpy() for level in "pq"]
    assert_allclose(columns(blocks, len(data)), np.hstack(expected))
    with pytest.raises(GamformulaError, match="not seen: r"):
        predicted(term, np.zeros(19), data.assign(h="r"))


def test_a_given_period_wraps():
    term, _ = learn('s(z, bs = "cc", knots = c(0, 6))', sample())
    found = columns(term.blocks([np.array([0, 6, 1.5, 13.5])], 4), 4)
    assert_allclose(found[::2], found[1::2], atol=1e-10)


def test_one_df_in_time_is_a_line():
    data = sample()
    response = Surv("right", data.z.round(1).to_numpy(), (data.u > 0).to_numpy(dtype=float))
    term, (block,) = learn("tv(x, df = 1)", data, response=response)
    assert (term.smooths[0].df, block.width) == (2, 2)
    assert_allclose(block.times[block.codes], response.time)
    wanted = np.column_stack([data.x, data.x * response.time])
    assert_allclose(
        block.dense().T @ np.linalg.lstsq(block.dense().T, wanted, None)[0], wanted, atol=1e-9
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("s(few, df = 4)", "3 distinct values"),
        ("s(few)", "3 distinct values"),
        ("s(g, 2)", "categorical"),
        ("s(x, df = 0.5)", "at least 1"),
        ('s(x, df = "a")', "positive number"),
        ("s(x, df = 4, k = 5)", "k= cannot be used"),
        ("s(x, 4, df = 4)", "twice"),
        ("s(x, z, df = 4)", "at most 1"),
        ("s(x, dff = 4)", "Did you mean 'df'"),
        ('s(x, bs = "zz")', "bs must be one of"),
        ('s(x, z, bs = "cr")', "use te"),
        ('s(x, k = 2, bs = "ps")', "at least 4"),
        ("s(x, fx = 3)", "TRUE or FALSE"),
        ("te(x, z, k = c(3, 4, 5))", "one value, or 2"),
        ("s(x, x)", "collinear"),
        ('s(z, bs = "cc", knots = c(1, 2))', "enclose"),
        ("s(x, smoother = 3)", "method smooth"),
        ("tv(x)", "coxph"),
    ],
)
def test_errors_name_the_term(text, message):
    with pytest.raises(GamformulaError, match=message) as caught:
        learn(text, sample())
    assert parse_expression(text).label in str(caught.value)
