"""Grow a spline model by Rao statistics, then prune it by Wald statistics, for any likelihood."""

from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from gamformula.arrays import Floats
from gamformula.smooths.grids import evenly_picked
from gamformula.solvers.joint_rao import rao_tests
from gamformula.solvers.rao import Rao
from gamformula.solvers.spline_model import SplineModel
from gamformula.solvers.spline_path import Path, Step
from gamformula.solvers.spline_space import Function, Knotted

# Growth stops when this many functions in all have been refused for having no estimate.
MOST_REFUSALS = 20
# Deviances below this share of the first one are those of a perfect fit, and count as equal.
PERFECT = 1e-16
# Wald statistics: of a knot that the data bear out, and of one that was making up for its place.
CERTAIN, TELLING = 25.0, 4.0


def _is_variable(function: Function) -> bool:
    return len(function) == 1 and function[0][1] is None


def _has_estimate(model: SplineModel) -> bool:
    return model.ascent.converged and model.ascent.runaway is None


def _bends(function: Function, number: int) -> bool:
    return any(own == number and knot is not None for own, knot in function)


def _is_doubtful(model: SplineModel, number: int, new_knot: float | None = None) -> bool:
    """Whether the BIC would drop a variable whole if placing its knots cost one more parameter.

    `new_knot` is the Rao statistic of one more knot, which the variable is then judged with.
    """
    if ((number, None),) not in model.functions:
        return False
    own = [function for function in model.functions if number in dict(function)]
    count = sum(map(model.space.width, own)) + (1 if new_knot is None else 2)
    price = np.log(model.solution.posed.nobs) * model.solution.dispersion
    return bool(model.wald(*own) + (new_knot or 0) < count * model.copies * price)


@dataclass(eq=False)
class _Search:
    """The state of a search.

    Attributes
    ----------
    refused
        Functions with which some coefficients ran to infinity.
    unbounded
        Variables that do so without any knot or product, and the fall in deviance that they
        brought. They are let in, since to leave one out for predicting too well would mislead.
    """

    first: SplineModel
    max_size: float
    steps: list[Step] = field(default_factory=list)
    refused: list[Function] = field(default_factory=list)
    unbounded: dict[Function, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        solution = self.first.solution
        rounding = 1e-26 * solution.theta**2 @ solution.evaluation.information.diagonal()
        self.floor = PERFECT * abs(self.first.deviance) + float(rounding) + 1e-300

    def record(self, stage: str, change: Function, model: SplineModel) -> None:
        likelihood, deviance = model.ascent.problem.likelihood, model.deviance
        if likelihood.conventions.estimated_dispersion:
            deviance = max(deviance, self.floor)
            loglik = likelihood.loglik(model.solution.at, deviance / likelihood.scale_count())
        else:
            loglik = self.first.solution.loglik + (self.first.deviance - deviance) / 2
        step = Step(stage, change, model.functions, model.size, deviance, float(loglik))
        same = (old for old in self.steps if {*old.functions} == {*step.functions})
        # A model met again keeps its figures, so that rounding cannot tell the two apart.
        if (old := next(same, None)) is not None:
            step = Step(stage, change, step.functions, old.size, old.deviance, old.loglik)
        self.steps.append(step)

    def best_knots(self, rao: Rao, room: float) -> dict[Function, float]:
        """The best new knot of each variable that may have one, with any credit for a product.

        A knot in time is credited with the product that it would make allowable. Otherwise hazards
        that cross about a flat baseline would be missed.
        """
        space, functions = rao.space, rao.model.functions
        lines = [f[0][0] for f in (*space.given, *functions) if _is_variable(f)]
        found: dict[Function, float] = {}
        for number, variable in enumerate(space.variables):
            if not (len(variable.positions) and (number in lines or variable is space.time)):
                continue
            free = cast(Knotted, variable).free(space.knots([*functions, *self.refused], number))
            if not free.any():
                continue
            if variable is space.time and room >= 2:
                partners = [n for n in lines if len(space.variables[n].columns) == 1]
                own, more = rao.of_time_knots([n for n in partners if (n, number) in space.pairs])
                credits = merits = np.where(free, np.maximum(own, (own + more) / 2), np.nan)
            else:
                merits = rao.of_knots(number, free)
                credits = np.zeros(len(merits))
            if not np.isnan(merits).all():
                best = np.nanargmax(merits)
                found[((number, float(variable.positions[best])),)] = float(credits[best])
        return found

    def ranked(self, model: SplineModel, room: float) -> list[Function]:
        """The functions worth adding, by their statistic for each column, the largest first."""
        space, rao = model.space, rao_tests(model)
        knots = self.best_knots(rao, room)
        offered = [
            function
            for function in (*space.addable(model.functions), *knots)
            if function not in self.refused and space.width(function) <= room
        ]
        merits = {
            function: max(statistic / space.width(function), knots.get(function, 0))
            for function, statistic in rao.of_functions(offered).items()
            if not np.isnan(statistic)
        }
        if room >= 2:
            self.look_ahead(rao, merits, room)
        order = sorted((f for f in merits if merits[f] > self.floor), key=lambda f: -merits[f])
        if any(map(_is_variable, order)):
            # The best of many positions overstates noise, so weak variables get no knot yet.
            order.sort(key=lambda f: f in knots and _is_doubtful(model, f[0][0], merits[f]))
        return order

    def look_ahead(self, rao: Rao, merits: dict[Function, float], room: float) -> None:
        """Credit an absent variable with the knot or product that it would make allowable.

        Otherwise a U-shaped effect or a pure interaction, whose straight lines are flat, would
        lose at every step to the best of many spurious knots.
        """
        absent = {f[0][0]: merit for f, merit in merits.items() if _is_variable(f)}
        paths = [
            (number, (merit + rao.of_first_knot(number)) / 2)
            for number, merit in absent.items()
            if len(rao.space.variables[number].positions)
        ]
        if rao.space.pairs and absent:
            for pair, statistic in rao.of_first_products(list(absent)).items():
                needed = [statistic, *(absent[number] for number in pair if number in absent)]
                if len(needed) <= room:
                    paths.append((pair[0], sum(needed) / len(needed)))
        for number, merit in paths:
            merits[((number, None),)] = max(merits[((number, None),)], merit)

    def grown(self, model: SplineModel) -> SplineModel | None:
        """The model with the best function that has an estimate, if there is room for one."""
        room = self.max_size - model.size / model.copies + 1e-6
        while room >= 1 and len(self.refused) < MOST_REFUSALS:
            if not (ranked := self.ranked(model, room)):
                break
            for function in ranked[:3]:
                if self.admits(model, function, larger := model.adding(function)):
                    self.record("addition", function, larger)
                    return larger
                self.refused.append(function)
        return None

    def admits(self, model: SplineModel, function: Function, larger: SplineModel) -> bool:
        """Whether `larger` has an estimate, or lacks one through no fault of knots and products."""
        if _has_estimate(larger):
            return True
        if _is_variable(function) and np.isfinite(larger.ascent.objective):
            # Judge this variable alone: others may already have infinite estimates.
            lines = [f for f in larger.functions if _is_variable(f) and f not in self.unbounded]
            if not _has_estimate(with_functions(self.first, lines)):
                self.unbounded[function] = model.deviance - larger.deviance
                return True
        return larger.ascent.converged and bool(self.unbounded)

    def pruned(self, model: SplineModel) -> SplineModel:
        """The model without the function that has the smallest statistic for each column.

        No variable leaves while a doubtful one has knots: the weakest of those goes instead.
        """

        def worth(function: Function) -> float:
            # The Wald statistic of an infinite estimate is zero.
            statistic = np.fmax(model.wald(function), self.unbounded.get(function, 0))
            return float(statistic) / model.space.width(function)

        removable = model.space.removable(model.functions)
        function = min(removable, key=worth)
        smaller = model.dropping(function)
        if _is_variable(function):
            bent = {number for f in removable for number, knot in f if knot is not None}
            doubtful = [number for number in bent if _is_doubtful(smaller, number)]
            if suspects := [f for f in removable if any(_bends(f, n) for n in doubtful)]:
                function = min(suspects, key=worth)
                smaller = model.dropping(function)
        self.record("deletion", function, smaller)
        (number, knot), *others = function
        if knot is None or others or worth(function) < TELLING * model.solution.dispersion:
            return smaller
        knots = smaller.space.knots(smaller.functions, number)
        at = bisect(knots, knot)
        for neighbour in knots[max(at - 1, 0) : at + 1]:
            smaller = self.moved(smaller, number, neighbour)
        return smaller

    def moved(self, model: SplineModel, number: int, knot: float) -> SplineModel:
        """The model with a knot at its best nearby position, if the knot is beyond doubt.

        The Rao statistic misplaces a strong knot, and a second then makes up for that. Doubtful
        knots stay where they are, since to move them would only fit noise.
        """
        space, function = model.space, ((number, knot),)
        certain = model.wald(function) > CERTAIN * model.solution.dispersion
        if not (certain and function in space.removable(model.functions)):
            return model
        variable = cast(Knotted, space.variables[number])
        without, best = model.dropping(function), model
        places = variable.positions[variable.free(space.knots(without.functions, number))]
        at, stride = int(places.searchsorted(knot)), max(len(places) // 16, 1)
        tried = {at}
        while stride:
            for place in sorted({at - stride, at + stride} - tried):
                tried.add(place)
                if 0 <= place < len(places):
                    trial = without.adding(other := ((number, float(places[place])),), like=best)
                    if _has_estimate(trial) and trial.deviance < best.deviance:
                        best, at, function = trial, place, other
                        break
            else:
                stride //= 2
        if best is not model:
            self.record("move", function, best)
        return best


@np.errstate(all="ignore")
def search(base: SplineModel, start: SplineModel, max_size: float) -> Path:
    """Add functions to `start` up to `max_size`, then delete them down to `base`."""
    state, model = _Search(base, max_size), start
    state.record("start", (), model)
    while abs(model.deviance) > state.floor and (larger := state.grown(model)) is not None:
        model = larger
    largest = model.solution
    while model.functions:
        model = state.pruned(model)
    dispersion = float(np.fmax(largest.dispersion, state.floor))
    n_extra = 0.0 if np.isnan(state.steps[0].loglik) else largest.n_parameters - largest.edf
    return Path(tuple(state.steps), largest.posed.nobs, dispersion, n_extra)


@np.errstate(all="ignore")
def with_functions(model: SplineModel, functions: Sequence[Function]) -> SplineModel:
    """Add functions one after another, passing over any that is aliased."""
    for function in functions:
        if not np.isnan(rao_tests(model).of_functions([function])[function]):
            model = model.adding(function)
    return model


@np.errstate(all="ignore")
def knot_statistics(model: SplineModel, number: int, refits: int) -> tuple[Floats, Floats]:
    """The Rao statistic at each position of a variable, and the fall in deviance at a few."""
    positions = model.space.variables[number].positions
    statistics = rao_tests(model).of_knots(number, np.ones(len(positions), dtype=bool))
    falls = np.full(len(positions), np.nan)
    if len(usable := np.flatnonzero(np.isfinite(statistics))):
        for at in np.union1d(evenly_picked(usable, refits), np.nanargmax(statistics)):
            falls[at] = model.deviance - model.adding(((number, float(positions[at])),)).deviance
    return statistics, falls
