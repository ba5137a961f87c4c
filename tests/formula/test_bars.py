"""Random-effect terms in formulas."""

import pytest

from gamformula.errors import GamformulaError
from gamformula.formula.terms import parse_formula
from gamformula.formula.update import update_formula


@pytest.mark.parametrize(
    ("right", "labels"),
    [
        ("(1|g) + a*b", ["a", "b", "a:b", "(1 | g)"]),
        ("(1 + x | g) + (x | g)", ["(x | g)"]),
        ("(x - 1 | g)", ["(0 + x | g)"]),
        ("(x + z || g)", ["(1 | g)", "(0 + x | g)", "(0 + z | g)"]),
        ("(1 | a/b/c)", ["(1 | c:b:a)", "(1 | b:a)", "(1 | a)"]),
        ("(a * log(x) | g:h)", ["(a + log(x) + a:log(x) | g:h)"]),
        ("((x > 0) | g)", ["((x > 0) | g)"]),
        ("(x > 0 | z > 0)", ["(x > 0 | z > 0)"]),
    ],
)
def test_bars_are_written_out_and_come_last(right, labels):
    formula = parse_formula(f"y ~ {right}")
    assert [term.label for term in formula.terms] == labels
    assert parse_formula(formula.text).terms == formula.terms
    assert parse_formula("y ~ " + " + ".join(labels)).terms == formula.terms


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ("~ . * z", "y ~ x + z + x:z + (1 | g) + (0 + x | g)"),
        ("~ . - (0 + x | g)", "y ~ x + (1 | g)"),
        ("~ . - (x || g) + (x | g)", "y ~ x + (x | g)"),
        ("~ z", "y ~ z"),
    ],
)
def test_update_keeps_bars_out_of_products(change, text):
    assert update_formula(parse_formula("y ~ x + (x || g)"), change).text == text


@pytest.mark.parametrize(
    ("right", "reason"),
    [
        ("x:(1 | g)", "cannot be in an interaction"),
        ("(0 | g)", "needs effects before the bar"),
        ("(x | 1)", "groups after it"),
        ("(1 | g | h)", "has one"),
        ("((1 | h) | g)", "inside another"),
        ("(. | g)", "Name its variables"),
        ("(offset(x) | g)", "offset"),
        ("((x > 0) | (z > 0))", r"inside I\(\)"),
        ("(1 | id %/% 10)", r"inside I\(\)"),
    ],
)
def test_a_faulty_bar_is_explained(right, reason):
    with pytest.raises(GamformulaError, match=reason):
        parse_formula(f"y ~ {right}")
