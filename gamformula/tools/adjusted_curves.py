"""Pictures of the curves that a model gives as one column varies, adjusted for the others."""

from functools import partial
from typing import Any

from gamformula.errors import GamformulaError
from gamformula.fitting.model import FittedModel
from gamformula.plots.adjusted_curves import curves_over_time
from gamformula.plots.canvas import Axes, Panels, Target
from gamformula.tools.absolute_risk import prognosis_of, quantity
from gamformula.tools.effects import effects
from gamformula.tools.plot import Names
from gamformula.tools.typical_values import extent_of


def _plot(
    type: str,
    model: FittedModel,
    ax: Target,
    terms: Names = None,
    at: Any = None,
    given: Any = None,
    times: Any = None,
    average: bool = True,
    level: float = 0.95,
    bands: bool = True,
) -> Axes | Panels:
    """Draw a curve for each level, or each quartile, of a column; and a panel for each state."""
    if terms is None or len(terms) != 1:
        raise GamformulaError(
            f'Name the one column whose values get a curve each: plot("{type}", terms="arm").'
        )
    extent, prognosis = extent_of(model, terms[0]).at_quartiles(), prognosis_of(model)
    at = list(extent.column(extent.marks)) if at is None else at
    times = prognosis.drawn_times() if times is None else times
    table = effects(model, extent.name, at, given, type, average, level, times=times)
    settings = list(table.columns)[: list(table.columns).index("time")]
    by_state = type == "incidence" and bool(prognosis.states)
    curves: dict[str, dict[str, Any]] = {}
    for values, part in table.groupby(settings, sort=False, observed=True):
        pairs = zip(settings[:-1] if by_state else settings, values, strict=False)
        name = ", ".join(f"{column} = {value}" for column, value in pairs)
        curves.setdefault(str(values[-1]) if by_state else "", {})[name] = part.sort_values("time")
    return curves_over_time(
        curves, quantity(model, type), bands=bands, steps=prognosis.steps, ax=ax
    )


CURVE_PLOTS = tuple((type, partial(_plot, type)) for type in ("survival", "incidence"))
