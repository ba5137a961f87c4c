"""The one kind of table that the package returns."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from gamformula.reports import markup
from gamformula.reports.cells import Cells, abridged_cells, cells_of
from gamformula.reports.markup import Destination
from gamformula.reports.text import table_text


class Table(pd.DataFrame):
    """A DataFrame that carries a heading and prints as R's tables do.

    The numbers are kept in full; only their printed forms are rounded. The heading survives
    slicing, copying and pickling. `pd.DataFrame(table)` gives a plain frame.

    Parameters
    ----------
    data
        Anything that `pd.DataFrame` accepts.
    heading
        The lines to print above the table.
    **keywords
        Passed to `pd.DataFrame`, such as `index=` and `columns=`.

    Examples
    --------
    >>> Table({"Df": [1, 2], "Pr(>F)": [0.0004, 0.25]}, "Two terms", index=["a", "b"])
    Two terms
       Df  Pr(>F)
    a   1  0.0004  ***
    b   2  0.2500
    ---
    Signif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1
    """

    _metadata = ["heading", "_by_row"]  # noqa: RUF012 (pandas declares it as a list)
    heading: str = ""
    _by_row: bool = False

    def __init__(self, data: Any = None, heading: str = "", **keywords: Any) -> None:
        super().__init__(data, **keywords)  # type: ignore[call-arg]
        self.heading = heading

    @property
    def _constructor(self) -> Callable[..., "Table"]:
        # pandas passes the index by position, where we take the heading.
        return lambda *arguments, **keywords: Table(pd.DataFrame(*arguments, **keywords))

    def __repr__(self) -> str:
        return table_text(abridged_cells(self, self._by_row), self.heading)

    def _repr_html_(self) -> str:
        cells = abridged_cells(self, self._by_row)
        return markup.notebook_html(markup.table_html(cells, self.heading))

    def to_markdown(  # type: ignore[override]
        self, buf: Destination = None, *, index: bool = True, heading: bool = True
    ) -> str | None:
        r"""Write all rows as a Markdown pipe table, rounded as they print.

        Parameters
        ----------
        buf
            A path or an open file. By default the text is returned.
        index
            Whether to write the row labels.
        heading
            Whether to write the heading and the legend of significance codes.

        Examples
        --------
        >>> print(Table({"n": [3]}, index=["a|b"]).to_markdown())
        |      |   n |
        |:-----|----:|
        | a\|b |   3 |
        """
        title = self.heading if heading else ""
        text = markup.table_markdown(all_cells(self, index), title, heading)
        return markup.delivered(text, buf)

    def to_latex(  # type: ignore[override]
        self, buf: Destination = None, *, index: bool = True, heading: bool = True
    ) -> str | None:
        r"""Write all rows as a LaTeX `tabular` that needs no package, rounded as they print.

        Parameters
        ----------
        buf, index, heading
            As in `to_markdown`.

        Examples
        --------
        >>> print(Table({"n": [3]}, index=["x_1"]).to_latex())
        \begin{tabular}{lr}
        \hline
         & n \\
        \hline
        x\_1 & \(3\) \\
        \hline
        \end{tabular}
        """
        title = self.heading if heading else ""
        text = markup.table_latex(all_cells(self, index), title, heading)
        return markup.delivered(text, buf)


def rounded_by_row(table: Table) -> Table:
    """Make a table print common decimals along each row, as suits models side by side."""
    table._by_row = True
    return table


def all_cells(table: Table, index: bool = True) -> Cells:
    """Write every row of a table."""
    return cells_of(table, index, table._by_row)
