"""One survival curve, and what can be read from it: limits, quantiles and areas."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import special

from gamformula.arrays import Floats, Integers

CONF_TYPES = ("log", "log-log", "plain", "logit", "arcsin", "none")

# A product of fractions that is this near a level is taken to lie on it.
_LEVEL_TOLERANCE = np.sqrt(np.finfo(float).eps)

Influence: TypeAlias = Callable[[float, bool], Floats]
"""How a curve's height at a time, or with `True` its area up to then, depends on some independent
sources of error whose variances are 1."""


@dataclass(frozen=True, eq=False)
class Curve:
    """A step function that starts at 1, with an entry for each time of an event or of censoring.

    Attributes
    ----------
    time
        Increasing times.
    n_risk, n_event, n_censor
        Weighted counts of the rows at risk just before each time, and of those that end at it.
    surv, cumhaz
        The chance of surviving past each time, and the cumulative hazard.
    log_se
        The standard error of log(surv), which for a Cox model is that of `cumhaz`.
    records
        The number of rows behind the curve.
    origin
        The time at which the curve starts.
    entries
        If rows enter late, the increasing times of entry and their weighted counts, shape (2, k).
    influence
        The sources of its error, unless that follows from the counts alone.
    """

    time: Floats
    n_risk: Floats
    n_event: Floats
    n_censor: Floats
    surv: Floats
    cumhaz: Floats
    log_se: Floats
    records: int
    origin: float = 0.0
    entries: Floats | None = None
    influence: Influence | None = None

    def at(self, times: Floats) -> "Curve":
        """Read the curve at increasing times. Events are counted since the time before."""
        passed = np.searchsorted(self.time, times, side="right")
        return Curve(
            times,
            np.append(self.n_risk, 0)[np.searchsorted(self.time, times)],
            counted(self.n_event, passed),
            counted(self.n_censor, passed),
            held(self.surv, 1, passed),
            held(self.cumhaz, 0, passed),
            held(self.log_se, 0, passed),
            self.records,
            self.origin,
        )

    def under_observation(self, times: Floats) -> Floats:
        """Count the rows at risk at any times."""
        if self.entries is None:
            return self.at(times).n_risk
        return still_followed(self.entries, self.time, self.n_event + self.n_censor, times)

    @np.errstate(all="ignore")
    def columns(self, conf_type: str, level: float) -> dict[str, Floats]:
        lower, upper = self.limits(conf_type, level)
        return {
            "time": self.time,
            "n_risk": self.n_risk,
            "n_event": self.n_event,
            "n_censor": self.n_censor,
            "surv": self.surv,
            "std_err": self.surv * self.log_se,
            "lower": lower,
            "upper": upper,
            "cumhaz": self.cumhaz,
        }

    def limits(self, conf_type: str, level: float) -> Floats:
        return pointwise_limits(self.surv, self.log_se, conf_type, level)

    def crossings(self, heights: Floats, p: Floats) -> Floats:
        """Find when `heights`, the curve or one of its limits, first falls to each 1 - p.

        A stretch that lies on the level gives its middle, so that without censoring the median is
        the usual one. The result is NaN where the level is never reached.
        """
        fallen = np.maximum.accumulate(np.where(np.isnan(heights), -1, 1 - heights))
        reaches = np.append(self.time, np.nan)[np.searchsorted(fallen, p - _LEVEL_TOLERANCE)]
        leaves = self.time.take(np.searchsorted(fallen, p + _LEVEL_TOLERANCE), mode="clip")
        return np.where(p == 0, self.origin, (reaches + leaves) / 2)

    def value(self, time: float) -> tuple[float, float]:
        """Give the height at one time, and its standard error, which at zero is zero."""
        found = self.at(np.array([time]))
        surv = float(found.surv[0])
        return surv, surv and surv * float(found.log_se[0])

    @np.errstate(all="ignore")
    def restricted_mean(self, tau: float) -> tuple[float, float]:
        """Give the area under the curve up to `tau`, and its standard error."""
        remaining = areas_after(self.origin, self.time, self.surv, tau)
        if self.influence is not None:
            return float(remaining[0]), float(np.linalg.norm(self.influence(tau, True)))
        n, d = self.n_risk, self.n_event
        variance = np.where(n > d, d / (n * (n - d)), 0) @ remaining[1:] ** 2
        return float(remaining[0]), float(np.sqrt(variance))


def held(values: Floats, first: Floats | float, passed: Integers) -> Floats:
    """Read step functions that start at `first`, once some numbers of their times have passed."""
    return np.insert(values, 0, first, axis=-1)[..., passed]


def counted(values: Floats, passed: Integers) -> Floats:
    """Total the counts between one number of passed times and the next."""
    return np.diff(held(np.cumsum(values, axis=-1), 0, passed), prepend=0)


def widths(origin: float, time: Floats, tau: float) -> Floats:
    """Give how long each height of a step function lasts before `tau`, from the origin's on."""
    return np.diff(np.minimum(np.concatenate([[origin], time, [tau]]), tau))


def areas_after(origin: float, time: Floats, surv: Floats, tau: float) -> Floats:
    """Give the area under a survival curve up to `tau`, from the origin and from each time."""
    return np.cumsum((widths(origin, time, tau) * np.append(1, surv))[::-1])[::-1]


def still_followed(entries: Floats, time: Floats, ending: Floats, times: Floats) -> Floats:
    """Count those who have entered and not ended. The first to enter count from their entry."""
    entry, n_enter = entries
    entered = np.maximum(entry.searchsorted(times), times >= entry[0])
    ended = held(np.cumsum(ending), 0, time.searchsorted(times))
    # Fractional weights need not cancel exactly.
    return np.maximum(held(np.cumsum(n_enter), 0, entered) - ended, 0)


@np.errstate(all="ignore")
def pointwise_limits(chance: Floats, log_se: Floats, conf_type: str, level: float) -> Floats:
    """Give limits, shape (2, times), that are symmetric on the scale `conf_type`."""
    reach = np.outer([-1, 1], special.ndtri((1 + level) / 2) * log_se)
    match conf_type:
        case "log":
            limits = chance * np.exp(reach)
        case "log-log":
            limits = chance ** np.exp(reach / np.log(chance))
        case "plain":
            limits = chance * (1 + reach)
        case "logit":
            limits = special.expit(special.logit(chance) + reach / (1 - chance))
        case "arcsin":
            angle = np.arcsin(np.sqrt(chance)) + reach * np.sqrt(chance / (1 - chance)) / 2
            limits = np.sin(np.clip(angle, 0, np.pi / 2)) ** 2
        case _:
            return np.full(reach.shape, np.nan)
    limits = np.where(log_se == 0, chance, np.clip(limits, 0, 1))
    # At zero, Greenwood's variance is undefined and the jackknife's vanishes.
    return np.where(chance > 0, limits, 0 * log_se)
