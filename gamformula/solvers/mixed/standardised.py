"""Restate a problem with bars in effects that are independent and have unit variance."""

from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from itertools import pairwise

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.blocks import CodedBlock, GroupBlock, IndicatorBlock
from gamformula.design.grouped import Loadings
from gamformula.design.matrix import Design
from gamformula.errors import GamformulaError
from gamformula.likelihoods.pooling import pooled
from gamformula.solvers.conditioning import ALIASED, ROUNDING
from gamformula.solvers.distributed import restated
from gamformula.solvers.problem import BarColumns, Penalty, Problem

Scales = list[Floats | None]


def bar_blocks(design: Design) -> list[GroupBlock]:
    """The blocks of the bars' effects, in order."""
    return [block for _, block in design.coded if isinstance(block, GroupBlock) and block.of_bar]


def blocks_by_term(design: Design, sizes: Sequence[int]) -> list[list[GroupBlock]]:
    """The same, for each of the terms that have these numbers of effects."""
    blocks, ends = bar_blocks(design), np.cumsum([0, *sizes]).tolist()
    return [blocks[first:end] for first, end in pairwise(ends)]


def _with_scales(design: Design, scales: Scales) -> Design:
    coded = list(design.coded)
    for place, scale in enumerate(scales, len(coded) - len(scales)):
        coded[place] = coded[place][0], replace(coded[place][1], scale=scale)
    return replace(design, coded=tuple(coded))


def _orthonormal(bar: BarColumns, given: Scales, counted: Floats) -> tuple[Scales, Floats]:
    """Make a term's columns orthonormal over the rows; also give the matrix that does so."""
    scales: Scales = []
    matrix, share = np.eye(len(given)), counted / pooled(counted.sum)

    def mean(values: Floats) -> float:
        return float(pooled(lambda: share @ values))

    for j, column in enumerate(given):
        if column is None:
            scales.append(None)
            continue
        size = spread = mean(column**2) ** 0.5
        # A second pass removes what rounding left of a distant origin.
        for i, earlier in [*enumerate(scales)] * 2:
            slope = mean(column if earlier is None else column * earlier)
            column = column - (slope if earlier is None else slope * earlier)
            matrix[:, j] -= slope * matrix[:, i]
            if earlier is None and spread == size:
                spread = mean(column**2) ** 0.5
        left = mean(column**2) ** 0.5
        if not left > ALIASED * spread + ROUNDING * size:
            raise GamformulaError(
                f"In {bar.label}, {bar.effects[j]} is constant or is determined by the effects "
                "before it, so it has no variance of its own. Remove it from the term."
            )
        scales.append(column / left)
        matrix[:, j] /= left
    return scales, matrix


def _check_groups(problem: Problem, bar: BarColumns, block: GroupBlock, counted: Floats) -> None:
    weights = problem.likelihood.weights
    sizes = pooled(
        lambda: np.bincount(block.codes, None if weights is None else counted, bar.n_groups)
    )
    count, n_rows = np.count_nonzero(sizes), int(sizes.sum())
    if count < 2:
        raise GamformulaError(
            f"{bar.label} has a single group in the fitted rows, and a variance between groups "
            f"needs several. Remove the term, or check {bar.grouping}."
        )
    if problem.likelihood.conventions.has_residual_variance and count * len(bar.effects) >= n_rows:
        found = f"{count * len(bar.effects):,} random effects for {n_rows:,} rows"
        found = "one row for each group" if count == n_rows else found
        raise GamformulaError(
            f"{bar.label} has {found}, so its variance cannot be told from the residual variance. "
            f"Simplify or remove the term, or check that {bar.grouping} names the groups."
        )


def _as_plain(block: CodedBlock) -> CodedBlock:
    """Beside bars, the dummies of s(g, bs="re") count among the other columns."""
    if not isinstance(block, GroupBlock) or block.of_bar:
        return block
    return IndicatorBlock(**{f.name: getattr(block, f.name) for f in fields(IndicatorBlock)})


def standardise(problem: Problem) -> tuple[Problem, list[Floats]]:
    """Give the problem with orthonormal columns in each bar and a penalty of one on its effects.

    No search then sees the origin or the unit of a covariate. Each matrix that is also returned
    maps a term's new effects to the user's.
    """
    bars, penalties = problem.bars, problem.penalties
    return restated(
        problem, lambda part: _standardised(replace(part, bars=bars, penalties=penalties))
    )


def _standardised(problem: Problem) -> tuple[Problem, list[Floats]]:
    design, weights = problem.design, problem.likelihood.weights
    counted = np.ones(design.n_rows) if weights is None else (weights > 0).astype(float)
    scales, matrices, penalties = [], [], list(problem.penalties)
    terms = blocks_by_term(design, [len(bar.effects) for bar in problem.bars])
    for bar, blocks in zip(problem.bars, terms, strict=True):
        _check_groups(problem, bar, blocks[0], counted)
        own, matrix = _orthonormal(bar, [block.scale for block in blocks], counted)
        scales += own
        matrices.append(matrix)
        ones = np.ones((1, len(bar.columns)))
        penalties.append(Penalty(bar.label, bar.columns, ones, lambdas=np.ones(1), held=True))
    coded = tuple((at, _as_plain(block)) for at, block in design.coded)
    design = _with_scales(replace(design, coded=coded), scales)
    return replace(problem, design=design, penalties=tuple(penalties), bars=()), matrices


def with_factors(unit: Problem, factors: Sequence[Floats]) -> Problem:
    """Multiply each term's columns by its factor."""
    return unit.derive(partial(_with_factors, factors))


def _with_factors(factors: Sequence[Floats], unit: Problem) -> Problem:
    scales: Scales = []
    ones = np.ones(unit.design.n_rows)
    for blocks, factor in zip(
        blocks_by_term(unit.design, list(map(len, factors))), factors, strict=True
    ):
        columns = np.array([block.scaled(ones) for block in blocks])
        scales += list(factor.T @ columns)
    return replace(unit, design=_with_scales(unit.design, scales))


def loadings_of(bars: Sequence[BarColumns], factors: Sequence[Floats], first: int = 0) -> Loadings:
    """The map for these terms, with the first one's columns starting at `first`."""
    starts = tuple(bar.first - bars[0].first + first for bar in bars)
    return Loadings(starts, tuple(bar.n_groups for bar in bars), tuple(factors))
