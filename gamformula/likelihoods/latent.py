"""Standard distributions of a latent variable, and the chance that it falls in an interval.

A censored time and an ordered category both say only that such a variable lies between two limits.
Everything is worked from the log of a tail and its hazard, so nothing underflows far out.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from gamformula.arrays import Floats

# The rates at which the lower and the upper limit of an interval move with some parameter.
Direction: TypeAlias = tuple[Floats | float, Floats | float]

# An interval that ends below this is measured from the lower tail, as the upper is too near one.
_FAR_BELOW = -5.0


class LogCurve(NamedTuple):
    """The log of a function of z, its derivative, and minus its second derivative."""

    value: Floats
    slope: Floats
    bend: Floats


class Latent(ABC):
    """A distribution on the whole line."""

    @abstractmethod
    def tail(self, z: Floats) -> LogCurve:
        """Compute log P(Z > z) at finite z."""

    @abstractmethod
    def quantile(self, p: Floats) -> Floats:
        """Invert the distribution function."""

    def mirror(self) -> "Latent":
        """The distribution of -Z."""
        return self

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return self.quantile(rng.uniform(np.finfo(float).tiny, 1, n))


class LogTime(Latent):
    """A distribution for the log of a time, which can be seen exactly. Its mode is zero."""

    @abstractmethod
    def density(self, z: Floats) -> LogCurve:
        """Compute the log of the density."""

    def likeliest(self, width: Floats) -> Floats:
        """Give the lower limit of the most probable interval of each width."""
        return -width / 2


class Logistic(LogTime):
    """P(Z <= z) = 1 / (1 + exp(-z))."""

    def tail(self, z: Floats) -> LogCurve:
        small = np.exp(-np.abs(z))
        larger = 1 / (1 + small)
        smaller = small * larger
        value = -np.maximum(z, 0) - np.log1p(small)
        return LogCurve(value, -np.where(z > 0, larger, smaller), larger * smaller)

    def density(self, z: Floats) -> LogCurve:
        value, slope, bend = self.tail(z)
        return LogCurve(z + 2 * value, 1 + 2 * slope, 2 * bend)

    def quantile(self, p: Floats) -> Floats:
        return special.logit(p)


class Normal(LogTime):
    """The standard normal distribution."""

    def tail(self, z: Floats) -> LogCurve:
        hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))
        return LogCurve(special.log_ndtr(-z), -hazard, hazard * (hazard - z))

    def density(self, z: Floats) -> LogCurve:
        return LogCurve(-0.5 * (z * z + np.log(2 * np.pi)), -z, np.ones(z.shape))

    def quantile(self, p: Floats) -> Floats:
        return special.ndtri(p)


class SmallestExtreme(LogTime):
    """P(Z > z) = exp(-exp(z)): the log of an exponential time."""

    def tail(self, z: Floats) -> LogCurve:
        hazard = np.exp(z)
        return LogCurve(-hazard, -hazard, hazard)

    def density(self, z: Floats) -> LogCurve:
        hazard = np.exp(z)
        return LogCurve(z - hazard, 1 - hazard, hazard)

    def quantile(self, p: Floats) -> Floats:
        return np.log(-np.log1p(-p))

    def mirror(self) -> Latent:
        return LargestExtreme()

    def likeliest(self, width: Floats) -> Floats:
        return -np.log(special.exprel(-width)) - width


class LargestExtreme(Latent):
    """P(Z <= z) = exp(-exp(-z))."""

    def tail(self, z: Floats) -> LogCurve:
        u = np.exp(np.minimum(-z, 700))
        hazard = 1 / special.exprel(u)
        value = np.where(z > 0, np.log(special.exprel(-u)) - z, np.log1p(-np.exp(-u)))
        return LogCurve(value, -hazard, hazard * (hazard - 1 + u))

    def quantile(self, p: Floats) -> Floats:
        return -np.log(-np.log(p))

    def mirror(self) -> Latent:
        return SmallestExtreme()


class Cauchy(Latent):
    """The standard Cauchy distribution. Its tails are not log-concave."""

    def tail(self, z: Floats) -> LogCurve:
        beyond = np.arctan2(1, np.abs(z)) / np.pi
        value = np.where(z > 0, np.log(beyond), np.log1p(-beyond))
        hazard = np.exp(-value) / (np.pi * (1 + z * z))
        return LogCurve(value, -hazard, hazard * (hazard - 2 * z / (1 + z * z)))

    def quantile(self, p: Floats) -> Floats:
        return np.tan(np.pi * (p - 0.5))


class Interval(NamedTuple):
    """The log of P(lower < Z <= upper), and its derivatives in the two limits.

    Minus the Hessian is diag(bend) + outer(pinch, pinch). The two pinches of a narrow interval are
    large and nearly opposite, so they are added before they are squared.
    """

    value: Floats
    lower_slope: Floats
    upper_slope: Floats
    lower_bend: Floats
    upper_bend: Floats
    lower_pinch: Floats
    upper_pinch: Floats

    def slope(self, along: Direction) -> Floats:
        return self.lower_slope * along[0] + self.upper_slope * along[1]

    def bend(self, one: Direction, other: Direction) -> Floats:
        """Minus the second derivative along two directions."""
        first = self.lower_pinch * one[0] + self.upper_pinch * one[1]
        second = self.lower_pinch * other[0] + self.upper_pinch * other[1]
        own = self.lower_bend * (one[0] * other[0]) + self.upper_bend * (one[1] * other[1])
        return own + first * second


def interval(latent: Latent, lower: Floats, upper: Floats) -> Interval:
    """Differentiate log P(lower < Z <= upper). Either limit may be infinite."""
    result = _from_above(latent, lower, upper)
    far = np.flatnonzero(upper < _FAR_BELOW)
    if len(far):
        mirror = _from_above(latent.mirror(), -upper[far], -lower[far])
        # In the mirror the limits change places, and move the other way.
        result.value[far] = mirror.value
        result.lower_slope[far], result.upper_slope[far] = -mirror.upper_slope, -mirror.lower_slope
        result.lower_bend[far], result.upper_bend[far] = mirror.upper_bend, mirror.lower_bend
        result.lower_pinch[far], result.upper_pinch[far] = mirror.upper_pinch, mirror.lower_pinch
    return result


def _from_above(latent: Latent, lower: Floats, upper: Floats) -> Interval:
    """Write the chance as S(lower) * (1 - S(upper) / S(lower)), where S is the upper tail."""
    has_lower, has_upper = lower != -np.inf, upper != np.inf
    low = LogCurve(*(part * has_lower for part in latent.tail(np.where(has_lower, lower, 0))))
    high = latent.tail(np.where(has_upper, upper, 0))
    # The odds of lying beyond the interval rather than in it.
    odds = np.where(has_upper, 1 / np.expm1(low.value - high.value), 0)
    # Where they vanish, the hazard at the upper limit may have overflowed.
    reached = odds > 0
    high_slope, high_bend = np.where(reached, high.slope, 0), np.where(reached, high.bend, 0)
    ratio = 1 + odds
    root = np.sqrt(odds * ratio)
    return Interval(
        low.value - np.log1p(odds),
        low.slope * ratio,
        -high_slope * odds,
        low.bend * ratio,
        -high_bend * odds,
        low.slope * root,
        -high_slope * root,
    )
