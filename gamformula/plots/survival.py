"""Curves of survival and of states, and the numbers at risk under them.

A curve is a frame in time order, from its origin on, with `time`, `height`, `lower`, `upper` and
`n_censor`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gamformula.arrays import Floats
from gamformula.plots.canvas import VERBATIM, Axes, Panels, Target, add_legend, panels
from gamformula.plots.marks import curve_with_band, log_scale

_LINE_HEIGHT = 13  # Points.
_MOST_MARKS = 2_000  # More would fall on the same pixels.
_LONGEST_BESIDE = 16  # A longer name stands above its numbers at risk.
_MOST_INSIDE = 6  # A longer legend stands beside the axes.


def survival_panels(count: int, ax: Target, counted: Sequence[str], named: Sequence[str]) -> Panels:
    """Give axes with room for the numbers at risk of some groups, and for a legend."""
    lines = len(counted) * (2 if _is_long(counted) else 1) + bool(counted)
    width, height = (6.0, 4.0) if count == 1 else (4.6, 3.4)
    width += 1.8 if len(named) > _MOST_INSIDE else 0
    return panels(count, ax, (width, height + 0.19 * lines), columns=min(count, 2 + (count > 4)))


def step_curves(
    ax: Axes,
    curves: Sequence[pd.DataFrame],
    names: Sequence[str],
    bands: bool | str = True,
    marks: bool = True,
    remark: str = "",
) -> None:
    """Draw step functions, with their limits shaded or as "lines", and censoring ticked."""
    lines = []
    for k, curve in enumerate(curves):
        # A gap keeps the limit before it, so that the last step is shaded to its end.
        lower, upper = (curve[side].ffill(limit=1) for side in ("lower", "upper"))
        shaded = (lower, upper) if bands and bands != "lines" else None
        lines.append(_step(ax, k, curve["time"], curve["height"], shaded))
        for limit in (lower, upper) if bands == "lines" else ():
            _step(ax, k, curve["time"], limit).set_linewidth(0.7)
        if marks:
            ticked = _thinned(curve[curve["n_censor"] > 0])
            ax.plot(ticked["time"], ticked["height"], "|", color=f"C{k}", markersize=6)
    if ax.get_autoscalex_on():
        ax.set_xlim(left=min(curve["time"].iloc[0] for curve in curves))
    add_legend(ax, lines, names, remark, beside=len(names) > _MOST_INSIDE)


def log_time_curves(
    ax: Axes, curves: Sequence[pd.DataFrame], names: Sequence[str], remark: str = ""
) -> None:
    """Draw step functions against the logarithm of time."""
    inside = [curve[(curve["time"] > 0) & curve["height"].notna()] for curve in curves]
    lines = [_step(ax, k, curve["time"], curve["height"]) for k, curve in enumerate(inside)]
    log_scale(ax, "x")
    add_legend(ax, lines, names, remark, beside=len(names) > _MOST_INSIDE)


def stacked_curves(
    ax: Axes, curves: Sequence[pd.DataFrame], names: Sequence[str], with_legend: bool
) -> None:
    """Pile up step functions that share their times, in shades that lighten upwards."""
    from matplotlib import colormaps

    time, shades = curves[0]["time"], colormaps["Blues"](np.linspace(0.9, 0.12, len(curves)))
    heights = [curve["height"] for curve in curves]
    areas = ax.stackplot(time, heights, colors=shades, step="post", edgecolor="0.2", linewidth=0.4)
    ax.set_xlim(time.iloc[0], time.iloc[-1] if time.iloc[-1] > time.iloc[0] else None)
    if with_legend:
        add_legend(ax, areas[::-1], names[::-1], beside=True)


def _step(ax: Axes, k: int, time: ArrayLike, height: ArrayLike, limits: Any = None) -> Any:
    return curve_with_band(ax, time, height, limits, f"C{k}", steps=True)


def _thinned(ticked: pd.DataFrame) -> pd.DataFrame:
    """Of very many marks keep the first in each short stretch, so that a lone one always shows."""
    if len(ticked) <= _MOST_MARKS:
        return ticked
    time = ticked["time"].to_numpy(float)
    stretch = np.floor((time - time[0]) / (time[-1] - time[0]) * _MOST_MARKS)
    return ticked[np.diff(stretch, prepend=-1) > 0]


def keep_at_risk(ax: Axes, names: list[str], at_risk: Callable[[Floats], ArrayLike]) -> None:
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


def _is_long(names: Sequence[str]) -> bool:
    return max(map(len, names), default=0) > _LONGEST_BESIDE


def _write_at_risk(ax: Axes, names: list[str], times: Floats, counts: Floats) -> list[Any]:
    def write(text: str, time: float, line: int, shift: float = 0, **style: Any) -> Any:
        return ax.annotate(
            text,
            (time, 0),
            xycoords=ax.get_xaxis_transform(),
            xytext=(shift, -top - _LINE_HEIGHT * line),
            textcoords="offset points",
            annotation_clip=False,
            fontsize="small",
            **VERBATIM | style,
        )

    top = 46 + _LINE_HEIGHT * ax.get_xlabel().count("\n")
    left, half = ax.get_xlim()[0], 3 * len(f"{counts.max(initial=0):,.0f}")
    is_long = _is_long(names)
    place: dict[str, Any] = {"shift": -half} if is_long else {"shift": -8 - half, "ha": "right"}
    texts = [write("Number at risk", left, 0, fontweight="bold", **place)]
    for k, (name, row) in enumerate(zip(names, np.atleast_2d(counts), strict=True)):
        line = 2 * k + 2 if is_long else k + 1
        colour: dict[str, Any] = {"color": f"C{k}"} if len(names) > 1 else {}
        texts.append(write(name, left, line - is_long, **colour, **place))
        texts[-1].set_in_layout(not is_long)
        for time, count in zip(times, row, strict=True):
            texts.append(write(f"{count:,.0f}", time, line, ha="center"))
    return texts
