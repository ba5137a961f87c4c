"""A model's variables and coefficients under names that a reader can follow."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import product

from gamformula.design.parametric import Coding, ParametricTerm
from gamformula.design.term import Term
from gamformula.errors import listing, warn
from gamformula.fitting.model import FittedModel
from gamformula.fitting.pooled import single_fits
from gamformula.formula.nodes import Call, Group, Name, Node
from gamformula.formula.terms import called
from gamformula.reports.paper import read_labels
from gamformula.tools.absolute_risk import prognosis_of, types_of

# Calls that say only how a variable is coded.
_CODINGS = {"factor", "as.factor", "ordered", "C", "relevel", "droplevels", "I"}
_CURVES = {"ns", "bs", "rcs", "poly", "s", "lo", "rl", "kern", "supsmu"}
_ANSWERS = {"TRUE": "yes", "FALSE": "no"}


class Names:
    """The user's `labels=`, which may name columns, expressions, or levels as "sex=F"."""

    def __init__(self, labels: object) -> None:
        self._labels = read_labels(labels)
        self._used: set[str] = set()

    def _find(self, *keys: str) -> str | None:
        found = [key for key in ("".join(key.split()) for key in keys) if key in self._labels]
        self._used.update(found)
        return self._labels[found[0]] if found else None

    def variable(self, node: Node) -> str:
        bare = _bare(node)
        return self._find(node.label, _text(bare)) or _text(bare)

    def level(self, node: Node, level: str) -> str:
        return self._find(f"{node.label}={level}", f"{_text(_bare(node))}={level}") or _ANSWERS.get(
            level, level
        )

    def warn_of_unused(self) -> None:
        if unused := [key for key in self._labels if key not in self._used]:
            warn(f"labels= names {listing(unused)}, which is no variable or level shown here.")


def _bare(node: Node) -> Node:
    if isinstance(node, Group):
        return _bare(node.inner)
    if isinstance(node, Call) and called(node) in _CODINGS | _CURVES and node.args:
        return _bare(node.args[0])
    return node


def _text(node: Node) -> str:
    return node.name if isinstance(node, Name) else node.label


@dataclass(frozen=True)
class Line:
    """A row of a table of coefficients.

    `coefficient` is None for a reference level, and for a curve, which has no one coefficient.
    """

    term: str
    name: str
    level: str
    coefficient: str | None = None
    is_curve: bool = False


def lines_of(model: FittedModel, names: Names) -> list[Line]:
    """List the terms that are neither constants nor random."""
    recipe, found = model.recipe, list[Line]()
    states = (
        prognosis_of(single_fits(model)[0]).states if recipe.predictors and types_of(model) else ()
    )
    for term in (term for term in recipe.terms if not term.random):
        part = recipe.predictors[recipe.predictor_of(term)].name if recipe.predictors else ""
        if states and part:
            part = " to ".join(states[int(number) - 1] for number in part.split(":"))
        found += _lines(term, f"{part}: " if part else "", names)
    return found


def _lines(term: Term, prefix: str, names: Names) -> Iterator[Line]:
    if not isinstance(term, ParametricTerm):
        if term.smooths and all(smooth.has_coefficients for smooth in term.smooths):
            yield from (Line(term.label, prefix + name, "", name) for name in term.names)
        else:
            name = ", ".join(map(names.variable, term.inputs))
            yield Line(term.label, prefix + name, "curve", is_curve=True)
        return
    name = prefix + _crossed(names.variable(coding.node) for coding in term.codings)
    if any(coding.levels is None and coding.width > 1 for coding in term.codings):
        yield Line(term.label, name, "curve", is_curve=True)
        return
    # The columns of the first variable change fastest.
    levels = product(*(_levels(coding, names).values() for coding in term.codings[::-1]))
    lines = [
        Line(term.label, name, _crossed(own[::-1]), label)
        for own, label in zip(levels, term.names, strict=True)
    ]
    first = term.codings[0]
    if len(term.codings) == 1 and first.levels is not None and first.dummies is not None:
        by_code = dict(zip(_levels(first, names), lines, strict=True))
        lines = [
            by_code.get(code) or Line(term.label, name, names.level(first.node, level))
            for code, level in enumerate(first.levels)
        ]
    yield from lines


def _levels(coding: Coding, names: Names) -> Mapping[int, str]:
    """What tells a variable's columns apart, by the code of the level if they are dummies."""
    if coding.levels is None or coding.dummies is None:
        return dict(enumerate(coding.suffixes))
    return {j: names.level(coding.node, coding.levels[j]) for j in coding.dummies.tolist()}


def _crossed(names: Iterable[str]) -> str:
    return " \N{MULTIPLICATION SIGN} ".join(filter(None, names))
