"""Sums over all the rows, for code that sees only one partition of them.

Such code is run again after each sum that it asks for, and finds the earlier ones ready. So every
partition must ask for the same sums in the same order, and what it asks must change nothing.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

T = TypeVar("T")

_KNOWN: ContextVar[list[Any] | None] = ContextVar("known", default=None)


@dataclass(eq=False)
class Share:
    """What some partitions add to a sum that is not yet known, and what to make of the whole."""

    value: Any
    finish: Callable[[Any], Any]

    def __add__(self, other: "Share") -> "Share":
        return Share(self.value + other.value, self.finish)


class _Wanted(Exception):
    """Carries a `Share` out of the code that asked for the sum."""


def pooled(share: Callable[[], Any], finish: Callable[[Any], Any] = lambda total: total) -> Any:
    """`finish` of the sum of `share()` over the partitions. Rows in memory are one partition."""
    if (known := _KNOWN.get()) is None:
        return finish(share())
    if not known:
        raise _Wanted(Share(share(), finish))
    return known.pop(0)


def given(totals: Sequence[Any], function: Callable[..., T], *arguments: Any) -> T | Share:
    """Call a function with its first sums known: give its result, or its share of the next."""
    token = _KNOWN.set(list(totals))
    try:
        return function(*arguments)
    except _Wanted as wanted:
        return wanted.args[0]  # type: ignore[no-any-return]
    finally:
        _KNOWN.reset(token)
