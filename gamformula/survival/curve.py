"""One survival curve, and what can be read from it: limits, quantiles and areas."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from gamformula.arrays import Floats

CONF_TYPES = ("log", "log-log", "plain", "logit", "arcsin", "none")

# A product of fractions that is this near a level is taken to lie on it.
_LEVEL_TOLERANCE = np.sqrt(np.finfo(float).eps)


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

    def at(self, times: Floats) -> "Curve":
        """Read the curve at increasing times. Events are counted since the time before."""
        passed = np.searchsorted(self.time, times, side="right")

        def held(values: Floats, first: float) -> Floats:
            return np.concatenate([[first], values])[passed]

        def counted(values: Floats) -> Floats:
            return np.diff(held(np.cumsum(values), 0), prepend=0)

        return Curve(
            times,
            np.append(self.n_risk, 0)[np.searchsorted(self.time, times)],
            counted(self.n_event),
            counted(self.n_censor),
            held(self.surv, 1),
            held(self.cumhaz, 0),
            held(self.log_se, 0),
            self.records,
            self.origin,
        )

    def under_observation(self, times: Floats) -> Floats:
        """Count the rows at risk at any times. The first to enter count from their entry itself."""
        if self.entries is None:
            return self.at(times).n_risk
        entry, n_enter = self.entries
        entered = np.maximum(entry.searchsorted(times), times >= entry[0])
        ended = np.append(0, np.cumsum(self.n_event + self.n_censor))[self.time.searchsorted(times)]
        # Fractional weights need not cancel exactly.
        return np.maximum(np.append(0, np.cumsum(n_enter))[entered] - ended, 0)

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

    @np.errstate(all="ignore")
    def limits(self, conf_type: str, level: float) -> Floats:
        """Give pointwise limits, shape (2, times), that are symmetric on the scale `conf_type`."""
        surv = self.surv
        reach = np.outer([-1, 1], special.ndtri((1 + level) / 2) * self.log_se)
        match conf_type:
            case "log":
                limits = surv * np.exp(reach)
            case "log-log":
                limits = surv ** np.exp(reach / np.log(surv))
            case "plain":
                limits = surv * (1 + reach)
            case "logit":
                limits = special.expit(special.logit(surv) + reach / (1 - surv))
            case "arcsin":
                angle = np.arcsin(np.sqrt(surv)) + reach * np.sqrt(surv / (1 - surv)) / 2
                limits = np.sin(np.clip(angle, 0, np.pi / 2)) ** 2
            case _:
                return np.full(reach.shape, np.nan)
        limits = np.where(self.log_se == 0, surv, np.clip(limits, 0, 1))
        # At zero, Greenwood's variance is undefined and the jackknife's vanishes.
        return np.where(surv > 0, limits, 0 * self.log_se)

    def crossings(self, heights: Floats, p: Floats) -> Floats:
        """Find when `heights`, the curve or one of its limits, first falls to each 1 - p.

        A stretch that lies on the level gives its middle, so that without censoring the median is
        the usual one. The result is NaN where the level is never reached.
        """
        fallen = np.maximum.accumulate(np.where(np.isnan(heights), -1, 1 - heights))
        reaches = np.append(self.time, np.nan)[np.searchsorted(fallen, p - _LEVEL_TOLERANCE)]
        leaves = self.time.take(np.searchsorted(fallen, p + _LEVEL_TOLERANCE), mode="clip")
        return np.where(p == 0, self.origin, (reaches + leaves) / 2)

    @np.errstate(all="ignore")
    def restricted_mean(self, tau: float) -> tuple[float, float]:
        """Give the area under the curve up to `tau`, and its standard error from the counts."""
        k = np.searchsorted(self.time, tau, side="right")
        widths = np.diff(np.concatenate([[self.origin], self.time[:k], [tau]]))
        remaining = np.cumsum((widths * np.append(1, self.surv[:k]))[::-1])[::-1]
        n, d = self.n_risk[:k], self.n_event[:k]
        variance = np.where(n > d, d / (n * (n - d)), 0) @ remaining[1:] ** 2
        return float(remaining[0]), float(np.sqrt(variance))
