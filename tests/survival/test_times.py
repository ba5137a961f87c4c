"""Times as arguments, and the numbers under a plot."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import gamformula as gf

VETERAN, HEART = gf.datasets.load("veteran"), gf.datasets.load("heart")
TIMED = VETERAN.assign(time=pd.to_timedelta(VETERAN.time, "D"))


@pytest.mark.parametrize(
    "days",
    [
        lambda n: n,
        lambda n: pd.to_timedelta(n, "D"),
        lambda n: pd.Series(pd.to_timedelta(n, "D")),
        lambda n: 24 * np.array(n, "timedelta64[h]"),
        lambda n: [datetime.timedelta(days=k) for k in n],
        lambda n: [np.timedelta64(k, "D") for k in n],
    ],
)
def test_durations(days):
    # R: m <- survfit(Surv(time, status) ~ 1, veteran); summary(m, times = c(50, 100), rmean = 70)
    curve = gf.survfit("Surv(time, status) ~ 1", TIMED)
    assert_allclose(curve.at(days([50, 100]))["surv"], [0.6193320062, 0.4179945072])
    assert_allclose(curve.restricted_mean(days([70])[0])["mean"], 49.6711642)
    assert len(gf.survsplit("Surv(time, status) ~ karno", TIMED, cut=days([50, 100]))) == 274
    predicted = gf.coxph("Surv(time, status) ~ karno", TIMED).survfit({"karno": 60})
    assert_allclose(predicted.at(days([50]))["surv"], 0.6456928277, 1e-6)


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_dates(zone):
    origin, formula = pd.Timestamp("2001-03-04", tz=zone), "Surv(start, stop, event) ~ surgery"
    dated = HEART.assign(**{k: origin + pd.to_timedelta(HEART[k], "D") for k in ("start", "stop")})
    day = origin + pd.Timedelta(days=100)
    found, want = gf.survfit(formula, dated).at(day), gf.survfit(formula, HEART).at(100)
    assert_allclose(found[["surv", "n_risk"]], want[["surv", "n_risk"]])
    split = gf.survsplit(formula, dated, cut=day)
    assert_array_equal(split["episode"], gf.survsplit(formula, HEART, cut=100)["episode"])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (datetime.date(2020, 1, 1), "is a date"),
        *((x, "finite") for x in ("soon", None, [], pd.NaT, {})),
    ],
)
def test_what_is_no_time_is_refused(given, message):
    with pytest.raises(gf.GamformulaError, match=f"times .*{message}"):
        gf.survfit("Surv(time, status) ~ 1", TIMED).at(given)


def test_splitting_leaves_out_rows_that_stop_at_their_start():
    data = {"a": [0, 4, 1], "b": [3, 4, 2], "d": [1, 1, 0]}
    with pytest.warns(gf.GamformulaWarning, match="equals the start time in row 1"):
        split = gf.survsplit("Surv(a, b, d) ~ 1", data, cut=2)
    assert split[["a", "b", "d"]].to_numpy().tolist() == [[0, 2, 0], [2, 3, 1], [1, 2, 0]]


@given(st.lists(st.tuples(*[st.integers(1, 6)] * 3, st.booleans()), min_size=1, max_size=12))
def test_the_rows_under_observation_are_those_that_have_entered_and_not_left(rows):
    start, length, weights, event = np.array(rows).T
    data = {"a": start, "b": start + length, "d": event}
    [curve] = gf.survfit("Surv(a, b, d) ~ 1", data, weights=weights).curves
    times = np.arange(0, 14, 0.5)
    inside = (start < times[:, None]) & (times[:, None] <= start + length)
    first = (start == times[:, None]) & (start == start.min())
    assert_array_equal(curve.under_observation(times), (inside | first) @ weights)


def counts_under(ax):
    return {text.xy[0]: int(text.get_text()) for text in ax.texts if text.get_text().isdigit()}


def test_numbers_at_risk_allow_for_late_entry_and_follow_the_limits():
    pytest.importorskip("matplotlib")
    data = {"a": [0, 0, 35, 35, 70], "b": [10, 50, 60, 90, 100], "d": 1}
    ax = gf.survfit("Surv(a, b, d) ~ 1", data).plot()
    assert counts_under(ax) == {0: 2, 20: 1, 40: 3, 60: 2, 80: 2, 100: 1}
    ax.set_xlim(20, 45)
    assert counts_under(ax) == {20: 1, 25: 1, 30: 1, 35: 1, 40: 3, 45: 3}
    ax.set_xticks([5, 55, 95])
    ax.set_xlim(0, 60)
    assert counts_under(ax) == {5: 2, 55: 2}
    assert ax.get_xlim() == (0, 60)


def test_limits_set_before_drawing_are_kept():
    ax = pytest.importorskip("matplotlib.pyplot").subplots()[1]
    ax.set_xlim(100, 300)
    gf.survfit("Surv(time, status) ~ 1", VETERAN).plot(ax=ax)
    assert ax.get_xlim() == (100, 300)
    assert counts_under(ax)[100] == (VETERAN.time >= 100).sum()


@pytest.mark.parametrize("n", [500, 20_000])
def test_a_large_arm_keeps_its_censoring_marks(n):
    pytest.importorskip("matplotlib")
    time = np.append(np.linspace(1, 50, n), 100)
    marks = gf.survfit("Surv(t, d) ~ 1", {"t": time, "d": 0}).plot().lines[1].get_xdata()
    assert marks[-1] == 100
    assert np.diff(marks[:-1]).max() < 0.1
