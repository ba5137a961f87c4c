import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gamformula.reports.numbers import aligned, p_value_text, p_value_texts, significant, stars


@pytest.mark.parametrize(
    ("x", "text"),  # format(x, digits = 4)
    [
        (0.857234, "0.8572"),
        (2.44, "2.44"),
        (123456.7, "123457"),
        (9.99996, "10"),
        (0.00012346, "0.0001235"),
        (0.000012346, "1.235e-05"),
        (1.5e20, "1.5e+20"),
        (-0.0, "0"),
        (math.nan, "NA"),
        (-math.inf, "-Inf"),
    ],
)
def test_one_number(x, text):
    assert significant(x) == text


def test_a_count_is_never_scientific():
    assert significant(100000.0) == "100000"


def test_p_values():
    # format.pval(c(2.828e-12, 0.0008777, 0.073645, 1e-30, NA), digits = 4)
    assert p_value_texts([2.828e-12, 0.0008777, 0.073645, 1e-30, math.nan]) == [
        "2.828e-12",
        "0.0008777",
        "0.0736450",
        "< 2.2e-16",
        "NA",
    ]
    assert p_value_text(0, digits=3) == "< 2e-16"


def test_stars():
    codes = [stars(p) for p in (0, 0.001, 0.002, 0.05, 0.07, 0.2, math.nan)]
    assert codes == ["***", "***", "**", "*", ".", "", ""]


@given(st.lists(st.floats(-1e300, 1e300), min_size=1, max_size=6))
def test_every_number_keeps_its_digits_and_all_share_their_decimals(values):
    texts = aligned(values)
    assert [float(text) for text in texts] == pytest.approx(values, rel=5.01e-4, abs=1e-320)
    assert len({len(text.split("e")[0].partition(".")[2]) for text in texts}) == 1


def test_columns_are_written_as_r_formats_them(r):
    rng = np.random.RandomState(1)
    columns = rng.normal(size=(200, 3)) * 10.0 ** rng.randint(-6, 5, size=(200, 3))
    code = "t(apply(unname(as.matrix(d)), 1, format, digits = 4, trim = TRUE))"
    expected = r(code, d=pd.DataFrame(columns))
    assert [aligned(column) for column in columns] == expected
