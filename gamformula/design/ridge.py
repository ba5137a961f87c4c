"""`ridge()`: ordinary columns whose coefficients are shrunk towards zero."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.blocks import Block, DenseBlock
from gamformula.design.parametric import Coding
from gamformula.design.smooth_request import Learnt, Request
from gamformula.design.term import Smooth
from gamformula.design.values import Value
from gamformula.errors import GamformulaError
from gamformula.formula.nodes import Node
from gamformula.lazy import cached_property


@dataclass(frozen=True, eq=False)
class RidgeTerm:
    """The columns of some variables side by side. The penalty is theta times `variances`."""

    label: str
    codings: tuple[Coding, ...]
    variances: Floats
    theta: float | None = None
    df: float | None = None
    affixes: tuple[str, str] = ("", "")

    varies_in_time = False
    smoothed = ()
    random = ()

    @cached_property
    def names(self) -> tuple[str, ...]:
        own = (name for coding in self.codings for name in coding.names())
        return tuple(f"ridge({name})".join(self.affixes) for name in own)

    @property
    def inputs(self) -> tuple[Node, ...]:
        return tuple(coding.node for coding in self.codings)

    @cached_property
    def smooths(self) -> tuple[Smooth, ...]:
        sp = None if self.theta is None else np.array([self.theta])
        penalties = self.variances[None]
        return (
            Smooth(self.label, 0, penalties.size, penalties, self.df, sp=sp, has_coefficients=True),
        )

    def blocks(self, values: Sequence[Value], n_rows: int) -> list[Block]:
        return [coding.block(value) for coding, value in zip(self.codings, values, strict=True)]


def _variances(block: Block, rows: Floats) -> Floats:
    """Of a block's columns over the rows that are marked by ones."""
    count = rows.sum()
    if isinstance(block, DenseBlock):
        values = block.values[:, rows > 0]
        return np.where(np.ptp(values, axis=1) > 0, values.var(axis=1, ddof=1), 0)
    tallies = np.bincount(block.codes, rows, block.n_codes).astype(float)
    squares = block.self_product(tallies).diagonal() - block.collapse(tallies) ** 2 / count
    return np.where(squares > 1e-12 * count, squares, 0) / (count - 1)


def learn_ridge(request: Request) -> Learnt:
    """Code each variable as a plain term would be. A constant column has no penalty."""
    options, pairs = request.options, zip(request.variables, request.values, strict=True)
    if {"theta", "df"} <= options.given.keys():
        raise GamformulaError("give theta or df, not both.")
    codings = tuple(Coding.learn(node, value, contrasted=True) for node, value in pairs)
    term = RidgeTerm(request.call.label, codings, np.empty(0))
    blocks = term.blocks(request.values, request.n_rows)
    variances = np.concatenate([_variances(block, request.counted) for block in blocks])
    if not (count := np.count_nonzero(variances)):
        raise GamformulaError("no column varies in the fitted rows. Remove the term.")
    if not options.flags("scale", 1, default=True)[0]:
        variances = np.sign(variances)
    theta = df = None
    if "theta" in options.given:
        theta = 0.0 if options.several("theta", None) == [0] else options.number("theta", 1)
    if "df" in options.given:
        if (df := options.number("df", 1)) >= min(count, request.counted.sum() - 1):
            raise GamformulaError(
                f"df must be below the number of columns, {count:,}, and that of the rows less one."
            )
        df += len(variances) - count
    return replace(term, variances=variances, theta=theta, df=df), blocks
