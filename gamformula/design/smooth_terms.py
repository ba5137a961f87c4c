"""Smooth terms: recognising them in a formula, and learning them from the fitted rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import cast

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.blocks import Block, DenseBlock
from gamformula.design.smooth_bases import (
    Axis,
    Basis,
    CurveBasis,
    Lines,
    Margin,
    SurfaceBasis,
    TensorBasis,
)
from gamformula.design.smooth_columns import (
    By,
    RandomEffect,
    SmoothTerm,
    TimeVarying,
    naming,
    numbers,
    used_levels,
)
from gamformula.design.smooth_options import OPTIONS, Options, Shape, variables_of
from gamformula.design.term import Term
from gamformula.design.values import Factor, Surv, Value
from gamformula.errors import GamformulaError, listing, plural
from gamformula.formula.nodes import Call, Node
from gamformula.lazy import cached_property
from gamformula.smooths.grids import distinct_of, spread
from gamformula.smooths.local_regression import Kernel, LocalRegression
from gamformula.smooths.penalised import BUILDERS, Spline, smoothing_spline
from gamformula.smooths.running_lines import RunningLines, SuperSmoother
from gamformula.smooths.smoother import Smoother
from gamformula.smooths.splines import counted
from gamformula.smooths.thin_plate import default_order, n_polynomials

Learnt = tuple[Term, list[Block]]

_DEFAULT_DF = 4.0
_MOST_COLUMNS = 5000


def is_smooth(node: Node) -> bool:
    """Tell whether an expression is a smooth term. These names are reserved in a formula."""
    return isinstance(node, Call) and node.function in OPTIONS


def smooth_inputs(call: Call) -> tuple[Node, ...]:
    """List the expressions that a smooth reads from the data, with `by` last."""
    return variables_of(call) + tuple(node for name, node in call.keywords if name == "by")


def learn_smooth(
    call: Call,
    values: Sequence[Value],
    constant: Callable[[Node], object],
    weights: Floats | None,
    response: Value | None,
) -> Learnt:
    """Learn a smooth term from the values of `smooth_inputs` on the fitted rows."""
    with naming(call.label):
        request = _Request(call, values, Options.of(call, constant), weights, response)
        return _LEARNERS[call.function](request)


@dataclass(frozen=True, eq=False)
class _Request:
    call: Call
    values: Sequence[Value]
    options: Options
    weights: Floats | None
    response: Value | None

    @cached_property
    def variables(self) -> tuple[Node, ...]:
        return variables_of(self.call)

    @cached_property
    def x(self) -> list[Floats]:
        return list(map(numbers, self.variables, self.values))

    @cached_property
    def by(self) -> By | None:
        inputs, value = smooth_inputs(self.call), self.values[-1]
        if len(inputs) == len(self.variables):
            return None
        return By.of(inputs[-1], value, skip_first=isinstance(value, Factor) and value.ordered)

    def need_variables(self, least: int, most: int) -> None:
        if not least <= len(self.variables) <= most:
            side, count = ("most", most) if len(self.variables) > most else ("least", least)
            raise GamformulaError(
                f"this smooth takes at {side} {count} {plural(count, 'variable')}, not "
                f"{listing(node.label for node in self.variables)}. An option needs its name."
            )

    def sorted(self, which: int, least: float, remedy: str) -> tuple[Axis, Floats, Floats]:
        """Sort a variable onto its axis, and check that it has `least` distinct values."""
        x = self.x[which]
        carried = None if self.weights is None or self.weights.all() else x[self.weights > 0]
        return _sorted(self.variables[which].label, x, carried, least, remedy)

    def term(
        self,
        basis: Basis,
        df: float | None = None,
        smoother: Smoother | None = None,
        centred: bool = True,
    ) -> Learnt:
        """Centre a basis, or give it a constant if a number multiplies it."""
        n_rows, raw, penalties = len(self.x[0]), basis.blocks(self.x), basis.penalties
        means = np.zeros(penalties.shape[1])
        if centred and self.by and self.by.levels is None:
            penalties, df = np.pad(penalties, ((0, 0), (1, 0))), df and df + 1
        elif centred:
            means = np.concatenate([_sums(block, n_rows) for block in raw]) / n_rows
        term = SmoothTerm(
            label=self.call.label,
            inputs=smooth_inputs(self.call),
            penalties=penalties,
            by=self.by,
            df=df,
            smoother=smoother,
            basis=basis,
            means=means,
        )
        return term, term.finished(raw, self.values, n_rows)


def _sums(block: Block, n_rows: int) -> Floats:
    if isinstance(block, DenseBlock):
        return np.asarray(block.values.sum(axis=1))
    return block.rmatvec(np.ones(n_rows))


def _sorted(
    name: str, x: Floats, carried: Floats | None, least: float, remedy: str
) -> tuple[Axis, Floats, Floats]:
    ordered, axis = np.sort(x), Axis(0.0, 1.0)
    if len(x) and ordered[0] < ordered[-1]:
        axis = Axis.of(ordered)
    ordered = axis(ordered)
    distinct = distinct_of(ordered)
    count = len(distinct if carried is None else np.unique(carried))
    if count < least:
        raise GamformulaError(
            f"{name} has {count} distinct {plural(count, 'value')}, and this smooth needs "
            f"at least {np.ceil(least):.0f}. {remedy}"
        )
    return axis, ordered, distinct


def _spline_of_df(
    axis: Axis, ordered: Floats, distinct: Floats, knots: Floats, df: float
) -> CurveBasis:
    if df == 1:
        return CurveBasis.line(axis)
    # With a parameter for every value the spline interpolates, and needs no penalty.
    saturated = df == len(knots) - 1
    return CurveBasis.of(smoothing_spline(knots, df), axis, ordered, distinct, df, saturated)


def _s(request: _Request) -> Learnt:
    options = request.options
    if "smoother" in options.given:
        options.allow(["smoother"], "with smoother=")
        smoother = options.given["smoother"]
        if isinstance(smoother, type) or not callable(getattr(smoother, "smooth", None)):
            raise GamformulaError(
                "smoother must be an object with a method smooth(x, y, weights); see gf.Smoother."
            )
        return _with_smoother(request, cast(Smoother, smoother), most=2)
    if "df" in options.given:
        options.allow(["df"], "with df=, which asks for a cubic smoothing spline")
        request.need_variables(1, 1)
        df = options.number("df", _DEFAULT_DF, least=1)
        axis, ordered, distinct = request.sorted(0, df + 1, "Lower df, or use factor().")
        return request.term(_spline_of_df(axis, ordered, distinct, distinct, df), df)
    (kind,) = options.kinds("tp", [*BUILDERS, "re"], 1)
    if kind == "re":
        return _random_effect(request)
    cyclic = ["knots"] if kind == "cc" else []
    options.allow(["k", "bs", "m", "fx", *cyclic], f'with bs = "{kind}"')
    (fixed,), (k,) = options.flags("fx", 1), options.each("k", None, 1)
    if len(request.variables) > 1:
        if kind != "tp":
            raise GamformulaError(f'bs = "{kind}" takes one variable. For several, use te().')
        return request.term(_surface(request, k, fixed))
    shape = Shape.of(kind, k, 10, options.several("m", None))
    if kind == "tp" and k in (None, -1):
        shape = replace(shape, k=shape.orders[0] + 8)
    spline, axis, ordered, distinct = _spline(request, 0, shape)
    return request.term(CurveBasis.of(spline, axis, ordered, distinct, shape.k, fixed))


def _spline(request: _Request, which: int, shape: Shape) -> tuple[Spline, Axis, Floats, Floats]:
    _limit(shape.k)
    # The knots of P-splines do not stand on the data, so the penalty can make up for few values.
    least = max(shape.orders[-1] + 1, 3) if shape.kind == "ps" else shape.k
    axis, ordered, distinct = request.sorted(which, least, "Lower k, or use factor().")
    knots = distinct
    if "knots" in request.options.given:
        given = request.options.several("knots", None)
        if len(given) != 2 or not all(isinstance(end, float | int) for end in given):
            raise GamformulaError("knots must be the two ends of the period, as in c(0, 24).")
        ends = axis(np.array(given, dtype=float))
        if not (np.isfinite(ends).all() and ends[0] <= distinct[0] and distinct[-1] <= ends[1]):
            raise GamformulaError("knots, the two ends of the period, must enclose the data.")
        knots = np.union1d(distinct, ends)
    return BUILDERS[shape.kind](knots, shape.k, shape.orders), axis, ordered, distinct


def _limit(width: int) -> None:
    if width > _MOST_COLUMNS:
        raise GamformulaError(f"a basis of {width:,} functions is too large. Lower k.")


def _surface(request: _Request, k: object, fixed: bool) -> Basis:
    count = len(request.variables)
    (order,) = request.options.each("m", default_order(count), 1)
    order = counted("m", order, count // 2 + 1)
    n_free = n_polynomials(count, order)
    size = n_free + (27 if count == 2 else 100) if k in (None, -1) else counted("k", k, n_free + 1)
    _limit(size)
    for which in range(count):
        request.sorted(which, 2, "Leave it out of the surface.")
    x = np.array(request.x)[:, np.lexsort(request.x)]
    points = x[:, np.append(True, (x[:, 1:] != x[:, :-1]).any(axis=0))]
    if points.shape[1] < size:
        raise GamformulaError(
            f"the variables have {points.shape[1]} distinct combinations, fewer than k = {size}. "
            "Lower k."
        )
    return SurfaceBasis.of(points, size, order, fixed)


def _tensor(request: _Request) -> Learnt:
    options, count = request.options, len(request.variables)
    whole = request.call.function == "te"
    kinds = options.kinds("cr", BUILDERS, count)
    sizes, orders = options.each("k", None, count), options.each("m", None, count)
    shapes = [Shape.of(kind, k, 5, [m]) for kind, k, m in zip(kinds, sizes, orders, strict=True)]
    _limit(prod(shape.k for shape in shapes))
    margins = []
    for which, shape in enumerate(shapes):
        spline, axis, ordered, _ = _spline(request, which, shape)
        margins.append(Margin.of(spline, axis, None if whole else ordered))
    basis = TensorBasis.of(margins, options.flags("fx", count), constant=whole)
    return request.term(basis, centred=whole or request.by is None)


def _random_effect(request: _Request) -> Learnt:
    request.options.allow(["bs"], 'with bs = "re"')
    values = request.values[: len(request.variables)]
    levels = tuple(map(used_levels, values))
    if prod(len(known) for known in levels if known) >= 2**62:
        raise GamformulaError("the factors have too many combinations. Join them into one.")
    cells, slope = RandomEffect.read(request.variables, values, levels)
    used = np.unique(cells)
    term = RandomEffect(
        label=request.call.label,
        inputs=smooth_inputs(request.call),
        penalties=np.ones((1, len(used))),
        by=request.by,
        levels=levels,
        cells=used,
        unit=1.0 if slope is None else float(abs(slope).mean()) or 1.0,
    )
    return term, term.blocks(request.values, len(cells))


def _time_varying(request: _Request) -> Learnt:
    response = request.response
    if not isinstance(response, Surv):
        raise GamformulaError("a coefficient can vary in time only in coxph().")
    df = request.options.number("df", _DEFAULT_DF, least=1)
    events = response.status == 1
    if request.weights is not None:
        events &= request.weights > 0
    axis, ordered, distinct = _sorted(
        "the time of events", response.time[events], None, df + 1, "Lower df."
    )
    # The table has a row for every time, so with very many times it is kept narrow.
    knots = distinct if len(distinct) <= 5000 else spread(distinct, max(24, int(4 * df)))
    basis = replace(_spline_of_df(axis, ordered, distinct, knots, df), edges=None)
    term = TimeVarying(
        label=request.call.label,
        inputs=request.variables,
        penalties=np.pad(basis.penalties, ((0, 0), (1, 0))),
        by=By.of(request.variables[0], request.values[0], skip_first=True),
        df=df + 1,
        basis=basis,
    )
    return term, term.blocks([request.values[0], response], len(events))


def _with_smoother(request: _Request, smoother: Smoother, most: int = 1) -> Learnt:
    request.need_variables(1, most)
    if request.by:
        raise GamformulaError("by= cannot be used with smoother=.")
    for which in range(len(request.variables)):
        request.sorted(which, 3, "Enter it as a plain term.")
    if len(request.variables) > 1 and abs(np.atleast_2d(np.corrcoef(request.x))[0, 1]) > 1 - 1e-10:
        raise GamformulaError("the variables are collinear, so they span no surface.")
    return request.term(Lines(np.empty((0, len(request.variables)))), smoother=smoother)


def _lo(request: _Request) -> Learnt:
    (degree,) = request.options.each("degree", 1, 1)
    if degree not in (1, 2):
        raise GamformulaError(f"degree must be 1 or 2, not {degree!r:.60}.")
    smoother = LocalRegression(request.options.number("span", 0.5), 1 if degree == 1 else 2)
    return _with_smoother(request, smoother, most=2)


def _kern(request: _Request) -> Learnt:
    x = request.x[0]
    normal_reference = 1.06 * float(x.std()) * len(x) ** -0.2 or 1.0
    return _with_smoother(request, Kernel(request.options.number("bandwidth", normal_reference)))


_LEARNERS: dict[str, Callable[[_Request], Learnt]] = {
    "s": _s,
    "te": _tensor,
    "ti": _tensor,
    "tv": _time_varying,
    "lo": _lo,
    "rl": lambda request: _with_smoother(
        request, RunningLines(request.options.number("span", 0.5))
    ),
    "kern": _kern,
    "supsmu": lambda request: _with_smoother(request, SuperSmoother()),
}
