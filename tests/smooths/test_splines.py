import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

from gamformula.errors import GamformulaError
from gamformula.smooths.polynomials import poly_basis, poly_recurrence
from gamformula.smooths.splines import bs_basis, bs_knots, ns_basis, ns_knots

NEW = np.array([-3.0, 0, 0.4, 2.5, 7, 30])


def sample():
    rng = np.random.RandomState(1)
    x = rng.gamma(2, size=80).round(3)
    return pd.DataFrame({"x": x, "heaped": np.clip(x, 1.2, 2.6)})


def ns(x, new, intercept=False, **options):
    return ns_basis(new, *ns_knots(x, intercept=intercept, **options), intercept)


def bs(x, new, degree=3, intercept=False, **options):
    knots = bs_knots(x, degree=degree, intercept=intercept, **options)
    return bs_basis(new, *knots, degree, intercept)


def poly(x, new, degree):
    return poly_basis(new, *poly_recurrence(x, degree))


def test_bases_equal_r_inside_and_outside_the_data(r):
    calls = {
        **{f"ns(x, {df})": (ns, "x", {"df": df}) for df in (1, 2, 3, 4, 5, 9)},
        **{
            f"ns(x, {df}, intercept = TRUE)": (ns, "x", {"df": df, "intercept": True})
            for df in (2, 3, 4, 5, 8)
        },
        "ns(heaped, 8)": (ns, "heaped", {"df": 8}),
        "ns(x, knots = c(2, 2, 3))": (ns, "x", {"knots": [2, 2, 3]}),
        "ns(x, 4, Boundary.knots = c(1, 4))": (ns, "x", {"df": 4, "boundary_knots": [1, 4]}),
        "bs(x)": (bs, "x", {}),
        "bs(x, 7)": (bs, "x", {"df": 7}),
        "bs(heaped, 8)": (bs, "heaped", {"df": 8}),
        "bs(x, 4, degree = 1)": (bs, "x", {"df": 4, "degree": 1}),
        "bs(x, 9, degree = 5, intercept = TRUE)": (
            bs,
            "x",
            {"df": 9, "degree": 5, "intercept": True},
        ),
        "poly(x, 1)": (poly, "x", {"degree": 1}),
        "poly(x, 6)": (poly, "x", {"degree": 6}),
    }
    data = sample()
    code = f"lapply(with(d, list({', '.join(calls)})), function(b) unclass(predict(b, new$x)))"
    answers = r(code, d=data, new=pd.DataFrame({"x": NEW}))
    for (call, (basis, column, options)), answer in zip(calls.items(), answers, strict=True):
        ours = basis(data[column].to_numpy(), NEW, **options)
        assert_allclose(ours.T, answer, rtol=1e-8, atol=1e-10, err_msg=call)


def test_quantile_knots_leave_the_boundary():
    x = np.r_[np.zeros(45), 1:11, np.full(45, 20)]
    # attr(ns(x, 4), "knots")
    assert_allclose(ns_knots(x, 4)[0], [0.6875, 5.5, 18.1875])


def test_recurrence_equals_r():
    # attr(poly(c(1, 2, 4, 8, 9), 3), "coefs")
    alpha, norm2 = poly_recurrence(np.array([1, 2, np.nan, 4, 8, 9]), 3)
    assert_allclose(alpha, [4.8, 5.381102, 4.080930], rtol=1e-6)
    assert_allclose(norm2, [1, 5, 50.8, 153.1339, 603.7219], rtol=1e-6)


@given(st.integers(0, 1000), st.integers(1, 5), st.integers(0, 20))
def test_b_splines_equal_scipy(seed, degree, count):
    x = np.random.default_rng(seed).lognormal(size=700)
    interior, boundary = bs_knots(x, count + degree + 1, degree=degree, intercept=True)
    knots = np.sort(np.r_[interior, boundary.repeat(degree + 1)])
    expected = BSpline.design_matrix(x, knots, degree).toarray()
    assert_allclose(bs_basis(x, interior, boundary, degree, True).T, expected, atol=1e-11)


@pytest.mark.parametrize(("basis", "size"), [(ns, "df"), (bs, "df"), (poly, "degree")])
def test_missing_values_and_units_change_nothing(basis, size):
    x = sample().x.to_numpy()
    expected = basis(x, x, **{size: 4})
    for moved in (x * 1e-12, x + 1e6):
        moved = np.r_[moved, np.nan]
        found = basis(moved, moved, **{size: 4})
        assert_allclose(found[:, :-1], expected, atol=1e-8)
        assert np.isnan(found[:, -1]).all()


@pytest.mark.parametrize(
    ("learn", "message"),
    [
        (lambda: ns_knots(np.ones(5), 2), "one distinct value"),
        (lambda: ns_knots(np.r_[np.zeros(80), 1:21], 3), "every quantile knot"),
        (lambda: ns_knots(NEW, knots=[40]), "between the boundary knots"),
        (lambda: ns_knots(NEW, knots="a"), "finite numbers"),
        (lambda: ns_knots(np.r_[NEW, np.inf], 2), "infinite"),
        (lambda: bs_knots(NEW, 2), "at least 3"),
        (lambda: poly_recurrence(NEW, 6), "distinct values"),
    ],
)
def test_unusable_requests_are_refused(learn, message):
    with pytest.raises(GamformulaError, match=message):
        learn()
