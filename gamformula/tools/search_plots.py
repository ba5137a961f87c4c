"""Pictures of a search, and of the curves that its terms add up to."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Floats
from gamformula.design.extents import Extent, positions_of
from gamformula.design.term import Term
from gamformula.errors import GamformulaError, listing
from gamformula.fitting.model import FittedModel
from gamformula.fitting.search import prepare
from gamformula.formula.nodes import Name
from gamformula.plots.canvas import Axes, Panels, Target, one_or_all, panels
from gamformula.plots.inference import selection_path
from gamformula.plots.knots import knot_statistics
from gamformula.plots.terms import Picture
from gamformula.solvers import knot_search
from gamformula.solvers.spline_model import SplineModel
from gamformula.tools.diagnostics import working_residuals
from gamformula.tools.new_rows import target_of
from gamformula.tools.prediction import by_term, of_terms
from gamformula.tools.search_results import criterion_name, knots, search_of
from gamformula.tools.term_pictures import pictures, remarked, term_pictures
from gamformula.tools.typical_values import extents, held_at_typical, on_fitted_rows, typical_text

# The likelihood-ratio statistic is drawn at this many positions, each of which costs a refit.
REFITS = 25


def plot_path(model: FittedModel, ax: Target) -> Axes:
    """Draw the criterion of each model of the search against its size."""
    search, path = search_of(model)
    criterion = search.criterion
    return selection_path(
        path.column("size"),
        path.values(criterion),
        stage=["addition" if s.stage in ("start", "addition") else "deletion" for s in path.steps],
        chosen=path.best(criterion),
        ylabel=criterion_name(model) if isinstance(criterion, str) else "Criterion",
        ax=ax,
    )


def plot_rao(model: FittedModel, ax: Target, terms: Sequence[str] | None = None) -> Axes | Panels:
    """For each variable: one knot, added to the chosen model without that variable's knots."""
    search = search_of(model)[0]
    base, candidates = prepare(model.kind, model.call, model.data.dataset, search)
    space = candidates.space
    placeable = [variable.label for variable in space.variables if len(variable.positions)]
    names = (list(knots(model)) or placeable[:9]) if terms is None else terms
    numbers = [candidates.numbered("terms=", name) for name in names]
    axes = panels(len(numbers), ax)
    for one, number in zip(axes, numbers, strict=True):
        variable = space.variables[number]
        others = [f for f in search.chosen_functions if all(n != number or k is None for n, k in f)]
        functions = [*others, *space.needs(((number, 0.0),))]
        with np.errstate(all="ignore"):
            first = SplineModel.of(space, base.solution)
            without = knot_search.with_functions(first, functions)
            statistics = knot_search.knot_statistics(without, number, REFITS)
        own = np.array(knots(model).get(variable.label, []))
        rao, ratio = (values / model.dispersion for values in statistics)
        knot_statistics(one, variable.label, variable.positions, rao, ratio, own)
    return one_or_all(axes)


def summed_pictures(model: FittedModel, terms: Any, residuals: bool) -> list[Picture]:
    """Whole curves and surfaces, each the sum of the terms that read its columns; or none.

    A column that multiplies them is held at a typical value. To leave its products out would hold
    it at zero, which may be far from the data.
    """
    known, recipe = extents(model), model.recipe
    reads = {
        term.label: tuple(sorted({n for node in term.inputs for n in node.names()} & known.keys()))
        for term in recipe.terms
    }
    wanted = dict.fromkeys(reads.values())
    if terms is None:
        groups = [own for own in wanted if not any(set(own) < set(other) for other in wanted)]
    else:
        groups = [tuple(sorted(n.strip() for n in str(name).split(":"))) for name in terms]
    is_plain = not (recipe.memory.obstacles or recipe.predictors)
    if not (is_plain and all(group and set(group) <= known.keys() for group in groups)):
        return []
    found = []
    for group in groups:
        read = {name for names in wanted if set(names) & set(group) for name in names}
        if unread := set(group) - read:
            raise GamformulaError(f"No term of the chosen model reads {listing(unread)}.")
        own = [term for term in recipe.terms if set(reads[term.label]) <= read]
        held = {name: known[name] for name in sorted(read - set(group))}
        found += _summed(model, group, held, own, residuals and len(group) == 1)
    return found


@np.errstate(all="ignore")
def _summed(
    model: FittedModel,
    names: Sequence[str],
    held: dict[str, Extent],
    terms: list[Term],
    residuals: bool,
) -> list[Picture]:
    if len(terms) == 1 and not (residuals or held):
        return term_pictures(model, terms[0], None)
    varied = [extent for name, extent in extents(model).items() if name in names]
    recipe = replace(model.recipe, terms=(*terms,), intercept=False, offsets=(), loose_offset=False)

    def summed(positions: Any) -> Floats:
        frame = pd.DataFrame({e.name: e.column(positions[e.name]) for e in varied})
        rows = recipe.replay(held_at_typical(frame, held), model.call.environment)
        total = of_terms(model, terms, rows.design, rows.smoother_inputs)
        found = np.full((3, len(frame)), np.nan)
        found[:, rows.complete] = np.vstack([total.values, total.within(2)])
        return found

    observed, partial = {}, None
    if model.has_rows:
        values = on_fitted_rows(model, [Name(name) for name in names])
        observed = dict(zip(names, map(positions_of, values), strict=True))
    if residuals and held:
        partial = working_residuals(model) + summed(observed)[0]
    elif residuals:
        parts = by_term(model, target_of(model, None).rows)
        partial = working_residuals(model) + sum(parts[term.label].values for term in terms)
    label = f"Partial effect of {' and '.join(extent.name for extent in varied)}"
    return remarked(
        pictures(label, varied, summed, observed, partial, len(terms)), typical_text(held.values())
    )
