"""What every learnt term offers to the design."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from gamformula.arrays import Floats
from gamformula.design.blocks import Block
from gamformula.design.values import Value
from gamformula.formula.nodes import Node
from gamformula.smooths.smoother import Smoother


@dataclass(frozen=True, eq=False)
class Smooth:
    """One smooth function within a term. A term with a factor `by` has one for each level.

    Attributes
    ----------
    first, width
        Its columns within the term. The unpenalised ones come first.
    penalties : (m, width)
        The diagonals of its m penalties: every basis is rotated so that its penalties are diagonal.
        A smooth with no penalised column has m = 0.
    df
        The degrees of freedom asked for, or None where smoothness is chosen from the data.
    smoother
        For a smooth with no basis: what fits its nonlinear part. Its columns are its linear part.
    sp, id
        As `given` and `id` of a `Penalty`.
    shape
        Rows whose products with its coefficients may not be negative.
    has_coefficients
        Whether its coefficients are reported, as those of `ridge()` are.
    log_volume
        The log-determinant of its unpenalised functions' products, in mgcv's parameters.
    """

    label: str
    first: int
    width: int
    penalties: Floats
    df: float | None = None
    smoother: Smoother | None = None
    sp: Floats | None = None
    id: str | None = None
    shape: Floats | None = None
    has_coefficients: bool = False
    log_volume: float = 0.0


@dataclass(frozen=True, eq=False)
class RandomColumns:
    """Random effects within a term: from its column `first`, each effect in all groups in turn.

    Attributes
    ----------
    label
        That of the bar, or of the smooth whose penalty gives their variance.
    grouping, levels
        The name of the grouping factor, and the labels of its groups.
    unit
        What a slope's covariate was divided by.
    """

    label: str
    first: int
    grouping: str
    effects: tuple[str, ...]
    levels: Sequence[str]
    unit: float = 1.0


class Term(Protocol):
    """A term that has learnt from the fitted rows. A frozen dataclass of plain data.

    Its field `affixes` holds what stands before and after its labels, to name its linear predictor.
    """

    @property
    def label(self) -> str:
        """The term as the formula labels it."""

    @property
    def names(self) -> tuple[str, ...]:
        """The labels of its columns."""

    @property
    def inputs(self) -> tuple[Node, ...]:
        """The expressions that it reads: `log(x)` for `s(log(x), 4)`."""

    @property
    def smooths(self) -> tuple[Smooth, ...]:
        """Its smooth functions; none for a parametric term."""

    @property
    def random(self) -> tuple[RandomColumns, ...]:
        """Its random effects. Their blocks mark a new group by their last code."""

    @property
    def varies_in_time(self) -> bool:
        """Whether its columns depend on the time, which `blocks` then takes after `inputs`."""

    @property
    def smoothed(self) -> tuple[Node, ...]:
        """The numeric inputs of which it is a smooth function."""

    def blocks(self, values: Sequence[Value], n_rows: int) -> list[Block]:
        """Make its columns from the values of `inputs`, on rows where none is missing."""
