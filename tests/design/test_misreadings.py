"""A column that was misread from its file draws a warning, and a clean one none."""

import io
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gamformula as gf

LUNG = gf.datasets.load("lung")
DAYS = pd.date_range("2020-01-01 08:00", periods=40, freq="97h")


def reread(frame, mark):
    return pd.read_csv(io.StringIO(frame.convert_dtypes().to_csv(index=False, na_rep=mark)))


@pytest.mark.parametrize("mark", [".", "-", "?"])
@pytest.mark.parametrize(
    "term", ["ph.ecog", "factor(ph.ecog)", "ordered(ph.ecog)", "age + strata(ph.ecog)"]
)
def test_a_mark_for_missing_in_a_score(mark, term):
    data = reread(LUNG[LUNG["ph.ecog"] != 3], mark)
    with pytest.warns(gf.GamformulaWarning, match=rf"ph.ecog.*na_values=\['\{mark}'\]"):
        fit = gf.coxph(f"Surv(time, status) ~ {term}", data)
    assert "na_values" in str(fit.summary())


def test_a_mark_for_missing_in_a_status():
    data = reread(LUNG.assign(status=LUNG.status.mask(LUNG.index == 3)), ".")
    with pytest.warns(gf.GamformulaWarning, match="status has '.'"):
        gf.survfit("Surv(time, status == 2) ~ 1", data)


@pytest.mark.parametrize(
    ("term", "subset"),
    [("x", "x != '.'"), ("ifelse(x == '.', NA, x)", None), ("factor(x, levels = 0:1)", None)],
)
def test_a_mark_that_is_dealt_with_draws_no_warning(term, subset):
    found = gf.model_matrix(f"~ {term}", {"x": [*"01.10"]}, subset=subset)
    assert found.iloc[:, 1].tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize(
    ("values", "remedy"),
    [
        ([f"{j / 2} kg" for j in range(40)], "to_numeric"),
        ([f"{j}mg/dL" for j in range(40)], "to_numeric"),
        ([f"1\N{NO-BREAK SPACE}{j:03}" for j in range(40)], "to_numeric"),
        ([f"{j}\N{NARROW NO-BREAK SPACE}000,5" for j in range(40)], "to_numeric"),
        ([f"({j}.5)" if j % 2 else f"{j}.5" for j in range(40)], "to_numeric"),
        ([f"USD {j}" for j in range(40)], "to_numeric"),
        *(
            (DAYS.strftime(form), "dates.*to_datetime")
            for form in ["%d-%b-%y", "%B %d, %Y", "%d%b%Y", "%a, %d %b %Y %H:%M"]
        ),
        *((DAYS.strftime(form), "times.*to_timedelta") for form in ["%H:%M", "%I:%M:%S %p"]),
    ],
)
def test_quantities_that_became_a_factor(values, remedy):
    data = {"v": list(values) * 3}
    with pytest.warns(gf.GamformulaWarning, match=f"v became a factor.*{remedy}"):
        found = gf.model_matrix("~ v", data)
    np.testing.assert_array_equal(found, gf.model_matrix("~ factor(v)", data))


@pytest.mark.parametrize(
    "levels",
    [
        ["-", "+", "++"],
        ["-", "1+", "2+"],
        ["10 mg", "20 mg", "40 mg"],
        ["café", "thé", "日本"],
        ["NA", "EU", "AS"],
        [f"Site {j}" for j in range(30)],
        [f"{j}-{j + 4} years" for j in range(0, 90, 5)],
        [f"{j}{letter}" for j in range(10) for letter in "abc"],
        [f"{j}th" for j in range(4, 20)],
        list(DAYS.strftime("%B").unique()),
    ],
)
def test_ordinary_factors_draw_no_warning(levels):
    assert gf.model_matrix("~ v", {"v": levels * 5}).shape[1] == len(levels)


def test_a_row_of_units_above_a_score():
    data = pd.read_csv(io.StringIO("v\npoints\n" + "1\n2\n3\n" * 5))
    with pytest.warns(gf.GamformulaWarning, match=r"'points'.*skiprows=\[1\]"):
        gf.model_matrix("~ v", data)


@given(st.text("éñüåçő한", min_size=1, max_size=5))
def test_composed_and_decomposed_spellings(word):
    other = unicodedata.normalize("NFD", word)
    with pytest.warns(gf.GamformulaWarning, match="Unicode"):
        assert gf.model_matrix("~ v", {"v": [word, other, "tea"]}).shape[1] == 3
    with pytest.warns(gf.GamformulaWarning, match="Unicode"):
        gf.model_matrix(f"~ I(v == '{word}')", {"v": [other, "tea"]})


def test_an_invisible_character():
    with pytest.warns(gf.GamformulaWarning, match=r"'tea' and 'tea\\u200b'"):
        gf.model_matrix("~ v", {"v": ["tea", "tea\N{ZERO WIDTH SPACE}", "milk"]})


def test_a_spline_outside_a_formula_warns_of_df_beside_knots():
    with pytest.warns(gf.GamformulaWarning, match="df= has no effect"):
        found = gf.ns(LUNG.age, df=5, knots=[60])
    np.testing.assert_array_equal(found, gf.ns(LUNG.age, knots=[60]))


def test_a_mark_is_also_noticed_in_a_subset_and_in_clusters():
    data = pd.DataFrame({"y": np.sin(np.arange(30)), "flag": ["0", "1", "."] * 10})
    with pytest.warns(gf.GamformulaWarning, match="counts as a value"):
        gf.lm("y ~ 1", data, subset="flag != 1")
    assert gf.lm("y ~ 1", data, subset="flag != '.'").nobs == 20
    with pytest.warns(gf.GamformulaWarning, match="for a group, and not as missing"):
        gf.lm("y ~ 1", data).robust(cluster="flag")
