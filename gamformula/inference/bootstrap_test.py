"""The parametric-bootstrap test of a smaller model against a larger."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from gamformula.errors import whole_number
from gamformula.inference.repetition import Seed, entropy, repeat, stream
from gamformula.inference.replicates import Refitter, Unfitted
from gamformula.inference.resamples import FromModel, Resample, need_rows
from gamformula.solvers.solution import Solution


def _statistic(small: Solution, large: Solution) -> float:
    """The drop in deviance, scaled by the larger model's dispersion."""
    if large.posed.likelihood.conventions.holds_extra or large.posed.bars:
        return 2 * (large.loglik - small.loglik)
    return float(np.float64(small.deviance - large.deviance) / large.dispersion)


@dataclass(frozen=True, eq=False)
class _UnderTheNull:
    """Gives the statistic for one response drawn from the smaller model; NaN if a fit fails."""

    draw: FromModel
    small: Refitter
    large: Refitter
    seed: int

    def __call__(self, number: int) -> float:
        resample = self.draw(stream(self.seed, number))
        # Only what was drawn is handed on: the larger likelihood may have more scales.
        drawn: Any = resample.likelihood
        own: Any = self.large.problem.likelihood
        changed = {
            field.name: getattr(drawn, field.name)
            for field in fields(drawn)
            if getattr(drawn, field.name) is not getattr(self.draw.likelihood, field.name)
        }
        try:
            larger = self.large(Resample(None, likelihood=replace(own, **changed)))
            return _statistic(self.small(resample), larger)
        except Unfitted:
            return np.nan


@np.errstate(all="ignore")
def bootstrap_p_value(
    small: Solution,
    large: Solution,
    n: int,
    seed: Seed,
    notes: list[str],
    n_jobs: int | None = None,
) -> float:
    """The share of `n` simulations from `small`, and the data, whose statistic is at least ours."""
    n = whole_number("n", n)
    need_rows(small, "The bootstrap")
    smaller, larger = (Refitter.of(each, hold_smoothness=False) for each in (small, large))
    job = _UnderTheNull(FromModel.of(small), smaller, larger, entropy(seed))
    simulated = np.array(repeat(job, n, n_jobs, "Bootstrap test"))
    notes += [note for note in job.draw.notes if note not in notes]
    found, observed = simulated[~np.isnan(simulated)], _statistic(small, large)
    if len(found) < n:
        notes.append(
            f"{n - len(found):,} of {n:,} simulations could not be fitted, and the bootstrap "
            "p-value is that of the others."
        )
    if not len(found) or np.isnan(observed):
        return np.nan
    # With a discrete response, ties are common, and rounding must not break them.
    reached = np.count_nonzero(found >= observed - 1e-7 * (1 + abs(observed)))
    return float((1 + reached) / (1 + len(found)))
