"""Cross-validation, against loops written out by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gamformula as gf

load = gf.datasets.load


def held_out(fit, data, fold, **keywords):
    parts = (
        fit.update(data=data[fold != k]).predict(data[fold == k], **keywords) for k in set(fold)
    )
    return pd.concat(parts).loc[data.index]


@pytest.mark.parametrize("term", ["ns(wt, 3)", "s(wt, 3)", "s(wt, k = 5)", "I(wt > median(wt))"])
def test_each_fold_learns_for_itself(term):
    cars, fold = load("mtcars"), np.arange(32) % 4
    fit = gf.lm(f"mpg ~ {term} + hp", cars)
    squares = (cars["mpg"] - held_out(fit, cars, fold)) ** 2
    found = fit.cross_validate(fold, loss="squared")
    assert found.loss == pytest.approx(squares.mean())
    assert found.se == pytest.approx(squares.groupby(fold).mean().sem())


def test_an_adaptive_fit_searches_in_each_fold():
    data, fold = load("mcycle"), np.arange(133) % 3
    fit = gf.adaptive("accel ~ times", data, max_size=5)
    squares = (data["accel"] - held_out(fit, data, fold)) ** 2
    assert fit.cross_validate(fold).loss == pytest.approx(squares.mean())


@pytest.mark.parametrize("loss", ["deviance", "squared"])
@pytest.mark.parametrize("terms", ["wt + factor(cyl)", "ns(wt, 2)"])
def test_leaving_one_out_equals_as_many_folds_as_rows(terms, loss):
    cars = load("mtcars")
    fit = gf.lm(f"mpg ~ {terms}", cars, weights=cars["gear"], offset=cars["qsec"].to_numpy())
    closed, looped = fit.cross_validate("loo", loss), fit.cross_validate(32, loss, seed=1)
    assert_allclose([closed.loss, closed.se], [looped.loss, looped.se])


def test_losses_of_a_binary_response():
    births, fold = load("birthwt"), np.arange(189) % 3
    fit = gf.glm("low ~ lwt + smoke", births, family="binomial")
    y, p = births["low"].to_numpy(), held_out(fit, births, fold, type="response").to_numpy()
    gaps = [np.subtract.outer(*(p[(fold == k) & (y == v)] for v in (1, 0))) for k in range(3)]
    auc = np.mean([(np.sign(gap).mean() + 1) / 2 for gap in gaps])
    expected = {"brier": np.mean((y - p) ** 2), "auc": auc, "concordance": auc}
    for loss, value in expected.items():
        assert fit.cross_validate(fold, loss).loss == pytest.approx(value)
    for loss in (lambda y, p: abs(y - p), lambda y, p: abs(y - p).mean()):
        assert fit.cross_validate(fold, loss).loss == pytest.approx(abs(y - p).mean())


def test_survival_losses_beside_r(r):
    data, fold = load("veteran"), np.arange(137) % 3
    expected = r(
        """
        f <- Surv(time, status) ~ karno + age + strata(trt)
        rowSums(sapply(0:2, function(k) {
          environment(f) <- environment()
          m <- coxph(f, d[d$fold != k, ]); test <- d[d$fold == k, ]
          whole <- coxph(f, d, init = coef(m), iter.max = 0)$loglik[1]
          test$lp <- predict(m, test, reference = "zero")
          agree <- concordance(Surv(time, status) ~ lp + strata(trt), test, reverse = TRUE)
          w <- survreg(Surv(time, status) ~ karno, d[d$fold != k, ])
          eta <- predict(w, test, type = "lp")
          chance <- with(test, ifelse(
            status == 1, dsurvreg(time, eta, w$scale), 1 - psurvreg(time, eta, w$scale)))
          c(-2 * (whole - m$loglik[2]), nrow(test) * agree$concordance, -2 * sum(log(chance)))
        })) / nrow(d)
        """,
        d=data.assign(fold=fold),
    )
    cox = gf.coxph("Surv(time, status) ~ karno + age + strata(trt)", data)
    weibull = gf.survreg("Surv(time, status) ~ karno", data)
    found = [cox.cross_validate(fold), cox.cross_validate(fold, "concordance")]
    assert_allclose([each.loss for each in [*found, weibull.cross_validate(fold)]], expected, 1e-6)


def test_matched_sets_are_never_split():
    data = load("infert")
    fit, fold = gf.clogit("case ~ spontaneous + strata(stratum)", data), data["stratum"] % 3
    total = 0
    for k in range(3):
        slope, test = fit.update(data=data[fold != k]).coef.item(), data[fold == k]
        risk = np.exp(slope * test["spontaneous"])
        total -= 2 * np.log(risk / risk.groupby(test["stratum"]).transform("sum")) @ test["case"]
    assert fit.cross_validate(fold).loss == pytest.approx(total / len(data))
    with pytest.raises(gf.GamformulaError, match="splits a matched set"):
        fit.cross_validate(np.arange(len(data)) % 3)
    with pytest.raises(gf.GamformulaError, match="splits a matched set"):
        fit.cross_validate(2, groups="case")


def test_groups_are_held_out_together():
    fit = gf.lm("mpg ~ wt", load("mtcars"))
    assert fit.cross_validate("loo", groups="gear").loss == fit.cross_validate("gear").loss


def test_labels_may_be_for_the_data_or_for_the_fitted_rows():
    air = load("airquality")
    fit, fold = gf.lm("Ozone ~ Wind", air), np.arange(len(air)) % 3
    assert fit.cross_validate(fold).loss == fit.cross_validate(fold[air["Ozone"].notna()]).loss


def test_a_level_that_training_lacks_is_reported():
    cars = load("mtcars")
    with pytest.warns(gf.GamformulaWarning, match="leaves out 2 rows"):
        found = gf.lm("mpg ~ wt + factor(carb)", cars).cross_validate("loo")
    assert found.splits["n"].sum() == 30
    with pytest.raises(gf.GamformulaError, match="No split could be scored"):
        gf.lm("mpg ~ factor(cyl)", cars).cross_validate("loo", groups="cyl")


@pytest.mark.parametrize("kind", ["folds", "subsample", "bootstrap"])
def test_every_scheme_estimates_the_noise_and_its_error(kind):
    x, noise = np.random.default_rng(1).normal(size=(2, 1000))
    fit = gf.lm("y ~ x", {"x": x, "y": x + noise})
    found = fit.cross_validate(kind=kind, repeats=5 if kind == "folds" else 50, seed=1)
    assert len(found.splits) == 50
    assert found.loss == pytest.approx(np.mean(noise**2), rel=0.05)
    assert found.se == pytest.approx(np.std(noise**2) / np.sqrt(1000), rel=0.3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": 33}, "too few"),
        ({"folds": np.zeros(32)}, "one label"),
        ({"folds": [1, 2]}, "has 2 values"),
        ({"folds": [[0, 1], [2]]}, "not the rows of each fold"),
        ({"folds": "loo", "repeats": 2}, "not random"),
        ({"folds": "cyl", "groups": "am"}, "not both"),
        ({"folds": 5, "kind": "bootstrap"}, "no folds"),
        ({"loss": "auc"}, "binary"),
        ({"loss": "concordance", "folds": "loo"}, "several rows"),
        ({"loss": lambda y, p: None}, "must give one number"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises(gf.GamformulaError, match=message):
        gf.lm("mpg ~ wt", load("mtcars")).cross_validate(**keywords)


@pytest.mark.parametrize("effect", ["factor(g)", "factor(g), x", "side, factor(g)"])
def test_a_held_out_group_has_no_random_effect(effect):
    rng, g = np.random.default_rng(1), np.arange(72) % 12
    data = pd.DataFrame({"g": g, "x": rng.normal(size=72), "side": np.repeat(["a", "b"], 36)})
    data["y"] = data["x"] + (1 + data["x"]) * rng.normal(size=12)[g] + rng.normal(size=72)
    fit, total = gf.gam(f"y ~ x + s({effect}, bs = 're')", data), 0
    for k in range(3):
        coef, test = fit.update(data=data[g % 3 != k]).coef, data[g % 3 == k]
        total += ((test["y"] - coef["(Intercept)"] - coef["x"] * test["x"]) ** 2).sum()
    assert fit.cross_validate(g % 3).loss == pytest.approx(total / 72)
    assert fit.cross_validate(3, groups="g", seed=1).splits["n"].sum() == 72


def test_known_groups_keep_their_random_effects_beside_new_ones():
    rng, rows = np.random.default_rng(2), np.arange(80)
    data = pd.DataFrame({"g": rows // 10, "side": np.tile(["a", "b"], 40)})
    data["y"] = 3 * rng.normal(size=16)[2 * data["g"] + rows % 2] + rng.normal(size=80)
    fit = gf.gam("y ~ s(factor(g), side, bs = 're')", data)
    fold = np.where(data["g"] == 2, 0, rows % 3)
    trained, test = fit.update(data=data[fold != 0]), data[fold == 0]
    known = trained.predict(test[test["g"] != 2])
    predicted = known.reindex(test.index, fill_value=trained.coef["(Intercept)"])
    loss = fit.cross_validate(fold).splits["loss"][0]
    assert loss == pytest.approx(((test["y"] - predicted) ** 2).mean())


def test_hazards_are_ranked_at_a_common_time():
    data, fold = load("veteran"), np.arange(137) % 2
    fit, expected = gf.hare("Surv(time, status) ~ karno + age", data, criterion="AIC"), []
    for k in range(2):
        test = data[fold == k]
        time, event = test["time"].to_numpy(), test["status"].to_numpy() == 1
        trained, signs = fit.update(data=data[fold != k]), []
        for i in np.flatnonzero(event):
            risk = trained.predict(test.assign(time=time[i]), type="link").to_numpy()
            later = (time > time[i]) | ((time == time[i]) & ~event)
            signs += list(np.sign(np.round(risk[i] - risk[later], 10)))
        expected.append((np.mean(signs) + 1) / 2)
    assert_allclose(fit.cross_validate(fold, "concordance").splits["loss"], expected)
