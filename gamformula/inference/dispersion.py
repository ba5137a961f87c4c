"""Profile the likelihood in the dispersion, which does not move the coefficients."""

from dataclasses import dataclass

import numpy as np

from gamformula.arrays import Floats
from gamformula.errors import GamformulaError
from gamformula.lazy import cached_property
from gamformula.solvers.solution import Solution

POWERS = {"dispersion": 1.0, "sigma": 0.5}


@dataclass(frozen=True, eq=False)
class DispersionProfiler:
    """What `Profiler` offers, for the logarithm of a power of the dispersion."""

    solution: Solution
    power: float
    found_better = False

    def __post_init__(self) -> None:
        conventions = self.solution.posed.likelihood.conventions
        free = conventions.estimated_dispersion and conventions.dispersion_counts
        if not (free and np.isfinite(self.solution.loglik)):
            raise GamformulaError(
                "Only a family with a likelihood and a free dispersion has one to profile."
            )

    @np.errstate(all="ignore")
    def _deviance(self, value: float) -> float:
        theta, scale = self.solution.theta, float(np.exp(value / self.power))
        total = self.solution.working.total
        return -2 * float(total(lambda part: part.likelihood.loglik(part.at(theta), scale)))

    @cached_property
    def estimate(self) -> Floats:
        """The likeliest value, which is not Pearson's estimate."""
        from scipy.optimize import minimize_scalar

        guess = self.power * np.log(self.solution.deviance / self.solution.posed.nobs)
        bounds = (guess - 20, guess + 20)
        found = minimize_scalar(self._deviance, bounds=bounds, options={"xatol": 1e-10})
        return np.array([found.x])

    def rises(self, points: Floats) -> Floats:
        """The rise in deviance at each row of `points`."""
        deviances = np.array([self._deviance(value) for value in points[:, 0]])
        return np.maximum(deviances - self._deviance(self.estimate[0]), 0)

    def limit(self, side: int, cutoff: float) -> float:
        """Where the root of the rise reaches `cutoff`, below (-1) or above (1) the estimate."""
        from scipy.optimize import brentq

        best = self.estimate[0]
        height = self._deviance(best) + cutoff**2
        for far in best + side * 2.0 ** np.arange(-2, 8):
            if self._deviance(far) > height:
                return float(brentq(lambda value: self._deviance(value) - height, best, far))
        return side * np.inf

    def grid(self, reach: float, size: int) -> Floats:
        """Equal steps between the limits at which the root of the rise is `reach`."""
        return np.linspace(self.limit(-1, reach), self.limit(1, reach), size)
