"""A problem whose rows lie in Dask partitions, and are visited once in each pass."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NoReturn, Self, TypeVar, cast

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.passes import Partitions, added, run, tasks
from gamformula.errors import GamformulaError
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import Likelihood, Point
from gamformula.solvers.problem import Problem

T = TypeVar("T")
Change = Callable[[Problem], Problem]


def refuse_rows() -> NoReturn:
    """The one answer to whatever would need all the rows in one place."""
    raise GamformulaError(
        "This needs all the rows in one place, and the fit was made on a Dask frame, of which "
        "it sees only sums over partitions. Use predict() for values by row, or fit to rows in "
        "memory, such as frame.sample(frac=0.01).compute()."
    )


@dataclass(frozen=True, eq=False)
class Piece:
    """A partition's problem, or None if it has no rows to fit."""

    problem: Problem | None
    n_bytes: int = 0
    facts: Any = None

    def __sizeof__(self) -> int:
        return self.n_bytes


def _visit(changes: tuple[Change, ...], compute: Callable[[Problem], T], piece: Piece) -> list[T]:
    if (part := piece.problem) is None:
        return []
    for change in changes:
        part = change(part)
    return [compute(part)]


class _StandIn:
    """A likelihood of no rows. It tells what kind it is, and refuses whatever concerns the rows."""

    _OF_THE_KIND = (
        "conventions",
        "table_labels",
        "is_rowwise",
        "is_differentiable",
        "holding",
        "start_extra",
        "extra_limit",
        "shares_risk_sets",
        "extra_names",
        "eta_range",
        "escapes",
        "centring_groups",
        "weights",
        "softened",
    )

    def __init__(self, empty: Likelihood, checksums: dict[str, Floats]) -> None:
        self._empty, self._checksums = empty, checksums

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "_empty":
            raise AttributeError(name)
        return getattr(self._empty, name) if name in self._OF_THE_KIND else refuse_rows()

    def observed(self) -> "_StandIn":
        other = self._empty.observed()
        return self if other is self._empty else _StandIn(other, self._checksums)

    def units(self) -> None:
        if self._empty.units() is not None:
            refuse_rows()

    def response(self) -> dict[str, Floats]:
        """Sums that tell whether two fits share their response, weights and strata."""
        return self._checksums


def checksums(part: Problem) -> dict[str, Floats]:
    """What `response` gives on a distributed problem, for one part."""
    weights, groups = part.row_weights, part.likelihood.centring_groups()
    sums = {
        name: np.array([weights @ np.abs(y), weights @ y**2, weights @ (y > 0), weights @ weights])
        for name, y in part.likelihood.response().items()
    }
    return sums if groups is None else sums | {"strata": np.sum(np.bincount(groups) ** 2.0)[None]}


@dataclass(frozen=True, eq=False, kw_only=True)
class DistributedProblem(Problem):
    """A problem of which only the shape is here. Deriving another records a change, and no more.

    Attributes
    ----------
    empty
        The problem on no rows.
    changes
        What is done to each partition's problem before it is used.
    """

    in_memory = False

    empty: Problem
    partitions: Partitions
    count: float
    changes: tuple[Change, ...] = ()

    @classmethod
    def of(
        cls, empty: Problem, partitions: Partitions, count: float, sums: dict[str, Floats]
    ) -> Self:
        """Join partitions, given their shape, their `nobs` and their `checksums`."""
        return cls(**_standing_in(empty, sums), empty=empty, partitions=partitions, count=count)

    def __post_init__(self) -> None:
        # Only `derive` reaches the partitions, so any other change of the rows would be lost.
        own = self.design is self.empty.design and self.offset is self.empty.offset
        if not (own and isinstance(self.likelihood, _StandIn)):
            refuse_rows()

    def _visits(self, compute: Callable[[Problem], Any]) -> list[Any]:
        return tasks(partial(_visit, self.changes, compute), self.partitions.current())

    def parts(self, compute: Callable[[Problem], T]) -> list[T]:
        return [value for group in run(self._visits(compute)) for value in group]

    def total(self, compute: Callable[[Problem], Any]) -> Any:
        """Add on the workers, in a fixed order, so that only one sum comes back."""
        return run([added(self._visits(compute))])[0][0]

    def derive(self, change: Change) -> Problem:
        kept = ("penalties", "intercept", "gamma", "shape")
        own = replace(self.empty, **{name: getattr(self, name) for name in kept})
        with np.errstate(all="ignore"):
            empty = change(own)
        shape = _standing_in(empty, self.likelihood.response())
        return replace(self, **shape, empty=empty, changes=(*self.changes, change))

    @cached_property
    def nobs(self) -> float:
        return self.count

    def at(self, params: Floats) -> Point:
        refuse_rows()

    def take(self, rows: Integers, units: Integers | None = None) -> Self:
        refuse_rows()


def _standing_in(empty: Problem, sums: dict[str, Floats]) -> dict[str, Any]:
    own = {field.name: getattr(empty, field.name) for field in fields(Problem)}
    return own | {"likelihood": cast(Likelihood, _StandIn(empty.likelihood, sums))}
