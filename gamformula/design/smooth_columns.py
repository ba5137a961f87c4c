"""Learnt smooth terms: a basis, centred and multiplied by `by`, as blocks of columns."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from itertools import zip_longest
from typing import cast

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.blocks import (
    Block,
    DenseBlock,
    GroupBlock,
    IndicatorBlock,
    TableBlock,
    TimeBlock,
)
from gamformula.design.labels import CrossedLabels
from gamformula.design.matrix import SWEPT_WIDTH, Design
from gamformula.design.smooth_bases import Basis, CurveBasis
from gamformula.design.term import RandomColumns, Smooth
from gamformula.design.values import Factor, Matrix, Surv, Value
from gamformula.errors import GamformulaError, listing
from gamformula.formula.nodes import Node, number_text
from gamformula.lazy import cached_property
from gamformula.smooths.shapes import shape_rows
from gamformula.smooths.smoother import Smoother


@contextmanager
def naming(label: str) -> Iterator[None]:
    """Put a term's label before any error raised inside."""
    try:
        yield
    except GamformulaError as error:
        if label in str(error):
            raise
        raise GamformulaError(f"In {label}: {error}") from None


def numbers(node: Node, value: Value) -> Floats:
    """Read a variable that must be one column of finite numbers. TRUE counts as 1."""
    if isinstance(value, Matrix) and len(value.values) == 1:
        value = value.values[0]
    if isinstance(value, Factor):
        if value.kind != "logical":
            raise GamformulaError(
                f"{node.label} is categorical, and only numbers can be smoothed. Enter it as a "
                f'plain term, or as a random effect: s({node.label}, bs = "re").'
            )
        value = np.array([level == "TRUE" for level in value.levels])[value.codes]
    if not isinstance(value, np.ndarray):
        raise GamformulaError(f"{node.label} must be a single column of numbers.")
    if not np.isfinite(value).all():
        raise GamformulaError(f"{node.label} has infinite values. Remove or transform them.")
    return value.astype(float, copy=False)


def matrix_columns(values: Sequence[Value]) -> list[Sequence[Value]]:
    """The values once for each column of any matrices among them; a vector serves every column."""
    widths = {len(value.values) for value in values if isinstance(value, Matrix)} - {1}
    if len(widths) > 1:
        raise GamformulaError(
            f"its matrices must have as many columns as each other, not {listing(sorted(widths))}."
        )
    return [
        [v.values[j % len(v.values)] if isinstance(v, Matrix) else v for v in values]
        for j in range(max(widths, default=1))
    ]


def used_levels(value: Value) -> tuple[str, ...] | None:
    """The levels that occur in a categorical variable; None for numbers and logicals."""
    if not isinstance(value, Factor) or value.kind == "logical":
        return None
    return tuple(value.levels[code] for code in np.bincount(value.codes).nonzero()[0].tolist())


def _matched(node: Node, value: Value, levels: tuple[str, ...]) -> tuple[Factor, Integers]:
    """A variable as a factor, and its codes among the levels that were learnt; -1 for a new one."""
    if not isinstance(value, Factor):
        distinct, codes = np.unique(numbers(node, value), return_inverse=True)
        value = Factor(codes, tuple(map(number_text, distinct)))
    known = {level: code for code, level in enumerate(levels)}
    codes = np.array([known.get(level, -1) for level in value.levels], dtype=np.intp)
    return value, codes[value.codes]


def codes_among(node: Node, value: Value, levels: tuple[str, ...]) -> Integers:
    value, codes = _matched(node, value, levels)
    if (codes < 0).any():
        new = listing(value.levels[code] for code in np.unique(value.codes[codes < 0]))
        raise GamformulaError(
            f"{node.label} has levels that the fit has not seen: {new}. It knows {listing(levels)}."
        )
    return codes


@dataclass(frozen=True, eq=False)
class By:
    """What multiplies a smooth: a number, or the mark of each level of a factor in turn.

    Attributes
    ----------
    unit
        The size of the number, by which it is divided.
    first
        The first of `levels` that has a smooth.
    """

    node: Node
    unit: float = 1.0
    levels: tuple[str, ...] | None = None
    first: int = 0

    @classmethod
    def of(cls, node: Node, value: Value, skip_first: bool) -> "By":
        """Learn the size or the levels of a variable."""
        levels = used_levels(value)
        if levels is None:
            return cls(node, float(abs(numbers(node, value)).mean()) or 1.0)
        if len(levels) <= skip_first:
            raise GamformulaError(f"{node.label} has one level, and so nothing to contrast.")
        return cls(node, levels=levels, first=int(skip_first))

    @property
    def suffixes(self) -> list[str]:
        """What follows the term's label in the label of each smooth."""
        if self.levels is None:
            return [""]
        return [f":{self.node.label}{level}" for level in self.levels[self.first :]]

    def multipliers(self, value: Value) -> list[Floats]:
        """One column for each smooth."""
        if self.levels is None:
            return [numbers(self.node, value) / self.unit]
        codes = codes_among(self.node, value, self.levels)
        return [(codes == code).astype(float) for code in range(self.first, len(self.levels))]

    def applied(self, blocks: list[Block], value: Value) -> list[Block]:
        """Multiply blocks, once for each smooth."""
        return [
            DenseBlock(block.values * column)
            if isinstance(block, DenseBlock)
            else replace(block, scale=block.scaled(column))
            for column in self.multipliers(value)
            for block in blocks
        ]


@dataclass(frozen=True, eq=False, kw_only=True)
class Repeated:
    """A term that has one smooth, or the same one for each level of `by`. See `Smooth`."""

    label: str
    inputs: tuple[Node, ...]
    penalties: Floats
    by: By | None = None
    df: float | None = None
    smoother: Smoother | None = None
    affixes: tuple[str, str] = ("", "")
    sp: Floats | None = None
    id: str | None = None
    log_volume: float = 0.0

    varies_in_time = False

    @property
    def constraints(self) -> Floats | None:
        """The `shape` of each smooth."""
        return None

    @property
    def random(self) -> tuple[RandomColumns, ...]:
        return ()

    @property
    def smoothed(self) -> tuple[Node, ...]:
        return ()

    @cached_property
    def smooths(self) -> tuple[Smooth, ...]:
        width = self.penalties.shape[1]
        own = self.penalties, self.df, self.smoother, self.sp, self.id, self.constraints
        return tuple(
            Smooth(self.label + suffix, i * width, width, *own, log_volume=self.log_volume)
            for i, suffix in enumerate(self.by.suffixes if self.by else [""])
        )

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{one.label}.{j + 1}" for one in self.smooths for j in range(one.width))

    def multiplied(self, blocks: list[Block], values: Sequence[Value]) -> list[Block]:
        """Apply `by`, which is the last of the values."""
        return self.by.applied(blocks, values[-1]) if self.by else blocks


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothTerm(Repeated):
    """A smooth function of numeric variables.

    `means` are those of the basis over the fitted rows. Where the penalties have one column more
    than the basis, a constant comes first. If a variable is a factor, `levels` has those of each
    variable, and None for a number. Matrices are summed over their columns.
    """

    basis: Basis
    means: Floats
    levels: tuple[tuple[str, ...] | None, ...] = ()
    shapes: tuple[str, ...] = ()

    @property
    def _variables(self) -> list[tuple[Node, tuple[str, ...] | None]]:
        return list(zip_longest(self.inputs[:-1] if self.by else self.inputs, self.levels))

    @property
    def smoothed(self) -> tuple[Node, ...]:
        return tuple(node for node, known in self._variables if known is None)

    @property
    def constraints(self) -> Floats | None:
        if not self.shapes:
            return None
        rows = shape_rows(cast(CurveBasis, self.basis).functions, self.shapes)
        return np.pad(rows, [(0, 0), (self.penalties.shape[1] - len(self.means), 0)])

    def raw(self, values: Sequence[Value]) -> list[Block]:
        """The blocks of the basis, at values that are not matrices."""
        return self.basis.blocks(
            [
                numbers(node, value) if known is None else codes_among(node, value, known) * 1.0
                for (node, known), value in zip(self._variables, values, strict=False)
            ]
        )

    def blocks(self, values: Sequence[Value], n_rows: int) -> list[Block]:
        with naming(self.label):
            columns = matrix_columns(values)
            each = (self.finished(self.raw(column), column, n_rows) for column in columns)
            if len(columns) == 1:
                return next(each)
            return [
                DenseBlock(reduce(np.add, (Design.of_blocks(b, n_rows).dense().T for b in each)))
            ]

    def finished(self, raw: list[Block], values: Sequence[Value], n_rows: int) -> list[Block]:
        """Centre the basis's blocks and apply `by`."""
        blocks: list[Block] = []
        if self.penalties.shape[1] > len(self.means):
            blocks.append(DenseBlock(np.ones((1, n_rows))))
        first = 0
        for block in raw:
            means = self.means[first : first + block.width]
            first += block.width
            if isinstance(block, TableBlock):
                blocks.append(replace(block, table=block.table - means))
            else:
                assert isinstance(block, DenseBlock)
                blocks.append(DenseBlock(block.values - means[:, None]))
        return self.multiplied(blocks, values)


@dataclass(frozen=True, eq=False, kw_only=True)
class RandomEffect(Repeated):
    """An effect for each combination of some factors, times the product of some numbers.

    Attributes
    ----------
    levels
        Those of each variable; None for a number.
    cells
        The combinations that occur, numbered with the first factor running fastest.
    """

    levels: tuple[tuple[str, ...] | None, ...]
    cells: Integers
    unit: float

    @cached_property
    def groups(self) -> tuple[str, Sequence[str]]:
        """The name of the grouping factor, and the labels of its groups."""
        pairs = zip(self.inputs, self.levels, strict=False)
        if not (factors := tuple(known for known in self.levels if known)):
            return self.label, ("",)
        picks = np.array(np.unravel_index(self.cells, list(map(len, factors)), order="F"))
        grouping = ":".join(node.label for node, known in pairs if known)
        return grouping, CrossedLabels(factors, picks, ("",) * len(factors), ":")

    @cached_property
    def random(self) -> tuple[RandomColumns, ...]:
        pairs, (grouping, levels) = zip(self.inputs, self.levels, strict=False), self.groups
        slope = ":".join(node.label for node, known in pairs if not known)
        unit, found = self.unit * (self.by.unit if self.by else 1), []
        for smooth in self.smooths:
            by = smooth.label.removeprefix(self.label)[1:] or (
                self.by.node.label if self.by else ""
            )
            effect = (":".join(filter(None, [slope, by])) or "(Intercept)").join(self.affixes)
            found.append(
                RandomColumns(smooth.label, smooth.first, grouping, (effect,), levels, unit)
            )
        return tuple(found)

    @staticmethod
    def read(
        nodes: Sequence[Node], values: Sequence[Value], levels: Sequence[tuple[str, ...] | None]
    ) -> tuple[Integers, Floats | None]:
        """Give each row's combination, -1 where a level is new, and its product of numbers."""
        cells, size, slope = np.zeros(1, dtype=np.intp), 1, None
        for node, value, known in zip(nodes, values, levels, strict=False):
            if known is None:
                slope = numbers(node, value) * (1.0 if slope is None else slope)
            else:
                codes = _matched(node, value, known)[1]
                cells = np.where((cells < 0) | (codes < 0), -1, cells + size * codes)
                size *= len(known)
        return cells if slope is None else np.broadcast_to(cells, slope.shape), slope

    def group_codes(self, cells: Integers) -> Integers:
        """Number the rows' groups. A new one comes last, has no column, and so has no effect."""
        codes = self.cells.searchsorted(cells)
        codes[self.cells.take(codes, mode="clip") != cells] = len(self.cells)
        return codes

    def blocks(self, values: Sequence[Value], n_rows: int) -> list[Block]:
        with naming(self.label):
            cells, slope = self.read(self.inputs, values, self.levels)
            width, scale = len(self.cells), None if slope is None else slope / self.unit
            kind = GroupBlock if width >= SWEPT_WIDTH else IndicatorBlock
            return self.multiplied(
                [group_block(self.group_codes(cells), scale, width, kind)], values
            )


def group_block(
    codes: Integers, scale: Floats | None, count: int, kind: type[IndicatorBlock]
) -> IndicatorBlock:
    """The columns of one random effect in `count` groups."""
    return kind(codes=codes, scale=scale, n_levels=count + 1, levels=np.arange(count))


@dataclass(frozen=True, eq=False, kw_only=True)
class TimeVarying(Repeated):
    """A covariate, held as `by`, whose coefficient is a spline in time.

    `blocks` needs one value beyond those of `inputs`: the rows' times, or the response.
    """

    basis: CurveBasis
    by: By

    varies_in_time = True

    def blocks(self, values: Sequence[Value], n_rows: int) -> list[Block]:
        with naming(self.label):
            if len(values) < 2:
                raise GamformulaError(
                    "the effect depends on time, so new rows need the columns of the response."
                )
            when = values[1].time if isinstance(values[1], Surv) else values[1]
            times, codes = np.unique(numbers(self.inputs[0], when), return_inverse=True)
            table = np.ones((len(times), self.penalties.shape[1]))
            table[:, 1:] = self.basis.functions(self.basis.axis(times)).T
            return self.by.applied([TimeBlock(codes=codes, table=table, times=times)], values[0])
