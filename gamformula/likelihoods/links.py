"""Link functions."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import Any, SupportsIndex

import numpy as np
from scipy import special

from gamformula.arrays import Floats
from gamformula.errors import GamformulaError, one_of

Transform = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Link:
    """A link between a mean and a linear predictor.

    Parameters
    ----------
    name
        What reports call it.
    link
        From the mean to the linear predictor.
    inverse
        From the linear predictor to the mean.
    derivative
        The derivative of `inverse`.
    eta_range
        The open interval of linear predictors that `inverse` accepts.
    complement
        One minus `inverse`, for probabilities, where that can be had without cancellation.

    Examples
    --------
    >>> loglog = gf.Link(
    ...     "loglog",
    ...     link=lambda mu: -np.log(-np.log(mu)),
    ...     inverse=lambda eta: np.exp(-np.exp(-eta)),
    ...     derivative=lambda eta: np.exp(-eta - np.exp(-eta)),
    ... )
    >>> gf.glm("am ~ wt", gf.datasets.load("mtcars"), family=gf.binomial(loglog)).converged
    True
    """

    name: str
    link: Transform = field(repr=False)
    inverse: Transform = field(repr=False)
    derivative: Transform = field(repr=False)
    eta_range: tuple[float, float] = field(default=(-np.inf, np.inf), repr=False, kw_only=True)
    complement: Transform | None = field(default=None, repr=False, kw_only=True)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        # The built-in links are known by identity, which must survive the trip to a worker.
        if LINKS.get(self.name) is self:
            return as_link, (self.name,)
        return super().__reduce_ex__(protocol)


def _power(exponent: float, factor: float, values: Floats) -> Floats:
    return factor * values**exponent


def _mirrored(function: Transform, eta: Floats) -> Floats:
    return function(-eta)


def _logistic_density(eta: Floats) -> Floats:
    tail = np.exp(-np.abs(eta))
    return tail / (1 + tail) ** 2


def _normal_density(eta: Floats) -> Floats:
    return np.exp(-0.5 * eta**2) / (2 * np.pi) ** 0.5


def _cauchy_quantile(mu: Floats) -> Floats:
    return np.where((mu == 0) | (mu == 1), (mu - 0.5) * np.inf, np.tan(np.pi * (mu - 0.5)))


def _cauchy_probability(eta: Floats) -> Floats:
    return np.arctan2(1, -eta) / np.pi


def _cauchy_density(eta: Floats) -> Floats:
    return 1 / (np.pi * (1 + eta**2))


def _cloglog(mu: Floats) -> Floats:
    return np.log(-np.log1p(-mu))


def _extreme_probability(eta: Floats) -> Floats:
    return -np.expm1(-np.exp(eta))


def _extreme_density(eta: Floats) -> Floats:
    return np.exp(eta - np.exp(eta))


def _extreme_tail(eta: Floats) -> Floats:
    return np.exp(-np.exp(eta))


def _one_less_exp(eta: Floats) -> Floats:
    return -np.expm1(eta)


def _symmetric(name: str, link: Transform, inverse: Transform, density: Transform) -> Link:
    return Link(name, link, inverse, density, complement=partial(_mirrored, inverse))


def _power_link(name: str, exponent: float, low: float = 0.0) -> Link:
    back = 1 / exponent
    return Link(
        name,
        partial(_power, exponent, 1.0),
        partial(_power, back, 1.0),
        partial(_power, back - 1, back),
        eta_range=(low, np.inf),
    )


LINKS = {
    link.name: link
    for link in (
        Link("identity", np.positive, np.positive, np.ones_like),
        Link("log", np.log, np.exp, np.exp, complement=_one_less_exp),
        _symmetric("logit", special.logit, special.expit, _logistic_density),
        _symmetric("probit", special.ndtri, special.ndtr, _normal_density),
        _symmetric("cauchit", _cauchy_quantile, _cauchy_probability, _cauchy_density),
        Link("cloglog", _cloglog, _extreme_probability, _extreme_density, complement=_extreme_tail),
        _power_link("sqrt", 0.5),
        _power_link("inverse", -1.0, low=-np.inf),
        _power_link("1/mu^2", -2.0),
    )
}
_BY_EXPONENT = {1: "identity", 0: "log", 0.5: "sqrt", -1: "inverse", -2: "1/mu^2"}


def as_link(link: object) -> Link:
    """Accept a Link, its name, or the exponent of a power link (0 is the logarithm)."""
    if isinstance(link, Link):
        return link
    if isinstance(link, str) and link.startswith("mu^"):
        try:
            link = float(link[3:])
        except ValueError:
            raise GamformulaError(f"The power in the link {link!r} is not a number.") from None
    if isinstance(link, Real) and not isinstance(link, bool) and np.isfinite(float(link)):
        exponent = float(link)
        if exponent not in _BY_EXPONENT:
            return _power_link(f"mu^{exponent!r}", exponent)
        link = _BY_EXPONENT[exponent]
    return LINKS[one_of("link, if it is not a number for a power,", str(link), LINKS)]
