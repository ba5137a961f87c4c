"""Terms of a log hazard that change with time, written `pmax(c - time, 0)`."""

from dataclasses import replace

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.hinge import HingeBlock
from gamformula.design.matrix import Design
from gamformula.design.recipe import Recipe
from gamformula.errors import GamformulaError
from gamformula.formula.nodes import Binary, Call, Group, Node, Number
from gamformula.formula.response import stop_time
from gamformula.formula.terms import Formula


def time_of(formula: Formula) -> Node:
    """The expression for the time at which follow-up ends."""
    if (time := stop_time(formula)) and "origin" not in dict(
        getattr(formula.response, "keywords", ())
    ):
        return time
    raise GamformulaError(
        "Hazard regression needs the response Surv(time, status) or Surv(start, stop, status), "
        f"with no origin=, and the formula is {formula.text}."
    )


def _time_knot(node: Node, time: Node) -> float | None:
    """The c of `pmax(c - time, 0)`; None for any other expression."""
    match node:
        case Call("pmax", (Binary("-", Number(knot), subtracted), Number(0)), ()):
            return knot if subtracted in (time, Group(time)) else None
    return None


def _time_layout(recipe: Recipe) -> tuple[Integers, Floats]:
    """For each column: the one that is its covariate, and its knot in time or NaN."""
    time, width = time_of(recipe.formula), len(recipe.names)
    clock = set(time.names())
    sources, knots = np.arange(width), np.full(width, np.nan)
    spans = {frozenset(t.inputs): at for t, at in zip(recipe.terms, recipe.spans, strict=True)}
    spans[frozenset()] = range(int(recipe.intercept))
    for term, at in zip(recipe.terms, recipe.spans, strict=True):
        if not (timed := [node for node in term.inputs if clock & set(node.names())]):
            continue
        if len(timed) > 1 or term.smooths or (knot := _time_knot(timed[0], time)) is None:
            raise GamformulaError(
                f"The term {term.label} reads the time. A hazard may depend on it only through "
                f"pmax(c - {time.label}, 0), for a number c."
            )
        margin = spans.get(frozenset(term.inputs) - {*timed}, range(0))
        names = [recipe.names[j].replace(timed[0].label, "").replace("::", ":") for j in at]
        if [name.strip(":") or "(Intercept)" for name in names] != [
            recipe.names[j] for j in margin
        ]:
            raise GamformulaError(
                f"The term {term.label} needs the intercept, and its parts as terms of their own."
            )
        sources[at], knots[at] = margin, knot
    return sources, knots


def with_hinges(recipe: Recipe, fixed: Design, times: Floats) -> Design:
    """Complete a design that has only the columns that do not change with time."""
    sources, knots = _time_layout(recipe)
    places = np.flatnonzero(np.isnan(knots))
    coded = [(places[at], block) for at, block in fixed.coded]
    for j in np.flatnonzero(~np.isnan(knots)):
        covariate = fixed.select(places.searchsorted([sources[j]])).dense()[:, 0]
        coded.append((np.array([j]), HingeBlock.of(float(knots[j]), times, covariate)))
    return Design(fixed.values, places[fixed.positions], tuple(coded))


def timeless_columns(recipe: Recipe) -> Integers:
    """The columns that do not change with time."""
    return np.flatnonzero(np.isnan(_time_layout(recipe)[1]))


def timeless(recipe: Recipe) -> Recipe:
    """The recipe of those columns."""
    fixed, pairs = timeless_columns(recipe), zip(recipe.terms, recipe.spans, strict=True)
    return replace(recipe, terms=tuple(term for term, span in pairs if span[0] in fixed))
