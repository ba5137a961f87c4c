"""Choose smoothness by REML or GCV, for any likelihood.

First the criterion is minimised on the quadratic model of each Newton step, which is cheap and
ends near the answer. Then the true criterion is minimised, with the change of the information in
the lambdas taken by finite differences along the change of the estimate.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.symmetric import Symmetric
from gamformula.errors import GamformulaError, listing
from gamformula.likelihoods.base import Evaluation
from gamformula.solvers.criteria import Criterion, Judged
from gamformula.solvers.existence import Runaway
from gamformula.solvers.newton import Ascent, maximise
from gamformula.solvers.problem import Control, Penalty, Problem
from gamformula.solvers.target_df import meet_degrees_of_freedom

# How far a log lambda may go from where it starts, and in one step.
REACH = 22.0
LONGEST_STEP = 4.0
QUADRATIC_ROUNDS = 3
# The search ends when the criterion, on the scale of a deviance, can fall by less than this much
# for each observation.
GAIN = 1e-9
# A smooth left with less than this share of its first information has run to infinity.
COLLAPSED = 1e-4
# So has one that bends the link by more than this, if a chance or a rate falls as far.
FARTHEST = 50.0


@dataclass(eq=False)
class _Search:
    """The log lambdas that a criterion chooses, and their bounds."""

    chosen: list[int]
    low: Floats
    high: Floats

    def read(self, problem: Problem) -> Floats:
        lambdas = [problem.penalties[number].lambdas for number in self.chosen]
        return np.log(np.concatenate([each for each in lambdas if each is not None]))

    def write(self, problem: Problem, logs: Floats) -> Problem:
        penalties, first = list(problem.penalties), 0
        for number in self.chosen:
            count = len(penalties[number].diagonals)
            lambdas = np.exp(logs[first : first + count])
            penalties[number], first = replace(penalties[number], lambdas=lambdas), first + count
        return replace(problem, penalties=tuple(penalties))

    def minimise(
        self, logs: Floats, judge: Callable[[Floats], Judged], gain: float
    ) -> tuple[Floats, bool]:
        """Newton's method within the bounds, with the Hessian made positive definite."""
        current = judge(logs)
        for _ in range(60):
            gradient, hessian = current.derivatives()
            if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
                return logs, False
            free = np.where(gradient > 0, logs > self.low, logs < self.high)
            values, vectors = np.linalg.eigh(hessian[np.ix_(free, free)])
            step = np.zeros(len(logs))
            step[free] = -vectors @ (gradient[free] @ vectors / np.maximum(np.abs(values), 1e-9))
            if -gradient @ step < gain:
                return logs, True
            step *= min(1, LONGEST_STEP / np.abs(step).max())
            for length in 0.5 ** np.arange(10):
                trial = np.clip(logs + length * step, self.low, self.high)
                if (judged := judge(trial)).value < current.value:
                    break
                # So small a gain is lost in the error of the fits that judge it.
                if -gradient @ step < min(100 * gain, 1e-4):
                    return logs, True
            else:
                return logs, bool(-gradient @ step < 1e-3)
            logs, current = trial, judged
        return logs, False


def climb_and_smooth(
    problem: Problem,
    theta: Floats,
    control: Control,
    *,
    evaluation: Evaluation,
    reference: Symmetric,
) -> Ascent:
    """Maximise a penalised likelihood while its lambdas are found."""
    if evaluation.magnitude is not None:
        empty = abs(evaluation.information.diagonal()) < 1e-12 * evaluation.magnitude
        refuse_constant([p.label for p in problem.penalties if empty[p.columns].all()])
    ascent = _climb(problem, theta, control, evaluation, reference)
    if ascent.runaway is not None:
        return ascent
    # Where a curve separates the outcomes, its lambda falls with its information and holds nothing.
    final = ascent.evaluation or ascent.problem.evaluate(ascent.theta)
    gone = final.information.diagonal() < COLLAPSED * reference.diagonal()
    direction = np.zeros(problem.size)
    gone &= not problem.likelihood.conventions.estimated_dispersion
    for penalty in problem.penalties:
        if gone[penalty.columns].all() or _separates(ascent, penalty):
            direction[penalty.columns] = ascent.theta[penalty.columns]
    if not direction.any():
        return ascent
    return replace(ascent, runaway=Runaway(direction, np.zeros((problem.size, 0))), smoothed=True)


def _separates(ascent: Ascent, penalty: Penalty) -> bool:
    """Whether a smooth's bends take some rows so far that they have lost all their information."""
    problem, bends = ascent.problem, np.zeros(ascent.problem.design.width)
    rough = penalty.columns[penalty.penalised]
    theta = ascent.theta
    bends[rough] = theta[rough]

    def count(part: Problem) -> int:
        if not (far := np.abs(part.design.matvec(bends)) > FARTHEST).any():
            return 0
        weights, counted = (
            part.likelihood.working(part.at(theta)).weight,
            part.row_weights > 0,
        )
        return int(np.count_nonzero(far & counted & (weights < np.exp(-FARTHEST) * weights.max())))

    return not problem.likelihood.conventions.least_squares and bool(problem.total(count))


def refuse_constant(labels: Sequence[str]) -> None:
    """Refuse these smooths, if any, as ones that the likelihood cannot see."""
    if labels:
        raise GamformulaError(
            f"Cannot estimate {listing(labels)}: it is constant within every stratum or matched "
            "set. Drop it, or let it modify an exposure, as in s(age, by = exposure)."
        )


def _climb(
    problem: Problem, theta: Floats, control: Control, evaluation: Evaluation, reference: Symmetric
) -> Ascent:
    problem = meet_degrees_of_freedom(problem, theta, evaluation)
    chosen = [n for n, p in enumerate(problem.penalties) if p.df is None and not p.held]
    targets = any(p.df is not None and not p.held for p in problem.penalties)
    retune = meet_degrees_of_freedom if targets else None
    if not chosen:
        return maximise(
            problem, theta, control, evaluation=evaluation, retune=retune, reference=reference
        )

    search = _Search(chosen, np.empty(0), np.empty(0))
    unset = tuple(replace(p, lambdas=None, held=False) for p in problem.penalties)
    middle = search.read(
        meet_degrees_of_freedom(replace(problem, penalties=unset), theta, evaluation)
    )
    search.low, search.high = middle - REACH, middle + REACH
    criterion = Criterion(control.smoothing, problem, chosen)
    rounds, gain = 0, GAIN * min(max(problem.nobs, 100), 1e6)

    def on_quadratic_model(now: Problem, at: Floats, local: Evaluation) -> Problem:
        nonlocal rounds
        rounds += 1
        now = meet_degrees_of_freedom(now, at, local)
        if rounds > QUADRATIC_ROUNDS:
            return now
        logs, _ = search.minimise(
            search.read(now),
            lambda logs: criterion.on_quadratic_model(search.write(now, logs), at, local),
            max(gain, 1e-5),
        )
        return search.write(now, logs)

    latest = maximise(
        problem,
        theta,
        control,
        evaluation=evaluation,
        retune=on_quadratic_model,
        reference=reference,
    )
    history, fits = latest.history, {search.read(latest.problem).tobytes(): latest}

    def at_the_maximum(logs: Floats) -> Judged:
        nonlocal latest
        if logs.tobytes() not in fits:
            trial = maximise(
                search.write(latest.problem, logs),
                latest.theta,
                control,
                evaluation=None if latest.runaway else latest.evaluation,
                retune=retune,
                reference=reference,
            )
            fits[logs.tobytes()] = trial
            latest = trial if trial.converged else latest
        return criterion.at_the_maximum(fits[logs.tobytes()])

    if not latest.converged:
        return latest
    logs, settled = search.minimise(search.read(latest.problem), at_the_maximum, gain)
    final = fits[logs.tobytes()]
    later = [] if final.history is history else final.history
    return replace(final, history=history + later, smoothed=settled)
