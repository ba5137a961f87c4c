"""Linear maps L that make correlated rows independent: L R L' is the identity.

Each acts on the last axis of its argument.
"""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.blocks import IndicatorBlock, sum_by
from gamformula.design.matrix import Design
from gamformula.lazy import cached_property


@dataclass(frozen=True, eq=False)
class Triangular:
    """A matrix, dense or sparse, that is triangular in some order of the rows."""

    matrix: Any

    def __call__(self, values: Floats) -> Floats:
        return (self.matrix @ values.T).T

    def precision(self, values: Floats) -> Floats:
        """Multiply by the inverse of R."""
        return (self.matrix.T @ (self.matrix @ values.T)).T

    def undo(self, values: Floats) -> Floats:
        """Give independent values the correlation."""
        from scipy.sparse import csc_array, linalg

        return linalg.spsolve(csc_array(self.matrix), values)

    @property
    def precision_diagonal(self) -> Floats:
        return np.asarray((self.matrix * self.matrix).sum(axis=0))

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.matrix.diagonal()).sum())


@dataclass(frozen=True, eq=False)
class Centring:
    """The map for one correlation `rho` within groups. It rescales their means and departures."""

    groups: Integers
    rho: float

    @cached_property
    def _sizes(self) -> Integers:
        return np.bincount(self.groups)

    @property
    def _of_means(self) -> Floats:
        """The eigenvalue of R for each group's mean. All the others are 1 - rho."""
        return 1 + (self._sizes - 1) * self.rho

    def _power(self, values: Floats, power: float) -> Floats:
        within, means = (1 - self.rho) ** power, sum_by(self.groups, values, len(self._sizes))
        means *= (self._of_means**power - within) / np.maximum(self._sizes, 1)
        return within * values + means[..., self.groups]

    def __call__(self, values: Floats) -> Floats:
        return self._power(values, -0.5)

    def precision(self, values: Floats) -> Floats:
        return self._power(values, -1.0)

    def undo(self, values: Floats) -> Floats:
        return self._power(values, 0.5)

    @property
    def precision_diagonal(self) -> Floats:
        return ((1 - self.rho / self._of_means) / (1 - self.rho))[self.groups]

    @property
    def log_determinant(self) -> float:
        each = np.log(self._of_means) + (self._sizes - 1) * np.log1p(-self.rho)
        return -0.5 * float(each.sum())


Whitener: TypeAlias = Triangular | Centring


def is_within(groups: Integers, codes: Integers) -> bool:
    """Whether all the rows of each group have one code."""
    owners = np.zeros(groups.max() + 1, dtype=codes.dtype)
    owners[groups] = codes
    return bool((owners[groups] == codes).all())


def transformed(design: Design, change: Any, groups: Integers) -> Design:
    """Apply to every column a linear map that mixes rows only within groups.

    Dummies that are constant in the groups stay dummies, with another scale.
    """
    coded, positions, values = [], [design.positions], [design.values]
    for at, block in design.coded:
        if isinstance(block, IndicatorBlock) and is_within(groups, block.codes):
            coded.append((at, replace(block, scale=change(block.scaled(np.ones(design.n_rows))))))
        else:
            positions.append(at)
            values.append(block.dense())
    order = np.concatenate(positions).argsort()
    dense = np.ascontiguousarray(change(np.vstack(values)[order]))
    return Design(dense, np.concatenate(positions)[order], tuple(coded))
