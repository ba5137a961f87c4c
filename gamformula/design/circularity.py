"""Terms that are computed from the response, which they would then seem to explain."""

from collections.abc import Container, Iterator
from functools import lru_cache

import numpy as np

from gamformula.design.functions.table import FUNCTIONS, bind, builtin
from gamformula.design.smooth_options import OPTIONS
from gamformula.design.values import Surv, Value
from gamformula.errors import Note, listing
from gamformula.formula.nodes import Binary, Call, Group, Name, Node, Number
from gamformula.formula.terms import Formula, called


def _names_by_row(node: Node) -> Iterator[str]:
    """The names whose value in a row enters that same row, as y does not in mean(y) or a lag."""
    if isinstance(node, Name):
        yield node.name
    elif isinstance(node, Call):
        function = builtin(node.function)
        if (function and function.by_row) or node.function in OPTIONS:
            for child in node.children:
                yield from _names_by_row(child)
    elif isinstance(node, Binary | Group) or len(node.children) == 1:
        for child in node.children:
            yield from _names_by_row(child)


def _end(time: Node) -> Node:
    """What makes a time an outcome: in `(exit - entry) / 365`, only `exit`."""
    match time:
        case Group(inner) | Binary("-" | "/", inner, _) | Call("as.numeric", (inner,)):
            return _end(inner)
    return time


def _is_hinge(node: Node, time: Node) -> bool:
    match node:
        case Call("pmax", (Binary("-", Number(), subtracted), Number(0)), ()):
            return subtracted in (time, Group(time))
    return False


@lru_cache(maxsize=512)
def _suspects(
    formula: Formula, takes_hinges: bool
) -> tuple[tuple[Node, frozenset[str], frozenset[str], bool], ...]:
    """Variables that share a name with an outcome: with its names, theirs, and if it is a time."""
    response, at_entry = formula.response, set[str]()
    if response is None:
        return ()
    outcomes, time = [response], None
    if isinstance(response, Call) and called(response) == "Surv":
        binding = bind(FUNCTIONS["Surv"], response)
        outcomes = [node for _, node in binding.data if node is not None]
        if len(outcomes) == 3 and "interval" not in response.label:
            at_entry = set(outcomes.pop(0).names())
        time = outcomes[0]
    found = []
    for node in (*formula.variables, *formula.offsets):
        if called(node) in ("tv", "cluster") or (takes_hinges and time and _is_hinge(node, time)):
            continue
        read = frozenset(_names_by_row(node))
        for outcome in outcomes:
            names = frozenset((_end(outcome) if outcome is time else outcome).names()) - at_entry
            if names & read:
                found.append((node, names, read, outcome is time))
    return tuple(found)


def _is_split_at_events(response: Value | None) -> bool:
    """Whether no row spans an event time, so that its stop time is that of its only risk set."""
    if not isinstance(response, Surv) or response.start is None:
        return False
    events = np.unique(response.time[response.status == 1])
    return bool(
        (events.searchsorted(response.start, "right") == events.searchsorted(response.time)).all()
    )


def circular_terms(
    formula: Formula, response: Value | None, columns: Container[str], takes_hinges: bool
) -> list[Note]:
    """Notes on variables that read all the columns of the response, or of its time or status.

    With `takes_hinges`, `pmax(c - time, 0)` is a function of running time, as in `hare`.
    """
    notes = {}
    for node, names, read, is_time in _suspects(formula, takes_hinges):
        own = {name for name in names if name in columns}
        if not own or not own <= read or (is_time and _is_split_at_events(response)):
            continue
        remedy = "For an effect that changes with time, use tv(x) in coxph" if is_time else ""
        notes[node.label] = Note(
            "response-in-a-term",
            f"{node.label} is computed from {listing(sorted(own))}, which is in the response, so "
            f"it will seem to predict it. {remedy or 'Take it out of the formula'}.",
            node.label,
        )
    return list(notes.values())
