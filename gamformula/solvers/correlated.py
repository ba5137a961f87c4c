"""Estimate the correlation and the spread of the errors, around a solver for the coefficients."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.correlation import Autoregressive
from gamformula.errors import GamformulaError, Note, listing
from gamformula.likelihoods.correlated import Correlated, EstimatingEquations
from gamformula.solvers.covariance import Inverse, invert_damped
from gamformula.solvers.newton import Ascent, curvature, penalised
from gamformula.solvers.problem import Control, Problem
from gamformula.solvers.solution import ErrorFit, Solution

Solver = Callable[[Problem, Control, Floats | None], Solution]

# No parameter goes further than this, which is a correlation within about 1e-7 of its end.
REACH = 16.0
MOST_SCORING_STEPS = 100


def is_pending(problem: Problem) -> bool:
    """Whether a correlation or a spread is still to be estimated."""
    return isinstance(problem.likelihood, Correlated) and not problem.likelihood.held


def holding_errors(problem: Problem, guide: Problem) -> Problem:
    """The problem with the correlation and the spread that `guide` has, taken as known."""
    own = guide.likelihood
    if not isinstance(own, Correlated) or own.conventions.estimating:
        return problem
    return replace(problem, likelihood=own if own.held else replace(own, held=True))


def _criterion(solution: Solution, restricted: bool) -> float:
    """Minus twice the likelihood, or the restricted one, with the dispersion at its best."""
    working, own = solution.working, cast(Correlated, solution.posed.likelihood)
    if solution.variances is not None and solution.variances.loglik is not None:
        return -2 * (solution.variances.loglik + own.log_determinant)
    ridge = working.ridge
    count, rest = working.nobs, -2 * own.log_determinant - np.log(own.prior).sum()
    if restricted:
        count -= np.count_nonzero(ridge == 0)
        rest += cast(Inverse, solution.inverse).log_determinant - np.log(ridge[ridge > 0]).sum()
        if (triangle := solution.coordinates.triangle) is not None:
            rest += 2 * np.log(np.abs(triangle.diagonal())).sum()
    misfit = solution.deviance + ridge @ solution.theta**2
    return float(count * (np.log(2 * np.pi * misfit / count) + 1) + rest)


def _gradient(solution: Solution, restricted: bool, params: Floats) -> Floats:
    """Of the criterion of a parametric model in the pattern's parameters, and then the spread's.

    The coefficients and the dispersion are at their best, so their own changes add nothing.
    """
    own, at = cast(Correlated, solution.posed.likelihood), solution.at
    count = solution.posed.nobs - (solution.working.size if restricted else 0)
    columns = (own.y - at.eta())[None] * np.sqrt(count / solution.deviance)
    if restricted:
        columns = np.vstack(
            [columns, at.design.matmat(np.linalg.cholesky(solution.inverse.dense())).T]
        )
    columns *= own.roots
    misfit, steps = own.pattern.misfit(columns), 1e-5 * np.eye(len(params))
    of_pattern = [(misfit(params + step) - misfit(params - step)) / 2e-5 for step in steps]
    by_row = 2 - 2 * (columns * own.whitener.precision(columns)).sum(axis=0)
    return np.append(of_pattern, own.spread @ by_row)


def _by_likelihood(problem: Problem, control: Control, solve: Solver) -> Solution:
    from scipy.optimize import minimize, minimize_scalar

    own = cast(Correlated, problem.likelihood)
    k, count, units = len(own.correlations), own.n_estimated, own.spread.std(axis=1)
    restricted = problem.reml or any(penalty.df is None for penalty in problem.penalties)
    is_parametric = not (problem.penalties or problem.bars)

    def fitted(params: Floats) -> Solution:
        values = own.pattern.values_at(params[:k])
        trial = replace(own, correlations=values, spread_coef=params[k:] / units, held=True)
        return solve(replace(problem, likelihood=trial), control, None)

    def judged(params: Floats) -> tuple[float, Floats]:
        try:
            solution = fitted(np.atleast_1d(params))
            value = _criterion(solution, restricted)
            slope = _gradient(solution, restricted, params[:k]) / units_of_all if exact else params
        except (GamformulaError, np.linalg.LinAlgError):
            value = np.nan
        return (
            (value / problem.nobs, slope / problem.nobs)
            if np.isfinite(value)
            else (1e10, 0 * params)
        )

    params, settled, exact = np.zeros(count), True, is_parametric and count > 1
    units_of_all, solution = np.append(np.ones(k), units), fitted(np.zeros(count))
    if count and solution.deviance > 1e-24 * float(own.prior @ own.y**2):
        if count == 1:
            tried = {x: judged(np.array([x]))[0] for x in (-2.0, 0.0, 1.0, 3.0)}
            start = min(tried, key=tried.__getitem__)
            if np.ptp([*tried.values()]) < 1e-9:
                raise GamformulaError(
                    "The likelihood is the same whatever the errors' correlation or spread, as "
                    "when each group has a coefficient of its own. Leave out one of the two."
                )
            ends = (-REACH if start < 0 else start - 3, REACH if start > 1 else start + 3)
            line = minimize_scalar(
                lambda x: judged(np.array([x]))[0],
                bounds=ends,
                options={"xatol": 1e-7 if is_parametric else 1e-5},
            )
            params = np.array([line.x])
        else:
            options = {"ftol": 1e-14, "gtol": 1e-8, "maxiter": 2000, "maxcor": 30}
            function = judged if exact else lambda x: judged(x)[0]
            found = minimize(
                function,
                params,
                jac=exact or "3-point",
                method="L-BFGS-B",
                bounds=[(-REACH, REACH)] * count,
                options=options,
            )
            params, settled = found.x, bool(np.abs(found.jac).max() < 1e-3)
        solution = fitted(params)
    # An additive model reports, as ever, the likelihood given its smooths.
    has_own = is_parametric or (
        solution.variances is not None and solution.variances.loglik is not None
    )
    errors = ErrorFit(
        count, -_criterion(solution, restricted) / 2 if has_own else None, restricted and has_own
    )
    posed = replace(
        solution.posed, likelihood=replace(cast(Correlated, solution.posed.likelihood), held=False)
    )
    notes = (*solution.notes, *_notes(cast(Correlated, posed.likelihood), params, settled))
    return replace(solution, posed=posed, errors=errors, notes=notes)


def _notes(own: Correlated, params: Floats, settled: bool) -> list[Note]:
    k, notes = len(own.correlations), []
    if own.pattern.is_singular(own.correlations):
        text = "The correlation matrix of the errors is almost singular. Choose a simpler pattern."
        notes.append(Note("singular-correlation", text))
    if isinstance(own.pattern, Autoregressive) and own.correlations[0] == 0 and own.pattern.step:
        text = (
            "The AR(1) correlation is zero, its least value for these gaps in time. To allow a "
            "negative one, number the times 1, 2, 3."
        )
        notes.append(Note("no-correlation", text))
    if lost := [own.spread_labels[j] for j in np.flatnonzero(np.abs(params[k:]) > REACH / 4)]:
        text = f"A standard deviation runs to zero or infinity with {listing(lost)} in dispersion=."
        notes.append(Note("extreme-spread", f"{text} Merge levels that have few rows."))
    if not (settled or notes):
        text = "The search for the errors' correlation and spread did not converge. Simplify them."
        notes.append(Note("not-converged", text))
    return notes


def _by_equations(
    problem: Problem, control: Control, solve: Solver, start: Floats | None
) -> Solution:
    """Alternate Fisher scoring with moment estimates, from the fit of independent rows."""
    own = cast(EstimatingEquations, problem.likelihood)
    first = solve(
        replace(problem, likelihood=own.independent), replace(control, max_iter=None), start
    )
    theta, history, converged = first.theta, [], False
    for _ in range(control.max_iter or MOST_SCORING_STEPS):
        residuals = own.standardised(first.working.at(theta).eta())[0]
        scale = float(np.mean(residuals**2))
        if scale > 0 and first.ascent.runaway is None:
            own = replace(own, correlations=own.pattern.moments(residuals / np.sqrt(scale)))
        working = replace(first.working.holding_smoothness(), likelihood=own)
        evaluation = working.evaluate(theta)
        gradient = penalised(working, theta, evaluation)[1]
        step, length = invert_damped(curvature(working, evaluation.information))[0] @ gradient, 1.0
        while length > 1e-9 and not np.isfinite(own.deviance(working.at(theta + length * step))):
            length /= 2
        history.append((own.deviance(working.at(theta)), length))
        converged = (
            bool(gradient @ step <= (control.tol or 1e-16) * scale)
            or first.ascent.runaway is not None
        )
        if converged or length <= 1e-9:
            break
        theta = theta + length * step
    ascent = Ascent(
        working, theta, history[-1][0], converged, history, runaway=first.ascent.runaway
    )
    return replace(first, posed=replace(problem, likelihood=own), control=control, ascent=ascent)


def solve_correlated(
    problem: Problem, control: Control, solve: Solver, start: Floats | None
) -> Solution:
    """Fit a problem whose rows are correlated. `solve` fits one whose correlation is held."""
    if problem.smoothers:
        raise GamformulaError(
            f"{listing(term.label for term in problem.smoothers)} takes rows as independent, so it "
            "cannot be fitted to correlated ones. Use s() or ns()."
        )
    if control.algorithm not in (None, "newton"):
        raise GamformulaError(
            f"algorithm={control.algorithm!r} cannot fit correlated rows. Leave it out."
        )
    if problem.likelihood.conventions.estimating:
        return _by_equations(problem, control, solve, start)
    return _by_likelihood(problem, control, solve)
