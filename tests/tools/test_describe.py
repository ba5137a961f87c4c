import numpy as np
import pandas as pd
import pytest

from gamformula.datasets import load
from gamformula.errors import GamformulaError
from gamformula.tools.describe import describe


def test_marginals_are_rs():
    # with(airquality, c(summary(Ozone)[1:6], sd(Ozone, TRUE), length(table(Ozone)), 37))
    expected = [1, 18, 31.5, 42.12931, 63.25, 168, 32.98788, 67, 37]
    assert list(describe(load("airquality")).numeric.loc["Ozone"]) == pytest.approx(expected)


def test_missing_values_are_counted():
    missing = describe(load("airquality")).missing
    assert missing["count"].to_dict() == {"Ozone": 37, "Solar.R": 7}  # colSums(is.na(airquality))
    assert "111 of 153 rows are complete" in missing.heading  # sum(complete.cases(airquality))


def test_levels_are_counted_in_their_order():
    description = describe(load("veteran"))
    counts = description.categorical.loc["celltype", "count"]  # table(veteran$celltype)
    assert list(counts.items()) == [
        ("squamous", 35),
        ("smallcell", 48),
        ("adeno", 27),
        ("large", 27),
    ]
    assert "celltype" not in description.correlations


def test_rank_correlations_are_rs(r):
    lung = load("lung")
    expected = r('cor(lung, method = "spearman", use = "pairwise")', lung=lung)
    assert describe(lung).correlations.to_numpy() == pytest.approx(np.array(expected))


def test_ordered_factors_are_ranked_by_their_levels():
    grade = pd.Categorical(["low", "mid", "high", None], ["low", "mid", "high"], ordered=True)
    found = describe({"grade": grade, "x": [1, 10, np.inf, 0]}).correlations
    assert found.loc["grade", "x"] == pytest.approx(1)


def test_any_kind_of_column_is_described_and_left_unchanged():
    frame = pd.DataFrame(
        {
            "day": pd.date_range("2020-03-01", periods=8),
            "flag": [True, False] * 4,
            "mixed": [1, "a", None, [1]] * 2,
            "empty": np.nan,
            "name": list("aabcdefg"),
            5: pd.array([1, None, 3, 4] * 2, dtype="Int64"),
        }
    )
    before = frame.copy()
    description = describe(frame)
    for expected in ("2020-03-08", "False: 4, True: 4", "a: 2, b: 1, c: 1, d: 1, (other): 3"):
        assert expected in str(description)
    assert np.size(description.plot("marginals")) == 5
    assert description.plot().shape == (5, 5)
    pd.testing.assert_frame_equal(frame, before)


def test_the_scatterplot_matrix_sets_columns_against_one_another():
    cars = load("mtcars")
    grid = describe(cars).plot(columns=["wt", "mpg"])
    assert grid[1, 0].lines[0].get_xydata().tolist() == cars[["wt", "mpg"]].to_numpy().tolist()
    # with(mtcars, cor(wt, mpg, method = "spearman")) is -0.886
    assert grid[0, 1].texts[0].get_text() == "\N{MINUS SIGN}0.89"


def test_mistakes_are_named():
    description = describe(load("mtcars"))
    with pytest.raises(GamformulaError, match="Did you mean 'mpg'"):
        description.plot(columns=["mpgs"])
    with pytest.raises(GamformulaError, match="'pairs', 'marginals'"):
        description.plot("scatter")
    with pytest.raises(GamformulaError, match="too many"):
        describe(pd.DataFrame(np.eye(30))).plot()
    with pytest.raises(GamformulaError, match="repeat: a"):
        describe(pd.DataFrame([[1, 2]], columns=["a", "a"]))
