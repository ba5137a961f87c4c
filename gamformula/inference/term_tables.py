"""Tables that test the terms of a model, or several models, in R's layouts."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Integers
from gamformula.inference.comparison import Step, Tester
from gamformula.inference.refit import held_at_zero, restricted_to
from gamformula.inference.shared_smooths import SharedSmooths
from gamformula.inference.smooth_uncertainty import choice_df
from gamformula.inference.tails import chi_squared_tail, f_tail
from gamformula.solvers.solution import Solution

Columns = dict[str, Floats]

_NO_STEP = Step(np.nan, np.nan, np.nan)


def _quantities(steps: Sequence[Step]) -> Columns:
    df, drop, statistic = np.array([[s.df, s.drop, s.statistic] for s in steps]).reshape(-1, 3).T
    found = {"df": df, "drop": drop, "statistic": statistic, "mean": drop / df}
    found["design_df"] = np.array([step.design_df for step in steps])
    return found | {"reference": np.abs(df) + [step.surplus for step in steps]}


def _clipped(step: Step) -> Step:
    """Within one fit, a negative gain is rounding error or the play of a smoother."""
    drop, statistic = np.maximum([step.drop, step.statistic], 0).tolist()
    return replace(step, drop=drop, statistic=statistic)


def _wald_df(found: Columns, model: Solution, left: Any) -> Any:
    """The denominators of Wald tests that are F tests; None if they are chi-squared ones."""
    if np.isfinite(found["design_df"]).any():
        return found["design_df"]
    return left if model.posed.likelihood.conventions.least_squares else None


def _tests(
    test: str, found: Columns, largest: Solution, labels: Mapping[str, str]
) -> dict[str, Floats]:
    """The statistic and p-value columns. A test that `labels` omits shows no statistic."""
    conventions = largest.posed.likelihood.conventions
    df = found["reference"]
    statistic = np.where(df > 0, found["statistic"] * np.sign(found["df"]), np.nan)
    scaled = statistic / (1 if test == "Wald" or conventions.estimating else largest.dispersion)
    left = largest.df_residual if conventions.estimated_dispersion else np.inf
    if test == "F" or (test == "Wald" and (left := _wald_df(found, largest, left)) is not None):
        ratio = np.where(scaled >= 0, scaled / df, np.nan)
        return {labels["F"]: ratio, "Pr(>F)": f_tail(ratio, df, left)}
    shown = {labels[test]: found["statistic"]} if test in labels else {}
    return shown | {labels["p"]: chi_squared_tail(scaled, df)}


def _path(columns: Mapping[str, str], found: Columns, tests: Columns) -> pd.DataFrame:
    found = found | {"loglik": -found["deviance"] / 2, "twice": -found["deviance"]}
    return pd.DataFrame({label: found[name] for label, name in columns.items()} | tests)


@np.errstate(all="ignore")
def sequential(
    whole: Solution, terms: Mapping[str, Integers], tester: Tester, random: Collection[str] = ()
) -> pd.DataFrame:
    """Add the terms one at a time, first to last.

    The `random` ones belong to the error. Every model has them, and each is tested last.
    """
    conventions = whole.posed.likelihood.conventions
    layout, everything = whole.posed.likelihood.table_labels, np.arange(whole.posed.design.width)
    fits: list[Solution] = []
    steps: list[Step] = []
    large, columns = whole, everything
    for label in reversed(list(terms)):
        model, own = (whole, everything) if label in random else (large, columns)
        kept = np.flatnonzero(~np.isin(own, terms[label]))
        small = tester.check(restricted_to(model, kept), f"before {label}")
        fits.insert(0, model)
        steps.insert(0, _clipped(tester.between(small, model, kept)))
        if label not in random:
            large, columns = small, columns[kept]
    fits.insert(0, large)
    found = _quantities([_NO_STEP, *steps])
    found["left"] = np.array([fit.df_residual for fit in fits])
    found["deviance"] = np.array([fit.deviance for fit in fits])
    if conventions.depends_on_design and tester.test in ("LRT", "F"):
        ends = [len(columns), *(int(own[-1]) + 1 for own in terms.values())]
        rises = np.array([held_at_zero(whole, everything[end:])[0] for end in ends])
        found["deviance"] = whole.deviance + rises
        found["drop"] = found["statistic"] = -np.diff(rises, prepend=np.nan)
    labels = {"F": "F value" if conventions.least_squares else "F", "Rao": "Rao", "Wald": "Wald"}
    labels["p"] = layout.sequential_p
    table = _path(layout.sequential, found, _tests(tester.test, found, whole, labels))
    table.index = pd.Index(["NULL", *terms])
    if not conventions.least_squares:
        return table
    residual = {"Df": whole.df_residual, "Sum Sq": whole.deviance, "Mean Sq": whole.dispersion}
    return _with_residuals(table[table["Df"] > 0], residual)


def _with_residuals(table: pd.DataFrame, residual: Mapping[str, float]) -> pd.DataFrame:
    last = [[residual.get(str(label), np.nan) for label in table.columns]]
    values = np.vstack([table.to_numpy(), last])
    return pd.DataFrame(values, index=[*table.index, "Residuals"], columns=table.columns)


@np.errstate(all="ignore")
def several(
    fits: Sequence[Solution], shared: Sequence[Integers | None], tester: Tester
) -> pd.DataFrame:
    """Compare each fit with the one before. `shared` is for `Tester.between`, pair by pair."""
    conventions = fits[0].posed.likelihood.conventions
    layout = fits[0].posed.likelihood.table_labels
    steps = [_NO_STEP]
    for (before, after), columns in zip(pairwise(fits), shared, strict=True):
        common = SharedSmooths.of(before, after)
        sign = 1 if common.size(after) >= common.size(before) else -1
        small, large = (before, after)[::sign]
        step = tester.between(small, large, columns)
        steps.append(
            replace(step, df=sign * step.df, drop=sign * step.drop, statistic=sign * step.statistic)
        )
    found = _quantities(steps)
    found["left"] = np.array([fit.df_residual for fit in fits])
    found["deviance"] = np.array([fit.deviance for fit in fits])
    if conventions.holds_extra:
        # Each fit has its own theta, so only log-likelihoods can be compared.
        found["deviance"] = np.array([-2 * fit.loglik for fit in fits])
        own_theta = np.isnan([step.dispersion for step in steps])
        found["drop"][own_theta] = -np.diff(found["deviance"], prepend=np.nan)[own_theta]
        if tester.test in ("LRT", "F"):
            found["statistic"] = found["drop"]
    labels = {"F": "F", "Rao": "Rao", "Wald": "Wald", "p": layout.several_p}
    largest = max(fits, key=SharedSmooths.of(*fits).size)
    table = _path(layout.several, found, _tests(tester.test, found, largest, labels))
    if conventions.partial:
        table[["Chisq", "Df"]] = table[["Chisq", "Df"]].abs()
    table.index = pd.RangeIndex(1, len(fits) + 1)
    return table


def extracted_aic(solution: Solution, cost: float = 2.0) -> float:
    """R's `extractAIC`, with `cost` for each degree of freedom."""
    likelihood = solution.posed.likelihood
    if solution.errors is not None:
        return np.nan
    choice = cost * choice_df(solution)
    if likelihood.conventions.least_squares:
        n = solution.posed.n_rows
        with np.errstate(all="ignore"):
            return float(n * np.log(solution.deviance / n) + cost * solution.edf + choice)
    return solution.aic + (cost - 2) * solution.edf + choice


@np.errstate(all="ignore")
def single_terms(
    base: Solution,
    aic: float,
    steps: Mapping[str, Step],
    test: str,
    sign: int,
    own: Sequence[Solution],
) -> pd.DataFrame:
    """Tabulate terms that are each added to `base` (sign 1) or dropped from it (sign -1).

    Where the tests hold a smoothness, `own` has each row's model with the smoothness that it would
    choose, which gives its deviance and AIC.
    """
    conventions = base.posed.likelihood.conventions
    found = _quantities([_NO_STEP, *map(_clipped, steps.values())])
    df = found["df"]
    deviance = found["deviance"] = base.deviance - sign * np.append(0, found["drop"][1:])
    if conventions.sum_of_squares:
        rise = base.posed.n_rows * np.log(deviance / base.deviance)
    else:
        rise = (deviance - base.deviance) / base.dispersion
    dispersion, df_residual = np.array(
        [[s.dispersion, s.df_residual] for s in (_NO_STEP, *steps.values())]
    ).T
    held = ~np.isnan(dispersion)
    rise = np.where(held, -sign * found["drop"] / dispersion, rise)
    found["aic"] = aic + rise + 2 * sign * np.append(0, df[1:])
    if own:
        found["deviance"] = np.array([each.deviance for each in (base, *own)])
        found["aic"] = np.array([aic, *map(extracted_aic, own)])
    # Under different correlations, sums of squares are on different scales.
    unknown = ["aic"] * bool(np.isnan(aic)) + ["deviance"] * (base.errors is not None)
    layout = base.posed.likelihood.table_labels.single
    table = {label: found[name] for label, name in layout.items() if name not in unknown}

    scaled = conventions.estimated_dispersion and not conventions.estimating
    left = base.df_residual - df if sign > 0 else base.df_residual
    scale = np.where(held, dispersion, (deviance if sign > 0 else base.deviance) / left)
    df, left = found["reference"], np.where(held, df_residual, left)
    if test == "F":
        ratio = found["drop"] / df / scale
        table |= {"F value": np.where(df > 0, ratio, np.nan), "Pr(>F)": f_tail(ratio, df, left)}
    elif test == "Wald" and (left := _wald_df(found, base, left)) is not None:
        ratio = np.where(df > 0, found["statistic"] / df, np.nan)
        table |= {"F value": ratio, "Pr(>F)": f_tail(ratio, df, left)}
    else:
        label, statistic = {
            "LRT": ("scaled dev." if scaled else "LRT", np.append(np.nan, np.abs(rise[1:]))),
            "Rao": (
                "scaled Rao sc." if scaled else "Rao score",
                found["statistic"] / (np.where(held, dispersion, base.dispersion) if scaled else 1),
            ),
            "Wald": ("Wald", found["statistic"]),
        }[test]
        table |= {label: statistic, "Pr(>Chi)": chi_squared_tail(statistic, df)}
    return pd.DataFrame(table, index=["<none>", *steps])


@np.errstate(all="ignore")
def marginal(whole: Solution, steps: Mapping[str, Step], test: str) -> pd.DataFrame:
    """Tabulate type II or type III tests."""
    found = _quantities([_clipped(step) for step in steps.values()])
    labels = {"F": "F value", "Rao": "Rao", "Wald": "Chisq", "p": "Pr(>Chisq)"}
    tests = _tests(test, found, whole, labels)
    first = {"F": {"Sum Sq": found["drop"]}, "LRT": {"LR Chisq": found["drop"] / whole.dispersion}}
    table = pd.DataFrame(first.get(test, {}) | {"Df": found["df"]} | tests, index=list(steps))
    if test != "F":
        return table
    residual = {"Sum Sq": whole.dispersion * whole.df_residual, "Df": whole.df_residual}
    return _with_residuals(table, residual)
