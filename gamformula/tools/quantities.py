"""The functions of a fit's parameters that a user can name."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Integers
from gamformula.design.environment import capture
from gamformula.design.evaluate import evaluate
from gamformula.errors import GamformulaError, listing, suggestion
from gamformula.fitting.model import FittedModel
from gamformula.formula.expressions import parse_expression
from gamformula.formula.nodes import Binary, Call, Group, Node, Number
from gamformula.formula.terms import called
from gamformula.solvers.constraint import Function
from gamformula.solvers.solution import Solution

Of = str | Callable[[pd.Series], float]


@dataclass(frozen=True, eq=False)
class Quantity:
    """A function of the user's parameters.

    Attributes
    ----------
    position
        The parameter, if the function just picks one.
    exponential
        Whether the function is the logarithm of what is reported.
    is_variance
        Whether it is a component of the variance of random effects, and not a function at all.
    power
        If not 0, the quantity is this power of the dispersion, and `function` is zero.
    """

    label: str
    function: Function
    position: int | None = None
    exponential: bool = False
    power: float = 0.0
    is_variance: bool = False

    def working(self, solution: Solution) -> Function:
        """The same function of a solution's working parameters, which may lack held ones."""
        coordinates, held = solution.coordinates, solution.held_extra
        if coordinates.is_identity and not len(held):
            return self.function

        def function(theta: Floats) -> tuple[Floats, Floats]:
            values, jacobian = self.function(np.concatenate([coordinates.outer(theta), held]))
            return values, coordinates.pull(jacobian[:, : coordinates.size])

        return function

    def value(self, params: Floats) -> float:
        """The function's value, without its derivatives."""
        return self.function(params)[0][0] if self.position is None else params[self.position]

    def is_aliased(self, model: FittedModel) -> bool:
        """Whether it is a parameter that the data could not determine."""
        return self.position is not None and bool(model.estimates.aliased[self.position])

    def reported(self, values: Any) -> Any:
        """From the function's scale to the user's."""
        with np.errstate(over="ignore"):
            return np.exp(values) if self.exponential else values


def stacked(functions: Sequence[Function]) -> Function:
    """One function that gives the values of several."""

    def function(params: Floats) -> tuple[Floats, Floats]:
        values, jacobians = zip(*(each(params) for each in functions), strict=True)
        return np.concatenate(values), np.vstack(jacobians)

    return function


def _squeezed(label: object) -> str:
    return "".join(str(label).split())


def _pick(position: int, params: Floats) -> tuple[Floats, Floats]:
    return params[[position]], np.eye(1, len(params), position)


def _picker(label: str, position: int, exponential: bool = False) -> Quantity:
    return Quantity(label, partial(_pick, position), int(position), exponential)


def named(model: FittedModel, parm: object) -> list[Quantity]:
    """Read `parm`: labels or positions of coefficients, terms, or extra parameters."""
    if parm is None:
        return [_picker(model.estimates.labels[j], j) for j in model.parametric]
    found: list[Quantity] = []
    for name in parm if isinstance(parm, Iterable) and not isinstance(parm, str) else [parm]:
        found += _one_name(model, name)
    return found


def _one_name(model: FittedModel, name: object) -> list[Quantity]:
    shown, key = model.parametric, _squeezed(name)
    if isinstance(name, Integral) and -len(shown) <= int(name) < len(shown):
        return [_picker(model.estimates.labels[shown[int(name)]], shown[int(name)])]
    labels = {model.estimates.labels[j]: j for j in model.nameable}
    for label in sorted(labels, key=lambda label: label != name):
        if key in (_squeezed(label), _squeezed(label.replace("`", ""))):
            return [_picker(label, labels[label])]
        if labels[label] >= len(model.recipe.names) and label.lower() == f"log({key})":
            return [_picker(key, labels[label], exponential=True)]
    for label, columns in model.recipe.term_columns.items():
        if _squeezed(label) == key:
            if columns[0] >= len(model.recipe.fixed_names):
                raise GamformulaError(
                    f'{label} has variances, not coefficients. Name one as lme4 does: "sd_x|g".'
                )
            if not np.isin(columns, shown).all():
                raise GamformulaError(
                    f"{label} is a smooth, with no single coefficient. For its bands use "
                    'predict(type="terms", se_fit=True), effects() or plot().'
                )
            return [_picker(model.estimates.labels[j], j) for j in columns]
    raise GamformulaError(
        f"The model has no coefficient {name!r}.{suggestion(name, labels)} "
        f"It has {listing(labels, 12)}."
    )


def _differentiated(
    model: FittedModel, label: str, used: Integers, many: Callable[[Floats], Any]
) -> Quantity:
    """`many` takes the used parameters, shape (len(used), m), and gives m values."""
    size, k = len(model.estimates.labels), len(used)
    if (lost := used[model.estimates.aliased[used]]).size:
        raise GamformulaError(f"{label} depends on {listing(model.index(lost))}, which is aliased.")
    errors, sizes = model.errors[used], np.abs(model.params[used])
    steps = 1e-4 * np.fmin(errors, sizes + 1e-3 * np.fmin(errors, 1)) + 1e-9 * sizes + 1e-300
    shifts = np.hstack([np.zeros((k, 1)), np.diag(steps), -np.diag(steps)])

    def function(params: Floats) -> tuple[Floats, Floats]:
        points = params[used, None] + shifts
        values = np.asarray(many(points), dtype=float)
        if values.shape != (2 * k + 1,):
            raise GamformulaError(f"{label} must give one number.")
        jacobian = np.zeros((1, size))
        widths = points[:, 1 : k + 1].diagonal() - points[:, k + 1 :].diagonal()
        jacobian[0, used] = (values[1 : k + 1] - values[k + 1 :]) / widths
        return values[:1], jacobian

    with np.errstate(all="ignore"):
        values, jacobian = function(model.params)
    if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
        raise GamformulaError(f"{label} is not finite at the estimate.")
    if not jacobian.any():
        raise GamformulaError(f"{label} does not change with the coefficients at the estimate.")
    return Quantity(label, function)


def _quoted(text: str, labels: Iterable[str]) -> str:
    """Back-quote labels such as `factor(g)2` that the user wrote bare, however they are spaced."""
    every, squeezed = set(labels), _squeezed(text)
    odd = [name for name in every if not name.isidentifier() and _squeezed(name) in squeezed]
    odd.sort(key=lambda label: (-len(label), label))
    meant = {_squeezed(label): label for label in odd}

    def spaced(label: str) -> str:
        # With no bracket or colon, spaces may be all that tells a label from an expression.
        if "(" not in label and ":" not in label:
            return re.escape(label)
        return r"\s*".join(map(re.escape, re.findall(r"[\w.]+|\S", label)))

    def quote(found: re.Match[str]) -> str:
        name = found[0].strip("`")
        return f"`{name if name in every else meant.get(_squeezed(name), name)}`"

    bare = (rf"(?<![\w.]){spaced(label)}(?![\w.])" for label in odd if "`" not in label)
    return re.sub("|".join(["`[^`]*`", *bare]), quote, text)


def of_expression(
    model: FittedModel, text: str, label: str | None = None, equation: bool = False
) -> Quantity:
    """Read an expression in the labels of the coefficients; of an equation, left less right."""
    positions = {model.estimates.labels[j]: j for j in model.nameable}
    # A label that is itself back-quoted is read as the name inside.
    positions |= {key[1:-1]: j for key, j in positions.items() if re.fullmatch("`[^`]*`", key)}
    written = _quoted(text, positions)
    if equation and (sides := re.fullmatch(r"((?:`[^`]*`|[^=`])*)==?(.*)", written, re.S)):
        written = f"({sides[1]}) - ({sides[2]})"
    node = parse_expression(written)
    environment = capture([node], positions, trusted=model.call.keywords["trusted"])
    for name in node.names():
        if name not in positions and name not in environment.values and name != "pi":
            _one_name(model, name)
            raise GamformulaError(f"{name!r} is not the label of one coefficient.")
    names = [name for name in node.names() if name in positions]
    used = np.array([positions[name] for name in names], dtype=np.intp)

    # Wald limits are symmetric in the logarithm of a ratio, so that they stay positive.
    if is_positive := not equation and _is_positive(node):
        node = Call("log", (node,))

    def many(points: Floats) -> Any:
        return evaluate(node, dict(zip(names, points, strict=True)), environment)

    return replace(_differentiated(model, label or text, used, many), exponential=is_positive)


def _is_positive(node: Node) -> bool:
    """Whether an expression is a product of exponentials and positive numbers."""
    match node:
        case Group(inner):
            return _is_positive(inner)
        case Binary("*" | "/", left, right):
            return _is_positive(left) and _is_positive(right)
        case Binary("^", base, _):
            return _is_positive(base)
        case Number(value):
            return value > 0
    return called(node) in ("exp", "np.exp")


def derived(model: FittedModel, of: object) -> list[Quantity]:
    """Read `of`: an expression, a function of the `coef` Series, or a list or dict of those."""
    if isinstance(of, Mapping):
        return [_one_function(model, each, str(label)) for label, each in of.items()]
    several = isinstance(of, Sequence) and not isinstance(of, str)
    return [_one_function(model, each, None) for each in (of if several else [of])]  # type: ignore[attr-defined]


def _one_function(model: FittedModel, of: object, label: str | None) -> Quantity:
    if isinstance(of, str):
        return of_expression(model, of, label)
    if not callable(of):
        raise GamformulaError("of= must be an expression in the coefficient labels, or a function.")
    shown, index = model.parametric, model.index(model.parametric)
    estimable = ~model.estimates.aliased[shown]

    def many(points: Floats) -> Any:
        whole = np.full((points.shape[1], len(shown)), np.nan)
        whole[:, estimable] = points.T
        return [of(pd.Series(row, index)) for row in whole]

    name = getattr(of, "__name__", "of").replace("<lambda>", "of")
    return _differentiated(model, label or name, shown[estimable], many)
