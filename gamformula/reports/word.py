"""Paragraphs and tables as a Word document. python-docx is imported here, on first use."""

import re
from collections.abc import Iterable
from typing import Any

from gamformula.errors import GamformulaError
from gamformula.files import replacing
from gamformula.reports.cells import Cells

# Word's XML has no place for these characters.
_UNWRITABLE = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")


def write_docx(parts: Iterable[str | Cells], path: object) -> None:
    """Write a document, with rules above and below each table and under its header."""
    try:
        import docx
    except ImportError as error:
        raise GamformulaError(
            'A Word file needs python-docx: pip install "gamformula[docx]".'
        ) from error
    document = docx.Document()
    for part in parts:
        if isinstance(part, Cells):
            _add_table(document, part)
        elif part:
            document.add_paragraph(_plain(part))
    with replacing(path) as file:
        document.save(file)


def _plain(text: str) -> str:
    return _UNWRITABLE.sub("\N{REPLACEMENT CHARACTER}", text)


def _add_table(document: Any, cells: Cells) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH

    columns = cells.flat()
    lines = list(zip(*([column.header, *column.cells] for column in columns), strict=True))
    table = document.add_table(len(lines), len(columns))
    for number, (row, texts) in enumerate(zip(table.rows, lines, strict=True)):
        for cell, text, column in zip(row.cells, texts, columns, strict=True):
            paragraph = cell.paragraphs[0]
            paragraph.add_run(_plain(text)).bold = number == 0
            paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT if column.numeric else None
    if len(lines) > 1:
        _rule(document, "last()", ["bottom"])
    _rule(document, "1", ["top", "bottom"])


def _rule(document: Any, row: str, sides: list[str]) -> None:
    """Rule a row of the latest table. python-docx has no setting for that, so XML is written."""
    from docx.oxml import parse_xml
    from docx.oxml.ns import nsdecls

    lines = "".join(f'<w:{side} w:val="single" w:sz="6"/>' for side in sides)
    for cell in document.element.body.xpath(f"w:tbl[last()]/w:tr[{row}]/w:tc"):
        borders = parse_xml(f"<w:tcBorders {nsdecls('w')}>{lines}</w:tcBorders>")
        cell.get_or_add_tcPr().append(borders)
