"""The chances that a model with a smooth hazard gives new subjects."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.recipe import NewRows
from gamformula.inference.linearised import Linearised
from gamformula.inference.occupancy import Reading
from gamformula.tools.absolute_risk import Prognosis, in_chunks

# From a positive time to some rows' cumulative hazards and their gradients, shape (parameters, n).
CumulativeHazard = Callable[[float], tuple[Floats, Floats]]
# An area starts at this share of its horizon. What lies before is lost in rounding.
EARLIEST = 1e-16


@dataclass(frozen=True, eq=False)
class ParametricPrognosis(Prognosis):
    """Curves that the parameters alone determine."""

    @abstractmethod
    def cumulative_hazard(self, rows: NewRows, some: Integers) -> CumulativeHazard:
        """That of the rows at these positions."""

    def parts(self, rows: NewRows, reading: Reading) -> Iterator[tuple[Integers, Linearised]]:
        size = len(self.model.params) + 1
        # Quadrature keeps the sums of some dozens of intervals.
        cells = size * (len(reading) + (30 if reading.area else 0))
        for some in in_chunks(np.arange(rows.design.n_rows), cells):
            hazard, found = (
                self.cumulative_hazard(rows, some),
                np.zeros((len(reading), size, len(some))),
            )
            read = _area if reading.area else _incidence if reading.states[0] else _survival
            found[:, 0] = read is _survival
            for own, time in zip(found, reading.times.tolist(), strict=True):
                if time > 0:
                    own[:] = read(hazard, time)
            found = np.moveaxis(found, 2, 0)
            yield some, Linearised.parametric(found[..., 0], found[..., 1:])


def _survival(hazard: CumulativeHazard, time: float) -> Floats:
    """The values, and under them their gradients."""
    total, gradient = hazard(time)
    alive = np.exp(-total)
    return np.vstack([alive, np.where(alive == 0, 0, -alive * gradient)])


def _incidence(hazard: CumulativeHazard, time: float) -> Floats:
    return np.vstack([-np.expm1(-hazard(time)[0]), -_survival(hazard, time)[1:]])


def _area(hazard: CumulativeHazard, time: float) -> Floats:
    """Integrate over log time, where a curve falls as gently early as late."""
    from scipy.integrate import quad_vec

    def height(u: float) -> Floats:
        return np.exp(u) * _survival(hazard, float(np.exp(u)))

    ends = np.log([EARLIEST * time, time])
    area: Floats = quad_vec(height, *ends, epsrel=1e-9, norm="max", limit=200)[0]
    return area
