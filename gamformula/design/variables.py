"""The variables of a formula on all rows, and what is wrong with them."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.frames import Columns
from gamformula.design.misreadings import NUMBER_LIKE, mostly, sample_if_many
from gamformula.design.operands import infinite, is_clean, is_clean_number, missing, worst_number
from gamformula.design.values import Factor, Operand, Surv
from gamformula.errors import GamformulaError, Note, listing
from gamformula.formula.nodes import Call, Constant, Name, Node
from gamformula.formula.terms import called

_DATE_LIKE = re.compile(r"\s*(\d{4}([-/.]\d\d?){2}|(\d\d?[-/.]){2}\d\d(\d\d)?)([ T]\d.*)?\s*")
_FOLLOW_UP = "the follow-up"


def find_missing(values: Mapping[str, Operand]) -> dict[str, Flags]:
    """The missing rows of each variable that has any missing or infinite value."""
    return {label: missing(value) for label, value in values.items() if not is_clean(value)}


def follow_up(response: object) -> dict[str, Floats]:
    """A variable that is missing where an interval stops at its start, if any does."""
    if not isinstance(response, Surv) or response.start is None:
        return {}
    empty = response.time == response.start
    return {_FOLLOW_UP: np.where(empty, np.nan, 0.0)} if empty.any() else {}


def empty_intervals(empty: Flags, columns: Columns) -> Note:
    """The note on rows that are left out because they stop at their start."""
    return Note(
        "empty-interval",
        f"The stop time equals the start time in {columns.rows(np.flatnonzero(empty))}. Such rows "
        "are never at risk, and are left out with any event in them. To keep them, add a little "
        "to their stop time.",
        counts_rows=True,
    )


def check_finite(label: str, value: Operand, used: Flags | None, columns: Columns) -> None:
    """Refuse infinite values in the rows that are used."""
    faulty = infinite(value) if used is None else infinite(value) & used
    if faulty.any():
        raise GamformulaError(
            f"{label} is infinite in {columns.rows(np.flatnonzero(faulty))}. Change the "
            "expression, or leave those rows out."
        )


def _means_to_drop(node: Node) -> bool:
    return any(
        (isinstance(part, Constant) and part.word.startswith(("NA", "NaN")))
        or called(part) == "lag"
        or (isinstance(part, Call) and not {"levels", "exclude"}.isdisjoint(dict(part.keywords)))
        for part in node.walk()
    )


def made_missing(
    nodes: Iterable[Node], absent: Mapping[str, Flags], wanted: Flags | None, columns: Columns
) -> list[Note]:
    """Notes on rows that count as missing, though the columns that were read there are not."""
    notes = {}
    if _FOLLOW_UP in absent:
        empty = absent[_FOLLOW_UP] if wanted is None else absent[_FOLLOW_UP] & wanted
        if empty.any():
            notes[_FOLLOW_UP] = empty_intervals(empty, columns)
    for node in nodes:
        read = [name for name in node.names() if name in columns]
        if node.label not in absent or isinstance(node, Name) or not read or _means_to_drop(node):
            continue
        made = absent[node.label] if wanted is None else absent[node.label] & wanted
        for name in read:
            made = made & ~missing(columns[name])
        if made.any():
            notes[node.label] = Note(
                "made-missing",
                f"{node.label} has no value in {columns.rows(np.flatnonzero(made))}, where "
                f"{listing(read)} {'is' if len(read) == 1 else 'are'} not missing. "
                "Such rows count as missing.",
                node.label,
                counts_rows=True,
            )
    return list(notes.values())


def check_not_numbers(node: Node, factor: Factor) -> None:
    """Refuse a bare text column that looks like numbers or dates which were read as text."""
    if not isinstance(node, Name) or not (sample := sample_if_many(factor)):
        return
    opening = f"The column {node.label} is text with {len(factor.levels):,} distinct values"
    if mostly(_DATE_LIKE, sample):
        raise GamformulaError(
            f"{opening} that look like dates, such as {sample[len(sample) // 2]!r}. Convert it "
            "with pd.to_datetime, minding dayfirst=. If it is a factor, write "
            f"factor({node.label})."
        )
    if mostly(NUMBER_LIKE, sample):
        worst = worst_number(factor)
        remedy = "Convert it with pd.to_numeric, or read the file with decimal= or na_values="
        is_first = np.flatnonzero(factor.codes == factor.levels.index(worst)).tolist() == [0]
        if is_first or is_clean_number(worst):
            remedy += ", or with skiprows=[1] if it has a second header row"
        raise GamformulaError(
            f"{opening} that look like numbers; one is {worst!r}. {remedy}. If it is a factor, "
            f"write factor({node.label})."
        )


def near_duplicates(label: str, levels: Sequence[str]) -> list[Note]:
    """A note on levels that are blank, or differ only by case or by spaces."""
    if not isinstance(levels, tuple):
        return []
    # Many identifiers are cleared at once, if none has a space and all have the same case.
    joined = "".join(levels)
    if all(levels) and joined.split() == [joined] and joined in (joined.casefold(), joined.upper()):
        return []
    plain = list(map(" ".join, map(str.split, map(str.casefold, levels))))
    blank = f"{label} has a blank level, which is kept as one. If it means missing, make it so."
    notes = [Note("blank-level", blank, label)] if "" in plain else []
    if len(set(plain)) == len(levels):
        return notes
    groups = defaultdict(list)
    for key, level in zip(plain, levels, strict=True):
        groups[key].append(level)
    alike = [" and ".join(map(repr, group)) for group in groups.values() if len(group) > 1]
    text = (
        f"Levels of {label} differ only by case or spaces: {listing(alike, 3)}. They were kept "
        "apart; if they mean the same, clean the column."
    )
    return [*notes, Note("like-levels", text, label)]


def explain_missing(absent: Mapping[str, Flags], wanted: Flags | None) -> str:
    """Say which variables miss how many rows, the worst first."""
    counts = Counter[str]()
    for label, rows in absent.items():
        counts[label] = int((rows if wanted is None else rows & wanted).sum())
    return listing(f"{label} ({count:,} missing)" for label, count in counts.most_common() if count)


def positions(flags: Flags | None, n_rows: int) -> Integers:
    """The positions of the flagged rows; of all rows, given None."""
    return np.arange(n_rows) if flags is None else np.flatnonzero(flags)
