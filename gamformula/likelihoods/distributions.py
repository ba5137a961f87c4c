"""Distributions that have parameters beside their mean, each of which may vary from row to row.

`values` has the mean and then those parameters, on scales with no bounds. Each is an array with a
value for every row, or with one for all.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import digamma, gammaln, xlogy

from gamformula.arrays import Floats
from gamformula.likelihoods.densities import LOG_TWO_PI
from gamformula.likelihoods.stirling import remainder, trigamma

Values = Sequence[Floats]


@dataclass(frozen=True, eq=False)
class Terms:
    """Each row's log-density, with its gradient, shape (k, n), and minus its Hessian, (k, k, n)."""

    value: Floats
    score: Floats
    information: Floats

    @classmethod
    def of(cls, value: Floats, score: Sequence[Any], *triangle: Sequence[Any]) -> "Terms":
        """Take the information from the rows of its lower triangle."""
        information = np.empty((len(score), len(score), len(value)))
        for i, row in enumerate(triangle):
            for j, entry in enumerate(row):
                information[i, j] = information[j, i] = entry
        return cls(value, np.array(np.broadcast_arrays(*score)), information)

    def through(self, j: int, slope: Any, bend: Any) -> "Terms":
        """Take parameter j as a function of another, with these two derivatives. In place."""
        self.information[j] *= slope
        self.information[:, j] *= slope
        self.information[j, j] -= self.score[j] * bend
        self.score[j] *= slope
        return self


class Distribution(ABC):
    """A density with its derivatives.

    Attributes
    ----------
    parameters
        The name of each parameter after the mean, and its label where it is one number.
    weight_power
        The power of a row's weight that multiplies its dispersion, as in `glm`. With None, a weight
        counts rows.
    has_expected
        Whether `terms` can give the expected information.
    limits
        For a parameter that may run to infinity, what the model then is.
    """

    parameters: ClassVar[Mapping[str, str]] = {}
    weight_power: ClassVar[float | None] = None
    has_expected: ClassVar[bool] = False
    limits: ClassVar[Mapping[str, str]] = {}

    @property
    def labels(self) -> Mapping[str, str]:
        return self.parameters

    @abstractmethod
    def terms(self, y: Floats, values: Values, expected: bool) -> Terms:
        """Differentiate in `values`."""

    @abstractmethod
    def start(self, y: Floats, weights: Floats) -> Sequence[float]:
        """Rough values of the parameters after the mean."""

    def law(self, values: Values) -> Any:
        """The same distribution as SciPy has it."""
        raise NotImplementedError

    def moments(self, values: Values) -> tuple[Floats, Floats]:
        """The mean and the variance."""
        return values[0], self.law(values).var()

    def chances(self, y: Floats, values: Values) -> Floats:
        """Those of a response below `y`, equal to it and above it: shape (3, n)."""
        law = self.law(values)
        if hasattr(law, "pmf"):
            return np.array([law.cdf(np.ceil(y) - 1), law.pmf(y), law.sf(y)])
        return np.array([law.cdf(y), np.zeros(len(y)), law.sf(y)])

    def draw(self, rng: np.random.Generator, values: Values) -> Floats:
        """A random response for each row."""
        return np.asarray(self.law(values).rvs(len(values[0]), random_state=rng), dtype=float)


def _stats() -> Any:
    from scipy import stats

    return stats


def mean_and_variance(y: Floats, weights: Floats) -> tuple[float, float]:
    """Of a response that ignores the predictors. The variance is never zero."""
    mean = float(np.average(y, weights=weights))
    return mean, float(np.average((y - mean) ** 2, weights=weights)) or 1.0


class Normal(Distribution):
    """`values` has the log of the standard deviation."""

    parameters: ClassVar = {"dispersion": "log(sigma)"}
    weight_power, has_expected = -0.5, True

    def terms(self, y: Floats, values: Values, expected: bool) -> Terms:
        rate = np.exp(-values[1])
        z = (y - values[0]) * rate
        lower = [0, 2] if expected else [2 * z * rate, 2 * z * z]
        value = -values[1] - (z * z + LOG_TWO_PI) / 2
        return Terms.of(value, [z * rate, z * z - 1], [rate * rate], lower)

    def start(self, y: Floats, weights: Floats) -> Sequence[float]:
        return [np.log(mean_and_variance(y, weights)[1]) / 2]

    def law(self, values: Values) -> Any:
        return _stats().norm(values[0], np.exp(values[1]))


class Student(Distribution):
    """`values` has the logs of the scale and of the degrees of freedom."""

    parameters: ClassVar = {"dispersion": "log(scale)", "df": "log(df)"}
    limits: ClassVar = {"df": 'the tails are no heavier than normal. Use family="gaussian"'}

    def terms(self, y: Floats, values: Values, expected: bool) -> Terms:
        rate, df = np.exp(-values[1]), np.exp(values[2])
        z = (y - values[0]) * rate
        square, gaps = z * z, remainder((df + 1) / 2) - remainder(df / 2)
        total, log = df + square, np.log1p(square / df)
        weight, share, own = (df + 1) / total, square / total, 1 / (df + 1)
        value = gaps[0] + (df * np.log1p(1 / df) - 1 - LOG_TWO_PI - (df + 1) * log) / 2 - values[1]
        # Written so that no large numbers cancel as the degrees of freedom grow.
        in_df = df * (gaps[1] + (np.log1p(1 / df) - own) - (log - share)) / 2 + share / 2
        bend = df * (share**2 - own**2) / 2 + df**2 * gaps[2] / 4 - share * (2 - share) / 2
        lightening, kept = df * (1 - square) / total**2, 2 * weight * (1 - share)
        return Terms.of(
            value,
            [weight * z * rate, weight * square - 1, in_df],
            [weight * (1 - 2 * share) * rate**2],
            [kept * z * rate, kept * square],
            [lightening * z * rate, lightening * square, -bend - in_df],
        )

    def start(self, y: Floats, weights: Floats) -> Sequence[float]:
        spread = np.median(abs(y - np.median(y[weights > 0]))[weights > 0])
        return [np.log(spread or mean_and_variance(y, weights)[1] ** 0.5), np.log(5)]

    def law(self, values: Values) -> Any:
        return _stats().t(np.exp(values[2]), values[0], np.exp(values[1]))

    def moments(self, values: Values) -> tuple[Floats, Floats]:
        """The variance may be infinite, so the square of the scale stands for it."""
        return values[0], np.exp(2 * values[1])


class Gamma(Distribution):
    """`values` has the log of the dispersion, which is one over the shape."""

    parameters: ClassVar = {"dispersion": "log(dispersion)"}
    weight_power, has_expected = -1, True

    def terms(self, y: Floats, values: Values, expected: bool) -> Terms:
        mu, shape = values[0], np.exp(-values[1])
        ratio, rest = y / mu, remainder(shape)
        misfit, in_mean = shape * (np.log(ratio) - ratio + 1), shape * (ratio - 1) / mu
        value = misfit - (values[1] + LOG_TWO_PI) / 2 - rest[0] - np.log(y)
        score, corner = [in_mean, shape * rest[1] - misfit - 0.5], 0.5 + shape**2 * rest[2]
        if expected:
            return Terms.of(value, score, [shape / mu**2], [0, corner])
        return Terms.of(
            value, score, [shape * (2 * ratio - 1) / mu**2], [in_mean, corner + score[1]]
        )

    def start(self, y: Floats, weights: Floats) -> Sequence[float]:
        return [np.log(mean_and_variance(np.log(y), weights)[1])]

    def law(self, values: Values) -> Any:
        return _stats().gamma(np.exp(-values[1]), scale=values[0] * np.exp(values[1]))


class Beta(Distribution):
    """`values` has the log of the precision, which is the sum of the two shapes."""

    parameters: ClassVar = {"dispersion": "log(precision)"}
    has_expected = True

    def terms(self, y: Floats, values: Values, expected: bool) -> Terms:
        mu, precision = values[0], np.exp(values[1])
        a, b, up, down = mu * precision, (1 - mu) * precision, np.log(y), np.log1p(-y)
        value = gammaln(precision) - gammaln(a) - gammaln(b) + (a - 1) * up + (b - 1) * down
        in_a, in_b, bend_a, bend_b = up - digamma(a), down - digamma(b), trigamma(a), trigamma(b)
        score = [precision * (in_a - in_b), a * in_a + b * in_b + precision * digamma(precision)]
        corner = a * a * bend_a + b * b * bend_b - precision**2 * trigamma(precision)
        lower = [precision * (a * bend_a - b * bend_b), corner]
        if not expected:
            lower = [entry - own for entry, own in zip(lower, score, strict=True)]
        return Terms.of(value, score, [precision**2 * (bend_a + bend_b)], lower)

    def start(self, y: Floats, weights: Floats) -> Sequence[float]:
        mean, variance = mean_and_variance(y, weights)
        return [np.log(max(mean * (1 - mean) / variance - 1, 0.5))]

    def law(self, values: Values) -> Any:
        precision = np.exp(values[1])
        return _stats().beta(values[0] * precision, (1 - values[0]) * precision)

    def draw(self, rng: np.random.Generator, values: Values) -> Floats:
        return super().draw(rng, values).clip(1e-300, 1 - 1e-16)


class Poisson(Distribution):
    """It has no parameter but the mean, and serves models for extra zeros."""

    def terms(self, y: Floats, values: Values, expected: bool) -> Terms:
        mu = values[0]
        return Terms.of(xlogy(y, mu) - mu - gammaln(y + 1), [y / mu - 1], [y / mu**2])

    def start(self, y: Floats, weights: Floats) -> Sequence[float]:
        return []

    def law(self, values: Values) -> Any:
        return _stats().poisson(values[0])


class Overdispersed(Distribution):
    """The negative binomial. `values` has the log of theta."""

    parameters: ClassVar = {"dispersion": "log(theta)"}
    limits: ClassVar = {"dispersion": 'the counts are not overdispersed. Use family="poisson"'}

    def terms(self, y: Floats, values: Values, expected: bool) -> Terms:
        mu, theta = values[0], np.exp(values[1])
        counts, back = np.unique(y, return_inverse=True) if len(theta) == 1 else (y, slice(None))
        gaps = (remainder(counts + theta) - remainder(theta))[:, back]
        total, excess = y + theta, (y - mu) / (mu + theta)
        log = np.where(excess > -0.5, np.log1p(excess), np.log(total / (mu + theta)))
        value = total * log - y - np.log1p(y / theta) / 2 + gaps[0]
        value += xlogy(y, mu) - gammaln(counts + 1)[back]
        # Written so that no large numbers cancel as theta grows.
        in_theta = theta * (log - excess + gaps[1]) + y / (2 * total)
        bend = theta**2 * (excess**2 / total + gaps[2]) - y * (total + theta) / (2 * total**2)
        return Terms.of(
            value,
            [theta * excess / mu, in_theta],
            [y / mu**2 - total / (mu + theta) ** 2],
            [-theta * excess / (mu + theta), -bend - in_theta],
        )

    def start(self, y: Floats, weights: Floats) -> Sequence[float]:
        return [0.5]

    def law(self, values: Values) -> Any:
        theta = np.exp(values[1])
        return _stats().nbinom(theta, theta / (theta + values[0]))
