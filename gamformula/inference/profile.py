"""Profile the likelihood in any smooth function of the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gamformula.arrays import Floats
from gamformula.errors import GamformulaError
from gamformula.inference.marginal_profile import MarginalProfile, is_marginal
from gamformula.inference.mixed_tests import by_maximum_likelihood
from gamformula.lazy import cached_property
from gamformula.solvers.boundary import along_barrier, has_edge, is_stuck
from gamformula.solvers.constraint import Constraint, Function
from gamformula.solvers.covariance import Covariance, invert_damped
from gamformula.solvers.newton import curvature, maximise
from gamformula.solvers.problem import Control
from gamformula.solvers.solution import Solution
from gamformula.solvers.start import starting_point

# A profile that is still under its cut-off this many steps away has no limit on that side.
FAR = 1e5
# Newton's last correction to a limit is applied unchecked once z is this near its cut-off.
NEAR_CUTOFF = 2e-4
MOST_FAILURES = 8


@dataclass(frozen=True, eq=False)
class _Visit:
    """The best fit at some values of the function. `rise` and `slope` are of scaled deviance."""

    values: Floats
    theta: Floats
    rise: float
    slope: Floats


@dataclass(eq=False)
class Profiler:
    """The rise in scaled, penalised deviance as `function` of the working parameters is moved.

    Lambdas stay as they are. So do the curves of smoothers, which maximise no likelihood; the
    profile is then centred on the estimate and widened to the variance that allows for them.
    A theta that REML chose is profiled about that choice in the same way. Where random effects
    are integrated out, their variances move too, and the likelihood is never the restricted one.
    """

    solution: Solution
    function: Function
    visits: list[_Visit] = field(default_factory=list)
    widening: float = 1.0
    marginal: MarginalProfile | None = None

    def __post_init__(self) -> None:
        given, function = self.solution, self.function
        if given.posed.likelihood.conventions.estimating:
            raise GamformulaError("A profile needs a likelihood, and this fit maximises none.")
        if given.posed.bars and given.posed.likelihood.conventions.correlated:
            raise GamformulaError(
                'With both bars and correlation= there is no profile. Use method="wald", '
                "or bootstrap()."
            )
        if is_marginal(given):
            self.solution = by_maximum_likelihood(given)
            with np.errstate(all="ignore"):
                self.marginal = MarginalProfile(self.solution, function)
            self.visits.append(_Visit(self.estimate, self.marginal.start, 0, 0 * self.estimate))
            return
        if not given.curves and given.ascent.is_maximum:
            return
        with np.errstate(all="ignore"):
            ascent = maximise(given.working, given.theta, Control())
        self.solution = replace(given, ascent=replace(ascent, runaway=given.ascent.runaway))
        values, jacobian = function(given.theta)
        shift = values - function(ascent.theta)[0]
        allowing, fixed = (v.of_combinations(jacobian) for v in (given.spread, given.inverse))
        self.widening = float(np.mean(allowing.diagonal() / fixed.diagonal()))

        def shifted(theta: Floats) -> tuple[Floats, Floats]:
            values, jacobian = function(theta)
            return values + shift, jacobian

        self.function = shifted

    @property
    def _scale(self) -> float:
        return self.solution.dispersion * self.widening

    @cached_property
    def estimate(self) -> Floats:
        """The function at the maximum."""
        return self.function(self.solution.theta)[0]

    @cached_property
    def _is_regular(self) -> bool:
        """Whether the information at the estimate describes the likelihood about it."""
        return self.solution.ascent.runaway is None and not is_stuck(self.solution.ascent)

    @cached_property
    def _moderate(self) -> tuple[Floats, Covariance]:
        """A point where no fitted value is extreme, with its inverse information."""
        if self._is_regular:
            return self.solution.theta, self.solution.inverse
        working = self.solution.working
        theta, evaluation = starting_point(working, *working.first_step())
        return theta, invert_damped(curvature(working, evaluation.information))[0]

    @cached_property
    def spread(self) -> Floats:
        """A natural step in each value of the function: its standard error, if that is sound."""
        jacobian = self.function(self.solution.theta)[1]
        return np.sqrt(self._moderate[1].of_combinations(jacobian).diagonal() * self._scale)

    def _from(self, near: _Visit, values: Floats) -> _Visit | None:
        if self.marginal is not None:
            found = self.marginal.at(values, near.theta)
            return found and _Visit(values, *found)
        solution, constraint = self.solution, Constraint(self.function, values)
        working, best, scale = solution.working, solution.ascent.objective, self._scale
        control = Control(max_iter=None if self._is_regular else 60)
        centre, metric = self._moderate
        ascent = None
        for origin in [near.theta] if self._is_regular else [centre, near.theta]:
            if (start := constraint.project(origin, metric)) is not None:
                nearby = metric if self._is_regular else None
                ascent = maximise(
                    working,
                    start,
                    control,
                    nearby=nearby,
                    constraint=constraint,
                    enough=1e-8 * scale,
                )
                if ascent.converged:
                    break
        if has_edge(working) and (ascent is None or is_stuck(ascent)):
            ascent = along_barrier(working, constraint)
        if ascent is None or not ascent.converged or ascent.slope is None:
            return None
        return _Visit(values, ascent.theta, (ascent.objective - best) / scale, ascent.slope / scale)

    def visit(self, values: Floats, patience: int = 8) -> _Visit | None:
        """Maximise with the function held at `values`, by shorter moves if need be."""
        if not self.visits:
            self.visits.append(_Visit(self.estimate, self.solution.theta, 0, 0 * self.estimate))
        with np.errstate(all="ignore"):
            gaps = (np.array([known.values for known in self.visits]) - values) / self.spread
            near, share = self.visits[int(np.argmin((gaps**2).sum(axis=1)))], 1.0
            for _ in range(patience):
                aim = values if share == 1 else near.values + share * (values - near.values)
                if (found := self._from(near, aim)) is None:
                    share /= 2
                    continue
                self.visits.append(found)
                if share == 1:
                    return found
                near, share = found, 1.0
        return None

    @np.errstate(all="ignore")
    def rises(self, points: Floats) -> Floats:
        """The rise at each row of `points`; NaN where no valid fit has those values."""
        rises = np.full(len(points), np.nan)
        for row in (((points - self.estimate) / self.spread) ** 2).sum(axis=1).argsort():
            if (found := self.visit(points[row], patience=20)) is not None:
                rises[row] = max(found.rise, 0)
        return rises

    def grid(self, reach: float, size: int) -> Floats:
        """Values about the estimate, out to where z is `reach` or the profile has levelled off."""
        centre, unit = float(self.estimate[0]), float(self.spread[0])
        limits = [(side, self.limit(side, reach)) for side in (-1, 1)]
        low, high = (
            end if np.isfinite(end) else centre + 3 * side * reach * unit for side, end in limits
        )
        half = size // 2 + 1
        return np.concatenate(
            [np.linspace(low, centre, half)[:-1], np.linspace(centre, high, half)]
        )

    def joint_grid(self, margins: Sequence["Profiler"], reach: float, size: int) -> Floats:
        """Points for a pair, sheared along their correlation so that a narrow ridge is covered."""
        first, second = (margin.grid(reach, size) for margin in margins)
        matrix = self._moderate[1].of_combinations(self.function(self.solution.theta)[1])
        correlation = matrix[0, 1] / np.sqrt(matrix[0, 0] * matrix[1, 1])
        steps = np.linspace(-1, 1, size)
        across = 1.5 * np.sqrt(max(1 - correlation**2, 1e-12))
        sheared = correlation * steps[:, None] + across * steps
        beyond = (sheared - sheared.clip(-1, 1)) * (second[-1] - second[0]) / 2
        return np.column_stack(
            [first.repeat(size), (np.interp(sheared, steps, second) + beyond).ravel()]
        )

    @np.errstate(all="ignore")
    def limit(self, side: int, cutoff: float) -> float:
        """Where the root of the rise reaches `cutoff`, below (-1) or above (1) the estimate."""
        centre, unit = float(self.estimate[0]), float(self.spread[0])
        if not 0 < unit < np.inf:
            return centre if unit == 0 else np.nan
        far = FAR * unit if self._is_regular else 30 * (abs(centre) + 10 * unit)
        bounded = has_edge(self.solution.working)
        moderate = side * (float(self.function(self._moderate[0])[0][0]) - centre)
        inside, outside, reached, flat, failures = 0.0, np.inf, False, True, 0
        distance = max(cutoff * unit, moderate)
        for _ in range(100):
            found = self.visit(np.array([centre + side * distance]), 1 if bounded else 3)
            proposal = np.nan
            if found is None:
                outside, failures = distance, failures + (not bounded)
            else:
                z = np.sqrt(max(found.rise, 0))
                if z > 0 and (slope := side * float(found.slope[0]) / (2 * z)) > 0:
                    proposal = distance + (cutoff - z) / slope
                    if abs(z - cutoff) < NEAR_CUTOFF:
                        return centre + side * proposal
                if z < cutoff:
                    inside, flat = distance, z < 0.01
                else:
                    outside, reached = distance, True
            # An infinite estimate leaves a profile flat until the arithmetic overflows.
            overflows = found is None and flat and not reached and inside > max(moderate, 0)
            if inside > far or (overflows and self.solution.ascent.runaway is not None):
                return side * np.inf
            if failures > MOST_FAILURES:
                break
            if outside - inside < 1e-9 * (unit + inside):
                # The profile ends at the edge of the parameter space, or the refits are wrong.
                return centre + side * inside if bounded else np.nan
            ceiling = 2 * inside + unit if outside == np.inf else outside
            if not inside < proposal < ceiling:
                proposal = ceiling if outside == np.inf else (inside + outside) / 2
            distance = proposal
        return np.nan

    @property
    def found_better(self) -> bool:
        """Whether some point of the profile beats the estimate."""
        return any(known.rise < -1e-3 for known in self.visits)
