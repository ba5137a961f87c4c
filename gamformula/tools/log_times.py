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
from gamformula.tools.predict import Uncertainty, by_partition, lazy_rows, tabulate
from gamformula.tools.prediction import joint_variance, linear_predictor, measured, point_at
from gamformula.tools.quantities import Quantity

_MATRIX_COLUMNS = ("g", "dg", "ddg", "ds", "dds", "dsg")


def _membership(model: FittedModel, rows: NewRows) -> Flags:
    """Which of the log scales is each row's: shape (rows, scales)."""
    codes = np.zeros(rows.design.n_rows, np.intp) if rows.strata is None else rows.strata.codes
    return codes[:, None] == np.arange(len(model.extra))


def _location_and_scale(eta: Floats, extra: Floats, member: Flags) -> tuple[Floats, Floats]:
    return (eta, np.exp(member @ extra)) if eta.ndim == 1 else (eta[0], np.exp(eta[1]))


def _slopes(
    eta: Floats, member: Flags, in_location: Floats, in_log_scale: Floats
) -> tuple[Floats, Floats]:
    """Restate two derivatives as those in the linear predictors and in the extra parameters."""
    in_eta = in_location if eta.ndim == 1 else np.array([in_location, in_log_scale])
    return in_eta, member * in_log_scale[:, None]


def predict_quantiles(
    model: FittedModel, newdata: Any, type: str, wanted: Uncertainty, p: Any = (0.1, 0.9)
) -> Any:
    """Predict the time by which shares `p` have failed; for "uquantile", its logarithm."""
    shares = [fraction("p", each) for each in numbers("p", p).tolist()]
    wanted.allow("confidence", "profile")
    if (frame := lazy_rows(model, newdata)) is not None:
        return by_partition(model, frame, wanted, type=type, p=p)
    target = target_of(model, newdata, strata=bool(model.recipe.strata))
    member = _membership(model, target.rows)
    latent = DISTRIBUTIONS[model.kind.options["dist"]].latent

    def log_quantile(share: float, eta: Floats, extra: Floats, rows: Rows) -> Any:
        location, scale = _location_and_scale(eta, extra, member[rows])
        shift = latent.quantile(np.array(share)) * scale
        return location + shift, *_slopes(eta, member[rows], np.ones(len(shift)), shift)

    linear = replace(
        linear_predictor(model, target.rows),
        transform=EXPONENTIAL if type == "quantile" else IDENTITY,
    )
    found = {
        None if np.isscalar(p) else share: measured(linear, partial(log_quantile, share))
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
        eta, member = at.eta(), _membership(model, rows)[some]
        location, scale = _location_and_scale(eta, model.extra, member)

        def hazard(time: float) -> tuple[Floats, Floats]:
            z = (np.log(time) - location) / scale
            value, slope, _ = latent.tail(z)
            in_eta, in_extra = _slopes(eta, member, slope / scale, slope * z)
            return -value, np.hstack([at.design.scaled(in_eta).dense(), in_extra]).T

        return hazard


def derivative_residuals(model: FittedModel, type: str) -> Any:
    """Give the "matrix" of derivatives, or how far a change in a row displaces the likelihood."""
    matrix = model.solution.working.likelihood.residuals(model.solution.at, "matrix")
    if type == "matrix":
        return model.data.by_row(matrix, _MATRIX_COLUMNS)
    _, dg, ddg, ds, dds, dsg = matrix.T
    rows = target_of(model, None).rows
    member, eta = _membership(model, rows), point_at(model, rows).eta()
    scale = _location_and_scale(eta, model.extra, member)[1]
    pulls = {"ldcase": (dg, ds), "ldresp": (ddg * scale, dsg * scale), "ldshape": (dsg, dds)}
    in_eta, in_extra = _slopes(eta, member, *pulls[type])
    design, ones = rows.design.scaled(in_eta), np.ones(len(scale))
    return model.data.by_row(joint_variance(model.solution.covariance, design, ones, in_extra))


def hazard_ratios(model: FittedModel, level: float, method: str) -> Table:
    """Give a Weibull or exponential model in its proportional-hazards form."""
    has_one_scale = len(model.extra) <= 1 and not model.recipe.predictors
    if model.kind.options["dist"] not in ("weibull", "exponential") or not has_one_scale:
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
