"""A fitted model as the tools see it: a kind of model, estimates, and perhaps training data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Integers
from gamformula.design.matrix import Design
from gamformula.design.recipe import NewRows, Recipe
from gamformula.errors import GamformulaError, Note, listing, suggestion
from gamformula.fitting.call import LikelihoodMaker, ModelCall, Robust
from gamformula.fitting.estimates import Estimates
from gamformula.fitting.figure import Figure, stored_as
from gamformula.fitting.scales import Scale
from gamformula.fitting.training_data import TrainingData
from gamformula.fitting.tuning import with_labelled_sp
from gamformula.formula.expressions import parse_expression
from gamformula.inference.multiway import clustered, crossed
from gamformula.inference.refit import restricted_to
from gamformula.inference.smooth_uncertainty import choice_df
from gamformula.inference.survey import SurveyDesign
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import Conventions, Likelihood
from gamformula.likelihoods.families import Family
from gamformula.reports.table import Table
from gamformula.solvers.covariance import Covariance
from gamformula.solvers.mixed.variances import Uncertainty
from gamformula.solvers.problem import Control, Problem
from gamformula.solvers.solution import Solution
from gamformula.solvers.solve import solve

Parts = Sequence[str | Table]
# By name: the statistic, its degrees of freedom and its p-value.
Tests = Mapping[str, tuple[float, float, float]]
OwnTypes = tuple[tuple[tuple[str, ...], Callable[..., Any]], ...]

KINDS: dict[str, type["ModelKind"]] = {}


@dataclass(frozen=True)
class SummaryLayout:
    """What a kind of model puts in its summary. A part that is None takes its usual form.

    Attributes
    ----------
    coefficients, body
        The table of coefficients, and how it is printed.
    tests
        Those against the model with no terms.
    opening, closing
        What stands above and below the tables.
    """

    coefficients: Table | None = None
    body: Parts | None = None
    tests: Tests | None = None
    opening: Parts = ()
    closing: Parts | None = None


@dataclass(frozen=True)
class ModelKind(LikelihoodMaker):
    """What sets one model apart from the others. Only `name`, `title` and `likelihood` are needed.

    Attributes
    ----------
    title
        What the model is called in the middle of a sentence.
    prediction_types
        Those that `predict` offers; first, the default. Each is "terms", or in `scales`, or in
        `own_predictions`.
    own_predictions, own_residuals
        Groups of types that only this model has, each with the function that gives them: of the
        model, new rows, the type, the `Uncertainty` and options; or of the model and the type.
    null_has_intercept
        Whether the model with no terms has an intercept even if the formula has none.
    in_place_of_likelihood
        If the estimate maximises none: what has none, and what to use.
    sandwich_name
        What its own robust covariance is called, if not "HC0".
    figures
        Results of its own that a saved fit must keep.
    plots
        Its own kinds of plot: names, and functions of the model, the axes and options.
    """

    title: ClassVar[str]
    prediction_types: ClassVar[tuple[str, ...]] = ("link", "response", "terms")
    own_predictions: ClassVar[OwnTypes] = ()
    own_residuals: ClassVar[OwnTypes] = ()
    null_has_intercept: ClassVar[bool] = False
    in_place_of_likelihood: ClassVar[str] = ""
    sandwich_name: ClassVar[str] = ""
    figures: ClassVar[tuple[Figure[Any], ...]] = ()
    plots: ClassVar[tuple[tuple[str, Callable[..., Any]], ...]] = ()

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            KINDS[cls.name] = cls

    @property
    def distribution(self) -> str:
        """The likelihood, in words. Only fits that agree in this can be tested together."""
        options = ", ".join(f"{name}={value!r}" for name, value in self.options.items())
        return f"{self.name}({options})"

    @property
    def ratio(self) -> str | None:
        """What the exponential of a coefficient is, such as "Odds ratio", if it has a meaning."""
        return None

    def scales(self, model: "FittedModel") -> Mapping[str, Scale]:
        """The transforms of the linear predictor, with "link" and "response" among them."""
        return {"link": Scale(), "response": Scale()}

    def fitted_family(self, model: "FittedModel") -> Family | None:
        """The family of the response, if it has one."""
        return None

    def chance_below(self, model: "FittedModel") -> Callable[..., Floats] | None:
        """Where a new response has limits that are not normal: its distribution function.

        That takes the weights or None, the responses, eta and the extra parameters.
        """
        return None

    def replay(self, model: "FittedModel", frame: pd.DataFrame, likelihood: Likelihood) -> NewRows:
        """As `design`, for the held-out rows of a frame, which have this likelihood."""
        return model.recipe.replay(frame, model.call.environment)

    def leverage(self, solution: Solution) -> Floats | None:
        """The rows' leverages, where the diagonal weights do not give them."""
        return None

    def needs_sandwich(self, model: "FittedModel") -> bool:
        """Whether the inverse information is no covariance of the estimate."""
        return model.conventions.estimating

    def for_sandwich(self, solution: Solution) -> Solution:
        """The solution with the information that is the bread of its sandwich."""
        return solution

    def heading(self, model: "FittedModel", lines: list[str]) -> list[str]:
        """The first lines of a report, given the usual ones."""
        return lines

    def footnotes(self, model: "FittedModel") -> Sequence[str]:
        """Facts that every report states."""
        return ()

    def summary(self, model: "FittedModel") -> SummaryLayout:
        """Lay out the summary."""
        return SummaryLayout()

    def glance(self, model: "FittedModel") -> dict[str, float]:
        """The columns that `glance` has beyond the usual ones."""
        return {}


@dataclass(frozen=True, eq=False)
class FittedModel:
    """The three values behind a `Fit`, and the figures that every tool needs.

    `training` is None in a fit that was saved without its rows. In one that was saved with them it
    is a function, so that the model is solved again only if a tool needs that. `members` are the
    fits to each imputed frame, in a pooled fit.
    """

    kind: ModelKind
    estimates: Estimates
    training: TrainingData | Callable[[], TrainingData] | None = field(repr=False)
    members: tuple["FittedModel", ...] = field(default=(), repr=False)

    @classmethod
    def of(
        cls, kind: ModelKind, call: ModelCall, data: TrainingData, notes: Sequence[Note]
    ) -> "FittedModel":
        """Take the estimates from a solution."""
        solution, recipe = data.solution, data.rows.recipe
        likelihood = solution.posed.likelihood
        estimates = Estimates(
            call=replace(call, keywords=with_labelled_sp(call.keywords, solution.posed)),
            recipe=recipe,
            conventions=likelihood.conventions,
            labels=recipe.names + likelihood.extra_names,
            params=solution.params,
            aliased=solution.aliased,
            diverging=solution.diverging,
            curves=solution.curves,
            converged=bool(solution.converged),
            history=tuple(solution.ascent.history),
            eta_range=likelihood.eta_range(),
            notes=tuple(notes),
        )
        return cls(kind, estimates, data)

    def revised(self, **changes: Any) -> "FittedModel":
        """The model with some of its estimates' fields changed, and every figure yet to come."""
        return replace(self, estimates=replace(self.estimates, figures={}, **changes))

    def work_out(self, figure: Figure[Any]) -> Any:
        """Compute a figure that is not yet known."""
        return figure.compute(self)

    def without_rows(self) -> "FittedModel":
        """A copy with no rows, which knows the figures that have been worked out so far."""
        in_memory = self.has_rows and self.data.dataset.in_memory
        call = self.call.without_rows(len(self.data.dataset.frame) if in_memory else None)
        return FittedModel(self.kind, replace(self.estimates, call=call), None)

    @property
    def has_rows(self) -> bool:
        return self.training is not None

    @cached_property
    def data(self) -> TrainingData:
        if self.training is None:
            raise GamformulaError(
                "This needs the rows of the data, and the fit was saved without them. "
                "Save it with data=True."
            )
        return self.training() if callable(self.training) else self.training

    @property
    def solution(self) -> Solution:
        return self.data.solution

    @property
    def call(self) -> ModelCall:
        return self.estimates.call

    @property
    def recipe(self) -> Recipe:
        return self.estimates.recipe

    @property
    def conventions(self) -> Conventions:
        return self.estimates.conventions

    @property
    def params(self) -> Floats:
        return self.estimates.params

    @property
    def extra(self) -> Floats:
        """The parameters after the coefficients: a log scale, thresholds."""
        return self.params[len(self.recipe.names) :]

    @property
    def estimate_exists(self) -> bool:
        return not self.estimates.diverging.any()

    @cached_property
    def parametric(self) -> Integers:
        """Positions of the coefficients that belong to no smooth and no bar."""
        shown = np.ones(len(self.recipe.fixed_names), dtype=bool)
        for smooth, columns in self.recipe.smooths:
            shown[columns] = smooth.has_coefficients
        return np.flatnonzero(shown)

    @property
    def outcomes(self) -> Sequence[str]:
        """The names of the columns of results that have several for each row."""
        return self.recipe.response_levels or [own.name for own in self.recipe.predictors]

    @property
    def further_types(self) -> tuple[str, ...]:
        """The scales of prediction beyond the link and the response, such as "zero"."""
        usual = ("link", "response", *self.kind.prediction_types)
        return tuple(name for name in self.kind.scales(self) if name not in usual)

    @property
    def nameable(self) -> Integers:
        """Positions of the parametric coefficients, and then of the extra parameters."""
        return np.append(self.parametric, np.arange(len(self.recipe.names), len(self.params)))

    def estimable(self, positions: Integers) -> Integers:
        """Those of these parameters that are not aliased."""
        return positions[~self.estimates.aliased[positions]]

    @cached_property
    def reported(self) -> Floats:
        """The parameters as users see them: NaN where they are aliased."""
        given = self.estimates.resampled
        return np.where(self.estimates.aliased, np.nan, self.params) if given is None else given

    @cached_property
    def errors(self) -> Floats:
        return self.errors_under(self.covariance)

    def errors_under(self, covariance: Covariance) -> Floats:
        """The standard errors of the parameters; NaN where there is no finite estimate."""
        return np.where(np.isfinite(self.reported), np.sqrt(covariance.diagonal()), np.nan)

    def index(self, positions: Integers) -> pd.Index:
        """The labels of some parameters."""
        return pd.Index([self.estimates.labels[j] for j in positions])

    def labelled(self, values: Floats) -> pd.Series:
        """Of a value for each parameter, those of the parametric coefficients."""
        return pd.Series(values[self.parametric], self.index(self.parametric))

    def term(self, given: object) -> str:
        """The label of the term that the user names, whatever the spaces."""
        labels = self.recipe.tested | self.recipe.term_columns
        by_text = {"".join(label.split()): label for label in labels}
        key = "".join(str(given).split())
        if key not in by_text and "(" in key:
            key = "".join(parse_expression(str(given)).label.split())
        if (label := by_text.get(key)) is None:
            raise GamformulaError(
                f"The model has no term {given!r}.{suggestion(given, labels)} "
                f"Its terms are {listing(labels, 12)}."
            )
        return label

    def groupings(self, argument: str, given: object) -> list[Integers]:
        """Read an argument that groups the rows, in one way or several, for the fitted rows."""
        return self.data.dataset.groupings(argument, given, self.call, self.data.rows)

    def groups(self, argument: str, given: object) -> Integers:
        """The same, for an argument whose several variables are crossed."""
        return crossed(self.groupings(argument, given))

    @cached_property
    def clusterings(self) -> list[Integers]:
        """Codes of each way in which the rows are clustered; none if they are independent."""
        robust = self.call.robust
        if robust is not None and robust.cluster is not None:
            if self.survey is not None:
                return [crossed([self.survey.units])]
            return self.groupings("cluster", robust.cluster)
        units = self.data.dataset.units(self.data.rows, self.solution.posed)
        return [] if units is None else [units]

    @cached_property
    def clusters(self) -> Integers | None:
        """The independent units, or None where each row is one. Of several ways, the coarsest."""
        ways = self.clusterings
        return ways[0] if len(ways) == 1 else min(ways, key=np.max, default=None)

    @cached_property
    def robust(self) -> Robust | None:
        """The sandwich that the user or the formula asks for.

        As in R, a partial likelihood takes weights that are not whole numbers as sampling weights.
        """
        if self.call.robust is not None:
            return self.call.robust
        if self.kind.needs_sandwich(self):
            return Robust("HC0", small_sample=False)
        weighted = self.conventions.partial and self.call.keywords["weights"] is not None
        weighted = weighted and not self.recipe.bars
        if self.data.rows.cluster is None and not (
            weighted and self.solution.posed.total(_n_fractional_weights)
        ):
            return None
        return Robust("HC0", small_sample=False)

    @property
    def is_survey(self) -> bool:
        return self.call.robust is not None and self.call.robust.is_survey

    @cached_property
    def survey(self) -> SurveyDesign | None:
        """The design of the sample, if `robust` was given strata or sampling fractions."""
        if self.call.robust is None or not self.is_survey:
            return None
        if self.call.robust.cluster is None and self.clusters is not None:
            raise GamformulaError(
                "The rows of this fit come in groups. Name the sampling units, with cluster=."
            )
        return self.data.dataset.survey(self.call, self.data.rows, self.solution.posed)

    def design_df_of(self, solution: Solution) -> float:
        """The residual degrees of freedom that a survey leaves, or that t uses; or else NaN."""
        if self.survey is None:
            return solution.df_residual if self.conventions.uses_t else np.nan
        left = self.survey.df(solution.posed) + 1 - solution.edf
        return left if left > 0 else 0.0

    @stored_as("design_df")
    def design_df(self) -> float:
        return _plain(self.design_df_of(self.solution)) if self.is_survey else np.nan

    def covariance_of(self, solution: Solution) -> Covariance:
        """Our kind of covariance, for any model of the same rows."""
        if self.robust is None:
            return solution.covariance * solution.dispersion
        solution = self.kind.for_sandwich(solution)
        if self.survey is not None:
            return self.survey.covariance(solution)
        robust = self.robust
        return clustered(solution, robust.kind, self.clusterings, robust.small_sample, robust.lags)

    @cached_property
    def null(self) -> Solution:
        """The fit of the model with no terms."""
        if self.recipe.intercept or self.recipe.predictors or not self.kind.null_has_intercept:
            whole = self.solution if self.recipe.bars else self.data.tested
            return restricted_to(whole, self.recipe.constants)
        posed = self.solution.posed
        constant = Design.of_columns(np.ones((1, posed.n_rows)))
        return solve(Problem(constant, posed.likelihood, posed.offset, intercept=True), Control())

    @stored_as("covariance")
    def covariance(self) -> Covariance:
        """Of every parameter, scaled by the dispersion or robust."""
        return self.covariance_of(self.solution)

    @stored_as("is_robust")
    def is_robust(self) -> bool:
        return self.robust is not None

    @stored_as("nobs")
    def nobs(self) -> float:
        return _plain(self.solution.posed.nobs)

    @stored_as("edf")
    def edf(self) -> float:
        return _plain(self.solution.edf)

    @stored_as("deviance")
    def deviance(self) -> float:
        return self.solution.deviance

    @stored_as("null_deviance")
    def null_deviance(self) -> float:
        try:
            return self.null.deviance
        except GamformulaError:
            return np.nan

    @stored_as("dispersion")
    def dispersion(self) -> float:
        return self.solution.dispersion

    @stored_as("loglik")
    def loglik(self) -> float:
        return self.solution.loglik

    @stored_as("n_parameters")
    def n_parameters(self) -> float:
        return self.solution.n_parameters + choice_df(self.solution)

    @stored_as("uncertainty")
    def uncertainty(self) -> Uncertainty | None:
        """In a linear model with bars, what gives each combination its degrees of freedom."""
        if not self.recipe.bars or (variances := self.solution.variances) is None:
            return None
        if (known := variances.uncertainty) is None or self.robust is None:
            return known
        count = len(np.unique(np.asarray(self.clusters)[self.solution.posed.row_weights > 0]))
        return Uncertainty(known.root, np.eye(known.root.shape[1])[None] * np.sqrt(2 / (count - 1)))

    @stored_as("likelihood")
    def likelihood_kind(self) -> str:
        """What `loglik` is: "restricted" or "integrated" over the effects of bars, or "plain"."""
        if (self.recipe.bars or self.conventions.correlated) and self.solution.is_restricted:
            return "restricted"
        variances = self.solution.variances if self.recipe.bars else None
        return "plain" if variances is None or variances.loglik is None else "integrated"

    @property
    def is_restricted(self) -> bool:
        return self.likelihood_kind == "restricted"

    def df_of(self, weights: Floats) -> Floats:
        """The degrees of freedom of each row of `weights @ params`, for its Wald limits."""
        if (known := self.uncertainty) is None:
            return np.full(len(weights), self.t_df)
        return known.df(weights)

    @property
    def df_residual(self) -> float:
        if self.is_survey:
            return self.design_df
        if self.recipe.bars and self.likelihood_kind != "plain":
            return _plain(self.nobs - self.n_parameters)
        return self.nobs - self.edf

    @property
    def t_df(self) -> float:
        """The degrees of freedom of intervals: t for least squares, and normal otherwise."""
        exact = self.conventions.least_squares and not self.recipe.bars
        exact = exact or self.conventions.uses_t
        by_design = self.is_survey and self.conventions.models_mean
        return self.df_residual if exact or by_design else np.inf

    @property
    def aic(self) -> float:
        return -2 * self.loglik + 2 * self.n_parameters

    @property
    def bic(self) -> float:
        # As in nlme, a restricted likelihood without bars counts only the contrasts of the rows.
        lost = self.edf if self.is_restricted and not self.recipe.bars else 0
        return -2 * self.loglik + float(np.log(self.nobs - lost)) * self.n_parameters


def _n_fractional_weights(part: Problem) -> int:
    weights = part.likelihood.weights
    return 0 if weights is None else int(np.count_nonzero(weights % 1))


def _plain(count: float) -> float:
    return int(count) if float(count).is_integer() else float(count)
