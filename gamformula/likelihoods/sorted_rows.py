"""The partial likelihood of a study with very many risk sets, on rows put in their order once.

Summing rows into sets that lie anywhere in memory costs more for each row as the sets outgrow the
cache. On sorted rows, a block of sets needs only its own rows and a sum carried from its neighbour.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.blocks import sum_by
from gamformula.design.matrix import Design
from gamformula.design.symmetric import Symmetric
from gamformula.likelihoods.base import NO_INFORMATION, Evaluation, Point
from gamformula.likelihoods.hazard_steps import Steps, Ties
from gamformula.likelihoods.risk_sets import Runs, accumulate, runs_of, sort_keys
from gamformula.likelihoods.risk_sums import LEAST_RISK, NARROW, Events

BLOCK_SETS = 16_384
# With fewer sets than this, sorting costs more than it saves.
MANY_SETS = 100_000


@dataclass(frozen=True, eq=False)
class _Block:
    """Some consecutive risk sets, and the sorted `rows` whose last set is among them.

    Attributes
    ----------
    weight
        The weight of each set's events.
    buckets
        The last set of each row. The events of the j-th of `ties` are apart, j after all the sets.
    continued
        Whether the stratum of the last set goes on in the next block.
    """

    rows: slice
    weight: Floats
    ties: Ties
    buckets: Integers
    runs: Runs
    continued: bool

    def over_sets(self, by_bucket: Floats, later: Floats) -> tuple[Floats, Floats]:
        """Sum over each set's members and each tied set's events, given the next block's sums."""
        sums, dying = np.split(by_bucket, [len(self.weight)], axis=-1)
        sums[..., self.ties.sets] += dying
        if self.continued:
            sums[..., -1] += later[..., 0]
        return accumulate(self.runs, sums, backwards=True), dying


class SortedRows:
    """The rows that are ever at risk, in the order of their last sets. None may enter late."""

    def __init__(self, events: Events) -> None:
        sets, k = events.sets, len(events.sets)
        last, order = sort_keys(sets.last)
        edges = [*range(0, k, BLOCK_SETS), k]
        cuts = last.searchsorted(edges).tolist()
        self.events, self.order = events, order[: cuts[-1]]
        self.weights = None if events.weights is None else events.weights.take(self.order)
        self.blocks: list[_Block] = []
        for (low, high), (first, end) in zip(pairwise(edges), pairwise(cuts), strict=True):
            ties, buckets = Ties.of(sets.n_events[low:high], events.efron), last[first:end] - low
            if len(ties.sets):
                apart = np.arange(high - low)
                apart[ties.sets] = high - low + np.arange(len(ties.sets))
                is_event = events.by_row.take(order[first:end]) > 0
                buckets = np.where(is_event, apart.take(buckets), buckets)
            strata = sets.strata[low:high]
            runs = runs_of(np.diff(np.flatnonzero(np.diff(strata, prepend=-1, append=-1))))
            continued = bool(high < k and sets.strata[high] == strata[-1])
            buckets = buckets.astype(np.min_scalar_type(2 * BLOCK_SETS))
            weight = events.by_set[low:high]
            self.blocks.append(_Block(slice(first, end), weight, ties, buckets, runs, continued))
        self._copies: WeakKeyDictionary[Design, tuple[Design, Floats]] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return SortedRows, (self.events,)

    def _sorted(self, design: Design) -> tuple[Design, Floats]:
        """The sorted columns and their sums over the events, kept as long as the design is."""
        if design not in self._copies:
            self._copies[design] = design.take(self.order), design.rmatvec(self.events.by_row)
        return self._copies[design]

    def evaluate(self, at: Point, information: bool) -> Evaluation | None:
        """Evaluate, or give None if the risks differ so much that they need `layers`."""
        design, observed = self._sorted(at.design)
        risk, gain = design.matvec(at.params), float(observed @ at.params)
        if at.offset is not None:
            risk += at.offset.take(self.order)
            gain += float(self.events.by_row @ at.offset)
        largest = float(risk.max())
        if not largest - risk.min() < NARROW:
            return None
        gain -= largest * float(self.events.by_set.sum())
        products, gram = np.zeros((2, design.width, design.width))
        total: Floats = np.empty(0)
        sums, jumps = total, []
        for block in reversed(self.blocks):
            own, buckets = risk[block.rows], block.buckets.astype(np.intp)
            np.exp(own - largest, out=own)
            if self.weights is not None:
                own *= self.weights[block.rows]
            size = len(block.weight) + len(block.ties.sets)
            total, dying = block.over_sets(sum_by(buckets, own, size), total)
            if total.min() <= LEAST_RISK:
                return None
            steps = Steps(block.ties, block.weight, total, dying)
            gain -= steps.log_total()
            jumps.append((steps.hazard, steps.spared))
            if information:
                by_bucket = design.take(block.rows).group_sums(own, buckets, size)
                sums, dying = block.over_sets(by_bucket, sums)
                products += steps.mean_products(sums, dying)

        score, earlier = observed.copy(), 0.0
        for block, (hazard, spared) in zip(self.blocks, reversed(jumps), strict=True):
            hazard[0] += earlier
            accumulate(block.runs, hazard)
            earlier = hazard[-1] if block.continued else 0.0
            expected = np.append(hazard, hazard[block.ties.sets] - spared).take(block.buckets)
            expected *= risk[block.rows]
            columns = design.take(block.rows)
            score -= columns.rmatvec(expected)
            if information:
                gram += columns.gram(expected).dense()
        if not information:
            return Evaluation(-2 * gain, score, NO_INFORMATION)
        return Evaluation(-2 * gain, score, Symmetric(gram - products), gram.diagonal())
