"""First looks at a frame: marginal distributions, pairs of columns, and their correlations.

The frames here hold floats and categoricals only.
"""

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Integers
from gamformula.plots import canvas
from gamformula.plots.canvas import GREY, VERBATIM, Axes, Panels, Target
from gamformula.plots.marks import jittered, points, trend


def marginals(frame: pd.DataFrame, *, ax: Target = None) -> Axes | Panels:
    """Draw a histogram of each number, and bars for factors and for numbers with few values."""
    axes = canvas.panels(frame.shape[1], ax, (3.0, 2.3))
    for one, (name, column) in zip(axes, frame.items(), strict=True):
        values, levels = _positions(column)
        _distribution(one, values)
        if levels:
            canvas.name_ticks(one, "x", levels)
        canvas.name_axes(one, str(name), "Rows")
    return canvas.one_or_all(axes)


def scatterplot_matrix(
    frame: pd.DataFrame, correlations: pd.DataFrame, *, ax: Target = None
) -> Panels:
    """Draw scatterplots with smooths below the diagonal, marginals on it, correlations above."""
    names = [str(name) for name in frame.columns]
    k = len(names)
    side = float(np.clip(9 / max(k, 1), 1.2, 2.4))
    grid = canvas.panels(k * k, ax, (side, side), columns=k).reshape(k, k)
    columns = [_positions(column) for _, column in frame.items()]
    spread = [jittered(x, 0.4 * _least_gap(x, 12), seed) for seed, (x, _) in enumerate(columns)]
    known = correlations.reindex(index=frame.columns, columns=frame.columns).to_numpy()
    for (i, j), one in np.ndenumerate(grid):
        (x, x_levels), (y, y_levels) = columns[j], columns[i]
        if i < j:
            one.set_axis_off()
            if np.isfinite(known.item(i, j)):
                size = 9 + 9 * abs(known.item(i, j))
                one.text(0.5, 0.5, _signed(known.item(i, j)), size=size, ha="center", va="center")
            continue
        if i == j:
            _distribution(one, x)
            one.set_yticks([])
            one.spines["left"].set_visible(False)
            one.set_title(names[i], fontsize="medium", **VERBATIM)
        else:
            points(one, spread[j], spread[i])
            if not x_levels and len(y_levels) <= 2:
                trend(one, x, y)
            one.locator_params(axis="x", nbins=4, integer=_whole(x))
            one.locator_params(axis="y", nbins=4, integer=_whole(y))
            one.set_xlim(grid.item(j, j).get_xlim())
            if y_levels:
                canvas.name_ticks(one, "y", y_levels if len(y_levels) <= 10 else [])
        if x_levels:
            canvas.name_ticks(one, "x", x_levels, room=12)
        last, first = i == k - 1, j == 0 and i > 0
        one.tick_params(labelbottom=last, labelleft=first, labelsize="small")
        canvas.name_axes(one, names[j] if last else "", names[i] if first else "")
    return grid


def correlation_map(correlations: pd.DataFrame, *, ax: Target = None) -> Axes:
    """Draw correlations as colours, with columns that go together side by side."""
    k = len(correlations)
    ax = canvas.panel(ax, (3.0 + 0.4 * min(k, 20), 2.0 + 0.4 * min(k, 20)))
    order = _clustered(correlations.to_numpy()) if k > 2 else np.arange(k)
    values, names = correlations.to_numpy()[np.ix_(order, order)], list(correlations.index[order])
    image = ax.imshow(values, cmap="RdBu_r", vmin=-1, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="Rank correlation", shrink=0.8)
    for (i, j), value in np.ndenumerate(values if k <= 15 else values[:0]):
        if i != j and np.isfinite(value):
            ink = "white" if abs(value) > 0.6 else "black"
            ax.text(j, i, _signed(value), color=ink, fontsize="x-small", ha="center", va="center")
    ax.set_xticks(range(k), map(str, names), rotation=45, ha="right", **VERBATIM)
    canvas.name_ticks(ax, "y", names)
    ax.spines[:].set_visible(False)
    return ax


def _positions(column: pd.Series) -> tuple[Floats, list[str]]:
    """Give a column's places along an axis, NaN where it has none, and a factor's levels."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy(float)
        return np.where(codes < 0, np.nan, codes), [str(name) for name in column.cat.categories]
    values = column.to_numpy(float)
    return np.where(np.isfinite(values), values, np.nan), []


def _least_gap(values: Floats, most: int) -> float:
    """Give the least gap between the distinct values if there are few of them, or else 0."""
    distinct = np.unique(values[~np.isnan(values)])
    return float(np.diff(distinct).min()) if 1 < len(distinct) <= most else 0.0


def _whole(values: Floats) -> bool:
    return np.array_equal(values, values.round(), equal_nan=True)


def _distribution(ax: Axes, values: Floats) -> None:
    values = values[~np.isnan(values)]
    if not len(values):
        return
    gap, span = _least_gap(values, 40), np.ptp(values)
    if gap >= span / 40:
        places, counts = np.unique(values, return_counts=True)
        ax.bar(places, counts, 0.8 * (gap or 1), color=GREY, alpha=0.6, linewidth=0)
    else:
        bins = int(np.clip(np.sqrt(len(values)), 5, 40))
        edges = np.linspace(values.min(), values.max(), bins + 1)
        if _whole(values):  # Each bin must span equally many whole numbers.
            step = np.ceil(span / bins)
            edges = np.arange(values.min() - 0.5, values.max() + step, step)
        ax.hist(values, edges.tolist(), color=GREY, alpha=0.6, linewidth=0)
    ax.locator_params(nbins=4, integer=_whole(values))


def _clustered(correlations: Floats) -> Integers:
    from scipy.cluster import hierarchy

    distance = 1 - np.abs(np.nan_to_num(correlations[np.triu_indices(len(correlations), 1)]))
    return hierarchy.leaves_list(hierarchy.linkage(np.maximum(distance, 0), "complete"))


def _signed(correlation: float) -> str:
    return f"{round(correlation, 2) + 0.0:.2f}".replace("-", "\N{MINUS SIGN}")
