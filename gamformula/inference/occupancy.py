"""From the jumps of hazards to the chance of each state, and the time spent in it.

Over a jump the chances move by the matrix exponential of its hazards, as in R. So they stay between
0 and 1 however large a row's risk, and with one kind of event survival is exp(-cumulative hazard).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gamformula.arrays import Floats, Integers

# The state that each transition leaves, and the one that it enters.
Transitions = Sequence[tuple[int, int]]
# Hazards are halved until they sum to no more than this, where so many terms reach rounding error.
SMALL_HAZARD, TERMS = 0.05, 9


@dataclass(frozen=True, eq=False)
class Reading:
    """What is read from curves that start in state 0 at `origin`: each of `states` at each time.

    With `area` it is the time spent in the state so far, and otherwise the chance of being in it.
    """

    times: Floats
    states: Integers
    area: bool = False
    origin: float = 0.0

    def __len__(self) -> int:
        return len(self.states) * len(self.times)

    def weights(self, jumps: Floats) -> Floats:
        """How much the curve counts before its first jump and after each: (times, jumps + 1)."""
        if not self.area:
            passed = jumps.searchsorted(self.times, "right")
            return np.asarray(passed[:, None] == np.arange(len(jumps) + 1), dtype=float)
        edges = np.concatenate([[self.origin], jumps, [np.inf]])
        return np.diff(np.minimum(edges, self.times[:, None]), axis=1)


def occupancy(
    hazards: Floats, jumps: Floats, transitions: Transitions, reading: Reading
) -> tuple[Floats, Floats]:
    """Read the curves of n rows, whose `hazards`, shape (transitions, k, n), jump at k times.

    Returns m values, shape (m, n), and their derivatives in the hazards, (m, transitions, k, n).
    """
    weights, (_, k, n) = reading.weights(jumps), hazards.shape
    if list(transitions) == [(0, 1)]:
        return _one_event(hazards[0], weights, reading.states)
    states = reading.states
    steps, chances, moves = _forwards(hazards, transitions, int(states.max()) + 1)
    values = np.einsum("tj,jsn->stn", weights, chances[:, states])
    # What a unit of chance in each state, just after a jump, adds to each value.
    worth = np.zeros((len(states), len(weights), chances.shape[1], n))
    slopes = np.empty((k, len(states), len(weights), len(transitions), n))
    for j in reversed(range(k)):
        worth[np.arange(len(states)), :, states] += weights[:, j + 1, None]
        slopes[j] = np.einsum("qbn,stbn->stqn", moves[j], worth)
        worth = np.einsum("abn,stbn->stan", steps[j], worth)
    return values.reshape(-1, n), np.moveaxis(slopes, 0, 3).reshape(len(reading), *hazards.shape)


def _one_event(hazards: Floats, weights: Floats, states: Integers) -> tuple[Floats, Floats]:
    """`occupancy` in closed form."""
    logs = -np.cumsum(hazards, axis=0)
    alive = np.exp(logs)
    values = np.array([weights[:, :1] + weights[:, 1:] @ alive, weights[:, 1:] @ -np.expm1(logs)])[
        states
    ]
    later = np.cumsum((weights[:, 1:, None] * alive)[:, ::-1], axis=1)[:, ::-1]
    slopes = np.concatenate([later if state else -later for state in states])
    return np.concatenate(values), slopes[:, None]


def whole_curves(
    hazards: Floats, transitions: Transitions, in_params: Floats, relative_variances: Floats
) -> tuple[Floats, Floats, Floats]:
    """Follow one subject through all k jumps of its `hazards`, shape (transitions, k).

    `in_params`, shape (transitions, p, k), has the derivatives of their logarithms. Returns the
    chances after each jump, shape (k, states), their derivatives, (k, states, p), and their
    variances at known parameters.
    """
    steps, chances, moves = (x[..., 0] for x in _forwards(hazards[..., None], transitions))
    moves = moves * hazards.T[..., None]
    gradients = np.einsum("jqs,qpj->jsp", moves, in_params)
    spreads = np.einsum("jqa,qj,jqb->jab", moves, relative_variances, moves)
    for j in range(1, len(steps)):
        gradients[j] += steps[j].T @ gradients[j - 1]
        spreads[j] += steps[j].T @ spreads[j - 1] @ steps[j]
    return chances[1:], gradients, np.maximum(np.einsum("jaa->ja", spreads), 0)


def _forwards(
    hazards: Floats, transitions: Transitions, size: int = 0
) -> tuple[Floats, Floats, Floats]:
    """Give, for each jump, the matrix that moves the chances; the chances, from before the first;
    and their derivatives in each of that jump's hazards. The rows are the last axis.
    """
    count, k, n = hazards.shape
    steps, slopes = _exponentials(hazards.reshape(count, -1), transitions, size)
    size = len(steps)
    steps = np.moveaxis(steps.reshape(size, size, k, n), 2, 0)
    chances = np.zeros((k + 1, size, n))
    chances[0, 0] = 1
    for j, step in enumerate(steps):
        chances[j + 1] = np.einsum("an,abn->bn", chances[j], step)
    moves = np.einsum("jan,qabjn->jqbn", chances[:-1], slopes.reshape(count, size, size, k, n))
    return steps, chances, moves


def _exponentials(hazards: Floats, transitions: Transitions, size: int) -> tuple[Floats, Floats]:
    """The matrix exponential for each column of `hazards`, and its derivative in each hazard.

    SciPy would take the matrices one at a time. This is Taylor's series, with scaling and squaring.
    """
    size = max(size, int(np.max(transitions)) + 1)
    halvings = np.ceil(np.log2(np.maximum(hazards.sum(axis=0) / SMALL_HAZARD, 1)))
    small, identity = hazards * 0.5**halvings, np.eye(size)[..., None]
    # The exponential and then its derivatives, by Horner's rule.
    series = np.zeros((1 + len(transitions), size, size, hazards.shape[1]))
    series[0] = identity
    for term in range(TERMS, 0, -1):
        inner, series = series / term, np.zeros_like(series)
        series[0] = identity
        for q, (left, entered) in enumerate(transitions):
            flow = inner[:, entered] - inner[:, left]
            series[:, left] += small[q] * flow
            series[1 + q, left] += flow[0]
    for done in range(int(np.nanmax(halvings, initial=0))):
        cells = np.flatnonzero(halvings > done)
        half = series[..., cells]
        whole = np.einsum("qabn,bcn->qacn", half, half[0])
        whole[1:] = (whole[1:] + np.einsum("abn,qbcn->qacn", half[0], half[1:])) / 2
        series[..., cells] = whole
    return series[0], series[1:]
