"""The functions that take several fits."""

from collections.abc import Mapping, Sequence
from typing import Any

from gamformula.errors import GamformulaError
from gamformula.fit import Fit, model_of
from gamformula.inference.repetition import Seed
from gamformula.reports.paper import PaperTable
from gamformula.reports.table import Table
from gamformula.tools import nested_fits, side_by_side
from gamformula.tools.regression_table import regression_table as fits_as_table


def anova(
    *fits: Fit,
    test: str | None = None,
    n: int | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
) -> Table:
    """Test each of several nested fits against the one before.

    Parameters
    ----------
    *fits
        Fits of one response on the same rows. With one fit, this is `fit.anova()`.
    test
        "F", "LRT" (or "Chisq"), "Rao" or "Wald", with the default of `Fit.anova`; or "bootstrap",
        which simulates the likelihood-ratio statistic from the smaller model.
    n, seed, n_jobs
        For the bootstrap: the number of simulations (999), their seed, and the processes to use.

    Examples
    --------
    >>> small = gf.lm("mpg ~ wt", gf.datasets.load("mtcars"))
    >>> gf.anova(small, small.update(". ~ . + hp"))["F"].round(2).tolist()
    [nan, 12.38]
    """
    return nested_fits.anova([*map(model_of, fits)], test, n, seed, n_jobs)


def compare(
    *fits: Fit,
    names: Sequence[str] | None = None,
    folds: Any = 10,
    loss: Any = None,
    groups: Any = None,
    seed: Seed = 0,
    n_jobs: int | None = None,
) -> Table:
    """Set fits side by side. They need not be nested, or of one family.

    Parameters
    ----------
    names
        The labels of the columns; by default "Model 1", "Model 2", ...
    folds, groups, seed, n_jobs
        As for `Fit.cross_validate`. Every fit gets the same folds. With `folds=None` there is no
        cross-validation.
    loss
        By default the deviance; if the fits' deviances differ in kind, the squared error or else
        the concordance.

    Returns
    -------
    Table
        A column for each fit. The rows are the coefficients, then `nobs`, `edf`, `deviance`,
        `r_squared`, `adj_r_squared`, `cp`, `aic`, `bic`, `cv_loss` and `cv_se`, where they apply.

    Examples
    --------
    >>> small = gf.lm("mpg ~ wt", gf.datasets.load("mtcars"))
    >>> gf.compare(small, small.update(". ~ . + hp")).loc["aic"].round(1).tolist()
    [166.0, 156.7]
    """
    if not fits or not all(isinstance(fit, Fit) for fit in fits):
        raise GamformulaError("compare takes one or more fits, as in gf.compare(first, second).")
    return side_by_side.compare([*map(model_of, fits)], names, folds, loss, groups, seed, n_jobs)


def regression_table(
    *fits: Fit,
    names: Sequence[str] | None = None,
    exponentiate: bool | None = None,
    labels: Mapping[str, str] | None = None,
    crude: bool = False,
    level: float = 0.95,
    method: str | None = None,
    digits: int | None = None,
) -> PaperTable:
    """Set the estimates of fits side by side, with reference levels, counts and a footnote.

    Parameters
    ----------
    names
        The heading of each column.
    exponentiate
        Whether to give ratios. By default, where they have a meaning.
    labels
        Names for variables and levels, as in `{"sex": "Sex", "sex=F": "Women"}`.
    crude
        Whether to begin with a column in which each main effect of the first fit stands alone,
        on that fit's rows and with its strata, offsets and random effects.
    level, method
        As in `confint`.
    digits
        The decimals. By default two, and more for a narrow interval.

    Examples
    --------
    >>> births = gf.datasets.load("birthwt")
    >>> fit = gf.glm("low ~ smoke + factor(race)", births, family="binomial")
    >>> gf.regression_table(fit, crude=True).table.iloc[0].tolist()
    ['2.02 (1.08 to 3.80)', '0.028', '3.05 (1.50 to 6.44)', '0.003']
    """
    if not fits or not all(isinstance(fit, Fit) for fit in fits):
        raise GamformulaError("regression_table takes one or more fits, one after the other.")
    options = names, exponentiate, labels, bool(crude), level, method, digits
    return fits_as_table([*map(model_of, fits)], *options)
