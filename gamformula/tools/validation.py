"""Efron's bootstrap estimate of how much a fit flatters itself."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gamformula.errors import GamformulaError, warn, whole_number
from gamformula.fitting.model import FittedModel
from gamformula.fitting.pooled import single_fits
from gamformula.inference.repetition import Seed, entropy, repeat, stream
from gamformula.inference.resamples import Units, need_rows
from gamformula.reports.table import Table
from gamformula.tools.random_groups import check_units
from gamformula.tools.resampled_fits import FittedRows
from gamformula.tools.scoring import Scored, plain_likelihood
from gamformula.tools.stepwise import step_quietly


def _values(rows: Scored, times: Any) -> pd.Series:
    return pd.Series({name: value for name, (value, _) in rows.measures(times).items()})


@dataclass(frozen=True, eq=False)
class _Origin:
    """A fit's rows with the call that it began from, before any `step`."""

    rows: FittedRows
    units: Units
    steps: Sequence[Mapping[str, Any]]

    @classmethod
    def of(cls, model: FittedModel) -> "_Origin":
        need_rows(model.solution, "Validation")
        if model.recipe.bars:
            raise GamformulaError(
                "With random effects, a group drawn twice would count as one. Use "
                "cross_validate(), or score() on new rows."
            )
        check_units(model, model.clusters, "Validation", "use score() on new rows")
        steps = model.estimates.searches
        rows = FittedRows.of(model, all_columns=bool(steps))
        if steps:
            first = replace(rows.call, formula=steps[0]["formula"], search=steps[0]["search"])
            rows = replace(rows, call=first)
        return cls(rows.with_fixed_response(), Units.of(model.solution, model.clusters), steps)

    def optimism(self, rng: np.random.Generator, times: Any) -> pd.Series:
        """Learn everything from a resample, and score that on the resample and on the data."""
        resample, whole = self.units.draw(rng), self.rows.model
        trained = self.rows.learn(resample)
        for step in self.steps:
            trained = step_quietly(trained, **step["options"])
        if not (trained.estimates.converged and trained.estimate_exists):
            raise GamformulaError("An estimate is infinite, or the fit did not converge.")
        if not self.rows.predictable(trained, resample).all():
            raise GamformulaError("The resample lacks a level of a factor.")
        rows, likelihood = whole.data.rows, plain_likelihood(whole)
        on_data = Scored.on(trained, self.rows.frame, likelihood, rows.offset, rows.response)
        return _values(Scored.of(trained, None), times) - _values(on_data, times)


def _trial(origins: Sequence[_Origin], seed: int, times: Any, number: int) -> pd.Series | str:
    """The optimism of one resample, or why there is none. Imputed frames take turns."""
    try:
        return origins[number % len(origins)].optimism(stream(seed, number), times)
    except GamformulaError as error:
        return str(error)


@np.errstate(all="ignore")
def validate(model: FittedModel, n: int, seed: Seed, times: Any, n_jobs: int | None) -> Table:
    """Correct a fit's performance on its own rows by the optimism of resamples."""
    n, members = whole_number("n", n), single_fits(model)
    origins = [_Origin.of(member) for member in members]
    apparent = pd.DataFrame([_values(Scored.of(member, None), times) for member in members]).mean()
    results = repeat(partial(_trial, origins, entropy(seed), times), n, n_jobs, "Validation")
    failures = Counter(result for result in results if isinstance(result, str))
    lines = [f"Validation by {n - failures.total():,} resamples of {origins[0].units.description}"]
    if failures:
        lines.append(
            f"{failures.total():,} of {n:,} resamples could not be scored, so the optimism may be "
            f"understated. The commonest reason: {failures.most_common(1)[0][0]}"
        )
        if failures.total() == n:
            raise GamformulaError(lines[-1])
        warn(lines[-1])
    if (
        trials := getattr(origins[0].units.likelihood, "trials", None)
    ) is not None and trials.max() > 1:
        lines.append(
            "The trials of a row are resampled together. If they are subjects, give each a row."
        )
        warn(lines[-1])
    if model.members:
        lines.append(f"Averaged over {len(members)} imputed frames, which were not imputed again")
    optimism = pd.DataFrame([own for own in results if not isinstance(own, str)]).mean()
    table = {"apparent": apparent, "optimism": optimism, "corrected": apparent - optimism}
    return Table(pd.DataFrame(table, apparent.index), "\n".join(lines))
