"""Results that cost a pass over the rows, and so wait until they are asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar, overload

T = TypeVar("T")


@dataclass(frozen=True)
class Figure(Generic[T]):
    """A function of a fitted model whose value its estimates keep, and a file stores, as `name`.

    The value is plain data that holds no rows. In a class, a figure reads as an attribute.
    """

    name: str
    compute: Callable[[Any], T]

    def __call__(self, model: Any) -> T:
        known: dict[str, T] = model.estimates.figures
        if self.name not in known:
            known[self.name] = model.work_out(self)
        return known[self.name]

    @overload
    def __get__(self, model: None, owner: type) -> Self: ...
    @overload
    def __get__(self, model: object, owner: type) -> T: ...
    def __get__(self, model: object, owner: type) -> Any:
        return self if model is None else self(model)


def stored_as(name: str) -> Callable[[Callable[[Any], T]], Figure[T]]:
    """Make a function a `Figure`. The name is part of the stored format, and never changes."""
    return lambda compute: Figure(name, compute)
