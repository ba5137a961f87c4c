"""What a search for knots and interactions was asked for."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from gamformula.design.smooth_options import is_smooth
from gamformula.errors import GamformulaError, Note, one_of, whole_number
from gamformula.formula.nodes import Call, Node
from gamformula.formula.terms import Formula, FormulaTerm, called, parse_formula
from gamformula.formula.update import with_terms
from gamformula.solvers.spline_path import Criterion, Path
from gamformula.solvers.spline_space import Cubic, Function, Knotted

BASES = {"linear": Knotted, "cubic": Cubic}


@dataclass(frozen=True, eq=False)
class Search:
    """What a search was asked for and, once it has run, what it found. Plain data.

    Attributes
    ----------
    formula, keep
        The user's formula, and the terms forced in as the right side of another.
    time
        The time of a hazard, which then takes knots too.
    labels, changes
        The names of the variables, and of the function that came or went at each step.
    notes
        Doubts about the candidates.
    """

    formula: Formula
    keep: Formula
    interaction_order: int
    basis: str
    max_size: int | None
    criterion: Criterion
    knots: dict[str, tuple[float, ...]]
    min_span: int | None
    time: Node | None = None
    path: Path | None = None
    labels: tuple[str, ...] = ()
    changes: tuple[str, ...] = ()
    notes: tuple[Note, ...] = ()

    @property
    def kept_terms(self) -> list[FormulaTerm]:
        """The terms of every model: those of `keep`, and any smooths, strata and clusters."""
        fixed = (term for term in self.formula.terms if is_fixed(term))
        return list(dict.fromkeys([*self.keep.terms, *fixed]))

    @property
    def nodes(self) -> list[Node]:
        """The candidate variables."""
        free = (term for term in self.formula.terms if not is_fixed(term))
        return list(dict.fromkeys(node for term in free for node in term.variables))

    @property
    def keywords(self) -> tuple[str, ...]:
        """Those that the user may set. A search with knots in time has only the linear basis."""
        return tuple(name for name in KEYWORDS if name != "basis" or self.time is None)

    @property
    def chosen_functions(self) -> tuple[Function, ...]:
        """The basis functions of the model that the criterion prefers."""
        assert self.path is not None
        return self.path.steps[self.path.best(self.criterion)].functions

    def with_terms(self, terms: Iterable[FormulaTerm]) -> Formula:
        """A formula of these terms that keeps to the rows where every candidate is known."""
        offsets = tuple(dict.fromkeys(self.formula.offsets + self.keep.offsets))
        written = with_terms(replace(self.formula, offsets=offsets), terms)
        others = (*self.nodes, *self.formula.removed)
        return replace(written, removed=tuple(n for n in others if n not in written.variables))


def is_fixed(term: FormulaTerm) -> bool:
    """Whether a term is in every model of a search: a smooth, the strata or the clusters."""
    return any(
        called(node) in ("strata", "cluster") or (isinstance(node, Call) and is_smooth(node))
        for node in term.variables
    )


def read_criterion(given: Any) -> Criterion:
    """Check `criterion=`."""
    if isinstance(given, Real) and not isinstance(given, bool) and 0 <= float(given) < np.inf:
        return float(given)
    if not (isinstance(given, str) and given.upper() in ("BIC", "AIC", "GCV")):
        raise GamformulaError(
            'criterion must be "BIC", "AIC", "GCV", or a cost of 0 or more for each basis '
            f"function, not {given!r:.60}."
        )
    return given.upper()


def _read_keep(given: Any) -> Formula:
    if given is None or isinstance(given, str):
        given = [given] if given else []
    if not (isinstance(given, list | tuple) and all(isinstance(term, str) for term in given)):
        raise GamformulaError(
            f'keep must be terms such as "x + ns(z, 3)", or a list of them, not {given!r:.60}.'
        )
    return parse_formula("~" + (" + ".join(given).strip().removeprefix("~") or "1"))


def _read_knots(given: Any) -> dict[str, tuple[float, ...]]:
    try:
        knots = {str(k): np.unique(np.asarray(v, float)) for k, v in dict(given or {}).items()}
    except (TypeError, ValueError):
        raise GamformulaError(
            f'knots must give numbers for each variable, as in {{"x": [2, 5]}}, not {given!r:.60}.'
        ) from None
    return {name: tuple(values.tolist()) for name, values in knots.items()}


def _optional_count(argument: str, given: Any) -> int | None:
    return None if given is None else whole_number(argument, given)


_READERS: dict[str, Any] = {
    "interaction_order": lambda given: one_of("interaction_order", given, (1, 2)),
    "basis": lambda given: one_of("basis", given, BASES),
    "max_size": lambda given: _optional_count("max_size", given),
    "min_span": lambda given: _optional_count("min_span", given),
    "criterion": read_criterion,
    "keep": _read_keep,
    "knots": _read_knots,
}
KEYWORDS = tuple(_READERS)


def read_keywords(given: Mapping[str, Any]) -> dict[str, Any]:
    """Check some of `KEYWORDS`, and give them as the fields of a `Search`."""
    return {name: _READERS[name](value) for name, value in given.items()}
