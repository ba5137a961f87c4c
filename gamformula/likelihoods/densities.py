"""Variance functions, unit deviances and log-likelihoods of the exponential families.

Each log-likelihood takes the response, the means, the prior weights and the dispersion, and
treats the weights as R does for that family.
"""

import numpy as np
from scipy.special import betaln, gammaln, logsumexp, xlog1py, xlogy

from gamformula.arrays import Floats

LOG_TWO_PI = float(np.log(2 * np.pi))


def is_whole(values: Floats, within: float = 1e-7) -> bool:
    """Whether all values are whole numbers, up to rounding."""
    return bool((np.abs(values - np.rint(values)) <= within + 1e-15 * np.abs(values)).all())


def power_variance(power: float, mu: Floats) -> Floats:
    return mu**power


def binomial_variance(mu: Floats) -> Floats:
    return mu * (1 - mu)


def beta_variance(mu: Floats) -> Floats:
    return mu * (1 - mu)


def negative_binomial_variance(theta: float, mu: Floats) -> Floats:
    return mu + mu**2 / theta


def _log_ratio(y: Floats, mu: Floats) -> Floats:
    """y log(y / mu), accurate when y is near mu."""
    excess = (y - mu) / mu
    return np.asarray(np.where(excess > -0.5, xlog1py(y, excess), xlogy(y, y / mu)))


def power_deviance(power: float, y: Floats, mu: Floats) -> Floats:
    """The unit deviance of the variance function mu^power."""
    if power == 0:
        return (y - mu) ** 2
    if power == 1:
        return 2 * (_log_ratio(y, mu) - (y - mu))
    if power == 2:
        # A zero response has no finite deviance; as in R, it is measured from mu = 1.
        return 2 * ((y - mu) / mu - np.log(np.where(y > 0, y, 1) / mu))
    if power == 3:
        return (y - mu) ** 2 / (y * mu**2)
    a, b = 1 - power, 2 - power
    return 2 * (y**b / (a * b) - y * mu**a / a + mu**b / b)


def binomial_deviance(y: Floats, mu: Floats, complement: Floats | None = None) -> Floats:
    complement = 1 - mu if complement is None else complement
    return np.asarray(2 * (xlogy(y, y / mu) + xlogy(1 - y, (1 - y) / complement)))


def negative_binomial_deviance(theta: float, y: Floats, mu: Floats) -> Floats:
    return 2 * (_log_ratio(y, mu) - _log_ratio(y + theta, mu + theta))


def gaussian_loglik(y: Floats, mu: Floats, weights: Floats, dispersion: float) -> float:
    squares = weights @ (y - mu) ** 2 / dispersion if dispersion else len(y)
    constants = len(y) * (LOG_TWO_PI + np.log(dispersion))
    return -0.5 * float(squares + constants - np.log(weights).sum())


def poisson_loglik(y: Floats, mu: Floats, weights: Floats, dispersion: float) -> float:
    return float(weights @ (xlogy(y, mu) - mu - gammaln(y + 1))) if is_whole(y) else -np.inf


def binomial_log_chances(y: Floats, mu: Floats, trials: Floats) -> Floats:
    """The log-probability of each proportion, counts rounded to whole numbers."""
    successes, trials = np.rint(trials * y), np.rint(trials)
    failures = trials - successes
    ways = -np.log1p(trials) - betaln(successes + 1, failures + 1)
    return np.asarray(ways + xlogy(successes, mu) + xlog1py(failures, -mu))


def binomial_loglik(y: Floats, mu: Floats, weights: Floats, dispersion: float) -> float:
    return float(binomial_log_chances(y, mu, weights).sum())


def gamma_loglik(y: Floats, mu: Floats, weights: Floats, dispersion: float) -> float:
    shape = 1 / np.float64(dispersion)
    scaled = shape * y / mu
    return float(weights @ (shape * np.log(scaled) - scaled - np.log(y) - gammaln(shape)))


def inverse_gaussian_loglik(y: Floats, mu: Floats, weights: Floats, dispersion: float) -> float:
    terms = power_deviance(3, y, mu) / dispersion + LOG_TWO_PI + np.log(dispersion) + 3 * np.log(y)
    return -0.5 * float(weights @ terms)


def negative_binomial_loglik(
    theta: float, y: Floats, mu: Floats, weights: Floats, dispersion: float
) -> float:
    ways = -np.log(y + theta) - betaln(theta, y + 1)
    return float(weights @ (ways - theta * np.log1p(mu / theta) + xlogy(y, mu / (mu + theta))))


def tweedie_grid(power: float, y: Floats, dispersion: Floats | float) -> tuple[Floats, Floats]:
    """The first of 81 numbers of gamma amounts that could make each response, and their stride.

    Their chances form a bell, which this coarse grid sums to rounding error.
    """
    likeliest = y ** (2 - power) / (dispersion * (2 - power))
    stride = np.maximum(1, np.floor(0.5 * np.sqrt(likeliest * (power - 1))))
    return np.maximum(1, np.rint(likeliest) - 40 * stride), stride


def tweedie_loglik(
    power: float, y: Floats, mu: Floats, weights: Floats, dispersion: float
) -> float:
    """The log-likelihood of a Poisson number of gamma amounts, summed over that number."""
    rate = mu ** (2 - power) / (dispersion * (2 - power))
    shape, scale = (2 - power) / (power - 1), dispersion * (power - 1) * mu ** (power - 1)
    positive = y > 0
    logs, amount = -rate, y[positive]
    base = np.log(rate[positive]) + shape * np.log(amount / scale[positive])
    first, stride = tweedie_grid(power, amount, dispersion)
    total = np.full(len(amount), -np.inf)
    for steps in np.arange(81.0).reshape(9, 9, 1):
        counts = first + steps * stride
        terms = counts * base - gammaln(counts + 1) - gammaln(counts * shape)
        total = np.logaddexp(total, logsumexp(terms, axis=0))
    logs[positive] += total + np.log(stride / amount) - amount / scale[positive]
    return float(weights @ logs)
