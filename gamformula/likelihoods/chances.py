"""Where each response lies in its own distribution.

Each function gives P(Y < y), P(Y = y) and P(Y > y), shape (3, rows), so that both tails keep their
digits. For a censored response, the middle row is the chance of its interval. Those of families
take the response, the means, the prior weights and the dispersion, and read weights as `draws` do.
"""

from typing import Any

import numpy as np
from scipy import special

from gamformula.arrays import Flags, Floats
from gamformula.errors import GamformulaError
from gamformula.likelihoods.densities import is_whole
from gamformula.likelihoods.latent import Latent, interval

# A sum over a Poisson count reaches this many standard deviations each way, in so many steps.
_REACH, _STEPS = 12, 120


def _continuous(below: Floats, above: Floats) -> Floats:
    return np.array([below, np.zeros(len(below)), above])


def _of_counts(name: str, counts: Floats, *parameters: Any) -> Floats:
    from scipy import stats

    if not is_whole(counts):
        raise GamformulaError("Quantile residuals of this family need counts that are whole.")
    law, counts = getattr(stats, name)(*parameters), np.rint(counts)
    return np.array([law.cdf(counts - 1), law.pmf(counts), law.sf(counts)])


def gaussian(y: Floats, mu: Floats, weights: Floats, dispersion: float) -> Floats:
    z = (y - mu) * np.sqrt(weights / dispersion)
    return _continuous(special.ndtr(z), special.ndtr(-z))


def binomial(y: Floats, mu: Floats, weights: Floats, dispersion: float) -> Floats:
    if not is_whole(weights):
        # Such weights count no trials, so each row is one.
        weights = np.ones(len(y))
    return _of_counts("binom", y * weights, np.rint(weights), mu)


def poisson(y: Floats, mu: Floats, weights: Floats, dispersion: float) -> Floats:
    return _of_counts("poisson", y, mu)


def negative_binomial(
    theta: float, y: Floats, mu: Floats, weights: Floats, dispersion: float
) -> Floats:
    return _of_counts("nbinom", y, theta, theta / (theta + mu))


def gamma(y: Floats, mu: Floats, weights: Floats, dispersion: float) -> Floats:
    shape = weights / dispersion
    scaled = shape * y / mu
    return _continuous(special.gammainc(shape, scaled), special.gammaincc(shape, scaled))


def inverse_gaussian(y: Floats, mu: Floats, weights: Floats, dispersion: float) -> Floats:
    from scipy.stats import invgauss

    precision = weights / dispersion
    law = invgauss(mu / precision, scale=precision)
    return _continuous(law.cdf(y), law.sf(y))


def tweedie(power: float, y: Floats, mu: Floats, weights: Floats, dispersion: float) -> Floats:
    """Sum the tails of a gamma total over the Poisson number of its amounts."""
    spread = dispersion / weights
    rate, shape = mu ** (2 - power) / (spread * (2 - power)), (2 - power) / (power - 1)
    scaled = y / (spread * (power - 1) * mu ** (power - 1))
    stride = np.ceil(2 * _REACH * np.sqrt(rate) / _STEPS)
    first = np.maximum(np.floor(rate - _REACH * np.sqrt(rate)), 1)
    below, above, none = np.zeros(len(y)), np.zeros(len(y)), np.exp(-rate)
    for step in range(_STEPS + 1):
        count = first + step * stride
        chance = stride * np.exp(count * np.log(rate) - rate - special.gammaln(count + 1))
        below += chance * special.gammainc(count * shape, scaled)
        above += chance * special.gammaincc(count * shape, scaled)
    return np.array([below + none * (y > 0), none * (y == 0), above])


def between(latent: Latent, lower: Floats, upper: Floats) -> Floats:
    """Of a latent variable that is known to lie between two limits, which may be equal."""
    far = np.full(len(lower), np.inf)
    return np.array(
        [
            np.where(low < high, np.exp(interval(latent, low, high).value), 0)
            for low, high in ((-far, lower), (lower, upper), (upper, far))
        ]
    )


def of_cumulative_hazard(expected: Floats, is_event: Flags) -> Floats:
    """Of a time by which so many events were expected; if it is no event, of all later times."""
    surviving = np.exp(-expected)
    return np.array([-np.expm1(-expected), surviving * ~is_event, surviving * is_event])
