"""A problem whose rows lie in Dask partitions, and are visited once in each pass."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NoReturn, Protocol, Self, TypeVar, cast

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.passes import Partitions, added, held, run, tasks
from gamformula.errors import GamformulaError
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import Evaluation, Likelihood, Point
from gamformula.likelihoods.pooling import Share, given
from gamformula.solvers.problem import Problem

T = TypeVar("T")
Change = Callable[[Problem], Problem]


def refuse_rows() -> NoReturn:
    """The one answer to whatever would need all the rows in one place."""
    raise GamformulaError(
        "This needs all the rows in one place, and the fit was made on a Dask frame, of which "
        "it sees only sums over partitions. Use fitted, residuals() or predict() for values by "
        "row, or fit to rows in memory, such as frame.sample(frac=0.01).compute()."
    )


@dataclass(frozen=True, eq=False)
class Piece:
    """A partition's problem, or None if it has no rows to fit."""

    problem: Problem | None
    n_bytes: int = 0
    facts: Any = None

    def __sizeof__(self) -> int:
        return self.n_bytes


class Source(Protocol):
    """Where the partitions come from."""

    def frame(self, columns: Collection[Any]) -> Any:
        """The Dask frame that is fitted, with these columns as well as the model's."""

    def read(self, frame: Any) -> tuple[Problem | None, Any]:
        """The problem of one of its partitions, if it has rows to fit, and those rows."""


def _changed(changes: tuple[Change, ...], part: Problem) -> Problem:
    for change in changes:
        part = change(part)
    return part


def _changed_piece(changes: tuple[Change, ...], piece: Piece) -> Piece:
    return replace(piece, problem=piece.problem and _changed(changes, piece.problem))


def _visit(
    changes: tuple[Change, ...], compute: Callable[[Problem], Any], piece: Piece, *totals: Any
) -> list[Any]:
    if piece.problem is None:
        return []
    return [given(totals, compute, _changed(changes, piece.problem))]


def _answer(found: list[Any]) -> list[Any]:
    return [] if isinstance(found[0], Share) else found


def _finished(found: list[Share]) -> Any:
    return found[0].finish(found[0].value)


def _share(totals: Sequence[Any], compute: Callable[[Problem], Any], part: Problem) -> Any:
    return cast(Share, given(totals, compute, part)).value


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
    response = {name: np.nan_to_num(y) for name, y in part.likelihood.response().items()}
    sums = {
        name: np.array([weights @ np.abs(y), weights @ y**2, weights @ (y > 0), weights @ weights])
        for name, y in response.items()
    }
    return sums if groups is None else sums | {"strata": np.sum(np.bincount(groups) ** 2.0)[None]}


@dataclass(frozen=True, eq=False, kw_only=True)
class DistributedProblem(Problem):
    """A problem of which only the shape is here. Deriving another records a change, and no more.

    Attributes
    ----------
    empty
        The problem on no rows.
    changes, n_held
        What is done to each partition's problem before it is used, and how many of them the
        `partitions` have had already.
    """

    in_memory = False

    empty: Problem
    partitions: Partitions
    source: Source
    count: float
    changes: tuple[Change, ...] = ()
    n_held: int = 0

    @classmethod
    def of(
        cls,
        empty: Problem,
        partitions: Partitions,
        source: Source,
        count: float,
        sums: dict[str, Floats],
    ) -> Self:
        """Join partitions, given their shape, their `nobs` and their `checksums`."""
        shape = _standing_in(empty, sums)
        return cls(**shape, empty=empty, partitions=partitions, source=source, count=count)

    def __post_init__(self) -> None:
        # Only `derive` reaches the partitions, so any other change of the rows would be lost.
        own = self.design is self.empty.design and self.offset is self.empty.offset
        if not (own and isinstance(self.likelihood, _StandIn)):
            refuse_rows()

    def parts(self, compute: Callable[[Problem], T]) -> list[T]:
        return cast(list[T], self.total(lambda part: [compute(part)]))

    def total(self, compute: Callable[[Problem], Any]) -> Any:
        """Add on the workers, in a fixed order. Any sums that are pooled on the way stay there."""
        visit, totals = partial(_visit, self.changes[self.n_held :], compute), list[Any]()
        while True:
            pieces = self.partitions.current()
            found = held(added(tasks(visit, pieces, *([each] * len(pieces) for each in totals))))
            if answer := run(tasks(_answer, [found]))[0]:
                return answer[0]
            totals.append(held(*tasks(_finished, [found])))

    @np.errstate(all="ignore")
    def knowing(self, compute: Callable[[Problem], T]) -> Callable[[Problem], T]:
        """The same function, with every sum that it pools worked out. It is tried on no rows."""
        totals: list[Any] = []
        while isinstance(wanted := given(totals, compute, self.shape_only), Share):
            totals.append(wanted.finish(self.total(partial(_share, tuple(totals), compute))))
        return cast(Callable[[Problem], T], partial(given, totals, compute))

    def beside_rows(
        self, compute: Callable[..., T], finish: Callable[[Callable[..., T], Any, Any], Any]
    ) -> Callable[[Any], Any]:
        """A function of a partition of `source.frame`, for results that need the rows' labels.

        It gives `finish` a call of `compute` on the partition's problem, the frame and its rows.
        """
        compute = self.knowing(compute)
        read, changes, empty = self.source.read, self.changes, self.empty

        def of_frame(frame: Any) -> Any:
            with np.errstate(all="ignore"):
                part, rows = read(frame)
                part = empty if part is None else _changed(changes, part)
                return finish(partial(compute, part), frame, rows)

        return of_frame

    def evaluate(self, params: Floats, information: bool = True) -> Evaluation:
        total = self.total(lambda part: part.likelihood.share(part.at(params), information))
        return self.empty.likelihood.from_shares(total)

    @property
    def shape_only(self) -> Problem:
        """The problem on no rows, with this one's penalties and options."""
        rows = ("design", "likelihood", "offset")
        own = {f.name: getattr(self, f.name) for f in fields(Problem) if f.name not in rows}
        return replace(self.empty, **own)

    def derive(self, change: Change) -> Self:
        with np.errstate(all="ignore"):
            empty = change(self.shape_only)
        shape = _standing_in(empty, self.likelihood.response())
        return replace(self, **shape, empty=empty, changes=(*self.changes, change))

    def with_changes_held(self) -> Self:
        """Make the changes once, where the partitions are held, and not in every pass."""
        partitions = self.partitions.mapped(partial(_changed_piece, self.changes[self.n_held :]))
        return replace(self, partitions=partitions, n_held=len(self.changes))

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


def restated(problem: Problem, change: Callable[[Problem], tuple[Problem, T]]) -> tuple[Problem, T]:
    """Derive a problem by a change that pools sums, and tells what it learnt from them."""
    if not isinstance(problem, DistributedProblem):
        return change(problem)
    known = problem.knowing(change)
    with np.errstate(all="ignore"):
        learnt = known(problem.shape_only)[1]
    return problem.derive(lambda part: known(part)[0]), learnt
