"""Long products of small matrices, in a logarithmic number of array operations.

Nothing here inverts a matrix, since one that empties a state has no inverse.
"""

from collections.abc import Callable

import numpy as np

from gamformula.arrays import Floats, Integers


def congruent(square: Floats, step: Floats) -> Floats:
    """Carry covariances through a step, as `np.matmul` carries rows."""
    return np.asarray(step.swapaxes(-1, -2) @ square @ step)


def recurrence(
    steps: Floats, inputs: Floats, carry: Callable[[Floats, Floats], Floats] = np.matmul
) -> Floats:
    """Solve x[j] = carry(x[j - 1], steps[j]) + inputs[j], starting from x[0] = inputs[0].

    `steps` has shape (m, k, k), and `inputs` (m, r, k). Two steps make one of half as many.
    """
    found = inputs.copy()
    if len(inputs) > 1:
        odd = steps[1::2]
        pairs = steps[:-1:2] @ odd, carry(inputs[:-1:2], odd) + inputs[1::2]
        found[1::2] = recurrence(*pairs, carry)
        found[2::2] += carry(found[1:-1:2], steps[2::2])
    return found


def range_products(steps: Floats, low: Integers, high: Integers) -> Floats:
    """Multiply steps[low] @ ... @ steps[high - 1] for each range, from products of 2, 4, 8, ..."""
    left, right = np.tile(np.eye(steps.shape[-1]), (2, len(low), 1, 1))
    while (unfinished := low < high).any():
        first, last = unfinished & (low % 2 == 1), unfinished & (high % 2 == 1)
        left[first] = left[first] @ steps[low[first]]
        right[last] = steps[high[last] - 1] @ right[last]
        low, high, steps = (low + 1) // 2, high // 2, steps[:-1:2] @ steps[1::2]
    return np.asarray(left @ right)
