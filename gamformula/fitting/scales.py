"""The scales on which a model predicts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from gamformula.arrays import Floats, Rows

# From eta, the extra parameters and the rows meant: values on a scale with no bounds, and their
# derivatives in eta, shape (n,), and in the extra parameters, shape (n, k).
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


@dataclass(frozen=True)
class Scale:
    """A type of prediction.

    Attributes
    ----------
    quantity
        What it is, in words. By default the linear predictor, or the predicted response.
    measures
        For a response with several outcomes: what is transformed for each, in place of the linear
        predictor.
    """

    transform: Transform = IDENTITY
    quantity: str = ""
    measures: Mapping[str, Measure] | None = None
