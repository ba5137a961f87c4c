"""The caterpillar plot of random effects."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from gamformula.plots.canvas import Axes, Panels, Target, name_axes, name_ticks, one_or_all, panels
from gamformula.plots.marks import REFERENCE

# With more groups than this, their names would collide.
MOST_NAMED = 40


def caterpillars(
    effects: Mapping[tuple[str, str], pd.DataFrame], ax: Target = None
) -> Axes | Panels:
    """Draw the groups in the order of their effects, each with its interval.

    `effects` has, by grouping factor and effect, `fit`, `lwr` and `upr` under the groups' names.
    """
    tallest = min(max(map(len, effects.values()), default=0), MOST_NAMED)
    axes = panels(len(effects), ax, (3.7, max(3.0, 1.0 + 0.13 * tallest)))
    for one, ((grouping, effect), table) in zip(axes, effects.items(), strict=True):
        table = table.sort_values("fit", kind="stable")
        ranks, is_few = np.arange(len(table)), len(table) <= MOST_NAMED
        one.axvline(0, **REFERENCE)
        # Many intervals become thin and pale, so that the line of the estimates stands out.
        width, strength = (1.2, 1.0) if is_few else (min(1.0, 200 / len(table)), 0.45)
        marks = {"color": "C0", "rasterized": len(table) > 2_000}
        one.hlines(ranks, table["lwr"], table["upr"], linewidth=width, alpha=strength, **marks)
        one.plot(table["fit"], ranks, "o", markersize=4 if is_few else 1.5, **marks)
        if is_few:
            name_ticks(one, "y", list(table.index))
            one.tick_params(axis="y", length=0, labelsize="small" if len(table) < 25 else "x-small")
        name_axes(one, effect, grouping if is_few else f"Rank among {len(table):,} of {grouping}")
    return one_or_all(axes)
