"""What a criterion for the variances offers to the search, and the parameters that it is given.

Each term's covariance is the dispersion times F F'. The search takes F symmetric, with no bounds.
A variance of zero, or a correlation of one, is then an ordinary minimum at which F is singular.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import block_diag

from gamformula.arrays import Floats
from gamformula.lazy import cached_property


@dataclass(frozen=True, eq=False)
class Judged:
    """A criterion, with its derivatives in each term's F and in the other parameters."""

    value: float
    by_factor: Sequence[Floats]
    by_rest: Floats

    def __add__(self, other: "Judged") -> "Judged":
        by_factor = [a + b for a, b in zip(self.by_factor, other.by_factor, strict=True)]
        return Judged(self.value + other.value, by_factor, self.by_rest + other.by_rest)

    @classmethod
    def refused(cls, factors: Sequence[Floats], rest: Floats) -> "Judged":
        """The verdict on a point at which the model is not defined."""
        return cls(np.inf, [factor * np.nan for factor in factors], rest * np.nan)


class Surface(Protocol):
    """Minus twice a marginal log-likelihood, as a function of the factors and of `rest`.

    Attributes
    ----------
    probe, central
        The step, in standard errors, at which to take differences of the gradient, and whether
        they are cheap enough to take on both sides.
    """

    probe: float
    central: bool

    def value(self, factors: Sequence[Floats], rest: Floats) -> float:
        """Evaluate."""

    def judge(self, factors: Sequence[Floats], rest: Floats) -> Judged:
        """Evaluate, with the gradient."""

    def scale(self, factors: Sequence[Floats], rest: Floats) -> Floats:
        """A rough root of the inverse of the Hessian in `rest`."""


@dataclass(frozen=True, eq=False)
class Factors:
    """The symmetric factors as one vector, which the other parameters follow.

    Attributes
    ----------
    sizes, n_groups
        The numbers of effects and of groups of each term.
    noise
        The variance with which a typical group's own rows would estimate one of its effects.
    """

    sizes: tuple[int, ...]
    n_groups: tuple[int, ...]
    noise: tuple[float, ...]

    @cached_property
    def _bases(self) -> list[Floats]:
        """For each term, an orthonormal basis of the symmetric matrices, one to a row."""
        bases: list[Floats] = []
        for k in self.sizes:
            i, j = np.tril_indices(k)
            basis, each = np.zeros((len(i), k, k)), np.arange(len(i))
            basis[each, i, j] = basis[each, j, i] = np.where(i == j, 1, 0.5**0.5)
            bases.append(basis.reshape(len(i), k * k))
        return bases

    @cached_property
    def spans(self) -> list[slice]:
        """Where each term's parameters stand."""
        ends = np.cumsum([0, *map(len, self._bases)]).tolist()
        return list(map(slice, ends, ends[1:]))

    @property
    def count(self) -> int:
        """The number of variances and covariances."""
        return int(self.spans[-1].stop)

    def pack(self, factors: Sequence[Floats], rest: Floats) -> Floats:
        """Join parameters, or derivatives in them."""
        own = [basis @ f.ravel() for basis, f in zip(self._bases, factors, strict=True)]
        return np.concatenate([*own, rest])

    def unpack(self, x: Floats) -> tuple[list[Floats], Floats]:
        """Give the factors and the other parameters."""
        parts = zip(self.spans, self._bases, self.sizes, strict=True)
        return [(x[span] @ basis).reshape(k, k) for span, basis, k in parts], x[self.count :]

    def start(self) -> list[Floats]:
        """Factors at which a typical group's effects are shrunk by about half, or more."""
        pairs = zip(self.sizes, self.noise, strict=True)
        return [np.eye(k) * min(noise, 1) ** 0.5 for k, noise in pairs]

    def scale(self, factors: Sequence[Floats]) -> Floats:
        """Steps of about one standard error, from the information that equal groups would have."""
        blocks = []
        for factor, basis, m, noise in zip(
            factors, self._bases, self.n_groups, self.noise, strict=True
        ):
            roots, axes = np.linalg.eigh(factor)
            totals, (i, j) = roots**2 + noise, np.tril_indices(len(roots))
            sums = (np.abs(roots[i]) + np.abs(roots[j])) ** 2 + 4 * noise / np.sqrt(m)
            turned = basis @ np.kron(axes, axes) @ basis.T
            blocks.append(turned * np.sqrt(totals[i] * totals[j] / (m * sums)))
        return np.asarray(block_diag(*blocks))

    def scored(self, factors: Sequence[Floats], gradients: Sequence[Floats]) -> list[Floats]:
        """A step of Fisher's scoring in the covariances, which is exact for equal groups."""
        moved = []
        for factor, gradient, m, noise in zip(
            factors, gradients, self.n_groups, self.noise, strict=True
        ):
            roots, axes = np.linalg.eigh(factor)
            totals, sums = roots**2 + noise, roots[:, None] + roots
            slope = axes.T @ gradient @ axes / np.where(sums == 0, np.inf, sums)
            covariance = np.diag(roots**2) - np.outer(totals, totals) * slope / m
            variances, turn = np.linalg.eigh(covariance)
            # The scoring step knows no boundary, so it may only go part of the way to one.
            variances = np.maximum(variances, (roots**2).min() / 10)
            moved.append((axes @ turn * np.sqrt(variances)) @ (axes @ turn).T)
        return moved

    def positive(self, factors: Sequence[Floats]) -> list[Floats]:
        """The factors of the same covariances that have no negative eigenvalue."""
        decomposed = map(np.linalg.eigh, factors)
        return [(axes * np.abs(roots)) @ axes.T for roots, axes in decomposed]

    def inside(self, factors: Sequence[Floats]) -> list[Floats]:
        """Move factors that are on the boundary, or near it, a fraction of a standard error off."""
        moved = []
        for factor, m, noise in zip(factors, self.n_groups, self.noise, strict=True):
            roots, axes = np.linalg.eigh(factor)
            moved.append((axes * np.maximum(np.abs(roots), 0.2 * noise**0.5 / m**0.25)) @ axes.T)
        return moved

    def truncated(self, factors: Sequence[Floats], share: float) -> tuple[list[Floats], list[int]]:
        """Make zero the variances below this share of the noise; also give each term's rank."""
        kept, ranks = [], []
        for factor, noise in zip(factors, self.noise, strict=True):
            roots, axes = np.linalg.eigh(factor)
            roots = np.where(roots**2 < share * noise, 0, np.abs(roots))
            kept.append((axes * roots) @ axes.T)
            ranks.append(int(np.count_nonzero(roots)))
        return kept, ranks
