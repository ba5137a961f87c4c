"""What is to be maximised, and how hard to try."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.blocks import TableBlock
from gamformula.design.matrix import Design
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import Evaluation, Likelihood, Point
from gamformula.smooths.smoother import Smoother

T = TypeVar("T")
# A subsample is one row in this many, if that leaves so many rows in all, and for each parameter.
THINNING = 13
LEAST_ROWS, ROWS_PER_PARAMETER = 7_000, 150
WRITTEN_OUT = 80


@dataclass(frozen=True)
class Control:
    """The user's choice of solver. None leaves a choice to the solver."""

    algorithm: str | None = None
    smoothing: str = "REML"
    max_iter: int | None = None
    tol: float | None = None


@dataclass(frozen=True, eq=False)
class Penalty:
    """The roughness penalty of one smooth: sum over j of lambdas[j] * diagonals[j] @ beta**2.

    Attributes
    ----------
    columns
        All the columns of the smooth, unpenalised ones too.
    df
        The degrees of freedom that lambda must give, or None where a criterion chooses it.
    lambdas
        The latest values, once a solver has found some.
    held
        Whether a solver must leave `lambdas` as they are.
    borrows
        Whether other terms hold some of its unpenalised columns, as in `x + s(x)`.
    given
        The lambdas that the user states, with NaN for any that is to be chosen.
    id
        Penalties with the same `id` have the same lambdas.
    """

    label: str
    columns: Integers
    diagonals: Floats
    df: float | None = None
    lambdas: Floats | None = None
    held: bool = False
    borrows: bool = False
    given: Floats | None = None
    id: str | None = None

    @property
    def is_chosen(self) -> bool:
        """Whether the data choose any of its lambdas."""
        return self.df is None and (self.given is None or bool(np.isnan(self.given).any()))

    @property
    def penalised(self) -> Flags:
        """Which of `columns` have a penalty."""
        return np.asarray(self.diagonals.any(axis=0))


@dataclass(frozen=True, eq=False)
class SmootherTerm:
    """A smooth with no basis. `columns` are its linear part; `inputs` has shape (d, rows)."""

    label: str
    columns: Integers
    inputs: Floats
    smoother: Smoother


@dataclass(frozen=True, eq=False)
class BarColumns:
    """The columns of a random-effect term: from `first`, each effect in all groups in turn.

    The effects of a group are normal, with a covariance matrix that is to be estimated.
    In a resample, `copies` says of each row which draw of its group it belongs to, from 0 up.
    """

    label: str
    grouping: str
    effects: tuple[str, ...]
    first: int
    n_groups: int
    copies: Integers | None = None

    @property
    def columns(self) -> Integers:
        return np.arange(self.first, self.first + self.n_groups * len(self.effects))


@dataclass(frozen=True, eq=False)
class Problem:
    """A design, a likelihood, an offset, penalties and smoothers.

    The Newton solver reaches the rows through `parts` and `derive` alone, so a subclass may keep
    them elsewhere, with a design and a likelihood of no rows standing in.

    Attributes
    ----------
    intercept
        Whether column 0 is the constant.
    in_memory
        Whether the design and the likelihood hold the rows, and do not merely stand in for them.
    bars
        The random-effect terms, whose columns are the last.
    reml
        Whether the variances of a linear gaussian model maximise the restricted likelihood.
    kenward_roger
        Whether the covariance of its coefficients gets Kenward and Roger's adjustment.
    n_points
        The number of points by which random effects are integrated out; one is Laplace's method.
    gamma
        How many times each degree of freedom counts when smoothness is chosen.
    shape
        Rows whose products with the coefficients before the bars' may not be negative.
    """

    in_memory: ClassVar[bool] = True

    design: Design
    likelihood: Likelihood
    offset: Floats | None = None
    penalties: tuple[Penalty, ...] = ()
    smoothers: tuple[SmootherTerm, ...] = ()
    intercept: bool = False
    bars: tuple[BarColumns, ...] = ()
    reml: bool = True
    kenward_roger: bool = False
    n_points: int = 1
    gamma: float = 1.0
    shape: Floats | None = None

    def parts(self, compute: Callable[["Problem"], T]) -> list[T]:
        """Compute something on each independent part of the rows."""
        with self.design.threads:
            return [compute(self)]

    def derive(self, change: Callable[["Problem"], "Problem"]) -> "Problem":
        """Change the design, the offset or the likelihood of every part."""
        return change(self)

    def total(self, compute: Callable[["Problem"], Any]) -> Any:
        """Add up something over the parts."""
        first, *rest = self.parts(compute)
        return sum(rest, first)

    @cached_property
    def size(self) -> int:
        """The number of parameters: coefficients, then extra ones."""
        return self.design.width + len(self.likelihood.extra_names)

    @cached_property
    def n_rows(self) -> int:
        """The number of rows, in all parts."""
        return int(self.total(lambda part: part.design.n_rows))

    @cached_property
    def nobs(self) -> float:
        """R's `nobs`."""
        return float(self.total(lambda part: part.likelihood.nobs))

    @cached_property
    def ridge(self) -> Floats:
        """The diagonal of the whole penalty at the current lambdas."""
        ridge = np.zeros(self.size)
        for penalty in self.penalties:
            if penalty.lambdas is not None:
                ridge[penalty.columns] = penalty.lambdas @ penalty.diagonals
        return ridge

    @cached_property
    def subsample(self) -> "Problem | None":
        """Some evenly spread rows, if they are independent and enough to be like the whole."""
        least = THINNING * max(LEAST_ROWS, ROWS_PER_PARAMETER * self.size)
        if self.design.n_rows < least or not self.likelihood.is_rowwise:
            return None
        few = self.take(np.arange(0, self.design.n_rows, THINNING))
        # Products between tables cost the same for few rows as for many, unlike dense ones.
        tables = [at for at, block in few.design.coded if isinstance(block, TableBlock)]
        if len(tables) < 2 or len(at := np.concatenate(tables)) > WRITTEN_OUT:
            return few
        return replace(few, design=few.design.replacing(at, few.design.select(at).dense().T))

    @property
    def unpenalised(self) -> Integers:
        """Positions of the parameters that no penalty touches."""
        free = np.ones(self.size, dtype=bool)
        for penalty in self.penalties:
            free[penalty.columns[penalty.penalised]] = False
        free[self.n_fixed : self.design.width] = False
        return np.flatnonzero(free)

    @property
    def n_fixed(self) -> int:
        """The number of columns before those of the bars."""
        return self.bars[0].first if self.bars else self.design.width

    @property
    def row_weights(self) -> Floats:
        """The prior weights of the rows here; ones if there are none."""
        weights = self.likelihood.weights
        return np.ones(self.design.n_rows) if weights is None else weights

    def column_squares(self) -> Floats:
        """The sum of squares of each column."""
        squares: Floats = self.total(
            lambda part: part.design.gram(np.ones(part.design.n_rows)).diagonal()
        )
        return squares

    def at(self, params: Floats) -> Point:
        """Pair the design and offset with parameters."""
        return Point(self.design, self.offset, params)

    def evaluate(self, params: Floats, information: bool = True) -> Evaluation:
        """Evaluate the likelihood, without the penalties."""
        result: Evaluation = self.total(
            lambda part: part.likelihood.evaluate(part.at(params), information)
        )
        return result

    def first_step(self) -> tuple[Floats, Evaluation]:
        """Give parameters, and an evaluation whose Newton step from them is a good start."""
        (params, first), *rest = self.parts(
            lambda part: part.likelihood.first_step(part.design, part.offset)
        )
        return params, sum((evaluation for _, evaluation in rest), first)

    def with_likelihood(self, change: Callable[[Likelihood], Likelihood]) -> "Problem":
        """Swap the likelihood for one made from it."""
        return self.derive(lambda part: replace(part, likelihood=change(part.likelihood)))

    def with_offset(self, more: Floats) -> Self:
        """Add to the offset."""
        return replace(self, offset=more if self.offset is None else self.offset + more)

    def holding_smoothness(self, automatic_only: bool = False) -> Self:
        """Keep the current lambdas in later fits."""
        penalties = tuple(
            penalty if automatic_only and penalty.df is not None else replace(penalty, held=True)
            for penalty in self.penalties
        )
        return replace(self, penalties=penalties) if penalties else self

    def select(self, columns: Integers) -> "Problem":
        """Keep the columns at these increasing positions, with the smooths that they belong to."""
        if len(columns) == self.design.width:
            return self
        penalties, smoothers = [], []
        for penalty in self.penalties:
            kept = np.isin(penalty.columns, columns)
            if penalty.penalised[kept].any():
                lost = np.count_nonzero(~kept & ~penalty.penalised)
                penalties.append(
                    replace(
                        penalty,
                        columns=columns.searchsorted(penalty.columns[kept]),
                        diagonals=penalty.diagonals[:, kept],
                        df=None if penalty.df is None else penalty.df - lost,
                        borrows=penalty.borrows or bool(lost),
                    )
                )
        for term in self.smoothers:
            kept = np.isin(term.columns, columns)
            if kept.any():
                smoothers.append(replace(term, columns=columns.searchsorted(term.columns[kept])))
        shape = None if self.shape is None else self.shape[:, columns[columns < self.n_fixed]]
        return replace(
            self.derive(lambda part: replace(part, design=part.design.select(columns))),
            shape=shape[shape.any(axis=1)] if shape is not None and shape.any() else None,
            penalties=tuple(penalties),
            smoothers=tuple(smoothers),
            bars=tuple(
                replace(bar, first=int(columns.searchsorted(bar.first)))
                for bar in self.bars
                if bar.first in columns
            ),
            intercept=self.intercept and 0 in columns[:1],
        )

    def take(self, rows: Integers, units: Integers | None = None) -> Self:
        """Keep some rows, which may repeat. `units` numbers their matched sets anew."""
        return replace(
            self,
            design=self.design.take(rows),
            likelihood=self.likelihood.take(rows, units),
            offset=None if self.offset is None else self.offset[..., rows],
            smoothers=tuple(replace(s, inputs=s.inputs[:, rows]) for s in self.smoothers),
            bars=tuple(
                bar if bar.copies is None else replace(bar, copies=bar.copies[rows])
                for bar in self.bars
            ),
        )
