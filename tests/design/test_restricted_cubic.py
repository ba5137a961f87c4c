import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gamformula as gf
from gamformula.design.functions.restricted_cubic import straight_line


def samples():
    rng, found = np.random.RandomState(3), []
    for n in (30, 99, 100, 104, 130, 400):
        x = rng.gamma(3, size=n).round(2)
        low, high = np.quantile(x, [0.2, 0.85]).round(1)
        found += [x, x.round(), np.maximum(x, low), np.minimum(x, high), x.clip(low, high)]
    return pd.concat(pd.DataFrame({"sample": j, "x": x}) for j, x in enumerate(found))


def test_knots_are_those_of_rms_with_heaps_ties_and_few_rows(r):
    rows = samples()
    theirs = r(
        """unname(lapply(split(d$x, d$sample), function(x) lapply(3:7, function(k)
             suppressWarnings(attr(rms::rcs(x, k), "parms")))))""",
        d=rows,
    )
    for (_, one), expected in zip(rows.groupby("sample"), theirs, strict=True):
        for k, knots in enumerate(expected, 3):
            ours, given = (
                gf.model_matrix(f"~ rcs(x, {what})", one, env={"knots": knots})
                for what in (k, "knots")
            )
            assert_allclose(np.asarray(ours), np.asarray(given), atol=1e-9)


def test_coefficients_labels_and_tails_are_those_of_rms(r):
    cars = gf.datasets.load("mtcars")
    theirs = r(
        """rcs <- rms::rcs
        m <- lm(mpg ~ rcs(log(hp), 4) + rcs(wt, c(2, 3, 4)), d)
        list(names(coef(m)), unname(coef(m)))""",
        d=cars,
    )
    fit = gf.lm("mpg ~ rcs(log(hp), 4) + rcs(wt, c(2, 3, 4))", cars)
    assert list(fit.coef.index) == theirs[0]
    assert_allclose(fit.coef, theirs[1], 1e-8)
    assert_allclose(fit.predict(cars[:3]), fit.fitted[:3])
    assert_allclose(np.diff(fit.predict({"hp": 100, "wt": [5, 6, 7]}), 2), 0, atol=1e-9)


@pytest.mark.parametrize("term", ["rcs(hp, 4)", "ns(hp, 3)", "ns(hp, 4, intercept = TRUE)"])
def test_the_straight_part_of_a_spline_is_the_variable(term):
    cars = gf.datasets.load("mtcars")
    recipe = gf.lm(f"mpg ~ 0 + {term}", cars)._model.recipe
    columns = np.asarray(gf.model_matrix(f"~ 0 + {term}", cars))
    line = straight_line(recipe.terms[0].inputs[0], recipe.memory, columns.shape[1])
    assert np.ptp(columns @ line - cars.hp) < 1e-8


@pytest.mark.parametrize("term", ["rcs(am)", "rcs(hp, 2)", "rcs(hp, c(90, 90, 150))"])
def test_too_few_knots_are_refused(term):
    with pytest.raises(gf.GamformulaError, match=r"In rcs.*knots"):
        gf.lm(f"mpg ~ {term}", gf.datasets.load("mtcars"))
