"""Learning each kind of smooth term from the fitted rows."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import starmap
from math import prod
from typing import cast

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.group_curves import Departures, RandomCurves
from gamformula.design.limits import MAX_BASIS, MAX_CELLS, MAX_COLUMNS
from gamformula.design.ridge import learn_ridge
from gamformula.design.smooth_bases import (
    AnyMargin,
    Axis,
    CurveBasis,
    LevelMargin,
    Lines,
    Margin,
    SurfaceBasis,
    SurfaceMargin,
    TensorBasis,
)
from gamformula.design.smooth_columns import By, RandomEffect, TimeVarying, naming
from gamformula.design.smooth_options import SHRINKAGE, Options, SplineKind
from gamformula.design.smooth_request import Learnt, Request, Setting, on_axis
from gamformula.design.term import Term
from gamformula.design.values import Factor, Surv, Value
from gamformula.errors import GamformulaError, Note, listing, one_of
from gamformula.formula.nodes import Call
from gamformula.room import check_room
from gamformula.smooths.grids import spread
from gamformula.smooths.local_regression import Kernel, LocalRegression
from gamformula.smooths.penalised import (
    BUILDERS,
    SHRINKING,
    Spline,
    p_spline_on,
    smoothing_spline,
    spline_width,
)
from gamformula.smooths.running_lines import RunningLines, SuperSmoother
from gamformula.smooths.smoother import Smoother
from gamformula.smooths.splines import counted
from gamformula.smooths.thin_plate import default_order, n_polynomials, surface

_DEFAULT_DF = 4.0
_MOST_COLUMNS = 5000
# Learning a basis of k functions holds about this many times k * k numbers.
_SQUARES_HELD = 40
_SPLINES = [*BUILDERS, *SHRINKAGE]
_OF_THE_BASIS = ("k", "bs", "m", "d", "xt")


def request_for(call: Call, values: Sequence[Value], setting: Setting) -> Request:
    """Read a smooth's options. `values` are those of its `smooth_inputs` on the fitted rows."""
    with naming(call.label):
        if "by" in dict(call.keywords) and isinstance(by := values[-1], Factor):
            most = min(MAX_BASIS, MAX_CELLS // setting.n_rows)
            if len(by.levels) > most:
                raise GamformulaError(
                    f"by= has {len(by.levels):,} levels, and each would get a smooth. The limit "
                    f'for {setting.n_rows:,} rows is {most:,}. Use bs = "fs".'
                )
        return Request(call, values, Options.of(call, setting.constant), setting)


def learn_smooth(request: Request, every: Iterable[Request]) -> Learnt:
    """Learn one of a formula's smooth terms."""
    with naming(request.call.label):
        if (name := request.options.id) is not None:
            request = _linked(request, [one for one in every if one.options.id == name])
        return _LEARNERS[request.call.function](request)


def _linked(request: Request, linked: Sequence[Request]) -> Request:
    """Give a term the basis of the first that has its `id`."""
    first, own = linked[0], request.options.given
    basis = {name: value for name, value in first.options.given.items() if name in _OF_THE_BASIS}
    same = all(np.array_equal(own[n], basis.get(n)) for n in _OF_THE_BASIS if n in own)  # type: ignore[arg-type]
    kinds = [(one.call.function, [bool(known) for known in one.levels]) for one in (first, request)]
    if not same or kinds[0] != kinds[1]:
        raise GamformulaError(
            f"it has the id of {first.call.label}, so it must be a smooth of the same kind, with "
            "the same k, bs and m."
        )
    return replace(request, options=replace(request.options, given=own | basis), linked=linked)


def idle_keywords(terms: Sequence[Term], select: bool, knots: Collection[str]) -> list[Note]:
    """Say which of `select=` and `knots=` no term has a use for."""
    notes, splines = [], [t for t in terms if t.smoothed and t.smooths[0].smoother is None]
    if select and not any(len(t.smooths[0].penalties) and not t.smooths[0].df for t in splines):
        text = "select=True has no effect, because no smooth has its smoothness chosen. Use s(x)."
        notes.append(Note("idle-keyword", text, "select"))
    if idle := set(knots) - {node.label for term in splines for node in term.smoothed}:
        text = (
            f"knots= has no effect on {listing(sorted(idle))}, which no s(), te() or ti() smooths. "
            "For ns() and bs(), put the knots inside the term."
        )
        notes.append(Note("idle-keyword", text, "knots"))
    return notes


def _limit(width: float, option: str = "k", cells: float = 0) -> None:
    """Refuse a basis too large to learn, or whose columns take more than memory has."""
    what, remedy = f"a basis of {width:,.0f} functions", f"Lower {option}."
    if width > _MOST_COLUMNS:
        raise GamformulaError(f"{what} is too large. {remedy}")
    check_room(max(_SQUARES_HELD * width**2, 3 * cells), what, remedy)


def _spline_of_df(
    axis: Axis, ordered: Floats, distinct: Floats, knots: Floats, df: float
) -> CurveBasis:
    if df == 1:
        return CurveBasis.line(axis)
    _limit(spline_width(len(knots), df), "df")
    # With a parameter for every value the spline interpolates, and needs no penalty.
    saturated = df == len(knots) - 1
    return CurveBasis.of(smoothing_spline(knots, df), axis, ordered, distinct, df, saturated)


def _of_stated_df(request: Request) -> Learnt:
    options = request.options
    options.allow(
        ["df", "pc", "shape", "knots"], "with df=, which asks for a cubic smoothing spline"
    )
    request.need_variables(1, 1)
    df = options.number("df", _DEFAULT_DF, least=1)
    _limit(df + 1, "df")
    axis, ordered, distinct = request.sorted(0, df + 1, "Lower df, or use factor().")
    knots = distinct if (given := request.knots(0)) is None else np.unique(axis(given))
    if len(knots) < df + 1:
        raise GamformulaError(f"df = {df:g} needs at least {np.ceil(df + 1):.0f} knots.")
    return request.term(_spline_of_df(axis, ordered, distinct, knots, df), df=df)


def _s(request: Request) -> Learnt:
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
        return _of_stated_df(request)
    (kind,) = options.kinds(options.usual_kind, [*_SPLINES, "re", "fs", "sz"], 1)
    if kind == "re":
        return _random_effect(request)
    if kind in ("fs", "sz"):
        return _by_group(request, kind)
    count, usual = len(request.variables), ["k", "bs", "m", "fx", "id", "sp", "pc"]
    if count > 1:
        options.allow(usual, "with several variables")
    options.allow([*usual, "knots", *([] if kind == "cc" else ["shape"])], f'with bs = "{kind}"')
    basis, parameters = _isotropic(request, range(count), kind)
    return request.term(basis, parameters=parameters, shrinks=kind in SHRINKAGE)


def _isotropic(
    request: Request, places: Sequence[int], kind: str
) -> tuple[CurveBasis | SurfaceBasis, Floats]:
    """A curve or a surface in these variables, and its `parameters` for `Request.term`."""
    options = request.options
    (fixed,), (k,) = options.flags("fx", 1), options.each("k", None, 1)
    if len(places) > 1:
        if kind not in ("tp", "ts"):
            raise GamformulaError(f'bs = "{kind}" takes one variable. For several, use te().')
        return _surface(request, places, k, options.each("m", None, 1)[0], fixed)
    wanted = SplineKind.of(kind, k, 10, options.several("m", None))
    if wanted.kind == "tp" and k in (None, -1):
        wanted = replace(wanted, k=wanted.orders[0] + 8)
    spline, axis, ordered, distinct = _spline(request, places[0], wanted, k not in (None, -1))
    basis = CurveBasis.of(spline, axis, ordered, distinct, wanted.k, fixed)
    if kind == "tp" and not (request.setting.select or request.setting.by_ml):
        # Only the straight line then matters, and that is of unit size already.
        return basis, np.eye(basis.functions.width + 1)
    return basis, spline.parameters(basis.functions, ordered)


def _spline(
    request: Request, which: int, wanted: SplineKind, is_sized: bool
) -> tuple[Spline, Axis, Floats, Floats]:
    """A spline in one variable. Unless `k` was given, any knots decide it."""
    kind, k, orders, given = wanted.kind, wanted.k, wanted.orders, request.knots(which)
    _limit(k)
    # Knots that do not stand on the data let the penalty make up for few values.
    is_apart = kind == "ps" or (given is not None and len(given) > 2)
    least = max(orders[-1] + 1, 3) if is_apart else k
    axis, ordered, distinct = request.sorted(which, least, "Lower k, or use factor().")
    if given is None:
        return BUILDERS[kind](distinct, k, orders), axis, ordered, distinct
    knots, name = np.unique(axis(given)), request.variables[which].label
    if len(knots) < max(len(given), 2):
        raise GamformulaError(f"the knots of {name} must be distinct, and at least two.")
    outer = orders[0] + 1 if kind == "ps" and len(knots) > 2 else 0
    if len(knots) > 2:
        size = len(knots) - (outer and outer + 1)
        k = min(k, size) if kind == "tp" and not is_sized else k if is_sized else size
        if k > size or (k < size and kind != "tp") or k < wanted.least:
            raise GamformulaError(
                f'{name} has {len(knots)} knots, and bs = "{kind}" with k = {k} cannot use them. '
                'Give the two ends alone, or k knots; for "ps", k + m + 2 with the outer ones.'
            )
    is_bounded = kind in ("cc", "ps") or len(knots) == 2
    if is_bounded and not knots[outer] <= distinct[0] <= distinct[-1] <= knots[-outer - 1]:
        raise GamformulaError(
            f"the knots of {name}, which end its period or range, must enclose the data."
        )
    if outer:
        return p_spline_on(knots, distinct, orders), axis, ordered, distinct
    points = np.union1d(distinct, knots) if len(knots) == 2 else knots
    return BUILDERS[kind](points, k, orders), axis, ordered, distinct


def _surface(
    request: Request, places: Sequence[int], k: object, m: object, fixed: bool
) -> tuple[SurfaceBasis, Floats]:
    count = len(places)
    order = counted("m", default_order(count) if m is None else m, count // 2 + 1)
    n_free = n_polynomials(count, order)
    size = n_free + (27 if count == 2 else 100) if k in (None, -1) else counted("k", k, n_free + 1)
    _limit(size, cells=size * request.n_rows)
    for which in places:
        request.sorted(which, 2, "Leave it out of the surface.")
    given = [knots for knots in map(request.knots, places) if knots is not None]
    if given and (len(given) < count or len({*map(len, given)}) > 1):
        raise GamformulaError("the knots of a surface are points: give as many for every variable.")
    x = np.array(given or [request.x(which) for which in places])
    x = x[:, np.lexsort(x)]
    points = x[:, np.append(True, (x[:, 1:] != x[:, :-1]).any(axis=0))]
    if points.shape[1] < size:
        raise GamformulaError(
            f"the {'knots' if given else 'variables'} have {points.shape[1]} distinct "
            f"combinations, fewer than k = {size}. Lower k."
        )
    functions, usual = surface(points, size, order)
    basis = SurfaceBasis.of(functions, fixed)
    return basis, basis.parameters(usual, np.array([request.x(which) for which in places]))


def _margin(
    request: Request, places: Sequence[int], kind: str, k: object, m: object, centred: bool
) -> tuple[AnyMargin, int]:
    """One margin of a tensor product, and the number of parameters by which mgcv writes it."""
    margin: AnyMargin
    if kind == "re":
        if len(places) > 1 or (levels := request.levels[places[0]]) is None:
            raise GamformulaError('a margin with bs = "re" is one factor. Write factor(g).')
        return LevelMargin(np.ones(len(levels))), len(levels)
    if len(places) > 1:
        found = _surface(request, places, 5 ** len(places) if k in (None, -1) else k, m, False)
        x = np.array([request.x(which) for which in places]) if centred else None
        margin, count = SurfaceMargin.of(*found, x), 1
    else:
        wanted = SplineKind.of(kind, k, 5, [m])
        spline, axis, ordered, _ = _spline(request, places[0], wanted, k not in (None, -1))
        margin = Margin.of(spline, axis, ordered if centred else None)
        count = len(spline.anchors) - (centred and not spline.cardinal)
    if kind in SHRINKAGE:
        penalty = np.maximum(margin.penalty, SHRINKING)
        penalty[0] *= centred
        margin = replace(margin, penalty=penalty)
    return margin, count


def _tensor(request: Request) -> Learnt:
    options, whole = request.options, request.call.function == "te"
    spans = [counted("d", d) for d in options.several("d", [1] * len(request.variables))]
    if sum(spans) != len(request.variables):
        raise GamformulaError(
            f"d must add up to the number of variables, {len(request.variables)}."
        )
    count, groups = len(spans), np.split(np.arange(sum(spans)), np.cumsum(spans)[:-1])
    kinds = options.kinds("cr", [*_SPLINES, "re"], count)
    sizes, orders = options.each("k", None, count), options.each("m", None, count)
    centred = options.flags("mc", count, default=not whole)
    _limit(prod(k for k in sizes if isinstance(k, int | float) and k > 0))
    wanted = zip(map(list, groups), kinds, sizes, orders, centred, strict=True)
    margins, counts = zip(*starmap(partial(_margin, request), wanted), strict=True)
    width = prod(len(margin.penalty) for margin in margins)
    _limit(width, cells=width * request.n_rows)
    has_constant = not any(c and kind != "re" for c, kind in zip(centred, kinds, strict=True))
    basis = TensorBasis.of(margins, options.flags("fx", count), has_constant)
    parameters = np.eye(len(basis.chosen) + 1) * np.sqrt(prod(counts))
    return request.term(basis, centred=has_constant or request.by is None, parameters=parameters)


def _cells(request: Request) -> tuple[np.ndarray, Floats | None]:
    """The combinations of a request's factors that occur, and the product of its numbers."""
    request.need_vectors()
    if prod(len(known) for known in request.levels if known) >= 2**62:
        raise GamformulaError("the factors have too many combinations. Join them into one.")
    cells, slope = RandomEffect.read(request.variables, request.values, request.levels)
    return np.unique(cells), slope


def _random_effect(request: Request) -> Learnt:
    request.options.allow(["bs", "id", "sp"], 'with bs = "re"')
    cells, slope = _cells(request)
    unit = 1.0 if slope is None or request.options.id else float(abs(slope).mean()) or 1.0
    shared = request.shared(np.ones((1, len(cells))))
    term = RandomEffect(**shared, levels=request.levels, cells=cells, unit=unit)
    return term, term.blocks(request.values, request.n_rows)


def _by_group(request: Request, kind: str) -> Learnt:
    options, levels = request.options, request.levels
    options.allow(["k", "bs", "m", "xt", "id", "sp", "knots"], f'with bs = "{kind}"')
    places = [which for which, known in enumerate(levels) if known is None]
    if not 0 < len(places) < len(levels):
        raise GamformulaError(
            f'bs = "{kind}" needs a number and a factor, as in s(x, factor(g), bs = "{kind}").'
        )
    if any(known and len(known) < 2 for known in levels):
        raise GamformulaError("the factor has only one level. Use a plain smooth.")
    spline = str(one_of("xt", options.each("xt", "tp", 1)[0], BUILDERS))
    basis = _isotropic(request, places, spline)[0]
    penalty, cells = np.append(0, basis.penalties), _cells(request)[0]
    term: Term
    if kind == "fs":
        # One variance for the bends, and one for each function that their penalty leaves free.
        rows = np.vstack([penalty, np.eye(len(penalty))[penalty == 0]])
        shared = request.shared(rows.repeat(len(cells), axis=1))
        term = RandomCurves(**shared, levels=levels, cells=cells, unit=1.0, basis=basis)
    else:
        count = prod(len(known) - 1 for known in levels if known)
        if count * len(penalty) > MAX_COLUMNS:
            raise GamformulaError('there are too many levels. Lower k, or use bs = "fs".')
        rows = np.vstack([penalty, penalty == 0])[: 1 + request.setting.select]
        term = Departures(**request.shared(rows.repeat(count, axis=1)), levels=levels, basis=basis)
    return term, term.blocks(request.values, request.n_rows)


def _time_varying(request: Request) -> Learnt:
    response = request.setting.response
    if not isinstance(response, Surv):
        raise GamformulaError("a coefficient can vary in time only in coxph().")
    df = request.options.number("df", _DEFAULT_DF, least=1)
    times = response.time[(response.status == 1) & (request.counted > 0)]
    axis, ordered, distinct = on_axis("the time of events", times, df + 1, "Lower df.")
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
    return term, term.blocks([request.values[0], response], request.n_rows)


def _with_smoother(request: Request, smoother: Smoother, most: int = 1) -> Learnt:
    request.need_variables(1, most)
    request.need_vectors()
    if request.by:
        raise GamformulaError("by= cannot be used with smoother=.")
    count = len(request.variables)
    for which in range(count):
        request.sorted(which, 3, "Enter it as a plain term.")
    if count > 1 and abs(np.atleast_2d(np.corrcoef(request.x(0), request.x(1)))[0, 1]) > 1 - 1e-10:
        raise GamformulaError("the variables are collinear, so they span no surface.")
    return request.term(Lines(np.empty((0, count))), smoother=smoother)


def _lo(request: Request) -> Learnt:
    (degree,) = request.options.each("degree", 1, 1)
    if degree not in (1, 2):
        raise GamformulaError(f"degree must be 1 or 2, not {degree!r:.60}.")
    smoother = LocalRegression(request.options.number("span", 0.5), 1 if degree == 1 else 2)
    return _with_smoother(request, smoother, most=2)


def _kern(request: Request) -> Learnt:
    x = request.x(0)
    normal_reference = 1.06 * float(x.std()) * len(x) ** -0.2 or 1.0
    return _with_smoother(request, Kernel(request.options.number("bandwidth", normal_reference)))


_LEARNERS: dict[str, Callable[[Request], Learnt]] = {
    "s": _s,
    "te": _tensor,
    "ti": _tensor,
    "ridge": learn_ridge,
    "tv": _time_varying,
    "lo": _lo,
    "rl": lambda request: _with_smoother(
        request, RunningLines(request.options.number("span", 0.5))
    ),
    "kern": _kern,
    "supsmu": lambda request: _with_smoother(request, SuperSmoother()),
}
