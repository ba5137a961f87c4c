"""The negative binomial likelihood with its shape, theta, estimated."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import digamma, polygamma

from gamformula.arrays import Floats, Integers, Rows
from gamformula.design.matrix import Design
from gamformula.errors import Note
from gamformula.lazy import cached_property
from gamformula.likelihoods import table_labels
from gamformula.likelihoods.base import Conventions, Evaluation, Point
from gamformula.likelihoods.densities import negative_binomial_loglik
from gamformula.likelihoods.families import negative_binomial
from gamformula.likelihoods.glm import Glm
from gamformula.likelihoods.rowwise import RowDerivatives, RowLikelihood

# Beyond this many times the mean count, theta is infinite for all purposes, and the derivatives in
# it are lost to rounding.
LARGEST_THETA = 1e5


@dataclass(frozen=True, eq=False)
class NegativeBinomial(RowLikelihood):
    """A negative binomial model whose extra parameter is log(theta).

    `counts` is the model at any theta. The expected information of theta with the coefficients is
    zero, so their covariance is that at a known theta.
    """

    counts: Glm
    log_largest: float

    @classmethod
    def of(cls, counts: Glm) -> "NegativeBinomial":
        """Estimate the theta of this model."""
        mean = counts.y.sum() / max(len(counts.y), 1)
        return cls(counts, float(np.log(LARGEST_THETA * (1 + mean))))

    table_labels = table_labels.NEGATIVE_BINOMIAL

    @cached_property
    def conventions(self) -> Conventions:  # type: ignore[override]
        return replace(self.counts.conventions, holds_extra=True)

    @property
    def weights(self) -> Floats | None:  # type: ignore[override]
        return self.counts.weights

    @property
    def extra_names(self) -> tuple[str, ...]:
        return ("log(theta)",)

    @property
    def nobs(self) -> float:
        return self.counts.nobs

    def holding(self, extra: Floats) -> Glm:
        theta = float(np.exp(np.clip(extra[0], -300, self.log_largest)))
        family = negative_binomial(theta, self.counts.family.link)
        return replace(self.counts, family=replace(family, fixed_dispersion=True))

    def extra_limit(self, extra: Floats) -> Floats | None:
        return np.array([self.log_largest]) if extra[0] > self.log_largest - 6 else None

    def _held(self, at: Point) -> tuple[Glm, Point]:
        return self.holding(at.extra), Point(at.design, at.offset, at.beta)

    def derivatives(self, eta: Floats, extra: Floats, rows: slice) -> RowDerivatives:
        held = self.holding(extra).take(rows)
        found = held.derivatives(eta, extra[:0], slice(None))
        theta, y, prior = held.family.theta or np.nan, held.y, held.prior
        mu = held.family.link.inverse(np.where(prior > 0, eta, held.typical_eta()))
        counts, back = np.unique(y, return_inverse=True)
        slope = (digamma(counts + theta) - digamma(theta))[back]
        slope += (mu - y) / (mu + theta) - np.log1p(mu / theta)
        bend = (polygamma(1, counts + theta) - polygamma(1, theta))[back]
        bend += mu / (theta * (mu + theta)) + (y - mu) / (mu + theta) ** 2
        scores = prior * theta * slope
        score = scores.sum()
        # Far from the maximum the curvature can have either sign; this keeps steps under 2.
        corner = max(-score - theta**2 * (prior @ bend), abs(score) / 2, 1e-12)
        if extra[0] >= self.log_largest and score > 0:
            scores, corner = np.zeros(len(y)), 1.0
        if np.isfinite(found.deviance):
            found.deviance = -2 * negative_binomial_loglik(theta, y, mu, prior, 1)
        found.extra_scores, found.border = scores[None], np.zeros((1, len(y)))
        found.corner = np.array([[corner]])
        return found

    def row_deviances(self, eta: Floats, extra: Floats) -> Floats:
        return self.holding(extra).row_deviances(eta, extra[:0])

    def weight_slopes(self, eta: Floats, extra: Floats, known: RowDerivatives) -> Floats:
        return self.holding(extra).weight_slopes(eta, extra[:0], known)

    def start_extra(self) -> Floats:
        return np.zeros(1)

    def first_step(self, design: Design, offset: Floats | None) -> tuple[Floats, Evaluation]:
        beta, first = self.holding(self.start_extra()).first_step(design, offset)
        information = first.information.bordered(np.zeros((1, len(beta))), np.ones((1, 1)))
        return np.append(beta, 0), Evaluation(np.inf, np.append(first.score, 0), information)

    def start_weights(self) -> Floats | None:
        return self.holding(self.start_extra()).start_weights()

    def typical_eta(self) -> float:
        return self.counts.typical_eta()

    def eta_range(self) -> tuple[float, float]:
        return self.counts.eta_range()

    def softened(self, amount: float) -> Self | None:
        counts = self.counts.softened(amount)
        return None if counts is None else replace(self, counts=counts)

    def n_on_edge(self, at: Point) -> int:
        return self.counts.n_on_edge(at)

    def observed(self) -> Self:
        return self if self.counts.newton else replace(self, counts=self.counts.observed())

    def notes(self, at: Point) -> list[Note]:
        held, point = self._held(at)
        if at.extra[0] < self.log_largest:
            return held.notes(point)
        return [
            Note(
                "infinite-theta",
                "The estimate of theta is infinite, because the counts are not overdispersed. "
                'The fit is that of family="poisson".',
            )
        ]

    def response(self) -> dict[str, Floats]:
        return self.counts.response()

    def take(self, rows: Rows, units: Integers | None = None) -> Self:
        return replace(self, counts=self.counts.take(rows))

    def fitted(self, at: Point) -> Floats:
        return self.counts.fitted(at)

    def residuals(self, at: Point, kind: str) -> Floats:
        held, point = self._held(at)
        return held.residuals(point, kind)

    def deviance(self, at: Point) -> float:
        held, point = self._held(at)
        return held.deviance(point)

    def loglik(self, at: Point, dispersion: float = 1.0) -> float:
        return -0.5 * self.all_derivatives(at).deviance

    def chances(self, at: Point, dispersion: float) -> Floats:
        held, point = self._held(at)
        return held.chances(point, 1)

    def simulate(self, at: Point, dispersion: float, rng: np.random.Generator) -> Self:
        held, point = self._held(at)
        return replace(self, counts=replace(self.counts, y=held.simulate(point, 1, rng).y))
