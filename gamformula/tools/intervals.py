"""Confidence intervals."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from gamformula.arrays import Floats
from gamformula.errors import GamformulaError, fraction, listing, one_of, plural, warn
from gamformula.fitting.model import FittedModel
from gamformula.inference.dispersion import POWERS, DispersionProfiler
from gamformula.inference.empirical import empirical_limits
from gamformula.inference.profile import Profiler
from gamformula.inference.tails import cutoff, cutoffs, limit_labels
from gamformula.inference.variance_profile import VarianceProfile
from gamformula.reports.numbers import p_value_text, significant
from gamformula.reports.table import Table
from gamformula.solvers.constraint import linear_function
from gamformula.solvers.solution import Solution
from gamformula.tools.correlated_errors import need_likelihood
from gamformula.tools.quantities import Quantity, derived, named
from gamformula.tools.variance_components import component_named, component_profile

METHODS = {"profile": "Profile-likelihood", "wald": "Wald", "empirical": "Empirical-likelihood"}


@dataclass(frozen=True, repr=False)
class WaldTest:
    """A Wald test: chi-squared on `df`, or for `lm`, F on `df` and `df_residual`."""

    hypotheses: tuple[str, ...]
    statistic: float
    df: int
    df_residual: float
    p_value: float

    def __repr__(self) -> str:
        name, df = (
            ("Chisq", "") if np.isinf(self.df_residual) else ("F", f" and {self.df_residual:g}")
        )
        figures = f"{name} = {significant(self.statistic)} on {self.df}{df} df"
        lines = ("Wald test of", *(f"  {each}" for each in self.hypotheses))
        return "\n".join([*lines, f"{figures}, p-value: {p_value_text(self.p_value)}"])


def read_quantities(model: FittedModel, parm: object, of: object) -> list[Quantity]:
    """Read the arguments `parm` and `of`."""
    if parm is not None and of is not None:
        raise GamformulaError("Give either parm or of=, not both.")
    if parm is None:
        return named(model, None) if of is None else derived(model, of)
    found = []
    for name in parm if isinstance(parm, Iterable) and not isinstance(parm, str) else [parm]:
        nothing = linear_function(np.zeros((1, len(model.estimates.labels))))
        if (component := component_named(model, name)) is not None:
            found.append(Quantity(component, nothing, is_variance=True))
        elif isinstance(name, str) and name in POWERS and name not in model.estimates.labels:
            found.append(Quantity(name, nothing, exponential=True, power=POWERS[name]))
        else:
            found += named(model, [name])
    return found


def profiler_of(
    model: FittedModel, quantity: Quantity
) -> Profiler | DispersionProfiler | VarianceProfile:
    """What traces the profile likelihood of a quantity."""
    errors = model.solution.errors
    if (quantity.power or quantity.is_variance) and errors is not None and errors.count:
        raise GamformulaError(
            f"A profile of {quantity.label} would take the estimated correlation and spread as "
            "known, and be too narrow. Use bootstrap()."
        )
    if quantity.is_variance:
        return component_profile(model, quantity.label)
    if quantity.power:
        return DispersionProfiler(model.solution, quantity.power)
    solution = solution_for(model, quantity)
    return Profiler(solution, quantity.working(solution))


def solution_for(model: FittedModel, *quantities: Quantity) -> Solution:
    """Theta is held as R holds it, unless it is what is asked about."""
    width = len(model.recipe.names)
    extra = any(q.function(model.params)[1][:, width:].any() for q in quantities)
    return model.solution if extra else model.data.tested


def check_profile(model: FittedModel) -> None:
    """Refuse a fit that cannot be profiled, and warn if the profile ignores its covariance."""
    if model.members:
        raise GamformulaError('A pooled fit has no one likelihood to profile. Use method="wald".')
    if not model.estimates.converged:
        raise GamformulaError("The fit did not converge, so it cannot be profiled.")
    need_likelihood(model, "A profile")
    if model.is_robust:
        warn('The profile likelihood ignores the robust covariance. Use method="wald".')


def limits_of(model: FittedModel, quantity: Quantity, level: float, method: str) -> Floats:
    """The limits on the scale of the quantity's function."""
    position, is_scale = quantity.position, quantity.power or quantity.is_variance
    reach = cutoff(level, np.inf if is_scale else model.t_df)
    if is_scale:
        one_of(f"For {quantity.label}, method", method, ["profile"])
    if quantity.is_aliased(model):
        return np.full(2, np.nan)
    # The profile of a least-squares coefficient is a parabola.
    parabola = model.conventions.least_squares and position is not None and not model.recipe.bars
    if method == "wald" or (method == "profile" and parabola and not model.is_robust):
        value, jacobian = quantity.function(model.params)
        error = np.sqrt(model.covariance.of_combinations(jacobian)[0, 0])
        return value[0] + np.array([-1, 1]) * cutoffs(level, model.df_of(jacobian)) * error
    if method == "empirical":
        if model.recipe.bars:
            raise GamformulaError(
                "Empirical likelihood needs estimating equations that add over independent units, "
                'which a model with random effects lacks. Use method="profile", or bootstrap().'
            )
        if model.conventions.correlated:
            raise GamformulaError(
                "Empirical likelihood would take the estimated correlation as known. Use "
                'method="wald", or bootstrap().'
            )
        need_likelihood(model, "The search for empirical limits")
        solution = solution_for(model, quantity)
        return empirical_limits(solution, quantity.working(solution), level, model.clusters)
    profiler = profiler_of(model, quantity)
    runs = 0 if position is None else model.estimates.diverging[position]
    limits = [side * np.inf if side == runs else profiler.limit(side, reach) for side in (-1, 1)]
    if profiler.found_better:
        warn(f"Profiling {quantity.label} found a better fit, so this one is a local maximum.")
    return np.array(limits)


def usual_method(model: FittedModel) -> str:
    """The profile likelihood, unless it would ignore what the fit's covariance allows for."""
    has_bars_and_errors = model.recipe.bars and model.conventions.correlated
    return "wald" if model.is_robust or model.members or has_bars_and_errors else "profile"


def available_method(model: FittedModel) -> str:
    """`usual_method`; but Wald's for a fit saved without its rows, which cannot be profiled."""
    return usual_method(model) if model.has_rows else "wald"


def confint(
    model: FittedModel, parm: object, level: float, method: str | None, of: object = None
) -> Table:
    """Give confidence intervals, by default from the profile likelihood."""
    level = fraction("level", level)
    method = method or usual_method(model)
    method = one_of("method", method.lower() if isinstance(method, str) else method, METHODS)
    heading = f"{METHODS[method]} intervals"
    if model.is_robust and method == "wald":
        heading += ", robust"
    quantities = read_quantities(model, parm, of)
    if method == "profile":
        check_profile(model)
    elif not model.estimate_exists:
        warn(f'{heading} mean nothing for an infinite estimate. Use method="profile".')
    rows = np.array([q.reported(limits_of(model, q, level, method)) for q in quantities])
    rows = rows.reshape(-1, 2)
    estimable = [not q.is_aliased(model) for q in quantities]
    lost = np.isnan(rows).any(axis=1) & np.array(estimable, dtype=bool)
    if lost.any() and np.isfinite(model.dispersion):
        failed = listing(q.label for q, gone in zip(quantities, lost, strict=True) if gone)
        warn(f"A limit of {failed} could not be found, and is NaN: the refits failed.")
    if of is not None:
        values = (significant(q.reported(q.value(model.params)), 6) for q in quantities)
        named_values = (f"{q.label} = {v}" for q, v in zip(quantities, values, strict=True))
        heading += f"\n{plural(len(quantities), 'Estimate')}: {'; '.join(named_values)}"
    return Table(rows, heading, index=[q.label for q in quantities], columns=limit_labels(level))
