"""What each column of a frame can do in an imputation: be imputed, predict others, or neither."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gamformula.arrays import Flags, Floats
from gamformula.design.extents import positions_of
from gamformula.design.factors import without_unused
from gamformula.design.frames import Columns
from gamformula.design.operands import missing
from gamformula.design.values import Factor, Surv
from gamformula.errors import GamformulaError
from gamformula.inference.imputation_draws import LOGISTIC, MATCHING, MULTINOMIAL, ORDERED
from gamformula.lazy import cached_property

MOST_LEVELS = 50
# Columns are collinear if the others leave less than this share of the variance of one.
COLLINEAR = 0.002
# With fewer rows to spare than this, a close fit may be chance.
SPARE_ROWS = 10
_ID = re.compile(r"(?i:(^|[\W_])id($|[\W_]))|[a-z]I[dD]$")


@dataclass(frozen=True, eq=False)
class Variable:
    """A column as numbers, with NaN where it is missing: a factor's codes, or standard scores."""

    name: str
    x: Floats
    method: str

    @cached_property
    def gaps(self) -> Flags:
        return np.isnan(self.x)

    @cached_property
    def width(self) -> int:
        return 1 if self.method == MATCHING else int(np.nanmax(self.x))

    def coded(self, x: Floats) -> Floats:
        """Some of its values as columns of a design, shape (width, rows)."""
        if self.method == MATCHING:
            return x[None]
        return (np.arange(1, self.width + 1)[:, None] == x).astype(float)


def _standardised(x: Floats) -> Floats:
    x = x / (np.nanmax(np.abs(x)) or 1.0)
    return np.asarray((x - np.nanmean(x)) / (np.nanstd(x) or 1.0))


def _is_identifier(name: str, x: Floats) -> bool:
    """Whether whole numbers have the name of an identifier, or only number the rows."""
    if (x % 1 > 0).any():
        return False
    if _ID.search(name):
        return True
    return bool(len(x) >= 20 and np.ptp(x) + 1 == len(x) == len(np.unique(x)))


def read_variable(name: str, columns: Columns) -> Variable | str:
    """Read a column, or say why it is of no use. One that never varies and is whole gives ""."""
    try:
        value = columns[name]
    except GamformulaError:
        return "holds neither numbers nor levels"
    x = positions_of(without_unused(value) if isinstance(value, Factor) else value).astype(float)
    if np.isinf(x).any():
        where = columns.rows(np.flatnonzero(np.isinf(x)))
        raise GamformulaError(f"{name} is infinite in {where}. Correct it, or make it missing.")
    if not len(seen := x[~np.isnan(x)]):
        return "has nothing observed"
    if not np.ptp(seen):
        return "has only one observed value" if len(seen) < len(x) else ""
    if not isinstance(value, Factor):
        if isinstance(value, np.ndarray) and _is_identifier(name, x):
            return "looks like an identifier"
        return Variable(name, _standardised(x), MATCHING)
    if (count := int(seen.max()) + 1) > max(len(seen) / 2, 3):
        return "looks like an identifier or free text"
    if count > MOST_LEVELS:
        return f"has {count:,} levels, and the limit is {MOST_LEVELS}"
    return Variable(name, x, LOGISTIC if count == 2 else ORDERED if value.ordered else MULTINOMIAL)


def _explained(variable: Variable, by: Sequence[Variable]) -> list[str]:
    """The names of those variables that determine it, in the rows that have them all."""
    rows = np.flatnonzero(~np.any([each.gaps for each in (variable, *by)], axis=0))
    if len(rows) < sum(each.width for each in by) + SPARE_ROWS:
        return []
    block = np.vstack([each.coded(each.x[rows]) for each in (*by, variable)])
    block -= block.mean(axis=1, keepdims=True)
    gram, k = block @ block.T, len(block) - variable.width
    slopes = np.linalg.pinv(gram[:k, :k], 1e-10, hermitian=True) @ gram[:k, k:]
    squares = gram.diagonal()[k:]
    varies = squares > 1e-9
    left = squares - (slopes * gram[:k, k:]).sum(axis=0)
    if not varies.all() or (left > COLLINEAR * squares).any():
        return []
    matters = (slopes**2 * gram.diagonal()[:k, None] > COLLINEAR * squares).any(axis=1)
    return [*dict.fromkeys(np.repeat([v.name for v in by], [v.width for v in by])[matters])]


def collinear(variables: Sequence[Variable]) -> dict[str, list[str]]:
    """Give each variable that others determine, with those. The more complete ones are kept.

    Two columns that predicted each other exactly would hand their first guesses back and forth.
    """
    kept: list[Variable] = []
    found = {}
    for variable in sorted(variables, key=lambda each: each.gaps.sum()):
        names = _explained(variable, kept) if kept else []
        if not names and len(kept) > 1 and any(each.gaps.any() for each in kept):
            # Few rows may have every column, and a pair has more.
            names = next(filter(None, (_explained(variable, [each]) for each in kept)), [])
        if names:
            found[variable.name] = names
        else:
            kept.append(variable)
    return found


def outcome_columns(outcome: object, label: str, columns: Columns) -> Floats:
    """A survival time as White and Royston (2009) have it predict: shape (2 * causes, rows).

    Each cause gives its indicator, and Nelson and Aalen's cumulative hazard over the follow-up.
    """
    if not isinstance(outcome, Surv) or outcome.kind not in ("right", "counting"):
        raise GamformulaError(f"{label} must be Surv(time, status) or Surv(start, stop, status).")
    if (gaps := missing(outcome)).any():
        raise GamformulaError(
            f"{label} is missing in {columns.rows(np.flatnonzero(gaps))}. A censored time cannot "
            "be imputed, so drop those rows first."
        )
    causes = outcome.status if outcome.cause is None else outcome.cause
    times, ranks = np.unique(outcome.time, return_inverse=True)
    entries = np.zeros_like(ranks)
    if outcome.start is not None:
        entries = times.searchsorted(outcome.start, "right")
    size = len(times) + 1
    at_risk = (np.bincount(entries, minlength=size) - np.bincount(ranks + 1)).cumsum()[:-1]
    found = []
    for cause in np.unique(causes[causes > 0]):
        hazard = np.append(0, (np.bincount(ranks, causes == cause) / at_risk.clip(1)).cumsum())
        found += [causes == cause, hazard[ranks + 1] - hazard[entries]]
    if not found:
        raise GamformulaError(f"{label} has no events. Check how the status is coded.")
    return np.array(found, dtype=float)
