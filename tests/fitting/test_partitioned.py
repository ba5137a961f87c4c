"""Fits to Dask frames equal the same fits in memory, whose numbers other tests check against R."""

import os
import pickle
import subprocess
import sys
import time
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fitting import on_a_cluster
from hypothesis import given, settings
from hypothesis import strategies as st

import gamformula as gf
from gamformula.design import passes, sketch
from gamformula.fit import model_of

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")


def simulate(n=1500, seed=1):
    """Sorted by `g`, so that most partitions lack most levels."""
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"x": rng.uniform(0, 3, n), "z": rng.normal(size=n)})
    d["g"] = np.sort(rng.choice(list("abcd"), n))[::-1]
    d["k"], d["w"], d["set"] = rng.integers(0, 5, n), rng.integers(0, 4, n), rng.permutation(n) // 5
    eta = np.sin(2 * d.x) + 0.4 * d.z + 0.3 * (d.g == "b")
    d["y"] = eta + rng.normal(size=n)
    d["case"] = (rng.random(n) < 1 / (1 + np.exp(-eta))).astype(int)
    d["count"] = rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, n))
    d["time"] = np.ceil(50 * rng.exponential(np.exp(-eta)))
    d["gappy"] = np.where(rng.random(n) < 0.1, np.nan, rng.normal(size=n))
    d["answer"] = np.where(d.case == 1, "yes", "no")
    d["grade"], d["cause"] = np.digitize(d.y, [-1, 0, 1.2]), d.case * rng.integers(1, 3, n)
    d["entry"], d["share"] = np.floor(0.7 * d.time * rng.random(n)), rng.uniform(0.2, 2, n)
    d["site"] = rng.integers(0, 30, n)
    d["varied"] = d.y + rng.normal(size=30)[d.site] + rng.normal(0, 0.5, 30)[d.site] * d.z
    d["frame"] = 100.0 * (d.k + 1)
    return d


DATA = simulate()


@pytest.fixture(autouse=True)
def _quick_scheduler(request):
    """Threads cost more than these small partitions do. The fits of MODELS keep them."""
    threads = request.node.originalname == "test_a_fit_equals_the_one_in_memory"
    with dask.config.set(scheduler="threads" if threads else "sync"):
        yield


def cut_up(frame, cuts=(0, 1, 400, 400, 900)):
    """Partitions that begin at these rows: by default two are empty, and one has a single row."""
    ends = [0, *cuts, len(frame)]
    parts = [frame.iloc[a:b] for a, b in pairwise(ends)]
    return dd.from_map(lambda at: parts[at], range(len(parts)), meta=frame.iloc[:0])


def halved(frame):
    """For tests that are not about the cuts, since each partition costs time in every pass."""
    return cut_up(frame, [700])


def close(found, expected, tolerance=1e-8):
    found, expected = np.asarray(found, dtype=float), np.asarray(expected, dtype=float)
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance / 100)


def same_fit(found, expected):
    assert list(found.coef.index) == list(expected.coef.index)
    assert found.nobs == expected.nobs
    for name in ("coef", "se", "deviance", "null_deviance", "loglik", "edf", "dispersion"):
        close(getattr(found, name), getattr(expected, name))


MODELS = {
    "lm": (gf.lm, "y ~ ns(x, 3) + z * g + factor(k)", {}),
    "sides": (gf.lm, "y ~ poly(x, 2) + gappy", {"weights": "w", "subset": "g != 'd'"}),
    "learnt": (gf.lm, "y ~ scale(z) + I(x > median(x)) + relevel(g, 'c') + cut(x, 3)", {}),
    "aliased": (gf.lm, "y ~ I(x + 1e7) + z + I(2 * z)", {}),
    "logistic": (gf.glm, "answer ~ x + g + offset(z / 4)", {"family": "binomial"}),
    "probit": (gf.glm, "cbind(case, w) ~ x + g", {"family": gf.binomial("probit")}),
    "quasi": (gf.glm, "count ~ x + C(g, sum)", {"family": "quasipoisson", "offset": "z / 2"}),
    "theta": (gf.glm, "count ~ x + z", {"family": "negative_binomial"}),
    "df": (gf.gam, "case ~ s(x, df=4) + z", {"family": "binomial"}),
    "reml": (gf.gam, "y ~ s(x) + s(g, bs='re') + z", {}),
    "varying": (gf.coxph, "Surv(time, case) ~ tv(z, 2) + strata(k)", {"weights": "(w + 1) / 3"}),
    "edge": (gf.glm, "case ~ z", {"family": gf.binomial("log"), "subset": "abs(z) < 1"}),
    "clogit": (gf.clogit, "case ~ x + gappy + g + strata(set)", {}),
    "coxph": (gf.coxph, "Surv(time, case) ~ s(x, 3) + z + strata(g, k > 2)", {}),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_equals_the_one_in_memory(name):
    function, formula, keywords = MODELS[name]
    found, expected = (function(formula, d, **keywords) for d in (cut_up(DATA), DATA))
    same_fit(found, expected)
    close(found.summary().coefficients, expected.summary().coefficients, 1e-6)
    close(found.summary().smooths, expected.summary().smooths, 1e-6)
    close(found.summary().tests, expected.summary().tests, 1e-6)
    assert repr(found) == repr(expected)
    new = DATA[DATA.g != "d"].head(20)
    close(found.predict(new, "link", True), expected.predict(new, "link", True), 1e-7)


@settings(max_examples=5)
@given(st.lists(st.integers(0, len(DATA)), max_size=20).map(sorted))
def test_the_cuts_do_not_matter(cuts):
    formula = "y ~ bs(x, 5) + g + gappy"
    close(gf.lm(formula, cut_up(DATA, cuts)).coef, gf.lm(formula, DATA).coef)


@pytest.fixture(scope="module")
def pair():
    formula = "case ~ ns(x, 2) + z + g"
    return [gf.glm(formula, d, family="binomial") for d in (cut_up(DATA, [500]), DATA)]


@pytest.mark.parametrize(
    "tool",
    [
        lambda fit: fit.anova(),
        lambda fit: fit.anova(type=2, test="Rao"),
        lambda fit: fit.drop1(),
        lambda fit: fit.add1("~ . + factor(k) + z:g"),
        lambda fit: fit.confint("z"),
        lambda fit: fit.robust("HC0").se,
        lambda fit: fit.robust("HC1").drop1(),
        lambda fit: fit.update(". ~ . + k").coef,
        lambda fit: fit.vif(),
        lambda fit: fit.effects("x"),
        lambda fit: fit.contrast({"x": 2}, {"x": 1}),
        lambda fit: gf.anova(fit.update(". ~ . - g"), fit),
    ],
)
def test_tools_agree(pair, tool):
    close(*map(tool, pair), 1e-6)


def test_add1_keeps_to_the_rows_that_are_complete_for_every_term(pair):
    tables = []
    for fit in pair:
        with pytest.warns(gf.GamformulaWarning, match="of 1,500 rows"):
            tables.append(fit.add1(["gappy", "k"]))
    close(*tables, 1e-6)


def test_fits_of_other_responses_are_not_compared():
    frame = halved(DATA)
    with pytest.raises(gf.GamformulaError, match="different responses"):
        gf.anova(gf.lm("y ~ x", frame), gf.lm("z ~ x + g", frame))


@pytest.mark.parametrize(
    "tool",
    [
        lambda fit: fit.residuals("partial"),
        lambda fit: fit.influence(),
        lambda fit: fit.dfbeta(),
        lambda fit: fit.augment(),
        lambda fit: fit.robust("HC3"),
        lambda fit: fit.robust("HC2", cluster="k"),
        lambda fit: fit.confint("z", method="empirical"),
        lambda fit: fit.plot("autocorrelation"),
        lambda fit: fit.plot("diagnostics"),
        lambda fit: fit.step(),
        lambda fit: fit.bootstrap(5),
        lambda fit: fit.simulate(1),
        lambda fit: fit.cross_validate(),
        lambda fit: fit.save("never written", data=True),
    ],
)
def test_tools_that_need_the_rows_are_refused(pair, tool):
    with pytest.raises(gf.GamformulaError, match=r"rows in (one place|memory)"):
        tool(pair[0])


def test_a_cox_fit_refuses_too():
    fit = gf.coxph("Surv(time, case) ~ z + strata(g)", halved(DATA))
    for tool in (lambda: fit.concordance, fit.basehaz, fit.zph):
        with pytest.raises(gf.GamformulaError, match="Dask"):
            tool()


@pytest.mark.parametrize(
    ("function", "formula", "keywords", "reason"),
    [
        (gf.gam, "y ~ lo(x)", {}, "neighbours"),
        (gf.glm, "case ~ x", {"family": "binomial", "firth": True}, "Firth"),
        (gf.lm, "y ~ x", {"weights": DATA.w}, "column name"),
        (gf.lm, "y ~ x", {"algorithm": "backfit"}, "every row"),
        (gf.lm, "y ~ v", {"env": {"v": DATA.x}}, "Make it a column"),
        (gf.lm, "y ~ rank(x)", {}, "one partition at a time"),
        (gf.lm, "y ~ x", {"weights": "cumsum(w)"}, "one partition at a time"),
        (gf.coxph, "Surv(time, case) ~ x", {"ties": "exact"}, "exact.*add strata"),
        (gf.coxph, "Surv(time, case) ~ tv(x, 2)", {}, "tv.*add strata"),
        (gf.coxph, "Surv(time, case) ~ x", {"id": "set"}, "id= cannot"),
        (gf.coxph, "Surv(time, case) ~ x + (1 | k)", {}, "rows in memory"),
        (gf.coxph, "Surv(time, 0 * case) ~ x + strata(g)", {}, "no event"),
        (gf.glmer, "case ~ (1 | g) + (1 | k)", {"family": "binomial"}, "rows in memory"),
        (gf.rq, "y ~ x", {}, "cannot fit a Dask"),
        (gf.survreg, "Surv(time, 0 * case) ~ x", {}, "no events"),
        (gf.polr, "ordered(k) ~ x", {"weights": "as.numeric(k != 1)"}, "weight 0 where"),
        (gf.survfit, "Surv(time, case) ~ g + cluster(k)", {}, "follow subjects"),
        (gf.survfit, "Surv(time, case) ~ g", {"weights": DATA.w}, "column name"),
    ],
)
def test_what_cannot_be_distributed_is_refused(function, formula, keywords, reason):
    with pytest.raises(gf.GamformulaError, match=reason):
        function(formula, halved(DATA), **keywords)


def test_predictions_are_lazy(pair):
    calls = []
    frame = cut_up(DATA.assign(z=DATA.gappy)).map_partitions(
        lambda part: (calls.append(1), part)[1]
    )
    calls.clear()
    for fit in pair:
        lazy = fit.predict(frame, "response")
        assert isinstance(lazy, dd.Series) and not calls
    expected = pair[1].predict(DATA.assign(z=DATA.gappy), "response")
    pd.testing.assert_series_equal(lazy.compute(), expected)
    wide = pair[0].predict(cut_up(DATA), se_fit=True, interval="confidence").compute()
    close(wide, pair[1].predict(DATA, se_fit=True, interval="confidence"), 1e-7)


def test_the_fitted_rows_are_predicted_lazily():
    found, expected = (gf.lm("y ~ gappy", d, subset="k > 0") for d in (cut_up(DATA), DATA))
    pd.testing.assert_series_equal(found.predict().compute(), expected.fitted)
    assert str(found.summary()).splitlines()[-1] == str(expected.summary()).splitlines()[-1]


def test_a_cox_fit_predicts_lazily():
    formula = "Surv(time, case) ~ z + strata(g)"
    found, expected = (gf.coxph(formula, d) for d in (halved(DATA), DATA))
    lazy = found.predict(halved(DATA), "risk", reference="sample")
    close(lazy.compute(), expected.predict(DATA, "risk", reference="sample"))


def test_a_fit_is_small_and_can_be_saved(pair, tmp_path):
    pair[0].save(tmp_path / "fit")
    assert len(pickle.dumps(pair[0])) < 20_000
    for back in (gf.load(tmp_path / "fit"), pickle.loads(pickle.dumps(pair[0]))):
        assert str(back.summary()) == str(pair[0].summary())
        assert back.predict(DATA).equals(pair[0].predict(DATA))


def test_categories_may_differ_between_partitions():
    frame = cut_up(DATA).astype({"g": "category"})
    formula = "y ~ g + z:as.numeric(g)"
    same_fit(gf.lm(formula, frame), gf.lm(formula, DATA.astype({"g": "category"})))


def graded(*orders):
    """Partitions that each know only some grades."""
    parts = [
        DATA[30 * at : 30 * at + 30].assign(o=pd.Categorical(np.resize(own, 30), own, ordered=True))
        for at, own in enumerate(orders)
    ]
    return dd.from_map(lambda at: parts[at], range(len(parts)), meta=parts[0][:0]), pd.concat(parts)


@pytest.mark.parametrize("first", [["lo", "hi"], ["mid", "hi"], ["hi"]])
def test_ordered_categories_keep_their_order(first):
    frame, whole = graded(first, ["lo", "mid"], ["mid", "hi"])
    whole["o"] = pd.Categorical(whole.o.astype(str), ["lo", "mid", "hi"], ordered=True)
    close(gf.lm("y ~ o", frame).coef, gf.lm("y ~ o", whole).coef)


@pytest.mark.parametrize("second", [["hi", "lo"], ["lo", "mid"]])
def test_an_order_is_never_guessed(second):
    with pytest.raises(gf.GamformulaError, match="do not settle the order"):
        gf.lm("y ~ o", graded(["lo", "hi"], second)[0])


def test_a_partition_may_have_no_trials():
    d = DATA.assign(lost=DATA.w)
    d.loc[400:899, ["case", "lost"]] = 0
    formula = "cbind(case, lost) ~ x"
    same_fit(*(gf.glm(formula, each, family="binomial") for each in (cut_up(d), d)))
    with pytest.raises(gf.GamformulaError, match="no row of any weight"):
        gf.glm(formula, cut_up(d.assign(case=0, lost=0)), family="binomial")


def test_terms_are_drawn(pair):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    ours, theirs = (fit.plot(ax=row) for fit, row in zip(pair, figure.subplots(2, 3), strict=True))
    close(np.ravel(ours)[0].lines[0].get_xydata(), np.ravel(theirs)[0].lines[0].get_xydata(), 1e-6)


@pytest.mark.filterwarnings("ignore:.*which is in the response")
def test_separation_is_reported():
    with pytest.warns(gf.GamformulaWarning, match="does not exist"):
        fit = gf.glm("I(x > 1) ~ x", halved(DATA), family="binomial")
    assert not fit.estimate_exists


@pytest.mark.parametrize(("share", "once"), [(0.3, True), (0, False)])
def test_partitions_are_read_again_only_if_they_do_not_fit(monkeypatch, share, once):
    monkeypatch.setattr(passes, "KEPT_SHARE", share)
    reads = []
    frame = dd.from_map(lambda _: (reads.append(1), DATA)[1], [0], meta=DATA.iloc[:0])
    fit = gf.glm("case ~ x + g", frame, family="binomial")
    close(fit.drop1(), gf.glm("case ~ x + g", DATA, family="binomial").drop1(), 1e-6)
    assert len(reads) == 2 if once else len(reads) > 8


class TestBeyondTheSketch:
    @pytest.fixture(autouse=True)
    def small_sketch(self, monkeypatch):
        monkeypatch.setattr(sketch, "SKETCH_ROWS", 200)

    def test_rare_levels_are_found(self):
        d = DATA.copy()
        d.loc[[7, 1203], "k"], d.loc[1400, "g"] = [20, 40], "rare"
        d.loc[[9, 10], ["k", "gappy"]] = [[15, 0.5], [16, np.nan]]
        formula = "y ~ factor(k) + g + gappy"
        same_fit(gf.lm(formula, cut_up(d)), gf.lm(formula, d))

    def test_rare_cells_of_a_random_effect_are_found(self):
        formula = "y ~ s(g, factor(set %% 20), bs='re')"
        found, expected = (gf.gam(formula, d) for d in (halved(DATA), DATA))
        close(found.predict(DATA), expected.predict(DATA), 1e-6)

    def test_a_subset_that_the_sample_misses_is_explained(self):
        with pytest.raises(gf.GamformulaError, match="filter the Dask frame"):
            gf.lm("y ~ factor(k)", halved(DATA), subset="abs(z) < 0.003")
        with pytest.raises(gf.GamformulaError, match="unknown") as caught:
            gf.lm("y ~ unknown", halved(DATA), subset="z > 0")
        assert "sample" not in str(caught.value)

    def test_means_and_extremes_are_exact(self):
        formula = "y ~ scale(gappy) + I((z - mean(z)) / sd(z)) + cut(x, 4) + I(k / max(k))"
        same_fit(gf.lm(formula, cut_up(DATA)), gf.lm(formula, DATA))

    @pytest.mark.parametrize(
        "term", ["I(x > median(x))", "scale(log(x))", "I(x / sum(x))", "cut(x * z, 3)"]
    )
    def test_a_sampled_value_never_stands_for_a_summary(self, term):
        with pytest.raises(gf.GamformulaError, match="depends on all 1,500 rows"):
            gf.lm(f"y ~ {term}", halved(DATA))

    def test_knots_are_near_the_quantiles_and_the_same_in_every_model(self):
        fits = [gf.lm(f"y ~ ns(x, 4){more}", cut_up(DATA)) for more in ("", " + z + gappy + g")]
        (knots, ends), (again, _) = (
            model_of(fit).recipe.memory.states["ns(x, 4)"][0] for fit in fits
        )
        assert np.array_equal(knots, again) and list(ends) == [DATA.x.min(), DATA.x.max()]
        ranks = (DATA.x.to_numpy()[:, None] < knots).mean(axis=0)
        assert np.abs(ranks - [0.25, 0.5, 0.75]).max() < 4 * 0.5 / 200**0.5
        given = gf.lm("y ~ ns(x, knots=knots)", DATA, env={"knots": knots})
        close(fits[0].coef, given.coef)

    def test_polynomials_give_the_same_fit(self):
        found, expected = (gf.lm("y ~ poly(x, 3)", d) for d in (halved(DATA), DATA))
        close(found.predict(DATA), expected.fitted)
        close(found.se.iloc[1:], expected.se.iloc[1:], 0.25)

    def test_sets_that_the_sample_breaks_are_whole(self):
        formula = "case ~ x + z + strata(set)"
        same_fit(gf.clogit(formula, halved(DATA)), gf.clogit(formula, DATA))

    @pytest.mark.parametrize(
        ("column", "value", "keywords", "message"),
        [
            ("count", -1, {}, "-1 in row 1234.*partition 5"),
            ("w", -1, {"weights": "w"}, "negative in row 1234"),
            ("z", np.inf, {}, "infinite in row 1234"),
            ("z", np.nan, {"na_action": "fail"}, "missing in row 1234"),
        ],
    )
    def test_every_partition_is_checked(self, column, value, keywords, message):
        d = DATA.copy()
        d.loc[1234, column] = value
        with pytest.raises(gf.GamformulaError, match=message):
            gf.glm("count ~ z", cut_up(d), family="poisson", **keywords)

    def test_doubts_from_any_partition_are_told_once(self):
        d = DATA.astype({"count": float})
        d.loc[[500, 1234], "count"] = 1.5
        with pytest.warns(gf.GamformulaWarning, match="not whole numbers") as caught:
            gf.glm("count ~ z", cut_up(d), family="poisson")
        assert len(caught) == 1


def run_on_a_cluster(folder, seconds=240):
    """Run on_a_cluster.py. It and its workers end here, whether or not it finishes in time."""
    psutil = pytest.importorskip("psutil")
    command = [sys.executable, on_a_cluster.__file__, str(folder), str(seconds - 5)]
    env = os.environ | {"PYTHONPATH": str(Path(gf.__file__).parents[1])}
    deadline = time.monotonic() + seconds
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log, env=env) as child,
    ):
        try:
            while child.poll() is None and time.monotonic() < deadline:
                if (folder / "found").exists():
                    return pickle.loads((folder / "found").read_bytes())
                time.sleep(0.1)
        finally:
            with suppress(psutil.NoSuchProcess):
                own = psutil.Process(child.pid)
                own.suspend()  # Or it would restart the workers.
                for process in (*own.children(recursive=True), own):
                    with suppress(psutil.NoSuchProcess):
                        process.kill()
    pytest.fail(f"The cluster failed or stalled:\n{(folder / 'log').read_text()}")


def test_on_a_cluster_that_loses_a_worker(tmp_path):
    pytest.importorskip("distributed")
    cut_up(DATA, (0, 400, 900)).to_parquet(tmp_path / "rows")
    found = run_on_a_cluster(tmp_path)
    expected = gf.gam(on_a_cluster.SMOOTH, DATA, family="binomial")
    assert found["results lost"] > 0 and found["passes"] > 3
    close(found["smooth"], on_a_cluster.figures(expected))
    close(found["sets"], on_a_cluster.figures(gf.clogit(on_a_cluster.SETS, DATA)))
    assert len(found["room"]) == 2 and min(found["room"]) > 0
    for name, job in on_a_cluster.jobs(gf).items():
        assert found["kills", name] == 1, name
        close(found[name], job(DATA), 1e-6)
    close(found["predicted"], expected.predict(DATA), 1e-7)
    close(found["restarted"], expected.anova(), 1e-6)
    close(found["drop1"], expected.drop1(), 1e-6)
