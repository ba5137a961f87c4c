"""survfit, survdiff and survsplit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gamformula.datasets import load
from gamformula.errors import GamformulaError
from gamformula.survival.survdiff import survdiff
from gamformula.survival.survfit import survfit
from gamformula.survival.survsplit import survsplit

BY_SEX = "Surv(time, status) ~ sex"


def test_lung_curves():
    curves = survfit(BY_SEX, load("lung"))
    # summary(survfit(Surv(time, status) ~ sex, lung), times = c(0, 200, 600))
    at = curves.at([600, 0, 200]).query("group == 'sex=1'")
    assert at["n_risk"].tolist() == [138, 78, 13]
    assert at["n_event"].tolist() == [0, 54, 49]
    assert_allclose(at["std_err"], [0, 0.0417, 0.0353], atol=5e-5)
    assert_allclose(at[["lower", "upper"]], [[1, 1], [0.5309, 0.695], [0.09, 0.234]], atol=5e-4)
    # print(survfit(Surv(time, status) ~ sex, lung), rmean = 700)
    assert curves.quantile(0.5).loc["sex=2"].tolist() == [0.5, 426, 348, 550]
    assert_allclose(curves.restricted_mean(700)["se"], [18.8, 26.1], atol=0.05)
    assert "sex=1  138     112     270      212      310" in repr(curves)
    assert repr(pickle.loads(pickle.dumps(curves))) == repr(curves)


def test_a_curve_ends_with_its_follow_up():
    curves = survfit(BY_SEX, load("lung"))
    assert curves.at(1010)["group"].tolist() == ["sex=1"]
    assert curves.at(1010, extend=True)["n_risk"].tolist() == [2, 0]
    assert curves.at(5000).empty


def test_curves_agree_with_r(r):
    right, counting = "Surv(time, status) ~ ", "Surv(tstart, tstop, status) ~ "
    cases = [
        *[("lung", right + "sex", kind, 1, "1") for kind in ("plain", "logit", "arcsin")],
        ("lung", right + "sex + factor(ph.ecog)", "log", 1, "age / 60"),
        ("lung", right + "I(age > 60) + sex", "log-log", 2, "sex"),
        ("cgd", counting + "treat", "log", 2, "1"),
        ("cgd", counting + "treat + cluster(id)", "log", 1, "1"),
    ]
    calls = [
        f'survfit({formula}, transform({name}, w = {weights}), weights = w, conf.type = "{kind}", '
        f"stype = {stype}, conf.int = 0.9)"
        for name, formula, kind, stype, weights in cases
    ]
    calls = [call.replace(" + cluster(id)", ", cluster = id") for call in calls]
    answers = r(
        f"lapply(list({', '.join(calls)}), function(m) list(groups = trimws(names(m$strata)),"
        "median = quantile(m, 0.5)$quantile, table = with(summary(m), "
        "cbind(time, n.risk, n.event, n.event * 0, surv, std.err, lower, upper, cumhaz))))",
        lung=load("lung"),
        cgd=load("cgd"),
    )
    for (name, formula, kind, stype, weights), answer in zip(cases, answers, strict=True):
        estimator = ["kaplan-meier", "nelson-aalen"][stype - 1]
        curves = survfit(
            formula, load(name), weights=weights, conf_type=kind, estimator=estimator, level=0.9
        )
        table = curves.table.query("n_event > 0").drop(columns="group").assign(n_censor=0)
        assert list(curves.groups) == answer["groups"]
        assert_allclose(table, np.array(answer["table"], float), atol=1e-9, err_msg=formula)
        assert_allclose(curves.quantile(0.5)[["time"]], np.array(answer["median"], float))


def test_whole_weights_are_repeated_rows_and_zero_weights_none():
    lung = (
        load("lung").assign(w=lambda d: d["age"] % 3 * (d["ph.ecog"] != 3)).dropna(subset="ph.ecog")
    )
    formula = "Surv(time, status) ~ ph.ecog"
    repeated = survfit(formula, lung.loc[lung.index.repeat(lung["w"])])
    pd.testing.assert_frame_equal(survfit(formula, lung, weights="w").table, repeated.table)


def test_times_that_differ_by_rounding_are_tied():
    veteran, formula = load("veteran"), "Surv(time, status) ~ trt"
    blurred = veteran.assign(time=(veteran["time"] / 7 + veteran["age"]) - veteran["age"])
    assert_allclose(
        survfit(formula, blurred).table["surv"], survfit(formula, veteran).table["surv"]
    )
    assert_allclose(survdiff(formula, blurred).statistic, survdiff(formula, veteran).statistic)


def test_plots_draw_each_group():
    pytest.importorskip("matplotlib")
    curves = survfit(BY_SEX, load("lung"))
    assert {"138", "90"} <= {text.get_text() for text in curves.plot().texts}
    assert not curves.plot(at_risk=False).texts
    assert curves.plot("log-minus-log").get_xscale() == "log"


def test_log_rank_tests():
    # survdiff(Surv(time, status) ~ celltype + strata(trt), veteran)
    test = survdiff("Surv(time, status) ~ celltype + strata(trt)", load("veteran"))
    assert (round(test.statistic, 1), test.df) == (22.8, 3)
    assert_allclose(test.table.loc["celltype=adeno"], [27, 26, 16.4, 5.66, 7.12], rtol=2e-3)
    assert "on 3 degrees of freedom" in repr(test)
    # survdiff(Surv(time, status) ~ sex, lung, rho = 1)
    table = survdiff(BY_SEX, load("lung"), rho=1).table
    assert_allclose(table.loc["sex=1"], [138, 70.4, 55.6, 3.95, 12.7], rtol=2e-3)


def test_tests_agree_with_r(r):
    formula = "Surv(time, status) ~ sex + I(age > 65) + strata(inst)"
    calls = ", ".join(f"survdiff({formula}, lung, rho = {rho})" for rho in (0, 0.5, -1))
    answers = r(f"lapply(list({calls}), function(m) m[c('pvalue', 'var')])", lung=load("lung"))
    for rho, answer in zip((0, 0.5, -1), answers, strict=True):
        test = survdiff(formula, load("lung"), rho=rho)
        assert_allclose(test.p_value, answer["pvalue"])
        assert_allclose(test.variance, answer["var"])


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("lung", "Surv(time, status) ~ ."),
        ("heart", "Surv(start, stop, event) ~ age + id"),
        ("lung", "Surv(time / 2, status == 2) ~ age"),
    ],
)
def test_splits_agree_with_r(r, name, formula):
    call = f'survSplit({formula}, d, cut = c(180, 5, 50), episode = "episode")'
    answer = r(f"as.list({call})", d=load(name))
    split = survsplit(formula, load(name), cut=[180, 5, 50])
    assert list(split) == list(answer)
    assert_allclose(split.to_numpy(float).T, np.array(list(answer.values()), float))


def test_splitting_keeps_the_curve_the_types_and_the_labels():
    veteran = load("veteran").rename(index="p{}".format)
    split = survsplit("Surv(time, status) ~ celltype", veteran, cut=[30, 90], id="patient")
    assert split["celltype"].dtype == veteran["celltype"].dtype
    exposure = (split["time"] - split["tstart"]).groupby(split["patient"]).sum()
    assert_allclose(exposure[veteran.index], veteran["time"])
    whole = survfit("Surv(time, status) ~ celltype", veteran).at([40, 100])
    pieces = survfit("Surv(tstart, time, status) ~ celltype", split).at([40, 100])
    assert_allclose(pieces[["surv", "std_err"]], whole[["surv", "std_err"]])


def test_a_cut_at_a_rounded_time_makes_no_sliver():
    assert len(survsplit("Surv(t, s) ~ 1", {"t": [0.1 * 3], "s": [1]}, cut=0.3)) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: survfit("time ~ sex", d), "must be Surv"),
        (lambda d: survfit('Surv(time, status, type="left") ~ 1', d), "survreg"),
        (lambda d: survfit("Surv(time, status) ~ sex * age", d), "sex:age"),
        (lambda d: survfit("Surv(time, status) ~ s(age)", d), r"s\(age\)"),
        (lambda d: survfit("Surv(time, time + 1e-10, status) ~ 1", d), "rows 0, .*rounding"),
        (lambda d: survfit(BY_SEX, d, conf_type="loglog"), "log-log"),
        (lambda d: survfit(BY_SEX, d, level=95), "level"),
        (lambda d: survfit(BY_SEX, d).quantile(50), "50"),
        (lambda d: survfit(BY_SEX, d).at("soon"), "times"),
        (lambda d: survfit(BY_SEX, d).restricted_mean(-1), "tau"),
        (lambda d: survdiff("Surv(time, status) ~ strata(sex)", d), "grouping variable"),
        (lambda d: survdiff(BY_SEX + " + strata(sex)", d), "cannot be compared"),
        (lambda d: survdiff(BY_SEX, d.assign(status=0)), "no events"),
        (lambda d: survsplit("Surv(time - 5, status) ~ 1", d, cut=9), "row 56"),
        (lambda d: survsplit("Surv(time, status) ~ sx", d, cut=9), "'sex'"),
        (lambda d: survsplit("Surv(time, status) ~ .", d.assign(episode=1), cut=9), "episode"),
        (lambda d: survsplit(BY_SEX, d, cut=[np.nan]), "cut"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises(GamformulaError, match=message):
        call(load("lung"))
