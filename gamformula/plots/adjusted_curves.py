"""Curves over time that a model predicts, side by side."""

from collections.abc import Mapping

import pandas as pd

from gamformula.plots.canvas import Axes, Panels, Target, add_legend, name_axes, one_or_all, panels
from gamformula.plots.marks import curve_with_band


def curves_over_time(
    curves: Mapping[str, Mapping[str, pd.DataFrame]],
    quantity: str,
    *,
    bands: bool,
    steps: bool,
    ax: Target = None,
) -> Axes | Panels:
    """Draw a panel for each title, with its named frames of `time`, `fit`, `lwr` and `upr`."""
    axes = panels(len(curves), ax)
    for one, (title, own) in zip(axes, curves.items(), strict=True):
        lines = []
        for k, curve in enumerate(own.values()):
            limits = (curve["lwr"], curve["upr"]) if bands else None
            lines.append(curve_with_band(one, curve["time"], curve["fit"], limits, f"C{k}", steps))
        one.set_xlim(left=0)
        one.set_ylim(bottom=0)
        name_axes(one, "Time", quantity, title)
        add_legend(one, lines, own)
    return one_or_all(axes)
