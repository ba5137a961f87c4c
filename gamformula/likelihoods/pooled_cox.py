"""Cox's likelihood for one partition of rows whose risk sets span all the partitions.

The rows stay where they are. What travels is their sums at each time of an event.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.blocks import sum_by
from gamformula.design.matrix import Design
from gamformula.design.symmetric import Symmetric
from gamformula.errors import GamformulaError
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import NO_INFORMATION, Evaluation, Point
from gamformula.likelihoods.cox import Cox
from gamformula.likelihoods.hazard_steps import Steps, Ties
from gamformula.likelihoods.pooling import pooled
from gamformula.likelihoods.risk_sets import RiskSets, distinct, rank_times, runs_of
from gamformula.likelihoods.risk_sums import (
    HEADROOM,
    LEAST_RISK,
    LEAST_SHARE,
    MOST_LAYERS,
    Events,
    Layer,
    OutOfRange,
    over_sets,
)

# Efron's steps are worked out for about this many tied events at a time.
TIED_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class EventTimes:
    """Distinct times, with the number and the weight of the events at each: shape (2, times).

    Sums of `width` columns at those times may take no more than `room` numbers.
    """

    times: Floats
    events: Floats
    width: int
    room: float

    def __post_init__(self) -> None:
        # The events of a tied set are also summed apart.
        n_sums = np.minimum(self.events[0], 2).sum()
        if 3 * len(self.times) + (self.width + 2) * n_sums > self.room:
            raise GamformulaError(
                f"The response has {len(self.times):,} or more distinct times, and sums of "
                f"{self.width:,} columns at each would not fit in a worker's memory. Round the "
                "times, as in Surv(ceiling(time), status), or add strata()."
            )

    def __add__(self, other: "EventTimes") -> "EventTimes":
        times, places = distinct(np.append(self.times, other.times))
        events = sum_by(places, np.hstack([self.events, other.events]), len(times))
        return replace(self, times=times, events=events)

    def of_sets(self) -> "EventTimes":
        """Tie the times that differ by rounding error, and keep those that have events."""
        times, places = rank_times(self.times)
        events = sum_by(places, self.events, len(times))
        return replace(self, times=times[events[0] > 0], events=events[:, events[0] > 0])


@dataclass(frozen=True, eq=False)
class _SharedSets(RiskSets):
    """Risk sets that also have members elsewhere. `counts` are their events in all partitions."""

    counts: Integers

    @cached_property
    def n_events(self) -> Integers:
        return self.counts


@dataclass(frozen=True, eq=False)
class _Sums:
    """Some results of `over_sets`, for risks from which `shift` was taken."""

    shift: float
    values: list[Floats]

    def __add__(self, other: "_Sums") -> "_Sums":
        high, low = (self, other) if self.shift >= other.shift else (other, self)
        scale = np.exp(low.shift - high.shift) if low.shift > -np.inf else 0.0
        pairs = zip(high.values, low.values, strict=True)
        return _Sums(high.shift, [ours + scale * theirs for ours, theirs in pairs])


class _Baseline(NamedTuple):
    """The sets that are `sound` under one shift, and their terms that no row owns."""

    shift: float
    sound: Flags
    steps: Steps
    log_total: float
    products: Floats | None


def _baseline(ties: Ties, by_set: Floats, pending: Flags, sums: _Sums) -> _Baseline:
    total, dying, later, *columns = sums.values
    sound = pending & (total > LEAST_RISK + LEAST_SHARE * later)
    steps = Steps(ties, by_set * sound, np.where(sound, total, 1), dying * sound[ties.sets])
    steps, log_total = steps.condensed(TIED_AT_ONCE)
    products = steps.mean_products(*columns) if columns else None
    return _Baseline(sums.shift, sound, steps, log_total, products)


@dataclass(frozen=True, eq=False)
class _SharedLayer(Layer):
    baseline: _Baseline

    def column_sums(self) -> tuple[Floats, Floats]:
        own = super().column_sums
        sums, dying = pooled(lambda: _Sums(0.0, list(own()))).values
        return sums, dying

    def evaluate(self, information: bool) -> Evaluation:
        events, found = self.events, self.baseline
        expected = self.expected() * (1 if events.weights is None else events.weights)
        # Each partition bears what no row owns in proportion to its events.
        share = len(events.sets.events) / events.sets.n_events.sum()
        deviance = 2 * (share * found.log_total - float(events.by_row @ self.shifted))
        score = self.design.rmatvec(events.by_row - expected)
        if found.products is None:
            return Evaluation(deviance, score, NO_INFORMATION)
        gram = self.design.gram(expected).dense()
        return Evaluation(
            deviance, score, Symmetric(gram - share * found.products), gram.diagonal()
        )


@dataclass(frozen=True, eq=False)
class PooledCox(Cox):
    """One partition's share. There are no strata, no exact ties and no columns in time."""

    grid: EventTimes = field(kw_only=True)

    @classmethod
    def of(cls, cox: Cox, width: int, room: float) -> "PooledCox":
        """Find the times of the events in all partitions."""

        def own_times() -> EventTimes:
            times, rows = cox.follow_up.times, cox.sets.events
            events = np.array([np.ones(len(rows)), cox.events.by_row[rows]])
            events = sum_by(cox.follow_up.stop[rows], events, len(times))
            return EventTimes(times, events, width, room)

        own = {each.name: getattr(cox, each.name) for each in fields(Cox)}
        return cls(**own, grid=pooled(own_times, EventTimes.of_sets))

    @cached_property
    def sets(self) -> RiskSets:
        own, k = self.follow_up, len(self.grid.times)
        latest = self.grid.times.searchsorted(own.times, "right") - 1
        latest[latest < 0] = k
        counted = self.is_event if self.weights is None else self.is_event & (self.weights > 0)
        last, before = latest[own.stop], None if own.start is None else latest[own.start]
        if before is not None:
            if ((never := before == last) & counted).any():
                raise GamformulaError(
                    "Some start and stop times differ only by rounding error. Drop those rows, or "
                    "measure time from a nearer origin."
                )
            last[never] = before[never] = k
        shape = np.arange(k), np.zeros(k, dtype=np.intp), runs_of(np.array([k]))
        counts = self.grid.events[0].astype(np.intp)
        return _SharedSets(*shape, last, before, np.flatnonzero(counted), counts)

    @property
    def set_times(self) -> Floats:
        return self.grid.times

    @cached_property
    def events(self) -> Events:
        own = Events.of(self.sets, self.ties == "efron", self.weights)
        return replace(own, by_set=self.grid.events[1])

    def _own_sums(self, design: Design | None, eta: Floats, present: Flags) -> _Sums:
        weights = np.ones(len(eta)) if self.weights is None else self.weights
        live = present & (weights > 0)
        shift = float(eta[live].max(initial=-np.inf))
        risk = np.where(live, weights * np.exp(eta - shift), 0)
        values = over_sets(self.events, lambda x, groups, n: sum_by(groups, x, n), risk)
        columns = () if design is None else over_sets(self.events, design.group_sums, risk)[:2]
        return _Sums(shift, [*values, *columns])

    def pieces(self, at: Point, events: Events, information: bool = False) -> Iterator[Layer]:
        """As `layers`. With `information`, one pass also sums the columns."""
        eta, pending = at.eta(), np.ones(len(self.sets), dtype=bool)
        for _ in range(MOST_LAYERS):
            present = self.sets.over_follow_up(pending.astype(float)) > 0
            found: _Baseline = pooled(
                partial(self._own_sums, at.design if information else None, eta, present),
                partial(_baseline, events.ties, events.by_set, pending),
            )
            if not found.sound.any():
                break
            shifted = np.where(present, np.minimum(eta - found.shift, HEADROOM), -1e4)
            own = events if found.sound.all() else events.scaled(found.sound.astype(float))
            risks = shifted, found.shift, np.exp(shifted)
            yield _SharedLayer(own, at.design, *risks, found.steps, found)
            if not (pending := pending & ~found.sound).any():
                return
        raise OutOfRange(
            "The relative risks differ too much to be summed. Check start= and offsets."
        )

    def evaluate(self, at: Point, information: bool = True) -> Evaluation:
        try:
            pieces = self.pieces(at, self.events, information)
            first, *rest = (piece.evaluate(information) for piece in pieces)
        except OutOfRange:
            p = at.design.width
            empty = Symmetric(np.zeros((p, p))) if information else NO_INFORMATION
            return Evaluation(np.inf, np.zeros(p), empty, np.zeros(p))
        return sum(rest, first)

    def monotone_sides(self, design: Design) -> Floats:
        """No partition can prove it alone."""
        return np.zeros(design.width)

    def centring_groups(self) -> None:  # type: ignore[override]
        """A constant changes nothing only if it is added in every partition."""
