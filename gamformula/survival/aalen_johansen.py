"""Aalen and Johansen's estimate of the chance of each state, with its infinitesimal jackknife.

The chances are a row that each time of a transition multiplies by a matrix, its step. The influence
of a row of data has two parts: a push at its own transition, and an opposite pull at each step for
which it is at risk. Later steps carry both on, as they do the chances.
"""

from dataclasses import dataclass

import numpy as np

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.blocks import sum_by
from gamformula.errors import GamformulaError
from gamformula.likelihoods.risk_sets import distinct, sort_keys
from gamformula.survival.estimate import running_sums, totals_at_risk
from gamformula.survival.grouped_times import GroupedTimes
from gamformula.survival.recurrences import congruent, range_products, recurrence
from gamformula.survival.state_curve import StateCurve

_MOST_CELLS = 30_000_000


@dataclass(frozen=True, eq=False)
class Jackknife:
    """The influence of n rows on the chances of k states, over m steps.

    Attributes
    ----------
    time, steps, pulls
        The times, their matrices (m, k, k), and what a row at risk in each state adds there to the
        chances. Step 0 is at the origin, and moves nothing.
    before, last
        Each row is at risk for the steps after `before`, up to `last`.
    state, scale, units
        Its state, the factor on its influence, and its independent unit among `n_units`.
    opening, push : (n, k)
        What it adds to the chances at step 0 and at its last step.
    """

    time: Floats
    steps: Floats
    pulls: Floats
    before: Integers
    last: Integers
    state: Integers
    scale: Floats
    units: Integers
    n_units: int
    opening: Floats
    push: Floats

    def __call__(self, time: float, area: bool) -> Floats:
        """Give each unit's influence, shape (k, units), on the chances at a time or their areas."""
        m, k = len(self.time), self.steps.shape[-1]
        if area:
            counted = np.diff(np.minimum(np.append(self.time, np.inf), time))
        else:
            counted = 1.0 * (np.arange(m) == max(self.time.searchsorted(time, "right") - 1, 0))
        # What a change in the chances at each step does to the result, found from the end.
        back = np.roll(self.steps, -1, axis=0)[::-1].swapaxes(1, 2)
        effect = recurrence(back, counted[::-1, None, None] * np.eye(k))[::-1].swapaxes(1, 2)
        pulled = np.cumsum(self.pulls @ effect, axis=0)
        rows = pulled[self.last, self.state] - pulled[self.before, self.state]
        rows += self.opening @ effect[0] + (self.push[:, None] @ effect[self.last])[:, 0]
        return sum_by(self.units, rows.T * self.scale, self.n_units)

    def variances(self) -> Floats:
        """Sum the units' squared influences, shape (m, k), with no table of units by times.

        The drift is the influence of a row that is always at risk. A unit's influence is
        `exposed @ drift + settled`, where `exposed` changes only as its rows enter and leave, and
        between those changes `settled` is carried by the steps. So are their sums of products.
        """
        m, k = len(self.time), self.steps.shape[-1]
        left_from, state = np.unique(self.state, return_inverse=True)
        drift = recurrence(self.steps, self.pulls[:, left_from])
        when = np.concatenate([self.before, self.last])
        exposure = np.eye(len(left_from))[state] * self.scale[:, None]
        exposure = np.concatenate([exposure, -exposure])
        entering, leaving = -drift[self.before, state], drift[self.last, state]
        settling = np.concatenate([self.opening + entering, self.push + leaving])
        settling *= np.tile(self.scale, 2)[:, None]

        keys, order = sort_keys(np.tile(self.units, 2) * m + when)
        owner, when, exposure, settling = keys // m, when[order], exposure[order], settling[order]
        exposed = running_sums(exposure.T, owner).T
        settled = self._carried(settling, owner, when)

        def change(after: Floats, by: Floats, other: Floats, other_by: Floats) -> Floats:
            total = np.empty((m, after.shape[1], other.shape[1]))
            for j, (now, step) in enumerate(zip(after.T, by.T, strict=True)):
                total[:, j] = sum_by(when, step * other.T + (now - step) * other_by.T, m).T
            return total

        both = np.cumsum(change(exposed, exposure, exposed, exposure), axis=0)
        mixed = recurrence(self.steps, change(exposed, exposure, settled, settling))
        own = recurrence(self.steps, change(settled, settling, settled, settling), congruent)
        variance = (drift * (both @ drift + 2 * mixed)).sum(axis=1) + own[:, range(k), range(k)]
        return np.asarray(np.maximum(variance, 0))

    def _carried(self, changes: Floats, owner: Integers, when: Integers) -> Floats:
        """Accumulate each unit's changes, carrying the sum through the steps between them."""
        # Most units have one row that enters at the origin, and so one change that is not zero.
        is_used = changes.any(axis=1)
        begun = running_sums(is_used.astype(float), owner) - is_used > 0
        chained = np.flatnonzero(begun | np.roll(begun, -1))
        high = when[chained] + 1
        links = range_products(self.steps, np.where(begun[chained], np.roll(high, 1), high), high)
        links[~begun[chained]] = 0
        found = changes.copy()
        found[chained] = recurrence(links, changes[chained, None])[:, 0]
        return found


def aalen_johansen(rows: GroupedTimes, origin: float, n_units: int) -> StateCurve:
    """Estimate the chances from rows that last until the origin at least.

    They start from the states of those under observation then, or else of the first to enter.
    """
    histories, start, stop, weights = rows.histories, rows.start, rows.time, rows.weights
    assert histories is not None
    n, k, current = len(stop), len(histories.states), histories.current
    moves = histories.reached >= 0
    # A row that is only cut in two is not censored, and gives the table no time of its own.
    shown = moves | ~histories.continued
    times = distinct(stop[shown])[0]
    step_times = np.append(origin, distinct(stop[moves])[0])
    m = len(step_times)
    if m * k * k > _MOST_CELLS:
        raise GamformulaError(
            f"Curves for {k} states at {m - 1:,} distinct times would not fit in memory. Round "
            "the times, or merge states."
        )
    entry = np.full(n, -np.inf) if start is None else start
    first, after = times.searchsorted(entry, "right"), times.searchsorted(stop, "right")
    n_risk = np.array(
        [totals_at_risk(first, after, weights * (current == s), len(times)) for s in range(k)]
    )

    def tally(rows: Flags, state: Integers) -> Floats:
        cells = state[rows] * len(times) + after[rows] - 1
        return sum_by(cells, weights[rows], k * len(times)).reshape(k, -1)

    passed = step_times[1:].searchsorted(times, "right")
    before, last = np.append(0, passed)[first], np.append(0, passed)[after]
    at_risk = np.vstack([np.zeros(k), n_risk[:, times.searchsorted(step_times[1:])].T])
    reached = np.where(moves, histories.reached, current)
    steps, rates = _steps(at_risk, last[moves], current[moves], reached[moves], weights[moves])

    present = entry < origin if entry.min() < origin else entry == entry.min()
    initial = sum_by(current[present], weights[present], k)
    total, initial = initial.sum(), initial / initial.sum()
    inputs = np.zeros((m, 1, k))
    inputs[0] = initial
    chances = np.minimum(recurrence(steps, inputs)[:, 0], 1)
    each = np.divide(np.roll(chances, 1, 0), at_risk, out=np.zeros((m, k)), where=at_risk > 0)
    here, there = np.eye(k)[current], np.eye(k)[reached]
    jackknife = Jackknife(
        step_times,
        steps,
        -each[:, :, None] * rates,
        before,
        last,
        current,
        # A row that counts w subjects has w equal influences, whose squares add up.
        np.sqrt(weights) if rows.units is None else rows.unit_weights,
        np.arange(n) if rows.units is None else rows.units,
        n if rows.units is None else n_units,
        (here - initial) * (present / total)[:, None],
        (there - here) * each[last, current][:, None],
    )
    is_certain = (chances == 0) | (np.count_nonzero(chances, axis=1) == 1)[:, None]
    errors = np.where(is_certain, 0, np.sqrt(jackknife.variances()))
    entries = None
    if start is not None:
        entry, codes = distinct(np.append(start, stop[~shown]))
        entries = np.array([entry, sum_by(codes, np.append(weights, -weights[~shown]), len(entry))])
    counts = n_risk, tally(moves, reached), tally(shown & ~moves, current)
    estimates = chances[passed].T, errors[passed].T, initial
    return StateCurve(
        times, *counts, *estimates, rows.n_records, origin, jackknife, errors[0], entries
    )


def _steps(
    at_risk: Floats, step: Integers, current: Integers, reached: Integers, weights: Floats
) -> tuple[Floats, Floats]:
    """Give the matrices of transition, and the same less the identity."""
    m, k = at_risk.shape
    cells = (step * k + current) * k + reached
    rates = sum_by(cells, weights * (current != reached), m * k * k).reshape(m, k, k)
    np.divide(rates, at_risk[:, :, None], out=rates, where=rates > 0)
    leaving = rates.sum(axis=2)
    # Sums of fractional weights need not agree exactly when a state is emptied.
    rates[:, range(k), range(k)] = -np.where(leaving > 1 - 1e-12, 1, leaving)
    return rates + np.eye(k), rates
