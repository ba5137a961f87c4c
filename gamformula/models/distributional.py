"""The part of `glm` for responses that need more than a mean and one dispersion."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import logit

from gamformula.arrays import Floats, Rows
from gamformula.design.build import ModelFrame
from gamformula.errors import GamformulaError, listing
from gamformula.fitting.model import FittedModel, SummaryLayout
from gamformula.fitting.scales import EXPONENTIAL, LOGISTIC, Scale
from gamformula.formula.response import response_label
from gamformula.formula.terms import Formula
from gamformula.likelihoods import distributions
from gamformula.likelihoods.densities import is_whole
from gamformula.likelihoods.distributional import Distributional, Parameters
from gamformula.likelihoods.distributions import Terms
from gamformula.likelihoods.families import Family
from gamformula.likelihoods.tweedie import LEAST_POWER, MOST_POWER, Tweedie, power_of
from gamformula.likelihoods.zeros import ExtraZeros, Hurdle
from gamformula.models.glm_response import read_response
from gamformula.reports.numbers import significant
from gamformula.tools.summary import by_predictor, likelihood_line

# By family: its distribution, and what `dispersion=` is a model for.
_DISTRIBUTIONS = {
    "gaussian": (distributions.Normal(), "standard deviation"),
    "t": (distributions.Student(), "scale"),
    "gamma": (distributions.Gamma(), "dispersion"),
    "beta": (distributions.Beta(), "precision"),
    "tweedie": (Tweedie(), "dispersion"),
    "negative_binomial": (distributions.Overdispersed(), "theta"),
    "poisson": (distributions.Poisson(), ""),
}
_CHANCES = {"zero": "Chance of an extra zero", "hurdle": "Chance of a count above zero"}
# Beyond this many columns of dispersion=, the search for lone rows would cost more than the fit.
MOST_CHECKED = 200


def parameters_of(family: Family, formula: Formula) -> Parameters | None:
    """Where each parameter of the response comes from; None for a generalised linear model."""
    modelled = tuple(name for name, _ in formula.others)
    is_general = family.name in ("beta", "t") or (family.name == "tweedie" and not family.power)
    if not (modelled or is_general):
        return None
    distribution, spread = _DISTRIBUTIONS.get(family.name, (None, ""))
    zeros = [name for name in modelled if name in _CHANCES]
    if len(zeros) > 1:
        raise GamformulaError("Give zero= or hurdle=, not both: each explains the zeros.")
    if zeros and family.name not in ("poisson", "negative_binomial"):
        raise GamformulaError(
            f'{zeros[0]}= is for counts, not {family}. Use family="poisson" or '
            '"negative_binomial"; for amounts that may be zero, gf.tweedie(None).'
        )
    is_valid = (
        not family.power or family.name != "tweedie" or LEAST_POWER < family.power < MOST_POWER
    )
    if distribution is None or ("dispersion" in modelled and not (spread and is_valid)):
        raise GamformulaError(
            f"dispersion= cannot be used with {family}. It takes the gaussian, t, gamma, beta and "
            "negative binomial families, and a Tweedie power between 1 and 2."
        )
    if "dispersion" in modelled and family.theta is not None:
        raise GamformulaError("dispersion= is a model for theta, so leave theta out of the family.")
    given = {"dispersion": family.theta, "df": family.df}
    known = {name: float(np.log(value)) for name, value in given.items() if value is not None}
    if family.name == "tweedie" and family.power:
        known["power"] = logit((family.power - LEAST_POWER) / (MOST_POWER - LEAST_POWER))
    if zeros:
        distribution = (ExtraZeros if zeros == ["zero"] else Hurdle)(distribution)
    return Parameters(distribution, family, modelled, known)


def likelihood(rows: ModelFrame, parameters: Parameters) -> Distributional:
    """Check the response, and make its likelihood."""
    check_spread(rows)
    y, weights, _ = read_response(rows, parameters.family)
    label, counted = response_label(rows.recipe.formula), y if weights is None else y[weights > 0]
    for name in (name for name in parameters.modelled if name in _CHANCES):
        if not is_whole(counted):
            raise GamformulaError(
                f"{name}= needs counts, but the response {label} is not a whole number in rows "
                f"{listing(rows.index[y % 1 != 0])}. For a rate, use the count and an offset."
            )
        if rows.is_whole and counted.all():
            raise GamformulaError(
                f"The response {label} has no zeros, so {name}= has nothing to model. Leave it out."
            )
        if rows.is_whole and not counted.any():
            raise GamformulaError(f"The response {label} is zero in every fitted row.")
    if rows.is_whole and len(counted) > 1 and not np.ptp(counted) and parameters.names[1:]:
        raise GamformulaError(
            f"The response {label} is the same in every fitted row, so it has no spread to model."
        )
    return Distributional(parameters, np.rint(y) if _zeros(parameters) else y, weights)


def _zeros(parameters: Parameters) -> ExtraZeros | None:
    return own if isinstance(own := parameters.distribution, ExtraZeros) else None


def _measured(parameters: Parameters, value: Floats, gradient: Floats, eta: Floats) -> Any:
    """Restate a gradient in the distribution's parameters as a `Measure` gives it."""
    terms = Terms(value, gradient, np.zeros((len(gradient), *gradient.shape)))
    gradient = parameters.in_eta(terms, eta, expected=True).score[parameters.order]
    count = 1 + len(parameters.modelled)
    return value, gradient[:count].reshape(eta.shape), gradient[count:].T


def _parameter(parameters: Parameters, name: str, eta: Floats, extra: Floats, rows: Rows) -> Any:
    values, j = parameters.values(eta, extra), parameters.names.index(name)
    gradient = np.zeros((len(values), eta.shape[-1]))
    gradient[j] = 1
    return _measured(parameters, values[j] + 0 * gradient[j], gradient, eta)


def _log_mean(
    parameters: Parameters, zeros: ExtraZeros, eta: Floats, extra: Floats, _: Rows
) -> Any:
    values = parameters.values(eta, extra)
    scaling, gradient = zeros.log_scaling(values)
    gradient[0] += 1 / values[0]
    return _measured(parameters, scaling + np.log(values[0]), gradient, eta)


def scales(parameters: Parameters, mean: Scale) -> Mapping[str, Scale]:
    """What can be predicted. `mean` is the scale that inverts the link."""
    found = {"link": Scale(), "response": mean}
    if (zeros := _zeros(parameters)) is not None:
        found["count"] = replace(found["response"], quantity="Mean of the count part")
        found["response"] = Scale(EXPONENTIAL, "", {None: partial(_log_mean, parameters, zeros)})
    for name in (name for name in parameters.names if name in (*_CHANCES, "dispersion")):
        quantity = _CHANCES.get(name) or _DISTRIBUTIONS[parameters.family.name][1].capitalize()
        scale = Scale(LOGISTIC if name in _CHANCES else EXPONENTIAL, quantity)
        if name in parameters.modelled:
            found[name] = replace(scale, predictor=1 + parameters.modelled.index(name))
        else:
            found[name] = replace(scale, measures={None: partial(_parameter, parameters, name)})
    return found


def chance_below(
    parameters: Parameters, weights: Floats | None, y: Floats, eta: Floats, extra: Floats
) -> Floats:
    """That of a response less than y."""
    low, high = parameters.family.mean_range
    own = Distributional(parameters, y, weights)
    inside = own.distribution.chances(y, own.values(eta, extra))[0]
    return np.where(y <= low, 0, np.where(y >= high, 1, inside))


def constants(model: FittedModel, parameters: Parameters) -> dict[str, tuple[float, float]]:
    """Each extra parameter on its usual scale and under its usual name, with its standard error."""
    found, errors = {}, model.errors[len(model.recipe.names) :]
    for name, value, error in zip(parameters.free, model.extra, errors, strict=True):
        usual = power_of if name == "power" else np.exp
        slope = (usual(value + 1e-5) - usual(value - 1e-5)) / 2e-5
        title = _DISTRIBUTIONS[parameters.family.name][1] if name == "dispersion" else name
        found[title] = float(usual(value)), float(slope * error)
    return found


def summary(model: FittedModel, parameters: Parameters) -> SummaryLayout:
    """Show each linear predictor apart, and then the extra parameters."""
    spread = _DISTRIBUTIONS[parameters.family.name][1]
    titles = {name: f"{title} (logit)" for name, title in _CHANCES.items()}
    titles |= {"": "Counts" if _zeros(parameters) else "Mean", "dispersion": f"Log {spread}"}
    lines = [
        f"{name.capitalize()}: {significant(value)}, Std. Err.: {significant(error, 3)}"
        for name, (value, error) in constants(model, parameters).items()
    ]
    closing = ["\n".join(lines), likelihood_line(model)]
    return SummaryLayout(body=by_predictor(model, titles), closing=closing)


def spread(model: FittedModel, parameters: Parameters) -> float:
    """The one dispersion, precision or scale of all the rows; 1 for counts."""
    if "dispersion" in parameters.modelled:
        raise GamformulaError('The dispersion has a model. Use predict(type="dispersion").')
    title = _DISTRIBUTIONS[parameters.family.name][1]
    return 1.0 if title in ("", "theta") else constants(model, parameters)[title][0]


def check_spread(rows: ModelFrame) -> None:
    """Refuse a row with a spread to itself, since the likelihood grows as that falls to zero."""
    recipe, names = rows.recipe, [own.name for own in rows.recipe.predictors]
    if "dispersion" not in names or not rows.is_whole:
        return
    is_free = rows.design.owners == names.index("dispersion")
    is_free[len(recipe.fixed_names) :] = False
    for _, columns in recipe.smooths:
        is_free[columns] = False
    if 0 < is_free.sum() <= MOST_CHECKED:
        x = rows.design.flat().select(np.flatnonzero(is_free)).dense()
        x = x if rows.weights is None else x * (rows.weights > 0)[:, None]
        basis, sizes, _ = np.linalg.svd(x / (abs(x).max(axis=0) + 1e-300), full_matrices=False)
        if (alone := (basis[:, sizes > 1e-10 * sizes[0]] ** 2).sum(axis=1) > 1 - 1e-9).any():
            raise GamformulaError(
                f"dispersion= gives each of the rows {listing(rows.index[alone])} a spread of its "
                "own, which one row cannot show. Merge rare levels."
            )
