"""What resampling must know of a fit's random effects."""

from collections.abc import Sequence

import numpy as np

from gamformula.arrays import Integers
from gamformula.design.bars import BarTerm
from gamformula.design.recipe import Recipe
from gamformula.design.smooth_columns import RandomEffect
from gamformula.design.term import Term
from gamformula.design.values import Value
from gamformula.design.whitening import is_within
from gamformula.errors import GamformulaError, listing
from gamformula.fitting.model import FittedModel
from gamformula.formula.nodes import Node


def grouped_effects(recipe: Recipe) -> list[RandomEffect]:
    """The random effects that have a coefficient for each group."""
    return [term for term in recipe.terms if isinstance(term, RandomEffect) and any(term.levels)]


def closed_inputs(term: Term) -> Sequence[Node]:
    """The inputs at whose new levels a term has no value: all but a random effect's groups."""
    if isinstance(term, BarTerm):
        return term.bar.variables
    return term.inputs[len(term.levels) :] if isinstance(term, RandomEffect) else term.inputs


def group_codes(term: RandomEffect, values: Sequence[Value]) -> Integers:
    """The coefficient that each fitted row has."""
    return term.cells.searchsorted(term.read(term.inputs, values, term.levels)[0])


def check_units(model: FittedModel, clusters: Integers | None, tool: str, otherwise: str) -> None:
    """Refuse to take the rows of crossed groups as independent."""
    if model.conventions.correlated and clusters is not None:
        if not is_within(np.asarray(model.solution.posed.likelihood.units()), clusters):
            raise GamformulaError("groups= splits rows that are correlated. Keep them together.")
        if not clusters.max():
            raise GamformulaError(f"{tool} takes whole groups, but all the rows are correlated.")
    if model.recipe.bars and clusters is None:
        labels = listing(term.label for term in model.recipe.bars)
        raise GamformulaError(
            f"{tool} takes whole groups, but those of {labels} "
            f"link all the rows. Say which to take with groups=, or {otherwise}."
        )
