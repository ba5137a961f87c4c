"""Reports made of paragraphs and tables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from os import PathLike

from gamformula.reports import markup, text
from gamformula.reports.cells import Cells
from gamformula.reports.markup import Destination
from gamformula.reports.table import Table, all_cells
from gamformula.reports.word import write_docx


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """Paragraphs and whole tables, printed in order with blank lines between them."""

    parts: Sequence[str | Table]

    def __repr__(self) -> str:
        return self._written(text.paragraph_text, text.table_text)

    def _repr_html_(self) -> str:
        return markup.notebook_html(self._written(markup.paragraph_html, markup.table_html))

    def to_markdown(self, buf: Destination = None) -> str | None:
        r"""Write the report as Markdown, to a path or an open file if `buf` is one.

        Examples
        --------
        >>> Report(["x_1", "and more"]).to_markdown()
        'x\\_1\n\nand more'
        """
        written = self._written(markup.paragraph_markdown, markup.table_markdown)
        return markup.delivered(written, buf)

    def to_latex(self, buf: Destination = None) -> str | None:
        r"""Write the report as LaTeX, to a path or an open file if `buf` is one.

        Examples
        --------
        >>> print(Report(["95% limits"]).to_latex())
        \smallskip\noindent 95\% limits\smallskip
        """
        return markup.delivered(self._written(markup.paragraph_latex, markup.table_latex), buf)

    def to_docx(self, path: str | PathLike[str]) -> None:
        """Write the report as a Word file. This needs python-docx, the extra "docx".

        Examples
        --------
        >>> import gamformula as gf, pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     table = gf.table_one("~ mpg", gf.datasets.load("mtcars"))
        ...     table.to_docx(pathlib.Path(folder, "baseline.docx"))
        """
        parts: list[str | Cells] = []
        for part in self.parts:
            parts += [part] if isinstance(part, str) else [part.heading, all_cells(part)]
        write_docx(parts, path)

    def _written(
        self, paragraph: Callable[[str], str], table: Callable[[Cells, str, bool], str]
    ) -> str:
        pieces = []
        legend = True
        # From the end, because only the last table with stars explains them.
        for part in reversed(self.parts):
            if isinstance(part, str):
                pieces.append(paragraph(part))
            else:
                cells = all_cells(part)
                pieces.append(table(cells, part.heading, legend))
                legend = legend and not cells.starred
        return "\n\n".join(filter(None, reversed(pieces)))


@dataclass(frozen=True, eq=False, repr=False)
class Summary(Report):
    """The report on a fit.

    Attributes
    ----------
    coefficients
        Estimates, standard errors and Wald tests of the parametric terms.
    smooths
        Effective degrees of freedom and tests of the smooth terms.
    tests
        Tests of the model as a whole.
    """

    coefficients: Table
    smooths: Table
    tests: Table
