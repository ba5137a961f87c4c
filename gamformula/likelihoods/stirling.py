"""The log of the gamma function less Stirling's formula, which keeps its digits at any size."""

import numpy as np
from scipy.special import digamma, gammaln

from gamformula.arrays import Floats
from gamformula.likelihoods.densities import LOG_TWO_PI

# From here on, the series is good to rounding error.
LARGE = 12
_TERMS = np.array([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360])
_POWERS = 2 * np.arange(len(_TERMS)) + 1


def _series(x: Floats, terms: Floats) -> Floats:
    return np.asarray(np.polyval(terms[::-1], 1 / (x * x)))


def trigamma(x: Floats) -> Floats:
    """The second derivative of the log of the gamma function; far quicker than SciPy's."""
    far = x + LARGE
    tail = (1 + (0.5 + _series(far, _TERMS * _POWERS * (_POWERS + 1)) / far) / far) / far
    return sum((1 / (x + j) ** 2 for j in range(LARGE)), tail)


def remainder(x: Floats) -> Floats:
    """The remainder and its first two derivatives: shape (3, *x.shape)."""
    found = np.array(
        [
            _series(x, _TERMS) / x,
            -_series(x, _TERMS * _POWERS) / x**2,
            _series(x, _TERMS * _POWERS * (_POWERS + 1)) / x**3,
        ]
    )
    near = x[(is_near := x < LARGE)]
    found[:, is_near] = [
        gammaln(near) - (near - 0.5) * np.log(near) + near - LOG_TWO_PI / 2,
        digamma(near) - np.log(near) + 0.5 / near,
        trigamma(near) - (1 + 0.5 / near) / near,
    ]
    return found
