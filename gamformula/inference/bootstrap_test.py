"""The parametric-bootstrap test of a smaller model against a larger."""

from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from gamformula.errors import whole_number
from gamformula.inference.repetition import Seed, entropy, repeat, stream
from gamformula.inference.replicates import Refitter, Unfitted
from gamformula.inference.resamples import FromModel, Resample, need_rows
from gamformula.inference.shared_smooths import SharedSmooths
from gamformula.likelihoods.base import Point
from gamformula.solvers.solution import Solution


def _statistic(small: Solution, large: Solution) -> float:
    """The drop in deviance, scaled by the larger model's dispersion."""
    if large.posed.bars or large.errors is not None:
        return 2 * (large.loglik - small.loglik)
    common = SharedSmooths.of(small, large)
    if large.posed.likelihood.conventions.holds_extra and not common.automatic:
        return 2 * (large.loglik - small.loglik)
    small, large = common.at_one_variance(small, large)
    return float(np.float64(common.deviance(small) - common.deviance(large)) / large.dispersion)


def _with_new_effects(small: Solution, random: Collection[str], rng: np.random.Generator) -> Point:
    """The smaller model's estimate, with its random effects drawn afresh.

    Those that were fitted hold whatever the tested term would explain between the groups.
    """
    theta, working = small.theta.copy(), small.working
    for at in (penalty.columns for penalty in working.penalties if penalty.label in random):
        theta[at] = rng.normal(0, np.sqrt(small.dispersion / working.ridge[at]))
    return working.at(theta)


@dataclass(frozen=True, eq=False)
class _UnderTheNull:
    """Gives the statistic for one response drawn from the smaller model; NaN if a fit fails."""

    draw: FromModel
    small: Refitter
    large: Refitter
    seed: int
    null: Solution
    random: Collection[str]

    def __call__(self, number: int) -> float:
        rng = stream(self.seed, number)
        resample = replace(self.draw, at=_with_new_effects(self.null, self.random, rng))(rng)
        # Only what was drawn is handed on: the larger likelihood may have more scales.
        drawn: Any = resample.likelihood
        own: Any = self.large.problem.likelihood
        changed = {
            field.name: getattr(drawn, field.name)
            for field in fields(drawn)
            if field.init
            and getattr(drawn, field.name) is not getattr(self.draw.likelihood, field.name)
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
    random: Collection[str] = (),
) -> float:
    """The share of `n` simulations from `small`, and the data, whose statistic is at least ours.

    `random` labels the smooths that are random effects.
    """
    n = whole_number("n", n)
    need_rows(small, "The bootstrap")
    smaller, larger = (Refitter.of(each, hold_smoothness=False) for each in (small, large))
    job = _UnderTheNull(FromModel.of(small), smaller, larger, entropy(seed), small, random)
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
