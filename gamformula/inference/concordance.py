"""Harrell's concordance of a risk score with the order of events, in O(n log n)."""

from dataclasses import dataclass

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.blocks import sum_by
from gamformula.likelihoods.base import Point
from gamformula.likelihoods.cox import Cox
from gamformula.likelihoods.time_varying import PANEL_CELLS, TimeColumns, log_risks, windows

# Scores that differ by less than this share of the largest are equal but for rounding.
SAME_SCORE = 1e-14


@dataclass(frozen=True)
class Concordance:
    """The share of comparable pairs whose earlier event has the higher score; ties count half.

    `se` is that of the infinitesimal jackknife.
    """

    estimate: float
    se: float


def _weight_below(keys: Integers, weights: Floats, cuts: Integers, probes: Integers) -> Floats:
    """For each probe, weigh the lesser keys between its successive `cuts`, shape (c, probes).

    The keys are sorted one bit at a time from the top, and the cuts follow the keys that agree
    with their probe so far. Those that fall behind at a bit are the lesser ones.
    """
    found = np.zeros(cuts.shape)
    n_clear, running = np.zeros(len(keys) + 1, dtype=np.intp), np.zeros(len(keys) + 1)
    for bit in reversed(range(int(max(keys.max(), probes.max(initial=0))).bit_length())):
        clear, above = (keys >> bit) & 1 == 0, (probes >> bit) & 1 == 1
        np.cumsum(clear, out=n_clear[1:])
        np.cumsum(weights * clear, out=running[1:])
        found += running.take(cuts) * above
        before = n_clear.take(cuts)
        cuts = np.where(above, n_clear[-1] + cuts - before, before)
        order = np.concatenate([np.flatnonzero(clear), np.flatnonzero(~clear)])
        keys, weights = keys.take(order), weights.take(order)
    return np.diff(found, axis=0)


def _run_bounds(leads: Integers, n: int) -> Integers:
    """Give each position the start and the end of its run, from the starts of the runs."""
    ends = np.append(leads[1:], n)
    return np.repeat([leads, ends], ends - leads, axis=1)


def _fixed_pairs(cox: Cox, eta: Floats, weights: Floats) -> Floats:
    """Weigh each row's concordant, tied and discordant partners, shape (3, n)."""
    sets, counts = cox.sets, np.zeros((3, len(eta)))
    rows = np.flatnonzero(sets.last < len(sets))
    rows = rows[eta[rows].argsort()]
    rows = rows[sets.heads[sets.last[rows]].argsort(kind="stable")]
    heads, scores = sets.heads[sets.last[rows]], eta[rows]
    new_stratum = np.diff(heads, prepend=-1) != 0
    new_score = new_stratum | (np.diff(scores, prepend=0) > SAME_SCORE * np.abs(scores).max())
    stratum, tie = (_run_bounds(np.flatnonzero(new), len(rows)) for new in (new_stratum, new_score))
    cuts = np.array([stratum[0], *tie, stratum[1]])

    # Within its stratum a row is compared from step `enters` to just before step `leaves`. The
    # events of the j-th set happen at step 2j, and rows censored there leave after them.
    own = cox.events.by_row[rows]
    enters, leaves = 2 * (sets.first[rows] - heads), 2 * (sets.last[rows] - heads) + (own == 0)
    events = np.flatnonzero(own)
    found = _weight_below(leaves, own, cuts, leaves)[::-1]
    if enters.any():
        found -= _weight_below(leaves, own, cuts, enters)[::-1]
    cuts, weights, after = cuts[:, events], weights[rows], leaves[events] + 1
    entered = _weight_below(enters, weights, cuts, after if enters.any() else np.ones_like(after))
    found[:, events] += entered - _weight_below(leaves, weights, cuts, after)
    counts[:, rows] = found
    return counts


def _varying_pairs(cox: Cox, at: Point, weights: Floats) -> Floats:
    """`_fixed_pairs` where scores change with time, so that each event is compared in turn."""
    sets, own = cox.sets, cox.events.by_row
    columns = TimeColumns.of(at.design, cox.set_times)
    eta, slopes = columns.predictors(at)
    counts = np.zeros((3, len(eta)))
    for span, rows in windows(sets.first, sets.last, len(sets)):
        first, last = sets.first[rows], sets.last[rows]
        table = log_risks(eta[rows], columns.covariates[:, rows], slopes, first, last, span)
        events = np.flatnonzero((own[rows] > 0) & (last < span.stop))
        cells = last[events] - span.start, events
        scores = table[cells]
        slack = SAME_SCORE * np.abs(scores).max()
        table[np.isneginf(table)] = table[cells] = np.nan
        n_parts = len(events) * len(rows) // PANEL_CELLS + 1
        for some in np.array_split(np.arange(len(events)), n_parts):
            lead, chosen = scores[some, None] - table[cells[0][some]], rows[events[some]]
            kinds = lead > slack, np.abs(lead) <= slack, lead < -slack
            for count, pairs in zip(counts, kinds, strict=True):
                count[chosen] += pairs @ weights[rows]
                count[rows] += own[chosen] @ pairs
    return counts


def concordance(cox: Cox, at: Point) -> Concordance:
    """Compare each event with the rows of its stratum that are at risk and outlast it."""
    weights = np.ones(at.design.n_rows) if cox.weights is None else cox.weights
    if at.design.time_blocks:
        counts = _varying_pairs(cox, at, weights)
    else:
        counts = _fixed_pairs(cox, at.eta(), weights)
    agreeing, comparable = weights * (counts[0] + counts[1] / 2), weights * counts.sum(axis=0)
    n_pairs = comparable.sum() / 2
    if not n_pairs > 0:
        return Concordance(np.nan, np.nan)
    estimate = agreeing.sum() / 2 / n_pairs
    influence = (agreeing - estimate * comparable) / n_pairs
    if cox.clusters is not None:
        influence = sum_by(cox.clusters, influence, cox.clusters.max() + 1)
    return Concordance(float(estimate), float(np.linalg.norm(influence)))
