"""Differences and ratios between two settings of the predictors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gamformula.errors import GamformulaError, fraction, listing, one_of
from gamformula.fitting.model import FittedModel
from gamformula.fitting.scales import EXPONENTIAL
from gamformula.reports.table import Table
from gamformula.tools import absolute_risk
from gamformula.tools.averages import mean_predictions
from gamformula.tools.estimate_tables import (
    FIGURES,
    LIMITS,
    by_outcome,
    check_comparable,
    comparison_name,
    figures,
    finished,
    stacked,
    title,
)
from gamformula.tools.random_effects import for_population
from gamformula.tools.settings import (
    Outcomes,
    Settings,
    crossed,
    predictions,
    settings_text,
)
from gamformula.tools.typical_values import check_strata, completed, held_text, read_settings


def read_type(model: FittedModel, type: str, usual: Sequence[str], times: Any) -> bool:
    """Check `type=` and `times=`, and say whether the type is one of survival in absolute terms."""
    absolute = absolute_risk.types_of(model)
    one_of("type", type, (*usual, *absolute))
    if times is not None and type not in absolute:
        takers = " or ".join(map(repr, absolute))
        raise GamformulaError(
            f"times= belongs to {f'type={takers}' if takers else 'survival fits'}."
        )
    return type in absolute


@dataclass(frozen=True)
class Comparison:
    """How settings are compared: the arguments of `contrast` that have these names."""

    type: str
    exponentiate: bool
    average: bool
    level: float
    times: Any = None

    def name(self, model: FittedModel) -> str:
        """What the result is, in words."""
        if self.type in absolute_risk.types_of(model):
            what = absolute_risk.quantity(model, self.type)
            what = what[0].lower() + what[1:]
            return f"Ratio of {what}" if self.exponentiate else f"Difference in {what}"
        return comparison_name(model, self.type, self.exponentiate)

    def table(self, model: FittedModel, first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
        """Compare each row of `first` with that of `second`, under an index of their positions."""
        if self.type in absolute_risk.types_of(model):
            options = self.average, self.type, self.times, self.level, self.exponentiate
            return stacked(absolute_risk.comparison(model, first, second, *options))
        check_comparable(model, self.type, self.exponentiate)
        scale = model.kind.scales(model)["link" if self.type == "link" else "response"]

        def side(settings: pd.DataFrame) -> list[Outcomes]:
            compared = self.type != "ratio"
            if self.average:
                return mean_predictions(model, settings, scale, compared)
            frame = completed(model, settings)
            return [predictions(model, frame, scale, map(str, settings), compared)]

        return stacked(map(self._between, side(first), side(second)))

    def _between(self, first: Outcomes, second: Outcomes) -> pd.DataFrame:
        if self.type == "ratio":
            found = {name: each / second[name] for name, each in first.items()}
        else:
            found = {name: each - second[name] for name, each in first.items()}
        if self.exponentiate:
            found = {name: replace(each, transform=EXPONENTIAL) for name, each in found.items()}
        return by_outcome(found, lambda each: figures(each, self.level, each.df))


@np.errstate(all="ignore")
def contrast(
    model: FittedModel,
    a: Settings,
    b: Settings,
    exponentiate: bool,
    given: Settings | None,
    type: str,
    level: float,
    exclude: object = None,
    *,
    average: bool = False,
    times: Any = None,
    se_fit: bool | None = None,
) -> Table:
    """Compare two settings of the predictors: `a` less `b`, with Wald limits."""
    is_absolute = read_type(model, type, ("link", "response", "ratio"), times)
    how = Comparison(type, exponentiate, average, fraction("level", level), times)
    sides = {"a": a, "b": b, "given": {} if given is None else given}
    first, second, shared = (read_settings(model, *side) for side in sides.items())
    model = for_population(model, [*first, *second, *shared], exclude)
    if not is_absolute:
        ours, theirs = shared | first, shared | second
        check_strata(model, (name for name in first | second if ours.get(name) != theirs.get(name)))
    common, own, other = _lined_up(shared, first, second)
    found = how.table(model, common.assign(**own), common.assign(**other))

    listed = {name: common[name] for name, values in shared.items() if len(values) > 1}
    for side, opposite, rows, suffix in ((first, second, own, "_a"), (second, first, other, "_b")):
        for name in (name for name in side if len(side[name]) > 1):
            listed[name + suffix if len(opposite.get(name, ())) > 1 else name] = rows[name]
    single = {name: values for name, values in shared.items() if len(values) == 1}
    held = [settings_text(single)] if single else []
    if not average:
        held.append(held_text(model, [*shared, *(first.keys() & second.keys())], is_absolute))
    unset = "their own values" if average else "typical values"
    lines = [
        title(how.name(model), how.level),
        " against ".join(settings_text(side) if side else unset for side in (first, second)),
        f"Otherwise {', '.join(filter(None, held))}" if any(held) else "",
        "Averaged over the fitted rows" if average else "",
    ]
    is_full = average or type not in ("link", "response") if se_fit is None else se_fit
    settings = pd.DataFrame(listed, common.index)
    return finished(model, settings, found, lines, FIGURES if is_full else LIMITS)


def _lined_up(
    shared: dict[str, list[Any]], *sides: dict[str, list[Any]]
) -> tuple[pd.DataFrame, dict[str, Any], dict[str, Any]]:
    """Give each contrast a row. Lists are paired; where the shared ones cannot be, they cross."""
    lengths = {len(values) for side in sides for values in side.values()} - {1}
    if len(lengths) > 1:
        raise GamformulaError(f"The lists must be equally long, not {listing(sorted(lengths))}.")
    every = lengths | {len(values) for values in shared.values()} - {1}
    if len(every) <= 1:
        count = max(every, default=1)
        columns = {name: values * (count // len(values)) for name, values in shared.items()}
        common = pd.DataFrame(columns, pd.RangeIndex(count))
    else:
        common = crossed(shared | {"a and b": range(max(lengths, default=1))}).iloc[:, :-1]
    first, second = (
        {name: values * (len(common) // len(values)) for name, values in side.items()}
        for side in sides
    )
    return common, first, second
