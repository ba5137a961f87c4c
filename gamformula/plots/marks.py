"""The marks that several plots share: points, bands, rugs and reference lines."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gamformula.arrays import Floats
from gamformula.plots.canvas import GREY, VERBATIM, Axes
from gamformula.smooths.splines import ns_basis, ns_knots

if TYPE_CHECKING:
    from matplotlib.lines import Line2D

REFERENCE: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "linestyle": ":", "zorder": 1}
# Seven patterns and ten colours tell curves apart, and the patterns alone do so in grey.
_DASHES = ((), (4, 1.5), (1, 1.2), (5, 1.2, 1, 1.2), (9, 2), (4, 1, 1, 1, 1, 1), (2, 2.5))


def points(ax: Axes, x: ArrayLike, y: ArrayLike, colour: str = GREY) -> None:
    """Scatter points that get smaller and fainter as they get more."""
    count = max(np.size(x), 1)
    ax.plot(
        x,
        y,
        "o",
        markersize=float(np.clip(11 / count**0.2, 1.2, 4.5)),
        markeredgewidth=0,
        color=colour,
        alpha=float(np.clip(4 / count**0.35, 0.08, 0.8)),
        rasterized=count > 5000,
        zorder=1.5,
    )


def trend(ax: Axes, x: Floats, y: Floats, band: bool = False) -> None:
    """Guide the eye through a scatter with a natural spline, stiffer if the points are few.

    The band has two standard errors, for independent points of equal variance.
    """
    known = np.isfinite(x) & np.isfinite(y)
    x, y = x[known], y[known]
    if not len(x) or np.ptp(x) <= 1e-12 * np.abs(x).max():
        return
    share, grid = (x - x.min()) / np.ptp(x), np.linspace(0, 1, 100)
    distinct = np.unique(share.round(6))
    df = min(len(distinct) - 1, len(x) // 10 + 1, 3 if len(x) < 300 else 5)
    basis = ns_basis(np.r_[grid, share], *ns_knots(distinct, df), intercept=True).T
    at_grid, at_points = basis[: len(grid)], basis[len(grid) :]
    inverse = np.linalg.pinv(at_points.T @ at_points, hermitian=True)
    coefficients = inverse @ (y @ at_points)
    fit, variance = at_grid @ coefficients, ((y - at_points @ coefficients) ** 2).sum()
    reach = 2 * np.sqrt(variance / max(len(y) - df - 1, 1) * (at_grid @ inverse * at_grid).sum(1))
    limits = (fit - reach, fit + reach) if band else None
    curve_with_band(ax, x.min() + np.ptp(x) * grid, fit, limits)


def curve_with_band(
    ax: Axes,
    x: ArrayLike,
    fit: ArrayLike,
    limits: tuple[ArrayLike, ArrayLike] | None,
    colour: str = "C0",
    steps: bool = False,
) -> "Line2D":
    """Draw a line or a right-continuous step function, and shade between its limits."""
    if limits is not None:
        lower, upper = (np.asarray(limit, dtype=float) for limit in limits)
        step: Literal["post"] | None = "post" if steps else None
        ax.fill_between(x, lower, upper, step=step, color=colour, alpha=0.18, linewidth=0)
    style = "steps-post" if steps else "default"
    (line,) = ax.plot(x, fit, color=colour, linewidth=1.6, drawstyle=style)
    line.set_dashes(_in_turn(_DASHES, colour))
    return line


def _in_turn(styles: Sequence[Any], colour: str) -> Any:
    """The style that goes with a colour of the cycle, so that series differ in grey too."""
    return styles[int(colour[1:]) % len(styles) if colour.startswith("C") else 0]


def points_with_bars(
    ax: Axes, x: Floats, fit: Floats, limits: tuple[Floats, Floats] | None, colour: str = "C0"
) -> "Line2D":
    """Draw estimates with vertical intervals."""
    if limits is not None:
        # One line with NaN gaps: matplotlib's legend avoids lines, but not collections.
        heights = np.column_stack([*limits, np.full(len(x), np.nan)])
        ax.plot(x.repeat(3), heights.ravel(), color=colour, linewidth=1.4, solid_capstyle="butt")
    marker = _in_turn("os^Dv", colour)
    return ax.plot(x, fit, marker, color=colour, markersize=5 if len(x) < 40 else 2)[0]


def jittered(x: Floats, width: float, seed: int = 0) -> Floats:
    """Spread tied values evenly over `width`, in a way that only `seed` changes."""
    return x + width * (np.random.default_rng(seed).random(len(x)) - 0.5)


def rug(ax: Axes, x: Floats) -> None:
    """Tick the observed values along the bottom edge; 500 quantiles stand for more than that."""
    if len(x) > 500:
        x = np.quantile(x, np.linspace(0, 1, 500), method="nearest")
    edge = ax.get_xaxis_transform()
    ax.vlines(np.unique(x), 0, 0.025, transform=edge, color=GREY, linewidth=0.6)


def name_extremes(ax: Axes, x: Floats, y: Floats, size: Floats, names: pd.Index) -> None:
    """Name the three points of greatest `size`, each on its side towards the middle."""
    shown = np.flatnonzero(np.isfinite(x) & np.isfinite(y) & np.isfinite(size))
    if not len(shown):
        return
    middle = (x[shown].min() + x[shown].max()) / 2
    spans = np.ptp(x[shown]), np.ptp(y[shown])
    placed: list[int] = []
    for i in shown[np.argsort(-size[shown], kind="stable")[:3]]:
        heights = y[i] - y[placed]
        near = (abs(x[i] - x[placed]) <= spans[0] / 8) & (abs(heights) <= spans[1] / 20)
        rise = 7 * int(np.where(heights[near] > 0, 1, -1).sum())  # Away from names already there.
        leftwards = x[i] > middle
        ax.annotate(
            str(names[i]),
            (x[i], y[i]),
            xytext=(-4 if leftwards else 4, rise),
            textcoords="offset points",
            ha="right" if leftwards else "left",
            va="center",
            fontsize="x-small",
            **VERBATIM,
        )
        placed.append(i)
    # Draw the labelled points again, solid: in a large plot every point is faint.
    ax.plot(x[placed], y[placed], "o", color=GREY, markersize=3, markeredgewidth=0)


def log_scale(ax: Axes, side: Literal["x", "y"]) -> None:
    """Make an axis logarithmic, with plain numbers on its ticks. Call it after drawing."""
    from matplotlib import ticker

    ax.set(**{f"{side}scale": "log"})
    axis = ax.xaxis if side == "x" else ax.yaxis
    decades = np.ptp(np.log10(axis.get_view_interval()))
    if decades < 0.8:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    elif decades < 3:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def date_scale(ax: Axes, side: Literal["x", "y"]) -> None:
    """Label an axis of days since 1970, which is how matplotlib counts too, with dates."""
    from matplotlib import dates

    axis = ax.xaxis if side == "x" else ax.yaxis
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    axis.set_major_locator(locator)
    axis.set_major_formatter(dates.ConciseDateFormatter(locator))
