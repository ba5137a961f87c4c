"""What needs sums across partitions equals the same in memory, which other tests hold to R."""

import numpy as np
import pandas as pd
import pytest
from fitting.on_a_cluster import figures
from fitting.test_partitioned import DATA, close, cut_up, dask, halved, same_fit
from hypothesis import given, settings
from hypothesis import strategies as st

import gamformula as gf
from gamformula import room
from gamformula.design import keys, passes, sketch
from gamformula.likelihoods import pooled_cox

# The first partition has only censored rows, the second one row, and the third no weight.
ROWS = DATA.copy()
ROWS.loc[:39, ["case", "cause"]], ROWS.loc[41:59, "w"] = 0, 0
CUTS = (40, 41, 60, 60)


@pytest.fixture(autouse=True)
def _quick_scheduler():
    with dask.config.set(scheduler="sync"):
        yield


def both(function, formula, cuts=CUTS, **keywords):
    return [function(formula, d, **keywords) for d in (cut_up(ROWS, cuts), ROWS)]


def same_table(found, expected, tolerance=1e-6):
    assert list(found.index) == list(expected.index)
    assert found.select_dtypes(exclude="number").equals(expected.select_dtypes(exclude="number"))
    close(found.select_dtypes("number"), expected.select_dtypes("number"), tolerance)


BOUNDED = 'Surv(time, ifelse(g == "a", 2, 1) * time, type="interval2")'
MODELS = {
    "survreg": (gf.survreg, "Surv(time, case) ~ gappy + strata(g)", {"weights": "w"}),
    "bounded": (gf.survreg, f"{BOUNDED} ~ s(x, 3)", {"dispersion": "~ z"}),
    "polr": (gf.polr, "ordered(grade) ~ I(x + 1e4) + z + I(2 * z)", {"weights": "w"}),
    "multinom": (gf.multinom, "factor(grade) ~ z", {"weights": "share * (1 + (g == 'a'))"}),
    "zeros": (gf.glm, "count ~ z", {"family": "negative_binomial", "zero": "~ x"}),
    "hurdle": (gf.glm, "count ~ g", {"family": "poisson", "hurdle": "~ z", "weights": "w"}),
    "spread": (gf.glm, "y ~ g", {"dispersion": "~ x", "weights": "w"}),
    "beta": (gf.glm, "I(share / 2) ~ z", {"family": "beta"}),
    "t": (gf.glm, "I(y^3) ~ z", {"family": "t"}),
    "tweedie": (gf.glm, "I(count * share) ~ z", {"family": gf.tweedie(None)}),
    "efron": (gf.coxph, "Surv(time, case) ~ I(x + 1e4) + g + gappy", {"weights": "w"}),
    "breslow": (gf.coxph, "Surv(entry, time, case) ~ s(x, 3)", {"ties": "breslow"}),
    "sampled": (gf.coxph, "Surv(time + share, case) ~ z + offset(x)", {"weights": "share"}),
    "cause": (gf.coxph, "Surv(time, factor(cause)) ~ z", {"cause": "2"}),
    "cluster": (gf.coxph, "Surv(time, case) ~ z + cluster(site * sign(gappy))", {}),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_equals_the_one_in_memory(name, monkeypatch, tmp_path):
    monkeypatch.setattr(sketch, "SKETCH_ROWS", 2000 if "s(x" in MODELS[name][1] else 200)
    monkeypatch.setattr(pooled_cox, "TIED_AT_ONCE", 100)
    found, expected = both(*MODELS[name][:2], **MODELS[name][2])
    # A start from a sample takes another path, which ends within the solver's tolerance.
    close(figures(found), figures(expected), 1e-7)
    assert repr(found) == repr(expected)
    found.save(tmp_path / "fit")
    close(gf.load(tmp_path / "fit").summary().tests, expected.summary().tests, 1e-6)
    for lazy, whole in ((found.fitted, expected.fitted), (found.residuals(), expected.residuals())):
        computed = lazy.compute()
        assert computed.index.equals(whole.index)
        close(computed, whole, 1e-6)


@settings(max_examples=6)
@given(
    st.lists(st.integers(0, 120), max_size=5).map(sorted), st.sampled_from(["time", "site", "x"])
)
def test_any_partitioning_gives_the_same_answers(cuts, order):
    rows = DATA.iloc[:120].sort_values(order)

    def answers(d):
        cox = gf.coxph("Surv(entry, time, case) ~ z + cluster(site)", d, weights="w")
        curve = gf.survfit("Surv(entry, time, case) ~ 1", d, weights="share").table
        ordered = gf.polr("ordered(grade) ~ z", d)
        return [*cox.coef, *cox.se, *curve.surv, *curve.std_err, *ordered.se, ordered.loglik]

    close(answers(cut_up(rows, cuts)), answers(rows), 1e-7)


def test_risks_too_far_apart_for_one_shift_are_summed_in_layers():
    formula = (
        "Surv(entry + 1000 * k, time %% 50 + entry + 1000 * k + 1, case) ~ z + offset(300 * k)"
    )
    same_fit(*both(gf.coxph, formula, cuts=[700]))


@pytest.mark.parametrize("name", ["polr", "efron"])
def test_terms_are_tested_and_profiled(name):
    fits = both(*MODELS[name][:2], cuts=[700], **MODELS[name][2])
    same_table(*(fit.drop1() for fit in fits))
    same_table(*(fit.confint(1) for fit in fits))


@pytest.mark.parametrize(
    ("function", "formula", "keywords"),
    [
        (gf.lmer, "varied ~ g + (z | site)", {"weights": "w"}),
        (gf.lmer, "varied ~ gappy + (1 | g) + (1 | site)", {"reml": False}),
        (gf.glmer, "I(varied > 0) ~ z + (1 | site)", {"family": "binomial", "n_agq": 3}),
    ],
)
def test_mixed_models(function, formula, keywords, monkeypatch):
    monkeypatch.setattr(sketch, "SKETCH_ROWS", 200)
    found, expected = both(function, formula, cuts=[40, 40], **keywords)
    close(
        [*found.coef, *found.se, found.loglik],
        [*expected.coef, *expected.se, expected.loglik],
        1e-6,
    )
    same_table(found.var_corr, expected.var_corr)
    same_table(found.ranef()["site"], expected.ranef()["site"])
    assert f"Number of obs: {expected.nobs:,}" in str(found.summary())
    with pytest.raises(gf.GamformulaError, match="rows in memory"):
        found.robust(cluster="k")


def test_a_mixed_model_is_tested_and_profiled():
    fits = both(gf.lmer, "varied ~ z + g + (1 | site)", cuts=[700])
    same_table(*(fit.anova() for fit in fits))
    same_table(*(fit.confint(["z", "sd_(Intercept)|site"]) for fit in fits))
    same_table(*(gf.anova(fit.update(". ~ . - g"), fit) for fit in fits))


@pytest.fixture(scope="module")
def domain():
    options = {"family": "binomial", "weights": "w", "subset": "site > 3"}
    with dask.config.set(scheduler="sync"):
        return both(gf.glm, "case ~ z * g + gappy", cuts=[1, 1, 700], **options)


@pytest.mark.parametrize(
    ("design", "shuffled"),
    [
        ({"cluster": "site"}, True),
        ({"cluster": "~ site + set", "kind": "HC1"}, False),
        ({"cluster": "~ g:site"}, False),
        ({"strata": "k", "cluster": "site", "fpc": "frame"}, True),
        ({"strata": ["g", "k"]}, False),
    ],
)
def test_clustered_and_survey_errors(domain, design, shuffled, monkeypatch):
    monkeypatch.setattr(keys, "ONE_WORKER", 0 if shuffled else np.inf)
    found, expected = (fit.robust(**design) for fit in domain)
    close(found.vcov, expected.vcov, 1e-7)
    assert found.df_residual == expected.df_residual
    assert str(found.summary()).splitlines()[-1] == str(expected.summary()).splitlines()[-1]


def test_matched_sets_are_the_units_of_a_sandwich():
    close(*(fit.robust().se for fit in both(gf.clogit, "case ~ z + strata(set)", cuts=[700])))


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"cluster": "k %/% 2"}, "Make k%/%2 a column"),
        ({"cluster": ROWS.k}, "must name columns"),
        ({"cluster": "sight"}, "sight, which is not a column"),
        ({"strata": "gappy"}, "strata= is missing in rows"),
        ({"strata": "g", "fpc": "frame"}, "varies in stratum"),
        ({"strata": "g", "cluster": "g"}, "only one sampling unit"),
    ],
)
def test_a_bad_design_is_explained(domain, design, message):
    with pytest.raises(gf.GamformulaError, match=message):
        domain[0].robust(**design)


@pytest.mark.parametrize(
    "tool",
    [
        lambda fit: fit.effects("z", at=[0, 1], average=True),
        lambda fit: fit.contrast({"g": "a"}, {"g": "b"}, type="ratio", average=True),
        lambda fit: fit.slopes("z", by="g", average=True),
    ],
)
def test_averages(domain, tool):
    same_table(*map(tool, domain))


def test_averages_and_predictions_of_survival_and_of_levels():
    fits = both(gf.survreg, "Surv(time, case) ~ z + x", cuts=[700], weights="w")
    options = {"type": "survival", "times": [10, 40], "average": True}
    same_table(*(fit.contrast({"z": 1}, {"z": 0}, **options) for fit in fits))
    close(fits[0].predict(type="quantile").compute(), fits[1].predict(type="quantile"))
    fits = both(gf.polr, "ordered(grade) ~ z + x", cuts=[700])
    same_table(*(fit.effects("z", at=[0], average=True) for fit in fits))
    pd.testing.assert_series_equal(fits[0].predict().compute(), fits[1].predict())


def test_residuals_are_lazy_and_join_the_frame():
    reads = []
    frame = halved(ROWS).map_partitions(lambda part: (reads.append(len(part)), part)[1])
    found, expected = (gf.lm("y ~ gappy", d, na_action="exclude") for d in (frame, ROWS))
    reads.clear()
    lazy = frame.assign(left=found.residuals())
    assert not any(reads)
    close(lazy.compute().left, expected.residuals())


@pytest.mark.parametrize(
    ("formula", "keywords"),
    [
        ("Surv(time, case) ~ g + I(gappy > 0)", {"weights": "w"}),
        ("Surv(entry, time, case) ~ k", {"weights": "share", "start_time": 5}),
        ("Surv(time, factor(cause)) ~ site", {"subset": "z > 0"}),
        ("Surv(entry, time, factor(cause)) ~ 1", {"weights": "share"}),
    ],
)
def test_curves(formula, keywords, monkeypatch):
    monkeypatch.setattr(sketch, "SKETCH_ROWS", 50)
    found, expected = both(gf.survfit, formula, **keywords)
    assert repr(found) == repr(expected)
    same_table(found.table, expected.table, 1e-8)
    same_table(found.restricted_mean(30), expected.restricted_mean(30), 1e-8)


V1 = "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"
V2 = "memory.max", "memory.current", "inactive_file"


@pytest.mark.parametrize("names", [V1, V2])
def test_a_container_limits_what_is_held_and_summed(names, monkeypatch, tmp_path):
    for name, text in zip((*names[:2], "memory.stat"), (9e4, 6e4, f"{names[2]} 1e4"), strict=True):
        (tmp_path / name).write_text(str(text))
    monkeypatch.setattr(room, "_CGROUPS", [(tmp_path, *names)])
    assert passes.free_memory() == [4e4]
    reads = []
    frame = halved(ROWS).map_partitions(lambda part: (reads.append(names), part)[1])
    close(gf.lm("y ~ z", frame).coef, gf.lm("y ~ z", ROWS).coef)
    assert len(reads) > 6
    for function in (gf.coxph, gf.survfit):
        with pytest.raises(gf.GamformulaError, match=r"distinct times.*Round the times"):
            function("Surv(time + share, case) ~ g", frame)
