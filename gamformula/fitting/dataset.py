"""The frame behind a fit, kept as it was when the fit was made."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import pandas as pd

from gamformula.arrays import Integers
from gamformula.design.build import ModelFrame, build
from gamformula.design.frames import labels_of
from gamformula.design.recipe import Recipe
from gamformula.design.values import Value
from gamformula.errors import GamformulaError, Note, listing
from gamformula.fitting.call import LikelihoodMaker, ModelCall, problem_of
from gamformula.fitting.error_models import has_errors, with_errors
from gamformula.fitting.groupings import read_groupings
from gamformula.fitting.survey_designs import read_design
from gamformula.fitting.tuning import tuned
from gamformula.inference.group_sandwich import independent_units
from gamformula.inference.survey import SurveyDesign
from gamformula.lazy import cached_property
from gamformula.solvers.problem import Problem

# Up to this many cells, copying every column is quicker than choosing some.
SMALL_FRAME = 20_000

# The fitted rows, the problem that they pose, and doubts about them.
Posed = tuple[ModelFrame, Problem, tuple[Note, ...]]


@dataclass(frozen=True, eq=False)
class Dataset:
    """A frame that a fit can go back to.

    Attributes
    ----------
    original
        The user's own frame, which may have changed since. None after pickling.
    snapshot
        A copy of at least the columns in `used`, or None before any formula has been applied.
    """

    original: pd.DataFrame | None
    snapshot: pd.DataFrame | None = None
    used: tuple[Any, ...] = ()

    in_memory = True

    @classmethod
    def private(cls, frame: pd.DataFrame) -> "Dataset":
        """Wrap a frame that the user cannot reach."""
        return cls(None, frame, tuple(frame.columns))

    def __reduce__(self) -> tuple[Any, ...]:
        return Dataset.private, (self.used_frame(),)

    @property
    def frame(self) -> pd.DataFrame:
        """The rows as the fit saw them."""
        frame = self.original if self.snapshot is None else self.snapshot
        assert frame is not None
        return frame

    def used_frame(self) -> pd.DataFrame:
        """The columns of `frame` that have been read."""
        return _only(self.frame, self.used)

    @property
    def columns(self) -> dict[Any, Any]:
        """The columns that a formula could name, by their names as text."""
        if self.snapshot is None:
            return self._first_columns
        frames = (frame for frame in (self.snapshot, self.original) if frame is not None)
        return {str(key): key for frame in frames for key in frame.columns.tolist()}

    @cached_property
    def _first_columns(self) -> dict[Any, Any]:
        """Until there is a snapshot, a dataset lives for one call, so its columns cannot change."""
        assert self.original is not None
        return {str(key): key for key in labels_of(self.original.columns)}

    def covering(self, call: ModelCall) -> "Dataset":
        """A dataset whose snapshot has every column that the call reads."""
        used = tuple({*self.used, *call.columns_read(self.columns)})
        if self.snapshot is not None and (self.original is None or len(used) == len(self.used)):
            return self
        original = self._unchanged()
        # Even under copy-on-write, a frame may lie in an array that the user changes later.
        is_small = original.size <= SMALL_FRAME
        return Dataset(original, original.copy() if is_small else _copied(original, used), used)

    def reduced_to(self, call: ModelCall) -> "Dataset":
        """A dataset with only the columns that the call reads, and no tie to the user's frame."""
        return Dataset.private(_only(self.frame, call.columns_read(self.columns)))

    def whole(self) -> pd.DataFrame:
        """Every column, if the user's frame is still as it was; otherwise the snapshot."""
        try:
            return self.frame if self.original is None else self._unchanged()
        except GamformulaError:
            return self.frame

    def _unchanged(self) -> pd.DataFrame:
        original, snapshot = self.original, self.snapshot
        assert original is not None
        if snapshot is None:
            return original
        changed = [k for k in self.used if k not in original or not original[k].equals(snapshot[k])]
        if changed or not original.index.equals(snapshot.index):
            raise GamformulaError(
                f"The data has changed since the fit ({listing(changed) or 'its rows'}), so new "
                "columns cannot be read from it. Pass it again, as in fit.update(..., data=frame)."
            )
        return original

    def pose(
        self,
        kind: LikelihoodMaker,
        call: ModelCall,
        rows: Integers | None = None,
        recipe: Recipe | None = None,
    ) -> Posed:
        """Build the design and the likelihood; `rows` and `recipe` are as in `build`."""
        try:
            built = build(call.specification(kind), self.frame, rows, recipe)
        except GamformulaError:
            # An error about a column can name its likely cause only if it sees all the others.
            if call.unknown_names(self.columns):
                build(call.specification(kind), self.whole(), rows, recipe)
            raise
        problem, idle = tuned(problem_of(kind, built), call.keywords)
        notes = (*built.notes, *idle, *kind.notes(built, problem.likelihood))
        if kind.models_errors or has_errors(call.keywords):
            problem = with_errors(
                problem, built, call.keywords, len(self.frame), kind.models_errors
            )
        return built, problem, notes

    def sample(self, rows: ModelFrame) -> tuple[pd.DataFrame, Integers]:
        """A frame, and the fitted rows in it: all, or some that show their levels and extremes."""
        return self.frame, rows.rows

    def response(self, rows: ModelFrame) -> Value | None:
        """That of the fitted rows in the `sample`."""
        return rows.response

    def groupings(
        self, argument: str, given: object, call: ModelCall, rows: ModelFrame
    ) -> list[Integers]:
        """Read an argument that groups the fitted rows, in one way or several."""
        return read_groupings(argument, given, self.whole(), call.environment, rows.rows)

    def units(self, rows: ModelFrame, problem: Problem) -> Integers | None:
        """The independent units that the formula gives, unless each row is one."""
        if rows.cluster is not None:
            return rows.cluster.codes
        return independent_units(problem) if problem.bars else problem.likelihood.units()

    def survey(self, call: ModelCall, rows: ModelFrame, problem: Problem) -> SurveyDesign:
        """Read the design that `call.robust` gives."""
        assert call.robust is not None
        return read_design(call.robust, self.whole(), call.environment, rows.rows)

    def lazy(self, rows: ModelFrame) -> Any:
        """The fitted rows as a Dask frame, if that is where they are."""
        return None


def _only(frame: pd.DataFrame, columns: Collection[Any]) -> pd.DataFrame:
    return frame.loc[:, [key in columns for key in frame.columns.tolist()]]


def _copied(frame: pd.DataFrame, columns: Collection[Any]) -> pd.DataFrame:
    """Copy some columns once. `DataFrame.copy` would copy them again, to join them in blocks."""
    wanted = [j for j, key in enumerate(frame.columns.tolist()) if key in columns]
    if len(wanted) < 2:
        return frame.iloc[:, wanted].copy()
    joined = pd.concat([frame.iloc[:, j].copy() for j in wanted], axis=1)
    joined.columns = frame.columns[wanted]
    return joined
