"""Wald tests of equations in the coefficients, of whole terms, and of their nonlinear parts."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, cast

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.functions.restricted_cubic import straight_line
from gamformula.errors import GamformulaError, listing, warn
from gamformula.fitting.model import FittedModel
from gamformula.inference.mixed_tests import denominator
from gamformula.inference.rubin import PooledUncertainty
from gamformula.inference.tails import chi_squared_tail, f_tail
from gamformula.solvers.constraint import Function, linear_function
from gamformula.solvers.covariance import inverse_form
from gamformula.tools.intervals import WaldTest
from gamformula.tools.quantities import named, of_expression, stacked
from gamformula.tools.typical_values import columns_of


def wald_test(
    model: FittedModel, hypotheses: object, terms: object = None, nonlinear: bool = False
) -> WaldTest:
    """Test equations in the coefficients, and terms, jointly, with the fit's covariance."""
    texts = _texts(hypotheses, 'hypotheses must be equations as text, such as ["a = b", "c = 0"].')
    given = _texts(terms, 'terms must be labels, such as ["x", "x:g"].')
    if nonlinear and (texts or not given):
        raise GamformulaError('nonlinear=True is for terms=, as in terms="rcs(age, 4)".')
    if not (texts or given):
        raise GamformulaError('Give hypotheses, such as ["a = b", "c = 0"], or terms=.')
    labels = list(dict.fromkeys(label for text in given for label in _terms_meant(model, text)))
    functions: list[Function] = []
    if nonlinear:
        bends = {label: rows for label in labels if len(rows := _bends(model, label))}
        if not bends:
            raise GamformulaError(
                f"{listing(labels)} has no ns() or rcs(). For a smooth, see p_nonlinear in "
                "summary().smooths."
            )
        names = [f"the nonlinear part of {label}" for label in bends]
        return _tested(model, [*map(linear_function, bends.values())], names)
    for text in texts:
        if (label := _term_label(model, text)) is None:
            functions.append(of_expression(model, text, equation=True).function)
        else:
            functions += _coefficients(model, label)
    functions += [function for label in labels for function in _coefficients(model, label)]
    if not functions:
        raise GamformulaError(
            f"{listing([*texts, *labels])} is aliased, so there is nothing to test."
        )
    return _tested(model, functions, [*texts, *labels])


def _texts(given: object, complaint: str) -> list[str]:
    texts = [] if given is None else [given] if isinstance(given, str) else given
    if not (isinstance(texts, Sequence) and all(isinstance(text, str) for text in texts)):
        raise GamformulaError(complaint)
    return list(texts)


def _term_label(model: FittedModel, text: str) -> str | None:
    """The term that is meant, whatever the spaces and the order within an interaction."""

    def parts(label: str) -> list[str]:
        return sorted("".join(label.split()).split(":"))

    labels = model.recipe.tested | model.recipe.term_columns
    return text if text in labels else next((t for t in labels if parts(t) == parts(text)), None)


def _terms_meant(model: FittedModel, text: str) -> list[str]:
    """A term; or, for a column that is no term, all the terms that read it."""
    if (label := _term_label(model, text)) is not None:
        return [label]
    recipe = model.recipe
    reading = {t.label for t in recipe.terms if not t.random and text in columns_of(model, t)}
    if reading:
        return [label for label, copies in recipe.copies.items() if reading & set(copies)]
    return [model.term(text)]


def _coefficients(model: FittedModel, label: str) -> list[Function]:
    copies = model.recipe.copies.get(label, [label])
    return [q.function for q in named(model, copies) if not q.is_aliased(model)]


def _bends(model: FittedModel, label: str) -> Floats:
    """The combinations of the parameters that are zero if a term's splines are straight lines."""
    from scipy.linalg import null_space

    recipe, found = model.recipe, [np.empty((0, len(model.params)))]
    for term in (t for t in recipe.terms if t.label in recipe.copies.get(label, [label])):
        spans: list[Any] = [np.eye(1)]
        for coding in getattr(term, "codings", ()):
            line = straight_line(coding.node, recipe.memory, coding.width)
            spans.append(np.eye(coding.width) if line is None else line[None])
        # The first variable of a term changes fastest.
        if len(rows := null_space(reduce(np.kron, spans[::-1])).T):
            found.append(np.zeros((len(rows), len(model.params))))
            found[-1][:, recipe.term_columns[term.label]] = rows
    weights = np.vstack(found)
    if (lost := np.flatnonzero(model.estimates.aliased & weights.any(axis=0))).size:
        raise GamformulaError(
            f"The nonlinear part of {label} cannot be told apart, since "
            f"{listing(model.index(lost))} is aliased. Drop the terms that repeat it."
        )
    return weights


def _tested(model: FittedModel, functions: Sequence[Function], names: Sequence[str]) -> WaldTest:
    values, jacobian = stacked(functions)(model.params)
    statistic, df = inverse_form(model.covariance.of_combinations(jacobian), values, 1e-11)
    if df < len(values):
        raise GamformulaError(
            "The hypotheses are not independent, or the covariance has too low a rank to test "
            "them. Leave out those that follow from the others."
        )
    if (jacobian[:, model.estimates.diverging != 0]).any():
        warn("A Wald test means nothing for an infinite estimate. Use a likelihood-ratio test.")
    left, ratio = model.design_df if model.is_survey else model.t_df, statistic / df
    if model.members:
        ratio, left = cast(PooledUncertainty, model.uncertainty).f_test(jacobian, values)
        statistic = ratio * df
    elif model.uncertainty is not None:
        left, factor = denominator(model.uncertainty, jacobian)
        ratio = factor * statistic / df
    if np.isinf(left):
        return WaldTest(tuple(names), statistic, df, np.inf, float(chi_squared_tail(statistic, df)))
    return WaldTest(tuple(names), ratio, df, left, float(f_tail(ratio, df, left)))
