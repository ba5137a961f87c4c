"""A curve for each group: random ones (`bs="fs"`), and departures that sum to zero (`bs="sz"`)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.blocks import Block, GroupBlock, TableBlock
from gamformula.design.matrix import Design
from gamformula.design.smooth_bases import Basis, level_contrasts
from gamformula.design.smooth_columns import (
    RandomEffect,
    Repeated,
    codes_among,
    group_block,
    naming,
    numbers,
)
from gamformula.design.term import RandomColumns
from gamformula.design.values import Value
from gamformula.formula.nodes import Node
from gamformula.lazy import cached_property


def _functions(
    term: "RandomCurves | Departures", values: Sequence[Value], n_rows: int
) -> list[Floats]:
    """The constant, and each function of the basis."""
    variables = zip(term.inputs, values, term.levels, strict=False)
    x = [numbers(node, value) for node, value, known in variables if known is None]
    return [np.ones(n_rows), *Design.of_blocks(term.basis.blocks(x), n_rows).dense().T]


def _numeric(term: "RandomCurves | Departures") -> tuple[Node, ...]:
    return tuple(node for node, known in zip(term.inputs, term.levels, strict=False) if not known)


@dataclass(frozen=True, eq=False, kw_only=True)
class RandomCurves(RandomEffect):
    """Each function of a basis is a random slope. The columns are each one in all groups in turn.

    The bends share a variance; the constant and each unpenalised function have their own.
    """

    basis: Basis

    @property
    def smoothed(self) -> tuple[Node, ...]:
        return _numeric(self)

    @cached_property
    def random(self) -> tuple[RandomColumns, ...]:
        rough = self.basis.penalties.any(axis=0)
        effects = ["(Intercept)", *(f"trend {j + 1}" for j in range(int((~rough).sum())))]
        effects += [f"bend {j + 1}" for j in range(int(rough.sum()))]
        named = tuple(effect.join(self.affixes) for effect in effects)
        grouping, levels = self.groups
        unit = self.by.unit if self.by else 1.0
        return tuple(
            RandomColumns(one.label, one.first, grouping, named, levels, unit)
            for one in self.smooths
        )

    def blocks(self, values: Sequence[Value], n_rows: int) -> list[Block]:
        with naming(self.label):
            codes = self.group_codes(self.read(self.inputs, values, self.levels)[0])
            own: list[Block] = [
                group_block(codes, function, len(self.cells), GroupBlock)
                for function in _functions(self, values, n_rows)
            ]
            return self.multiplied(own, values)


@dataclass(frozen=True, eq=False, kw_only=True)
class Departures(Repeated):
    """Curves that sum to zero over the levels of each factor: functions times contrasts.

    `levels` are those of each variable; None for a number.
    """

    basis: Basis
    levels: tuple[tuple[str, ...] | None, ...]

    @property
    def smoothed(self) -> tuple[Node, ...]:
        return _numeric(self)

    def blocks(self, values: Sequence[Value], n_rows: int) -> list[Block]:
        with naming(self.label):
            codes, tables = np.zeros(n_rows, dtype=np.intp), []
            for node, value, known in zip(self.inputs, values, self.levels, strict=False):
                if known:
                    codes = codes * len(known) + codes_among(node, value, known)
                    tables.append(level_contrasts(len(known))[1:].T)
            table = reduce(np.kron, tables)
            own: list[Block] = [
                TableBlock(codes=codes, table=table, scale=function)
                for function in _functions(self, values, n_rows)
            ]
            return self.multiplied(own, values)
