"""Accelerated failure times: log(time) = eta + scale * Z, for a standard latent Z."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gamformula.arrays import Flags, Floats, Integers, Rows
from gamformula.design.matrix import CHUNK_ROWS, Design
from gamformula.design.values import Factor, Surv
from gamformula.errors import GamformulaError, Note, listing
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import Conventions, Evaluation, Point
from gamformula.likelihoods.chances import between
from gamformula.likelihoods.latent import Logistic, LogTime, Normal, SmallestExtreme, interval
from gamformula.likelihoods.rowwise import RowDerivatives, RowLikelihood
from gamformula.room import check_room

# The log of a scale at which times agree to rounding error.
_NO_SCALE = -18.0


class Distribution(NamedTuple):
    """A distribution of times: its name in print, and that of their logs."""

    title: str
    latent: LogTime
    has_scale: bool = True


DISTRIBUTIONS = {
    "weibull": Distribution("Weibull", SmallestExtreme()),
    "exponential": Distribution("Exponential", SmallestExtreme(), has_scale=False),
    "loglogistic": Distribution("Log logistic", Logistic()),
    "lognormal": Distribution("Log Normal", Normal()),
}


class RowTerms(NamedTuple):
    """Each row's unweighted log-likelihood for its log time, and its derivatives.

    `score` and `weight` are in eta, and `scale_score` and `scale_weight` in the log of the scale.
    The weights and `border` are minus the second derivatives.
    """

    value: Floats
    score: Floats
    weight: Floats
    scale_score: Floats
    scale_weight: Floats
    border: Floats


@dataclass(eq=False)
class Accelerated(RowLikelihood):
    """The likelihood of `survreg`.

    Attributes
    ----------
    dist
        A key of `DISTRIBUTIONS`.
    low, high
        The limits between which each time lies. They are equal for a time that was seen, `low` is
        zero if it is censored on the left, and `high` is infinite if it is censored on the right.
    strata
        Groups of rows, each with a scale of its own.
    cluster
        Codes of the independent units.
    by_limits
        Whether `response` gives limits even if no row needs them, as in a fold of data that did.
    models_scale
        Whether the log of the scale is a second linear predictor.
    """

    dist: str
    low: Floats
    high: Floats
    weights: Floats | None = None
    strata: Factor | None = None
    cluster: Integers | None = None
    by_limits: bool = False
    models_scale: bool = False
    rough: Floats | None = None

    conventions = Conventions(residual_types=("response", "deviance", "working", "matrix"))

    @property
    def latent(self) -> LogTime:
        return DISTRIBUTIONS[self.dist].latent

    @property
    def extra_names(self) -> tuple[str, ...]:
        if self.models_scale or not DISTRIBUTIONS[self.dist].has_scale:
            return ()
        if self.strata is None:
            return ("Log(scale)",)
        return tuple(f"Log(scale[{level}])" for level in self.strata.levels)

    @property
    def nobs(self) -> float:
        return len(self.low) if self.weights is None else int(np.count_nonzero(self.weights))

    @cached_property
    def _exact(self) -> Flags:
        return self.low == self.high

    @cached_property
    def _bounded(self) -> Flags:
        """The rows that are censored on the left or in an interval."""
        return ~self._exact & (self.high < np.inf)

    @cached_property
    def _log_time(self) -> Floats:
        """The log of each row's lower limit, or of its upper where it has no lower."""
        return np.log(np.where(self.low > 0, self.low, self.high))

    @cached_property
    def _prior(self) -> Floats:
        return np.ones(len(self.low)) if self.weights is None else self.weights

    def response(self) -> dict[str, Floats]:
        if not (self.by_limits or self._bounded.any()):
            return {"time": self.low, "status": self._exact.astype(float)}
        low = np.where(self.low > 0, self.low, np.nan)
        return {"low": low, "high": np.where(self.high < np.inf, self.high, np.nan)}

    def _split(
        self, eta: Floats, extra: Floats, rows: slice = slice(None)
    ) -> tuple[Floats, Floats]:
        """The locations, and the log of the scale: one value for all the rows, or one for each."""
        if self.models_scale:
            return eta[0], eta[1]
        if not len(extra):
            return eta, np.zeros(1)
        return eta, extra if self.strata is None else extra[self.strata.codes[rows]]

    def row_terms(self, eta: Floats, extra: Floats, rows: slice = slice(None)) -> RowTerms:
        """Differentiate the contribution of each of `rows`, without prior weights."""
        return self._terms(*self._split(eta, extra, rows), rows=rows)

    def _terms(self, eta: Floats, log_scale: Floats, *, rows: slice = slice(None)) -> RowTerms:
        exact, rate = self._exact[rows], np.exp(-log_scale)
        z = (self._log_time[rows] - eta) * rate
        both = zip(self.latent.density(z), self.latent.tail(z), strict=True)
        value, slope, bend = (np.where(exact, seen, beyond) for seen, beyond in both)
        # Eta shifts the limits in z, and the scale stretches them in proportion to themselves.
        stretch, mixed = slope * z, bend * z
        stretch_bend = mixed * z
        if len(at := np.flatnonzero(self._bounded[rows])):
            limits = np.log([self.low[rows][at], self.high[rows][at]])
            lower, upper = (limits - eta[at]) * np.broadcast_to(rate, z.shape)[at]
            chance = interval(self.latent, lower, upper)
            shift, size = (1.0, 1.0), (np.where(lower > -np.inf, lower, 0), upper)
            value[at] = chance.value
            slope[at], stretch[at] = chance.slope(shift), chance.slope(size)
            bend[at], mixed[at] = chance.bend(shift, shift), chance.bend(shift, size)
            stretch_bend[at] = chance.bend(size, size)
        return RowTerms(
            value - exact * log_scale,
            slope * -rate,
            bend * (rate * rate),
            -stretch - exact,
            stretch_bend - stretch,
            (mixed - slope) * rate,
        )

    def derivatives(self, eta: Floats, extra: Floats, rows: slice) -> RowDerivatives:
        terms, prior = self.row_terms(eta, extra, rows), self._prior[rows]
        if self.weights is not None:
            terms = RowTerms(*(np.where(prior > 0, part * prior, 0) for part in terms))
        jacobian = (prior * self._exact[rows]) @ self._log_time[rows]
        result = RowDerivatives(-2 * float(terms.value.sum() - jacobian), terms.score, terms.weight)
        if self.models_scale:
            result.score = np.array([terms.score, terms.scale_score])
            result.weight = np.array(
                [[terms.weight, terms.border], [terms.border, terms.scale_weight]]
            )
        elif len(extra):
            member = np.ones((1, 1), dtype=bool)
            if self.strata is not None:
                member = self.strata.codes[rows] == np.arange(len(extra))[:, None]
            result.extra_scores, result.border = member * terms.scale_score, member * terms.border
            result.corner = np.diag((member * terms.scale_weight).sum(axis=1))
        return result

    @cached_property
    def _rough_log_time(self) -> Floats:
        """The log of each time, with an interval at its middle."""
        inside = self._bounded & (self.low > 0)
        return np.where(inside, (self._log_time + np.log(self.high)) / 2, self._log_time)

    def rough_values(self, offset: Floats | None) -> Floats:
        """The log of the scale, how far censoring moves the log times, and their mean."""
        prior, log_time = self._prior, self._rough_log_time
        target = log_time if offset is None else log_time - np.atleast_2d(offset)[0]
        # Under heavy censoring at one date, only the failures show the spread.
        failures = np.where(self.high < np.inf, prior, 0)
        spread = np.sqrt(max(_variance(target, prior), _variance(target, failures)))
        scale = spread if spread > 1e-8 and DISTRIBUTIONS[self.dist].has_scale else 1.0
        earlier = (failures.sum() + prior @ (self.low == 0)) / (2 * prior.sum())
        shift = scale * self.latent.quantile(np.clip(earlier, 1e-6, 1 - 1e-6))
        return np.array([np.log(scale), shift, prior @ log_time / prior.sum()])

    def _rough(self, offset: Floats | None = None) -> Floats:
        return self.rough_values(offset) if self.rough is None else self.rough

    def start_extra(self) -> Floats:
        return np.full(len(self.extra_names), self._rough()[0])

    def first_step(self, design: Design, offset: Floats | None) -> tuple[Floats, Evaluation]:
        """Pose least squares on the log times, moved to allow for the share that is censored."""
        offsets = np.atleast_2d(np.broadcast_to(0 if offset is None else offset, design.eta_shape))
        (log_scale, shift, _), prior = self._rough(offset), self._prior
        extra, scale = np.full(len(self.extra_names), log_scale), np.exp(log_scale)
        target = self._rough_log_time - offsets[0] - shift
        weight, k = prior / scale**2, len(extra)
        check_room(
            6.0 * k * (k + min(design.n_rows, CHUNK_ROWS)),
            f"A scale for each of {k:,} strata",
            "Merge strata, or model the scale with dispersion=.",
        )
        if self.models_scale:
            target, weight = np.array([target, log_scale - offsets[1]]), np.array([weight, prior])
        information = design.gram(weight)
        if k:
            information = information.bordered(np.zeros((k, design.width)), np.eye(k) * prior.sum())
        score = np.concatenate([design.rmatvec(weight * target), np.zeros(k)])
        evaluation = Evaluation(np.inf, score, information)
        return np.concatenate([np.zeros(design.width), extra]), evaluation

    def typical_eta(self) -> float:
        return float(self._rough()[2])

    def notes(self, at: Point) -> list[Note]:
        vanished = [n for n, x in zip(self.extra_names, at.extra, strict=True) if x < _NO_SCALE]
        text = (
            f"{listing(vanished)} runs to minus infinity: the model fits the times exactly. "
            'The standard errors and tests mean nothing. Drop terms, or use dist="exponential".'
        )
        return [Note("no-scale", text)] if vanished else []

    def fitted(self, at: Point) -> Floats:
        return np.exp(self._split(at.eta(), at.extra)[0])

    def residuals(self, at: Point, kind: str) -> Floats:
        """Compute residuals as R does: without prior weights."""
        eta, log_scale = self._split(at.eta(), at.extra)
        if kind == "response":
            return np.exp(self._best_eta(log_scale)) - np.exp(eta)
        terms = self._terms(eta, log_scale)
        if kind == "working":
            return terms.score / terms.weight
        if kind == "matrix":
            return np.column_stack(terms) * [1, 1, -1, 1, -1, -1]
        best = self._terms(self._best_eta(log_scale), log_scale).value
        saturated = np.where(self._one_sided == 0, best, 0)
        return np.sign(terms.score) * np.sqrt(2 * np.maximum(saturated - terms.value, 0))

    def _best_eta(self, log_scale: Floats) -> Floats:
        """The linear predictor that fits each row best; its own limit, if it has only one."""
        scale = np.exp(log_scale)
        width = np.where(self._one_sided == 0, np.log(self.high / self.low), 0) / scale
        return self._log_time - scale * self.latent.likeliest(width)

    @cached_property
    def _one_sided(self) -> Floats:
        return (self.high == np.inf).astype(float) - (self.low == 0)

    def escapes(self) -> Floats:
        return np.where(self._prior > 0, self._one_sided, np.nan)

    def units(self) -> Integers | None:
        return self.cluster

    def take(self, rows: Rows, units: Integers | None = None) -> Self:
        strata, cluster = self.strata, self.cluster
        if cluster is not None:
            cluster = cluster[rows] if units is None else units
        return replace(
            self,
            low=self.low[rows],
            high=self.high[rows],
            weights=None if self.weights is None else self.weights[rows],
            strata=None if strata is None else replace(strata, codes=strata.codes[rows]),
            cluster=cluster,
            by_limits=self.by_limits or bool(self._bounded.any()),
        )

    def chances(self, at: Point, dispersion: float) -> Floats:
        eta, log_scale = self._split(at.eta(), at.extra)
        limits = (np.log([self.low, self.high]) - eta) * np.exp(-log_scale)
        return between(self.latent, *limits)

    def simulate(self, at: Point, dispersion: float, rng: np.random.Generator) -> Self:
        """Draw times from the model, and censor them as the data were censored."""
        eta, log_scale = self._split(at.eta(), at.extra)
        time = np.exp(eta + np.exp(log_scale) * self.latent.draw(len(self.low), rng))
        if not self._bounded.any():
            end = _censoring_times(self.low, self._exact, self._prior, rng)
            return replace(self, low=np.minimum(time, end), high=np.where(time > end, np.inf, time))
        if (self._exact | (self.low == 0)).all():
            end = -_censoring_times(-self.high, self._exact, self._prior, rng)
            return replace(self, low=np.where(time < end, 0, time), high=np.maximum(time, end))
        raise GamformulaError(
            "Interval-censored times cannot be simulated, because the model does not say when "
            'subjects are inspected. Resample the rows instead, with kind="pairs".'
        )


def time_limits(response: Surv) -> tuple[Floats, Floats]:
    """Give the `low` and `high` of `Accelerated` for censored times."""
    low = np.where(response.status == 2, 0.0, response.time)
    high = np.where(response.status == 0, np.inf, response.time)
    if response.upper is not None:
        high = np.where(response.status == 3, response.upper, high)
    return low, high


def _variance(values: Floats, weights: Floats) -> float:
    total = weights.sum()
    return float(weights @ (values - weights @ values / total) ** 2 / total) if total else 0.0


def _censoring_times(
    time: Floats, seen: Flags, weights: Floats, rng: np.random.Generator
) -> Floats:
    """Keep each known time of censoring, and draw the others given that they came later.

    They come from the product-limit curve of censoring, as in the conditional bootstrap.
    """
    order = np.lexsort((~seen, time))
    at_risk = np.cumsum(weights[order][::-1])[::-1]
    leaving = (weights * ~seen)[order]
    uncensored = np.cumprod(1 - leaving / np.where(at_risk > 0, at_risk, 1))
    later = np.searchsorted(-uncensored, -uncensored * rng.random(len(time)), side="right")
    drawn = np.empty(len(time))
    drawn[order] = np.append(time[order], np.inf)[later]
    return np.where(seen, drawn, time)
