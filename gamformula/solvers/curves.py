"""The nonlinear part of a smooth with no basis: how it is smoothed, and how uncertain it is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.blocks import TableBlock, sum_by
from gamformula.design.matrix import Design, row_chunks
from gamformula.design.smooth_columns import naming
from gamformula.errors import GamformulaError
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import Working
from gamformula.smooths.mesh import Draped, Mesh, Tabulated, cells
from gamformula.smooths.scatterplot import Apply, Scatterplot, impulses, prepare
from gamformula.solvers.covariance import Covariance, invert_damped
from gamformula.solvers.problem import Problem, SmootherTerm
from gamformula.solvers.solution import Solution

# Impulses for each degree of freedom and variable: with ten, a variance is short by about 1%.
IMPULSES_PER_DF = 10
FEWEST_IMPULSES, MOST_IMPULSES, IMPULSES_WITHOUT_TRACE = 40, 1500, 250
# A direction that the smoother keeps less of than this, beside its best, is left out of tests.
FAINT = 0.05


@dataclass(frozen=True, eq=False)
class FittedCurve:
    """A curve that sums to zero over the fitted rows and holds no straight line.

    Attributes
    ----------
    shape, errors
        The curve, and curves whose sum, with independent standard normal weights, is its error.
    coefficients, covariance, penalty
        The smooth as a penalised term, for tests: its linear part, and then the directions that
        the smoother keeps, with the ridge that would shrink each as much.
    """

    label: str
    edf: float
    shape: Tabulated | Draped
    errors: Tabulated | Draped
    coefficients: Floats
    covariance: Floats
    penalty: Floats

    def predict(self, inputs: Floats) -> Floats:
        return np.asarray(self.shape(inputs)[0])

    def root(self, inputs: Floats) -> Floats:
        """R, shape (k, rows), such that R'R is the values' covariance at unit dispersion."""
        return self.errors(inputs)

    def variance(self, inputs: Floats) -> Floats:
        chunks = row_chunks(inputs.shape[1])
        return np.concatenate([(self.root(inputs[:, rows]) ** 2).sum(axis=0) for rows in chunks])


@dataclass(eq=False)
class Component:
    """A smoother, ready for the rows of its term, and its latest curve: `values` on its mesh."""

    term: SmootherTerm
    plot: Scatterplot
    values: Floats

    @classmethod
    def of(cls, term: SmootherTerm) -> "Component":
        with naming(term.label):
            if (np.ptp(term.inputs, axis=1) == 0).any():
                raise GamformulaError("a variable is constant over the rows that carry weight.")
            plot = prepare(term.smoother, term.inputs)
        return cls(term, plot, np.zeros(plot.mesh.size))

    @cached_property
    def share(self) -> Floats:
        """The share of the rows at each point."""
        n_rows = self.term.inputs.shape[1]
        return self.plot.mesh.to_points(np.full(n_rows, 1 / n_rows))

    def rows(self, values: Floats | None = None) -> Floats:
        """Read its own curve, or another, off at the rows."""
        return self.plot.mesh.to_rows(self.values if values is None else values)

    def centred(self, values: Floats) -> Floats:
        """Make a curve sum to zero over the rows."""
        return values - self.share @ values


class Lines:
    """The straight lines in a component's variables, orthonormal under some weights."""

    def __init__(self, component: Component, weights: Floats) -> None:
        x, points = component.term.inputs, component.plot.mesh.points
        self.component, self.weights = component, weights
        self.at_rows = np.vstack([np.ones(x.shape[1]), x - x[:, :1]])
        self.at_points = np.vstack([np.ones(points.shape[1]), points - x[:, :1]])
        for j, (line, same) in enumerate(zip(self.at_rows, self.at_points, strict=True)):
            shared = self.at_rows[:j] @ (weights * line)
            line -= shared @ self.at_rows[:j]
            same -= shared @ self.at_points[:j]
            size = np.sqrt(weights @ line**2) or np.inf
            line /= size
            same /= size

    def through(self, y: Floats) -> Floats:
        """The least squares line through a value for each row, at the points."""
        return self.at_rows @ (self.weights * y) @ self.at_points

    def residuals(self, y: Floats) -> Floats:
        """What that line leaves, at the rows."""
        return y - self.at_rows @ (self.weights * y) @ self.at_rows

    def remainder(self, apply: Apply, y: Floats) -> Floats:
        """Smooth what a line leaves of `y`, and keep what a line leaves of that."""
        values = apply(self.residuals(y))
        return values - self.through(self.component.rows(values))


def working_response(working: Working) -> tuple[Floats, Floats]:
    """Give the working residuals and their weights, which are kept above zero."""
    weights = np.maximum(working.weight, 1e-10 * working.weight.mean() + 1e-300)
    return working.score / weights, weights


@dataclass(frozen=True, eq=False)
class _Sketch:
    """A smoother as seen through its answers to impulses, with the other terms held fixed."""

    edf: float
    mesh: Mesh
    errors: Floats
    directions: TableBlock
    gains: Floats
    coefficients: Floats


def _sketch(component: Component, residuals: Floats, weights: Floats, share: Floats) -> _Sketch:
    """`share` is that of the fitted rows at each point, over which the curve is centred."""
    if (condensed := component.plot.condensed()) is not None:
        plot, nearest = condensed
        at = plot.mesh.index[0]
        term = replace(component.term, inputs=plot.mesh.points[:, at])
        totals = component.plot.mesh.to_points(weights)[at]
        found = _sketch(Component(term, plot, component.values), np.zeros(len(at)), totals, share)
        directions = replace(found.directions, codes=found.directions.codes[nearest])
        return replace(found, directions=directions)
    x, lines = component.term.inputs, Lines(component, weights)
    smoother = component.plot.weighted(weights)
    curve, apply, trace = component.rows(), smoother.apply, smoother.trace()
    if smoother.holding is not None:
        apply = smoother.holding(lines.residuals(curve + residuals))
    count = IMPULSES_WITHOUT_TRACE
    if trace is not None:
        count = int(np.clip(IMPULSES_PER_DF * trace * len(x) ** 2, FEWEST_IMPULSES, MOST_IMPULSES))
    codes = cells(x, max(2 * count, 400 * len(x) ** 2))
    size = int(codes.max()) + 1
    root = np.sqrt(sum_by(codes, weights, size))
    thin, chosen = component.plot.mesh.thinned(max(2 * count, 400))
    errors, answers, edf = [], [], 0.0
    for impulse in impulses(x, weights, count):
        answer = lines.remainder(apply, impulse)
        errors.append(answer[chosen] - share @ answer)
        weighted = weights * component.rows(answer)
        answers.append(sum_by(codes, weighted, size) / root)
        edf += float(weighted @ impulse)
    if trace is not None:
        edf = trace - sum(weights * line @ component.rows(apply(line)) for line in lines.at_rows)
    _, gains, turn = np.linalg.svd(answers, full_matrices=False)
    kept = gains >= FAINT * gains[0]
    bounded = np.clip(gains[kept], 1e-10, 0.999)
    own = turn[kept] @ (sum_by(codes, weights * lines.residuals(curve), size) / root)
    own *= bounded / np.maximum(gains[kept], 1e-10)
    directions = TableBlock(codes=codes, table=np.ascontiguousarray((turn[kept] / root).T))
    return _Sketch(max(edf, 0.0), thin, _condensed(np.array(errors)), directions, bounded, own)


def _condensed(root: Floats) -> Floats:
    """Rotate the rows of a root, and keep those that give 99.9% of the variance at every point."""
    rotated = np.linalg.eigh(root @ root.T)[1][:, ::-1].T @ root
    sums = (rotated**2).cumsum(axis=0)
    return np.asarray(rotated[: 1 + (sums >= 0.999 * sums[-1]).all(axis=1).argmax()])


def describe(
    solution: Solution, working: Problem, components: Sequence[Component]
) -> tuple[tuple[FittedCurve, ...], Covariance]:
    """Give the curves with their uncertainty, and the covariance of theta that allows for them.

    `working` is the solution's working problem on the rows of the components. A smoother that
    adapts to the response would flatter it, so its tests are those of one that does not.
    """
    residuals, weights = working_response(working.likelihood.working(working.at(solution.theta)))
    curves, inverse = _described(solution, working, components, residuals, weights)
    plain = list(components)
    for j, one in enumerate(components):
        if (plot := one.plot.unadapted()) is not None:
            apply = plot.weighted(weights).apply
            values = Lines(one, weights).remainder(apply, one.rows() + residuals)
            plain[j] = Component(one.term, plot, values)
    if plain == list(components):
        return curves, inverse
    tested = _described(solution, working, plain, residuals, weights)[0]
    return tuple(
        ours if a is b else replace(other, edf=ours.edf, shape=ours.shape, errors=ours.errors)
        for a, b, ours, other in zip(components, plain, curves, tested, strict=True)
    ), inverse


def with_bias(
    curve: FittedCurve, term: SmootherTerm, working: Working, scale: float
) -> FittedCurve:
    """Count the curve's bias, in units of `scale`, among its errors.

    The bias is estimated by Tukey's twicing: the smooth of the residuals.
    """
    component, (residuals, weights) = Component.of(term), working_response(working)
    plot = component.plot.holding(curve.predict(term.inputs) + residuals, weights)
    bias = Lines(component, weights).remainder(plot.weighted(weights).apply, residuals)
    thin, chosen = plot.mesh.thinned(max(int(2 * IMPULSES_PER_DF * curve.edf), 400))
    errors = np.vstack([curve.root(thin.points), component.centred(bias)[chosen] / scale])
    return replace(curve, errors=thin.interpolant(errors))


def _described(
    solution: Solution,
    working: Problem,
    components: Sequence[Component],
    residuals: Floats,
    weights: Floats,
) -> tuple[tuple[FittedCurve, ...], Covariance]:
    """Stand in for each smoother by penalised columns that shrink as it does (Hastie 1996)."""
    design, sketches, places = working.design, [], []
    for component in components:
        with naming(component.term.label):
            sketches.append(_sketch(component, residuals, weights, component.share))
        places.append(design.width + np.arange(sketches[-1].directions.width))
        coded = (*design.coded, (places[-1], sketches[-1].directions))
        design = Design(design.values, design.positions, coded)
    ridges = [1 / sketch.gains - 1 for sketch in sketches]
    width, added = working.design.width, np.concatenate(places)
    theta = np.insert(solution.theta, width, np.zeros(len(added)))
    information = replace(working, design=design).evaluate(theta).information
    ridge = np.insert(working.ridge, width, np.concatenate(ridges))
    joint = invert_damped(information.plus_diagonal(ridge))[0]
    inverse = joint.select(np.delete(np.arange(len(theta)), added))
    outer = solution.coordinates.outer(inverse.factor())
    curves = []
    for component, sketch, place, penalty in zip(components, sketches, places, ridges, strict=True):
        columns = component.term.columns[~solution.aliased[component.term.columns]]
        root = np.vstack([outer[columns], joint.factor()[place]])
        # Other terms, and sets or risk sets, leave less information than the weights suggest.
        inflation = joint.select(place).diagonal().sum() / sketch.gains.sum()
        curves.append(
            FittedCurve(
                component.term.label,
                sketch.edf,
                component.plot.mesh.interpolant(component.values[None]),
                sketch.mesh.interpolant(np.sqrt(inflation) * sketch.errors),
                np.concatenate([solution.params[columns], sketch.coefficients]),
                root @ root.T,
                np.concatenate([np.zeros(len(columns)), penalty]),
            )
        )
    return tuple(curves), inverse
