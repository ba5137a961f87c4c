"""A smooth term as it was asked for, with the values from which its basis is to be learnt."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.blocks import Block, DenseBlock
from gamformula.design.smooth_bases import Axis, Basis
from gamformula.design.smooth_columns import By, SmoothTerm, matrix_columns, numbers, used_levels
from gamformula.design.smooth_options import (
    Options,
    smooth_inputs,
    smoothing_parameters,
    variables_of,
)
from gamformula.design.term import Term
from gamformula.design.values import Factor, Matrix, Value
from gamformula.errors import GamformulaError, listing, plural
from gamformula.formula.nodes import Call, Node
from gamformula.lazy import cached_property
from gamformula.smooths.grids import distinct_of
from gamformula.smooths.penalised import SHRINKING, apart_from_free, least_roughness
from gamformula.smooths.smoother import Smoother

Learnt = tuple[Term, list[Block]]


@dataclass(frozen=True, eq=False)
class Setting:
    """What all the smooths of a model share. `constant` evaluates an option."""

    constant: Callable[[Node], object]
    n_rows: int
    weights: Floats | None = None
    response: Value | None = None
    select: bool = False
    by_ml: bool = False
    knots: Mapping[str, Floats] = field(default_factory=dict)


def on_axis(name: str, x: Floats, least: float, remedy: str) -> tuple[Axis, Floats, Floats]:
    """Sort values onto their axis, and check that `least` of them are distinct: give those too."""
    ordered, axis = np.sort(x), Axis(0.0, 1.0)
    if len(x) and ordered[0] < ordered[-1]:
        axis = Axis.of(ordered)
    ordered = axis(ordered)
    if (count := len(distinct := distinct_of(ordered))) < least:
        raise GamformulaError(
            f"{name} has {count} distinct {plural(count, 'value')}, and this smooth needs "
            f"at least {np.ceil(least):.0f}. {remedy}"
        )
    return axis, ordered, distinct


@dataclass(frozen=True, eq=False)
class Request:
    """A call, with the values of its `smooth_inputs` on the fitted rows.

    `linked` are the requests of all the terms that have its `id`. They learn one basis, from all
    their values, so that a smoothing parameter means the same in each.
    """

    call: Call
    values: Sequence[Value]
    options: Options
    setting: Setting
    linked: Sequence["Request"] = ()

    @property
    def n_rows(self) -> int:
        return self.setting.n_rows

    @cached_property
    def counted(self) -> Floats:
        """One for each row of positive weight, and zero for the others."""
        weights = self.setting.weights
        return np.ones(self.n_rows) if weights is None else np.sign(weights)

    @cached_property
    def variables(self) -> tuple[Node, ...]:
        return variables_of(self.call)

    @cached_property
    def levels(self) -> tuple[tuple[str, ...] | None, ...]:
        """Those of each variable; None for a number."""
        return tuple(map(used_levels, self.values[: len(self.variables)]))

    @cached_property
    def columns(self) -> list[Sequence[Value]]:
        """The values, once for each column of any matrices."""
        return matrix_columns(self.values)

    def x(self, which: int) -> Floats:
        """All the values of a numeric variable that shape the basis."""
        parts = [
            numbers(one.variables[which], column[which])
            for one in self.linked or [self]
            for column in one.columns
        ]
        if self.setting.weights is not None:
            parts = [part[self.counted > 0] for part in parts]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def sorted(self, which: int, least: float, remedy: str) -> tuple[Axis, Floats, Floats]:
        """`on_axis`, for a variable."""
        return on_axis(self.variables[which].label, self.x(which), least, remedy)

    def knots(self, which: int) -> Floats | None:
        """Those that the term's option, or else the fit's keyword, gives for a variable."""
        if "knots" in self.options.given:
            return self.options.finite("knots")
        return self.setting.knots.get(self.variables[which].label)

    @cached_property
    def by(self) -> By | None:
        inputs, value = smooth_inputs(self.call), self.values[-1]
        if len(inputs) == len(self.variables):
            return None
        value = value.values.ravel() if isinstance(value, Matrix) else value
        by = By.of(inputs[-1], value, skip_first=isinstance(value, Factor) and value.ordered)
        return replace(by, unit=1.0) if self.options.id else by

    def need_variables(self, least: int, most: int) -> None:
        if not least <= len(self.variables) <= most:
            side, count = ("most", most) if len(self.variables) > most else ("least", least)
            raise GamformulaError(
                f"this smooth takes at {side} {count} {plural(count, 'variable')}, not "
                f"{listing(node.label for node in self.variables)}. An option needs its name."
            )

    def need_vectors(self) -> None:
        if len(self.columns) > 1:
            raise GamformulaError("this smooth takes no matrices. Use s() or te() with a spline.")

    def shared(self, penalties: Floats) -> dict[str, Any]:
        """The fields that every smooth term has."""
        sp, count = None, len(penalties)
        if not count and {"sp", "id"} & self.options.given.keys():
            raise GamformulaError("sp= and id= need a penalty, which fx = TRUE removes.")
        if "sp" in self.options.given:
            sp = smoothing_parameters(self.options.given["sp"])
            if len(sp) not in (count, count - self.setting.select):
                raise GamformulaError(f"sp needs {count} {plural(count, 'value')}, not {len(sp)}.")
            sp = np.append(sp, np.full(count - len(sp), np.nan))
        named = {"label": self.call.label, "inputs": smooth_inputs(self.call)}
        return named | {"penalties": penalties, "by": self.by, "sp": sp, "id": self.options.id}

    def _multipliers(self) -> list[Floats | float] | None:
        """What multiplies each column, if a constant in the smooth is the same in every row."""
        if self.by is None or self.by.levels is not None:
            return [1.0] * len(self.columns)
        each: list[Any] = [numbers(self.by.node, column[-1]) for column in self.columns]
        total = np.sum(each, axis=0)
        is_even = len(each) > 1 and np.ptp(total) < 1e-10 * np.abs(total).max()
        return each if is_even else None

    def _means(self, term: SmoothTerm, raw: list[Block] | None, by: list[Floats | float]) -> Floats:
        sums, total = np.zeros(len(term.means)), 0.0
        for column, multiplier in zip(self.columns, by, strict=True):
            weights = self.counted * multiplier
            sums += np.concatenate([_sums(block, weights) for block in raw or term.raw(column)])
            total += weights.sum()
        return sums / total

    def _at_point(self, term: SmoothTerm) -> Floats:
        point, count = self.options.finite("pc"), len(self.variables)
        if len(point) != count or any(term.levels):
            raise GamformulaError(f"pc needs a number for each variable: {count} of them.")
        blocks = term.basis.blocks(list(point[:, None]))
        return np.concatenate([_sums(block, np.ones(1)) for block in blocks])

    def term(
        self,
        basis: Basis,
        *,
        df: float | None = None,
        smoother: Smoother | None = None,
        centred: bool = True,
        parameters: Floats | None = None,
        shrinks: bool = False,
    ) -> Learnt:
        """Centre a basis, or give it a constant if a number multiplies it.

        `parameters` has, in rows, those by which mgcv writes the constant and each function.
        They say what "the straight part" of a curve is, for whatever treats it apart from the rest.
        """
        penalties, by = basis.penalties, self._multipliers()
        term = SmoothTerm(
            label=self.call.label,
            inputs=smooth_inputs(self.call),
            penalties=penalties,
            by=self.by,
            basis=basis,
            means=np.zeros(penalties.shape[1]),
            levels=self.levels if any(self.levels) else (),
        )
        raw = term.raw(self.values) if len(self.columns) == 1 else None
        means, volume = term.means, 0.0
        if "pc" in self.options.given:
            means = self._at_point(term)
        elif centred and by is not None:
            means = self._means(term, raw, by)
        elif centred:
            penalties, df = np.pad(penalties, ((0, 0), (1, 0))), df and df + 1
        shrinks = shrinks and len(penalties) > 0
        n_free, first = int((~penalties.any(axis=0)).sum()), penalties.shape[1] - len(means)
        if parameters is not None and n_free:
            least = (
                least_roughness(parameters, np.append(0, penalties[0, first:])) if shrinks else 0
            )
            parameters = parameters - np.append(0, means)[:, None] * parameters[0]
            mixing, sizes = apart_from_free(parameters[1 - first :], n_free)
            on_free = np.pad(sizes, (0, len(mixing) - n_free))
            if len(penalties) and (shrinks or self.setting.select or self.setting.by_ml):
                basis, raw = cast(Any, basis).combined(mixing[first:, first:]), None
                means = -mixing[1:, 0] if first else mixing @ means
            if shrinks:
                penalties = penalties + SHRINKING * least * on_free
            elif len(penalties) and self.setting.select:
                penalties = np.vstack([penalties, on_free / sizes.min()])
            else:
                volume = float(np.log(sizes / (self.by.unit if self.by else 1) ** 2).sum())
        term = replace(
            term,
            **self.shared(penalties),
            df=df,
            smoother=smoother,
            basis=basis,
            means=means,
            shapes=self.options.shapes,
            log_volume=volume,
        )
        if raw is None:
            return term, term.blocks(self.values, self.n_rows)
        return term, term.finished(raw, self.values, self.n_rows)


def _sums(block: Block, weights: Floats) -> Floats:
    return block.values @ weights if isinstance(block, DenseBlock) else block.rmatvec(weights)
