"""What is doubtful about estimated variances."""

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.errors import Note, listing
from gamformula.solvers.mixed.search import Optimum
from gamformula.solvers.mixed.standardised import blocks_by_term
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


def _never_mixed(sides: Floats, codes: Integers) -> bool:
    """Whether each group's outcomes are all at one end of their range, and some group has two."""
    counted = ~np.isnan(sides)
    sizes, sums = np.bincount(codes[counted]), np.bincount(codes[counted], sides[counted])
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
    sides = None if problem.likelihood.conventions.quadratic else problem.likelihood.escapes()
    terms = blocks_by_term(problem.design, found.shape.sizes)
    for bar, (first, *_), rank in zip(bars, terms, found.ranks, strict=True):
        if sides is not None and rank and first.scale is None and _never_mixed(sides, first.codes):
            text = (
                f"The outcome never varies within a group of {bar.grouping}, so the variance of "
                f"{bar.label} is infinite and the estimates mean nothing. Fit one row for each "
                "group, without the term."
            )
            listed.append(Note("infinite-variance", text, bar.label))
    return listed
