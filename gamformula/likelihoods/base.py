"""What every likelihood offers to the solvers and the tools."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from gamformula.arrays import Floats, Integers, Rows
from gamformula.design.blocks import sum_by
from gamformula.design.matrix import Design
from gamformula.design.symmetric import Symmetric
from gamformula.errors import GamformulaError, Note
from gamformula.likelihoods.table_labels import SURVREG, TableLabels


@dataclass(frozen=True)
class Conventions:
    """How R reports a kind of model, so that the tools need not know the kind.

    Attributes
    ----------
    estimated_dispersion
        Whether a dispersion is estimated after the fit, which brings t and F tests.
    absorbs_constant
        Whether a constant added to the linear predictor, and to every extra parameter, changes
        nothing, so that the design has no intercept.
    holds_extra
        Whether tests and profiles of coefficients keep the extra parameters at their estimates.
    residual_types
        What `residuals` accepts; the first is the default.
    dispersion_counts
        Whether an estimated dispersion is a parameter of the likelihood, which the AIC counts.
    sum_of_squares
        Whether the deviance is a Gaussian sum of squares, whose logarithm gives the likelihood.
    depends_on_design
        Whether the likelihood is penalised by its own information, as Firth's is. Smaller models
        are then fitted by holding coefficients at zero, not by dropping columns.
    least_squares
        Whether the model is reported as R's `lm` is, with t limits and sums of squares.
    models_mean
        Whether the response has a mean, a variance function and Pearson residuals.
    partial
        Whether the likelihood only compares rows within sets, so that risks are relative.
    weights_count_subjects
        Whether `nobs` is the sum of the weights.
    maximises_dispersion
        Whether the log-likelihood is reported at the best dispersion, and not at the mean deviance.
    quadratic
        Whether the model is gaussian and linear, so that random effects integrate out exactly.
    quasi
        Whether there is only a quasi-likelihood.
    correlated
        Whether the errors have a pattern of correlation or a model for their spread.
    estimating
        Whether the estimate solves equations that are the gradient of no likelihood.
    uses_t
        Whether Wald limits and tests use the residual degrees of freedom, with no dispersion.
    """

    estimated_dispersion: bool = False
    absorbs_constant: bool = False
    holds_extra: bool = False
    residual_types: tuple[str, ...] = ("deviance",)
    dispersion_counts: bool = True
    sum_of_squares: bool = False
    depends_on_design: bool = False
    least_squares: bool = False
    models_mean: bool = False
    partial: bool = False
    weights_count_subjects: bool = False
    maximises_dispersion: bool = False
    quadratic: bool = False
    quasi: bool = False
    correlated: bool = False
    estimating: bool = False
    uses_t: bool = False

    @property
    def has_residual_variance(self) -> bool:
        """Whether a dispersion is a parameter of the model, beside any variances of groups."""
        return self.estimated_dispersion and (self.dispersion_counts or self.quasi)


@dataclass(eq=False, slots=True)
class Point:
    """A design and offset, at parameters that are the coefficients and then any extra ones."""

    design: Design
    offset: Floats | None
    params: Floats

    @property
    def beta(self) -> Floats:
        return self.params[: self.design.width]

    @property
    def extra(self) -> Floats:
        return self.params[self.design.width :]

    def eta(self) -> Floats:
        """Compute the linear predictor, offset included; for several, shape (predictors, rows)."""
        eta = self.design.matvec(self.beta)
        if self.offset is not None:
            eta += self.offset
        return eta

    def along(self, directions: Floats) -> "Point":
        """The same linear predictor, with the columns `design @ directions` at coefficient zero.

        Scores are linear in the columns, so those of many groups then need not be written out.
        """
        design = Design.of_columns(self.design.matmat(directions).T)
        return Point(design, self.eta(), np.append(np.zeros(design.width), self.extra))

    def take(self, rows: Rows) -> "Point":
        """Keep some rows."""
        offset = None if self.offset is None else self.offset[..., rows]
        return Point(self.design.take(rows), offset, self.params)


@dataclass(eq=False, slots=True)
class Evaluation:
    """A likelihood at one point, at unit dispersion. Those of independent rows add.

    Attributes
    ----------
    deviance
        Minus twice the log-likelihood, up to a constant that no parameter moves. It is infinite or
        NaN where the parameters are out of range, and the rest may then be anything.
    score
        The gradient of the log-likelihood.
    information
        Minus its Hessian, or the expectation of that. Empty if it was not asked for.
    magnitude
        Where the information is a difference of two matrices, the diagonal of the first. Rounding
        error is judged against it.
    """

    deviance: float
    score: Floats
    information: Symmetric
    magnitude: Floats | None = None

    def __add__(self, other: "Evaluation") -> "Evaluation":
        magnitude = None
        if self.magnitude is not None and other.magnitude is not None:
            magnitude = self.magnitude + other.magnitude
        deviance, score = self.deviance + other.deviance, self.score + other.score
        return Evaluation(deviance, score, self.information + other.information, magnitude)


NO_INFORMATION = Symmetric(np.empty((0, 0)))


@dataclass(eq=False, slots=True)
class Working:
    """Derivatives of the log-likelihood in each row's linear predictor.

    `score` is the first. `weight` is the diagonal of the information, never negative.
    """

    score: Floats
    weight: Floats


class Likelihood(ABC):
    """A response, its prior weights and its distribution given a linear predictor. Immutable.

    Callers silence floating-point warnings, so methods may overflow and return infinities.

    Attributes
    ----------
    is_rowwise
        Whether it is a sum of terms that each depend on one row's linear predictor.
    shares_risk_sets
        Whether the term of one unit depends on the other units, as in Cox's likelihood.
    is_differentiable
        Whether Newton's method can maximise it.
    rough
        In a partition, the `rough_values` of a sample of all the rows, so that all start alike.
    """

    is_rowwise: ClassVar[bool] = False
    shares_risk_sets: ClassVar[bool] = False
    is_differentiable: ClassVar[bool] = True
    conventions: Conventions
    table_labels: TableLabels = SURVREG
    weights: Floats | None = None
    rough: Floats | None = None

    @property
    def extra_names(self) -> tuple[str, ...]:
        """Labels of the parameters that follow the coefficients: a log scale, thresholds."""
        return ()

    @property
    @abstractmethod
    def nobs(self) -> float:
        """R's `nobs`: the count behind the BIC and the residual degrees of freedom."""

    @abstractmethod
    def response(self) -> dict[str, Floats]:
        """The response as named columns, to show it and to tell whether two fits share it."""

    @abstractmethod
    def evaluate(self, at: Point, information: bool = True) -> Evaluation:
        """Compute the deviance, the score and, if asked, the information."""

    @abstractmethod
    def working(self, at: Point) -> Working:
        """Compute row scores and diagonal weights, for backfitting and the delta algorithms."""

    @abstractmethod
    def row_scores(self, at: Point) -> Floats:
        """Split the score among the rows, prior weights included: shape (rows, parameters)."""

    @abstractmethod
    def fitted(self, at: Point) -> Floats:
        """Compute the fitted values."""

    @abstractmethod
    def residuals(self, at: Point, kind: str) -> Floats:
        """Compute residuals of one of `conventions.residual_types`, with a row for each row."""

    @abstractmethod
    def take(self, rows: Rows, units: Integers | None = None) -> Self:
        """Keep some rows, which may repeat. `units` numbers their matched sets anew."""

    def share(self, at: Point, information: bool) -> Evaluation:
        """What the rows of one partition add to an evaluation."""
        return self.evaluate(at, information)

    def from_shares(self, total: Evaluation) -> Evaluation:
        """The evaluation, given the sum of the shares."""
        return total

    def score_sums(self, at: Point, groups: Integers, count: int) -> Floats:
        """Sum the scores within groups of rows: shape (parameters, count)."""
        return sum_by(groups, self.row_scores(at).T, count)

    def rough_values(self, offset: Floats | None) -> Floats | None:
        """What the start takes from the response as a whole, if `rough` is a field to hold it."""
        return None

    def start_extra(self) -> Floats:
        """Give valid first values of the extra parameters."""
        return np.empty(0)

    def first_step(self, design: Design, offset: Floats | None) -> tuple[Floats, Evaluation]:
        """Give parameters, and an evaluation whose Newton step from them is a good start."""
        params = np.concatenate([np.zeros(design.width), self.start_extra()])
        return params, self.evaluate(Point(design, offset, params))

    def start_weights(self) -> Floats | None:
        """Give row weights near those of the first step; None for equal ones."""
        return self.weights

    def typical_eta(self) -> float:
        """Give a linear predictor at which every row is valid."""
        return 0.0

    def notes(self, at: Point) -> list[Note]:
        """Say what is doubtful about an estimate."""
        return []

    def saturated_loglik(self, dispersion: float) -> float:
        """The log-likelihood of a perfect fit, up to a constant, as REML needs it."""
        return -0.5 * self.nobs * float(np.log(dispersion))

    def score_products(
        self, at: Point, inflation: Floats | float, groups: Integers | None
    ) -> Floats:
        """Sum the outer products of the scores of rows, or of groups, each row's inflated."""
        scores = self.row_scores(at).T * inflation
        if groups is not None:
            scores = sum_by(groups, scores, int(groups.max()) + 1)
        return scores @ scores.T

    def deletion_design(self, at: Point) -> Design:
        """The columns along which leaving out each row moves the coefficients."""
        return at.design

    def eta_range(self) -> tuple[float, float]:
        """The open interval of linear predictors at which the likelihood is defined."""
        return -np.inf, np.inf

    def softened(self, amount: float) -> Self | None:
        """The likelihood with a barrier at the ends of `eta_range`; None if it needs none."""
        return None

    def n_on_edge(self, at: Point) -> int:
        """How many linear predictors are at an end of `eta_range`."""
        return 0

    def observed(self) -> Self:
        """The same likelihood, with observed information where this one gives the expected."""
        return self

    def holding(self, extra: Floats) -> "Likelihood":
        """The likelihood with its extra parameters known; see `Conventions.holds_extra`."""
        return self

    def extra_limit(self, extra: Floats) -> Floats | None:
        """The infinite limit of the extra parameters, if they have all but reached it."""
        return None

    def deviance(self, at: Point) -> float:
        """The deviance as it is reported."""
        return self.evaluate(at, information=False).deviance

    def loglik(self, at: Point, dispersion: float = 1.0) -> float:
        """The log-likelihood as it is reported, with its constants."""
        return -0.5 * self.deviance(at)

    def scale_count(self) -> float:
        """The deviance over this is the dispersion at which R reports the log-likelihood."""
        return self.nobs

    def pearson(self, at: Point) -> float:
        """The sum of squares from which a dispersion is estimated."""
        return self.deviance(at)

    def centring_groups(self) -> Integers | None:
        """Codes of groups such that a constant added within any of them changes nothing."""
        return None

    def with_strata(self, codes: Integers) -> Self:
        """The likelihood with other `centring_groups`, where those are not also its `units`."""
        return self

    def as_risk_sets(self, at: Point) -> "tuple[Likelihood, Point] | None":
        """A Cox likelihood that ranks the rows at each event, if their risks change with time."""
        return None

    def units(self) -> Integers | None:
        """Codes of the independent units, or None where every row is one."""
        return None

    def escapes(self) -> Floats | None:
        """For each row, the side (+1, -1, or 0 for neither) on which its fit improves without end.

        NaN marks a row that is free on both sides. None says that rows cannot be judged singly.
        """
        return None

    def monotone_sides(self, design: Design) -> Floats:
        """For each column, the side (+1, -1; else 0) on which the likelihood surely never falls."""
        return np.zeros(design.width)

    def chances(self, at: Point, dispersion: float) -> Floats:
        """The chances of less than each response, of just that, and of more: shape (3, rows)."""
        raise GamformulaError(
            "This model gives no row a distribution of its own, so it has no quantile residuals."
        )

    def simulate_about(
        self, estimate: Point, at: Point, dispersion: float, rng: np.random.Generator
    ) -> Self:
        """As `simulate`, but with whatever is estimated from the response taken at `estimate`."""
        return self.simulate(at, dispersion, rng)

    def simulate(self, at: Point, dispersion: float, rng: np.random.Generator) -> Self:
        """The same likelihood for a response drawn from the model."""
        raise GamformulaError("This model gives no distribution from which to draw a response.")
