"""A smoother made ready for one set of rows, so that backfitting sorts and searches only once."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Real

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.errors import GamformulaError
from gamformula.smooths.mesh import EXACT_POINTS, Mesh, cells
from gamformula.smooths.smoother import Smoother

Apply = Callable[[Floats], Floats]

WINDOW_CELLS = 200_000


@dataclass(frozen=True, eq=False)
class Weighted:
    """A smoother at some weights.

    Attributes
    ----------
    apply
        From a value for each row to the smooth at the points of the mesh.
    trace
        Gives the trace of the smoother matrix, or None where no formula does.
    holding
        For a smoother that adapts to the response: makes the linear one that it chose for it.
    """

    apply: Apply
    trace: Callable[[], float | None]
    holding: Callable[[Floats], Apply] | None = None


@dataclass(frozen=True, eq=False)
class Windows:
    """The neighbourhoods of some targets, padded to one length with a kernel of zero.

    Attributes
    ----------
    members, kernel : (targets, length)
    terms : (terms, targets, length)
        The local polynomial's terms. The first is one, and the rest vanish at the target.
    """

    members: Integers
    kernel: Floats
    terms: Floats


class Scatterplot(ABC):
    """A smoother and the rows that it is to smooth."""

    mesh: Mesh

    @abstractmethod
    def weighted(self, weights: Floats) -> Weighted:
        """Fix the weights, which are positive."""

    def holding(self, y: Floats, weights: Floats) -> "Scatterplot":
        """Keep, for all later responses, the spans that would be chosen for this one."""
        return self

    def unadapted(self) -> "Scatterplot | None":
        """If it adapts to the response, one like it that does not, and so has exact tests."""
        return None

    def condensed(self) -> tuple["Scatterplot", Integers] | None:
        """The same smoother with points of its lattice for rows, and the one nearest each row."""
        return None

    def by_windows(self, fit: Callable[[Windows], Floats]) -> Floats:
        """Give the curve at the mesh, where `fit` finds its value in windows of rows."""
        raise GamformulaError('algorithm="local" needs the windows of rl(), lo() or kern().')


def impulses(x: Floats, weights: Floats, count: int) -> Iterator[Floats]:
    """Give steps on about `count` cells of neighbouring rows, orthonormal under the weights."""
    codes = cells(x, count)
    for code, total in enumerate(np.bincount(codes, weights)):
        yield (codes == code) / np.sqrt(total)


class BuiltIn(ABC):
    """A `Smoother` that can make itself ready for a set of rows."""

    @abstractmethod
    def on(self, x: Floats) -> Scatterplot:
        """Prepare for `x`, shape (variables, rows)."""

    def smooth(self, x: Floats, y: Floats, weights: Floats) -> Floats:
        plot = self.on(np.atleast_2d(x.T))
        return plot.mesh.to_rows(plot.weighted(weights).apply(y))

    def trace(self, x: Floats, weights: Floats) -> float | None:
        return self.on(np.atleast_2d(x.T)).weighted(weights).trace()

    def predict(self, x: Floats, y: Floats, weights: Floats, new: Floats) -> Floats:
        plot = self.on(np.atleast_2d(x.T))
        curve = plot.mesh.interpolant(plot.weighted(weights).apply(y)[None])
        return np.asarray(curve(np.atleast_2d(new.T))[0])


def prepare(smoother: Smoother, x: Floats) -> Scatterplot:
    """Make any smoother ready for `x`, shape (variables, rows)."""
    return smoother.on(x) if isinstance(smoother, BuiltIn) else _UsersOwn(smoother, x)


class _UsersOwn(Scatterplot):
    def __init__(self, smoother: Smoother, x: Floats) -> None:
        self.smoother, self.x = smoother, x[0] if len(x) == 1 else x.T
        self.mesh, ones = Mesh.at_rows(x), np.ones(x.shape[1])
        predicts = self._ask("predict", x[0], ones, self.x[:1]) is not None
        if self.mesh.size > EXACT_POINTS and len(x) > 1:
            if not predicts:
                raise GamformulaError(
                    f"a smoother of two variables needs predict() beyond {EXACT_POINTS} rows."
                )
            self.mesh = Mesh.under_surface(x)
        elif self.mesh.size <= EXACT_POINTS and len(x) == 1 and predicts:
            self.mesh = self.mesh.joined(self.mesh.between())
        self.counts = self.mesh.to_points(ones)
        self.unseen = (self.counts == 0) | (self.mesh.share is not None)

    def _ask(self, method: str, *arguments: Floats) -> object:
        """Call a method, if the smoother has it, on copies that it is free to change."""
        call = getattr(self.smoother, method, None)
        return call and call(self.x.copy(), *(argument.copy() for argument in arguments))

    def _answer(self, size: int, method: str, *arguments: Floats) -> Floats:
        values = np.asarray(self._ask(method, *arguments))
        is_numbers = values.shape == (size,) and values.dtype.kind in "fiu"
        if not (is_numbers and np.isfinite(values).all()):
            raise GamformulaError(f"the smoother's {method}() must return {size} finite numbers.")
        return values.astype(float)

    def weighted(self, weights: Floats) -> Weighted:
        def apply(y: Floats) -> Floats:
            values = np.zeros(self.mesh.size)
            if not self.unseen.all():
                smooth = self._answer(len(y), "smooth", y, weights)
                values = self.mesh.to_points(smooth) / np.maximum(self.counts, 1)
            if self.unseen.any():
                new = self.mesh.points[:, self.unseen]
                new = new[0] if len(new) == 1 else new.T
                values[self.unseen] = self._answer(len(new), "predict", y, weights, new)
            return values

        def trace() -> float | None:
            found = self._ask("trace", weights)
            if found is not None and not (isinstance(found, Real) and 0 <= float(found) < np.inf):
                raise GamformulaError("the smoother's trace() must return a positive number.")
            return None if found is None else float(found)

        def holding(y: Floats) -> Apply:
            # A user's smoother may be nonlinear: linearise it over about one standard error.
            base, size = apply(y), float(np.sqrt(np.mean(weights * y**2))) or 1.0
            return lambda change: (apply(y + size * change) - base) / size

        return Weighted(apply, trace, holding)
