"""Linear constraints under which a spline rises, falls or bends one way everywhere."""

from collections.abc import Sequence
from math import comb

import numpy as np

from gamformula.arrays import Floats
from gamformula.smooths.piecewise import Piecewise

# The order of the derivative that each shape constrains, and its sign.
SHAPES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}
# Bernstein's polynomials of a higher degree than is needed rule out fewer curves of the shape.
_RAISED = 3


def shape_rows(functions: Piecewise, shapes: Sequence[str]) -> Floats:
    """Rows of unit length whose products with the coefficients must not be negative.

    A polynomial lies between the least and greatest of its coefficients in Bernstein's form.
    """
    found = []
    for order, sign in (SHAPES[shape] for shape in shapes):
        terms = np.polynomial.polynomial.polyder(functions.coefficients, order)
        degree = (len(terms) - 1) * (_RAISED if len(terms) > 2 else 1)
        powers = range(len(terms))
        mixing = [[comb(i, j) / comb(degree, j) for j in powers] for i in range(degree + 1)]
        found.append(sign * np.einsum("ij,jfp->ipf", mixing, terms).reshape(-1, functions.width))
    rows = np.vstack(found)
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    # The straight tails have no bend to constrain.
    bent = lengths[:, 0] > 1e-12 * lengths.max()
    return np.asarray(rows[bent] / lengths[bent])
