"""The scales on which a model predicts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from gamformula.arrays import Floats, Rows

# From eta, the extra parameters and the rows meant: values on a scale with no bounds, and their
# derivatives in eta, in its shape, and in the extra parameters, shape (n, k).
Measure = Callable[[Floats, Floats, Rows], tuple[Floats, Floats, Floats]]


@dataclass(frozen=True)
class Transform:
    """A monotone map to what is reported, from the scale on which limits are symmetric.

    `domain` is the open interval on which it is defined.
    """

    function: Callable[[Floats], Floats]
    derivative: Callable[[Floats], Floats]
    domain: tuple[float, float] = (-np.inf, np.inf)


IDENTITY = Transform(np.asarray, np.ones_like)
EXPONENTIAL = Transform(np.exp, np.exp)


def _logistic_slope(x: Floats) -> Floats:
    return np.asarray(expit(x) * expit(-x))


LOGISTIC = Transform(expit, _logistic_slope)


@dataclass(frozen=True)
class Scale:
    """A type of prediction.

    Attributes
    ----------
    quantity
        What it is, in words. By default the linear predictor, or the predicted response.
    measures
        What is transformed in place of the linear predictor: for each outcome of a response that
        has several, or else under None.
    predictor
        Without those, the number of the linear predictor, if there are several.
    """

    transform: Transform = IDENTITY
    quantity: str = ""
    measures: Mapping[Any, Measure] | None = None
    predictor: int = 0


def one_predictor(
    number: int, eta: Floats, extra: Floats, rows: Rows
) -> tuple[Floats, Floats, Floats]:
    """The `Measure` that is one of several linear predictors."""
    slopes = np.zeros(eta.shape)
    slopes[number] = 1
    return eta[number], slopes, np.zeros((eta.shape[1], len(extra)))
