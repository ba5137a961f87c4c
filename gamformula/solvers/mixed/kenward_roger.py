"""Kenward and Roger's (1997) covariance of the coefficients of a linear mixed model.

The covariance of the response, V, is linear in the variances. V itself takes the place of the
residual's part, which changes no result, so every sum runs over effects and not over rows.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.group_inverse import SparseInverse
from gamformula.design.grouped import Downdated, sparse_diagonal, sparse_matrix
from gamformula.errors import GamformulaError
from gamformula.solvers.mixed.gaussian import Gaussian, Profiled
from gamformula.solvers.mixed.variances import Uncertainty, joint_covariance
from gamformula.solvers.newton import curvature
from gamformula.solvers.solution import Solution

MOST_ENTRIES = 25_000_000


def _effect_products(surface: Gaussian, at: Profiled) -> Any:
    """Z' inv(V) Z: sparse, unless factors are crossed."""
    among = surface.gram.among
    assert not isinstance(among, Downdated)
    gram, size = among.sparse().matrix, len(among)
    inverse = at.factorisation.groups.placed(np.arange(size), size)
    if not isinstance(inverse, SparseInverse):
        inverse = SparseInverse.of_root(sparse_diagonal(np.sqrt(inverse)))
    explained = inverse.mapped(gram @ at.loadings.sparse(size))
    per_column = np.bincount(explained.root.indices).astype(float)
    if (size**2 if len(explained.middle) else min(per_column @ per_column, size**2)) > MOST_ENTRIES:
        raise GamformulaError(
            f'ddf="kenward-roger" would need too much memory for these {size:,} crossed or nested '
            'effects. With so many, ddf="satterthwaite" gives nearly the same tests.'
        )
    if len(explained.middle):
        return gram.toarray() - explained.dense()
    return gram - explained.root @ explained.root.T


def _patterns(at: Profiled, size: int) -> list[Any]:
    """For each variance and covariance, the entries that it fills in the effects' covariance."""
    patterns = []
    for span, count, factor in at.loadings:
        places = np.arange(span.start, span.stop).reshape(len(factor), count)
        for i, j in zip(*np.tril_indices(len(factor)), strict=True):
            half = sparse_matrix(1.0, places[i], places[j], (size, size))
            patterns.append(half + half.T)
    return patterns


def _adjustment(surface: Gaussian, at: Profiled) -> tuple[Floats, Floats]:
    """The covariance and its slopes, both relative to the root of the unadjusted covariance."""
    found, gram = at.factorisation, surface.gram
    products = _effect_products(surface, at)
    sides = (gram.cross - gram.among @ (at.loadings @ found.slopes)) @ found.root
    patterns = _patterns(at, len(sides))
    moved, turned = [each @ sides for each in patterns], [each @ products for each in patterns]
    first = np.array([np.eye(len(found.root)), *(sides.T @ each for each in moved)])
    information = np.empty((len(first), len(first)))
    information[0, 0], second = surface.count, {}
    for i in range(1, len(first)):
        information[0, i] = information[i, 0] = turned[i - 1].trace() - first[i].trace()
        reached = products @ moved[i - 1]
        for j in range(1, len(first)):
            both = moved[j - 1].T @ reached
            second[j, i] = both - first[j] @ first[i]
            own = (turned[i - 1] * turned[j - 1].T).sum()
            information[i, j] = own - 2 * both.trace() + np.vdot(first[i], first[j])
    scale = np.sqrt(np.abs(information.diagonal())) + 1e-150
    sizes, axes = np.linalg.eigh(information / np.outer(scale, scale))
    errors = (axes / scale[:, None])[:, sizes > 1e-10] * np.sqrt(2 / sizes[sizes > 1e-10])
    weights = errors @ errors.T
    bias = sum(weights[i, j] * term for (i, j), term in second.items())
    return first[0] + 2 * bias, np.tensordot(errors.T, first, 1)


def with_kenward_roger(solution: Solution) -> Solution:
    """The same solution with the adjusted covariance, and its degrees of freedom."""
    variances = solution.variances
    assert variances is not None
    surface, known = variances.optimum.surface, variances.uncertainty
    if not (isinstance(surface, Gaussian) and surface.reml and known and not solution.curves):
        raise GamformulaError(
            'ddf="kenward-roger" needs a linear mixed model fitted by REML, whose smooths all have '
            'a basis. Use reml=True, or ddf="satterthwaite".'
        )
    at = surface.profile(variances.optimum.factors)
    assert at is not None
    relative, slopes = _adjustment(surface, at)
    adjusted = known.root @ np.linalg.cholesky(relative) / np.sqrt(solution.dispersion)
    padded = np.pad(adjusted, [(0, solution.posed.size - len(adjusted)), (0, 0)])
    hessian = curvature(solution.working, solution.evaluation.information)
    root = solution.coordinates.inner(padded)[: surface.n_fixed]
    spread = joint_covariance(hessian, np.arange(surface.n_fixed, len(hessian)), root)
    uncertainty = Uncertainty(known.root, slopes, kenward_roger=True)
    return replace(solution, variances=replace(variances, spread=spread, uncertainty=uncertainty))
