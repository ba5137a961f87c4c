"""Cox's proportional hazards model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Unpack, cast

import numpy as np

from gamformula.design.build import ModelFrame
from gamformula.design.values import Factor, Surv
from gamformula.errors import GamformulaError, Note, one_of
from gamformula.fit import fit_formula
from gamformula.fitting.keywords import Shared, with_shared_keywords
from gamformula.fitting.model import FittedModel
from gamformula.inference.proportionality import Transform as TimeScale
from gamformula.likelihoods.base import Likelihood
from gamformula.likelihoods.cox import TIES, Cox
from gamformula.likelihoods.fine_gray import CauseSpecific
from gamformula.likelihoods.firth import FirthCauseSpecific, FirthCox
from gamformula.models.cox_response import Followed
from gamformula.models.linear import given
from gamformula.models.relative_risk import RelativeRiskFit, RelativeRiskKind, wants_firth
from gamformula.reports.table import Table
from gamformula.survival.histories import INITIAL_STATE, censoring_line, level_code, read_histories
from gamformula.tools import baseline_hazard, cox_curves, proportionality
from gamformula.tools.absolute_risk import TYPES, Prognosis, TimeToEventKind, with_times
from gamformula.tools.adjusted_curves import CURVE_PLOTS
from gamformula.tools.baseline_hazard import baseline_of, baseline_offset, predict_expected
from gamformula.tools.cox_chances import CoxPrognosis
from gamformula.tools.long_form import event_levels
from gamformula.tools.proportionality import ProportionalHazardsTest, schoenfeld_residuals


@dataclass(frozen=True)
class BaselineKind(RelativeRiskKind, TimeToEventKind):
    """A model of the hazard, up to a baseline in each stratum."""

    ties: str = "efron"
    cause: Any = None

    error_keywords = ("id",)
    specials = ("strata", "cluster", "tv")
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
    figures = (*RelativeRiskKind.figures, baseline_of, baseline_offset, event_levels)
    plots = (("schoenfeld", proportionality.plot_schoenfeld), *CURVE_PLOTS)

    def heading(self, model: FittedModel, lines: list[str]) -> list[str]:
        lines = [*super().heading(model, lines), f"Ties: {self.ties}"]
        if not (levels := event_levels(model)):
            return lines
        states = ", ".join(f"{j} = {s}" for j, s in enumerate((INITIAL_STATE, *levels[1:]), 1))
        which = f"States: {states}" if model.recipe.predictors else f'Cause: "{self.event(model)}"'
        return [*lines, which, censoring_line(levels)]

    def event(self, model: FittedModel) -> str:
        """The level of the event that is modelled."""
        levels = event_levels(model)
        return levels[-1 if self.cause is None else level_code(levels, self.cause)]

    def notes(self, rows: ModelFrame, likelihood: Likelihood) -> Iterable[Note]:
        times = cast(Surv, rows.response)
        return read_histories(times, rows.subjects).notes if times.levels and rows.is_whole else ()


@dataclass(frozen=True)
class CoxKind(BaselineKind):
    """Cox's model of one kind of event, of one cause among several, or of every transition."""

    firth: bool = False

    name = "coxph"
    title = "Cox proportional hazards model"
    ratio = "Hazard ratio"

    def copies(
        self, label: str, response: Any, values: Mapping[str, Any]
    ) -> Mapping[str, tuple[str, str]]:
        if self.cause is not None or not isinstance(response, Surv) or len(response.levels) < 3:
            return {}
        counts = read_histories(response, values.get("id=")).transitions()[:, :-1]
        names = [f"{left + 1}:{entered + 1}" for entered, left in np.argwhere(counts.T)]
        return {name: ("", f"_{name}") for name in names}

    def likelihood(self, rows: ModelFrame) -> Likelihood:
        ties, followed = one_of("ties", self.ties, TIES), Followed.of(rows)
        is_event, firth = followed.times.status == 1, wants_firth(self.firth, rows)
        followed.check_events(is_event)
        if ties == "exact":
            followed.check_exact()
        if rows.recipe.predictors:
            if firth:
                raise GamformulaError("firth=True takes one transition at a time. Give cause=.")
            return followed.multi_state(ties)
        if self.cause is None:
            own = followed.follow_up, is_event, rows.weights, ties, followed.units
            return FirthCox(*own) if firth else Cox(*own)
        is_event, competing, weights = followed.of_cause(self.cause)
        kind = FirthCauseSpecific if firth else CauseSpecific
        return kind(
            followed.follow_up, is_event, weights, ties, followed.units, competing=competing
        )

    def needs_sandwich(self, model: FittedModel) -> bool:
        if model.call.keywords.get("id") is None or model.recipe.bars:
            return False
        subjects, times = (
            cast(Factor, model.data.rows.subjects),
            cast(Surv, model.data.rows.response),
        )
        return bool(times.levels) or bool(np.bincount(subjects.codes, times.status).max() > 1)

    def prognosis(self, model: FittedModel) -> Prognosis:
        if self.cause is not None and len(event_levels(model)) > 2:
            raise GamformulaError(
                "The chance of one cause depends on the hazards of the others too, which this fit "
                "lacks. Use update(cause=None), which fits them all, or gf.crr."
            )
        return CoxPrognosis(model)

    def ranking(self, model: FittedModel) -> Cox:
        cox = cast(Cox, model.solution.posed.likelihood)
        return cox if model.clusters is cox.clusters else replace(cox, clusters=model.clusters)


class BaselineFit(RelativeRiskFit):
    """What the fits of `coxph` and `crr` share."""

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
            `time` and `hazard`; and `strata` and `transition` if the model has them.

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
        """Predict a curve, with pointwise limits, for each row of `newdata`.

        It is that of survival or, if the event is a factor, the chance of each state.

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


class CoxFit(BaselineFit, kind=CoxKind):
    """A Cox model, as `coxph` returns it."""


@with_shared_keywords
def coxph(
    formula: str,
    data: Any,
    *,
    ties: str = "efron",
    cause: Any = None,
    id: str | None = None,
    firth: bool = False,
    **shared: Unpack[Shared],
) -> CoxFit:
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
    cause
        If the status is a factor, whose first level is censoring: the level whose hazard to model.
        By default each transition between states has its own baseline and its own coefficients.
    id
        The column that joins the rows of a subject. It brings robust standard errors if the status
        is a factor, or if a subject has several events.
    firth
        Whether to penalise the likelihood as Firth does, so that every estimate is finite.

    Examples
    --------
    >>> fit = gf.coxph("Surv(time, status) ~ age + sex", gf.datasets.load("lung"))
    >>> fit.coef.round(3).to_dict()
    {'age': 0.017, 'sex': -0.513}
    """
    return fit_formula(CoxKind(ties, cause, firth), formula, data, {**shared, **given(id=id)})
