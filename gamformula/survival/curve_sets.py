"""What any set of curves can do: be tabulated, integrated, compared and drawn."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from gamformula.arrays import Floats
from gamformula.errors import GamformulaError, fraction, listing, one_of, warn
from gamformula.inference.tails import cutoff, two_sided
from gamformula.plots.canvas import Axes, Panels, Target
from gamformula.reports.printable import Printable
from gamformula.reports.table import Table
from gamformula.survival.arguments import Times, read_time, read_times
from gamformula.survival.curve import CONF_TYPES, Curve
from gamformula.survival.figures import Figure
from gamformula.survival.grouped_times import GroupedTimes
from gamformula.survival.state_curve import StateCurve

C = TypeVar("C", Curve, StateCurve)


@dataclass(frozen=True, eq=False, repr=False)
class CurveSet(Printable, Generic[C]):
    """Step functions with pointwise limits.

    Attributes
    ----------
    curves, groups
        The step functions, and their labels.
    heading
        The lines that are printed above their overview.
    conf_type, level
        The scale on which the limits are symmetric, and their coverage.
    takes_dates
        Whether the times could be dates. They cannot if every row is followed from time zero.
    correlated
        Whether the curves' influences share their sources, as when a cluster spans groups.
    rows
        The data, if the curves are those of its groups.
    """

    curves: Sequence[C]
    groups: tuple[str, ...]
    heading: str = ""
    conf_type: str = "log"
    level: float = 0.95
    _: KW_ONLY
    takes_dates: bool = True
    correlated: bool = False
    rows: GroupedTimes | None = None

    def __post_init__(self) -> None:
        one_of("conf_type", self.conf_type, CONF_TYPES)
        fraction("level", self.level)

    @property
    def table(self) -> Table:
        """The curves at every time of an event or of censoring, group by group."""
        return self.table_of(self.curves)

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
        return self.table_of(
            [c.at(wanted if extend else wanted[wanted <= c.time[-1]]) for c in self.curves]
        )

    def restricted_mean(self, tau: Times | None = None) -> Table:
        """Compute the area under each curve up to `tau`: the mean time alive, or in each state.

        Parameters
        ----------
        tau
            The horizon; by default the last time of any curve. A curve that ends sooner is carried
            on at its last height.

        Returns
        -------
        Table
            `tau`, `mean` and `se`, indexed by group. Curves of states also have `state`.

        Examples
        --------
        >>> curves = gf.survfit("Surv(time, status) ~ sex", gf.datasets.load("lung"))
        >>> curves.restricted_mean(700)["mean"].round().to_dict()
        {'sex=1': 309.0, 'sex=2': 428.0}
        """
        end, origin = np.max([(curve.time[-1], curve.origin) for curve in self.curves], axis=0)
        horizon = read_time("tau", end if tau is None else tau, dates=self.takes_dates)
        if horizon < origin:
            raise GamformulaError(f"tau must be one time from {origin:g} on, not {tau!r:.60}.")
        mean, se = np.hstack([np.reshape(c.restricted_mean(horizon), (2, -1)) for c in self.curves])
        columns = {"tau": horizon, "mean": mean, "se": se}
        return self.labelled(self.groups, [1] * len(self.groups), columns).set_index("group")

    def contrast(
        self, times: Times, type: str = "survival", *, against: str | None = None
    ) -> Table:
        """Subtract the first group's curve from each other one, with limits and tests.

        Parameters
        ----------
        times
            One time or several: numbers, durations or dates, as in `Surv`.
        type
            `"survival"`; `"incidence"`, which is one minus it; or `"rmst"`, the restricted mean up
            to each time. For curves of states, the first two both mean the chance of each state.
        against
            The label of the group to subtract, in place of the first.

        Returns
        -------
        Table
            `group`, `time`, `fit`, `se_fit`, `lwr`, `upr` and `p_value`. Curves of states also have
            `state`. The tests are not adjusted for one another.

        Examples
        --------
        >>> curves = gf.survfit("Surv(time, status) ~ sex", gf.datasets.load("lung"))
        >>> curves.contrast(500, type="rmst")[["fit", "se_fit"]].round(1).to_numpy()
        array([[82.1, 22.1]])
        """
        is_area = one_of("type", type, ("survival", "incidence", "rmst")) == "rmst"
        if len(self.groups) < 2:
            raise GamformulaError("There is only one curve. Name groups on the formula's right.")
        name = self.groups[0] if against is None else one_of("against", against, self.groups)
        place = self.groups.index(name)
        base = self.curves[place]
        wanted = np.sort(read_times("times", times, dates=self.takes_dates))
        if wanted[0] < base.origin:
            raise GamformulaError(f"times must be from {base.origin:g} on, not {wanted[0]:g}.")
        if ended := [
            group
            for group, curve in zip(self.groups, self.curves, strict=True)
            if wanted[-1] > curve.time[-1] and curve.n_censor[..., -1].any()
        ]:
            warn(
                f"Follow-up of {listing(ended)} ends before {wanted[-1]:g}, so the comparison "
                "takes it that no event happens in between. Choose an earlier time."
            )
        others = [j for j in range(len(self.groups)) if j != place]
        bases = {time: self._read(base, time, is_area) for time in wanted.tolist()}
        found = [
            np.stack(
                [
                    self._difference(self._read(curve, t, is_area), bases[t])
                    for t in wanted.tolist()
                ],
                axis=-1,
            )
            for curve in map(self.curves.__getitem__, others)
        ]
        fit, se = np.hstack([each.reshape(2, -1) for each in found])
        fit = -fit + 0.0 if type == "incidence" and isinstance(base, Curve) else fit
        reach = cutoff(self.level) * se
        columns = {"time": np.resize(wanted, len(fit)), "fit": fit, "se_fit": se}
        columns |= {"lwr": fit - reach, "upr": fit + reach}
        columns["p_value"] = two_sided(fit / np.where(se > 0, se, np.nan))
        what = "restricted mean" if is_area else type if isinstance(base, Curve) else "probability"
        heading = f"Difference in {what} from {name}, with {100 * self.level:g}% confidence limits"
        labels = [self.groups[j] for j in others]
        return self.labelled(labels, [len(wanted)] * len(labels), columns, heading)

    def _read(self, curve: C, time: float, is_area: bool) -> tuple[Any, Any]:
        """A value, with its influences if the curves are correlated, or else its standard error."""
        value, se = curve.restricted_mean(time) if is_area else curve.value(time)
        if not self.correlated:
            return value, se
        assert curve.influence is not None
        return value, curve.influence(time, is_area)

    def _difference(self, reading: tuple[Any, Any], base: tuple[Any, Any]) -> Floats:
        (value, ours), (base_value, theirs) = reading, base
        error = (
            np.linalg.norm(ours - theirs, axis=-1) if self.correlated else np.hypot(ours, theirs)
        )
        return np.array([np.subtract(value, base_value), error])

    def plot(
        self,
        kind: str | None = None,
        *,
        cause: str | int | Sequence[str | int] | None = None,
        bands: bool | str | None = None,
        marks: bool | None = None,
        at_risk: bool | Times | None = None,
        p_value: bool = False,
        labels: Mapping[str, str] | Sequence[str] | None = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
        title: str | None = None,
        xlim: Times | None = None,
        ylim: Sequence[float] | None = None,
        percent: bool = False,
        ax: Target = None,
    ) -> Axes | Panels:
        """Draw the curves, and return the axes: an array of them if there are several panels.

        Parameters
        ----------
        kind
            For survival curves: `"survival"`, the default; `"incidence"`, which is one minus it;
            `"cumhaz"`; or `"log-minus-log"`, on which proportional hazards give parallel curves.
            For states: `"incidence"`, the default, with a panel for each state if there are
            groups; or `"stacked"`, with a panel for each group.
        cause
            The state or states to draw; by default all that can be entered.
        bands
            Whether to shade the pointwise limits; `"lines"` draws them as thin lines.
        marks
            Whether to tick the times of censoring, as survival curves do by default.
        at_risk
            Whether to write the numbers at risk under the axis, or the times at which to do so.
            By default, up to six curves have bands and numbers.
        p_value
            Whether to show the log-rank test, or for competing risks Gray's.
        labels
            Names for the groups in order, or a dict from the names of groups and states.
        xlabel, ylabel, title
            Texts in place of the default ones.
        xlim, ylim
            The two ends of each axis.
        percent
            Whether to label the probabilities as percentages.
        ax
            The matplotlib axes to draw on; by default those of a new figure.

        Examples
        --------
        >>> curves = gf.survfit("Surv(time, status) ~ sex", gf.datasets.load("lung"))
        >>> ax = curves.plot(labels=["Men", "Women"], xlabel="Days", p_value=True)
        >>> ax.get_ylabel(), ax.get_legend().get_title().get_text()
        ('Survival probability', 'Log-rank p = 0.001')
        """
        options = bands, marks, at_risk, p_value, labels, xlabel, ylabel, title, xlim, ylim, percent
        return self._drawn(Figure(self, *options), kind, cause, ax)

    def _drawn(self, figure: Figure, kind: str | None, cause: Any, ax: Target) -> Axes | Panels:
        raise NotImplementedError

    def table_of(self, curves: Sequence[C]) -> Table:
        """Tabulate one curve for each group."""
        parts = [curve.columns(self.conf_type, self.level) for curve in curves]
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return self.labelled(self.groups, [len(curve.time) for curve in curves], columns)

    def labelled(
        self,
        groups: Sequence[str],
        sizes: Sequence[int],
        columns: Mapping[str, Any],
        heading: str = "",
    ) -> Table:
        """Put the labels of groups, which have these numbers of times, before some columns."""
        return Table({"group": pd.Index(groups).repeat(sizes), **columns}, heading)
