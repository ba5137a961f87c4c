"""The parts of a formula's response."""

from gamformula.formula.nodes import Call, Node
from gamformula.formula.terms import Formula, called


def response_label(formula: Formula) -> str:
    """The response as the formula writes it."""
    return "" if formula.response is None else formula.response.label


def surv_arguments(formula: Formula) -> dict[str, Node]:
    """The arguments of the response by name; none unless it is a `Surv()`."""
    response = formula.response
    if not isinstance(response, Call) or called(response) != "Surv":
        return {}
    named = dict(response.keywords)
    free = [name for name in ("time", "time2", "event") if name not in named]
    return named | dict(zip(free, response.args, strict=False))


def stop_time(formula: Formula) -> Node | None:
    """The expression for the time at which follow-up ends, if the response is a `Surv()`."""
    named = surv_arguments(formula)
    return named.get("time2" if {"time2", "event"} <= named.keys() else "time")
