"""Cox's proportional hazards model."""

from dataclasses import dataclass, replace
from typing import Any, Unpack, cast

import numpy as np

from gamformula.design.build import ModelFrame
from gamformula.errors import GamformulaError, listing, one_of
from gamformula.fit import fit_formula
from gamformula.fitting.keywords import Shared, with_shared_keywords
from gamformula.fitting.model import FittedModel
from gamformula.formula.response import response_label
from gamformula.inference.proportionality import Transform as TimeScale
from gamformula.likelihoods.base import Likelihood
from gamformula.likelihoods.cox import TIES, Cox
from gamformula.models.relative_risk import RelativeRiskFit, RelativeRiskKind
from gamformula.reports.table import Table
from gamformula.survival.grouped_times import ranked_follow_up, right_censored
from gamformula.tools import baseline_hazard, cox_curves, proportionality
from gamformula.tools.absolute_risk import TYPES, Prognosis, TimeToEventKind, with_times
from gamformula.tools.adjusted_curves import CURVE_PLOTS
from gamformula.tools.baseline_hazard import baseline_of, baseline_offset, predict_expected
from gamformula.tools.cox_chances import CoxPrognosis
from gamformula.tools.proportionality import ProportionalHazardsTest, schoenfeld_residuals


@dataclass(frozen=True)
class CoxKind(RelativeRiskKind, TimeToEventKind):
    """A model of the hazard, up to a baseline in each stratum."""

    ties: str = "efron"

    name = "coxph"
    title = "Cox proportional hazards model"
    specials = ("strata", "cluster", "tv")
    ratio = "Hazard ratio"
    prediction_types = ("lp", "risk", "terms", "link", "expected", *TYPES)
    own_predictions = (
        *RelativeRiskKind.own_predictions,
        (("expected",), predict_expected),
        (TYPES, with_times(predict_expected)),
    )
    own_residuals = (
        *RelativeRiskKind.own_residuals,
        (("schoenfeld", "scaledsch"), schoenfeld_residuals),
    )
    figures = (*RelativeRiskKind.figures, baseline_of, baseline_offset)
    plots = (("schoenfeld", proportionality.plot_schoenfeld), *CURVE_PLOTS)

    def likelihood(self, rows: ModelFrame) -> Likelihood:
        ties, weights = one_of("ties", self.ties, TIES), rows.weights
        times = right_censored(rows.recipe.formula, rows.response)
        is_event = times.status == 1
        counted = is_event if weights is None else is_event & (weights > 0)
        if rows.is_whole and not counted.any():
            label = response_label(rows.recipe.formula)
            raise GamformulaError(
                f"The response {label} has no events: all {len(is_event):,} fitted "
                "rows are censored or have no weight. Check how the status is coded."
            )
        if ties == "exact" and weights is not None and (odd := ~np.isin(weights, (0, 1))).any():
            raise GamformulaError(
                f'ties="exact" takes only weights of 0 and 1, and rows {listing(rows.index[odd])} '
                'have others. Use ties="efron".'
            )
        strata = None if rows.strata is None else rows.strata.codes
        follow_up = ranked_follow_up(times, strata, rows.index)
        clusters = None if rows.cluster is None else rows.cluster.codes
        return Cox(follow_up, is_event, weights, ties, clusters)

    def prognosis(self, model: FittedModel) -> Prognosis:
        return CoxPrognosis(model)

    def ranking(self, model: FittedModel) -> Cox:
        cox = cast(Cox, model.solution.posed.likelihood)
        return cox if model.clusters is cox.clusters else replace(cox, clusters=model.clusters)

    def heading(self, model: FittedModel, lines: list[str]) -> list[str]:
        return [*lines, f"Ties: {self.ties}"]


class CoxFit(RelativeRiskFit, kind=CoxKind):
    """A Cox model, as `coxph` returns it."""

    def zph(self, transform: TimeScale = "km", terms: bool = True) -> ProportionalHazardsTest:
        """Test whether the hazards are proportional, by a score test of a trend over time.

        Parameters
        ----------
        transform
            The scale of time: "km" (the pooled Kaplan-Meier curve), "rank", "identity", "log", or
            a function of an array of times.
        terms
            Whether to test the columns of a term together, or one by one. A smooth term is tested
            for a trend in its whole strength, on one degree of freedom. `tv` terms are left out.

        Examples
        --------
        >>> fit = gf.coxph("Surv(time, status) ~ karno + celltype", gf.datasets.load("veteran"))
        >>> fit.zph().table["chisq"].round(2).to_dict()
        {'karno': 14.42, 'celltype': 14.07, 'GLOBAL': 23.65}
        """
        return proportionality.zph(self._model, transform, terms)

    def basehaz(self, centered: bool = False) -> Table:
        """Give the cumulative baseline hazard at each time of an event or of censoring.

        Parameters
        ----------
        centered
            Whether the baseline is that of the sample's means, as in `linear_predictor`, and not of
            all columns zero. Either way smooths count as zero and, as in R, an offset as its mean.

        Returns
        -------
        Table
            `time` and `hazard`, and `strata` if the model has them.

        Examples
        --------
        >>> fit = gf.coxph("Surv(time, status) ~ age", gf.datasets.load("lung"))
        >>> fit.basehaz().head(2).round(4).to_numpy().tolist()
        [[5.0, 0.0013], [11.0, 0.0054]]
        """
        return baseline_hazard.basehaz(self._model, centered)

    def survfit(
        self,
        newdata: Any = None,
        conf_type: str = "log",
        level: float = 0.95,
        *,
        id: Any = None,
        start_time: Any = None,
    ) -> Any:
        """Predict a survival curve, with pointwise limits, for each row of `newdata`.

        Parameters
        ----------
        newdata
            The predictors, held fixed from time zero. Without the columns of the strata, each row
            gets a curve in every stratum. By default there is one row, at the sample's means.
            Without the columns of its groups, a bar counts as zero.
        conf_type, level
            As in `gf.survfit`.
        id
            The column of `newdata` that joins (start, stop] rows into subjects. Each subject gets
            one curve, along its path of predictors.
        start_time
            A landmark: the curves are for subjects who have had no event before it.

        Examples
        --------
        >>> fit = gf.coxph("Surv(time, status) ~ age", gf.datasets.load("lung"))
        >>> fit.survfit({"age": [50, 70]}).at(365)["surv"].round(3).tolist()
        [0.496, 0.361]
        """
        return cox_curves.survfit(self._model, newdata, conf_type, level, id, start_time)


@with_shared_keywords
def coxph(formula: str, data: Any, *, ties: str = "efron", **shared: Unpack[Shared]) -> CoxFit:
    """Fit Cox's proportional hazards model.

    Parameters
    ----------
    formula
        `Surv(time, status)` or `Surv(start, stop, status)` against any terms. `strata()` gives
        groups their own baseline hazards, `cluster()` brings robust standard errors, and
        `tv(x, df=4)` lets a coefficient change with time. Weights that are not whole numbers bring
        robust standard errors too.
    ties
        "efron" or "breslow" to approximate the likelihood of tied events, or "exact".

    Examples
    --------
    >>> fit = gf.coxph("Surv(time, status) ~ age + sex", gf.datasets.load("lung"))
    >>> fit.coef.round(3).to_dict()
    {'age': 0.017, 'sex': -0.513}
    """
    return fit_formula(CoxKind(ties), formula, data, shared)
