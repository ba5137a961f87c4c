"""Signs that a column was read from its file as something other than what it holds."""

from gamformula.arrays import Integers
from gamformula.design.frames import Columns
from gamformula.errors import Note
from gamformula.formula.terms import Formula


def misread_columns(formula: Formula, columns: Columns, rows: Integers) -> list[Note]:
    """Notes on the columns that a formula reads, in the fitted rows."""
    return []
