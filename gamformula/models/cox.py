"""Cox's proportional hazards model."""

from dataclasses import replace
from typing import Any, Unpack, cast

import numpy as np
import pandas as pd

from gamformula.arrays import Floats
from gamformula.design.build import ModelFrame
from gamformula.design.frames import as_frame
from gamformula.design.matrix import Design
from gamformula.design.partition import Partition
from gamformula.design.recipe import NewRows
from gamformula.design.smooth_columns import TimeVarying
from gamformula.errors import GamformulaError, fraction, listing, one_of
from gamformula.formula.expressions import parse_expression
from gamformula.inference.proportionality import Transform, time_scale, trend_tests
from gamformula.inference.tails import cutoff
from gamformula.likelihoods.base import Likelihood, Point
from gamformula.likelihoods.cox import TIES, Cox
from gamformula.models.core import kept
from gamformula.models.fitting import fit_formula
from gamformula.models.proportionality import ProportionalHazardsTest
from gamformula.models.relative_risk import RelativeRiskFit, Uncertainty
from gamformula.models.request import Shared, with_shared_keywords
from gamformula.models.responses import response_label
from gamformula.reports.table import Table
from gamformula.survival.baseline import Baseline
from gamformula.survival.grouped_times import ranked_follow_up, right_censored
from gamformula.survival.survfit import SurvivalCurves


class CoxFit(RelativeRiskFit):
    """A Cox model, as `coxph` returns it."""

    _name = "coxph"
    _title = "Cox proportional hazards model"
    _specials = ("strata", "cluster", "tv")
    _absolute_types = ("expected", "survival")
    _prediction_types = (*RelativeRiskFit._prediction_types, "survival")
    _own_residuals = ("scaledsch", *RelativeRiskFit._own_residuals)

    @classmethod
    def _likelihood(cls, rows: ModelFrame, **own: Any) -> Likelihood:
        ties, weights = one_of("ties", own["ties"], TIES), rows.weights
        times = right_censored(rows.recipe.formula, rows.response)
        is_event = times.status == 1
        counted = is_event if weights is None else is_event & (weights > 0)
        if not (counted.any() or isinstance(rows, Partition)):
            raise GamformulaError(
                f"The response {response_label(rows)} has no events: all {len(is_event):,} fitted "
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

    @property
    def _cox(self) -> Cox:
        return cast(Cox, self._solution.posed.likelihood)

    @property
    def _ranking(self) -> Cox:
        same = self._clusters is self._cox.clusters
        return self._cox if same else replace(self._cox, clusters=self._clusters)

    @property
    def _heading(self) -> str:
        return f"{super()._heading}\nTies: {self._request.own['ties']}"

    @kept
    def _baseline(self) -> Baseline:
        with np.errstate(all="ignore"):
            return Baseline.of(self._cox, self._at)

    @kept
    def _baseline_offset(self) -> float:
        """The offset of R's baseline subject: a weighted mean, unlike that of its predictions."""
        rows = self._live.rows
        return 0.0 if rows.offset is None else float(np.average(rows.offset, weights=rows.weights))

    def _point(self, rows: NewRows) -> Point:
        """New rows at the estimate, with any curves in the offset."""
        offset = np.zeros(rows.design.n_rows) if rows.offset is None else rows.offset
        for curve in self._curves:
            offset = offset + curve.predict(rows.smoother_inputs[curve.label])
        return Point(rows.design, offset, self._params)

    def _predict_absolute(self, newdata: Any, kind: str, wanted: Uncertainty) -> Any:
        interval = one_of("interval", wanted.interval, (None, "none", "confidence"))
        reach = cutoff(fraction("level", wanted.level), np.inf)
        target = self._target(newdata, response=True, strata=True)
        rows, times = target.rows, right_censored(self._recipe.formula, target.rows.response)
        strata = None if rows.strata is None else rows.strata.codes
        expected, variance, gradient = self._baseline.expected(
            self._point(rows), times.time, times.start, strata
        )
        error = np.sqrt(variance + self._covariance.of_rows(Design.of_columns(gradient)))
        spread = np.exp(reach * np.where(expected > 0, error / expected, 0))
        if not target.is_new:
            # Under Efron's correction a tied event is not at risk for the whole of its own jump.
            expected = self._cox.fitted(self._solution.at)
        values = np.array([expected, error, expected / spread, expected * spread])
        if kind == "survival":
            values = np.exp(-values[[0, 0, 3, 2]])
            values[1] *= error
        limits = interval == "confidence"
        shown = np.array([True, wanted.se_fit, limits, limits], dtype=bool)
        if shown.sum() == 1:
            return target.wrap(values[0])
        return target.wrap(
            values[shown].T, np.array(["fit", "se_fit", "lwr", "upr"])[shown].tolist()
        )

    def _by_event(self, values: Floats, columns: list[str] | None = None) -> Any:
        index = self._live.rows.index[self._cox.sets.events]
        return pd.Series(values, index) if columns is None else pd.DataFrame(values, index, columns)

    def _residuals(self, kind: str) -> Any:
        if kind not in ("schoenfeld", "scaledsch"):
            return super()._residuals(kind)
        values = self._cox.residuals(self._at, "schoenfeld")[self._cox.sets.events]
        if kind == "scaledsch":
            values = len(values) * (self._solution.covariance @ values.T).T + self._estimates
        return self._by_event(values[:, self._parametric], list(self._index(self._parametric)))

    def zph(self, transform: Transform = "km", terms: bool = True) -> ProportionalHazardsTest:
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
        if not (directions := self._trend_directions(terms)):
            raise GamformulaError(
                "The model has no constant coefficient whose trend could be tested."
            )
        cox = self._cox
        with np.errstate(all="ignore"):
            scale = time_scale(cox, transform)
            table = trend_tests(cox, self._solution, scale, directions)
        name = transform if isinstance(transform, str) else "given"
        heading = f"Test of proportional hazards (time on the {name} scale)"
        return ProportionalHazardsTest(
            Table(table, heading + "\nThe tests are model-based, not robust." * self._is_robust),
            self._by_event(cox.set_times[cox.sets.event_sets]),
            self._by_event(scale[cox.sets.event_sets]),
            self.residuals("scaledsch").dropna(axis=1),
            name,
        )

    def _trend_directions(self, together: bool) -> dict[str, Floats]:
        """What `zph` tests, as directions in the working parameters."""
        units, found = np.eye(len(self._params)), {}
        for term, columns in zip(self._recipe.terms, self._term_columns.values(), strict=True):
            columns = columns[~self._aliased[columns]]
            if isinstance(term, TimeVarying) or not len(columns):
                continue
            if term.smooths:
                found[term.label] = self._params[None, columns] @ units[columns]
            elif together:
                found[term.label] = units[columns]
            else:
                found |= {self._labels[j]: units[[j]] for j in columns}
        inner = self._solution.coordinates.inner
        return {label: np.column_stack(list(map(inner, rows))) for label, rows in found.items()}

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
        baseline = self._baseline
        eta = self._baseline_offset + (self._column_means @ self._params if centered else 0)
        order = baseline.grid.strata.argsort(kind="stable")
        with np.errstate(all="ignore"):
            hazard = baseline.cumulative(float(eta))
        table = Table({"time": baseline.grid_times[order], "hazard": hazard[order]})
        if self._recipe.strata:
            levels = pd.Index(list(self._recipe.strata_levels))
            table["strata"] = pd.Categorical.from_codes(baseline.grid.strata[order], levels)
        return table

    def survfit(
        self, newdata: Any = None, conf_type: str = "log", level: float = 0.95
    ) -> SurvivalCurves:
        """Predict a survival curve, with pointwise limits, for each row of `newdata`.

        Parameters
        ----------
        newdata
            The predictors, held fixed from time zero. Without the columns of the strata, each row
            gets a curve in every stratum. By default there is one row, at the sample's means.
        conf_type, level
            As in `gf.survfit`.

        Examples
        --------
        >>> fit = gf.coxph("Surv(time, status) ~ age", gf.datasets.load("lung"))
        >>> fit.survfit({"age": [50, 70]}).at(365)["surv"].round(3).tolist()
        [0.496, 0.361]
        """
        baseline, levels = self._baseline, self._recipe.strata_levels
        at, labels, strata = self._subjects(newdata)
        if strata is not None or not self._recipe.strata:
            codes = np.zeros(len(labels), dtype=np.intp) if strata is None else strata
            wanted = list(zip(labels, range(len(labels)), codes, strict=True))
        else:
            wanted = [
                (levels[code] + f", {label}" * (len(labels) > 1), row, code)
                for row, label in enumerate(labels)
                for code in np.flatnonzero(baseline.records).tolist()
            ]
        if empty := [label for label, _, code in wanted if not baseline.records[code]]:
            raise GamformulaError(f"Rows {listing(empty)} are in a stratum that has no weight.")
        with np.errstate(all="ignore"):
            curves = tuple(
                baseline.curve(at.take(slice(row, row + 1)), int(code), self._covariance)
                for _, row, code in wanted
            )
        heading = f"Survival predicted by a Cox model: {self.formula}\n"
        return SurvivalCurves(
            curves, tuple(label for label, *_ in wanted), heading, conf_type, level
        )

    def _subjects(self, newdata: Any) -> tuple[Point, list[str], Any]:
        """The rows whose curves are wanted, their labels, and their strata if they are given."""
        recipe, varying = self._recipe, bool(self._baseline.bases)
        if newdata is None:
            if varying:
                raise GamformulaError("A model with tv() terms needs newdata for its curves.")
            means = Design.of_columns(self._column_means[:, None])
            return Point(means, np.array([self._baseline_offset]), self._params), ["mean"], None
        frame = as_frame(newdata)
        if not len(frame):
            raise GamformulaError("newdata has no rows, so there is no curve to predict.")
        if varying:
            # The baseline holds the bases in time, so any time will do to build the columns.
            any_time = parse_expression(f"rep(0, {len(frame)})")
            recipe = replace(recipe, formula=replace(recipe.formula, response=any_time))
        names = {name for node in recipe.strata for name in node.names()} & set(recipe.columns)
        placed = bool(names) and names <= set(map(str, frame.columns))
        rows = recipe.replay(frame, self._request.environment, response=varying, strata=placed)
        if not rows.complete.all():
            raise GamformulaError(
                f"Rows {listing(frame.index[~rows.complete])} of newdata have a missing value, so "
                "they have no curve. Fill them in or drop them."
            )
        labels = frame.index if frame.index.is_unique else range(len(frame))
        strata = None if rows.strata is None else rows.strata.codes
        return self._point(rows), list(map(str, labels)), strata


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
    data
        A pandas or polars DataFrame, an Arrow table or a dict of columns.
    ties
        "efron" or "breslow" to approximate the likelihood of tied events, or "exact".

    Examples
    --------
    >>> fit = gf.coxph("Surv(time, status) ~ age + sex", gf.datasets.load("lung"))
    >>> fit.coef.round(3).to_dict()
    {'age': 0.017, 'sex': -0.513}
    """
    return fit_formula(CoxFit, formula, data, {"ties": ties}, shared)
