"""From a formula of candidates to a space of splines, and from a model in it to a plain formula."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import cast

import numpy as np

from gamformula.arrays import Flags, Floats
from gamformula.design.build import build
from gamformula.design.parametric import Coding, ParametricTerm
from gamformula.design.values import Surv
from gamformula.errors import GamformulaError, Note, listing, suggestion
from gamformula.fitting.model import FittedModel
from gamformula.fitting.search_options import BASES, Search, is_fixed
from gamformula.formula.nodes import Binary, Group, Number, Text, Unary
from gamformula.formula.terms import Formula, FormulaTerm, parse_formula
from gamformula.formula.update import with_terms
from gamformula.solvers.spline_space import Atom, Cubic, Function, Knotted, Space, Time, Variable


def _spans(search: Search, n_rows: int, n_informative: float) -> tuple[int, int]:
    """The fewest rows between two knots, and beyond the outer ones."""
    if search.min_span is not None:
        return search.min_span, search.min_span
    span = round(max(5, n_informative ** (1 / 3)) * (n_rows / n_informative) ** 0.5)
    # The outer pieces are extrapolated, so their slopes need more support.
    return span, max(span, min(2 * span, n_rows // 5))


def _growth(variables: Sequence[Variable], n_informative: float) -> int:
    """How many basis functions to add by default: room for every candidate, and for some knots."""
    widths = [len(variable.columns) for variable in variables]
    wanted = sum(widths) + min(3 * n_informative**0.25, 50)
    return max([1, int(min(wanted, n_informative / 4)), *widths])


def _number(value: float) -> str:
    return ("-" if value < 0 else "") + Number(abs(value)).label


def _numbers(values: Sequence[float]) -> str:
    return f"c({', '.join(map(_number, values))})"


@dataclass(frozen=True, eq=False)
class Candidates:
    """A search's variables on the fitted rows, and how many functions it adds by default."""

    search: Search
    space: Space
    codings: tuple[Coding, ...]
    growth: int
    notes: tuple[Note, ...]

    @classmethod
    def of(cls, search: Search, base: FittedModel) -> "Candidates":
        """Evaluate them on the rows of the model that has only the kept terms."""
        rows, frame, nodes = base.data.rows, base.data.dataset.frame, search.nodes
        formula = with_terms(search.formula, (FormulaTerm((node,)) for node in nodes))
        specification = replace(base.call.specification(base.kind), formula=formula, copies=None)
        own = build(specification, frame, rows.rows)
        notes = build(specification, frame).notes if len(rows.omitted) else own.notes
        weights = base.solution.posed.likelihood.weights
        counted = np.ones(len(rows.rows), dtype=bool) if weights is None else weights > 0
        events = counted & (rows.response.status == 1) if isinstance(rows.response, Surv) else None
        informative = base.nobs if events is None else int(events.sum())
        spans = _spans(search, int(counted.sum()), informative)
        variables = [
            _variable(term.label, own.design.select(np.array(at)).dense().T, counted, spans, search)
            for term, at in zip(own.recipe.terms, own.recipe.spans, strict=True)
        ]
        if search.time is not None and events is not None:
            times = cast(Surv, rows.response).time
            spans = _spans(search, int(informative), informative)
            variables.append(Time(search.time.label, times[None], events, *spans))
        kept = search.kept_terms
        given = tuple(((n, None),) for n, node in enumerate(nodes) if FormulaTerm((node,)) in kept)
        codings = tuple(cast(ParametricTerm, term).codings[0] for term in own.recipe.terms)
        space = Space(tuple(variables), _pairs(search), given)
        return cls(search, space, codings, _growth(variables, informative), notes)

    def numbered(self, argument: str, name: object) -> int:
        """The number of the variable, among those that take knots, that the user names."""
        labels = {v.label: n for n, v in enumerate(self.space.variables) if isinstance(v, Knotted)}
        plain = {"".join(label.split()).strip("`"): number for label, number in labels.items()}
        if (number := plain.get("".join(str(name).split()).strip("`"))) is None:
            raise GamformulaError(
                f"{argument} names {name!r}, which is not a candidate that takes knots."
                f"{suggestion(name, labels)} Those are: {listing(labels, 12) or 'none'}."
            )
        return number

    def initial(self) -> list[Function]:
        """The functions that `knots=` asks for, each after those that it needs."""
        found: list[Function] = []
        for name, knots in self.search.knots.items():
            number = self.numbered("knots=", name)
            low, high = cast(Knotted, self.space.variables[number]).ends
            if outside := [f"{knot:g}" for knot in knots if not low < knot < high]:
                raise GamformulaError(
                    f"knots= must lie inside the range of {name}, {low:g} to {high:g}, and these "
                    f"do not: {listing(outside)}."
                )
            for knot in knots:
                found += [*self.space.needs(((number, knot),)), ((number, knot),)]
        return [function for function in dict.fromkeys(found) if function not in self.space.given]

    def _atom(self, atom: Atom) -> str:
        variable, knot = self.space.variables[atom[0]], atom[1]
        if knot is None:
            return variable.label
        if isinstance(variable, Cubic):
            return f"{variable.label} (knot at {_number(knot)})"
        if (time := self.search.time) is not None and variable is self.space.time:
            bracketed = Group(time) if isinstance(time, Binary | Unary) else time
            return f"pmax({_number(knot)} - {bracketed.label}, 0)"
        shift = f" {'-' if knot > 0 else '+'} {_number(abs(knot))}" if knot else ""
        return f"pmax({variable.label}{shift}, 0)"

    def label(self, function: Function) -> str:
        """The name of a basis function; in a linear spline, its term."""
        return ":".join(map(self._atom, function))

    def _spline(self, number: int, functions: Iterable[Function]) -> str:
        """One variable's part in some functions of a cubic spline."""
        variable = self.space.variables[number]
        knots = sorted({k for f in functions for n, k in f if n == number and k is not None})
        if not knots:
            return variable.label
        ends = _numbers(cast(Knotted, variable).ends)
        return f"ns({variable.label}, knots = {_numbers(knots)}, Boundary.knots = {ends})"

    def _cubic_terms(self, functions: Sequence[Function]) -> list[str]:
        groups: dict[tuple[int, ...], list[Function]] = {}
        for function in functions:
            groups.setdefault(tuple(number for number, _ in function), []).append(function)
        terms: list[str] = []
        for numbers, group in groups.items():
            sides = [[self._spline(number, group)] for number in numbers]
            # Beside a spline that is not a term itself, a factor would get a dummy for every level.
            if [side[0] for side in sides] != [self._spline(n, functions) for n in numbers]:
                sides = [
                    _dummies(self.codings[n]) or s for n, s in zip(numbers, sides, strict=True)
                ]
            terms += map(":".join, product(*sides))
        return terms

    def formula(self, functions: Sequence[Function]) -> Formula:
        """The plain formula of a model."""
        ordered = sorted(functions, key=lambda f: [(n, k is not None, k or 0) for n, k in f])
        kept = self.search.kept_terms
        if self.search.basis == "linear":
            labels = [self.label(function) for function in ordered]
        else:
            labels = self._cubic_terms(ordered)
            # The spline of a kept variable holds its line.
            given = (function[0][0] for function in self.space.given)
            bent = {self.codings[n].node.label for n in given if self.space.knots(functions, n)}
            kept = [term for term in kept if term.label not in bent]
        chosen = [parse_formula(f"~{label}").terms[0] for label in labels]
        return self.search.with_terms([*kept, *chosen])


def _variable(
    label: str, columns: Floats, counted: Flags, spans: tuple[int, int], search: Search
) -> Variable:
    seen = columns[0, counted]
    if len(columns) == 1 and ((seen > seen.min()) & (seen < seen.max())).any():
        return BASES[search.basis](label, columns, counted, *spans)
    return Variable(label, columns, counted, spans[0])


def _dummies(coding: Coding) -> list[str]:
    """A factor's levels but the first, as numbers; nothing for a variable that is no factor."""
    label, levels = coding.node.label, list(coding.levels or ())
    if levels == ["FALSE", "TRUE"]:
        return [f"as.numeric({label})"]
    return [f"as.numeric({label} == {Text(level).label})" for level in levels[1:]]


def _pairs(search: Search) -> frozenset[tuple[int, int]]:
    """Every pair if `interaction_order` is 2, and otherwise those that the formula multiplies."""
    nodes = search.nodes
    pairs = set()
    for term in search.formula.terms:
        if len(term.variables) > 1 and not is_fixed(term):
            if len(term.variables) > 2:
                raise GamformulaError(
                    f"The search multiplies at most two variables, so it cannot try {term.label}. "
                    "Drop that term, or force it in with keep=."
                )
            first, second = sorted(map(nodes.index, term.variables))
            pairs.add((first, second))
    if search.interaction_order == 2:
        pairs = set(combinations(range(len(nodes) + (search.time is not None)), 2))
    return frozenset(pairs)
