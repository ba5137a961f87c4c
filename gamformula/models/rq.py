"""Quantile regression."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Unpack
from weakref import WeakKeyDictionary

import numpy as np

from gamformula.design.build import ModelFrame
from gamformula.errors import GamformulaError, Note, fraction
from gamformula.fit import Fit, fit_formula
from gamformula.fitting.keywords import Shared, with_shared_keywords
from gamformula.fitting.model import FittedModel, ModelKind, SummaryLayout
from gamformula.formula.response import response_label
from gamformula.likelihoods.base import Likelihood
from gamformula.likelihoods.quantile import CheckLoss
from gamformula.reports.numbers import significant
from gamformula.solvers.quantile import with_local_densities
from gamformula.solvers.solution import Solution

# Every Wald test of a table asks for the densities, which cost two more fits.
_WITH_DENSITIES: WeakKeyDictionary[Solution, Solution] = WeakKeyDictionary()
FEWEST_BEYOND = 5


@dataclass(frozen=True)
class RqKind(ModelKind):
    """A model for one quantile of the response."""

    tau: float = 0.5

    name = "rq"
    sandwich_name = "nid"
    title = "quantile regression"
    prediction_types = ("response", "link", "terms")
    in_place_of_likelihood = (
        'quantile regression has none. Use Wald limits, test="Wald" or test="Rao", or bootstrap()'
    )

    def likelihood(self, rows: ModelFrame) -> Likelihood:
        if np.ndim(self.tau):
            raise GamformulaError(
                "tau must be one number. For each further quantile, use update(tau=)."
            )
        if not isinstance(rows.response, np.ndarray):
            raise GamformulaError(
                f"The response {response_label(rows.recipe.formula)} must be one column of "
                "numbers. For categories use polr or multinom, and for censored times survreg."
            )
        return CheckLoss(fraction("tau", self.tau), rows.response.astype(float), rows.weights)

    def notes(self, rows: ModelFrame, likelihood: Likelihood) -> Iterable[Note]:
        if (beyond := likelihood.nobs * min(self.tau, 1 - self.tau)) < FEWEST_BEYOND:
            yield Note(
                "extreme-quantile",
                f"Only about {beyond:.1f} rows lie beyond the quantile {self.tau:g}, so its "
                "standard errors are not reliable. Choose a tau nearer to 0.5.",
            )

    def needs_sandwich(self, model: FittedModel) -> bool:
        return True

    def for_sandwich(self, solution: Solution) -> Solution:
        if solution not in _WITH_DENSITIES:
            _WITH_DENSITIES[solution] = with_local_densities(solution)
        return _WITH_DENSITIES[solution]

    def heading(self, model: FittedModel, lines: list[str]) -> list[str]:
        return [*lines, f"Quantile: {self.tau:g}"]

    def footnotes(self, model: FittedModel) -> Sequence[str]:
        lines = [
            "The deviance is twice the check loss; the AIC is that of asymmetric Laplace errors."
        ]
        if model.solution.working.likelihood.is_differentiable:
            lines.append("The loss was smoothed, so that penalties could be weighed against it.")
        return lines

    def summary(self, model: FittedModel) -> SummaryLayout:
        figures = (
            significant(each, 5) for each in (model.deviance, model.null_deviance, model.aic)
        )
        return SummaryLayout(closing=["Deviance: {}, with no terms: {}, AIC: {}".format(*figures)])


class RqFit(Fit, kind=RqKind):
    """A model for one quantile, as `rq` returns it."""


@with_shared_keywords
def rq(formula: str, data: Any, *, tau: float = 0.5, **shared: Unpack[Shared]) -> RqFit:
    """Fit a quantile of the response. The median, which is the default, minimises absolute loss.

    Without penalised terms the fit is the exact solution of a linear programme, and its standard
    errors are quantreg's "nid". With them, the loss is smoothed.

    Parameters
    ----------
    formula
        An R formula.
    tau
        The share of responses that are to lie below the fit: between 0 and 1.

    Examples
    --------
    >>> gf.rq("foodexp ~ income", gf.datasets.load("engel"), tau=0.9).coef.round(3).to_dict()
    {'(Intercept)': 67.351, 'income': 0.686}
    """
    return fit_formula(RqKind(tau), formula, data, shared)
