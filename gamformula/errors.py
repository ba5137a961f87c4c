"""The error and warning types, and the wording that their messages share."""

import os
import sys
import warnings
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Integral, Real
from types import FrameType
from typing import TypeVar

_PACKAGE = os.path.dirname(__file__) + os.sep
# Modules whose decorators, such as `np.errstate`, stand between our functions and their callers.
_WRAPPERS = ("functools", "contextlib", "numpy._core._ufunc_config")

T = TypeVar("T")


class GamformulaError(ValueError):
    """A formula, a frame or an argument cannot be used. The message names the cause."""

    __module__ = "gamformula"


class GamformulaWarning(UserWarning):
    """A result is doubtful. A warning about a fit is repeated in its summary."""

    __module__ = "gamformula"


@dataclass(frozen=True)
class Note:
    """A doubt about a result. Programs decide by `code`; `text` is for people, and may change.

    Attributes
    ----------
    subject
        The term or column, where a fit can have several notes of one code.
    counts_rows
        Whether the text names or counts rows, so that it differs between parts of the data.
    """

    code: str
    text: str
    subject: str = ""
    counts_rows: bool = False

    def __str__(self) -> str:
        return self.text


def warn(message: str | Note) -> None:
    """Issue a `GamformulaWarning` that points at the first line outside the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") in _WRAPPERS
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(str(message), GamformulaWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 5) -> str:
    """Write the first few items for a message: "a, b, c and 7 more"."""
    found = list(items)
    shown = ", ".join(map(str, found[:most]))
    return shown if len(found) <= most else f"{shown} and {len(found) - most:,} more"


def plural(count: float, noun: str) -> str:
    """Give the noun as it stands beside this count: "row" or "rows"."""
    return noun if count == 1 else f"{noun}s"


def suggestion(name: object, known: Iterable[object]) -> str:
    """Give " Did you mean ...?" for the nearest known name, or nothing if none is near."""
    by_lower = {str(candidate).lower(): candidate for candidate in known}
    near = get_close_matches(str(name).lower(), by_lower, n=1)
    return f" Did you mean {by_lower[near[0]]!r}?" if near else ""


def one_of(argument: str, value: T, allowed: Collection[T]) -> T:
    """Return `value`, or raise an error that lists what `argument` accepts."""
    if not isinstance(value, str | int | None) or value not in allowed:
        choices = ", ".join(map(repr, allowed))
        raise GamformulaError(f"{argument} must be one of {choices}, not {value!r:.60}.")
    return value


def whole_number(argument: str, value: object, least: int = 1) -> int:
    """Return `value` as an int, or raise an error if it is not a whole number from `least` up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise GamformulaError(
            f"{argument} must be a whole number of at least {least}, not {value!r:.60}."
        )
    return int(value)


def fraction(argument: str, value: object) -> float:
    """Return `value` as a float, or raise an error if it is not strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise GamformulaError(f"{argument} must lie between 0 and 1, not {value!r:.60}.")
    return float(value)
