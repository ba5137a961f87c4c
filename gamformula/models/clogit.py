"""Conditional logistic regression for matched sets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack, cast

import numpy as np
import pandas as pd

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.build import ModelFrame
from gamformula.design.frames import as_frame
from gamformula.design.recipe import cross_strata
from gamformula.design.values import Factor
from gamformula.errors import GamformulaError, listing, one_of, plural
from gamformula.fit import fit_formula
from gamformula.fitting.figure import stored_as
from gamformula.fitting.keywords import Shared, with_shared_keywords
from gamformula.fitting.model import FittedModel, SummaryLayout
from gamformula.formula.response import response_label
from gamformula.likelihoods.base import Likelihood, Point
from gamformula.likelihoods.conditional import Conditional
from gamformula.likelihoods.cox import Cox
from gamformula.likelihoods.firth import FirthConditional
from gamformula.likelihoods.risk_sets import FollowUp
from gamformula.models.relative_risk import RelativeRiskFit, RelativeRiskKind, wants_firth
from gamformula.solvers.problem import Problem
from gamformula.solvers.solution import Solution
from gamformula.tools import diagnostics, matched_sets
from gamformula.tools.new_rows import target_of
from gamformula.tools.predict import Uncertainty
from gamformula.tools.prediction import linear_predictor


def _cases(response: object, label: str, index: pd.Index) -> Flags:
    """Read a response of 0 and 1, of 1 and 2, of truth values, or of two levels."""
    if isinstance(response, Factor):
        if len(response.levels) > 2:
            raise GamformulaError(
                f"The response {label} has {len(response.levels)} levels "
                f"({listing(response.levels)}). Say which are the cases, as in "
                f'{label} == "{response.levels[-1]}".'
            )
        return response.codes > 0
    if not isinstance(response, np.ndarray):
        raise GamformulaError(
            f"The response {label} must be one column that marks the cases, by 1 or True. For "
            "survival times, use gf.coxph."
        )
    first = int(len(response) > 0 and response.min() == 1 and response.max() == 2)
    if (odd := (response != first) & (response != first + 1)).any():
        raise GamformulaError(
            f"The response {label} must be 1 for a case and 0 for a control, but it is "
            f"{listing(f'{value:g}' for value in np.unique(response[odd]))} in rows "
            f"{listing(index[odd])}."
        )
    return np.asarray(response > first)


def _set_counts(part: Problem) -> Integers:
    """Count the informative sets, the others, and the rows of the others."""
    own = cast(Conditional, part.likelihood)
    dropped = own.sizes[~own.informative]
    return np.array([own.informative.sum(), np.count_nonzero(dropped), dropped.sum()])


def _predict_chances(model: FittedModel, newdata: Any, type: str, wanted: Uncertainty) -> Any:
    """Each row's chance of being a case: given its set's cases, or for "response" given one."""
    if wanted:
        raise GamformulaError(
            'The chances of a matched fit have no standard errors. Use type="lp" or "risk".'
        )
    if newdata is None:
        return diagnostics.fitted(model)
    frame, recipe = as_frame(newdata), model.recipe
    target = target_of(model, frame, response=type == "expected")
    rows = target.rows
    sets = cross_strata(recipe.values(recipe.strata, frame, model.call.environment))
    codes = cast(Factor, sets).codes[rows.complete]
    if not len(codes):
        return target.wrap(np.empty(0))
    if type == "expected":
        is_case = _cases(rows.response, response_label(recipe.formula), frame.index[rows.complete])
    else:
        is_case = ~pd.Index(codes).duplicated()
    # Rows whose set is missing go to set 0, with no weight.
    own = Conditional(is_case, codes + 1, (codes >= 0).astype(float))
    eta = linear_predictor(model, rows).values
    return target.wrap(own.fitted(Point(rows.design.select(codes[:0]), eta, np.empty(0))))


@stored_as("n_sets")
def _n_sets(model: FittedModel) -> int:
    return int(model.solution.posed.total(_set_counts)[0])


@dataclass(frozen=True)
class ClogitKind(RelativeRiskKind):
    """A logistic model, conditional on the number of cases in each set."""

    firth: bool = False

    name = "clogit"
    title = "conditional logistic regression"
    specials = ("strata", "cluster")
    ratio = "Odds ratio"
    prediction_types = ("lp", "risk", "terms", "link", "expected", "response")
    own_predictions = (
        *RelativeRiskKind.own_predictions,
        (("expected", "response"), _predict_chances),
    )
    figures = (*RelativeRiskKind.figures, _n_sets)
    plots = (("influence", matched_sets.plot_influence),)

    def likelihood(self, rows: ModelFrame) -> Likelihood:
        if rows.strata is None:
            raise GamformulaError(
                "clogit needs the matched sets: add + strata(set) to the formula. For unmatched "
                'data, use gf.glm with family="binomial".'
            )
        label, sets, weights = response_label(rows.recipe.formula), rows.strata.codes, rows.weights
        kind = FirthConditional if wants_firth(self.firth, rows) else Conditional
        likelihood = kind(_cases(rows.response, label, rows.index), sets, weights)
        if rows.is_whole and not likelihood.informative.any():
            raise GamformulaError(
                f"No matched set has both a case and a control, so there is nothing to compare. "
                f"Check {label} and {listing(node.label for node in rows.recipe.strata)}."
            )
        if weights is not None:
            several = (likelihood.informative & (likelihood.n_cases > 1))[sets] & (weights > 0)
            if (odd := several & (weights != likelihood.set_weights[sets])).any():
                names = (rows.strata.levels[code] for code in np.unique(sets[odd]))
                raise GamformulaError(
                    "The exact likelihood of a set with several cases takes one weight for the "
                    f"whole set, but the weights differ within {listing(names)}."
                )
        return likelihood

    def ranking(self, model: FittedModel) -> Cox:
        own, cluster = cast(Conditional, model.solution.posed.likelihood), model.data.rows.cluster
        together = FollowUp(np.ones(1), np.zeros_like(own.sets), None, own.sets)
        clusters = None if cluster is None else cluster.codes
        return Cox(together, own.is_case, own.weights, clusters=clusters)

    def leverage(self, solution: Solution) -> Floats:
        return matched_sets.influence_of_sets(solution).row_leverage

    def heading(self, model: FittedModel, lines: list[str]) -> list[str]:
        levels, lines = model.recipe.response_levels, super().heading(model, lines)
        return lines if levels is None else [*lines, f"Cases: {levels[1]!r}, against {levels[0]!r}"]

    def footnotes(self, model: FittedModel) -> Sequence[str]:
        _, sets, rows = model.solution.posed.total(_set_counts).tolist()
        dropped = f"with no case or no control dropped: {rows} {plural(rows, 'row')}"
        return [f"({sets} {plural(sets, 'set')} {dropped})"] if sets else []

    def summary(self, model: FittedModel) -> SummaryLayout:
        layout = super().summary(model)
        return replace(layout, opening=[f"{layout.opening[0]}, informative sets= {_n_sets(model)}"])

    def glance(self, model: FittedModel) -> dict[str, float]:
        return super().glance(model) | {"n_sets": _n_sets(model)}


class ClogitFit(RelativeRiskFit, kind=ClogitKind):
    """A conditional logistic model, as `clogit` returns it."""

    @property
    def n_sets(self) -> int:
        """The number of informative sets: those with both a case and a control."""
        return _n_sets(self._model)

    def dfbeta(self, by: str = "row") -> pd.DataFrame:
        """Give how much larger each coefficient is with a row, or a matched set, than without it.

        Parameters
        ----------
        by
            "row" for R's approximation from the score residuals. "set" for one Newton step
            without each informative set; it is NaN if the other sets cannot estimate the model.

        Examples
        --------
        >>> fit = gf.clogit("case ~ spontaneous + strata(stratum)", gf.datasets.load("infert"))
        >>> fit.dfbeta(by="set")["spontaneous"].abs().idxmax()
        'stratum=4'
        """
        if one_of("by", by, ("row", "set")) == "row":
            return super().dfbeta()
        return matched_sets.dfbeta_by_set(self._model)

    def influence(self, by: str = "row") -> pd.DataFrame:
        """Give the leverage, residuals and Cook's distance of each row, or of each matched set.

        Parameters
        ----------
        by
            "row" for `hat`, `std_resid`, `stud_resid` and `cooks_d`, as for every fit. "set" for a
            row for each informative set: its `n` rows and `n_cases`; `fitted`, the chance that
            just those rows were its cases; `deviance`, minus twice its logarithm; `pearson`, the
            sum of (case - chance)**2 / chance; `hat`, its share of the degrees of freedom; and
            `cooks_d`, from `dfbeta(by="set")`.

        Examples
        --------
        >>> fit = gf.clogit("case ~ spontaneous + strata(stratum)", gf.datasets.load("infert"))
        >>> fit.influence(by="set")[["deviance", "hat"]].sum().round(2).tolist()
        [147.8, 1.0]
        """
        if one_of("by", by, ("row", "set")) == "row":
            return super().influence()
        return matched_sets.influence_by_set(self._model)


@with_shared_keywords
def clogit(formula: str, data: Any, *, firth: bool = False, **shared: Unpack[Shared]) -> ClogitFit:
    """Fit a logistic model to matched sets, by the exact conditional likelihood.

    Parameters
    ----------
    formula
        The column that marks the cases, against any terms and `strata(set)`. A set may have any
        numbers of cases and controls. Sets that lack either are dropped and counted.
    firth
        Whether to penalise the likelihood as Firth does, so that every estimate is finite.

    Examples
    --------
    >>> infert = gf.datasets.load("infert")
    >>> fit = gf.clogit("case ~ spontaneous + induced + strata(stratum)", infert)
    >>> fit.coef.round(3).to_dict()
    {'spontaneous': 1.986, 'induced': 1.409}
    """
    return fit_formula(ClogitKind(firth), formula, data, shared)
