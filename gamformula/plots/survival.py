"""Survival curves and their log-minus-log form."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gamformula.arrays import Floats
from gamformula.plots.canvas import VERBATIM, Axes, Target, add_legend, name_axes, panel
from gamformula.plots.marks import curve_with_band, log_scale

_LINE_HEIGHT = 13  # Points.
_MOST_MARKS = 2_000  # More would fall on the same pixels.


def survival_curves(
    curves: Mapping[str, pd.DataFrame],
    *,
    bands: bool = True,
    at_risk: Callable[[Floats], ArrayLike] | None = None,
    ax: Target = None,
) -> Axes:
    """Draw step functions that start from 1, with pointwise bands and numbers at risk.

    `curves` holds, for each group's name, a frame in time order with `time`, `surv`, `lower` and
    `upper`. If it has `n_censor`, the censoring times are ticked. `at_risk` maps the times of the
    axis's ticks to a row of numbers for each curve, which are written under the axis, and again
    whenever its limits change.
    """
    ax = panel(ax, (6.0, 4.0 + (0.2 * (len(curves) + 1) if at_risk else 0)))
    start = min(curve["time"].to_numpy(float).min(initial=0.0) for curve in curves.values())
    lines = []
    for k, curve in enumerate(curves.values()):
        time = np.r_[start, curve["time"]]
        limits = (_from_one(curve["lower"]), _from_one(curve["upper"])) if bands else None
        lines.append(curve_with_band(ax, time, _from_one(curve["surv"]), limits, f"C{k}", True))
        if "n_censor" in curve:
            ticked = _thinned(curve[curve["n_censor"] > 0])
            ax.plot(ticked["time"], ticked["surv"], "|", color=f"C{k}", markersize=6)
    ax.set_ylim(0, 1.03)
    if ax.get_autoscalex_on():
        ax.set_xlim(left=start)
    name_axes(ax, "Time", "Survival probability")
    add_legend(ax, lines, curves)
    if at_risk:
        _keep_at_risk(ax, list(curves), at_risk)
    return ax


def log_minus_log(curves: Mapping[str, pd.DataFrame], *, ax: Target = None) -> Axes:
    """Draw log(-log S) against log time. Proportional hazards make the curves parallel."""
    ax = panel(ax)
    lines = []
    for k, curve in enumerate(curves.values()):
        inside = curve[(curve["time"] > 0) & (curve["surv"] > 0) & (curve["surv"] < 1)]
        height = np.log(-np.log(inside["surv"].to_numpy(float)))
        lines.append(curve_with_band(ax, inside["time"], height, None, f"C{k}", steps=True))
    log_scale(ax, "x")
    name_axes(ax, "Time (log scale)", "log(\N{MINUS SIGN}log survival)")
    add_legend(ax, lines, curves)
    return ax


def _from_one(values: pd.Series) -> Floats:
    """Start at 1. A gap keeps the value before it, so that the last step is shaded to its end."""
    return np.r_[1.0, values.ffill(limit=1)]


def _thinned(ticked: pd.DataFrame) -> pd.DataFrame:
    """Of very many marks keep the first in each short stretch, so that a lone one always shows."""
    if len(ticked) <= _MOST_MARKS:
        return ticked
    time = ticked["time"].to_numpy(float)
    stretch = np.floor((time - time[0]) / (time[-1] - time[0]) * _MOST_MARKS)
    return ticked[np.diff(stretch, prepend=-1) > 0]


def _keep_at_risk(ax: Axes, names: list[str], at_risk: Callable[[Floats], ArrayLike]) -> None:
    """Write the numbers under the ticks, now and after each change of the limits."""
    locator, pinned = ax.xaxis.get_major_locator(), None
    texts: list[Any] = []

    def refresh(_: Axes) -> None:
        nonlocal locator, pinned
        if ax.xaxis.get_major_locator() is not pinned:
            locator = ax.xaxis.get_major_locator()
        low, high = sorted(ax.get_xlim())
        times = np.array([tick for tick in locator() if low <= tick <= high])
        # Automatic ticks could move away from the numbers when the figure is laid out.
        ax.set_xticks(times)
        pinned = ax.xaxis.get_major_locator()
        for text in texts:
            text.remove()
        texts[:] = _write_at_risk(ax, names, times, np.asarray(at_risk(times), dtype=float))

    refresh(ax)
    ax.callbacks.connect("xlim_changed", refresh)


def _write_at_risk(ax: Axes, names: list[str], times: Floats, counts: Floats) -> list[Any]:
    def write(text: str, time: float, line: int, shift: float = 0, **style: Any) -> Any:
        return ax.annotate(
            text,
            (time, 0),
            xycoords=ax.get_xaxis_transform(),
            xytext=(shift, -46 - _LINE_HEIGHT * line),
            textcoords="offset points",
            annotation_clip=False,
            fontsize="small",
            **VERBATIM | style,
        )

    left, margin = ax.get_xlim()[0], -8 - 3 * len(f"{counts.max(initial=0):,.0f}")
    texts = [write("Number at risk", left, 0, margin, ha="right", fontweight="bold")]
    for k, (name, row) in enumerate(zip(names, np.atleast_2d(counts), strict=True)):
        texts.append(write(str(name), left, k + 1, margin, ha="right", color=f"C{k}"))
        for time, count in zip(times, row, strict=True):
            texts.append(write(f"{count:,.0f}", time, k + 1, ha="center"))
    return texts
