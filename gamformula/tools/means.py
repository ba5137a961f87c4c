"""Estimated marginal means, and the comparisons between them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Integers
from gamformula.errors import GamformulaError, fraction, listing, one_of, suggestion
from gamformula.fitting.model import FittedModel
from gamformula.fitting.scales import EXPONENTIAL, Scale
from gamformula.inference.multiplicity import dunnett, holm, simultaneous, tukey
from gamformula.inference.tails import cutoffs, two_sided
from gamformula.reports.table import Table
from gamformula.tools.estimate_tables import (
    FIGURES,
    by_outcome,
    check_comparable,
    comparison_name,
    figures,
    finished,
    quantity,
    scale_lines,
    stacked,
    title,
)
from gamformula.tools.prediction import Prediction
from gamformula.tools.random_effects import for_population
from gamformula.tools.settings import (
    Outcomes,
    check_size,
    columns_named,
    crossed,
    levels_of,
    predictions,
    read_at,
    settings_text,
)
from gamformula.tools.typical_values import (
    bystanders,
    centres,
    check_strata,
    columns_of,
    held_at_typical,
    strata_only,
    typical_text,
)

ADJUSTMENTS = {
    "tukey": "Limits and p-values are Tukey's",
    "dunnett": "Limits and p-values are Dunnett's",
    "holm": "P-values are Holm's, and limits Bonferroni's",
    "bonferroni": "Limits and p-values are Bonferroni's",
    "none": "Limits and p-values are not adjusted",
}


@dataclass(frozen=True, eq=False)
class Grid:
    """The reference grid: the values of every column, and the columns whose means are wanted."""

    model: FittedModel
    values: Mapping[str, Any]
    factors: list[str]
    by: list[str]
    held: str

    @classmethod
    def read(
        cls, model: FittedModel, factors: object, by: object, at: Any, exclude: object
    ) -> "Grid":
        """Check the user's arguments."""
        names, groups = columns_named(model, factors), columns_named(model, by)
        if twice := set(names) & set(groups):
            raise GamformulaError(f"{listing(twice)} is named twice. Leave it out of by=.")
        chosen = read_at(model, names, at)
        model = for_population(model, [*names, *groups, *chosen], exclude)
        check_strata(model, names)
        idle = {*model.recipe.unread, *bystanders(model), *strata_only(model)}
        idle -= {*names, *groups, *chosen}
        read = {name: extent for name, extent in centres(model).items() if name not in idle}
        values = {name: chosen.get(name) or levels_of(extent) for name, extent in read.items()}
        left = [name for name in read if name not in (*names, *groups) and len(values[name]) == 1]
        given = {name: chosen[name] for name in left if name in chosen}
        held = [settings_text(given)] if given else []
        held.append(typical_text(read[name] for name in left if name not in chosen))
        return cls(model, values, names, groups, ", ".join(filter(None, held)))

    @property
    def averaged(self) -> list[str]:
        """The columns that are averaged over."""
        shown = {*self.factors, *self.by}
        return [name for name, own in self.values.items() if len(own) > 1 and name not in shown]

    def cells(self, names: list[str]) -> pd.DataFrame:
        """Every combination of these columns, the first changing fastest."""
        return crossed({name: self.values[name] for name in names[::-1]})[names]

    def _linked(self) -> list[list[str]]:
        """The averaged columns, in sets that no term joins."""
        sets = [[name] for name in self.averaged]
        joined = [columns_of(self.model, term) for term in self.model.recipe.counted]
        for names in (*joined, *(list(node.names()) for node in self.model.recipe.offsets)):
            touched = [own for own in sets if set(own) & set(names)]
            sets = [own for own in sets if own not in touched]
            sets += [[name for own in touched for name in own]] if touched else []
        return sets

    def _rows(self, additive: bool) -> tuple[pd.DataFrame, Floats, Integers]:
        """Rows, their weights and their cells, such that weighted sums are the cells' means.

        Where terms add, columns that no term joins need not be crossed: each set of them moves
        the mean away from a first row by its own average. Thirty yes-or-no columns then take some
        sixty rows for each cell, and not a billion.
        """
        shown, sets = [*self.factors, *self.by], self._linked() if additive else [self.averaged]
        sizes = {name: len(own) for name, own in self.values.items()}
        counts = [prod(sizes[name] for name in own) for own in sets]
        n_cells, largest = prod(sizes[name] for name in shown), max(counts, default=1)
        blamed = [*shown, *(sets[counts.index(largest)] if sets else ())]
        sizes = {name: sizes[name] for name in blamed}
        check_size(sizes, n_cells, len(self.model.params))
        check_size(sizes, n_cells * largest)
        shares = [1 / count for count in counts]
        if len(sets) != 1:
            sets, shares = [*sets, []], [*shares, 1.0 - len(sets)]
        frames, weights, cells = [], [], []
        for own, share in zip(sets, shares, strict=True):
            others = {name: v[:1] for name, v in self.values.items() if name not in (*shown, *own)}
            frames.append(crossed(others | {n: self.values[n] for n in (*own, *shown[::-1])}))
            weights.append(np.full(len(frames[-1]), share))
            cells.append(np.arange(len(frames[-1])) % n_cells)
        frame = held_at_typical(pd.concat(frames, ignore_index=True), bystanders(self.model))
        return frame, np.concatenate(weights), np.concatenate(cells)

    def means(self, scale: Scale, compared: bool) -> Outcomes:
        """The mean of each cell: on the link's scale, or where there is none on the response's."""
        frame, weights, cells = self._rows(additive=scale.measures is None)
        shown, count = [*self.factors, *self.by, *self.averaged], int(cells.max()) + 1
        found = predictions(self.model, frame, scale, shown, compared)
        if scale.measures is not None:
            return {name: each.mean(weights, cells, count) for name, each in found.items()}
        linear = found[None].untransformed.sums(weights, cells, count)
        return {None: replace(linear, transform=scale.transform)}

    def heading(self) -> list[str]:
        """Say what is held, what is averaged, and which interactions the average hides."""
        model, averaged, hidden = self.model, self.averaged, []
        for term in model.recipe.counted:
            read = set(columns_of(model, term))
            if read & set(self.factors) and read & set(averaged):
                hidden.append(term.label)
        return [
            f"Held at {self.held}" if self.held else "",
            f"Averaged equally over the levels of {listing(averaged, 12)}" if averaged else "",
            f"This averages over the interaction {listing(hidden)}; by= keeps its levels apart"
            if hidden
            else "",
        ]


@np.errstate(all="ignore")
def means(
    model: FittedModel,
    factors: object,
    by: object,
    at: Any,
    type: str,
    level: float,
    exclude: object = None,
) -> Table:
    """Predict for each level of some factors, with equal weight over those of the others."""
    type = one_of("type", type, ("response", "link", *model.further_types))
    level = fraction("level", level)
    grid = Grid.read(model, factors, by, at, exclude)
    outcomes = grid.means(model.kind.scales(model)[type], compared=False)
    found = by_outcome(outcomes, partial(figures, level=level))
    lines = [title(quantity(model, type), level), *grid.heading()]
    lines += scale_lines(grid.model, type, average=False)
    return finished(grid.model, grid.cells([*grid.factors, *grid.by]), found, lines, FIGURES[:-1])


@np.errstate(all="ignore")
def pairs(
    model: FittedModel,
    factor: object,
    by: object,
    against: object,
    adjust: str | None,
    exponentiate: bool,
    at: Any,
    type: str,
    level: float,
    exclude: object = None,
) -> Table:
    """Compare the means of a factor's levels, as one family within each group of `by`."""
    type, level = one_of("type", type, ("link", "response", "ratio")), fraction("level", level)
    usual = "tukey" if against is None else "dunnett"
    allowed = (usual, "holm", "bonferroni", "none")
    when = "Without" if against is None else "With"
    adjust = one_of(f"{when} against=, adjust", usual if adjust is None else adjust, allowed)
    check_comparable(model, type, exponentiate)
    grid = Grid.read(model, factor, by, at, exclude)
    levels, groups = grid.cells(grid.factors), grid.cells(grid.by)
    labels = [" ".join(map(_level_text, row)) for row in levels.itertuples(index=False)]
    first, second = _compared(grid, labels, against)
    scale = model.kind.scales(model)["link" if type == "link" else "response"]
    outcomes = grid.means(scale, compared=type != "ratio")

    def family(group: int, means: Prediction) -> pd.DataFrame:
        a, b = (means.take(group * len(levels) + side) for side in (first, second))
        found = a / b if type == "ratio" else a - b
        found = replace(found, transform=EXPONENTIAL) if exponentiate else found
        return figures(found, level, None, partial(_adjusted, adjust, first, second, level))

    tables = (by_outcome(outcomes, partial(family, group)) for group in range(len(groups)))
    found, sign = stacked(tables, len(first)), "/" if exponentiate or type == "ratio" else "-"
    names = [f"{labels[i]} {sign} {labels[j]}" for i, j in zip(first, second, strict=True)]
    settings = groups.loc[groups.index.repeat(len(names))].rename(columns={"contrast": "contrast_"})
    settings.insert(0, "contrast", names * len(groups))
    within = f" within each {' and '.join(grid.by)}" if grid.by else ""
    lines = [
        title(f"{comparison_name(model, type, exponentiate)}, by {listing(grid.factors)}", level),
        *grid.heading(),
        f"{ADJUSTMENTS[adjust]}, for {len(names)} comparisons{within}" if len(names) > 1 else "",
    ]
    return finished(grid.model, settings, found, lines)


def _level_text(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _compared(grid: Grid, labels: list[str], against: object) -> tuple[Integers, Integers]:
    """The two levels of each comparison."""
    count, name = len(labels), listing(grid.factors) or "no factor"
    if count < 2:
        raise GamformulaError(
            f"There are no levels to compare in {name}. For a number, give its values with at=."
        )
    sizes = {own: len(grid.values[own]) for own in (*grid.factors, *grid.by)}
    n_groups = prod(sizes.values()) // count
    n_pairs = count * (count - 1) // 2 if against is None else count - 1
    check_size(sizes, n_pairs * n_groups, len(grid.model.params) // n_groups)
    if against is None:
        first, second = np.triu_indices(count, 1)
        return first, second
    given = against if isinstance(against, list | tuple) else [against]
    if (label := " ".join(map(_level_text, given))) not in labels:
        by_case = {own.lower(): own for own in labels}
        if not isinstance(against, bool) or (label := by_case.get(label.lower(), "")) == "":
            raise GamformulaError(
                f"against= must be a level of {name}, not {against!r:.60}."
                f"{suggestion(against, labels)} The levels are {listing(labels, 12)}."
            )
    control = labels.index(label)
    return np.delete(np.arange(count), control), np.full(count - 1, control)


def _adjusted(
    method: str, first: Integers, second: Integers, level: float, found: Prediction, df: Floats
) -> tuple[Floats, Floats]:
    """The family is the comparisons that can be estimated."""
    statistics = found.statistic
    p_values, reach = two_sided(statistics, df), cutoffs(level, df)
    rows = np.flatnonzero(np.isfinite(p_values) & (found.se > 0))
    if method == "none" or len(rows) < 2:
        return p_values, reach
    if method in ("holm", "bonferroni"):
        own = p_values[rows]
        p_values[rows] = holm(own) if method == "holm" else np.minimum(own * len(rows), 1)
        return p_values, cutoffs(1 - (1 - level) / len(rows), df)
    if method == "tukey":
        inflation = tukey(len(np.union1d(first[rows], second[rows])))
    else:
        inflation = dunnett(found.covariance()[np.ix_(rows, rows)])
    p_values[rows], reach[rows] = simultaneous(inflation, statistics[rows], df[rows], level)
    return p_values, reach
