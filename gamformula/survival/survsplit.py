"""A frame with each subject's follow-up cut into episodes."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from gamformula.arrays import Flags, Floats
from gamformula.design.conversion import without_views
from gamformula.design.environment import capture
from gamformula.design.evaluate import evaluate
from gamformula.design.frames import Columns, as_frame, with_levels
from gamformula.design.values import Surv
from gamformula.design.variables import empty_intervals
from gamformula.errors import GamformulaError, listing, warn
from gamformula.formula.nodes import Call, Name, Node
from gamformula.formula.terms import parse_formula
from gamformula.reports.frame import Frame
from gamformula.survival.arguments import Times, read_times
from gamformula.survival.grouped_times import right_censored
from gamformula.survival.split import Episodes, split_follow_up


def survsplit(
    formula: str,
    data: Any,
    *,
    cut: Times,
    episode: str = "episode",
    id: str | None = None,
    env: Mapping[str, Any] | None = None,
    trusted: bool = True,
) -> pd.DataFrame:
    """Cut each row's follow-up at given times, as R's `survSplit` does.

    Parameters
    ----------
    formula
        `Surv(time, status)` or `Surv(start, stop, status)`, against the columns to keep; `.` keeps
        all. Rows with missing values stay; those that stop at their start are left out.
    cut
        The times at which to cut: numbers, durations or dates, as in `Surv`.
    episode
        The name of the column that numbers the periods between cuts, from 1.
    id
        The name of a column to hold each episode's label in the index of `data`.
    data, env, trusted
        As in `lm`.

    Returns
    -------
    DataFrame
        A row for each episode: the kept columns, its start and stop, its status as 0 or 1 or as
        the factor that it was, and its period.
        Plain columns in `Surv` keep their names; otherwise the names are `tstart`, `tstop`
        and `event`.

    Examples
    --------
    >>> data = {"time": [25, 8], "died": [1, 1], "arm": ["a", "b"], "age": [61, 47]}
    >>> gf.survsplit("Surv(time, died) ~ arm", data, cut=[10, 20])
      arm  tstart  time  died  episode
    0   a     0.0  10.0     0        1
    1   a    10.0  20.0     0        2
    2   a    20.0  25.0     1        3
    3   b     0.0   8.0     1        1
    """
    source = Splitting.read(formula, data, env, trusted)
    cuts = np.unique(read_times("cut", cut, dates=source.has_start))
    return source.episodes(split_follow_up(source.start, source.response.time, cuts), episode, id)


@dataclass(frozen=True, eq=False)
class Splitting:
    """Rows that are to be cut, with the keys of the columns that the formula keeps."""

    frame: pd.DataFrame
    response: Surv
    response_names: list[str]
    kept: list[Any]

    @classmethod
    def read(cls, formula: str, data: Any, env: Mapping[str, Any] | None, trusted: bool) -> Self:
        """Check the arguments of `survsplit` that have these names."""
        frame = as_frame(data)
        parsed = parse_formula(formula, frame.columns)
        frame = with_levels(frame, {name for node in parsed.nodes for name in node.names()})
        columns = Columns(frame)
        environment = capture(parsed.nodes, frame.columns, env, trusted)
        given = parsed.response and evaluate(parsed.response, frame, environment)
        response = right_censored(parsed, given, states=True)
        read = (name for node in (*parsed.variables, *parsed.offsets) for name in node.names())
        kept = [columns.keys[name] for name in dict.fromkeys(read) if name in columns]
        own = cls(
            frame, response, _response_names(parsed.response, response.start is not None), kept
        )
        if len(faulty := np.flatnonzero((response.time <= own.start) & ~own.empty)):
            raise GamformulaError(
                f"Follow-up must end after it starts, which by default is at 0, but does not in "
                f"{columns.rows(faulty)}."
            )
        for node in (*parsed.variables, *parsed.offsets):
            if not any(name in columns for name in node.names()):
                evaluate(node, frame, environment)  # A misspelt name gets the usual message.
                raise GamformulaError(
                    f"{node.label} uses no column of the data, so none can be kept."
                )
        return own

    @property
    def has_start(self) -> bool:
        return self.response.start is not None

    @property
    def start(self) -> Floats:
        return np.zeros(len(self.frame)) if self.response.start is None else self.response.start

    @property
    def empty(self) -> Flags:
        """The rows that stop at their start."""
        return np.asarray((self.response.time == self.start) & self.has_start)

    def episodes(
        self, pieces: Episodes, episode: str, id: str | None = None, keep: Sequence[str] = ()
    ) -> pd.DataFrame:
        """Lay out the pieces, with the further columns in `keep`."""
        frame, kept = self.frame, list(dict.fromkeys([*keep, *self.kept]))
        names = [*kept, *self.response_names, episode, *([] if id is None else [id])]
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise GamformulaError(
                f"The result would have two columns called {listing(twice)}. Rename the data's "
                "column, or choose other names with episode= and id=."
            )
        if (empty := self.empty).any():
            warn(empty_intervals(empty, Columns(frame)))
            parts: list[Any] = [part[~empty[pieces.row]] for part in pieces]
            pieces = Episodes(*parts)
        values = [pieces.start, pieces.stop, _status(self.response, pieces), pieces.period]
        added = dict(zip([*self.response_names, episode], values, strict=True))
        if id is not None:
            added[id] = frame.index.to_numpy()[pieces.row]
        repeated = without_views(frame[kept]).take(pieces.row).reset_index(drop=True)
        result = pd.concat([repeated, pd.DataFrame(added)], axis=1)
        if all(name in names for name in frame.columns):
            result = result[list(dict.fromkeys([*frame.columns, *names]))]
        return Frame(result)


def _status(response: Surv, pieces: Episodes) -> Any:
    """The event of each row's last episode, and censoring for the others."""
    codes = response.status if response.cause is None else response.cause
    status = np.where(pieces.is_last, codes[pieces.row], 0)
    if response.levels:
        levels = pd.Index(response.levels)
        return pd.Categorical.from_codes(np.nan_to_num(status, nan=-1).astype(int), levels)
    return status if np.isnan(status).any() else status.astype(int)


def _response_names(response: Node | None, has_start: bool) -> list[str]:
    """Name the start, the stop and the status."""
    names, roles = ["tstart", "tstop", "event"], [0, 1, 2] if has_start else [1, 2]
    if isinstance(response, Call):
        keywords = {"time": roles[0], "time2": roles[1], "event": 2}
        given = {keywords[key]: node for key, node in response.keywords if key in keywords}
        given |= zip((role for role in roles if role not in given), response.args, strict=False)
        for role, node in given.items():
            if isinstance(node, Name):
                names[role] = node.name
    return names
