"""Figures for a paper: forests, subgroups, curves against a reference, and means."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gamformula.design.term import Term
from gamformula.errors import GamformulaError, listing
from gamformula.fitting.model import FittedModel
from gamformula.fitting.scales import IDENTITY
from gamformula.formula.nodes import Name
from gamformula.plots.canvas import Axes, Panels, Target, one_or_all, panels
from gamformula.plots.estimates import estimates_against
from gamformula.plots.inference import forest
from gamformula.reports.paper import paper_p_value
from gamformula.tools.effects import effects
from gamformula.tools.estimate_tables import FIGURES, LIMITS, comparison_name, shows_ratios
from gamformula.tools.intervals import available_method, confint
from gamformula.tools.means import means, pairs
from gamformula.tools.quantities import named
from gamformula.tools.readable import Names, lines_of
from gamformula.tools.subgroups import subgroups
from gamformula.tools.typical_values import extent_of

Labels = Sequence[str] | None
MOST_COMPARISONS = 40


def chosen_coefficients(model: FittedModel, terms: Labels) -> list[str]:
    """The labels of the chosen coefficients; by default, of all but the constants."""
    constants = set(model.index(model.recipe.constants)) if terms is None else set()
    if not (labels := [q.label for q in named(model, terms) if q.label not in constants]):
        raise GamformulaError("There is no coefficient to draw. For smooths, use plot().")
    return labels


def _has_basis(term: Term) -> bool:
    return any(c.levels is None and c.width > 1 for c in getattr(term, "codings", ()))


def plot_forest(
    model: FittedModel,
    ax: Target,
    terms: Labels = None,
    exponentiate: bool | None = None,
    level: float = 0.95,
    labels: Any = None,
) -> Axes:
    """Draw coefficients. With `labels`, under plain names and with their reference levels."""
    ratio, is_ratio = model.kind.ratio, shows_ratios(model, exponentiate)
    shown = chosen_coefficients(model, terms)
    if terms is None:
        # The coefficients of a basis such as ns(x, 3) mean nothing one by one.
        bases = {name for term in model.recipe.terms if _has_basis(term) for name in term.names}
        shown = [label for label in shown if label not in bases] or shown
    coef = model.labelled(model.reported)
    if others := [label for label in shown if label not in coef.index]:
        raise GamformulaError(f"A forest plot is for the labels of coef, not {listing(others)}.")
    method, word = available_method(model), "interval" if model.has_rows else "Wald interval"
    values = np.column_stack([coef[shown], confint(model, shown, level, method)])
    with np.errstate(over="ignore"):
        table = pd.DataFrame(np.exp(values) if is_ratio else values, shown, LIMITS)
    if labels not in (None, False):
        table = _readable(model, table, Names(labels), float(is_ratio))
    name = (ratio or "exp(coefficient)") if is_ratio else "Coefficient"
    return forest(table, xlabel=f"{name} ({100 * level:g}% {word})", ratios=is_ratio, ax=ax)


def _readable(model: FittedModel, table: pd.DataFrame, names: Names, null: float) -> pd.DataFrame:
    lines, rows = lines_of(model, names), list[tuple[Any, ...]]()
    names.warn_of_unused()
    drawn = {line.term for line in lines if line.coefficient in table.index}
    for line in (line for line in lines if line.term in drawn):
        name = f"{line.name}: {line.level}" if line.level else line.name
        if line.coefficient is None:
            rows.append((name, null, np.nan, np.nan, "reference"))
        elif line.coefficient in table.index:
            rows.append((name, *table.loc[[line.coefficient]].iloc[0], None))
    named_already = [line.coefficient for line in lines if line.coefficient in table.index]
    rows += [(*row, None) for row in table.drop(named_already).itertuples()]
    return pd.DataFrame(rows, columns=["name", *LIMITS, "remark"]).set_index("name")


def _one_column(kind: str, terms: Labels) -> str:
    if terms is None or len(terms) != 1:
        raise GamformulaError(f'Name one column, as in plot("{kind}", terms="arm").')
    return terms[0]


def plot_subgroups(
    model: FittedModel,
    ax: Target,
    terms: Labels = None,
    by: Any = (),
    exponentiate: bool | None = None,
    level: float = 0.95,
    labels: Any = None,
) -> Axes | Panels:
    """Draw `subgroups`, with a panel for each arm but the first."""
    table = subgroups(model, _one_column("subgroups", terms), by, exponentiate, level, labels)
    is_ratio = shows_ratios(model, exponentiate)
    arms = table.groupby("contrast", sort=False)
    size = 9.5, 1.4 + 0.3 * len(table) / len(arms)
    axes, what = panels(len(arms), ax, size, columns=1), _effect_name(model, is_ratio)
    for one, (title, own) in zip(axes, arms, strict=True):
        names = (own["variable"] + ": " + own["subgroup"]).str.removesuffix(": ")
        tests = own["p_interaction"].mask(own["variable"].duplicated())
        beside = {"N": [f"{n:,}" for n in own["n"]], "Interaction p": [*map(paper_p_value, tests)]}
        xlabel = f"{what}, {title} ({100 * level:g}% interval)"
        forest(own.set_axis(names), xlabel=xlabel, ratios=is_ratio, ax=one, beside=beside)
    return one_or_all(axes)


def _effect_name(model: FittedModel, is_ratio: bool) -> str:
    if not is_ratio and model.kind.scales(model)["response"].transform is IDENTITY:
        return "Difference"
    return comparison_name(model, "link", is_ratio)


def _first_words(table: Any) -> str:
    """What a table holds, from its heading."""
    return str(table.heading).partition("\n")[0].partition(", with ")[0].partition(", by ")[0]


def plot_against(
    model: FittedModel, ax: Target, terms: Labels, reference: Any, level: float, labels: Any
) -> Axes:
    """Draw a curve as a ratio or a difference against a reference value."""
    terms = list(reference)[:1] if terms is None and isinstance(reference, Mapping) else terms
    columns = [name.strip() for name in _one_column("effects", terms).split(":")]
    at = {name: _marks(model, name) for name in columns[1:]} or None
    table = effects(model, columns, at, None, "response", False, level, reference=reference)
    is_ratio, names = model.kind.ratio is not None, Names(labels)
    titles = {name: names.variable(Name(name)) for name in columns}
    names.warn_of_unused()
    ylabel = _first_words(table).replace(f"against {columns[0]} =", "against")
    joined = not extent_of(model, columns[0]).discrete
    return estimates_against(table, titles, ylabel, joined=joined, null=float(is_ratio), ax=ax)


def _marks(model: FittedModel, name: str) -> list[Any]:
    extent = extent_of(model, name).at_quartiles()
    return list(extent.column(extent.marks))


def plot_means(
    model: FittedModel,
    ax: Target,
    terms: Labels = None,
    by: str | None = None,
    against: Any = None,
    adjust: str | None = None,
    level: float = 0.95,
    labels: Any = None,
) -> Panels:
    """Draw a factor's marginal means, and under them their comparisons."""
    factor, names = _one_column("means", terms), Names(labels)
    table, is_ratio = means(model, factor, by, None, "response", level), bool(model.kind.ratio)
    compared = pairs(model, factor, by, against, adjust, is_ratio, None, "link", level)
    if len(compared) > MOST_COMPARISONS:
        raise GamformulaError(
            f"{len(compared):,} comparisons are too many for a figure. Compare with one level, by "
            'against=, or use plot("effects").'
        )
    columns = [name for name in table.columns if name not in FIGURES]
    titles = {name: names.variable(Name(name)) for name in columns}
    names.warn_of_unused()
    axes = panels(2, ax, (8.0, max(3.0, 1.2 + 0.3 * len(compared))), columns=1)
    estimates_against(table, titles, _first_words(table), joined=False, ax=axes[0])
    keys = compared[[name for name in compared.columns if name not in FIGURES]].astype(str)
    forest(
        compared.set_axis(keys.agg(", ".join, axis=1)),
        xlabel=f"{_effect_name(model, is_ratio)} ({100 * level:g}% interval)",
        ratios=is_ratio,
        ax=axes[1],
        beside={"p": [*map(paper_p_value, compared["p_value"])]},
    )
    return axes
