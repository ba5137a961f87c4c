"""The search for the lambdas that minimise REML, ML or GCV, for any likelihood.

First the criterion is minimised on the quadratic model of each Newton step, which is cheap and
ends near the answer. Then the true criterion is minimised, with the change of the information in
the lambdas taken by finite differences along the change of the estimate. A parameter such as the
negative binomial's theta is one more coordinate of that search.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.symmetric import Symmetric
from gamformula.likelihoods.base import Evaluation
from gamformula.solvers.covariance import Inverse, invert_damped
from gamformula.solvers.criteria import Criterion, Derivatives, Judged
from gamformula.solvers.newton import Ascent, Retune, curvature, maximise, penalised
from gamformula.solvers.problem import Control, Problem

# How far a log lambda may go from where it starts, and in one step.
REACH = 22.0
LONGEST_STEP = 4.0
QUADRATIC_ROUNDS = 3
# The search ends when the criterion, on the scale of a deviance, can fall by less than this much
# for each observation.
GAIN = 1e-9
# The log lambdas, from a moderate one, at which to look for a second minimum.
WAYPOINTS = np.array([-1.5, 0, 1.5, 3, 4.5, 6])
# The step of a difference in an extra parameter.
NUDGE = 0.01


def minimise(
    start: Floats, judge: Callable[[Floats], Judged], low: Floats, high: Floats, gain: float
) -> tuple[Floats, float, bool]:
    """Newton's method within bounds: where it ends, the value there, and whether it converged."""
    point, current = start, judge(start)
    for _ in range(100 if len(point) else 0):
        gradient, hessian = current.derivatives()
        if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
            break
        free = np.where(gradient > 0, point > low, point < high)
        values, vectors = np.linalg.eigh(hessian[np.ix_(free, free)])
        step = np.zeros(len(point))
        lengths = gradient[free] @ vectors / np.maximum(np.abs(values), 1e-9)
        # Each direction is cut short alone, or a flat one would hold the others still.
        step[free] = -vectors @ np.clip(lengths, -LONGEST_STEP, LONGEST_STEP)
        if -gradient @ step < gain:
            return point, current.value, True
        step *= min(1, LONGEST_STEP / np.abs(step).max())
        for length in 0.5 ** np.arange(10):
            trial = np.clip(point + length * step, low, high)
            if (judged := judge(trial)).value < current.value:
                break
            # So small a gain is lost in the error of the fits that judge it.
            if -gradient @ step < min(100 * gain, 1e-4):
                return point, current.value, True
        else:
            return point, current.value, bool(-gradient @ step < 1e-3)
        if current.value - judged.value < gain and -gradient @ step < 1e-4:
            return trial, judged.value, True
        point, current = trial, judged
    return point, current.value, not len(point)


@dataclass(eq=False)
class Search:
    """One search. A point of it is the log lambdas, and then any extra parameters that it seeks.

    `middle` are moderate log lambdas; `retune` and `reference` are as in `maximise`.
    """

    criterion: Criterion
    middle: Floats
    control: Control
    retune: Retune | None
    reference: Symmetric
    fits: dict[bytes, Ascent] = field(default_factory=dict)
    latest: Ascent = field(init=False)

    @property
    def gain(self) -> float:
        return GAIN * min(max(self.criterion.like.nobs, 100), 1e6)

    def run(self, theta: Floats, evaluation: Evaluation, seeks_extra: bool) -> Ascent:
        """Search from `theta`, at which the likelihood is `evaluation`."""
        whole, unknowns = self.criterion.like, self.criterion.unknowns
        first = self.latest = self._approach(theta, evaluation, seeks_extra)
        if first.runaway is not None and len(whole.design.large_factor):
            # The determinant falls with each step of an infinite level, which would mislead the
            # true criterion. The quadratic model holds the information still.
            again = self._approach(first.theta, whole.evaluate(first.theta), False)
            return replace(again, history=first.history + again.history)
        point, middle = unknowns.read(first.problem), self.middle
        if seeks_extra and first.runaway is None:
            beta, extra = np.split(first.theta, [whole.design.width])
            self.reference = self.reference.select(np.arange(len(beta)))
            self.latest = replace(first, theta=beta)
            point, middle = np.append(point, extra), np.append(middle, extra)
        elif first.converged and not seeks_extra:
            self.fits[point.tobytes()] = first
        else:
            return first
        low, high = middle - REACH, middle + REACH
        point, value, settled = minimise(point, self._judge, low, high, self.gain)
        for start in self._other_valleys(point) if np.isfinite(value) else ():
            if (other := minimise(start, self._judge, low, high, self.gain))[1] < value - 1e-3:
                point, value, settled = other
        limit = whole.likelihood.extra_limit(point[len(unknowns) :]) if seeks_extra else None
        if limit is not None:
            at_limit = np.append(point[: len(unknowns)], limit)
            point = at_limit if self._judge(at_limit).value < value + 1e-3 else point
        final = self._fit(point)
        history = first.history + ([] if final is first else final.history)
        if seeks_extra:
            final = self._with_extra(final, point[len(unknowns) :])
        return replace(final, history=history, smoothed=settled)

    def _approach(self, theta: Floats, evaluation: Evaluation, roughly: bool) -> Ascent:
        """Climb, choosing the lambdas on the quadratic model of each of the first steps."""
        criterion, unknowns, rounds = self.criterion, self.criterion.unknowns, 0

        def retune(now: Problem, at: Floats, local: Evaluation) -> Problem:
            nonlocal rounds
            rounds += 1
            now = self.retune(now, at, local) if self.retune else now
            if rounds > QUADRATIC_ROUNDS:
                return now
            logs, *_ = minimise(
                unknowns.read(now),
                lambda logs: criterion.on_quadratic_model(unknowns.write(now, logs), at, local),
                self.middle - REACH,
                self.middle + REACH,
                max(self.gain, 1e-5),
            )
            return unknowns.write(now, logs)

        return maximise(
            criterion.like,
            theta,
            Control(max_iter=QUADRATIC_ROUNDS + 1) if roughly else self.control,
            evaluation=evaluation,
            retune=retune,
            reference=None if roughly else self.reference,
        )

    def _other_valleys(self, point: Floats) -> Iterator[Floats]:
        """Where a lambda ran off to infinity, look for a minimum that it passed on the way."""
        criterion, top, count = self.criterion, self._fit(point), len(self.middle)
        if (
            criterion.name == "GCV"
            or not (far := np.flatnonzero(point[:count] > self.middle + 7)).size
        ):
            return
        local = top.evaluation or top.problem.evaluate(top.theta)

        def value(which: int, log: float) -> float:
            moved = np.where(np.arange(count) == which, log, point[:count])
            problem = criterion.unknowns.write(top.problem, moved)
            return criterion.on_quadratic_model(problem, top.theta, local).value

        for which in map(int, far):
            logs = self.middle[which] + WAYPOINTS
            *values, last = (value(which, log) for log in [*logs, point[which]])
            dips = [j for j, own in enumerate(values[:-1]) if own < min(values[j + 1], last + 1)]
            if dips:
                best = min(dips, key=values.__getitem__)
                yield np.where(np.arange(len(point)) == which, logs[best], point)

    def _posed(self, point: Floats) -> Problem:
        """The problem at a point, with the extra parameters known."""
        logs, extra = np.split(point, [len(self.middle)])
        problem = replace(self.criterion.like, penalties=self.latest.problem.penalties)
        if len(extra):
            problem = problem.with_likelihood(lambda own: own.holding(extra))
        return self.criterion.unknowns.write(problem, logs)

    def _fit(self, point: Floats) -> Ascent:
        if point.tobytes() not in self.fits:
            latest, problem = self.latest, self._posed(point)
            is_current = latest.runaway is None and len(point) == len(self.middle)
            found = self.fits[point.tobytes()] = maximise(
                problem,
                latest.theta,
                self.control,
                evaluation=latest.evaluation if is_current else None,
                retune=self.retune,
                reference=self.reference,
            )
            self.latest = found if found.converged else latest
        return self.fits[point.tobytes()]

    def _with_extra(self, held: Ascent, extra: Floats) -> Ascent:
        """Restate a fit at known extra parameters as one of the whole problem."""
        whole = replace(self.criterion.like, penalties=held.problem.penalties)
        theta = np.append(held.theta, extra)
        objective = penalised(whole, theta, whole.evaluate(theta, information=False))[0]
        found = Ascent(whole, theta, objective, held.converged, is_maximum=False)
        found.runaway = held.runaway and held.runaway.padded(len(extra))
        return found

    def _held(self, held: Ascent, extra: Floats, exact: bool) -> Judged:
        """Judge a fit at known extra parameters, with the constants that depend on those."""
        judged = self.criterion.at_the_maximum(held, exact)
        if held.problem.likelihood.conventions.estimated_dispersion or not held.converged:
            return judged
        lacking = self._with_extra(held, extra).objective - held.objective
        return replace(judged, value=judged.value + lacking / held.problem.gamma)

    def _judge(self, point: Floats) -> Judged:
        found, count = self._fit(point), len(self.middle)
        if len(point) == count:
            return self.criterion.at_the_maximum(found)
        judged = self._held(found, point[count:], exact=True)

        def nudged(move: Floats, inverse: Inverse) -> Judged:
            # One Newton step follows the maximum, with an error that a central difference cancels.
            problem, theta = self._posed(point + move), found.theta
            problem = replace(problem, penalties=found.problem.penalties)
            theta = theta + inverse @ penalised(problem, theta, problem.evaluate(theta, False))[1]
            evaluation = problem.evaluate(theta)
            objective = penalised(problem, theta, evaluation)[0]
            near = Ascent(problem, theta, objective, bool(np.isfinite(objective)), [], evaluation)
            return self._held(near, (point + move)[count:], exact=False)

        def derivatives() -> Derivatives:
            gradient, hessian = np.zeros(len(point)), np.zeros((len(point), len(point)))
            if not np.isfinite(judged.value):
                return gradient * np.nan, hessian
            if count:
                gradient[:count], hessian[:count, :count] = judged.derivatives()
            seen = found.problem.with_likelihood(lambda own: own.observed()).evaluate(found.theta)
            inverse = invert_damped(curvature(found.problem, seen.information))[0]
            moves, rises = NUDGE * np.eye(len(point)), {}
            for j in range(count, len(point)):
                above, below = nudged(moves[j], inverse), nudged(-moves[j], inverse)
                rises[j] = above.value - judged.value
                gradient[j] = (above.value - below.value) / (2 * NUDGE)
                hessian[j, j] = (rises[j] + below.value - judged.value) / NUDGE**2
                if count:
                    hessian[j, :count] = above.derivatives()[0] - below.derivatives()[0]
                    hessian[j, :count] /= 2 * NUDGE
                for i in range(count, j):
                    both = nudged(moves[i] + moves[j], inverse).value - judged.value
                    hessian[j, i] = (both - rises[i] - rises[j]) / NUDGE**2
                hessian[:j, j] = hessian[j, :j]
            return gradient, hessian

        return Judged(judged.value, derivatives)
