"""The arguments of a smooth term: which are variables, and whether the options make sense."""

from collections.abc import Callable, Collection, Container
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.dates import utc_days
from gamformula.design.flags import as_flags
from gamformula.errors import GamformulaError, Note, listing, one_of, suggestion
from gamformula.formula.nodes import Call, Node
from gamformula.smooths.shapes import SHAPES
from gamformula.smooths.splines import counted
from gamformula.smooths.thin_plate import default_order, n_polynomials

_TENSOR = ("k", "bs", "m", "fx", "by", "d", "id", "sp", "pc")
OPTIONS = {
    "s": ("df", "k", "bs", "m", "fx", "by", "knots", "smoother", "id", "sp", "pc", "shape", "xt"),
    "te": _TENSOR,
    "ti": (*_TENSOR, "mc"),
    "ridge": ("theta", "df", "scale"),
    "tv": ("df",),
    "lo": ("span", "degree"),
    "rl": ("span",),
    "kern": ("bandwidth",),
    "supsmu": (),
}
# No function of the user's can stand in for these.
SMOOTHS = OPTIONS.keys() - {"ridge"}
# Each shrinkage basis is another, with a small penalty on its straight line too.
SHRINKAGE = {"ts": "tp", "cs": "cr"}
# How many of those options may be given without their names.
_BY_POSITION = {"s": 1, "tv": 1, "lo": 2, "rl": 1, "kern": 1}
_LEAST_K = {"cr": 3, "cc": 4}
_TENSOR_K = 5


def variables_of(call: Call) -> tuple[Node, ...]:
    """The variables that a smooth is a function of: the leading arguments that read data."""
    count = next((i for i, node in enumerate(call.args) if i and not node.names()), len(call.args))
    one_only = call.function in ("tv", "rl", "kern")
    return call.args[: min(count, 1) if one_only else count]


def is_smooth(node: Node) -> bool:
    """Tell whether an expression is a smooth term."""
    return isinstance(node, Call) and node.function in SMOOTHS


def smooth_inputs(call: Call) -> tuple[Node, ...]:
    """List the expressions that a smooth reads from the data, with `by` last."""
    return variables_of(call) + tuple(node for name, node in call.keywords if name == "by")


def check_variables(
    call: Call, columns: Container[object], constant: Callable[[Node], object]
) -> None:
    """Refuse a single number where a further variable stands, as in s(x, d) for s(x, df = d)."""
    for node in variables_of(call)[1:]:
        if not any(name in columns for name in node.names()) and isinstance(constant(node), Real):
            options = OPTIONS[call.function]
            raise GamformulaError(
                f"In {call.label}: {node.label} is one number, not a variable to smooth."
                + (f" Name its option, as in {options[0]} = {node.label}." if options else "")
            )


def smoothing_parameters(given: object) -> Floats:
    """Read the values of `sp`. As in mgcv, a negative one is left to the data, and becomes NaN."""
    try:
        values = np.array(given, dtype=float).ravel()
    except (TypeError, ValueError):
        values = np.array([np.inf])
    if np.isinf(values).any() or np.asarray(given, dtype=object).ndim > 1:
        raise GamformulaError(f"sp must be finite numbers, not {given!r:.60}.")
    return np.where(values < 0, np.nan, values)


def finite_numbers(name: str, given: object) -> Floats:
    """Read a vector of numbers. Dates count in days, as they do in a formula."""
    values = np.ravel(np.asarray(getattr(given, "days", given)))
    with suppress(TypeError, ValueError):
        if values.dtype.kind not in "iuf":
            values = utc_days(values, format="ISO8601")
        if len(values := np.array(values, dtype=float)) and np.isfinite(values).all():
            return values
    raise GamformulaError(f"{name} must be finite numbers, not {given!r:.60}.")


@dataclass(frozen=True)
class Options:
    """The options that a call gave, evaluated. `by` is a variable and is not among them.

    `notes` tells of any that had to be changed.
    """

    given: dict[str, object]
    notes: tuple[Note, ...] = ()

    @classmethod
    def of(cls, call: Call, constant: Callable[[Node], object]) -> "Options":
        """Check the names of a call's options and evaluate them."""
        known = OPTIONS[call.function]
        if not call.args:
            raise GamformulaError(f"name the variable to smooth, as in {call.function}(x).")
        unnamed = call.args[len(variables_of(call)) :]
        if len(unnamed) > _BY_POSITION.get(call.function, 0):
            raise GamformulaError(f"give {unnamed[-1].label} with the name of its option.")
        pairs = [*zip(known, unnamed, strict=False), *call.keywords]
        names = [name for name, _ in pairs]
        for name in names:
            if name not in known:
                choices = f"Its options are {listing(known, 15)}." if known else "It takes none."
                raise GamformulaError(
                    f"there is no option {name}=. {choices}" + suggestion(name, known)
                )
            if names.count(name) > 1:
                raise GamformulaError(f"{name} is given twice.")
        nodes = {
            name: as_flags(node) if name in ("fx", "mc", "scale") else node for name, node in pairs
        }
        options = cls({name: constant(node) for name, node in nodes.items() if name != "by"})
        return options._with_usable_k(call) if "k" in nodes else options

    def _with_usable_k(self, call: Call) -> "Options":
        """As mgcv does, give `s` the least `k` that works, and a tensor its default."""
        asked, count = self.several("k", -1), len(variables_of(call))
        if not all(
            k == -1 or (isinstance(k, Real) and float(k).is_integer() and float(k) > 0)
            for k in asked
        ):
            return self
        least, used = _LEAST_K["cr"], _TENSOR_K
        if call.function == "s":
            kind, order = self.several("bs", self.usual_kind)[0], self.several("m", None)[0]
            if (kind := SHRINKAGE.get(str(kind), kind)) == "tp":
                order = default_order(count) if order is None else counted("m", order)
                least = used = n_polynomials(count, order) + 1
            else:
                least = used = _LEAST_K.get(str(kind), 0)
        if not any(0 < k < least for k in np.array(asked)):
            return self
        text = f"In {call.label}, k is too small for this basis, and {used} was used. Raise k."
        return Options(self.given | {"k": used}, (Note("k-raised", text, call.label),))

    @property
    def id(self) -> str | None:
        """The name that links a smooth to others of the same smoothness."""
        if "id" not in self.given:
            return None
        (value,) = self.each("id", None, 1)
        return f"{value:g}" if isinstance(value, float | int) else str(value)

    @property
    def shapes(self) -> tuple[str, ...]:
        """Those that a curve must have."""
        given = self.several("shape", None) if "shape" in self.given else []
        shapes = tuple(dict.fromkeys(str(one_of("shape", one, SHAPES)) for one in given))
        if len({SHAPES[shape][0] for shape in shapes}) < len(shapes):
            raise GamformulaError(f"no curve is both {' and '.join(shapes)}. Choose one.")
        return shapes

    @property
    def usual_kind(self) -> str:
        """The basis of `s`. Thin-plate splines cannot be flat in one part and rise in another."""
        return "ps" if "shape" in self.given else "tp"

    def finite(self, name: str) -> Floats:
        """Read a vector of numbers."""
        return finite_numbers(name, self.given[name])

    def allow(self, names: Collection[str], context: str) -> None:
        """Refuse any option that would be ignored."""
        for name in self.given:
            if name not in names:
                raise GamformulaError(f"{name}= cannot be used {context}.")

    def number(self, name: str, default: float, least: float = 0.0) -> float:
        """Read a positive, finite number that is at least `least`."""
        value = self.given.get(name, default)
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
            raise GamformulaError(f"{name} must be a positive number, not {value!r:.60}.")
        if float(value) < least:
            raise GamformulaError(f"{name} must be at least {least:g}, not {float(value):g}.")
        return float(value)

    def several(self, name: str, default: object) -> list[object]:
        """Read one value or a vector of them."""
        values = np.array(self.given.get(name, default), dtype=object).ravel()
        # As in mgcv, NA asks for the default.
        return [default if isinstance(v, float) and np.isnan(v) else v for v in values]

    def each(self, name: str, default: object, count: int) -> list[object]:
        """Read a value for each of `count` variables, or one for all."""
        values = self.several(name, default)
        if len(values) not in (1, count):
            wanted = "one value" if count == 1 else f"one value, or {count}"
            raise GamformulaError(f"{name} must have {wanted}, not {len(values)}.")
        return values * (count // len(values))

    def flags(self, name: str, count: int, default: bool = False) -> list[bool]:
        """Read TRUE or FALSE for each of `count` variables."""
        values = self.each(name, default, count)
        if any(value not in (False, True) for value in values):
            raise GamformulaError(f"{name} must be TRUE or FALSE.")
        return [bool(value) for value in values]

    def kinds(self, default: str, allowed: Collection[str], count: int) -> list[str]:
        """Read the kind of basis for each of `count` variables."""
        return [str(one_of("bs", kind, allowed)) for kind in self.each("bs", default, count)]


@dataclass(frozen=True)
class SplineKind:
    """The kind, size and orders of a basis in one variable."""

    kind: str
    k: int
    orders: tuple[int, ...]

    @property
    def least(self) -> int:
        """The smallest `k` that works."""
        first, last = self.orders
        return {"tp": last + 1, **_LEAST_K, "ps": max(first + 2, last + 1)}[self.kind]

    @classmethod
    def of(cls, kind: str, k: object, default_k: int, orders: list[object]) -> "SplineKind":
        """Fill in mgcv's defaults, for `k` of None or -1 and `orders` of [None], and check."""
        kind = SHRINKAGE.get(kind, kind)
        if orders == [None]:
            orders = [2]
        if len(orders) not in ((1, 2) if kind == "ps" else (1,)):
            raise GamformulaError(f'm has too many values for bs = "{kind}".')
        last = counted("m", orders[-1])
        first = counted("m", orders[0], 0)
        if max(first, last) > 5 or (kind in ("cr", "cc") and first != 2):
            allowed = "2" if kind in ("cr", "cc") else "at most 5"
            raise GamformulaError(f'm must be {allowed} for bs = "{kind}".')
        least = cls(kind, 0, (first, last)).least
        size = max(default_k, least) if k in (None, -1) else counted("k", k, least)
        return cls(kind, size, (first, last))
