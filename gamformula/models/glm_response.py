"""Check that a response suits a family, and put it in the form that the likelihood takes."""

from collections.abc import Iterator
from typing import NoReturn

import numpy as np

from gamformula.arrays import Flags, Floats
from gamformula.design.build import ModelFrame
from gamformula.design.values import Factor, Matrix, Surv
from gamformula.errors import GamformulaError, Note, listing
from gamformula.formula.response import response_label
from gamformula.likelihoods.densities import binomial_variance, is_whole
from gamformula.likelihoods.families import Family
from gamformula.likelihoods.glm import Glm


def _refuse(
    rows: ModelFrame,
    family: Family,
    needs: str,
    y: Floats,
    bad: Flags,
    advice: str = "Check the data, or choose another family.",
) -> NoReturn:
    label = response_label(rows.recipe.formula)
    raise GamformulaError(
        f"The {family.name} family needs {needs}, but the response {label} is "
        f"{y[bad][0]:g} in row {rows.index[bad][0]} (rows like it: {np.count_nonzero(bad):,}). "
        + advice
    )


def read_response(rows: ModelFrame, family: Family) -> tuple[Floats, Floats | None, Floats | None]:
    """The response, the weights and the trials, for `Glm`."""
    response, weights, label = rows.response, rows.weights, response_label(rows.recipe.formula)
    proportions = family.variance is binomial_variance
    if isinstance(response, Surv):
        raise GamformulaError(
            f"The response {label} is a survival time. Use gf.coxph or gf.survreg."
        )
    if isinstance(response, Factor):
        if not proportions:
            raise GamformulaError(
                f"The response {label} holds categories ({listing(response.levels)}), but the "
                f'{family.name} family needs numbers. Use family="binomial", gf.multinom, or '
                "gf.polr if they are ordered."
            )
        if len(response.levels) < 2:
            raise GamformulaError(
                f"The response {label} is {response.levels[0]!r} in every fitted row, so there is "
                "nothing to model."
            )
        return (response.codes > 0).astype(float), weights, None
    if isinstance(response, Matrix):
        if len(response.values) == 2 and proportions:
            return _from_counts(rows, family, response.values)
        if len(response.values) != 1:
            raise GamformulaError(
                f"The response {label} has {len(response.values)} columns. Only a binomial family "
                "takes two, as cbind(successes, failures); fit other responses one at a time."
            )
        response = response.values[0]
    y = np.array(response, dtype=float)
    low, high = family.mean_range
    if family.name == "beta":
        counted = np.ones(len(y), dtype=bool) if weights is None else weights > 0
        if (bad := counted & ((y <= 0) | (y >= 1))).any():
            advice = 'If it can be exactly 0 or 1, use family="quasibinomial".'
            _refuse(rows, family, "values strictly between 0 and 1", y, bad, advice)
        return np.where(counted, y, 0.5), weights, None
    strict = (family.power or 0) >= 2 and not (family.name == "quasi" and family.power == 2)
    if y.min() < low or y.max() > high or (strict and y.min() == low):
        bad = (y < low) | (y > high) | (strict & (y == low))
        if weights is None or weights[bad].any():
            needs = f"values from {low:g} to {high:g}" if high < np.inf else "values of 0 or more"
            needs = "positive values" if strict else needs
            needs += " or cbind(successes, failures)" if proportions else ""
            _refuse(rows, family, needs, y, bad)
        y[bad] = np.clip(1.0, low, high)
    return y, weights, None


def _from_counts(rows: ModelFrame, family: Family, counts: Floats) -> tuple[Floats, Floats, Floats]:
    if (least := counts.min(axis=0)).min() < 0:
        _refuse(rows, family, "counts of 0 or more", least, least < 0)
    trials = counts.sum(axis=0)
    weights = trials if rows.weights is None else trials * rows.weights
    if rows.is_whole and not weights.any():
        raise GamformulaError(
            f"The response {response_label(rows.recipe.formula)} has no trials in any row."
        )
    return counts[0] / np.where(trials > 0, trials, 1), weights, trials


def response_notes(rows: ModelFrame, likelihood: Glm) -> Iterator[Note]:
    """Doubts about a response that the family accepts."""
    family, label, y = likelihood.family.name, response_label(rows.recipe.formula), likelihood.y
    trials = likelihood.weights if likelihood.trials is None else likelihood.trials
    if isinstance(rows.response, Factor) and len(levels := rows.response.levels) > 2:
        yield Note(
            "merged-levels",
            f"The response {label} has {len(levels)} levels. As in R, all but {levels[0]!r} count "
            f"as the event: {listing(levels[1:])}.",
        )
    elif family == "binomial" and not is_whole(y if trials is None else y * trials, 1e-3):
        yield Note(
            "fractional-successes",
            f"The response {label} times its weights is not a whole number of successes. Give "
            'the trials as weights, or use family="quasibinomial" or robust().',
        )
    elif family in ("poisson", "negative_binomial") and not is_whole(y):
        yield Note(
            "fractional-counts",
            f"The response {label} has counts that are not whole numbers. For a rate, use the "
            'count and offset(log(exposure)); otherwise use family="quasipoisson".',
        )
