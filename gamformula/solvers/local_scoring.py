"""Local scoring: renew the curves and refit the rest in turn, until neither moves.

Plain cycling crawls where terms are nearly functions of each other, and swings where rows share
a matched set. Anderson's extrapolation from the last few cycles mends both, with the same limit.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gamformula.arrays import Floats
from gamformula.errors import Note, listing, plural
from gamformula.likelihoods.base import Working
from gamformula.solvers.curves import MOST_IMPULSES, Component, Lines, describe, working_response
from gamformula.solvers.direct import solve_jointly
from gamformula.solvers.newton import Ascent, maximise
from gamformula.solvers.problem import Control, Problem
from gamformula.solvers.solution import Curve, Solution

# The bound on a cycle's weighted sum of squared changes, as a share of the deviance.
TOLERANCE = 1e-13
MAX_ITER = 200
MEMORY = 8
# Adaptive spans can swap back and forth for ever, so they are held after this many cycles.
ADAPTIVE_CYCLES = 6
SMOOTHNESS_ROUNDS = 12

# From the fit so far, its row derivatives and the components, to a new curve for each.
Renew = Callable[[Ascent, Working, Sequence[Component]], list[Floats]]


def carrying_weight(problem: Problem) -> Problem:
    """Drop any rows of no weight, which must not count as neighbours."""
    weights = problem.row_weights
    return problem if weights.all() else problem.take(weights.nonzero()[0])


class _Extrapolator:
    def __init__(self, importance: Floats) -> None:
        self.importance = importance
        self.memory: list[tuple[Floats, Floats]] = []

    def step(self, now: Floats, renewed: Floats) -> Floats:
        """The move from `now` to the blend of recent results whose own changes best cancel."""
        change = (renewed - now) * self.importance
        earlier, self.memory = self.memory, [*self.memory[-MEMORY:], (renewed, change)]
        if not earlier:
            return renewed - now
        changes = np.array([change - then for _, then in earlier])
        sizes = np.linalg.norm(changes, axis=1) + 1e-300
        blend = np.linalg.lstsq((changes / sizes[:, None]).T, change, rcond=1e-6)[0] / sizes
        correction = sum(b * (renewed - then) for b, (then, _) in zip(blend, earlier, strict=True))
        return renewed - now - correction


@dataclass(eq=False)
class Cycles:
    """The state of the search. `rest` has no smoothers, and `components` hold the curves."""

    rest: Problem
    control: Control
    components: list[Component]
    renew: Renew

    def __post_init__(self) -> None:
        self.history: list[tuple[float, float]] = []
        self.moving: list[str] = []
        self.inner = Control(smoothing=self.control.smoothing)

    def run(self, start: Floats | None) -> Solution:
        """Settle the curves, choosing any lambdas anew until that changes nothing."""
        curves = np.asarray(sum(component.rows() for component in self.components))
        solution = solve_jointly(self.rest.with_offset(curves), self.inner, start)
        self.first_weights = solution.working.likelihood.working(solution.at).weight
        for _ in range(SMOOTHNESS_ROUNDS):
            ascent = self._cycle(solution)
            shifted = replace(solution.problem, offset=ascent.problem.offset)
            solution = solve_jointly(shifted, self.inner, solution.coordinates.outer(ascent.theta))
            if self.moving or all(penalty.held for penalty in self.rest.penalties):
                return solution
            change = solution.at.eta() - ascent.problem.at(ascent.theta).eta()
            weights = solution.working.likelihood.working(solution.at).weight
            change -= np.average(change, weights=weights)
            if weights @ change**2 <= 1e-9 * abs(ascent.objective):
                return solution
        return replace(solution, ascent=replace(solution.ascent, smoothed=False))

    def _split(self, joined: Floats) -> Iterator[tuple[Component, Floats]]:
        """Pair each component with its part of curves that are joined end to end."""
        ends = np.cumsum([len(component.values) for component in self.components])
        return zip(self.components, np.split(joined, ends[:-1]), strict=True)

    def _cycle(self, solution: Solution) -> Ascent:
        ascent, nearby = solution.ascent, solution.inverse
        extrapolator = _Extrapolator(np.sqrt(np.concatenate([c.share for c in self.components])))
        while True:
            at = ascent.problem.at(ascent.theta)
            working = ascent.problem.likelihood.working(at)
            if len(self.history) == ADAPTIVE_CYCLES and self._hold_spans(working):
                extrapolator.memory = []
            now = np.concatenate([component.values for component in self.components])
            renewed = np.concatenate(self.renew(ascent, working, self.components))
            changes = [component.rows(own) for component, own in self._split(renewed - now)]
            moves = [working.weight @ change**2 for change in changes]
            self.last_move = np.asarray(sum(changes))
            size = abs(ascent.objective) + 1e-12 * working.weight @ at.eta() ** 2
            enough = (self.control.tol or TOLERANCE) * size
            self.moving = [
                component.term.label
                for component, move in zip(self.components, moves, strict=True)
                if not move <= max(enough, 1e-3 * max(moves))
            ]
            spent = len(self.history) >= (self.control.max_iter or MAX_ITER)
            if not self.moving or spent or not np.isfinite(sum(moves)):
                return ascent
            step = extrapolator.step(now, renewed)
            at_rows = np.asarray(sum(component.rows(own) for component, own in self._split(step)))
            if (taken := self._shortened(ascent, working, at_rows)) is None:
                return ascent
            moved, length = taken
            if length < 1:
                extrapolator.memory = []
            for component, own in self._split(now + length * step):
                component.values = own
            ascent = maximise(moved, ascent.theta, self.inner, nearby=nearby)
            nearby = ascent.inverse or nearby
            self.history.append((ascent.objective, length))

    def _hold_spans(self, working: Working) -> bool:
        """Fix the spans of the adaptive smoothers, and say whether there were any."""
        residuals, weights = working_response(working)
        before = [component.plot for component in self.components]
        for component in self.components:
            partial = Lines(component, weights).residuals(component.rows() + residuals)
            component.plot = component.plot.holding(partial, weights)
        return any(c.plot is not plot for c, plot in zip(self.components, before, strict=True))

    @staticmethod
    def _shortened(ascent: Ascent, working: Working, step: Floats) -> tuple[Problem, float] | None:
        """Halve a step until the quadratic model roughly holds. A smoother need not go downhill."""
        problem, theta = ascent.problem, ascent.theta
        before = ascent.objective - problem.ridge @ theta**2
        slope, bend = working.score @ step, working.weight @ step**2
        for length in 0.5 ** np.arange(40):
            moved = problem.with_offset(length * step)
            rise = moved.evaluate(theta, information=False).deviance - before
            if rise <= length * (2.5 * length * bend - 2 * slope) + 1e-3 * abs(before) + 1e-20:
                return moved, float(length)
        return None

    def conclude(self, problem: Problem, found: Solution, params: Floats, name: str) -> Solution:
        """Restate the result on all the rows and columns of `problem`, at `params`."""
        offset = np.zeros(problem.design.n_rows)
        for term, component in zip(problem.smoothers, self.components, strict=True):
            offset += component.plot.mesh.interpolant(component.values[None])(term.inputs)[0]
        lambdas = {penalty.label: penalty.lambdas for penalty in found.working.penalties}
        penalties = tuple(
            replace(penalty, lambdas=lambdas[penalty.label], held=True)
            if penalty.label in lambdas
            else penalty
            for penalty in problem.penalties
        )
        whole = replace(problem, smoothers=(), penalties=penalties).with_offset(offset)
        solution = solve_jointly(whole, self.inner, params)
        theta, working = solution.coordinates.inner(params), solution.working
        objective = working.evaluate(theta, information=False).deviance + working.ridge @ theta**2
        ascent = replace(
            solution.ascent,
            theta=theta,
            objective=float(objective),
            converged=found.converged and not self.moving,
            history=self.history or [(float(objective), 1.0)],
            evaluation=None,
            inverse=None,
            smoothed=found.ascent.smoothed,
        )
        solution = replace(solution, posed=problem, control=self.control, ascent=ascent)
        working = carrying_weight(working)
        curves, inverse = describe(solution, working, self.components)
        weights = working.likelihood.working(working.at(theta)).weight
        notes = tuple(self._notes(name, weights, found, curves))
        ascent = replace(ascent, inverse=inverse)
        return replace(solution, ascent=ascent, curves=curves, notes=notes)

    def _notes(
        self, name: str, weights: Floats, found: Solution, curves: Sequence[Curve]
    ) -> Iterator[Note]:
        if self.moving:
            yield unsettled(name, self.moving, len(self.history))
        # A curve that runs away keeps moving where the weights have all but vanished.
        lost = weights < np.where(abs(self.last_move) > 0.1, 1e-4, 1e-9) * self.first_weights
        if lost.any() and found.ascent.runaway is None:
            worst = max(self.components, key=lambda component: abs(component.rows()[lost]).max())
            yield Note(
                "curve-at-edge",
                f"{worst.term.label} runs to the edge of the response's range, where its windows "
                "hold outcomes of one kind only. The curve and its standard errors mean nothing "
                "there. Widen the windows.",
            )
        for label in (curve.label for curve in curves if curve.edf > MOST_IMPULSES / 5):
            text = f"{label} is so rough that its standard errors are too small. Smooth it more."
            yield Note("rough-curve", text, label)


def unsettled(name: str, labels: Sequence[str], cycles: int) -> Note:
    """Say which terms an algorithm left moving."""
    return Note(
        "not-converged",
        f"{name} did not converge in {cycles} {plural(cycles, 'cycle')}: {listing(labels)} still "
        "moved. Raise max_iter, smooth more, or drop a term that the others nearly determine.",
    )
