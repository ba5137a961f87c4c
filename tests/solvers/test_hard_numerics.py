"""Ill-conditioning, aliasing, infinite estimates and boundaries."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

import gamformula as gf
from gamformula.fit import model_of

BIRTHS = gf.datasets.load("birthwt").assign(
    set=np.arange(189) % 59, band=lambda d: pd.qcut(d.bwt, 3)
)
ENGINES = {
    "lm": lambda right, d: gf.lm(f"bwt ~ {right}", d),
    "glm": lambda right, d: gf.glm(f"low ~ {right}", d, family="binomial"),
    "coxph": lambda right, d: gf.coxph(f"Surv(bwt, 1 - ht) ~ {right}", d),
    "clogit": lambda right, d: gf.clogit(f"low ~ {right} + strata(set)", d),
    "survreg": lambda right, d: gf.survreg(f"Surv(bwt, 1 - ht) ~ {right}", d),
    "polr": lambda right, d: gf.polr(f"band ~ {right}", d),
}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0), (1e12, 0), (1, 1e9)])
def test_units_do_not_matter(engine, scale, shift):
    moved = BIRTHS.assign(age=BIRTHS.age * scale + shift)
    plain, fit = (ENGINES[engine]("age + smoke", each) for each in (BIRTHS, moved))
    assert fit.loglik == pytest.approx(plain.loglik, rel=1e-8)
    assert fit.se["age"] * scale == pytest.approx(plain.se["age"], rel=1e-6)
    wanted = plain.confint("age").to_numpy()
    assert fit.confint("age").to_numpy() * scale == pytest.approx(wanted, rel=1e-4)


def test_the_fast_path_gives_way_to_qr():
    # The response is an exact polynomial, and the normal equations would lose most digits.
    x = np.arange(32.0) / 16
    with pytest.warns(gf.GamformulaWarning, match="perfect"):
        fit = gf.lm("y ~ poly(x, 10, raw=TRUE)", {"x": x, "y": np.polyval(np.ones(11), x)})
    assert model_of(fit).solution.coordinates.rotated is not None
    assert fit.coef.to_numpy() == pytest.approx(1, abs=1e-7)
    assert model_of(gf.lm("bwt ~ age", BIRTHS)).solution.coordinates.is_identity


def test_a_raw_polynomial_predicts_as_an_orthogonal_one():
    rides = gf.datasets.load("mcycle")
    raw, sound = (gf.lm(f"accel ~ poly(times, 9, raw={r})", rides) for r in ("TRUE", "FALSE"))
    wanted = sound.predict(rides, se_fit=True).to_numpy()
    assert raw.predict(rides, se_fit=True).to_numpy() == pytest.approx(wanted, abs=1e-5)


@pytest.mark.filterwarnings("ignore:Not estimable")
@pytest.mark.parametrize("engine", ENGINES)
def test_the_later_of_aliased_columns_goes(engine):
    fit = ENGINES[engine]("age + lwt + I(age - lwt) + I(0 * age + 3) + smoke", BIRTHS)
    plain = ENGINES[engine]("age + lwt + smoke", BIRTHS)
    assert list(fit.coef.index[fit.coef.isna()]) == ["I(age - lwt)", "I(0 * age + 3)"]
    assert fit.se.dropna().to_numpy() == pytest.approx(plain.se.to_numpy())
    assert fit.edf == plain.edf
    assert fit.drop1()["Df"].tolist()[1:] == [0, 0, 0, 0, 1]


def test_a_prediction_that_needs_an_aliased_coefficient_warns():
    pupils = gf.datasets.load("quine")
    fit = gf.lm("Days ~ Age * Lrn", pupils)
    assert fit.predict(pupils).to_numpy() == pytest.approx(fit.fitted.to_numpy())
    with pytest.warns(gf.GamformulaWarning, match="arbitrary.*AgeF3:LrnSL"):
        fit.predict({"Age": ["F3"], "Lrn": ["SL"]})


@pytest.mark.parametrize(
    ("column", "named"), [("age * 1e160", "too large"), ("lwt + 1e-8 * age", "almost")]
)
def test_a_column_that_is_lost_to_rounding_warns(column, named):
    with pytest.warns(gf.GamformulaWarning, match=named):
        gf.lm(f"bwt ~ lwt + I({column})", BIRTHS)


def test_a_large_factor_gives_the_within_estimate():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"g": np.arange(30_000) % 10_000, "x": rng.normal(size=30_000)})
    d = d.assign(y=d.x + rng.normal(size=len(d)) + d.g % 7, level=d.g % 3)
    fit = gf.lm("y ~ level + I(x + 1e6) + factor(g)", d)
    x, y = (d[name] - d.groupby("g")[name].transform("mean") for name in "xy")
    assert fit.coef.iloc[2] == pytest.approx(x @ y / (x @ x))
    assert fit.se.iloc[2] == pytest.approx(fit.sigma / np.sqrt(x @ x))
    assert list(fit.coef.index[fit.coef.isna()]) == ["factor(g)9998"]
    assert model_of(fit).covariance.root.shape[1] == 3


def test_extreme_weights_pin_a_row():
    fit = gf.lm("bwt ~ age", BIRTHS, weights=np.r_[1e20, np.ones(188)])
    moved = BIRTHS[["bwt", "age"]] - BIRTHS[["bwt", "age"]].iloc[0]
    assert fit.coef["age"] == pytest.approx(moved.age @ moved.bwt / (moved.age @ moved.age))


def test_huge_counts():
    fit = gf.glm("y ~ g", {"y": [1, 3, 1e13, 1e13 + 2e6], "g": list("aabb")}, family="poisson")
    assert fit.fitted.tolist() == pytest.approx([2, 2, 1e13 + 1e6, 1e13 + 1e6], rel=1e-9)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "cauchit"])
def test_quasi_complete_separation(link):
    with pytest.warns(gf.GamformulaWarning, match=r"infinity: I\(bwt < 1500\)TRUE\. .*firth"):
        fit = gf.glm("low ~ age + I(bwt < 1500)", BIRTHS, family=gf.binomial(link))
    rest = gf.glm("low ~ age", BIRTHS, family=gf.binomial(link), subset="bwt >= 1500")
    limits = fit.confint().to_numpy()
    assert not fit.estimate_exists
    assert "does not exist" in str(fit.summary())
    assert limits[:2] == pytest.approx(rest.confint().to_numpy(), rel=1e-4)
    assert limits[2, 1] == np.inf
    held = gf.glm("low ~ age", BIRTHS, family=fit.family, offset=limits[2, 0] * (BIRTHS.bwt < 1500))
    assert held.deviance - fit.deviance == pytest.approx(3.841459, abs=1e-4)


@pytest.mark.filterwarnings("ignore::gamformula.GamformulaWarning")
@given(st.integers(0, 10_000), st.sampled_from(["binomial", "poisson"]))
def test_existence_is_that_of_the_linear_programme(seed, family):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(9), rng.integers(-2, 3, (9, 2))])
    y = rng.binomial(1, special.expit(2 * x[:, 1]) if family == "binomial" else 0.25, 9)
    fixed = (y > 0) & (family == "poisson")
    moves = (x * np.where(y > 0, 1, -1)[:, None])[~fixed]
    best = optimize.linprog(
        -moves.sum(axis=0), -moves, np.zeros(len(moves)), x[fixed], np.zeros(fixed.sum()), (-1, 1)
    )
    fit = gf.glm("y ~ a + b", {"y": y, "a": x[:, 1], "b": x[:, 2]}, family=family)
    assert fit.estimate_exists == (best.fun > -1e-7)


def test_a_wild_covariate_is_not_separation():
    wild = BIRTHS.assign(age=np.r_[1e8, BIRTHS.age[1:]])
    fit, rest = (gf.glm("low ~ age", each, family="binomial") for each in (wild, BIRTHS[1:]))
    assert fit.coef.to_numpy() == pytest.approx(rest.coef.to_numpy())


def test_firth_adds_a_half_to_each_cell():
    table = {"x": [0] * 6 + [1] * 4, "y": [0] * 4 + [1] * 6}
    fit = gf.glm("y ~ x", table, family="binomial", firth=True)
    assert fit.coef.tolist() == pytest.approx([np.log(2.5 / 4.5), np.log(9 * 4.5 / 2.5)])
    # With no slope, the penalised likelihood is that of 7 successes and 5 failures.
    whole = special.xlogy([2.5, 4.5, 4.5, 0.5], [2.5 / 7, 4.5 / 7, 0.9, 0.1]).sum()
    wanted = 2 * (whole - special.xlogy([7, 5], [7 / 12, 5 / 12]).sum())
    assert fit.drop1()["LRT"].iloc[1] == pytest.approx(wanted)
    assert fit.anova()["Deviance"].iloc[1] == pytest.approx(wanted)


def test_a_maximum_on_the_boundary():
    x, y = gf.model_matrix("~ age + smoke + lwt", BIRTHS).to_numpy(), BIRTHS.ptl.to_numpy()
    with pytest.warns(gf.GamformulaWarning, match="boundary"):
        fit = gf.glm("ptl ~ age + smoke + lwt", BIRTHS, family=gf.poisson("identity"))

    def least(*fixed):
        scaled = x / x.mean(axis=0)
        return optimize.minimize(
            lambda b: 2 * special.kl_div(y, np.maximum(scaled @ b, 1e-12)).sum(),
            [0.2, 0, 0.05, 0],
            method="SLSQP",
            constraints=[optimize.LinearConstraint(scaled, 0), *fixed],
            tol=1e-12,
        ).fun

    assert fit.deviance == pytest.approx(least(), abs=1e-5)
    for limit in fit.confint("smoke").iloc[0] * x[:, 2].mean():
        held = optimize.LinearConstraint(np.eye(4)[2], limit, limit)
        assert least(held) - fit.deviance == pytest.approx(3.841459, abs=1e-3)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: gf.glm("low ~ age + lwt", BIRTHS, family="binomial", max_iter=1), "not converge"),
        (lambda: gf.lm("months ~ age", BIRTHS.assign(months=12 * BIRTHS.age)), "perfect"),
        (lambda: gf.lm("bwt ~ age + lwt + smoke + ui", BIRTHS[:3]), "as many parameters"),
        (lambda: gf.glm("race ~ age", BIRTHS, family="negative_binomial"), "not overdispersed"),
        (lambda: gf.glm("I(ftv / 2) ~ age", BIRTHS, family="poisson"), "whole numbers"),
        (lambda: gf.glm("factor(race) ~ age", BIRTHS, family="binomial"), "3 levels"),
    ],
)
def test_a_doubt_points_at_the_caller_and_stays_in_the_summary(call, named):
    with pytest.warns(gf.GamformulaWarning, match=named) as caught:
        fit = call()
    assert caught[0].filename == __file__
    assert named in " ".join(str(fit.summary()).split())


@pytest.mark.filterwarnings("ignore:The estimate does not exist")
def test_a_flat_profile_has_infinite_limits():
    x = [1.2, -0.4, -1, -1.3, -0.9, -0.5, -1.3, 1, -1.3, 1.1, -0.5]
    d = {"x": x, "g": list("ccbbaababac"), "y": [1, 1, 1, 0, 0, 0, 0, 1, 0, 1, 0]}
    fit = gf.glm("y ~ x + g", d, family=gf.binomial("probit"))
    assert fit.confint("(Intercept)").iloc[0, 0] == -np.inf


def test_slow_separation_is_found():
    d = {"z": [2, 2, 2, 2, 1, 2, 2, 0, 1, 0], "g": list("bababacacc"), "y": [1] + [0] * 9}
    with pytest.warns(gf.GamformulaWarning, match="does not exist"):
        gf.glm("y ~ g + z", d, family=gf.binomial("cauchit"))


@pytest.mark.parametrize("levels", [90, 150])
def test_a_column_nearly_constant_within_levels(levels):
    rng = np.random.default_rng(2)
    g, u = rng.integers(levels, size=3000), rng.normal(size=3000)
    d = pd.DataFrame({"g": g, "t": rng.normal(size=levels)[g] + 2e-6 * u, "u": u})
    d["y"] = u + rng.normal(size=3000)
    fit, within = (gf.lm(f"y ~ {name} + factor(g)", d) for name in "tu")
    assert fit.se["t"] * 2e-6 == pytest.approx(within.se["u"], rel=1e-7)
    assert fit.predict(d).to_numpy() == pytest.approx(within.fitted.to_numpy(), abs=1e-6)
    assert fit.drop1().iloc[1]["RSS"] == pytest.approx(within.drop1().iloc[1]["RSS"])


@pytest.mark.parametrize("cluster", [None, "g %% 40"])
def test_the_sandwich_of_a_swept_factor(cluster):
    rng = np.random.default_rng(3)
    d = pd.DataFrame({"g": np.arange(900) % 150, "x": rng.normal(size=900)})
    d["y"] = rng.normal(size=900) * d.x
    fit, x = gf.lm("y ~ x + factor(g)", d), gf.model_matrix("~ x + factor(g)", d).to_numpy()
    changes = np.linalg.pinv(x) * fit.residuals().to_numpy()
    if cluster:
        changes = changes @ np.eye(40)[d.g % 40] * np.sqrt(40 / 39)
    assert np.allclose(fit.robust("HC0", cluster).vcov, changes @ changes.T)


def test_firth_predicts_beside_an_aliased_column():
    fit = gf.glm("low ~ lwt + I(2 * lwt)", BIRTHS, family="binomial", firth=True)
    assert fit.predict(BIRTHS, "response").to_numpy() == pytest.approx(fit.fitted.to_numpy())


def test_a_chance_that_rounds_to_one_leaves_the_log_likelihood_finite():
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=40_000), 4.5)
    y = np.append(rng.random(40_000) < -np.expm1(-np.exp(x[:-1])), False)
    fit = gf.glm("y ~ x", {"y": y, "x": x}, family=gf.binomial("cloglog"))
    assert fit.fitted.iloc[-1] == 1
    assert fit.loglik == pytest.approx(-fit.deviance / 2, rel=1e-12)
