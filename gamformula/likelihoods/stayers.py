"""Rows that stay in the risk sets after a competing event, as Fine and Gray keep them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.likelihoods.risk_sets import RiskSets

# Sums some columns by group, given weights, the groups and their number.
Summer = Callable[[Floats, Integers, int], Floats]


@dataclass(frozen=True, eq=False)
class Stayers:
    """A row stays with the weight G(t) / G(its own time), where G is the chance of no censoring.

    That is a factor for the set times one for the row, so running sums serve all rows at once.

    Attributes
    ----------
    reach
        The same risk sets, with the stayers in them to the end.
    resumes, inverse : (n,)
        The first set after a stayer's own time, and one over G there; k and 0 for other rows.
    followed : (k,)
        G at each set.
    """

    reach: RiskSets
    resumes: Integers
    inverse: Floats
    followed: Floats

    def over_sets(self, summer: Summer, risk: Floats) -> Floats:
        """Sum over the stayers in each set."""
        joining = summer(risk * self.inverse, self.resumes, len(self.reach) + 1)
        return self.reach.accumulate(joining)[..., :-1] * self.followed

    def over_stay(self, by_set: Floats, power: int = 1) -> Floats:
        """Sum `by_set`, shape (..., k), against a power of each row's weights as a stayer."""
        later = np.zeros((*by_set.shape[:-1], len(self.reach) + 1))
        later[..., :-1] = by_set * self.followed**power
        self.reach.accumulate(later, backwards=True)
        return later.take(self.resumes, axis=-1) * self.inverse**power

    def staying(self, span: slice, rows: Integers) -> Floats:
        """Mark with ones where some rows of the sets' strata stay: shape (sets, rows)."""
        return np.asarray(np.arange(span.start, span.stop)[:, None] >= self.resumes[rows], float)

    def log_weights(self, span: slice, rows: Integers) -> Floats:
        """The logarithms of the weights there, and else zeros."""
        weights = np.outer(self.followed[span], self.inverse[rows])
        return np.log(np.where(self.staying(span, rows), weights, 1))
