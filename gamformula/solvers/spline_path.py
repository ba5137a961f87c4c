"""The models that a search passed through, and the choice among them."""

from dataclasses import dataclass

import numpy as np

from gamformula.arrays import Floats
from gamformula.solvers.spline_space import Function

GCV_COST = 2.5

Criterion = str | float
""""BIC", "AIC", "GCV", or a cost for each basis function."""


@dataclass(frozen=True)
class Step:
    """One model.

    Attributes
    ----------
    stage, change
        "start", "addition", "deletion" or "move", and the function that came or went.
    size
        Its degrees of freedom: the number of its basis functions, unless some are penalised.
    """

    stage: str
    change: Function
    functions: tuple[Function, ...]
    size: float
    deviance: float
    loglik: float


@dataclass(frozen=True, eq=False)
class Path:
    """The steps of a search.

    Attributes
    ----------
    dispersion
        That of the largest model, which scales the deviances of a family with no likelihood.
    n_extra
        How many parameters the AIC counts beside the basis functions.
    """

    steps: tuple[Step, ...]
    nobs: float
    dispersion: float
    n_extra: float

    def column(self, name: str) -> Floats:
        return np.array([getattr(step, name) for step in self.steps], dtype=float)

    @property
    def misfits(self) -> Floats:
        """Minus twice the log-likelihoods, or else the scaled deviances."""
        logliks = self.column("loglik")
        return self.column("deviance") / self.dispersion if np.isnan(logliks[0]) else -2 * logliks

    def values(self, criterion: Criterion) -> Floats:
        """A criterion at each step."""
        sizes = self.column("size")
        if criterion == "GCV":
            left = 1 - GCV_COST * sizes / self.nobs
            squares = self.column("deviance") / self.nobs
            return np.divide(squares, left**2, out=np.full(len(left), np.inf), where=left > 0)
        costs: dict[Criterion, float] = {"AIC": 2.0, "BIC": float(np.log(self.nobs))}
        return self.misfits + float(costs.get(criterion, criterion)) * (sizes + self.n_extra)

    def best(self, criterion: Criterion) -> int:
        """The step that a criterion chooses. Of equals, it is the smallest, and then the first."""
        return int(np.lexsort([self.column("size"), self.values(criterion)])[0])

    def winning_costs(self) -> Floats:
        """The least and greatest cost at which each step wins, (2, steps); NaN if it never does."""
        sizes, misfits = self.column("size"), self.misfits
        ranges = np.full((2, len(sizes)), np.nan)
        step, low = self.best(0.0), 0.0
        while len(smaller := np.flatnonzero(sizes < sizes[step] - 1e-6)):
            costs = (misfits[smaller] - misfits[step]) / (sizes[step] - sizes[smaller])
            successor = np.lexsort([sizes[smaller], costs])[0]
            ranges[:, step] = low, costs[successor]
            step, low = smaller[successor], costs[successor]
        ranges[:, step] = low, np.inf
        return ranges
