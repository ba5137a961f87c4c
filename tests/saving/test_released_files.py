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
# Answers that were wrong when they were recorded. Other tests hold the right ones.
TERM_TESTS = {"refit: drop1", "refit: anova", "refit: add1"}
CORRECTED = {
    # Tests beside a smooth had fractional degrees of freedom, and ignored its penalty.
    # The AIC ignored that the smoothness was chosen.
    **{
        f"format-1/{name}": {*TERM_TESTS, "refit: update"}
        for name in ("default-cyclic", "default-knots", "default-tensor")
    },
    "format-1/local-likelihood": TERM_TESTS,
    # A contrast of infinite estimates gave no warning.
    "format-1/separated": {"contrast x", "ratio x", "contrast z", "ratio z"},
    # The Tweedie likelihood was not at its best dispersion, and the power was not printed.
    "format-1/glm-with-gaps": {"repr", "refit: update", "refit: drop1", "refit: add1"},
    # The grid was too coarse for so rough a curve.
    "format-1/supersmoother": {"plot supsmu(times)"},
}


def same(found, expected, tolerance):
    if type(found) is not type(expected):
        return False
    if isinstance(expected, dict):
        # A heading may say more than it did.
        lines = [{"", *(each.get("heading") or "").split("\n")} for each in (found, expected)]
        if "heading" in expected and lines[0] >= lines[1]:
            found = found | {"heading": expected["heading"]}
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
        if answer != saved_answers.REFUSED  # A tool may learn what it once refused.
        and not same(found.get(question), answer, 1e-6 if question.startswith("refit") else 1e-9)
    ]


@pytest.mark.parametrize("name", FILES)
def test_a_file_gives_its_recorded_answers(name):
    folder, path = FILES[name]
    expected = {
        q: a for q, a in recorded(folder)[path.stem].items() if q not in CORRECTED.get(name, ())
    }
    wrong = differences(saved_answers.answers(path), expected)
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
