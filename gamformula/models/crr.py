"""Fine and Gray's model for the cumulative incidence of one of several competing causes."""

from dataclasses import dataclass, replace
from typing import Any, Unpack, cast

from gamformula.design.build import ModelFrame
from gamformula.errors import GamformulaError, one_of
from gamformula.fit import fit_formula
from gamformula.fitting.keywords import Shared, with_shared_keywords
from gamformula.fitting.model import FittedModel
from gamformula.likelihoods.base import Likelihood
from gamformula.likelihoods.cox import Cox
from gamformula.likelihoods.fine_gray import FineGray
from gamformula.models.cox_response import Followed
from gamformula.models.coxph import BaselineFit, BaselineKind
from gamformula.tools.absolute_risk import Prognosis
from gamformula.tools.cox_chances import CoxPrognosis


class _Incidence(CoxPrognosis):
    """The incidence is 1 - exp(-cumulative hazard of the subdistribution)."""

    @property
    def event(self) -> str:
        return cast(CrrKind, self.model.kind).event(self.model)


@dataclass(frozen=True)
class CrrKind(BaselineKind):
    """A proportional model for the hazard of a cumulative incidence."""

    name = "crr"
    title = "Fine and Gray model"
    ratio = "Subdistribution hazard ratio"

    def likelihood(self, rows: ModelFrame) -> Likelihood:
        ties, followed = one_of("ties", self.ties, ("efron", "breslow")), Followed.of(rows)
        is_event, competing, weights = followed.of_cause(self.cause)
        if followed.times.start is not None:
            raise GamformulaError(
                "crr follows every subject from time zero, so it needs Surv(time, event). For late "
                "entry, or predictors that change, use coxph with the same response: its survfit "
                "gives the cumulative incidence too."
            )
        return FineGray(
            followed.follow_up, is_event, weights, ties, followed.units, competing=competing
        )

    def check_partitions(self) -> None:
        raise GamformulaError("crr cannot fit a Dask frame. Bring its columns into memory.")

    def needs_sandwich(self, model: FittedModel) -> bool:
        # A sandwich over a few groups would be worse than the penalised information.
        return not model.recipe.bars

    def prognosis(self, model: FittedModel) -> Prognosis:
        return _Incidence(model)

    def ranking(self, model: FittedModel) -> Cox:
        own = cast(FineGray, model.solution.posed.likelihood)
        return replace(own.ranking, clusters=model.clusters)


class CrrFit(BaselineFit, kind=CrrKind):
    """A Fine and Gray model, as `crr` returns it."""


@with_shared_keywords
def crr(
    formula: str, data: Any, *, cause: Any = None, ties: str = "efron", **shared: Unpack[Shared]
) -> CrrFit:
    """Fit Fine and Gray's model for the cumulative incidence of one of several competing causes.

    A positive coefficient means a higher incidence. Standard errors are the sandwich's, and allow
    for the estimate of the censoring.

    Parameters
    ----------
    formula
        `Surv(time, event)`, where `event` is a factor whose first level is censoring, against the
        terms of `coxph`. `strata()` gives groups their own baseline and their own censoring.
    cause
        The level of `event` to model.
    ties
        "efron", or "breslow" as in R's cmprsk.

    Examples
    --------
    >>> mgus2 = gf.datasets.load("mgus2")
    >>> mgus2["time"] = mgus2.ptime.where(mgus2.pstat == 1, mgus2.futime)
    >>> mgus2["event"] = mgus2.pstat.where(mgus2.pstat == 1, 2 * mgus2.death)
    >>> fit = gf.crr("Surv(time, factor(event)) ~ age + sex", mgus2, cause="1")
    >>> fit.coef.round(3).to_dict()
    {'age': -0.017, 'sexM': -0.26}
    """
    return fit_formula(CrrKind(ties, cause), formula, data, shared)
