"""Local scoring: renew the curves and refit the rest in turn, until neither moves.

Plain cycling crawls where terms are nearly functions of each other, and swings where rows share
a matched set. Anderson's extrapolation from the last few cycles mends both, with the same limit.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.errors import Note, listing, plural
from gamformula.likelihoods.base import Working
from gamformula.solvers.curves import MOST_IMPULSES, Component, Lines, describe, working_response
from gamformula.solvers.direct import solve_jointly
from gamformula.solvers.newton import Ascent, maximise
from gamformula.solvers.problem import Control, Problem
from gamformula.solvers.solution import Solution

# The bound on a cycle's weighted sum of squared changes, as a share of the deviance.
TOLERANCE = 1e-13
MAX_ITER = 200
MEMORY = 8
# Adaptive spans can swap back and forth for ever, so they are held after this many cycles.
ADAPTIVE_CYCLES = 6
SMOOTHNESS_ROUNDS = 12

# From the fit so far, its row derivatives, the components and their curves, to new curves.
Renew = Callable[[Ascent, Working, Sequence[Component], Sequence[Floats]], list[Floats]]


def carrying_weight(problem: Problem) -> Integers | None:
    """The rows of positive weight, if there are others. Those must not count as neighbours."""
    weights = problem.likelihood.weights
    return None if weights is None or weights.all() else weights.nonzero()[0]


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
        return (
            renewed
            - now
            - sum(b * (renewed - then) for b, (then, _) in zip(blend, earlier, strict=True))
        )


@dataclass(eq=False)
class Cycles:
    """The state of the search. `rest` has no smoothers, and `values` are the curves."""

    rest: Problem
    control: Control
    components: list[Component]
    values: list[Floats]
    renew: Renew

    def __post_init__(self) -> None:
        self.history: list[tuple[float, float]] = []
        self.moving: list[str] = []
        self.inner = Control(smoothing=self.control.smoothing)

    def total(self, values: Sequence[Floats]) -> Floats:
        """Add up curves at the rows."""
        pairs = zip(self.components, values, strict=True)
        return np.asarray(sum(component.rows(own) for component, own in pairs))

    def run(self, start: Floats | None) -> Solution:
        """Settle the curves, choosing any lambdas anew until that changes nothing."""
        solution = solve_jointly(self.rest.with_offset(self.total(self.values)), self.inner, start)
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

    def _cycle(self, solution: Solution) -> Ascent:
        ascent, nearby = solution.ascent, solution.inverse
        ends = np.cumsum([len(own) for own in self.values])[:-1]
        extrapolator = _Extrapolator(np.sqrt(np.concatenate([c.share for c in self.components])))
        while True:
            at = ascent.problem.at(ascent.theta)
            working = ascent.problem.likelihood.working(at)
            if len(self.history) == ADAPTIVE_CYCLES and self._hold_spans(working):
                extrapolator.memory = []
            renewed = self.renew(ascent, working, self.components, self.values)
            moves = [
                working.weight @ component.rows(new - old) ** 2
                for component, new, old in zip(self.components, renewed, self.values, strict=True)
            ]
            self.last_move = self.total(
                [new - old for new, old in zip(renewed, self.values, strict=True)]
            )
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
            step = np.split(
                extrapolator.step(np.concatenate(self.values), np.concatenate(renewed)), ends
            )
            if (taken := self._shortened(ascent, working, self.total(step))) is None:
                return ascent
            moved, length = taken
            if length < 1:
                extrapolator.memory = []
            self.values = [old + length * own for old, own in zip(self.values, step, strict=True)]
            ascent = maximise(moved, ascent.theta, self.inner, nearby=nearby)
            nearby = ascent.inverse or nearby
            self.history.append((ascent.objective, length))

    def _hold_spans(self, working: Working) -> bool:
        residuals, weights = working_response(working)
        before = self.components
        self.components = [
            replace(
                c,
                plot=c.plot.holding(Lines(c, weights).residuals(c.rows(own) + residuals), weights),
            )
            for c, own in zip(before, self.values, strict=True)
        ]
        return any(
            new.plot is not old.plot for new, old in zip(self.components, before, strict=True)
        )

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
        for term, component, own in zip(
            problem.smoothers, self.components, self.values, strict=True
        ):
            offset += component.plot.mesh.interpolant(own[None])(term.inputs)[0]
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
        if (rows := carrying_weight(problem)) is not None:
            working = working.take(rows)
        curves, inverse = describe(solution, working, self.components, self.values)
        notes = self._notes(name, working.likelihood.working(working.at(theta)).weight, found)
        notes += [
            Note(
                "rough-curve",
                f"{curve.label} is so rough that its standard errors are too small. "
                "Smooth it more.",
                curve.label,
            )
            for curve in curves
            if curve.edf > MOST_IMPULSES / 5
        ]
        return replace(
            solution, ascent=replace(ascent, inverse=inverse), curves=curves, notes=tuple(notes)
        )

    def _notes(self, name: str, weights: Floats, found: Solution) -> list[Note]:
        notes = [unsettled(name, self.moving, len(self.history))] if self.moving else []
        # A curve that runs away keeps moving where the weights have all but vanished.
        lost = weights < np.where(abs(self.last_move) > 0.1, 1e-4, 1e-9) * self.first_weights
        if lost.any() and found.ascent.runaway is None:
            sizes = [
                abs(c.rows(v)[lost]).max()
                for c, v in zip(self.components, self.values, strict=True)
            ]
            notes.append(
                Note(
                    "curve-at-edge",
                    f"{self.components[int(np.argmax(sizes))].term.label} runs to the edge of the "
                    "response's range, where its windows hold outcomes of one kind only. The curve "
                    "and its standard errors mean nothing there. Widen the windows.",
                )
            )
        return notes


def unsettled(name: str, labels: Sequence[str], cycles: int) -> Note:
    """Say which terms an algorithm left moving."""
    return Note(
        "not-converged",
        f"{name} did not converge in {cycles} {plural(cycles, 'cycle')}: {listing(labels)} still "
        "moved. Raise max_iter, smooth more, or drop a term that the others nearly determine.",
    )
