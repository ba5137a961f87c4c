"""Adaptive splines: knots and interactions chosen from the data."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

from gamformula.errors import GamformulaError
from gamformula.fit import as_fit
from gamformula.fitting.keywords import SharedWithSearches, with_shared_keywords
from gamformula.fitting.model import ModelKind
from gamformula.fitting.pipeline import first_call
from gamformula.fitting.search import search_with
from gamformula.fitting.search_options import Search, read_keywords
from gamformula.formula.terms import called
from gamformula.likelihoods.families import as_family
from gamformula.models.clogit import ClogitFit, ClogitKind
from gamformula.models.coxph import CoxFit, CoxKind
from gamformula.models.linear import GlmFit, GlmKind
from gamformula.models.multinom import MultinomFit, MultinomKind
from gamformula.models.searched import AdaptiveFit


class AdaptiveGlmFit(AdaptiveFit, GlmFit, kind=GlmKind, searched=True):
    """A generalised linear model whose terms came from a search."""


class AdaptiveCoxFit(AdaptiveFit, CoxFit, kind=CoxKind, searched=True):
    """A Cox model whose terms came from a search."""


class AdaptiveClogitFit(AdaptiveFit, ClogitFit, kind=ClogitKind, searched=True):
    """A conditional logistic model whose terms came from a search."""


class AdaptiveMultinomFit(AdaptiveFit, MultinomFit, kind=MultinomKind, searched=True):
    """A multinomial model whose terms came from a search."""


def _kind(search: Search, family: Any, ties: str | None) -> ModelKind:
    """The kind of model that the formula calls for."""
    formula = search.formula
    if formula.response is not None and called(formula.response) == "Surv":
        if family is not None:
            raise GamformulaError("A Surv() response gives a Cox model. Leave family= out.")
        return CoxKind(ties or "efron")
    if ties is not None:
        raise GamformulaError("ties= belongs to a Surv() response. Leave it out.")
    if any(called(node) == "strata" for node in formula.variables + search.keep.variables):
        given = as_family("binomial" if family is None else family)
        if (given.name, given.link.name) != ("binomial", "logit"):
            raise GamformulaError(
                f"strata() gives a conditional logistic model, not one of the family {given}. "
                "Leave family= out, or force the groups in with keep='factor(...)'."
            )
        return ClogitKind()
    if isinstance(family, str) and family == "multinomial":
        return MultinomKind()
    return GlmKind(as_family("gaussian" if family is None else family))


@with_shared_keywords
def adaptive(
    formula: str,
    data: Any,
    *,
    family: Any = None,
    ties: str | None = None,
    interaction_order: int = 1,
    basis: str = "linear",
    max_size: int | None = None,
    criterion: str | float = "BIC",
    keep: str | Sequence[str] | None = None,
    knots: Mapping[str, Any] | None = None,
    min_span: int | None = None,
    **shared: Unpack[SharedWithSearches],
) -> AdaptiveFit:
    """Let the data choose the variables, knots and interactions of a spline model.

    Basis functions are added by the largest Rao statistic and then deleted by the smallest Wald
    statistic. The best model on that path is fitted as `glm`, `coxph` or `clogit` would fit it.

    Parameters
    ----------
    formula
        The response against the candidates. `Surv()` gives a Cox model, and `strata()` without it a
        model for matched sets. A factor enters whole. `a:b` lets that pair be multiplied. Smooth
        terms and offsets are in every model.
    family
        As for `glm`. The default, "gaussian", gives a form of MARS; "multinomial" is for
        unordered levels, as in `multinom`.
    ties
        For a Cox model, as in `coxph`.
    interaction_order
        2 lets every pair of candidates be multiplied.
    basis
        "linear" splines, or natural "cubic" ones.
    max_size
        The most basis functions, counting the intercept and `keep`. By default the search adds
        one for each column of the candidates and 3 n^(1/4) more, but at most n / 4. In a Cox or
        matched model, n counts events.
    criterion
        "BIC", "AIC", a cost for each basis function, or for least squares "GCV". In a quasi family
        the cost is scaled by the dispersion of the largest model.
    keep
        Terms of every model, such as "ns(time, 28) + sex". One that is also a candidate may gain
        knots and products.
    knots
        Knots to start from, by variable. The search may delete them.
    min_span
        The fewest observations between two knots, beyond the outer ones, and in each cell of a
        product. By default n^(1/3) and at least 5, or twice that beyond the outer knots.

    Returns
    -------
    Fit
        An ordinary fit, whose `formula` refits it. It also has `knots`, `path` and `select`, and
        the plots "path" and "rao".

    Examples
    --------
    >>> haberman = gf.datasets.load("haberman")
    >>> fit = gf.adaptive("survived ~ age + year + nodes", haberman, family="binomial")
    >>> fit.formula
    'survived ~ nodes + pmax(nodes - 5, 0)'
    """
    call, dataset = first_call(formula, data)
    options = {"interaction_order": interaction_order, "basis": basis, "max_size": max_size}
    options |= {"criterion": criterion, "keep": keep, "knots": knots, "min_span": min_span}
    search = Search(call.formula, **read_keywords(options))
    return as_fit(search_with(_kind(search, family, ties), call, dataset, search, shared))
