"""Dated measurements as (start, stop] rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gamformula.design.conversion import without_views
from gamformula.design.frames import as_frame
from gamformula.errors import GamformulaError, listing, suggestion, warn
from gamformula.likelihoods.risk_sets import run_positions, tie_width
from gamformula.survival.arguments import read_times
from gamformula.survival.split import Episodes
from gamformula.survival.survsplit import Splitting


def tmerge(
    formula: str,
    data: Any,
    changes: Any,
    *,
    id: str,
    at: str,
    env: Mapping[str, Any] | None = None,
    trusted: bool = True,
) -> pd.DataFrame:
    """Cut follow-up at each dated row of `changes`, and carry its other columns forward.

    A value holds from just after its time, as in R's `tdc`. A missing one leaves the value before
    it in force. Until the first, a column has its value in `data` if the formula keeps one of that
    name, and is otherwise missing.

    Parameters
    ----------
    formula, data, env, trusted
        As in `survsplit`.
    changes
        A table with the columns `id` and `at`, and those of the measurements, in any order of rows.
    id, at
        The column that names the subject in both tables, and that of the time in `changes`.

    Examples
    --------
    >>> data = {"who": [1, 2], "time": [25, 8], "died": [1, 0]}
    >>> visits = {"who": [1, 1, 2], "day": [0, 10, 0], "dose": [5, 7, 3]}
    >>> gf.tmerge("Surv(time, died) ~ 1", data, visits, id="who", at="day")
       who  time  died  tstart  episode  dose
    0    1  10.0     0     0.0        1     5
    1    1  25.0     1    10.0        2     7
    2    2   8.0     0     0.0        1     3
    """
    source, dated = Splitting.read(formula, data, env, trusted), without_views(as_frame(changes))
    for name, frame, which in (
        (id, source.frame, "data"),
        (id, dated, "changes"),
        (at, dated, "changes"),
    ):
        if name not in frame:
            raise GamformulaError(
                f"{which} has no column {name!r}.{suggestion(name, frame.columns)}"
            )
        if (absent := frame[name].isna().to_numpy()).any():
            raise GamformulaError(
                f"In {which}, {name} is missing in rows {listing(frame.index[absent])}."
            )
    owners, subjects = pd.factorize(source.frame[id])
    if not source.has_start and (again := source.frame[id].duplicated()).any():
        raise GamformulaError(
            f"{id} {listing(source.frame[id][again].unique())} has several rows in data. Keep one, "
            "or give Surv(start, stop, status)."
        )
    codes = pd.Index(subjects).get_indexer(pd.Index(dated[id]))
    if (codes < 0).any():
        warn(f"Left out: changes of {id} {listing(dated[id][codes < 0].unique())}, not in data.")
    dated, codes = dated[codes >= 0], codes[codes >= 0]
    times = read_times(at, dated[at], dates=source.has_start) if len(dated) else np.empty(0)
    order = np.lexsort((times, codes))
    dated, codes, times = dated.iloc[order].reset_index(drop=True), codes[order], times[order]
    values = dated.drop(columns=[id, at])
    same = values.groupby([codes, times])
    if (clash := (same.transform("nunique") > 1).any(axis=1).to_numpy()).any():
        raise GamformulaError(
            f"{id} {listing(dated[id][clash].unique())} has different values at one time. Keep one."
        )
    last = np.diff(codes, append=-1).astype(bool) | (np.diff(times, append=np.inf) != 0)
    values, codes, times = values.groupby(codes).ffill()[last], codes[last], times[last]
    pieces, latest = _cut(source, owners, codes, times)
    result = source.episodes(pieces, "episode", keep=[id])
    for name, column in values.items():
        if name in (*source.response_names, "episode"):
            raise GamformulaError(f"The result would have two columns called {name}. Rename one.")
        carried = pd.Series(pd.api.extensions.take(column.array, latest, allow_fill=True))
        carried = carried.astype(column.dtype) if (latest >= 0).all() else carried.infer_objects()
        result[name] = carried.where(carried.notna(), result[name]) if name in result else carried
    return result


def _cut(source: Splitting, owners: Any, codes: Any, times: Any) -> tuple[Episodes, Any]:
    """Cut each row at its subject's sorted times. Also give each episode's latest change, or -1."""
    start, stop = source.start, source.response.time
    margin = tie_width(np.unique(stop))
    # Complex numbers sort by subject and then by time.
    keys = codes + 1j * times
    first = keys.searchsorted(owners + 1j * np.nan_to_num(start + margin), side="right")
    inside = np.maximum(keys.searchsorted(owners + 1j * np.nan_to_num(stop - margin)) - first, 0)
    counts = np.where(start < stop, inside + 1, 1)
    row, number = np.repeat(np.arange(len(stop)), counts), run_positions(counts)
    following, is_last, edges = first[row] + number, number == counts[row] - 1, np.append(times, 0)
    begins = np.where(number == 0, start[row], edges[following - 1])
    pieces = Episodes(
        row, begins, np.where(is_last, stop[row], edges[following]), is_last, number + 1
    )
    latest = np.where(np.append(codes, -1)[following - 1] == owners[row], following - 1, -1)
    return pieces, latest[~source.empty[row]]
