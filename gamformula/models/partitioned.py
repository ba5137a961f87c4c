"""Fits to a Dask frame: one pass learns the recipe, and every partition then replays it."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NoReturn, cast

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Integers
from gamformula.design import sketch as sketching
from gamformula.design.build import ModelFrame
from gamformula.design.partition import Reader
from gamformula.design.recipe import Recipe
from gamformula.design.sketch import Draw, Sketch, joined
from gamformula.errors import GamformulaError, listing
from gamformula.formula.terms import called
from gamformula.models.request import SIDES, Request, smooth_columns
from gamformula.models.source import Source
from gamformula.solvers.distributed import (
    DistributedProblem,
    Partitions,
    Piece,
    checksums,
    refuse_rows,
    run,
    tasks,
)
from gamformula.solvers.problem import Problem

_NO_ROWS = np.empty(0, dtype=np.intp)
_KINDS = ("lm", "glm", "coxph", "clogit")
_STRATUM = "(stratum)"


@dataclass(frozen=True, eq=False)
class _Counted:
    """Stands for the positions of rows that lie elsewhere: those that `reader` fits, if any."""

    count: int
    reader: Reader | None = None

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, key: object) -> NoReturn:
        refuse_rows()

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("__"):
            raise AttributeError(name)
        refuse_rows()


@dataclass(frozen=True, eq=False)
class _AbsentRows:
    """Stands for a `ModelFrame`. Whatever has a value for each row is refused."""

    recipe: Recipe
    reader: Reader
    rows: _Counted
    omitted: _Counted
    notes: tuple[str, ...]
    sample: tuple[pd.DataFrame, Integers]
    cluster: None = None

    __getattr__ = _Counted.__getattr__


@dataclass(frozen=True, eq=False)
class _Facts:
    """What the driver must know of one partition, once it has been read."""

    n_rows: int = 0
    n_omitted: int = 0
    notes: tuple[str, ...] = ()
    nobs: float = 0.0
    sums: dict[str, Floats] = field(default_factory=dict)
    news: pd.DataFrame | None = None


def _piece(request: Request, reader: Reader, frame: pd.DataFrame) -> Piece:
    if not len(frame) or not len((rows := reader.read(frame)).rows):
        return Piece(None)
    return Piece(request.problem(rows), _bytes_per_row(rows) * len(rows.rows))


def _checked_piece(
    request: Request, reader: Reader, known: pd.DataFrame | None, frame: pd.DataFrame
) -> Piece:
    """A piece with its facts, unless the partition shows something that the rows `known` do not."""
    if not len(frame):
        return Piece(None, facts=_Facts())
    if known is not None and len(news := reader.news(known, frame[known.columns])):
        return Piece(None, facts=_Facts(news=news))
    rows = reader.read(frame)
    if not (n_rows := len(rows.rows)):
        return Piece(None, facts=_Facts(0, len(rows.omitted), rows.notes))
    problem = request.problem(rows)
    notes = (*rows.notes, *request.kind._input_notes(rows, problem))
    facts = _Facts(n_rows, len(rows.omitted), notes, problem.nobs, checksums(problem))
    return Piece(problem, _bytes_per_row(rows) * n_rows, facts)


def _placed(make: Callable[[pd.DataFrame], Piece], frame: pd.DataFrame, number: int) -> Piece:
    """Name the partition in an error, since the labels of rows often repeat in each."""
    try:
        return make(frame)
    except GamformulaError as error:
        raise GamformulaError(f"{error} (This is in partition {number}.)") from error.__cause__


def _emptied(piece: Piece) -> Problem:
    return cast(Problem, piece.problem).take(_NO_ROWS)


def _facts(piece: Piece) -> _Facts:
    return cast(_Facts, piece.facts)


def _keyed(frame: pd.DataFrame, reader: Reader) -> pd.DataFrame:
    with np.errstate(all="ignore"):
        return frame.assign(**{_STRATUM: reader.stratum_keys(frame)})


def _fitted_rows(frame: pd.DataFrame, reader: Reader) -> pd.DataFrame:
    with np.errstate(all="ignore"):
        return frame.take(reader.fitted(frame)) if len(frame) else frame


def _sketch(partitions: Sequence[Any]) -> Sketch:
    """One pass, unless some partition is so much longer than the rest that its share fell short."""
    size, numbers = sketching.SKETCH_ROWS, range(len(partitions))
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
    return Sketch.of(draws, rate)


def _refuse_request(request: Request) -> None:
    """Refuse, before any pass, what the formula and the keywords show cannot be distributed."""
    if request.kind._name not in _KINDS:
        raise GamformulaError(
            f"{request.kind._name} cannot fit a Dask frame, because it needs all the rows at once "
            "to start. lm, glm, gam, clogit and coxph with strata() can."
        )
    if request.own.get("firth"):
        raise GamformulaError(
            "firth=True cannot be used on a Dask frame, because Firth's penalty is not a sum over "
            "partitions."
        )
    for name in SIDES:
        if not isinstance(request.shared[name], str | None):
            raise GamformulaError(
                f"With a Dask frame, {name}= must be a column name or an expression, which each "
                "partition can evaluate for itself. Make the values a column."
            )
    if request.control.algorithm not in (None, "newton"):
        raise GamformulaError(
            f"algorithm={request.control.algorithm!r} keeps working values for every row, so it "
            "cannot run on a Dask frame. Leave algorithm out."
        )
    if any(called(node) == "cluster" for node in request.formula.variables):
        raise GamformulaError(
            "cluster() cannot be used on a Dask frame, because a cluster may span partitions."
        )


def _refuse_recipe(request: Request, recipe: Recipe) -> None:
    if local := [smooth.label for smooth, _ in smooth_columns(recipe) if smooth.smoother]:
        raise GamformulaError(
            f"{listing(local)} cannot be fitted to a Dask frame, because a local smoother needs "
            "each row's neighbours, in whatever partition. Use s(x) or s(x, df=4)."
        )
    if request.kind._absorbs_constant and not recipe.strata:
        raise GamformulaError(
            f"On a Dask frame {request.kind._name} needs strata(), each small enough for one "
            "worker: without them every risk set spans all the partitions."
        )


def _gist(note: str) -> str:
    return re.sub(r"rows? .*|[\d,]+", "", note)


def _merged(by_partition: Iterable[Sequence[str]], learnt: Sequence[str], exact: bool) -> list[str]:
    """One note of each kind. Those `learnt` from the sketch count every row if it is `exact`."""
    alike: dict[str, list[str]] = {}
    for note in (str(note) for notes in by_partition for note in notes):
        alike.setdefault(_gist(note), []).append(note)
    sampled = " (This is in a sample of the rows.)" * (not exact)
    found = {_gist(note): note + sampled * (" rows" in note) for note in map(str, learnt)}
    for gist, (note, *others) in alike.items():
        if " in row" in note and not (exact and gist in found):
            more = f", and likewise in {len(others):,} more" * bool(others)
            found[gist] = f"{note} (This is in one partition{more}.)"
        found.setdefault(gist, note)
    return list(found.values())


def _bytes_per_row(rows: ModelFrame) -> int:
    """Roughly: the design, the response, and what a likelihood works out once."""
    return 8 * (len(rows.design.values) + 3 * len(rows.design.coded) + 4)


class DaskSource(Source):
    """A Dask frame. It is lazy and immutable, so there is nothing to copy."""

    @property
    def frame(self) -> pd.DataFrame:
        refuse_rows()

    def _only(self, columns: Collection[Any]) -> Any:
        """Name the columns that a pass needs, so that Dask reads no others."""
        data: Any = self.original
        return data[[key for key in data.columns if key in columns]]

    def covering(self, request: Request) -> "DaskSource":
        return self

    def whole(self) -> pd.DataFrame:
        refuse_rows()

    def notes(self, request: Request, rows: ModelFrame, problem: Problem) -> tuple[str, ...]:
        return rows.notes

    def sample(self, rows: ModelFrame) -> tuple[pd.DataFrame, Integers]:
        return cast(_AbsentRows, rows).sample

    def lazy(self, rows: ModelFrame) -> Any:
        reader = cast(_AbsentRows, rows).reader
        data = self._only(reader.columns)
        return data.map_partitions(partial(_fitted_rows, reader=reader), meta=data._meta)

    @np.errstate(all="ignore")
    def pose(self, request: Request, rows: Integers | None = None) -> tuple[ModelFrame, Problem]:
        _refuse_request(request)
        if not isinstance(rows, _Counted | None):
            refuse_rows()
        within = None if rows is None else rows.reader
        columns = {*self._reading(request), *(within.columns if within else ())}
        sketch = _sketch(self._only(columns).to_delayed())
        while True:
            reader, learnt = Reader.learn(request.specification, sketch, within)
            _refuse_recipe(request, reader.recipe)
            known = None if sketch.is_whole else sketch.frame.take(reader.witnesses(sketch.frame))
            frames, n_bytes = self._frames(reader), _bytes_per_row(learnt) * sketch.n_rows
            partitions = Partitions(tasks(partial(_piece, request, reader), frames), n_bytes)
            check = partial(_checked_piece, request, reader, known)
            if reader.recipe.strata:
                checked = tasks(check, frames)
            else:
                checked = tasks(partial(_placed, check), frames, range(len(frames)))
            facts = run(tasks(_facts, partitions.first(checked)))
            if not (news := [each.news for each in facts if each.news is not None]):
                break
            assert known is not None
            added = reader.news(known, joined(news))
            sketch = replace(sketch, frame=joined([sketch.frame, added]))

        filled = [each for each in facts if each.n_rows]
        if not (nobs := sum(each.nobs for each in filled)):
            raise GamformulaError(
                f"{request.formula.text} has no event, or no row of any weight, in any partition."
            )
        [empty] = run(tasks(_emptied, [partitions.current()[facts.index(filled[0])]]))
        sums = {name: np.sum([each.sums[name] for each in filled], 0) for name in filled[0].sums}
        n_omitted = sum(each.n_omitted for each in facts)
        absent = _AbsentRows(
            reader.recipe,
            reader,
            # A refit keeps to these rows. It need not look for them if none was left out.
            _Counted(sum(each.n_rows for each in facts), reader if n_omitted else within),
            _Counted(n_omitted),
            tuple(_merged((each.notes for each in facts), learnt.notes, sketch.is_whole)),
            (sketch.frame, learnt.rows),
        )
        problem = DistributedProblem.of(empty, partitions, nobs, sums)
        return cast(ModelFrame, absent), problem

    def _frames(self, reader: Reader) -> list[Any]:
        """The partitions, shuffled if need be so that no stratum lies in two."""
        data = self._only(reader.columns)
        if reader.recipe.strata and data.npartitions > 1:
            meta = data._meta.assign(**{_STRATUM: np.empty(0, dtype=np.uint64)})
            data = data.map_partitions(partial(_keyed, reader=reader), meta=meta).shuffle(_STRATUM)
        return list(data.to_delayed())


def _predicted(fit: Any, arguments: Any, keywords: Any, frame: pd.DataFrame) -> Any:
    return fit.predict(frame, *arguments, **keywords)


def predict_lazily(fit: Any, frame: Any, *arguments: Any, **keywords: Any) -> Any:
    """Give `fit.predict(partition, ...)` for each partition of a Dask frame, as a lazy result."""
    if "profile" in arguments:
        raise GamformulaError(
            'interval="profile" refits the model for each row, so it takes rows in memory. On a '
            'Dask frame, use interval="confidence".'
        )
    # Predicting no rows checks the arguments, and works out all that the workers' copy needs.
    meta = fit.predict(frame._meta, *arguments, **keywords)
    predict = partial(_predicted, fit._detached(), arguments, keywords)
    needed = [key for key in frame.columns if str(key) in fit._recipe.memory.kinds]
    return frame[needed].map_partitions(predict, meta=meta, enforce_metadata=False)
