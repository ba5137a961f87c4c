"""Empirical-likelihood limits, against a direct search over the weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import gamformula as gf

load = gf.datasets.load
CUT = special.chdtri(1, 0.05)


def extremes(estimate, n):
    """The least and greatest `estimate(weights)` among the weights that are likely enough."""
    likely = {"type": "ineq", "fun": lambda v: CUT + 2 * np.log(n * special.softmax(v)).sum()}

    def extreme(side):
        def aim(v):
            return -side * estimate(n * special.softmax(v))

        found = optimize.minimize(aim, np.zeros(n), method="SLSQP", constraints=likely, tol=1e-11)
        return -side * found.fun

    return [extreme(-1), extreme(1)]


def test_a_slope_is_the_extreme_of_weighted_fits():
    cars = load("mtcars")
    x, y = cars["wt"].to_numpy(), cars["mpg"].to_numpy()
    expected = extremes(lambda w: np.polyfit(x, y, 1, w=np.sqrt(w))[0], 32)
    assert_allclose(
        gf.lm("mpg ~ wt", cars).confint("wt", method="empirical").iloc[0], expected, 1e-5
    )


def test_a_function_of_the_coefficients():
    cars = load("mtcars")
    x, y = cars["wt"].to_numpy(), cars["mpg"].to_numpy()
    expected = extremes(lambda w: -np.divide(*np.polyfit(x, y, 1, w=np.sqrt(w))[::-1]), 32)
    found = gf.lm("mpg ~ wt", cars).confint(of="-`(Intercept)` / wt", method="empirical")
    assert_allclose(found.iloc[0], expected, 1e-5)


def test_a_proportion_has_the_binomial_likelihood():
    fit = gf.glm("low ~ 1", load("birthwt"), family="binomial")
    assert_allclose(fit.confint(method="empirical"), fit.confint(), atol=1e-5)


def test_cox_limits_reach_the_cut_off_in_r(r):
    data = load("veteran")
    low, high = gf.coxph("Surv(time, status) ~ karno", data).confint(method="empirical").iloc[0]
    # For each limit, where the statistic is 1e-4 below its cut-off and 1e-4 above.
    lower, upper = r(
        """
        at <- function(b, ...) coxph(Surv(time, status) ~ karno, d, init = b, ...)
        root <- function(f, ends) uniroot(f, ends, tol = 1e-13)$root
        statistic <- function(b) {
          g <- residuals(at(b, iter.max = 0), "score")
          tilt <- root(function(t) sum(g / (1 + t * g)), -0.999 / range(g))
          2 * sum(log1p(tilt * g))
        }
        lapply(c(-0.02, 0.02), function(side) sapply(qchisq(0.95, 1) + c(-1e-4, 1e-4),
          function(cut) root(function(b) statistic(b) - cut, coef(at(0)) + c(0, side))))
        """,
        d=data,
    )
    assert lower[1] < low < lower[0]
    assert upper[0] < high < upper[1]


def test_units_are_clusters_or_counted_subjects():
    cars = load("mtcars").assign(car=np.arange(32))
    twice = gf.lm("mpg ~ wt", pd.concat([cars, cars])).robust(cluster="car")
    once = gf.lm("mpg ~ wt", cars)
    assert_allclose(twice.confint(method="empirical"), once.confint(method="empirical"), 1e-5)
    homes = load("housing")
    formula = "ordered(Sat, c('Low', 'Medium', 'High')) ~ Cont"
    counted = gf.polr(formula, homes, weights="Freq").confint(method="empirical")
    listed = gf.polr(formula, homes.loc[homes.index.repeat(homes["Freq"])])
    assert_allclose(counted, listed.confint(method="empirical"), atol=1e-6)


def test_a_level_with_one_row_only_takes_that_row_out():
    cars = load("mtcars").assign(alone=np.arange(32) == 0)
    found = gf.lm("mpg ~ wt + alone", cars).confint("wt", method="empirical")
    assert_allclose(found, gf.lm("mpg ~ wt", cars[1:]).confint("wt", method="empirical"), 1e-4)


def test_small_levels_make_a_hard_search():
    cars = load("mtcars")
    fit = gf.lm("mpg ~ wt + factor(carb)", cars)
    x, y = gf.model_matrix("~ wt + factor(carb)", cars).to_numpy(), cars["mpg"].to_numpy()
    expected = extremes(lambda w: np.linalg.solve((x.T * w) @ x, (x.T * w) @ y)[1], 32)
    assert_allclose(fit.confint("wt", method="empirical").iloc[0], expected, 1e-4)


def test_too_few_clusters():
    fit = gf.lm("mpg ~ wt + hp", load("mtcars")).robust(cluster="cyl")
    with pytest.raises(gf.GamformulaError, match="more independent units than parameters"):
        fit.confint(method="empirical")
