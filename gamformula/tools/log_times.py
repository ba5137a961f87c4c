"""Quantiles, residuals and hazard ratios of a model for the logarithm of time."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gamformula.arrays import Flags, Floats, Integers, Rows
from gamformula.design.recipe import NewRows
from gamformula.errors import GamformulaError, fraction, one_of
from gamformula.fitting.model import FittedModel
from gamformula.fitting.scales import EXPONENTIAL, IDENTITY
from gamformula.likelihoods.accelerated import DISTRIBUTIONS
from gamformula.reports.table import Table
from gamformula.survival.arguments import numbers
from gamformula.tools.intervals import check_profile, limits_of
from gamformula.tools.new_rows import Target, target_of
from gamformula.tools.parametric_chances import CumulativeHazard, ParametricPrognosis
from gamformula.tools.predict import Uncertainty, tabulate
from gamformula.tools.prediction import joint_variance, linear_predictor, point_at
from gamformula.tools.quantities import Quantity

_MATRIX_COLUMNS = ("g", "dg", "ddg", "ds", "dds", "dsg")


def _membership(model: FittedModel, rows: NewRows) -> Flags:
    """Which of the log scales is each row's: shape (rows, scales)."""
    codes = np.zeros(rows.design.n_rows, np.intp) if rows.strata is None else rows.strata.codes
    return codes[:, None] == np.arange(len(model.extra))


def predict_quantiles(
    model: FittedModel, newdata: Any, type: str, wanted: Uncertainty, p: Any = (0.1, 0.9)
) -> Any:
    """Predict the time by which shares `p` have failed; for "uquantile", its logarithm."""
    shares = [fraction("p", each) for each in numbers("p", p).tolist()]
    wanted.allow("confidence", "profile")
    target = target_of(model, newdata, strata=bool(model.recipe.strata))
    member = _membership(model, target.rows)
    latent = DISTRIBUTIONS[model.kind.options["dist"]].latent

    def log_quantile(share: float, eta: Floats, extra: Floats, rows: Rows) -> Any:
        shift = latent.quantile(np.array(share)) * np.exp(member[rows] @ extra)
        return eta + shift, np.ones(len(eta)), member[rows] * shift[:, None]

    linear = replace(
        linear_predictor(model, target.rows),
        transform=EXPONENTIAL if type == "quantile" else IDENTITY,
    )
    found = {
        None if np.isscalar(p) else share: replace(linear, measure=partial(log_quantile, share))
        for share in shares
    }
    return tabulate(target, found, wanted)


class LogTimePrognosis(ParametricPrognosis):
    """Survival is the tail of the latent distribution, at the standardised log of the time."""

    def target(self, newdata: Any) -> Target:
        return target_of(self.model, newdata, strata=True)

    def cumulative_hazard(self, rows: NewRows, some: Integers) -> CumulativeHazard:
        model, at = self.model, point_at(self.model, rows).take(some)
        latent = DISTRIBUTIONS[model.kind.options["dist"]].latent
        eta, columns, member = at.eta(), at.design.dense().T, _membership(model, rows)[some]
        scale = np.exp(member @ model.extra)

        def hazard(time: float) -> tuple[Floats, Floats]:
            z = (np.log(time) - eta) / scale
            value, slope, _ = latent.tail(z)
            return -value, slope * np.vstack([columns / scale, member.T * z])

        return hazard


def derivative_residuals(model: FittedModel, type: str) -> Any:
    """Give the "matrix" of derivatives, or how far a change in a row displaces the likelihood."""
    matrix = model.solution.working.likelihood.residuals(model.solution.at, "matrix")
    if type == "matrix":
        return model.data.by_row(matrix, _MATRIX_COLUMNS)
    _, dg, ddg, ds, dds, dsg = matrix.T
    rows = target_of(model, None).rows
    member = _membership(model, rows)
    scale = np.exp(member @ model.extra)
    pulls = {"ldcase": (dg, ds), "ldresp": (ddg * scale, dsg * scale), "ldshape": (dsg, dds)}
    in_eta, in_scale = pulls[type]
    model_based, in_extra = model.solution.covariance, member * in_scale[:, None]
    return model.data.by_row(joint_variance(model_based, rows.design, in_eta, in_extra))


def hazard_ratios(model: FittedModel, level: float, method: str) -> Table:
    """Give a Weibull or exponential model in its proportional-hazards form."""
    if model.kind.options["dist"] not in ("weibull", "exponential") or len(model.extra) > 1:
        raise GamformulaError(
            "Hazards are proportional only under the Weibull or exponential distribution, with "
            "one scale for all rows. tidy(exponentiate=True) gives ratios of times."
        )
    level, width = fraction("level", level), len(model.recipe.names)
    if one_of("method", method, ("wald", "profile")) == "profile":
        check_profile(model)

    def log_ratio(j: int, params: Floats) -> tuple[Floats, Floats]:
        rate, jacobian = np.exp(-params[width:].sum()), np.zeros((1, len(params)))
        jacobian[0, j], jacobian[0, width:] = -rate, params[j] * rate
        return -params[[j]] * rate, jacobian

    shown = model.parametric[int(model.recipe.intercept) :]
    table = np.full((len(shown), 5), np.nan)
    for line, j in zip(table, shown, strict=True):
        if not model.estimates.aliased[j]:
            (value,), jacobian = log_ratio(j, model.params)
            ends = limits_of(
                model, Quantity(model.estimates.labels[j], partial(log_ratio, j)), level, method
            )
            error = np.sqrt(model.covariance.of_combinations(jacobian)[0, 0])
            with np.errstate(over="ignore"):
                line[:] = *np.exp([value, *ends]), value, error
    heading = f"Hazard ratios, with {100 * level:g}% {method.replace('w', 'W')} limits"
    columns = ["hazard_ratio", "lower", "upper", "log_ratio", "se"]
    return Table(table, heading, index=model.index(shown), columns=columns)
