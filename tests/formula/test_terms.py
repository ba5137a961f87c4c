import string

import pytest

from gamformula.errors import GamformulaError
from gamformula.formula.terms import parse_formula
from gamformula.formula.update import addable, droppable, update_formula, with_terms


def labels(terms):
    return " ".join(term.label for term in terms)


# R: attributes(terms(y ~ ...))[c("term.labels", "intercept")]
@pytest.mark.parametrize(
    ("side", "terms", "intercept"),
    [
        ("(a + b) * (c + d)", "a b c d a:c a:d b:c b:d", True),
        ("(a + b + c + d)^3", "a b c d a:b a:c a:d b:c b:d c:d a:b:c a:b:d a:c:d b:c:d", True),
        ("(a + b:c + d)^2", "a d a:d b:c a:b:c b:c:d", True),
        ("(a + b) / (c + d)", "a b a:b:c a:b:d", True),
        ("(a + b) %in% (c + d)", "a:c:d b:c:d", True),
        ("a:b %in% c * d", "d a:b:c a:b:c:d", True),
        ("b:a - a:b + a * b", "a b b:a", True),
        ("a:b + b + a - a", "b a:b", True),
        ("a - (b - 1)", "a", True),
        ("a - 0", "a", True),
        ("-(a + 1) + b", "b", False),
        ("(a - 1) * b", "a b a:b", False),
        ("(0 + a):b", "a:b", False),
        ("a * -b", "a", True),
        ("a + +\n b # why\n + -1", "a b", False),
        ("1", "", True),
    ],
)
def test_terms_are_those_of_r(side, terms, intercept):
    formula = parse_formula(f"y ~ {side}")
    assert (labels(formula.terms), formula.intercept) == (terms, intercept)


def test_contrasts_or_dummies_are_chosen_as_in_r():
    # R: attr(terms(y ~ a:b + a:c + b:d + a:b:c), "factors") == 1
    contrasted = parse_formula("y ~ a:b + a:c + b:d + a:b:c").contrasted
    assert contrasted == ((False, False), (False, True), (False, True), (False, True, True))


def test_the_dot_is_written_out_without_the_responses_columns():
    columns = ["time", "status", "a", "b c"]
    assert parse_formula("Surv(time, status) ~ . + z", columns).text.endswith("~ a + `b c` + z")
    assert parse_formula("log(time) ~ .^2 - status", columns).text == (
        "log(time) ~ (status + a + `b c`)^2 - status"
    )


def test_offsets_are_not_terms():
    formula = parse_formula("y ~ offset(log(n)) + a + offset(b)")
    assert (labels(formula.terms), labels(formula.offsets)) == ("a", "offset(log(n)) offset(b)")


def test_likely_slips_are_noted():
    assert "I(x^2)" in parse_formula("y ~ x + x^2").notes[0].text
    formula = parse_formula("y ~ a + y")
    assert labels(formula.terms) == "a" and "response y" in formula.notes[0].text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y + x", "no '~'"),
        ("y ~", "ends where"),
        ("y ~ (a + b", "bracket"),
        ("y ~ a + b)", "bracket"),
        ("y ~ a ~ b", "more than one"),
        ("y ~ a + 1 | g", "brackets of its own"),
        ("y ~ age > 50", r"I\(\)"),
        ("y ~ 2 * x", r"I\(2\*x\)"),
        ("y ~ x^0.5", "whole number"),
        ("y ~ x^-1", "whole number"),
        ("y ~ 1 / x", "needs a variable"),
        ("y ~ 'a b'", "back-quotes"),
        ("y ~ a:offset(b)", "offset"),
        ("y ~ .", "no column"),
        (f"y ~ ({'+'.join(string.ascii_uppercase)})^26", "10,000 terms"),
        (f"y ~ {'*'.join(string.ascii_uppercase)}", "10,000 terms"),
        ("y ~ " + "(a+b+c+d+e+f+g+h+i+j+k+l)^12 + " * 500 + "a", "multiplies out"),
        ("y ~ " + ":".join(f"x{j}" for j in range(33)), "the limit is 32"),
        (None, "formula comes first"),
    ],
    ids=lambda text: str(text)[:20],
)
def test_faults_are_explained(text, message):
    with pytest.raises(GamformulaError, match=message):
        parse_formula(text, ["y"])


def test_a_condition_in_brackets_is_a_variable_and_survives_update():
    formula = update_formula(parse_formula("y ~ x * (z > 0)"), "~ . + w - x:(z>0)")
    assert formula.text == "y ~ x + (z > 0) + w"


def test_thousands_of_terms_are_within_the_limits():
    formula = parse_formula("y ~ .", [f"x{j}" for j in range(3000)])
    assert parse_formula(formula.text).terms == formula.terms and len(formula.terms) == 3000


# R: update(old, change)
@pytest.mark.parametrize(
    ("old", "change", "new"),
    [
        ("y ~ a * b + offset(w) - 1", ". ~ . - a:b + c", "y ~ a + b + c + offset(w) - 1"),
        ("y ~ a", ". ~ . - a", "y ~ 1"),
        ("y ~ a - 1", ". ~ . - a", "y ~ 1 - 1"),
        ("y ~ a - 1", "~ . + 1", "y ~ a"),
        ("y ~ 1", "~ . + a", "y ~ a"),
        ("y ~ a + b", "log(.) ~ .^2", "log(y) ~ a + b + a:b"),
        ("y ~ a + offset(w)", "z ~ b", "z ~ b"),
        (
            "y ~ offset(w) + b:a + a",
            "log(.) ~ . * c",
            "log(y) ~ a + c + b:a + a:c + b:a:c + offset(w)",
        ),
    ],
)
def test_update_gives_the_terms_of_r(old, change, new):
    found, want = update_formula(parse_formula(old), change), parse_formula(new)
    assert (found.response, found.terms) == (want.response, want.terms)
    assert (found.offsets, found.intercept) == (want.offsets, want.intercept)


def test_update_removes_an_offset_and_notes_a_term_that_was_not_there():
    old = parse_formula("y ~ ns(x, 3) + offset(w)")
    assert update_formula(old, "~ . - offset(w)").text == "y ~ ns(x, 3)"
    assert "x cannot be removed" in update_formula(old, "~ . - x").notes[0].text


def test_scopes_respect_marginality():
    # R: drop.scope(~ a * b + c); add.scope(~ a * b + c, ~ (a + b + c + d)^3)
    formula = parse_formula("y ~ a * b + c")
    assert labels(droppable(formula)) == "c a:b"
    assert labels(addable(formula, parse_formula("~ (a + b + c + d)^3"))) == "d a:c b:c"


def test_with_terms_keeps_the_rest():
    formula = parse_formula("y ~ 0 + a * b + offset(w)")
    assert with_terms(formula, formula.terms[::-1][1:]).text == "y ~ b + a + offset(w) - 1"
