"""All the coefficients of a fit, those of smooths and groups too, with their covariance."""

import numpy as np
import pandas as pd

from gamformula.errors import GamformulaError, listing
from gamformula.fitting.model import FittedModel
from gamformula.reports.frame import Frame


def full_labels(model: FittedModel, what: str) -> pd.Index:
    """Those of the design's columns, and of any scale or thresholds, but not of a held theta."""
    if model.estimates.curves:
        raise GamformulaError(
            f"{what} needs a coefficient for every part of the fit, and "
            f"{listing(curve.label for curve in model.estimates.curves)} has no basis. Use s()."
        )
    return pd.Index(model.recipe.names if model.conventions.holds_extra else model.estimates.labels)


def full_coef(model: FittedModel) -> pd.Series:
    """A value for each of `full_labels`; 0 for an aliased one."""
    labels = full_labels(model, "full_coef")
    return pd.Series(model.params[: len(labels)], labels, copy=True)


def full_vcov(model: FittedModel) -> pd.DataFrame:
    """The covariance of `full_coef`."""
    labels = full_labels(model, "full_vcov")
    matrix = model.covariance.select(np.arange(len(labels))).dense()
    return Frame(matrix, labels, labels, copy=False)
