"""Find the lambda that gives a smooth its stated degrees of freedom."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.symmetric import Symmetric
from gamformula.likelihoods.base import Evaluation
from gamformula.solvers.problem import Penalty, Problem

# A lambda whose degrees of freedom are this near their target is left alone.
DF_TOLERANCE = 1e-7
# A lambda given as zero stands at this share of a moderate one, so that it has a logarithm.
LEAST = 1e-20


def _constant_information(
    problem: Problem, theta: Floats, evaluation: Evaluation, predictor: int
) -> tuple[Floats, float] | None:
    """The information of a predictor's constant column with every column, and with itself."""
    design = problem.design
    if problem.intercept and not predictor:
        column = evaluation.information @ np.eye(1, problem.size)[0]
        return column, float(column[0])
    if problem.likelihood.conventions.absorbs_constant and problem.size == design.width:
        return None

    if design.has_several:
        # The predictor's first column is its intercept, unless the formula removed that.
        first = int(np.argmax(design.owners == predictor))
        ends = problem.parts(lambda part: _ends(part.design.select(np.array([first])).dense()))
        if np.ptp(ends):
            return None
        column = evaluation.information @ np.eye(1, problem.size, first)[0]
        return column, float(column[first])

    def sums(part: Problem) -> Floats:
        weights = part.likelihood.working(part.at(theta)).weight
        if not np.isfinite(evaluation.deviance):
            given = part.likelihood.start_weights()
            weights = np.ones(len(weights)) if given is None else given
        return np.append(part.design.rmatvec(weights), weights.sum())

    totals = problem.total(sums)
    return totals[:-1], float(totals[-1])


def _ends(values: Floats) -> tuple[float, float]:
    return values.min(), values.max()


def _spectrum(
    penalty: Penalty,
    problem: Problem,
    information: Symmetric,
    constant: tuple[Floats, float] | None,
) -> Floats:
    """Eigenvalues of a smooth's information against its penalty, after its unpenalised columns."""
    columns = penalty.columns
    if penalty.borrows:
        others = np.intersect1d(problem.unpenalised, information.others)
        columns = np.union1d(
            columns, others[(others >= int(problem.intercept)) & (others < problem.design.width)]
        )
    block = information.select(columns).dense()
    if constant is not None:
        block = block - np.outer(constant[0][columns], constant[0][columns] / constant[1])
    rough = np.isin(columns, penalty.columns[penalty.penalised])
    scale = np.sqrt(np.abs(block.diagonal())) + 1e-150
    scale[rough] = np.sqrt(penalty.diagonals.sum(axis=0)[penalty.penalised])
    block = np.nan_to_num(block / np.outer(scale, scale))
    cross, flat = block[np.ix_(~rough, rough)], block[np.ix_(~rough, ~rough)]
    left = (
        block[np.ix_(rough, rough)] - cross.T @ np.linalg.pinv(flat, 1e-12, hermitian=True) @ cross
    )
    values = np.linalg.eigvalsh(left)
    return values[values > 1e-15 * values.max()]


def _lambda_for(spectrum: Floats, df: float, guess: float | None) -> float:
    """Solve sum(e / (e + lambda)) = df, which falls as lambda grows, by guarded Newton steps."""
    if not len(spectrum):
        return guess or 1.0
    low, high = np.log(spectrum[0]) - 18, np.log(spectrum[-1]) + 25
    if guess and abs((spectrum / (spectrum + guess)).sum() - df) < DF_TOLERANCE:
        return guess
    position = np.clip(np.log(guess), low, high) if guess else (low + high) / 2
    for _ in range(100):
        shares = spectrum / (spectrum + np.exp(position))
        excess = shares.sum() - df
        if abs(excess) < 1e-3 * DF_TOLERANCE:
            break
        low, high = (position, high) if excess > 0 else (low, position)
        position += excess / (shares @ (1 - shares))
        if not low < position < high:
            position = (low + high) / 2
    return float(np.exp(position))


def meet_degrees_of_freedom(problem: Problem, theta: Floats, evaluation: Evaluation) -> Problem:
    """Set each lambda that has a target from this information; give the others a first value."""
    constant = cache(partial(_constant_information, problem, theta, evaluation))
    diagonal = evaluation.information.diagonal()
    penalties = []
    for penalty in problem.penalties:
        columns, lambdas = penalty.columns, penalty.lambdas
        if penalty.df is not None and not penalty.held:
            target = penalty.df - np.count_nonzero(~penalty.penalised)
            guess = None if lambdas is None else float(lambdas[0])
            own = constant(problem.design.owners[columns[0]])
            spectrum = _spectrum(penalty, problem, evaluation.information, own)
            found = _lambda_for(spectrum, target, guess)
            lambdas = np.full(len(penalty.diagonals), found)
        elif lambdas is None:
            # Start where each penalty halves about half of its columns.
            ratios = [diagonal[columns][row > 0] / row[row > 0] for row in penalty.diagonals]
            spectra = [np.sort(ratio[ratio > 0]) for ratio in ratios]
            lambdas = np.array([_lambda_for(each, 0.4 * len(each), None) for each in spectra])
            if penalty.given is not None:
                stated = np.maximum(penalty.given, LEAST * lambdas)
                lambdas = np.where(np.isnan(stated), lambdas, stated)
        penalties.append(replace(penalty, lambdas=lambdas))
    return replace(problem, penalties=tuple(penalties))
