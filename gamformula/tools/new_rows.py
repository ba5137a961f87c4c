"""The rows to predict for, and whether a fit can speak about them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.blocks import IndicatorBlock
from gamformula.design.frames import as_frame
from gamformula.design.matrix import Design
from gamformula.design.recipe import NewRows, Recipe
from gamformula.design.symmetric import Symmetric
from gamformula.errors import listing, warn
from gamformula.fitting.figure import stored_as
from gamformula.fitting.model import FittedModel
from gamformula.fitting.training_data import on_index
from gamformula.solvers.covariance import Covariance, invert_damped
from gamformula.solvers.newton import curvature
from gamformula.solvers.problem import Problem
from gamformula.solvers.solution import Solution


@dataclass(frozen=True, eq=False)
class Target:
    """Rows to predict for: the fitted ones, or new ones.

    `wrap(values, columns=None)` puts values of the complete rows on the index of all of them.
    """

    rows: NewRows
    wrap: Callable[..., Any]
    is_new: bool


def target_of(
    model: FittedModel, newdata: Any, recipe: Recipe | None = None, **parts: bool
) -> Target:
    """Make the design for `newdata`, or take that of the fitted rows.

    `recipe` makes only some of the terms. `parts` are the keywords of `Recipe.replay`.
    """
    if newdata is None:
        own = model.data.rows
        complete = np.ones(own.design.n_rows, dtype=bool)
        counted = {smooth.label for term in model.recipe.counted for smooth in term.smooths}
        inputs = {label: x for label, x in own.smoother_inputs.items() if label in counted}
        rows = NewRows(model.recipe.without_excluded(own.design), own.offset, complete, inputs)
        return Target(
            replace(rows, response=own.response, strata=own.strata), model.data.by_row, False
        )
    frame = as_frame(newdata)
    rows = (recipe or model.recipe).replay(frame, model.call.environment, **parts)
    for note in rows.notes:
        warn(note)
    warn_of_new_groups(model, rows, frame.index)
    if recipe is None:
        check_estimable(model, rows.design, frame.index[rows.complete])

    def wrap(values: Floats, columns: Sequence[Any] | None = None) -> Any:
        return on_index(values, frame.index, rows.complete, columns)

    return Target(rows, wrap, is_new=True)


def warn_of_new_groups(model: FittedModel, rows: NewRows, index: pd.Index) -> None:
    """Say which rows are in a group that the fit has not seen."""
    groupings = {own.label: own.grouping for term in model.recipe.terms for own in term.random}
    by_factor = {
        groupings[label]: np.flatnonzero(marks.any(axis=0))
        for label, marks in rows.new_groups.items()
    }
    for grouping, is_new in by_factor.items():
        warn(
            f"The fit has not seen the {grouping} of rows {listing(index[rows.complete][is_new])}. "
            "A new group's effects count as zero, and their variance widens any limits."
        )


@stored_as("column_means")
def column_means(model: FittedModel) -> Floats:
    """Means over the fitted rows. Smooths are centred already, and have 0.

    Under a partial likelihood these are R's centres, which leave columns of -1, 0 and 1 alone.
    """
    posed, parametric = model.solution.posed, model.parametric
    means = np.zeros(posed.design.width)
    if model.conventions.partial:
        sums, weight, other_values = posed.total(lambda part: _weighted_sums(part, parametric))
        return np.where(other_values > 0, sums / weight, 0)
    sums = posed.total(lambda part: part.design.rmatvec(np.ones(part.design.n_rows)))
    means[parametric] = sums[parametric] / posed.n_rows
    return means


def _weighted_sums(part: Problem, columns: Integers) -> Floats:
    """For every column its sum, the weight summed over, and its values other than -1, 0 and 1.

    The last are counted in `columns` only. R weights the sums, except for (start, stop] data.
    """
    design, weights = part.design, part.row_weights
    weights = np.sign(weights) if "start" in part.likelihood.response() else weights
    dummies = [at for at, b in design.coded if isinstance(b, IndicatorBlock) and b.scale is None]
    columns = np.setdiff1d(columns, np.concatenate([[], *dummies]))
    others = np.zeros(design.width)
    for _, values in design.select(columns).dense_chunks():
        others[columns] += ((values != 0) & (np.abs(values) != 1)).sum(axis=0)
    return np.array([design.rmatvec(weights), np.full(design.width, weights.sum()), others])


def _plain_gram(part: Problem) -> Symmetric:
    gram, extra = part.design.gram((part.row_weights > 0) * 1.0), part.size - part.design.width
    return gram.bordered(np.zeros((extra, len(gram))), np.eye(extra))


def _needs_plain_weights(solution: Solution) -> bool:
    """Among crossed factors, rows of almost no information can be all that links two levels."""
    posed = solution.posed
    return posed.design.has_crossed_factors and not posed.likelihood.conventions.absorbs_constant


@stored_as("blind_spots")
def blind_spots(model: FittedModel) -> Floats:
    """The changes of the coefficients that no fitted row would show, one in each column."""
    solution, width = model.solution, len(model.recipe.names)
    aliased = np.flatnonzero(model.estimates.aliased)
    if not len(aliased):
        return np.empty((width, 0))
    units = np.zeros((len(model.estimates.labels), len(aliased)))
    units[aliased, np.arange(len(aliased))] = 1
    with np.errstate(all="ignore"):
        problem = solution.posed
        if solution.curves:
            problem = replace(problem, offset=solution.working.offset)
        if _needs_plain_weights(solution):
            information, own = (each.total(_plain_gram) for each in (problem, solution.working))
            inverse: Covariance = invert_damped(curvature(solution.working, own))[0]
        else:
            information, inverse = problem.evaluate(solution.params).information, solution.inverse
        inverse = solution.coordinates.covariance(inverse)
        spots = (units - inverse @ (information @ units))[:width]
        sizes = np.abs(spots) * np.sqrt(problem.column_squares() + 1e-300)[:, None]
    spots = np.where(sizes > 1e-7 * sizes.max(axis=0), spots, 0)
    if solution.posed.likelihood.centring_groups() is None or not problem.in_memory:
        return spots
    # What differs only between strata has no bearing on a comparison within one.
    return spots[:, ~_moved_by(model, spots, problem.design).any(axis=0)]


def _moved_by(model: FittedModel, spots: Floats, design: Design) -> Flags:
    """Whether each of these changes of the coefficients moves each row's prediction."""
    level = column_means(model) @ spots if model.conventions.absorbs_constant else 0.0
    design = design.flat()
    squares = np.column_stack([design.squares_matvec(spot**2) for spot in spots.T])
    return (design.matmat(spots) - level) ** 2 > 1e-10 * (squares + level**2) + 1e-20


def check_estimable(model: FittedModel, design: Design, index: pd.Index) -> None:
    """Warn of rows whose predictions depend on a coefficient that the data did not determine."""
    if model.estimates.unseen is not None or not (spots := blind_spots(model)).size:
        return
    if (doubtful := _moved_by(model, spots, design).any(axis=1)).any():
        aliased = model.index(np.flatnonzero(model.estimates.aliased))
        warn(
            f"The predictions for rows {listing(index[np.flatnonzero(doubtful)])} are arbitrary: "
            f"they depend on {listing(aliased)}, which the data could not estimate and which is "
            "taken as 0."
        )
