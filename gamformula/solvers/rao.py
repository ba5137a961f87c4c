"""Rao's score statistics for the functions that could join a model, with no refit.

For a new column b the statistic is U**2 / V: U is b's score, and V its information less the part
that the model's columns explain. Where rows are independent, both are sums over the rows beyond a
knot, so running sums give them at every position.

Where rows are compared with each other, or a hazard changes with time, the running sums still give
U, but V only for the diagonal of the information. Its ratio to the true V changes slowly with the
knot: it is found at a few positions and interpolated. The best position is then tested exactly.
"""

from collections.abc import Iterator, Sequence
from typing import Protocol, cast

import numpy as np

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.symmetric import Symmetric
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import Point
from gamformula.smooths.grids import evenly_picked
from gamformula.solvers.covariance import Covariance, invert_damped
from gamformula.solvers.newton import curvature
from gamformula.solvers.spline_model import SplineModel, hinges_of, widened
from gamformula.solvers.spline_space import Cubic, Function, Knotted

# A difference that is a smaller share than this of its terms has too few digits left.
CANCELLED = 1e-9
# A function is aliased if the model leaves less than this share of its sum of squares.
ALIASED = 1e-13
# Close knots of a cubic spline leave far less, and still span a space that `ns` fits well.
ALIASED_CUBIC = 1e-23
CALIBRATED_POSITIONS = 12
RECOVERED_POSITIONS = 60
BATCH_COLUMNS = 24

Moments = tuple[Floats, Floats]
"""A function's U, shape (k,), and its V, shape (k, k), which is NaN if it is aliased."""


class Timed(Protocol):
    """A likelihood whose linear predictor may change with time."""

    def time_knot_sums(
        self, at: Point, knots: Floats, covariates: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """For covariates times each (knot - t)+: scores, information, and that with the design."""


def _statistic(score: Floats, variance: Floats) -> float:
    if np.isnan(variance).any():
        return np.nan
    if len(score) == 1:
        return float(score[0] ** 2 / variance[0, 0])
    return float(score @ np.linalg.solve(variance, score))


def _exceeds(variance: Floats, least: Floats) -> bool:
    """Whether every combination of some columns keeps more variance than `least` allows it."""
    if len(least) == 1:
        return bool(variance[0, 0] > least[0] > 0)
    scaled = variance / np.sqrt(np.outer(least, least))
    return bool(np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled)[0] > 1)


class Rao:
    """Score tests from one fitted model, at unit dispersion."""

    def __init__(self, model: SplineModel) -> None:
        self.model, self.space, self.problem = model, model.space, model.ascent.problem
        problem, theta = self.problem, model.ascent.theta
        self.independent = problem.likelihood.is_rowwise
        working = problem.likelihood.working(problem.at(theta))
        self.scores, self.weights = working.score, working.weight
        timed = [column for at, _ in problem.design.time_blocks for column in at]
        fixed = np.delete(np.arange(problem.design.width), timed)
        columns, ridge = problem.design.select(fixed).dense().T, problem.ridge[fixed]
        pull = ridge * theta[fixed]
        if problem.likelihood.conventions.absorbs_constant:
            columns = np.concatenate([columns, np.ones((1, len(self.scores)))])
            ridge, pull = np.append(ridge, 0), np.append(pull, 0)
        self.columns, self.ridge = columns, ridge
        # One array, a row for each row, so that a single product gives every sum that V and U need.
        self.summands = np.empty((len(self.scores), len(columns) + 1))
        self.summands[:, :-1], self.summands[:, -1] = (columns * self.weights).T, self.scores
        sums = columns @ self.summands
        self.whitening = invert_damped(Symmetric(sums[:, :-1] + np.diag(ridge)))[0].factor()
        self.unspent = (sums[:, -1] - pull) @ self.whitening

    @cached_property
    def _inverse(self) -> Covariance:
        """The inverse information at the estimate itself: the solver's is a last small step off."""
        information = self.problem.evaluate(self.model.ascent.theta).information
        return invert_damped(curvature(self.problem, information))[0]

    def _adjusted(self, sums: Floats) -> tuple[Floats, Floats]:
        """From products with `summands`: U, and the root of what the model explains of V."""
        explained = sums[:, :-1] @ self.whitening
        return sums[:, -1] - explained @ self.unspent, explained

    def _least(self, function: Function) -> float:
        variables = self.space.variables
        cubic = any(k is not None and isinstance(variables[n], Cubic) for n, k in function)
        return ALIASED_CUBIC if cubic else ALIASED

    def _batches(self, functions: Sequence[Function]) -> Iterator[list[tuple[Function, slice]]]:
        batch: list[tuple[Function, slice]] = []
        for function in functions:
            first = batch[-1][1].stop if batch else 0
            batch.append((function, slice(first, first + self.space.width(function))))
            if batch[-1][1].stop >= BATCH_COLUMNS:
                yield batch
                batch = []
        if batch:
            yield batch

    def _by_rows(self, batch: list[tuple[Function, slice]]) -> Iterator[Moments]:
        columns = np.concatenate([self.space.columns(function) for function, _ in batch])
        scores, explained = self._adjusted(columns @ self.summands)
        for function, at in batch:
            own, score = columns[at], scores[at]
            whole = (own * self.weights) @ own.T
            variance = whole - explained[at] @ explained[at].T
            if not _exceeds(variance, CANCELLED * whole.diagonal()):
                slopes = explained[at] @ self.whitening.T
                left = own - slopes @ self.columns
                variance = (left * self.weights) @ left.T + (slopes * self.ridge) @ slopes.T
                if not _exceeds(variance, self._least(function) * whole.diagonal()):
                    variance *= np.nan
            yield score, variance

    def _by_bordering(self, batch: list[tuple[Function, slice]]) -> Iterator[Moments]:
        """Read U and V from the likelihood of the larger model, at this estimate."""
        problem, model, space = self.problem, self.model, self.space
        fixed = [space.columns(f) for f, _ in batch if space.time_knot(f) is None]
        columns = np.concatenate([self.columns[:0], *fixed])
        left = model.residual(columns)[0]
        larger = widened(problem, left, hinges_of(space, [function for function, _ in batch]))
        new = np.arange(problem.design.width, larger.design.width)
        old = np.delete(np.arange(larger.size), new)
        theta = np.zeros(larger.size)
        theta[old] = model.ascent.theta
        found = larger.evaluate(theta)
        information = found.information.dense()
        size = (information.diagonal() if found.magnitude is None else found.magnitude)[new]
        slopes = self._inverse @ information[np.ix_(old, new)]
        scores = found.score[new] - (found.score[old] - problem.ridge * theta[old]) @ slopes
        variances = information[np.ix_(new, new)] - information[np.ix_(new, old)] @ slopes
        shares = np.ones(len(new))
        shares[: len(left)] = (left**2).sum(axis=1) / (columns**2).sum(axis=1)
        for function, at in batch:
            sound = shares[at].min() > self._least(function)
            sound = sound and _exceeds(variances[at, at], 10 * CANCELLED * size[at])
            yield scores[at], variances[at, at] * (1 if sound else np.nan)

    def _moments(self, functions: Sequence[Function]) -> list[Moments]:
        """U and V of each function. Those that change with time must come last."""
        compute = self._by_rows if self.independent else self._by_bordering
        return [moments for batch in self._batches(functions) for moments in compute(batch)]

    def of_functions(self, functions: Sequence[Function]) -> dict[Function, float]:
        """The exact statistic for adding each function alone; NaN where it is aliased."""
        ordered = sorted(functions, key=lambda function: self.space.time_knot(function) is not None)
        return {f: _statistic(*m) for f, m in zip(ordered, self._moments(ordered), strict=True)}

    def _variances(self, number: int, knots: Floats) -> Floats:
        functions = [((number, knot),) for knot in knots.tolist()]
        return np.array([variance[0, 0] for _, variance in self._moments(functions)])

    def _summed(self, variable: Knotted) -> tuple[Floats, Floats, Floats, Floats]:
        """U, V, the first term of V, and the root of the second, at every position."""
        scores, explained = self._adjusted(variable.products(self.summands))
        whole = variable.squares(self.weights)
        return scores, whole - np.einsum("ij,ij->i", explained, explained), whole, explained

    def of_knots(self, number: int, wanted: Flags) -> Floats:
        """The statistic for a knot at each of a variable's positions; NaN where not `wanted`."""
        variable = cast(Knotted, self.space.variables[number])
        positions = variable.positions
        if variable is self.space.time:
            return np.where(wanted, self.of_time_knots(())[0], np.nan)
        scores, variances, whole, _ = self._summed(variable)
        sound = wanted & (variances > CANCELLED * whole)
        variances[~sound] = np.nan
        if not self.independent and sound.any():
            some = evenly_picked(np.flatnonzero(sound), CALIBRATED_POSITIONS)
            ratios = self._variances(number, positions[some]) / variances[some]
            known = np.isfinite(ratios)
            if known.any():
                variances *= np.interp(np.arange(len(positions)), some[known], ratios[known])
        lost = evenly_picked(np.flatnonzero(wanted & ~sound), RECOVERED_POSITIONS)
        variances[lost] = self._variances(number, positions[lost])
        return scores**2 / variances

    def of_time_knots(self, partners: Sequence[int]) -> tuple[Floats, Floats]:
        """The statistic at each position in time, and the most that a product would then add.

        `partners` are variables of one column that may multiply the knot's function.
        """
        likelihood, solution = cast(Timed, self.problem.likelihood), self.model.solution
        lines = (self.space.columns(((number, None),)) for number in partners)
        covariates = np.vstack([np.ones(len(self.scores)), *lines])
        positions = cast(Knotted, self.space.time).positions
        scores, whole, mixed = likelihood.time_knot_sums(solution.at, positions, covariates)
        variances = whole - mixed @ self._inverse.dense() @ mixed.transpose(0, 2, 1)
        own, least = variances.diagonal(0, 1, 2), CANCELLED * whole.diagonal(0, 1, 2)
        slopes = variances[:, 0] / own[:, :1]
        left = own - slopes * variances[:, 0]
        gains = (scores - slopes * scores[:, :1]) ** 2 / left
        more = np.max(gains, axis=1, where=left > least, initial=0)
        return np.where(own > least, scores**2 / own, np.nan)[:, 0], more

    def of_first_knot(self, number: int) -> float:
        """The largest statistic for a knot of an absent variable, were its line in the model."""
        variable = cast(Knotted, self.space.variables[number])
        scores, variances, whole, explained = self._summed(variable)
        line = self.space.columns(((number, None),))
        (line_score,), (line_explained,) = self._adjusted(line @ self.summands)
        weighted = line[0] * self.weights
        line_variance = weighted @ line[0] - line_explained @ line_explained
        shared = variable.products(weighted[:, None])[:, 0] - explained @ line_explained
        scores -= shared * line_score / line_variance
        variances -= shared**2 / line_variance
        return float(np.max(scores**2 / variances, where=variances > CANCELLED * whole, initial=0))

    @cached_property
    def _lines(self) -> tuple[Integers, Floats]:
        """The variables that have one column, and those columns, centred."""
        space = self.space
        numbers = [n for n, v in enumerate(space.variables) if v.has_line and len(v.columns) == 1]
        lines = [space.columns(((number, None),)) for number in numbers]
        return np.array(numbers, dtype=np.intp), np.concatenate([self.columns[:0], *lines])

    def _of_products(self, own: Floats, lines: Floats) -> Floats:
        return ((own * self.scores) @ lines.T) ** 2 / ((own**2 * self.weights) @ (lines**2).T)

    def of_first_products(self, absent: Sequence[int]) -> dict[tuple[int, int], float]:
        """Rough statistics, on the low side, for products of absent variables with any other."""
        numbers, lines = self._lines
        rows = np.isin(numbers, absent)
        found = self._of_products(lines[rows], lines)
        return {
            (first, second): value
            for first, row in zip(numbers[rows].tolist(), found.tolist(), strict=True)
            for second, value in zip(numbers.tolist(), row, strict=True)
            if (min(first, second), max(first, second)) in self.space.pairs
        }
