"""The HTML, Markdown and LaTeX forms of paragraphs and of tables under their headings.

All text is escaped here, and line breaks are kept.
"""

import re
from html import escape
from os import PathLike
from typing import IO, TypeAlias

from gamformula.files import replacing
from gamformula.reports.cells import Cells, Column
from gamformula.reports.numbers import LEGEND

Destination: TypeAlias = str | PathLike[str] | IO[str] | None

# No colour is named but a translucent grey, so that the page's theme shows through.
_RULE = "1px solid rgba(128,128,128,.7)"
_CELL = "padding:.2em .6em;white-space:nowrap;text-align:"
_PARAGRAPH = "white-space:pre-wrap;font-family:monospace;margin:.6em 0 .2em"
_TABLE = (
    "border-collapse:collapse;margin:.4em 0;color:inherit;font-variant-numeric:tabular-nums;"
    f"border-top:{_RULE};border-bottom:{_RULE}"
)

_MARKDOWN = {ord(mark): "\\" + mark for mark in "\\`*_[]|$~#"}
_MARKDOWN |= {ord(mark): escape(mark) for mark in "&<>"}
_LATEX = {ord(mark): "\\" + mark for mark in "&%$#_{}"} | {
    ord("\\"): r"\textbackslash{}",
    ord("~"): r"\(\sim\)",
    ord("^"): r"\textasciicircum{}",
    ord("<"): r"\textless{}",
    ord(">"): r"\textgreater{}",
    ord("|"): r"\textbar{}",
    ord("`"): r"\textasciigrave{}",
    # After a line break, LaTeX would read these two as arguments of the break.
    ord("["): "{[}",
    ord("*"): "{*}",
}
_NUMBER = re.compile(r"(< )?(-?[\d.]*\d)(?:e([-+]\d+))?")


def paragraph_html(paragraph: str) -> str:
    text = escape(paragraph.strip("\n"))
    return f'<div style="{_PARAGRAPH}">{text}</div>' if text else ""


def table_html(cells: Cells, heading: str, legend: bool = True) -> str:
    columns = cells.flat()
    styles = [_CELL + ("right" if column.numeric else "left") for column in columns]
    header = "".join(
        f'<th scope="col" style="{style};border-bottom:{_RULE}">{escape(column.header)}</th>'
        for column, style in zip(columns, styles, strict=True)
    )
    rows = [
        "".join(
            f'<th scope="row" style="{style};font-weight:normal">{escape(cell)}</th>'
            if position < len(cells.labels)
            else f'<td style="{style}">{escape(cell)}</td>'
            for position, (cell, style) in enumerate(zip(row, styles, strict=True))
        )
        for row in _rows(columns)
    ]
    notes = [cells.remark, LEGEND if legend and cells.starred else ""]
    lines = [
        f'{paragraph_html(heading)}<table style="{_TABLE}">',
        f"<thead><tr>{header}</tr></thead><tbody>",
        *(f"<tr>{row}</tr>" for row in rows),
        "</tbody></table>",
        *(f'<div style="font-size:85%">{escape(note)}</div>' for note in notes if note),
    ]
    return "\n".join(lines)


def notebook_html(content: str) -> str:
    """Wrap HTML so that it scrolls if it is wide, and notebooks read no mathematics in it."""
    classes = "gamformula tex2jax_ignore mathjax_ignore"
    return f'<div class="{classes}" style="overflow-x:auto">\n{content}\n</div>'


def paragraph_markdown(paragraph: str) -> str:

    def escaped(line: str) -> str:
        # A line may not begin as a list item or the underline of a title would.
        return re.sub(r"^(\d+(?=[.)](?: |$))|(?=[-+=]))", r"\1\\", line.translate(_MARKDOWN))

    return "\n\n".join("  \n".join(map(escaped, lines)) for lines in _stanzas(paragraph))


def table_markdown(cells: Cells, heading: str, legend: bool = True) -> str:
    from tabulate import tabulate

    columns = cells.flat()
    rows = [[cell.translate(_MARKDOWN) for cell in row] for row in _rows(columns)]
    table = tabulate(
        rows,
        [column.header.translate(_MARKDOWN) for column in columns],
        tablefmt="pipe",
        disable_numparse=bool(rows),
        colalign=["right" if column.numeric else "left" for column in columns] if rows else None,
    )
    note = paragraph_markdown(LEGEND) if legend and cells.starred else ""
    return "\n\n".join(filter(None, [paragraph_markdown(heading), table, note]))


def paragraph_latex(paragraph: str) -> str:
    return "\n\n".join(
        "\\smallskip\\noindent " + " \\\\\n".join(map(_latex, lines)) + "\\smallskip"
        for lines in _stanzas(paragraph)
    )


def table_latex(cells: Cells, heading: str, legend: bool = True) -> str:
    """Write a tabular environment, which needs no package, under its heading."""
    columns = cells.flat()
    writers = [_latex_number if column.numeric else _latex for column in columns]
    table = [
        "\\begin{tabular}{" + "".join("r" if column.numeric else "l" for column in columns) + "}",
        "\\hline",
        " & ".join(_latex(column.header) for column in columns) + " \\\\",
        "\\hline",
        *(
            " & ".join(write(cell) for write, cell in zip(writers, row, strict=True)) + " \\\\"
            for row in _rows(columns)
        ),
        "\\hline",
        "\\end{tabular}",
    ]
    note = paragraph_latex(LEGEND) if legend and cells.starred else ""
    return "\n\n".join(filter(None, [paragraph_latex(heading), "\n".join(table), note]))


def delivered(text: str, destination: Destination) -> str | None:
    """Return the text, or write it to a path or an open file, as pandas' exporters do."""
    if destination is None:
        return text
    if isinstance(destination, str | PathLike):
        with replacing(destination) as file:
            # A label from a badly decoded file can hold code points that UTF-8 lacks.
            file.write(f"{text}\n".encode(errors="backslashreplace"))
    else:
        destination.write(text + "\n")
    return None


def _rows(columns: list[Column]) -> list[tuple[str, ...]]:
    return list(zip(*(column.cells for column in columns), strict=True))


def _stanzas(paragraph: str) -> list[list[str]]:
    """Split text at blank lines, and each piece into its lines."""
    pieces = re.split(r"\n\s*\n", paragraph.strip())
    return [[line.strip() for line in piece.splitlines()] for piece in pieces if piece]


def _latex(text: str) -> str:
    return re.sub(r"-(?=-)", "-{}", text.translate(_LATEX))


def _latex_number(text: str) -> str:
    found = _NUMBER.fullmatch(text)
    if not found:
        return _latex(text)
    bound, mantissa, exponent = found.groups("")
    power = rf" \times 10^{{{int(exponent)}}}" if exponent else ""
    return rf"\({bound}{mantissa}{power}\)"
