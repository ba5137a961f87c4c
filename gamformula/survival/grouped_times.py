"""Reading a formula whose right-hand side names groups rather than columns of a design."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.build import Specification, build, nodes_to_capture
from gamformula.design.environment import capture
from gamformula.design.evaluate import Evaluator, evaluate, read_side
from gamformula.design.factors import as_factor, without_unused
from gamformula.design.frames import Columns, as_frame
from gamformula.design.operands import take
from gamformula.design.smooth_options import is_smooth
from gamformula.design.values import Factor, Surv
from gamformula.errors import GamformulaError, listing, plural, warn
from gamformula.formula.nodes import Call, Constant, Node
from gamformula.formula.terms import Formula, FormulaTerm, called, parse_formula
from gamformula.formula.update import with_terms
from gamformula.likelihoods.risk_sets import FollowUp, tie_width
from gamformula.survival.histories import (
    Histories,
    censoring_line,
    consecutive_rows,
    read_histories,
    refuse_states,
)


@dataclass(frozen=True, eq=False)
class GroupedTimes:
    """The complete rows of positive weight, with times that differ by rounding error tied.

    Attributes
    ----------
    description
        The formula, with lines on the censoring level and on the rows that were left out.
    units
        The independent units, unless the weights count subjects of whom each has one event at most.
    levels, histories
        If the event is a factor: its levels, and the states of the rows.
    records, norms
        If a row stands for several of the data: how many and, if each of those was a unit, the
        root of the sum of their squared weights.
    """

    description: str
    start: Floats | None
    time: Floats
    event: Flags
    weights: Floats
    groups: Factor
    strata: Integers | None
    units: Integers | None
    levels: tuple[str, ...]
    histories: Histories | None
    records: Integers | None = None
    norms: Floats | None = None

    @property
    def n_records(self) -> int:
        return len(self.time) if self.records is None else int(self.records.sum())

    @property
    def unit_weights(self) -> Floats:
        """What multiplies each row's influence, where there are `units`."""
        return self.weights if self.norms is None else self.norms

    def take(self, rows: Integers | Flags) -> "GroupedTimes":
        parts: dict[str, Any] = {
            name: part[rows] for name, part in vars(self).items() if type(part) is np.ndarray
        }
        groups = replace(self.groups, codes=self.groups.codes[rows])
        return replace(
            self, groups=groups, histories=self.histories and self.histories.take(rows), **parts
        )

    def since(self, time: float) -> "GroupedTimes":
        """Keep the rows that last until a time. As in R, events at that very time count."""
        rows = self.take(self.time >= time - tie_width(self.time))
        sizes = np.bincount(rows.groups.codes, minlength=len(self.groups.levels))
        if ended := [self.groups.levels[code] for code in np.flatnonzero(sizes == 0).tolist()]:
            raise GamformulaError(
                f"The curves start at {time:g}, when follow-up has ended for {listing(ended)}. "
                "Give an earlier start_time=, or leave those rows out."
            )
        return replace(rows, time=np.maximum(rows.time, time))


def right_censored(formula: Formula, response: object, *, states: bool = False) -> Surv:
    """Return the response, or raise an error if it is not a time censored on the right.

    Only with `states` may its event be a factor.
    """
    if not isinstance(response, Surv) or response.kind not in ("right", "counting"):
        raise GamformulaError(
            f"The response of {formula.text} must be Surv(time, status) or "
            "Surv(start, stop, status). For left or interval censoring, use survreg."
        )
    if not states:
        refuse_states(response, formula.text)
    return response


def ranked_follow_up(response: Surv, strata: Integers | None, index: pd.Index) -> FollowUp:
    """Tie times that differ by rounding error, or raise an error if that empties an interval."""
    follow_up = FollowUp.of(response.time, response.start, strata)
    if follow_up.start is not None and (empty := follow_up.start == follow_up.stop).any():
        raise GamformulaError(
            f"In rows {listing(index[empty])}, the start and stop times differ only by "
            "rounding error. Drop those rows, or measure time from a nearer origin."
        )
    return follow_up


def read_call(
    formula: str,
    columns: pd.Index,
    weights: Any,
    subset: Any,
    na_action: str,
    env: Mapping[str, Any] | None,
    trusted: bool,
    *sides: Any,
) -> tuple[Formula, list[Node], Specification]:
    """The formula, the variables that make its groups, and what its rows are built from."""
    parsed = parse_formula(formula, columns)
    _check_terms(parsed)
    nodes = nodes_to_capture(parsed, columns, weights, subset, *sides)
    environment = capture(nodes, columns, env, trusted)
    clusters = [node for node in parsed.variables if called(node) == "cluster"]
    crossed = [node for node in parsed.variables if node not in clusters]
    # As strata, the variables share the one filter on rows and make no columns.
    terms = [FormulaTerm((node,)) for node in clusters + [_as_strata(node) for node in crossed]]
    return (
        parsed,
        crossed,
        Specification(
            with_terms(parsed, terms),
            environment,
            weights=weights,
            subset=subset,
            na_action=na_action,
            absorbs_constant=True,
            specials=("strata", "cluster"),
        ),
    )


def description(formula: Formula, levels: tuple[str, ...], n_omitted: int) -> str:
    """That of `GroupedTimes`."""
    lines = [formula.text, *([censoring_line(levels)] if levels else [])]
    if n_omitted:
        lines.append(f"{n_omitted:,} {plural(n_omitted, 'observation')} deleted due to missingness")
    return "\n".join(lines)


def read_grouped_times(
    formula: str,
    data: Any,
    weights: Any,
    subset: Any,
    na_action: str,
    env: Mapping[str, Any] | None,
    trusted: bool,
    *,
    stratified: bool = False,
    id: Any = None,
    istate: Any = None,
) -> GroupedTimes:
    """Cross the variables into groups. With `stratified`, those in `strata()` are kept apart."""
    frame = as_frame(data)
    parsed, crossed, specification = read_call(
        formula, frame.columns, weights, subset, na_action, env, trusted, id, istate
    )
    made, environment = build(specification, frame), specification.environment
    kept = np.arange(len(made.rows)) if made.weights is None else np.flatnonzero(made.weights)
    response = take(right_censored(parsed, made.response, states=True), kept)
    for note in (*parsed.notes, *made.notes):
        warn(note)

    def crossing(variables: Sequence[Node]) -> Factor:
        if not variables:
            return Factor(np.zeros(len(kept), dtype=np.intp), ("all",))
        labelled = Call("strata", tuple(map(_as_strata, variables)))
        factor = as_factor(evaluate(labelled, frame, environment))
        return without_unused(take(factor, made.rows[kept]))

    strata = [node for node in crossed if stratified and called(node) == "strata"]
    ranked = ranked_follow_up(response, None, made.index[kept])

    def side(argument: str, given: Any) -> Factor | None:
        if given is None:
            return None
        value = read_side(argument, given, Evaluator(Columns(frame), environment))
        factor = take(as_factor(value), made.rows[kept])
        if (absent := factor.codes < 0).any():
            raise GamformulaError(
                f"{argument}= is missing in rows {listing(made.index[kept][absent])}. Fill it in, "
                "or drop those rows."
            )
        return without_unused(factor)

    ids, histories = side("id", id), None
    if response.levels:
        histories = read_histories(response, ids, side("istate", istate))
        for note in histories.notes:
            warn(note)
    elif istate is not None:
        raise GamformulaError("istate= needs a factor as the event, as in factor(event).")
    elif ids is not None:
        consecutive_rows(response, ids, gaps=True)
    used = np.ones(len(kept)) if made.weights is None else made.weights[kept]
    cluster = None if made.cluster is None else made.cluster.codes[kept]
    return GroupedTimes(
        description(parsed, response.levels, len(made.omitted)),
        None if ranked.start is None else ranked.times[ranked.start],
        ranked.times[ranked.stop],
        response.status == 1,
        used,
        crossing([node for node in crossed if node not in strata]),
        crossing(strata).codes if strata else None,
        _units(response, used, ids) if cluster is None else cluster,
        response.levels,
        histories,
    )


def _units(response: Surv, weights: Floats, ids: Factor | None) -> Integers | None:
    is_sample = (weights % 1).any()
    if ids is None:
        return np.arange(len(weights)) if is_sample else None
    recurs = np.bincount(ids.codes, response.status).max() > 1
    return ids.codes if is_sample or recurs else None


def _as_strata(node: Node) -> Node:
    if called(node) == "strata":
        return node
    return Call("strata", (node,), (("shortlabel", Constant("FALSE")),))


def _check_terms(formula: Formula) -> None:
    unfit = [term.label for term in formula.terms if len(term.variables) > 1]
    unfit += [node.label for node in formula.variables if is_smooth(node)]
    unfit += [node.label for node in formula.offsets]
    if unfit:
        raise GamformulaError(
            f"{unfit[0]} does not define groups. Join grouping variables with +, which crosses "
            "them, and band a number with cut(). For a regression, use coxph or survreg."
        )
