"""From a formula and a frame to all that a model is fitted to, with one filter on the rows."""

from collections import Counter
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.bars import learn_bar
from gamformula.design.blocks import Block, IndicatorBlock
from gamformula.design.circularity import circular_terms
from gamformula.design.contrasts import read_contrasts
from gamformula.design.environment import Environment
from gamformula.design.evaluate import Evaluator, read_side, side_node
from gamformula.design.factors import as_factor, without_unused
from gamformula.design.frames import Columns
from gamformula.design.functions.survival import check_times
from gamformula.design.layout import Layout, lay_out
from gamformula.design.limits import check_design
from gamformula.design.matrix import SWEPT_WIDTH, Design
from gamformula.design.misreadings import marks_in, misread_columns
from gamformula.design.operands import RowError, as_value, column_of_numbers, take
from gamformula.design.parametric import learn_parametric
from gamformula.design.predictors import Learnt, Predictor, empty_levels, several_predictors
from gamformula.design.recipe import Recipe, cross_strata, smoother_inputs
from gamformula.design.smooth_options import check_variables
from gamformula.design.smooth_request import Setting
from gamformula.design.smooth_terms import idle_keywords, learn_smooth, request_for
from gamformula.design.subset import read_subset
from gamformula.design.term import Term
from gamformula.design.values import Factor, Matrix, Surv, Value
from gamformula.design.variables import (
    check_finite,
    check_not_numbers,
    explain_missing,
    find_missing,
    follow_up,
    made_missing,
    near_duplicates,
    positions,
)
from gamformula.errors import GamformulaError, Note, listing, one_of, suggestion
from gamformula.formula.expressions import parse_expression
from gamformula.formula.nodes import Name, Node
from gamformula.formula.terms import Formula

_NO_ROWS = np.empty(0, dtype=np.intp)


@dataclass(frozen=True, eq=False)
class Specification:
    """What the user asked for, apart from the data.

    Attributes
    ----------
    absorbs_constant
        Whether the likelihood has no use for a constant. Factors are then coded as if there were
        an intercept, and none is made.
    specials
        Which of "strata", "cluster", "tv" and "ridge" the model takes.
    select, by_ml, knots
        `select=`, whether `smoothing=` is "ML", and `knots=` by the label of their variable.
    others
        Variables outside the formula that the fitted rows must have, such as their groups. With
        `has_id`, the first names the subjects.
    copies
        As `LikelihoodMaker.copies`.
    """

    formula: Formula
    environment: Environment
    weights: Any = None
    offset: Any = None
    subset: Any = None
    na_action: str = "omit"
    contrasts: Mapping[str, Any] | None = None
    absorbs_constant: bool = False
    specials: tuple[str, ...] = ()
    others: tuple[Node, ...] = ()
    has_id: bool = False
    copies: Callable[[str, Any, Mapping[str, Any]], Mapping[str, tuple[str, str]]] | None = None
    select: bool = False
    by_ml: bool = False
    knots: Mapping[str, Floats] = field(default_factory=dict)


def nodes_to_capture(formula: Formula, columns: Container[Any], *sides: object) -> tuple[Node, ...]:
    """The expressions of a formula and of arguments such as `weights=`, for `capture`."""
    found = (side_node(given, columns) for given in sides)
    return (*formula.nodes, *(node for node in found if node is not None))


@dataclass(frozen=True, eq=False)
class ModelFrame:
    """The fitted rows of a model. Nothing here shares memory with the user's frame.

    Attributes
    ----------
    rows, index
        The positions of the fitted rows in the frame, and their labels.
    omitted
        The positions of rows that were wanted but have a missing value.
    smoother_inputs
        The variables, shape (d, n), of each smooth that has a smoother.
    others
        The values of `Specification.others`, by label.
    is_whole
        False for a partition, which may lack what a data set must have, such as an event.
    """

    is_whole: ClassVar[bool] = True

    recipe: Recipe
    design: Design
    response: Value | None
    weights: Floats | None
    offset: Floats | None
    strata: Factor | None
    cluster: Factor | None
    rows: Integers
    index: pd.Index
    omitted: Integers
    smoother_inputs: dict[str, Floats]
    notes: tuple[Note, ...]
    others: Mapping[str, Value] = field(default_factory=dict, kw_only=True)
    subjects: Factor | None = field(default=None, kw_only=True)


def build(
    specification: Specification,
    frame: pd.DataFrame,
    rows: Integers | None = None,
    known: Recipe | None = None,
) -> ModelFrame:
    """Learn the design. `rows` keeps the fit to these positions, as `subset=` does.

    As in R, transforms learn from the whole frame; levels and smooths, from the fitted rows. A
    recipe that is `known` from an earlier fit to this frame is replayed, and nothing is learnt.
    """
    with np.errstate(all="ignore"):
        return _Builder(specification, frame, known).build(rows)


class _Builder:
    def __init__(
        self, specification: Specification, frame: pd.DataFrame, known: Recipe | None
    ) -> None:
        self.known = known
        self.specification, self.formula = specification, specification.formula
        self.layout: Layout = lay_out(self.formula, tuple(specification.specials))
        self.columns = Columns(frame)
        self.learner = Evaluator(self.columns, specification.environment)
        # What new rows do not need is evaluated apart, so that the recipe does not keep it.
        self.aside = Evaluator(self.columns, specification.environment)
        self.values: dict[str, Any] = {}
        self.notes = list(self.formula.notes)

    def build(self, only: Integers | None) -> ModelFrame:
        formula, layout, columns = self.formula, self.layout, self.columns
        one_of("na_action", self.specification.na_action, ("omit", "exclude", "fail"))
        if not columns.n_rows:
            raise GamformulaError("The data has no rows.")
        read = self._evaluate()
        kept, omitted = self._filter(self._wanted(only))
        rows = positions(kept, columns.n_rows)
        if kept is not None:
            self.values = {label: take(value, rows) for label, value in self.values.items()}
        values = self.values
        weights, response = self._weights(rows), self._response(rows)
        if self.specification.has_id:
            values["id="] = without_unused(as_factor(values[self.specification.others[0].label]))
        self._prepare_factors()
        self.notes += misread_columns(formula, columns, rows)
        takes_hinges = not self.specification.absorbs_constant
        self.notes += circular_terms(formula, response, columns, takes_hinges)
        strata = cross_strata([values[node.label] for node in layout.strata])
        strata = None if strata is None else without_unused(strata)
        if (recipe := self.known) is None:
            (terms, ready), predictors = self._learn_predictors(weights, response, len(rows))
            recipe = self._recipe(tuple(terms), predictors, read, strata, response)
            self._check_names(recipe.fixed_names)
            self.notes += idle_keywords(terms, self.specification.select, self.specification.knots)
            design = recipe.assembled(values, ready, len(rows))
        else:
            design = recipe.design(values, response, len(rows))
        offsets = [*(node.label for node in formula.offsets), "offset="]
        return ModelFrame(
            recipe=recipe,
            design=design,
            response=response,
            weights=weights,
            offset=recipe.offset({o: values[o] for o in offsets if o in values}, values),
            strata=strata,
            cluster=without_unused(values[layout.cluster.label]) if layout.cluster else None,
            rows=rows,
            index=columns.index.copy(deep=True) if kept is None else columns.index.take(rows),
            omitted=omitted,
            smoother_inputs=smoother_inputs(recipe.terms, values),
            notes=tuple(dict.fromkeys([*self.notes, *self.learner.notes, *self.aside.notes])),
            others={n.label: as_value(values[n.label]) for n in self.specification.others},
            subjects=values.get("id="),
        )

    def _recipe(
        self,
        terms: tuple[Term, ...],
        predictors: tuple[Predictor, ...],
        read: tuple[str, ...],
        strata: Factor | None,
        response: object,
    ) -> Recipe:
        formula, own_offset = self.formula, side_node(self.specification.offset, self.columns)
        has_levels = (Factor, Matrix) if predictors and not formula.others else (Factor,)
        return Recipe(
            formula=formula,
            terms=terms,
            intercept=formula.intercept and not self.specification.absorbs_constant,
            columns=read,
            memory=self.learner.memory,
            offsets=formula.offsets + (() if own_offset is None else (own_offset,)),
            loose_offset=own_offset is None and "offset=" in self.values,
            strata=self.layout.strata,
            strata_levels=() if strata is None else strata.levels,
            response_levels=response.levels if isinstance(response, has_levels) else None,
            predictors=predictors,
        )

    def _evaluate(self) -> tuple[str, ...]:
        """Evaluate every variable on all rows, and return the columns that new rows will need."""
        specification, layout, values = self.specification, self.layout, self.values
        for plan in layout.terms:
            if plan.smooth is not None:
                check_variables(plan.smooth, self.columns, self.aside.option)
        for node in layout.inputs + layout.strata:
            values[node.label] = self._evaluator(node).variable(node)
        for node in (node for part in self.formula.parts.values() for node in part.offsets):
            values[node.label] = self._evaluator(node).variable(node, broadcast=True)
        if specification.offset is not None:
            values["offset="] = read_side("offset", specification.offset, self.learner)
        read = tuple(name for name in self.learner.memory.kinds if name in self.columns)
        if (response := self.formula.response) is not None:
            values[response.label] = self._evaluator(response).variable(response)
            values |= follow_up(values[response.label])
        if layout.cluster is not None:
            values[layout.cluster.label] = self.aside.variable(layout.cluster)
        for node in specification.others:
            values.setdefault(node.label, self.aside.variable(node))
        if specification.weights is not None:
            values["weights="] = read_side("weights", specification.weights, self.aside)
        return read

    def _evaluator(self, node: Node) -> Evaluator:
        """One that replays the known recipe, unless this variable cannot be made for new rows."""
        if self.known is None:
            return self.learner
        memory = self.known.memory
        from_outside = any(n in memory.kinds and n not in self.columns for n in node.names())
        if from_outside or node.label in memory.obstacles:
            return self.learner
        return Evaluator(self.columns, self.specification.environment, memory, in_order=True)

    def _wanted(self, only: Integers | None) -> Flags | None:
        """The rows that `subset=` and the caller leave; None for all."""
        wanted = None
        if self.specification.subset is not None:
            wanted = read_subset(self.specification.subset, self.aside)
            self.notes += marks_in(side_node(self.specification.subset, self.columns), self.columns)
        if only is not None:
            listed = np.zeros(self.columns.n_rows, dtype=bool)
            listed[only] = True
            wanted = listed if wanted is None else wanted & listed
        if wanted is not None and not wanted.any():
            raise GamformulaError("subset= leaves no rows.")
        return wanted

    def _filter(self, wanted: Flags | None) -> tuple[Flags | None, Integers]:
        """The rows to fit (None for all), and the positions of wanted rows that are incomplete."""
        columns, layout = self.columns, self.layout
        own = find_missing(self.values)
        removed = find_missing({node.label: self.aside.variable(node) for node in layout.removed})
        if not own and not removed:
            return (None if wanted is None or wanted.all() else wanted), _NO_ROWS
        absent = removed | own
        lost = reduce(np.logical_or, absent.values())
        kept = ~lost if wanted is None else wanted & ~lost
        omitted = np.flatnonzero(lost if wanted is None else wanted & lost)
        if len(omitted) and self.specification.na_action == "fail":
            raise GamformulaError(
                f"Values are missing in {columns.rows(omitted)}, and na_action is 'fail': "
                f"{explain_missing(absent, wanted)}."
            )
        if not kept.any():
            raise GamformulaError(f"No row is complete: {explain_missing(absent, wanted)}.")
        for label in own:
            check_finite(label, self.values[label], kept, columns)
        self.notes += made_missing((*layout.inputs, *self.formula.nodes), own, wanted, columns)
        needless = ~reduce(np.logical_or, own.values(), np.zeros_like(lost))[omitted]
        if needless.any():
            names = listing(
                label for label, rows in removed.items() if rows[omitted[needless]].any()
            )
            self.notes.append(
                Note(
                    "lost-to-removed",
                    f"As in R, {needless.sum():,} rows are left out only because {names} is "
                    "missing, which the formula removes. To keep them, drop it from the data "
                    "instead.",
                    counts_rows=True,
                )
            )
        return (None if kept.all() else kept), omitted

    def _weights(self, rows: Integers) -> Floats | None:
        if "weights=" not in self.values:
            return None
        try:
            weights = column_of_numbers(self.values["weights="]).copy()
        except GamformulaError as error:
            raise GamformulaError(f"In weights=: {error}") from None
        if weights.min() < 0:
            where = self.columns.rows(rows[weights < 0])
            raise GamformulaError(f"The weights are negative in {where}. They must be 0 or more.")
        if not weights.any():
            raise GamformulaError("The weights are zero in every fitted row.")
        return weights

    def _response(self, rows: Integers) -> Value | None:
        node = self.formula.response
        if node is None:
            return None
        response = as_value(take(self.values[node.label], None))
        if isinstance(response, Factor):
            response = without_unused(response)
            check_not_numbers(node, response)
            self.notes += near_duplicates(node.label, response.levels)
        elif isinstance(response, Surv):
            try:
                check_times(response)
            except RowError as error:
                error.rows = rows[error.rows]
                raise self.learner.at_rows(node.label, error) from None
        return response

    def _prepare_factors(self) -> None:
        """Drop unused levels, look for signs of a badly read column, and attach `contrasts=`."""
        values = self.values
        coded = {n.label for plan in self.layout.terms if plan.is_parametric for n in plan.inputs}
        coded |= {n.label for plan in self.layout.terms if plan.bar for n in plan.bar.variables}
        for node in self.layout.inputs + self.layout.strata:
            given = values[node.label]
            if not isinstance(given, Factor) or given.kind == "logical":
                continue
            factor = without_unused(given)
            if given.contrasts and given.contrasts.base != 1 and factor is not given:
                base = given.levels[given.contrasts.base - 1 :][:1]
                if not base or base[0] not in factor.levels:
                    raise GamformulaError(f"In {node.label}: no fitted row has the base level.")
                moved = replace(given.contrasts, base=factor.levels.index(base[0]) + 1)
                factor = replace(factor, contrasts=moved)
            if node.label in coded:
                check_not_numbers(node, factor)
            self.notes += near_duplicates(node.label, factor.levels)
            values[node.label] = factor
        if self.specification.contrasts is not None:
            self._attach_contrasts(self.specification.contrasts)

    def _attach_contrasts(self, contrasts: Mapping[str, Any]) -> None:
        if not isinstance(contrasts, Mapping):
            raise GamformulaError("contrasts= must be a dict, such as {'wool': 'sum'}.")
        inputs = self.layout.inputs
        for key, given in contrasts.items():
            node = Name(str(key)) if str(key) in self.columns else parse_expression(str(key))
            meant = [other for other in inputs if other == node]
            if not meant and isinstance(node, Name):
                meant = [other for other in inputs if other.names() == (node.name,)]
            # A column that has left the model, as in drop1, is no fault.
            if not meant and not (node.names() and all(n in self.columns for n in node.names())):
                known = suggestion(key, (other.label for other in inputs))
                raise GamformulaError(
                    f"contrasts= names {key!r}, which is not in the model.{known}"
                )
            factors = [
                other.label for other in meant if isinstance(self.values[other.label], Factor)
            ]
            if meant and not factors:
                raise GamformulaError(f"contrasts= names {key!r}, which is not a factor.")
            for label in factors:
                factor = self.values[label]
                if isinstance(given, pd.DataFrame) and {*factor.levels} == {*map(str, given.index)}:
                    given = given.rename(index=str).loc[list(factor.levels)]
                try:
                    self.values[label] = replace(factor, contrasts=read_contrasts(given))
                except GamformulaError as error:
                    raise GamformulaError(f"For {label}, {error}") from None

    def _learn_predictors(
        self, weights: Floats | None, response: Value | None, n_rows: int
    ) -> tuple[Learnt, tuple[Predictor, ...]]:
        formula, specification = self.formula, self.specification
        learnt = {
            name: self._learn_terms(part, weights, response, n_rows)
            for name, part in formula.parts.items()
        }
        copies: Mapping[str, tuple[str, str]] = {}
        if specification.copies is not None:
            copies = specification.copies(formula.nodes[0].label, response, self.values)
        if copies and isinstance(response, Factor):
            self.notes += empty_levels(formula.nodes[0].label, self.values, response)
        if not (copies or formula.others):
            return learnt[""], ()
        return several_predictors(formula, learnt, copies, specification.absorbs_constant, n_rows)

    def _learn_terms(
        self, formula: Formula, weights: Floats | None, response: Value | None, n_rows: int
    ) -> Learnt:
        values, layout = self.values, lay_out(formula, tuple(self.specification.specials))
        plans = [plan for plan in layout.terms if plan.is_parametric]
        has_constant = formula.intercept or self.specification.absorbs_constant
        learnt = learn_parametric([(p.term, p.contrasted) for p in plans], values, has_constant)
        terms: dict[str, Term] = {term.label: term for term in learnt}
        widths = {term.label: term.width for term in learnt}
        widest = max((term.n_dummies for term in learnt), default=0)
        plain = [term.n_dummies for term in learnt if all(term.coded)]
        dummies = max(widest, sum(width for width in plain if width >= SWEPT_WIDTH))
        written = sum(term.n_written for term in learnt)
        # Beside a bar, the dummies of a large factor are solved for as any other columns are.
        has_bar = any(plan.bar for plan in layout.terms)
        check_design(widths, 0 if has_bar else dummies, written, n_rows)

        ready: dict[str, list[Block]] = {}
        keywords = self.specification.select, self.specification.by_ml, self.specification.knots
        setting = Setting(self.aside.option, n_rows, weights, response, *keywords)
        requests = {
            plan.smooth: request_for(
                plan.smooth, [as_value(take(values[n.label], None)) for n in plan.inputs], setting
            )
            for plan in layout.terms
            if plan.smooth is not None
        }
        for plan in layout.terms:
            if plan.smooth is not None:
                term, blocks = learn_smooth(requests[plan.smooth], requests.values())
                self.notes += requests[plan.smooth].options.notes
                terms[plan.term.label], ready[term.label] = term, blocks
                widths[term.label] = sum(block.width for block in blocks)
                for block in blocks:
                    # A random effect that is wider than every factor is swept out in their place.
                    if isinstance(block, IndicatorBlock) and block.width > widest:
                        widest = dummies = block.width
                check_design(widths, 0 if has_bar else dummies, written, n_rows)
            elif plan.bar is not None:
                terms[plan.term.label], ready[plan.term.label] = learn_bar(plan.bar, values)
        return tuple(terms[plan.term.label] for plan in layout.terms), ready

    def _check_names(self, names: tuple[str, ...]) -> None:
        if len(set(names)) < len(names):
            repeated = listing(name for name, count in Counter(names).items() if count > 1)
            raise GamformulaError(
                f"Two columns of the design would both be called {repeated}. Rename a variable, "
                "or wrap it in I() or factor()."
            )
