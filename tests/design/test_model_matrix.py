import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gamformula as gf

X = [1, 2, 4, 7, 11]


def test_model_matrix_has_the_columns_of_r():
    # R: model.matrix(~ cut(x, 2) / poly(x, 1) + ordered(x > 3), data.frame(x = X))
    found = gf.model_matrix("~ cut(x, 2) / poly(x, 1) + ordered(x > 3)", {"x": X})
    assert list(found.columns) == [
        "(Intercept)",
        "cut(x, 2)(6,11]",
        "ordered(x > 3).L",
        "cut(x, 2)(0.99,6]:poly(x, 1)",
        "cut(x, 2)(6,11]:poly(x, 1)",
    ]
    assert_allclose(found.iloc[1], [1, 0, -0.7071068, -0.3692745, 0], rtol=1e-6)


def test_model_matrix_can_keep_incomplete_rows():
    frame = pd.DataFrame({"x": [1, None, 3, 4]}, index=list("aabc"))
    found = gf.model_matrix("~ x", frame, na_action="exclude", subset="is.na(x) | x < 4")
    assert list(found.index) == list("aab")
    assert_array_equal(found, [[1, 1], [np.nan, np.nan], [1, 3]])


def test_the_bases_are_those_of_r():
    # R: ns(X, 2)[3, ]; bs(X, knots = 5, degree = 2)[3, ]; poly(X, 2)[3, ]
    assert_allclose(gf.ns(X, 2)[2], [0.46811277, -0.22241928], rtol=1e-6)
    assert_allclose(gf.bs(pd.Series(X), knots=[5], degree=2)[2], [0.7125, 0.225, 0], rtol=1e-6)
    assert_allclose(gf.poly(X, 2)[2], [-0.12309149, -0.449553], rtol=1e-6)
    assert_array_equal(gf.poly([2, None], 2, raw=True), [[2, 4], [np.nan, np.nan]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gf.ns(["a", "b"], 2), "ns.*not text"),
        (lambda: gf.bs([1, np.inf], 4), "infinite at position 1"),
        (lambda: gf.poly([1, 2], 2), "distinct"),
        (lambda: gf.model_matrix(pd.DataFrame({"x": X}), "~ x"), "formula comes first"),
        (lambda: gf.expand_grid(a=range(10**4), b=range(10**4)), "limit"),
    ],
)
def test_faults_are_explained(call, message):
    with pytest.raises(gf.GamformulaError, match=message):
        call()


def test_expand_grid_runs_as_in_r_and_keeps_types():
    # R: expand.grid(a.b = 1:2, g = c("v", "u"), k = "one")
    levels = pd.Categorical(["v", "u"], ["v", "u"])
    grid = gf.expand_grid({"a.b": range(1, 3)}, g=levels, k="one")
    assert grid.to_dict("list") == {"a.b": [1, 2, 1, 2], "g": list("vvuu"), "k": ["one"] * 4}
    assert grid.g.dtype == levels.dtype
    assert gf.expand_grid(a=[], b=[1, 2]).shape == (0, 2)
