"""What transforms learn from the training data, kept so that new rows are treated alike."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

from gamformula.errors import GamformulaError, warn

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Memory:
    """What the expressions of a formula learnt, each under its label.

    Attributes
    ----------
    kinds
        The type of each column that is read row by row.
    summaries
        The value of each expression, such as `mean(x)`, that sums up the rows.
    states
        What each call, such as `ns(x, 3)`, passed to `remembered`, in order.
    obstacles
        Why a variable cannot be computed for new rows.
    functions
        The user's functions that were called, so that no built-in stands in for one later.
    """

    kinds: dict[str, str] = field(default_factory=dict)
    summaries: dict[str, Any] = field(default_factory=dict)
    states: dict[str, tuple[Any, ...]] = field(default_factory=dict)
    obstacles: dict[str, str] = field(default_factory=dict)
    functions: list[str] = field(default_factory=list)


class Tape:
    """Records what one call learns or, given an earlier record, plays that back."""

    def __init__(self, states: tuple[Any, ...] | None = None) -> None:
        self.replaying = states is not None
        self.states = list(states or ())
        self.idle_options: list[str] = []

    def run(self, function: Callable[..., T], /, *args: Any, **keywords: Any) -> T:
        """Call `function` with this tape serving `remembered`, at any depth."""
        token = _TAPE.set(self)
        try:
            return function(*args, **keywords)
        finally:
            _TAPE.reset(token)


_TAPE: ContextVar[Tape | None] = ContextVar("tape", default=None)


def remembered(learn: Callable[[], T]) -> T:
    """`learn()` while fitting or outside any formula; for new rows, what it gave in the fit."""
    tape = _TAPE.get()
    if tape is None:
        return learn()
    if not tape.replaying:
        tape.states.append(learn())
        return tape.states[-1]  # type: ignore[no-any-return]
    if not tape.states:
        raise GamformulaError("it makes more splines or polynomials than it did in the fit.")
    return tape.states.pop(0)  # type: ignore[no-any-return]


def no_effect(option: str, when: str) -> None:
    """Report an option that the call in progress ignores: to its formula, or else at once."""
    text = f"{option}= has no effect {when}. Leave it out."
    if (tape := _TAPE.get()) is None:
        warn(text)
    else:
        tape.idle_options.append(text)


def is_replaying() -> bool:
    """Whether the call in progress is for new rows."""
    tape = _TAPE.get()
    return tape is not None and tape.replaying
