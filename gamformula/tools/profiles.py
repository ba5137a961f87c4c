"""Likelihood profiles."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Floats
from gamformula.errors import GamformulaError, listing
from gamformula.fitting.model import FittedModel
from gamformula.inference.profile import Profiler
from gamformula.plots.inference import profile_contours, profile_curves
from gamformula.reports.table import Table
from gamformula.tools.intervals import check_profile, profiler_of, read_quantities, solution_for
from gamformula.tools.quantities import Quantity, stacked

# A profile's own grid runs to this value of z.
REACH = 3.0
GRID = 21


class Profile(Table):
    """A likelihood profile: a table with a `plot` method."""

    def plot(self, ax: Any = None) -> Any:  # type: ignore[override]
        """Draw the profile of each parameter, or the contours of a pair.

        Examples
        --------
        >>> import gamformula as gf
        >>> fit = gf.glm("am ~ wt", gf.datasets.load("mtcars"), family="binomial")
        >>> fit.profile("wt").plot().get_xlabel()
        'wt'
        """
        if "z" in self.columns and "parameter" in self.columns:
            curves = {str(name): part for name, part in self.groupby("parameter", sort=False)}
            return profile_curves(curves, ax=ax)
        x, y, deviance = self.to_numpy().T
        best = int(np.nanargmin(deviance))
        estimate = (x[best], y[best]) if deviance[best] < 1e-6 else None
        names = (str(self.columns[0]), str(self.columns[1]))
        return profile_contours(x, y, deviance, names=names, estimate=estimate, ax=ax)


def profile(model: FittedModel, parm: object, at: Any, of: object) -> Profile:
    """Trace the likelihood, maximised over the other parameters."""
    quantities = read_quantities(model, parm, of)
    check_profile(model)
    aliased = [q for q in quantities if q.is_aliased(model)]
    if aliased and parm is not None:
        raise GamformulaError(
            f"{listing(q.label for q in aliased)} is aliased, and has no profile."
        )
    quantities = [q for q in quantities if q not in aliased]
    given = of if parm is None else parm
    if len(quantities) == 2 and isinstance(given, list | tuple | Mapping) and len(given) == 2:
        return _joint_profile(model, quantities, at)
    parts = []
    for quantity in quantities:
        profiler = profiler_of(model, quantity)
        values = profiler.grid(REACH, GRID) if at is None else _read_values(quantity, at)
        rises = profiler.rises(values[:, None])
        z = np.sign(values - profiler.estimate) * np.sqrt(rises)
        part = {"value": quantity.reported(values), "z": z, "deviance": rises}
        parts.append(pd.DataFrame({"parameter": quantity.label} | part))
    if not parts:
        raise GamformulaError("The model has no coefficient to profile.")
    return Profile(pd.concat(parts, ignore_index=True), "Likelihood profile")


def _joint_profile(model: FittedModel, pair: list[Quantity], at: Any) -> Profile:
    if any(quantity.power or quantity.is_variance for quantity in pair):
        raise GamformulaError("A dispersion or a variance has no joint profile. Ask for it alone.")
    solution = solution_for(model, *pair)
    functions = [quantity.working(solution) for quantity in pair]
    profiler = Profiler(solution, stacked(functions))
    if at is None:
        points = profiler.joint_grid([Profiler(solution, f) for f in functions], 1.2 * REACH, GRID)
    elif isinstance(at, Sequence | np.ndarray) and len(at) == 2:
        axes = [_read_values(quantity, values) for quantity, values in zip(pair, at, strict=True)]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    else:
        raise GamformulaError("For a pair of parameters, at= is two lists of values.")
    columns = [q.reported(values) for q, values in zip(pair, points.T, strict=True)]
    table = np.column_stack([*columns, profiler.rises(points)])
    labels = [pair[0].label, pair[1].label, "deviance"]
    return Profile(table, "Joint likelihood profile", columns=labels)


def _read_values(quantity: Quantity, at: Any) -> Floats:
    try:
        values = np.atleast_1d(np.asarray(at, dtype=float))
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if (
        values.ndim != 1
        or not np.isfinite(values).all()
        or (quantity.exponential and (values <= 0).any())
    ):
        raise GamformulaError(
            f"at= must be a list of finite values that {quantity.label} can take."
        )
    return np.log(values) if quantity.exponential else values
