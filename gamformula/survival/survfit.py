"""Survival curves as the user sees them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gamformula.arrays import Floats
from gamformula.errors import GamformulaError, fraction, listing, one_of, plural, warn
from gamformula.plots.canvas import Axes, Target
from gamformula.plots.survival import log_minus_log, survival_curves
from gamformula.reports.table import Table
from gamformula.survival.arguments import Times, numbers, read_times
from gamformula.survival.curve import CONF_TYPES, Curve
from gamformula.survival.estimate import ESTIMATORS, estimate_curve
from gamformula.survival.grouped_times import read_grouped_times


@dataclass(frozen=True, eq=False, repr=False)
class SurvivalCurves:
    """Survival curves with pointwise limits: one for each group, or for each new row of a Cox fit.

    Attributes
    ----------
    curves
        The step functions.
    groups
        Their labels.
    heading
        The lines that are printed above the counts and medians.
    conf_type, level
        The scale on which the limits are symmetric, and their coverage.
    from_counts
        Whether the standard errors follow from the numbers at risk and of events alone.
    takes_dates
        Whether the times could be dates. They cannot if every row is followed from time zero.

    Examples
    --------
    >>> curves = gf.survfit("Surv(time, status) ~ sex", gf.datasets.load("lung"))
    >>> curves.groups
    ('sex=1', 'sex=2')
    """

    curves: tuple[Curve, ...]
    groups: tuple[str, ...]
    heading: str = ""
    conf_type: str = "log"
    level: float = 0.95
    from_counts: bool = False
    takes_dates: bool = True

    def __post_init__(self) -> None:
        one_of("conf_type", self.conf_type, CONF_TYPES)
        fraction("level", self.level)

    @property
    def table(self) -> Table:
        """The curves at every time of an event or of censoring, group by group."""
        return self._table(self.curves)

    def at(self, times: Times, *, extend: bool = False) -> Table:
        """Read the curves at given times, in increasing order.

        Parameters
        ----------
        times
            One time or several: numbers, durations or dates, as in `Surv`.
        extend
            Whether to carry a curve on past the end of its follow-up. By default, as in R, it has
            no rows for such times.

        Returns
        -------
        Table
            The columns of `table`. `n_event` and `n_censor` count from the time before.

        Examples
        --------
        >>> curves = gf.survfit("Surv(time, status) ~ sex", gf.datasets.load("lung"))
        >>> curves.at(200)[["group", "n_risk", "surv"]].round(3)
           group  n_risk   surv
        0  sex=1      78  0.607
        1  sex=2      66  0.795
        """
        wanted = np.sort(read_times("times", times, dates=self.takes_dates))
        return self._table(
            [c.at(wanted if extend else wanted[wanted <= c.time[-1]]) for c in self.curves]
        )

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
        index = self._index().repeat(len(shares))
        return Table(np.vstack(found), index=index, columns=["p", "time", "lower", "upper"])

    def restricted_mean(self, tau: Times | None = None) -> Table:
        """Compute the mean time without the event up to `tau`: the area under each curve.

        Parameters
        ----------
        tau
            The horizon; by default the last time of any curve. A curve that ends sooner is carried
            on at its last height.

        Returns
        -------
        Table
            `tau`, `mean` and `se`, indexed by group.

        Examples
        --------
        >>> curves = gf.survfit("Surv(time, status) ~ sex", gf.datasets.load("lung"))
        >>> curves.restricted_mean(700)["mean"].round().to_dict()
        {'sex=1': 309.0, 'sex=2': 428.0}
        """
        given = max(curve.time[-1] for curve in self.curves) if tau is None else tau
        horizon = read_times("tau", given, dates=self.takes_dates)
        origin = max(curve.origin for curve in self.curves)
        if len(horizon) != 1 or horizon[0] < origin:
            raise GamformulaError(f"tau must be one time from {origin:g} on, not {tau!r:.60}.")
        if not self.from_counts:
            warn(
                "As in R, the standard error of a restricted mean comes from the counts alone. "
                "It does not allow for sampling weights, clusters or estimated coefficients."
            )
        rows = [(horizon[0], *curve.restricted_mean(horizon[0])) for curve in self.curves]
        return Table(rows, index=self._index(), columns=["tau", "mean", "se"])

    def plot(
        self,
        kind: str = "survival",
        *,
        bands: bool | None = None,
        at_risk: bool | None = None,
        ax: Target = None,
    ) -> Axes:
        """Draw the curves, and return the axes.

        Parameters
        ----------
        kind
            `"survival"`, or `"log-minus-log"`, on which proportional hazards give parallel curves.
        bands, at_risk
            Whether a survival plot has pointwise bands, and numbers at risk under its axis. By
            default it has both, for up to six curves.
        ax
            The matplotlib axes to draw on; by default those of a new figure.

        Examples
        --------
        >>> ax = gf.survfit("Surv(time, status) ~ sex", gf.datasets.load("lung")).plot()
        >>> ax.get_ylabel()
        'Survival probability'
        """
        one_of("kind", kind, ("survival", "log-minus-log"))
        frames = {
            group: pd.DataFrame(curve.columns(self.conf_type, self.level))
            for group, curve in zip(self.groups, self.curves, strict=True)
        }
        if kind == "log-minus-log":
            if bands or at_risk:
                raise GamformulaError('bands= and at_risk= belong to kind="survival".')
            return log_minus_log(frames, ax=ax)

        def counts(times: Floats) -> list[Floats]:
            return [curve.under_observation(times) for curve in self.curves]

        few = len(self.curves) <= 6
        bands, at_risk = (few if given is None else given for given in (bands, at_risk))
        return survival_curves(frames, bands=bands, at_risk=counts if at_risk else None, ax=ax)

    def __repr__(self) -> str:
        return repr(self._overview())

    def _repr_html_(self) -> str:
        return self._overview()._repr_html_()

    def _overview(self) -> Table:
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

    def _index(self) -> pd.Index:
        return pd.Index(self.groups, name="group")

    def _table(self, curves: Sequence[Curve]) -> Table:
        parts = [curve.columns(self.conf_type, self.level) for curve in curves]
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        groups = self._index().repeat([len(curve.time) for curve in curves])
        return Table({"group": groups, **columns})


def survfit(
    formula: str,
    data: Any,
    *,
    estimator: str = "kaplan-meier",
    conf_type: str = "log",
    level: float = 0.95,
    weights: Any = None,
    subset: Any = None,
    na_action: str = "omit",
    env: Mapping[str, Any] | None = None,
    trusted: bool = True,
) -> SurvivalCurves:
    """Estimate a survival curve for each group.

    Parameters
    ----------
    formula
        `Surv(time, status)` or `Surv(start, stop, status)`, against `1` or the variables whose
        combinations are the groups. A `cluster()` term brings robust standard errors.
    estimator
        `"kaplan-meier"`, or `"nelson-aalen"` for the exponential of minus the cumulative hazard.
    conf_type
        The scale on which limits are symmetric: `"log"`, `"log-log"`, `"plain"`, `"logit"` or
        `"arcsin"`; or `"none"`.
    level
        The coverage of the limits.
    weights
        Whole numbers count subjects. Others are sampling weights, and bring robust standard errors.
    data, subset, na_action, env, trusted
        As in `lm`.

    Examples
    --------
    >>> gf.survfit("Surv(time, status) ~ sex", gf.datasets.load("lung"))
    Kaplan-Meier curves: Surv(time, status) ~ sex
    <BLANKLINE>
             n  events  median  0.95LCL  0.95UCL
    sex=1  138     112     270      212      310
    sex=2   90      53     426      348      550
    """
    one_of("estimator", estimator, ESTIMATORS)
    rows = read_grouped_times(formula, data, weights, subset, na_action, env, trusted)
    units = rows.cluster
    if units is None and (rows.weights % 1).any():
        units = np.arange(len(rows.time))
    order = np.argsort(rows.groups.codes, kind="stable")
    curves = tuple(
        estimate_curve(
            estimator,
            rows.time[own],
            rows.event[own],
            rows.weights[own],
            None if rows.start is None else rows.start[own],
            None if units is None else units[own],
        )
        for own in np.split(order, np.cumsum(np.bincount(rows.groups.codes))[:-1])
    )
    heading = f"{estimator.title()} {plural(len(curves), 'curve')}: {rows.description}\n"
    groups = tuple(rows.groups.levels)
    return SurvivalCurves(
        curves,
        groups,
        heading,
        conf_type,
        level,
        from_counts=units is None,
        takes_dates=rows.start is not None,
    )
