"""New formulas from old ones, and the terms that may leave or join a model."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from gamformula.errors import GamformulaError, Note
from gamformula.formula.expressions import Reader, parse_expression
from gamformula.formula.nodes import Binary, Dot, Group, Name, Node, Unary
from gamformula.formula.terms import (
    Formula,
    FormulaTerm,
    Piece,
    parse_formula,
    read_sides,
    write_side,
)


def _right_side(formula: Formula, terms: Iterable[FormulaTerm]) -> str:
    labels = [*(term.label for term in terms), *(offset.label for offset in formula.offsets)]
    return (" + ".join(labels) or "1") + ("" if formula.intercept else " - 1")


def _joined(response: Node | None, right: str) -> Formula:
    return parse_formula(f"~{right}" if response is None else f"{response.label} ~ {right}")


def with_terms(formula: Formula, terms: Iterable[FormulaTerm]) -> Formula:
    """The formula with these terms, and the same response, offsets and intercept."""
    if formula.others:
        terms = list(terms)
        parts = {
            name: with_terms(part, [FormulaTerm(t.variables) for t in terms if t.predictor == name])
            for name, part in formula.parts.items()
        }
        return parts.pop("").with_others(parts)
    in_order = sorted(dict.fromkeys(terms), key=lambda term: (term.is_random, len(term.variables)))
    return _joined(formula.response, _right_side(formula, in_order))


def update_formula(old: Formula, text: str) -> Formula:
    """Apply a change in which a dot stands for what that side was.

    >>> update_formula(parse_formula("y ~ a * b"), "log(.) ~ . - a:b + x").text
    'log(y) ~ a + b + x'
    """
    if not isinstance(text, str):
        raise GamformulaError(f"The formula must be text such as '. ~ . + x', not {text!r:.60}.")
    response, pieces = read_sides(text)
    if old.others:
        return _update_several(old, text, pieces)
    if response is None or response == Dot():
        response = old.response
    elif old.response is not None and Dot() in response.walk():
        before = Group(old.response) if isinstance(old.response, Binary | Unary) else old.response
        written = response.label
        for token in reversed(Reader(written).tokens):
            if token.text == ".":
                written = written[: token.start] + before.label + written[token.start + 1 :]
        response = parse_expression(written)
    # Offsets and bars stay out of the dot, so that `.^2` and `. * x` do not multiply them.
    fixed = [term for term in old.terms if not term.is_random]
    new = _joined(response, write_side(pieces, _right_side(replace(old, offsets=()), fixed)))
    if Dot() in pieces:
        offsets = (o for o in dict.fromkeys(old.offsets + new.offsets) if o not in new.removed)
        bars = (t for t in old.terms if t.is_random and t.variables[0] not in new.removed)
        new = replace(new, offsets=tuple(offsets), terms=(*bars, *new.terms))
    absent = [
        variable.label
        for variable in new.removed
        if Dot() in pieces and variable not in (*old.variables, *old.offsets)
    ]
    notes = (
        Note("not-removed", f"{label} cannot be removed: it is not in {old.text}.", label)
        for label in absent
    )
    return replace(with_terms(new, new.terms), notes=(*new.notes, *notes))


def _update_several(old: Formula, text: str, pieces: list[Piece]) -> Formula:
    """Read `zero:x` as a term of the predictor `zero`. One that is not named stays as it is."""
    parts = dict(old.parts)
    marks = [Name(name) for name in parts if Name(name) in pieces]
    marks = [mark for mark in marks if mark not in old.variables]
    new = update_formula(parts.pop(""), text)
    for mark in marks:
        part = parts[mark.name]
        fixed = [FormulaTerm((mark, *t.variables)) for t in part.terms if not t.is_random]
        marked = with_terms(replace(part, offsets=()), fixed)
        terms = [
            FormulaTerm(tuple(variable for variable in term.variables if variable != mark))
            for term in update_formula(marked, text).terms
            if mark in term.variables and len(term.variables) > 1
        ]
        bars = [term for term in part.terms if term.is_random and Dot() in pieces]
        parts[mark.name] = with_terms(part, [*terms, *bars])
    if marks:
        new = with_terms(new, [t for t in new.terms if not {*marks} & {*t.variables}])
    return new.with_others(parts)


def with_predictors(formula: Formula, names: Sequence[str], given: Mapping[str, object]) -> Formula:
    """Apply those keywords that give further predictors their formulas. None removes one.

    A dot stands for the predictor's terms so far, or at first for those of the mean.
    """
    if not any(name in given for name in names):
        return formula
    own, others = formula.parts[""], {}
    for name in names:
        text, old = given.get(name), formula.parts.get(name)
        if name not in given and old is not None:
            others[name] = old
        elif text is not None:
            if not isinstance(text, str) or text.rpartition("~")[0].strip():
                raise GamformulaError(
                    f'{name} must be a one-sided formula such as "~ 1" or "~ x", not {text!r:.60}.'
                )
            plain = [term for term in own.terms if not term.is_random]
            old = old or with_terms(parse_formula("~ 1"), plain)
            others[name] = update_formula(old, text if "~" in text else f"~ {text}")
    notes = (*own.notes, *(note for other in others.values() for note in other.notes))
    return replace(own, notes=tuple(dict.fromkeys(notes))).with_others(others)


def droppable(formula: Formula) -> list[FormulaTerm]:
    """The terms that no other term contains: R's `drop.scope`."""
    higher = [term for term in formula.terms if len(term.variables) > 1]
    return [
        term
        for term in formula.terms
        if not any(other is not term and other.contains(term) for other in higher)
    ]


def addable(formula: Formula, upper: Formula) -> list[FormulaTerm]:
    """The terms of `upper` that are absent and contain no other absent one: R's `add.scope`."""
    present = set(formula.terms)
    absent = [term for term in upper.terms if term not in present]
    return [
        term
        for term in absent
        if not any(other is not term and term.contains(other) for other in absent)
    ]
