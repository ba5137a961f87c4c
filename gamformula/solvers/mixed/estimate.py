"""Fit a problem that has bars: choose the criterion that suits it, and restate the result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import methodcaller

import numpy as np

from gamformula.arrays import Floats
from gamformula.errors import GamformulaError, listing
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import Evaluation
from gamformula.likelihoods.rowwise import has_row_derivatives
from gamformula.solvers.conditioning import ROUNDING, Conditioned, condition
from gamformula.solvers.criteria import Criterion
from gamformula.solvers.direct import solve_jointly
from gamformula.solvers.existence import Runaway
from gamformula.solvers.lambdas import automatic, can_hold_extra
from gamformula.solvers.mixed.copies import with_copies_apart, with_copies_together
from gamformula.solvers.mixed.gaussian import Gaussian
from gamformula.solvers.mixed.kenward_roger import with_kenward_roger
from gamformula.solvers.mixed.laplace import Laplace, Quadrature
from gamformula.solvers.mixed.notes import notes
from gamformula.solvers.mixed.partitioned import Partitioned
from gamformula.solvers.mixed.penalised import Penalised
from gamformula.solvers.mixed.quasi_newton import FLAT
from gamformula.solvers.mixed.search import Optimum, optimum
from gamformula.solvers.mixed.standardised import loadings_of, standardise, with_factors
from gamformula.solvers.mixed.surface import Factors, Surface
from gamformula.solvers.mixed.variances import Uncertainty, Variances, joint_covariance
from gamformula.solvers.newton import Ascent, curvature
from gamformula.solvers.problem import Control, Problem
from gamformula.solvers.solution import Solution

Solver = Callable[[Problem, Control, Floats | None], Solution]

# Smooths and variances are renewed in turn until the factors move by less than this share.
SETTLED, MOST_ROUNDS = 1e-5, 60
# Effects this many times as variable as their noise leave a residual that is rounding error.
PERFECT = 1e13


@dataclass(frozen=True, eq=False)
class _Task:
    """The variances to be found for a unit problem, `given`, whose lambdas are all held.

    `chosen` are the positions of the penalties that a criterion for smoothness chose.
    """

    posed: Problem
    control: Control
    given: Problem
    standardisers: list[Floats]
    chosen: list[int]
    start: Sequence[Floats] | None

    @cached_property
    def conditioned(self) -> Conditioned:
        return condition(self.given)

    @property
    def unit(self) -> Problem:
        return self.conditioned.working

    @property
    def n_fixed(self) -> int:
        return self.unit.design.width - len(self.unit.design.levels)

    def shape(self, evaluation: Evaluation) -> Factors:
        """Size up the terms, and refuse any that the likelihood cannot see."""
        bars, noise = self.posed.bars, []
        diagonal = np.abs(evaluation.information.diagonal())
        magnitude = diagonal if evaluation.magnitude is None else evaluation.magnitude
        for bar in bars:
            own = bar.columns - bars[0].first + self.n_fixed
            if not diagonal[own].sum() > 1e-9 * magnitude[own].sum():
                raise GamformulaError(
                    f"Cannot estimate {bar.label}: it is constant within every stratum or matched "
                    f"set. Drop it, or let an exposure vary, as in (0 + x | {bar.grouping})."
                )
            noise.append(1 / float(diagonal[own].mean()))
        sizes = tuple(len(bar.effects) for bar in bars)
        return Factors(sizes, tuple(bar.n_groups for bar in bars), tuple(noise))

    def minimise(
        self, surface: Surface, shape: Factors, rest: Floats, start: list[Floats] | None = None
    ) -> Optimum:
        found = optimum(surface, shape, rest, start or self.start, self.control)
        if found is None:
            raise GamformulaError(
                f"The model with {listing(bar.label for bar in self.posed.bars)} has no likelihood "
                "at its start: it fits the response exactly, or leaves the range of the link. "
                "Check the response, or choose another link."
            )
        return found

    def without_bars(self) -> tuple[Floats, Runaway | None, float]:
        """Fit the model with no bars: its estimate, any runaway, and its dispersion."""
        unit = self.unit
        kept = np.delete(np.arange(unit.size), unit.design.levels)
        plain = solve_jointly(unit.select(np.arange(self.n_fixed)), Control())

        def placed(values: Floats) -> Floats:
            whole = np.zeros((unit.size, *values.shape[1:]))
            whole[kept] = plain.coordinates.outer(values)
            return whole

        runaway = plain.ascent.runaway
        runaway = runaway and Runaway(placed(runaway.direction), placed(runaway.loose))
        return placed(plain.theta), runaway, plain.dispersion

    def solution(self, ascent: Ascent, variances: Variances) -> Solution:
        found = self.conditioned
        ascent = replace(ascent, converged=ascent.converged and variances.optimum.minimum.converged)
        solution = Solution(self.posed, self.control, ascent, found.coordinates, found.inexact)
        return _restated(solution, self.posed, variances)


def _restated(solution: Solution, posed: Problem, variances: Variances) -> Solution:
    """Turn the solution of a standardised problem into that of the problem with bars."""
    first = int(solution.coordinates.kept.searchsorted(posed.n_fixed))
    loadings = loadings_of(posed.bars, variances.factors, first)
    return replace(
        solution,
        posed=posed,
        coordinates=replace(solution.coordinates, loadings=loadings),
        notes=(*solution.notes, *notes(posed, variances.optimum, solution.ascent.runaway is None)),
        variances=variances,
    )


def _uncertainty(task: _Task, surface: Gaussian, found: Optimum, root: Floats) -> Uncertainty:
    """Satterthwaite's: the slopes of the covariance, along each error of the variances."""
    inverse, steps = np.linalg.inv(root), found.probed.T

    def relative(move: Floats) -> Floats:
        return inverse @ surface.covariance_root(found.shape.unpack(found.examined + move)[0])

    ahead = np.array([relative(step) for step in steps])
    behind = np.array([relative(-step if surface.central else 0 * step) for step in steps])
    slopes = ahead @ ahead.swapaxes(1, 2) - behind @ behind.swapaxes(1, 2)
    slopes /= 2 if surface.central else 1
    is_sharp = found.minimum.curvatures > 10 * FLAT
    errors = np.linalg.solve(found.probed, found.minimum.scale[:, is_sharp]) * np.sqrt(2)
    of_dispersion = np.eye(len(root))[None] * np.sqrt(2 / surface.count)
    padded = np.pad(root, [(0, task.unit.size - len(root)), (0, 0)])
    return Uncertainty(
        task.conditioned.coordinates.outer(padded)[: task.posed.n_fixed].copy(),
        np.concatenate([np.tensordot(errors.T, slopes, 1), of_dispersion]),
    )


def _by_sums(task: _Task) -> Solution:
    unit, first, bars = task.unit, task.conditioned.evaluation, task.posed.bars
    shape = task.shape(first)
    surface = Gaussian(unit, first, loadings_of(bars, shape.start()), task.posed.reml)
    if surface.count < 1:
        raise GamformulaError("The fixed effects leave no rows from which to estimate variances.")
    at = surface.profile(shape.start())
    if at is not None and not at.misfit > ROUNDING**2 * surface.squares:
        raise GamformulaError(
            "The fixed effects fit the response exactly, so there are no variances to estimate."
        )
    found = task.minimise(surface, shape, np.empty(0))
    at = surface.profile(found.factors)
    for bar, factor, noise in zip(bars, found.factors, shape.noise, strict=True):
        if at is None or (factor**2).sum() > PERFECT * noise:
            raise GamformulaError(
                f"With {bar.label} the model fits the response exactly, so there is no residual "
                "variance. If the response is the same in all of a group's rows, keep one of them."
            )
    assert at is not None
    dispersion, p, loglik = at.misfit / surface.count, surface.n_fixed, -found.value / 2
    if not surface.reml:
        loglik += float(unit.ridge[:p] @ at.theta[:p] ** 2) / (2 * dispersion)
    elif (triangle := task.conditioned.coordinates.triangle) is not None:
        loglik -= float(np.log(np.abs(triangle.diagonal())).sum())
    score = np.concatenate([at.score[:p], at.loadings.transposed() @ at.score[p:]])
    squares = at.misfit - float(unit.ridge @ at.theta**2)
    evaluation = Evaluation(squares, score, first.information.transformed(at.loadings))
    working = with_factors(unit, found.factors)
    ascent = Ascent(working, at.theta, at.misfit, True, found.history, evaluation)
    uncertainty = _uncertainty(task, surface, found, at.factorisation.root * dispersion**0.5)
    variances = Variances(
        found, task.standardisers, dispersion, loglik, surface.reml, uncertainty=uncertainty
    )
    return task.solution(ascent, variances)


def _by_integration(task: _Task) -> Solution:
    unit, (theta, runaway, dispersion) = task.unit, task.without_bars()
    # Where an estimate is infinite, the information there is no guide to the size of a step.
    near = task.conditioned.evaluation if runaway else unit.evaluate(theta)
    shape, random = task.shape(near), unit.design.levels
    rule = Laplace if unit.n_points == 1 else Quadrature
    given = unit, near.information, loadings_of(task.posed.bars, shape.start())
    surface = rule(*given) if unit.in_memory else Partitioned(rule, *given)
    rest = np.delete(theta, random)
    count = len(rest)
    rest = np.append(rest, np.log(dispersion)) if surface.has_dispersion else rest
    found = task.minimise(surface, shape, rest)
    rest, p = found.rest.copy(), surface.n_fixed
    if (limit := unit.likelihood.extra_limit(rest[p:count])) is not None:
        # Derivatives there are rounding error, which must be kept out of the Hessian.
        surface.held_extra = limit
        if surface.value(found.factors, rest) < found.value + 1e-3:
            rest[p:count] = limit
        surface.held_extra = rest[p:count]
        found = task.minimise(surface, shape, rest, found.factors)
    effects, deviance = surface.best(found.factors, found.rest)
    theta, dispersion = np.insert(found.rest[:count], p, effects), surface.dispersion(found.rest)
    working = with_factors(unit, found.factors)
    evaluation, penalty = working.evaluate(theta), float(unit.ridge[:p] @ theta[:p] ** 2)
    # The criterion lacks the constants of the log-likelihood.
    lacking = working.total(lambda part: part.likelihood.loglik(part.at(theta), dispersion))
    lacking += (deviance + penalty) / (2 * dispersion)
    if surface.has_dispersion:
        lacking -= unit.total(lambda part: part.likelihood.saturated_loglik(dispersion))
    root = found.minimum.scale[shape.count :][:count] * np.sqrt(2 / dispersion)
    spread = joint_covariance(curvature(working, evaluation.information), random, root)
    history, objective = found.history, deviance + float(effects @ effects) + penalty
    ascent = Ascent(working, theta, objective, True, history, evaluation, None, runaway)
    variances = Variances(
        found, task.standardisers, dispersion, lacking - found.value / 2, spread=spread
    )
    return task.solution(replace(ascent, is_maximum=False), variances)


def _by_penalised_likelihood(task: _Task) -> Solution:
    unit, (theta, runaway, _) = task.unit, task.without_bars()
    first = task.conditioned.evaluation
    shape = task.shape(first if len(first.information) == unit.size else unit.evaluate(theta))
    smoothness = Criterion(task.control.smoothing, unit, task.chosen) if task.chosen else None
    surface = Penalised(unit, theta, shape.noise, smoothness)
    found = task.minimise(surface, shape, np.empty(0))
    ascent, p = replace(surface.climb(found.factors), runaway=runaway), task.n_fixed
    loglik = (float(unit.ridge[:p] @ ascent.theta[:p] ** 2) - found.value) / 2
    return task.solution(ascent, Variances(found, task.standardisers, None, loglik))


def _method(problem: Problem, control: Control, chosen: bool) -> Callable[[_Task], Solution]:
    likelihood, labels = problem.likelihood, listing(bar.label for bar in problem.bars)
    conventions = likelihood.conventions
    if conventions.depends_on_design:
        raise GamformulaError(f"firth=True cannot be used with {labels}. Leave one of them out.")
    if conventions.quasi and not chosen:
        raise GamformulaError(
            f"{labels} needs a likelihood, which this family lacks. Choose another family, or "
            'write the groups as s(g, bs="re").'
        )
    is_joint = chosen or bool(problem.smoothers) or not has_row_derivatives(likelihood)
    is_joint = is_joint or conventions.estimating
    if conventions.quadratic and not (chosen and (control.smoothing, problem.gamma) != ("REML", 1)):
        return _by_sums
    if problem.n_points > 1 and (is_joint or sum(len(bar.effects) for bar in problem.bars) > 1):
        raise GamformulaError(
            f"n_agq={problem.n_points} needs a single random effect, such as (1 | g), and no "
            f"smooth without df=; the model has {labels}. Leave n_agq at 1."
        )
    return _by_penalised_likelihood if is_joint else _by_integration


def solve_mixed(problem: Problem, control: Control, solve: Solver) -> Solution:
    """Fit a problem that has bars. `solve` fits one that has none."""
    if any(bar.copies is not None for bar in problem.bars):
        wider, origins = with_copies_apart(problem)
        return with_copies_together(solve_mixed(wider, control, solve), problem, origins)
    if control.algorithm not in (None, "newton") and not problem.smoothers:
        raise GamformulaError(
            f"algorithm={control.algorithm!r} cannot fit {problem.bars[0].label}. Leave it out."
        )
    solution = _with_smooths(problem, control, solve)
    return with_kenward_roger(solution) if problem.kenward_roger else solution


def _with_smooths(problem: Problem, control: Control, solve: Solver) -> Solution:
    """Find the variances and any smooths' lambdas and curves, each in turn given the others."""
    chosen = automatic(problem)
    method = _method(problem, control, bool(chosen))
    unit, standardisers = standardise(problem)
    if all(penalty.held for penalty in problem.penalties) and not problem.smoothers:
        return method(_Task(problem, control, unit, standardisers, [], None))

    inner = replace(control, max_iter=None, tol=None)
    factors: Sequence[Floats] = [0.7 * np.eye(len(bar.effects)) for bar in problem.bars]
    smooth, start, settled = solve(with_factors(unit, factors), inner, None), None, False
    for _ in range(MOST_ROUNDS):
        penalties = smooth.problem.penalties
        held = replace(unit, penalties=penalties, smoothers=(), offset=smooth.working.offset)
        held = held.holding_smoothness()
        if chosen and can_hold_extra(held):
            extra = smooth.theta[smooth.working.design.width :]
            held = held.with_likelihood(methodcaller("holding", extra))
        found = method(_Task(problem, control, held, standardisers, chosen, start))
        assert found.variances is not None
        best = found.variances.optimum
        settled = all(
            np.abs(new - old).max() <= SETTLED * np.sqrt((new**2).sum() + noise)
            for new, old, noise in zip(best.factors, factors, best.shape.noise, strict=True)
        )
        factors = start = best.factors
        again = with_factors(replace(unit, penalties=penalties), factors)
        smooth = solve(again, inner, smooth.params)
        if settled:
            break
    variances = found.variances
    assert variances is not None
    if method is _by_integration:
        ascent = replace(found.ascent, smoothed=settled)
        return replace(found, ascent=ascent)
    if chosen or problem.smoothers:
        # As for any additive model, the likelihood is then that given the effects.
        variances = replace(variances, loglik=None, dispersion=None)
    converged = smooth.converged and found.converged
    settled = settled and smooth.ascent.smoothed
    ascent = replace(smooth.ascent, converged=converged, smoothed=settled)
    return _restated(replace(smooth, ascent=ascent, control=control), problem, variances)
