"""Ordered categories: P(response <= level k) = F(threshold k - eta)."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from gamformula.arrays import Floats, Integers, Rows
from gamformula.design.blocks import sum_by
from gamformula.design.matrix import Design
from gamformula.errors import GamformulaError
from gamformula.likelihoods import latent, table_labels
from gamformula.likelihoods.base import Conventions, Evaluation, Point
from gamformula.likelihoods.chances import between
from gamformula.likelihoods.latent import Interval, interval
from gamformula.likelihoods.rowwise import RowDerivatives, RowLikelihood

LINKS: dict[str, latent.Latent] = {
    "logit": latent.Logistic(),
    "probit": latent.Normal(),
    "cloglog": latent.SmallestExtreme(),
    "loglog": latent.LargestExtreme(),
    "cauchit": latent.Cauchy(),
}

_BOTH, _LOWER, _UPPER = (1.0, 1.0), (1.0, 0.0), (0.0, 1.0)


def level_chance(link: str, thresholds: Floats, eta: Floats, codes: Integers | int) -> Interval:
    """Differentiate the log of the chance of a level, in the thresholds below and above it."""
    limits = np.concatenate([[-np.inf], thresholds, [np.inf]])
    return interval(LINKS[link], limits[codes] - eta, limits[codes + 1] - eta)


def level_chances(link: str, thresholds: Floats, eta: Floats) -> Floats:
    """Compute the chance of every level, shape (rows, levels)."""
    levels = range(len(thresholds) + 1)
    return np.exp(np.column_stack([level_chance(link, thresholds, eta, k).value for k in levels]))


def level_log_odds(
    link: str, thresholds: Floats, eta: Floats, code: int
) -> tuple[Floats, Floats, Floats]:
    """Give the log odds of a level, and their derivatives in eta and in the thresholds (n, k)."""
    limits = np.concatenate([[-np.inf], thresholds, [np.inf]])
    own = level_chance(link, thresholds, eta, code)
    # The other levels are added up, because one less a chance near one has no digits left.
    others, slopes = np.full(len(eta), -np.inf), np.zeros((len(eta), len(limits)))
    for lower, upper in ((0, code), (code + 1, len(limits) - 1)):
        if lower < upper:
            tail = interval(LINKS[link], limits[lower] - eta, limits[upper] - eta)
            others = np.logaddexp(others, tail.value)
    slopes[:, code], slopes[:, code + 1] = own.lower_slope, own.upper_slope
    slopes = np.where(slopes == 0, 0, slopes * np.exp(-others)[:, None])
    return own.value - others, -slopes.sum(axis=1), slopes[:, 1:-1]


@dataclass(eq=False)
class Ordinal(RowLikelihood):
    """The likelihood of `polr`. `link` is a key of `LINKS`, and `codes` index `levels`."""

    link: str
    codes: Integers
    levels: tuple[str, ...]
    weights: Floats | None = None
    rough: Floats | None = None

    table_labels = table_labels.POLR
    conventions = Conventions(
        weights_count_subjects=True,
        absorbs_constant=True,
        residual_types=("deviance", "working"),
    )

    @property
    def extra_names(self) -> tuple[str, ...]:
        return tuple(f"{below}|{above}" for below, above in pairwise(self.levels))

    @property
    def nobs(self) -> float:
        if self.weights is None:
            return len(self.codes)
        # Weights that average less than one cannot be counts of subjects.
        return float(max(self.weights.sum(), np.count_nonzero(self.weights)))

    def response(self) -> dict[str, Floats]:
        return {"level": self.codes.astype(float)}

    def derivatives(self, eta: Floats, extra: Floats, rows: slice) -> RowDerivatives:
        codes, k = self.codes[rows], len(extra)
        chance = level_chance(self.link, extra, eta, codes)

        def weighted(values: Floats) -> Floats:
            if self.weights is None:
                return values
            return np.where(self.weights[rows] > 0, values * self.weights[rows], 0)

        def by_threshold(below: Floats, above: Floats) -> Floats:
            # The first and last lines stand for the infinite limits, and are dropped.
            spread, each = np.zeros((k + 2, len(codes))), np.arange(len(codes))
            spread[codes, each], spread[codes + 1, each] = weighted(below), weighted(above)
            return spread[1:-1]

        def by_level(values: Floats) -> Floats:
            return sum_by(codes, weighted(values), k + 1)

        beside = np.diag(by_level(chance.bend(_LOWER, _UPPER))[1:-1], 1)
        own = by_level(chance.bend(_LOWER, _LOWER))[1:] + by_level(chance.bend(_UPPER, _UPPER))[:-1]
        in_order = (np.diff(extra) > 0).all()
        return RowDerivatives(
            -2 * float(weighted(chance.value).sum()) if in_order else np.inf,
            -weighted(chance.slope(_BOTH)),
            weighted(chance.bend(_BOTH, _BOTH)),
            by_threshold(chance.lower_slope, chance.upper_slope),
            by_threshold(-chance.bend(_BOTH, _LOWER), -chance.bend(_BOTH, _UPPER)),
            np.diag(own) + beside + beside.T,
        )

    def rough_values(self, offset: Floats | None) -> Floats:
        """Give the thresholds of the model with no terms, kept apart where a level is empty."""
        counts = np.bincount(self.codes, self.weights, len(self.levels))
        counts = np.where(counts > 0, counts, counts[counts > 0].min() / 2)
        centre = 0.0 if offset is None else np.average(offset, weights=self.weights)
        return LINKS[self.link].quantile(np.cumsum(counts)[:-1] / counts.sum()) + centre

    def start_extra(self) -> Floats:
        return self.rough_values(None) if self.rough is None else self.rough

    def first_step(self, design: Design, offset: Floats | None) -> tuple[Floats, Evaluation]:
        thresholds = self.rough_values(offset) if self.rough is None else self.rough
        params = np.concatenate([np.zeros(design.width), thresholds])
        return params, self.evaluate(Point(design, offset, params))

    def fitted(self, at: Point) -> Floats:
        """Compute the chance of every level, shape (rows, levels)."""
        return level_chances(self.link, at.extra, at.eta())

    def residuals(self, at: Point, kind: str) -> Floats:
        chance = level_chance(self.link, at.extra, at.eta(), self.codes)
        score = -chance.slope(_BOTH)
        if kind == "working":
            return score / chance.bend(_BOTH, _BOTH)
        prior = 1.0 if self.weights is None else self.weights
        return np.sign(score) * np.sqrt(-2 * prior * chance.value)

    def escapes(self) -> Floats:
        side = (self.codes == len(self.levels) - 1).astype(float) - (self.codes == 0)
        return side if self.weights is None else np.where(self.weights > 0, side, np.nan)

    def take(self, rows: Rows, units: Integers | None = None) -> Self:
        weights = None if self.weights is None else self.weights[rows]
        return replace(self, codes=self.codes[rows], weights=weights)

    def chances(self, at: Point, dispersion: float) -> Floats:
        limits, eta = np.concatenate([[-np.inf], at.extra, [np.inf]]), at.eta()
        return between(LINKS[self.link], limits[self.codes] - eta, limits[self.codes + 1] - eta)

    def simulate(self, at: Point, dispersion: float, rng: np.random.Generator) -> Self:
        if self.weights is not None and not np.isin(self.weights, (0, 1)).all():
            raise GamformulaError(
                "A weighted row stands for several subjects, so one level cannot be drawn for it. "
                "Repeat each row by its weight, and fit without weights=."
            )
        drawn = at.eta() + LINKS[self.link].draw(len(self.codes), rng)
        return replace(self, codes=np.searchsorted(at.extra, drawn))
