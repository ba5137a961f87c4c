"""The estimators against scikit-learn's own rules."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gamformula as gf

pytest.importorskip("sklearn")

from sklearn.base import clone
from sklearn.utils import estimator_checks, get_tags

from gamformula.sklearn import FormulaClassifier, FormulaRegressor

BIRTHS = gf.datasets.load("birthwt")


# Many of the checks use separated classes, or more columns than rows.
@pytest.mark.filterwarnings("ignore::gamformula.GamformulaWarning")
@pytest.mark.parametrize("estimator", [FormulaRegressor(), FormulaClassifier()])
def test_check_estimator(estimator):
    results = estimator_checks.check_estimator(estimator, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40
    assert not get_tags(estimator).input_tags.allow_nan
    # The tag `no_validation` leaves these out.
    for check in (estimator_checks.check_complex_data, estimator_checks.check_dtype_object):
        check(type(estimator).__name__, estimator)


@pytest.mark.parametrize("estimator", [FormulaRegressor, FormulaClassifier])
def test_sample_weights_are_not_trials(estimator):
    model = estimator(family="binomial").fit(BIRTHS[["lwt"]], BIRTHS.low, BIRTHS.age / 20)
    # R: glm(low ~ lwt, binomial, birthwt, weights = age / 20)
    assert_allclose(model.fit_.coef, [0.9730999589, -0.0142102295], 1e-6)


@pytest.mark.parametrize("again", [clone, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_an_env_that_holds_a_module(again):
    model = FormulaRegressor("~ np.cbrt(lwt)", env={"np": np}).fit(BIRTHS, BIRTHS.bwt)
    twin = again(model)
    assert twin.env["np"] is model.env["np"] is np
    assert_allclose(twin.fit(BIRTHS, BIRTHS.bwt).predict(BIRTHS), model.predict(BIRTHS))
