"""The combinations of the coefficients that tests of types I, II and III set to zero.

Each has a row for each degree of freedom, and a column for each column before those of the bars.
"""

from functools import reduce

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.parametric import Coding, ParametricTerm
from gamformula.errors import GamformulaError, listing
from gamformula.fitting.model import FittedModel
from gamformula.solvers.covariance import inverse_form
from gamformula.solvers.problem import Problem


def parametric_terms(model: FittedModel) -> list[ParametricTerm]:
    """The terms that are neither smooths nor bars."""
    return [term for term in model.recipe.terms if isinstance(term, ParametricTerm)]


def _own(model: FittedModel, term: ParametricTerm) -> Integers:
    return model.estimable(model.recipe.term_columns[term.label])


def of_columns(model: FittedModel, columns: Integers) -> Floats:
    """The hypothesis that these coefficients are zero."""
    weights = np.zeros((len(columns), len(model.recipe.fixed_names)))
    weights[np.arange(len(columns)), columns] = 1
    return weights


def _in_sequence(model: FittedModel, order: Integers) -> Floats:
    """For each of these columns, what it adds to those before it, with a leading one."""
    has_constant = model.conventions.absorbs_constant

    def of_part(part: Problem) -> Floats:
        own: Floats = np.zeros((0, len(order) + int(has_constant)))
        for _, values in part.design.select(np.sort(order)).dense_chunks():
            values = values[:, np.sort(order).searchsorted(order)]
            values = np.insert(values, 0, 1, axis=1) if has_constant else values
            own = np.asarray(np.linalg.qr(np.vstack([own, values]), mode="r"))
        return own

    triangle = np.asarray(np.linalg.qr(np.vstack(model.solution.posed.parts(of_part)), mode="r"))
    triangle = triangle[1:, 1:] if has_constant else triangle
    return triangle / triangle.diagonal()[:, None] @ of_columns(model, order)


def sequential(model: FittedModel) -> dict[str, Floats]:
    """Each term after those before it."""
    order = model.estimable(model.parametric)
    rows = _in_sequence(model, order)
    return {t.label: rows[np.isin(order, _own(model, t))] for t in parametric_terms(model)}


def _numbers(term: ParametricTerm) -> set[str]:
    return {coding.node.label for coding in term.codings if coding.levels is None}


def _contains(outer: ParametricTerm, inner: ParametricTerm) -> bool:
    """Whether `outer` is `inner` crossed with further factors, which is SAS's containment."""
    return set(inner.inputs) < set(outer.inputs) and _numbers(inner) == _numbers(outer)


def marginal(model: FittedModel) -> dict[str, Floats]:
    """Each term after all those that do not contain it."""
    terms, found = parametric_terms(model), {}
    for term in terms:
        own, above = _own(model, term), [_own(model, t) for t in terms if _contains(t, term)]
        found[term.label] = of_columns(model, own)
        if above:
            last = np.concatenate([own, *above])
            order = np.append(np.setdiff1d(model.estimable(model.parametric), last), last)
            found[term.label] = _in_sequence(model, order)[np.isin(order, own)]
    return found


def _table(coding: Coding) -> Floats:
    """The columns of a factor, with a row for each level."""
    if coding.table is not None:
        return coding.table
    return np.eye(len(coding.levels or ()))[:, coding.dummies]


def _compared(coding: Coding) -> Floats:
    """What a term's test compares among the levels of a factor: each with the first, or zero."""
    count = len(coding.levels or ())
    if coding.width == count:
        return np.eye(count)
    if coding.width < count - 1:
        return np.linalg.pinv(_table(coding) - _table(coding).mean(axis=0))
    return np.eye(count)[1:] - np.eye(count)[0]


def _share(tested: ParametricTerm, other: tuple[Coding, ...]) -> Floats:
    """What another term's coefficients add to those comparisons, averaged over other factors."""
    theirs, own = {c.node: c for c in other}, {c.node: c for c in tested.codings}
    pieces = []
    for node in [*own, *(node for node in theirs if node not in own)]:
        if node not in own:
            pieces.append(_table(theirs[node]).mean(axis=0, keepdims=True))
        elif own[node].levels is None:
            pieces.append(np.eye(own[node].width))
        elif node in theirs:
            pieces.append(_compared(own[node]) @ _table(theirs[node]))
        else:
            pieces.append(_compared(own[node]).sum(axis=1, keepdims=True))
    nodes = [*own, *(node for node in theirs if node not in own)]
    whole = reduce(np.kron, pieces[::-1])
    # The first variable of a term changes fastest, and the two terms may order theirs differently.
    places = np.arange(whole.shape[1]).reshape([piece.shape[1] for piece in pieces], order="F")
    axes = [*map(nodes.index, theirs), *(j for j, node in enumerate(nodes) if node not in theirs)]
    return np.asarray(whole[:, places.transpose(axes).ravel(order="F")])


def unweighted(model: FittedModel) -> dict[str, Floats]:
    """Each term averaged equally over the levels of other factors, whatever their contrasts."""
    terms, found = parametric_terms(model), {}
    for term in terms:
        parts = [
            (model.recipe.term_columns[other.label], _share(term, other.codings))
            for other in terms
            if _numbers(other) == _numbers(term)
        ]
        if model.recipe.intercept and not _numbers(term):
            parts.append((np.zeros(1, dtype=np.intp), _share(term, ())))
        weights: Floats = np.zeros((len(parts[0][1]), len(model.recipe.fixed_names)))
        for columns, share in parts:
            weights[:, columns] = share
        aliased = np.flatnonzero(model.estimates.aliased)
        if (lost := aliased[(np.abs(weights[:, aliased]) > 1e-10).any(axis=0)]).size:
            raise GamformulaError(
                f"The type III test of {term.label} needs {listing(model.index(lost))}, which is "
                "aliased: a cell may be empty. Use type=2."
            )
        found[term.label] = weights
    return found


def wald_statistic(model: FittedModel, weights: Floats) -> float:
    """Wald's statistic under the fit's covariance; NaN if that has too low a rank."""
    width = weights.shape[1]
    covariance = model.covariance.select(np.arange(width))
    values = weights @ model.params[:width]
    statistic, rank = inverse_form(covariance.of_combinations(weights), values)
    return statistic if rank == len(weights) > 0 else np.nan
