"""Labels of levels. Long runs of them, such as 100,000 matched sets, are written only when read."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from gamformula.arrays import Floats, Integers
from gamformula.formula.nodes import number_text
from gamformula.lazy import cached_property

_WRITTEN_AT_ONCE = 1_000


def number_label(value: float) -> str:
    """Label a number as R does, but the same whether it is held as an integer or as a float."""
    if isinstance(value, int) or (value.is_integer() and abs(value) < 1e18):
        return str(int(value))
    return number_text(value) if math.isfinite(value) else "-Inf" if value < 0 else "Inf"


class LazyLabels(Sequence[str]):
    """Labels that know their number without being written."""

    @cached_property
    def _written(self) -> tuple[str, ...]:
        raise NotImplementedError

    def __getitem__(self, at: Any) -> Any:
        return self._written[at]

    def __iter__(self) -> Iterator[str]:
        return iter(self._written)

    def settled(self) -> Sequence[str]:
        """The labels as a tuple, if they are few."""
        return self if len(self) > _WRITTEN_AT_ONCE else self._written


@dataclass(frozen=True, eq=False)
class NumberLabels(LazyLabels):
    """The labels of distinct whole numbers."""

    numbers: Floats | Integers

    def __len__(self) -> int:
        return len(self.numbers)

    @cached_property
    def _written(self) -> tuple[str, ...]:
        return tuple(map(number_label, self.numbers.tolist()))


@dataclass(frozen=True, eq=False)
class CrossedLabels(LazyLabels):
    """Label i joins, for each j, `prefixes[j]` and `parts[j][picks[j, i]]`."""

    parts: tuple[Sequence[str], ...]
    picks: Integers
    prefixes: tuple[str, ...]
    separator: str

    def __len__(self) -> int:
        return int(self.picks.shape[1])

    @cached_property
    def _written(self) -> tuple[str, ...]:
        written = (
            [prefix + part[pick] for pick in picks]
            for prefix, part, picks in zip(
                self.prefixes, map(tuple, self.parts), self.picks.tolist(), strict=True
            )
        )
        return tuple(map(self.separator.join, zip(*written, strict=True)))


def pick_labels(labels: Sequence[str], positions: Integers) -> Sequence[str]:
    if isinstance(labels, NumberLabels):
        return NumberLabels(labels.numbers[positions]).settled()
    if isinstance(labels, CrossedLabels):
        return replace(labels, picks=labels.picks[:, positions]).settled()
    return tuple([labels[at] for at in positions.tolist()])
