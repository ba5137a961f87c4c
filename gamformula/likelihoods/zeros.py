"""Counts whose zeros have a model of their own. The last of `values` is a logit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit, logit

from gamformula.arrays import Floats
from gamformula.likelihoods.distributions import Distribution, Terms, Values


def _outer(score: Floats) -> Floats:
    return score * score[:, None]


def _with_logit(value: Floats, score: Floats, inner: Floats, *last: Floats) -> Terms:
    """Append the logit's score, and its information with the other parameters and with itself."""
    information = np.empty((len(score) + 1, len(score) + 1, len(value)))
    information[:-1, :-1], information[-1, -1] = inner, last[2]
    information[-1, :-1] = information[:-1, -1] = last[1]
    return Terms(value, np.vstack([score, last[0]]), information)


@dataclass(frozen=True)
class ExtraZeros(Distribution):
    """Zero with some chance, and otherwise a count from `counts`, which may also be zero."""

    counts: Distribution

    keyword = "zero"

    @property
    def labels(self) -> Mapping[str, str]:
        return {**self.counts.labels, self.keyword: self.keyword}

    def terms(self, y: Floats, values: Values, expected: bool) -> Terms:
        own, odds = self.counts.terms(y, values[:-1], False), values[-1]
        # The log odds, given the response, that it came from the counts.
        counted = np.where(y > 0, np.inf, own.value - odds)
        share, chance = expit(counted), expit(odds)
        doubt = share * expit(-counted)
        return _with_logit(
            np.where(y > 0, own.value, np.logaddexp(odds, own.value)) + log_expit(-odds),
            share * own.score,
            share * own.information - doubt * _outer(own.score),
            expit(-counted) - chance,
            doubt * own.score,
            chance * expit(-odds) - doubt,
        )

    def start(self, y: Floats, weights: Floats) -> Sequence[float]:
        return [*self.counts.start(y, weights), logit(_zero_share(y, weights) / 2)]

    def log_scaling(self, values: Values) -> tuple[Floats, Floats]:
        """The log of what multiplies the chance of each positive count, and its gradient."""
        gradient = np.zeros((len(values), len(values[0])))
        gradient[-1] = -expit(values[-1])
        return log_expit(-values[-1]), gradient

    def moments(self, values: Values) -> tuple[Floats, Floats]:
        scaling = np.exp(self.log_scaling(values)[0])
        mean, variance = self.counts.moments(values[:-1])
        return scaling * mean, scaling * (variance + (1 - scaling) * mean**2)

    def chances(self, y: Floats, values: Values) -> Floats:
        found = self.counts.chances(y, values[:-1]) * np.exp(self.log_scaling(values)[0])
        found[0] = np.where(y > 0, np.maximum(1 - found[1] - found[2], 0), 0)
        found[1] = np.where(y == 0, 1 - found[2], found[1])
        found[2] = np.where(y < 0, 1, found[2])
        return found

    def draw(self, rng: np.random.Generator, values: Values) -> Floats:
        law, scaling = self.counts.law(values[:-1]), np.exp(self.log_scaling(values)[0])
        tail = (1 - rng.random(len(values[0]))) / scaling
        return np.where(tail < law.sf(0), np.maximum(law.isf(np.minimum(tail, 1)), 1), 0.0)


@dataclass(frozen=True)
class Hurdle(ExtraZeros):
    """Above zero with some chance, and then a count from `counts` given that it is not zero."""

    keyword = "hurdle"

    def _at_zero(self, values: Values) -> tuple[Terms, Floats, Floats]:
        """The terms of a count of zero, its odds, and the log of the chance of any other."""
        zero = self.counts.terms(np.zeros(len(values[0])), values[:-1], False)
        return zero, 1 / np.expm1(-zero.value), np.log(-np.expm1(zero.value))

    def terms(self, y: Floats, values: Values, expected: bool) -> Terms:
        own, odds, above = self.counts.terms(y, values[:-1], False), values[-1], y > 0
        zero, ratio, log_rest = self._at_zero(values)
        inner = own.information + ratio * (zero.information - (1 + ratio) * _outer(zero.score))
        return _with_logit(
            np.where(above, own.value - log_rest + log_expit(odds), log_expit(-odds)),
            np.where(above, own.score + ratio * zero.score, 0),
            np.where(above, inner, 0),
            np.where(above, expit(-odds), -expit(odds)),
            np.zeros(1),
            expit(odds) * expit(-odds),
        )

    def start(self, y: Floats, weights: Floats) -> Sequence[float]:
        return [*self.counts.start(y, weights), -logit(_zero_share(y, weights))]

    def log_scaling(self, values: Values) -> tuple[Floats, Floats]:
        zero, ratio, log_rest = self._at_zero(values)
        return log_expit(values[-1]) - log_rest, np.vstack([ratio * zero.score, expit(-values[-1])])


def _zero_share(y: Floats, weights: Floats) -> float:
    return float(np.clip(np.average(y == 0, weights=weights), 0.01, 0.99))
