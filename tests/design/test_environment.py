"""Which of the caller's names a formula can reach."""

import pickle
from math import log  # noqa: F401 (a formula must not pick it up)

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gamformula.design.environment import Environment, capture
from gamformula.design.evaluate import evaluate, side_value
from gamformula.errors import GamformulaError
from gamformula.formula.expressions import parse_expression
from gamformula.tools.model_matrix import model_matrix

FRAME = pd.DataFrame({"x": [1.0, 2.0, 4.0], "C": [3, 1, 2]}, index=[5, 6, 7])
SHIFT = 10


def test_locals_and_globals_are_in_reach_and_columns_win():
    x, k = 100, 2  # noqa: F841

    def double(values):
        return 2 * values

    text = "~ 0 + I(double(x) + k + SHIFT)"
    assert_array_equal(model_matrix(text, FRAME), [[14], [16], [20]])
    assert_array_equal(FRAME.pipe((model_matrix, "data"), text), [[14], [16], [20]])
    assert_array_equal([model_matrix(text, FRAME) for _ in "a"][0], [[14], [16], [20]])  # noqa: RUF015


def test_a_call_looks_only_for_functions():
    I = 3  # noqa: E741, F841
    assert list(model_matrix("~ 0 + C(C) + I(C * I)", FRAME).iloc[0]) == [0, 0, 1, 9]


def test_a_built_in_gives_way_to_the_callers_own_function_but_not_to_an_import():
    def scale(values):
        return values / 2

    assert_allclose(model_matrix("~ 0 + scale(x) + log(x)", FRAME).iloc[2], [2, np.log(4)])
    assert_array_equal(model_matrix("~ 0 + log(x)", FRAME, env={"log": np.log2}), [[0], [1], [2]])


def test_a_stray_variable_does_not_hide_a_mistyped_column():
    with pytest.raises(GamformulaError, match=r"'c' is not a column.*1 value.*Did you mean 'C'"):
        model_matrix("~ c", FRAME, env={"c": 3})


def test_env_replaces_the_callers_scope():
    with pytest.raises(GamformulaError, match="'SHIFT' is not a column"):
        model_matrix("~ I(x + SHIFT)", FRAME, env={})


@pytest.mark.parametrize("term", ["I(x + SHIFT)", "np.clip(x, 0, 1)", "FRAME$x", "x.__class__"])
def test_an_untrusted_formula_reaches_only_columns_and_built_ins(term):
    with pytest.raises(GamformulaError, match="only in a trusted formula"):
        model_matrix(f"~ {term}", FRAME, trusted=False)


def test_only_the_names_in_use_are_kept_and_as_copies():
    knots = np.array([1.0, 2.0])
    kept = capture([parse_expression("ns(np.clip(x, 0, SHIFT), knots = knots)")], FRAME)
    knots[:] = 0
    kept = pickle.loads(pickle.dumps(kept))
    assert (set(kept.values), set(kept.functions)) == ({"SHIFT", "knots"}, {"np.clip"})
    assert_array_equal(kept.values["knots"], [1, 2])


def test_a_callers_series_is_aligned_by_index():
    z = FRAME.x[::-1]  # noqa: F841
    assert_array_equal(model_matrix("~ 0 + z", FRAME), FRAME[["x"]])
    assert_array_equal(model_matrix("~ 0 + m", FRAME, env={"m": FRAME[::-1]}), FRAME)


def test_a_position_in_a_python_list_is_not_guessed():
    with pytest.raises(GamformulaError, match="Python counts from 0"):
        model_matrix("~ I(x - k[1])", FRAME, env={"k": [1, 2]})
    found = model_matrix("~ 0 + I(x - c(k)[1])", FRAME, env={"k": [1, 2]})
    assert_array_equal(found, [[0], [1], [3]])


def test_a_users_function_cannot_change_the_data():
    def spoil(values):
        values.iloc[:] = 0
        return values

    assert_array_equal(model_matrix("~ 0 + spoil(x) + x", FRAME).iloc[:, 1], [1, 2, 4])
    assert list(FRAME.x) == [1, 2, 4]


def test_a_failure_in_a_users_function_names_the_term_and_keeps_its_cause():
    with pytest.raises(GamformulaError, match=r"In f\(x\): it raised KeyError") as caught:
        model_matrix("~ f(x)", FRAME, env={"f": lambda x: {}["k"]})
    assert isinstance(caught.value.__cause__, KeyError)


def test_single_expressions():
    node = parse_expression("-`(Intercept)` / Age")
    assert_array_equal(evaluate(node, {"(Intercept)": 6.0, "Age": 2.0}, Environment()), [-3])
    several = {"(Intercept)": 6.0, "Age": np.array([2.0, 3.0])}
    assert_array_equal(evaluate(node, several, Environment()), [-3, -2])
    assert_array_equal(side_value("groups", FRAME.C[::-1], FRAME, Environment()), [3, 1, 2])
