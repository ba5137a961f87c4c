"""The REML, ML and GCV criteria, with their derivatives in the log lambdas.

All are put on the scale of a deviance. REML is Laplace's approximation to the likelihood with
every coefficient integrated out, and ML with the penalised ones alone. Where the dispersion is
known, GCV stands for the unbiased risk estimate, as in mgcv.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.symmetric import Symmetric
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import Evaluation
from gamformula.solvers.covariance import Inverse, invert_damped
from gamformula.solvers.lambdas import Unknowns, automatic, can_hold_extra
from gamformula.solvers.newton import Ascent, curvature, penalised
from gamformula.solvers.problem import THINNING, Control, Problem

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

    @cached_property
    def unknowns(self) -> Unknowns:
        return Unknowns.of(self.like, self.chosen)

    def on_quadratic_model(self, problem: Problem, theta: Floats, local: Evaluation) -> Judged:
        """Judge lambdas as if the information were that at `theta` everywhere."""
        matrix = curvature(problem, local.information)
        inverse, _ = invert_damped(matrix)
        step = inverse @ (local.score - problem.ridge * theta)
        deviance = local.deviance - step @ (2 * local.score - local.information @ step)
        return self._judge(problem, theta + step, float(deviance), matrix, inverse, None)

    def at_the_maximum(self, ascent: Ascent, exact: bool = True) -> Judged:
        """Judge lambdas at the estimate that they give.

        Unless it is `exact`, the gradient takes the information not to change with the estimate.
        """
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
        source, base = (problem, expected) if self.name == "GCV" else (observed, seen)
        matrix = curvature(problem, seen.information)
        hessian = invert_damped(matrix)[0]
        inverse = None
        if base is not seen:
            inverse = invert_damped(curvature(problem, base.information))[0]
        size = abs(float(theta @ (base.information @ theta))) + problem.nobs

        # With very many rows the drift is slight, and a subsample tells it well enough.
        drifts = exact and not problem.likelihood.conventions.quadratic
        if drifts and (few := source.subsample) is not None:
            source, here, scale = few, few.evaluate(theta).information, THINNING
        else:
            here, scale = base.information, 1

        def drift(move: Floats) -> Symmetric:
            length = 1e-5 * np.sqrt(
                size / max(abs(float(move @ (base.information @ move))), 1e-300)
            )
            length = min(length, 0.01)
            moved = source.evaluate(theta + length * move).information
            if len(moved) != problem.size:
                return base.information * 0.0
            return (moved + here * -1.0) * (scale / length)

        deviance = ascent.objective - float(problem.ridge @ theta**2)
        return self._judge(
            problem, theta, deviance, matrix, hessian, drift if drifts else None, inverse
        )

    def _judge(
        self,
        problem: Problem,
        theta: Floats,
        deviance: float,
        matrix: Symmetric,
        hessian: Inverse,
        drift: Drift | None,
        expected: Inverse | None = None,
    ) -> Judged:
        """`hessian` inverts the penalised information, `matrix`; GCV may have an `expected` one."""
        # An exact fit leaves no dispersion to take the logarithm of. None can be better.
        if problem.likelihood.conventions.estimated_dispersion and deviance <= 0:
            count = len(self.unknowns)
            return Judged(-np.inf, lambda: (np.zeros(count), np.eye(count)))
        inverse = expected or hessian
        if self.name == "ML":
            rough = np.flatnonzero(problem.ridge)
            inverse = invert_damped(matrix.select(rough))[0].placed(rough, problem.size)
        local = _Local(problem, theta, deviance, inverse, hessian, self.unknowns, drift)
        judged = self._gcv(local) if self.name == "GCV" else self._marginal(local)
        return judged if np.isfinite(judged.value) else _REFUSED

    def n_flat(self, problem: Problem) -> int:
        """How many coefficients are integrated out under a flat prior."""
        return len(problem.unpenalised) if self.name == "REML" else 0

    def dispersion(self, problem: Problem, misfit: float) -> tuple[float, float]:
        """The dispersion that minimises the criterion, and what it adds to that."""
        if not problem.likelihood.conventions.estimated_dispersion:
            return 1.0, 0.0
        n_flat = problem.gamma * self.n_flat(problem)

        def cost(scale: float) -> float:
            saturated = problem.total(lambda part: part.likelihood.saturated_loglik(scale))
            return float(-2 * saturated - n_flat * np.log(scale))

        scale = misfit / max(self.like.nobs - n_flat, 1)
        if not problem.likelihood.conventions.sum_of_squares:
            for _ in range(6):
                scale = misfit * 2e-4 / (cost(scale * np.exp(1e-4)) - cost(scale * np.exp(-1e-4)))
        return scale, cost(scale) / problem.gamma

    def _marginal(self, at: "_Local") -> Judged:
        ridge = at.problem.ridge
        rough = ridge > 0
        misfit = at.deviance + float(ridge @ at.theta**2)
        scale, cost = self.dispersion(at.problem, misfit)
        scale *= at.problem.gamma
        value = misfit / scale + cost + at.inverse.log_determinant - np.log(ridge[rough]).sum()

        def derivatives() -> Derivatives:
            parts = at.parts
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
        ridge, n, gamma = at.problem.ridge, self.like.nobs, at.problem.gamma
        edf = gamma * (at.problem.size - float(ridge @ at.inverse.diagonal()))
        if at.problem.likelihood.conventions.estimated_dispersion:
            value = n * np.log(at.deviance) - 2 * n * np.log(n - edf)
            by_deviance, by_edf, bends = n / at.deviance, 2 * n / (n - edf), (-1 / n, 0.5 / n)
        else:
            value, by_deviance, by_edf, bends = at.deviance + 2 * edf, 1.0, 2.0, (0.0, 0.0)
        by_edf *= gamma

        def derivatives() -> Derivatives:
            parts, matrix, pull = at.parts, at.inverse.dense(), ridge * at.theta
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
    """A fit at given lambdas. `inverse` is what the criterion reads, and `hessian` moves theta."""

    problem: Problem
    theta: Floats
    deviance: float
    inverse: Inverse
    hessian: Inverse
    unknowns: Unknowns
    drift: Drift | None

    @cached_property
    def parts(self) -> Floats:
        """The derivative of the penalty's diagonal in each log lambda."""
        return self.unknowns.parts(self.problem)

    @cached_property
    def moves(self) -> Floats:
        """That of `theta`."""
        return -(self.hessian @ (self.parts * self.theta).T).T


def with_extra_held(ascent: Ascent) -> Ascent:
    """The same estimate, with any parameters that are sought beside the lambdas taken as known."""
    problem, theta = ascent.problem, ascent.theta
    if can_hold_extra(problem):
        theta, extra = np.split(theta, [problem.design.width])
        problem = problem.with_likelihood(lambda own: own.holding(extra))
    evaluation = (ascent.evaluation if problem is ascent.problem else None) or problem.evaluate(
        theta
    )
    objective = penalised(problem, theta, evaluation)[0]
    return replace(ascent, problem=problem, theta=theta, objective=objective, evaluation=evaluation)


@np.errstate(all="ignore")
def smoothness_curvature(ascent: Ascent, control: Control) -> tuple[Floats, Floats] | None:
    """The derivatives of `ridge` in the log lambdas that REML or ML chose, and its Hessian in them.

    The Hessian is on the scale of a deviance, with the dispersion profiled out.
    """
    criterion = Criterion(control.smoothing, ascent.problem, automatic(ascent.problem))
    if control.smoothing == "GCV" or not len(criterion.unknowns):
        return None
    judged = criterion.at_the_maximum(with_extra_held(ascent), exact=False)
    if not np.isfinite(judged.value):
        return None
    return criterion.unknowns.parts(ascent.problem), judged.derivatives()[1]


@np.errstate(all="ignore")
def reported_score(ascent: Ascent, control: Control, log_volume: float) -> float:
    """The criterion as mgcv reports it: GCV, UBRE, or minus the log marginal likelihood.

    `log_volume` is what other units for the unpenalised coefficients take from the determinant.
    """
    ascent = with_extra_held(ascent)
    problem, theta, n = ascent.problem, ascent.theta, ascent.problem.nobs
    criterion = Criterion(control.smoothing, problem, [])
    value = criterion.at_the_maximum(ascent, exact=False).value
    is_scaled = problem.likelihood.conventions.estimated_dispersion
    if control.smoothing == "GCV":
        return float(n * np.exp(value / n) if is_scaled else value / n - 1)
    # The search drops the constants of the likelihood.
    scale = criterion.dispersion(problem, ascent.objective)[0]
    lacking = -2 * problem.total(lambda part: part.likelihood.loglik(part.at(theta), scale))
    lacking -= (ascent.objective - problem.ridge @ theta**2) / scale
    if is_scaled:
        lacking += 2 * problem.total(lambda part: part.likelihood.saturated_loglik(scale))
    if not np.isfinite(lacking):
        lacking = 0.0
    value += lacking / problem.gamma - criterion.n_flat(problem) * np.log(2 * np.pi / problem.gamma)
    return float(value - (log_volume if control.smoothing == "REML" else 0)) / 2
