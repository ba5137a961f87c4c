"""The information of a partial likelihood with very many groups, without its square.

It is Z' E Z, with E the expected events, less an outer product for each risk set. Neighbouring sets
have nearly the same members, so their products are pooled over short periods. That leaves the score
and the information of the other columns exact, and so the estimate at any variance.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.blocks import sum_by
from gamformula.design.group_inverse import invert_groups
from gamformula.design.grouped import Downdated, Grouped, Sparse, sparse_diagonal, sparse_matrix
from gamformula.design.matrix import Design
from gamformula.design.symmetric import Symmetric
from gamformula.likelihoods.hazard_steps import Steps
from gamformula.likelihoods.risk_sets import RiskSets, run_positions
from gamformula.likelihoods.stayers import Stayers

# Up to this many random effects, the information is written out.
FEW_GROUPS = 600
# So is that of more levels of fixed factors, while their number times the rows is at most this.
FEW_CELLS = 2e7
# The error of pooling falls as groups times periods, and its cost rises as groups times periods
# squared, which this bounds.
WORK = 1e8
# The most by which the members of a risk set may change within a period.
MOST_TURNOVER = 0.2
# Where a row is in no more sets than this, on average, none are pooled.
SMALL_STRATA = 20
FEW_PERIODS, MOST_PERIODS = 700, 1_500


def has_many_groups(design: Design) -> bool:
    """Whether the information is to be held in this way."""
    is_cheap = 0 < len(design.large_factor) * design.n_rows <= FEW_CELLS
    return len(design.levels) > FEW_GROUPS and not (is_cheap or design.time_blocks)


def without_groups(design: Design) -> Design:
    """The other columns."""
    return design.select(np.delete(np.arange(design.width), design.levels))


def less_products(gram: Symmetric, among: Grouped, cross: Floats, inner: Floats) -> Symmetric:
    """Take the other columns' products off `gram`, and give it the groups' own block."""
    return replace(gram, inner=gram.inner - inner, cross=gram.cross - cross, among=among)


def refined(information: Symmetric, times: Callable[[Floats], Floats]) -> Symmetric:
    """Take the error of pooling out of what fixed factors leave of the other columns' information.

    `times` multiplies by the levels' exact block. With B the regression of the other columns on
    the levels, the result is exact along every column less its regression, and so in their inverse.
    """
    among, cross = information.among, information.cross
    if not cross.size:
        return information
    sizes = np.abs(among.diagonal())
    inverse = invert_groups(among.plus_diagonal(1e-10 * (sizes + sizes.mean())))
    if inverse is None:
        return information
    slopes = inverse @ cross
    slopes += inverse @ (cross - times(slopes))
    error = among @ slopes - times(slopes)
    return replace(information, inner=information.inner + slopes.T @ error, cross=cross + error)


def downdated(among: Grouped, sums: Any, totals: Floats) -> Grouped:
    """Take off the outer product of each column of `sums`, dense or sparse, over its total."""
    assert not isinstance(among, Downdated)
    scale = np.where(totals > 0, totals, np.inf) ** -0.5
    if isinstance(sums, np.ndarray):
        return Downdated(among, sums * scale, np.ones(len(totals)))
    sums, base = sums @ sparse_diagonal(scale), among.sparse()
    return Sparse(base.matrix - sums @ sums.T, base.owners)


def _periods(sets: RiskSets, n_groups: int, risk: Floats | None) -> Integers:
    """Number the periods: runs of a stratum's sets whose members and `risk` hardly change."""
    k = len(sets)
    if sets.sizes.sum() <= SMALL_STRATA * len(sets.last):
        return np.arange(k)
    is_head = sets.heads[:k] == np.arange(k)
    steps = np.zeros(k)
    for sizes in [None] if risk is None else [None, risk]:
        leaving, entering = (np.bincount(at, sizes, k + 1) for at in (sets.last, sets.first))
        changes = np.where(is_head, 0, np.roll(leaving[:k], 1) + entering[:k])
        held = sets.sizes if sizes is None else sets.totals(sizes)
        steps = np.fmax(steps, np.minimum(changes / held, 1))
    turnover = np.cumsum(steps)
    width = min(turnover[-1] / np.sqrt(WORK / n_groups), MOST_TURNOVER) + 1e-12
    return np.cumsum(is_head | (np.diff(turnover // width, prepend=0) > 0)) - 1


def pools_well(sets: RiskSets, design: Design) -> bool:
    """Fixed factors do not, if rows come and go so fast that there are very many periods."""
    if not len(design.large_factor):
        return True
    periods = _periods(sets, len(design.levels), None)
    return bool((periods - periods[sets.heads[: len(sets)]]).max() <= MOST_PERIODS)


def among_risk_sets(
    among: Grouped,
    groups: Design,
    sets: RiskSets,
    steps: Steps,
    risk: Floats,
    stayers: Stayers | None,
) -> Grouped:
    """The groups' own block of a Cox model's information, from their Z' E Z and the rows' risks."""
    # Periods that moved with the estimate would put jumps in the criterion for a variance.
    periods = _periods(sets, groups.width, risk if len(groups.large_factor) else None)
    count = int(periods[-1]) + 1
    firsts = np.flatnonzero(np.diff(periods, prepend=-1))
    # A row bears the whole hazard of each earlier period of its stratum, and a part of its last.
    n_earlier = np.arange(count) - periods[sets.heads[firsts]]
    later = np.repeat(np.arange(count), n_earlier)
    earlier = later - 1 - run_positions(n_earlier)
    is_dense = count <= max(FEW_PERIODS, min(groups.width // 2, MOST_PERIODS))

    def until(ends: Integers, hazard: Floats, risk: Floats, spared: Floats | float = 0.0) -> Any:
        """Each group's expected events in each period, up to these sets of its rows."""
        running = sets.accumulate(hazard.copy())
        part = np.append(running - (running - hazard)[firsts][periods], 0).take(ends) - spared
        hazards, at = sum_by(periods, hazard, count), np.append(periods, count).take(ends)
        borne = sparse_matrix(hazards[earlier], later, earlier, (count + 1, count + 1))
        if is_dense:
            whole, own = (groups.group_sums(w, at, count + 1) for w in (risk, risk * part))
            return (whole @ borne.toarray() + own)[:, :count]
        whole, own = (groups.sparse_sums(w, at, count + 1) for w in (risk, risk * part))
        return (whole @ borne + own)[:, :count]

    spared = np.zeros(len(risk))
    spared[sets.events] = steps.at_ties(steps.spared).take(sets.event_sets)
    sums = until(sets.last, steps.hazard, risk, spared)
    if sets.before is not None:
        sums = sums - until(sets.before, steps.hazard, risk)
    if stayers is not None:
        staying = steps.hazard * stayers.followed, risk * stayers.inverse
        sums = sums + until(stayers.reach.last, *staying) - until(sets.last, *staying)
    return downdated(among, sums, sum_by(periods, steps.weight, count))
