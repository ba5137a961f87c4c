"""What Cox and matched models share: risks that are only relative, and R's report on them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, cast

import numpy as np

from gamformula.design.build import ModelFrame
from gamformula.errors import GamformulaError
from gamformula.fit import Fit
from gamformula.fitting.figure import Figure, stored_as
from gamformula.fitting.model import FittedModel, ModelKind, OwnTypes, Parts, SummaryLayout, Tests
from gamformula.fitting.scales import EXPONENTIAL, Scale, one_predictor
from gamformula.inference.cluster_sums import score_products
from gamformula.inference.comparison import Tester
from gamformula.inference.concordance import Concordance, concordance
from gamformula.inference.refit import held_at_zero
from gamformula.inference.tails import chi_squared_tail, cutoff
from gamformula.likelihoods.cox import Cox
from gamformula.likelihoods.many_groups import has_many_groups
from gamformula.reports.numbers import p_value_text, significant
from gamformula.reports.table import Table
from gamformula.solvers.covariance import inverse_form, invert_damped
from gamformula.solvers.newton import curvature
from gamformula.solvers.solution import Solution
from gamformula.tools.long_form import long_form
from gamformula.tools.relative_risks import (
    coefficient_residuals,
    mean_offset,
    n_rows,
    predict_relative,
    stratum_means,
)
from gamformula.tools.summary import wald_columns

_CENTRES = n_rows, stratum_means, mean_offset
_TEST_TITLES = {
    "Likelihood ratio": "Likelihood ratio test",
    "Wald": "Wald test            ",
    "Score": "Score (logrank) test ",
    "Robust score": "Robust score test    ",
}


@stored_as("has_concordance")
def _has_concordance(model: FittedModel) -> bool:
    """The concordance needs all the rows in one place."""
    return model.solution.posed.in_memory


@stored_as("concordance")
@np.errstate(all="ignore")
def _concordance(model: FittedModel) -> Concordance:
    model = long_form(model)
    return concordance(cast(RelativeRiskKind, model.kind).ranking(model), model.solution.at)


@dataclass(frozen=True)
class RelativeRiskKind(ModelKind):
    """A model whose likelihood compares rows within strata, so that it has no intercept."""

    absorbs_constant = True
    figures: ClassVar[tuple[Figure[Any], ...]] = (*_CENTRES, _has_concordance, _concordance)
    own_predictions: ClassVar[OwnTypes] = ((("lp", "risk"), predict_relative),)
    own_residuals: ClassVar[OwnTypes] = ((("score", "dfbeta", "dfbetas"), coefficient_residuals),)

    def ranking(self, model: FittedModel) -> Cox:
        """The risk sets within which the concordance compares rows."""
        raise NotImplementedError

    def check_partitions(self) -> None:
        if self.options.get("firth"):
            raise GamformulaError("Firth's penalty is no sum over partitions. Fit rows in memory.")

    def heading(self, model: FittedModel, lines: list[str]) -> list[str]:
        penalty = ", with Firth's penalty" if self.options.get("firth") else ""
        return [lines[0] + penalty, *lines[1:]]

    def scales(self, model: FittedModel) -> Mapping[str, Scale]:
        each = {
            own.name: partial(one_predictor, j) for j, own in enumerate(model.recipe.predictors)
        }
        return {
            "link": Scale(measures=each or None),
            "response": Scale(EXPONENTIAL, "Risk relative to the sample's means", each or None),
        }

    def summary(self, model: FittedModel) -> SummaryLayout:
        shown, tests = model.parametric, _null_tests(model)
        table = wald_columns(model, shown).set_axis(["coef", "robust se", "z", "Pr(>|z|)"], axis=1)
        estimates, reach = model.reported[shown], cutoff(0.95) * model.errors[shown]
        with np.errstate(over="ignore"):
            ratios = np.exp([estimates, -estimates, estimates - reach, estimates + reach])
        table.insert(1, "exp(coef)", ratios[0])
        table.insert(2, "se(coef)", model.errors_under(model.solution.covariance)[shown])
        table = Table(table if model.is_robust else table.drop(columns="robust se"))
        columns = ["exp(coef)", "exp(-coef)", "lower .95", "upper .95"]
        body = [table, Table(ratios.T, index=table.index, columns=columns)] if len(table) else []
        counts = f"n= {n_rows(model)}, number of events= {int(model.nobs)}"
        return SummaryLayout(table, body, tests, [counts], _closing(model, tests))

    def glance(self, model: FittedModel) -> dict[str, float]:
        figures: dict[str, float] = {"n": n_rows(model), "n_events": int(model.nobs)}
        if _has_concordance(model):
            found = _concordance(model)
            figures |= {"concordance": found.estimate, "concordance_se": found.se}
        return figures


@np.errstate(all="ignore")
def _null_tests(model: FittedModel) -> Tests:
    if model.edf < 1e-8 or model.recipe.bars:
        return {}
    solution = model.solution
    found = {"Likelihood ratio": model.null_deviance - model.deviance}
    if model.conventions.depends_on_design:
        found["Likelihood ratio"] = held_at_zero(solution, np.arange(solution.posed.size))[0]
    design = solution.working.design
    if has_many_groups(design) and (len(design.large_factor) or not model.is_robust):
        found |= {} if model.is_robust else _tests_of_many_groups(solution)
    elif not model.estimates.curves:
        everything = np.arange(solution.posed.size)
        found["Wald"] = Tester("Wald", lambda _: model.covariance).wald(solution, everything)
        working, zero = solution.working, np.zeros(solution.working.size)
        null, penalty = working.evaluate(zero), np.diag(working.ridge)
        found["Score"] = inverse_form(null.information.dense() + penalty, null.score)[0]
        if model.is_robust and len(model.clusterings) < 2:
            products = score_products(working, zero, 1.0, model.clusters)
            found["Robust score"] = inverse_form(products + penalty, null.score)[0]
    df = model.edf
    return {name: (x, df, float(chi_squared_tail(x, df))) for name, x in found.items()}


def _tests_of_many_groups(solution: Solution) -> dict[str, float]:
    """The same statistics, from the information and never its written-out inverse."""
    if solution.curves:
        return {}
    working, theta = solution.working, solution.theta
    null = working.evaluate(np.zeros(working.size))
    inverse = invert_damped(curvature(working, null.information))[0]
    wald = theta @ (curvature(working, solution.evaluation.information) @ theta)
    return {"Wald": float(wald), "Score": float(null.score @ (inverse @ null.score))}


def _closing(model: FittedModel, tests: Tests) -> Parts:
    if not tests:
        return [f"Null model: log likelihood= {significant(model.loglik, 7)}"]
    lines = []
    if _has_concordance(model):
        found = _concordance(model)
        lines.append(f"Concordance= {found.estimate:.3f}  (se = {found.se:.3f})")
    for name, (statistic, df, p) in tests.items():
        lines.append(
            f"{_TEST_TITLES[name]}= {significant(round(statistic, 2), 12)}  on "
            f"{significant(df, 3)} df,   p={p_value_text(p, 1)}"
        )
    note = (
        "(Note: the likelihood ratio and score tests assume independent rows and weights that\n"
        "count them; the Wald and robust score tests do not.)"
    )
    return ["\n".join(lines), note if model.is_robust else ""]


def wants_firth(firth: object, rows: ModelFrame) -> bool:
    """Read `firth=`, and refuse the terms that have penalties of their own."""
    if firth not in (True, False):
        raise GamformulaError(f"firth must be True or False, not {firth!r:.60}.")
    if firth and any(len(s.penalties) or s.smoother for s, _ in rows.recipe.smooths):
        raise GamformulaError("firth=True cannot be used with smooth terms. Use ns().")
    return bool(firth)


class RelativeRiskFit(Fit):
    """What the fits of `coxph` and `clogit` share."""

    @property
    def concordance(self) -> float:
        """The share of comparable pairs in which the event has the higher risk; ties count half."""
        return _concordance(self._model).estimate

    @property
    def concordance_se(self) -> float:
        """The standard error of `concordance`, by the infinitesimal jackknife."""
        return _concordance(self._model).se

    @property
    def n_events(self) -> int:
        """The number of events, or of cases."""
        return int(self.nobs)
