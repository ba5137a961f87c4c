"""What every fit knows. The tools that act on it are mixed in by `gamformula.models.fit`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.build import ModelFrame
from gamformula.design.evaluate import side_value
from gamformula.design.factors import as_factor
from gamformula.design.matrix import Design
from gamformula.design.recipe import Recipe
from gamformula.errors import GamformulaError, listing, suggestion
from gamformula.formula.expressions import parse_expression
from gamformula.inference.refit import for_tests, restricted_to
from gamformula.inference.sandwich import sandwich
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import Conventions, Likelihood
from gamformula.likelihoods.families import Family
from gamformula.models.request import Request, Robust, smooth_columns
from gamformula.models.source import Source
from gamformula.reports.table import Table
from gamformula.solvers.covariance import Covariance
from gamformula.solvers.problem import Problem
from gamformula.solvers.solution import Curve, Solution

T = TypeVar("T")


class kept(cached_property[T]):
    """A lazy attribute that is computed from the rows, is plain data, and is saved with a fit."""


@dataclass(frozen=True, eq=False)
class Workings:
    """The parts of a fit that hold the user's rows."""

    source: Source
    rows: ModelFrame
    solution: Solution


class FitCore:
    """The estimates and figures of a fit.

    A kind of model is a subclass that names itself and makes its likelihood.
    """

    _name: ClassVar[str]
    _absorbs_constant: ClassVar[bool] = False
    _specials: ClassVar[tuple[str, ...]] = ()

    _request: Request
    _workings: Workings | None
    _notes: tuple[str, ...]

    @classmethod
    def _likelihood(cls, rows: ModelFrame, **own: Any) -> Likelihood:
        """Check the response, and make the likelihood from it and this kind's own keywords."""
        raise NotImplementedError

    @classmethod
    def _posed_design(cls, rows: ModelFrame) -> Design:
        """The design that the likelihood reads."""
        return rows.design

    @classmethod
    def _input_notes(cls, rows: ModelFrame, problem: Problem) -> Sequence[str]:
        """Doubts about the response or the weights."""
        return ()

    def __init__(self, request: Request, workings: Workings | None, notes: Sequence[str]) -> None:
        vars(self).update(_request=request, _workings=workings, _notes=tuple(map(str, notes)))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A fit cannot be changed. Use update() to make another.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    @property
    def _distribution(self) -> str:
        """The kind of likelihood, in words. Only fits that agree in this can be tested together."""
        own = ", ".join(f"{name}={value!r}" for name, value in self._request.own.items())
        return f"{self._name}({own})"

    @property
    def _live(self) -> Workings:
        if self._workings is None:
            raise GamformulaError(
                "This needs the rows of the data, and the fit was saved without them. "
                "Save it with data=True."
            )
        return self._workings

    @property
    def _solution(self) -> Solution:
        return self._live.solution

    @cached_property
    def _tested(self) -> Solution:
        """The solution that term tables and profiles start from."""
        return for_tests(self._solution)

    @kept
    def _recipe(self) -> Recipe:
        return self._live.rows.recipe

    @kept
    def _conventions(self) -> Conventions:
        return self._solution.posed.likelihood.conventions

    @kept
    def _labels(self) -> tuple[str, ...]:
        """Of every parameter: the columns, smooths' too, and then the extra ones."""
        return self._recipe.names + self._solution.posed.likelihood.extra_names

    @kept
    def _params(self) -> Floats:
        return self._solution.params

    @kept
    def _aliased(self) -> Flags:
        return self._solution.aliased

    @kept
    def _diverging(self) -> Floats:
        return self._solution.diverging

    @kept
    def _curves(self) -> tuple[Curve, ...]:
        return self._solution.curves

    @kept
    def _covariance(self) -> Covariance:
        """Of every parameter, scaled by the dispersion or robust."""
        return self._covariance_of(self._solution)

    @property
    def _sandwich(self) -> Robust | None:
        """The robust covariance that the user or the model asks for. It needs the rows."""
        if self._request.robust is None and self._live.rows.cluster is not None:
            return Robust("HC0", small_sample=False)
        return self._request.robust

    @kept
    def _is_robust(self) -> bool:
        return self._sandwich is not None

    @cached_property
    def _clusters(self) -> Integers | None:
        """Codes of the independent units, or None where each row is one."""
        robust, live = self._request.robust, self._live
        if robust is not None and robust.cluster is not None:
            return self._codes("cluster", robust.cluster)
        if live.rows.cluster is not None:
            return live.rows.cluster.codes
        return live.solution.posed.likelihood.units()

    def _codes(self, argument: str, given: object) -> Integers:
        """Read an argument that groups the rows, and give the fitted rows' groups from 0 up."""
        live = self._live
        value = side_value(argument, given, live.source.whole(), self._request.environment)
        if isinstance(value, np.ndarray) and value.dtype == bool:
            value = value.astype(float)
        codes = as_factor(value).codes[live.rows.rows]
        if (codes < 0).any():
            raise GamformulaError(
                f"{argument}= is missing in rows {listing(live.rows.index[codes < 0])}."
            )
        return np.unique(codes, return_inverse=True)[1]

    def _covariance_of(self, solution: Solution) -> Covariance:
        """Our kind of covariance, for any model of the same rows."""
        if (robust := self._sandwich) is None:
            return solution.covariance * solution.dispersion
        return sandwich(solution, robust.kind, self._clusters, robust.small_sample)

    @property
    def _t_df(self) -> float:
        """The degrees of freedom of intervals: t for least squares, and normal otherwise."""
        return self.df_residual if self._conventions.layout == "squares" else np.inf

    @cached_property
    def _term_columns(self) -> dict[str, Integers]:
        pairs = zip(self._recipe.terms, self._recipe.spans, strict=True)
        return {term.label: np.arange(span.start, span.stop) for term, span in pairs}

    @cached_property
    def _parametric(self) -> Integers:
        """Positions of the coefficients that belong to no smooth."""
        shown = np.ones(len(self._recipe.names), dtype=bool)
        for _, columns in smooth_columns(self._recipe):
            shown[columns] = False
        return np.flatnonzero(shown)

    @cached_property
    def _estimates(self) -> Floats:
        return np.where(self._aliased, np.nan, self._params)

    @cached_property
    def _errors(self) -> Floats:
        return np.where(self._aliased, np.nan, np.sqrt(self._covariance.diagonal()))

    def _index(self, positions: Integers) -> pd.Index:
        return pd.Index([self._labels[j] for j in positions])

    def _term(self, given: object) -> str:
        """The label of the term that the user names, whatever the spaces."""
        by_text = {"".join(label.split()): label for label in self._term_columns}
        key = "".join(str(given).split())
        if key not in by_text and "(" in key:
            key = "".join(parse_expression(str(given)).label.split())
        if (label := by_text.get(key)) is None:
            raise GamformulaError(
                f"The model has no term {given!r}.{suggestion(given, self._term_columns)} "
                f"Its terms are {listing(self._term_columns, 12)}."
            )
        return label

    @property
    def _shown_rows(self) -> Integers:
        """The positions in the data of the rows that results by row have."""
        rows = self._live.rows
        padded = self._request.shared["na_action"] == "exclude" and len(rows.omitted)
        return np.union1d(rows.rows, rows.omitted) if padded else rows.rows

    def _by_row(self, values: Floats, columns: Sequence[str] | None = None) -> Any:
        """Put values of the fitted rows on the data's index, padded as `na_action` says."""
        rows, shown = self._live.rows, self._shown_rows
        index = rows.index
        if shown is not rows.rows:
            padded = np.full((len(shown), *values.shape[1:]), np.nan)
            padded[shown.searchsorted(rows.rows)] = values
            values, index = padded, self._live.source.frame.index[shown]
        if values.ndim == 1:
            return pd.Series(values, index, copy=True)
        return pd.DataFrame(values, index, None if columns is None else list(columns), copy=True)

    @property
    def formula(self) -> str:
        """The formula, with any dot written out."""
        return self._request.formula.text

    @property
    def terms(self) -> list[str]:
        """The labels of the terms, in R's order."""
        return list(self._term_columns)

    @property
    def family(self) -> Family | None:
        """The family of a linear or generalised linear model; None for other kinds."""
        return None

    @property
    def coef(self) -> pd.Series:
        """The coefficients of the parametric terms. An aliased one is NaN."""
        return pd.Series(self._estimates[self._parametric], self._index(self._parametric))

    @property
    def se(self) -> pd.Series:
        """The standard errors of `coef`."""
        return pd.Series(self._errors[self._parametric], self._index(self._parametric))

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance matrix of `coef`."""
        shown, index = self._parametric, self._index(self._parametric)
        matrix = self._covariance.select(shown).dense()
        matrix[self._aliased[shown]] = matrix[:, self._aliased[shown]] = np.nan
        return pd.DataFrame(matrix, index, index, copy=False)

    @property
    def fitted(self) -> pd.Series:
        """The fitted values, on the scale of the response and on the data's index."""
        with np.errstate(all="ignore"):
            values = self._solution.working.likelihood.fitted(self._solution.at)
        return self._by_row(values)  # type: ignore[no-any-return]

    @kept
    def converged(self) -> bool:
        """Whether the solver reached its tolerance."""
        return bool(self._solution.converged)

    @property
    def estimate_exists(self) -> bool:
        """False if the likelihood keeps rising as some coefficients run to infinity."""
        return not self._diverging.any()

    @kept
    def _history(self) -> Floats:
        return np.array(self._solution.ascent.history, dtype=float).reshape(-1, 2)

    @property
    def history(self) -> Table:
        """The deviance, with any penalty, and the step length of each iteration."""
        index = pd.RangeIndex(1, len(self._history) + 1, name="iteration")
        return Table(self._history.copy(), index=index, columns=["deviance", "step"])

    @kept
    def nobs(self) -> float:
        """The number of observations: rows of positive weight, or the events of a Cox model."""
        return _plain(self._solution.posed.nobs)

    @kept
    def edf(self) -> float:
        """The degrees of freedom of the whole fit: its rank, or its trace if it has smooths."""
        return _plain(self._solution.edf)

    @property
    def df_residual(self) -> float:
        """`nobs` less `edf`."""
        return self.nobs - self.edf

    @kept
    def deviance(self) -> float:
        """The residual deviance; for `lm`, the residual sum of squares."""
        return self._solution.deviance

    @cached_property
    def _null(self) -> Solution:
        return restricted_to(self._tested, np.arange(int(self._recipe.intercept)))

    @kept
    def null_deviance(self) -> float:
        """The deviance with no terms: only the intercept, if there is one, and the offset."""
        try:
            return self._null.deviance
        except GamformulaError:
            return np.nan

    @kept
    def dispersion(self) -> float:
        """Pearson's estimate of the dispersion, or 1 where the model fixes it."""
        return self._solution.dispersion

    @kept
    def loglik(self) -> float:
        """The maximised log-likelihood; NaN for a quasi family."""
        return self._solution.loglik

    @kept
    def _n_parameters(self) -> float:
        return self._solution.n_parameters

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return -2 * self.loglik + 2 * self._n_parameters

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return -2 * self.loglik + float(np.log(self.nobs)) * self._n_parameters


def _plain(count: float) -> float:
    return int(count) if float(count).is_integer() else float(count)
