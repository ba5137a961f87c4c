"""Which lambdas a criterion chooses: those that are not given, with one for each `id`."""

from dataclasses import dataclass, replace

import numpy as np

from gamformula.arrays import Floats
from gamformula.solvers.problem import Problem


def automatic(problem: Problem) -> list[int]:
    """Positions of the penalties that REML or GCV judges: those with no `df` that are not held."""
    return [n for n, p in enumerate(problem.penalties) if p.df is None and not p.held]


def can_hold_extra(problem: Problem) -> bool:
    """Whether there are extra parameters that REML and ML seek beside the lambdas."""
    own = problem.likelihood
    return bool(own.extra_names) and not own.holding(own.start_extra()).extra_names


def linked(problem: Problem, numbers: list[int]) -> dict[str, list[tuple[int, int]]]:
    """By the name that `sp` gives it, the penalties and diagonals that each lambda multiplies."""
    found: dict[str, list[tuple[int, int]]] = {}
    firsts: dict[str, str] = {}
    for number in numbers:
        penalty = problem.penalties[number]
        label, count = penalty.label, len(penalty.diagonals)
        if penalty.id is not None:
            label = firsts.setdefault(penalty.id, label)
        for row in range(count):
            found.setdefault(f"{label}{row + 1}" if count > 1 else label, []).append((number, row))
    return found


@dataclass(frozen=True, eq=False)
class Unknowns:
    """For each lambda that is to be chosen, the penalties and diagonals that it multiplies."""

    places: list[list[tuple[int, int]]]

    @classmethod
    def of(cls, problem: Problem, numbers: list[int]) -> "Unknowns":
        def is_open(number: int, row: int) -> bool:
            given = problem.penalties[number].given
            return given is None or bool(np.isnan(given[row]))

        return cls([each for each in linked(problem, numbers).values() if is_open(*each[0])])

    def __len__(self) -> int:
        return len(self.places)

    def read(self, problem: Problem) -> Floats:
        """The log lambdas; their mean where linked ones do not yet agree."""
        logs = [np.log(np.asarray(penalty.lambdas)) for penalty in problem.penalties]
        return np.array([sum(logs[n][row] for n, row in own) / len(own) for own in self.places])

    def write(self, problem: Problem, logs: Floats) -> Problem:
        """Set the log lambdas."""
        lambdas = [np.array(penalty.lambdas) for penalty in problem.penalties]
        for own, value in zip(self.places, np.exp(logs), strict=True):
            for number, row in own:
                lambdas[number][row] = value
        pairs = zip(problem.penalties, lambdas, strict=True)
        return replace(problem, penalties=tuple(replace(p, lambdas=own) for p, own in pairs))

    def parts(self, problem: Problem) -> Floats:
        """The derivative of `problem.ridge` in each log lambda, in rows."""
        parts = np.zeros((len(self), problem.size))
        for part, own in zip(parts, self.places, strict=True):
            for number, row in own:
                penalty = problem.penalties[number]
                part[penalty.columns] += np.asarray(penalty.lambdas)[row] * penalty.diagonals[row]
        return parts
