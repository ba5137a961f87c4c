"""Errors and limits that do not take the smoothness as known, and when they are needed."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.smooth_bases import CurveBasis
from gamformula.design.smooth_columns import SmoothTerm
from gamformula.errors import GamformulaError, listing
from gamformula.fitting.figure import stored_as
from gamformula.fitting.model import FittedModel
from gamformula.fitting.pooled import pool, single_fits
from gamformula.inference.smooth_uncertainty import added_covariance, stated_bias
from gamformula.smooths.grids import quantiles
from gamformula.solvers.covariance import Covariance
from gamformula.solvers.curves import FittedCurve, with_bias
from gamformula.solvers.local_scoring import carrying_weight

# A spline is too stiff if its squared bias is estimated at this share of its variance.
STIFF = 0.15
# An automatic smooth is nearly straight if its bends have fewer degrees of freedom than this.
STRAIGHT = 0.5


def _at_knots(model: FittedModel, params: Floats) -> Floats:
    """Restate columns of parameters as a spline is usually written: by its values at the knots.

    The parametric ones come first, and aliased ones are left out.
    """
    params, aliased = params.copy(), model.estimates.aliased
    columns = {smooth.label: at for smooth, at in model.recipe.smooths}
    for term in (term for term in model.recipe.terms if isinstance(term, SmoothTerm)):
        for at in (columns[smooth.label] for smooth in term.smooths):
            if isinstance(term.basis, CurveBasis) and len(at) == len(term.means) > 1:
                params[at] = _knot_values(term.basis, term.means) @ params[at]
    order = np.append(model.parametric, np.delete(np.arange(len(params)), model.parametric))
    return params[order[~aliased[order]]]


def _knot_values(basis: CurveBasis, means: Floats) -> Floats:
    """The centred functions at their knots, less the one direction that centring takes away."""
    # The outer breaks end the straight tails, and a period ends where it began.
    breaks = basis.functions.breaks[1 : -1 if basis.axis.period is None else -2]
    values = basis.functions(quantiles(breaks, len(means) + 1)).T - means
    lost = np.linalg.qr(values, mode="complete")[0][:, -1:]
    return np.asarray(np.linalg.qr(lost, mode="complete")[0][:, 1:].T @ values)


@stored_as("smoothness_covariance")
def smoothness_covariance(model: FittedModel) -> Covariance:
    """What is added to the covariance: by a choice of smoothness, or the bias of a stated one."""
    solution = model.solution
    root = np.reshape([*stated_bias(solution).values()], (-1, len(solution.theta))).T
    if (added := added_covariance(solution, order=partial(_at_knots, model))) is not None:
        root = np.hstack([root, added.root * solution.dispersion**0.5])
    return Covariance(solution.coordinates.outer(root))


@stored_as("curves_with_bias")
def curves_with_bias(model: FittedModel) -> tuple[FittedCurve, ...]:
    """The curves of smoothers, with errors that include their bias."""
    if not model.estimates.curves:
        return ()
    solution = model.solution
    rows, terms = carrying_weight(solution.working), carrying_weight(solution.posed).smoothers
    working, scale = rows.likelihood.working(rows.at(solution.theta)), model.dispersion**0.5
    pairs = zip(solution.curves, terms, strict=True)
    return tuple(with_bias(cast(FittedCurve, c), term, working, scale) for c, term in pairs)


def unconditional(model: FittedModel) -> FittedModel:
    """The model with errors that allow for its smoothness being wrong."""
    if not (smooths := [smooth for smooth, _ in model.recipe.smooths]):
        return model
    if model.members:
        return pool([unconditional(one) for one in single_fits(model)])
    is_automatic = any(len(one.penalties) and one.df is None for one in smooths)
    if is_automatic and model.call.control.smoothing == "GCV":
        raise GamformulaError(
            'unconditional=True needs a likelihood for the smoothness. Fit with smoothing="REML".'
        )
    own, curves = model.covariance, curves_with_bias(model)
    wider = Covariance(np.hstack([own.root, smoothness_covariance(model).root]), own.swept)
    figures = model.estimates.figures | {"covariance": wider}
    return replace(model, estimates=replace(model.estimates, figures=figures, curves=curves))


@np.errstate(all="ignore")
def smooth_remarks(model: FittedModel) -> list[str]:
    """Say which smooths have bands or tests that may claim too much, and what to do."""
    if model.members:
        first, *others = map(smooth_remarks, model.members)
        return [line for line in first if all(line in lines for lines in others)]
    solution = model.solution
    shares, stiff, straight = solution.edf_by_parameter, [c.label for c in solution.curves], []
    biases = stated_bias(solution)
    for penalty in solution.posed.penalties:
        if (bias := biases.get(penalty.label)) is not None:
            squares = bias @ (solution.evaluation.information @ bias) / model.dispersion
            stiff += [penalty.label] if squares > STIFF * shares[penalty.columns].sum() else []
        elif penalty.is_chosen and penalty.label in _curved(model):
            bends = shares[penalty.columns[penalty.penalised]].sum()
            straight += [penalty.label] if bends < STRAIGHT else []
    liberal = [curve.label for curve in solution.curves]
    if not model.conventions.estimated_dispersion:
        liberal += [p.label for p in solution.posed.penalties if p.df and p.label in _curved(model)]
    remarks = {
        "anova and drop1 reject too often for {}. Prefer the tests above.": liberal,
        "Bands may cover too seldom at the bends of {}, whose smoothing leaves a bias. "
        "predict(unconditional=True) allows for much of it.": stiff,
        "Bands may cover too seldom for {}: the data chose almost no bend, and bands take that as "
        "known. If you expect one, see s(x, 4).": straight,
    }
    return [text.format(listing(labels)) for text, labels in remarks.items() if labels]


def _curved(model: FittedModel) -> set[str]:
    """The labels of the smooths that are functions of numbers, and not random effects."""
    terms = (term for term in model.recipe.terms if term.smoothed and not term.random)
    return {smooth.label for term in terms for smooth in term.smooths}
