"""Replay a learnt recipe on one partition, with the filter on rows that `build` applies."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Flags, Integers
from gamformula.design.build import ModelFrame, Specification, build
from gamformula.design.evaluate import Evaluator, read_side, side_node
from gamformula.design.factors import as_factor, crossed, on_fitted_levels, without_unused
from gamformula.design.frames import Columns
from gamformula.design.functions.survival import check_times
from gamformula.design.keys import Keys, keys_of, mixed
from gamformula.design.layout import lay_out
from gamformula.design.memory import Memory
from gamformula.design.operands import RowError, column_of_numbers, missing, take
from gamformula.design.recipe import Recipe, cross_strata
from gamformula.design.sketch import Sketch, joined, union, witnesses
from gamformula.design.subset import written_positions
from gamformula.design.values import Factor, Surv
from gamformula.design.variables import check_finite, follow_up, made_missing
from gamformula.errors import GamformulaError, Note, listing
from gamformula.formula.nodes import Node
from gamformula.formula.terms import called


class Partition(ModelFrame):
    """One partition's rows."""

    is_whole = False


def _any_missing(values: Mapping[str, Any], n_rows: int) -> Flags:
    return reduce(np.logical_or, map(missing, values.values()), np.zeros(n_rows, dtype=bool))


def _crossed(values: Iterable[Any]) -> Factor:
    return crossed([as_factor(value) for value in values], ":")


def _read_aside(specification: Specification, evaluator: Evaluator) -> dict[str, Any]:
    """Evaluate what the recipe does not keep: weights, subset, cluster and removed variables."""
    layout = lay_out(specification.formula, specification.specials)
    nodes = filter(None, [*layout.removed, layout.cluster])
    values = {node.label: evaluator.variable(node) for node in nodes}
    for name in ("weights", "subset"):
        if (given := getattr(specification, name)) is not None:
            values[f"{name}="] = read_side(name, given, evaluator)
    return values


@dataclass(frozen=True, eq=False)
class Reader:
    """All that a worker needs to make a model's rows from the `columns` of a partition.

    `aside` is what the weights, the subset and removed variables learnt. `categories` has the types
    of categorical columns, with every partition's categories. `within` is another model, to whose
    rows this one keeps.
    """

    specification: Specification
    recipe: Recipe
    aside: Memory
    columns: tuple[Any, ...]
    categories: Mapping[Any, pd.CategoricalDtype]
    within: "Reader | None" = None

    @classmethod
    def learn(
        cls, specification: Specification, sketch: Sketch, within: "Reader | None"
    ) -> tuple["Reader", ModelFrame]:
        """Learn from a sketch. Also give the model's rows in the sketch."""
        frame, environment = sketch.frame, specification.environment
        evaluator = Evaluator(Columns(frame), environment)
        if written_positions(specification.subset, evaluator) is not None:
            raise GamformulaError(
                "A Dask frame's rows have no positions. Give subset= a condition on its columns."
            )
        try:
            built = build(specification, frame, None if within is None else within.fitted(frame))
        except GamformulaError as error:
            if sketch.is_whole or specification.subset is None:
                raise
            # A fault that the subset does not explain is raised as it is.
            build(replace(specification, subset=None), frame, None)
            raise GamformulaError(
                f"{error} (This is in a sample of {sketch.n_sampled:,} of the {sketch.n_rows:,} "
                "rows. If subset= keeps very few, filter the Dask frame instead.)"
            ) from None
        recipe = built.recipe
        _read_aside(specification, evaluator)
        read = recipe.memory.kinds | evaluator.memory.kinds
        if outside := [name for name in read if name not in evaluator.columns]:
            raise GamformulaError(
                f"{listing(sorted(outside))} has a value for each row, but is not in the Dask "
                "frame, so no partition can find its share. Make it a column."
            )
        sides = (specification.weights, specification.offset, specification.subset)
        nodes = [*recipe.formula.nodes, *filter(None, (side_node(s, frame) for s in sides))]
        recipe = replace(recipe, memory=sketch.memory(nodes, environment, recipe.memory))
        aside = sketch.memory(nodes, environment, evaluator.memory)
        types = {k: t for k, t in frame.dtypes.items() if isinstance(t, pd.CategoricalDtype)}
        return cls(specification, recipe, aside, tuple(frame.columns), types, within), built

    def _evaluator(self, frame: pd.DataFrame, memory: Memory) -> Evaluator:
        return Evaluator(Columns(frame), self.specification.environment, memory)

    def aligned(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Give categorical columns the categories, and so the codes, of the whole frame."""
        if not self.categories:
            return frame
        frame = frame.copy(deep=False)
        for key, dtype in self.categories.items():
            frame[key] = frame[key].astype("category").cat.set_categories(dtype.categories)
        return frame

    def _values(self, frame: pd.DataFrame, nodes: Sequence[Node]) -> dict[str, Any]:
        evaluator = self._evaluator(frame, self.recipe.memory)
        return {node.label: evaluator.variable(node, broadcast=True) for node in nodes}

    def _sides(self, frame: pd.DataFrame) -> tuple[Flags, dict[str, Any]]:
        """The rows that are wanted, and every variable that `Recipe.replay` does not read."""
        values = _read_aside(self.specification, self._evaluator(frame, self.aside))
        wanted = np.ones(len(frame), dtype=bool)
        if "subset=" in values:
            wanted = values.pop("subset=").codes > 0
        if self.within is not None:
            wanted &= np.bincount(self.within.fitted(frame), minlength=len(frame)) > 0
        response = self.recipe.formula.response
        if response is not None and called(response) == "Surv" and len(response.children) > 2:
            values |= follow_up(self._values(frame, [response])[response.label])
        return wanted, values | self._values(frame, self.recipe.strata)

    @property
    def _nodes(self) -> list[Node]:
        recipe = self.recipe
        inputs = {node.label: node for term in recipe.terms for node in term.inputs}
        return [*inputs.values(), *recipe.offsets, *filter(None, [recipe.formula.response])]

    def _read(self, frame: pd.DataFrame) -> tuple[Integers, dict[str, Any]]:
        frame = self.aligned(frame)
        wanted, values = self._sides(frame)
        values |= self._values(frame, self._nodes)
        return np.flatnonzero(wanted & ~_any_missing(values, len(frame))), values

    def fitted(self, frame: pd.DataFrame) -> Integers:
        """The positions of the rows that are fitted."""
        return self._read(frame)[0]

    def witnesses(self, frame: pd.DataFrame) -> Integers:
        """The first fitted rows that show each level, each cell of a smooth and its extremes."""
        rows, values = self._read(frame)
        shown = [values[n.label] for n in self._nodes if isinstance(values[n.label], Factor)]
        for term in (term for term in self.recipe.terms if term.smooths):
            own = [values[node.label] for node in term.inputs]
            factors = [value for value in own if isinstance(value, Factor)]
            shown += own + ([crossed(factors, ":")] if len(factors) > 1 else [])
        # Strata that only compare rows have no parameters, so they need not be known.
        known = [term.bar.groups for term in self.recipe.bars]
        known += [] if self.specification.absorbs_constant else [self.recipe.strata]
        shown += [_crossed(values[node.label] for node in own) for own in known if own]
        return union([rows[:1], *(witnesses(value, rows) for value in shown)])

    def news(self, known: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
        """The witnesses in `frame` of what the rows `known` do not show."""
        both = joined([known, frame.take(self.witnesses(frame))])
        found = self.witnesses(both)
        return both.take(found[found >= len(known)])

    @property
    def cluster(self) -> Node | None:
        """The formula's `cluster()`."""
        return lay_out(self.specification.formula, self.specification.specials).cluster

    def keys(self, nodes: Sequence[Node], frame: pd.DataFrame) -> Keys:
        """Those of the combinations of some of the formula's variables."""
        frame = self.aligned(frame)
        own, aside = (self._evaluator(frame, each) for each in (self.recipe.memory, self.aside))
        values = [(aside if node == self.cluster else own).variable(node) for node in nodes]
        return mixed([keys_of(as_factor(value)) for value in values])

    def read(self, frame: pd.DataFrame) -> Partition:
        """Make the fitted rows of a partition, which may be none."""
        frame, recipe = self.aligned(frame), self.recipe
        columns = Columns(frame)
        wanted, sides = self._sides(frame)
        rows = np.flatnonzero(wanted & ~_any_missing(sides, len(frame)))
        chosen = frame if len(rows) == len(frame) else frame.take(rows)
        new = recipe.replay(chosen, self.specification.environment, response=True)
        rows, lost = rows[new.complete], wanted.copy()
        lost[rows] = False
        if lost.any() and self.specification.na_action == "fail":
            where = columns.rows(np.flatnonzero(lost))
            raise GamformulaError(f"Values are missing in {where}, and na_action is 'fail'.")
        if isinstance(new.response, Surv):
            try:
                check_times(new.response)
            except RowError as error:
                where = columns.rows(rows[error.rows])
                raise GamformulaError(f"In the response: {error} in {where}.") from None
        strata = cross_strata([take(sides[node.label], rows) for node in recipe.strata])
        if strata is not None and self.specification.absorbs_constant:
            strata = without_unused(strata)
        elif strata is not None:
            strata = on_fitted_levels(strata, recipe.strata_levels, "strata()")
        absent = {label: missing(value) for label, value in sides.items()}
        return Partition(
            recipe=recipe,
            design=new.design,
            response=new.response,
            weights=_weights(sides.get("weights="), wanted & ~lost, columns),
            offset=new.offset,
            strata=strata,
            cluster=None,
            rows=rows,
            index=frame.index[rows],
            omitted=np.flatnonzero(lost),
            smoother_inputs={},
            notes=(*new.notes, *made_missing(recipe.strata, absent, wanted, columns)),
        )


def _weights(given: Any, fitted: Flags, columns: Columns) -> Any:
    if given is None:
        return None
    check_finite("weights=", given, fitted, columns)
    weights = column_of_numbers(given)
    if (negative := fitted & (weights < 0)).any():
        where = columns.rows(np.flatnonzero(negative))
        raise GamformulaError(f"The weights are negative in {where}. They must be 0 or more.")
    return weights[fitted]


def merged_notes(
    by_partition: Iterable[Sequence[Note]], learnt: Sequence[Note], exact: bool
) -> tuple[Note, ...]:
    """One note of each kind. Those `learnt` from the sketch count every row if it is `exact`."""
    found: dict[tuple[str, str], Note] = {}
    for note in learnt:
        sampled = replace(note, text=f"{note} (This is in a sample of the rows.)")
        found[note.code, note.subject] = sampled if note.counts_rows and not exact else note
    alike: dict[tuple[str, str], list[Note]] = {}
    for note in (note for notes in by_partition for note in notes):
        alike.setdefault((note.code, note.subject), []).append(note)
    for key, (note, *others) in alike.items():
        if note.counts_rows and not (exact and key in found):
            more = f", and likewise in {len(others):,} more" if others else ""
            found[key] = replace(note, text=f"{note} (This is in one partition{more}.)")
        found.setdefault(key, note)
    return tuple(found.values())


def refuse_values(sides: Mapping[str, Any]) -> None:
    """Refuse arguments, such as `weights`, that were given as a value for each row."""
    for name, given in sides.items():
        if not isinstance(given, str | None):
            raise GamformulaError(
                f"With a Dask frame, {name}= must be a column name or an expression, which each "
                "partition can evaluate for itself. Make the values a column."
            )
