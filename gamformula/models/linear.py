"""Linear, generalised linear and additive models."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Unpack, cast

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.build import ModelFrame
from gamformula.errors import GamformulaError, Note
from gamformula.fit import Fit, fit_formula
from gamformula.fitting.keywords import Shared, with_shared_keywords
from gamformula.fitting.model import FittedModel, ModelKind, SummaryLayout
from gamformula.fitting.scales import Scale, Transform
from gamformula.likelihoods.base import Likelihood
from gamformula.likelihoods.distributional import Parameters
from gamformula.likelihoods.families import Family, as_family, negative_binomial, student_t, tweedie
from gamformula.likelihoods.firth import Firth
from gamformula.likelihoods.glm import Glm
from gamformula.likelihoods.links import LINKS
from gamformula.likelihoods.negative_binomial import NegativeBinomial
from gamformula.models import distributional
from gamformula.models.distributional import parameters_of
from gamformula.models.glm_response import read_response, response_notes
from gamformula.models.relative_risk import wants_firth
from gamformula.reports.numbers import aligned, p_value_text, significant
from gamformula.reports.table import Table
from gamformula.solvers.solution import Solution
from gamformula.tools.summary import adj_r_squared, null_tests, r_squared

# What exp(coef) is, by the family and link, or else by the link alone.
_RATIOS = {
    "logit": "Odds ratio",
    "binomial log": "Risk ratio",
    "poisson log": "Rate ratio",
    "quasipoisson log": "Rate ratio",
    "negative_binomial log": "Rate ratio",
    "log": "Ratio of means",
}


@dataclass(frozen=True)
class GlmKind(ModelKind):
    """A generalised linear or additive model."""

    family: Family
    firth: bool = False

    name = "glm"
    title = "generalised linear model"
    error_keywords: ClassVar[tuple[str, ...]] = ("correlation",)
    predictor_keywords: ClassVar[tuple[str, ...]] = ("zero", "hurdle", "dispersion")

    def __post_init__(self) -> None:
        object.__setattr__(self, "family", as_family(self.family))

    def likelihood(self, rows: ModelFrame) -> Likelihood:
        family = self.family
        if (parameters := parameters_of(family, rows.recipe.formula)) is not None:
            if self.firth:
                raise GamformulaError(
                    "firth=True needs a binomial or Poisson model of the mean alone."
                )
            return distributional.likelihood(rows, parameters)
        response = read_response(rows, family)
        estimates_theta = family.name == "negative_binomial" and family.theta is None
        smooths = [smooth for smooth, _ in rows.recipe.smooths]
        if family.theta is not None and any(len(s.penalties) and s.df is None for s in smooths):
            # Automatic smoothness follows mgcv, whose negative binomial has no dispersion.
            family = replace(family, fixed_dispersion=True)
        if wants_firth(self.firth, rows):
            if not family.fixed_dispersion or estimates_theta:
                raise GamformulaError(f"firth=True needs a known dispersion, which {family} lacks.")
            return Firth(family, *response)
        likelihood = Glm(family, *response)
        return NegativeBinomial.of(likelihood) if estimates_theta else likelihood

    def notes(self, rows: ModelFrame, likelihood: Likelihood) -> Iterable[Note]:
        plain = getattr(likelihood, "plain", None) or getattr(likelihood, "counts", likelihood)
        return response_notes(rows, cast(Glm, plain))

    def parameters(self, model: FittedModel) -> Parameters | None:
        """Those of the response's distribution, unless this is a generalised linear model."""
        return parameters_of(self.family, model.call.formula)

    def constants(self, model: FittedModel) -> dict[str, float]:
        """The estimates of those that are one number for all rows."""
        own = self.parameters(model)
        return {k: v for k, (v, _) in distributional.constants(model, own).items()} if own else {}

    def check_partitions(self) -> None:
        if self.firth:
            raise GamformulaError(
                "firth=True cannot be used on a Dask frame, because Firth's penalty is not a sum "
                "over partitions."
            )

    @property
    def distribution(self) -> str:
        return f"{self.family} with firth=True" if self.firth else str(self.family)

    @property
    def ratio(self) -> str | None:
        link = self.family.link.name
        return _RATIOS.get(f"{self.family.name} {link}") or _RATIOS.get(link)

    def scales(self, model: FittedModel) -> Mapping[str, Scale]:
        link = self.family.link
        inverse = Transform(link.inverse, link.derivative, model.estimates.eta_range)
        mean = Scale() if link is LINKS["identity"] else Scale(inverse)
        if (parameters := self.parameters(model)) is not None:
            return distributional.scales(parameters, mean)
        return {"link": Scale(), "response": mean}

    def chance_below(self, model: FittedModel) -> Callable[..., Floats] | None:
        is_continuous = self.family.name in ("gaussian", "t", "gamma", "beta")
        own = self.parameters(model)
        return partial(distributional.chance_below, own) if own and is_continuous else None

    def fitted_family(self, model: FittedModel) -> Family:
        if not model.conventions.holds_extra:
            found, link = self.constants(model), self.family.link
            makers: dict[str, Any] = {"theta": negative_binomial, "power": tweedie, "df": student_t}
            made = (makers[k](link=link, **{k: v}) for k, v in found.items() if k in makers)
            return next(made, self.family)
        return negative_binomial(float(np.exp(model.params[-1])), self.family.link)

    def heading(self, model: FittedModel, lines: list[str]) -> list[str]:
        title, formula, *others = lines
        title = _additive(model, title) + (", with Firth's penalty" if self.firth else "")
        is_given = self.family.name == "tweedie" and self.family.power
        power = f", power: {self.family.power:g}" if is_given else ""
        lines = [
            title,
            formula,
            f"Family: {self.family.name}{power}, link: {self.family.link.name}",
        ]
        if (levels := model.recipe.response_levels) is not None:
            lines.append(f"Event: {' or '.join(map(repr, levels[1:]))}, against {levels[0]!r}")
        return lines + others

    def summary(self, model: FittedModel) -> SummaryLayout:
        if (parameters := self.parameters(model)) is not None:
            return distributional.summary(model, parameters)
        null_df = model.nobs - model.recipe.intercept
        deviances = aligned([model.null_deviance, model.deviance], 5)
        dfs = [significant(df, 5) for df in (null_df, model.df_residual)]
        wide = [max(map(len, column)) for column in (deviances, dfs)]
        lines = [
            f"{name:>8} deviance: {value:>{wide[0]}}  on {df:>{wide[1]}}  degrees of freedom"
            for name, value, df in zip(("Null", "Residual"), deviances, dfs, strict=True)
        ]
        scale = f"{self.family.name} family taken to be {significant(model.dispersion, 7)}"
        parts = [f"(Dispersion parameter for {scale})"]
        parts.append("\n".join([*lines, f"AIC: {significant(model.aic, 5)}"]))
        if model.conventions.holds_extra:
            theta = float(np.exp(model.params[-1]))
            error = significant(theta * model.errors[-1], 3)
            parts.append(f"Theta: {significant(theta)}, Std. Err.: {error}")
        return SummaryLayout(
            closing=[*parts, f"Number of iterations: {len(model.estimates.history)}"]
        )

    def glance(self, model: FittedModel) -> dict[str, float]:
        return self.constants(model) if self.parameters(model) else _shares(model)


@dataclass(frozen=True)
class LmKind(ModelKind):
    """A model fitted by least squares."""

    name = "lm"
    title = "linear model"
    distribution = "a least-squares fit"
    prediction_types = ("response", "link", "terms")

    def likelihood(self, rows: ModelFrame) -> Likelihood:
        family = as_family("gaussian")
        return Glm(family, *read_response(rows, family), least_squares=True)

    def fitted_family(self, model: FittedModel) -> Family:
        return as_family("gaussian")

    def heading(self, model: FittedModel, lines: list[str]) -> list[str]:
        return [_additive(model, lines[0]), *lines[1:]]

    def summary(self, model: FittedModel) -> SummaryLayout:
        tests = null_tests(model)
        left = significant(model.df_residual, 5)
        sigma = significant(_sigma(model))
        lines = [f"Residual standard error: {sigma} on {left} degrees of freedom"]
        if tests or (model.is_robust and model.edf > model.null.edf + 1e-8):
            lines.append(
                f"Multiple R-squared: {significant(r_squared(model))},  "
                f"Adjusted R-squared: {significant(adj_r_squared(model))}"
            )
        for statistic, df, p_value in tests.values():
            lines.append(
                f"F-statistic: {significant(statistic)} on {significant(df)} and {left} DF,  "
                f"p-value: {p_value_text(p_value)}"
            )
        opening = [_residual_quantiles(model.solution)] if model.solution.posed.in_memory else []
        return SummaryLayout(tests=tests, opening=opening, closing=["\n".join(lines)])

    def glance(self, model: FittedModel) -> dict[str, float]:
        return _shares(model) | {"sigma": _sigma(model)}


def given(**keywords: str | None) -> dict[str, str]:
    """Those of these keywords that the user gave."""
    return {name: text for name, text in keywords.items() if text is not None}


def _additive(model: FittedModel, title: str) -> str:
    additive = title.replace("linear", "additive").replace("Linear", "Additive")
    return additive if model.recipe.smooths else title


def _shares(model: FittedModel) -> dict[str, float]:
    shares = {"r_squared": r_squared(model), "adj_r_squared": adj_r_squared(model)}
    return {"dispersion": model.dispersion, **shares}


def _sigma(model: FittedModel) -> float:
    return float(np.sqrt(model.dispersion))


def _residual_quantiles(solution: Solution) -> Table:
    likelihood = solution.working.likelihood
    values = np.quantile(likelihood.residuals(solution.at, "pearson"), [0, 0.25, 0.5, 0.75, 1])
    heading = "Residuals:" if likelihood.weights is None else "Weighted Residuals:"
    return Table([values], heading, index=[""], columns=["Min", "1Q", "Median", "3Q", "Max"])


class GlmFit(Fit, kind=GlmKind):
    """A generalised linear or additive model, as `glm` and `gam` return it."""

    @property
    def dispersion(self) -> float:
        """Pearson's estimate, or 1 where it is fixed. For beta, the precision; for t, the scale."""
        own = (
            kind.parameters(self._model) if isinstance(kind := self._model.kind, GlmKind) else None
        )
        return self._model.dispersion if own is None else distributional.spread(self._model, own)

    @property
    def power(self) -> float | None:
        """The power of the mean in the variance function; for `gf.tweedie(None)`, its estimate."""
        return cast(Family, self.family).power


class LmFit(GlmFit, kind=LmKind):
    """A model fitted by least squares, as `lm` returns it."""

    @property
    def sigma(self) -> float:
        """The residual standard error."""
        return _sigma(self._model)


@with_shared_keywords
def lm(formula: str, data: Any, **shared: Unpack[Shared]) -> LmFit:
    """Fit a linear or additive model by least squares.

    Parameters
    ----------
    formula
        An R formula, such as "y ~ ns(x, 3) + factor(g)".

    Examples
    --------
    >>> gf.lm("mpg ~ wt + factor(cyl)", gf.datasets.load("mtcars")).coef.round(2).to_dict()
    {'(Intercept)': 33.99, 'wt': -3.21, 'factor(cyl)6': -4.26, 'factor(cyl)8': -6.07}
    """
    return fit_formula(LmKind(), formula, data, shared)


@with_shared_keywords
def glm(
    formula: str,
    data: Any,
    *,
    family: Any = "gaussian",
    firth: bool = False,
    correlation: str | None = None,
    zero: str | None = None,
    hurdle: str | None = None,
    dispersion: str | None = None,
    **shared: Unpack[Shared],
) -> GlmFit:
    """Fit a generalised linear or additive model. `gam` is another name for this function.

    Parameters
    ----------
    formula
        An R formula, such as "y ~ s(age, df=4) + factor(rx) + offset(log(n))".
    family
        A name such as "binomial", a call such as `gf.gamma("log")`, or a `gf.Family`.
    firth
        Whether to penalise the likelihood as Firth does, so that every estimate is finite.
    correlation
        For a gaussian model, a pattern of correlation among the errors, as in `gls`.
    zero, hurdle
        For counts, a one-sided formula for the logit of an extra zero, or of a count above zero.
    dispersion
        A one-sided formula for the log of the gaussian standard deviation, the t scale, the gamma
        or Tweedie dispersion, the beta precision or the negative binomial theta.

    Examples
    --------
    >>> fit = gf.glm("low ~ s(lwt, 3) + smoke", gf.datasets.load("birthwt"), family="binomial")
    >>> fit.coef.round(1).to_dict()
    {'(Intercept)': -1.1, 'smoke': 0.6}
    """
    others = given(correlation=correlation, zero=zero, hurdle=hurdle, dispersion=dispersion)
    keywords = {**shared, **others}
    return fit_formula(GlmKind(family, firth), formula, data, keywords)


gam = glm
