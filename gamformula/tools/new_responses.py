"""Limits for a new response whose distribution is not the normal one of constant variance."""

from collections.abc import Callable
from itertools import product

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from gamformula.arrays import Floats
from gamformula.fitting.model import FittedModel
from gamformula.tools.prediction import Prediction, each_predictor

# The chance of a response below y, given y, eta and the extra parameters.
Below = Callable[[Floats, Floats, Floats], Floats]


def response_limits(
    model: FittedModel, linear: Prediction, mean: Prediction, below: Below, level: float
) -> Floats:
    """Quantiles of the response, averaged over the errors of its linear predictors: (2, rows)."""
    errors = np.array([each.se for each in each_predictor(linear)])
    nodes, masses = hermegauss(5)
    etas, shares = [], []
    for chosen in map(list, product(range(len(nodes)), repeat=len(errors))):
        etas.append(linear.eta + (nodes[chosen, None] * errors).reshape(linear.eta.shape))
        shares.append(masses[chosen].prod())
    limits = []
    for tail in ((1 - level) / 2, (1 + level) / 2):
        # Bisection on a scale that is linear near the mean and logarithmic far from it.
        place, unit = np.zeros(len(mean.se)), mean.se + 1e-12 * np.abs(mean.values)
        for step in 20 * 0.5 ** np.arange(40):
            y = mean.values + unit * np.sinh(place)
            chance = np.average([below(y, eta, model.extra) for eta in etas], 0, shares)
            place += step * np.sign(tail - chance)
        limits.append(mean.values + unit * np.sinh(place))
    return np.array(limits)
