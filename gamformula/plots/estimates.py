"""Estimates and their limits against one variable, and pictures of how well they predict."""

import textwrap
from collections.abc import Mapping

import numpy as np
import pandas as pd

from gamformula.arrays import Floats
from gamformula.plots import canvas
from gamformula.plots.canvas import Axes, Target
from gamformula.plots.marks import REFERENCE, curve_with_band, log_scale, points_with_bars, rug


def estimates_against(
    table: pd.DataFrame,
    titles: Mapping[str, str],
    ylabel: str,
    *,
    joined: bool,
    null: float | None = None,
    ax: Target = None,
) -> Axes:
    """Draw `fit`, `lwr` and `upr` against the first column of `titles`, by the others.

    A `null` is marked by a line, and one of 1 makes the axis logarithmic.
    """
    ax, (across, *others) = canvas.panel(ax), titles
    if "level" in table and "level" not in titles:
        others.append("level")
    series = dict(list(table.groupby(others, sort=False, observed=True))) if others else {(): table}
    ticks, marks = pd.Index(table[across].unique()), []
    for k, own in enumerate(series.values()):
        fit, lower, upper = own[["fit", "lwr", "upr"]].to_numpy(float).T
        if joined:
            marks.append(curve_with_band(ax, own[across], fit, (lower, upper), f"C{k}"))
        else:
            x = ticks.get_indexer(pd.Index(own[across])) + (k - (len(series) - 1) / 2) * 0.5 / len(
                series
            )
            marks.append(points_with_bars(ax, x, fit, (lower, upper), f"C{k}"))
    if not joined:
        canvas.name_ticks(ax, "x", [textwrap.fill(str(tick), 30) for tick in ticks], 70)
        ax.set_xlim(-0.6, len(ticks) - 0.4)
    if null is not None:
        ax.axhline(null, **REFERENCE)
    if null == 1:
        log_scale(ax, "y")
    canvas.name_axes(ax, titles[across], ylabel)
    legend = ", ".join(titles.get(name, name) for name in others)
    canvas.add_legend(ax, marks, (", ".join(map(str, key)) for key in series), legend)
    return ax


def calibration_curve(ax: Axes, predicted: Floats, curve: Floats, what: str, title: str) -> None:
    """Draw `curve`, which is a grid, the observed mean and its limits, beside the diagonal."""
    grid, fit, lower, upper = curve
    ax.axline((grid[0], grid[0]), slope=1, **REFERENCE)
    curve_with_band(ax, grid, fit, (lower, upper))
    rug(ax, predicted[(predicted >= grid[0]) & (predicted <= grid[-1])])
    canvas.name_axes(ax, f"Predicted {what}", f"Observed {what}", title)


def roc_curves(curves: Mapping[str, tuple[Floats, Floats]], ax: Target) -> Axes:
    """Draw each named pair of false and true positive rates, with its area."""
    ax = canvas.panel(ax, (4.6, 4.4))
    ax.axline((0, 0), slope=1, **REFERENCE)
    marks, names = [], []
    for k, (name, (false, true)) in enumerate(curves.items()):
        marks.append(curve_with_band(ax, false, true, None, f"C{k}"))
        area = np.diff(false) @ (true[1:] + true[:-1]) / 2
        names.append(f"{name}: AUC {area:.3f}" if name else f"AUC {area:.3f}")
    ax.set(xlim=(-0.01, 1.01), ylim=(-0.01, 1.01), aspect="equal")
    title = names[0] if len(names) == 1 else ""
    canvas.name_axes(ax, "1 \N{MINUS SIGN} specificity", "Sensitivity", title)
    canvas.add_legend(ax, marks, names)
    return ax
