"""Pictures of a function of one or two variables: a term of a model, or its predictions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gamformula.arrays import Flags, Floats
from gamformula.plots import canvas, marks
from gamformula.plots.canvas import GREY, Axes, Panels, Target

# A surface is left blank this far from any observation, as a share of the sides of the plot.
_TOO_FAR = 0.1


@dataclass(frozen=True)
class Variable:
    """One direction of a picture: the `grid` on which the function is given.

    A factor has `levels`, and its grid and `observed` values are codes. `observed` is None where
    the data are not at hand. `dates` tells whether the numbers are days since 1970.
    """

    name: str
    grid: Floats
    levels: Sequence[str] | None = None
    observed: Floats | None = None
    dates: bool = False


@dataclass(frozen=True)
class Picture:
    """A function on a grid.

    Attributes
    ----------
    x, by
        With a factor as `by`, each level has its own curve. Two numbers make a surface.
    values : (3, len(by.grid), len(x.grid))
        The function, its lower limit and its upper limit. Without `by`, each has one row.
    residuals
        Partial residuals, one for each observed value.
    remark
        What the reader must know besides, such as where other variables are held.
    """

    label: str
    x: Variable
    by: Variable | None
    values: Floats
    residuals: Floats | None = None
    remark: str = ""


def draw_pictures(
    pictures: Sequence[Picture],
    *,
    bands: bool = True,
    rugs: bool = True,
    zero: bool = False,
    ratios: bool = False,
    ax: Target = None,
) -> Axes | Panels:
    """Draw each picture in a panel: curves with bands, levels with bars, surfaces as contours.

    With `zero`, a line marks 0. With `ratios`, one marks 1, on a logarithmic axis.
    """
    axes = canvas.panels(len(pictures), ax)
    for one, picture in zip(axes, pictures, strict=True):
        if picture.by is not None and picture.by.levels is None:
            _surface(one, picture, picture.by, rugs)
        else:
            _curves(one, picture, bands, rugs)
            if zero:
                one.axhline(0, **marks.REFERENCE)
            if ratios:
                one.axhline(1, **marks.REFERENCE)
                marks.log_scale(one, "y")
    return canvas.one_or_all(axes)


def _curves(ax: Axes, picture: Picture, bands: bool, rugs: bool) -> None:
    x, by, (fit, lower, upper) = picture.x, picture.by, picture.values
    count = len(fit)
    drawn = []
    for k in range(count):
        colour = f"C{k}"
        limits = (lower[k], upper[k]) if bands and count <= 10 else None
        rows = slice(None) if by is None or by.observed is None else by.observed == k
        seen = None if x.observed is None else x.observed[rows]
        if x.levels is None:
            drawn.append(marks.curve_with_band(ax, x.grid, fit[k], limits, colour))
        else:
            shift = 0.6 * ((k + 0.5) / count - 0.5)
            drawn.append(marks.points_with_bars(ax, x.grid + shift, fit[k], limits, colour))
            seen = None if seen is None else marks.jittered(seen + shift, 0.4 / count)
        if picture.residuals is not None and seen is not None:
            marks.points(ax, seen, picture.residuals[rows], GREY if by is None else colour)
    if x.levels is not None:
        canvas.name_ticks(ax, "x", x.levels)
        ax.set_xlim(-0.6, len(x.levels) - 0.4)
    elif rugs and x.observed is not None:
        marks.rug(ax, x.observed)
    if x.dates:
        marks.date_scale(ax, "x")
    canvas.name_axes(ax, x.name, picture.label, picture.remark)
    if by is not None:
        canvas.add_legend(ax, drawn, by.levels or (), by.name)


def _surface(ax: Axes, picture: Picture, y: Variable, rugs: bool) -> None:
    x, height = picture.x, np.ma.masked_invalid(picture.values[0])
    if x.observed is not None and y.observed is not None and len(x.observed):
        height[_far_from_data(x.grid, y.grid, x.observed, y.observed)] = np.ma.masked
        if rugs:
            step = 1 + len(x.observed) // 2000
            seen = x.observed[::step], y.observed[::step]
            faint = float(np.clip(3 / len(seen[0]) ** 0.35, 0.2, 0.7))
            ax.plot(
                *seen, ".", color="0.2", alpha=faint, markersize=2.5, markeredgewidth=0, zorder=1.5
            )
    if height.count() and np.ptp(height) > 0:
        # These colours run from light to dark, so they keep their order in grey.
        shading = {
            "cmap": "YlGnBu",
            "vmin": height.min(),
            "vmax": height.max() + np.ptp(height) / 2,
        }
        filled = ax.contourf(x.grid, y.grid, height, 10, **shading)
        lines = ax.contour(x.grid, y.grid, height, filled.levels, colors="black", linewidths=0.8)
        ax.clabel(lines, list(lines.levels)[::2], fontsize="x-small")
        ax.figure.colorbar(filled, ax=ax).ax.tick_params(labelsize="small")
    if x.dates:
        marks.date_scale(ax, "x")
    if y.dates:
        marks.date_scale(ax, "y")
    canvas.name_axes(ax, x.name, y.name, ", ".join(filter(None, [picture.label, picture.remark])))


def _far_from_data(x: Floats, y: Floats, seen_x: Floats, seen_y: Floats) -> Flags:
    from scipy.spatial import KDTree

    sides = np.array([np.ptp(x), np.ptp(y)])
    seen = np.unique(np.round(np.c_[seen_x, seen_y] / sides, 2), axis=0)
    distance, _ = KDTree(seen).query(np.stack(np.meshgrid(x, y), axis=-1) / sides)
    return np.asarray(distance) > _TOO_FAR
