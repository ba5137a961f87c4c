"""Any text gives a design or a GamformulaError, and a design that replays does so truthfully."""

import random
import warnings

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from gamformula.design.build import Specification, build
from gamformula.design.environment import Environment
from gamformula.design.functions.table import FUNCTIONS
from gamformula.errors import GamformulaError
from gamformula.formula.expressions import parse_expression
from gamformula.formula.terms import parse_formula

_rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "y": _rng.normal(size=24),
        "x": _rng.uniform(1, 5, 24),
        "n": np.arange(24) % 3 + 1,
        "gap": np.where(np.arange(24) % 7 == 3, np.nan, _rng.normal(size=24)),
        "g": list("abcb") * 6,
        "o": pd.Categorical(list("lmh") * 8, list("lmh"), ordered=True),
        "b": np.arange(24) % 2 == 0,
        "day": pd.date_range("2020-01-01", periods=24, freq="5D"),
    }
)
LEAVES = [*FRAME.columns, "x", "x", "g", "0", "1", "2", "3", "0.5", "-1", "1e300", "Inf", "NA"]
LEAVES += ["NULL", "TRUE", "FALSE", '"a"', '""', "c(1, 2)", "c()", '["a", "b"]', "1:3", "contr.sum"]
OPERATORS = ["+", "-", "*", "/", "^", ":", "%in%", "%%", "==", "<", ">=", "&", "|"]
KEYWORDS = ["df", "knots", "degree", "levels", "labels", "na.rm", "ref", "breaks", "type", "base"]
PIECES = [*LEAVES, *OPERATORS, *"()()[],~=.!$`'\"\\\n", "I(", "ns(", "factor(", " in ", " not "]


def expression(rng, depth):
    roll = rng.random()
    if depth == 0 or roll < 0.25:
        return rng.choice(LEAVES)
    first, second = expression(rng, depth - 1), expression(rng, depth - 1)
    if roll < 0.45:
        return f"({first} {rng.choice(OPERATORS)} {second})"
    if roll < 0.5:
        return rng.choice([f"{first}[{second}]", f"{first}[, {second}]", f"(!{first})"])
    keyword = f"{rng.choice(KEYWORDS)} = {second}"
    others = rng.choice([[], [], [], [second], [second], [keyword], [second, rng.choice(LEAVES)]])
    return f"{rng.choice([*FUNCTIONS])}({', '.join([first, *others])})"


def check(text):
    """Return whether the text made a design."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            formula = parse_formula(text, FRAME.columns)
        except GamformulaError:
            return False
        again = parse_formula(formula.text)
        assert (again.text, again.terms) == (formula.text, formula.terms), text
        assert (again.intercept, again.offsets) == (formula.intercept, formula.offsets), text
        try:
            made = build(Specification(formula, Environment(), specials=("strata",)), FRAME)
        except GamformulaError:
            return False
        whole = made.design.dense()
        assert np.isfinite(whole).all() and whole.shape[1] == len(made.recipe.names), text
        # A lag reads the rows before its own.
        if not made.recipe.memory.obstacles and "lag(" not in text:
            for some in (slice(None, None, -3), slice(-1, None), slice(0, 0)):
                rows = FRAME.iloc[made.rows[some]]
                new = made.recipe.replay(rows, Environment(), response=True, strata=True)
                assert new.complete.all(), text
                np.testing.assert_allclose(
                    new.design.dense(), whole[some], 1e-9, 1e-9, err_msg=text
                )
        return True


def test_nested_calls_with_any_arguments():
    rng = random.Random(0)
    made = [check(f"y ~ I({expression(rng, rng.randint(1, 3))})") for _ in range(1500)]
    assert sum(made) > 150


def test_any_response():
    rng = random.Random(1)
    assert sum(check(f"{expression(rng, 2)} ~ x") for _ in range(500)) > 50


def test_jumbled_pieces():
    rng = random.Random(2)
    jumbles = ("".join(rng.choices(PIECES, k=rng.randint(1, 7))) for _ in range(3000))
    assert sum(check(f"y ~ {jumble}") for jumble in jumbles) > 50


@settings(max_examples=200)
@given(st.text())
def test_any_text(text):
    check(text)
    check(f"y ~ {text}")


def test_a_label_parses_back_to_its_expression():
    rng = random.Random(3)
    for _ in range(1000):
        node = parse_expression(expression(rng, 3))
        assert parse_expression(node.label) == node
