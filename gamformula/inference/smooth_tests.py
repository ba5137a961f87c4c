"""For each smooth: its degrees of freedom, a test of the term, and a test of its nonlinear part.

Every test is a quadratic form in the smooth's coefficients, referred to its exact distribution
were the smoothness known and the coefficients normal. Where the data chose the smoothness, the
forms are those of Wood (2013): Biometrika 100, 221-228 for a curve, and 1005-1010 for a term
that can shrink to nothing; the nonlinear part is tested at several fixed smoothnesses.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.symmetric import Symmetric
from gamformula.inference.quadratic_forms import weighted_chi_square_tail
from gamformula.solvers.covariance import Covariance, square_root
from gamformula.solvers.curves import FittedCurve
from gamformula.solvers.newton import penalised
from gamformula.solvers.solution import Solution

COLUMNS = ["edf", "statistic", "p_value", "p_nonlinear", "ref_df"]
# The coefficients of a wider term, which is a random effect, are taken to be uncorrelated.
WIDEST_DENSE = 1500
ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class _Form:
    """Equally good statistics at unit dispersion, and the weights of their null distribution."""

    statistics: tuple[float, ...]
    weights: Floats


@dataclass(frozen=True, eq=False)
class _Estimate:
    """A smooth's coefficients, their Bayesian covariance and the diagonal of their penalty."""

    coefficients: Floats
    covariance: Covariance
    penalty: Floats

    def select(self, wanted: Flags) -> "_Estimate":
        at = np.flatnonzero(wanted)
        return _Estimate(self.coefficients[at], self.covariance.select(at), self.penalty[at])

    def _uncorrelated(self) -> tuple[Floats, Floats]:
        """The coefficients in units in which the covariance is the identity, and their variances.

        The variance of each is then the share of it that the penalty keeps.
        """
        error = np.sqrt(self.covariance.diagonal())
        if not len(error) or not (np.isfinite(error).all() and error.all()):
            return np.empty(0), np.empty(0)
        values, lost = self.coefficients / error, self.penalty * error**2
        if len(values) <= WIDEST_DENSE:
            sizes, axes = np.linalg.eigh(self.covariance.dense() / np.outer(error, error))
            sound = sizes > 1e-14 * sizes[-1]
            sizes, axes = np.sqrt(sizes[sound]), axes[:, sound]
            lost, turn = np.linalg.eigh((axes * sizes).T * lost @ (axes * sizes))
            values = values @ axes / sizes @ turn
        return values, np.maximum(1 - lost, 0)

    def form(self, damped: bool) -> _Form:
        """Sum the squares of the uncorrelated coefficients; if `damped`, times their variances."""
        values, kept = self._uncorrelated()
        if not len(kept):
            return _Form((np.nan,), kept)
        emphasis = kept if damped else np.ones(len(kept))
        if (scale := (emphasis * kept).max()) <= 0:
            return _Form((0.0,), np.ones(1))
        return _Form((float(emphasis @ values**2 / scale),), emphasis * kept / scale)

    def rank(self) -> int:
        """The number of directions about which the data say anything."""
        kept = self._uncorrelated()[1]
        return int(np.count_nonzero(kept > max(1e-9 * kept.max(initial=0), ROUNDING / 10)))

    def ladder(self) -> list[_Form]:
        """The forms at the lambdas that would halve the 1st, 4th, 16th... best known coefficient.

        Unlike the lambda of the fit, these owe nothing to the response, so each test is exact.
        """
        values, kept = self._uncorrelated()
        if not (sound := kept > ROUNDING).any():
            return [self.form(damped=False)]
        squares, odds = values[sound] ** 2 / kept[sound], kept[sound] / (1 + ROUNDING - kept[sound])
        ranks = np.minimum(4 ** np.arange(1 + int(np.ceil(np.log2(len(odds)) / 2))), len(odds))
        shares = [odds / (odds + half) for half in np.sort(odds)[-ranks]]
        return [_Form((float(weights @ squares),), weights) for weights in shares]


def _combined(p_values: Sequence[float]) -> float:
    """Join dependent p-values by the mean of their Cauchy quantiles (Liu and Xie 2020)."""
    quantiles = 1 / np.tan(np.pi * np.clip(p_values, 1e-300, 0.99))
    return float(np.arctan2(1, quantiles.mean()) / np.pi)


def _polished(solution: Solution) -> Floats:
    """The estimate after one more Newton step, if that is a short one.

    Coefficients that are shrunk almost to nothing may be far from exact in a converged fit, and a
    test scales them up again.
    """
    objective, gradient = penalised(solution.working, solution.theta, solution.evaluation)
    step = solution.inverse @ gradient
    short = gradient @ step <= 1e-7 * abs(objective) and solution.ascent.runaway is None
    return solution.coordinates.outer(solution.theta + step) if short else solution.params


def _truncated_wald(estimate: _Estimate, information: Floats, rank: float) -> _Form:
    """The Wald statistic of the curve's values, with a pseudo-inverse of fractional rank."""
    root = square_root(information).T
    sizes, axes = np.linalg.eigh(estimate.covariance.of_combinations(root))
    sound = np.flatnonzero(sizes > 1e-14 * sizes[-1])[::-1]
    if not len(sound):
        return _Form((np.nan,), np.empty(0))
    values = root @ estimate.coefficients @ axes[:, sound] / np.sqrt(sizes[sound])
    whole, part = divmod(float(np.clip(rank, 1, len(values))), 1)
    k = int(whole)
    if part == 0:
        return _Form((float(values[:k] @ values[:k]),), np.ones(k))
    # The sign of an eigenvector is arbitrary, so both signs of the cross term are used.
    base = float(values[:k] @ values[:k] + part * values[k] ** 2)
    cross = float(np.sqrt(2 * part * (1 - part)) * values[k - 1] * values[k])
    larger = (1 + part + np.sqrt(1 - part**2)) / 2
    return _Form(
        (base + cross, base - cross), np.append(np.ones(k - 1), [larger, 1 + part - larger])
    )


def _reference_rank(covariance: Covariance, ridge: Floats, columns: Integers) -> float:
    """Some columns' share of the trace of 2F - FF, F the matrix whose trace is the edf."""
    own = np.zeros(len(ridge))
    own[columns] = ridge[columns]
    return len(columns) - float(covariance.pair_traces(np.array([own, ridge]))[0, 1])


def surplus_df(solution: Solution, held: Collection[str] = ()) -> float:
    """How far the mean null drop in deviance due to the automatic smooths exceeds their edf.

    A test that refers the drop to the edf alone rejects too often. Smooths that are `held` in both
    models of a test count as part of the likelihood.
    """
    working = solution.working
    chosen = [p.columns for p in working.penalties if p.df is None and p.label not in held]
    if not chosen:
        return 0.0
    columns, inverse, ridge = np.concatenate(chosen), solution.inverse, working.ridge.copy()
    for penalty in (p for p in working.penalties if p.label in held):
        ridge[penalty.columns] = 0
    edf = len(columns) - ridge[columns] @ inverse.diagonal()[columns]
    return _reference_rank(inverse, ridge, columns) - float(edf)


def posed_information(solution: Solution) -> Symmetric:
    """The information at the estimate, in the columns of the problem as it was posed."""
    if solution.coordinates.is_identity:
        return solution.evaluation.information
    problem = solution.posed
    if solution.curves:
        problem = replace(problem, offset=solution.working.offset)
    return problem.evaluate(solution.params).information


def denominator_df(solution: Solution, columns: Integers) -> float:
    """Those of the variance against which these coefficients are tested.

    Beside bars it may be a variance between groups, so the least of Satterthwaite's is taken.
    """
    known = solution.variances and solution.variances.uncertainty
    if known and len(columns):
        return float(known.df_of_spread(known.root[columns]).min())
    estimated = solution.posed.likelihood.conventions.estimated_dispersion
    return solution.df_residual if estimated else np.inf


@np.errstate(all="ignore")
def smooth_table(
    solution: Solution, smooths: Sequence[tuple[str, Integers]], dispersion: float
) -> pd.DataFrame:
    """Test each smooth, given as its label and its columns in the posed problem.

    `statistic` is a weighted sum of squares whose greatest weight is about one. `p_nonlinear` is
    missing for a smooth that has no penalised part or no unpenalised one. `ref_df` is the trace of
    2F - FF or, as in mgcv, the rank of an automatic smooth that is penalised throughout.
    """
    problem = solution.problem
    curves = {curve.label: curve for curve in solution.curves if isinstance(curve, FittedCurve)}
    automatic = {penalty.label for penalty in problem.penalties if penalty.df is None}
    information = posed_information(solution) if automatic else None
    params = _polished(solution) if automatic else solution.params

    def p_value(form: _Form, tested: Integers) -> float:
        df_scale = denominator_df(solution, tested)
        scaled = np.divide(form.statistics, dispersion)
        return float(np.mean([weighted_chi_square_tail(s, form.weights, df_scale) for s in scaled]))

    rows = []
    for label, given in smooths:
        columns = given[~solution.aliased[given]]
        edf = float(solution.edf_by_parameter[columns].sum())
        estimate = _Estimate(
            params[columns], solution.covariance.select(columns), problem.ridge[columns]
        )
        if (curve := curves.get(label)) is not None:
            edf += curve.edf
            estimate = _Estimate(
                curve.coefficients, Covariance.of_matrix(curve.covariance), curve.penalty
            )
            estimate = estimate.select((curve.penalty == 0) | (curve.edf > 1e-6))
        if not np.isfinite(estimate.covariance.diagonal()).all():
            rows.append([edf, np.nan, np.nan, np.nan, np.nan])
            continue
        rough, chosen = estimate.penalty > 0, label in automatic
        if curve is not None:
            rank = _reference_rank(estimate.covariance, estimate.penalty, np.arange(len(rough)))
        else:
            # Only the working problem has the penalty of any bars.
            own = np.flatnonzero(np.isin(solution.coordinates.kept, columns))
            rank = _reference_rank(solution.inverse, solution.working.ridge, own)
        if information is not None and chosen and not rough.all():
            whole = _truncated_wald(estimate, information.select(columns).dense(), rank)
        else:
            whole = estimate.form(damped=chosen)
            rank = estimate.rank() if chosen else rank
        has_line = curve is not None or not problem.ridge[given].all()
        p_nonlinear, bent = np.nan, columns[problem.ridge[columns] > 0]
        if has_line and chosen:
            p_nonlinear = _combined(
                [p_value(form, bent) for form in estimate.select(rough).ladder()]
            )
        elif has_line:
            p_nonlinear = p_value(estimate.select(rough).form(damped=False), bent)
        statistic = np.mean(whole.statistics) / dispersion
        rows.append([edf, statistic, p_value(whole, columns), p_nonlinear, rank])
    return pd.DataFrame(rows, index=[label for label, _ in smooths], columns=COLUMNS, dtype=float)
