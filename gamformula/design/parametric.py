"""Parametric terms: numbers, factors and their interactions, coded as R codes them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from math import prod

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.blocks import Block, CodedBlock, DenseBlock, IndicatorBlock, TableBlock
from gamformula.design.contrasts import contrast_matrix, dummy_levels
from gamformula.design.factors import as_factor, on_fitted_levels
from gamformula.design.operands import numbers
from gamformula.design.term import Smooth
from gamformula.design.values import Contrasts, Factor, Matrix, Surv, Value
from gamformula.errors import GamformulaError
from gamformula.formula.nodes import Group, Node
from gamformula.formula.terms import FormulaTerm
from gamformula.lazy import cached_property

# Past this size, contrasts in an interaction multiply the dummies row by row.
_LARGEST_TABLE = 1_000_000


@dataclass(frozen=True, eq=False)
class Coding:
    """How one variable of a term becomes columns.

    Attributes
    ----------
    suffixes
        What follows the variable's label in each column's name, unless the columns are dummies.
    levels
        A factor's levels; None for numbers.
    dummies
        The levels that have a dummy.
    table : (levels, columns)
        The contrasts, where they are not dummies.
    """

    node: Node
    suffixes: tuple[str, ...] = ("",)
    levels: Sequence[str] | None = None
    dummies: Integers | None = None
    table: Floats | None = None

    @classmethod
    def learn(cls, node: Node, value: object, contrasted: bool) -> "Coding":
        """Code a variable on the fitted rows; a factor by its contrasts, or else by all dummies."""
        if isinstance(value, Surv):
            raise GamformulaError(f"{node.label} is a response, and belongs to the left of '~'.")
        if isinstance(value, Matrix) and len(value.names) != 1:
            return cls(node, value.names)
        if not isinstance(value, Factor):
            return cls(node)
        levels = value.levels
        if len(levels) < 2:
            raise GamformulaError(
                f"{node.label} has only one level, {levels[0]!r}, in the fitted rows, so its "
                "effect cannot be estimated. Remove it from the formula."
            )
        if not contrasted:
            return cls(node, (), levels, np.arange(len(levels)))
        contrasts = value.contrasts or Contrasts()
        if contrasts.scheme is None:
            scheme = "poly" if value.ordered else "treatment"
            contrasts = Contrasts(scheme, contrasts.base, contrasts.count)
        try:
            if (dummies := dummy_levels(contrasts, len(levels))) is not None:
                return cls(node, (), levels, dummies)
            matrix = contrast_matrix(contrasts, levels)
        except GamformulaError as error:
            raise GamformulaError(f"In {node.label}: {error}") from None
        return cls(node, matrix.names, levels, table=matrix.values.T.copy())

    @property
    def width(self) -> int:
        return len(self.suffixes if self.dummies is None else self.dummies)

    def names(self) -> list[str]:
        """The labels of its columns. As in R, `(x > 0)` loses its brackets there."""
        label = (self.node.inner if isinstance(self.node, Group) else self.node).label
        if self.levels is None or self.dummies is None:
            return [label + suffix for suffix in self.suffixes]
        levels = tuple(self.levels)
        return [label + levels[at] for at in self.dummies.tolist()]

    def block(self, value: object) -> Block:
        """Its own columns. Dense ones may share memory with `value`."""
        label = self.node.label
        if self.levels is None:
            try:
                found = numbers(value)
            except GamformulaError as error:
                raise GamformulaError(f"In {label}: {error}") from None
            found = found[None] if found.ndim == 1 else found
            if len(found) != self.width:
                raise GamformulaError(
                    f"{label} had {self.width} columns in the fit, and now has {len(found)}."
                )
            return DenseBlock(found)
        codes = on_fitted_levels(as_factor(value), self.levels, label).codes
        if self.table is not None:
            return TableBlock(codes=codes, table=self.table)
        assert self.dummies is not None
        return IndicatorBlock(codes=codes, n_levels=len(self.levels), levels=self.dummies)


def _table(block: CodedBlock) -> Floats:
    return replace(block, codes=np.arange(block.n_codes)).dense().T


def _cross(fast: CodedBlock, slow: CodedBlock) -> CodedBlock:
    """Every product of a column of each, those of `fast` changing fastest."""
    codes = fast.codes + fast.n_codes * slow.codes
    if isinstance(fast, IndicatorBlock) and isinstance(slow, IndicatorBlock):
        levels = (fast.levels + fast.n_levels * slow.levels[:, None]).ravel()
        return IndicatorBlock(codes=codes, n_levels=fast.n_levels * slow.n_levels, levels=levels)
    return TableBlock(codes=codes, table=np.kron(_table(slow), _table(fast)))


def _products(fast: Floats, slow: Floats) -> Floats:
    return (slow[:, None] * fast).reshape(len(slow) * len(fast), fast.shape[1])


def _written(block: Block) -> Floats:
    return block.values if isinstance(block, DenseBlock) else block.dense()


@dataclass(frozen=True, eq=False)
class ParametricTerm:
    """Every product of one column from each variable, those of the first changing fastest."""

    label: str
    codings: tuple[Coding, ...]
    affixes: tuple[str, str] = ("", "")

    varies_in_time = False
    smoothed = ()
    random = ()

    @cached_property
    def names(self) -> tuple[str, ...]:
        names, *others = (coding.names() for coding in self.codings)
        for slower in others:
            names = [f"{name}:{added}" for added in slower for name in names]
        return tuple(name.join(self.affixes) for name in names)

    @property
    def inputs(self) -> tuple[Node, ...]:
        return tuple(coding.node for coding in self.codings)

    @property
    def smooths(self) -> tuple[Smooth, ...]:
        return ()

    @property
    def width(self) -> int:
        return prod(coding.width for coding in self.codings)

    @cached_property
    def coded(self) -> tuple[bool, ...]:
        """Which variables share the term's integer codes. The others multiply it row by row."""
        chosen = [coding.levels is not None for coding in self.codings]
        if len(chosen) == 1:
            return tuple(chosen)
        # Codes for cells that have no column cost memory too: (2 levels)^30 has one column.
        while sum(chosen) > 1:
            factors = [c for c, is_coded in zip(self.codings, chosen, strict=True) if is_coded]
            tables = [coding for coding in factors if coding.table is not None]
            size = prod(len(coding.levels or ()) for coding in factors)
            width = prod(coding.width for coding in factors)
            if size * width <= _LARGEST_TABLE if tables else size <= _LARGEST_TABLE + 4 * width:
                break
            chosen[self.codings.index(min(factors, key=lambda coding: coding.width))] = False
        return tuple(chosen)

    @property
    def n_written(self) -> int:
        """How many vectors of one number for each row the term costs."""
        return prod(c.width for c, coded in zip(self.codings, self.coded, strict=True) if not coded)

    @property
    def n_dummies(self) -> int:
        """The width of each of its blocks of dummies."""
        factors = [c for c, coded in zip(self.codings, self.coded, strict=True) if coded]
        if not factors or any(coding.dummies is None for coding in factors):
            return 0
        return prod(coding.width for coding in factors)

    @cached_property
    def order(self) -> Integers | None:
        """Where the columns of `compact_blocks` stand in the term; None if they are in order."""
        wide = [at for at, coding in enumerate(self.codings) if coding.width > 1]
        grouped = sorted(wide, key=lambda at: not self.coded[at])
        if grouped == wide:
            return None
        places = np.arange(self.width).reshape([self.codings[at].width for at in wide], order="F")
        return places.transpose([wide.index(at) for at in grouped]).ravel(order="F")

    def compact_blocks(self, values: Sequence[Value]) -> list[Block]:
        """One coded block for each numeric column that multiplies the factors."""
        own = [coding.block(value) for coding, value in zip(self.codings, values, strict=True)]
        if len(own) == 1:
            return own
        coded: list[CodedBlock] = []
        written: list[Floats] = []
        for block, is_coded in zip(own, self.coded, strict=True):
            if is_coded and isinstance(block, CodedBlock):
                coded.append(block)
            else:
                written.append(_written(block))
        if not written:
            return [reduce(_cross, coded)]
        scales = reduce(_products, written)
        if len(written) > 1 and not np.isfinite(scales).all():
            raise GamformulaError(f"The products in {self.label} overflow. Rescale its variables.")
        if not coded:
            return [DenseBlock(scales)]
        cells = reduce(_cross, coded)
        return [replace(cells, scale=scale.copy()) for scale in scales]

    def blocks(self, values: Sequence[Value], n_rows: int) -> list[Block]:
        compact = self.compact_blocks(values)
        if self.order is None:
            return compact
        dense = np.empty((self.width, n_rows))
        dense[self.order] = np.concatenate([_written(block) for block in compact])
        return [DenseBlock(dense)]


def learn_parametric(
    terms: Iterable[tuple[FormulaTerm, Sequence[bool]]],
    values: Mapping[str, object],
    has_constant: bool,
) -> list[ParametricTerm]:
    """Code terms, each given with which of its factors take contrasts.

    With no constant, the first factor stands in for it, with a dummy for every level.
    """
    learnt, stands_in = [], not has_constant
    for term, contrasts in terms:
        codings = []
        for node, contrasted in zip(term.variables, contrasts, strict=True):
            if stands_in and isinstance(values[node.label], Factor):
                stands_in = contrasted = False
            codings.append(Coding.learn(node, values[node.label], contrasted))
        learnt.append(ParametricTerm(term.label, tuple(codings)))
    return learnt
