"""The likelihood of a generalised linear model."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import gammaln, xlogy

from gamformula.arrays import Floats, Integers, Rows
from gamformula.design.matrix import CHUNK_ROWS, Design, row_chunks
from gamformula.errors import GamformulaError, Note
from gamformula.lazy import cached_property
from gamformula.likelihoods import densities
from gamformula.likelihoods.base import Conventions, Evaluation, Point
from gamformula.likelihoods.families import Family
from gamformula.likelihoods.links import LINKS
from gamformula.likelihoods.rowwise import RowDerivatives, RowLikelihood
from gamformula.likelihoods.table_labels import GLM, LM, TableLabels

TINY = 1e-300
RESIDUAL_TYPES = ("deviance", "pearson", "working", "response")
_CANONICAL: dict[float | None, str] = {0: "identity", 1: "log", 2: "inverse", 3: "1/mu^2"}


def _logistic_slopes(y: Floats, eta: Floats, tail: Floats) -> tuple[Floats, Floats]:
    """Each row's score and information. `tail` is exp(-|eta|)."""
    larger = 1 / (1 + tail)
    smaller = tail * larger
    return (y - (eta > 0)) + np.copysign(smaller, eta), smaller * larger


def _binary_logistic(y: Floats, eta: Floats) -> RowDerivatives:
    """Logarithms are the dearest part of a pass, so one is taken for a product of many rows."""
    size = np.abs(eta)
    tail = np.exp(-size)
    logs = float(np.log((1 + tail).reshape(100, -1).prod(axis=0)).sum())
    # The products lose the digits of a nearly perfect fit.
    if not logs > 0.01 * len(y):
        logs = float(np.log1p(tail).sum())
    size += eta * (1 - 2 * y)
    return RowDerivatives(2 * logs + float(size.sum()), *_logistic_slopes(y, eta, tail))


@dataclass(frozen=True, eq=False)
class Glm(RowLikelihood):
    """Independent responses from an exponential family.

    Attributes
    ----------
    y
        The response; a proportion, for a binomial family.
    weights
        The prior weights, times the trials.
    trials
        The trials alone, where the response gave them.
    least_squares
        Whether the fit is reported as `lm` reports it.
    newton
        Whether the information is the observed one.
    """

    family: Family
    y: Floats
    weights: Floats | None = None
    trials: Floats | None = None
    least_squares: bool = False
    newton: bool = False

    @cached_property
    def conventions(self) -> Conventions:  # type: ignore[override]
        return Conventions(
            least_squares=self.least_squares,
            models_mean=True,
            maximises_dispersion=self.family.name == "tweedie" and 1 < (self.family.power or 0) < 2,
            estimated_dispersion=not self.family.fixed_dispersion,
            residual_types=("response", *RESIDUAL_TYPES[:3])
            if self.least_squares
            else RESIDUAL_TYPES,
            dispersion_counts=self.family.theta is None,
            sum_of_squares=self.family.loglik is densities.gaussian_loglik,
            quadratic=self.family.loglik is densities.gaussian_loglik
            and self._canonical == "identity",
            quasi=self.family.loglik is None,
        )

    @cached_property
    def table_labels(self) -> TableLabels:  # type: ignore[override]
        return LM if self.least_squares else GLM

    @cached_property
    def nobs(self) -> float:
        return len(self.y) if self.weights is None else int(np.count_nonzero(self.weights))

    @cached_property
    def _is_binomial(self) -> bool:
        return self.family.variance is densities.binomial_variance

    @cached_property
    def _canonical(self) -> str | None:
        """The name of the link, if it is the family's canonical one."""
        name = "logit" if self._is_binomial else _CANONICAL.get(self.family.power)
        return name if name and self.family.link is LINKS[name] else None

    @cached_property
    def _is_binary(self) -> bool:
        return bool(((self.y == 0) | (self.y == 1)).all())

    @cached_property
    def _ends(self) -> Floats:
        """The linear predictors at the two ends of the range of the mean."""
        with np.errstate(all="ignore"):
            return self.family.link.link(np.array(self.family.mean_range, dtype=float))

    @cached_property
    def _range(self) -> tuple[float, float]:
        least, most = self.family.link.eta_range
        if not np.isfinite(self.family.mean_range).any():
            return least, most
        low, high = np.sort(np.where(np.isnan(self._ends), [-np.inf, np.inf], self._ends)).tolist()
        return max(low, least), min(high, most)

    @cached_property
    def _has_edge(self) -> bool:
        """Whether a response may equal a mean that a finite linear predictor gives."""
        reachable = np.isfinite(self.family.mean_range) & np.isfinite(self._ends)
        return bool(reachable.any()) and (self.family.power or 0) < 2

    @property
    def prior(self) -> Floats:
        """The prior weights, ones if there are none."""
        return np.ones(len(self.y)) if self.weights is None else self.weights

    def eta_range(self) -> tuple[float, float]:
        return self._range

    def response(self) -> dict[str, Floats]:
        return {"y": self.y}

    def take(self, rows: Rows, units: Integers | None = None) -> Self:
        weights = None if self.weights is None else self.weights[rows]
        trials = None if self.trials is None else self.trials[rows]
        return replace(self, y=self.y[rows], weights=weights, trials=trials)

    def observed(self) -> Self:
        return self if self._canonical or self.newton else replace(self, newton=True)

    def _means(self, eta: Floats) -> tuple[Floats, Floats, Floats | None]:
        """The means, their variances, and for a binomial family one minus the means."""
        family, link = self.family, self.family.link
        mu = link.inverse(eta)
        if family.mean_range[0] == 0:
            mu = np.where(mu < 0, np.nan, np.maximum(mu, TINY))
        if not self._is_binomial:
            return mu, family.variance(mu), None
        complement = 1 - mu if link.complement is None else link.complement(eta)
        complement = np.where(complement < 0, np.nan, np.maximum(complement, TINY))
        return mu, mu * complement, complement

    def _gaps(self, y: Floats, mu: Floats, complement: Floats | None) -> Floats:
        return y - mu if complement is None else y * complement - (1 - y) * mu

    def _unit_deviances(self, y: Floats, mu: Floats, complement: Floats | None) -> Floats:
        if complement is None:
            return self.family.deviance(y, mu)
        return densities.binomial_deviance(y, mu, complement)

    def _by_definition(self, y: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
        mu, variance, complement = self._means(eta)
        slope = self.family.link.derivative(eta)
        ratio = slope / variance
        deviances = self._unit_deviances(y, mu, complement)
        if self.family.mean_range[0] == 0:
            # A mean that has underflowed would look like a plateau of the likelihood.
            lost = (mu <= TINY) & (y > 0)
            lost |= False if complement is None else (complement <= TINY) & (y < 1)
            deviances = np.where(lost, np.inf, deviances)
        low, high = self._range
        if low > -np.inf or high < np.inf:
            deviances = np.where((eta > low) & (eta < high), deviances, np.nan)
        return deviances, self._gaps(y, mu, complement) * ratio, slope * ratio

    def _logistic(self, y: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
        size = np.abs(eta)
        tail = np.exp(-size)
        deviances = 2 * (np.log1p(tail) - y * eta) + (eta + size)
        if not self._is_binary:
            deviances += 2 * (xlogy(y, y) + xlogy(1 - y, 1 - y))
        return deviances, *_logistic_slopes(y, eta, tail)

    @cached_property
    def _log_y(self) -> Floats:
        return np.log(np.maximum(self.y, TINY))

    def _log_linear(self, y: Floats, log_y: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
        mu = np.exp(eta)
        gaps = y - mu
        return 2 * (y * (log_y - eta) - gaps), gaps, mu

    def _linear(self, y: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
        gaps = y - eta
        return gaps**2, gaps, np.ones(len(y))

    def _curvature(self, y: Floats, eta: Floats) -> Floats:
        """By how much the expected information exceeds the observed."""
        low, high = self._range
        room = np.minimum(eta - low, high - eta)
        step = np.minimum(1e-5 * np.minimum(room, 1 + np.abs(eta)) + 1e-13 * np.abs(eta), room / 4)
        below, above = (
            self.family.link.derivative(at) / self._means(at)[1] for at in (eta - step, eta + step)
        )
        mu, _, complement = self._means(eta)
        return self._gaps(y, mu, complement) * np.where(step > 0, (above - below) / (2 * step), 0)

    def _unweighted(self, eta: Floats, rows: slice = slice(None)) -> tuple[Floats, Floats, Floats]:
        """Each row's deviance, score and information."""
        y = self.y[rows]
        if self._canonical == "logit":
            return self._logistic(y, eta)
        if self._canonical == "log":
            return self._log_linear(y, self._log_y[rows], eta)
        if self._canonical == "identity":
            return self._linear(y, eta)
        deviances, score, weight = self._by_definition(y, eta)
        if self.newton:
            weight = weight - self._curvature(y, eta)
        return deviances, score, weight

    def derivatives(self, eta: Floats, extra: Floats, rows: slice) -> RowDerivatives:
        if self.weights is None:
            if len(eta) == CHUNK_ROWS and self._canonical == "logit" and self._is_binary:
                return _binary_logistic(self.y[rows], eta)
            deviances, score, weight = self._unweighted(eta, rows)
            return RowDerivatives(float(deviances.sum()), score, weight)
        prior = self.weights[rows]
        deviances, score, weight = self._unweighted(self._ignoring(eta, prior), rows)
        return RowDerivatives(float(prior @ deviances), prior * score, prior * weight)

    def row_deviances(self, eta: Floats, extra: Floats) -> Floats:
        prior = self.prior
        return prior * self._unweighted(self._ignoring(eta, prior))[0]

    def weight_slopes(self, eta: Floats, extra: Floats, known: RowDerivatives) -> Floats:
        if self._canonical == "logit":
            misfit = known.score if self.weights is None else known.score / (self.weights + TINY)
            return known.weight * (1 - 2 * (self.y - misfit))
        if self._canonical in ("log", "identity"):
            return known.weight if self._canonical == "log" else np.zeros(len(eta))
        return super().weight_slopes(eta, extra, known)

    def _ignoring(self, eta: Floats, prior: Floats) -> Floats:
        """Give rows of no weight a valid linear predictor, so that they cannot spoil a sum."""
        return eta if self.nobs == len(self.y) else np.where(prior > 0, eta, self._typical)

    def _shrunken(self) -> Floats:
        """The response, moved off the ends of its range."""
        if self._is_binomial:
            prior = 1.0 if self.weights is None else self.weights
            return (prior * self.y + 0.5) / (prior + 1)
        if self.family.mean_range[0] != 0 or not len(self.y) or self.y.min() != 0:
            return self.y
        return self.y + 0.1 * min(float(self.y.mean()) or 1, 1)

    @cached_property
    def _typical(self) -> float:
        low, high = self._range
        with np.errstate(all="ignore"):
            mean = self.prior @ self._shrunken() / self.prior.sum()
            guesses = self.family.link.link(np.array([mean, abs(mean), 0.5]))
        return float(next((eta for eta in guesses if low < eta < high), 0.0))

    def typical_eta(self) -> float:
        return self._typical

    def first_eta(self) -> Floats:
        """A valid linear predictor that nearly fits each row."""
        if self._canonical == "logit" and self.weights is None and self._is_binary:
            return (2 * self.y - 1) * np.log(3)
        eta = self.family.link.link(self._shrunken())
        low, high = self._range
        valid = (eta > low) & (eta < high)
        return eta if valid.all() else np.where(valid, eta, self._typical)

    def start_weights(self) -> Floats | None:
        return self.prior * self._unweighted(self.first_eta())[2]

    def first_step(self, design: Design, offset: Floats | None) -> tuple[Floats, Evaluation]:
        eta, start = self.first_eta(), np.zeros(design.width)
        weights, pulls = np.empty((2, len(eta)))
        for rows in row_chunks(len(eta)):
            found = self.derivatives(eta[rows], start[:0], rows)
            known = eta[rows] if offset is None else eta[rows] - offset[rows]
            weights[rows], pulls[rows] = found.weight, found.score + found.weight * known
        return start, Evaluation(np.inf, design.rmatvec(pulls), design.gram(weights))

    def escapes(self) -> Floats:
        sides = np.zeros(len(self.y))
        for end, eta in zip(self.family.mean_range, self._ends, strict=True):
            if np.isinf(eta):
                sides[self.y == end] = np.sign(eta)
        sides[self.prior == 0] = np.nan
        return sides

    def softened(self, amount: float) -> Self | None:
        if not self._has_edge:
            return None
        low, high = self.family.mean_range
        inwards = np.select([self.y == low, self.y == high], [amount, -amount])
        return replace(self, y=self.y + inwards, newton=True)

    def n_on_edge(self, at: Point) -> int:
        eta, (low, high) = at.eta()[self.prior > 0], self._range
        room = np.minimum(eta - low, high - eta)
        return int(np.count_nonzero(room < 1e-6 * np.abs(eta).sum() / max(len(eta), 1)))

    def notes(self, at: Point) -> list[Note]:
        if not (self._has_edge and (count := self.n_on_edge(at))):
            return []
        return [
            Note(
                "on-boundary",
                f"The estimate is on the boundary: in {count:,} of the rows the fitted value is at "
                f"the end of the range of {self.family}. Standard errors and Wald tests do not "
                "hold there; use likelihood-ratio tests, or another link.",
            )
        ]

    def fitted(self, at: Point) -> Floats:
        return self.family.link.inverse(at.eta())

    def residuals(self, at: Point, kind: str) -> Floats:
        eta = at.eta()
        mu, variance, complement = self._means(eta)
        gaps = self._gaps(self.y, mu, complement)
        if kind == "response":
            return self.y - self.family.link.inverse(eta)
        if kind == "working":
            return gaps / self.family.link.derivative(eta)
        if kind == "pearson":
            unit = gaps / np.sqrt(variance)
        else:
            deviances = self._unit_deviances(self.y, mu, complement)
            unit = np.sign(gaps) * np.sqrt(np.maximum(deviances, 0))
        return (
            unit
            if self.weights is None
            else np.where(self.weights > 0, unit * self.weights**0.5, 0)
        )

    def deviance(self, at: Point) -> float:
        if self._canonical in ("logit", "identity"):
            return max(self.all_derivatives(at).deviance, 0)
        prior = self.prior
        mu, _, complement = self._means(self._ignoring(at.eta(), prior))
        return float(np.maximum(prior @ self._unit_deviances(self.y, mu, complement), 0))

    def pearson(self, at: Point) -> float:
        return float((self.residuals(at, "pearson") ** 2).sum())

    def scale_count(self) -> float:
        return self.nobs if self.conventions.sum_of_squares else float(self.prior.sum())

    def loglik(self, at: Point, dispersion: float = 1.0) -> float:
        if self.family.loglik is None:
            return np.nan
        rows = slice(None) if self.nobs == len(self.y) else self.prior > 0
        y, mu, prior = self.y[rows], self.fitted(at)[rows], self.prior[rows]
        shortfall = 0.0
        if self._is_binomial and ((mu > 1 - 1e-9) & (y < 1)).any():
            # One less such a mean has lost its digits, so go by the deviance from a perfect fit.
            mu, shortfall = y, self.deviance(at) / 2
        if self.trials is not None and self.trials.max(initial=0) > 1:
            trials = self.trials[rows]
            return float(prior / trials @ densities.binomial_log_chances(y, mu, trials)) - shortfall
        return self.family.loglik(y, mu, prior, dispersion) - shortfall

    def saturated_loglik(self, dispersion: float) -> float:
        if self.family.name == "tweedie" and 1 < (power := self.family.power or 0) < 2:
            # A perfect fit gives each zero a chance of one.
            y, prior = self.y[self.y > 0], self.prior[self.y > 0]
            return densities.tweedie_loglik(power, y, y, prior, dispersion)
        if self.family.loglik is not densities.gamma_loglik:
            return super().saturated_loglik(dispersion)
        shapes = self.prior[self.prior > 0] / dispersion
        return float((shapes * (np.log(shapes) - 1) - gammaln(shapes)).sum())

    def chances(self, at: Point, dispersion: float) -> Floats:
        if self.family.chances is None:
            raise GamformulaError(
                f"The family {self.family} names no distribution, so it has no quantile residuals."
            )
        weights = self.prior if self.trials is None else self.trials
        return self.family.chances(self.y, self.fitted(at), weights, dispersion)

    def simulate(self, at: Point, dispersion: float, rng: np.random.Generator) -> Self:
        if self.family.draw is None:
            raise GamformulaError(
                f"The family {self.family} names no distribution from which to draw a response."
            )
        y, rows = self.y.copy(), self.prior > 0
        weights = self.prior if self.trials is None else self.trials
        y[rows] = self.family.draw(rng, self.fitted(at)[rows], weights[rows], dispersion)
        return replace(self, y=y)
