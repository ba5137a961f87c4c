"""The families of generalised linear models."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache, partial
from numbers import Real
from typing import Any

import numpy as np

from gamformula.arrays import Floats
from gamformula.errors import GamformulaError, one_of, suggestion
from gamformula.likelihoods import chances, densities, draws
from gamformula.likelihoods.links import Link, Transform, as_link

LinkLike = Link | str | float
POSITIVE = (0.0, np.inf)


@dataclass(frozen=True, repr=False)
class Family:
    """A distribution for the response of a generalised linear model, with its link.

    Parameters
    ----------
    name
        What reports call it.
    link
        A `Link`, or the name of one.
    variance
        `variance(mu)`: the variance function.
    deviance
        `deviance(y, mu)`: each row's deviance, before weights.
    loglik
        `loglik(y, mu, weights, dispersion)`: the whole log-likelihood. Without it there is no AIC.
    draw
        `draw(rng, mu, weights, dispersion)`: a random response, for `simulate`.
    chances
        `chances(y, mu, weights, dispersion)`: P(Y < y), P(Y = y) and P(Y > y), in three rows, for
        quantile residuals.
    mean_range
        The open interval in which the mean lies. The response may also lie on its ends.
    fixed_dispersion
        Whether the dispersion is 1, and not estimated.

    Attributes
    ----------
    theta
        The shape of a negative binomial family. On a fit's family it is the estimate.
    power
        The power of the mean in the variance function, where it is one.
    df
        The degrees of freedom of a t family. On a fit's family they are the estimate.

    Examples
    --------
    >>> quartic = gf.Family(
    ...     "quartic",
    ...     "log",
    ...     variance=lambda mu: mu**4,
    ...     deviance=lambda y, mu: 1 / (3 * y**2) + 2 * y / (3 * mu**3) - 1 / mu**2,
    ...     mean_range=(0, float("inf")),
    ... )
    >>> gf.glm("mpg ~ wt", gf.datasets.load("mtcars"), family=quartic).family
    quartic(link='log')
    """

    name: str
    link: Link
    variance: Transform
    deviance: Callable[[Floats, Floats], Floats]
    _: KW_ONLY
    loglik: Callable[[Floats, Floats, Floats, float], float] | None = None
    draw: Callable[[np.random.Generator, Floats, Floats, float], Floats] | None = None
    mean_range: tuple[float, float] = (-np.inf, np.inf)
    fixed_dispersion: bool = False
    theta: float | None = None
    power: float | None = None
    chances: Callable[[Floats, Floats, Floats, float], Floats] | None = None
    df: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "link", as_link(self.link))

    def __repr__(self) -> str:
        shown = f"link={self.link.name!r}"
        if self.theta is not None:
            shown += f", theta={self.theta:.5g}"
        if self.name == "tweedie":
            shown += f", power={self.power:g}" if self.power else ", power=None"
        if self.df is not None:
            shown += f", df={self.df:.5g}"
        if self.name == "quasi":
            shown += f", variance={_VARIANCES_BY_POWER[self.power]!r}"
        return f"{self.name}({shown})"


_VARIANCES_BY_POWER: dict[float | None, str] = {
    0: "constant",
    None: "mu(1-mu)",
    1: "mu",
    2: "mu^2",
    3: "mu^3",
}


def _power_family(name: str, link: LinkLike, power: float, **more: Any) -> Family:
    variance = partial(densities.power_variance, power)
    deviance = partial(densities.power_deviance, power)
    means = POSITIVE if power else (-np.inf, np.inf)
    return Family(name, as_link(link), variance, deviance, mean_range=means, power=power, **more)


def gaussian(link: LinkLike = "identity") -> Family:
    """The normal family.

    Parameters
    ----------
    link
        "identity", "log", "inverse", "sqrt", "1/mu^2", "logit", "probit", "cauchit" or "cloglog";
        a number, for that power of the mean; or a `Link`. Every family takes the same.

    Examples
    --------
    >>> gf.gaussian("log")
    gaussian(link='log')
    """
    return _power_family(
        "gaussian",
        link,
        0,
        loglik=densities.gaussian_loglik,
        draw=draws.gaussian,
        chances=chances.gaussian,
    )


def quasibinomial(link: LinkLike = "logit") -> Family:
    """Proportions with the binomial variance times an estimated dispersion.

    Examples
    --------
    >>> gf.quasibinomial()
    quasibinomial(link='logit')
    """
    variance, deviance = densities.binomial_variance, densities.binomial_deviance
    return Family("quasibinomial", as_link(link), variance, deviance, mean_range=(0, 1))


def binomial(link: LinkLike = "logit") -> Family:
    """The binomial family.

    The response is 0/1, boolean, a factor (its first level is failure), a proportion with the
    trials as weights, or `cbind(successes, failures)`.

    Examples
    --------
    >>> gf.binomial("probit")
    binomial(link='probit')
    """
    loglik, draw = densities.binomial_loglik, draws.binomial
    family = quasibinomial(link)
    return replace(
        family,
        name="binomial",
        loglik=loglik,
        draw=draw,
        chances=chances.binomial,
        fixed_dispersion=True,
    )


def quasipoisson(link: LinkLike = "log") -> Family:
    """Counts with a variance of the mean times an estimated dispersion.

    Examples
    --------
    >>> gf.quasipoisson()
    quasipoisson(link='log')
    """
    return _power_family("quasipoisson", link, 1)


def poisson(link: LinkLike = "log") -> Family:
    """The Poisson family.

    Examples
    --------
    >>> gf.poisson("sqrt")
    poisson(link='sqrt')
    """
    loglik, draw = densities.poisson_loglik, draws.poisson
    return _power_family(
        "poisson", link, 1, loglik=loglik, draw=draw, chances=chances.poisson, fixed_dispersion=True
    )


def gamma(link: LinkLike = "inverse") -> Family:
    """The gamma family.

    Examples
    --------
    >>> gf.gamma("log")
    gamma(link='log')
    """
    return _power_family(
        "gamma", link, 2, loglik=densities.gamma_loglik, draw=draws.gamma, chances=chances.gamma
    )


def inverse_gaussian(link: LinkLike = "1/mu^2") -> Family:
    """The inverse Gaussian family.

    Examples
    --------
    >>> gf.inverse_gaussian()
    inverse_gaussian(link='1/mu^2')
    """
    loglik, draw = densities.inverse_gaussian_loglik, draws.inverse_gaussian
    return _power_family(
        "inverse_gaussian", link, 3, loglik=loglik, draw=draw, chances=chances.inverse_gaussian
    )


def quasi(link: LinkLike = "identity", variance: str = "constant") -> Family:
    """A quasi-likelihood: a link and a variance function, with an estimated dispersion.

    Parameters
    ----------
    variance
        "constant", "mu(1-mu)", "mu", "mu^2" or "mu^3".

    Examples
    --------
    >>> gf.quasi("log", variance="mu^2")
    quasi(link='log', variance='mu^2')
    """
    powers = {name: power for power, name in _VARIANCES_BY_POWER.items()}
    power = powers[one_of("variance", variance, powers)]
    if power is None:
        return replace(quasibinomial(link), name="quasi")
    return _power_family("quasi", link, power)


def negative_binomial(theta: float | None = None, link: LinkLike = "log") -> Family:
    """The negative binomial family, whose variance is mu + mu^2 / theta.

    Parameters
    ----------
    theta
        The shape. If it is not given it is estimated, and `fit.family.theta` is the estimate.
        If it is given, a dispersion is estimated in its place, as R's `glm` does.

    Examples
    --------
    >>> fit = gf.glm("Days ~ Eth", gf.datasets.load("quine"), family=gf.negative_binomial())
    >>> round(fit.family.theta, 3)
    1.157
    """
    if theta is not None and not (isinstance(theta, Real) and 0 < theta < np.inf):
        raise GamformulaError(
            f"theta must be a positive number, or None to estimate it, not {theta!r}. "
            "Give a link as link=."
        )
    shape = np.nan if theta is None else float(theta)
    return Family(
        "negative_binomial",
        as_link(link),
        partial(densities.negative_binomial_variance, shape),
        partial(densities.negative_binomial_deviance, shape),
        loglik=partial(densities.negative_binomial_loglik, shape),
        draw=partial(draws.negative_binomial, shape),
        chances=partial(chances.negative_binomial, shape),
        mean_range=POSITIVE,
        fixed_dispersion=theta is None,
        theta=None if theta is None else shape,
    )


def tweedie(power: float | None = 1.5, link: LinkLike = "log") -> Family:
    """The Tweedie family, whose variance is the dispersion times a power of the mean.

    Parameters
    ----------
    power
        At least 1. Between 1 and 2 the response may be exactly zero, and there is an AIC. With
        None it is estimated, between 1.01 and 1.99, and `fit.power` is the estimate.

    Examples
    --------
    >>> gf.tweedie(1.5)
    tweedie(link='log', power=1.5)
    """
    if power is None:
        return replace(_power_family("tweedie", link, 1.5), power=None)
    if not (isinstance(power, Real) and 1 <= power < np.inf):
        raise GamformulaError(f"The power of a Tweedie family must be at least 1, not {power!r}.")
    family = _power_family("tweedie", link, float(power))
    if not 1 < power < 2:
        return family
    loglik = partial(densities.tweedie_loglik, float(power))
    return replace(
        family,
        loglik=loglik,
        draw=partial(draws.tweedie, float(power)),
        chances=partial(chances.tweedie, float(power)),
    )


def beta(link: LinkLike = "logit") -> Family:
    """The beta family, for proportions strictly between 0 and 1. Its precision is estimated.

    Examples
    --------
    >>> gf.beta("probit")
    beta(link='probit')
    """
    variance, deviance = densities.beta_variance, densities.binomial_deviance
    return Family("beta", as_link(link), variance, deviance, mean_range=(0, 1))


def student_t(link: LinkLike = "identity", df: float | None = None) -> Family:
    """The t family, `family="t"`, for errors with heavy tails. Its scale is estimated.

    Parameters
    ----------
    df
        The degrees of freedom. If they are not given, `fit.family.df` is their estimate.

    Examples
    --------
    >>> gf.student_t(df=4)
    t(link='identity', df=4)
    """
    if df is not None and not (isinstance(df, Real) and 0 < df < np.inf):
        raise GamformulaError(f"df must be a positive number, or None to estimate it, not {df!r}.")
    return _power_family("t", link, 0, df=df and float(df))


FAMILIES: dict[str, Callable[..., Family]] = {
    maker.__name__: maker
    for maker in (
        *(gaussian, binomial, poisson, gamma, inverse_gaussian, negative_binomial, tweedie),
        *(quasi, quasibinomial, quasipoisson, beta),
    )
} | {"t": student_t}
_OTHER_SPELLINGS = {"nb": "negative_binomial", "negbin": "negative_binomial", "normal": "gaussian"}
_OTHER_SPELLINGS |= {"betar": "beta", "scat": "t", "student_t": "t"}


@cache
def _named(name: str) -> Family:
    key = name.strip().removesuffix("()").lower().replace(".", "_")
    key = _OTHER_SPELLINGS.get(key, key)
    if key not in FAMILIES:
        raise GamformulaError(
            f"There is no family {name!r}.{suggestion(key, FAMILIES)} The families are "
            f'{", ".join(FAMILIES)}; for another link, write for example gf.binomial("probit").'
        )
    return FAMILIES[key]()


def as_family(family: object) -> Family:
    """Accept a Family, its name in our spelling or R's, or the function that makes it."""
    if isinstance(family, Family):
        return family
    if isinstance(family, str):
        return _named(family)
    for maker in FAMILIES.values():
        if family is maker:
            return maker()
    raise GamformulaError(
        f'family must be a name such as "binomial" or a call such as gf.gamma("log"), '
        f"not {family!r:.60}."
    )
