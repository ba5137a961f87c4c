"""Aalen-Johansen curves, Gray's test and the weighted log-rank test."""

import pickle
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gamformula as gf
from gamformula.survival.recurrences import range_products

EVENT = 'factor(e, 0:3, c("censor", "ill", "well", "death"))'
HISTORY = f"Surv(a, b, {EVENT}) ~ "
COMPETING = "Surv(b, factor(e, 0:3)) ~ "
seeds = st.integers(0, 2**32 - 1)


def wanderers(seed, n=40, late=True):
    """Subjects who fall ill and recover until death or censoring, at tied times."""
    rng, rows = np.random.RandomState(seed), []
    for who in range(n):
        now, state = rng.randint(0, 3) * late, rng.choice(["well", "ill"])
        arm, w = who % 2, rng.uniform(0.5, 2)
        for _ in range(rng.randint(1, 5)):
            then, e = (
                now + rng.randint(1, 6),
                rng.choice([0, 1 + (state == "ill"), 3], p=[0.2, 0.5, 0.3]),
            )
            rows.append((who, now, then, e, state, arm, w, who // 3))
            now, state = then, {1: "ill", 2: "well"}.get(e, state)
            if e == 3:
                break
    frame = pd.DataFrame(rows, columns=["id", "a", "b", "e", "state", "arm", "w", "ward"])
    return frame.iloc[rng.permutation(len(frame))].reset_index(drop=True)


def competitors(seed, n=90, digits=1):
    rng = np.random.RandomState(seed)
    stop = (0.2 + rng.exponential(2, n)).round(digits)
    columns = {"a": (stop * rng.rand(n) * rng.randint(0, 2, n) * 0.7).round(3), "b": stop}
    columns |= {name: rng.randint(0, top, n) for name, top in [("e", 4), ("arm", 3), ("site", 2)]}
    return pd.DataFrame(columns).assign(
        w=rng.uniform(0.5, 2, n), id=range(n), count=1 + np.arange(n) % 3
    )


def test_curves_agree_with_r(r):
    cases = [
        ("many", HISTORY + "1", {"id": "id"}),
        ("many", HISTORY + "arm", {"id": "id", "weights": "w"}),
        ("many", HISTORY + "1", {"id": "id", "istate": "state"}),
        ("many", HISTORY + "1", {"id": "id", "start_time": 4}),
        ("level", HISTORY + "1", {"id": "id", "istate": "state", "weights": "w"}),
        ("level", HISTORY + "cluster(ward)", {"id": "id"}),
        ("once", COMPETING + "arm", {"weights": "w"}),
        ("once", COMPETING + "1", {"start_time": 1.05}),
        ("once", "Surv(a, b, factor(e)) ~ site", {"id": "id"}),
    ]
    frames = {"many": wanderers(1), "level": wanderers(2, late=False), "once": competitors(3)}
    calls = [
        f"survfit({formula.replace('cluster(ward)', '1, cluster = ward')}, data = {name}, "
        + ", ".join(f"{key.replace('_', '.')} = {value}" for key, value in keywords.items())
        + ")"
        for name, formula, keywords in cases
    ]
    answers = r(
        f"lapply(list({', '.join(calls)}), function(m) c(states = list(m$states), "
        "moves = list(unclass(m$transitions)), first = list(m$p0), "
        "mean = list(summary(m, rmean = 6)$table[, 'rmean']),"
        "summary(m, times = c(4.5, 6))[c('n.risk', 'pstate', 'std.err', 'lower', 'upper')]))",
        **frames,
    )
    for (name, formula, keywords), answer, call in zip(cases, answers, calls, strict=True):
        curves = gf.survfit(formula, frames[name], **keywords)
        at, means = curves.at([4.5, 6]), curves.restricted_mean(6)
        for j, state in enumerate(answer["states"]):
            own = at[at["state"] == state]
            for column in ("n.risk", "pstate", "std.err", "lower", "upper"):
                expected = np.array(answer[column], float)[:, j]
                known = np.isfinite(expected)
                found = own[column.replace(".", "_")][known]
                assert_allclose(found, expected[known], atol=1e-7, err_msg=f"{call} {column}")
            spent = np.reshape(answer["mean"], (len(curves.states), -1))
            expected = spent[j]
            if "istate" in keywords and name == "level":
                # R leaves out the time before the first move, so its means do not sum to 6.
                expected = expected + answer["first"][j] * (6 - spent.sum())
            assert_allclose(means["mean"][means["state"] == state], expected, err_msg=call)
        if "weights" not in keywords and "start_time" not in keywords:
            moves = np.array(answer["moves"])
            assert sorted(curves.transitions.sum()) == sorted(moves.sum(axis=0)), call


@settings(max_examples=8)
@given(seed=seeds, start_time=st.sampled_from([None, 2.5]), is_plain=st.booleans())
def test_errors_sum_the_squared_derivatives_in_the_weights(seed, start_time, is_plain):
    frame, h = wanderers(seed, 12), 1e-6
    formula = ("Surv(a, b, e == 1) ~ " if is_plain else HISTORY) + "arm + cluster(ward)"
    frame = pd.concat(
        [
            frame,
            pd.DataFrame(
                {"id": [20, 21], "a": 0, "b": 30, "e": 0, "arm": [0, 1], "w": 1.0, "ward": 0}
            ),
        ]
    )
    height = "surv" if is_plain else "pstate"

    def results(weights):
        curves = gf.survfit(formula, frame, id="id", weights=weights, start_time=start_time)
        tables = (
            curves.table,
            curves.restricted_mean(7.5),
            curves.contrast([3, 8]),
            curves.contrast(8, "rmst"),
        )
        pairs = [(height, "std_err"), ("mean", "se"), ("fit", "se_fit"), ("fit", "se_fit")]
        return np.hstack([table[list(pair)].T for table, pair in zip(tables, pairs, strict=True)])

    w, wards = frame["w"].to_numpy(), frame["ward"].to_numpy()
    value, error = results(w)
    slopes = [(results(w * (1 + h * (wards == ward)))[0] - value) / h for ward in range(4)]
    assert_allclose(error, np.linalg.norm(slopes, axis=0), atol=2e-5)


@given(seed=seeds)
def test_range_products_are_plain_products(seed):
    rng = np.random.RandomState(seed)
    steps = rng.normal(size=(rng.randint(1, 20), 2, 2))
    low, high = np.sort(rng.randint(0, len(steps) + 1, (2, 9)), axis=0)
    expected = [reduce(np.matmul, steps[a:b], np.eye(2)) for a, b in zip(low, high, strict=True)]
    assert_allclose(range_products(steps, low, high), expected, atol=1e-9)


def test_the_first_state_is_kaplan_and_meiers_curve():
    frame = competitors(4)
    states = gf.survfit(COMPETING + "arm", frame).table.query("state == '(s0)' and pstate > 0")
    plain = gf.survfit("Surv(b, e > 0) ~ arm", frame).table.query("surv > 0")
    assert_allclose(states[["pstate", "std_err"]], plain[["surv", "std_err"]], atol=1e-12)


def test_whole_weights_count_subjects():
    frame = competitors(5)
    repeated = frame.loc[frame.index.repeat(frame["count"])]
    formula, numbers = "Surv(a, b, factor(e)) ~ arm", ["n_risk", "pstate", "std_err"]
    weighted, plain = gf.survfit(formula, frame, weights="count"), gf.survfit(formula, repeated)
    assert_allclose(weighted.table[numbers], plain.table[numbers], atol=1e-9)
    assert_allclose(weighted.restricted_mean(3)["se"], plain.restricted_mean(3)["se"])
    for formula, cause in [
        (COMPETING + "arm", 2),
        ("Surv(a, b, e == 1) ~ arm + strata(site)", None),
    ]:
        test = gf.survdiff(formula, frame, weights="count", rho=1, cause=cause)
        assert_allclose(
            test.statistic, gf.survdiff(formula, repeated, rho=1, cause=cause).statistic
        )


def test_cutting_rows_changes_nothing():
    frame = competitors(6)
    pieces = gf.survsplit("Surv(b, factor(e)) ~ arm", frame, cut=[0.55, 2], id="who")
    whole = gf.survfit("Surv(b, factor(e)) ~ arm", frame)
    cut = gf.survfit("Surv(tstart, b, event) ~ arm", pieces, id="who")
    pd.testing.assert_frame_equal(cut.table, whole.table, atol=1e-9)
    assert cut.transitions.equals(whole.transitions)
    times = np.array([0, 0.55, 0.6, 2, 3])
    assert_allclose(
        cut.curves[0].under_observation(times), whole.curves[0].under_observation(times)
    )
    tests = (
        gf.survdiff("Surv(tstart, b, event) ~ arm", pieces, id="who", cause=1),
        gf.survdiff("Surv(b, factor(e)) ~ arm", frame, cause=1),
    )
    assert_allclose(tests[0].statistic, tests[1].statistic)
    with pytest.warns(gf.GamformulaWarning, match="join them with id="):
        gf.survfit("Surv(tstart, b, event) ~ arm", pieces)


def test_gray_tests_agree_with_cmprsk(r):
    frames = {"tied": competitors(7, digits=0).eval("b = b + 1"), "apart": competitors(8, digits=6)}
    cases = [(name, rho, by) for name in frames for rho in (0, 1) for by in ("0 * site", "site")]
    calls = [
        f"with({name}, cmprsk::cuminc(b, e, arm, {by}, rho = {rho})$Tests[, 'stat'])"
        for name, rho, by in cases
    ]
    answers = r(f"lapply(list({', '.join(calls)}), unname)", **frames)
    for (name, rho, by), answer in zip(cases, answers, strict=True):
        formula = f"{COMPETING}arm + strata({by})"
        found = [gf.survdiff(formula, frames[name], cause=c, rho=rho).statistic for c in (1, 2, 3)]
        assert_allclose(found, answer, err_msg=f"{name} {rho} {by}")


def test_a_robust_log_rank_test_is_the_robust_score_test(r):
    frame = competitors(9).assign(ward=lambda d: d["id"] // 4)
    formulas = [
        "Surv(b, e > 1) ~ factor(arm)",
        "Surv(a, b, e > 1) ~ factor(arm) + strata(site) + cluster(ward)",
    ]
    calls = (
        f"coxph({f}, d, weights = w, id = id, robust = TRUE, ties = 'breslow')$rscore"
        for f in formulas
    )
    answers = r(f"c({', '.join(calls)})", d=frame)
    assert_allclose([gf.survdiff(f, frame, weights="w").statistic for f in formulas], answers)


def test_every_printout_shows_the_censoring_level():
    frame = wanderers(1)
    curves = gf.survfit(HISTORY + "arm", frame, id="id")
    test = gf.survdiff(f"Surv(b, {EVENT}) ~ arm", competitors(1), cause="ill")
    for shown in (
        curves,
        curves.table,
        curves.at(3),
        curves.restricted_mean(),
        curves.contrast(3),
        curves.transitions,
        test,
    ):
        assert 'Censoring level: "censor"' in repr(shown)
    assert repr(pickle.loads(pickle.dumps(curves))) == repr(curves)


@pytest.mark.parametrize(
    ("start", "event", "message"),
    [
        (3, 1, "subject 7 overlap"),
        (6, 1, "subject 7 leave a gap"),
        (5, 3, "subject 7 go on after the state 'death'"),
    ],
)
def test_impossible_histories_name_the_subject(start, event, message):
    rows = {"id": [7, 8, 7], "a": [start, 0, 0], "b": [9, 4, 5], "e": [0, 1, event]}
    with pytest.raises(gf.GamformulaError, match=message):
        gf.survfit(HISTORY + "1", rows, id="id")


def test_doubtful_codings_warn():
    rows = {
        "id": [*range(20), 3],
        "a": [0] * 20 + [4],
        "b": [*range(1, 21), 9],
        "e": [1] * 20 + [0],
    }
    with pytest.warns(gf.GamformulaWarning, match="subject 3 go on after the state '1'"):
        gf.survfit("Surv(a, b, factor(e)) ~ 1", rows, id="id")
    with pytest.warns(gf.GamformulaWarning, match="'cancer', is taken as censoring"):
        gf.survfit("Surv(t, factor(e)) ~ 1", {"t": [1, 2], "e": ["cancer", "censored"]})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: gf.survfit("Surv(b, e) ~ 1", d), r"competing risks, write factor\(e\)"),
        (lambda d: gf.survfit("Surv(b, state) ~ 1", d), "with censoring first"),
        (lambda d: gf.survfit(COMPETING + "1", d, estimator="nelson-aalen"), "estimator="),
        (lambda d: gf.survfit("Surv(b, e > 0) ~ 1", d, istate="state"), "istate= needs a factor"),
        (lambda d: gf.survfit(HISTORY + "1", d, id="id", istate="arm"), "istate= is not the state"),
        (lambda d: gf.survfit(HISTORY + "1", d, id=d["id"].where(d["b"] > 2)), "id= is missing"),
        (lambda d: gf.survfit("Surv(b, e > 0) ~ 1", d, id="id"), "overlap"),
        (lambda d: gf.survfit(COMPETING + "arm", d, start_time=99), "has ended for arm=0, arm=1"),
        (lambda d: gf.survdiff(COMPETING + "arm", d), "cause must be one of '1', '2', '3'"),
        (lambda d: gf.survdiff(COMPETING + "arm", d, cause=0), "'0', is censoring"),
        (lambda d: gf.survdiff("Surv(b, e > 0) ~ arm", d, cause=1), "cause= needs a factor"),
        (lambda d: gf.survdiff(HISTORY + "arm", d, cause="ill", id="id"), "competing first events"),
        (lambda d: gf.survfit(COMPETING + "1", d).contrast(3), "only one curve"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises(gf.GamformulaError, match=message):
        call(wanderers(1))


def test_fine_and_grays_model_is_that_of_cmprsk(r):
    data = competitors(11, digits=6)
    expected = r(
        "m <- cmprsk::crr(d$b, d$e, cbind(d$w, d$site), failcode = 2, gtol = 1e-12); "
        "p <- predict(m, c(1, 1)); lapply(list(m$coef, m$var, p[sum(p[, 1] <= 2), 2]), as.numeric)",
        d=data,
    )
    fit = gf.crr(COMPETING + "w + site", data, cause="2")
    risk = fit.predict({"w": [1], "site": [1]}, type="incidence", times=2)
    for found, wanted in zip((fit.coef, fit.vcov, risk), expected, strict=True):
        assert_allclose(np.ravel(found), wanted, 1e-6)


def test_a_cox_model_of_every_transition_is_rs(r):
    data, formula = wanderers(12, 120, late=False), HISTORY + "w"
    expected = r(
        f"m <- coxph({formula}, d, id = id, ties = 'breslow'); "
        "s <- summary(survfit(m, data.frame(w = 1.5)), times = 5); "
        "list(names(coef(m)), unname(coef(m)), unname(sqrt(diag(vcov(m)))), c(s$pstate))",
        d=data.sort_values(["id", "a"]),
    )
    fit = gf.coxph(formula, data, id="id", ties="breslow")
    assert list(fit.coef.index) == expected[0]
    assert_allclose([fit.coef, fit.se], expected[1:3], 1e-6)
    assert_allclose(fit.survfit({"w": [1.5]}).at(5)["pstate"], expected[3], 1e-6)


def test_absolute_risks_are_those_of_rs_curves(r):
    data = competitors(13)
    expected = r(
        "s <- survfit(coxph(Surv(b, e > 1) ~ w + strata(site), d), data.frame(w = 1, site = 1)); "
        "c(summary(s, times = 2)[c('surv', 'std.err')], summary(s, rmean = 2)$table['rmean'])",
        d=data,
    )
    fit = gf.coxph("Surv(b, e > 1) ~ w + strata(site)", data)
    survival, mean = (
        fit.effects("w", at=1, given={"site": 1}, type=each, times=2).iloc[0]
        for each in ("survival", "rmst")
    )
    assert_allclose([survival["fit"], survival["se_fit"], mean["fit"]], list(expected.values()))
    each = fit.predict(data.assign(w=1), type="survival", times=2)
    assert_allclose(
        fit.effects("w", at=1, type="survival", times=2, average=True)["fit"], each.mean()
    )


@settings(max_examples=10)
@given(seeds)
def test_merged_rows_keep_the_follow_up_and_carry_each_value_forward(seed):
    data, rng = competitors(seed, 20, digits=3), np.random.RandomState(seed)
    visits = pd.DataFrame(
        {"id": np.arange(60) % 20, "day": rng.rand(60) * 3 * (np.arange(60) >= 20)}
    )
    rows = gf.tmerge("Surv(b, site) ~ arm", data, visits.assign(dose=visits.day), id="id", at="day")
    assert_allclose((rows.b - rows.tstart).groupby(rows.id).sum(), data.b)
    assert_allclose(rows.groupby("id").site.sum(), data.site)
    assert_allclose(rows.dose, rows.tstart)


def test_whole_weights_count_subjects_in_fine_and_grays_model():
    data = competitors(14)
    fit = gf.crr(COMPETING + "w", data, cause="1", weights="count", ties="breslow")
    repeated = fit.update(data=data.loc[data.index.repeat(data["count"])], weights=None)
    assert_allclose(fit.se, repeated.se, 1e-7)
    with pytest.raises(gf.GamformulaError, match="start_time"):
        fit.survfit({"w": [1]}, start_time=1)


def test_splitting_follow_up_does_not_move_a_standardised_risk():
    data = competitors(15)
    split = gf.survsplit("Surv(b, site) ~ w + arm + id", data, cut=[1, 2, 3])
    fits = (
        gf.coxph("Surv(b, site) ~ w + arm", data),
        gf.coxph("Surv(tstart, b, site) ~ w + arm", split, id="id"),
    )
    whole, parts = (
        fit.effects("arm", at=1, type="survival", times=2, average=True) for fit in fits
    )
    assert_allclose(parts, whole, 1e-7)
