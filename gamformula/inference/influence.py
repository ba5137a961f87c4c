"""How much each row, and each term's collinearity, bears on a fit."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.matrix import Design
from gamformula.errors import GamformulaError
from gamformula.likelihoods.rowwise import RowLikelihood
from gamformula.solvers.covariance import Covariance
from gamformula.solvers.solution import Solution

STRATA_AT_ONCE = 100


def _centred_variances(
    inverse: Covariance, design: Design, means: Floats, groups: Integers
) -> Floats:
    """The variance of each row's linear predictor, less the mean of its stratum."""
    if not len(design.levels):
        return inverse.of_rows(Design.of_columns(design.dense().T - means[:, groups]))
    # With many groups the centred columns are not written out, and strata are taken in batches.
    variances, inverse = inverse.of_rows(design), inverse.select(np.arange(design.width))
    for first in range(0, means.shape[1], STRATA_AT_ONCE):
        own = means[:, first : first + STRATA_AT_ONCE]
        rows = np.flatnonzero((groups >= first) & (groups < first + STRATA_AT_ONCE))
        moved, strata = inverse @ own, groups[rows] - first
        shared = design.take(rows).matmat(moved)[np.arange(len(rows)), strata]
        variances[rows] += (own * moved).sum(axis=0)[strata] - 2 * shared
    return np.maximum(variances, 0)


@np.errstate(all="ignore")
def leverage(solution: Solution) -> Floats:
    """The diagonal of the hat matrix of the last weighted least-squares step."""
    likelihood, at = solution.working.likelihood, solution.at
    design, weights = likelihood.deletion_design(at), likelihood.working(at).weight
    if design.has_several:
        # A row's leverage is the greatest that it has on any of its linear predictors.
        each = [
            _hat(solution, design.scaled(marks[:, None]), own)
            for marks, own in zip(np.eye(len(weights)), weights, strict=True)
        ]
        return np.max(each, axis=0)
    return _hat(solution, design, weights)


def _hat(solution: Solution, design: Design, weights: Floats) -> Floats:
    likelihood, at = solution.working.likelihood, solution.at
    if likelihood.conventions.absorbs_constant:
        groups = likelihood.centring_groups()
        groups = np.zeros(design.n_rows, dtype=np.intp) if groups is None else groups
        totals = np.bincount(groups, weights)
        means = design.group_sums(weights, groups, len(totals)) / np.where(totals > 0, totals, 1)
        hat = weights * _centred_variances(solution.inverse, design, means, groups)
    else:
        hat = weights * solution.inverse.of_rows(design)
    if at.design.time_blocks:
        # Rows stand at their own times here, so only their shares of the whole are meaningful.
        hat = -np.expm1(-hat * solution.edf / hat.sum())
    for term, curve in zip(solution.posed.smoothers, solution.curves, strict=False):
        share = weights * curve.variance(term.inputs)
        hat += share * curve.edf / share.sum() if share.sum() > 0 else 0
    return np.where(hat > 1 - 1e-11, 1.0, hat)


@np.errstate(all="ignore")
def scores_along(solution: Solution, directions: Floats) -> Floats:
    """Each row's score along some directions in the working parameters: (rows, directions)."""
    likelihood, at = solution.working.likelihood, solution.at
    own, extra = np.split(directions, [at.design.width])
    if at.design.has_several and isinstance(likelihood, RowLikelihood):
        rows = likelihood.all_derivatives(at)
        found = at.design.scaled(rows.score).matmat(own)
        return found if rows.extra_scores is None else found + rows.extra_scores.T @ extra
    if at.design.time_blocks or at.design.has_several:
        return likelihood.row_scores(at) @ directions
    scores, count = likelihood.row_scores(at.along(own)), directions.shape[1]
    return scores[:, :count] + scores[:, count:] @ extra


@np.errstate(all="ignore")
def parameter_changes(solution: Solution, wanted: Integers) -> Floats:
    """About how far these parameters fall when each row is left out: shape (rows, wanted)."""
    likelihood, at = solution.working.likelihood, solution.at
    picks = np.zeros((len(wanted), solution.posed.size))
    picks[np.arange(len(wanted)), wanted] = 1
    directions = solution.inverse @ solution.coordinates.pull(picks).T
    if not likelihood.conventions.models_mean:
        return scores_along(solution, directions)
    room = 1 - leverage(solution)
    pull = likelihood.residuals(at, "deviance") * np.sqrt(likelihood.working(at).weight)
    moves = likelihood.deletion_design(at).matmat(directions[: at.design.width])
    return moves * np.where(room > 0, pull / room, 0)[:, None]


@np.errstate(all="ignore")
def influence_measures(solution: Solution, hat: Floats | None = None) -> dict[str, Floats]:
    """Leverage, standardised and studentised residuals, and Cook's distance.

    A model that knows its exact leverages passes them as `hat`.
    """
    likelihood, at = solution.working.likelihood, solution.at
    hat, scale = leverage(solution) if hat is None else hat, solution.dispersion
    room = np.where(hat < 1, 1 - hat, np.nan)
    rows = likelihood.working(at)
    pearson = np.where(rows.weight > 0, rows.score / np.sqrt(rows.weight), 0)
    known = "deviance" in likelihood.conventions.residual_types
    if "pearson" in likelihood.conventions.residual_types and not (
        known or likelihood.conventions.correlated
    ):
        pearson = likelihood.residuals(at, "pearson")
    residual = likelihood.residuals(at, "deviance") if known else pearson
    if pearson.ndim > 1:
        pearson = np.linalg.norm(pearson, axis=0)
        residual = np.linalg.norm(residual, axis=1) if residual.ndim > 1 else residual
    studentised = np.sign(residual) * np.sqrt(residual**2 + hat * pearson**2 / room)
    if likelihood.conventions.estimated_dispersion:
        squares = (residual @ residual if known else likelihood.pearson(at)) - residual**2 / room
        studentised /= np.sqrt(squares / (solution.df_residual - 1))
    if likelihood.conventions.models_mean:
        cooks = (pearson / room) ** 2 * hat / scale
    elif solution.posed.bars:
        fixed = np.delete(np.arange(solution.working.size), solution.working.design.levels)
        picks = np.zeros((solution.working.size, len(fixed)))
        picks[fixed] = np.linalg.inv(np.linalg.cholesky(solution.inverse.select(fixed).dense())).T
        cooks = (scores_along(solution, solution.inverse @ picks) ** 2).sum(axis=1)
    else:
        scores = likelihood.row_scores(at).T
        cooks = (scores * (solution.inverse @ scores)).sum(axis=0)
    # As in lme4, the random effects of bars are not among the coefficients that a row moves.
    random = solution.edf_by_parameter[solution.posed.n_fixed : solution.posed.design.width]
    return {
        "hat": hat,
        "std_resid": residual / np.sqrt(scale * room),
        "stud_resid": studentised,
        "cooks_d": cooks / (solution.edf - random.sum()),
    }


def variance_inflation(covariance: Covariance, terms: Mapping[str, Integers]) -> pd.DataFrame:
    """Fox and Monette's generalised variance inflation factor of each term."""
    if len(terms) < 2:
        raise GamformulaError("Variance inflation needs a model with at least two terms.")
    sizes = np.array([len(columns) for columns in terms.values()])
    matrix = covariance.select(np.concatenate(list(terms.values()))).dense()
    with np.errstate(all="ignore"):
        matrix /= np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
        owner = np.repeat(np.arange(len(terms)), sizes)

        def log_determinant(kept: Flags) -> float:
            return float(np.linalg.slogdet(matrix[np.ix_(kept, kept)])[1])

        logs = [
            log_determinant(owner == j) + log_determinant(owner != j) for j in range(len(terms))
        ]
        gvif = np.exp(np.array(logs) - log_determinant(owner >= 0))
        table = {"GVIF": gvif, "Df": sizes, "GVIF^(1/(2*Df))": gvif ** (0.5 / sizes)}
    return pd.DataFrame(table, index=list(terms))
