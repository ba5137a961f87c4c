"""Each term of a fit, evaluated on a grid of its variables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice, product
from math import prod

import numpy as np
import pandas as pd

from gamformula.arrays import Flags, Floats
from gamformula.design.extents import Extent, positions_of
from gamformula.design.functions.lags import lags_in
from gamformula.design.matrix import Design
from gamformula.design.operands import numbers
from gamformula.design.recipe import smoother_inputs
from gamformula.design.term import Term
from gamformula.design.values import Factor, Matrix, Surv, Value
from gamformula.fitting.figure import stored_as
from gamformula.fitting.model import FittedModel
from gamformula.formula.nodes import Name, Node
from gamformula.plots.terms import Picture, Variable
from gamformula.tools.effects import predicted_at
from gamformula.tools.estimate_tables import LIMITS, quantity
from gamformula.tools.prediction import of_terms
from gamformula.tools.random_effects import for_population
from gamformula.tools.typical_values import (
    check_strata,
    extent_of,
    extents,
    held_text,
    on_fitted_rows,
    timed_terms,
    typical_text,
)

Positions = Mapping[str, Floats]

_CURVE_POINTS, _SURFACE_POINTS = 200, 50
_POINTS_PER_BEND = 16
_MOST_CURVES, _MOST_SURFACES = 50, 6
_TIME = "Time"


@dataclass(frozen=True, eq=False)
class Layout:
    """The variables against which a term is drawn.

    Attributes
    ----------
    sources
        For each value that the term takes: the name of one of `extents`; or an expression in those
        that are columns, such as `ns(x, 3)`; or None for the `by` of a smooth, which is held at 1.
    """

    extents: tuple[Extent, ...]
    sources: tuple[str | Node | None, ...]


@stored_as("term_layouts")
def term_layouts(model: FittedModel) -> dict[str, Layout]:
    """Of each term that can be drawn: not of a matrix from outside the data."""
    terms = [term for term in model.recipe.terms if term not in model.recipe.bars]
    found = {term.label: _lay_out(model, term) for term in terms}
    return {label: layout for label, layout in found.items() if layout is not None}


def _lay_out(model: FittedModel, term: Term) -> Layout | None:
    if any(smooth.has_coefficients for smooth in term.smooths):
        return None
    own: dict[str, Extent] = {}
    sources: list[str | Node | None] = []
    by = getattr(term, "by", None)
    for node, value in zip(term.inputs, on_fitted_rows(model, term.inputs), strict=True):
        is_wide = _is_wide(value)
        columns = [name for name in node.names() if name in extents(model)]
        if node.label in model.recipe.memory.obstacles:
            columns = []
        if by is not None and by.levels is None and len(sources) == len(term.inputs) - 1:
            sources.append(None)
        elif term.smooths or isinstance(value, Factor) or not (is_wide or len(columns) == 1):
            name = node.name if isinstance(node, Name) else node.label
            own[name] = Extent.of(name, numbers(value).ravel() if is_wide else value)
            sources.append(name)
        elif columns:
            own |= {name: extents(model)[name] for name in columns}
            sources.append(node)
        else:
            return None
    if term.varies_in_time:
        own[_TIME] = Extent.of(_TIME, _event_times(model), 0)
        sources.append(_TIME)
    return Layout(tuple(own.values()), tuple(sources))


def _is_wide(value: object) -> bool:
    return isinstance(value, Matrix) and len(value.names) > 1


def _event_times(model: FittedModel) -> Floats:
    response = model.data.rows.response
    assert isinstance(response, Surv)
    return response.time[response.status == 1]


def _observed(model: FittedModel, term: Term) -> Positions:
    """The fitted rows' positions along each of a term's variables."""
    if term.varies_in_time:
        return {_TIME: _event_times(model)}
    layout = term_layouts(model)[term.label]
    nodes: dict[str, Node] = {extent.name: Name(extent.name) for extent in layout.extents}
    # A function of one lag is drawn over the lagged values, and not over today's.
    if len(lags := set(lags_in(term.inputs, model.call.environment.functions))) == 1:
        lag = lags.pop()
        if lag.children[0].label in nodes and not _is_wide(on_fitted_rows(model, [lag])[0]):
            nodes[lag.children[0].label] = lag
    pairs = zip(layout.sources, term.inputs, strict=False)
    own = nodes | {source: node for source, node in pairs if isinstance(source, str)}
    values = on_fitted_rows(model, list(own.values()))
    if any(map(_is_wide, values)):
        # A smooth that is summed over the columns of matrices has no one place for a row.
        return {}
    return dict(zip(own, map(positions_of, values), strict=True))


def _term_at(model: FittedModel, term: Term, positions: Positions) -> Floats:
    """A term's contribution, less and plus two standard errors: shape (3, points)."""
    layout = term_layouts(model)[term.label]
    own = {extent.name: extent for extent in layout.extents}
    frame = pd.DataFrame({name: own[name].column(at) for name, at in positions.items()})

    def value(source: str | Node | None) -> Value:
        if isinstance(source, Node):
            return model.recipe.values([source], frame, model.call.environment)[0]
        return np.ones(len(frame)) if source is None else own[source].value(positions[source])

    values = [value(source) for source in layout.sources]
    design = Design.of_blocks(term.blocks(values, len(frame)), len(frame))
    labelled = {node.label: each for node, each in zip(term.inputs, values, strict=False)}
    found = of_terms(model, [term], design, smoother_inputs([term], labelled))
    return np.vstack([found.values, found.within(2)])


def term_pictures(model: FittedModel, term: Term, residuals: Floats | None) -> list[Picture]:
    """Draw up one term. A varying coefficient has no use for its partial `residuals`."""
    layout = term_layouts(model)[term.label]
    label = term.label if term.smooths else f"Partial effect of {term.label}"
    is_coefficient = None in layout.sources or term.varies_in_time
    drawn = pictures(
        f"Coefficient {term.label}" if is_coefficient else label,
        layout.extents,
        lambda positions: _term_at(model, term, positions),
        _observed(model, term) if model.has_rows else {},
        None if is_coefficient else residuals,
        bends_of(model, [term]),
    )
    if term.smooths or not model.estimates.aliased[model.recipe.term_columns[term.label]].any():
        return drawn
    # Drawn as 0 with no band, an aliased coefficient would pass for a sure absence of effect.
    return remarked(drawn, "aliased coefficients are drawn as 0")


def effect_pictures(model: FittedModel, names: Sequence[str], level: float) -> list[Picture]:
    """Predictions against the first column, with a curve for each level of the others."""
    model = for_population(model, names, None)
    first, *others = (extent_of(model, name) for name in names)
    check_strata(model, [first.name, *(extent.name for extent in others)])
    shown = [first, *(extent.at_quartiles() for extent in others)]
    scale = model.kind.scales(model)["response"]
    levels = tuple(filter(None, scale.measures or ()))
    outcome = model.recipe.formula.nodes[0].label
    observed = {}
    if model.has_rows:
        observed[first.name] = positions_of(on_fitted_rows(model, [Name(first.name)])[0])

    def predicted(positions: Positions) -> Floats:
        settings = pd.DataFrame({e.name: e.column(positions[e.name]) for e in shown})
        found = predicted_at(model, settings, scale, level)[LIMITS].to_numpy(float)
        if levels:
            found = found[np.arange(len(settings)) * len(levels) + positions[outcome].astype(int)]
        return np.asarray(found.T)

    outcomes = [Extent.of(outcome, Factor(np.arange(len(levels)), levels))] if levels else []
    drawn = pictures(
        quantity(model, "response"),
        [*shown, *outcomes],
        predicted,
        observed,
        None,
        bends_of(model, model.recipe.terms),
    )
    # A relative risk that varies in time means nothing without the time at which it is held.
    return remarked(drawn, held_text(model, names)) if timed_terms(model) else drawn


def remarked(drawn: list[Picture], remark: str) -> list[Picture]:
    """Add to the remark under each picture."""
    return [replace(p, remark=", ".join(filter(None, [p.remark, remark]))) for p in drawn]


def pictures(
    label: str,
    variables: Sequence[Extent],
    function: Callable[[Positions], Floats],
    observed: Positions,
    residuals: Floats | None = None,
    bends: float = 0,
) -> list[Picture]:
    """Lay a function of some variables out: a curve for each combination of the discrete ones.

    Two continuous variables make a surface for each combination; more are held at their medians.
    `function` gives the fit and its limits, shape (3, points). The more `bends` it may have, the
    finer the grid.
    """
    continuous = [extent for extent in variables if not extent.discrete]
    axes = continuous[:2] or list(variables[:1])
    others = [extent for extent in variables if extent.discrete and extent not in axes]
    held = {extent.name: extent.typical for extent in continuous[2:]}
    remarks = [typical_text([extent]) for extent in continuous[2:]]
    is_surface, total = len(axes) == 2, prod(len(extent.marks) for extent in others)
    most = _MOST_SURFACES if is_surface else _MOST_CURVES
    remarks += [f"the first {most} of {total:,} levels"] if total > most else []
    cells = np.array(list(islice(product(*(extent.marks for extent in others)), most)))
    levels = [
        ", ".join(e.labels(cell[k : k + 1])[0] for k, e in enumerate(others)) for cell in cells
    ]

    grids = [_grid(extent, bends, is_surface) for extent in axes]
    cell, *mesh = np.meshgrid(np.arange(float(len(cells))), *grids[::-1], indexing="ij")
    positions = {e.name: side.ravel() for e, side in zip(axes[::-1], mesh, strict=True)}
    positions |= {e.name: cells[cell.ravel().astype(int), k] for k, e in enumerate(others)}
    positions |= {name: np.full(cell.size, typical) for name, typical in held.items()}
    with np.errstate(all="ignore"):
        values = function(positions).reshape(3, *cell.shape)

    seen = None
    if others and all(extent.name in observed for extent in others):
        places = [extent.marks.searchsorted(observed[extent.name]) for extent in others]
        seen = np.ravel_multi_index(places, [len(e.marks) for e in others], mode="clip") * 1.0
    group = ", ".join(extent.name for extent in others)
    if is_surface:
        surfaces = []
        for k, level in enumerate(levels):
            rows = slice(None) if seen is None else seen == k
            x, y = (_variable(axes[j], grids[j], observed, rows) for j in (0, 1))
            remark = ", ".join([f"{group} = {level}", *remarks] if others else remarks)
            surfaces.append(Picture(label, x, y, values[:, k], remark=remark))
        return surfaces
    by = Variable(group, np.arange(float(len(cells))), levels, seen) if others else None
    x = _variable(axes[0], grids[0], observed, slice(None))
    return [Picture(label, x, by, values, residuals, ", ".join(remarks))]


def bends_of(model: FittedModel, terms: Sequence[Term]) -> float:
    """About how many turns a curve made of these terms can take."""
    curves = {curve.label: curve.edf for curve in model.estimates.curves}
    widths = [
        one.width + curves.get(one.label, 0)
        for t in terms
        if t.smoothed or t.varies_in_time
        for one in t.smooths
    ]
    codings = (coding for term in terms for coding in getattr(term, "codings", ()))
    widths += [coding.width for coding in codings if coding.levels is None]
    return min(max(widths, default=0), model.edf)


def _grid(extent: Extent, bends: float, is_surface: bool) -> Floats:
    least = _SURFACE_POINTS if is_surface else _CURVE_POINTS
    wanted = int(_POINTS_PER_BEND * (bends**0.5 / 2 if is_surface else bends))
    even = extent.grid(min(max(wanted, least), 25 * least))
    if wanted <= least or is_surface or extent.discrete:
        return even
    # Knots follow the data, so add as many points again, spread evenly within each quartile.
    return np.union1d(even, np.interp(np.linspace(0, 4, len(even)), range(5), extent.marks))


def _variable(extent: Extent, grid: Floats, observed: Positions, rows: slice | Flags) -> Variable:
    seen = observed[extent.name][rows] if extent.name in observed else None
    if not extent.discrete:
        return Variable(extent.name, grid, None, seen, dates=extent.kind == "date")
    codes = None if seen is None else grid.searchsorted(seen).astype(float)
    return Variable(extent.name, np.arange(float(len(grid))), extent.labels(grid), codes)
