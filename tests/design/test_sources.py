"""The same rows give the same fit, whichever library holds them."""

import datetime
import io
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import gamformula as gf

pa, pl = pytest.importorskip("pyarrow"), pytest.importorskip("polars")
dd = pytest.importorskip("dask.dataframe")

CARS, INFERT = gf.datasets.load("mtcars"), gf.datasets.load("infert")
SETS = {
    "case": INFERT.case.tolist(),
    "spontaneous": INFERT.spontaneous.tolist(),
    "id": [None, *(2**60 + k for k in INFERT.stratum.tolist()[1:])],
}
TABLES = {
    "dict": dict,
    "records": lambda d: [dict(zip(d, row, strict=True)) for row in zip(*d.values(), strict=True)],
    "arrow": pa.table,
    "polars": pl.DataFrame,
}


@pytest.mark.parametrize("kind", [*TABLES, "dask"])
def test_long_ids_stay_apart_beside_a_missing_one(kind):
    nullable = pd.DataFrame(SETS | {"id": pd.array(SETS["id"], "Int64")})
    data = dd.from_pandas(nullable, 3) if kind == "dask" else TABLES[kind](SETS)
    # R: clogit(case ~ spontaneous + strata(stratum), infert[-1, ])
    assert_allclose(gf.clogit("case ~ spontaneous + strata(id)", data).coef, 1.15934059, 1e-7)


@pytest.mark.parametrize("vector", [list, pa.array, pl.Series])
def test_long_ids_in_a_variable(vector):
    fit = gf.clogit("case ~ spontaneous + strata(key)", INFERT, env={"key": vector(SETS["id"])})
    assert_allclose(fit.coef, 1.15934059, 1e-7)


@given(
    st.lists(st.integers(2**62, 2**62 + 5), min_size=2, max_size=8, unique=True),
    st.sampled_from(list(TABLES)),
)
def test_each_long_id_is_a_level(ids, kind):
    found = gf.model_matrix("~ 0 + factor(id)", TABLES[kind]({"id": [*ids, None]}))
    assert list(found.columns) == [f"factor(id){key}" for key in sorted(ids)]


def test_ids_that_came_rounded_draw_a_warning():
    with pytest.warns(gf.GamformulaWarning, match="id names groups by floats"):
        gf.clogit("case ~ spontaneous + strata(id)", pd.DataFrame(SETS))


@pytest.mark.parametrize(("dtype", "value"), [(pl.UInt64, 2**64 - 1), (pl.Int128, 2**100)])
@pytest.mark.parametrize("first", [0, None])
def test_wide_integers_of_polars(dtype, value, first):
    data = pl.DataFrame({"x": [1, 2, 3], "id": pl.Series([first, value, value - 1], dtype=dtype)})
    assert gf.model_matrix("~ x", data).shape == (3, 2)
    assert gf.model_matrix("~ 0 + factor(id)", data).columns[-1] == f"factor(id){value}"


@pytest.mark.parametrize("dtype", [pl.Enum(["c", "a", "b"]), pl.Categorical])
def test_polars_categories_are_coded_alike_through_arrow(dtype):
    data = pl.DataFrame({"g": pl.Series(["b", "a", "c"], dtype=dtype)})
    direct = gf.model_matrix("~ g", data)
    assert set(direct.to_numpy().ravel()) == {0, 1}
    pd.testing.assert_frame_equal(gf.model_matrix("~ g", data.to_arrow()), direct)


def test_arrow_string_views():
    words = ["a", "b", None, "a"]
    views = pa.table({"g": pa.array(words, pa.string_view()), "y": [1.0, 2, 3, 5]})
    data = views.to_pandas(types_mapper=pd.ArrowDtype)
    assert gf.describe(data).categorical["count"].tolist() == [2, 1, 1]
    assert_allclose(gf.lm("y ~ g", data).coef, [3, -1])


def in_tokyo(day, hour):
    return datetime.datetime(2020, 1, day, hour, tzinfo=ZoneInfo("Asia/Tokyo"))


MOMENTS = [in_tokyo(day, hour) for day in (1, 2, 3) for hour in (1, 5)]
ZONED = {
    "pandas": pd.Series(MOMENTS),
    "object": pd.Series(MOMENTS, dtype=object),
    "dateutil": pd.Series(MOMENTS).dt.tz_convert("dateutil/Asia/Tokyo"),
    "offset": pd.Series(MOMENTS).dt.tz_convert("+09:00"),
}


@pytest.mark.parametrize("kind", [*ZONED, "polars", "arrow"])
def test_time_zones_are_kept_and_apply_to_new_text(kind, tmp_path):
    y = [1.0, 2, 4, 9, 3, 5]
    data = TABLES.get(kind, dict)({"y": y, "t": ZONED.get(kind, MOMENTS)})
    fit = gf.lm("y ~ format(t, '%H') + I(t - 18262)", data)
    assert fit.coef.index[1].endswith("05")
    fit.save(tmp_path / "fit")
    texts = ["2020-01-01 01:00", "2020-01-01T05:00+09:00", "2020-01-01T16:00Z"]
    assert_allclose(gf.load(tmp_path / "fit").predict({"t": texts}), fit.fitted[:3])


def test_text_with_an_offset_keeps_its_calendar_and_its_instant():
    data = {"s": ["2020-01-01T01:00+09:00", "2020-01-02 23:00"], "t": MOMENTS[:2]}
    found = gf.model_matrix("~ as.Date(s) + I(t > '2019-12-31T18:00Z')", data)
    assert_array_equal(found.iloc[:, 1:], [[18262, 0], [18263, 1]])


@pytest.mark.parametrize("term", ["f", "as.numeric(f)", "I(f == TRUE)", "I(!f)", "I(f * wt)"])
def test_object_booleans_on_dask(term):
    data = CARS.assign(f=pd.Series([None, *(CARS.am[1:] == 1)], dtype=object))
    lazy, fit = dd.from_pandas(data, 2), gf.lm(f"mpg ~ {term}", data)
    pd.testing.assert_series_equal(gf.lm(f"mpg ~ {term}", lazy).coef, fit.coef)
    assert_allclose(fit.predict(lazy).compute(), fit.predict(data))


def test_a_series_or_records_as_new_rows():
    data = CARS.assign(manual=CARS.am == 1, name=np.where(CARS.vs, "v", "s"))
    fit = gf.lm("mpg ~ wt + factor(cyl) + manual + name", data)
    pd.testing.assert_series_equal(fit.predict(data.iloc[3]), fit.predict(data[3:4]))
    records = data[:2].to_dict("records")
    del records[1]["wt"]
    assert_allclose(fit.predict(records), [fit.fitted[0], np.nan])
    with pytest.raises(gf.GamformulaError, match="to_frame"):
        fit.predict(data.wt)


def test_a_level_of_the_index_stands_for_a_column():
    data, formula = CARS.set_index(["cyl", "gear"]), "mpg ~ wt + factor(cyl)"
    fit, plain = (gf.lm(formula, d, weights="gear", subset="gear < 5") for d in (data, CARS))
    assert_allclose(fit.predict(data), plain.predict(CARS))
    assert_allclose(fit.robust(cluster="gear").se, plain.robust(cluster="gear").se)
    assert_allclose(fit.bootstrap(5, seed=1).se, plain.bootstrap(5, seed=1).se)
    assert_allclose(fit.effects("cyl"), plain.effects("cyl"))
    assert "cyl" not in data
    lazy = dd.from_pandas(CARS.set_index("cyl"), 2)
    assert_allclose(gf.lm(formula, lazy).coef, gf.lm(formula, CARS).coef)
    split = gf.survsplit("Surv(mpg, am) ~ cyl", data, cut=100)
    assert_array_equal(split["cyl"], CARS.cyl)


def test_a_column_wins_over_a_level_and_a_dot_leaves_levels_out():
    data = pd.DataFrame({"x": [1, 2]}, pd.MultiIndex.from_tuples([(7, 5), (8, 6)], names=[*"xz"]))
    assert gf.model_matrix("~ 0 + .", data).to_numpy().tolist() == [[1], [2]]


def test_two_levels_of_column_names_are_refused():
    with pytest.raises(gf.GamformulaError, match="MultiIndex"):
        gf.lm("mpg ~ wt", CARS.groupby("carb")[["mpg", "wt"]].agg(["mean", "max"]))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("y;x\n1;2\n", r"'y;x'.*sep=';'"),
        ("y\tx\n1\t2\n", r"sep='\\t'"),
        ("y x\n1 2\n", "sep=' '"),
        ("Trial,\n,\ny,x\n1,2\n", r"'Trial', 'Unnamed: 1'.*header=2\.$"),
        ("Trial\ny,x\n1,2\n", r"header=1\.$"),
        ("Trial\ny;x\n1;2\n", "header=1 and sep=';'"),
        ("Outcome,Dose\ny,x\n1,2\n", "second header row.*header=1"),
        ("1.5,2\n3,4\n", "header=None"),
        ("y,x ray\n1,2\n", r"are 'y', 'x ray'\.$"),
    ],
)
def test_a_missing_column_shows_those_read_and_the_cause(text, cause):
    data, fit = pd.read_csv(io.StringIO(text)), gf.lm("mpg ~ x", CARS.assign(x=CARS.wt))
    with pytest.raises(gf.GamformulaError, match=cause):
        gf.model_matrix("~ x", data, env={})
    with pytest.raises(gf.GamformulaError, match=cause):
        fit.predict(data)


@pytest.mark.parametrize(
    "term",
    [
        "poly(wt, 2, raw = {F})",
        "ns(wt, 2, intercept = {F})",
        "s(wt, k = 4, fx = {T})",
        "te(wt, hp, k = 3, fx = c({T}, {F}))",
        "factor(cyl, ordered = {T})",
    ],
)
def test_t_and_f_in_a_flag_are_truth_values_whatever_else_has_the_name(term):
    want = gf.model_matrix("~" + term.format(T="TRUE", F="FALSE"), CARS)
    for data, env in [(CARS.assign(T=CARS.hp, F=CARS.hp), {}), (CARS, {"T": 0, "F": 3.2})]:
        assert_array_equal(gf.model_matrix("~" + term.format(T="T", F="F"), data, env=env), want)


def test_t_and_f_in_other_options_give_way_to_a_variable_but_not_to_a_column():
    found = gf.model_matrix("~ 0 + scale(T, F, F)", {"T": [1, 2, 4], "F": 9})
    assert found.iloc[:, 0].tolist() == [1, 2, 4]
    assert gf.model_matrix("~ 0 + ns(wt, df = T)", CARS, env={"T": 4}).shape[1] == 4
