"""The bootstrap, simulation and the bootstrap test."""

import io
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gamformula as gf
from gamformula.inference import repetition
from gamformula.inference.bootstrap_limits import quantiles

load = gf.datasets.load


def poisson():
    return gf.glm("Days ~ Eth + Sex", load("quine"), family="poisson")


def drawn_rows(fit, n, seed):
    """The positions of each resample's rows, read from the fits that a statistic is given."""
    found = fit.bootstrap(n, statistic=lambda f: f.augment().index.to_numpy(), seed=seed)
    return found.replicates.to_numpy().astype(int)


@pytest.mark.parametrize(
    ("function", "formula", "name", "keywords"),
    [
        (gf.glm, "Days ~ Eth + Age", "quine", {"family": "poisson"}),
        (gf.glm, "Days ~ Eth + Age", "quine", {"family": "negative_binomial"}),
        (gf.glm, "mpg ~ wt + offset(hp / 500)", "mtcars", {"family": gf.gamma("log")}),
        (gf.lm, "mpg ~ I(wt + 1e5) + hp + I(2 * hp)", "mtcars", {"weights": "gear"}),
        (gf.coxph, "Surv(time, status) ~ karno + strata(celltype)", "veteran", {}),
        (gf.survreg, "Surv(time, status) ~ karno + age", "veteran", {}),
    ],
)
def test_a_replicate_is_the_fit_of_its_rows(function, formula, name, keywords):
    data = load(name).reset_index(drop=True)
    fit = function(formula, data, **keywords)
    replicates = fit.bootstrap(5, seed=3).replicates
    for rows, (_, found) in zip(drawn_rows(fit, 5, 3), replicates.iterrows(), strict=True):
        again = function(formula, data.iloc[rows], **keywords).coef
        assert_allclose(found / fit.se, again / fit.se, atol=2e-4)


def test_a_parametric_replicate_is_the_fit_of_a_simulated_response():
    fit = poisson()
    drawn, found = fit.simulate(3, seed=2), fit.bootstrap(3, kind="parametric", seed=2)
    for k, (_, days) in enumerate(drawn.items()):
        again = fit.update(data=load("quine").assign(Days=days))
        assert_allclose(found.replicates.iloc[k], again.coef, atol=1e-5)


@pytest.mark.parametrize("kind", ["pairs", "parametric", "residual"])
def test_a_statistic_that_refits_sees_the_resample(kind):
    cars = load("mtcars")
    hp = cars["hp"].to_numpy()
    fit = gf.lm("mpg ~ wt + power", cars, weights=cars["gear"], subset="cyl > 4", env={"power": hp})
    again = fit.bootstrap(4, kind=kind, statistic=lambda f: f.update().coef, seed=1)
    assert_allclose(again.replicates, fit.bootstrap(4, kind=kind, seed=1).replicates)


def test_a_set_drawn_twice_is_two_sets():
    fit = gf.clogit("case ~ spontaneous + strata(stratum)", load("infert"))
    found = fit.bootstrap(4, statistic=lambda f: [f.n_sets, *f.coef, *f.update().coef], seed=1)
    sets, direct, again = found.replicates.to_numpy().T
    assert (sets == 83).all()
    assert_allclose(direct, again, atol=1e-4)


def test_clusters_are_drawn_whole():
    data = load("mtcars").reset_index(drop=True).assign(car=np.arange(32))
    once = gf.lm("mpg ~ wt", data).bootstrap(30, seed=1).replicates
    thrice = gf.lm("mpg ~ wt", pd.concat([data] * 3))
    assert_allclose(thrice.bootstrap(30, seed=1, groups="car").replicates, once)
    assert_allclose(thrice.robust(cluster="car").bootstrap(30, seed=1).replicates, once)


def test_weights_that_count_subjects_are_resampled_as_subjects():
    fit = gf.polr(
        "ordered(Sat, c('Low', 'Medium', 'High')) ~ Cont", load("housing"), weights="Freq"
    )
    assert_allclose(fit.bootstrap(300, seed=1).se, fit.se, rtol=0.15)
    cells = gf.glm("Sat == 'High' ~ Cont", load("housing"), family="binomial", weights="Freq")
    with pytest.warns(gf.GamformulaWarning, match="If the weights count subjects"):
        cells.bootstrap(3, seed=1)


@pytest.mark.parametrize("rare", ["a", "c"])
def test_a_missing_level_costs_only_what_depends_on_it(rare):
    rng = np.random.default_rng(0)
    others = [level for level in "abc" if level != rare]
    data = pd.DataFrame({"g": [rare, *others * 20], "x": rng.normal(size=41)})
    data["y"] = data["x"] + rng.normal(size=41)
    fit = gf.lm("y ~ g + x", data)
    with pytest.warns(gf.GamformulaWarning, match="could not be estimated in up to"):
        found = fit.bootstrap(30, seed=1)
    missed = (drawn_rows(fit, 30, 1) != 0).all(axis=1)
    lost = ["(Intercept)", "gb", "gc"] if rare == "a" else ["gc"]
    assert 0 < missed.sum() < 30
    assert found.failed == 0
    assert (found.replicates.isna() == np.outer(missed, fit.coef.index.isin(lost))).all(axis=None)
    with pytest.warns(gf.GamformulaWarning, match="could not be estimated"):
        through_fits = fit.bootstrap(30, statistic=lambda f: f.coef, seed=1)
    assert_allclose(through_fits.replicates, found.replicates)
    new = {"g": [rare, "b"], "x": [0, 0]}
    with pytest.warns(gf.GamformulaWarning, match="could not be estimated"):
        means = fit.bootstrap(30, statistic=lambda f: f.predict(new), seed=1).replicates
    assert (means.isna() == np.outer(missed, [True, False])).all(axis=None)


def test_a_missing_response_level_does_not_cost_the_replicate():
    rng = np.random.default_rng(0)
    levels = pd.Categorical([1, *rng.choice([0, 2, 3], 59)], ordered=True)
    data = pd.DataFrame({"y": levels, "x": rng.normal(size=60)})
    found = gf.polr("y ~ x", data).bootstrap(8, seed=1)
    rows = drawn_rows(gf.lm("x ~ 1", data), 8, 1)
    assert (rows != 0).all(axis=1).any()
    expected = [gf.polr("y ~ x", data.iloc[each]).coef for each in rows]
    assert_allclose(found.replicates, expected, atol=1e-4)


def test_a_result_can_be_pickled():
    found = poisson().bootstrap(40, seed=1)
    again = pickle.loads(pickle.dumps(found))
    assert again.confint(method="studentized").equals(found.confint(method="studentized"))


def test_infinite_estimates_are_counted_and_widen_the_quantiles():
    data = pd.DataFrame({"g": [0] * 30 + [1] * 10, "y": [0, 1] * 15 + [1] * 9 + [0]})
    fit = gf.glm("y ~ g", data, family="binomial")
    with pytest.warns(gf.GamformulaWarning, match="the estimate does not exist"):
        found = fit.bootstrap(59, seed=1)
    with pytest.warns(gf.GamformulaWarning):
        separated = (drawn_rows(fit, 59, 1) != 39).all(axis=1)
    assert found.failed == separated.sum()
    assert (np.isposinf(found.replicates["g"]) == separated).all()
    assert np.isfinite(found.replicates["(Intercept)"]).all()
    assert found.confint("g").iloc[0, 1] == np.inf
    assert "does not exist" in repr(found)


def test_failed_replicates_are_reported():
    fit = poisson()

    def statistic(other):
        if other.coef["EthN"] > fit.coef["EthN"]:
            raise gf.GamformulaError("Too large.")
        return other.coef["EthN"]

    with pytest.warns(gf.GamformulaWarning, match="resamples failed.*Too large"):
        found = fit.bootstrap(20, statistic=statistic, seed=1)
    above = fit.bootstrap(20, seed=1).replicates["EthN"] > fit.coef["EthN"]
    assert found.failed == above.sum() == found.replicates["statistic"].isna().sum()


class FrozenStream(np.random.RandomState):
    """Draws the same rows under any version of NumPy, which `default_rng` does not promise."""

    def __init__(self, seeds):
        super().__init__(seeds.generate_state(4))

    def integers(self, high, size):
        return self.randint(high, size=size)


def test_intervals_are_those_of_boot_ci_on_the_same_resamples(r, monkeypatch):
    monkeypatch.setattr(np.random, "default_rng", FrozenStream)
    fit = poisson()
    found = fit.bootstrap(199, seed=5)
    rows = pd.DataFrame(drawn_rows(fit, 199, 5) + 1)
    expected = r(
        """
        g <- function(q, i) coef(summary(glm(Days ~ Eth + Sex, poisson, q[i, ])))[2, 1:2]^(1:2)
        b <- boot::boot(quine, g, 199)
        b$t <- t(apply(rows, 1, function(i) g(quine, i)))
        m <- glm(Days ~ Eth + Sex, poisson, quine)
        L <- (sandwich::estfun(m) %*% sandwich::bread(m))[, 2]
        ci <- boot::boot.ci(b, 0.9, c("basic", "perc", "stud", "bca"), L = L)
        with(ci, rbind(basic[4:5], percent[4:5], student[4:5], bca[4:5]))
        """,
        quine=load("quine"),
        rows=rows,
    )
    methods = ("basic", "percentile", "studentized", "bca")
    ours = [found.confint("EthN", 0.9, method).iloc[0] for method in methods]
    assert_allclose(ours, expected, atol=3e-4)


def test_pivots_of_a_normal_model_give_t_limits():
    fit = gf.lm("mpg ~ wt", load("mtcars").iloc[:8])
    found = fit.bootstrap(1499, kind="parametric", statistic="wt", seed=1)
    exact = fit.confint("wt", 0.9) - fit.coef["wt"]
    for method in ("studentized", "likelihood"):
        assert_allclose(found.confint(level=0.9, method=method) - fit.coef["wt"], exact, rtol=0.08)


def test_the_jackknife_accelerates_a_function_as_the_gradient_does_a_coefficient():
    fit = gf.lm("Days ~ 1", load("quine"))
    by_function = fit.bootstrap(99, statistic=lambda f: f.coef.iloc[0], seed=1)
    limits = [b.confint(level=0.8, method="bca") for b in (fit.bootstrap(99, seed=1), by_function)]
    assert_allclose(*limits)


def test_residuals_have_the_variance_of_the_model():
    fit = gf.lm("mpg ~ wt + hp", load("mtcars"), weights="gear")
    assert_allclose(fit.bootstrap(1500, kind="residual", seed=1).se, fit.se, rtol=0.08)
    with pytest.warns(gf.GamformulaWarning, match="outside the family's range"):
        poisson().bootstrap(5, kind="residual", seed=1)


def test_expressions_and_extra_parameters():
    fit = poisson().update(family="negative_binomial")
    plain = fit.bootstrap(10, seed=1).replicates
    found = fit.bootstrap(10, statistic={"ratio": "exp(EthN - SexM)"}, seed=1).replicates
    assert_allclose(found["ratio"], np.exp(plain["EthN"] - plain["SexM"]))
    assert fit.bootstrap(3, statistic="theta", seed=1).estimate.item() == fit.family.theta


def test_an_adaptive_fit_searches_again():
    fit = gf.adaptive("accel ~ times", load("mcycle"), max_size=4)
    knots = fit.bootstrap(4, statistic=lambda f: np.mean(f.knots["times"]), seed=1)
    assert knots.se.item() > 0
    assert_allclose(fit.bootstrap(2, seed=1).estimate, fit.fitted)


def test_the_seed_alone_fixes_the_result():
    fit = poisson()
    before = np.random.get_state()[1].copy()
    one, two = (fit.bootstrap(40, seed=2, n_jobs=n).replicates for n in (1, 2))
    assert_allclose(one, two, rtol=1e-12)
    assert not np.allclose(one, fit.bootstrap(40).replicates)
    assert (np.random.get_state()[1] == before).all()
    losses = [fit.cross_validate(4, seed=2, n_jobs=n).loss for n in (1, 2)]
    assert losses[0] == pytest.approx(losses[1], rel=1e-12)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_bar_shows_only_in_a_terminal_and_ctrl_c_clears_it(monkeypatch):
    monkeypatch.setattr(repetition, "PATIENCE", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    fit = poisson()
    monkeypatch.setattr(sys, "stderr", file := io.StringIO())
    fit.bootstrap(5)
    assert not file.getvalue()

    def interrupted(other):
        if other is not fit:
            raise KeyboardInterrupt
        return 0

    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with pytest.raises(KeyboardInterrupt):
        fit.bootstrap(5, statistic=interrupted)
    *_, shown, cleared, _ = terminal.getvalue().split("\r")
    assert "Bootstrap" in shown
    assert not cleared.strip()


def test_simulated_responses_keep_their_form():
    births = load("birthwt").assign(size=lambda d: np.where(d["low"], "small", "big"))
    births.loc[births.index[3], "lwt"] = np.nan
    drawn = gf.glm("size ~ lwt", births, family="binomial", na_action="exclude").simulate(50, 1)
    assert drawn.iloc[3].isna().all()
    assert (drawn == "small").mean(axis=None) == pytest.approx(births["low"].mean(), abs=0.02)
    girls = load("menarche")
    fit = gf.glm("cbind(Menarche, Total - Menarche) ~ Age", girls, family="binomial")
    assert_allclose(fit.simulate(seed=1)["sim_1"].sum(axis=1), girls["Total"])
    fit = gf.coxph("Surv(time, status) ~ karno", load("veteran"))
    assert list(fit.simulate(seed=1)["sim_1"]) == ["time", "status"]


def test_the_bootstrap_test_of_a_normal_model_is_the_f_test():
    small = gf.lm("mpg ~ wt", load("mtcars").iloc[:12])
    large = small.update(". ~ . + drat + qsec")
    exact = gf.anova(small, large).iloc[1, -1]
    found = gf.anova(small, large, test="bootstrap", n=1999, seed=1).iloc[1, -1]
    assert found == pytest.approx(exact, abs=3 * np.sqrt(exact * (1 - exact) / 1999))


def test_the_bootstrap_test_of_more_scales():
    small = gf.survreg("Surv(time, status) ~ karno", load("veteran"))
    large = small.update(". ~ . + strata(trt)")
    found = gf.anova(small, large, test="bootstrap", n=99, seed=1).iloc[1, -1]
    assert found == pytest.approx(gf.anova(small, large).iloc[1, -1], abs=0.15)


def test_plot_and_short_runs():
    found = poisson().bootstrap(10, seed=1)
    with pytest.warns(gf.GamformulaWarning, match="too few replicates"):
        assert len(np.ravel(found.plot())) == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.bootstrap(1), "at least 2"),
        (lambda fit: fit.bootstrap(kind="wild"), "kind must be one of"),
        (lambda fit: fit.bootstrap(seed=-1), "seed must be"),
        (lambda fit: fit.bootstrap(n_jobs=0), "n_jobs must be"),
        (lambda fit: fit.bootstrap(statistic=3), "statistic= must be"),
        (lambda fit: fit.bootstrap(statistic="EthM"), "Did you mean 'EthN'"),
        (lambda fit: fit.bootstrap(statistic=repr), "must give numbers"),
        (lambda fit: fit.bootstrap(kind="residual", groups="Age"), "groups= is for"),
        (lambda fit: fit.bootstrap(groups="Days * 0"), "at least two"),
        (lambda fit: fit.bootstrap(5).confint("bca"), 'method="bca"'),
        (
            lambda fit: fit.bootstrap(5, statistic=lambda f: f.aic).confint(0, 0.5, "studentized"),
            "needs a standard error",
        ),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(gf.GamformulaError, match=message):
        call(poisson())


@given(st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=30), st.floats(0.01, 0.99))
def test_quantiles_are_of_type_6(values, chance):
    expected = np.quantile(values, chance, method="weibull")
    assert quantiles(np.array([*values, np.nan]), [chance]) == pytest.approx(expected, abs=1e-2)


def test_a_group_drawn_twice_has_two_random_effects():
    """In a balanced design, the intercept is the mean of the groups' means at any variance."""
    rng, g = np.random.default_rng(1), np.arange(60) % 15
    data = pd.DataFrame({"g": g, "y": rng.exponential(3, 15)[g] + rng.normal(size=60)})
    mixed, plain = gf.gam("y ~ s(factor(g), bs = 're')", data), gf.lm("y ~ 1", data)
    found, expected = (fit.bootstrap(199, seed=1, groups="g") for fit in (mixed, plain))
    assert_allclose(found.replicates.iloc[:, 0], expected.replicates.iloc[:, 0], 1e-5)
    assert_allclose(*(each.confint(0, 0.8, "bca") for each in (found, expected)), 1e-5)
    for kind in ("pairs", "parametric", "residual"):
        with pytest.warns(gf.GamformulaWarning, match="Every resample has the same groups"):
            mixed.bootstrap(5, kind, seed=1)


def paired_times():
    """Pairs with no censoring, whose partial likelihood is that of who fails first."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"pair": np.arange(80) // 2, "x": rng.normal(size=80), "status": 1})
    data["time"] = rng.exponential(np.exp(-0.5 * data["x"]))
    data["case"] = data["time"] == data.groupby("pair")["time"].transform("min")
    cox = gf.coxph("Surv(time, status) ~ x + strata(pair)", data)
    return cox, gf.clogit("case ~ x + strata(pair)", data)


def test_small_strata_are_resampled_as_matched_sets():
    cox, matched = paired_times()
    expected = matched.bootstrap(20, seed=1).replicates
    for keywords in ({}, {"groups": "pair"}, {"statistic": lambda f: f.update(". ~ .").coef}):
        assert_allclose(cox.bootstrap(20, seed=1, **keywords).replicates, expected, 1e-4)
    assert_allclose(*(fit.confint(method="empirical") for fit in (cox, matched)), 1e-4)
    assert_allclose(*(fit.cross_validate(4, seed=1).loss for fit in (cox, matched)), 1e-5)
    # Each stratum, and each copy of one, is centred at its own mean.
    for fit in (cox, matched):
        centred = fit.bootstrap(5, seed=1, statistic=lambda f: f.predict().to_numpy()[:2].sum())
        assert_allclose(centred.replicates, 0, atol=1e-10)
    assert cox.cross_validate(np.arange(80) // 3 % 4).failed == 0


def test_draws_that_are_unlike_the_data_get_a_warning():
    with pytest.warns(gf.GamformulaWarning, match="strata are too small"):
        paired_times()[0].simulate(seed=1)
    weights = 1 + np.arange(54) % 3
    counts = gf.glm("breaks ~ wool", load("warpbreaks"), family="poisson", weights=weights)
    shares = gf.glm("cbind(breaks, 70 - breaks) ~ wool", load("warpbreaks"), family="binomial")
    shares.simulate(seed=1)
    for fit in (counts, shares.update(weights=weights)):
        with pytest.warns(gf.GamformulaWarning, match="ignore weights"):
            fit.simulate(seed=1)
        with pytest.warns(gf.GamformulaWarning, match="ignore weights"):
            fit.bootstrap(5, "parametric", seed=1)
        with pytest.warns(gf.GamformulaWarning, match="ignore weights"):
            gf.anova(fit.update(". ~ 1"), fit, test="bootstrap", n=5, seed=1)
