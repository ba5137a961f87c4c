"""The likelihood of a distribution whose parameters are each a linear predictor or one number."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from gamformula.arrays import Floats, Integers, Rows
from gamformula.design.matrix import Design
from gamformula.errors import Note
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import Conventions, Evaluation, Point
from gamformula.likelihoods.distributions import Distribution, Terms
from gamformula.likelihoods.families import Family
from gamformula.likelihoods.glm import Glm
from gamformula.likelihoods.links import LINKS
from gamformula.likelihoods.rowwise import RowDerivatives, RowLikelihood

# The least mean of a positive response: its square must not underflow.
LEAST_MEAN = 1e-100
# A log or a logit beyond this has reached its limit for all purposes.
FAR = 12.0


@dataclass(frozen=True, eq=False)
class Parameters:
    """Where a distribution's parameters come from. Any that is not named is an extra parameter.

    Attributes
    ----------
    family
        It gives the link of the mean, which is the first linear predictor.
    modelled
        The names of the further linear predictors, in order.
    known
        Values that were given, on the scales of the distribution.
    """

    distribution: Distribution
    family: Family
    modelled: tuple[str, ...] = ()
    known: Mapping[str, float] = field(default_factory=dict)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Those of the distribution's parameters, in its order."""
        return ("mean", *self.distribution.labels)

    @cached_property
    def free(self) -> tuple[str, ...]:
        """The names of the extra parameters."""
        return tuple(n for n in self.names[1:] if n not in self.modelled and n not in self.known)

    @cached_property
    def order(self) -> list[int]:
        """Where the linear predictors, and then the extra parameters, stand among `names`."""
        return [self.names.index(name) for name in ("mean", *self.modelled, *self.free)]

    def values(self, eta: Floats, extra: Floats) -> list[Floats]:
        """The mean and the other parameters, as the distribution takes them."""
        first, *others = np.atleast_2d(eta)
        found = {name: np.array([value]) for name, value in self.known.items()}
        found |= dict(zip((*self.modelled, *self.free), (*others, *extra[:, None]), strict=True))
        (low, high), mu = self.family.link.eta_range, self.family.link.inverse(first)
        least, most = self.family.mean_range
        mu = np.where((first > low) & (first < high) & (mu >= least) & (mu <= most), mu, np.nan)
        mu = np.maximum(mu, LEAST_MEAN) if least == 0 else mu
        return [mu, *(found[name] for name in self.names[1:])]

    def in_eta(self, terms: Terms, eta: Floats, expected: bool) -> Terms:
        """Carry derivatives in the mean through its link."""
        link, first = self.family.link, np.atleast_2d(eta)[0]
        if link is LINKS["identity"]:
            return terms
        slope = link.derivative(first)
        if expected or link is LINKS["log"]:
            return terms.through(0, slope, 0 if expected else slope)
        step = 1e-5 * np.minimum(first - link.eta_range[0], 1 + abs(first))
        bend = (link.derivative(first + step) - link.derivative(first - step)) / (2 * step)
        return terms.through(0, slope, bend)


@dataclass(frozen=True, eq=False)
class Distributional(RowLikelihood):
    """Independent responses. The deviance is minus twice the log-likelihood.

    `newton` says whether the information is the observed one even where the expected is known.
    """

    parameters: Parameters
    y: Floats
    weights: Floats | None = None
    newton: bool = False
    rough: Floats | None = None

    conventions = Conventions(residual_types=("pearson", "response"))

    @property
    def distribution(self) -> Distribution:
        return self.parameters.distribution

    @property
    def extra_names(self) -> tuple[str, ...]:
        return tuple(self.distribution.labels[name] for name in self.parameters.free)

    @cached_property
    def nobs(self) -> float:
        return int(np.count_nonzero(self._prior))

    @cached_property
    def _prior(self) -> Floats:
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @cached_property
    def _times(self) -> Floats:
        """How many times each row counts."""
        return self._prior if self.distribution.weight_power is None else np.sign(self._prior)

    @cached_property
    def plain(self) -> Glm:
        """The generalised linear model of the same response."""
        return Glm(self.parameters.family, self.y, self.weights)

    def values(self, eta: Floats, extra: Floats, rows: slice = slice(None)) -> list[Floats]:
        """The parameters of some rows' distributions, given their weights."""
        values, power = self.parameters.values(eta, extra), self.distribution.weight_power
        if self.weights is not None and power is not None:
            weights = self.weights[rows]
            values[1] = values[1] + power * np.log(np.where(weights > 0, weights, 1))
        return values

    def _terms(self, eta: Floats, extra: Floats, rows: slice) -> Terms:
        expected = self.distribution.has_expected and not self.newton
        found = self.distribution.terms(self.y[rows], self.values(eta, extra, rows), expected)
        found = self.parameters.in_eta(found, eta, expected)
        if self.weights is None:
            return found
        counts, parts = self._times[rows], (found.value, found.score, found.information)
        return Terms(*(np.where(counts > 0, counts * part, 0) for part in parts))

    def derivatives(self, eta: Floats, extra: Floats, rows: slice) -> RowDerivatives:
        terms, order = self._terms(eta, extra, rows), self.parameters.order
        score, information = terms.score[order], terms.information[np.ix_(order, order)]
        count = len(order) - len(extra)
        own: int | slice = 0 if eta.ndim == 1 else slice(count)
        found = RowDerivatives(-2 * float(terms.value.sum()), score[own], information[own, own])
        if len(extra):
            found.extra_scores, found.border = score[count:], information[count:, own]
            found.corner = information[count:, count:].sum(axis=-1)
        return found

    def evaluate(self, at: Point, information: bool = True) -> Evaluation:
        return self.from_shares(self.share(at, information))

    def share(self, at: Point, information: bool) -> Evaluation:
        return super().evaluate(at, information)

    def from_shares(self, total: Evaluation) -> Evaluation:
        if len(total.information) and (count := len(self.parameters.free)):
            # Far from the maximum their curvature can have either sign. This keeps steps short.
            own, inner = np.arange(-count, 0), total.information.inner
            inner[own, own] = np.maximum(inner[own, own], abs(total.score[own]) / 2)
        return total

    def row_deviances(self, eta: Floats, extra: Floats) -> Floats:
        return -2 * self._terms(eta, extra, slice(None)).value

    def observed(self) -> Self:
        is_observed = self.newton or not self.distribution.has_expected
        return self if is_observed else replace(self, newton=True)

    def holding(self, extra: Floats) -> Self:
        own = self.parameters
        known = {**own.known, **dict(zip(own.free, extra.tolist(), strict=True))}
        return replace(self, parameters=replace(own, known=known))

    def _at_limits(self, extra: Floats) -> list[str]:
        pairs = zip(self.parameters.free, extra, strict=True)
        return [name for name, value in pairs if name in self._limits and abs(value) > FAR / 1.5]

    @property
    def _limits(self) -> Mapping[str, str]:
        return getattr(self.distribution, "counts", self.distribution).limits

    def notes(self, at: Point) -> list[Note]:
        labels, found = (
            self.distribution.labels,
            dict(zip(self.parameters.free, at.extra, strict=True)),
        )
        return [
            Note(
                "at-limit", f"{labels[name]} runs to infinity, because {self._limits[name]}.", name
            )
            for name in self._at_limits(at.extra)
            if found[name] > 0 or name == "power"
        ]

    def rough_values(self, offset: Floats | None) -> Floats:
        values = np.array(self.distribution.start(self.y, self._times))
        if (power := self.distribution.weight_power) is not None:
            values[0] -= power * np.log(self._prior[self._prior > 0]).mean()
        return values

    @cached_property
    def _start(self) -> dict[str, float]:
        values = self.rough_values(None) if self.rough is None else self.rough
        return dict(zip(self.parameters.names[1:], values, strict=True))

    def start_extra(self) -> Floats:
        return np.array([self._start[name] for name in self.parameters.free])

    def typical_eta(self) -> float:
        return self.plain.typical_eta()

    def first_step(self, design: Design, offset: Floats | None) -> tuple[Floats, Evaluation]:
        """Pose least squares on the response for the mean, and on a constant for the others."""
        rest, extra = [self._start[name] for name in self.parameters.modelled], self.start_extra()
        targets = np.array(np.broadcast_arrays(self.plain.first_eta(), *rest))
        weights = np.ones(targets.shape) * self._times / 2
        targets = targets.reshape(design.eta_shape)
        weights[0] = abs(np.atleast_2d(self.derivatives_at(targets, extra).diagonal)[0])
        weights = weights.reshape(design.eta_shape)
        score = design.rmatvec(weights * (targets if offset is None else targets - offset))
        corner = np.eye(len(extra)) * self._times.sum() / 10
        information = design.gram(weights).bordered(np.zeros((len(extra), design.width)), corner)
        evaluation = Evaluation(np.inf, np.append(score, 0 * extra), information)
        return np.append(0 * score, extra), evaluation

    def response(self) -> dict[str, Floats]:
        return {"y": self.y}

    def take(self, rows: Rows, units: Integers | None = None) -> Self:
        weights = None if self.weights is None else self.weights[rows]
        return replace(self, y=self.y[rows], weights=weights)

    def fitted(self, at: Point) -> Floats:
        return self.distribution.moments(self.values(at.eta(), at.extra))[0]

    def residuals(self, at: Point, kind: str) -> Floats:
        mean, variance = self.distribution.moments(self.values(at.eta(), at.extra))
        return (self.y - mean) * (1 if kind == "response" else np.sqrt(self._times / variance))

    def chances(self, at: Point, dispersion: float) -> Floats:
        return self.distribution.chances(self.y, self.values(at.eta(), at.extra))

    def simulate(self, at: Point, dispersion: float, rng: np.random.Generator) -> Self:
        return replace(self, y=self.distribution.draw(rng, self.values(at.eta(), at.extra)))
