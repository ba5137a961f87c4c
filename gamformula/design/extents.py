"""Where a variable lay in the fitted rows: enough to lay a grid over it, or to hold it fixed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from gamformula.arrays import Floats
from gamformula.design.operands import column_of_numbers
from gamformula.design.values import Dates, Factor, Operand, Value

_GLANCE = 1000


def positions_of(value: Operand) -> Floats:
    """Place a variable along an axis: a number as it is, a date in days, a factor by its codes."""
    if isinstance(value, Factor):
        return np.where(value.codes < 0, np.nan, value.codes)
    return column_of_numbers(value)


@dataclass(frozen=True, eq=False)
class Extent:
    """A summary of one variable, in the terms of `positions_of`.

    Of a discrete variable, `marks` are all the positions that occur and `typical` is the commonest.
    Of any other, they are the ends and the quartiles, and the median.
    """

    name: str
    kind: Literal["number", "count", "date", "logical", "factor"]
    discrete: bool
    marks: Floats
    typical: float
    levels: Sequence[str] = ()

    @classmethod
    def of(cls, name: str, value: Operand, most_levels: int = 2, mean: bool = False) -> "Extent":
        """Summarise a variable. A number is discrete if it takes up to `most_levels` values.

        With `mean`, any other has its mean as typical and only its ends as marks, which is quicker.
        """
        if isinstance(value, Factor):
            counts = np.bincount(value.codes + 1, minlength=2)[1:]
            kind: Any = "logical" if value.kind == "logical" else "factor"
            seen = np.flatnonzero(counts).astype(float) if counts.any() else np.zeros(1)
            return cls(name, kind, True, seen, float(counts.argmax()), value.levels)
        x = positions_of(value)
        if not (finite := np.isfinite(x)).all():
            x = x[finite] if finite.any() else np.zeros(1)
        # The first rows nearly always show that a variable is neither whole nor discrete.
        is_whole = all((part == part.round()).all() for part in (x[:_GLANCE], x))
        kind = "date" if isinstance(value, Dates) else "count" if is_whole else "number"
        if len(np.unique(x[:_GLANCE])) <= most_levels:
            distinct, counts = np.unique(x, return_counts=True)
            if len(distinct) <= most_levels:
                return cls(name, kind, True, distinct, float(distinct[counts.argmax()]))
        if mean:
            return cls(name, kind, False, np.array([x.min(), x.max()]), float(x.mean()))
        marks = np.quantile(x, [0, 0.25, 0.5, 0.75, 1])
        return cls(name, kind, False, marks, float(marks[2]))

    def grid(self, size: int, whole: bool = False) -> Floats:
        """Give every level, or `size` even steps. With `whole`, counts and days stay whole."""
        if self.discrete:
            return self.marks
        steps = np.linspace(self.marks[0], self.marks[-1], size)
        rounds = self.kind == "count" or (self.kind == "date" and steps[-1] - steps[0] >= size)
        return np.unique(steps.round()) if whole and rounds else steps

    def at_quartiles(self) -> "Extent":
        """Make a continuous variable discrete, with its three quartiles as its values."""
        if self.discrete:
            return self
        return replace(self, discrete=True, marks=np.unique(self.marks[1:4]))

    def labels(self, positions: Floats) -> list[str]:
        if self.kind == "date":
            return [str(moment).removesuffix(" 00:00:00") for moment in self.column(positions)]
        if self.levels:
            return [self.levels[int(code)] for code in positions]
        return [f"{x:.10g}" if x.is_integer() else f"{x:.6g}" for x in positions.tolist()]

    def value(self, positions: Floats) -> Value:
        """Make what a term reads from some positions."""
        if self.kind == "factor":
            return Factor(positions.astype(np.intp), self.levels)
        return positions > 0 if self.kind == "logical" else positions

    def column(self, positions: Floats) -> Any:
        """Make a column of a frame from some positions."""
        if self.kind == "factor":
            return pd.Categorical.from_codes(positions.astype(np.intp), pd.Index(list(self.levels)))
        if self.kind == "date":
            return pd.to_datetime(positions, unit="D").round("s")
        return self.value(positions)
