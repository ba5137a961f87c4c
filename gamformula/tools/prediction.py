"""The one prediction: values for some rows, with their derivatives in the parameters.

Standard errors, limits, averages and contrasts all come from here, whatever the model and scale.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from gamformula.arrays import Flags, Floats, Integers, Rows
from gamformula.design.blocks import sum_by
from gamformula.design.matrix import Design
from gamformula.design.recipe import NewRows
from gamformula.design.term import Term
from gamformula.errors import GamformulaError
from gamformula.fitting.model import FittedModel
from gamformula.fitting.scales import (
    EXPONENTIAL,
    IDENTITY,
    Measure,
    Scale,
    Transform,
    one_predictor,
)
from gamformula.inference.tails import cutoffs
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import Point
from gamformula.solvers.covariance import Covariance
from gamformula.solvers.solution import Curve
from gamformula.tools.intervals import check_profile, limits_of
from gamformula.tools.new_rows import column_means
from gamformula.tools.quantities import Quantity
from gamformula.tools.random_effects import effect_factors

# Each fitted curve of a local smoother, with the inputs at which it is read.
Curves = Sequence[tuple[Curve, Floats]]


@dataclass(frozen=True, eq=False)
class Prediction:
    """`transform(measure(eta))` for each row.

    Attributes
    ----------
    eta
        A linear predictor, or any value whose limits are symmetric.
    design, centre, columns
        Its derivatives are `design - centre`, in the parameters at `columns` or else the first.
    curves, other_variance
        What else makes it uncertain, taken as independent of the parameters.
    exact
        If it is a measure of several linear predictors, made linear: those, with the measure.
    """

    model: FittedModel
    eta: Floats
    design: Design
    transform: Transform = IDENTITY
    measure: Measure | None = None
    centre: Floats | None = None
    columns: Integers | None = None
    curves: Curves = ()
    other_variance: Floats | float = 0.0
    new_groups: Floats | float = 0.0
    exact: "Prediction | None" = None

    @cached_property
    def _measured(self) -> tuple[Floats, Floats, Floats]:
        """The values before the transform, and their derivatives in eta and extra parameters."""
        if self.measure is None:
            return self.eta, np.ones(len(self.eta)), np.empty((len(self.eta), 0))
        return self.measure(self.eta, self.model.extra, slice(None))

    @cached_property
    def _error(self) -> Floats:
        covariance, (_, in_eta, in_extra) = self.model.covariance, self._measured
        if self.columns is not None:
            covariance = covariance.select(self.columns)
        variance = joint_variance(covariance, self.design, in_eta, in_extra, self.centre)
        for curve, inputs in self.curves:
            variance += in_eta**2 * self.model.dispersion * curve.variance(inputs)
        return np.sqrt(variance + self.other_variance + in_eta**2 * self.new_groups)

    @property
    def values(self) -> Floats:
        return self.transform.function(self._measured[0])

    @property
    def se(self) -> Floats:
        """By the delta method."""
        return self._error * np.abs(self.transform.derivative(self._measured[0]))

    def limits(self, level: float) -> Floats:
        """Wald limits, symmetric before the transform: shape (2, rows)."""
        return self.within(cutoffs(level, self.df))

    @property
    def df(self) -> Floats | float:
        """The degrees of freedom of limits; with bars, those of each row's fixed part."""
        if (known := self.model.uncertainty) is None:
            return self.model.t_df
        columns = np.arange(self.design.width) if self.columns is None else self.columns
        fixed = np.flatnonzero(columns < len(known.root))
        root = known.root[columns[fixed]]
        shift = 0 if self.centre is None else self.centre[fixed] @ root
        return known.df_of_spread(self.design.select(fixed).matmat(root) - shift)

    def within(self, reach: Floats | float) -> Floats:
        """The limits at this many standard errors."""
        return self._transformed(self._measured[0] + np.outer([-1, 1], reach * self._error))

    def profile_limits(self, level: float) -> Floats:
        """Profile-likelihood limits. Rows that are alike share their refits."""
        model, (values, _, in_extra) = self.model, self._measured
        check_profile(model)
        if np.any(self.new_groups):
            raise GamformulaError('A new group has no profile limits. Use interval="confidence".')
        own, width = self.exact or self, self.design.width
        slopes = own._slopes()
        owned = own.design.owners == np.arange(len(np.atleast_2d(own.eta)))[:, None]

        def limits(row: int) -> Floats:
            def function(params: Floats) -> tuple[Floats, Floats]:
                moves = owned * slopes[row]
                start = own.eta[..., [row]]
                eta = start + (moves @ (params - model.params)[:width]).reshape(start.shape)
                if own.measure is None:
                    return eta - values[row], np.pad(slopes[[row]], [(0, 0), (0, len(model.extra))])
                value, in_eta, extra = own.measure(eta, params[width:], np.array([row]))
                return value - values[row], np.hstack([in_eta.reshape(1, -1) @ moves, extra])

            return limits_of(model, Quantity("a prediction", function), level, "profile")

        keys = slopes if self.measure is None else np.column_stack([slopes, self.eta, in_extra])
        _, first, back = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        gaps = np.reshape([limits(row) for row in first], (-1, 2))[back.ravel()].T
        return self._transformed(values + gaps)

    def _slopes(self) -> Floats:
        return self.design.dense() - (0 if self.centre is None else self.centre)

    def _transformed(self, ends: Floats) -> Floats:
        """Carry limits through the transform, stopping at the edge of its domain."""
        if self.transform is IDENTITY:
            return ends
        (low, high), values = self.transform.domain, self._measured[0]
        inside = [np.where(values > low, end.clip(low, high), end) for end in ends]
        return np.sort([self.transform.function(end) for end in inside], axis=0)

    def _pulls(self) -> tuple[Floats, Floats]:
        """The derivatives of `values` in eta and in the extra parameters."""
        values, in_eta, in_extra = self._measured
        slope = self.transform.derivative(values)
        return slope * in_eta, slope[:, None] * in_extra

    @property
    def untransformed(self) -> "Prediction":
        """The values on the scale on which their limits are symmetric."""
        return replace(self, transform=IDENTITY)

    @property
    def statistic(self) -> Floats:
        """The untransformed values over their standard errors."""
        return self._measured[0] / self._error

    def sums(self, weights: Floats, groups: Integers | None = None, count: int = 1) -> "Prediction":
        """The weighted sum of the values, or that within each of `count` groups of the rows."""

        def total(values: Floats) -> Floats:
            return (
                values.sum(-1, keepdims=True) if groups is None else sum_by(groups, values, count)
            )

        in_eta, in_extra = self._pulls()
        pull = weights * in_eta
        if groups is None:
            in_beta = self.design.rmatvec(pull)[:, None]
        else:
            in_beta = self.design.group_sums(pull, groups, count)
        if self.centre is not None:
            in_beta -= np.outer(self.centre, total(pull))
        gradient = np.vstack([in_beta, total(in_extra.T * weights)])
        roots = [total(curve.root(x) * pull) for curve, x in self.curves]
        return _of_gradient(self.model, total(weights * self.values), gradient, roots)

    @cached_property
    def _written_out(self) -> tuple[Floats, list[Floats]]:
        """The gradients of the values, shape (parameters, rows), and the root of each curve."""
        in_eta, in_extra = self._pulls()
        gradient = np.vstack([self._slopes().T * in_eta, in_extra.T])
        return gradient, [curve.root(x) * in_eta for curve, x in self.curves]

    def take(self, rows: Integers) -> "Prediction":
        """Some of the rows."""
        gradient, roots = self._written_out
        kept = [root[:, rows] for root in roots]
        return _of_gradient(self.model, self.values[rows], gradient[:, rows], kept)

    def _symmetric_in(self, eta: Floats, transform: Transform) -> "Prediction":
        """The same values, which are `transform(eta)`, with limits that are symmetric in `eta`."""
        (gradient, roots), slope = self._written_out, transform.derivative(eta)
        found = _of_gradient(self.model, eta, gradient / slope, [root / slope for root in roots])
        return replace(found, transform=transform)

    def mean(self, weights: Floats, groups: Integers | None = None, count: int = 1) -> "Prediction":
        """The weighted mean of the values, or that of each group, on the same scale."""
        from scipy.optimize import brentq

        totals = weights.sum() if groups is None else sum_by(groups, weights, count)[groups]
        means, transform = self.sums(weights / totals, groups, count), self.transform
        if transform is IDENTITY:
            return means
        ends = np.array([self._measured[0].min(), self._measured[0].max()])

        def inverse(mean: float) -> float:
            def excess(x: float) -> float:
                return float(transform.function(np.array([x]))[0] - mean)

            below, above = map(excess, ends)
            if below * above < 0:
                return float(brentq(excess, *ends, xtol=1e-300))
            return float(ends[int(abs(above) < abs(below))])

        return means._symmetric_in(np.array([*map(inverse, means.values)]), transform)

    def __sub__(self, other: "Prediction") -> "Prediction":
        """The differences between the values, row by row."""
        (ours, our_roots), (theirs, their_roots) = self._written_out, other._written_out
        roots = [a - b for a, b in zip(our_roots, their_roots, strict=True)]
        return _of_gradient(self.model, self.values - other.values, ours - theirs, roots)

    def __truediv__(self, other: "Prediction") -> "Prediction":
        """The ratios of the values, row by row, with limits that are symmetric in their logs."""
        if (self.values <= 0).any() or (other.values <= 0).any():
            raise GamformulaError('A ratio needs means above zero. Use type="response".')
        a, b = (x._symmetric_in(np.log(x.values), EXPONENTIAL).untransformed for x in (self, other))
        return replace(a - b, transform=EXPONENTIAL)

    def covariance(self) -> Floats:
        """Of the untransformed values, shape (rows, rows)."""
        gradient, roots = self.untransformed._written_out
        matrix = self.model.covariance.select(np.arange(len(gradient))).of_combinations(gradient.T)
        return sum((self.model.dispersion * root.T @ root for root in roots), matrix)

    def moved_by(self, changes: Floats) -> Flags:
        """Whether any of these changes of the parameters, one in each column, moves each value."""
        gradient = self.untransformed._written_out[0].T
        changes, means = changes[: gradient.shape[1]], column_means(self.model)
        # Where two sides cancel, rounding error is left that is small beside a typical row.
        rounding = 1e-10 * (1 + np.abs(means) @ np.abs(changes[: len(means)]))
        sizes = np.sqrt(gradient**2 @ changes**2)
        return np.asarray((np.abs(gradient @ changes) > 1e-5 * sizes + rounding).any(axis=1))


class _Combined:
    """Stands for a curve in a combination of rows. Its inputs are already its root."""

    def root(self, inputs: Floats) -> Floats:
        return inputs

    def variance(self, inputs: Floats) -> Floats:
        return np.asarray((inputs**2).sum(axis=0))


def _of_gradient(
    model: FittedModel, values: Floats, gradient: Floats, roots: Sequence[Floats]
) -> Prediction:
    curves = [(cast(Curve, _Combined()), root) for root in roots]
    return Prediction(model, values, Design.of_columns(gradient), curves=curves)


def end_to_end(model: FittedModel, parts: Sequence[Prediction]) -> Prediction:
    """Join the results of `sums` or `mean` for the parts of the rows. Only one part has curves."""
    design = Design.of_columns(np.vstack([part.design.dense() for part in parts]).T)
    eta = np.concatenate([part.eta for part in parts])
    return replace(parts[0], model=model, eta=eta, design=design)


def joint_variance(
    covariance: Covariance,
    design: Design,
    in_eta: Floats,
    in_extra: Floats,
    centre: Floats | None = None,
) -> Floats:
    """The variance, row by row, of `in_eta * ((design - centre) @ beta) + in_extra @ extra`."""
    variance = in_eta**2 * covariance.of_rows(design, centre)
    width = design.width
    k = in_extra.shape[1]
    if k:
        with_extra = covariance @ np.eye(width + k, k, -width)
        cross = design.matmat(with_extra[:width]) - (
            0 if centre is None else centre @ with_extra[:width]
        )
        variance += ((2 * in_eta[:, None] * cross + in_extra @ with_extra[width:]) * in_extra).sum(
            1
        )
    return np.maximum(variance, 0)


def _with_curves(values: Floats, curves: Curves) -> Floats:
    return sum((curve.predict(inputs) for curve, inputs in curves), values)


def _curves_at(model: FittedModel, inputs: Mapping[str, Floats]) -> Curves:
    return [
        (curve, inputs[curve.label]) for curve in model.estimates.curves if curve.label in inputs
    ]


def posed_point(model: FittedModel) -> Point:
    """The estimate in the user's own columns, with any curves in the offset."""
    solution = model.solution
    return Point(solution.posed.design, solution.working.offset, solution.params)


def point_at(model: FittedModel, rows: NewRows) -> Point:
    """The estimate on some rows, as a likelihood takes it: with any curves in the offset."""
    offset = np.zeros(rows.design.n_rows) if rows.offset is None else rows.offset
    offset = _with_curves(offset, _curves_at(model, rows.smoother_inputs))
    return Point(rows.design, offset, model.params)


def less(design: Design, centres: Floats) -> Design:
    """Subtract from the columns: `centres` has a row for each, of one value or one for each row."""
    moved = np.flatnonzero(centres.any(axis=1))
    return design.replacing(moved, design.select(moved).dense().T - centres[moved])


def _as_given(in_extra: Floats, eta: Floats, extra: Floats, rows: Rows) -> Any:
    return eta, np.ones(len(eta)), in_extra[rows]


def measured(linear: Prediction, measure: Measure | None, predictor: int = 0) -> Prediction:
    """Apply a measure to the linear predictors; without one, take that of this number."""
    if not linear.design.has_several:
        return replace(linear, measure=measure)
    exact = replace(linear, measure=measure or partial(one_predictor, predictor))
    values, in_eta, in_extra = exact._measured
    return replace(
        linear,
        eta=values,
        design=linear.design.scaled(in_eta),
        measure=partial(_as_given, in_extra),
        new_groups=(in_eta**2 * linear.new_groups).sum(axis=0),
        exact=exact,
    )


def each_predictor(linear: Prediction) -> list[Prediction]:
    """Take several linear predictors apart."""
    return [measured(linear, None, j) for j in range(len(np.atleast_2d(linear.eta)))]


def linear_predictor(model: FittedModel, rows: NewRows, centre: Floats | None = None) -> Prediction:
    """Of `rows.design - centre`, with the offset and any curves."""
    if centre is not None and rows.design.has_several:
        rows, centre = replace(rows, design=less(rows.design, centre[:, None])), None
    at, shift = point_at(model, rows), np.zeros(rows.design.width) if centre is None else centre
    eta = at.eta() - shift @ at.beta
    for move in () if model.estimates.unseen is None else model.estimates.unseen.T:
        change = rows.design.matvec(move) - shift @ move
        size = rows.design.squares_matvec(move**2) + shift**2 @ move**2
        eta[change**2 > 1e-10 * size] = np.nan
    curves = _curves_at(model, rows.smoother_inputs)
    unknown, recipe = np.zeros(eta.shape) if rows.new_groups else 0.0, model.recipe
    for term, label in [(each, own.label) for each in recipe.terms for own in each.random]:
        if (marks := rows.new_groups.get(label)) is not None:
            variances = ((effect_factors(model)[label].T @ marks) ** 2).sum(axis=0)
            np.atleast_2d(unknown)[recipe.predictor_of(term)] += variances
    return Prediction(model, eta, rows.design, centre=centre, curves=curves, new_groups=unknown)


def on_scale(model: FittedModel, rows: NewRows, scale: Scale) -> dict[str | None, Prediction]:
    """Predict each outcome of a scale; a lone one is under None.

    A partial likelihood knows only relative risks, so these are relative to the sample's means.
    """
    linear = linear_predictor(
        model, rows, column_means(model) if model.conventions.partial else None
    )
    linear = replace(linear, transform=scale.transform)
    whole: Mapping[Any, Measure | None] = {None: None}
    measures = scale.measures or whole
    return {name: measured(linear, own, scale.predictor) for name, own in measures.items()}


def term_centres(model: FittedModel) -> Floats:
    """What is taken from each column to centre the terms: its mean, if a constant can absorb it."""
    has_constant = model.recipe.intercept or model.conventions.absorbs_constant
    return column_means(model) if has_constant else np.zeros(len(model.recipe.names))


def of_terms(
    model: FittedModel, terms: Sequence[Term], design: Design, inputs: Mapping[str, Floats]
) -> Prediction:
    """The centred sum of some terms, given their own columns and the inputs of their smoothers."""
    columns = np.concatenate([model.recipe.term_columns[term.label] for term in terms])
    labels = {smooth.label for term in terms for smooth in term.smooths}
    curves = _curves_at(model, {label: inputs[label] for label in labels & inputs.keys()})
    design = design.flat()
    beta, centre = model.params[columns], term_centres(model)[columns]
    eta = _with_curves(design.matvec(beta) - centre @ beta, curves)
    return Prediction(model, eta, design, centre=centre, columns=columns, curves=curves)


def by_term(model: FittedModel, rows: NewRows) -> dict[str, Prediction]:
    """Each term's centred contribution."""
    columns, inputs = model.recipe.term_columns, rows.smoother_inputs
    return {
        term.label: of_terms(model, [term], rows.design.select(columns[term.label]), inputs)
        for term in model.recipe.counted
    }
