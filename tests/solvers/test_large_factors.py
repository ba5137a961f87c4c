"""Several large factors at once: beside R, and beside the same fits written out densely."""

import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gamformula as gf
from gamformula import room
from gamformula.design import matrix
from gamformula.inference import beside_levels
from gamformula.likelihoods import many_groups
from gamformula.solvers.null_space import latest

pytestmark = pytest.mark.filterwarnings("ignore::gamformula.GamformulaWarning")


def study(seed=0, n=2400):
    rng = np.random.RandomState(seed)
    g, h = rng.permutation(n) % 240, rng.permutation(n) % 120
    x = rng.normal(size=n) + np.sin(g)
    eta = 0.3 * x + 0.3 * rng.normal(size=240)[g]
    race = (eta + rng.gumbel(size=n)).reshape(-1, 2)
    codes = {"g": g, "h": h, "pair": g // 2, "half": h // 2 * 2 + g % 2}
    return pd.DataFrame(
        {name: [f"l{code:03}" for code in each] for name, each in codes.items()}
        | {
            "x": x,
            "z": rng.normal(size=n),
            "between": g % 7 + h % 11,
            "y": eta + rng.normal(size=n),
            "count": rng.poisson(np.exp(eta + 1)),
            "rare": rng.poisson(np.exp(eta - 1.2)),
            "time": rng.exponential(np.exp(-eta)),
            "status": rng.binomial(1, 0.9, n),
            "set": np.arange(n) // 8,
            "case": (race == race.max(axis=1, keepdims=True)).ravel() & (np.arange(n) % 8 < 2),
            "unit": rng.randint(0, 40, n),
        }
    )


@pytest.fixture
def sweep(monkeypatch):
    """Lower the sizes at which the methods for large factors take over."""

    def lower():
        monkeypatch.setattr(matrix, "DENSE_EFFECTS", 50)
        for module, names in (
            (many_groups, ["FEW_GROUPS", "FEW_CELLS"]),
            (beside_levels, ["FEW_LEVELS", "FEW_CELLS"]),
        ):
            for name in names:
                monkeypatch.setattr(module, name, 50)

    return lower


def is_swept(fit):
    return fit._model.solution.posed.design.has_crossed_factors


@pytest.mark.parametrize(
    "terms",
    [
        "x + g + h",
        "x + g + pair",
        "pair + x + g",
        "g + half + x",
        "between + x + g + h",
        "x + g + h + between",
    ],
)
def test_crossed_nested_and_disconnected_factors_are_rs(r, sweep, terms):
    sweep()
    d = study()
    fit = gf.glm(f"count ~ {terms}", d, family="poisson")
    want = r(
        f"""m <- glm(count ~ {terms}, poisson, d); m <- update(m, mustart = fitted(m))
        at <- round(seq(1, length(coef(m)), length.out = 25))
        list(gone = I(which(is.na(unname(coef(m))))), at = at, coef = unname(coef(m))[at],
             se = unname(sqrt(diag(vcov(m))))[at], deviance = deviance(m))""",
        d=d,
    )
    assert is_swept(fit)
    assert (np.flatnonzero(fit.coef.isna()) + 1).tolist() == want["gone"]
    at = np.array(want["at"]) - 1
    assert_allclose(fit.coef.iloc[at], np.array(want["coef"], float), atol=1e-8)
    assert_allclose(fit.se.iloc[at], np.array(want["se"], float), rtol=1e-5)
    assert fit.deviance == pytest.approx(want["deviance"], rel=1e-10)


@pytest.mark.parametrize("link", ["log", "cloglog"])
def test_levels_without_events_are_named_and_leave_the_rest_alone(sweep, link):
    d = study()
    family = gf.poisson(link) if link == "log" else gf.binomial(link)
    d["rare"] = d.rare if link == "log" else d.rare > 0
    empty = d.groupby("g").rare.transform("sum") == 0
    want = gf.glm("rare ~ x + z + g + h", d[~empty], family=family)
    sweep()
    with pytest.warns(gf.GamformulaWarning, match=f"does not exist.* g{d.g[empty].min()}"):
        fit = gf.glm("rare ~ x + z + g + h", d, family=family)
    assert is_swept(fit)
    assert_allclose(fit.coef[["x", "z"]], want.coef[["x", "z"]], rtol=1e-5)
    assert_allclose(fit.se[["x", "z"]], want.se[["x", "z"]], rtol=1e-5)


def movers(seed, n=2000):
    """Workers who seldom change firms, so that the firms are linked weakly or not at all."""
    rng = np.random.RandomState(seed)
    worker = np.arange(n) % 400
    firm = np.where(rng.rand(n) < 0.05, rng.randint(0, 130, n), worker % 130)
    x = rng.normal(size=n)
    eta = 0.3 * x + rng.normal(size=400)[worker]
    columns = {"x": x, "y": eta + rng.normal(size=n), "count": rng.poisson(np.exp(eta - 0.5))}
    return pd.DataFrame(columns | {"g": pd.Categorical(worker), "h": pd.Categorical(firm)})


def test_very_unequal_weights_alias_no_more_levels(sweep):
    d = movers(0).assign(w=lambda d: np.where(d.index % 47, 1, 1e9))
    want = gf.lm("y ~ x + g + h", d, weights="w")
    sweep()
    fit = gf.lm("y ~ x + g + h", d, weights="w")
    assert is_swept(fit)
    assert fit.coef.isna().equals(gf.lm("y ~ x + g + h", d).coef.isna())
    assert fit.deviance == pytest.approx(want.deviance, rel=1e-8)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_every_empty_level_is_named_and_no_fitted_row_is_arbitrary(sweep, family):
    sweep()
    d = movers(1)
    fit = gf.glm("count ~ x + g + h", d, family=family)
    totals = d.groupby("g", observed=True)["count"].sum()
    running = fit.coef.index[fit._model.estimates.diverging[: len(fit.coef)] != 0]
    assert {f"g{level}" for level in totals.index[1:][totals.iloc[1:] == 0]} <= set(running)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*arbitrary")
        assert_allclose(fit.predict(d, type="response"), fit.fitted, atol=1e-6)


def test_empty_levels_do_not_roughen_a_smooth():
    d = movers(1)
    some = d[d.groupby("g", observed=True)["count"].transform("sum") > 0]
    fit, want = (gf.gam("count ~ s(x) + g", rows, family="poisson") for rows in (d, some))
    assert fit.summary().smooths.edf.item() == pytest.approx(
        want.summary().smooths.edf.item(), abs=0.1
    )


@pytest.mark.parametrize("response", ["Surv(quick, status)", "Surv(entry, entry + time, status)"])
def test_levels_with_very_different_hazards_or_entries_keep_their_errors(sweep, response):
    d = study(3)
    number = d.h.str[1:].astype(int)
    d["quick"], d["entry"] = d.time / np.where(number % 6, 1, 300), number / 2
    want = gf.coxph(f"{response} ~ x + h", d)
    sweep()
    assert_allclose(gf.coxph(f"{response} ~ x + h", d).se, want.se, rtol=2e-3)


MODELS = {
    "lm": lambda d: gf.lm("y ~ x + z + g + h", d),
    "far origin": lambda d: gf.lm("y ~ x + z + I(unit + 1e6) + g + h", d),
    "smooth": lambda d: gf.gam("y ~ x + z + s(unit) + g + h", d),
    "survreg": lambda d: gf.survreg("Surv(time, status) ~ x + z + g + h", d),
    "cox": lambda d: gf.coxph("Surv(time, status) ~ x + z + g", d),
    "cox, aliased": lambda d: gf.coxph("Surv(time, status) ~ x + z + g + between + h", d),
    "clogit": lambda d: gf.clogit("case ~ x + z + h + strata(set)", d),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_other_coefficients_have_the_errors_of_the_dense_fit(sweep, name):
    d, own = study(1), ["x", "z"]

    def errors(fit):
        found = [fit, fit.robust("HC0"), fit.robust(cluster="set")]
        if name != "clogit":
            found += [fit.robust(cluster="set", strata="set %% 3")]
        if name in ("lm", "survreg"):
            found += [fit.robust("HAC", lags=2)]
        return [each.se[own] for each in found]

    dense = MODELS[name](d)
    want = errors(dense)
    sweep()
    fit = MODELS[name](d)
    assert fit.coef.isna().equals(dense.coef.isna())
    assert_allclose(fit.coef[own], dense.coef[own], rtol=1e-6)
    assert_allclose(errors(fit), want, rtol=1e-6)
    usable = dense.se < 10
    assert_allclose(fit.se[usable], dense.se[usable], rtol=1e-3)


def test_several_clusterings_beside_large_factors_add_up_and_say_what_they_spare(sweep):
    d, own = study(2), ["x", "z"]
    d["both"] = d.set * 100 + d.unit
    dense = gf.lm("y ~ x + z + g + h", d)
    one, other, both = (dense.robust(cluster=c).se[own] ** 2 for c in ("set", "unit", "both"))
    sweep()
    fit = gf.lm("y ~ x + z + g + h", d)
    robust = fit.robust(cluster=["set", "unit"])
    assert_allclose(robust.se[own] ** 2, one + other - both, rtol=1e-8)
    assert "too many for this sandwich" in str(robust.summary()).replace("\n", " ")


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.permutations(["x", "g", "h", "pair", "half", "between"]))
def test_sweeping_changes_no_coefficient_in_any_order_of_terms(seed, terms):
    d, formula = study(seed, 720), "y ~ " + " + ".join(terms)
    with patch.object(matrix, "DENSE_EFFECTS", 10_000):
        want = gf.lm(formula, d).coef
    with patch.object(matrix, "DENSE_EFFECTS", 50):
        assert_allclose(gf.lm(formula, d).coef, want, atol=1e-7)


def test_the_latest_columns_are_those_that_earlier_ones_determine():
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(500, 450))
    columns[:, [7, 260, 449]] = columns[:, :5] @ rng.normal(size=(5, 3))
    basis = np.linalg.svd(columns)[2][-3:].T
    assert sorted(latest(basis)) == [7, 260, 449]


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda d: gf.survreg("Surv(t, e) ~ x + strata(g)", d), "each of 6,000 strata"),
        (lambda d: gf.lm("t ~ x + g", d).vcov, "covariance matrix of 6,001"),
        (lambda d: gf.lm("t ~ x + g", d).robust("HC3", cluster="g"), "24,000 rows by 6,001"),
        (lambda d: gf.coxph("Surv(t, e) ~ x + g", d).influence(), "24,000 rows by 6,000"),
        (lambda d: gf.coxph("Surv(t, e) ~ x + g", d).zph(), "proportional hazards of 6,000"),
    ],
)
def test_what_memory_cannot_hold_is_refused_by_name(monkeypatch, job, message):
    rng, n = np.random.default_rng(0), 24_000
    groups = pd.Categorical(np.arange(n) % 6000)
    d = pd.DataFrame({"t": rng.exponential(size=n), "e": 1, "x": rng.normal(size=n), "g": groups})
    monkeypatch.setattr(room, "free_bytes", lambda: 5e8)
    with pytest.raises(gf.GamformulaError, match=f"{message}.* GB of memory"):
        job(d)
