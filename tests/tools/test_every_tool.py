"""Every tool on every kind of fit. Each result is held to an identity that any fit must meet."""

import pickle
import sys
import types
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gamformula as gf
from gamformula.fit import model_of

N = 180


@cache
def study():
    rng = np.random.default_rng(7)
    x, z, spare = rng.normal(size=(3, N))
    eta = 0.8 * x + np.sin(1.5 * z)
    event, censor = rng.exponential(np.exp(-eta)), rng.exponential(4, N)
    race = (eta + rng.gumbel(size=N)).reshape(-1, 3)
    columns = {
        "x": x,
        "z": z,
        "spare": spare,
        "id": np.arange(N) // 2,
        "w": rng.integers(1, 4, N),
        "y": eta + rng.normal(size=N),
        "positive": rng.gamma(4, np.exp(eta / 2) / 4),
        "binary": (eta + rng.logistic(size=N) > 0).astype(int),
        "count": rng.poisson(rng.gamma(12, np.exp(3 + eta / 4) / 12)),
        "hits": rng.binomial(20, 1 / (1 + np.exp(-eta / 2))),
        "band": pd.cut(eta + rng.logistic(size=N), [-99, -1, 1, 99], labels=list("abc")),
        "time": np.minimum(event, censor).round(2) + 0.01,
        "status": (event <= censor).astype(int),
        "set": np.arange(N) // 3,
        "case": (race == race.max(axis=1, keepdims=True)).ravel().astype(int),
    }
    columns["site"] = np.arange(N) % 45  # Enough groups for the sandwich of a quantile.
    share = 1 / (1 + np.exp(-eta / 2))
    other = rng.exponential(3, N)
    columns |= {
        "share": rng.beta(8 * share, 8 * (1 - share)),
        "heavy": eta + rng.standard_t(3, N),
        "zeros": rng.poisson(np.exp(1.2 + eta / 3)) * (rng.random(N) < 0.75),
        "first": np.minimum(columns["time"], other.round(2) + 0.01),
        "cause": np.where(other < columns["time"], 1, 2 * columns["status"]),
    }
    return pd.DataFrame(columns, index=np.arange(N) * 2 + 1)


@cache
def from_the_manual(function):
    """The fitting function that the architecture page adds, in a module that pickle can find."""
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text(encoding="utf-8")
    code = page.partition("## Adding a model")[2].split("```")[1].removeprefix("python")
    module = sys.modules["added_model"] = types.ModuleType("added_model")
    exec(f"import numpy as np, gamformula as gf{code}", vars(module))
    return getattr(module, function)


TIME = "Surv(time, status)"
CAUSES = "Surv(first, factor(cause))"
SEARCH = {"keep": "x", "max_size": 4}
KINDS = {
    "lm": ("lm", "y ~ x + ns(z, 2)", {}),
    "weighted lm": ("lm", "y ~ x + z + offset(z / 2)", {"weights": "w"}),
    "logistic": ("glm", "binary ~ x + z", {"family": "binomial"}),
    "grouped probit": ("glm", "cbind(hits, 20 - hits) ~ x + z", {"family": gf.binomial("probit")}),
    "firth": ("glm", "binary ~ x + z", {"family": "binomial", "firth": True}),
    "gamma": ("glm", "positive ~ x + z", {"family": gf.gamma("log")}),
    "quasi": ("glm", "count ~ x + z", {"family": "quasipoisson"}),
    "negative binomial": ("glm", "count ~ x + z", {"family": "negative_binomial"}),
    "spline": ("gam", "binary ~ x + s(z, 3)", {"family": "binomial"}),
    "reml": ("gam", "y ~ x + s(z, k = 6)", {}),
    "loess": ("gam", "y ~ x + lo(z)", {}),
    "clogit": ("clogit", "case ~ x + s(z, 2) + strata(set)", {}),
    "cox": ("coxph", f"{TIME} ~ x + ns(z, 2) + strata(w)", {}),
    "clustered cox": ("coxph", f"{TIME} ~ x + z + cluster(id)", {}),
    "time-varying cox": ("coxph", f"{TIME} ~ x + tv(z, df = 2)", {}),
    "survreg": ("survreg", f"{TIME} ~ x + s(z, 2)", {}),
    "polr": ("polr", "band ~ x + ns(z, 2)", {}),
    "gls": ("gls", "y ~ x + z", {"correlation": "exchangeable(set)", "dispersion": "~ w"}),
    "gee": ("gee", "binary ~ x + z", {"family": "binomial", "correlation": "exchangeable(set)"}),
    "beta": ("glm", "share ~ x + s(z, 3)", {"family": "beta"}),
    "t errors": ("glm", "heavy ~ x + s(z, 3)", {"family": "t"}),
    "spread": ("gam", "y ~ x + s(z, 3)", {"dispersion": "~ z"}),
    "extra zeros": ("glm", "zeros ~ x + s(z, 3)", {"family": "poisson", "zero": "~ z"}),
    "tweedie": ("glm", "I(positive * (zeros > 0)) ~ x + s(z, 3)", {"family": gf.tweedie(None)}),
    "hurdle": ("glm", "zeros ~ x + s(z, 3)", {"family": "poisson", "hurdle": "~ z"}),
    "survreg spread": ("survreg", f"{TIME} ~ x + s(z, 2)", {"dispersion": "~ z"}),
    "multinom": ("multinom", "band ~ x + s(z, 2)", {}),
    "rq": ("rq", "y ~ x + ns(z, 2)", {}),
    "smooth rq": ("rq", "y ~ x + s(z, k = 5)", {}),
    "crr": ("crr", f"{CAUSES} ~ x + s(z, 2)", {"cause": "2"}),
    "one cause": ("coxph", f"{CAUSES} ~ x + z", {"cause": "2"}),
    "transitions": ("coxph", f"{CAUSES} ~ x + s(z, 2)", {}),
    "from the manual": ("logistic_errors", "y ~ x + s(z, 3)", {}),
    "adaptive": ("adaptive", "y ~ z", SEARCH),
    "adaptive cox": ("adaptive", f"{TIME} ~ z", SEARCH),
    "adaptive clogit": ("adaptive", "case ~ z + strata(set)", SEARCH),
    "hare": ("hare", f"{TIME} ~ z", SEARCH | {"interaction_order": 1}),
}
ADAPTIVE = [kind for kind in KINDS if kind.startswith(("adaptive", "hare"))]
NO_ERRORS = ["logistic", "firth", "spline", "clogit", "survreg", "polr", "hare", "from the manual"]
NO_ERRORS += ["adaptive clogit", *(kind for kind in KINDS if kind.endswith("cox"))]
CAUSAL, QUANTILES = ["crr", "one cause", "transitions"], ["rq", "smooth rq"]
NO_ERRORS += ["beta", "t errors", "spread", "extra zeros", "hurdle", "survreg spread", "multinom"]
NO_ERRORS += ["tweedie", *CAUSAL, *QUANTILES]

# The pairs that have no meaning, and what the error must say. docs/model-selection.md lists them.
MEANINGLESS = {
    **{(kind, "residual_bootstrap"): "no residuals to resample" for kind in NO_ERRORS},
    **{(kind, "bootstrap_pivots"): "other terms in each resample" for kind in ADAPTIVE},
    ("quasi", "simulate"): "no distribution",
    ("quasi", "parametric_bootstrap"): "no distribution",
    ("quasi", "bootstrap_test"): "no distribution",
    ("quasi", "step"): "no likelihood",
    **{(kind, "residual_bootstrap"): "cannot be shuffled" for kind in ("gls", "gee")},
    **{(kind, "empirical"): "correlation as known" for kind in ("gls", "gee")},
    **{("gee", name): "needs a likelihood" for name in ("profile", "step", "bootstrap_test")},
    **{("gee", name): "no joint distribution" for name in ("simulate", "parametric_bootstrap")},
    **dict.fromkeys(product(CAUSAL + QUANTILES, ["simulate", "parametric_bootstrap"]), '"pairs"'),
    **dict.fromkeys(product(CAUSAL, ["bootstrap_test"]), '"pairs"'),
    **dict.fromkeys(
        product(QUANTILES, ["profile", "empirical", "bootstrap_test"]), "needs a likelihood"
    ),
}
TOOLS = {}


@cache
def fitted(kind):
    function, formula, keywords = KINDS[kind]
    return (getattr(gf, function, None) or from_the_manual(function))(formula, study(), **keywords)


def tool(check):
    TOOLS[check.__name__] = check
    return check


def label(fit):
    """That of x's coefficient; where each level or transition has one, of the last."""
    return next(name for name in ("x", "c:x", "x_1:3") if name in fit.coef)


def p_value(table, row):
    return table.filter(like="Pr(").loc[row].item()


def assert_near_wald(fit, limits, slack):
    low, high = (np.ravel(limits) - fit.coef[label(fit)]) / fit.se[label(fit)] / 1.96
    assert 1 / slack < -low < slack
    assert 1 / slack < high < slack


@tool
def anova(fit):
    assert p_value(fit.anova(), "x") < 0.01
    assert p_value(fit.anova(type=2), "x") < 0.01


@tool
def drop1(fit):
    table = fit.drop1()
    assert list(table.index) == ["<none>", *fit.terms]
    assert table.loc["x", "Df"] == pytest.approx(1 if label(fit) == "x" else 2, abs=0.2)
    assert p_value(table, "x") < 0.01


@tool
def add1(fit):
    table = fit.add1("~ . + spare")
    assert list(table.index) == ["<none>", "spare"]
    assert p_value(table, "spare") > 0.001


@tool
def update(fit):
    assert_allclose(fit.update().coef, fit.coef, rtol=1e-6)
    assert p_value(gf.anova(fit.update(". ~ . - x"), fit), 2) < 0.01


@tool
def confint(fit):
    assert_near_wald(fit, fit.confint(label(fit)), 1.2)
    assert_allclose(fit.confint(of=f"2 * `{label(fit)}`"), 2 * fit.confint(label(fit)), rtol=1e-3)


@tool
def empirical(fit):
    assert_near_wald(fit, fit.confint(label(fit), method="empirical"), 1.6)


@tool
def profile(fit):
    if model_of(fit).is_robust and not isinstance(fit, gf.GeeFit | gf.RqFit):
        with pytest.warns(gf.GamformulaWarning, match="ignores the robust"):
            assert len(fit.profile(label(fit)))
        return
    z = fit.profile(label(fit), at=fit.confint(label(fit)).iloc[0])["z"]
    assert_allclose(z, [-1.96, 1.96], atol=0.02)


@tool
def wald_test(fit):
    assert fit.wald_test(f"`{label(fit)}` = 0").statistic == pytest.approx(
        (fit.coef[label(fit)] / fit.se[label(fit)]) ** 2
    )


@tool
def predict(fit):
    rows = study().iloc[:20]
    own, again = fit.predict(type="link").iloc[:20], fit.predict(rows, type="link", se_fit=True)
    assert_allclose(again["fit"], own, atol=1e-6)
    assert (again["se_fit"] > 0).all(axis=None)
    terms = list(fit.predict(rows, type="terms").columns)
    assert terms == fit.terms if label(fit) == "x" else len(terms) == 2 * len(fit.terms)


@tool
def by_row(fit):
    for values in (fit.fitted, fit.residuals(), fit.residuals("partial"), fit.influence()):
        assert values.index.equals(study().index)
        assert np.isfinite(values.to_numpy(float)).all()
    assert fit.augment()["x"].equals(study()["x"])


@tool
def dfbeta(fit):
    assert 0.5 < np.linalg.norm(fit.dfbeta()[label(fit)]) / fit.se[label(fit)] < 2


@tool
def robust(fit):
    assert 0.6 < fit.robust().se[label(fit)] / fit.se[label(fit)] < 1.6
    assert 0.6 < fit.robust(cluster="set").se[label(fit)] / fit.se[label(fit)] < 1.6


@tool
def vif(fit):
    assert 1 - 1e-9 <= fit.vif().loc["x", "GVIF"] < 2


@tool
def reports(fit):
    assert_allclose(fit.tidy().set_index("term").loc[label(fit), "estimate"], fit.coef[label(fit)])
    assert fit.glance()["deviance"].item() == fit.deviance
    assert fit.summary().coefficients.loc[label(fit)].iloc[0] == fit.coef[label(fit)]
    assert fit.formula in " ".join(repr(fit).split())


@tool
def effects(fit):
    given = {"time": 1.0} if "time" in fit.formula.partition("~")[2] else None
    line = fit.effects("x", at=[0, 1], type="link", given=given)["fit"]
    assert line.iloc[-1] - line.iloc[-1 - len(line) // 2] == pytest.approx(fit.coef[label(fit)])


@tool
def in_a_paper(fit):
    table = gf.regression_table(fit, exponentiate=False, method="wald", crude=True).numbers
    own = table[(table["model"] == "Adjusted") & (table["term"] == label(fit))].iloc[0]
    assert_allclose(own["estimate"], fit.coef[label(fit)])
    assert_allclose([own["conf_low"]], fit.confint(label(fit), method="wald").iloc[:, 0])


def horizon(fit):
    return 0.5 if fit.formula.startswith("Surv") and fit is not fitted("one cause") else None


@tool
def score(fit):
    own, again = fit.score(times=horizon(fit)), fit.score(study(), times=horizon(fit))
    assert_allclose(again["estimate"], own["estimate"], atol=1e-5)
    assert 0.8 < own["estimate"].get("slope", 1) < 1.25
    assert 0.55 < own["estimate"].get("concordance", 0.7) < 0.9


@tool
def validate(fit):
    found = fit.validate(3, seed=1, times=horizon(fit))
    assert_allclose(found["apparent"], fit.score(times=horizon(fit))["estimate"])
    assert np.isfinite(found["optimism"]).all()


@tool
def plots(fit):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    kinds = {"terms": {}, "effects": {"terms": "x"}, "forest": {"labels": True}, "influence": {}}
    if fit is not fitted("transitions"):
        kinds["diagnostics"] = {}
    if fit is not fitted("one cause"):
        kinds["calibration"] = {"times": horizon(fit)}
    for kind, options in kinds.items():
        assert all(ax.lines or ax.collections for ax in np.ravel(fit.plot(kind, **options)))
    pyplot.close("all")


@tool
def storage(fit):
    again = pickle.loads(pickle.dumps(fit))
    assert again.drop1().equals(fit.drop1())


def slope(fit):
    return fit.coef[label(fit)]


def assert_spread(fit, kind):
    found = fit.bootstrap(16, kind=kind, statistic=slope, seed=1)
    assert found.failed == 0
    assert 0.4 < found.se.item() / fit.se[label(fit)] < 2.5
    if not model_of(fit).call.search:
        direct = fit.bootstrap(4, kind=kind, seed=1).replicates[label(fit)]
        assert_allclose(found.replicates["statistic"].iloc[:4], direct)


@tool
def pairs_bootstrap(fit):
    assert_spread(fit, "pairs")
    assert fit.bootstrap(3, seed=1).replicates.notna().all(axis=None)


@tool
def parametric_bootstrap(fit):
    assert_spread(fit, "parametric")


@tool
def residual_bootstrap(fit):
    assert_spread(fit, "residual")


@tool
def bootstrap_pivots(fit):
    found = fit.bootstrap(39, statistic=label(fit), seed=1)
    methods = ["normal", "basic", "percentile", "studentized", "bca", "likelihood"]
    for method in methods[:-1] if isinstance(fit, gf.GeeFit | gf.RqFit) else methods:
        width = np.ptp(found.confint(level=0.5, method=method).to_numpy())
        assert 0.4 < width / (2 * 0.674 * fit.se[label(fit)]) < 2.5


@tool
def simulate(fit):
    drawn = fit.simulate(2, seed=1)
    assert drawn.index.equals(study().index)
    assert drawn.equals(fit.simulate(2, seed=1))
    assert not drawn["sim_1"].equals(drawn["sim_2"])


@tool
def bootstrap_test(fit):
    table = gf.anova(fit.update(". ~ . - x"), fit, test="bootstrap", n=9, seed=1)
    assert p_value(table, 2) == 0.1


@tool
def cross_validate(fit):
    own, without = (each.cross_validate(3, seed=1) for each in (fit, fit.update(". ~ . - x")))
    assert own.splits["n"].sum() == N
    assert own.loss < without.loss
    if not isinstance(fit, gf.MultinomFit):
        assert 0.55 < fit.cross_validate(3, loss="concordance", seed=1).loss < 0.9
    assert np.isfinite(fit.cross_validate(kind="bootstrap", repeats=2, seed=1).se)


@tool
def step(fit):
    best = fit.step("~ . + spare", criterion="BIC")
    assert "x" in best.terms
    assert best.bic <= fit.bic + 1e-6
    assert "x" in fit.update(". ~ . - x").step("~ . + x").terms


@tool
def compare(fit):
    table = gf.compare(fit.update(". ~ . - x"), fit, folds=None)
    assert_allclose(table.loc[label(fit)], [np.nan, fit.coef[label(fit)]])
    assert table.loc["deviance"].diff().iloc[1] < 0


@pytest.mark.filterwarnings("ignore:The (parametric|residual) bootstrap treats the rows")
@pytest.mark.filterwarnings("ignore:The trials of a row are resampled together")
@pytest.mark.filterwarnings("ignore:The bootstrap test ignores the robust covariance")
@pytest.mark.parametrize("name", TOOLS)
@pytest.mark.parametrize("kind", KINDS)
def test_tool_on_fit(kind, name):
    fit = fitted(kind)
    if (kind, name) in MEANINGLESS:
        with pytest.raises(gf.GamformulaError, match=MEANINGLESS[kind, name]):
            TOOLS[name](fit)
    else:
        TOOLS[name](fit)


WITH_A_BAR = ["beta", "t errors", "spread", "extra zeros", "hurdle", "tweedie", "survreg spread"]
WITH_A_BAR += ["multinom", "smooth rq", "crr", "transitions"]
FOR_A_BAR = [update, confint, wald_test, predict, by_row, dfbeta, vif, reports, effects]


@pytest.mark.filterwarnings("ignore:.*(singular|variance)")
@pytest.mark.parametrize("kind", WITH_A_BAR)
def test_tools_beside_a_smooth_and_a_bar(kind):
    function, formula, keywords = KINDS[kind]
    fit = getattr(gf, function)(f"{formula} + (1 | site)", study(), **keywords)
    assert p_value(fit.drop1("x"), "x") < 0.01
    for check in FOR_A_BAR:
        check(fit)
    # Random effects are shrunk, so the slope on the fitted rows need not be near 1.
    assert_allclose(fit.score(study())["estimate"], fit.score()["estimate"], atol=1e-5)
