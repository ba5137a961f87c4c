"""The part that each term plays, as far as the formula alone decides it."""

from dataclasses import dataclass, replace
from functools import lru_cache

from gamformula.design.smooth_options import is_smooth, smooth_inputs
from gamformula.errors import GamformulaError
from gamformula.formula.nodes import Bar, Call, Node
from gamformula.formula.terms import Formula, FormulaTerm, called

_TAKEN_BY = {
    "strata": "coxph, clogit, survreg, survfit and survdiff take strata; elsewhere use factor()",
    "cluster": "coxph, survreg and survfit take clusters; otherwise use fit.robust(cluster=...)",
    "tv": "only coxph takes a coefficient that changes with time",
}


@dataclass(frozen=True, eq=False)
class Planned:
    """A term that has columns: a smooth's call, a bar, or which of its factors take contrasts."""

    term: FormulaTerm
    inputs: tuple[Node, ...]
    contrasted: tuple[bool, ...]
    smooth: Call | None
    bar: Bar | None = None

    @property
    def is_parametric(self) -> bool:
        return self.smooth is None and self.bar is None


@dataclass(frozen=True, eq=False)
class Layout:
    """A formula's terms by kind. `inputs` are the distinct expressions that `terms` read."""

    terms: tuple[Planned, ...]
    inputs: tuple[Node, ...]
    strata: tuple[Node, ...]
    cluster: Node | None
    removed: tuple[Node, ...]


def _is_penalised(node: Node, specials: tuple[str, ...]) -> bool:
    return is_smooth(node) or (called(node) == "ridge" and "ridge" in specials)


def _inputs(node: Node, specials: tuple[str, ...]) -> tuple[Node, ...]:
    if isinstance(node, Bar):
        return node.children
    return (
        smooth_inputs(node) if isinstance(node, Call) and _is_penalised(node, specials) else (node,)
    )


def _check_alone(term: FormulaTerm) -> None:
    for node in term.variables:
        if isinstance(node, Call) and is_smooth(node):
            others = [other.label for other in term.variables if not is_smooth(other)]
            advice = f"by={others[0]} inside the smooth" if others else "te(x, z), or by="
            raise GamformulaError(
                f"A smooth cannot be in an interaction: {term.label}. Use {advice}."
            )
        if called(node) == "cluster":
            raise GamformulaError(f"{node.label} cannot be in an interaction: {term.label}.")


def _check_bar(bar: Bar) -> None:
    for node in bar.children:
        if is_smooth(node) or called(node) in _TAKEN_BY:
            raise GamformulaError(
                f"{node.label} cannot stand in {bar.label}. Move it outside; for a curve in each "
                "group, write (ns(x, 2) | g)."
            )


@lru_cache(maxsize=512)
def lay_out(formula: Formula, specials: tuple[str, ...]) -> Layout:
    """Sort the terms, and refuse special ones that the model does not take."""
    if formula.others:
        own, *others = formula.parts.values()
        anywhere = tuple(name for name in specials if name not in _TAKEN_BY)
        mean, *rest = lay_out(own, specials), *(lay_out(other, anywhere) for other in others)
        return replace(
            mean,
            terms=sum((each.terms for each in rest), mean.terms),
            inputs=tuple(dict.fromkeys(sum((each.inputs for each in rest), mean.inputs))),
            removed=sum((each.removed for each in rest), mean.removed),
        )
    for node in formula.variables:
        if (name := called(node)) in _TAKEN_BY and name not in specials:
            raise GamformulaError(f"This model cannot use {node.label}: {_TAKEN_BY[name]}.")
    strata = tuple(node for node in formula.variables if called(node) == "strata")
    clusters = [node for node in formula.variables if called(node) == "cluster"]
    if len(clusters) > 1:
        raise GamformulaError("A formula takes one cluster(). Combine them with interaction().")
    terms = []
    for term, contrasted in zip(formula.terms, formula.contrasted, strict=True):
        first = term.variables[0]
        if len(term.variables) > 1:
            _check_alone(term)
        if isinstance(first, Call) and len(term.variables) == 1 and _is_penalised(first, specials):
            terms.append(Planned(term, smooth_inputs(first), (), first))
        elif isinstance(first, Bar):
            _check_bar(first)
            terms.append(Planned(term, first.children, (), None, first))
        elif not all(node in strata or node in clusters for node in term.variables):
            terms.append(Planned(term, term.variables, contrasted, None))
    inputs = {node.label: node for planned in terms for node in planned.inputs}
    removed = tuple(inner for node in formula.removed for inner in _inputs(node, specials))
    return Layout(tuple(terms), (*inputs.values(),), strata, next(iter(clusters), None), removed)
