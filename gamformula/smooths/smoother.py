"""What a scatterplot smoother must offer to stand in a formula."""

from typing import Protocol

from gamformula.arrays import Floats


class Smoother(Protocol):
    """A weighted scatterplot smoother. Use one in a formula as `s(x, smoother=mine)`.

    Only `smooth` is required. In every method `x` has shape (rows,), or (rows, 2) for
    `s(x, z, smoother=mine)`; it is not sorted and may have ties. The weights are positive.

    Examples
    --------
    >>> class Bins(gf.Smoother):
    ...     def smooth(self, x, y, weights):
    ...         bins = np.unique(x // 5, return_inverse=True)[1]
    ...         return (np.bincount(bins, weights * y) / np.bincount(bins, weights))[bins]
    >>> mcycle = gf.datasets.load("mcycle")
    >>> fit = gf.gam("accel ~ s(times, smoother=mine)", mcycle, env={"mine": Bins()})
    >>> round(fit.edf)
    12
    """

    def smooth(self, x: Floats, y: Floats, weights: Floats) -> Floats:
        """Give the smooth of `y` at each row."""

    def trace(self, x: Floats, weights: Floats) -> float | None:
        """Give the trace of the smoother matrix. Without it, it is found by smoothing impulses."""
        return None

    def predict(self, x: Floats, y: Floats, weights: Floats, new: Floats) -> Floats | None:
        """Give the smooth of `y` at `new` values. Without it, the smooth is interpolated."""
        return None
