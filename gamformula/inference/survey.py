"""The covariance of estimates from a stratified sample of clusters, by linearisation."""

from dataclasses import dataclass

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.blocks import sum_by
from gamformula.solvers.covariance import Covariance, square_root
from gamformula.solvers.solution import Solution


@dataclass(frozen=True, eq=False)
class SurveyDesign:
    """The sampling units of a whole survey, of which a fit may use only a domain.

    Attributes
    ----------
    units
        The unit of each fitted row.
    strata
        The stratum of each unit, fitted or not.
    fractions
        The share of each stratum's units that was sampled.
    """

    units: Integers
    strata: Integers
    fractions: Floats

    def df(self, weights: Floats) -> int:
        """The units less the strata, among the fitted rows that have weight."""
        units = np.unique(self.units[weights > 0])
        return len(units) - len(np.unique(self.strata[units]))

    @np.errstate(all="ignore")
    def covariance(self, solution: Solution) -> Covariance:
        """The sandwich whose filling is the variance of the units' scores within strata."""
        scores = solution.working.likelihood.row_scores(solution.at).T
        totals, sizes = sum_by(self.units, scores, len(self.strata)), np.bincount(self.strata)
        totals -= (sum_by(self.strata, totals, len(sizes)) / sizes)[:, self.strata]
        totals *= np.sqrt((1 - self.fractions) * sizes / np.maximum(sizes - 1, 1))[self.strata]
        # As in the Bayesian covariance, a penalty stands for the bias of smoothing.
        filling = totals @ totals.T + np.diag(solution.working.ridge * solution.dispersion)
        return solution.coordinates.covariance(Covariance(solution.inverse @ square_root(filling)))
