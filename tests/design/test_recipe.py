"""New rows get the columns that they would have had in the fit, or an error."""

import dataclasses
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from gamformula.design.build import Specification, build, nodes_to_capture
from gamformula.design.environment import Environment, capture
from gamformula.errors import GamformulaError
from gamformula.formula.terms import parse_formula
from gamformula.tools.model_matrix import ns, poly

N = 57
_rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "y": _rng.uniform(1, 9, N),
        "x": _rng.uniform(1, 9, N),
        "n": _rng.integers(1, 4, N),
        "g": _rng.choice(list("abc"), N),
        "o": pd.Categorical(_rng.choice(list("lmh"), N), list("lmh"), ordered=True),
        "b": _rng.random(N) < 0.5,
        "day": pd.date_range("2020-01-01", periods=N, freq="3D"),
    }
)
ENV = {
    "both": lambda x: np.hstack([ns(x, 3), poly(np.log(x), 2)]),
    "powers": lambda x, k: x[:, None] ** np.arange(1, k + 1),
    "codes": lambda o: o.cat.codes,
    "merged": lambda g: g.replace({"c": "b"}),
    "month": lambda day: day.dt.month,
    "middle": lambda x: x.median(),
    "centred": lambda x: x - x.mean(),
    "thirds": lambda x: pd.qcut(x, 3, labels=False),
    "above": lambda x: x > x.median(),
    "lagged": lambda x: x.shift(1).fillna(0),
    "outside": _rng.normal(size=N),
    "knots": [3, 6],
    "d": FRAME,
    "np": np,
}


def fitted(text, frame=FRAME, env=ENV, **options):
    formula = parse_formula(text, frame.columns)
    environment = capture(nodes_to_capture(formula, frame, options.get("offset")), frame, env)
    made = build(Specification(formula, environment, specials=("strata",), **options), frame)
    return made, lambda new, **wanted: made.recipe.replay(new, environment, **wanted)


SIDES = [
    "ns(log(x), 3) + bs(y, 4) + poly(x, y, degree = 2) + poly(x, 2)",
    "I(scale(x)^2) + I(x - mean(x[b])) + I(x > median(x)) + cut(x, 3) + ns(scale(x), knots = 0)",
    "cut(x, quantile(x), include.lowest = TRUE) + I(x / length(x)) + ns(x, knots = knots)",
    "g * o + factor(n):b + interaction(g, n) + relevel(g, 'c') + C(g, sum)",
    "as.numeric(o) + I(o > 'l') + as.integer(factor(g)) + factor(n, labels = c('i', 'j', 'k'))",
    "I(n %in% n[1:3]) + c(5, 7, 9)[n] + day + I(day - min(day)) + months(day)",
    "both(x) + powers(y, 2) + codes(o) + merged(g) + month(day) + np.clip(x, 2, 5)",
    "I(x - middle(x)) + I(x - np.mean(x)) + I(x - mean(outside)) + I(x - mean(centred(x)))",
]


@pytest.mark.parametrize("side", SIDES)
@given(rows=st.lists(st.integers(0, N - 1), max_size=4))
def test_any_rows_get_their_fitted_columns(side, rows):
    made, replay = fitted(f"y ~ {side}")
    new = FRAME.iloc[rows, ::-1].astype({"o": object}).astype({"o": "category", "n": float})
    assert_allclose(replay(new).design.dense(), made.design.dense()[rows], atol=1e-12)


@pytest.mark.parametrize(
    "term",
    ["centred(x)", "thirds(x)", "above(x)", "lagged(x)", "rank(x)", "ns(rank(x), 2)", "I(1:57)"],
)
def test_what_depends_on_other_rows_is_fitted_but_not_replayed(term):
    _, replay = fitted(f"y ~ {term}")
    with pytest.raises(GamformulaError, match="cannot be computed for new rows"):
        replay(FRAME)


@pytest.mark.parametrize("term", ["outside", "I(x + outside)", "d$x", "d.x", "log(d['x'])"])
def test_a_callers_vector_is_never_reused_for_new_rows(term):
    _, replay = fitted(f"y ~ {term}")
    with pytest.raises(GamformulaError, match="variable outside the data"):
        replay(FRAME[::-1])


def test_new_data_may_supply_a_callers_vector_but_does_not_shadow_a_constant():
    _, replay = fitted("y ~ 0 + I(outside - centre)", env=ENV | {"centre": 2})
    assert_array_equal(replay(pd.DataFrame({"outside": [5], "centre": 99})).design.dense(), [[3]])


def test_missing_values_mark_their_own_rows():
    made, replay = fitted("y ~ ns(x, 2) + g + log(y) + offset(n)")
    new = FRAME[:5].astype({"n": float}).copy()
    new.loc[0, "x"], new.loc[1, "g"], new.loc[2, "n"], new.loc[3, "y"] = np.nan, None, np.nan, -1
    found = replay(new)
    assert_array_equal(found.complete, [0, 0, 0, 0, 1])
    assert_allclose(found.design.dense(), made.design.dense()[[4]])
    assert "log(y) has no value in row 3" in found.notes[0].text
    assert not replay(new.assign(x=None, g=np.nan)).complete.any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"g": "z"}, "g has a new level, 'z'"),
        ({"n": 7}, r"factor\(n\) has a new level, '7'"),
        ({"x": "heavy"}, "'x' held numbers.*'heavy'"),
        ({"x": pd.Timestamp("2020-01-01")}, "'x' held numbers.*dates"),
        ({"b": 2}, "'b' held TRUE and FALSE"),
        ({"day": 2020}, "'day' held dates"),
        ({"x": 0}, r"log\(x\) is infinite in rows 0, 1"),
    ],
)
def test_faults_in_new_rows_are_named(change, message):
    _, replay = fitted("y ~ log(x) + g + factor(n) + b + day")
    with pytest.raises(GamformulaError, match=message):
        replay(FRAME[:2].assign(**change))


def test_a_change_of_type_that_can_mean_only_one_thing_is_accepted():
    frame = FRAME.assign(k=FRAME.n.astype("category"))
    made, replay = fitted("y ~ k + b + day + n", frame)
    new = frame.assign(k=frame.n * 1.0, b=frame.b * 1, day=frame.day.astype(str), n=frame.k)
    assert_array_equal(replay(new).design.dense(), made.design.dense())


def test_an_absent_column_is_named():
    with pytest.raises(GamformulaError, match=r"no column 'x'\. Did you mean 'X'"):
        fitted("y ~ x")[1](pd.DataFrame({"X": [1]}))


def test_offsets_are_replayed_unless_given_as_values():
    found = fitted("y ~ offset(x)", offset="log(n)")[1](pd.DataFrame({"x": [1], "n": [2]}))
    assert_allclose(found.offset, [1 + math.log(2)])
    with pytest.raises(GamformulaError, match="offset= was given as values"):
        fitted("y ~ x", offset=FRAME.n)[1](FRAME)


def test_responses_and_strata_keep_their_fitted_coding():
    made, replay = fitted("Surv(y, b + 1) ~ x + strata(g, n)")
    censored = np.flatnonzero(~FRAME.b)[:3]
    found = replay(FRAME.iloc[censored], response=True, strata=True)
    assert_array_equal(found.response.status, [0, 0, 0])
    assert_array_equal(found.strata.codes, made.strata.codes[censored])
    assert made.recipe.columns == ("x", "g", "n")
    found = fitted("g ~ x")[1](FRAME[FRAME.g == "c"], response=True)
    assert (found.response.codes == 2).all()


def arrays_in(thing):
    if dataclasses.is_dataclass(thing):
        thing = [getattr(thing, field.name) for field in dataclasses.fields(thing)]
    if isinstance(thing, np.ndarray):
        assert thing.dtype.kind in "bif"
        yield thing
    elif isinstance(thing, dict | tuple | list):
        for part in thing.values() if isinstance(thing, dict) else thing:
            yield from arrays_in(part)
    else:
        assert isinstance(thing, bool | int | float | str | None)


@pytest.mark.parametrize("side", [*SIDES, "rank(x) + I(x * cumsum(y)) + outside"])
def test_a_recipe_is_plain_data_without_rows(side):
    recipe = fitted(f"y ~ {side}")[0].recipe
    assert all(max(array.shape, default=1) < 15 for array in arrays_in(recipe))
    assert pickle.loads(pickle.dumps(recipe)).names == recipe.names


def test_threads_do_not_share_what_they_learn():
    def columns(shift):
        frame = FRAME.assign(x=FRAME.x + shift)
        made, replay = fitted("y ~ both(x)", frame)
        return np.abs(replay(frame[:5]).design.dense() - made.design.dense()[:5]).max()

    with ThreadPoolExecutor(4) as pool:
        assert max(pool.map(columns, range(40))) < 1e-12


def test_an_empty_environment_replays_built_in_functions_only():
    made, _ = fitted("y ~ np.log(x) + ns(x, 2)")
    assert made.recipe.replay(FRAME, Environment()).complete.all()
    with pytest.raises(GamformulaError, match="your own function log"):
        fitted("y ~ log(x)", env={"log": np.log2})[0].recipe.replay(FRAME, Environment())
