"""Integrate random effects out of a likelihood of independent rows.

Laplace's method takes the effects at their modes, and adaptive quadrature at points about them.
The gradient is exact: one more solve carries the movement of the modes into every derivative.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.group_inverse import GroupInverse, invert_groups
from gamformula.design.grouped import Blocks, Dummies, Loadings, Sparse
from gamformula.design.symmetric import Symmetric
from gamformula.likelihoods.rowwise import RowDerivatives, RowLikelihood
from gamformula.solvers.covariance import Factorisation
from gamformula.solvers.mixed.standardised import bar_blocks
from gamformula.solvers.mixed.surface import Judged
from gamformula.solvers.problem import Problem

MOST_STEPS = 100
# The modes have been found when Newton's step for the standardised effects is shorter than this.
SETTLED = 1e-9
FEW_ROWS = 5_000


@dataclass(frozen=True, eq=False)
class Modes:
    """The standardised effects that are most likely given the rows, and what is known there.

    Attributes
    ----------
    sums, gram
        Z' times the rows' scores, and Z' W Z, in the columns of the unit problem.
    inverse
        That of the effects' penalised information.
    """

    loadings: Loadings
    extra: Floats
    effects: Floats
    eta: Floats
    rows: RowDerivatives
    sums: Floats
    gram: Blocks | Sparse
    inverse: GroupInverse

    @property
    def misfit(self) -> float:
        return self.rows.deviance + float(self.effects @ self.effects)


@dataclass(frozen=True, eq=False)
class Integral:
    """A rule's value, apart from the log-determinant, and its derivatives with the modes held.

    Attributes
    ----------
    by_information
        The derivative of the whole in the effects' penalised information, where that has entries.
    """

    value: float
    by_eta: Floats
    by_factor: list[Floats]
    by_extra: Floats
    by_log_dispersion: float
    by_information: Blocks | Sparse
    by_modes: Floats


def _extra_score(rows: RowDerivatives, weights: Floats | float = 1.0) -> Floats:
    if rows.extra_scores is None:
        return np.empty(0)
    return np.asarray((rows.extra_scores * weights).sum(axis=1))


class Laplace:
    """The criterion by Laplace's method.

    `rest` holds the coefficients, the likelihood's extra parameters, and the logarithm of any
    dispersion. `information` is that of the unit problem near the estimate, and only sets scales.
    Once `held_extra` is set, it takes the place of the extra parameters in `rest`.
    """

    def __init__(self, unit: Problem, information: Symmetric, loadings: Loadings) -> None:
        likelihood, design = cast(RowLikelihood, unit.likelihood), unit.design
        self.unit, self.information, self.loadings = unit, information, loadings
        self.n_fixed = design.width - len(design.levels)
        self.n_extra = unit.size - design.width
        self.fixed = design.select(np.arange(self.n_fixed))
        self.random, self.blocks = design.select(design.levels), bar_blocks(design)
        self.dummies = Dummies(self.blocks)
        self.has_dispersion = likelihood.conventions.has_residual_variance
        self.observed = likelihood.observed()
        # lme4 takes the expected information of binomial and Poisson models, whatever the link.
        is_plain = not (self.has_dispersion or self.n_extra or design.has_several)
        self.likelihood = likelihood if is_plain else self.observed
        self.central = unit.n_rows < FEW_ROWS and len(unit.unpenalised) < 20
        self.probe = 1e-3 if self.central else 1e-4
        self.latest: Modes | None = None
        self.held_extra: Floats | None = None

    def dispersion(self, rest: Floats) -> float:
        """The dispersion that `rest` holds, or one."""
        return float(np.exp(rest[-1])) if self.has_dispersion else 1.0

    def _inverse(self, gram: Blocks | Sparse, loadings: Loadings) -> GroupInverse | None:
        return invert_groups(gram.transformed(loadings).plus_diagonal(np.ones(len(gram))))

    def _predicted(self, loadings: Loadings, known: Floats) -> Floats:
        """The modes under the quadratic model of the rows at the last ones."""
        if self.latest is None:
            return np.zeros(self.random.width)
        last = self.latest
        if (inverse := self._inverse(last.gram, loadings)) is None:
            return np.zeros(self.random.width)
        pull = last.sums + self.random.rmatvec(last.rows.weighted(last.eta - known))
        return inverse @ (loadings.transposed() @ pull)

    def _climb(
        self, loadings: Loadings, known: Floats, extra: Floats, effects: Floats
    ) -> Modes | None:
        step: Floats = np.zeros(len(effects))
        ceiling, last = np.inf, np.inf
        for _ in range(MOST_STEPS):
            trial = effects + step
            eta = known + self.random.matvec(loadings @ trial)
            rows = self.observed.derivatives_at(eta, extra)
            if not (misfit := rows.deviance + float(trial @ trial)) < ceiling:
                if not step.any():
                    return None
                step /= 2
                continue
            gram, sums = self.dummies.gram(rows.weight), self.random.rmatvec(rows.score)
            exact = self._inverse(gram, loadings)
            # Away from its mode, a likelihood that is not log-concave may bend the wrong way.
            inverse = exact or self._inverse(self.dummies.gram(rows.upward()), loadings)
            if inverse is None:
                return None
            effects, step = trial, inverse @ (loadings.transposed() @ sums - trial)
            size = float(np.abs(step).max() / max(np.abs(effects).max(), 1e-3))
            if size < SETTLED or last <= size < 1e-6:
                found = Modes(loadings, extra, effects, eta, rows, sums, gram, inverse)
                return found if inverse is exact else None
            # Near the modes Newton's steps are safe, and their gain is lost in rounding.
            ceiling = misfit + 1e-11 * (abs(misfit) + eta.size) if size > 1e-4 else np.inf
            last = size
        return None

    def modes(self, factors: Sequence[Floats], rest: Floats) -> Modes | None:
        """Find the modes, from the last ones if that works."""
        loadings, p = self.loadings.with_factors(factors), self.n_fixed
        known, extra = self.fixed.matvec(rest[:p]), rest[p : p + self.n_extra]
        extra = extra if self.held_extra is None else self.held_extra
        if self.unit.offset is not None:
            known += self.unit.offset
        found = self._climb(loadings, known, extra, self._predicted(loadings, known))
        if found is None and self.latest is not None:
            found = self._climb(loadings, known, extra, np.zeros(self.random.width))
        if found is not None:
            self.latest = found
        return found

    def best(self, factors: Sequence[Floats], rest: Floats) -> tuple[Floats, float]:
        """The modes, and the deviance there."""
        at = self.modes(factors, rest)
        assert at is not None
        return at.effects, at.rows.deviance

    def _integrate(self, at: Modes, inverse: GroupInverse, dispersion: float) -> Integral:
        factor = -2 / dispersion
        return Integral(
            at.misfit / dispersion,
            factor * at.rows.score,
            at.loadings.products(factor * at.sums, at.effects),
            factor * _extra_score(at.rows),
            -at.misfit / dispersion,
            inverse.where(at.gram),
            # Zero at the exact modes; it keeps their small error out of the gradient.
            factor * (at.loadings.transposed() @ at.sums - at.effects),
        )

    def _row_variances(self, covariance: Blocks | Sparse) -> Floats:
        """z' V z for each row, in the shape of the rows' weights."""
        shape, firsts = self.fixed.eta_shape, np.cumsum([0, *(b.width for b in self.blocks)])
        total = np.zeros((*shape[:-1], *shape))
        for i, left in enumerate(self.blocks):
            for j, right in enumerate(self.blocks[: i + 1]):
                if left.codes is right.codes:
                    each = np.arange(left.width)
                    own = covariance.entries(firsts[i] + each, firsts[j] + each).take(left.codes)
                else:
                    own = covariance.entries(firsts[i] + left.codes, firsts[j] + right.codes)
                # The weights are symmetric, so one side of the diagonal can hold both.
                left.weights_with(right, total)[:] += left.scaled(
                    right.scaled(own * (2 - (i == j)))
                )
        return total

    def _by_extra(self, at: Modes, variances: Floats, carried: Floats) -> Floats:
        """What the extra parameters do through the weights and through the modes."""
        slopes = np.empty(self.n_extra)
        for j, step in enumerate(1e-5 * np.eye(self.n_extra)):
            up, down = (self.likelihood.derivatives_at(at.eta, at.extra + s) for s in (step, -step))
            change = np.vdot(variances, up.weight - down.weight)
            change += np.vdot(carried, up.score - down.score)
            slopes[j] = change / 2e-5
        return slopes

    def _saturated(self, dispersion: float) -> tuple[float, float]:
        """Minus twice the log-likelihood of a perfect fit, and its slope in the log dispersion."""
        steps = dispersion * np.exp([0, 1e-3, -1e-3])
        value, above, below = (-2 * self.likelihood.saturated_loglik(each) for each in steps)
        return value, (above - below) / 2e-3

    def value(self, factors: Sequence[Floats], rest: Floats) -> float:
        return self.judge(factors, rest).value

    def judge(self, factors: Sequence[Floats], rest: Floats) -> Judged:
        if (at := self.modes(factors, rest)) is None:
            return Judged.refused(factors, rest)
        loadings, back, dispersion = at.loadings, at.loadings.transposed(), self.dispersion(rest)
        rows, gram, inverse = at.rows, at.gram, at.inverse
        if self.likelihood is not self.observed:
            rows = self.likelihood.derivatives_at(at.eta, at.extra)
            gram = self.dummies.gram(rows.weight)
            inverse = self._inverse(gram, loadings) or inverse
        found = self._integrate(at, inverse, dispersion)
        variances = self._row_variances(found.by_information.transformed(back))
        tilt = self.likelihood.tilt(at.eta, at.extra, rows, variances)
        tilts = self.random.rmatvec(tilt)
        adjoint = at.inverse @ (back @ tilts + found.by_modes)
        carried = self.random.matvec(loadings @ adjoint)
        parts = zip(
            found.by_factor,
            loadings.products(tilts - at.gram @ (loadings @ adjoint), at.effects),
            loadings.products(at.sums, adjoint),
            gram.term_traces(loadings, found.by_information * 2.0),
            strict=True,
        )
        beta = rest[: self.n_fixed]
        pull = self.unit.ridge[: self.n_fixed] * beta / dispersion
        value = found.value + inverse.log_determinant + float(pull @ beta)
        by_extra: Floats = np.zeros(self.n_extra)
        if self.held_extra is None:
            by_extra = found.by_extra + self._by_extra(at, variances, carried)
        by_rest = [
            self.fixed.rmatvec(found.by_eta + tilt - at.rows.weighted(carried)) + 2 * pull,
            by_extra,
        ]
        if self.has_dispersion:
            saturated, slope = self._saturated(dispersion)
            value += saturated
            by_rest.append(np.array([found.by_log_dispersion - pull @ beta + slope]))
        return Judged(value, [np.sum(each, axis=0) for each in parts], np.concatenate(by_rest))

    def scale(self, factors: Sequence[Floats], rest: Floats) -> Floats:
        matrix = self.information.transformed(self.loadings.with_factors(factors))
        found = Factorisation.of(matrix.plus_diagonal(self.unit.ridge))
        root = np.diag(abs(matrix.inner.diagonal()) ** -0.5) if found is None else found.root
        scale = np.eye(len(rest)) / np.sqrt(self.unit.nobs)
        scale[: len(root), : len(root)] = root * np.sqrt(self.dispersion(rest) / 2)
        return scale


class Quadrature(Laplace):
    """The criterion by adaptive Gauss-Hermite quadrature, for one effect in each group."""

    def _integrate(self, at: Modes, inverse: GroupInverse, dispersion: float) -> Integral:
        block, factor = self.blocks[0], float(at.loadings.factors[0][0, 0])
        nodes, weights = np.polynomial.hermite_e.hermegauss(self.unit.n_points)
        variance = inverse @ np.ones(block.width)
        offsets = nodes[:, None] * np.sqrt(variance * dispersion)
        points, marks = at.effects + offsets, block.codes
        etas = [at.eta + self.random.matvec(factor * offset) for offset in offsets]
        at_modes = self.likelihood.row_deviances(at.eta, at.extra)
        rises = points**2 - at.effects**2
        for rise, eta in zip(rises, etas, strict=True):
            own = self.likelihood.row_deviances(eta, at.extra) - at_modes
            rise += np.bincount(marks, np.where(np.isnan(own), np.inf, own), block.width)
        shares = np.exp(nodes[:, None] ** 2 / 2 - rises / (2 * dispersion))
        shares *= weights[:, None] / weights.sum()
        totals = shares.sum(axis=0)
        shares /= totals

        score, by_extra, sums = (
            np.zeros_like(at.eta),
            np.zeros(self.n_extra),
            np.empty(shares.shape),
        )
        for share, eta, own in zip(shares, etas, sums, strict=True):
            by_row = share.take(marks)
            # A point outside the range of the link has no share, and no derivatives.
            rows = self.likelihood.derivatives_at(np.where(by_row > 0, eta, at.eta), at.extra)
            own[:] = self.random.rmatvec(rows.score)
            score += by_row * rows.score
            by_extra += _extra_score(rows, by_row)
        slopes = 2 * shares * (points - factor * sums) / dispersion
        widening = (slopes * offsets).sum(axis=0) / 2
        mean_rise = float(shares.ravel() @ np.where(shares > 0, rises, 0).ravel())
        return Integral(
            at.misfit / dispersion - 2 * float(np.log(totals).sum()),
            -2 / dispersion * score,
            [np.array([[-2 / dispersion * (shares * sums * points).sum()]])],
            -2 / dispersion * by_extra,
            float(widening.sum()) - (at.misfit + mean_rise) / dispersion,
            Blocks((variance * (1 - widening))[None, None]),
            slopes.sum(axis=0),
        )
