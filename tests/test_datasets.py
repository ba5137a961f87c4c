from pathlib import Path

import pytest

from gamformula import datasets
from gamformula.errors import GamformulaError

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("name", datasets.available().index)
def test_each_set_loads_and_has_its_credit(name):
    frame = datasets.load(name)
    assert len(frame) == datasets.available().loc[name, "rows"]
    assert frame.select_dtypes("category").notna().all(axis=None)
    assert f"| `{name}` |" in (ROOT / "datasets" / "README.md").read_text(encoding="utf-8")


def test_factors_keep_their_levels_and_order():
    satisfaction = datasets.load("housing")["Sat"]  # levels(MASS::housing$Sat)
    assert list(satisfaction.cat.categories) == ["Low", "Medium", "High"]
    assert satisfaction.cat.ordered
    assert list(datasets.load("heart")["transplant"].cat.categories) == ["0", "1"]


def test_values_are_the_published_ones():
    assert datasets.load("mtcars")["mpg"].mean() == pytest.approx(20.090625)  # mean(mtcars$mpg)
    assert datasets.load("airquality")["Ozone"].isna().sum() == 37  # sum(is.na(airquality$Ozone))
    # The UCI repository's description counts 225 survivors among 306 patients.
    assert datasets.load("haberman")["survived"].value_counts().to_dict() == {1: 225, 0: 81}


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(GamformulaError, match=r"'lung'.*not 'lungs'"):
        datasets.load("lungs")
