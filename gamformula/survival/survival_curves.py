"""Survival curves as the user sees them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gamformula.errors import GamformulaError, listing
from gamformula.plots.canvas import Axes, Target
from gamformula.reports.table import Table
from gamformula.survival.arguments import numbers
from gamformula.survival.curve import Curve
from gamformula.survival.curve_sets import CurveSet
from gamformula.survival.figures import Figure


@dataclass(frozen=True, eq=False, repr=False)
class SurvivalCurves(CurveSet[Curve]):
    """Survival curves with pointwise limits: one for each group, or for each new row of a Cox fit.

    Attributes
    ----------
    curves, groups
        The step functions, and their labels.
    conf_type, level
        The scale on which the limits are symmetric, and their coverage.

    Examples
    --------
    >>> curves = gf.survfit("Surv(time, status) ~ sex", gf.datasets.load("lung"))
    >>> curves.groups
    ('sex=1', 'sex=2')
    """

    @property
    def from_counts(self) -> bool:
        """Whether the standard errors follow from the numbers at risk and of events alone."""
        return self.rows is not None and self.rows.units is None

    def quantile(self, p: ArrayLike = (0.25, 0.5, 0.75)) -> Table:
        """Find the times by which shares `p` have had the event, with confidence limits.

        Returns
        -------
        Table
            `p`, `time`, `lower` and `upper`, indexed by group. NaN marks a curve or a limit that
            never falls to 1 - p. One that runs along that level gives the middle of the stretch.

        Examples
        --------
        >>> curves = gf.survfit("Surv(time, status) ~ sex", gf.datasets.load("lung"))
        >>> curves.quantile(0.5)["time"].to_dict()
        {'sex=1': 270.0, 'sex=2': 426.0}
        """
        shares = numbers("p", p)
        if len(outside := shares[(shares < 0) | (shares > 1)]):
            raise GamformulaError(f"p must lie from 0 to 1, but has {listing(outside)}.")
        found = []
        for curve in self.curves:
            heights = [curve.surv, *curve.limits(self.conf_type, self.level)]
            found.append(np.column_stack([shares, *(curve.crossings(h, shares) for h in heights)]))
        index = pd.Index(self.groups, name="group").repeat(len(shares))
        return Table(np.vstack(found), index=index, columns=["p", "time", "lower", "upper"])

    def _printed(self) -> Table:
        records = np.array([curve.records for curve in self.curves])
        n = np.array([curve.n_risk.max() for curve in self.curves])
        median = self.quantile(0.5)
        columns: dict[str, Any] = {} if (records == n).all() else {"records": records}
        columns |= {"n": n, "events": [curve.n_event.sum() for curve in self.curves]}
        columns["median"] = median["time"].to_numpy()
        if self.conf_type != "none":
            columns[f"{self.level:g}LCL"] = median["lower"].to_numpy()
            columns[f"{self.level:g}UCL"] = median["upper"].to_numpy()
        return Table(columns, self.heading, index=list(self.groups))

    def _drawn(self, figure: Figure, kind: str | None, cause: Any, ax: Target) -> Axes:
        if cause is not None:
            raise GamformulaError("cause= belongs to curves whose event is a factor.")
        return figure.survival("survival" if kind is None else kind, ax)
