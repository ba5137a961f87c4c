"""The test of a smaller model against a larger one."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.errors import GamformulaError, listing
from gamformula.inference.refit import held_at_zero, restricted_to, with_extra
from gamformula.inference.shared_smooths import SharedSmooths
from gamformula.inference.smooth_tests import surplus_df
from gamformula.inference.smooth_uncertainty import choice_df
from gamformula.solvers.covariance import Covariance, inverse_form, invert_damped
from gamformula.solvers.newton import curvature, penalised
from gamformula.solvers.solution import Solution

TESTS = {"F": "F", "LRT": "LRT", "Chisq": "LRT", "Rao": "Rao", "Wald": "Wald"}


@dataclass(frozen=True)
class Step:
    """The gain from a smaller model to a larger.

    `statistic` is the drop in deviance or Rao's statistic, both at unit dispersion, or Wald's.
    `surplus` is what its null distribution has beyond `df`, where the data chose a smoothness.
    Where variances are held, `drop` includes their penalties, so that the deviances no longer give
    the larger model's `dispersion` and `df_residual`; otherwise those are NaN. `design_df` is the
    denominator that a survey's design gives a Wald test.
    """

    df: float
    drop: float
    statistic: float
    surplus: float = 0.0
    dispersion: float = np.nan
    df_residual: float = np.nan
    design_df: float = np.nan


@dataclass(eq=False)
class Tester:
    """Compares models by one test, and gathers doubts about the fits that it makes.

    `covariance_of` gives the covariance that Wald tests use, and `design_df` their denominator.
    """

    test: str
    covariance_of: Callable[[Solution], Covariance]
    design_df: Callable[[Solution], float] = lambda _: np.nan
    notes: list[str] = field(default_factory=list)

    def check(self, solution: Solution, what: str) -> Solution:
        """Note a refit that did not converge."""
        if not solution.converged:
            self.notes.append(f"The fit {what} did not converge, so its test is not reliable.")
        return solution

    def between(self, small: Solution, large: Solution, shared: Integers | None) -> Step:
        """Compare two fits. `shared` gives the positions in `large` of the columns of `small`."""
        common = SharedSmooths.of(small, large)
        small, large = common.at_one_variance(small, large)
        df = common.size(large) - common.size(small)
        drop = common.deviance(small) - common.deviance(large)
        if abs(df) < 1e-8:
            df = 0.0
        if large.posed.likelihood.conventions.depends_on_design and self.test in ("LRT", "F"):
            drop = held_at_zero(large, self._added(large, shared, "Firth's likelihood-ratio"))[0]
        statistic = drop
        if self.test in ("Rao", "Wald") and df:
            lost = {curve.label for curve in large.curves} - {c.label for c in small.curves}
            if lost:
                raise GamformulaError(
                    f"A {self.test} test needs coefficients, and {listing(sorted(lost))} has none "
                    'for its nonlinear part. Use test="LRT" or test="F".'
                )
            if small.posed.likelihood.extra_names != large.posed.likelihood.extra_names:
                raise GamformulaError('The fits have different scales, which only "LRT" compares.')
            if self.test == "Rao" and large.posed.likelihood.conventions.estimating:
                statistic = _robust_score(small, large, self._added(large, shared, "A score"))
            elif self.test == "Rao":
                statistic = _rao(small, large, shared)
            else:
                statistic = self.wald(large, self._added(large, shared, "A Wald"))
        step = Step(df, drop, statistic, design_df=self.design_df(large))
        if common.automatic or common.has_errors:
            step = replace(step, dispersion=large.dispersion, df_residual=large.df_residual)
        if self.test == "Wald" or not df:
            return step
        less, more = (
            surplus_df(each, common.automatic) + choice_df(each, common.automatic)
            for each in (small, large)
        )
        return replace(step, surplus=max(more - less, 0))

    def within(self, whole: Solution, small: Integers, large: Integers, what: str) -> Step:
        """Compare the models that two nested sets of columns of `whole` make."""
        fits = [self.check(restricted_to(whole, columns), what) for columns in (small, large)]
        return self.between(fits[0], fits[1], large.searchsorted(small))

    def wald(self, solution: Solution, columns: Integers) -> float:
        """Wald's statistic for the hypothesis that these coefficients are zero."""
        columns = columns[~solution.aliased[columns]]
        block = self.covariance_of(solution).select(columns).dense()
        statistic, rank = inverse_form(block, solution.params[columns])
        if rank < len(columns) and not solution.posed.penalties:
            self.notes.append(
                f"The covariance of {len(columns)} tested coefficients has rank {rank}, so they "
                "have no Wald test. With clusters, there must be more clusters than coefficients."
            )
            return np.nan
        return statistic

    def _added(self, large: Solution, shared: Integers | None, test: str) -> Integers:
        if shared is None:
            raise GamformulaError(
                f"{test} test needs the smaller model's coefficients to be among the larger "
                "model's. Write the larger model as the smaller one plus some terms."
            )
        return np.delete(np.arange(large.posed.design.width), shared)


@np.errstate(all="ignore")
def _rao(small: Solution, large: Solution, shared: Integers | None) -> float:
    """The larger model's score, standardised, at the smaller model's estimate."""
    problem = large.working
    if shared is not None and not (small.curves or large.aliased.any()):
        params: Floats = np.zeros(large.posed.size)
        params[with_extra(large.posed, shared)] = small.params
        theta = large.coordinates.inner(params)
    elif problem.penalties or problem.design.time_blocks or not problem.in_memory:
        raise GamformulaError(
            "A Rao test of these smooth terms needs the smaller model's coefficients to be among "
            'the larger model\'s. Use test="LRT".'
        )
    else:
        known = 0 if problem.offset is None else problem.offset
        problem = problem.with_offset(small.at.eta() - known)
        theta = np.concatenate([np.zeros(problem.design.width), small.at.extra])
    evaluation = problem.evaluate(theta)
    gradient = penalised(problem, theta, evaluation)[1]
    return float(
        gradient @ (invert_damped(curvature(problem, evaluation.information))[0] @ gradient)
    )


@np.errstate(all="ignore")
def _robust_score(small: Solution, large: Solution, added: Integers) -> float:
    """Boos's generalised score statistic: Wald's, one step from the smaller model's estimate."""
    params: Floats = np.zeros(large.posed.size)
    params[np.delete(np.arange(len(params)), added)] = small.params
    problem = replace(large.problem, likelihood=small.posed.likelihood)
    kept = np.flatnonzero(~large.aliased | (params != 0))
    problem, params = problem.select(kept), params[kept]
    evaluation, own = problem.evaluate(params), problem.likelihood
    inverse = invert_damped(curvature(problem, evaluation.information))[0].dense()
    picked = inverse[np.isin(kept, added)]
    filling = own.score_products(problem.at(params), 1.0, own.units())
    step = picked @ penalised(problem, params, evaluation)[1]
    statistic, rank = inverse_form(picked @ filling @ picked.T, step)
    return statistic if rank == len(step) else np.nan
