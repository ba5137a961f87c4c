"""All the coefficients of a fit, those of smooths and groups too, with their covariance."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gamformula.errors import GamformulaError, listing
from gamformula.fitting.figure import stored_as
from gamformula.fitting.model import FittedModel
from gamformula.inference.smooth_uncertainty import added_covariance
from gamformula.reports.frame import Frame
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


@stored_as("smoothness_covariance")
def smoothness_covariance(model: FittedModel) -> Covariance | None:
    """What the choice of smoothness adds to the covariance; None if none was chosen."""
    solution = model.solution
    added = added_covariance(solution)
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
