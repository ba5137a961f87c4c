"""The plain-text form of headings and tables."""

from textwrap import TextWrapper

from gamformula.reports.cells import Cells, Column
from gamformula.reports.numbers import LEGEND

WIDTH = 100
_SPACING = 2
_WRAPPER = TextWrapper(
    WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
)


def paragraph_text(paragraph: str) -> str:
    """Break each line that is too long, and leave the others as they are."""
    lines = paragraph.split("\n")
    return "\n".join(line if len(line) <= WIDTH else _WRAPPER.fill(line) for line in lines)


def table_text(cells: Cells, heading: str, legend: bool = True) -> str:
    """Align a table under its heading. Columns that do not fit go on below, as in R."""
    lines = [paragraph_text(heading)] if heading else []
    lines += [_aligned(Cells(cells.labels, block).flat()) for block in _blocks(cells)]
    if cells.remark:
        lines.append(cells.remark)
    if legend and cells.starred:
        lines += ["---", LEGEND]
    return "\n".join(lines)


def _width(column: Column) -> int:
    codes = _SPACING + max(map(len, column.stars)) if column.stars else 0
    return _SPACING + max(map(len, [column.header, *column.cells])) + codes


def _blocks(cells: Cells) -> list[list[Column]]:
    room = WIDTH + _SPACING - sum(map(_width, cells.labels))
    if room < WIDTH / 4:  # Repeating such long labels would be worse than long lines.
        return [cells.body]
    blocks: list[list[Column]] = [[]]
    for column in cells.body:
        if blocks[-1] and sum(map(_width, [*blocks[-1], column])) > room:
            blocks.append([])
        blocks[-1].append(column)
    return blocks


def _aligned(columns: list[Column]) -> str:
    from tabulate import tabulate

    # As a first row the headers escape the padding that tabulate would add to them.
    rows = zip(*([column.header, *column.cells] for column in columns), strict=True)
    sides = ["right" if column.numeric else "left" for column in columns]
    return tabulate(list(rows), tablefmt="plain", disable_numparse=True, colalign=sides)
