"""The curves that a Cox model predicts. Each is worked out only when it is looked at."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Integers
from gamformula.design.evaluate import evaluate
from gamformula.design.factors import as_factor, without_unused
from gamformula.design.frames import Columns, as_frame
from gamformula.design.matrix import Design
from gamformula.design.values import Surv
from gamformula.errors import GamformulaError, listing
from gamformula.fitting.groupings import side_value
from gamformula.fitting.model import FittedModel
from gamformula.formula.nodes import Call, Number
from gamformula.formula.response import surv_arguments
from gamformula.inference.occupancy import Reading, whole_curves
from gamformula.likelihoods.base import Point
from gamformula.likelihoods.risk_sets import by_stratum
from gamformula.reports.table import Table
from gamformula.survival.arguments import Times, read_time, read_times
from gamformula.survival.curve import Curve
from gamformula.survival.histories import consecutive_rows
from gamformula.survival.state_curve import StateCurve
from gamformula.survival.state_curves import StateCurves
from gamformula.survival.survfit import SurvivalCurves
from gamformula.tools.absolute_risk import prognosis_of, refuse_new_groups
from gamformula.tools.baseline_hazard import baseline_offset
from gamformula.tools.cox_chances import CoxPrognosis, Leg, strata_of
from gamformula.tools.long_form import event_levels
from gamformula.tools.new_rows import column_means
from gamformula.tools.prediction import point_at
from gamformula.tools.random_effects import for_population


@dataclass(frozen=True, eq=False)
class Subjects(Sequence[Any]):
    """New subjects, as a sequence of their curves.

    Attributes
    ----------
    rows, strata, spans
        For each stretch of a subject's time: its row of `at`, its stratum, and (start, stop].
    firsts
        Where each subject's stretches begin, and then where the last one's end.
    origins
        The time at which each subject's curve starts.
    """

    prognosis: CoxPrognosis
    at: Point
    rows: Integers
    strata: Integers
    spans: Floats
    firsts: Integers
    origins: Floats

    def __len__(self) -> int:
        return len(self.origins)

    def __getitem__(self, number: Any) -> Any:
        chosen = range(len(self))[number]
        if isinstance(chosen, range):
            return tuple(self[each] for each in chosen)
        if self.prognosis.states:
            return self._states(chosen)
        return self._incidence(chosen) if self.prognosis.event else self._survival(chosen)

    def _legs(self, subject: int) -> list[Leg]:
        stretches = range(self.firsts[subject], self.firsts[subject + 1])
        return [
            leg
            for j in stretches
            for leg in self.prognosis.legs(
                self.at.take(self.rows[[j]]), int(self.strata[j]), *self.spans[j]
            )
        ]

    def _loadings(self, subject: int, states: Integers, time: float, area: bool) -> Floats:
        reading = Reading(np.array([time]), states, area, float(self.origins[subject]))
        with np.errstate(all="ignore"):
            return self.prognosis.loadings(self.prognosis.read(self._legs(subject), reading))

    def _survival_loadings(self, subject: int, time: float, area: bool) -> Floats:
        return self._loadings(subject, np.array([0]), time, area)[0]

    @np.errstate(all="ignore")
    def _survival(self, subject: int) -> Curve:
        baseline, legs = self.prognosis.baseline, self._legs(subject)
        places = np.concatenate([leg.places for leg in legs])
        hazards = np.concatenate([baseline.hazards(leg.at, leg.places)[:, 0] for leg in legs])
        slopes = np.hstack([baseline.log_slopes(leg.at, leg.places) for leg in legs])
        gradient = Design.of_columns(np.cumsum(slopes * hazards, axis=1))
        variance = np.cumsum(hazards**2 * baseline.jumps.relative_variance[places])
        variance += self.prognosis.model.covariance.of_rows(gradient)
        cumhaz, stratum = np.cumsum(hazards), self.strata[self.firsts[subject]]
        n_risk, n_event, n_censor = baseline.counts[:, places]
        entries = baseline.entries
        return Curve(
            baseline.grid_times[places],
            n_risk,
            n_event,
            n_censor,
            np.exp(-cumhaz),
            cumhaz,
            np.sqrt(variance),
            int(baseline.records[stratum]),
            float(self.origins[subject]),
            None if entries is None else entries[1:, entries[0] == stratum],
            partial(self._survival_loadings, subject),
        )

    def _incidence(self, subject: int) -> StateCurve:
        own = self._survival(subject)
        counts = own.n_risk[None], own.n_event[None], own.n_censor[None]
        chance, error = -np.expm1(-own.cumhaz)[None], (own.surv * own.log_se)[None]
        influence = partial(self._loadings, subject, np.array([1]))
        return StateCurve(
            own.time, *counts, chance, error, np.zeros(1), own.records, own.origin, influence
        )

    @np.errstate(all="ignore")
    def _states(self, subject: int) -> StateCurve:
        prognosis, legs = self.prognosis, self._legs(subject)
        baseline, size = prognosis.baseline, len(prognosis.states)
        times, columns, hazards = prognosis.tabulated(legs)
        slopes = np.zeros((len(hazards), len(self.at.params), len(times)))
        spreads, counts = np.zeros(hazards.shape[:2]), np.zeros((4, size, len(times)))
        for leg, at in zip(legs, columns, strict=True):
            left, entered = prognosis.transitions[leg.transition]
            slopes[leg.transition][:, at] = baseline.log_slopes(leg.at, leg.places)
            spreads[leg.transition, at] = baseline.jumps.relative_variance[leg.places]
            n_risk, n_event, n_ended = baseline.counts[:, leg.places]
            counts[0, left, at], counts[2, left, at] = n_risk, n_event + n_ended
            # Between a state's own times, its count is that of the next of them.
            unset = np.flatnonzero(counts[0, left, : at.max(initial=0)] == 0)
            counts[0, left, unset] = n_risk[at.searchsorted(unset)]
            counts[1, entered, at] += n_event
            counts[3, left, at] += n_event
        chances, gradients, variances = whole_curves(
            hazards[..., 0], prognosis.transitions, slopes, spreads
        )
        by_params = prognosis.model.covariance.of_rows(
            Design.of_columns(np.concatenate(list(gradients)).T)
        )
        errors, found = (
            np.sqrt(variances + by_params.reshape(variances.shape)),
            np.zeros((2, size, len(times))),
        )
        found[:, : chances.shape[1]] = chances.T, errors.T
        return StateCurve(
            times,
            counts[0],
            counts[1],
            counts[2] - counts[3],
            found[0],
            found[1],
            np.eye(size)[0],
            int(baseline.records[self.strata[self.firsts[subject]] * len(hazards)]),
            float(self.origins[subject]),
            partial(self._loadings, subject, np.arange(size)),
        )


@dataclass(frozen=True, eq=False, repr=False)
class HeldCurves(SurvivalCurves):
    """The curves of rows that keep their predictors, which can be read without being drawn."""

    @np.errstate(all="ignore")
    def at(self, times: Times, *, extend: bool = False) -> Table:
        subjects = cast(Subjects, self.curves)
        wanted = np.sort(read_times("times", times, dates=self.takes_dates))
        parts, owners = [], []
        for _, own in by_stratum(subjects.strata):
            first, start = subjects[own[0]], subjects.spans[own[0], 0]
            counts = first.at(wanted if extend else wanted[wanted <= first.time[-1]])
            at, strata = subjects.at.take(subjects.rows[own]), subjects.strata[own]
            cumhaz, variance = map(
                np.ravel, subjects.prognosis.cumulative(at, strata, counts.time, start)
            )
            shared = (counts.time, counts.n_risk, counts.n_event, counts.n_censor)
            found: Any = *np.tile(shared, len(own)), np.exp(-cumhaz), cumhaz, np.sqrt(variance), 0
            parts.append(pd.DataFrame(Curve(*found).columns(self.conf_type, self.level)))
            owners.append(own.repeat(len(counts.time)))
        order = np.concatenate(owners).argsort(kind="stable")
        table = pd.concat(parts, ignore_index=True).take(order).reset_index(drop=True)
        table.insert(0, "group", pd.Index(self.groups).take(np.concatenate(owners)[order]))
        return Table(table)


def survfit(
    model: FittedModel, newdata: Any, conf_type: str, level: float, id: Any, start_time: Any
) -> Any:
    """Predict a curve, with pointwise limits, for each row of `newdata` or each of its subjects."""
    frame = None if newdata is None else as_frame(newdata)
    if model.recipe.bars and frame is not None:
        groups = {n for term in model.recipe.bars for node in term.bar.groups for n in node.names()}
        model = for_population(model, [name for name in groups if name in frame], None)
    prognosis = cast(CoxPrognosis, prognosis_of(model))
    subjects, labels = _held(prognosis, frame) if id is None else _paths(prognosis, frame, id)
    states = prognosis.states or tuple(filter(None, [prognosis.event]))
    source = f"a {model.kind.title}" if prognosis.event else "a Cox model"
    heading = (
        f"{'Chances' if states else 'Survival'} predicted by {source}: {model.call.formula.text}\n"
    )
    if start_time is not None and prognosis.event:
        raise GamformulaError(
            "Fine and Gray's model does not say who is free of every event at start_time. Use "
            "coxph with the same response, or fit crr to those still at risk."
        )
    if start_time is not None:
        subjects = _from_landmark(subjects, start_time)
        heading += f"Given no event before {subjects.origins.min():g}\n"
    _check_follow_up(subjects, labels)
    shown = cast(Any, subjects), tuple(labels), heading, conf_type, level
    if states:
        return StateCurves(*shown, states=states, censoring=event_levels(model)[0], correlated=True)
    return (HeldCurves if id is None else SurvivalCurves)(*shown, correlated=True)


def _new_rows(prognosis: CoxPrognosis, frame: pd.DataFrame, strata: bool) -> tuple[Point, Integers]:
    if not len(frame):
        raise GamformulaError("newdata has no rows, so there is no curve to predict.")
    rows = prognosis.replay(frame, strata)
    if not rows.complete.all():
        raise GamformulaError(
            f"Rows {listing(frame.index[~rows.complete])} of newdata have a missing value, so "
            "they have no curve. Fill them in or drop them."
        )
    refuse_new_groups(rows)
    return point_at(prognosis.model, rows), strata_of(rows)


def _held(prognosis: CoxPrognosis, frame: pd.DataFrame | None) -> tuple[Subjects, list[str]]:
    """Subjects who keep their predictors. Without its stratum, a row is put in each."""
    model, baseline, recipe = prognosis.model, prognosis.baseline, prognosis.model.recipe
    names = {name for node in recipe.strata for name in node.names()} & set(recipe.columns)
    placed = frame is not None and bool(names) and all(name in Columns(frame) for name in names)
    if frame is None:
        if baseline.bases or prognosis.states:
            why = "tv() terms" if baseline.bases else "several transitions"
            raise GamformulaError(f"A model with {why} needs newdata for its curves.")
        means = Design.of_columns(column_means(model)[:, None])
        at, labels = Point(means, np.array([baseline_offset(model)]), model.params), ["mean"]
        strata: Integers = np.zeros(1, dtype=np.intp)
    else:
        at, strata = _new_rows(prognosis, frame, placed)
        labels = list(map(str, frame.index if frame.index.is_unique else range(len(frame))))
    rows = np.arange(len(labels))
    if recipe.strata and not placed:
        codes = np.unique(np.flatnonzero(baseline.records) // len(prognosis.transitions))
        levels = [recipe.strata_levels[code] for code in codes.tolist()]
        rows, strata = rows.repeat(len(codes)), np.tile(codes, len(rows))
        if len(labels) > 1:
            levels = [f"{level}, {label}" for label in labels for level in levels]
        labels = levels
    spans, firsts = np.tile([-np.inf, np.inf], (len(rows), 1)), np.arange(len(rows) + 1)
    return Subjects(prognosis, at, rows, strata, spans, firsts, np.zeros(len(rows))), labels


def _paths(
    prognosis: CoxPrognosis, frame: pd.DataFrame | None, id: Any
) -> tuple[Subjects, list[str]]:
    """Subjects whose predictors change from one (start, stop] row to the next."""
    call = prognosis.model.call
    given = surv_arguments(call.formula)
    if frame is None or not {"time", "time2", "event"} <= given.keys():
        raise GamformulaError(
            "id= follows a path of predictors. It needs a fit to Surv(start, stop, status), and "
            "newdata with the start and stop of each row."
        )
    at, strata = _new_rows(prognosis, frame, bool(prognosis.model.recipe.strata))
    unended = Call("Surv", (), tuple((given | {"event": Number(0)}).items()))
    times = cast(Surv, evaluate(unended, frame, call.environment))
    ids = without_unused(as_factor(side_value("id", id, frame, call.environment)))
    spans = np.column_stack([cast(Floats, times.start), times.time])
    if (faulty := ~(spans[:, 0] < spans[:, 1]) | (ids.codes < 0)).any():
        raise GamformulaError(
            f"Rows {listing(frame.index[faulty])} of newdata need an id, and a start before their "
            "stop."
        )
    order, follows = consecutive_rows(times, ids)
    firsts = np.flatnonzero(np.append(~follows, True))
    origins = spans[order[firsts[:-1]], 0]
    subjects = Subjects(prognosis, at, order, strata[order], spans[order], firsts, origins)
    return subjects, list(ids.levels)


def _from_landmark(subjects: Subjects, start_time: Any) -> Subjects:
    """Start the curves at a later time. As in R, events at that very time count."""
    landmark, spans = read_time("start_time", start_time), subjects.spans.copy()
    spans[:, 0] = np.maximum(spans[:, 0], subjects.prognosis.baseline.just_before(landmark))
    return replace(subjects, spans=spans, origins=np.maximum(subjects.origins, landmark))


def _check_follow_up(subjects: Subjects, labels: list[str]) -> None:
    """Refuse curves that the fitted rows say nothing about."""
    prognosis, count = subjects.prognosis, len(subjects.prognosis.transitions)
    for stratum in np.unique(subjects.strata).tolist():
        prognosis.last_time(stratum)
    keys, back = np.unique(np.c_[subjects.strata, subjects.spans], axis=0, return_inverse=True)
    sizes = [
        sum(len(prognosis.baseline.places(int(s) * count + q, *span)) for q in range(count))
        for s, *span in keys
    ]
    if (empty := np.add.reduceat(np.take(sizes, back.ravel()), subjects.firsts[:-1]) == 0).any():
        raise GamformulaError(
            f"No fitted row ends within the time of the curves {listing(np.array(labels)[empty])}. "
            "Check start_time=, and the starts and stops."
        )
