"""Owen's empirical likelihood for the score equations of any model."""

from dataclasses import dataclass

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.blocks import sum_by
from gamformula.design.symmetric import Symmetric
from gamformula.errors import GamformulaError
from gamformula.inference.profile import Profiler
from gamformula.inference.resamples import Units, matched_sets, need_rows
from gamformula.inference.tails import cutoff
from gamformula.likelihoods.base import NO_INFORMATION, Evaluation
from gamformula.solvers.constraint import Function
from gamformula.solvers.coordinates import Coordinates
from gamformula.solvers.newton import Ascent
from gamformula.solvers.problem import Control, Problem
from gamformula.solvers.solution import Solution

# The score of a level with one row is always zero. This much variance keeps its equation solvable.
RIDGE = 1e-9
# Scores are differenced over this many standard errors: on both sides, or on one.
STEP = 1e-4
FORWARD_STEP = 1e-6
# A point whose ratio is above this says nothing about the curvature near any limit.
WILD = 100.0


def unit_scores(problem: Problem, theta: Floats, units: Units) -> Floats:
    """The score of each unit, or of one of the subjects that it counts: (units, parameters)."""
    scores = problem.likelihood.row_scores(problem.at(theta))
    if len(units.rows) < len(scores):
        scores = scores[units.rows]
    if units.groups is not None:
        return sum_by(units.codes, scores.T, len(units)).T
    return scores if units.counts is None else scores / units.counts[:, None]


def _logs(values: Floats, least: float) -> tuple[Floats, Floats, Floats]:
    """The logarithm, continued below `least` by a parabola; its slope; minus its bend."""
    inside = np.maximum(values, least)
    gap = (values - inside) / least
    return np.log(inside) + gap - gap**2 / 2, (1 - gap) / inside, inside**-2.0


def tilt(scores: Floats, counts: Floats, slack: Floats) -> tuple[float, Floats, Floats]:
    """Find the likeliest weights under which the scores, each of variance 1 in sum, have mean zero.

    `slack` is the variance of a normal error that may be added to their sum.

    Returns minus twice the log of the likelihood ratio, the Lagrange multiplier, and the weights,
    which are 1 for no tilt.
    """
    least, size = 1 / counts.sum(), scores.shape[1]
    multiplier: Floats = np.zeros(size)
    value = 0.0
    slopes: Floats = np.ones(len(scores))
    bends = slopes
    for _ in range(60):
        gradient = (counts * slopes) @ scores - slack @ multiplier
        hessian = (scores.T * (counts * bends)) @ scores + slack
        hessian += 1e-14 * hessian.trace() * np.eye(size)
        step = np.linalg.solve(hessian, gradient)
        if not gradient @ step > 1e-18:
            break
        for length in 0.5 ** np.arange(30):
            trial = multiplier + length * step
            logs, *derivatives = _logs(1 + scores @ trial, least)
            if (reached := counts @ logs - trial @ slack @ trial / 2) >= value - 1e-12:
                break
        else:
            break
        multiplier, value, (slopes, bends) = trial, reached, derivatives
    return 2 * float(value), multiplier, slopes


class _Ratio:
    """Minus twice the log of the empirical likelihood ratio, at theta = estimate + axes @ u.

    Its curvature is exact at the estimate, and is then learnt from the gradients by BFGS.
    """

    def __init__(self, solution: Solution, units: Units) -> None:
        self.problem, self.units, self.estimate = solution.working, units, solution.theta
        self.counts = np.ones(len(units)) if units.counts is None else units.counts
        # Under a penalty the scores do not sum to zero at the estimate. Take their sum off equally.
        self.shift = self.counts @ unit_scores(self.problem, self.estimate, units)
        root = np.linalg.cholesky(solution.inverse.dense())
        spread = float((self.counts @ (self._scores(self.estimate) @ root) ** 2).mean()) ** 0.5
        if not spread > 1e-12 * np.linalg.norm(np.linalg.solve(root, self.estimate)):
            raise GamformulaError("The fit is exact, so it has no empirical likelihood.")
        self.axes, self.whiten = root * spread, root / spread
        # As in the sandwich covariance, the penalty stands for the bias of smoothing.
        bias = (self.whiten.T * self.problem.ridge * solution.dispersion) @ self.whiten
        self.slack = bias + RIDGE * np.eye(len(bias))
        own = self.problem.likelihood
        self.symmetric = own.is_rowwise or matched_sets(own) is not None
        origin = np.zeros(len(bias))
        scores = self._at(origin)
        self.curvature = np.linalg.inv((scores.T * self.counts) @ scores + self.slack)
        self.last: tuple[Floats, Floats] = origin, origin

    def _scores(self, theta: Floats) -> Floats:
        pull = self.shift + self.problem.ridge * (theta - self.estimate)
        return unit_scores(self.problem, theta, self.units) - pull / self.counts.sum()

    def _at(self, u: Floats) -> Floats:
        return self._scores(self.estimate + self.axes @ u) @ self.whiten

    def _gradient(self, u: Floats, multiplier: Floats, weights: Floats) -> Floats:
        if self.symmetric:
            # Each score is a gradient, so its Jacobian is symmetric and one direction is enough.
            length = float(np.linalg.norm(multiplier)) or 1.0
            above, below = (self._at(u + s * STEP * multiplier / length) for s in (1, -1))
            return length * weights @ (above - below) / (2 * STEP)
        points = [u, *(u + FORWARD_STEP * np.eye(len(u)))]
        sums = np.array([weights @ self._at(point) @ multiplier for point in points])
        return np.asarray((sums[1:] - sums[0]) / FORWARD_STEP)

    def _learn(self, u: Floats, gradient: Floats) -> None:
        """Update the curvature, with Powell's damping to keep it positive."""
        step, change = u - self.last[0], gradient - self.last[1]
        expected, self.last = self.curvature @ step, (u, gradient)
        if (bend := step @ expected) > 1e-12:
            share = 1.0 if step @ change >= 0.2 * bend else 0.8 * bend / (bend - step @ change)
            change = share * change + (1 - share) * expected
            gained = np.outer(change, change) / (step @ change)
            self.curvature = self.curvature + gained - np.outer(expected, expected) / bend

    def evaluate(self, u: Floats) -> Evaluation:
        """Give the ratio as a deviance."""
        valid = np.isfinite(self.problem.evaluate(self.estimate + self.axes @ u, False).deviance)
        if not (valid and np.abs(scores := self._at(u)).max() < 1e50):
            return Evaluation(np.inf, np.zeros(len(u)), NO_INFORMATION)
        deviance, multiplier, weights = tilt(scores, self.counts, self.slack)
        gradient = self._gradient(u, multiplier, weights * self.counts)
        if deviance < WILD:
            self._learn(u, gradient)
        return Evaluation(deviance, -gradient, Symmetric(self.curvature))


@dataclass(frozen=True, eq=False, kw_only=True)
class _EmpiricalProblem(Problem):
    ratio: _Ratio

    def evaluate(self, params: Floats, information: bool = True) -> Evaluation:
        return self.ratio.evaluate(params)


class _Unscaled(Solution):
    dispersion = 1.0


@np.errstate(all="ignore")
def empirical_limits(
    solution: Solution, function: Function, level: float, clusters: Integers | None
) -> Floats:
    """Where the empirical likelihood, profiled in a function of theta, reaches its cut-off."""
    need_rows(solution, "Empirical likelihood")
    units, working = Units.of(solution, clusters), solution.working
    subjects = len(units) if units.counts is None else units.counts.sum()
    if subjects <= working.size:
        raise GamformulaError(
            f"Empirical likelihood needs more independent units than parameters, and there are "
            f"{len(units):,} for {working.size:,}. Use the bootstrap, or a smaller model."
        )
    if solution.ascent.runaway is not None or not solution.converged:
        return np.full(2, np.nan)
    try:
        ratio = _Ratio(solution, units)
        problem = _EmpiricalProblem(working.design, working.likelihood, ratio=ratio)
        ascent = Ascent(problem, np.zeros(problem.size), objective=0.0, converged=True)
        plain = Coordinates(problem.size, np.arange(problem.size))

        def whitened(u: Floats) -> tuple[Floats, Floats]:
            values, jacobian = function(solution.theta + ratio.axes @ u)
            return values, jacobian @ ratio.axes

        profiler = Profiler(_Unscaled(problem, Control(), ascent, plain), whitened)
        return np.array([profiler.limit(side, cutoff(level)) for side in (-1, 1)])
    except np.linalg.LinAlgError:
        return np.full(2, np.nan)
