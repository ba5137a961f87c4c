"""What a formula expression evaluates to."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

from gamformula.arrays import Flags, Floats, Integers


@dataclass(frozen=True, eq=False)
class Matrix:
    """Several numeric columns, shape (k, rows), with the suffixes of their labels."""

    values: Floats
    names: tuple[str, ...]

    @property
    def levels(self) -> tuple[str, ...]:
        """A name for every column, where each counts the subjects at one level."""
        return tuple(name or str(j) for j, name in enumerate(self.names, 1))


@dataclass(frozen=True, eq=False)
class Contrasts:
    """How a factor is to be coded: by a named scheme, or by a matrix with a row for each level.

    `base` is the reference level of treatment contrasts, counted from 1; `count` keeps only the
    first few columns.
    """

    scheme: str | Matrix | None = None
    base: int = 1
    count: int | None = None


@dataclass(frozen=True, eq=False)
class Factor:
    """A categorical variable. `codes` (dtype intp) index `levels`; -1 is missing.

    Text and logical values are held in this way too, and `kind` tells them apart. `levels` is a
    tuple, unless there are so many that they are written only when read.
    """

    codes: Integers
    levels: Sequence[str]
    ordered: bool = False
    kind: Literal["factor", "text", "logical"] = "factor"
    contrasts: Contrasts | None = None


@dataclass(frozen=True, eq=False)
class Dates:
    """Dates, as days since 1970 in UTC. In arithmetic they count as those numbers.

    `local` is the same count by the clock of their time zone, if they have one.
    """

    days: Floats
    local: Floats | None = None

    @property
    def calendar(self) -> Floats:
        """The days that a calendar on the spot would show."""
        return self.days if self.local is None else self.local


@dataclass(frozen=True, eq=False)
class Surv:
    """A censored time.

    Attributes
    ----------
    time
        The time of the event or of censoring; the lower end of an interval.
    status
        1 for an event, 0 if censored on the right, 2 on the left, 3 in an interval. NaN is missing.
    start
        The time of entry, where `kind` is "counting".
    upper
        The upper end of the intervals (status 3), where `kind` is "interval".
    levels, cause
        If the event is a factor: its levels, of which the first is censoring, and each row's
        position among them. `status` is then 1 for an event of any kind.
    """

    kind: Literal["right", "left", "counting", "interval"]
    time: Floats
    status: Floats
    start: Floats | None = None
    upper: Floats | None = None
    levels: tuple[str, ...] = ()
    cause: Floats | None = None


Value: TypeAlias = Floats | Flags | Factor | Matrix | Surv
"""A variable as terms and models receive it."""

Operand: TypeAlias = Floats | Integers | Dates | Factor | Matrix | Surv
"""A value inside an expression.

Until arithmetic makes them float64, integers stay exact, since they may be long identifiers, and
float32 stays float32, so that its 0.1 equals the 0.1 of a formula.
"""
