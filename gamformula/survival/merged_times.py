"""The follow-up in a Dask frame, with the rows that agree in group, times and event merged."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gamformula.design.build import nodes_to_capture
from gamformula.design.keys import keys_of
from gamformula.design.partition import Reader, merged_notes, refuse_values
from gamformula.design.passes import added, free_memory, run, tasks
from gamformula.design.sketch import Sketch, joined
from gamformula.design.values import Factor, Surv
from gamformula.errors import GamformulaError, Note, warn
from gamformula.formula.terms import called
from gamformula.room import free_bytes
from gamformula.survival.grouped_times import (
    GroupedTimes,
    description,
    ranked_follow_up,
    read_call,
    right_censored,
)
from gamformula.survival.histories import read_histories

_ALIKE = ["group", "start", "time", "event"]
# What one merged row takes while curves are made from it, in bytes.
_ROW_BYTES = 500


@dataclass(frozen=True, eq=False)
class _Merged:
    """The merged rows of some partitions, of which there may be `most`.

    `examples` are rows of the data that show every group, and `notes` are those of each partition.
    """

    table: pd.DataFrame
    examples: list[pd.DataFrame]
    n_omitted: int
    notes: list[tuple[Note, ...]]
    most: float

    def __add__(self, other: "_Merged") -> "_Merged":
        return _Merged(
            _summed(pd.concat([self.table, other.table]), self.most),
            self.examples + other.examples,
            self.n_omitted + other.n_omitted,
            self.notes + other.notes,
            self.most,
        )


def _summed(table: pd.DataFrame, most: float) -> pd.DataFrame:
    table = table.groupby(_ALIKE, as_index=False, sort=False).sum()
    if len(table) > most:
        raise GamformulaError(
            f"The groups have {len(table):,} or more distinct times, too many for memory. Round "
            "the times, as in Surv(ceiling(time), status)."
        )
    return table


def _of_partition(reader: Reader, most: float, frame: pd.DataFrame) -> list[_Merged]:
    if not len(frame):
        return []
    rows = reader.read(frame)
    times = right_censored(reader.recipe.formula, rows.response, states=True)
    ranked_follow_up(times, None, rows.index)  # Only here can it name the rows at fault.
    weights = np.ones(len(rows.rows)) if rows.weights is None else rows.weights
    groups = np.zeros(len(weights), np.uint64) if rows.strata is None else keys_of(rows.strata)
    columns = {
        "group": groups,
        "start": 0.0 if times.start is None else times.start,
        "time": times.time,
        "event": times.cause if times.levels else times.status,
        "records": 1,
        "weight": weights,
        "square": weights**2,
        "fractions": weights % 1,
    }
    table = pd.DataFrame(columns)[weights > 0]
    examples = frame.take(rows.rows[table.group.drop_duplicates().index])
    return [_Merged(_summed(table, most), [examples], len(rows.omitted), [rows.notes], most)]


def merged_times(
    formula: str,
    data: Any,
    weights: Any,
    subset: Any,
    na_action: str,
    env: Mapping[str, Any] | None,
    trusted: bool,
    *,
    id: Any,
    istate: Any,
) -> GroupedTimes:
    """As `read_grouped_times`. After the sketch, it takes one pass."""
    refuse_values({"weights": weights, "subset": subset})
    parsed, _, asked = read_call(formula, data.columns, weights, subset, na_action, env, trusted)
    if not (id is None and istate is None) or "cluster" in map(called, parsed.variables):
        raise GamformulaError(
            "id=, istate= and cluster() follow subjects from row to row, so their curves cannot be "
            "made from a Dask frame. Bring its columns into memory."
        )
    nodes = nodes_to_capture(parsed, data.columns, weights, subset)
    names = {name for node in nodes for name in node.names()}
    partitions = data[[key for key in data.columns if str(key) in names]].to_delayed()
    reader, learnt = Reader.learn(asked, sketch := Sketch.drawn(partitions), None)
    sample = right_censored(parsed, learnt.response, states=True)
    most = min(free_bytes(), max(free_memory(), default=np.inf)) / _ROW_BYTES
    [[found]] = run([added(tasks(partial(_of_partition, reader, most), partitions))])
    table = found.table
    if not len(table):
        raise GamformulaError(f"{parsed.text} has no row of any weight in any partition.")

    groups = Factor(np.zeros(len(table), dtype=np.intp), ("all",))
    if (shown := reader.read(joined(found.examples)).strata) is not None:
        keys = keys_of(replace(shown, codes=np.arange(len(shown.levels))))
        groups = replace(shown, codes=pd.Index(keys).get_indexer(table.group))
    event, start = table.event.to_numpy(float), table.start.to_numpy(float)
    response = Surv(
        sample.kind,
        table.time.to_numpy(float),
        np.sign(event),
        None if sample.start is None else start,
        levels=sample.levels,
        cause=event if sample.levels else None,
    )
    notes = (*learnt.notes, *(read_histories(sample, None).notes if sample.levels else ()))
    for note in (*parsed.notes, *merged_notes(found.notes, notes, sketch.is_whole)):
        warn(note)
    ranked = ranked_follow_up(response, None, table.index)
    is_sample = table.fractions.any()
    return GroupedTimes(
        description(parsed, sample.levels, found.n_omitted),
        None if ranked.start is None else ranked.times[ranked.start],
        ranked.times[ranked.stop],
        event > 0,
        table.weight.to_numpy(float),
        groups,
        None,
        np.arange(len(table)) if is_sample else None,
        sample.levels,
        read_histories(response, None) if sample.levels else None,
        table.records.to_numpy(),
        np.sqrt(table.square.to_numpy(float)) if is_sample else None,
    )
