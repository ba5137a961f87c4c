"""The built-in formula functions by name, and R's way of matching arguments to them."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from gamformula.design.contrasts import SCHEMES
from gamformula.design.factors import as_factor, logical
from gamformula.design.flags import as_flags
from gamformula.design.functions import bases, categorical, rowwise, summaries, survival
from gamformula.design.functions.lags import lag
from gamformula.design.functions.operators import elementwise
from gamformula.design.functions.restricted_cubic import rcs
from gamformula.design.operands import column_of_numbers, length, missing, take
from gamformula.errors import GamformulaError, suggestion
from gamformula.formula.nodes import Call, Node
from gamformula.formula.terms import called


@dataclass(frozen=True, eq=False)
class Function:
    """A built-in function. If `by_row`, each row of its result belongs to that row of the data.

    The first `n_data` parameters of `apply`, and any `*values`, receive operands. The others are
    options and receive plain Python values. `written` receives the data arguments as expressions.
    """

    apply: Callable[..., Any]
    n_data: int = 1
    by_row: bool = True


@dataclass(frozen=True)
class Binding:
    """The arguments of one call, matched to parameters."""

    data: tuple[tuple[str | None, Node | None], ...]
    options: tuple[tuple[str, Node], ...]
    wants_written: bool


_AS_IN_NUMPY = ("abs", "sign", "floor", "trunc", "sqrt", "exp", "expm1", "log1p", "log2", "log10")
_TRIGONOMETRY = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_MATHS: dict[str, Any] = {name: getattr(np, name) for name in _AS_IN_NUMPY + _TRIGONOMETRY}
_MATHS |= {"ceiling": np.ceil, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan}
_MATHS |= {"asinh": np.arcsinh, "acosh": np.arccosh, "atanh": np.arctanh}
_SPECIAL = {"plogis": "expit", "qlogis": "logit", "pnorm": "ndtr", "qnorm": "ndtri"}
_SPECIAL |= {"gamma": "gamma", "lgamma": "gammaln", "digamma": "digamma"}
_STATISTICS: dict[str, Callable[..., Any]] = {
    "mean": summaries.statistic(np.mean),
    "median": summaries.statistic(np.median),
    "sd": summaries.statistic(partial(np.std, ddof=1), least=2),
    "var": summaries.statistic(partial(np.var, ddof=1), least=2),
    "IQR": summaries.statistic(lambda x: np.ptp(np.quantile(x, [0.25, 0.75]))),
    "mad": summaries.statistic(lambda x: 1.4826 * np.median(np.abs(x - np.median(x)))),
    "quantile": summaries.quantile,
    "length": lambda x: np.array([float(length(x))]),
    "seq_along": lambda x: np.arange(1.0, length(x) + 1),
    "rep": summaries.rep,
    "rank": summaries.rank,
    "sort": summaries.sort,
    "rev": lambda x: take(x, np.arange(length(x))[::-1]),
    "unique": summaries.unique,
    "levels": summaries.levels,
    "nlevels": lambda x: np.array([float(len(as_factor(x).levels))]),
    "cumsum": lambda x: column_of_numbers(x).cumsum(),
    "diff": lambda x: np.diff(column_of_numbers(x)),
}

FUNCTIONS: dict[str, Function] = {
    **{name: Function(rowwise.of_numbers(function)) for name, function in _MATHS.items()},
    **{name: Function(rowwise.special(theirs)) for name, theirs in _SPECIAL.items()},
    **{name: Function(function, by_row=False) for name, function in _STATISTICS.items()},
    **{f"contr.{name}": Function(categorical.contrasts_of(name), 0, False) for name in SCHEMES},
    "I": Function(lambda x: x),
    "offset": Function(lambda x: x),
    "cluster": Function(categorical.as_factor_),
    "log": Function(rowwise.log, 2),
    "round": Function(rowwise.round_),
    "signif": Function(rowwise.signif),
    "atan2": Function(lambda y, x: elementwise(np.arctan2, y, x), 2),
    "pmin": Function(rowwise.pmin, 0),
    "pmax": Function(rowwise.pmax, 0),
    "ifelse": Function(rowwise.ifelse, 3),
    "xor": Function(rowwise.xor, 2),
    "findInterval": Function(rowwise.find_interval),
    "as.vector": Function(rowwise.as_vector),
    "drop": Function(rowwise.drop),
    "is.na": Function(lambda x: logical(missing(x))),
    "is.finite": Function(lambda x: logical(np.isfinite(column_of_numbers(x)))),
    "as.numeric": Function(rowwise.as_numeric),
    "as.double": Function(rowwise.as_numeric),
    "as.integer": Function(lambda x: np.trunc(rowwise.as_numeric(x))),
    "as.logical": Function(rowwise.as_logical),
    "as.character": Function(rowwise.as_character),
    "as.Date": Function(rowwise.as_date),
    "format": Function(rowwise.format_date),
    "weekdays": Function(lambda x: rowwise.format_date(x, "%A")),
    "months": Function(lambda x: rowwise.format_date(x, "%B")),
    "tolower": Function(rowwise.of_text(str.lower)),
    "toupper": Function(rowwise.of_text(str.upper)),
    "trimws": Function(rowwise.of_text(str.strip)),
    "substr": Function(rowwise.substr),
    "cbind": Function(rowwise.cbind, 0),
    "col": Function(rowwise.column_numbers),
    "rowSums": Function(rowwise.row_sums),
    "rowMeans": Function(rowwise.row_means),
    "factor": Function(categorical.factor),
    "as.factor": Function(categorical.as_factor_),
    "droplevels": Function(lambda x: categorical.factor(x)),
    "ordered": Function(categorical.ordered),
    "as.ordered": Function(lambda x: categorical.ordered(x)),
    "addNA": Function(categorical.add_na),
    "relevel": Function(categorical.relevel),
    "cut": Function(categorical.cut),
    "interaction": Function(categorical.interaction, 0),
    "paste": Function(categorical.paste, 0),
    "paste0": Function(lambda *values: categorical.paste(*values, sep=""), 0),
    "strata": Function(categorical.strata, 0),
    "C": Function(categorical.with_contrasts),
    "ns": Function(bases.ns),
    "bs": Function(bases.bs),
    "rcs": Function(rcs),
    "lag": Function(lag, by_row=False),
    "poly": Function(bases.poly, 0),
    "polym": Function(bases.poly, 0),
    "scale": Function(bases.scale),
    "Surv": Function(survival.surv, 3),
    "c": Function(summaries.combine, 0, False),
    "min": Function(summaries.pooled(np.min), 0, False),
    "max": Function(summaries.pooled(np.max), 0, False),
    "sum": Function(summaries.pooled(np.sum), 0, False),
    "range": Function(summaries.pooled(lambda x: [x.min(), x.max()]), 0, False),
    "weighted.mean": Function(summaries.weighted_mean, 2, False),
    "seq": Function(summaries.seq, 0, False),
    "seq_len": Function(summaries.seq_len, 0, False),
}

RESERVED = frozenset({"I", "offset", "strata", "cluster", "Surv"})
"""Functions that shape the model, which no function of the user's replaces."""

# NumPy's spellings of the same functions need no import, and survive saving a fit.
_NUMPY = {name: name for name in ("log", *_MATHS) if hasattr(np, name)}
_NUMPY |= {function.__name__: name for name, function in _MATHS.items()}
_NUMPY |= {"minimum": "pmin", "maximum": "pmax"}


def builtin(name: str) -> Function | None:
    """The built-in function of this name, which may carry the prefix of R's package or NumPy's."""
    if name in FUNCTIONS:
        return FUNCTIONS[name]
    module, _, rest = name.partition(".")
    if module in ("np", "numpy"):
        return FUNCTIONS.get(_NUMPY.get(rest, ""))
    if module in ("gf", "gamformula") and rest in ("ns", "bs", "poly"):
        return FUNCTIONS[rest]
    return FUNCTIONS.get(called(Call(name)) or "")


@lru_cache(maxsize=1024)
def bind(function: Function, call: Call) -> Binding:
    """Match keywords first, whole or by a unique prefix, and then the other arguments in order."""
    parameters = dict(inspect.signature(function.apply).parameters)
    wants_written = parameters.pop("written", None) is not None
    is_variadic = parameters.pop("values", None) is not None
    spelt = {name.rstrip("_"): name for name in parameters}
    bound: dict[str, Node] = {}
    loose: list[tuple[str | None, Node]] = []
    for key, node in call.arguments:
        word = (key or "").lower().replace(".", "_")
        near = [word] if word in spelt else [name for name in spelt if name.startswith(word)]
        if key and len(near) == 1 and (word in spelt or not wants_written or not is_variadic):
            if bound.setdefault(spelt[near[0]], node) is not node:
                raise GamformulaError(f"the argument {near[0]} is given twice.")
        elif key is None or (is_variadic and (wants_written or not parameters)):
            loose.append((key, node))
        else:
            raise GamformulaError(f"it has no argument {key!r}.{suggestion(word, spelt)}")
    if not is_variadic:
        free = [n for n, p in parameters.items() if n not in bound and p.kind != p.KEYWORD_ONLY]
        if len(loose) > len(free):
            raise GamformulaError(f"it takes at most {len(free)} arguments without names.")
        bound |= zip(free, (node for _, node in loose), strict=False)
    for name, parameter in parameters.items():
        if name not in bound and parameter.default is parameter.empty:
            raise GamformulaError(f"the argument {name} is missing.")
    leading = tuple((None, bound.pop(name, None)) for name in list(parameters)[: function.n_data])
    options = tuple(
        (name, as_flags(node) if _is_flag(parameters[name]) else node)
        for name, node in bound.items()
    )
    return Binding(tuple(loose) if is_variadic else leading, options, wants_written)


def _is_flag(parameter: inspect.Parameter) -> bool:
    return parameter.default is False or parameter.annotation in (bool, bool | None)
