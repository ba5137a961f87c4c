"""What steers the smoothness, and the further kinds of smooth term, beside mgcv."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import gamformula as gf


def sample(n=300, seed=5):
    rng = np.random.RandomState(seed)
    data = pd.DataFrame(rng.uniform(size=(n, 4)), columns=["x", "z", "u", "v"])
    data["u"] = 3 * data["u"] ** 2
    g = rng.randint(0, 6, n)
    eta = np.sin(5 * data["x"]) + data["z"] + 0.5 * rng.normal(size=6)[g] * (1 + data["x"])
    data["y"], data["count"] = eta + 0.5 * rng.normal(size=n), rng.poisson(np.exp(eta))
    data["time"], data["status"] = rng.exponential(np.exp(-eta)) + 0.01, rng.binomial(1, 0.8, n)
    return data.round(4).assign(g=np.array([*"abcdef"])[g], f=rng.choice(["p", "q"], n))


DATA = sample()
KNOTS = {"x": [0, 0.2, 0.3, 0.6, 1], "z": [0, 1]}
R_KNOTS = "knots = list(x = c(0, 0.2, 0.3, 0.6, 1), z = c(0, 1))"
STEPS = np.arange(-3, 9) / 5
# The terms, our keywords, mgcv's, and how closely the fitted values agree.
MODELS = [
    ("s(x) + s(z) + s(u)", {"select": True}, "select = TRUE", 1e-3),
    ("s(x, bs = 'cr') + s(u, bs = 'ps', by = z)", {"select": True}, "select = TRUE", 1e-3),
    ("te(x, u) + s(z, v, k = 12)", {"select": True}, "select = TRUE", 2e-3),
    ("s(x) + s(u, by = f) + f", {"smoothing": "ML"}, "method = 'ML'", 1e-3),
    ("te(x, z) + s(u, bs = 'cr')", {"smoothing": "ML"}, "method = 'ML'", 2e-3),
    ("s(x) + s(z)", {"gamma": 1.6}, "gamma = 1.6", 1e-3),
    ("s(x) + s(z)", {"smoothing": "GCV", "gamma": 1.4}, "method = 'GCV.Cp', gamma = 1.4", 1e-3),
    ("s(x, bs = 'ts') + s(u, bs = 'ts') + s(z, v, bs = 'ts', k = 12)", {}, "", 2e-2),
    ("s(x, bs = 'cs') + s(u, bs = 'cs')", {}, "", 4e-2),
    ("s(x, id = 1) + s(u, id = 1) + s(z)", {}, "", 1e-3),
    ("f + te(x, z, by = f, id = 'a')", {}, "", 1e-3),
    ("s(x, pc = 0.3) + te(z, u, pc = c(0.5, 1))", {}, "", 1e-2),
    ("s(x, bs = 'cr', k = 5) + s(z, bs = 'cc')", {"knots": KNOTS}, R_KNOTS, 1e-3),
    ("te(x, z, bs = c('cr', 'cc'))", {"knots": KNOTS}, R_KNOTS, 1e-3),
    ("s(x, k = 5) + s(z, bs = 'ps')", {"knots": KNOTS}, R_KNOTS, 2e-3),
    ("s(x, bs = 'ps', k = 8)", {"knots": {"x": STEPS}}, "knots = list(x = (-3:8) / 5)", 1e-3),
    ("te(x, z, u, d = c(2, 1), k = c(10, 4))", {}, "", 2e-3),
    ("s(x, z, k = 12) + ti(x, z, u, d = c(2, 1), k = c(8, 3))", {}, "", 2e-3),
    ("te(x, g, bs = c('cr', 're')) + z", {}, "", 2e-2),
    ("s(x) + ti(x, g, bs = c('cr', 're')) + s(g, bs = 're')", {}, "", 2e-3),
    ("s(z) + ti(x, z, mc = c(TRUE, FALSE))", {}, "", 2e-3),
    ("s(x) + s(g, x, bs = 'sz', id = 1, k = 5)", {}, "", 2e-3),
    ("s(x) + s(g, f, x, bs = 'sz', id = 1, k = 4)", {}, "", 2e-3),
    ("s(x) + s(x, g, bs = 'fs', m = 1, k = 5) + z", {}, "", 2e-3),
]


@pytest.mark.parametrize(("terms", "ours", "theirs", "gap"), MODELS, ids=[m[0] for m in MODELS])
def test_the_fit_is_mgcvs(r, terms, ours, theirs, gap):
    method = "" if "method" in theirs else "method = 'REML'"
    expected = r(
        f"""m <- mgcv::gam(y ~ {terms}, data = d, {", ".join(filter(None, [method, theirs]))})
        list(fitted = fitted(m)[1:40], edf = sum(m$edf),
             se = c(predict(m, d[1:9, ], se = T)$se))""",
        digits=7,
        d=DATA,
    )
    fit = gf.gam(f"y ~ {terms}", DATA, **ours)
    assert_allclose(fit.fitted[:40], expected["fitted"], atol=gap)
    assert_allclose(fit.edf, expected["edf"], rtol=10 * gap)
    assert_allclose(fit.predict(DATA[:9], se_fit=True)["se_fit"], expected["se"], rtol=10 * gap)


def test_what_follows_from_the_choice_of_smoothness_is_mgcvs(r):
    expected = r(
        """m <- mgcv::gam(count ~ s(x, bs = "cr") + s(z, bs = "cr"), poisson, d, method = "REML")
        list(aic = AIC(m), score = unname(m$gcv.ubre), ref = unname(summary(m)$s.table[, 2]),
             se = c(predict(m, d[1:9, ], se = TRUE, unconditional = TRUE)$se),
             worst = mgcv::concurvity(m, FALSE)$worst[2, 3])""",
        d=DATA,
    )
    fit = gf.gam("count ~ s(x, bs='cr') + s(z, bs='cr')", DATA, family="poisson")
    # Part of mgcv's correction depends on how it orders and writes the coefficients.
    assert fit.aic == pytest.approx(expected["aic"], abs=0.5)
    assert fit.smoothing_score == pytest.approx(expected["score"], abs=1e-3)
    assert_allclose(fit.summary().smooths["ref_df"], expected["ref"], rtol=5e-3)
    wider = fit.predict(DATA[:9], se_fit=True, unconditional=True)["se_fit"]
    assert_allclose(wider, expected["se"], rtol=0.02)
    assert fit.concurvity(full=False).iloc[1, 2] == pytest.approx(expected["worst"], abs=1e-6)
    matrix, found = fit.predict(DATA, type="lpmatrix"), fit.predict(DATA, se_fit=True)
    assert_allclose(matrix @ fit.full_coef, found["fit"])
    assert_allclose((matrix @ fit.full_vcov * matrix).sum(axis=1), found["se_fit"] ** 2)


@pytest.mark.parametrize(
    "terms", ["s(heat)", "te(heat, back, k = c(5, 3))", "s(back, by = heat, k = 4)"]
)
def test_matrices_are_summed_over_their_columns(r, terms):
    expected = r(
        f"""heat <- as.matrix(d[c("x", "z", "u", "v")]); back <- col(heat) - 1
        m <- mgcv::gam(count ~ {terms}, poisson, d, method = "REML"); fitted(m)[1:20]""",
        d=DATA,
    )
    names = {"heat": DATA[[*"xzuv"]].to_numpy(), "back": np.tile(np.arange(4), (len(DATA), 1))}
    fit = gf.gam(f"count ~ {terms}", DATA, family="poisson", env=names)
    assert_allclose(fit.fitted[:20], expected, rtol=2e-3)
    spelt = terms.replace("heat", "cbind(x, z, u, v)").replace("back", "col(cbind(x, z, u, v))")
    again = gf.gam(f"count ~ {spelt}", DATA, family="poisson")
    assert_allclose(again.predict(DATA[:20]), fit.linear_predictor[:20], atol=1e-5)


def test_newey_west_errors_of_lagged_terms_are_sandwichs(r):
    expected = r(
        """m <- glm(count ~ x + c(NA, NA, head(z, -2)), poisson, d, epsilon = 1e-13)
        unname(sqrt(diag(sandwich::NeweyWest(m, lag = 4, prewhite = FALSE))))""",
        d=DATA,
    )
    fit = gf.glm("count ~ x + lag(z, 2)", DATA, family="poisson")
    assert_allclose(fit.robust("HAC", lags=4).se, expected, rtol=1e-6)


def test_a_lag_is_taken_before_rows_are_dropped():
    gaps = DATA.assign(y=DATA["y"].mask(DATA.index % 7 == 0), before=DATA["x"].shift(2))
    lagged, made = (gf.lm(f"y ~ {x}", gaps, subset="f == 'p'") for x in ("lag(x, 2)", "before"))
    assert_allclose(lagged.coef, made.coef)


def test_given_smoothing_parameters_reproduce_the_fit_and_stay_with_their_terms():
    fit = gf.gam("y ~ s(x) + te(z, u)", DATA)
    assert_allclose(fit.update(sp=fit.sp.to_numpy()).fitted, fit.fitted, atol=1e-7)
    stiff = fit.update(sp=[100 * fit.sp.iloc[0], -1, -1])
    assert stiff.smoothing_score > fit.smoothing_score + 1
    assert stiff.update(". ~ v + s(x)").sp.to_dict() == {"s(x)": stiff.sp.iloc[0]}
    own = gf.gam(f"y ~ s(x, sp={float(stiff.sp.iloc[0])!r}) + te(z, u)", DATA)
    assert_allclose(own.fitted, stiff.fitted, atol=1e-5)


def test_a_point_constraint_moves_only_the_level_of_a_curve():
    fit, centred = (gf.gam(f"y ~ s(x{more})", DATA) for more in (", pc=0.3", ""))
    assert_allclose(fit.fitted, centred.fitted, atol=1e-4)
    at = fit.predict({"x": [0.3]}, type="terms", se_fit=True)
    assert_allclose(at.to_numpy(), 0, atol=1e-9)


@pytest.mark.parametrize(
    "term", ["s(x)", "s(x, 4)", "te(x, z)", "s(x, z)", "kern(x)", "ridge(x, z)"]
)
def test_rows_of_no_weight_shape_no_basis(term):
    data = DATA.assign(w=DATA["x"].lt(0.7) * 1.0)
    weighted, dropped = (
        gf.gam(f"y ~ {term}", data, weights="w"),
        gf.gam(f"y ~ {term}", data[data["w"] > 0]),
    )
    assert_allclose(weighted.fitted[data["w"] > 0], dropped.fitted, atol=1e-5)


@given(
    st.sampled_from(["increasing", "decreasing", "convex", "concave"]),
    st.sampled_from(["", ", bs='cr'", ", bs='tp'", ", df=5"]),
    st.integers(0, 50),
)
def test_a_curve_has_its_shape_everywhere(shape, basis, seed):
    fit = gf.gam(f"count ~ s(x, shape='{shape}'{basis}) + z", sample(120, seed), family="poisson")
    curve = fit.predict({"x": np.linspace(-0.5, 1.5, 400), "z": 0})
    changes = np.diff(curve, 2 if shape.startswith("con") else 1)
    assert fit.converged
    assert (changes * (1 if shape in ("increasing", "convex") else -1) > -1e-8).all()


def test_a_shape_gives_the_constrained_maximum():
    fit = gf.lm("y ~ s(x, shape='decreasing', bs='cr', k=6, fx=TRUE)", DATA)
    columns, grid = (
        fit.predict({"x": x}, type="lpmatrix") for x in (DATA["x"], np.linspace(0, 1, 300))
    )
    falls = {"type": "ineq", "fun": lambda beta: -300 * np.diff(grid @ beta)}
    best = minimize(
        lambda b: ((DATA["y"] - columns @ b) ** 2).mean(), np.zeros(6), constraints=falls, tol=1e-12
    )
    assert fit.deviance == pytest.approx(best.fun * len(DATA), rel=2e-3)
    assert fit.deviance > gf.lm("y ~ s(x, bs='cr', k=6, fx=TRUE)", DATA).deviance + 10


def test_a_shape_that_the_data_have_changes_nothing_and_one_against_them_is_flat():
    free, held = (
        gf.gam(f"y ~ s(x) + s(z, bs='ps'{more})", DATA) for more in ("", ", shape='increasing'")
    )
    assert_allclose(held.fitted, free.fitted)
    flat = gf.lm("y ~ s(z, shape='decreasing')", DATA.assign(y=DATA["y"] + 5 * DATA["z"]))
    assert np.ptp(flat.fitted) < 1e-8
    assert flat.edf == pytest.approx(1)


def test_a_profile_keeps_to_the_shape():
    fit = gf.lm("y ~ s(x, shape='decreasing', sp=1) + v", DATA)
    value = fit.coef["v"] + 0.3
    moved = gf.lm(f"y ~ s(x, shape='decreasing', sp=1) + offset({value} * v)", DATA)
    rise = (moved.history.iloc[-1, 0] - fit.history.iloc[-1, 0]) / fit.dispersion
    assert fit.profile("v", at=[value])["deviance"].iloc[0] == pytest.approx(rise, rel=1e-4)


def test_curves_by_group_are_random_effects():
    fit = gf.gam("y ~ s(x) + s(x, g, bs='fs', k=5)", DATA)
    population = fit.predict({"x": [0.2]}, exclude="random", se_fit=True)
    with pytest.warns(gf.GamformulaWarning, match="has not seen the g"):
        new = fit.predict({"x": [0.2], "g": ["new"]}, se_fit=True)
    assert new["fit"][0] == pytest.approx(population["fit"][0])
    assert new["se_fit"][0] > population["se_fit"][0]
    assert fit.ranef()["g"].shape == (6, 5)


def test_departures_sum_to_zero_over_the_levels():
    fit = gf.gam("y ~ s(x) + s(g, x, bs='sz')", DATA)
    parts = fit.predict({"x": 0.37, "g": [*"abcdef"]}, type="terms").iloc[:, 1]
    assert abs(parts.sum()) < 1e-9 < parts.abs().min()


NEW_TERMS = [
    "s(x, shape='concave')",
    "s(x, g, bs='fs', k=4)",
    "s(g, x, bs='sz', k=4)",
    "te(x, g, bs=c('cs', 're'), k=4)",
    "te(x, u, v, d=c(2, 1), k=c(6, 3))",
    "te(cbind(x, u), cbind(v, u), k=3)",
    "ridge(x, u, g)",
]
FITTERS = {
    "gam": lambda terms, **k: gf.gam(f"count ~ {terms}", DATA, family="negative_binomial", **k),
    "coxph": lambda terms, **k: gf.coxph(f"Surv(time, status) ~ {terms}", DATA, **k),
    "survreg": lambda terms, **k: gf.survreg(f"Surv(time, status) ~ {terms}", DATA, **k),
    "polr": lambda terms, **k: gf.polr(f"cut(y, c(-9, 0, 1, 9)) ~ {terms}", DATA, **k),
    "lmer": lambda terms, **k: gf.lmer(f"y ~ {terms} + (1 | round(20 * z))", DATA, **k),
}


@pytest.mark.filterwarnings("ignore:.*singular fit", "ignore:.*theta is infinite")
@pytest.mark.parametrize("term", NEW_TERMS)
@pytest.mark.parametrize("model", FITTERS)
def test_each_term_works_in_each_model_with_its_tools(model, term, tmp_path):
    fit = FITTERS[model](f"z + {term}", select=model == "gam" and "ridge" not in term)
    assert fit.converged
    assert fit.drop1().iloc[1:3, -1].between(0, 1).all()
    low, high = fit.confint("z").iloc[0]
    assert low < fit.coef["z"] < high
    assert np.isfinite([fit.aic, *fit.summary().smooths["p_value"]]).all()
    assert len(fit.check_basis()) == 1
    fit.save(tmp_path / "fit")
    assert_allclose(
        gf.load(tmp_path / "fit").predict(DATA, type="link"), fit.linear_predictor, atol=1e-9
    )


@pytest.mark.parametrize(
    ("term", "keywords", "message"),
    [
        ("s(x, df=5000)", {}, r"s\(x, df = 5000\): a basis of 5,001 functions is too large"),
        ("s(x, shape='up')", {}, "shape must be"),
        ("s(x, shape=c('convex', 'concave'))", {}, "no curve is both"),
        ("s(x, z, shape='convex')", {}, "shape= cannot be used with several variables"),
        ("x + s(x, shape='convex') + s(x, shape='increasing')", {}, "shares its straight line"),
        ("s(x, shape='convex') + lo(z)", {}, "Newton"),
        ("s(x, id=1) + te(z, u, id=1)", {}, "has the id of"),
        ("s(x, id=1, k=5) + s(z, id=1, k=6)", {}, "same k"),
        ("s(x, bs='fs')", {}, "needs a number and a factor"),
        ("te(x, z, d=c(2, 1))", {}, "d must add up"),
        ("te(x, z, bs=c('cr', 're'))", {}, "is one factor"),
        ("te(x, z, pc=1)", {}, "a number for each variable"),
        ("te(x, z, sp=1)", {}, "sp needs 2 values"),
        ("te(cbind(x, z), cbind(x, z, u))", {}, "as many columns"),
        ("s(x, bs='cr', k=7)", {"knots": KNOTS}, "x has 5 knots"),
        ("s(x, bs='cc')", {"knots": {"x": [0.2, 1]}}, "must enclose the data"),
        ("s(x)", {"knots": [0, 1]}, "must be a dict"),
        ("s(x)", {"sp": [1, 2]}, "a value for each smoothing parameter"),
        ("s(x)", {"select": "yes"}, "True or False"),
    ],
)
def test_bad_options_are_refused_by_name(term, keywords, message):
    with pytest.raises(gf.GamformulaError, match=message):
        gf.gam(f"y ~ {term}", DATA, **keywords)


@pytest.mark.parametrize("keywords", [{"select": True}, {"gamma": 2}, {"knots": {"x": [0, 1]}}])
def test_a_keyword_with_nothing_to_act_on_warns(keywords):
    with pytest.warns(gf.GamformulaWarning, match="has no effect"):
        gf.gam("y ~ ns(x, 3)", DATA, **keywords)


def test_a_simultaneous_band_holds_whole_curves_drawn_from_the_fit():
    fit, grid = gf.gam("y ~ s(x)", DATA), {"x": np.linspace(0, 1, 60)}
    band = fit.predict(grid, interval="simultaneous")
    drawn = np.random.RandomState(1).multivariate_normal(fit.full_coef, fit.full_vcov, 8000)
    curves = drawn @ fit.predict(grid, type="lpmatrix").to_numpy().T
    inside = (curves > band["lwr"].to_numpy()) & (curves < band["upr"].to_numpy())
    assert inside.all(axis=1).mean() == pytest.approx(0.95, abs=0.012)


def test_quantile_residuals_lie_between_the_normal_scores_of_a_count():
    from scipy.stats import norm, poisson

    fit = gf.glm("count ~ x + z", DATA, family="poisson")
    chance = norm.cdf(fit.residuals("quantile", seed=1))
    assert (chance >= poisson.cdf(DATA["count"] - 1, fit.fitted) - 1e-12).all()
    assert (chance <= poisson.cdf(DATA["count"], fit.fitted) + 1e-12).all()


def test_a_missing_date_is_no_knot():
    days = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=40), "y": np.sin(range(40))})
    with pytest.raises(gf.GamformulaError, match="knots"):
        gf.gam("y ~ s(day, bs='cc', k=5)", days, knots={"day": ["2020-03-01", None]})


@pytest.mark.parametrize(
    ("formula", "family", "remarks"),
    [
        ("bent ~ s(x, 2)", "gaussian", ["at the bends of s(x, 2)"]),
        ("bent ~ s(x)", "gaussian", []),
        ("bent ~ supsmu(x)", "gaussian", ["at the bends of supsmu(x)", "too often for supsmu(x)"]),
        ("coin ~ s(x, 4)", "binomial", ["too often for s(x, 4)"]),
        ("line ~ s(x)", "gaussian", ["almost no bend"]),
    ],
)
def test_a_summary_says_which_bands_and_tests_claim_too_much(formula, family, remarks):
    x = np.linspace(0, 1, 400)
    coin = np.arange(400) % 2
    data = {"x": x, "coin": coin, "bent": np.sin(7 * x) + 0.3 * coin, "line": x + coin}
    text = str(gf.gam(formula, data, family=family).summary())
    assert all(remark in text for remark in remarks)
    assert text.count("too seldom") + text.count("too often") == len(remarks)
