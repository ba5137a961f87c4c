"""Tables and figures in the form that journals print."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gamformula.errors import GamformulaError
from gamformula.reports.summary import Report
from gamformula.reports.table import Table


@dataclass(frozen=True, eq=False, repr=False)
class PaperTable(Report):
    """A table for a paper, with its footnotes.

    Attributes
    ----------
    table
        The cells, as text.
    numbers
        The figures behind them, not rounded, in long form.
    """

    table: Table
    numbers: Table

    @classmethod
    def of(
        cls,
        rows: Sequence[tuple[str, str]],
        cells: Sequence[Sequence[str]],
        headers: Sequence[str],
        notes: Iterable[str],
        numbers: pd.DataFrame,
    ) -> "PaperTable":
        """Lay out rows that each have a name and a level. A run of one name shows it once."""
        names = [name for name, _ in rows]
        shown = ["" if j and name == names[j - 1] else name for j, name in enumerate(names)]
        table = Table(list(cells), index=pd.MultiIndex.from_tuples(rows), columns=list(headers))
        printed = table.set_axis(pd.MultiIndex.from_arrays([shown, [own for _, own in rows]]))
        footnotes = "\n".join(dict.fromkeys(filter(None, notes)))
        return cls([Table(printed), footnotes], table, Table(numbers))


def read_labels(labels: object) -> Mapping[str, str]:
    """Check `labels=`, and take the spaces out of its keys."""
    if labels is None or labels is True:
        return {}
    if not isinstance(labels, Mapping):
        raise GamformulaError('labels must be a dict of names, such as {"age": "Age, years"}.')
    return {"".join(str(key).split()): str(text) for key, text in labels.items()}


def decimals_for(width: float, least: int = 2) -> int:
    """Enough decimals to give two figures of an interval's width."""
    return int(np.clip(1 - np.floor(np.log10(width)), least, 9)) if 0 < width < np.inf else least


def interval_text(figures: Iterable[float], null: float, decimals: int | None = None) -> str:
    """Write "1.25 (0.80 to 1.95)", by default with more decimals if the interval is narrow."""
    fit, low, high = figures
    if np.isnan(fit):
        return "not estimable"
    decimals = decimals_for(high - low) if decimals is None else decimals
    # A ratio that would print as 0 gets its figures; a difference near 0 needs none.
    least = 10.0**-decimals * null
    texts = [
        f"{x:z.{decimals}f}" if least <= abs(x) < 1e5 else f"{x:.2g}" for x in (fit, low, high)
    ]
    return "{} ({} to {})".format(*texts).replace("inf", "\N{INFINITY}")


def paper_p_value(p: float) -> str:
    """Three decimals, or two where the third could not matter."""
    if np.isnan(p):
        return ""
    return "<0.001" if p < 0.001 else ">0.99" if p > 0.99 else f"{p:.{3 if p < 0.1 else 2}f}"
