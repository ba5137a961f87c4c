"""Linear and generalised linear mixed models."""

from dataclasses import dataclass, replace
from typing import Any, Unpack

from gamformula.errors import GamformulaError, one_of, whole_number
from gamformula.fit import as_fit
from gamformula.fitting.keywords import Shared, with_shared_keywords
from gamformula.fitting.model import ModelKind
from gamformula.fitting.pipeline import first_call, fit_with
from gamformula.formula.update import with_predictors
from gamformula.models.linear import GlmFit, GlmKind, LmFit, LmKind, given
from gamformula.solvers.problem import Problem

MOST_POINTS = 100


@dataclass(frozen=True)
class LmerKind(LmKind):
    """A linear model, with a choice of how its variances are estimated and its terms tested."""

    reml: bool = True
    ddf: str = "satterthwaite"

    name = "lmer"
    error_keywords = ("correlation",)

    def posed(self, problem: Problem) -> Problem:
        if self.reml not in (True, False):
            raise GamformulaError(f"reml must be True or False, not {self.reml!r:.60}.")
        ddf = self.ddf.lower() if isinstance(self.ddf, str) else self.ddf
        adjusted = one_of("ddf", ddf, ("satterthwaite", "kenward-roger")) == "kenward-roger"
        return replace(problem, reml=bool(self.reml), kenward_roger=adjusted)


@dataclass(frozen=True)
class GlmerKind(GlmKind):
    """A generalised linear model, with a choice of how its random effects are integrated out."""

    n_agq: int = 1

    name = "glmer"
    error_keywords = ()

    def posed(self, problem: Problem) -> Problem:
        if (points := whole_number("n_agq", self.n_agq)) > MOST_POINTS:
            raise GamformulaError(f"n_agq must be at most {MOST_POINTS}, not {points:,}.")
        return replace(problem, n_points=points)


class LmerFit(LmFit, kind=LmerKind):
    """A linear mixed model, as `lmer` returns it."""


class GlmerFit(GlmFit, kind=GlmerKind):
    """A generalised linear mixed model, as `glmer` returns it."""


def _fit(kind: ModelKind, formula: object, data: object, shared: Any, plain: str) -> Any:
    call, dataset = first_call(formula, data)
    if not any(
        t.is_random for t in with_predictors(call.formula, kind.predictor_keywords, shared).terms
    ):
        raise GamformulaError(
            f"{kind.name} needs a random-effect term, such as (1 | g). Without one, use gf.{plain}."
        )
    return as_fit(fit_with(kind, call, dataset, shared))


@with_shared_keywords
def lmer(
    formula: str,
    data: Any,
    *,
    reml: bool = True,
    ddf: str = "satterthwaite",
    correlation: str | None = None,
    **shared: Unpack[Shared],
) -> LmerFit:
    """Fit a linear mixed model.

    Parameters
    ----------
    formula
        An R formula with lme4's bars, such as "y ~ x + (x | subject) + (1 | school/room)".
    data
        A pandas or polars DataFrame, an Arrow table or a dict of columns.
    reml
        Whether the variances maximise the restricted likelihood, or else the likelihood.
    ddf
        "satterthwaite" or "kenward-roger": the degrees of freedom of t and F tests. The second also
        widens the standard errors.
    correlation
        A pattern of correlation among the errors of each group, as in `gls`.

    Examples
    --------
    >>> fit = gf.lmer("Reaction ~ Days + (Days | Subject)", gf.datasets.load("sleepstudy"))
    >>> fit.var_corr["sdcor"].round(2).tolist()
    [24.74, 5.92, 0.07, 25.59]
    """
    keywords = {**shared, **given(correlation=correlation)}
    return _fit(LmerKind(reml, ddf), formula, data, keywords, "lm")  # type: ignore[no-any-return]


@with_shared_keywords
def glmer(
    formula: str,
    data: Any,
    *,
    family: Any = "gaussian",
    n_agq: int = 1,
    zero: str | None = None,
    hurdle: str | None = None,
    dispersion: str | None = None,
    **shared: Unpack[Shared],
) -> GlmerFit:
    """Fit a generalised linear mixed model by maximum likelihood.

    Parameters
    ----------
    formula
        An R formula with lme4's bars, such as "ill ~ treatment + (1 | patient)".
    data
        A pandas or polars DataFrame, an Arrow table or a dict of columns.
    family
        As in `glm`, but not a quasi family. With "gaussian" the fit is that of `lmer`.
    n_agq
        The number of points of adaptive quadrature, for a model with one effect in each group.
        One point is Laplace's approximation.
    zero, hurdle, dispersion
        As in `glm`. They may have bars too.

    Examples
    --------
    >>> herds = gf.datasets.load("cbpp")
    >>> formula = "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"
    >>> gf.glmer(formula, herds, family="binomial").coef.round(2).tolist()
    [-1.4, -0.99, -1.13, -1.58]
    """
    kind = GlmerKind(family, n_agq=n_agq)
    keywords = {**shared, **given(zero=zero, hurdle=hurdle, dispersion=dispersion)}
    return _fit(kind, formula, data, keywords, "glm")  # type: ignore[no-any-return]
