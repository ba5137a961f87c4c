"""The multiple of a standard error within which several estimates all lie at once."""

import numpy as np

from gamformula.arrays import Floats
from gamformula.inference.tails import cutoff, f_tail

# With so many directions, the multiple is right to about 0.3%.
DIRECTIONS = 10_000
ROWS_AT_ONCE = 500


def simultaneous_cutoff(root: Floats, level: float, df: float = np.inf) -> float:
    """The `level` quantile of the largest |t| among estimates whose covariance is `root @ root.T`.

    Their error is a direction times a length. Only the direction is drawn, with a fixed seed; the
    length has an F distribution, and is integrated out.
    """
    from scipy.optimize import brentq

    sizes = np.linalg.norm(root, axis=1)
    varies = np.isfinite(sizes) & (sizes > 0)
    units, least = np.unique(root[varies] / sizes[varies, None], axis=0), cutoff(level, df)
    if len(units) < 2 or np.isnan(least):
        return least
    axes, spreads, _ = np.linalg.svd(units, full_matrices=False)
    rank = np.count_nonzero(spreads > 1e-6 * spreads[0])
    units = axes[:, :rank] * spreads[:rank]
    directions = np.random.RandomState(0).standard_normal((rank, DIRECTIONS))
    directions /= np.linalg.norm(directions, axis=0)
    largest = np.zeros(DIRECTIONS)
    for first in range(0, len(units), ROWS_AT_ONCE):
        along = units[first : first + ROWS_AT_ONCE] @ directions
        largest = np.maximum(largest, np.abs(along).max(axis=0))

    def excess(reach: float) -> float:
        return float(f_tail((reach / largest) ** 2 / rank, rank, df).mean()) - (1 - level)

    bonferroni = cutoff(1 - (1 - level) / len(units), df)
    if excess(least) <= 0 or excess(bonferroni) >= 0:
        return least if excess(least) <= 0 else bonferroni
    return float(brentq(excess, least, bonferroni, xtol=1e-6))
