"""Signs that a column was read from its file as something other than what it holds."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from gamformula.arrays import Integers
from gamformula.design.conversion import FLOAT_EXACT
from gamformula.design.factors import without_unused
from gamformula.design.frames import Columns
from gamformula.design.operands import is_clean_number, take
from gamformula.design.values import Factor
from gamformula.errors import Note, listing
from gamformula.formula.nodes import Name, Node, Text
from gamformula.formula.terms import Formula, called, parse_formula

_MANY_VALUES = 10
_MOST = 0.75

# "." and "?" name no category. The other marks may, as "-" does beside "+", so they count as
# missing only beside numbers.
SURE_MARKS = frozenset({".", "..", "?", "??"})
_MARKS = SURE_MARKS | {"-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", "*", "\\n"}
_MARKS |= {"na", "n/a", "n.a.", "nan", "null", "<na>", "#n/a", "#null!", "#div/0!", "#value!"}

_SIGN = r"[-+\N{MINUS SIGN}]?"
NUMBER_LIKE = re.compile(
    rf"\s*[<>]?\s*{_SIGN}[$€£]?\s?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?\s*[%$€£]?\s*"
)
_CLOCK = r"\d{1,3}:\d\d(:\d\d([.,]\d+)?)?(\s?[ap]\.?m\.?)?"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DAY = r"\d\d?(st|nd|rd|th|\.)?"
_DATE_IN_WORDS = re.compile(
    rf"([a-z]{{3,9}},?\s)?({_DAY}[-/\s]?{_MONTH}|{_MONTH}[-/\s]{_DAY})[-/,\s]*\d\d(\d\d)?"
    rf"([\s,:T]+{_CLOCK}.*)?"
)
_CLOCK_TIME = re.compile(rf"(\d+ days?,? )?{_CLOCK}")
# The groups are a currency before the number and a unit after it.
_AMOUNT = re.compile(
    rf"\(?{_SIGN}([$€£¥₹]|r\$|usd|eur|gbp|chf)?\s?{_SIGN}[.,]?\d[\d.,'\u2019\s]*+"
    r"((?!st$|nd$|rd$|th$)[^\d\s()+-][^\s()]{0,11})?[)-]?"
)


class _Uses(NamedTuple):
    """How a formula uses its names.

    Attributes
    ----------
    names, bare
        All of them, and those that are a whole variable.
    grouping, declared
        Those whose values name groups, and of these the ones inside `factor()`.
    quoted
        The text that it quotes.
    """

    names: tuple[str, ...]
    bare: frozenset[str]
    grouping: frozenset[str]
    declared: frozenset[str]
    quoted: frozenset[str]


@lru_cache(maxsize=512)
def _uses(formula: Formula) -> _Uses:
    nodes = [node for node in formula.nodes if node not in formula.removed]
    parts = [part for node in nodes for part in node.walk()]

    def inside(*functions: str) -> frozenset[str]:
        given = (inner for part in parts if called(part) in functions for inner in part.children)
        return frozenset(node.name for node in given if isinstance(node, Name))

    return _Uses(
        tuple(dict.fromkeys(part.name for part in parts if isinstance(part, Name))),
        frozenset(node.name for node in nodes if isinstance(node, Name)),
        inside("strata", "cluster", "factor", "as.factor", "interaction"),
        inside("factor", "as.factor"),
        frozenset(part.value for part in parts if isinstance(part, Text)),
    )


def misread_columns(formula: Formula, columns: Columns, rows: Integers) -> list[Note]:
    """Notes on the columns that a formula reads, in the fitted rows."""
    uses, notes = _uses(formula), list[Note]()
    for name in uses.names:
        value = columns.already_read.get(name)
        if isinstance(value, Factor) and value.kind != "logical":
            notes += _misread_text(name, value, rows, uses)
        elif name in uses.grouping and isinstance(value, np.ndarray) and value.dtype == float:
            notes += _rounded_ids(name, value[rows])
    return notes


def marks_in(node: Node | None, columns: Columns) -> list[Note]:
    """Notes on marks for missing values in the columns that an argument has read."""
    if node is None:
        return []
    notes = misread_columns(parse_formula(f"~ I({node.label})"), columns, np.arange(columns.n_rows))
    return [note for note in notes if note.code == "missing-mark"]


def _misread_text(name: str, column: Factor, rows: Integers, uses: _Uses) -> Iterator[Note]:
    if not isinstance(column.levels, tuple):  # Labels that are written late are whole numbers.
        return
    yield from _second_header(name, column)
    factor = column if len(rows) == len(column.codes) else take(column, rows)
    factor = without_unused(factor)
    yield from _missing_marks(name, factor.levels, uses)
    yield from _unicode_twins(name, factor.levels, uses.quoted)
    if name in uses.bare and (sample := sample_if_many(factor)):
        yield from _quantities(name, sample, len(factor.levels))


def _second_header(name: str, column: Factor) -> Iterator[Note]:
    first = column.codes[0]
    if column.kind != "text" or first < 0 or len(column.codes) < _MANY_VALUES:
        return
    odd = (level for level in column.levels if not NUMBER_LIKE.fullmatch(level))
    heading = column.levels[first]
    is_alone = list(islice(odd, 2)) == [heading] and not (column.codes[1:] == first).any()
    if is_alone and len(column.levels) > 1 and heading.strip().lower() not in _MARKS:
        yield Note(
            "second-header-row",
            f"The column {name} is text only because of {heading!r} in its first row. If that is a "
            "second header row, read the file with skiprows=[1].",
            name,
        )


def _missing_marks(name: str, levels: Sequence[str], uses: _Uses) -> Iterator[Note]:
    if set(_MARKS).isdisjoint(map(str.lower, map(str.strip, levels))):
        return
    marks = [level for level in levels if level.strip().lower() in _MARKS]
    if marks and not all(NUMBER_LIKE.fullmatch(x) for x in levels if x not in marks and x.strip()):
        marks = [mark for mark in marks if mark.strip() in SURE_MARKS]
    # A formula that quotes a mark has dealt with it. In factor(), "n/a" may be meant as a level.
    marks = [mark for mark in marks if mark not in uses.quoted]
    if name in uses.declared:
        marks = [mark for mark in marks if not any(map(str.isalpha, mark))]
    if marks:
        yield Note(
            "missing-mark",
            f"The column {name} has {listing(map(repr, marks))}, which counts as a value and not "
            f"as missing. If it means missing, read the file with na_values={marks!r}; "
            "if not, rename it.",
            name,
        )


def _unicode_twins(name: str, levels: Sequence[str], quoted: Collection[str]) -> Iterator[Note]:
    if "".join([*levels, *quoted]).isascii():
        return
    # Spellings that differ only by spaces are left to `near_duplicates`.
    forms = defaultdict[str, set[str]](set)
    for spelling in (" ".join(text.split()) for text in (*levels, *quoted)):
        visible = "".join(char for char in spelling if unicodedata.category(char) != "Cf")
        forms[unicodedata.normalize("NFKC", visible)].add(spelling)
    own = {" ".join(level.split()) for level in levels}
    twins = [sorted(group) for group in forms.values() if len(group) > 1 and group & own]
    if twins:
        shown = listing((" and ".join(map(ascii, group)) for group in twins), 3)
        yield Note(
            "unicode-levels",
            f"Values of {name} look the same but differ in their Unicode characters: {shown}. They "
            "were kept apart. Use .str.normalize('NFKC'), and remove invisible characters.",
            name,
        )


def sample_if_many(factor: Factor) -> Sequence[str]:
    """Some levels of a text column that has too many to be plainly a factor; otherwise none."""
    count = len(factor.levels)
    is_many = count >= _MANY_VALUES or (count >= 4 and 2 * count > len(factor.codes))
    return factor.levels[:: count // 500 + 1] if is_many and factor.kind == "text" else ()


def mostly(pattern: re.Pattern[str], sample: Sequence[str]) -> bool:
    return sum(pattern.fullmatch(level) is not None for level in sample) >= _MOST * len(sample)


def _quantities(name: str, sample: Sequence[str], count: int) -> Iterator[Note]:
    plain = [level.strip().lower() for level in sample]
    units = Counter(found.groups() for found in map(_AMOUNT.fullmatch, plain) if found)
    if mostly(_DATE_IN_WORDS, plain):
        what, remedy = "dates", "Convert it with pd.to_datetime"
    elif mostly(_CLOCK_TIME, plain):
        what, remedy = "times", "Convert it with pd.to_timedelta or pd.to_datetime"
    elif max(units.values(), default=0) >= _MOST * len(plain):
        what, remedy = "numbers", "Remove any unit or spaces, and convert it with pd.to_numeric"
    else:
        return
    example = next((level for level in sample if not is_clean_number(level)), sample[0])
    yield Note(
        "quantity-as-text",
        f"The column {name} became a factor of {count:,} levels, though they look like {what}, "
        f"such as {example!r}. {remedy}. If it is a factor, write factor({name}).",
        name,
    )


def _rounded_ids(name: str, values: np.ndarray) -> Iterator[Note]:
    if ((np.abs(values) >= FLOAT_EXACT) & np.isfinite(values)).any():
        yield Note(
            "rounded-ids",
            f"The column {name} names groups by floats above 2^53, where neighbouring integers "
            "round to one value, so groups may have merged. Read it as text, or with "
            "dtype_backend='numpy_nullable'.",
            name,
        )
