"""The keywords that steer the choice of smoothness, applied to a problem."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Floats
from gamformula.design.smooth_options import smoothing_parameters
from gamformula.errors import GamformulaError, Note, listing, suggestion
from gamformula.formula.terms import Formula
from gamformula.solvers.lambdas import automatic, linked
from gamformula.solvers.problem import Problem


def _by_name(sp: Any, names: list[str]) -> dict[str, float]:
    """Read `sp=`: a value for each name in turn, or values by name."""
    keys = names
    if isinstance(sp, Mapping) or (isinstance(sp, pd.Series) and sp.index.dtype.kind != "i"):
        squeezed = {"".join(name.split()): name for name in names}
        keys = [squeezed.get("".join(str(key).split()), key) for key in dict(sp)]
        sp = list(dict(sp).values())
    for key in (key for key in keys if key not in names):
        raise GamformulaError(
            f"sp= names {key!r}, which is no smoothing parameter.{suggestion(key, names)} "
            f"The model has {listing(names, 12) or 'none'}."
        )
    values = smoothing_parameters(sp)
    if len(values) != len(keys):
        raise GamformulaError(
            f"sp= needs a value for each smoothing parameter, and has {len(values)}. The model "
            f"has {len(keys)}{': ' if keys else ''}{listing(keys, 12)}. Give -1 for one that the "
            "data should choose."
        )
    return dict(zip(keys, values.tolist(), strict=True))


def _with_sp(problem: Problem, sp: Any) -> Problem:
    """Give each penalty what `sp=`, its own term or any term with its `id` states."""
    places = linked(problem, automatic(problem))
    stated = {} if sp is None else _by_name(sp, list(places))
    given: list[Floats] = [
        np.full(len(p.diagonals), np.nan) if p.given is None else p.given.copy()
        for p in problem.penalties
    ]
    for name, own in places.items():
        values = np.unique([stated.get(name, np.nan), *(given[n][row] for n, row in own)])
        if len(values := values[~np.isnan(values)]) > 1:
            raise GamformulaError(
                f"The smoothing parameter of {name} is given as both {values[0]:g} and "
                f"{values[1]:g}. Give it once: in the term, or in sp=."
            )
        for number, row in own if len(values) else ():
            given[number][row] = values[0]
    pairs = zip(problem.penalties, given, strict=True)
    penalties = tuple(p if np.isnan(own).all() else replace(p, given=own) for p, own in pairs)
    return replace(problem, penalties=penalties)


def tuned(problem: Problem, keywords: Mapping[str, Any]) -> tuple[Problem, tuple[Note, ...]]:
    """Apply `sp=` and `gamma=`. Also give a note if the latter has nothing to act on."""
    sp, gamma = keywords["sp"], keywords["gamma"]
    if isinstance(gamma, bool) or not isinstance(gamma, Real) or not 0 < float(gamma) < np.inf:
        raise GamformulaError(f"gamma must be a positive number, not {gamma!r:.60}.")
    if sp is not None or any(penalty.id is not None for penalty in problem.penalties):
        problem = _with_sp(problem, sp)
    if gamma == 1:
        return problem, ()
    if not automatic(problem):
        text = "gamma= has no effect, because no term has its smoothness chosen. Leave it out."
        return problem, (Note("idle-keyword", text, "gamma"),)
    if float(gamma) * len(problem.unpenalised) >= problem.nobs:
        raise GamformulaError(
            f"gamma={gamma:g} counts the unpenalised coefficients as more than the rows. Lower it."
        )
    return replace(problem, gamma=float(gamma)), ()


def with_labelled_sp(keywords: Mapping[str, Any], problem: Problem) -> Mapping[str, Any]:
    """Put `sp=` by name, so that each value stays with its term when the formula changes."""
    if keywords["sp"] is None:
        return keywords
    return {**keywords, "sp": _by_name(keywords["sp"], list(linked(problem, automatic(problem))))}


def remaining_sp(sp: Any, formula: Formula) -> Any:
    """Those values of a labelled `sp=` whose terms are in another formula."""
    if not isinstance(sp, dict):
        return sp
    labels = [term.label for term in formula.terms if term.label.endswith(")")]
    return {name: value for name, value in sp.items() if any(each in name for each in labels)}
