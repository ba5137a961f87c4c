"""The likelihood and the restricted likelihood of a linear mixed model, from sums by group."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from gamformula.arrays import Floats
from gamformula.design.grouped import Blocks, Downdated, Loadings
from gamformula.likelihoods.base import Evaluation, Point
from gamformula.solvers.covariance import Factorisation
from gamformula.solvers.mixed.surface import Judged
from gamformula.solvers.problem import Problem

# A sum of squares that is a smaller share than this of the one it was taken from has lost digits.
CANCELLED = 1e-4
FEW_EFFECTS = 2_000
MEMORY = 30


def _key(factors: Sequence[Floats]) -> bytes:
    return b"".join(factor.tobytes() for factor in factors)


def _row_sums(part: Problem) -> Floats:
    """The sum of the logs of the weights, and the sum of squares about the offset."""
    weights = part.likelihood.weights
    bare = Point(part.design.select(np.empty(0, dtype=np.intp)), part.offset, np.empty(0))
    logs = 0.0 if weights is None else np.log(weights[weights > 0]).sum()
    return np.array([logs, part.likelihood.deviance(bare)])


@dataclass(frozen=True, eq=False)
class Profiled:
    """The best coefficients and standardised effects, `theta`, at some factors.

    Attributes
    ----------
    score
        The products of the unit problem's columns with the weighted residuals.
    misfit
        The penalised sum of squares.
    """

    loadings: Loadings
    factorisation: Factorisation
    theta: Floats
    score: Floats
    misfit: float


class Gaussian:
    """The criterion, with the coefficients profiled out. The rows are visited only at the start.

    `rest` is empty, for a profiled dispersion, or holds its logarithm. `first` is the unit
    problem's first step.
    """

    def __init__(self, unit: Problem, first: Evaluation, loadings: Loadings, reml: bool) -> None:
        self.unit, self.gram, self.loadings, self.reml = unit, first.information, loadings, reml
        self.n_fixed = len(self.gram.inner)
        ridge, (log_weights, self.squares) = unit.ridge[: self.n_fixed], unit.total(_row_sums)
        self.count = unit.nobs - (np.count_nonzero(ridge == 0) if reml else 0)
        self.constant = -float(np.log(ridge[ridge > 0]).sum()) if reml else 0.0
        self.constant -= float(log_weights)
        self.central = isinstance(self.gram.among, Blocks) and unit.size < FEW_EFFECTS
        self.probe = 1e-3 if self.central else 1e-4
        self.latest: Profiled | None = None
        self.visited: dict[bytes, Floats] = {}
        self.totals = first.score
        # Sums of squares are taken about the point at which the rows were last visited.
        self.pivot: tuple[Floats, float, Floats] = np.zeros(unit.size), self.squares, first.score

    def profile(self, factors: Sequence[Floats]) -> Profiled | None:
        """Solve the mixed-model equations."""
        found = self.latest
        if found is None or _key(found.loadings.factors) != _key(factors):
            found = self.latest = self.solve(factors)
        return found

    def solve(self, factors: Sequence[Floats], beta: Floats | None = None) -> Profiled | None:
        """Solve them afresh; given `beta`, for the effects alone."""
        loadings, p = self.loadings.with_factors(factors), self.n_fixed
        found = Factorisation.of(self.gram.transformed(loadings).plus_diagonal(self.unit.ridge))
        if found is None:
            return None
        pull = loadings.transposed() @ self.totals[p:]
        if beta is None:
            beta = found.root @ ((self.totals[:p] - pull @ found.slopes) @ found.root)
        effects = found.groups @ pull - found.slopes @ beta
        params = np.concatenate([beta, loadings @ effects])
        theta, (pivot, squares, score) = np.concatenate([beta, effects]), self.pivot
        move, penalty = params - pivot, float(self.unit.ridge @ theta**2)
        left: Floats = score - self.gram @ move
        misfit = squares - float(move @ (score + left)) + penalty
        if misfit < CANCELLED * squares:
            there = self.unit.evaluate(params, information=False)
            self.pivot = params, there.deviance, there.score
            left, misfit = there.score, there.deviance + penalty
        return Profiled(loadings, found, theta, left, misfit)

    def _dispersion(self, at: Profiled, rest: Floats) -> float:
        return float(np.exp(rest[0])) if len(rest) else at.misfit / self.count

    def value(self, factors: Sequence[Floats], rest: Floats) -> float:
        if (at := self.profile(factors)) is None or not at.misfit > 0:
            return np.inf
        found, dispersion = at.factorisation, self._dispersion(at, rest)
        volume = found.log_determinant if self.reml else found.groups.log_determinant
        spread = self.count * float(np.log(2 * np.pi * dispersion))
        return at.misfit / dispersion + spread + volume + self.constant

    def judge(self, factors: Sequence[Floats], rest: Floats) -> Judged:
        if (at := self.profile(factors)) is None or not at.misfit > 0:
            return Judged.refused(factors, rest)
        found, loadings, among, p = at.factorisation, at.loadings, self.gram.among, self.n_fixed
        assert not isinstance(among, Downdated)
        dispersion = self._dispersion(at, rest)
        self.visited = dict([*self.visited.items()][-MEMORY:])
        self.visited[_key(factors)] = found.root * dispersion**0.5
        parts = [
            found.groups.term_traces(among, loadings),
            loadings.products(at.score[p:] / -dispersion, at.theta[p:]),
        ]
        if self.reml and p:
            # What the uncertainty of the coefficients adds to that of the effects.
            carried = (-found.root.T @ found.slopes.T).T
            met = (found.root.T @ self.gram.cross.T).T + among @ (loadings @ carried)
            parts.append(loadings.products(met, carried))
        by_factor = [2 * np.sum(each, axis=0) for each in zip(*parts, strict=True)]
        by_rest = np.full(len(rest), self.count - at.misfit / dispersion)
        return Judged(self.value(factors, rest), by_factor, by_rest)

    def covariance_root(self, factors: Sequence[Floats]) -> Floats:
        """A root of the covariance of the coefficients, remembered if the point was just judged."""
        if (known := self.visited.get(_key(factors))) is not None:
            return known
        if (at := self.profile(factors)) is None:
            return np.full((self.n_fixed, self.n_fixed), np.nan)
        return np.asarray(at.factorisation.root * np.sqrt(at.misfit / self.count))

    def scale(self, factors: Sequence[Floats], rest: Floats) -> Floats:
        return np.eye(len(rest)) / np.sqrt(self.count)


class AtCoefficients:
    """A maximum-likelihood criterion with the coefficients and the log dispersion in `rest`."""

    def __init__(self, sums: Gaussian) -> None:
        self.sums, self.probe, self.central = copy(sums), sums.probe, sums.central

    def value(self, factors: Sequence[Floats], rest: Floats) -> float:
        return self.judge(factors, rest).value

    def judge(self, factors: Sequence[Floats], rest: Floats) -> Judged:
        sums, beta, p = self.sums, rest[:-1], len(rest) - 1
        if (at := sums.solve(factors, beta)) is None:
            return Judged.refused(factors, rest)
        # Its `judge` then takes this solution for the best at these factors.
        sums.latest = at
        found = sums.judge(factors, rest[-1:])
        by_beta = 2 * (sums.unit.ridge[:p] * beta - at.score[:p]) / np.exp(rest[-1])
        return Judged(found.value, found.by_factor, np.append(by_beta, found.by_rest))

    def scale(self, factors: Sequence[Floats], rest: Floats) -> Floats:
        root = self.sums.covariance_root(factors) / np.sqrt(2)
        return np.asarray(block_diag(root, self.sums.scale(factors, rest[-1:])))
