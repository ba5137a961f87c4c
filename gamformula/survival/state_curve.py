"""The chances of several states over time, for one group or one new subject."""

from dataclasses import dataclass, replace

import numpy as np

from gamformula.arrays import Floats
from gamformula.survival.curve import (
    Influence,
    counted,
    held,
    pointwise_limits,
    still_followed,
    widths,
)


@dataclass(frozen=True, eq=False)
class StateCurve:
    """A step function for each of k states, at the m times of a transition or of censoring.

    Attributes
    ----------
    n_risk, n_event, n_censor : (k, m)
        Weighted counts of the rows that are in each state just before each time, that enter it
        then, and that are censored in it.
    pstate, std_err : (k, m)
        The chance of being in each state, and its standard error.
    initial, initial_se : (k,)
        The same at the origin.
    time, records, origin, influence, entries
        As in `Curve`. An influence has a row for each state.
    """

    time: Floats
    n_risk: Floats
    n_event: Floats
    n_censor: Floats
    pstate: Floats
    std_err: Floats
    initial: Floats
    records: int
    origin: float = 0.0
    influence: Influence | None = None
    initial_se: Floats | float = 0.0
    entries: Floats | None = None

    def at(self, times: Floats) -> "StateCurve":
        """Read the curves at increasing times. Events are counted since the time before."""
        passed = np.searchsorted(self.time, times, side="right")
        return replace(
            self,
            time=times,
            n_risk=np.pad(self.n_risk, [(0, 0), (0, 1)])[:, np.searchsorted(self.time, times)],
            n_event=counted(self.n_event, passed),
            n_censor=counted(self.n_censor, passed),
            pstate=held(self.pstate, self.initial, passed),
            std_err=held(self.std_err, self.initial_se, passed),
        )

    def under_observation(self, times: Floats) -> Floats:
        """Count the subjects who are followed at any times, in whatever state."""
        if self.entries is None:
            return np.asarray(self.at(times).n_risk.sum(axis=0))
        ending = (self.n_event + self.n_censor).sum(axis=0)
        return still_followed(self.entries, self.time, ending, times)

    @np.errstate(all="ignore")
    def columns(self, conf_type: str, level: float) -> dict[str, Floats]:
        """Give the table's columns, state after state."""
        chance, error = self.pstate.ravel(), self.std_err.ravel()
        log_se = np.where(error == 0, 0, error / chance)
        lower, upper = pointwise_limits(chance, log_se, conf_type, level)
        return {
            "time": np.tile(self.time, len(self.pstate)),
            "n_risk": self.n_risk.ravel(),
            "n_event": self.n_event.ravel(),
            "n_censor": self.n_censor.ravel(),
            "pstate": chance,
            "std_err": error,
            "lower": lower,
            "upper": upper,
        }

    def value(self, time: float) -> tuple[Floats, Floats]:
        """Give the chances at one time, and their standard errors."""
        found = self.at(np.array([time]))
        return found.pstate[:, 0], found.std_err[:, 0]

    def restricted_mean(self, tau: float) -> tuple[Floats, Floats]:
        """Give the mean time in each state up to `tau`, and its standard error."""
        mean = np.column_stack([self.initial, self.pstate]) @ widths(self.origin, self.time, tau)
        if self.influence is None:
            return mean, np.full(len(mean), np.nan)
        return mean, np.linalg.norm(self.influence(tau, True), axis=-1)
