"""What is doubtful about estimated variances."""

from functools import partial

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.blocks import sum_by
from gamformula.errors import Note, listing
from gamformula.solvers.mixed.search import Optimum
from gamformula.solvers.problem import BarColumns, Problem


def _on_boundary(bar: BarColumns, rank: int) -> Note:
    effects, grouping = bar.effects, bar.grouping
    if rank == 0:
        found = f"The variance of {listing(effects)} between the groups of {grouping} is zero"
    elif len(effects) == 2:
        found = f"{effects[0]} and {effects[1]} are perfectly correlated across {grouping}"
    else:
        found = f"The {len(effects)} effects of {grouping} vary in only {rank} of their directions"
    remedy = "leave it out" if rank == 0 else "simplify it"
    text = (
        f"{found}: the estimate for {bar.label} is on the boundary (a singular fit). The fit is "
        f"valid, but the data do not support the whole term; you may {remedy}."
    )
    return Note("singular-fit", text, bar.label)


def _sides_by_group(bar: BarColumns, part: Problem) -> Floats:
    """The rows of each group that can be judged singly, and the sum of their `escapes`."""
    block = next(block for at, block in part.design.coded if at[0] == bar.first)
    if block.scale is not None or (sides := part.likelihood.escapes()) is None:
        return np.zeros((2, bar.n_groups))
    return sum_by(block.codes, np.array([~np.isnan(sides), np.nan_to_num(sides)]), bar.n_groups)


def _never_mixed(problem: Problem, bar: BarColumns) -> bool:
    """Whether each group's outcomes are all at one end of their range, and some group has two."""
    sizes, sums = problem.total(partial(_sides_by_group, bar))
    return bool((np.abs(sums) == sizes).all() and sizes.max() > 1)


def notes(problem: Problem, found: Optimum, estimate_exists: bool) -> list[Note]:
    """Name the terms whose variances are on the boundary, infinite or not determined."""
    if not estimate_exists:
        return []
    if not found.minimum.converged:
        text = (
            f"The search for the variances of {listing(bar.label for bar in problem.bars)} did not "
            "converge, so the numbers are not those of the maximum. Raise max_iter if you gave it, "
            "or simplify the random effects."
        )
        return [Note("not-converged", text)]
    bars, unidentified = problem.bars, found.unidentified
    listed = [
        _on_boundary(bar, rank)
        for number, (bar, rank) in enumerate(zip(bars, found.ranks, strict=True))
        if rank < len(bar.effects) and number not in unidentified
    ]
    if unidentified:
        labels = listing(bars[number].label for number in unidentified)
        text = (
            f"The data do not determine the variances of {labels}: other values fit as well. Two "
            "terms may share their groups, the groups may also be a fixed factor, or a slope may "
            "not vary within groups. Simplify the model."
        )
        listed.append(Note("variance-not-identified", text))
    for bar, rank in zip(bars, found.ranks, strict=True):
        if rank and not problem.likelihood.conventions.quadratic and _never_mixed(problem, bar):
            text = (
                f"The outcome never varies within a group of {bar.grouping}, so the variance of "
                f"{bar.label} is infinite and the estimates mean nothing. Fit one row for each "
                "group, without the term."
            )
            listed.append(Note("infinite-variance", text, bar.label))
    return listed
