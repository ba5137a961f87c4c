"""Patterns of correlation within groups of rows, each as a map that makes the rows independent.

A pattern's parameters have no bounds, and 0 is a fair start. The order of the rows never matters.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import expit

from gamformula.arrays import Floats, Integers, Rows
from gamformula.design.blocks import sum_by
from gamformula.design.grouped import sparse_matrix
from gamformula.design.whitening import Centring, Triangular, Whitener
from gamformula.lazy import cached_property

# The moment estimate of AR(1) uses the pairs that are up to this many rows apart.
MOST_LAGS = 50


@dataclass(frozen=True, eq=False)
class Pattern(ABC):
    """The correlation matrix of rows that have these codes of groups, and these times.

    Its `values` are correlations; `values_at` makes them from parameters.
    """

    groups: Integers
    times: Floats

    @property
    def labels(self) -> list[str]:
        """Of the values."""
        return ["rho"]

    @abstractmethod
    def values_at(self, params: Floats) -> Floats:
        """The correlations that some parameters stand for."""

    @abstractmethod
    def whitener(self, values: Floats) -> Whitener | None:
        """None if these correlations make no positive-definite matrix."""

    @abstractmethod
    def moments(self, residuals: Floats) -> Floats:
        """The values that best fit the products of residuals whose mean square is one."""

    def misfit(self, columns: Floats) -> Callable[[Floats], float]:
        """log|R| plus the sum of c'R^-1 c over some columns, as a function of the parameters."""

        def function(params: Floats) -> float:
            own = self.whitener(self.values_at(params))
            return np.inf if own is None else (own(columns) ** 2).sum() - 2 * own.log_determinant

        return function

    def reported(self, values: Floats) -> Floats:
        """The values as users see them."""
        return values

    def is_singular(self, values: Floats) -> bool:
        """Whether some row is almost a function of the others."""
        own = self.whitener(values)
        return own is None or bool(own.precision_diagonal.max() > 1e5)

    def take(self, rows: Rows, groups: Integers | None) -> Self:
        """Keep some rows, whose groups may be numbered anew."""
        groups = self.groups[rows] if groups is None else groups
        return replace(self, groups=groups, times=self.times[rows])

    @cached_property
    def order(self) -> Integers:
        """The rows by group, and by time within each."""
        return np.lexsort((self.times, self.groups))

    def pairs(self, lag: int = 1) -> tuple[Integers, Integers]:
        """The earlier and the later of the rows of one group that lie `lag` places apart."""
        earlier, later = self.order[:-lag], self.order[lag:]
        together = self.groups[earlier] == self.groups[later]
        return earlier[together], later[together]


class Independence(Pattern):
    """No correlation."""

    @property
    def labels(self) -> list[str]:
        return []

    def values_at(self, params: Floats) -> Floats:
        return params

    def whitener(self, values: Floats) -> Whitener:
        return Centring(self.groups, 0.0)

    def moments(self, residuals: Floats) -> Floats:
        return np.empty(0)


@dataclass(frozen=True, eq=False)
class Given(Independence):
    """A known covariance matrix, up to a factor."""

    covariance: Floats

    @cached_property
    def _whitener(self) -> Whitener:
        return Triangular(np.linalg.inv(np.linalg.cholesky(self.covariance)))

    def whitener(self, values: Floats) -> Whitener:
        return self._whitener

    def is_singular(self, values: Floats) -> bool:
        return False

    def take(self, rows: Rows, groups: Integers | None) -> Self:
        return replace(super().take(rows, groups), covariance=self.covariance[rows][:, rows])


class Exchangeable(Pattern):
    """One correlation for every pair in a group."""

    @cached_property
    def _least(self) -> float:
        return -1 / max(int(np.bincount(self.groups).max()) - 1, 1)

    def values_at(self, params: Floats) -> Floats:
        return self._least + (1 - self._least) * expit(params + np.log(-self._least))

    def whitener(self, values: Floats) -> Whitener | None:
        return Centring(self.groups, float(values[0])) if self._least < values[0] < 1 else None

    def moments(self, residuals: Floats) -> Floats:
        sizes, sums = np.bincount(self.groups), np.bincount(self.groups, residuals)
        return np.array([(sums @ sums - residuals @ residuals) / (sizes @ (sizes - 1.0))])


@dataclass(frozen=True, eq=False)
class Autoregressive(Pattern):
    """A correlation of rho to the power of the gap in time. It takes time linear in the rows.

    Its value is the correlation over one `step`, a typical gap, so that the unit of time does not
    matter. With no step it is that over one unit, and may be negative.
    """

    step: float | None = None

    @classmethod
    def of(cls, groups: Integers, times: Floats) -> Self:
        """Only whole gaps, some of them 1, give a negative rho a meaning."""
        gaps = cls(groups, times)._gaps
        is_signed = not (gaps % 1).any() and (gaps == 1).any() and np.median(gaps) < 10
        return cls(groups, times, None if is_signed else float(np.median(gaps)) or 1.0)

    @cached_property
    def _gaps(self) -> Floats:
        earlier, later = self.pairs()
        return (self.times[later] - self.times[earlier]) / (self.step or 1)

    def values_at(self, params: Floats) -> Floats:
        if self.step is None:
            return np.tanh(params)
        return np.where(params > -12, expit(params), 0.0)

    def reported(self, values: Floats) -> Floats:
        return values ** (1 / (self.step or 1))

    def whitener(self, values: Floats) -> Whitener | None:
        (earlier, later), each = self.pairs(), np.arange(len(self.times))
        carried, diagonal = values[0] ** self._gaps, np.ones(len(each))
        if not (np.abs(carried) < 1).all():
            return None
        diagonal[later] = (1 - carried**2) ** -0.5
        entries = np.append(diagonal, -carried * diagonal[later])
        places = np.append(each, later), np.append(each, earlier)
        return Triangular(sparse_matrix(entries, *places, (len(each),) * 2))

    def moments(self, residuals: Floats) -> Floats:
        from scipy.optimize import minimize_scalar

        lags = range(1, min(np.bincount(self.groups).max(), MOST_LAGS + 1))
        earlier, later = np.hstack([self.pairs(lag) for lag in lags])
        gaps, codes = np.unique(self.times[later] - self.times[earlier], return_inverse=True)
        gaps = gaps / (self.step or 1)
        counts, sums = np.bincount(codes), np.bincount(codes, residuals[earlier] * residuals[later])

        def squares(x: float) -> float:
            fitted = self.values_at(np.array([x]))[0] ** gaps
            return float(fitted @ (counts * fitted - 2 * sums))

        start = min(np.linspace(-8, 8, 33), key=squares)
        best = minimize_scalar(squares, bounds=(start - 0.5, start + 0.5), options={"xatol": 1e-10})
        return self.values_at(np.array([best.x]))


@dataclass(frozen=True, eq=False)
class Unstructured(Pattern):
    """A correlation for each pair of visits. `times` are positions in `visits`."""

    visits: tuple[str, ...]

    @cached_property
    def _upper(self) -> tuple[Integers, Integers]:
        return np.triu_indices(len(self.visits), 1)

    @property
    def labels(self) -> list[str]:
        return [f"{self.visits[j]}:{self.visits[k]}" for j, k in zip(*self._upper, strict=True)]

    @cached_property
    def _alike(self) -> list[tuple[Integers, Integers]]:
        """Each set of visits that some groups have, with their rows: shape (groups, visits)."""
        rows = np.full((self.groups.max() + 1, len(self.visits)), -1)
        rows[self.groups, self.times.astype(np.intp)] = np.arange(len(self.groups))
        seen, codes = np.unique(rows >= 0, axis=0, return_inverse=True)
        found = ((np.flatnonzero(at), rows[codes.ravel() == k][:, at]) for k, at in enumerate(seen))
        return [(visits, own) for visits, own in found if len(visits)]

    def _matrix(self, values: Floats) -> Floats:
        matrix = np.eye(len(self.visits))
        matrix[self._upper] = matrix.T[self._upper] = values
        return matrix

    def values_at(self, params: Floats) -> Floats:
        root = np.tril(self._matrix(np.sinh(params)))
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        return (root @ root.T)[self._upper]

    def whitener(self, values: Floats) -> Whitener | None:
        matrix = self._matrix(values)
        if not np.linalg.eigvalsh(matrix)[0] > 1e-13:
            return None
        parts: list[Any] = []
        for visits, rows in self._alike:
            inverse = np.linalg.inv(np.linalg.cholesky(matrix[np.ix_(visits, visits)]))
            block = np.broadcast_arrays(inverse, rows[:, :, None], rows[:, None, :])
            parts.append([each.ravel() for each in block])
        entries, later, earlier = map(np.concatenate, zip(*parts, strict=True))
        return Triangular(sparse_matrix(entries, later, earlier, (len(self.groups),) * 2))

    def misfit(self, columns: Floats) -> Callable[[Floats], float]:
        """The rows enter only through one small matrix for each set of visits."""
        sums = [np.einsum("cgj,cgk->jk", columns[:, at], columns[:, at]) for _, at in self._alike]

        def function(params: Floats) -> float:
            matrix, total = self._matrix(self.values_at(params)), 0.0
            for (visits, rows), products in zip(self._alike, sums, strict=True):
                own = matrix[np.ix_(visits, visits)]
                total += len(rows) * np.linalg.slogdet(own)[1]
                total += np.linalg.solve(own, products).trace()
            return total

        return function

    def pair_sums(self, values: Floats) -> Floats:
        """For each pair of visits, the sum over the groups of the product of their values."""
        table = sum_by(
            self.groups,
            np.eye(len(self.visits))[:, self.times.astype(int)] * values,
            self.groups.max() + 1,
        )
        return (table @ table.T)[self._upper]

    def moments(self, residuals: Floats) -> Floats:
        return self.pair_sums(residuals) / self.pair_sums(np.ones(len(residuals)))
