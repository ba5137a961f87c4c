"""A start from a subsample changes no answer, even where the subsample is unlike the whole."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gamformula as gf
from gamformula.solvers import problem

N = 13 * 1200


@pytest.fixture(scope="module")
def d():
    rng = np.random.default_rng(0)
    x, z, row = rng.normal(size=N), rng.uniform(size=N), np.arange(N)
    eta = 0.5 * x + np.sin(5 * z)
    y = rng.binomial(1, 1 / (1 + np.exp(-eta)))
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "y": y,
            "count": rng.negative_binomial(3, 3 / (3 + np.exp(eta))),
            "time": rng.weibull(2, N) * np.exp(eta),
            "w": rng.uniform(0, 2, N) * (row % 7 > 0),
            "unseen": (row % 13 == 5) * 1,
            "misleading": np.where(row % 13 == 0, 4 * y + x, 30 * rng.normal(size=N)),
            "also_separating": (row % 7 == 3) * y,
            "separating": (row % 13 == 3) * y,
        }
    )


@pytest.mark.filterwarnings("ignore::gamformula.GamformulaWarning")
@pytest.mark.parametrize(
    ("call", "formula", "keywords"),
    [
        (gf.glm, "y ~ x + z", {"family": "binomial"}),
        (gf.glm, "y ~ x + z", {"family": gf.binomial("probit"), "weights": "w"}),
        (gf.glm, "y ~ x + unseen", {"family": "binomial"}),
        (gf.glm, "y ~ x + misleading", {"family": "binomial"}),
        (gf.glm, "y ~ x + also_separating", {"family": "binomial"}),
        (gf.glm, "y ~ x + separating", {"family": "binomial"}),
        (gf.glm, "y ~ x + I(2 * x) + I(z + 1e5)", {"family": "binomial"}),
        (gf.glm, "count ~ x + offset(z)", {"family": "negbin"}),
        (gf.gam, "y ~ x + s(z, k = 6)", {"family": "binomial"}),
        (gf.gam, "y ~ s(round(x, 1), k = 5) + s(round(z, 2), k = 6)", {"family": "binomial"}),
        (gf.gam, "y ~ s(round(x, 1), 3) + s(round(z, 2), 3)", {"family": "binomial"}),
        (gf.gam, "y ~ x + s(z, 3)", {"family": "binomial"}),
        (gf.gam, "count ~ x + s(z, k = 5)", {"family": "negbin"}),
        (gf.survreg, "Surv(time, y) ~ x + z", {}),
        (gf.polr, "ordered(pmin(count, 2)) ~ x + z", {}),
        (gf.multinom, "factor(pmin(count, 2)) ~ x + z", {}),
    ],
)
def test_the_fit_is_that_from_the_usual_start(monkeypatch, d, call, formula, keywords):
    want = call(formula, d, **keywords)
    monkeypatch.setattr(problem, "LEAST_ROWS", 1000)
    monkeypatch.setattr(problem, "ROWS_PER_PARAMETER", 1)
    fit = call(formula, d, **keywords)
    assert fit._model.solution.posed.subsample is not None
    assert fit._model.estimates.notes == want._model.estimates.notes
    # The search for smoothness stops within a thousandth of a standard error.
    tolerance = 2e-3 if "k =" in formula else 1e-5
    assert ((fit.coef - want.coef) / want.se).abs().max() < tolerance
    assert_allclose(fit.se, want.se, rtol=tolerance)


def test_the_deviance_of_many_binary_rows_is_that_of_the_definition(d):
    fit = gf.glm("y ~ x + z", d, family="binomial")
    chances = np.where(d.y == 1, fit.fitted, 1 - fit.fitted)
    assert fit.deviance == pytest.approx(-2 * np.log(chances).sum(), rel=1e-13)
