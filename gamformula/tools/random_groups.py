"""What resampling must know of a fit's random effects."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gamformula.arrays import Integers
from gamformula.design.recipe import Recipe
from gamformula.design.smooth_columns import RandomEffect
from gamformula.design.term import Term
from gamformula.design.values import Factor, Value
from gamformula.formula.nodes import Node


def grouped_effects(recipe: Recipe) -> list[RandomEffect]:
    """The random effects that have a coefficient for each group."""
    return [term for term in recipe.terms if isinstance(term, RandomEffect) and any(term.levels)]


def closed_inputs(term: Term) -> Sequence[Node]:
    """The inputs at whose new levels a term has no value: all but a random effect's groups."""
    return term.inputs[len(term.levels) :] if isinstance(term, RandomEffect) else term.inputs


def group_codes(term: RandomEffect, values: Sequence[Value]) -> Integers:
    """The coefficient that each fitted row has."""
    return term.cells.searchsorted(term.read(term.inputs, values, term.levels)[0])


def knowing_levels(term: RandomEffect, values: Sequence[Value]) -> RandomEffect:
    """The same effect, which is zero at those levels of `values` that it was not fitted to."""
    levels = tuple(
        tuple(dict.fromkeys([*known, *value.levels]))
        if known and isinstance(value, Factor)
        else known
        for known, value in zip(term.levels, values, strict=False)
    )
    before, after = ([len(known) for known in each if known] for each in (term.levels, levels))
    places = np.unravel_index(term.cells, before, order="F")
    return replace(term, levels=levels, cells=np.ravel_multi_index(places, after, order="F"))
