"""The keywords that every fitting function takes."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypedDict, TypeVar

F = TypeVar("F", bound=Callable[..., Any])


class SharedWithSearches(TypedDict, total=False):
    """Those of `Shared` that mean the same in a search for knots."""

    weights: Any
    offset: Any
    subset: Any
    na_action: str
    contrasts: Mapping[str, Any] | None
    smoothing: str
    select: bool
    gamma: float
    sp: Any
    algorithm: str | None
    start: Any
    max_iter: int | None
    tol: float | None
    env: Mapping[str, Any] | None
    trusted: bool


class Shared(SharedWithSearches, total=False):
    """The keywords that every fitting function takes."""

    knots: Mapping[str, Any] | None


DEFAULTS: dict[str, Any] = dict.fromkeys(Shared.__annotations__) | {
    "na_action": "omit",
    "smoothing": "REML",
    "select": False,
    "gamma": 1.0,
    "trusted": True,
}
# The keywords that may give a value for each row.
SIDES = ("weights", "offset", "subset")

_SHARED_DOC = """Other Parameters
----------------
data
    A pandas or polars DataFrame, an Arrow table or a dict of columns; for most models, Dask.
weights, offset, subset
    A column name or formula expression, a Series (aligned by index) or an array (by position).
na_action
    "omit" leaves incomplete rows out, "exclude" also pads results with NaN, "fail" raises.
contrasts
    For a factor's name: "treatment", "sum", "helmert", "poly" or a matrix.
smoothing
    "REML", "ML" or "GCV": how smooths with no `df` get their smoothness.
select, gamma
    Whether those smooths may shrink to nothing; and a number above 1 to make them smoother.
sp
    Their smoothing parameters, in the order or under the names of `fit.sp`. -1 is chosen.
knots
    For a smoothed variable's name: its knots, or the two ends of its period or range.
algorithm
    "newton", "delta", "delta-intercept", "backfit" or "local"; by default, what suits the terms.
start, max_iter, tol
    First coefficients, the most iterations, and the share of the deviance that may be left to gain.
env
    Variables and functions for the formula; by default the caller's.
trusted
    With False, only columns and the built-in formula functions are in reach.

"""
# What to write in place of R's keywords.
R_KEYWORDS = {
    "method": 'Use smoothing="REML", "ML" or "GCV" for smooths, and ties= for a Cox model.',
    "control": "Use max_iter= and tol=.",
    "maxit": "Use max_iter=.",
    "epsilon": "Use tol=.",
    "init": "Use start=.",
    "link": 'Give the link to the family, as in family=gf.binomial("probit").',
    "family": "Use gf.glm or gf.gam for a family.",
    "cluster": "Use fit.robust(cluster=...), or cluster() in the formula of a survival model.",
    "robust": "Use fit.robust().",
    "correlation": "gf.gls, gf.gee, gf.lmer and a gaussian gf.gam take it.",
    "corstr": 'Use correlation=, as in "exchangeable(id)".',
    "id": 'Name the groups in correlation=, as in "exchangeable(id)".',
    "REML": "Use reml= in gf.lmer or gf.gls.",
    "nAGQ": "Use n_agq= in gf.glmer.",
}


def with_shared_keywords(function: F) -> F:
    """Show the keywords behind `**shared` in a fitting function's signature and docstring."""
    signature = inspect.signature(function)
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    kind = inspect.Parameter.KEYWORD_ONLY
    names = [name for name in DEFAULTS if name not in signature.parameters]
    shared = [inspect.Parameter(name, kind, default=DEFAULTS[name]) for name in names]
    function.__signature__ = signature.replace(parameters=own + shared)  # type: ignore[attr-defined]
    doc = inspect.cleandoc(function.__doc__ or "")
    function.__doc__ = doc.replace("Examples\n", _SHARED_DOC + "Examples\n", 1)
    return function
