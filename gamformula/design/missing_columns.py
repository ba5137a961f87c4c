"""Why a frame may lack a column that its user can see in the file."""

import pandas as pd

from gamformula.design.operands import is_clean_number
from gamformula.errors import listing

_SEPARATORS = (";", "\t", ",", "|", " ")
_ROWS_SEARCHED = 20


def explain_absence(name: str, frame: pd.DataFrame) -> str:
    """Show the columns that were read, and name the likely cause. Begins with a space."""
    names = [str(key) for key in frame.columns]
    if not names:
        return ""
    shown = listing((f"{own!r:.60}" for own in names), 12)
    return f" The columns that were read are {shown}.{_cause(name, names, frame)}"


def _cause(name: str, names: list[str], frame: pd.DataFrame) -> str:
    if separator := _separator(name, names):
        return f" The file seems to have another separator: read it with sep={separator!r}."
    # Under a title of one cell, pandas puts all other cells of each line in the index.
    top = frame.iloc[:_ROWS_SEARCHED, :200]
    for number, (label, *values) in enumerate(top.itertuples(name=None), 1):
        cells = [*(label if isinstance(label, tuple) else [label]), *values]
        texts = [cell.strip() for cell in cells if isinstance(cell, str)]
        separator = _separator(name, texts) if len(names) == 1 else None
        if name in texts or separator:
            also = f" and sep={separator!r}" if separator else ""
            return (
                f" {name!r} stands in row {number} of the data, so the file seems to have a title "
                f"or a second header row: read it with header={number}{also}."
            )
    if isinstance(frame.columns[0], str) and 2 * sum(map(is_clean_number, names)) > len(names):
        return " The file seems to have no header row: read it with header=None and names=."
    return ""


def _separator(name: str, lines: list[str]) -> str | None:
    """The character that would part `name` from the rest of one of these lines."""
    for separator in _SEPARATORS:
        # Ordinary names have spaces too, so a space counts only if nothing was parted at all.
        for line in lines if separator != " " or len(lines) == 1 else []:
            pieces = [piece.strip("\"' ") for piece in line.split(separator)]
            if len(pieces) > 1 and name in pieces:
                return separator
    return None
