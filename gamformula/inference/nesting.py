"""Whether one model lies within another."""

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.correlation import Unstructured
from gamformula.design.matrix import Design
from gamformula.design.several import SeveralPredictors
from gamformula.design.whitening import is_within
from gamformula.likelihoods.base import Likelihood, Point
from gamformula.likelihoods.correlated import Correlated
from gamformula.likelihoods.families import gaussian
from gamformula.likelihoods.glm import Glm
from gamformula.solvers.direct import solve_jointly
from gamformula.solvers.problem import Control, Problem
from gamformula.solvers.solution import Solution


@np.errstate(all="ignore")
def is_nested(small: Solution, large: Solution) -> bool:
    """Whether the larger model's columns span the smaller's, and the difference of their offsets.

    One mixture of the smaller model's columns, with irrational weights, stands for them all.
    """
    inner, outer = small.posed, large.posed
    ours, theirs = inner.likelihood.extra_names, outer.likelihood.extra_names
    # A further linear predictor may stand in for an extra parameter.
    spans = _parts(outer.design)
    gained = len(spans) - len(_parts(inner.design))
    if gained < 0 or len(ours) > len(theirs) + gained:
        return False
    if len(ours) > 1 and not gained and ours != theirs:
        return False
    smoothed = [term.inputs for term in outer.smoothers]
    if not all(any(np.array_equal(t.inputs, known) for known in smoothed) for t in inner.smoothers):
        return False
    columns = np.flatnonzero(~small.aliased[: inner.design.width])
    targets = []
    if len(columns):
        design = small.working.design
        spread = np.sqrt(small.working.column_squares())
        # The columns of a bar whose variance is zero have no spread.
        mixture = 1 + np.sqrt(2) * np.arange(1, design.width + 1) % 1
        rotated = small.coordinates.outer(
            np.append(mixture / np.where(spread > 0, spread, 1), 0 * small.at.extra)
        )
        targets.append(inner.design.matvec(rotated[: inner.design.width]))
    if inner.offset is not None or outer.offset is not None:
        first, second = (
            np.atleast_2d(Point(each.design, each.offset, np.zeros(each.size)).eta())
            for each in (inner, outer)
        )
        targets.append(first - second[: len(first)])
    return all(
        any(_lies_in(own, span, outer.likelihood) for span in spans[j : j + 1 + gained * (j > 0)])
        for target in targets
        for j, own in enumerate(np.atleast_2d(target))
    )


def _parts(design: Design) -> list[Design]:
    """The columns of each linear predictor."""
    if not isinstance(design, SeveralPredictors):
        return [design]
    return [design.part(j) for j in range(design.count)]


def _lies_in(target: Floats, span: Design, likelihood: Likelihood) -> bool:
    if likelihood.conventions.absorbs_constant:
        values = np.vstack([span.values, np.ones(span.n_rows)])
        span = Design(values, np.append(span.positions, span.width), span.coded)
    weights = None if likelihood.weights is None else 1.0 * (likelihood.weights > 0)
    left = solve_jointly(Problem(span, Glm(gaussian(), target, weights)), Control()).deviance
    return bool(left <= 1e-9 * len(target) * target.var() + 1e-20 * (target @ target))


def has_nested_errors(small: Solution, large: Solution) -> bool:
    """Whether the larger fit's correlation and spread can be any that the smaller one's can."""
    inner, outer = small.posed.likelihood, large.posed.likelihood
    if not (isinstance(inner, Correlated) and isinstance(outer, Correlated)):
        return not (isinstance(inner, Correlated) and inner.n_estimated)
    spreads = np.vstack([np.ones(len(inner.y)), outer.spread, inner.spread])
    if np.linalg.matrix_rank(spreads) > len(outer.spread) + 1:
        return False
    ours, theirs = inner.pattern, outer.pattern
    is_alike = type(ours) is type(theirs) and np.array_equal(ours.times, theirs.times)
    same_groups = is_within(ours.groups, theirs.groups) and is_within(theirs.groups, ours.groups)
    return not ours.labels or (same_groups and (is_alike or isinstance(theirs, Unstructured)))


def unchecked_nesting(number: int) -> str:
    """The note for a model and the next, where their rows are not at hand to compare them."""
    return (
        f"Models {number} and {number + 1} have different terms, and on a Dask frame their "
        "nesting cannot be checked. The test is valid only if one lies within the other."
    )
