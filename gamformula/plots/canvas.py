"""Figures, panels and text. matplotlib is imported here, on first use.

All text goes through this module, so that a `$` in a user's label is never read as mathematics.
"""

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gamformula.errors import GamformulaError

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes as Axes
else:
    Axes = Any

Panels: TypeAlias = NDArray[Any]
Target: TypeAlias = Axes | Sequence[Axes] | Panels | None

# A grey that shows on light and dark backgrounds.
GREY = "0.5"
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}


class MissingMatplotlibError(GamformulaError, ImportError):
    """Plots need an optional dependency."""


def panels(
    count: int, ax: Target, size: tuple[float, float] = (3.7, 3.0), columns: int | None = None
) -> Panels:
    """Give a flat array of `count` axes: the caller's, or new ones of `size` inches each."""
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise MissingMatplotlibError(
            "Plots need matplotlib, which is gamformula's extra 'plot'. "
            "Install it with: pip install matplotlib"
        ) from error
    if count == 0:
        raise GamformulaError("There is nothing to plot.")
    if ax is None:
        return _new_panels(count, size, columns)
    given = np.ravel(np.asarray(ax, dtype=object))
    if not all(isinstance(one, Axes) for one in given):
        raise GamformulaError(f"ax must be matplotlib axes or an array of them, not {ax!r:.60}.")
    if len(given) < count:
        raise GamformulaError(f"This plot has {count} panels, but ax holds {len(given)}.")
    return given[:count]


def panel(ax: Target, size: tuple[float, float] = (5.5, 4.0)) -> Axes:
    """Give the caller's axes, or new ones in a figure of `size` inches."""
    return panels(1, ax, size, columns=1)[0]


def one_or_all(axes: Panels) -> Axes | Panels:
    """Give a lone panel as itself, as `pyplot.subplots` does."""
    return axes[0] if len(axes) == 1 else axes


def name_axes(ax: Axes, x: str = "", y: str = "", title: str = "") -> None:
    ax.set_xlabel(_folded(x, 44), **VERBATIM)
    ax.set_ylabel(_folded(y, 36), **VERBATIM)
    if title:
        ax.set_title(_folded(title, 44), loc="left", fontsize="medium", **VERBATIM)


def name_ticks(ax: Axes, side: Literal["x", "y"], names: Sequence[object], room: int = 40) -> None:
    """Put `names` at 0, 1, 2, ... Along x they are slanted if they pass `room` characters."""
    texts = [str(name) for name in names]
    if side == "y":
        ax.set_yticks(range(len(texts)), texts, **VERBATIM)
        return
    step = math.ceil(len(texts) / (room / 2.5))
    shown = texts[::step]
    width = len(shown) * (max(map(len, shown)) + 1)
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(0, len(texts), step), shown, **VERBATIM, **(slant if width > room else {}))
    if width > 0.75 * room:
        ax.tick_params(axis="x", labelsize="small")


def add_legend(
    ax: Axes,
    marks: Sequence["Artist"],
    names: Iterable[object],
    title: str = "",
    *,
    beside: bool = False,
) -> None:
    """Name the marks, unless there is only one or there are too many to tell apart.

    A legend `beside` the axes has room for more, and for those that dashes tell apart.
    """
    if not 1 < len(marks) <= (20 if beside else 10):
        return
    style: dict[str, Any] = {"framealpha": 0.6, "fancybox": False, "fontsize": "small"}
    if beside:
        style |= {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    # The names are set afterwards, since matplotlib drops those that begin with an underscore.
    legend = ax.legend(marks, [" "] * len(marks), handlelength=2.6, **style)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=_folded(str(name), 28 if beside else 40), **VERBATIM)
    if title:
        legend.set_title(title)
        legend.get_title().set(fontsize="small", **VERBATIM)


def _new_panels(count: int, size: tuple[float, float], columns: int | None) -> Panels:
    from matplotlib import pyplot

    if columns is None:
        columns = count if count <= 3 else math.ceil(math.sqrt(count))
        size = (1.4 * size[0], 1.3 * size[1]) if count == 1 else size
    rows = math.ceil(count / columns)
    figure = pyplot.figure(figsize=(columns * size[0], rows * size[1]), layout="constrained")
    axes = np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)], dtype=object)
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
    return axes


def _folded(text: str, width: int) -> str:
    return textwrap.fill(text, width, break_long_words=False, break_on_hyphens=False)
