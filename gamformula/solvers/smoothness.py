"""Maximise a penalised likelihood while its lambdas are found, and notice where that fails."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.symmetric import Symmetric
from gamformula.errors import GamformulaError, listing
from gamformula.likelihoods.base import Evaluation
from gamformula.solvers.criteria import Criterion
from gamformula.solvers.existence import Runaway
from gamformula.solvers.lambda_search import Search
from gamformula.solvers.lambdas import automatic, can_hold_extra
from gamformula.solvers.newton import Ascent, maximise
from gamformula.solvers.problem import Control, Penalty, Problem
from gamformula.solvers.target_df import meet_degrees_of_freedom

# A smooth left with less than this share of its first information has run to infinity.
COLLAPSED = 1e-4
# So has one that bends the link by more than this, if a chance or a rate falls as far.
FARTHEST = 50.0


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
    targets = any(p.df is not None and not p.held for p in problem.penalties)
    retune = meet_degrees_of_freedom if targets else None
    criterion = Criterion(control.smoothing, problem, automatic(problem))
    seeks_extra = can_hold_extra(problem) and control.smoothing != "GCV"
    if not (len(criterion.unknowns) or (seeks_extra and criterion.chosen)):
        return maximise(
            problem, theta, control, evaluation=evaluation, retune=retune, reference=reference
        )
    unset = tuple(replace(p, lambdas=None, held=False) for p in problem.penalties)
    moderate = meet_degrees_of_freedom(replace(problem, penalties=unset), theta, evaluation)
    search = Search(criterion, criterion.unknowns.read(moderate), control, retune, reference)
    return search.run(theta, evaluation, seeks_extra)
