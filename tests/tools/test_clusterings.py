"""Arguments that group the rows in one way or several."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gamformula as gf
from gamformula.inference.resamples import Resample

RNG = np.random.RandomState(3)
PANEL = pd.DataFrame({"firm": RNG.randint(25, size=400), "year": RNG.randint(20, size=400)})
PANEL["x"] = (RNG.normal(size=400) + RNG.normal(size=25)[PANEL.firm]).round(3)
PANEL["y"] = RNG.poisson(np.exp(PANEL.x / 3 + RNG.normal(size=20)[PANEL.year] / 2))
FIT = gf.glm("y ~ x", PANEL, family="poisson")


@pytest.mark.parametrize(
    "cluster",
    ["~ firm + year", "~ firm * year", ["firm", "year"], [PANEL.firm, "year + 1"], PANEL[["firm", "year"]]],
)
def test_two_way_clusters_are_those_of_sandwich(r, cluster):
    code = "m <- glm(y ~ x, poisson, d, epsilon = 1e-14); sandwich::vcovCL(m, d[1:2], type = 'HC1')"
    fit = FIT.robust("HC1", cluster=cluster)
    assert_allclose(fit.vcov, r(code, d=PANEL), rtol=1e-6)
    assert "25 and 20" in str(fit)


@pytest.mark.parametrize("cluster", ["~ firm:year", "firm:year", "~ 100 * firm + year", "100 * firm + year"])
def test_one_grouping_from_two_columns(cluster):
    cells = (PANEL.firm.astype(str) + " " + PANEL.year.astype(str)).tolist()
    assert_allclose(FIT.robust(cluster=cluster).se, FIT.robust(cluster=cells).se)


def test_resampling_crosses_a_formula_and_a_bare_sum_warns():
    assert f"of {len(PANEL.groupby(['firm', 'year']))} groups" in str(FIT.bootstrap(3, groups="~ firm + year"))
    with pytest.warns(gf.GamformulaWarning, match="by the sum"):
        FIT.robust(cluster="firm + year")
    with pytest.warns(gf.GamformulaWarning, match="several clusterings"):
        errors = FIT.robust(cluster="~ firm + year").bootstrap(3, seed=1, statistic=lambda f: f.se)
    assert_allclose(errors.estimate, FIT.robust(cluster=["firm", "year"]).se)
    assert errors.replicates.notna().all(axis=None)


def test_a_sum_that_is_no_covariance_warns():
    with pytest.warns(gf.GamformulaWarning, match="negative eigenvalues"):
        gf.lm("mpg ~ wt + hp + qsec", gf.datasets.load("mtcars")).robust(cluster="~ am + vs")


def test_codes_of_32_bits_do_not_overflow():
    codes = np.array([0, 65535, 0], dtype=np.int32)
    units = np.array([0, 1, 65536], dtype=np.int32)
    assert Resample(np.arange(3), units).split(codes).tolist() == [0, 1, 2]
