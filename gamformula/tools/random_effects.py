"""The variances of a fit's random effects, and the effects of its groups."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Integers
from gamformula.design.term import RandomColumns
from gamformula.errors import GamformulaError, listing
from gamformula.fitting.figure import stored_as
from gamformula.fitting.model import FittedModel
from gamformula.formula.terms import parse_formula
from gamformula.reports.table import Table
from gamformula.solvers.covariance import invert_damped
from gamformula.solvers.newton import curvature


@dataclass(frozen=True, eq=False)
class Placed:
    """The random effects of the term labelled `term`, with their columns: (effects, groups)."""

    term: str
    own: RandomColumns
    columns: Integers


def random_terms(model: FittedModel) -> list[Placed]:
    """Every set of random effects, with those of most groups first, as lme4 lists them."""
    found = []
    for term, span in zip(model.recipe.terms, model.recipe.spans, strict=True):
        for own in term.random:
            shape = len(own.effects), len(own.levels)
            columns = span.start + own.first + np.arange(np.prod(shape)).reshape(shape)
            found.append(Placed(term.label, own, columns))
    sizes = [len(each.own.levels) for each in found]
    if sizes == sorted(sizes, reverse=True):
        return found
    return sorted(found, key=lambda each: len(each.own.levels))[::-1]


def _needed(model: FittedModel, tool: str) -> list[Placed]:
    if not (found := random_terms(model)):
        raise GamformulaError(f"{tool} needs random effects. Add a term such as (1 | g).")
    return found


@stored_as("effect_factors")
def effect_factors(model: FittedModel) -> dict[str, Floats]:
    """By label, a matrix F for which F F' is the covariance of one group's coefficients.

    On the boundary, F has fewer columns than rows.
    """
    if not (terms := random_terms(model)):
        return {}
    solution, scale = model.solution, np.sqrt(model.dispersion)
    ridge, smooths = solution.problem.ridge, {smooth.label for smooth, _ in model.recipe.smooths}
    found = {
        each.own.label: np.diag(ridge[each.columns[:, 0]] ** -0.5) * scale
        for each in terms
        if each.own.label in smooths
    }
    if (variances := solution.variances) is not None:
        best = variances.optimum
        parts = solution.posed.bars, variances.standardisers, best.factors, best.ranks
        for bar, standardiser, factor, rank in zip(*parts, strict=True):
            roots, axes = np.linalg.eigh(factor)
            found[bar.label] = standardiser @ (axes * roots)[:, len(roots) - rank :] * scale
    return found


def _group_names(terms: Sequence[Placed]) -> list[str]:
    """R's names: a second term of the factor g is g.1."""
    seen, names = Counter[str](), []
    for grouping in (each.own.grouping for each in terms):
        names.append(f"{grouping}.{seen[grouping]}" if seen[grouping] else grouping)
        seen[grouping] += 1
    return names


def var_corr(model: FittedModel) -> Table:
    """A row for each variance and covariance, as in R's `as.data.frame(VarCorr(m))`."""
    terms, rows = _needed(model, "var_corr"), list[tuple[Any, ...]]()
    bars = {bar.label for bar in model.recipe.bars}
    for each, name in zip(terms, _group_names(terms), strict=True):
        factor, effects = effect_factors(model)[each.own.label] / each.own.unit, each.own.effects
        matrix = factor @ factor.T
        sd = np.sqrt(matrix.diagonal())
        with np.errstate(all="ignore"):
            cor = np.sign(matrix) if factor.shape[1] == 1 else matrix / np.outer(sd, sd)
        rows += [(name, effect, None, matrix[i, i], sd[i]) for i, effect in enumerate(effects)]
        rows += [
            (name, effects[i], effects[j], matrix[i, j], np.clip(cor[i, j], -1, 1))
            for i, j in combinations(range(len(effects)), 2)
            if each.term in bars
        ]
    if model.conventions.has_residual_variance:
        rows.append(("Residual", None, None, model.dispersion, np.sqrt(model.dispersion)))
    return Table(rows, columns=["grp", "var1", "var2", "vcov", "sdcor"])


@stored_as("conditional_errors")
def conditional_errors(model: FittedModel) -> Floats | None:
    """The standard deviation of each random effect, were all the other parameters known."""
    if not (terms := random_terms(model)):
        return None
    solution, columns = model.solution, np.concatenate([each.columns.ravel() for each in terms])
    random = np.flatnonzero(np.isin(solution.coordinates.kept, columns))
    hessian = curvature(solution.working, solution.evaluation.information)
    own = invert_damped(hessian.select(random))[0]
    root = np.zeros((len(hessian), own.factor().shape[1]))
    root[random] = own.factor()
    variances = solution.coordinates.covariance(own.mapped(root, random)).diagonal()
    return np.sqrt(variances * model.dispersion)


def _by_factor(terms: Sequence[Placed], values: Any) -> dict[str, pd.DataFrame]:
    parts: dict[str, list[pd.DataFrame]] = {}
    for each in terms:
        own, index = each.own, pd.Index(list(each.own.levels), name=each.own.grouping)
        frame = pd.DataFrame(values[each.columns].T / own.unit, index, list(own.effects))
        parts.setdefault(own.grouping, []).append(frame)
    return {grouping: pd.concat(frames, axis=1) for grouping, frames in parts.items()}


def ranef(model: FittedModel) -> dict[str, pd.DataFrame]:
    """The conditional modes, by grouping factor."""
    return _by_factor(_needed(model, "ranef"), model.params)


def ranef_se(model: FittedModel) -> dict[str, pd.DataFrame]:
    """The conditional standard deviations, by grouping factor."""
    return _by_factor(_needed(model, "ranef_se"), conditional_errors(model))


def _terms_named(model: FittedModel, text: object) -> list[str]:
    if text == "random" and "random" not in model.recipe.term_columns:
        return [term.label for term in model.recipe.terms if term.random]
    if isinstance(text, str) and "|" in text and text not in model.recipe.term_columns:
        return [model.term(term.label) for term in parse_formula(f"~ ({text})").terms]
    return [model.term(text)]


def excluding(model: FittedModel, exclude: object) -> FittedModel:
    """The model, for prediction only, with some terms counted as zero."""
    if exclude is None:
        return model
    if not isinstance(exclude, str | list | tuple):
        raise GamformulaError(
            f'exclude= must be "random", a term or a list of terms, not {exclude!r:.60}.'
        )
    given = [exclude] if isinstance(exclude, str) else exclude
    labels = [label for text in given for label in _terms_named(model, text)]
    if not labels:
        return model
    recipe = replace(model.recipe, excluded=(*model.recipe.excluded, *labels))
    training = (lambda: model.data) if model.has_rows else None
    return FittedModel(model.kind, replace(model.estimates, recipe=recipe), training)


def for_population(model: FittedModel, named: Sequence[object], exclude: object) -> FittedModel:
    """The model without `exclude`, and without the bars whose groups are not among `named`."""
    unnamed = [
        term.label
        for term in model.recipe.bars
        if not all(name in named for node in term.bar.groups for name in node.names())
    ]
    model = excluding(excluding(model, exclude), unnamed)
    if idle := [name for name in named if name in model.recipe.unread]:
        raise GamformulaError(
            f"Only terms that count as zero read {listing(idle)}, so it changes nothing here. To "
            "keep a random-effect term, give the columns of its groups."
        )
    return model
