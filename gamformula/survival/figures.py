"""From a set of curves and the options of its `plot` to the panels of a figure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Floats
from gamformula.errors import GamformulaError, listing, one_of, suggestion
from gamformula.plots import survival as draw
from gamformula.plots.canvas import Axes, Panels, Target, name_axes, one_or_all
from gamformula.survival.arguments import Times, numbers, read_times
from gamformula.survival.survdiff import compare_groups

_FEW = 6
_MOST_PANELS = 16
_SCALES = {
    "survival": ("Survival probability", lambda surv: surv),
    "incidence": ("Cumulative incidence", lambda surv: 1 - surv),
    "cumhaz": ("Cumulative hazard", lambda surv: -np.log(surv)),
    "log-minus-log": ("log(\N{MINUS SIGN}log survival)", lambda surv: np.log(-np.log(surv))),
}


@dataclass(frozen=True, eq=False)
class Figure:
    """A `CurveSet`, and the options that its `plot` describes."""

    source: Any
    bands: bool | str | None
    marks: bool | None
    at_risk: bool | Times | None
    p_value: bool
    labels: Mapping[str, str] | Sequence[str] | None
    xlabel: str | None
    ylabel: str | None
    title: str | None
    xlim: Times | None
    ylim: Sequence[float] | None
    percent: bool

    def __post_init__(self) -> None:
        one_of("bands", self.bands, (True, False, "lines", None))
        one_of("marks", self.marks, (True, False, None))
        one_of("p_value", self.p_value, (True, False))
        one_of("percent", self.percent, (True, False))

    def survival(self, kind: str, ax: Target) -> Axes:
        """Draw survival curves on one of their scales."""
        ylabel, scale = _SCALES[one_of("kind", kind, tuple(_SCALES))]
        is_log, is_chance = kind == "log-minus-log", kind in ("survival", "incidence")
        self._refuse(kind, *(["bands", "marks", "at_risk"] if is_log else []))
        self._refuse(kind, *([] if is_chance else ["percent"]))
        names, frames = self._names(self.source.groups), []
        for curve in self.source.curves:
            heights = np.vstack(
                [curve.surv, curve.limits(self.source.conf_type, self.source.level)]
            )
            with np.errstate(all="ignore"):
                heights = scale(np.insert(heights, 0, 1, axis=1))
            frames.append(self._steps(curve, heights, curve.n_censor))
        remark, counted = self._test(None), [] if is_log else self._counted(len(names))
        (one,) = draw.survival_panels(1, ax, [names[j] for j in counted], names)
        if is_log:
            draw.log_time_curves(one, frames, names, remark)
            self._finish(one, ylabel, self.title, xlabel="Time (log scale)")
            return one
        draw.step_curves(one, frames, names, self._bands(names), self.marks is not False, remark)
        one.set_ylim(
            0, 1.03 if kind == "survival" else min(one.get_ylim()[1], 1.03 if is_chance else np.inf)
        )
        self._finish(one, ylabel, self.title, counted)
        return one

    def states(self, kind: str, cause: Any, ax: Target) -> Axes | Panels:
        """Draw the chances of states as lines, or stacked."""
        is_stacked = one_of("kind", kind, ("incidence", "stacked")) == "stacked"
        self._refuse(kind, *(["bands", "marks", "p_value"] if is_stacked else []))
        source, chosen = self.source, self._chosen(cause, is_stacked)
        groups, states = self._names(source.groups), self._names(source.states)
        by_group = is_stacked or (len(groups) == 1 and len(chosen) > 1)
        count = len(groups) if by_group else len(chosen)
        if count > _MOST_PANELS:
            raise GamformulaError(f"{count} panels are too many for a figure. Draw fewer curves.")
        frames = [self._state_steps(curve) for curve in source.curves]
        names = [states[s] for s in chosen] if by_group else groups
        remarks = [self._test(source.states[s]) for s in chosen]
        counted = self._counted(1 if by_group else len(groups), not is_stacked)
        axes = draw.survival_panels(count, ax, [groups[j] for j in counted], names)
        is_competing = all(not curve.n_risk[chosen].any() for curve in source.curves)
        ylabel = "Cumulative incidence" if is_competing else "Probability of state"
        for j, one in enumerate(axes):
            lines = [frames[j][s] for s in chosen] if by_group else [f[chosen[j]] for f in frames]
            if is_stacked:
                draw.stacked_curves(one, lines, names, with_legend=j == count - 1)
            else:
                draw.step_curves(
                    one, lines, names, self._bands(names), bool(self.marks), remarks[j]
                )
            one.set_ylim(0, 1 if is_stacked else min(one.get_ylim()[1], 1.03))
            own = (groups[j] if count > 1 else "") if by_group else states[chosen[j]]
            title = (
                own if self.title is None else f"{self.title}: {own}" if count > 1 else self.title
            )
            self._finish(one, ylabel, title, [j] if by_group and counted else counted)
        return one_or_all(axes)

    def _refuse(self, kind: str, *options: str) -> None:
        for option in options:
            if (given := getattr(self, option)) is not None and given is not False:
                raise GamformulaError(f'{option}= has no meaning for kind="{kind}".')

    def _names(self, own: Sequence[str]) -> list[str]:
        """The user's names for the groups, or for the states."""
        labels, groups = self.labels, self.source.groups
        if labels is None:
            return list(own)
        if not isinstance(labels, Mapping):
            if not np.iterable(labels) or isinstance(labels, str) or len(labels) != len(groups):
                raise GamformulaError(
                    f"labels must be a dict, or a name for each of the groups {listing(groups)}."
                )
            return list(map(str, labels) if own is groups else own)
        known = [*groups, *getattr(self.source, "states", ())]
        given = {str(key): str(name) for key, name in labels.items()}
        for key in given.keys() - known:
            raise GamformulaError(
                f"labels names {key!r}, which is not among {listing(map(repr, known), 8)}."
                + suggestion(key, known)
            )
        return [given.get(name, name) for name in own]

    def _chosen(self, cause: Any, is_stacked: bool) -> list[int]:
        """The states to draw. A stack has those that are only left at its top."""
        states = self.source.states
        if cause is not None:
            wanted = np.atleast_1d(cause).tolist() or [None]
            return [states.index(one_of("cause", str(name), states)) for name in wanted]
        is_entered = sum(curve.n_event.sum(axis=1) for curve in self.source.curves) > 0
        entered = np.flatnonzero(is_entered).tolist() or list(range(len(states)))
        return entered + [s for s in range(len(states)) if is_stacked and s not in entered]

    def _state_steps(self, curve: Any) -> list[pd.DataFrame]:
        whole = curve.at(np.append(-np.inf, curve.time))
        columns = whole.columns(self.source.conf_type, self.source.level)
        heights = np.array([columns[name] for name in ("pstate", "lower", "upper")])
        censored = curve.n_censor.sum(axis=0)
        return [
            self._steps(curve, own, censored) for own in np.split(heights, len(curve.pstate), 1)
        ]

    @staticmethod
    def _steps(curve: Any, heights: Floats, n_censor: Floats) -> pd.DataFrame:
        frame = pd.DataFrame(heights.T, columns=["height", "lower", "upper"])
        frame = frame.where(np.isfinite(frame))
        return frame.assign(
            time=np.append(curve.origin, curve.time), n_censor=np.append(0, n_censor)
        )

    def _bands(self, names: Sequence[str]) -> bool | str:
        return len(names) <= _FEW if self.bands is None else self.bands

    def _counted(self, n_curves: int, by_default: bool = True) -> list[int]:
        """The groups whose numbers at risk are shown."""
        is_shown = self.at_risk is not False
        if self.at_risk is None:
            is_shown = by_default and n_curves <= _FEW
        return list(range(n_curves if is_shown else 0))

    def _test(self, cause: str | None) -> str:
        if not self.p_value:
            return ""
        if self.source.rows is None:
            raise GamformulaError("p_value= tests groups of data, and these curves are predicted.")
        if self.source.rows.norms is not None:
            raise GamformulaError(
                "With sampling weights, the test needs each row, and these curves are from sums "
                "over a Dask frame. Leave the p-value out, or use rows in memory."
            )
        p = compare_groups(self.source.rows, cause=cause).p_value
        size = "< 0.001" if p < 0.001 else f"= {p:.3f}" if p < 0.1 else f"= {p:.2f}"
        return f"Log-rank p {size}" if cause is None else f"Gray's p {size}"

    def _finish(
        self,
        ax: Axes,
        ylabel: str,
        title: str | None,
        counted: Sequence[int] = (),
        xlabel: str = "Time",
    ) -> None:
        """Name and limit the axes, and write the numbers at risk of the `counted` groups."""
        dates = self.source.takes_dates
        ylabel += " (%)" if self.percent else ""
        name_axes(
            ax,
            xlabel if self.xlabel is None else str(self.xlabel),
            ylabel if self.ylabel is None else str(self.ylabel),
            str(title or ""),
        )
        if self.xlim is not None:
            ax.set_xlim(_ends("xlim", read_times("xlim", self.xlim, dates=dates)))
        if self.ylim is not None:
            ax.set_ylim(_ends("ylim", numbers("ylim", self.ylim)))
        if self.percent:
            ax.yaxis.set_major_formatter(lambda y, _: f"{100 * y:g}")
        if not isinstance(self.at_risk, bool | None):
            times, limits = (
                np.unique(read_times("at_risk", self.at_risk, dates=dates)),
                ax.get_xlim(),
            )
            ax.set_xticks(times)
            if self.xlim is not None:
                ax.set_xlim(limits)
        if counted:
            curves = [self.source.curves[j] for j in counted]
            names = self._names(self.source.groups)
            draw.keep_at_risk(
                ax,
                [names[j] for j in counted],
                lambda times: [curve.under_observation(times) for curve in curves],
            )


def _ends(argument: str, values: Floats) -> tuple[float, float]:
    if len(values) != 2 or values[0] >= values[1]:
        raise GamformulaError(
            f"{argument} must be a lower and an upper end, not {listing(values)}."
        )
    return values[0], values[1]
