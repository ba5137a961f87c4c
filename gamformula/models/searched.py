"""What a fit whose terms came from a search can do besides."""

from typing import Self

from gamformula.fit import Fit, as_fit
from gamformula.reports.table import Table
from gamformula.tools import search_results


class AdaptiveFit(Fit):
    """A fit of the model that a search chose, as `adaptive` and `hare` return it."""

    @property
    def knots(self) -> dict[str, list[float]]:
        """The interior knots of each variable that the search gave any.

        Examples
        --------
        >>> list(gf.adaptive("accel ~ times", gf.datasets.load("mcycle")).knots)
        ['times']
        """
        return search_results.knots(self._model)

    @property
    def path(self) -> Table:
        """Every model of the search, in order.

        Each has its `stage`, the basis `function` that came, went or moved, its `size`, `loglik`
        and `criterion`, and whether it is the one `chosen`. It is the best of all for any cost of a
        basis function from `penalty_min` to `penalty_max`, which are NaN if it never is.

        Examples
        --------
        >>> fit = gf.adaptive("accel ~ times", gf.datasets.load("mcycle"), max_size=3)
        >>> fit.path["size"].tolist()
        [1, 2, 3, 2, 1]
        """
        return search_results.path_table(self._model)

    def select(self, criterion: str | float) -> Self:
        """Choose again from the same path, with no new search.

        Parameters
        ----------
        criterion
            "BIC", "AIC", "GCV", or a cost for each basis function.

        Examples
        --------
        >>> gf.adaptive("accel ~ times", gf.datasets.load("mcycle")).select(1000).formula
        'accel ~ 1'
        """
        return as_fit(search_results.select(self._model, criterion))
