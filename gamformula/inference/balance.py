"""How far groups differ in a variable: standardised differences, and the classical tests."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from gamformula.arrays import Floats

FEWEST_EXPECTED = 5


@np.errstate(all="ignore")
def standardised_difference(means: Sequence[Floats], covariances: Sequence[Floats]) -> float:
    """Mahalanobis' distance under two groups' mean covariance, averaged over all pairs."""
    distances: list[float] = []
    for (a, first), (b, second) in combinations(zip(means, covariances, strict=True), 2):
        pooled = (first + second) / 2
        if not (np.isfinite(pooled).all() and np.isfinite(a - b).all()):
            return np.nan
        solved = np.linalg.pinv(pooled, 1e-12, hermitian=True) @ (a - b)
        # Groups with no spread in common are infinitely far apart.
        is_finite = np.allclose(pooled @ solved, a - b, atol=1e-9 * abs(a - b).max())
        distances.append(abs(float((a - b) @ solved)) ** 0.5 if is_finite else np.inf)
    return float(np.mean(distances))


@np.errstate(all="ignore")
def welch_test(groups: Sequence[Floats]) -> float:
    """The p-value of Welch's analysis of variance, which for two groups is his t test."""
    from scipy.special import fdtrc

    if min(map(len, groups)) < 2:
        return np.nan
    sizes, means, k = np.array([*map(len, groups)]), np.array([*map(np.mean, groups)]), len(groups)
    weights = sizes / np.array([np.var(own, ddof=1) for own in groups])
    spread = ((1 - weights / weights.sum()) ** 2 / (sizes - 1)).sum() / (k**2 - 1)
    between = weights @ (means - weights @ means / weights.sum()) ** 2 / (k - 1)
    return float(fdtrc(k - 1, 1 / (3 * spread), between / (1 + 2 * (k - 2) * spread)))


def rank_test(groups: Sequence[Floats]) -> float:
    """The p-value of Kruskal and Wallis's test."""
    from scipy.stats import kruskal

    if not min(map(len, groups)) or not np.ptp(np.concatenate(groups)):
        return np.nan
    return float(kruskal(*groups).pvalue)


def count_test(counts: Floats) -> tuple[float, str]:
    """The p-value of a table of counts, and the name of the test that suits its size."""
    from scipy.stats import chi2_contingency, fisher_exact

    counts = counts[counts.any(axis=1)][:, counts.any(axis=0)]
    if min(counts.shape) < 2:
        return np.nan, ""
    found = chi2_contingency(counts, correction=False)
    if found.expected_freq.min() >= FEWEST_EXPECTED:
        return float(found.pvalue), "Pearson's chi-squared test"
    if counts.shape == (2, 2):
        return float(fisher_exact(counts).pvalue), "Fisher's exact test"
    return float(found.pvalue), "Pearson's chi-squared test (rough: an expected count is under 5)"
