"""Pictures of imputations: their chains, and imputed beside observed values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gamformula.arrays import Floats
from gamformula.plots.canvas import (
    Axes,
    Panels,
    Target,
    add_legend,
    name_axes,
    name_ticks,
    one_or_all,
    panels,
)


class Filled(NamedTuple):
    """A column's observed values, and a row of imputed ones for each frame; a factor's as codes."""

    name: str
    observed: Floats
    imputed: Floats
    levels: Sequence[str]


def draw_chains(chains: pd.DataFrame, names: Sequence[str], ax: Target) -> Panels:
    """Give each column a panel of means and one of standard deviations."""
    axes = panels(2 * len(names), ax, (3.7, 2.0), columns=2 if len(names) < 6 else 4)
    for name, pair in zip(names, axes.reshape(-1, 2), strict=True):
        own = chains[chains["column"] == name]
        for one, figure in zip(pair, ("mean", "sd"), strict=True):
            lines = own.pivot(index="iteration", columns="imputation", values=figure)
            one.plot(lines.index, lines.to_numpy(), linewidth=0.8, marker=".", markersize=2)
            one.locator_params(axis="x", integer=True)
            name_axes(one, "Iteration", f"{figure} of {name}")
    return axes


def _densities(column: Filled) -> tuple[Floats, list[Floats]]:
    """Smoothed histograms with one bandwidth, so that their shapes can be compared."""
    from scipy.ndimage import gaussian_filter1d

    samples = [x[np.isfinite(x)] for x in (column.observed, *column.imputed)]
    every = np.concatenate(samples)
    width = 0.9 * (every.std() or 1.0) * column.imputed.shape[1] ** -0.2
    edges = np.linspace(every.min() - 3 * width, every.max() + 3 * width, 257)
    step = edges[1] - edges[0]
    heights = (np.histogram(x, edges)[0] / (max(len(x), 1) * step) for x in samples)
    return edges[1:] - step / 2, [gaussian_filter1d(each, width / step) for each in heights]


def draw_values(columns: Sequence[Filled], ax: Target) -> Axes | Panels:
    """Draw densities for numbers, and the shares of the levels for factors."""
    axes = panels(len(columns), ax)
    for one, column in zip(axes, columns, strict=True):
        if column.levels:
            x = np.arange(len(column.levels), dtype=float)
            samples = (column.observed, *column.imputed)
            heights = [(each[:, None] == x).sum(axis=0) / max(len(each), 1) for each in samples]
            name_ticks(one, "x", column.levels)
        else:
            x, heights = _densities(column)
        style = "o" if column.levels else "-"
        imputed = one.plot(x, np.transpose(heights[1:]), style, color="C1", lw=0.7, ms=3, alpha=0.6)
        observed = one.plot(x, heights[0], style, color="C0", linewidth=2, markersize=7)
        one.set_ylim(bottom=0)
        name_axes(one, column.name, "Share" if column.levels else "Density")
        if one is axes[0]:
            add_legend(one, [observed[0], imputed[0]], ["observed", "imputed"])
    return one_or_all(axes)
