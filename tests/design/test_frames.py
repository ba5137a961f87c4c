"""However a column is stored, it gives the design of a clean one."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from gamformula.errors import GamformulaError, GamformulaWarning
from gamformula.tools.model_matrix import model_matrix

NUMBERS = [100, 3, None, 120, 7]
WORDS = ["b", "a", None, "c", "a"]
DAYS = ["2020-01-02", "1969-12-31", None, "2020-07-01", "1970-01-01"]


def stored(values, dtype):
    if "arrow" in str(dtype):
        pytest.importorskip("pyarrow")
    return pd.DataFrame({"v": pd.Series(values, dtype=dtype)})


@pytest.mark.parametrize(
    "dtype",
    [
        *["float16", "float32", "Int8", "UInt8", "Float32", "Float64", "object", "Sparse[float]"],
        *["int8[pyarrow]", "float[pyarrow]", "double[pyarrow]"],
    ],
)
def test_numbers(dtype):
    found = model_matrix("~ 0 + I(v^2) + I(-v) + v:I(v)", stored(NUMBERS, dtype))
    v = np.array([100, 3, 120, 7])
    assert_array_equal(found, np.transpose([v**2, -v, v * v]))
    assert list(found.index) == [0, 1, 3, 4]


@pytest.mark.parametrize("dtype", ["int8", "uint8", "uint64"])
def test_small_integers_do_not_overflow(dtype):
    found = model_matrix("~ 0 + I(v * v) + I(1 - v)", stored([100, 120], dtype))
    assert_array_equal(found, [[10_000, -99], [14_400, -119]])


def test_objects_of_mixed_numeric_types():
    column = stored([Decimal("1.5"), pd.NA, np.float32(2), 3, float("nan"), None], object)
    assert model_matrix("~ v", column)["v"].to_dict() == {0: 1.5, 2: 2, 3: 3}


def test_float32_values_equal_the_numbers_that_they_print_as():
    doses = stored([0.1, 0.2, 0.3], "float32")
    found = model_matrix("~ I(v <= 0.1) + I(v %in% 0.3) + cut(v, c(0, 0.2, 1)) + factor(v)", doses)
    assert_array_equal(found.iloc[:, 1:4], [[1, 0, 0], [0, 0, 0], [0, 1, 1]])
    assert list(found.columns[4:]) == ["factor(v)0.2", "factor(v)0.3"]


@pytest.mark.parametrize(
    "dtype",
    ["object", "string[python]", "string[pyarrow]", "large_string[pyarrow]", "category"],
)
def test_words(dtype):
    found = model_matrix("~ v", stored(WORDS, dtype))
    assert list(found.columns) == ["(Intercept)", "vb", "vc"]
    assert_array_equal(found.iloc[:, 1:], [[1, 0], [0, 0], [0, 1], [0, 0]])


@pytest.mark.parametrize("dtype", ["object", "boolean", "bool[pyarrow]", "category"])
def test_truth_values(dtype):
    found = model_matrix("~ v", stored([True, None, False], dtype))
    assert found["vTRUE"].to_dict() == {0: 1, 2: 0}


def test_categories_keep_their_order_and_lose_the_unused():
    column = pd.Categorical([2.5, 10, None, 1], categories=[10, 7, 2.5, 1])
    assert list(model_matrix("~ v", {"v": column}).columns) == ["(Intercept)", "v2.5", "v1"]


def test_text_sorts_by_code_point():
    assert list(model_matrix("~ 0 + v", {"v": ["a", "é", "Z"]}).columns) == ["vZ", "va", "vé"]


@pytest.mark.parametrize(
    "convert",
    [
        lambda v: v,
        lambda v: v.astype("datetime64[s]"),
        lambda v: v.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        lambda v: v.dt.date,
        lambda v: v.dt.to_period("D"),
        lambda v: v - datetime.datetime(1970, 1, 1),
        lambda v: (v - datetime.datetime(1970, 1, 1)).astype(object),
        lambda v: stored(v, "timestamp[ms][pyarrow]").v,
        lambda v: stored(v.dt.date, "date32[pyarrow]").v,
        lambda v: stored(v - datetime.datetime(1970, 1, 1), "duration[s][pyarrow]").v,
    ],
)
def test_dates_and_durations_count_in_days(convert):
    # R: as.numeric(as.Date(DAYS))
    found = model_matrix("~ v", {"v": convert(pd.to_datetime(pd.Series(DAYS)))})
    assert found["v"].to_dict() == {0: 18263, 1: -1, 3: 18444, 4: 0}


def test_the_calendar_is_that_of_the_time_zone():
    days = pd.to_datetime(["2020-01-01", "2020-01-02"]).tz_localize("Asia/Tokyo")
    found = model_matrix("~ 0 + factor(v) + format(v, '%d')", {"v": days})
    assert [name[-5:] for name in found.columns] == ["01-01", "01-02", 'd")02']


def test_other_kinds_of_table():
    columns = {"x": [1.5, None, 3.0, 4.0], "g": ["u", "v", "v", "u"], "n": [1, 2, 3, None]}
    want = model_matrix("~ x + g + n", pd.DataFrame(columns))
    polars, arrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    tables = [columns, arrow.table(columns), pd.DataFrame(columns).to_records()]
    tables += [polars.DataFrame(columns | {"nested": [{"a": 1, "b": 2}] * 4})]
    tables += [polars.DataFrame(columns, schema_overrides={"g": polars.Enum(["u", "v"])})]
    coded = arrow.table(columns | {"g": arrow.array(columns["g"]).dictionary_encode()})
    tables += [coded, coded.to_pandas(types_mapper=pd.ArrowDtype)]
    for table in tables:
        pd.testing.assert_frame_equal(model_matrix("~ x + g + n", table), want)


@pytest.mark.parametrize(
    "index",
    [[3, 1, 2, 0], [7, 7, 7, 1], pd.MultiIndex.from_product([["a", "b"], [2, 1]])],
)
def test_any_index_is_kept_and_aligns_a_series(index):
    frame = pd.DataFrame({"x": [1, None, 3, 4]}, index=index)
    chosen = pd.Series([True, True, False, True], index=index)
    found = model_matrix("~ x", frame, subset=chosen[::-1] if chosen.index.is_unique else chosen)
    assert found.index.equals(frame.index[[0, 3]])


@pytest.mark.parametrize(
    ("spoil", "shown"),
    [
        (lambda v: v.replace(".", ","), "0,5"),
        (lambda v: v + " ", "0.5 "),
        (lambda v: "n/a" if v == "3.5" else v, "n/a"),
        (lambda v: "$" + v, r"\$0.5"),
        (lambda v: v, "0.5"),
    ],
)
def test_numbers_read_as_text_are_refused_unless_a_factor_is_meant(spoil, shown):
    frame = pd.DataFrame({"v": [spoil(str(j + 0.5)) for j in range(20)]})
    with pytest.raises(GamformulaError, match=rf"column v .*'{shown}'.*factor\(v\)"):
        model_matrix("~ v", frame)
    assert model_matrix("~ factor(v)", frame).shape == (20, 20)


def test_a_few_numerals_are_a_factor():
    assert model_matrix("~ v", {"v": list("1234") * 5}).shape == (20, 4)


def test_levels_that_differ_by_case_or_spaces_draw_a_warning():
    with pytest.warns(GamformulaWarning, match="Levels of v .*'Male' and 'male '"):
        model_matrix("~ v", {"v": ["Male", "male ", "female"]})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.DataFrame([[1, 2]], columns=["v", "v"]), "several columns called 'v'"),
        (pd.DataFrame({"v": [1j, 2j]}), "'v'.*complex"),
        (pd.DataFrame({"v": [[1], [2]]}), "'v'.*lists"),
        (pd.DataFrame({"v": []}), "no rows"),
        ({"v": [1, 2], "u": [1]}, "same length"),
        ([1, 2], "not a list"),
    ],
)
def test_what_cannot_be_read_is_named(data, message):
    with pytest.raises(GamformulaError, match=message):
        model_matrix("~ v", data)


def test_a_dask_frame_is_told_to_compute():
    lazy = pytest.importorskip("dask.dataframe").from_pandas(pd.DataFrame({"v": [1, 2]}), 1)
    with pytest.raises(GamformulaError, match=r"compute\(\)"):
        model_matrix("~ v", lazy)
