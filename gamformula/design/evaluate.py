"""Evaluating expressions on a frame, by walking their trees. Nothing is passed to `eval`."""

from collections.abc import Callable, Collection, Container, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn, cast

import numpy as np
import pandas as pd

from gamformula.design.contrasts import SCHEMES
from gamformula.design.conversion import FLOAT_EXACT
from gamformula.design.dates import parse_dates
from gamformula.design.environment import Environment
from gamformula.design.factors import as_factor, logical, text
from gamformula.design.flags import as_flags
from gamformula.design.frames import Columns, is_data
from gamformula.design.functions.custom import Argument, call_custom, works_by_row
from gamformula.design.functions.lags import as_column, lags_in, shifted
from gamformula.design.functions.operators import (
    BINARY,
    UNARY,
    is_categorical,
    parse_numbers,
    parse_truths,
    pick_columns,
    pick_rows,
    spells_truths,
    truth,
)
from gamformula.design.functions.summaries import combine
from gamformula.design.functions.table import FUNCTIONS, Function, bind, builtin
from gamformula.design.memory import Memory, Tape
from gamformula.design.operands import (
    RowError,
    as_option,
    as_value,
    is_clean_number,
    is_operand,
    length,
    missing,
    numbers,
    take,
    worst_number,
)
from gamformula.design.smooth_options import OPTIONS
from gamformula.design.values import Dates, Factor, Matrix, Operand, Value
from gamformula.errors import GamformulaError, Note, plural, suggestion
from gamformula.formula import nodes
from gamformula.formula.expressions import parse_expression
from gamformula.formula.nodes import Node

_WORDS: dict[str, Any] = {"TRUE": True, "True": True, "FALSE": False, "False": False}
_WORDS |= {"NULL": None, "None": None, "Inf": np.inf, "NaN": np.nan, "NA_real_": np.nan}
_DEFAULTS: dict[str, Any] = {"T": True, "F": False, "pi": np.pi, "np.pi": np.pi, "np.e": np.e}
_DEFAULTS |= {"np.inf": np.inf, "np.nan": np.nan}
_DEFAULTS |= {f"contr.{scheme}": scheme for scheme in SCHEMES}
# The kind of a column of dates ends in its time zone, as in "date in Asia/Tokyo".
_IN_ZONE = " in "
_WRONG_INPUT = (ValueError, TypeError, ArithmeticError, IndexError, AttributeError)


class Result(NamedTuple):
    """A value, and whether its i-th row depends on the i-th row of the data alone."""

    value: Any
    by_row: bool = False


def _literal(value: bool | float | str | None) -> Result:
    if isinstance(value, bool):
        return Result(logical(np.array([value])))
    if isinstance(value, str):
        return Result(Factor(np.zeros(1, np.intp), (value,), kind="text"))
    return Result(None if value is None else np.array([value]))


def _kind(value: Operand) -> str:
    if isinstance(value, Factor):
        return "ordered" if value.ordered else value.kind
    return "date" if isinstance(value, Dates) else "number"


def _as_in_fit(value: Any, kind: str, name: str) -> Operand:
    """Give a new column the type that it had in the fit, if it can only mean one thing."""
    found, (kind, _, zone) = _kind(value), kind.partition(_IN_ZONE)
    if found == kind:
        return value  # type: ignore[no-any-return]
    if kind in ("text", "factor", "ordered"):
        factor = as_factor(value)
        if kind == "text":
            return text(factor.codes, factor.levels)
        return replace(factor, ordered=kind == "ordered", kind="factor")
    if kind == "logical" and spells_truths(value):
        return parse_truths(value)
    if missing(value).all():
        value, found = np.full(length(value), np.nan), "date" if kind == "date" else "number"
    if kind == "date" and found != "number":
        return parse_dates(value, zone=zone) if is_categorical(value) else Dates(numbers(value))
    if found in ("number", "logical") and kind == "number":
        return numbers(value)
    if kind == "number" and found == "factor" and all(map(is_clean_number, value.levels)):
        return parse_numbers(value)
    if found == "number" and kind == "logical" and np.isin(value[~missing(value)], (0, 1)).all():
        return truth(value)
    held = {"number": "numbers", "date": "dates", "logical": "TRUE and FALSE", "text": "text"}
    example = f", such as {worst_number(value)!r}" if is_categorical(value) else ""
    raise GamformulaError(
        f"The column {name!r} held {held[kind]} in the fit, but in the new data it holds "
        f"{held.get(found, 'categories')}{example}. Convert it first."
    )


class Evaluator:
    """Evaluates expressions on one frame. Given the `memory` of a fit it replays, else it learns.

    Callers hold `np.errstate(all="ignore")`: NaN and infinity are reported by term and row.

    While it learns, or if told that they are `in_order`, the rows are a series. Otherwise each is
    a setting that has long held, so that a lag is the value itself. Either way, a column with a
    name such as "lag(x, 2)" gives that lag; see `with_lags`.
    """

    def __init__(
        self,
        columns: Columns,
        environment: Environment,
        memory: Memory | None = None,
        *,
        in_order: bool = False,
    ) -> None:
        self.in_order = in_order or memory is None
        self.lagged: dict[str, Operand] = {}
        self.columns = columns
        self.environment = environment
        self.replaying = memory is not None
        self.memory = memory or Memory()
        self.notes: list[Note] = []
        self._row_reads = 0
        self._obstacle: str | None = None

    def variable(self, node: Node, *, broadcast: bool = False) -> Operand:
        """Evaluate an expression that must have a value for each row."""
        label, n_rows = node.label, self.columns.n_rows
        if self.replaying and label in self.memory.obstacles:
            raise GamformulaError(
                f"{label} cannot be computed for new rows: {self.memory.obstacles[label]}. "
                "Make it a column of the data, and fit again."
            )
        self._obstacle, mark = None, self._mark()
        value, by_row = self._evaluate(node)
        size = length(value) if is_operand(value) else None
        if not by_row and size == 1 and (broadcast or n_rows == 1):
            return take(value, np.zeros(n_rows, np.intp))  # type: ignore[no-any-return]
        if size != n_rows:
            raise GamformulaError(self._not_a_variable(node, value))
        if not by_row:
            self._obstacle = "its values depend on the other rows or on their order"
        if self._obstacle and not self.replaying:
            self._forget(mark, keep_kinds=True)
            self.memory.obstacles[label] = self._obstacle
        return value  # type: ignore[no-any-return]

    def _not_a_variable(self, node: Node, value: object) -> str:
        found = "is NULL" if value is None else f"is a {type(value).__name__}"
        if is_operand(value):
            size, n_rows = length(value), self.columns.n_rows
            found = f"has {size:,} {plural(size, 'value')}, but the data has {n_rows:,} rows"
        if isinstance(node, nodes.Name):
            return (
                f"{node.name!r} is not a column of the data, and the variable of that name "
                f"{found}.{self._about_columns(node.name, self.columns.keys)}"
            )
        hint = " To fit some of the rows, use subset=." if isinstance(node, nodes.Index) else ""
        return f"{node.label} {found}.{hint}"

    def option(self, node: Node) -> Any:
        """Evaluate an argument such as `df=` or `knots=` to a plain Python value."""
        # No option is a column, so one called T or F does not hide the truth value.
        if isinstance(node, nodes.Name) and node.name not in self.environment.values:
            node = as_flags(node)
        return as_option(self._evaluate(node, whole=True).value)

    def _mark(self) -> tuple[int, int, int]:
        return len(self.memory.summaries), len(self.memory.states), len(self.memory.kinds)

    def _forget(self, mark: tuple[int, int, int], *, keep_kinds: bool = False) -> None:
        """Drop what was learnt since the mark. New rows will not need it, and it may hold rows."""
        stores: list[dict[str, Any]] = [self.memory.summaries, self.memory.states]
        if not keep_kinds:
            stores.append(self.memory.kinds)
        for store, size in zip(stores, mark, strict=False):
            while len(store) > size:
                store.popitem()

    def _evaluate(self, node: Node, *, whole: bool = False) -> Result:
        """With `whole`, the value is used as one vector even if it has a value for each row."""
        key = f"all of {node.label}" if whole else node.label
        if key in self.memory.summaries:
            self._row_reads += 1
            return Result(self.memory.summaries[key])
        mark, reads, obstacle = self._mark(), self._row_reads, self._obstacle
        value, by_row = self._dispatch(node)
        if (whole or not by_row) and self._row_reads > reads and not self.replaying:
            self._forget(mark)
            self._obstacle = obstacle
            if is_operand(value):
                self.memory.summaries[key] = take(value, None)
        return Result(value, by_row and not whole)

    def _dispatch(self, node: Node) -> Result:
        match node:
            case nodes.Name(name):
                return self._look_up(name)
            case nodes.Number(value) | nodes.Text(value):
                return _literal(value)
            case nodes.Call():
                return self._call(node)
            case nodes.Group(inner):
                return self._evaluate(inner)
            case nodes.Binary("%in%", left, right):
                sides = [self._evaluate(left), self._evaluate(right, whole=True)]
                return self._apply(node, BINARY["%in%"], sides, n_aligned=1)
            case nodes.Binary(operator, left, right):
                sides = [self._evaluate(left), self._evaluate(right)]
                return self._apply(node, BINARY[operator], sides)
            case nodes.Unary(operator, operand):
                return self._apply(node, UNARY[operator], [self._evaluate(operand)])
            case nodes.Constant(word) if word in _WORDS:
                return _literal(_WORDS[word])
            case nodes.Constant():  # NA
                return Result(logical(np.array([False]), np.array([True])))
            case nodes.Vector(items):
                return self._apply(node, combine, [*map(self._evaluate, items)], n_aligned=0)
            case nodes.Member():
                return self._look_up(node.label)
            case nodes.Index():
                return self._index(node)
            case nodes.Bar():
                raise GamformulaError(f"{node.label} is a random effect, which only a model takes.")
        raise GamformulaError("A '.' stands for other terms only outside all calls.")

    def _look_up(self, name: str) -> Result:
        kind = self.memory.kinds.get(name) if self.replaying else None
        if kind and name not in self.columns:
            raise GamformulaError(self._not_in_new_data(name))
        if kind:
            return Result(_as_in_fit(self.columns[name], kind, name), True)
        if name in self.columns and not self.replaying:
            value = self.columns[name]
        elif name in self.environment.values:
            given = self.environment.values[name]
            if not is_data(given):
                return Result(given)
            has_rows = np.ndim(given) > 0 and len(given) == self.columns.n_rows > 1
            has_rows = has_rows and not self.replaying
            value = self.columns.read(given, f"The variable {name!r}", align=has_rows)
            if not has_rows:
                return Result(value)
        elif name in _DEFAULTS:
            return _literal(_DEFAULTS[name])
        else:
            hint = self._about_columns(name, self.columns.keys)
            self._unknown(f"{name!r} is not a column of the data", hint)
        zone = self.columns.zone(name) if isinstance(value, Dates) and name in self.columns else ""
        self.memory.kinds[name] = _kind(value) + _IN_ZONE + zone if zone else _kind(value)
        self._row_reads += 1
        return Result(value, True)

    def _not_in_new_data(self, name: str) -> str:
        if name in self.environment.values:
            return (
                f"The fit took {name} from a variable outside the data, with one value for each "
                f"row. Give the new data a column {name!r}, or fit with columns only."
            )
        others = self.columns.keys.keys() - self.memory.kinds.keys()
        return f"The new data has no column {name!r}.{self._about_columns(name, others)}"

    def _about_columns(self, name: str, candidates: Collection[str]) -> str:
        near = suggestion(name, [*candidates, *self.columns.levels])
        return near + self.columns.explain_absence(name)

    def _unknown(self, problem: str, hint: str) -> NoReturn:
        scope = ", nor a name in the caller's scope or in env=."
        if not self.environment.trusted:
            scope = (
                ". Other names are in reach only in a trusted formula, and a loaded fit needs "
                "them in env=."
            )
        raise GamformulaError(problem + scope + hint)

    def _index(self, node: nodes.Index) -> Result:
        parts = [self._evaluate(node.target), self._evaluate(node.index, whole=node.of_columns)]
        if node.of_columns:
            return self._apply(node, pick_columns, parts, n_aligned=1)
        is_pythons = isinstance(node.target, nodes.Vector) or (
            node.target.label in self.environment.values and node.target.label not in self.columns
        )
        if is_pythons and not isinstance(parts[1].value, Factor):
            raise GamformulaError(
                f"{node.label} is ambiguous: Python counts from 0, and R from 1. Give the part a "
                f"name of its own, or write c({node.target.label})[...] to count from 1."
            )
        is_lookup = parts[1].by_row and not (parts[0].by_row or isinstance(parts[1].value, Factor))
        return Result(self._apply(node, pick_rows, parts, n_aligned=0).value, is_lookup)

    def _call(self, call: nodes.Call) -> Result:
        name, given = call.function, self.environment.functions
        if name in given and not self.replaying and name not in self.memory.functions:
            self.memory.functions.append(name)
        if name in self.memory.functions:
            if name not in given:
                raise GamformulaError(
                    f"{call.label} calls your own function {name}. Pass it again, as in "
                    f"gf.load(path, env={{{name!r}: ...}})."
                )
            return self._call_custom(call)
        function = builtin(name)
        if function is None:
            if name in _ELSEWHERE:
                raise GamformulaError(f"Cannot use {call.label}: {_ELSEWHERE[name]}")
            hint = suggestion(name, FUNCTIONS)
            self._unknown(f"In {call.label}, {name!r} is not a built-in function", hint)
        return self._call_builtin(call, function)

    def _call_builtin(self, call: nodes.Call, function: Function) -> Result:
        binding = self._run(call, bind, function, call)
        data = [Result(None) if node is None else self._evaluate(node) for _, node in binding.data]
        options = {}
        for name, node in binding.options:
            is_scheme = name == "contr" and node.label.lower() in map(str.lower, SCHEMES)
            options[name] = node.label if is_scheme else self.option(node)
        if function is FUNCTIONS["lag"]:
            distances = self._run(call, function.apply, data[0].value, **options)
            return self._lag(cast(Node, binding.data[0][1]), data[0], distances)
        if binding.wants_written:
            options["written"] = [(key, node) for key, node in binding.data if node is not None]
        return self._apply(call, function.apply, data, options, None if function.by_row else 0)

    def _lag(self, node: Node, now: Result, distances: Sequence[int]) -> Result:
        """Earlier values of an expression. Several distances give a column each."""
        found = []
        for distance in distances:
            name = f"lag({node.label}, {distance})"
            if name in self.columns:
                found.append(_as_in_fit(self.columns[name], _kind(now.value), name))
            else:
                found.append(shifted(now.value, distance if self.in_order else 0))
            self.lagged[name] = found[-1]
        if len(found) == 1:
            return Result(found[0], now.by_row)
        columns = np.array([self._run(node, numbers, each) for each in found])
        return Result(Matrix(columns, tuple(map(str, distances))), now.by_row)

    def _call_custom(self, call: nodes.Call) -> Result:
        function = self.environment.functions[call.function]
        arguments = [Argument(key, *self._evaluate(node)) for key, node in call.arguments]
        tape = self._tape(call)
        value = self._run(call, call_custom, function, arguments, tape)
        self._keep(call, tape)
        self._note_idle_options(call, tape)
        by_row = any(argument.by_row for argument in arguments)
        if by_row and (not is_operand(value) or length(value) != self.columns.n_rows):
            if self.replaying:
                raise GamformulaError(f"{call.label} did not give one value for each new row.")
            return Result(value)
        if by_row and not self.replaying and not works_by_row(function, arguments, value, tape):
            self._obstacle = f"what {call.function}() gives a row depends on the other rows"
        return Result(value, by_row)

    def _apply(
        self,
        node: Node,
        function: Callable[..., Any],
        data: Sequence[Result],
        options: Mapping[str, Any] | None = None,
        n_aligned: int | None = None,
    ) -> Result:
        """Call a built-in whose first `n_aligned` operands (by default all) pair up row by row."""
        aligned = data[:n_aligned]
        by_row = any(result.by_row for result in aligned)
        if len(aligned) > 1:
            self._check_lengths(node, aligned, by_row)
        tape = self._tape(node)
        value = self._run(node, tape.run, function, *(r.value for r in data), **(options or {}))
        if by_row:
            self._keep(node, tape)
        self._note_idle_options(node, tape)
        return Result(value, by_row)

    def _check_lengths(self, node: Node, operands: Sequence[Result], by_row: bool) -> None:
        sizes = {length(r.value) for r in operands if not r.by_row and is_operand(r.value)} - {1}
        if by_row and sizes:
            self._obstacle = "it uses a vector that is tied to the order of the fitted rows"
            sizes.add(self.columns.n_rows)
        if len(sizes) > 1:
            is_equality = isinstance(node, nodes.Binary) and node.operator in ("==", "!=")
            hint = " To test for any of several values, use %in%." if is_equality else ""
            raise GamformulaError(
                f"In {node.label}: vectors of {min(sizes):,} and {max(sizes):,} values do not "
                f"pair up.{hint}"
            )

    def _tape(self, node: Node) -> Tape:
        return Tape(self.memory.states.get(node.label) if self.replaying else None)

    def _keep(self, node: Node, tape: Tape) -> None:
        if not self.replaying:
            self.memory.states[node.label] = tuple(tape.states)

    def _note_idle_options(self, node: Node, tape: Tape) -> None:
        for remark in tape.idle_options:
            self.notes.append(Note("idle-option", f"In {node.label}, {remark}", node.label))

    def _run(self, node: Node, function: Callable[..., Any], /, *args: Any, **keys: Any) -> Any:
        """Call `function`, and name the expression in whatever it complains of."""
        try:
            return function(*args, **keys)
        except RowError as error:
            raise self.at_rows(node.label, error) from None
        except GamformulaError as error:
            raise GamformulaError(f"In {node.label}: {error}") from error.__cause__
        except _WRONG_INPUT as error:
            raise GamformulaError(
                f"In {node.label}: an argument does not suit ({error})."
            ) from error

    def at_rows(self, label: str, error: RowError) -> GamformulaError:
        """Word a fault with the labels of its rows."""
        rows = error.rows[error.rows < self.columns.n_rows]
        return GamformulaError(f"In {label}: {error} in {self.columns.rows(rows)}.")


_SMOOTH_INSIDE = "a smooth is a term of its own, and cannot stand inside another expression."
_ELSEWHERE = dict.fromkeys(OPTIONS, _SMOOTH_INSIDE)
_ELSEWHERE |= {
    "pspline": "write s(x, df=4) for a penalised spline.",
    "frailty": 'write s(g, bs="re") for a random effect.',
    "tt": "write tv(x, df=4) for a coefficient that changes with time.",
    "logit": "write qlogis(p).",
    "ave": 'make it a column first, as with data.groupby("g")["x"].transform("mean").',
    "reorder": "give the order yourself, with factor(g, levels = c(...)).",
    "Q": "put an awkward column name in back-quotes, as in `birth weight`.",
    "Treatment": 'write relevel(x, ref="level") to choose the reference level.',
}


def evaluate(node: Node, data: pd.DataFrame | Mapping[str, Any], environment: Environment) -> Value:
    """Evaluate one expression, with one value for each row. A mapping of scalars is one row."""
    with np.errstate(all="ignore"):
        evaluator = Evaluator(Columns(data), environment)
        return as_value(take(evaluator.variable(node, broadcast=True), None))


def with_lags(
    frame: pd.DataFrame,
    nodes: Sequence[Node],
    environment: Environment,
    memory: Memory | None = None,
) -> pd.DataFrame:
    """A series with a column for each lag in some expressions, so that its rows can be parted."""
    if not (calls := lags_in(nodes, environment.functions)):
        return frame
    evaluator = Evaluator(Columns(frame), environment, memory, in_order=True)
    with np.errstate(all="ignore"):
        for call in calls:
            evaluator.variable(call)
    return frame.assign(**{name: as_column(value) for name, value in evaluator.lagged.items()})


def side_node(given: object, columns: Container[Any]) -> Node | None:
    """The expression that an argument such as `weights=` stands for, if it is text."""
    if not isinstance(given, str):
        return None
    return nodes.Name(given) if given in columns else parse_expression(given.removeprefix("~"))


def _tilde_notes(argument: str, node: Node) -> list[Note]:
    """Text after a tilde is an expression. Say so where it may have been meant otherwise."""
    first = node
    while isinstance(first, nodes.Binary) and first.operator in ("&", "|"):
        first = first.left
    if argument == "subset" and isinstance(first, nodes.Name | nodes.Group | nodes.Call):
        doubt = f"keeps the rows where {node.label} is true. To negate, write ! and not ~"
    elif argument == "weights" and isinstance(node, nodes.Binary) and node.operator == "+":
        doubt = f"is the sum {node.label}. To combine weights, multiply them with *"
    else:
        return []
    remark = f"The ~ that opens {argument}= is ignored, so it {doubt}; otherwise drop the ~."
    return [Note("tilde-in-argument", remark, argument)]


def read_side(argument: str, given: object, evaluator: Evaluator) -> Operand:
    """Read an argument such as `weights=`: an expression, a Series by index, an array in order."""
    columns = evaluator.columns
    try:
        if (node := side_node(given, columns)) is not None:
            if str(given).startswith("~") and given not in columns:
                evaluator.notes += _tilde_notes(argument, node)
            return evaluator.variable(node, broadcast=True)
    except GamformulaError as error:
        raise GamformulaError(f"{argument}=: {error}") from error.__cause__
    if not is_data(given) or isinstance(given, set | frozenset) or np.isscalar(given):
        raise GamformulaError(
            f"{argument}= must be a column name, an expression, a Series or an array, "
            f"not {given!r:.60}."
        )
    value = columns.read(given, f"{argument}=")
    if length(value) != columns.n_rows:
        raise GamformulaError(
            f"{argument}= has {length(value):,} values, but the data has {columns.n_rows:,} rows."
        )
    return value.values[0] if isinstance(value, Matrix) and len(value.names) == 1 else value


def side_value(
    argument: str, given: object, frame: pd.DataFrame, environment: Environment
) -> Value:
    """`read_side` for one argument on its own. Integers too long for a float become a factor."""
    with np.errstate(all="ignore"):
        value = take(read_side(argument, given, Evaluator(Columns(frame), environment)), None)
    if getattr(value, "dtype", None) == np.int64 and np.abs(value).max(initial=0) >= FLOAT_EXACT:
        return as_factor(value)
    return as_value(value)
