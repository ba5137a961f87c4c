"""The basis functions that a search may use, and the sets of them that are allowable."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import comb, prod
from typing import Any

import numpy as np

from gamformula.arrays import Flags, Floats, Integers
from gamformula.lazy import cached_property

Atom = tuple[int, float | None]
"""A variable's number and one of its knots; or None, for the variable itself."""

Function = tuple[Atom, ...]
"""A basis function: an atom, or the product of two in the order of their variables."""


def _short(value: float, room: float) -> float:
    """Round to as few digits, from four up, as move the value by no more than `room`."""
    rounded = (float(f"{value:.{digits}g}") for digits in range(4, 18))
    return next(near for near in rounded if abs(near - value) <= room)


@dataclass(frozen=True, eq=False)
class Variable:
    """A candidate that takes no knots, such as a factor.

    Attributes
    ----------
    columns : (k, rows)
    counted
        The rows that count as observations.
    span
        How many of those must lie between two knots, and in each cell of a product.
    """

    label: str
    columns: Floats
    counted: Flags
    span: int
    has_line = True

    @cached_property
    def _levels(self) -> Integers:
        if len(self.columns) == 1:
            return np.asarray(self.columns[0] > self.columns[0, self.counted].min(), dtype=np.intp)
        levels, codes = np.unique(self.columns, axis=1, return_inverse=True)
        return codes.ravel() if levels.shape[1] <= len(self.columns) + 1 else 0 * codes.ravel()

    def cells(self, knot: float | None) -> Integers:
        """Codes of the groups of rows that an atom tells apart: levels, or the sides of a knot."""
        return self._levels

    @cached_property
    def positions(self) -> Floats:
        """Where knots may stand."""
        return np.empty(0)

    def values(self, knot: float | None) -> Floats:
        """The columns of one of its atoms."""
        return self.columns


@dataclass(frozen=True, eq=False)
class Knotted(Variable):
    """A number that takes knots, each of which brings the function (x - t)+.

    Attributes
    ----------
    end_span
        How many observations must lie beyond the outer knots.
    """

    end_span: int
    degree = 1
    most_positions = 500

    @property
    def x(self) -> Floats:
        return self.columns[0]  # type: ignore[no-any-return]

    @cached_property
    def seen(self) -> Floats:
        """The observations, in order."""
        return np.sort(self.x[self.counted])

    def cells(self, knot: float | None) -> Integers:
        return (self.x > (np.inf if knot is None else knot)).astype(np.intp)

    @property
    def ends(self) -> tuple[float, float]:
        return float(self.seen[0]), float(self.seen[-1])

    @cached_property
    def positions(self) -> Floats:
        seen, span = self.seen, self.end_span
        found = np.unique(seen[span : len(seen) - span])
        if len(found) > self.most_positions:
            ranks = np.linspace(span, len(seen) - 1 - span, self.most_positions)
            found = np.unique(seen[ranks.round().astype(np.intp)])
        found = found[(found > seen[0]) & (found < seen[-1])]
        gaps = np.diff(found, prepend=seen[0], append=seen[-1])
        rooms = np.minimum(gaps[:-1], gaps[1:]) / 10
        found = np.array(list(map(_short, found.tolist(), rooms.tolist())))
        below, through = self._counts(found)
        return found[(below >= span) & (len(seen) - through >= span)]

    def _counts(self, knots: Floats) -> tuple[Integers, Integers]:
        return self.seen.searchsorted(knots), self.seen.searchsorted(knots, "right")

    @cached_property
    def _position_counts(self) -> tuple[Integers, Integers]:
        return self._counts(self.positions)

    def free(self, knots: Sequence[float]) -> Flags:
        """Which positions leave `span` observations between themselves and each of `knots`."""
        below, through = self._position_counts
        their_below, their_through = (c[:, None] for c in self._counts(np.array(knots)))
        between = np.maximum(below - their_through, their_below - through)
        return np.asarray((between >= self.span).all(axis=0))

    def values(self, knot: float | None) -> Floats:
        return self.columns if knot is None else np.maximum(self.columns - knot, 0)

    @cached_property
    def _starts(self) -> Floats:
        return np.append(self.seen[0], self.positions)

    def _binned(self, bins: Integers, highest: int) -> Any:
        """The sparse matrix that sums each power of (x - t) from each position t to the next."""
        from scipy.sparse import csc_array

        powers = np.vander(np.maximum(self.x - self._starts[bins], 0), highest + 1, True)
        places = bins[:, None] + len(self._starts) * np.arange(highest + 1)
        parts = powers.ravel(), places.ravel(), np.arange(0, powers.size + 1, highest + 1)
        return csc_array(parts, shape=(len(self._starts) * (highest + 1), len(self.x)))

    @cached_property
    def _summers(self) -> tuple[Any, Any]:
        bins = np.maximum(self._starts.searchsorted(self.x) - 1, 0)
        return self._binned(bins, self.degree), self._binned(bins, 2 * self.degree)

    def _tails(self, summer: Any, values: Floats) -> Floats:
        """Sum values * (x - t)+^m, for each m, at the least x and then at each position t.

        Each sum is the one at the next position moved by the binomial theorem. Every term of that
        has the sign of `values`, so nothing cancels wherever x has its origin.
        """
        sums: Floats = (summer @ values).reshape(-1, len(self._starts), values.shape[1])
        steps = np.diff(self._starts)[:, None]
        for m, own in enumerate(sums):
            for lower in range(m):
                own[:-1] += comb(m, lower) * steps ** (m - lower) * sums[lower, 1:]
            np.cumsum(own[::-1], axis=0, out=own[::-1])
        return sums

    def products(self, values: Floats) -> Floats:
        """Multiply each position's function into `values`, (rows, k): shape (positions, k)."""
        return self._tails(self._summers[0], values)[1, 1:]

    def squares(self, weights: Floats) -> Floats:
        """The weighted sum of squares of each position's function."""
        return self._tails(self._summers[1], weights[:, None])[2, 1:, 0]


@dataclass(frozen=True, eq=False)
class Cubic(Knotted):
    """A number in a natural cubic spline whose boundary knots a and b are its range.

    A knot t brings (x - t)+^3 - (x - a)^3 (b - t) / (b - a), which is straight at both.
    """

    degree = 3

    def _share(self, knots: Any) -> Any:
        low, high = self.ends
        return (high - knots) / (high - low)

    def values(self, knot: float | None) -> Floats:
        if knot is None:
            return self.columns
        bent, whole = super().values(knot), super().values(self.seen[0])
        return bent * bent * bent - self._share(knot) * whole * whole * whole  # type: ignore[no-any-return]

    def products(self, values: Floats) -> Floats:
        cubes = self._tails(self._summers[0], values)[3]
        return cubes[1:] - np.outer(self._share(self.positions), cubes[0])

    def squares(self, weights: Floats) -> Floats:
        sums = self._tails(self._summers[1], weights[:, None])[..., 0]
        share, reach = self._share(self.positions), self.positions - self.seen[0]
        mixed = sum(comb(3, m) * reach ** (3 - m) * sums[3 + m, 1:] for m in range(4))
        return sums[6, 1:] - 2 * share * mixed + share**2 * sums[6, 0]  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class Time(Knotted):
    """The time of a hazard. Each knot brings (c - t)+, and time itself never enters."""

    has_line = False
    # Each position in time costs an integral for every row.
    most_positions = 50


@dataclass(frozen=True, eq=False)
class Space:
    """Variables, and the rules for combining their atoms.

    Attributes
    ----------
    pairs
        The pairs of variables, the lower number first, whose atoms may be multiplied.
    given
        Functions that every model has already, among its kept terms.
    """

    variables: tuple[Variable, ...]
    pairs: frozenset[tuple[int, int]] = frozenset()
    given: tuple[Function, ...] = ()

    @cached_property
    def time(self) -> Time | None:
        return next((v for v in self.variables if isinstance(v, Time)), None)

    def width(self, function: Function) -> int:
        return prod(len(self.variables[number].columns) for number, _ in function)

    def time_knot(self, function: Function) -> float | None:
        return next((k for number, k in function if self.variables[number] is self.time), None)

    @cached_property
    def _lines(self) -> list[Floats]:
        return [v.columns - v.columns.mean(axis=1, keepdims=True) for v in self.variables]

    def columns(self, function: Function) -> Floats:
        """A function's columns, up to those that it needs, and without any factor in time."""
        parts = [
            self._lines[number] if knot is None else self.variables[number].values(knot)
            for number, knot in function
            if self.variables[number] is not self.time
        ]
        if len(parts) == 2:
            return (parts[0] * parts[1][:, None]).reshape(-1, parts[0].shape[1])
        return parts[0] if parts else np.ones_like(self._lines[0][:1])

    def needs(self, function: Function) -> Iterator[Function]:
        """The functions that a model must have if it has this one."""
        if len(function) == 2:
            yield from ((atom,) for atom in function)
        for at, (number, knot) in enumerate(function):
            if knot is not None and self.variables[number].has_line:
                yield (*function[:at], (number, None), *function[at + 1 :])

    def knots(self, functions: Collection[Function], number: int) -> list[float]:
        """The knots that one variable has in a model."""
        atoms = (function[0] for function in functions if len(function) == 1)
        return sorted(knot for own, knot in atoms if own == number and knot is not None)

    def addable(self, functions: Collection[Function]) -> list[Function]:
        """The functions that may join a model, new knots aside."""
        present = dict.fromkeys((*self.given, *functions))
        found: list[Function] = [((n, None),) for n, v in enumerate(self.variables) if v.has_line]
        atoms = sorted((f[0] for f in present if len(f) == 1), key=lambda atom: atom[0])
        found += [(a, b) for a, b in combinations(atoms, 2) if (a[0], b[0]) in self.pairs]
        return [
            function
            for function in found
            if function not in present
            and all(needed in present for needed in self.needs(function))
            and not self._bends_twice(function, present)
            and self._is_supported(function)
        ]

    @cached_property
    def _supported(self) -> dict[Function, bool]:
        return {}

    def _is_supported(self, function: Function) -> bool:
        """Whether each cell of a product has enough observations: few would fit a wild slope."""
        if len(function) == 2 and function not in self._supported:
            (a, first), (b, second) = ((self.variables[n], knot) for n, knot in function)
            rows, columns = a.cells(first), b.cells(second)
            height, width = int(rows.max()) + 1, int(columns.max()) + 1
            counts = np.bincount((rows * width + columns)[b.counted], minlength=height * width)
            self._supported[function] = bool(counts.min() >= b.span)
        return self._supported.get(function, True)

    def _bends_twice(self, function: Function, present: Collection[Function]) -> bool:
        """Whether a product would be cubic in both variables, which no `ns` term can write."""
        if len(function) == 1 or not all(isinstance(self.variables[n], Cubic) for n, _ in function):
            return False
        pair = [number for number, _ in function]
        alike = [function, *(f for f in present if [number for number, _ in f] == pair)]
        return len({number for f in alike for number, knot in f if knot is not None}) > 1

    def removable(self, functions: Sequence[Function]) -> list[Function]:
        """The functions of a model that no other needs."""
        needed = {needed for function in functions for needed in self.needs(function)}
        return [function for function in functions if function not in needed]
