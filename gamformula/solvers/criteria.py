"""The REML and GCV criteria, with their derivatives in the log lambdas.

Both are put on the scale of a deviance. REML is Laplace's approximation to the marginal
likelihood. Where the dispersion is known, GCV stands for the unbiased risk estimate, as in mgcv.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.symmetric import Symmetric
from gamformula.likelihoods.base import Evaluation
from gamformula.solvers.covariance import Inverse, invert_damped
from gamformula.solvers.newton import Ascent, curvature
from gamformula.solvers.problem import Problem

Derivatives = tuple[Floats, Floats]
# Maps a change of the estimate to the change of the information that goes with it.
Drift = Callable[[Floats], Symmetric]


@dataclass(frozen=True)
class Judged:
    """A criterion's value, and a way to its gradient and approximate Hessian."""

    value: float
    derivatives: Callable[[], Derivatives]


_REFUSED = Judged(np.inf, lambda: (np.full(1, np.nan), np.full((1, 1), np.nan)))


@dataclass(frozen=True, eq=False)
class Criterion:
    """A criterion for the penalties at positions `chosen` of problems like `like`."""

    name: str
    like: Problem
    chosen: list[int]

    def on_quadratic_model(self, problem: Problem, theta: Floats, local: Evaluation) -> Judged:
        """Judge lambdas as if the information were that at `theta` everywhere."""
        inverse, _ = invert_damped(curvature(problem, local.information))
        step = inverse @ (local.score - problem.ridge * theta)
        deviance = local.deviance - step @ (2 * local.score - local.information @ step)
        return self._judge(problem, theta + step, float(deviance), inverse, inverse, None)

    def at_the_maximum(self, ascent: Ascent) -> Judged:
        """Judge lambdas at the estimate that they give."""
        if not ascent.converged:
            return _REFUSED
        problem, theta = ascent.problem, ascent.theta
        expected = seen = ascent.evaluation or problem.evaluate(theta)
        observed = problem
        if problem.likelihood.observed() is not problem.likelihood:
            observed = problem.with_likelihood(lambda own: own.observed())
            seen = observed.evaluate(theta)
        if len(seen.information) != problem.size:
            return _REFUSED
        source, base = (observed, seen) if self.name == "REML" else (problem, expected)
        hessian = invert_damped(curvature(problem, seen.information))[0]
        inverse = hessian
        if base is not seen:
            inverse = invert_damped(curvature(problem, base.information))[0]
        size = abs(float(theta @ (base.information @ theta))) + problem.nobs

        def drift(move: Floats) -> Symmetric:
            length = 1e-5 * np.sqrt(
                size / max(abs(float(move @ (base.information @ move))), 1e-300)
            )
            length = min(length, 0.01)
            moved = source.evaluate(theta + length * move).information
            if len(moved) != problem.size:
                return base.information * 0.0
            return (moved + base.information * -1.0) * (1 / length)

        deviance = ascent.objective - float(problem.ridge @ theta**2)
        return self._judge(problem, theta, deviance, inverse, hessian, drift)

    def _judge(
        self,
        problem: Problem,
        theta: Floats,
        deviance: float,
        inverse: Inverse,
        hessian: Inverse,
        drift: Drift | None,
    ) -> Judged:
        rows = []
        for penalty in (problem.penalties[number] for number in self.chosen):
            assert penalty.lambdas is not None
            block = np.zeros((len(penalty.diagonals), problem.size))
            block[:, penalty.columns] = penalty.lambdas[:, None] * penalty.diagonals
            rows.append(block)
        parts = np.vstack(rows)
        moves = -(hessian @ (parts * theta).T).T
        # An exact fit leaves no dispersion to take the logarithm of. None can be better.
        if problem.likelihood.conventions.estimated_dispersion and deviance <= 0:
            return Judged(-np.inf, lambda: (np.zeros(len(parts)), np.eye(len(parts))))
        local = _Local(problem, theta, deviance, inverse, parts, moves, drift)
        judged = self._reml(local) if self.name == "REML" else self._gcv(local)
        return judged if np.isfinite(judged.value) else _REFUSED

    def _dispersion(self, problem: Problem, misfit: float) -> tuple[float, float]:
        """The dispersion that minimises REML, and what it adds to the criterion."""
        if not problem.likelihood.conventions.estimated_dispersion:
            return 1.0, 0.0
        n_free = len(problem.unpenalised)

        def cost(scale: float) -> float:
            saturated = problem.total(lambda part: part.likelihood.saturated_loglik(scale))
            return float(-2 * saturated - n_free * np.log(scale))

        scale = misfit / max(self.like.nobs - n_free, 1)
        if not problem.likelihood.conventions.sum_of_squares:
            for _ in range(6):
                scale = misfit * 2e-4 / (cost(scale * np.exp(1e-4)) - cost(scale * np.exp(-1e-4)))
        return scale, cost(scale)

    def _reml(self, at: "_Local") -> Judged:
        ridge, parts = at.problem.ridge, at.parts
        rough = ridge > 0
        misfit = at.deviance + float(ridge @ at.theta**2)
        scale, cost = self._dispersion(at.problem, misfit)
        value = misfit / scale + cost + at.inverse.log_determinant - np.log(ridge[rough]).sum()

        def derivatives() -> Derivatives:
            shares = parts[:, rough] / ridge[rough]
            sizes = parts @ at.theta**2 / scale
            gradient = sizes + parts @ at.inverse.diagonal() - shares.sum(axis=1)
            hessian = np.diag(gradient) + 2 * (parts * at.theta) @ at.moves.T / scale
            hessian += shares @ shares.T - at.inverse.pair_traces(parts)
            if at.problem.likelihood.conventions.estimated_dispersion:
                hessian -= np.outer(sizes, sizes) * scale / misfit
            if at.drift is not None:
                gradient = gradient + [at.inverse.trace(at.drift(move)) for move in at.moves]
            return gradient, hessian

        return Judged(float(value), derivatives)

    def _gcv(self, at: "_Local") -> Judged:
        ridge, parts, n = at.problem.ridge, at.parts, self.like.nobs
        edf = at.problem.size - float(ridge @ at.inverse.diagonal())
        if at.problem.likelihood.conventions.estimated_dispersion:
            value = n * np.log(at.deviance) - 2 * n * np.log(n - edf)
            by_deviance, by_edf, bends = n / at.deviance, 2 * n / (n - edf), (-1 / n, 0.5 / n)
        else:
            value, by_deviance, by_edf, bends = at.deviance + 2 * edf, 1.0, 2.0, (0.0, 0.0)

        def derivatives() -> Derivatives:
            matrix, pull = at.inverse.dense(), ridge * at.theta
            squeezed = (matrix * ridge) @ matrix
            d_deviance = -2 * at.moves @ pull
            d_edf = parts @ (squeezed.diagonal() - matrix.diagonal())
            mixed = (parts * (matrix @ pull)) @ at.moves.T
            curved = -(parts * at.theta) @ at.moves.T - (at.moves * ridge) @ at.moves.T
            dd_deviance = np.diag(d_deviance) + 2 * (curved + mixed + mixed.T)
            dd_edf = np.diag(d_edf) + 2 * parts @ (matrix * (matrix - squeezed)) @ parts.T
            first, second = by_deviance * d_deviance, by_edf * d_edf
            hessian = by_deviance * dd_deviance + by_edf * dd_edf
            hessian += bends[0] * np.outer(first, first) + bends[1] * np.outer(second, second)
            if at.drift is not None:
                drifts = [np.vdot(squeezed, at.drift(move).dense()) for move in at.moves]
                second = second + by_edf * np.array(drifts)
            return first + second, hessian

        return Judged(float(value), derivatives)


@dataclass(frozen=True, eq=False)
class _Local:
    """A fit at given lambdas.

    `parts[j]` is the diagonal of the j-th penalty times its lambda, and `moves[j]` the derivative
    of `theta` in the logarithm of that lambda.
    """

    problem: Problem
    theta: Floats
    deviance: float
    inverse: Inverse
    parts: Floats
    moves: Floats
    drift: Drift | None
