"""Draw a column's missing values from its regression on the other columns."""

from dataclasses import dataclass, replace

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.matrix import Design
from gamformula.design.several import SeveralPredictors
from gamformula.errors import GamformulaError
from gamformula.likelihoods.base import Likelihood
from gamformula.likelihoods.families import as_family
from gamformula.likelihoods.glm import Glm
from gamformula.likelihoods.multinomial import Multinomial
from gamformula.likelihoods.ordinal import Ordinal
from gamformula.solvers.problem import Control, Penalty, Problem
from gamformula.solvers.solution import Solution
from gamformula.solvers.solve import solve

MATCHING, LOGISTIC, ORDERED, MULTINOMIAL = "matching", "logistic", "ordered", "multinomial"
# A missing number is copied from one of this many rows whose predicted means are nearest.
DONORS = 5
# The prior standard deviation of the log odds for a level, or for a standard deviation of a number.
# It is weak, but keeps the draws sound where a predictor separates the levels.
PRIOR_SD = 2.5
# Far below the noise of a draw.
CONTROL = Control(tol=1e-7)


def drawn_parameters(solution: Solution, rng: np.random.Generator) -> Floats:
    """Draw from the normal approximation to the posterior, after drawing any dispersion."""
    covariance, scale = solution.covariance, 1.0
    if solution.posed.likelihood.conventions.estimated_dispersion:
        if (df := solution.df_residual) < 0.999:
            raise GamformulaError(
                f"its {solution.posed.n_rows:,} observed values are too few for a regression on "
                "so many columns. Give it a smaller model in formulas=, or drop it."
            )
        scale = solution.dispersion * df / rng.chisquare(df)
    if isinstance(covariance.swept, np.ndarray):
        root, errors = covariance.root, rng.normal(scale=np.sqrt(covariance.swept))
    else:
        root, errors = covariance.full_factor(), np.zeros(len(covariance.root))
    return np.asarray(
        solution.params + scale**0.5 * (errors + root @ rng.normal(size=root.shape[1]))
    )


def matched(means: Floats, wanted: Floats, rng: np.random.Generator) -> Integers:
    """For each wanted mean, choose at random one of the `DONORS` nearest of `means`."""
    order, count = means.argsort(), min(DONORS, len(means))
    means, edge = means[order], np.full(count, np.inf)
    # The nearest lie in a run, which moves up while the mean after it is nearer than its first.
    middles = (means + np.append(means[count:], edge)) / 2
    chosen = middles.searchsorted(wanted) + rng.integers(count, size=len(wanted))
    is_new = np.diff(means, prepend=-np.inf) > 1e-12 * np.abs(means).max()
    if not is_new.all():
        # Rows with equal means, as factors give, are all donors. Bayesian bootstrap weights make
        # their mean as uncertain as it is, which the drawn parameters cannot do within a tie.
        bounds = np.append(np.flatnonzero(is_new), len(means))
        tie, total = is_new.cumsum()[chosen] - 1, np.append(0, rng.exponential(size=len(means)))
        low, high = total.cumsum()[[bounds[tie], bounds[tie + 1]]]
        chosen = total.cumsum().searchsorted(np.asarray(rng.uniform(low, high)), "right") - 1
    return order.take(chosen, mode="clip")


@dataclass(frozen=True, eq=False)
class Conditional:
    """The regression of one column. `values` are those observed; for a factor, codes from 0 up."""

    method: str
    values: Floats
    observed: Integers
    missing: Integers

    @property
    def n_predictors(self) -> int:
        """The number of linear predictors."""
        return int(self.values.max()) if self.method == MULTINOMIAL else 1

    def likelihood(self) -> Likelihood:
        """That of the observed rows."""
        if self.method in (MATCHING, LOGISTIC):
            return Glm(
                as_family("gaussian" if self.method == MATCHING else "binomial"), self.values
            )
        levels = np.arange(self.values.max() + 1)
        if self.method == ORDERED:
            return Ordinal("logit", self.values.astype(np.intp), tuple(map(str, levels)))
        return Multinomial((levels[:, None] == self.values).astype(float))

    def on_columns(self, columns: Floats) -> Problem:
        """Pose it for columns of all rows, shape (k, rows), of which the first is constant."""
        has_constant = self.method != ORDERED
        design = Design.of_columns(columns if has_constant else columns[1:])
        if self.method == MULTINOMIAL:
            copies = [(j, design) for j in range(self.n_predictors)]
            design = SeveralPredictors.of_parts(copies, self.n_predictors)
        return Problem(design, self.likelihood(), intercept=has_constant)

    def draw(
        self, whole: Problem, rng: np.random.Generator, start: Floats | None
    ) -> tuple[Integers, Solution]:
        """For each missing value, give the place in `values` of the one that stands for it.

        `whole` has the design and offset of all rows, and the likelihood of the observed ones.
        """
        at = whole.at(np.empty(0))
        known, unknown = at.take(self.observed), at.take(self.missing)
        problem = replace(whole, design=known.design, offset=known.offset)
        solution = solve(
            problem if self.method == MATCHING else _with_prior(problem), CONTROL, start
        )
        known.params, unknown.params = solution.params, drawn_parameters(solution, rng)
        if not np.isfinite(unknown.params).all():
            raise GamformulaError("its regression has no estimate. Give it another in formulas=.")
        if self.method == MATCHING:
            return matched(known.eta(), unknown.eta(), rng), solution
        unknown.extra.sort()
        chances = problem.likelihood.fitted(unknown)
        below = 1 - chances[:, None] if chances.ndim == 1 else chances[:, :-1].cumsum(axis=1)
        levels = (rng.random((len(below), 1)) > below).sum(axis=1)
        return np.unique(self.values, return_index=True)[1][levels], solution


def _with_prior(problem: Problem) -> Problem:
    """Add the weak prior on each coefficient that varies and has no penalty."""
    design, ones = problem.design, np.ones(problem.design.n_rows)
    means, squares = design.rmatvec(ones) / len(ones), problem.column_squares() / len(ones)
    columns = problem.unpenalised[problem.unpenalised < design.width]
    columns = columns[(squares - means**2 > 1e-12 * squares)[columns]]
    if not len(columns):
        return problem
    units = np.where(means == squares, 1, squares - means**2)[columns]
    prior = Penalty("prior", columns, units[None], lambdas=np.array([PRIOR_SD**-2]), held=True)
    return replace(problem, penalties=(*problem.penalties, prior))
