"""The Tweedie distribution, differentiated in its dispersion and its power."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from scipy.special import digamma, expit, gammaln

from gamformula.arrays import Floats
from gamformula.likelihoods import chances, draws
from gamformula.likelihoods.densities import tweedie_grid
from gamformula.likelihoods.distributions import Distribution, Terms, Values, mean_and_variance
from gamformula.likelihoods.stirling import trigamma

# As in mgcv. Nearer to 1 the density is a row of spikes.
LEAST_POWER, MOST_POWER = 1.01, 1.99


def power_of(logit: float) -> float:
    """The power that a value with no bounds stands for."""
    return float(LEAST_POWER + (MOST_POWER - LEAST_POWER) * expit(logit))


def _series(y: Floats, log_dispersion: Floats, power: float) -> Terms:
    """The part of a positive response's density that the mean does not move.

    It is a sum over the number of gamma amounts, so its derivatives are moments of that number.
    """
    below, above = power - 1, 2 - power
    shape, slope, bend = above / below, -1 / below**2, 2 / below**3
    first, stride = tweedie_grid(power, y, np.exp(log_dispersion))
    counts = first + np.arange(81)[:, None] * stride
    few = counts.max(initial=0) <= counts.size
    table = np.arange(1.0, counts.max(initial=0) + 1) if few else counts.ravel()
    places = (counts - 1).astype(np.intp) if few else np.arange(counts.size).reshape(counts.shape)
    size = np.log(y / below) - log_dispersion
    logs = counts * (shape * size - log_dispersion - np.log(above))
    logs -= (gammaln(table + 1) + gammaln(table * shape))[places]
    shares = np.exp(logs - (top := logs.max(axis=0)))
    shares /= (total := shares.sum(axis=0))

    def mean(values: Floats) -> Floats:
        return np.asarray(np.einsum("ij,ij->j", shares, values))

    own = counts * size - (table * digamma(table * shape))[places]
    count, mean_own = mean(counts), mean(own)
    pace = 1 / above - shape / below
    in_scale, in_power = (
        (count - counts) / below,
        slope * (own - mean_own) + pace * (counts - count),
    )
    curved = bend * mean_own + count * (1 / above**2 + shape / below**2 - 2 * slope / below)
    curved -= slope**2 * mean((table**2 * trigamma(table * shape))[places])
    return Terms.of(
        top + np.log(total * stride / y),
        [-count / below, slope * mean_own + pace * count],
        [-mean(in_scale**2)],
        [slope * count - mean(in_scale * in_power), -curved - mean(in_power**2)],
    )


class Tweedie(Distribution):
    """`values` has the log of the dispersion, and one logit of the power within its limits."""

    parameters: ClassVar = {"dispersion": "log(dispersion)", "power": "logit(power)"}
    weight_power, has_expected = -1, True
    limits: ClassVar = {
        "power": f"the power is at an end of its range, {LEAST_POWER} to {MOST_POWER}. Use a "
        "count family near 1, and the gamma near 2"
    }

    def terms(self, y: Floats, values: Values, expected: bool) -> Terms:
        mu, rate, power = values[0], np.exp(-values[1]), power_of(values[2].item())
        log_mu, exponents = np.log(mu), np.array([[1 - power], [2 - power]])
        parts = np.array([y, -mu]) * mu ** (1 - power) / exponents * rate
        lean, weight = log_mu - 1 / exponents, mu**-power * rate
        kernel, in_power, in_mean = (
            parts.sum(axis=0),
            -(parts * lean).sum(axis=0),
            (y - mu) * weight,
        )
        misfit = 0 if expected else in_mean
        found = Terms.of(
            kernel,
            [in_mean, -kernel, in_power],
            [weight + power * misfit / mu],
            [misfit, -kernel],
            [misfit * log_mu, in_power, -(parts * (lean**2 + exponents**-2)).sum(axis=0)],
        )
        positive = y > 0
        own = _series(y[positive], np.broadcast_to(values[1], y.shape)[positive], power)
        found.value[positive] += own.value
        found.score[1:, positive] += own.score
        found.information[1:, 1:, positive] += own.information
        slope = (MOST_POWER - LEAST_POWER) * expit(values[2]) * expit(-values[2])
        return found.through(2, slope, -slope * np.tanh(values[2] / 2))

    def start(self, y: Floats, weights: Floats) -> Sequence[float]:
        mean, variance = mean_and_variance(y, weights)
        return [np.log(variance / (mean or 1) ** 1.5 / 2), 0.0]

    def moments(self, values: Values) -> tuple[Floats, Floats]:
        return values[0], np.exp(values[1]) * values[0] ** power_of(values[2].item())

    def chances(self, y: Floats, values: Values) -> Floats:
        weights = np.broadcast_to(np.exp(-values[1]), y.shape)
        return chances.tweedie(power_of(values[2].item()), y, values[0], weights, 1.0)

    def draw(self, rng: np.random.Generator, values: Values) -> Floats:
        return draws.tweedie(power_of(values[2].item()), rng, values[0], np.exp(-values[1]), 1.0)
