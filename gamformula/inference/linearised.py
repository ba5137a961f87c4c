"""Estimates with their derivatives in a model's parameters and in its baseline hazard."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.blocks import sum_by


@dataclass(frozen=True, eq=False)
class Linearised:
    """m estimates for each of n rows.

    Attributes
    ----------
    values : (n, m)
        The estimates.
    in_params : (n, m, parameters)
        Their derivatives in the parameters, with the baseline following as it is estimated.
    in_jumps : (n, m, k)
        Their derivatives in the logarithms of the baseline's jumps at `places`.
    """

    values: Floats
    in_params: Floats
    in_jumps: Floats
    places: Integers

    @classmethod
    def parametric(cls, values: Floats, in_params: Floats) -> "Linearised":
        """For a model that has no baseline apart from its parameters."""
        return cls(values, in_params, in_params[..., :0], np.empty(0, dtype=np.intp))

    def _parts(self) -> tuple[Floats, Floats, Floats]:
        return self.values, self.in_params, self.in_jumps

    def rows(self) -> Iterator["Linearised"]:
        """Each row by itself."""
        for values, in_params, in_jumps in zip(*self._parts(), strict=True):
            yield Linearised(values[None], in_params[None], in_jumps[None], self.places)

    def weighted(self, weights: Floats) -> "Linearised":
        """The weighted sum of the rows, as one row."""
        values, in_params, in_jumps = (np.tensordot(weights[None], x, 1) for x in self._parts())
        return Linearised(values, in_params, in_jumps, self.places)

    def through(self, values: Floats, slopes: Floats) -> "Linearised":
        """A function of the estimates, given its values and its derivatives."""
        factors = slopes[..., None]
        return Linearised(values, self.in_params * factors, self.in_jumps * factors, self.places)

    def log(self) -> "Linearised":
        return self.through(np.log(self.values), 1 / self.values)

    def __sub__(self, other: "Linearised") -> "Linearised":
        return total([self, other.weighted(-np.ones(1))])


def total(parts: Sequence[Linearised]) -> Linearised:
    """Add up single rows, which may rest on the same jumps or on others."""
    places, codes = np.unique(np.concatenate([p.places for p in parts]), return_inverse=True)
    in_jumps = sum_by(codes, np.hstack([part.in_jumps[0] for part in parts]), len(places))
    values = np.sum([part.values for part in parts], axis=0)
    in_params = np.sum([part.in_params for part in parts], axis=0)
    return Linearised(values, in_params, in_jumps[None], places)
