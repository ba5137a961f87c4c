"""What was found about the variances of random effects."""

from dataclasses import dataclass

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.symmetric import Symmetric
from gamformula.solvers.covariance import Covariance, invert_damped
from gamformula.solvers.mixed.search import Optimum


def joint_covariance(hessian: Symmetric, random: Integers, root: Floats) -> Covariance:
    """The covariance of all parameters, from a root of that of those which are not `random`."""
    whole, own = np.zeros((len(hessian), root.shape[1])), invert_damped(hessian.select(random))[0]
    whole[np.delete(np.arange(len(hessian)), random)] = root
    whole[random] = -(own @ (hessian @ whole)[random])
    return own.mapped(whole, random)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """How uncertain the covariance of the coefficients, `root @ root.T`, is itself.

    Its error is the sum over j of `root @ slopes[j] @ root.T`, each times an independent standard
    normal variable. Satterthwaite's and Kenward and Roger's degrees of freedom follow from that.
    """

    root: Floats
    slopes: Floats
    kenward_roger: bool = False

    def df(self, weights: Floats) -> Floats:
        """The degrees of freedom of each row of `weights @ coefficients`."""
        return self.df_of_spread(weights[:, : len(self.root)] @ self.root)

    def df_of_spread(self, spread: Floats) -> Floats:
        """The same, given `weights @ root`."""
        errors = np.array([((spread @ slope) * spread).sum(axis=1) for slope in self.slopes])
        with np.errstate(all="ignore"):
            df = 2 * (spread**2).sum(axis=1) ** 2 / (errors**2).sum(axis=0)
        return np.where(np.isnan(df), np.inf, df)


@dataclass(frozen=True, eq=False)
class Variances:
    """The estimated covariances of a problem's bars, and what they change in its solution.

    Attributes
    ----------
    standardisers
        For each term, the matrix from the effects that the search saw to the user's.
    loglik
        With the effects integrated out. None where a criterion for smoothness chose the variances.
    restricted
        Whether that is the restricted likelihood.
    spread
        The covariance of the working parameters, where it allows for that of the variances.
    """

    optimum: Optimum
    standardisers: list[Floats]
    dispersion: float | None
    loglik: float | None
    restricted: bool = False
    spread: Covariance | None = None
    uncertainty: Uncertainty | None = None

    @property
    def factors(self) -> list[Floats]:
        """For each term, F such that its covariance is the dispersion times F F'."""
        pairs = zip(self.standardisers, self.optimum.factors, strict=True)
        return [matrix @ factor for matrix, factor in pairs]
