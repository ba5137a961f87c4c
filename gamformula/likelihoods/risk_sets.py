"""Who is at risk at each event time, held as two integers for each row."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.blocks import sum_by
from gamformula.lazy import cached_property

TIE_TOLERANCE = float(np.sqrt(np.finfo(float).eps))
# Times whose mean is below this are compared on their own scale only; R would tie them all.
TINY_TIMES = 1e-4

# (first set, strata, sets in each) for each run of neighbouring strata with equally many sets.
Runs = tuple[tuple[int, int, int], ...]


def sort_keys(keys: Integers) -> tuple[Integers, Integers]:
    """Sort whole numbers that are not negative. Returns them, and the stable order that does it."""
    bits = len(keys).bit_length()
    if int(keys.max(initial=0)).bit_length() + bits >= np.iinfo(keys.dtype).bits:
        order = keys.argsort(kind="stable")
        return keys.take(order), order
    # Sorting keys that carry their positions reads memory in order, which argsort does not.
    packed = keys << bits
    packed |= np.arange(len(keys))
    packed.sort()
    order = packed & ((1 << bits) - 1)
    packed >>= bits
    return packed, order


def _ranked(ordered: Any, order: Integers) -> tuple[Any, Integers]:
    """From sorted values and their order, the distinct ones and each value's place among them."""
    leads = np.ones(len(order), dtype=bool)
    np.not_equal(ordered[1:], ordered[:-1], out=leads[1:])
    ranks, places = leads.cumsum(), np.empty_like(order)
    ranks -= 1
    places[order] = ranks
    return ordered[leads], places


def distinct(values: Floats | Integers) -> tuple[Floats, Integers]:
    """Give the sorted distinct values, and the position of each value among them."""
    if len(values) > 2_000 and np.ptp(values) <= 4 * len(values) and abs(values[0]) < 2**52:
        whole = values.astype(np.intp)
        if np.array_equal(whole, values):
            least = whole.min()
            whole -= least
            seen = np.bincount(whole) > 0
            return np.flatnonzero(seen) + float(least), (np.cumsum(seen) - 1).take(whole)
    order = values.argsort()
    return _ranked(values.take(order).astype(float, copy=False), order)


def tie_width(times: Floats) -> float:
    """How near two of these distinct times must be to differ by rounding error only."""
    finite = np.abs(times[np.isfinite(times)])
    size = float(finite.mean()) if len(finite) else 0.0
    return TIE_TOLERANCE * (size if size < TINY_TIMES else max(size, 1))


def rank_times(times: Floats) -> tuple[Floats, Integers]:
    """Like `distinct`, but times that differ by rounding error become the least, as in R."""
    found, ranks = distinct(times)
    apart = np.diff(found) > tie_width(found)
    if apart.all():
        return found, ranks
    leads = np.concatenate([[True], apart])
    return found[leads], (np.cumsum(leads) - 1).take(ranks)


def group_maxima(values: Floats, groups: Integers, n_groups: int) -> Floats:
    """Find the largest value in each group; minus infinity in an empty one."""
    largest = np.full(n_groups, -np.inf)
    np.maximum.at(largest, groups, values)
    return largest


def run_positions(lengths: Integers) -> Integers:
    """Count 0, 1, ... afresh within each of some consecutive runs."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def runs_of(lengths: Integers) -> Runs:
    """Group consecutive strata, which have these positive numbers of sets, into runs."""
    leads = np.flatnonzero(np.concatenate([lengths, [0]]) != np.concatenate([[0], lengths]))
    counts, lengths = leads[1:] - leads[:-1], lengths[leads[:-1]]
    firsts = (lengths * counts).cumsum() - lengths * counts
    return tuple(zip(firsts.tolist(), counts.tolist(), lengths.tolist(), strict=True))


def accumulate(runs: Runs, values: Floats, backwards: bool = False) -> Floats:
    """Turn `values`, shape (..., sets) or longer, into running sums within strata, in place."""
    for first, count, length in runs:
        part = values[..., first : first + count * length]
        part = part.reshape(*values.shape[:-1], count, length)
        part = part[..., ::-1] if backwards else part
        if length > 8 or count < 50:
            np.cumsum(part, axis=-1, out=part)
        else:
            for step in range(1, length):
                part[..., step] += part[..., step - 1]
    return values


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Each row's interval (start, stop] and stratum, with times as positions in `times`."""

    times: Floats
    stop: Integers
    start: Integers | None
    strata: Integers | None

    @classmethod
    def of(cls, stop: Floats, start: Floats | None, strata: Integers | None) -> "FollowUp":
        """Rank the times, tying those that differ by rounding error."""
        if start is None:
            return cls(*rank_times(stop), None, strata)
        times, ranks = rank_times(np.concatenate([stop, start]))
        return cls(times, ranks[: len(stop)], ranks[len(stop) :], strata)

    def take(self, rows: slice | Integers) -> "FollowUp":
        start = None if self.start is None else self.start[rows]
        strata = None if self.strata is None else self.strata[rows]
        return FollowUp(self.times, self.stop[rows], start, strata)

    def keys(self, ranks: Integers) -> Integers:
        """Combine each row's stratum with a time, so that keys sort by stratum and then time."""
        return ranks if self.strata is None else self.strata * len(self.times) + ranks


@dataclass(frozen=True, eq=False)
class RiskSets:
    """The k risk sets of a study: one for each time at which a stratum has an event.

    The sets of a stratum are consecutive and in order of time. Strata with equally many sets are
    neighbours, so that sums within strata are a few array operations however many there are.
    Where a row points at no set, it holds k.

    Attributes
    ----------
    ranks, strata : (k,)
        The time, as a position among the distinct times, and the stratum of each set.
    last : (n,)
        The last set in which a row is at risk.
    before : (n,)
        The set of its stratum just before the row enters. None without delayed entry.
    events
        The rows that end in an event.
    """

    ranks: Integers
    strata: Integers
    runs: Runs
    last: Integers
    before: Integers | None
    events: Integers

    @classmethod
    def of(cls, follow_up: FollowUp, is_event: Flags) -> "RiskSets":
        """Find the risk sets of the marked rows' events."""
        events, span, n = np.flatnonzero(is_event), len(follow_up.times), len(is_event)
        ends = [follow_up.stop] + ([] if follow_up.start is None else [follow_up.start])
        if follow_up.strata is None:
            keys = np.arange(span)
        else:
            keys, places = _ranked(*sort_keys(np.concatenate([follow_up.keys(t) for t in ends])))
            ends = [places[:n], places[n:]][: len(ends)]
        is_set = np.zeros(len(keys), dtype=bool)
        is_set[ends[0].take(events)] = True
        strata, ranks = np.divmod(keys[is_set], span)
        k, sizes = len(ranks), np.bincount(strata)
        latest = is_set.cumsum() - 1
        if follow_up.strata is not None:
            latest[np.append(strata, -1).take(latest) != keys // span] = k
            order = sort_keys(sizes[strata])[1]
            renumbered = np.full(k + 1, k)
            renumbered[order] = np.arange(k)
            latest, ranks, strata = renumbered.take(latest), ranks[order], strata[order]
        else:
            latest[latest < 0] = k
        last, before = latest.take(ends[0]), None
        if follow_up.start is not None:
            before = latest.take(ends[1])
            never = before == last
            last[never] = before[never] = k
        return cls(ranks, strata, runs_of(np.sort(sizes[sizes > 0])), last, before, events)

    def __len__(self) -> int:
        return len(self.ranks)

    @cached_property
    def event_sets(self) -> Integers:
        return self.last.take(self.events)

    @cached_property
    def n_events(self) -> Integers:
        """The number of events in each set."""
        return np.bincount(self.event_sets, minlength=len(self))

    @cached_property
    def tied(self) -> Integers:
        """The sets with several events."""
        return np.flatnonzero(self.n_events > 1)

    @cached_property
    def buckets(self) -> Integers:
        """`last`, but with the events of the j-th tied set apart, at k + 1 + j."""
        bucket = np.arange(len(self))
        bucket[self.tied] = len(self) + 1 + np.arange(len(self.tied))
        buckets = self.last.copy()
        buckets[self.events] = bucket.take(self.event_sets)
        return buckets

    @cached_property
    def heads(self) -> Integers:
        """For each set, and then for none, the first set of its stratum."""
        leads = np.diff(self.strata, prepend=-1, append=-2) != 0
        return np.maximum.accumulate(np.where(leads, np.arange(len(self) + 1), 0))

    @cached_property
    def first(self) -> Integers:
        """The first set in which each row is at risk."""
        heads = self.heads.take(self.last)
        if self.before is None:
            return heads
        return np.where(self.before == len(self), heads, self.before + 1)

    def totals(self, values: Floats) -> Floats:
        """Sum a value of each row over the members of each set."""
        k = len(self)
        totals = self.accumulate(sum_by(self.last, values, k + 1), backwards=True)
        if self.before is not None:
            totals -= self.accumulate(sum_by(self.before, values, k + 1), backwards=True)
        return totals[:k]

    def accumulate(self, values: Floats, backwards: bool = False) -> Floats:
        return accumulate(self.runs, values, backwards)

    def over_follow_up(self, by_set: Floats, spared: Floats | None = None) -> Floats:
        """Sum `by_set`, shape (..., k), over the sets in which each row is at risk.

        `spared`, with an entry for each tied set, is taken off for the events of that set.
        """
        running = np.zeros((*by_set.shape[:-1], len(self) + 1))
        running[..., :-1] = by_set
        self.accumulate(running)
        if spared is None:
            sums = running.take(self.last, axis=-1)
        else:
            table = np.concatenate([running, running[..., self.tied] - spared], axis=-1)
            sums = table.take(self.buckets, axis=-1)
        if self.before is not None:
            sums -= running.take(self.before, axis=-1)
        return sums

    def members(self, sets: Integers) -> tuple[Integers, Integers]:
        """List the rows at risk in some increasing `sets`: positions in `sets`, and the rows."""
        low = sets.searchsorted(self.first)
        counts = sets.searchsorted(self.last, "right") - low
        rows = np.repeat(np.arange(len(low)), counts)
        return low[rows] + run_positions(counts), rows

    @cached_property
    def sizes(self) -> Integers:
        """The number of rows at risk in each set."""
        k = len(self)
        changes = np.bincount(self.first, minlength=k + 2)
        return np.cumsum(changes - np.bincount(self.last + 1, minlength=k + 2))[:k]

    def batches(self, sets: Integers, cells: int) -> list[Integers]:
        """Cut increasing `sets` into runs that have about `cells` members in all."""
        batch = np.cumsum(self.sizes[sets]) // cells
        return np.split(sets, np.flatnonzero(np.diff(batch)) + 1) if len(sets) else []

    def within(
        self, follow_up: FollowUp, start: Integers, stop: Integers
    ) -> tuple[Integers, Integers]:
        """Find each row's first and last set in other ranks (start, stop]; k and k - 1 if none."""
        keys = self.strata * len(follow_up.times) + self.ranks
        order = np.append(keys.argsort(), len(self))
        ordered = keys[order[:-1]]
        low, high = (ordered.searchsorted(follow_up.keys(t), "right") for t in (start, stop))
        some = low < high
        return np.where(some, order[low], len(self)), np.where(some, order[high - 1], len(self) - 1)


def by_stratum(strata: Integers) -> Iterator[tuple[int, Integers]]:
    """Each stratum that occurs, with its rows."""
    order = strata.argsort(kind="stable")
    codes, firsts = np.unique(strata[order], return_index=True)
    return zip(codes.tolist(), np.split(order, firsts[1:]), strict=False)
