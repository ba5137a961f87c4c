"""A few of a partitioned frame's rows, from which a recipe for all of them can be learnt.

Every row draws a seeded random key, and the sample is the rows with the lowest keys. To it are
added witnesses: rows that show each category and each extreme.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Integers
from gamformula.design.environment import Environment
from gamformula.design.evaluate import Evaluator
from gamformula.design.frames import Columns
from gamformula.design.functions.lags import lag_on_dask, lags_in
from gamformula.design.functions.operators import spells_truths
from gamformula.design.functions.table import FUNCTIONS, bind, builtin
from gamformula.design.memory import Memory
from gamformula.design.operands import is_operand, missing, numbers
from gamformula.design.passes import run, tasks
from gamformula.design.values import Factor
from gamformula.errors import GamformulaError
from gamformula.formula.expressions import parse_expression
from gamformula.formula.nodes import Call, Name, Node, Number

# Up to this many rows, the sketch is the whole frame.
SKETCH_ROWS = 250_000
# A column of text with more distinct values than this is a key, whose levels need not be learnt.
_MOST_CATEGORIES = 2_000


def witnesses(value: Any, among: Integers) -> Integers:
    """Of the rows `among`, the first of each level, or the first lowest and the first highest."""
    if not len(among):
        return among
    if isinstance(value, Factor):
        return among[pd.Series(value.codes[among]).drop_duplicates().index]
    x = np.atleast_2d(numbers(value))[:, among]
    return among[np.concatenate([x.argmin(axis=1), x.argmax(axis=1)])]


def union(positions: Iterable[Integers]) -> Integers:
    """The distinct positions, in order."""
    return np.unique(np.concatenate([np.empty(0, dtype=np.intp), *positions]))


def _merged(key: object, each: Sequence[pd.Index], ordered: bool | None) -> pd.Index:
    """Every partition's categories. Ordered ones must leave no doubt about their order."""
    first, *others = sorted(each, key=len, reverse=True)
    merged = first.append([own for own in others if len(own)]).unique()
    if not ordered:
        # Categories that each partition inferred for itself are sorted, as pandas sorts.
        inferred = all(own.is_monotonic_increasing for own in each)
        return merged.sort_values() if inferred else merged
    steps = {step for own in each for step in pairwise(merged.get_indexer(own).tolist())}
    sorter = TopologicalSorter[int](dict.fromkeys(range(len(merged)), ()))
    for low, high in steps:
        sorter.add(high, low)
    with suppress(CycleError):
        if steps.issuperset(pairwise(order := list(sorter.static_order()))):
            return merged.take(order)
    raise GamformulaError(
        f"The partitions do not settle the order of the categories of {key}. Give it, as in "
        f"frame.astype({{{key!r}: pd.CategoricalDtype([...], ordered=True)}})."
    )


def joined(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Stack partitions, whose categorical columns may each know other categories."""
    filled = [frame for frame in frames if len(frame)] or list(frames[:1])
    types = {}
    for key, dtype in filled[0].dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype):
            each = [frame[key].astype("category").cat.categories for frame in filled]
            if not all(own.equals(each[0]) for own in each):
                types[key] = pd.CategoricalDtype(_merged(key, each, dtype.ordered), dtype.ordered)
    return pd.concat([frame.astype(types) for frame in filled])


def _with_truths(frame: pd.DataFrame) -> pd.DataFrame:
    """Undo Dask's conversion of object columns to text, for those that held booleans."""
    columns, frame = Columns(frame), frame.copy(deep=False)
    for name, key in columns.keys.items():
        if isinstance(frame[key].dtype, pd.StringDtype) and spells_truths(columns[name]):
            frame[key] = (frame[key] == "True").astype("boolean").mask(frame[key].isna())
    return frame


def _shown(frame: pd.DataFrame) -> Integers:
    """Witnesses of each column, among its observed rows and among the complete ones."""
    columns = Columns(frame)
    values = [columns[name] for name in columns.keys]
    absent = [missing(value) for value in values]
    complete = np.flatnonzero(~np.any(absent, axis=0))
    found = []
    for value, lost in zip(values, absent, strict=True):
        if not (isinstance(value, Factor) and len(value.levels) > _MOST_CATEGORIES):
            found += [witnesses(value, complete), np.flatnonzero(lost)[:1]]
            if len(complete) < len(frame):
                found.append(witnesses(value, np.flatnonzero(~lost)))
    return union(found)


@dataclass(frozen=True, eq=False)
class Moments:
    """The count, mean and sum of squared deviations of a column's observed values."""

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0

    @classmethod
    def of(cls, x: Floats) -> "Moments":
        x = x[~np.isnan(x)]
        return cls(len(x), float(x.mean()), float(x.var()) * len(x)) if len(x) else cls()

    def __add__(self, other: "Moments") -> "Moments":
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / max(count, 1)
        squares = self.squares + other.squares + gap * gap * self.count * share
        return Moments(count, self.mean + gap * share, squares)

    @property
    def variance(self) -> float:
        return self.squares / max(self.count - 1, 1)


@dataclass(frozen=True, eq=False)
class Draw:
    """What one partition gives: its rows of lowest `keys`, and its witnesses."""

    n_rows: int
    keys: Floats
    sample: pd.DataFrame
    shown: pd.DataFrame
    moments: dict[str, Moments]

    @classmethod
    def of(cls, frame: pd.DataFrame, number: int, most: int) -> "Draw":
        """Draw up to `most` rows from the partition with this number."""
        keys = np.random.default_rng([20_250_101, number]).random(len(frame))
        rows = np.sort(keys.argpartition(most)[:most]) if most < len(keys) else np.arange(len(keys))
        columns, moments = Columns(frame), {}
        for name in columns.keys:
            if not isinstance(value := columns[name], Factor) or value.kind == "logical":
                moments[name] = Moments.of(numbers(value))
        return cls(len(frame), keys[rows], frame.take(rows), frame.take(_shown(frame)), moments)

    def reaches(self, rate: float) -> bool:
        """Whether it has every row whose key is under `rate`."""
        return len(self.keys) == self.n_rows or self.keys.max() >= rate


@dataclass(frozen=True, eq=False)
class Sketch:
    """A sample of `n_sampled` rows, followed in `frame` by the witnesses that it lacked."""

    n_rows: int
    n_sampled: int
    frame: pd.DataFrame
    moments: Mapping[str, Moments]

    @classmethod
    def of(cls, draws: Sequence[Draw], rate: float) -> "Sketch":
        n_rows = sum(draw.n_rows for draw in draws)
        samples = [draw.sample[draw.keys < rate] for draw in draws]
        n_sampled = sum(map(len, samples))
        if n_sampled == n_rows:
            return cls(n_rows, n_rows, _with_truths(joined(samples)), {})
        frame = _with_truths(joined(samples + [draw.shown for draw in draws]))
        moments = {
            name: sum((draw.moments.get(name, Moments()) for draw in draws), Moments())
            for name in map(str, frame.columns)
        }
        frame = frame.take(union([np.arange(n_sampled), _shown(frame)]))
        return cls(n_rows, n_sampled, frame, moments)

    @classmethod
    def drawn(cls, partitions: Sequence[Any]) -> "Sketch":
        """Sample the rows evenly. A partition much longer than the others is read a second time."""
        size, numbers = SKETCH_ROWS, range(len(partitions))
        most = [2 * size // len(partitions) + 100] * len(partitions)
        draws = run(tasks(Draw.of, partitions, numbers, most))
        if not (n_rows := sum(draw.n_rows for draw in draws)):
            raise GamformulaError("The data has no rows.")
        rate = min(size / n_rows, 1.0)
        while short := [at for at in numbers if not draws[at].reaches(rate)]:
            most = [2 * max(len(draws[at].keys), int(rate * draws[at].n_rows)) for at in short]
            again = run(tasks(Draw.of, [partitions[at] for at in short], short, most))
            for at, draw in zip(short, again, strict=True):
                draws[at] = draw
        return cls.of(draws, rate)

    @property
    def is_whole(self) -> bool:
        return self.n_sampled == self.n_rows

    def memory(self, nodes: Sequence[Node], environment: Environment, learnt: Memory) -> Memory:
        """Correct what some expressions `learnt` from this sketch, or refuse them."""
        if lags := lags_in(nodes, environment.functions):
            raise GamformulaError(lag_on_dask(lags[0]))
        if learnt.obstacles:
            label, reason = next(iter(learnt.obstacles.items()))
            raise GamformulaError(
                f"{label} cannot be computed one partition at a time: {reason}. Make it a column "
                "of the Dask frame."
            )
        if self.is_whole:
            return learnt
        summaries = {key: self._summary(key, value) for key, value in learnt.summaries.items()}
        states = dict(learnt.states)
        calls = {c.label: c for node in nodes for c in node.walk() if isinstance(c, Call)}
        for label, call in calls.items():
            if states.get(label) and call.function not in environment.functions:
                states[label] = self._state(call, states[label], environment, summaries)
        return replace(learnt, summaries=summaries, states=states)

    def _column(self, call: Node) -> str | None:
        """The column that is the call's only data, if it is one."""
        if not (isinstance(call, Call) and (function := builtin(call.function))):
            return None
        match bind(function, call).data:
            case [(_, Name(name))] if name in self.moments and self.moments[name].count:
                return name
        return None

    def _summary(self, key: str, value: Any) -> Any:
        node = parse_expression(key.removeprefix("all of "))
        if isinstance(node, Call) and (name := self._column(node)):
            own = self.moments[name]
            exact = {"mean": own.mean, "var": own.variance, "sd": own.variance**0.5}
            if node.function in exact:
                return np.array([exact[node.function]])
            if node.function in ("min", "max", "range") and is_operand(value):
                return value
        raise self._inexact(node)

    def _state(
        self, call: Call, state: tuple[Any, ...], environment: Environment, summaries: Any
    ) -> tuple[Any, ...]:
        function, name = builtin(call.function), self._column(call)
        if function is FUNCTIONS["cut"] and name is None:
            raise self._inexact(call)
        if function is FUNCTIONS["scale"]:
            given = [node for _, node in bind(function, call).options]
            if len(given) == 2 and all(isinstance(node, Name | Number) for node in given):
                return state
            if given or name is None:
                raise self._inexact(call)
            own = self.moments[name]
            return ((np.array([[own.mean]]), np.array([[own.variance**0.5]])),)
        if function not in map(FUNCTIONS.get, ("ns", "bs", "poly", "polym")):
            return state
        # Skip rows added for other columns, so that a term has the same knots in every model.
        own_columns = self.frame[[key for key in self.frame if str(key) in call.names()]]
        rows = union([np.arange(self.n_sampled), _shown(own_columns)])
        evaluator = Evaluator(Columns(own_columns.take(rows)), environment)
        evaluator.memory.summaries.update(summaries)
        evaluator.variable(call)
        state = evaluator.memory.states[call.label]
        if function in (FUNCTIONS["ns"], FUNCTIONS["bs"]):
            return state
        # The squares of a polynomial sum to one over all the rows, and not over the sample.
        growth = self.n_rows / len(rows)
        return state[0], *((alpha, np.append(1, norm[1:] * growth)) for alpha, norm in state[1:])

    def _inexact(self, node: Node) -> GamformulaError:
        return GamformulaError(
            f"{node.label} depends on all {self.n_rows:,} rows, and its value in a sample would "
            "change the model. Compute what it needs with Dask, and write that in the formula. "
            "On large Dask frames, mean, sd, var, min, max, range, scale and cut are exact only "
            "for a plain column."
        )
