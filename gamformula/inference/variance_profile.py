"""Profile the likelihood in a standard deviation or a correlation of random effects."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from gamformula.arrays import Floats
from gamformula.solvers.mixed.quasi_newton import Search
from gamformula.solvers.solution import Solution

TOLERANCE = 1e-9
# A profile that is still under its cut-off after this many doublings of its step has no limit.
DOUBLINGS = 25


@dataclass(frozen=True)
class Component:
    """One or two `effects` of the bar numbered `term`: their standard deviation or correlation.

    With no effects, it is the residual standard deviation.
    """

    term: int = 0
    effects: tuple[int, ...] = ()


class VarianceProfile:
    """The rise in deviance of a maximum-likelihood solution as one component is moved.

    The component's term takes a triangular factor, turned so that its first entries belong to the
    effects in question. The component is then one parameter, and the others are free.
    """

    found_better = False

    def __init__(self, solution: Solution, component: Component) -> None:
        assert solution.variances is not None
        best, self.term = solution.variances.optimum, component.term
        self.surface, self.shape, self.kind = best.surface, best.shape, len(component.effects)
        self.has_dispersion = solution.posed.likelihood.conventions.has_residual_variance
        rest = best.rest
        if self.has_dispersion and not len(rest):
            rest = np.array([np.log(solution.dispersion)])
        self.least = self.surface.value(best.factors, rest)
        self.span, k = self.shape.spans[self.term], self.shape.sizes[self.term]
        rows = solution.variances.standardisers[self.term][list(component.effects)]
        self.turn: Floats
        self.rows: Floats
        self.turn, self.rows = np.linalg.qr(rows.T, "complete") if len(rows) else (np.eye(k), rows)
        self.lower = np.tril_indices(k)

        factor, inside = best.factors[self.term], self.shape.inside(best.factors)
        own = rows @ factor * np.sqrt(solution.dispersion)
        sizes = np.linalg.norm(own, axis=1)
        if self.kind == 2:
            self.centre = float(np.clip(own[0] @ own[1] / (sizes.prod() or np.nan), -1, 1))
        else:
            self.centre = float(sizes[0] if self.kind else np.sqrt(solution.dispersion))
        self.estimate = np.array([self.centre])
        self.start = self.shape.pack(inside, rest)
        scale = block_diag(self.shape.scale(inside), self.surface.scale(inside, rest))
        self.step = float(np.abs(scale[self.span, self.span]).max())
        scale[self.span, self.span] = np.eye(len(self.lower[0])) * self.step
        self.start[self.span] = self._own_parameters(inside[self.term])
        held = [len(scale) - 1, self.span.start, self.span.start + 2][self.kind]
        self.scale = np.delete(scale, held, axis=1)
        self.scale[held] = 0
        self.visits: list[tuple[float, Floats]] = []
        if self.kind == 1:
            self.step *= abs(float(self.rows[0, 0])) * np.sqrt(solution.dispersion)
        else:
            self.step = 0.2 if self.kind else self.centre / np.sqrt(solution.posed.nobs)

    def _own_parameters(self, factor: Floats) -> Floats:
        turned = self.turn.T @ factor
        triangle = np.linalg.cholesky(turned @ turned.T)
        own: Floats = triangle[self.lower]
        if self.kind == 2:
            second = self.rows[:, 1] @ triangle / np.linalg.norm(self.rows[:, 1])
            own[:2] = np.sqrt([own[0], np.linalg.norm(second)])
        return own

    def _point(self, x: Floats, value: float) -> tuple[list[Floats], Floats]:
        """The factors and other parameters, with the component at this value."""
        (factors, rest), own = self.shape.unpack(x), x[self.span].copy()
        if self.kind == 0:
            rest = np.append(rest[:-1], 2 * np.log(value))
        elif self.kind == 1:
            sigma = np.exp(rest[-1] / 2) if self.has_dispersion else 1.0
            own[0] = value / (sigma * abs(self.rows[0, 0]))
        else:
            # Squares keep the two standard deviations positive, and so the sign of the correlation.
            along, across = self.rows[:2, 1] / np.linalg.norm(self.rows[:, 1])
            first, second = own[:2] ** 2
            shared = np.sign(self.rows[0, 0]) * second * value - along * first
            own[:3] = first, shared / across, second * np.sqrt(1 - value**2) / across
        triangle = np.zeros(self.turn.shape)
        triangle[self.lower] = own
        factors[self.term] = self.turn @ triangle
        return factors, rest

    def _evaluate(self, x: Floats, value: float) -> tuple[float, Floats]:
        judged = self.surface.judge(*self._point(x, value))
        gradient = self.shape.pack(judged.by_factor, judged.by_rest)
        gradient[self.span] = 0
        places = [*range(self.span.start, self.span.stop)]
        for place in [*places, len(x) - 1] if self.has_dispersion else places:
            step = 1e-6 * np.eye(1, len(x), place)[0]
            up, down = (self._point(x + side * step, value)[0][self.term] for side in (1, -1))
            gradient[place] += np.vdot(judged.by_factor[self.term], up - down) / 2e-6
        return judged.value, gradient

    @np.errstate(all="ignore")
    def rise(self, value: float) -> float:
        """The least rise with the component at this value; NaN if the model is not defined."""
        start = self.start
        if self.visits:
            # Part of the way back to the start, which is off every stationary boundary.
            start = 0.1 * start + 0.9 * min(self.visits, key=lambda at: abs(at[0] - value))[1]
        search = Search(lambda x: self._evaluate(x, value), start, TOLERANCE)
        if not np.isfinite(search.value):
            return np.nan
        if self.scale.size:
            search.descend(self.scale, 200)
        self.visits.append((value, search.x))
        self.found_better |= search.value < self.least - 1e-3
        return max(search.value - self.least, 0.0)

    def rises(self, points: Floats) -> Floats:
        """The rise at each row of `points`; NaN outside the component's range."""
        values, rises = points[:, 0], np.full(len(points), np.nan)
        valid = [values > 0, values >= 0, np.abs(values) <= 1][self.kind]
        for row in np.abs(values - self.centre).argsort():
            rises[row] = self.rise(float(values[row])) if valid[row] else np.nan
        return rises

    def grid(self, reach: float, size: int) -> Floats:
        """Values about the estimate, out to where z is `reach` or the range ends."""
        low, high = (self.limit(side, reach) for side in (-1, 1))
        high = min(high, self.centre + 100 * self.step)
        centre = 0.0 if np.isnan(self.centre) else self.centre
        return np.union1d(*(np.linspace(centre, end, size // 2 + 1) for end in (low, high)))

    def limit(self, side: int, cutoff: float) -> float:
        """Where the root of the rise reaches `cutoff`, below (-1) or above (1) the estimate."""
        from scipy.optimize import brentq

        if np.isnan(self.centre):
            # A correlation with an effect that does not vary is as likely to be anything.
            return float(side)
        end = float(side) if self.kind == 2 else np.inf if side > 0 else 0.0
        known = {self.centre: -cutoff}

        def gap(value: float) -> float:
            if value not in known:
                known[value] = float(np.sqrt(self.rise(value))) - cutoff
            return known[value]

        inside = self.centre
        for doubling in range(DOUBLINGS):
            trial = self.centre + side * cutoff * self.step * 2**doubling
            if side * (trial - end) >= 0:
                trial = end if self.kind else inside / 2
            if np.isnan(gap(trial)):
                return np.nan
            if gap(trial) >= 0:
                return float(brentq(gap, inside, trial, xtol=1e-5 * self.step))
            if (inside := trial) == end:
                break
        return end
