"""The design of a model with several linear predictors, each with columns of its own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gamformula.arrays import Floats, Integers, Rows
from gamformula.design.matrix import Design, row_chunks
from gamformula.design.symmetric import Symmetric
from gamformula.lazy import cached_property


@dataclass(frozen=True, eq=False)
class SeveralPredictors(Design):
    """A block-diagonal matrix, with a block of `n_rows` rows for each of `count` predictors.

    What has a value for each row, such as eta or a score, has shape (count, n_rows). Weights have
    shape (count, count, n_rows), or fewer axes if they do not join the predictors. `dense` sets the
    blocks side by side.

    Attributes
    ----------
    dense_owners
        The predictor of each dense column. A coded block knows its own.
    """

    dense_owners: Integers = field(kw_only=True)
    count: int = field(kw_only=True)

    @classmethod
    def of_parts(cls, parts: Sequence[tuple[int, Design]], count: int) -> "SeveralPredictors":
        """Join designs, each with the number of the predictor that it belongs to."""
        firsts = np.cumsum([0, *(part.width for _, part in parts)])
        placed = list(zip(firsts, parts, strict=False))
        return cls(
            np.concatenate([part.values for _, part in parts]),
            np.concatenate([first + part.positions for first, (_, part) in placed]),
            tuple(
                (first + at, replace(block, predictor=owner))
                for first, (owner, part) in placed
                for at, block in part.coded
            ),
            dense_owners=np.concatenate([np.full(len(p.values), owner) for owner, p in parts]),
            count=count,
        )

    @property
    def eta_shape(self) -> tuple[int, ...]:
        return self.count, self.n_rows

    @cached_property
    def owners(self) -> Integers:
        owners = np.empty(self.width, dtype=np.intp)
        owners[self.positions] = self.dense_owners
        for at, block in self.coded:
            owners[at] = block.predictor
        return owners

    @cached_property
    def _marks(self) -> Floats:
        """Which dense columns each predictor has, as ones."""
        return (self.dense_owners == np.arange(self.count)[:, None]).astype(float)

    def flat(self) -> Design:
        return Design(self.values, self.positions, self.coded)

    def _owning(self, design: Design, owners: Integers) -> "SeveralPredictors":
        parts = design.values, design.positions, design.coded
        return SeveralPredictors(*parts, dense_owners=owners[design.positions], count=self.count)

    def with_copies(self, columns: Floats) -> "SeveralPredictors":
        """Append dense columns, each once for every predictor."""
        owners = np.tile(np.arange(self.count), len(columns))
        return replace(
            self,
            values=np.concatenate([self.values, columns.repeat(self.count, axis=0)]),
            positions=np.append(self.positions, self.width + np.arange(len(owners))),
            dense_owners=np.append(self.dense_owners, owners),
        )

    def part(self, predictor: int) -> Design:
        """The columns of one predictor."""
        own = self.flat().select(np.flatnonzero(self.owners == predictor))
        return replace(own, coded=tuple((at, replace(b, predictor=0)) for at, b in own.coded))

    def matvec(self, beta: Floats) -> Floats:
        result = (self._marks * beta[self.positions]) @ self.values
        for at, block in self.coded:
            result[block.predictor] += block.matvec(beta[at])
        return result

    def matmat(self, matrix: Floats) -> Floats:
        """Shape (count, n_rows, k)."""
        flat, own = self.flat(), self.owners[:, None]
        return np.array([flat.matmat(matrix * (own == j)) for j in range(self.count)])

    def squares_matvec(self, values: Floats) -> Floats:
        flat = self.flat()
        return np.array(
            [flat.squares_matvec(values * (self.owners == j)) for j in range(self.count)]
        )

    def rmatvec(self, values: Floats) -> Floats:
        values, result = np.broadcast_to(values, self.eta_shape), np.empty(self.width)
        result[self.positions] = ((values @ self.values.T) * self._marks).sum(axis=0)
        for at, block in self.coded:
            result[at] = block.rmatvec(values[block.predictor])
        return result

    def scaled(self, factors: Floats) -> Design:
        factors = np.broadcast_to(factors, self.eta_shape)
        coded = tuple(
            (at, replace(block, scale=block.scaled(factors[block.predictor]), predictor=0))
            for at, block in self.coded
        )
        return Design(self.values * factors[self.dense_owners], self.positions, coded)

    def gram(self, weights: Floats) -> Symmetric:
        if weights.ndim < 3:
            weights = np.eye(self.count)[:, :, None] * weights
        k, owners = len(self.positions), self.dense_owners
        dense = np.zeros((k, k))
        by_code = [np.zeros((k, block.n_codes)) for _, block in self.coded]
        for rows in row_chunks(self.n_rows, k):
            values = self.values[:, rows]
            for j, own in enumerate(weights[..., rows]):
                weighted = values * own[owners]
                dense[owners == j] += values[owners == j] @ weighted.T
                for sums, (_, block) in zip(by_code, self.coded, strict=True):
                    if block.predictor == j:
                        block.take(rows).add_by_code(weighted, sums)
        return self.with_coded_products((dense + dense.T) / 2, by_code, weights)

    def take(self, rows: Rows) -> Design:
        return self._owning(self.flat().take(rows), self.owners)

    def select(self, columns: Integers) -> Design:
        return self._owning(self.flat().select(columns), self.owners[columns])

    def replacing(self, columns: Integers, values: Floats) -> Design:
        return self._owning(self.flat().replacing(columns, values), self.owners)

    def dense_chunks(self) -> Iterator[tuple[slice, Floats]]:
        """The rows of each predictor come in turn."""
        for rows, values in self.flat().dense_chunks():
            for j in range(self.count):
                yield rows, values * (self.owners == j)
