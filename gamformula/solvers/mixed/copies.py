"""Fit a resample in which a group that was drawn twice counts as two groups."""

from dataclasses import replace

import numpy as np

from gamformula.arrays import Integers
from gamformula.solvers.mixed.standardised import blocks_by_term
from gamformula.solvers.problem import Problem
from gamformula.solvers.solution import Solution


def with_copies_apart(problem: Problem) -> tuple[Problem, Integers]:
    """Give each further copy of a group its own columns; also the parameter that each repeats."""
    design, first = problem.design, problem.n_fixed
    coded = [(at, block) for at, block in design.coded if at[0] < first]
    bars, origins = [], [np.arange(first)]
    terms = blocks_by_term(design, [len(bar.effects) for bar in problem.bars])
    for bar, blocks in zip(problem.bars, terms, strict=True):
        codes, groups = blocks[0].codes, np.arange(bar.n_groups)
        if bar.copies is not None:
            cells = np.concatenate([groups, bar.copies * bar.n_groups + codes])
            distinct, back = np.unique(cells, return_inverse=True)
            codes, groups = back[bar.n_groups :], distinct % bar.n_groups
        count = len(groups)
        bars.append(replace(bar, first=first, n_groups=count, copies=None))
        for j, block in enumerate(blocks):
            wider = replace(block, codes=codes, n_levels=count + 1, levels=np.arange(count))
            coded.append((np.arange(first, first + count), wider))
            origins.append(bar.first + j * bar.n_groups + groups)
            first += count
    origins.append(np.arange(design.width, problem.size))
    widened = replace(design, coded=tuple(coded))
    return replace(problem, design=widened, bars=tuple(bars)), np.concatenate(origins)


def with_copies_together(solution: Solution, problem: Problem, origins: Integers) -> Solution:
    """Restate a solution for the problem as it was posed. Copies have equal effects."""
    own = solution.coordinates
    coordinates = replace(own, size=problem.size, kept=origins[own.kept])
    return replace(solution, posed=problem, coordinates=coordinates)
