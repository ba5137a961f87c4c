"""Regression for ordered categories."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Rows
from gamformula.design.build import ModelFrame
from gamformula.design.values import Factor
from gamformula.errors import GamformulaError, Note, listing, one_of
from gamformula.fit import Fit, fit_formula
from gamformula.fitting.keywords import Shared, with_shared_keywords
from gamformula.fitting.model import FittedModel, ModelKind, SummaryLayout
from gamformula.fitting.scales import LOGISTIC, Scale
from gamformula.likelihoods.base import Likelihood
from gamformula.likelihoods.ordinal import LINKS, Ordinal, level_log_odds
from gamformula.reports.numbers import significant
from gamformula.reports.table import Table
from gamformula.tools.classes import predict_class
from gamformula.tools.summary import wald_columns, with_aliased

# The derivatives in the thresholds take rows times levels in memory.
MAX_CELLS = 50_000_000


@dataclass(frozen=True)
class PolrKind(ModelKind):
    """A cumulative link model."""

    link: str = "logit"

    name = "polr"
    title = "ordered response model"
    absorbs_constant = True
    prediction_types = ("class", "response", "probs", "link", "terms")
    own_predictions = ((("class",), partial(predict_class, True)),)

    def likelihood(self, rows: ModelFrame) -> Likelihood:
        link, response = one_of("link", self.link, LINKS), rows.response
        label = rows.recipe.formula.nodes[0].label
        if not isinstance(response, Factor):
            raise GamformulaError(
                f"The response {label} must be ordered categories. If its values are grades, write "
                f"ordered({label}); if they are measurements, use cut() or lm."
            )
        levels = tuple(response.levels)
        if len(levels) < 2:
            raise GamformulaError(f"The response {label} has only the level {levels[0]!r}.")
        if len(levels) * len(response.codes) > MAX_CELLS:
            raise GamformulaError(
                f"The response {label} has too many levels, {len(levels):,}. Merge some with cut()."
            )
        if rows.is_whole and rows.weights is not None:
            empty = np.setdiff1d(response.codes, response.codes[rows.weights > 0])
            if len(empty):
                raise GamformulaError(
                    f"Every row has weight 0 where {label} is "
                    f"{listing(repr(levels[k]) for k in empty)}. Leave them out with subset=."
                )
        return Ordinal(link, response.codes, levels, rows.weights)

    def notes(self, rows: ModelFrame, likelihood: Likelihood) -> Iterable[Note]:
        response, label = rows.response, rows.recipe.formula.nodes[0].label
        if isinstance(response, Factor) and response.kind == "text":
            yield Note(
                "alphabetical-levels",
                f"The response {label} is text, so its levels are taken in alphabetical order: "
                f"{listing(response.levels, 8)}. To choose the order, write ordered({label}, "
                "levels=c(...)) or make the column an ordered Categorical.",
            )
        weights = rows.weights if rows.is_whole else None
        if weights is not None and (mean := weights[weights > 0].mean()) < 0.9:
            yield Note(
                "small-weights",
                f"The weights average {mean:.3g}, and polr takes them as counts of subjects, so "
                "its standard errors and tests are those of a smaller study. Give counts, or for "
                "sampling weights use robust().",
            )

    @property
    def ratio(self) -> str | None:
        return "Odds ratio" if self.link == "logit" else None

    def scales(self, model: FittedModel) -> Mapping[str, Scale]:
        def log_odds(code: int, eta: Floats, extra: Floats, rows: Rows) -> Any:
            return level_log_odds(self.link, extra, eta, code)

        levels = enumerate(model.recipe.response_levels or ())
        measures = {name: partial(log_odds, code) for code, name in levels}
        chances = Scale(LOGISTIC, "Chance of each level", measures)
        return {"response": chances, "probs": chances, "link": Scale()}

    def heading(self, model: FittedModel, lines: list[str]) -> list[str]:
        levels = " < ".join(model.recipe.response_levels or ())
        return [*lines, f"Link: {self.link}, levels: {levels}"]

    def summary(self, model: FittedModel) -> SummaryLayout:
        columns = wald_columns(model, model.estimable(model.nameable)).iloc[:, :3]
        k = len(model.extra)
        table = Table(columns.set_axis(["Value", "Std. Error", "t value"], axis=1), "Coefficients:")
        body = [*with_aliased(model, table.iloc[:-k]), Table(table.iloc[-k:], "Intercepts:")]
        deviance, aic = significant(model.deviance, 7), significant(model.aic, 7)
        return SummaryLayout(table, body, closing=[f"Residual Deviance: {deviance}\nAIC: {aic}"])


class PolrFit(Fit, kind=PolrKind):
    """A cumulative link model, as `polr` returns it."""

    @property
    def thresholds(self) -> pd.Series:
        """The cut points between the levels, on the scale of the linear predictor: R's `zeta`."""
        extra = self._model.extra
        return pd.Series(extra, list(self._model.estimates.labels[-len(extra) :]), copy=True)


@with_shared_keywords
def polr(formula: str, data: Any, *, link: str = "logit", **shared: Unpack[Shared]) -> PolrFit:
    """Fit a model for ordered categories: P(response <= level) = F(threshold - linear predictor).

    Parameters
    ----------
    formula
        The response is a Categorical, or a call such as `ordered(grade)` or `cut(score, 4)`.
    link
        The inverse of F: "logit" for proportional odds, "probit", "cloglog", "loglog" or "cauchit".

    Examples
    --------
    >>> order = 'ordered(Sat, levels=c("Low", "Medium", "High"))'
    >>> fit = gf.polr(f"{order} ~ Cont", gf.datasets.load("housing"), weights="Freq")
    >>> list(fit.thresholds.index)
    ['Low|Medium', 'Medium|High']
    """
    return fit_formula(PolrKind(link), formula, data, shared)
