"""Rubin's rules: one estimate, with its variance and tests, from those of m imputed data sets."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from gamformula.arrays import Floats
from gamformula.design.group_inverse import SparseInverse
from gamformula.design.grouped import sparse_diagonal
from gamformula.inference.tails import f_tail
from gamformula.solvers.covariance import Covariance, inverse_form
from gamformula.solvers.mixed.variances import Uncertainty
from gamformula.solvers.solution import Curve


def between_root(estimates: Floats) -> Floats:
    """From a row for each imputation, a root of the variance that imputing adds: (1 + 1/m) B."""
    m = len(estimates)
    return (estimates - estimates.mean(axis=0)).T * ((1 + 1 / m) / (m - 1)) ** 0.5


def mean_root(roots: Sequence[Floats]) -> Floats:
    """A root of the mean of the matrices that have these roots, no wider than it is tall."""
    total = roots[0][:, :0]
    for root in roots:
        total = np.hstack([total, root / len(roots) ** 0.5])
        if total.shape[1] > len(total):
            total = np.asarray(np.linalg.qr(total.T, mode="r")).T
    return total


def total_covariance(estimates: Floats, covariances: Sequence[Covariance]) -> Covariance:
    """The mean of the covariances within the imputations, and that between them."""
    root = np.hstack([mean_root([each.root for each in covariances]), between_root(estimates)])
    swept = [each.swept * (1 / len(covariances)) for each in covariances if each.swept is not None]
    if not swept:
        return Covariance(root)
    if all(isinstance(each, np.ndarray) for each in swept):
        return Covariance(root, np.sum(np.array(swept), axis=0))
    from scipy.linalg import block_diag
    from scipy.sparse import csr_array, hstack

    parts = [
        each
        if isinstance(each, SparseInverse)
        else SparseInverse.of_root(sparse_diagonal(each**0.5))
        for each in swept
    ]
    roots, sides = (csr_array(hstack([getattr(p, n) for p in parts])) for n in ("root", "sides"))
    middle = block_diag(*(part.middle for part in parts)).reshape(sides.shape[1], sides.shape[1])
    return Covariance(root, SparseInverse(roots, sides, middle))


@np.errstate(all="ignore")
def barnard_rubin(share: Floats, m: int, complete: Floats | float) -> Floats:
    """The degrees of freedom of an estimate of whose variance imputing adds this `share`.

    `complete` are those that it would have if nothing were missing.
    """
    observed = complete * (1 - 2 / (complete + 3)) * (1 - share)
    return np.asarray(1 / (share**2 / (m - 1) + 1 / observed))


def _reiter(increase: float, count: int, m: int, complete: float) -> float:
    """Reiter's (2007) degrees of freedom for a test of `count` quantities.

    His expansion fails with few imputations or rows. Those of Li, Raghunathan and Rubin (1991) are
    then limited by the rows as Barnard and Rubin's are.
    """
    t, rows = count * (m - 1), complete * (1 - 2 / (complete + 3))
    a = increase * t / max(t - 2, 1)
    near, far = rows - 2 * (1 + a), rows - 4 * (1 + a)
    if t <= 4 or far <= 0:
        share = increase / (1 + increase)
        return 1 / (2 * share**2 / (t * (1 + 1 / count)) + (1 + increase) / rows)
    ratio = 1 + 2 * (1 + a) / far
    terms = ratio / (1 + a) ** 2 + (8 * ratio + 4) / ((1 + a) * far)
    terms += 4 / (far * near) + 16 * ratio / far + 8 / far**2
    return float(4 + 1 / np.float64(1 / far + a**2 * terms / (t - 4)))


@dataclass(frozen=True, eq=False)
class PooledUncertainty:
    """What gives each combination of pooled parameters its degrees of freedom.

    Attributes
    ----------
    root
        Of their covariance. The last `m` columns are those of `between_root`.
    complete
        The degrees of freedom of a single fit; or, where they depend on the combination, each
        fit's own `Uncertainty`, whose roots are then the first columns of `root`.
    """

    root: Floats
    m: int
    complete: float | tuple[Uncertainty, ...]

    def _complete_df(self, spread: Floats) -> Floats:
        if not isinstance(self.complete, tuple):
            return np.full(len(spread), self.complete)
        parts = np.split(spread[:, : -self.m], self.m, axis=1)
        found = [own.df_of_spread(part) for own, part in zip(self.complete, parts, strict=True)]
        return np.asarray(np.mean(found, axis=0))

    def _share(self, spread: Floats) -> Floats:
        total = (spread**2).sum(axis=1)
        return np.asarray((spread[:, -self.m :] ** 2).sum(axis=1) / np.where(total > 0, total, 1))

    def df(self, weights: Floats) -> Floats:
        """The degrees of freedom of each row of `weights @ parameters`."""
        return self.df_of_spread(weights[:, : len(self.root)] @ self.root[: weights.shape[1]])

    def df_of_spread(self, spread: Floats) -> Floats:
        """The same, given `weights @ root`."""
        return barnard_rubin(self._share(spread), self.m, self._complete_df(spread))

    def missing_information(self, spread: Floats) -> Floats:
        """The fraction of the information on each combination that the missing values held."""
        share = self._share(spread)
        return share + 2 * (1 - share) / (self.df_of_spread(spread) + 3)

    @np.errstate(all="ignore")
    def f_test(self, weights: Floats, values: Floats) -> tuple[float, float]:
        """Give F and its denominator's df, for `values` whose derivatives are `weights`.

        This is the statistic D1 of Li, Raghunathan and Rubin. For one value it is the t test.
        """
        spread, count = weights[:, : len(self.root)] @ self.root[: weights.shape[1]], len(values)
        own, between = spread[:, : -self.m], spread[:, -self.m :]
        within = own @ own.T
        increase = sum(inverse_form(within, column)[0] for column in between.T) / count
        ratio = inverse_form(within, values)[0] / (count * (1 + increase))
        if count == 1:
            return ratio, float(self.df_of_spread(spread)[0])
        return ratio, _reiter(increase, count, self.m, float(self._complete_df(spread).min()))


@np.errstate(all="ignore")
def pooled_test(p_values: Floats, df: float) -> tuple[float, float, float]:
    """Give F, its denominator's df and its p-value, from each imputation's test on about `df`.

    This is the statistic D2 of Li, Meng, Raghunathan and Rubin (1991), which needs no covariances.
    """
    m, df = len(p_values), max(df, 1.0)
    squares = special.chdtri(df, np.maximum(p_values, 1e-300))
    increase = (1 + 1 / m) * np.sqrt(squares).var(ddof=1)
    ratio = np.maximum((squares.mean() / df - increase * (m + 1) / (m - 1)) / (1 + increase), 0)
    left = df ** (-3 / m) * (m - 1) * (1 + 1 / increase) ** 2 if increase > 1e-12 else np.inf
    return float(ratio), float(left), float(f_tail(ratio, df, left))


@dataclass(frozen=True, eq=False)
class PooledCurve:
    """The mean of a smoother's curves. Like theirs, its variance is at unit dispersion."""

    curves: tuple[Curve, ...]
    dispersion: float

    @property
    def label(self) -> str:
        return self.curves[0].label

    @property
    def edf(self) -> float:
        return float(np.mean([curve.edf for curve in self.curves]))

    def _values(self, inputs: Floats) -> Floats:
        return np.array([curve.predict(inputs) for curve in self.curves])

    def predict(self, inputs: Floats) -> Floats:
        return np.asarray(self._values(inputs).mean(axis=0))

    def variance(self, inputs: Floats) -> Floats:
        between = (between_root(self._values(inputs)) ** 2).sum(axis=1) / self.dispersion
        return np.asarray(np.mean([c.variance(inputs) for c in self.curves], axis=0) + between)

    def root(self, inputs: Floats) -> Floats:
        within = [curve.root(inputs) / len(self.curves) ** 0.5 for curve in self.curves]
        return np.vstack([*within, between_root(self._values(inputs)).T / self.dispersion**0.5])
