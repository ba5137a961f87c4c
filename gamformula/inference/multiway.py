"""The sandwich for rows that are clustered in several ways (Cameron, Gelbach and Miller 2011)."""

from itertools import combinations

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.errors import GamformulaError
from gamformula.inference.beside_levels import spares_levels
from gamformula.inference.cluster_sums import Labels
from gamformula.inference.group_sandwich import group_sandwich
from gamformula.inference.sandwich import sandwich
from gamformula.solvers.covariance import Covariance
from gamformula.solvers.solution import Solution


def crossed(groupings: list[Integers]) -> Integers:
    """Codes, from 0 up, of the combinations that occur."""
    if isinstance(groupings[0], Labels):
        return sum(groupings[1:], groupings[0])
    codes = np.unique(groupings[0], return_inverse=True)[1]
    for other in groupings[1:]:
        codes = np.unique(
            codes.astype(np.int64) * (int(other.max()) + 1) + other, return_inverse=True
        )[1]
    return codes


def covered(solution: Solution) -> Integers:
    """The parameters that the sandwich of several clusterings is for."""
    every = np.arange(solution.posed.size)
    if not spares_levels(solution, one_way=False):
        return every
    return np.delete(every, solution.coordinates.kept[solution.working.design.large_factor])


def signed_sum(solution: Solution, kind: str, clusterings: list[Integers]) -> Floats:
    """Add the sandwich of each clustering, and take out what their crossings count twice."""
    own = covered(solution)
    total = np.zeros((len(own),) * 2)
    for count in range(1, len(clusterings) + 1):
        for chosen in combinations(clusterings, count):
            each = sandwich(solution, kind, crossed([*chosen]))
            total -= (-1) ** count * each.select(own).dense()
    return total


def clustered(
    solution: Solution,
    kind: str,
    clusterings: list[Integers],
    small_sample: bool,
    lags: int | None = None,
) -> Covariance:
    """The sandwich for any number of clusterings. Negative eigenvalues are taken as zero."""
    if solution.posed.bars:
        if len(clusterings) > 1:
            raise GamformulaError("With random effects, a sandwich takes one clustering.")
        return group_sandwich(solution, kind, next(iter(clusterings), None), small_sample)
    if len(clusterings) < 2:
        return sandwich(solution, kind, next(iter(clusterings), None), small_sample, lags)
    total = signed_sum(solution, kind, clusterings)
    if not np.isfinite(total).all():
        return Covariance(np.full((solution.posed.size, 1), np.nan))
    found = Covariance.of_matrix(total)
    if len(total) == solution.posed.size:
        return found
    return (solution.covariance * solution.dispersion).with_block(covered(solution), found.root)
