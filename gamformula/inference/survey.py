"""The covariance of estimates from a stratified sample of clusters, by linearisation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Integers
from gamformula.design.blocks import sum_by
from gamformula.design.keys import Keys
from gamformula.inference.beside_levels import beside_levels, spares_levels
from gamformula.inference.cluster_sums import over_units, scores_in
from gamformula.solvers.covariance import Covariance, square_root
from gamformula.solvers.problem import Problem
from gamformula.solvers.solution import Solution


@dataclass(frozen=True, eq=False)
class SurveyDesign:
    """The sampling units of a whole survey, of which a fit may use only a domain.

    Attributes
    ----------
    sizes, fractions
        The number of units of each stratum, fitted or not, and the share of all that they are.
    units, strata
        The unit of each fitted row, and the stratum of each unit.
    """

    sizes: Integers
    fractions: Floats
    units: Any
    strata: Any

    @property
    def n_units(self) -> int:
        return int(self.sizes.sum())

    @property
    def factors(self) -> Floats:
        """What multiplies the sum of squares within each stratum."""
        return (1 - self.fractions) * self.sizes / np.maximum(self.sizes - 1, 1)

    def df(self, problem: Problem) -> int:
        """The units less the strata, among the fitted rows that have weight."""
        units = np.unique(self.units[problem.row_weights > 0])
        return len(units) - len(np.unique(self.strata[units]))

    def filling(self, solution: Solution) -> Floats:
        """The variance of the units' scores within strata."""
        scores = solution.working.likelihood.row_scores(solution.at).T
        totals = sum_by(self.units, scores, len(self.strata))
        totals -= (sum_by(self.strata, totals, len(self.sizes)) / self.sizes)[:, self.strata]
        totals *= np.sqrt(self.factors)[self.strata]
        return np.asarray(totals @ totals.T)

    @np.errstate(all="ignore")
    def covariance(self, solution: Solution) -> Covariance:
        """The sandwich around that."""
        if spares_levels(solution, one_way=False):
            return solution.coordinates.covariance(beside_levels(solution, self.filling))
        # As in the Bayesian covariance, a penalty stands for the bias of smoothing.
        filling = self.filling(solution) + np.diag(solution.working.ridge * solution.dispersion)
        return solution.coordinates.covariance(Covariance(solution.inverse @ square_root(filling)))


@dataclass(frozen=True, eq=False)
class PartitionedSurvey(SurveyDesign):
    """The same on Dask, where `units` and `strata` are `Labels`.

    `keys` are those of the strata, in order, and `weighted` counts their units that have weight.
    """

    keys: Keys
    weighted: Integers

    def df(self, problem: Problem) -> int:
        return int(self.weighted.sum() - np.count_nonzero(self.weighted))

    def filling(self, solution: Solution) -> Floats:
        keys, factors, p = self.keys, self.factors, solution.working.size

        def summary(table: pd.DataFrame) -> Floats:
            scores, strata = scores_in(table), keys.searchsorted(table.stratum.to_numpy())
            products = (scores * factors[strata]) @ scores.T
            return np.hstack([products, sum_by(strata, scores, len(keys))])

        found = over_units(solution.working, solution.theta, self.units, self.strata, summary)
        return np.asarray(found[:, :p] - (found[:, p:] * factors / self.sizes) @ found[:, p:].T)
