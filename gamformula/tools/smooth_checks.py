"""What a fit can say about its smooth terms."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaincinv

from gamformula.arrays import Floats, Integers
from gamformula.design.evaluate import evaluate
from gamformula.design.operands import as_value, take
from gamformula.design.smooth_columns import SmoothTerm, matrix_columns, numbers
from gamformula.errors import GamformulaError, warn, whole_number
from gamformula.fitting.model import FittedModel
from gamformula.inference import smooth_checks
from gamformula.inference.resamples import need_rows
from gamformula.inference.smooth_checks import neighbour_index, null_drops
from gamformula.reports.numbers import significant
from gamformula.reports.printable import Printable
from gamformula.reports.summary import Report
from gamformula.reports.table import Table


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedDf(Printable):
    """The simulated null distribution of the drop in deviance that a term brings.

    Attributes
    ----------
    observed
        The drop in the data.
    replicates
        The simulated drops.
    failed
        The number of replicates that did not converge, and are left out.
    """

    term: str
    observed: float
    replicates: Floats
    failed: int

    @property
    def df(self) -> float:
        """The mean drop, which would be the degrees of freedom of a chi-squared variable."""
        return float(self.replicates.mean())

    @property
    def variance(self) -> float:
        """The variance of the drops."""
        return float(self.replicates.var(ddof=1))

    @property
    def shape(self) -> float:
        """The shape of the gamma distribution with that mean and variance."""
        return self.df * self.rate

    @property
    def rate(self) -> float:
        """The rate of that gamma distribution."""
        return self.df / self.variance if self.variance else np.nan

    @property
    def scale(self) -> float:
        """The factor that makes the drops nearly chi-squared, on `scaled_df` degrees of freedom."""
        return 2 * self.rate

    @property
    def scaled_df(self) -> float:
        """The degrees of freedom of the scaled drops."""
        return 2 * self.shape

    @property
    def p_value(self) -> float:
        """The share of drops, counting the observed one, that are at least as large as it."""
        if np.isnan(self.observed):
            return np.nan
        return float((1 + (self.replicates >= self.observed).sum()) / (1 + len(self.replicates)))

    def quantiles(self, p: ArrayLike = (0.5, 0.75, 0.9, 0.95, 0.99)) -> Table:
        """Set the quantiles of the drops beside those of their approximations."""
        p = np.ravel(p)
        if p.dtype.kind not in "fiu" or not ((p > 0) & (p < 1)).all():
            raise GamformulaError("p must be numbers between 0 and 1.")
        simulated = np.quantile(self.replicates, p)
        columns = {
            "simulated": simulated,
            "chi_square": 2 * gammaincinv(self.df / 2, p),
            "gamma": gammaincinv(self.shape, p) / self.rate,
            "scaled": self.scale * simulated,
            "scaled_chi_square": 2 * gammaincinv(self.shape, p),
        }
        return Table(columns, index=p)

    def _printed(self) -> Report:
        df, variance, scale, scaled_df, observed, p_value = map(
            significant,
            (self.df, self.variance, self.scale, self.scaled_df, self.observed, self.p_value),
        )
        return Report(
            [
                f"Drop in deviance for {self.term}, in {len(self.replicates)} null replicates",
                f"Mean (the degrees of freedom) {df}, variance {variance}\n"
                f"Times {scale}, it is nearly chi-squared on {scaled_df} degrees of freedom\n"
                f"Observed drop {observed}, p = {p_value}",
                self.quantiles(),
            ]
        )


def _smooths_to_check(model: FittedModel) -> list[tuple[str, Integers]]:
    need_rows(model.solution, "A check of the smooths")
    smooths = [(smooth.label, columns) for smooth, columns in model.recipe.smooths]
    if not smooths:
        raise GamformulaError("The model has no smooth terms, such as s(x), to check.")
    return smooths


def simulate_df(model: FittedModel, term: str, n: int, seed: int | None) -> SimulatedDf:
    """Find a term's degrees of freedom as its mean drop in deviance when it has no effect."""
    label, n = model.term(term), whole_number("n", n, 2)
    if model.recipe.bars:
        raise GamformulaError(
            "With random effects, a drop in deviance is no measure of a term. To test one by "
            'simulation, use gf.anova(smaller, larger, test="bootstrap").'
        )
    rng = np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))
    observed, drops = null_drops(model.solution, model.recipe.term_columns[label], n, rng)
    replicates = drops[~np.isnan(drops)]
    if len(replicates) < 2:
        raise GamformulaError(f"Fits to the responses simulated for {label} do not converge.")
    if failed := n - len(replicates):
        warn(f"{failed} of the {n} replicates for {label} did not converge, and are left out.")
    return SimulatedDf(label, observed, replicates, failed)


def concurvity(model: FittedModel, full: bool = True) -> Table:
    """Measure, from 0 to 1, how nearly the other terms can reproduce each smooth."""
    smooths = _smooths_to_check(model)
    if not full:
        groups = [("para", model.parametric), *smooths] if len(model.parametric) else smooths
        worst = smooth_checks.concurvity(model.solution, groups, pairwise=True)
        labels = [label for label, _ in groups]
        return Table(worst, index=labels, columns=labels)
    shares = smooth_checks.concurvity(model.solution, smooths)
    return Table(shares, index=[label for label, _ in smooths], columns=["worst", "observed"])


def check_basis(model: FittedModel) -> Table:
    """Check that each smooth has room for the pattern in the data."""
    smooths, solution = _smooths_to_check(model), model.solution
    likelihood = solution.working.likelihood
    with np.errstate(all="ignore"):
        if "deviance" in likelihood.conventions.residual_types:
            residuals = likelihood.residuals(solution.at, "deviance")
        else:
            residuals = likelihood.working(solution.at).score
    usable = np.isfinite(residuals)
    if likelihood.weights is not None:
        usable &= likelihood.weights > 0
    indices: dict[str, tuple[float, float]] = {}
    for term in model.recipe.terms:
        if isinstance(term, SmoothTerm) and not term.levels:
            indices |= _neighbour_indices(model, term, np.where(usable, residuals, np.nan))
    curves = {curve.label: curve.edf for curve in solution.curves}
    stated = {smooth.label: smooth.df for smooth, _ in model.recipe.smooths}
    rows = []
    for label, columns in smooths:
        edf = solution.edf_by_parameter[columns].sum() + curves.get(label, 0)
        room = np.nan if label in curves else stated[label] or len(columns)
        rows.append([room, edf, *indices.get(label, (np.nan, np.nan))])
    labels = [label for label, _ in smooths]
    return Table(rows, index=labels, columns=["k", "edf", "k_index", "p_value"])


def _neighbour_indices(
    model: FittedModel, term: SmoothTerm, residuals: Floats
) -> dict[str, tuple[float, float]]:
    data, environment = model.data, model.call.environment
    values = [
        as_value(take(evaluate(node, data.dataset.frame, environment), data.rows.rows))
        for node in term.inputs
    ]
    if len(matrix_columns(values)) > 1:
        return {}
    x = np.array(list(map(numbers, term.smoothed, values)))
    multipliers = term.by.multipliers(values[-1]) if term.by else [np.ones(len(residuals))]
    found = {}
    for smooth, by in zip(term.smooths, multipliers, strict=True):
        rows = (by != 0) & ~np.isnan(residuals)
        found[smooth.label] = neighbour_index(x[:, rows], (residuals * np.sign(by))[rows])
    return found
