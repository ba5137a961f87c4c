"""Pictures of uncertainty: profiles, bootstrap distributions, forest plots and model paths."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from gamformula.arrays import Floats
from gamformula.plots.canvas import (
    GREY,
    Axes,
    Panels,
    Target,
    add_legend,
    name_axes,
    name_ticks,
    one_or_all,
    panel,
    panels,
)
from gamformula.plots.marks import REFERENCE, log_scale

if TYPE_CHECKING:
    from matplotlib.contour import ContourSet


def profile_curves(
    profiles: Mapping[str, pd.DataFrame],
    *,
    levels: Sequence[float] = (0.8, 0.95, 0.99),
    ax: Target = None,
) -> Axes | Panels:
    """Draw the rise in deviance against each parameter, with the cut-offs of its intervals.

    Parameters
    ----------
    profiles
        For each parameter's name, a frame with `value` and `z`, the signed root of the rise.
    levels
        The confidence levels whose chi-squared cut-offs are marked, where the profile reaches them.
    """
    from scipy.interpolate import PchipInterpolator

    axes = panels(len(profiles), ax)
    for one, (name, profile) in zip(axes, profiles.items(), strict=True):
        known = profile[np.isfinite(profile["value"]) & np.isfinite(profile["z"])]
        value, first = np.unique(known["value"].to_numpy(float), return_index=True)
        z = known["z"].to_numpy(float)[first]
        if len(value) > 2:  # Interpolate z, which is nearly linear, and then square it.
            grid = np.linspace(value[0], value[-1], 200)
            one.plot(grid, PchipInterpolator(value, z)(grid) ** 2, color="C0", linewidth=1.6)
        one.plot(value, z**2, "o", color="C0", markersize=2.5)
        for level in levels:
            cut = special.chdtri(1, 1 - level)
            if cut <= (z**2).max(initial=0):
                one.axhline(cut, **REFERENCE)
                one.annotate(
                    _percent(level),
                    (0.5, cut),
                    xycoords=one.get_yaxis_transform(),
                    ha="center",
                    va="bottom",
                    color=GREY,
                    fontsize="small",
                )
        one.set_ylim(bottom=0)
        name_axes(one, str(name), "Rise in deviance")
    return one_or_all(axes)


def profile_contours(
    x: ArrayLike,
    y: ArrayLike,
    deviance: ArrayLike,
    *,
    names: tuple[str, str],
    estimate: tuple[float, float] | None = None,
    levels: Sequence[float] = (0.5, 0.8, 0.95, 0.99),
    ax: Target = None,
) -> Axes:
    """Draw joint confidence regions of two parameters, by chi-squared cut-offs on 2 df.

    Parameters
    ----------
    x, y, deviance
        The points and the rise in scaled deviance at each: flat arrays of one length for any set
        of points, or 2-D arrays of one shape for a grid, which may be sheared.
    names
        The parameters along x and y.
    estimate
        Where to mark the maximum.
    """
    ax = panel(ax)
    x, y, rise = (np.asarray(values, dtype=float) for values in (x, y, deviance))
    # Contours interpolate linearly, which suits the root of the deviance better than the deviance.
    root = np.sqrt(np.maximum(rise, 0))
    cuts = {float(np.sqrt(special.chdtri(2, 1 - p))): _percent(p) for p in sorted(levels)}
    drawn: ContourSet
    if rise.ndim == 2:
        drawn = ax.contour(x, y, np.ma.masked_invalid(root), list(cuts), colors="C0")
    else:
        from matplotlib.tri import Triangulation

        x, y, root = (values[np.isfinite(rise)] for values in (x, y, root))
        # Triangles are chosen where the points are uncorrelated, so that none is a sliver.
        mesh = Triangulation(*np.linalg.qr(np.c_[x - x.mean(), y - y.mean()])[0].T)
        drawn = ax.tricontour(Triangulation(x, y, mesh.triangles), root, list(cuts), colors="C0")
    ax.clabel(drawn, fmt=cuts, fontsize="small")
    if estimate is not None:
        ax.plot(*estimate, "+", color="C0", markersize=9)
    name_axes(ax, *names)
    return ax


def bootstrap_distributions(
    replicates: pd.DataFrame,
    estimates: ArrayLike,
    *,
    limits: ArrayLike | None = None,
    ax: Target = None,
) -> Axes | Panels:
    """Draw a histogram of each column, with a line at its estimate and dashes at its limits.

    Parameters
    ----------
    replicates
        A row for each resample. Values that are not finite are left out.
    estimates
        One for each column.
    limits
        A row of lower and upper limit for each column.
    """
    axes = panels(replicates.shape[1], ax)
    for k, (one, estimate) in enumerate(zip(axes, np.ravel(estimates), strict=True)):
        values = replicates.iloc[:, k].to_numpy(float)
        values = values[np.isfinite(values)]
        shown = _without_far_outliers(values)
        bins = int(np.clip(np.sqrt(len(shown)), 5, 40))
        if len(shown) and np.ptp(shown) <= 1e-12 * np.abs(shown).max():
            shown = np.full_like(shown, shown[0])  # Rounding error cannot be split into bins.
        one.hist(shown, bins=bins, color="C0", alpha=0.45, linewidth=0)
        one.axvline(estimate, color="C0", linewidth=1.6)
        for limit in [] if limits is None else np.asarray(limits, dtype=float)[k]:
            if np.isfinite(limit):
                one.axvline(limit, color="C0", linewidth=1, linestyle="--")
        beyond = len(values) - len(shown)
        remark = f" ({beyond:,} far outside, not shown)" if beyond else ""
        name_axes(one, f"{replicates.columns[k]}{remark}", "Resamples")
    return one_or_all(axes)


def forest(intervals: pd.DataFrame, *, xlabel: str, ratios: bool, ax: Target = None) -> Axes:
    """Draw a row for each estimate and its interval, with the figures beside it.

    Parameters
    ----------
    intervals
        `fit`, `lwr` and `upr` under the rows' names. An unbounded side ends in an arrow.
    ratios
        Whether these are ratios, drawn on a log scale about 1, or differences about 0.
    """
    ax = panel(ax, (7.0, 1.0 + 0.32 * len(intervals)))
    values = intervals[["fit", "lwr", "upr"]].to_numpy(float)
    bounded = np.isfinite(values) & ((values > 0) | (not ratios))
    fit, lower, upper = np.where(bounded, values, np.nan).T
    rows = np.arange(len(intervals))
    ax.axvline(float(ratios), **REFERENCE)
    ax.plot(fit, rows, "s", color="C0", markersize=5)
    ax.update_datalim([(x, 0) for x in (*values[bounded], float(ratios))])
    if ratios:
        log_scale(ax, "x")
    left, right = ax.set_xlim(ax.get_xlim())
    known = ~np.isnan(values[:, 1:]).any(axis=1)
    ends = np.nan_to_num(lower, nan=left), np.nan_to_num(upper, nan=right)
    ax.hlines(rows[known], ends[0][known], ends[1][known], color="C0", linewidth=1.4)
    for limit, edge, arrow in ((lower, left, "<"), (upper, right, ">")):
        open_rows = rows[known & np.isnan(limit)]
        ax.plot(np.full(len(open_rows), edge), open_rows, arrow, color="C0", clip_on=False)
    for row, figures in enumerate(values):
        ax.annotate(
            _interval_text(figures, float(ratios)),
            (1.03, row),
            xycoords=ax.get_yaxis_transform(),
            va="center",
            fontsize="small",
        )
    name_ticks(ax, "y", list(intervals.index))
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    name_axes(ax, xlabel)
    return ax


def selection_path(
    size: ArrayLike,
    criterion: ArrayLike,
    *,
    stage: ArrayLike | None = None,
    chosen: int | None = None,
    xlabel: str = "Number of basis functions",
    ylabel: str = "BIC",
    ax: Target = None,
) -> Axes:
    """Draw a criterion against the size of each model of a search.

    Parameters
    ----------
    stage
        A name for each model, such as "addition" or "deletion". Each name gets its own line.
    chosen
        The position of the model to ring.
    """
    ax = panel(ax)
    size, criterion = np.asarray(size, dtype=float), np.asarray(criterion, dtype=float)
    codes, names = pd.factorize(np.zeros(len(size)) if stage is None else np.asarray(stage))
    lines = [
        ax.plot(size[codes == k], criterion[codes == k], "o-", color=f"C{k}", markersize=4)[0]
        for k in range(len(names))
    ]
    if chosen is not None:
        ax.plot(size[chosen], criterion[chosen], "o", color=GREY, fillstyle="none", markersize=13)
    ax.locator_params(axis="x", integer=True)
    name_axes(ax, xlabel, ylabel)
    add_legend(ax, lines, names)
    return ax


def _percent(level: float) -> str:
    return f"{100 * level:g}%"


def _without_far_outliers(values: Floats) -> Floats:
    """Drop what would squeeze the bulk of a distribution into a few bins."""
    if not len(values):
        return values
    low, high = np.quantile(values, [0.05, 0.95])
    reach = 3 * (high - low) or np.inf
    return values[(values >= low - reach) & (values <= high + reach)]


def _interval_text(figures: Floats, null: float) -> str:
    """Write "1.25 (0.80 to 1.95)", with more decimals if the interval is narrow."""
    if np.isnan(figures[0]):
        return "not estimable"
    width = figures[2] - figures[1]
    decimals = int(np.clip(1 - np.floor(np.log10(width)), 2, 9)) if 0 < width < np.inf else 2
    texts = [
        f"{x:.{decimals}f}" if 10.0**-decimals <= abs(x) < 1e5 or x == null else f"{x:.2g}"
        for x in figures
    ]
    text = "{} ({} to {})".format(*texts)
    return text.replace("inf", "\N{INFINITY}").replace("-", "\N{MINUS SIGN}")
