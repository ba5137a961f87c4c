"""Gray's test of whether groups share one cumulative incidence.

Gray (1988), Annals of Statistics 16, 1141-1154. It is a log-rank test in which those who have met a
competing event stay at risk, for as long as they would have escaped censoring.
"""

import numpy as np

from gamformula.arrays import Flags, Floats
from gamformula.design.blocks import sum_by
from gamformula.likelihoods.risk_sets import by_stratum
from gamformula.survival.estimate import totals_at_risk
from gamformula.survival.grouped_times import GroupedTimes
from gamformula.survival.logrank import LogRank


def gray_test(rows: GroupedTimes, is_cause: Flags, rho: float = 0.0) -> LogRank:
    """Compare groups, weighting each time by one minus the pooled incidence to the power `rho`."""
    k = len(rows.groups.levels)
    observed, expected, variance = np.zeros(k), np.zeros(k), np.zeros((k, k))
    influence = None if rows.units is None else np.zeros((k, len(is_cause)))
    strata = np.zeros_like(rows.groups.codes) if rows.strata is None else rows.strata
    for _, own in by_stratum(strata):
        if is_cause[own].any():
            stratum = _Stratum(rows.take(own), is_cause[own], rho)
            observed, expected = observed + stratum.observed, expected + stratum.expected
            if influence is None:
                variance += stratum.variance()
            else:
                influence[:, own] = stratum.influence()
    if influence is not None and rows.units is not None:
        by_unit = sum_by(rows.units, influence, rows.units.max() + 1)
        variance += by_unit @ by_unit.T
    return LogRank.of(observed, expected, variance)


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """Divide, with zero where nobody is left."""
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom > 0)


def _before(values: Floats, first: float) -> Floats:
    return np.insert(values[..., :-1], 0, first, axis=-1)


class _Stratum:
    """One stratum's scores and their errors. Arrays are groups by the times of any event."""

    def __init__(self, rows: GroupedTimes, is_cause: Flags, rho: float) -> None:
        self.rows, self.ends = rows, np.array([is_cause, rows.event & ~is_cause])
        times, groups, weights = np.unique(rows.time[rows.event]), rows.groups.codes, rows.weights
        k, m = len(rows.groups.levels), len(times)
        self.after = after = times.searchsorted(rows.time, "right")
        self.first = 0 * after if rows.start is None else times.searchsorted(rows.start, "right")
        self.members = [np.flatnonzero(groups == group) for group in range(k)]
        self.at_risk = np.array(
            [totals_at_risk(self.first[own], after[own], weights[own], m) for own in self.members]
        )
        events = sum_by(groups * (m + 1) + after, weights * self.ends, k * (m + 1))
        self.events, self.others = events.reshape(2, k, -1)[..., 1:]
        hazard = _ratio(self.events + self.others, self.at_risk)
        self.surv = np.where(hazard > 1 - 1e-12, 0, 1 - hazard).cumprod(axis=1)
        self.surv_before = _before(self.surv, 1)
        # How many would be followed at each time if there were no events at all.
        self.uncensored = _ratio(self.at_risk, self.surv_before)
        incidence = np.cumsum(_ratio(self.events, self.uncensored), axis=1)
        kept_at_risk = self.uncensored * (1 - _before(incidence, 0))
        total = self.events.sum(axis=0)
        self.rise = _ratio(total, self.uncensored.sum(axis=0))
        self.spared = 1 - np.cumsum(self.rise)
        spared_before = _before(self.spared, 1)
        self.stress = np.maximum(spared_before, 1e-12) ** rho
        self.pooled_hazard = _ratio(self.rise, spared_before)
        self.observed = self.events @ self.stress
        self.expected = _ratio(kept_at_risk, kept_at_risk.sum(axis=0)) @ (self.stress * total)

    def effects(self, group: int) -> tuple[Floats, Floats]:
        """What one more event in a group adds to the scores: of the cause, and of another."""
        direct = -self.stress * _ratio(self.uncensored, self.uncensored.sum(axis=0))
        direct[group] += self.stress
        # An event also changes how many of its group are kept at risk later on.
        later = np.cumsum((direct * self.uncensored[group] * self.pooled_hazard)[:, ::-1], axis=1)
        later = _ratio(_before(later, 0)[:, ::-1], self.uncensored[group])
        other = -_ratio(self.spared, self.surv[group]) * later
        return direct + later + other, other

    def variance(self) -> Floats:
        """The covariance of the scores under the hypothesis, allowing for ties."""
        total, found = self.events.sum(axis=0), np.zeros((len(self.members),) * 2)
        for group, others in enumerate(self.others):
            pool = self.uncensored.sum(axis=0) * self.surv_before[group]
            untied = 1 - _ratio(np.maximum(total - 1, 0), pool - 1)
            counts = self.uncensored[group] * self.rise * untied
            other_counts = others * (1 - _ratio(others - 1, self.at_risk[group] - 1))
            for effect, count in zip(self.effects(group), (counts, other_counts), strict=True):
                found += effect * count @ effect.T
        return found

    def influence(self) -> Floats:
        """Each row's weighted part in the scores, shape (groups, rows)."""
        found = np.zeros((len(self.members), len(self.after)))
        for group, own in enumerate(self.members):
            first, after = self.first[own], self.after[own]
            hazards = (
                _ratio(self.rise, self.surv_before[group]),
                _ratio(self.others[group], self.at_risk[group]),
            )
            for effect, hazard, ends in zip(self.effects(group), hazards, self.ends, strict=True):
                running = np.insert(np.cumsum(effect * hazard, axis=1), 0, 0, axis=1)
                expected = running[:, after] - running[:, first]
                found[:, own] += ends[own] * effect[:, after - 1] - expected
        return found * self.rows.weights
