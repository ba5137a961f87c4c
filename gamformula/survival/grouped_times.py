"""Reading a formula whose right-hand side names groups rather than columns of a design."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.build import Specification, build, nodes_to_capture
from gamformula.design.environment import capture
from gamformula.design.evaluate import evaluate
from gamformula.design.factors import as_factor, without_unused
from gamformula.design.frames import as_frame
from gamformula.design.operands import take
from gamformula.design.smooth_terms import is_smooth
from gamformula.design.values import Factor, Surv
from gamformula.errors import GamformulaError, listing, plural, warn
from gamformula.formula.nodes import Call, Constant, Node
from gamformula.formula.terms import Formula, FormulaTerm, called, parse_formula
from gamformula.formula.update import with_terms
from gamformula.likelihoods.risk_sets import FollowUp
from gamformula.survival.histories import refuse_states


@dataclass(frozen=True, eq=False)
class GroupedTimes:
    """The complete rows of positive weight, with times that differ by rounding error tied.

    `description` is the formula, with a line on the rows that were left out.
    """

    description: str
    start: Floats | None
    time: Floats
    event: Flags
    weights: Floats
    groups: Factor
    strata: Integers | None
    cluster: Integers | None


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
) -> GroupedTimes:
    """Cross the variables into groups. With `stratified`, those in `strata()` are kept apart."""
    frame = as_frame(data)
    parsed = parse_formula(formula, frame.columns)
    _check_terms(parsed)
    nodes = nodes_to_capture(parsed, frame.columns, weights, subset)
    environment = capture(nodes, frame.columns, env, trusted)
    clusters = [node for node in parsed.variables if called(node) == "cluster"]
    crossed = [node for node in parsed.variables if node not in clusters]
    # As strata, the variables share the one filter on rows and make no columns.
    terms = [FormulaTerm((node,)) for node in clusters + [_as_strata(node) for node in crossed]]
    made = build(
        Specification(
            with_terms(parsed, terms),
            environment,
            weights=weights,
            subset=subset,
            na_action=na_action,
            absorbs_constant=True,
            specials=("strata", "cluster"),
        ),
        frame,
    )
    kept = np.arange(len(made.rows)) if made.weights is None else np.flatnonzero(made.weights)
    response = take(right_censored(parsed, made.response), kept)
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
    lost = len(made.omitted)
    remark = f"\n{lost:,} {plural(lost, 'observation')} deleted due to missingness" if lost else ""
    return GroupedTimes(
        parsed.text + remark,
        None if ranked.start is None else ranked.times[ranked.start],
        ranked.times[ranked.stop],
        response.status == 1,
        np.ones(len(kept)) if made.weights is None else made.weights[kept],
        crossing([node for node in crossed if node not in strata]),
        crossing(strata).codes if strata else None,
        None if made.cluster is None else made.cluster.codes[kept],
    )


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
