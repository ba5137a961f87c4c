"""Integrate out the effects of groups that each lie in one partition, so that the criteria add."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.grouped import Loadings
from gamformula.design.symmetric import Symmetric
from gamformula.likelihoods.base import NO_INFORMATION
from gamformula.solvers.mixed.laplace import Laplace
from gamformula.solvers.mixed.surface import Judged
from gamformula.solvers.problem import Problem


class Partitioned(Laplace):
    """A `rule`, summed over partitions. Each finds its own modes, all within one pass."""

    def __init__(
        self, rule: type[Laplace], unit: Problem, information: Symmetric, loadings: Loadings
    ) -> None:
        super().__init__(unit, information, loadings)
        self.rule = rule

    def _total(self, compute: Callable[[Laplace], Any]) -> Any:
        rule, loadings, held_extra = self.rule, self.loadings, self.held_extra
        penalties, n_rows = self.unit.penalties, self.unit.n_rows

        def of_part(part: Problem) -> Any:
            # Each part bears the penalties of the smooths in proportion to its rows.
            share = part.design.n_rows / n_rows
            own = tuple(replace(each, diagonals=each.diagonals * share) for each in penalties)
            surface = rule(replace(part, penalties=own), NO_INFORMATION, loadings)
            surface.held_extra = held_extra
            return compute(surface)

        return self.unit.total(of_part)

    def judge(self, factors: Sequence[Floats], rest: Floats) -> Judged:
        found: Judged = self._total(lambda own: own.judge(factors, rest))
        return found

    def best(self, factors: Sequence[Floats], rest: Floats) -> tuple[Floats, float]:
        found = self._total(lambda own: np.append(*own.best(factors, rest)))
        return found[:-1], float(found[-1])
