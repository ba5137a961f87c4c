"""All the coefficients of a fit, those of smooths and groups too, with their covariance."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from gamformula.arrays import Floats
from gamformula.design.smooth_bases import CurveBasis
from gamformula.design.smooth_columns import SmoothTerm
from gamformula.errors import GamformulaError, listing
from gamformula.fitting.figure import stored_as
from gamformula.fitting.model import FittedModel
from gamformula.inference.smooth_uncertainty import added_covariance
from gamformula.reports.frame import Frame
from gamformula.smooths.grids import quantiles
from gamformula.solvers.covariance import Covariance


def need_basis(model: FittedModel, what: str) -> None:
    """Refuse a model whose coefficients are not the whole of its fit."""
    if model.estimates.curves:
        raise GamformulaError(
            f"{what} needs a coefficient for every part of the fit, and "
            f"{listing(curve.label for curve in model.estimates.curves)} has no basis. Use s()."
        )


def full_coef(model: FittedModel) -> pd.Series:
    """A coefficient for each column of the design; 0 for an aliased one."""
    need_basis(model, "full_coef")
    names = model.recipe.names
    return pd.Series(model.params[: len(names)], pd.Index(names), copy=True)


def full_vcov(model: FittedModel) -> pd.DataFrame:
    """The covariance of `full_coef`."""
    need_basis(model, "full_vcov")
    names = pd.Index(model.recipe.names)
    return Frame(model.covariance.select(np.arange(len(names))).dense(), names, names, copy=False)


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
def smoothness_covariance(model: FittedModel) -> Covariance | None:
    """What the choice of smoothness adds to the covariance; None if none was chosen."""
    solution = model.solution
    added = added_covariance(solution, order=partial(_at_knots, model))
    return added and solution.coordinates.covariance(added) * solution.dispersion


def unconditional(model: FittedModel) -> FittedModel:
    """The model with a covariance that allows for the choice of its smoothness."""
    automatic = [one for one, _ in model.recipe.smooths if len(one.penalties) and one.df is None]
    if not automatic:
        return model
    if model.call.control.smoothing == "GCV":
        raise GamformulaError(
            'unconditional=True needs a likelihood for the smoothness. Fit with smoothing="REML".'
        )
    if (added := smoothness_covariance(model)) is None:
        return model
    own = model.covariance
    wider = Covariance(np.hstack([own.root, added.root]), own.swept)
    figures = model.estimates.figures | {"covariance": wider}
    return replace(model, estimates=replace(model.estimates, figures=figures))
