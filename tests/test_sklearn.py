"""The estimators inside scikit-learn's tools. Expected values are scikit-learn's own models'."""

import pickle

import numpy as np
import pandas as pd
import pytest

import gamformula as gf

pytest.importorskip("sklearn")

from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from gamformula.sklearn import FormulaClassifier, FormulaRegressor

BIRTHS = gf.datasets.load("birthwt")
X = BIRTHS[["age", "lwt", "smoke"]]
LABELS = np.where(BIRTHS.low == 1, "low", "normal")


def test_cross_validation_equals_least_squares():
    found = cross_val_score(FormulaRegressor("~ age + lwt + smoke"), X, BIRTHS.bwt)
    np.testing.assert_allclose(found, cross_val_score(LinearRegression(), X, BIRTHS.bwt))


@pytest.mark.filterwarnings("ignore:'C' was deprecated:FutureWarning")
def test_a_pipeline_passes_matrices_and_weights():
    weights = pd.Series(np.arange(len(X)) % 3 + 1.0, index=X.index[::-1])
    ours, theirs = (
        make_pipeline(StandardScaler(), model).fit(X, LABELS, **{f"{name}__sample_weight": weights})
        for name, model in [
            ("formulaclassifier", FormulaClassifier("~ x0 + x1 + x2")),
            ("logisticregression", LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-12)),
        ]
    )
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), rtol=1e-7)
    np.testing.assert_allclose(ours.decision_function(X), theirs.decision_function(X), atol=1e-7)
    assert list(ours.predict(X)) == list(theirs.predict(X))


def test_a_search_chooses_the_formula():
    crash = gf.datasets.load("mcycle").sample(frac=1, random_state=0)
    search = GridSearchCV(FormulaRegressor(), {"formula": ["~ times", "~ s(times)"]}, cv=3)
    assert search.fit(crash[["times"]], crash.accel).best_params_ == {"formula": "~ s(times)"}
    assert list(search.best_estimator_.fit_.summary().smooths.index) == ["s(times)"]


def test_the_left_side_names_y_and_a_dot_leaves_it_out():
    data = BIRTHS[["low", "age", "lwt"]]
    expected = gf.glm("low ~ age + lwt", data, family="binomial").coef
    for y in (None, data.low):
        found = FormulaClassifier("low ~ .").fit(data, y).fit_.coef
        pd.testing.assert_series_equal(found, expected, rtol=1e-8)
    named_y = data.rename(columns={"age": "y"})
    assert FormulaClassifier("y + lwt").fit(named_y, data.low).fit_.formula == "y_ ~ y + lwt"


def test_clones_and_pickles():
    model = FormulaRegressor("~ I(age - at)", gf.gamma("log"), env={"at": 20})
    with pytest.raises(NotFittedError):
        model.predict(X)
    back = pickle.loads(pickle.dumps(clone(model).fit(X, BIRTHS.bwt)))
    expected = gf.glm("bwt ~ age", BIRTHS, family=gf.gamma("log")).fitted
    np.testing.assert_allclose(back.predict(X), expected)
    np.testing.assert_allclose(back.predict(X.to_numpy()), expected)


def test_more_classes_are_a_multinomial_model():
    model = FormulaClassifier("~ age + lwt").fit(X, BIRTHS.race)
    expected = gf.multinom("factor(race) ~ age + lwt", BIRTHS).fitted.to_numpy()
    np.testing.assert_allclose(model.predict_proba(X), expected)
    assert (model.predict(X) == model.classes_[expected.argmax(axis=1)]).all()
    model = OneVsRestClassifier(FormulaClassifier("~ age + lwt")).fit(X, BIRTHS.race)
    np.testing.assert_allclose(model.predict_proba(X).sum(axis=1), 1)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: FormulaRegressor("log(bwt) ~ age").fit(BIRTHS, BIRTHS.bwt), "only name y"),
        (lambda: FormulaRegressor().fit(X), "y is None"),
        (lambda: FormulaRegressor().fit(X, [1, 2]), "one value for each"),
        (lambda: FormulaClassifier(family="poisson").fit(X, LABELS), "proportions"),
        (lambda: FormulaClassifier().fit(X, LABELS).predict(X.assign(age=np.nan)), "no class"),
        (lambda: FormulaClassifier().fit(X, LABELS).predict([[1, 2]]), "2 features"),
    ],
)
def test_misuse_is_explained(use, message):
    with pytest.raises(gf.GamformulaError, match=message):
        use()
