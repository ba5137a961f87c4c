"""The smooths that several models have in common, and how a comparison allows for them.

An automatic smooth, like a random effect, can take over the part of a term that is left out, so
the deviance alone hardly rises. Its penalty does. With the variances held, the change in penalised
deviance is that of the likelihood with those coefficients integrated out: exactly so for a normal
response, and otherwise by Laplace's approximation.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from gamformula.arrays import Floats
from gamformula.inference.refit import for_tests
from gamformula.solvers.problem import Penalty, Problem
from gamformula.solvers.solution import Solution


@dataclass(frozen=True)
class SharedSmooths:
    """The labels of the smooths that every model has, and of the automatic ones among them.

    `has_errors` says whether there is a correlation or a spread to hold as well.
    """

    labels: Collection[str]
    automatic: Sequence[str]
    has_errors: bool

    @classmethod
    def of(cls, *solutions: Solution) -> "SharedSmooths":
        owned = [
            {p.label for p in s.working.penalties} | {c.label for c in s.curves} for s in solutions
        ]
        labels, penalties = set.intersection(*owned), solutions[0].working.penalties
        automatic = [p.label for p in penalties if p.df is None and p.label in labels]
        return cls(labels, automatic, any(each.errors is not None for each in solutions))

    def size(self, solution: Solution) -> float:
        """The degrees of freedom of the rest of a model. They are whole if it is parametric."""
        if not self.labels:
            return solution.edf
        shared = [p for p in solution.posed.penalties if p.label in self.labels]
        edf = sum(solution.edf_by_parameter[p.columns[p.penalised]].sum() for p in shared)
        rest = solution.edf - edf - sum(c.edf for c in solution.curves if c.label in self.labels)
        return float(round(rest) if abs(rest - round(rest)) < 1e-8 else rest)

    def deviance(self, solution: Solution) -> float:
        """The deviance, plus the penalties of the shared automatic smooths."""
        working = solution.working
        held = (p.columns for p in working.penalties if p.label in self.automatic)
        return solution.deviance + sum(
            float(working.ridge[at] @ solution.theta[at] ** 2) for at in held
        )

    def at_one_variance(self, other: Solution, guide: Solution) -> tuple[Solution, Solution]:
        """The two models, both with the variances and any theta of `guide`."""
        ours, theirs = (
            {p.label: p.lambdas for p in each.working.penalties} for each in (other, guide)
        )
        same = all(np.array_equal(ours[label], theirs[label]) for label in self.automatic)  # type: ignore[arg-type]
        if same and (other.posed.likelihood is guide.posed.likelihood or not self.has_errors):
            return other, guide
        guide = for_tests(guide)
        return for_tests(other, theta_of=guide, variances_of=guide), guide


def _is_alike(first: Problem, ours: Penalty, second: Problem, theirs: Penalty) -> bool:
    if ours.df != theirs.df or ours.diagonals.shape != theirs.diagonals.shape:
        return False

    def probed(problem: Problem, penalty: Penalty) -> Floats:
        coefficients = np.zeros(problem.design.width)
        coefficients[penalty.columns] = np.cos(np.arange(len(penalty.columns)))
        return problem.design.matvec(coefficients)

    same_columns = np.allclose(probed(first, ours), probed(second, theirs))
    return same_columns and np.allclose(ours.diagonals, theirs.diagonals)


def labelled_as(solution: Solution, guide: Solution) -> Solution:
    """Give `guide`'s label to each smooth that it has under another, as s(x, k=10) is s(x)."""
    posed, others = solution.posed, guide.posed
    labels = {
        ours.label: theirs.label
        for ours, theirs in product(posed.penalties, others.penalties)
        if theirs.label not in {p.label for p in posed.penalties}
        and posed.in_memory
        and _is_alike(posed, ours, others, theirs)
    }
    if not labels:
        return solution

    def renamed(problem: Problem) -> Problem:
        own = (replace(p, label=labels.get(p.label, p.label)) for p in problem.penalties)
        return replace(problem, penalties=tuple(own))

    ascent = replace(solution.ascent, problem=renamed(solution.working))
    return replace(solution, posed=renamed(posed), ascent=ascent)
