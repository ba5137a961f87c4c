"""Fits to a Dask frame: one pass learns the recipe, and every partition then replays it."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, NoReturn, TypeVar, cast

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Integers
from gamformula.design.build import ModelFrame
from gamformula.design.partition import Partition, Reader, merged_notes, refuse_values
from gamformula.design.passes import FAN_IN, Partitions, free_memory, run, tasks
from gamformula.design.recipe import Recipe
from gamformula.design.sketch import Sketch, joined
from gamformula.design.values import Value
from gamformula.errors import GamformulaError, Note, listing
from gamformula.fitting.call import LikelihoodMaker, ModelCall, problem_of
from gamformula.fitting.dataset import Dataset, Posed
from gamformula.fitting.error_models import has_errors
from gamformula.fitting.groupings import read_labels
from gamformula.fitting.keywords import SIDES
from gamformula.fitting.survey_designs import partitioned_design
from gamformula.fitting.tuning import tuned
from gamformula.formula.nodes import Node
from gamformula.inference.cluster_sums import Labels
from gamformula.inference.survey import SurveyDesign
from gamformula.likelihoods.base import Likelihood
from gamformula.likelihoods.cox import Cox
from gamformula.likelihoods.pooled_cox import PooledCox
from gamformula.solvers.distributed import (
    DistributedProblem,
    Piece,
    checksums,
    refuse_rows,
    restated,
)
from gamformula.solvers.problem import Problem

T = TypeVar("T")

_NO_ROWS = np.empty(0, dtype=np.intp)
_KEY = "(key)"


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
    sample: tuple[pd.DataFrame, Integers]
    sampled_response: Value | None
    cluster: _Counted | None

    __getattr__ = _Counted.__getattr__


@dataclass(frozen=True, eq=False)
class _Facts:
    """What the driver must know of one partition, once it has been read."""

    n_rows: int = 0
    n_omitted: int = 0
    notes: tuple[Note, ...] = ()
    counts: tuple[float, ...] = (0, 0)
    sums: dict[str, Floats] = field(default_factory=dict)
    unseen_rows: pd.DataFrame | None = None


@dataclass(frozen=True, eq=False)
class _Maker:
    """Makes a partition's problem. `rough` is as in `Likelihood`."""

    kind: LikelihoodMaker
    reader: Reader
    rough: Floats | None

    def problem(self, rows: ModelFrame) -> Problem:
        problem = problem_of(self.kind, rows)
        if self.rough is None:
            return problem
        return replace(problem, likelihood=replace(cast(Any, problem.likelihood), rough=self.rough))

    def read(self, frame: pd.DataFrame) -> tuple[Problem | None, ModelFrame | None]:
        rows = self.reader.read(frame) if len(frame) else None
        return (self.problem(rows) if rows and len(rows.rows) else None), rows

    def piece(self, frame: pd.DataFrame) -> Piece:
        problem, rows = self.read(frame)
        return Piece(problem, _bytes_per_row(rows) * len(rows.rows) if rows else 0)


@dataclass(frozen=True, eq=False)
class _Source:
    """The frame, in which rows that agree in the variables `together` must share a partition."""

    dataset: "DaskDataset"
    maker: _Maker
    together: Sequence[Node]

    @property
    def read(self) -> Callable[[pd.DataFrame], tuple[Problem | None, ModelFrame | None]]:
        # A method of this class would take the whole frame's graph to every worker.
        return self.maker.read

    def frame(self, columns: Collection[Any] = ()) -> Any:
        reader = self.maker.reader
        data = self.dataset.only({*reader.columns, *columns})
        if not self.together or data.npartitions == 1:
            return data
        meta = data._meta.assign(**{_KEY: np.empty(0, dtype=np.uint64)})
        keyed = partial(_keyed, keys=partial(reader.keys, self.together))
        return data.map_partitions(keyed, meta=meta).shuffle(_KEY)


def _checked_piece(maker: _Maker, known: pd.DataFrame | None, frame: pd.DataFrame) -> Piece:
    """Read a partition; but if it has levels or extremes that the rows `known` lack, give those."""
    reader = maker.reader
    if not len(frame):
        return Piece(None, facts=_Facts())
    if known is not None and len(unseen_rows := reader.news(known, frame[known.columns])):
        return Piece(None, facts=_Facts(unseen_rows=unseen_rows))
    rows = reader.read(frame)
    if not (n_rows := len(rows.rows)):
        return Piece(None, facts=_Facts(0, len(rows.omitted), rows.notes))
    problem = maker.problem(rows)
    notes = (*rows.notes, *maker.kind.notes(rows, problem.likelihood))
    # As `nobs` does, but with the larger of the two chosen for all the rows together.
    counts = [problem.row_weights.sum(), float(np.count_nonzero(problem.row_weights))]
    counts = counts if problem.likelihood.conventions.weights_count_subjects else [problem.nobs] * 2
    facts = _Facts(n_rows, len(rows.omitted), notes, tuple(counts), checksums(problem))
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


def _keyed(frame: pd.DataFrame, keys: Callable[[pd.DataFrame], Any]) -> pd.DataFrame:
    with np.errstate(all="ignore"):
        return frame.assign(**{_KEY: keys(frame)})


def _fitted_rows(frame: pd.DataFrame, reader: Reader) -> pd.DataFrame:
    with np.errstate(all="ignore"):
        return frame.take(reader.fitted(frame)) if len(frame) else frame


def _refuse_call(call: ModelCall) -> None:
    """Refuse, before any pass, what the formula and the keywords show cannot be distributed."""
    refuse_values({name: call.keywords[name] for name in SIDES})
    if call.control.algorithm not in (None, "newton"):
        raise GamformulaError(
            f"algorithm={call.control.algorithm!r} keeps working values for every row, so it "
            "cannot run on a Dask frame. Leave algorithm out."
        )
    if call.keywords.get("id"):
        raise GamformulaError(
            "id= cannot be used on a Dask frame, where a subject's rows may lie in any partitions. "
            "For robust errors, write + cluster(id) in the formula."
        )


def _refuse_recipe(recipe: Recipe) -> None:
    if local := [smooth.label for smooth, _ in recipe.smooths if smooth.smoother]:
        raise GamformulaError(
            f"{listing(local)} cannot be fitted to a Dask frame, because a local smoother needs "
            "each row's neighbours, in whatever partition. Use s(x) or s(x, df=4)."
        )


def _together(kind: LikelihoodMaker, recipe: Recipe, likelihood: Likelihood) -> Sequence[Node]:
    """The variables whose groups must be whole, for the likelihood to add over partitions."""
    is_sum = likelihood.is_rowwise or likelihood.conventions.partial
    if not (is_sum and likelihood.is_differentiable):
        raise GamformulaError(
            f"{kind.name} cannot fit a Dask frame, because it needs all the rows at once. Bring "
            "its columns into memory."
        )
    if likelihood.is_rowwise and (likelihood.conventions.quadratic or not recipe.bars):
        return ()
    if not recipe.bars:
        return recipe.strata
    if not likelihood.is_rowwise or len({term.bar.grouping for term in recipe.bars}) > 1:
        raise GamformulaError(
            f"With {listing(term.label for term in recipe.bars)}, this model's groups are not "
            "independent, so it needs the rows in memory. Fit a pandas DataFrame, or write groups "
            'as s(g, bs="re").'
        )
    return recipe.bars[0].bar.groups


def _as_one(apart: DistributedProblem) -> Problem:
    """Let the risk sets span the partitions."""
    if apart.design.time_blocks or cast(Cox, apart.empty.likelihood).ties == "exact":
        what = "tv()" if apart.design.time_blocks else 'ties="exact"'
        raise GamformulaError(
            f"{what} needs the rows of a risk set together. On a Dask frame, add strata() that "
            "each fit in one worker's memory, or fit a pandas DataFrame."
        )
    # A task adds the sums of several partitions, and other tasks wait with theirs.
    copies = 2 * min(len(apart.partitions.current()), FAN_IN) + 4
    room = max(free_memory(), default=np.inf) / (8 * copies)

    def pooling(part: Problem) -> tuple[Problem, None]:
        likelihood = PooledCox.of(cast(Cox, part.likelihood), part.design.width, room)
        return replace(part, likelihood=likelihood), None

    return cast(DistributedProblem, restated(apart, pooling)[0]).with_changes_held()


def _sample_problem(kind: LikelihoodMaker, learnt: ModelFrame, is_whole: bool) -> Problem:
    """The problem of the sketch. Only one that has every row can show what the data lacks."""
    own = {field.name: getattr(learnt, field.name) for field in fields(learnt)}
    return problem_of(kind, learnt if is_whole else Partition(**own))


def _bytes_per_row(rows: ModelFrame) -> int:
    """Roughly: the design, the response, and what a likelihood works out once."""
    return 8 * (len(rows.design.values) + 3 * len(rows.design.coded) + 4)


class DaskDataset(Dataset):
    """A Dask frame. It is lazy and immutable, so there is nothing to copy."""

    in_memory = False

    @property
    def frame(self) -> pd.DataFrame:
        refuse_rows()

    def only(self, columns: Collection[Any]) -> Any:
        """Name the columns that a pass needs, so that Dask reads no others."""
        data: Any = self.original
        return data[[key for key in data.columns if key in columns]]

    def covering(self, call: ModelCall) -> "DaskDataset":
        return self

    def whole(self) -> pd.DataFrame:
        refuse_rows()

    def sample(self, rows: ModelFrame) -> tuple[pd.DataFrame, Integers]:
        return cast(_AbsentRows, rows).sample

    def response(self, rows: ModelFrame) -> Value | None:
        return cast(_AbsentRows, rows).sampled_response

    def over_fitted(
        self, rows: ModelFrame, compute: Callable[[pd.DataFrame, Floats | None], T]
    ) -> list[T]:
        """Compute something from the fitted rows of each partition, and their weights."""
        reader = cast(_AbsentRows, rows).reader

        def of_partition(frame: pd.DataFrame) -> list[T]:
            if not len(frame) or not len((own := reader.read(frame)).rows):
                return []
            return [compute(reader.aligned(frame).take(own.rows), own.weights)]

        found = run(tasks(of_partition, self.only(reader.columns).to_delayed()))
        return [value for each in found for value in each]

    def groupings(
        self, argument: str, given: object, call: ModelCall, rows: ModelFrame
    ) -> list[Integers]:
        return cast(list[Integers], read_labels(argument, given, cast(Any, self.original)._meta))

    def units(self, rows: ModelFrame, problem: Problem) -> Integers | None:
        reader = cast(_AbsentRows, rows).reader
        if problem.bars:
            refuse_rows()
        if reader.cluster is not None:
            nodes: Sequence[Node] = [reader.cluster]
        elif cast(DistributedProblem, problem).empty.likelihood.units() is not None:
            nodes = reader.recipe.strata
        else:
            return None
        return cast(Integers, Labels((), (lambda frame, at: reader.keys(nodes, frame)[at],)))

    def survey(self, call: ModelCall, rows: ModelFrame, problem: Problem) -> SurveyDesign:
        assert call.robust is not None
        return partitioned_design(call.robust, self.original, problem)

    def lazy(self, rows: ModelFrame) -> Any:
        reader = cast(_AbsentRows, rows).reader
        data = self.only(reader.columns)
        return data.map_partitions(partial(_fitted_rows, reader=reader), meta=data._meta)

    @np.errstate(all="ignore")
    def pose(
        self,
        kind: LikelihoodMaker,
        call: ModelCall,
        rows: Integers | None = None,
        recipe: Recipe | None = None,
    ) -> Posed:
        kind.check_partitions()
        if kind.models_errors or has_errors(call.keywords):
            raise GamformulaError("Correlated rows must be in memory. Fit a pandas DataFrame.")
        _refuse_call(call)
        if not isinstance(rows, _Counted | None):
            refuse_rows()
        within = None if rows is None else rows.reader
        columns = {*call.columns_read(self.columns), *(within.columns if within else ())}
        sketch = Sketch.drawn(self.only(columns).to_delayed())
        while True:
            try:
                reader, learnt = Reader.learn(call.specification(kind), sketch, within)
            except GamformulaError:
                if call.unknown_names(self.columns):
                    Reader.learn(
                        call.specification(kind),
                        Sketch.drawn(self.only(self.columns.values()).to_delayed()),
                        within,
                    )
                raise
            _refuse_recipe(reader.recipe)
            try:
                sample, fault = _sample_problem(kind, learnt, sketch.is_whole), None
            except GamformulaError as error:
                # A partition can say where the fault lies.
                sample, fault = None, error
            rough = sample.likelihood.rough_values(sample.offset) if sample else None
            maker = _Maker(kind, reader, rough)
            together = _together(kind, reader.recipe, sample.likelihood) if sample else ()
            source = _Source(self, maker, together)
            known = None if sketch.is_whole else sketch.frame.take(reader.witnesses(sketch.frame))
            frames, n_bytes = source.frame().to_delayed(), _bytes_per_row(learnt) * sketch.n_rows
            partitions = Partitions(tasks(maker.piece, frames), n_bytes)
            check = partial(_checked_piece, maker, known)
            if together:
                checked = tasks(check, frames)
            else:
                checked = tasks(partial(_placed, check), frames, range(len(frames)))
            facts = run(tasks(_facts, partitions.first(checked)))
            if not (
                unseen_rows := [each.unseen_rows for each in facts if each.unseen_rows is not None]
            ):
                break
            assert known is not None
            added = reader.news(known, joined(unseen_rows))
            sketch = replace(sketch, frame=joined([sketch.frame, added]))

        filled = [each for each in facts if each.n_rows]
        if not (nobs := np.sum([each.counts for each in facts], axis=0).max()):
            raise GamformulaError(
                f"{call.formula.text} has no event, or no row of any weight, in any partition."
            )
        if sample is None:
            raise cast(GamformulaError, fault)
        [empty] = run(tasks(_emptied, [partitions.current()[facts.index(filled[0])]]))
        sums = {name: np.sum([each.sums[name] for each in filled], 0) for name in filled[0].sums}
        n_omitted = sum(each.n_omitted for each in facts)
        absent = _AbsentRows(
            reader.recipe,
            reader,
            # A refit keeps to these rows. It need not look for them if none was left out.
            _Counted(sum(each.n_rows for each in facts), reader if n_omitted else within),
            _Counted(n_omitted),
            (sketch.frame, learnt.rows),
            learnt.response,
            None if reader.cluster is None else _Counted(0),
        )
        apart = DistributedProblem.of(empty, partitions, source, float(nobs), sums)
        is_one_set = sample.likelihood.shares_risk_sets and not together
        problem, idle = tuned(_as_one(apart) if is_one_set else apart, call.keywords)
        notes = (*learnt.notes, *kind.notes(learnt, sample.likelihood))
        notes = merged_notes((each.notes for each in facts), notes, sketch.is_whole)
        return cast(ModelFrame, absent), problem, (*notes, *idle)
