"""Files of every format version give the answers that the code which wrote them gave."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from fixtures import saved_answers
from fixtures.special_fits import OWN, SPECIAL
from fixtures.write_saved_fits import CASES

import gamformula as gf

FOLDERS = sorted(Path(__file__).parents[1].glob("fixtures/saved/format-*"))
FILES = {
    f"{folder.name}/{path.stem}": (folder, path)
    for folder in FOLDERS
    for path in sorted(folder.rglob("*.fit"))
}
recorded = cache(saved_answers.read)


def same(found, expected, tolerance):
    if type(found) is not type(expected):
        return False
    if isinstance(expected, dict):
        # A heading may say more than it did.
        if set((expected.get("heading") or "").split("\n")) <= {"", *(found.get("heading") or "").split("\n")}:
            found = found | {"heading": expected["heading"]} if "heading" in expected else found
        return list(found) == list(expected) and same(
            list(found.values()), list(expected.values()), tolerance
        )
    if not isinstance(expected, list):
        return found == expected
    if len(found) != len(expected):
        return False
    if all(isinstance(each, float) for each in (*found, *expected)):
        size = max((abs(each) for each in expected if np.isfinite(each)), default=0)
        return np.allclose(found, expected, tolerance, tolerance * size + 1e-12, equal_nan=True)
    return all(same(*pair, tolerance) for pair in zip(found, expected, strict=True))


def differences(found, expected):
    return [
        f"{question}:\n  was {answer!s:.600}\n  now {found.get(question)!s:.600}"
        for question, answer in expected.items()
        if not same(found.get(question), answer, 1e-6 if question.startswith("refit") else 1e-9)
    ]


@pytest.mark.parametrize("name", FILES)
def test_a_file_gives_its_recorded_answers(name):
    folder, path = FILES[name]
    wrong = differences(saved_answers.answers(path), recorded(folder)[path.stem])
    assert not wrong, "\n".join(wrong)


@pytest.mark.parametrize("name", FILES)
def test_a_file_can_be_saved_again_in_todays_format(name, tmp_path):
    path = FILES[name][1]
    fit = gf.load(path, env=OWN)
    fit.save(tmp_path / path.name)
    back = gf.load(tmp_path / path.name, env=OWN)
    assert str(back.summary()) == str(fit.summary())
    assert back.vcov.equals(fit.vcov)


def test_no_file_is_missing():
    for folder in FOLDERS:
        assert {path.stem for path in folder.rglob("*.fit")} == set(recorded(folder))
    newest = max(FOLDERS, key=lambda folder: int(folder.name.removeprefix("format-")))
    assert set(recorded(newest)) == {*CASES, *SPECIAL}
