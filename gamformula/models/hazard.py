"""A model of the log hazard whose formula may have terms in time, written `pmax(c - time, 0)`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.build import ModelFrame
from gamformula.design.frames import as_frame
from gamformula.design.hinge import HingeBlock
from gamformula.design.matrix import Design
from gamformula.design.recipe import NewRows, Recipe
from gamformula.errors import GamformulaError, fraction, listing, one_of, warn
from gamformula.formula.nodes import Binary, Call, Group, Node, Number
from gamformula.formula.terms import Formula, called
from gamformula.inference.tails import cutoff
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import Likelihood, Point
from gamformula.likelihoods.hazard import Hazard, LogHazard
from gamformula.models.core import kept
from gamformula.models.fit import Fit
from gamformula.models.prediction import Transform
from gamformula.models.reporting import Parts
from gamformula.models.responses import response_label
from gamformula.survival.grouped_times import right_censored
from gamformula.survival.survfit import numbers

_CURVES = ("hazard", "survival", "density", "cumhaz")


def time_of(formula: Formula) -> Node:
    """The expression for the time at which follow-up ends."""
    response = formula.response
    if isinstance(response, Call) and called(response) == "Surv":
        named = dict(response.keywords)
        free = [name for name in ("time", "time2", "event") if name not in named]
        named |= dict(zip(free, response.args, strict=False))
        if "time" in named and "origin" not in named:
            return named["time2" if {"time2", "event"} <= named.keys() else "time"]
    raise GamformulaError(
        "Hazard regression needs the response Surv(time, status) or Surv(start, stop, status), "
        f"with no origin=, and the formula is {formula.text}."
    )


def _time_knot(node: Node, time: Node) -> float | None:
    """The c of `pmax(c - time, 0)`; None for any other expression."""
    match node:
        case Call("pmax", (Binary("-", Number(knot), subtracted), Number(0)), ()):
            return knot if subtracted in (time, Group(time)) else None
    return None


def _time_layout(recipe: Recipe) -> tuple[Integers, Floats]:
    """For each column: the one that is its covariate, and its knot in time or NaN."""
    time, width = time_of(recipe.formula), len(recipe.names)
    clock = set(time.names())
    sources, knots = np.arange(width), np.full(width, np.nan)
    spans = {frozenset(t.inputs): at for t, at in zip(recipe.terms, recipe.spans, strict=True)}
    spans[frozenset()] = range(int(recipe.intercept))
    for term, at in zip(recipe.terms, recipe.spans, strict=True):
        if not (timed := [node for node in term.inputs if clock & set(node.names())]):
            continue
        if len(timed) > 1 or term.smooths or (knot := _time_knot(timed[0], time)) is None:
            raise GamformulaError(
                f"The term {term.label} reads the time. A hazard may depend on it only through "
                f"pmax(c - {time.label}, 0), for a number c."
            )
        margin = spans.get(frozenset(term.inputs) - {*timed}, range(0))
        names = [recipe.names[j].replace(timed[0].label, "").replace("::", ":") for j in at]
        if [name.strip(":") or "(Intercept)" for name in names] != [
            recipe.names[j] for j in margin
        ]:
            raise GamformulaError(
                f"The term {term.label} needs the intercept, and its parts as terms of their own."
            )
        sources[at], knots[at] = margin, knot
    return sources, knots


def _with_hinges(fixed: Design, layout: tuple[Integers, Floats], times: Floats) -> Design:
    """Complete a design that has only the columns that do not change with time."""
    sources, knots = layout
    places = np.flatnonzero(np.isnan(knots))
    coded = [(places[at], block) for at, block in fixed.coded]
    for j in np.flatnonzero(~np.isnan(knots)):
        covariate = fixed.select(places.searchsorted([sources[j]])).dense()[:, 0]
        coded.append((np.array([j]), HingeBlock.of(float(knots[j]), times, covariate)))
    return Design(fixed.values, places[fixed.positions], tuple(coded))


def _not_negative(argument: str, given: Any) -> list[float]:
    if (values := numbers(argument, given)).min() < 0:
        raise GamformulaError(f"{argument} must be 0 or more, not {values.min():g}.")
    return list(values.tolist())


class HazardFit(Fit):
    """A fit of the full likelihood of a hazard. Its linear predictor is the log hazard."""

    _name = "hare"
    _title = "Hazard regression"
    _specials = ("cluster",)

    @classmethod
    def _likelihood(cls, rows: ModelFrame, **own: Any) -> Likelihood:
        times, label = right_censored(rows.recipe.formula, rows.response), response_label(rows)
        start = np.zeros(len(times.time)) if times.start is None else times.start
        if (early := np.minimum(start, times.time) < 0).any():
            raise GamformulaError(
                f"The times of {label} are negative in rows {listing(rows.index[early])}. Measure "
                "them from an origin before every row."
            )
        counted = np.ones(len(start), dtype=bool) if rows.weights is None else rows.weights > 0
        if not ((times.status == 1) & (times.time > 0) & counted).any():
            raise GamformulaError(
                f"The response {label} has no events after time 0. Check how the status is coded."
            )
        return Hazard(start, times.time, times.status == 1, rows.weights)

    @classmethod
    def _posed_design(cls, rows: ModelFrame) -> Design:
        layout = _time_layout(rows.recipe)
        fixed = rows.design.select(np.flatnonzero(np.isnan(layout[1])))
        return _with_hinges(fixed, layout, right_censored(rows.recipe.formula, rows.response).time)

    @property
    def _distribution(self) -> str:
        return "a hazard regression"

    def _response_scale(self, kind: str) -> tuple[Transform, Transform] | None:
        return (np.exp, np.exp) if kind == "response" else None

    def _quantity(self, kind: str) -> str:
        return "Hazard" if kind == "response" else "Log hazard"

    @kept
    def n_events(self) -> int:
        """The number of events."""
        return int(self._solution.posed.likelihood.response()["status"].sum())

    def _opening_parts(self) -> Parts:
        return [f"n= {self.nobs}, number of events= {self.n_events}"]

    @cached_property
    def _timeless(self) -> Recipe:
        """The recipe of the columns that do not change with time."""
        recipe, knots = self._recipe, _time_layout(self._recipe)[1]
        pairs = zip(recipe.terms, recipe.spans, strict=True)
        return replace(recipe, terms=tuple(term for term, at in pairs if np.isnan(knots[at[0]])))

    def _point(self, rows: NewRows, times: Floats) -> Point:
        """The estimate on rows of `_timeless`, with any curves in the offset."""
        offset = np.zeros(len(times)) if rows.offset is None else rows.offset
        for curve in self._curves:
            offset = offset + curve.predict(rows.smoother_inputs[curve.label])
        design = _with_hinges(rows.design, _time_layout(self._recipe), times)
        return Point(design, offset, self._params)

    def _scored(
        self, frame: pd.DataFrame, likelihood: Likelihood
    ) -> tuple[Likelihood, Point, Flags]:
        rows = self._timeless.replay(frame, self._request.environment)
        likelihood = likelihood.take(np.flatnonzero(rows.complete))
        return likelihood, self._point(rows, likelihood.response()["time"]), rows.complete

    def predict(
        self,
        newdata: Any = None,
        type: str | None = None,
        se_fit: bool = False,
        interval: str | None = None,
        level: float = 0.95,
        *,
        times: Any = None,
        p: Any = None,
    ) -> Any:
        """Predict hazards, survival, densities or quantiles, with covariates fixed from time 0.

        Parameters
        ----------
        newdata, se_fit, interval, level
            As for any fit.
        type
            "hazard", "cumhaz", "survival" or "density" at `times`, or "quantile" at `p`. "link" is
            the log hazard at each row's own time, "response" that hazard, and "terms" its parts.
            The default is "hazard" if `times` is given, and otherwise "link".
        times
            One time, or several, which then get a column each. By default each row's own.
        p
            The share that has had the event, or several. By default 0.5.

        Examples
        --------
        >>> fit = gf.hare("Surv(time, status) ~ karno", gf.datasets.load("veteran"))
        >>> fit.predict({"karno": [40, 80]}, type="survival", times=[30, 300]).round(2)
           30.0   300.0
        0   0.53   0.04
        1   0.93   0.21
        """
        kind = type or ("link" if times is None else "hazard")
        one_of("type", kind, (*self._prediction_types, *_CURVES, "quantile"))
        if times is not None and kind not in _CURVES:
            raise GamformulaError(f"times= belongs to the types {listing(map(repr, _CURVES))}.")
        if p is not None and kind != "quantile":
            raise GamformulaError('p= belongs to type="quantile".')
        if kind in self._prediction_types:
            return super().predict(newdata, kind, se_fit, interval, level)
        one_of("For this type, interval", interval, (None, "none", "confidence"))
        reach, limits = cutoff(fraction("level", level)), interval == "confidence"
        given = (0.5 if p is None else p) if kind == "quantile" else times
        with np.errstate(all="ignore"):
            curve, own_times, wrap = self._curves_of(newdata, needs_time=given is None)
            if given is None:
                labels, places = [0.0], [own_times]
            else:
                labels = _not_negative("p" if kind == "quantile" else "times", given)
                places = [np.full(len(own_times), label) for label in labels]
            if kind == "quantile":
                fraction("p", min(labels)), fraction("p", max(labels))
            found = [self._measure(curve, kind, at, se_fit or limits, reach) for at in places]
        names = ("fit", "se_fit", "lwr", "upr")
        wanted = zip(
            names, np.transpose(found, (1, 2, 0)), (True, se_fit, limits, limits), strict=True
        )
        parts = {name: part for name, part, is_wanted in wanted if is_wanted}
        if np.ndim(given) == 0:
            table = np.hstack(list(parts.values()))
            return wrap(table[:, 0]) if len(parts) == 1 else wrap(table, list(parts))
        frames = {name: wrap(part, labels) for name, part in parts.items()}
        return frames["fit"] if len(frames) == 1 else pd.concat(frames, axis=1)

    def _curves_of(self, newdata: Any, needs_time: bool) -> tuple[LogHazard, Floats, Any]:
        """The rows' log hazards, their own times, and what puts results on their index."""
        if newdata is None:
            solution = self._solution
            at = Point(solution.posed.design, solution.working.offset, self._params)
            return LogHazard.of(at), solution.posed.likelihood.response()["time"], self._by_row
        frame, environment = as_frame(newdata), self._request.environment
        rows = self._timeless.replay(frame, environment)
        for note in rows.notes:
            warn(note)
        times = np.zeros(rows.design.n_rows)
        if needs_time:
            time = time_of(self._recipe.formula)
            if not set(time.names()) & set(map(str, frame.columns)):
                raise GamformulaError(f"Give times=, or {time.label} as a column of newdata.")
            times = np.asarray(self._recipe.values([time], frame, environment)[0])[rows.complete]
            _not_negative(time.label, np.append(times[~np.isnan(times)], 0))

        def wrap(values: Floats, columns: Any = None) -> Any:
            padded = np.full((len(frame), *values.shape[1:]), np.nan)
            padded[np.flatnonzero(rows.complete)[known]] = values[known]
            if values.ndim == 1:
                return pd.Series(padded, frame.index)
            return pd.DataFrame(padded, frame.index, columns)

        known = ~np.isnan(times)
        times = np.where(known, times, 0)
        return LogHazard.of(self._point(rows, times)), times, wrap

    def _measure(
        self, curve: LogHazard, kind: str, at: Floats, uncertain: bool, reach: float
    ) -> Floats:
        """A quantity, its standard error and its limits, which are symmetric in its logarithm.

        Survival takes the limits of the cumulative hazard.
        """
        times = curve.passage(-np.log1p(-at)) if kind == "quantile" else at
        logs, gradient = curve.at(times)
        value = np.exp(logs)
        if kind != "hazard":
            total, slopes = curve.cumulative(np.zeros(len(times)), times)
            if kind == "density":
                value, gradient = np.exp(logs - total), gradient - slopes
            elif kind == "quantile":
                value, gradient = times, slopes / (value * times)
            else:
                value, gradient = total, slopes / np.where(total > 0, total, 1)
        error = np.zeros(len(times))
        if uncertain:
            if self._curves:
                raise GamformulaError(
                    "With lo() or another local smoother, only the link and the response have "
                    "standard errors. Use s() or ns()."
                )
            error = np.sqrt(self._covariance.of_rows(Design.of_columns(gradient)))
        found = value * np.array([error * 0 + 1, error, *np.exp(np.outer([-reach, reach], error))])
        if kind == "survival":
            found, errors = np.exp(-found[[0, 0, 3, 2]]), found[1]
            found[1] *= errors
        return found  # type: ignore[no-any-return]
