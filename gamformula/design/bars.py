"""Random-effect terms such as (x | g): a few columns, repeated for each group."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.blocks import Block, GroupBlock
from gamformula.design.factors import as_factor, crossed, on_levels, without_unused
from gamformula.design.matrix import Design
from gamformula.design.parametric import ParametricTerm, learn_parametric
from gamformula.design.smooth_columns import naming
from gamformula.design.term import RandomColumns
from gamformula.design.values import Factor
from gamformula.errors import GamformulaError
from gamformula.formula.nodes import Bar, Node
from gamformula.formula.terms import parse_formula
from gamformula.lazy import cached_property

# A term with k effects has k (k + 1) / 2 variances and covariances.
MOST_EFFECTS = 20


def _groups(values: Sequence[Any]) -> Factor:
    factors = [as_factor(value) for value in values]
    return factors[0] if len(factors) == 1 else crossed(factors, ":")


@dataclass(frozen=True, eq=False)
class BarTerm:
    """A bar that has learnt its groups. Its columns are each effect in all groups in turn.

    Attributes
    ----------
    intercept, slopes
        What varies between the groups.
    levels
        The labels of the groups.
    """

    bar: Bar
    intercept: bool
    slopes: tuple[ParametricTerm, ...]
    levels: Sequence[str]
    affixes: tuple[str, str] = ("", "")

    varies_in_time = False
    smoothed = ()
    smooths = ()

    @property
    def label(self) -> str:
        return self.bar.label.join(self.affixes)

    @property
    def inputs(self) -> tuple[Node, ...]:
        return self.bar.children

    @property
    def random(self) -> tuple[RandomColumns, ...]:
        return (RandomColumns(self.label, 0, self.bar.grouping, self.effects, self.levels),)

    @cached_property
    def effects(self) -> tuple[str, ...]:
        """The labels of the effects of one group."""
        names = tuple(name for term in self.slopes for name in term.names)
        names = ("(Intercept)", *names) if self.intercept else names
        return tuple(name.join(self.affixes) for name in names)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Each effect's label, once for each group: there may be too many to name singly."""
        labels = (f"{effect}|{self.bar.grouping}" for effect in self.effects)
        return sum(((label,) * len(self.levels) for label in labels), ())

    def blocks(self, values: Sequence[Any], n_rows: int) -> list[Block]:
        with naming(self.label):
            groups = _groups(values[len(self.bar.variables) :])
            codes = on_levels(groups, self.levels).codes
            return self.in_groups(np.where(codes < 0, len(self.levels), codes), values)

    def in_groups(self, codes: Integers, values: Sequence[Any]) -> list[Block]:
        """Make the columns, given each row's group. One past the last code is a new group."""
        count = len(self.levels)
        return [
            GroupBlock(
                codes=codes, scale=scale, n_levels=count + 1, levels=np.arange(count), of_bar=True
            )
            for scale in self._scales(dict(zip(self.inputs, values, strict=True)), len(codes))
        ]

    def _scales(self, values: Mapping[Node, Any], n_rows: int) -> Iterator[Floats | None]:
        if self.intercept:
            yield None
        for term in self.slopes:
            blocks = term.blocks([values[node] for node in term.inputs], n_rows)
            yield from Design.of_blocks(blocks, n_rows).dense().T


def learn_bar(bar: Bar, values: Mapping[str, Any]) -> tuple[BarTerm, list[Block]]:
    """Learn a bar from the values of its expressions, by label, on the fitted rows."""
    with naming(bar.label):
        effects = parse_formula(f"~{bar.effects}")
        given = zip(effects.terms, effects.contrasted, strict=True)
        slopes = learn_parametric(given, values, effects.intercept)
        if (count := sum(term.width for term in slopes)) > MOST_EFFECTS:
            raise GamformulaError(
                f"{count:,} effects vary between the groups, and the limit is {MOST_EFFECTS}. The "
                "groups go after the bar; for an effect of each level of f, write (1 | g:f)."
            )
        groups = without_unused(_groups([values[node.label] for node in bar.groups]))
        term = BarTerm(bar, effects.intercept, tuple(slopes), groups.levels)
        return term, term.in_groups(groups.codes, [values[node.label] for node in term.inputs])
