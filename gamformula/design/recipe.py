"""All that a design learnt from the training frame, and its replay on new rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.bars import BarTerm
from gamformula.design.blocks import Block, DenseBlock, IndicatorBlock, zero_block
from gamformula.design.environment import Environment
from gamformula.design.evaluate import Evaluator
from gamformula.design.factors import as_factor, crossed, on_fitted_levels
from gamformula.design.frames import Columns
from gamformula.design.matrix import SMALL_CELLS, Design
from gamformula.design.memory import Memory
from gamformula.design.operands import as_value, column_of_numbers, numbers, take
from gamformula.design.parametric import ParametricTerm
from gamformula.design.predictors import Predictor
from gamformula.design.several import SeveralPredictors
from gamformula.design.term import Smooth, Term
from gamformula.design.values import Factor, Matrix, Value
from gamformula.design.variables import check_finite, find_missing, made_missing
from gamformula.errors import GamformulaError, Note
from gamformula.formula.nodes import Node
from gamformula.formula.terms import Formula
from gamformula.lazy import cached_property


@dataclass(frozen=True, eq=False)
class NewRows:
    """New data, ready for prediction. All but `complete` hold the complete rows only.

    `notes` tells of rows that a transform made missing. `new_groups` has, by the label of some
    random effects, their covariates in the rows of a new group, and else zeros: (effects, rows).
    """

    design: Design
    offset: Floats | None
    complete: Flags
    smoother_inputs: dict[str, Floats]
    response: Value | None = None
    strata: Factor | None = None
    notes: tuple[Note, ...] = ()
    new_groups: Mapping[str, Floats] = field(default_factory=dict)


def assemble(
    terms: Sequence[Term],
    intercept: bool,
    values: Mapping[str, Any],
    ready: Mapping[str, list[Block]],
    n_rows: int,
) -> Design:
    """Set the terms' columns side by side. `ready` has the blocks of all but parametric terms."""
    blocks: list[Block] = [DenseBlock(np.ones((1, n_rows)))] if intercept else []
    first, moved = int(intercept), []
    for term in terms:
        if term.label in ready or not isinstance(term, ParametricTerm):
            blocks += ready[term.label]
        elif n_rows * term.width > SMALL_CELLS and term.order is not None:
            # In `ns(x, 3):g` the columns of the coded blocks take turns.
            blocks += term.compact_blocks([values[node.label] for node in term.inputs])
            moved.append((first, term.order))
        else:
            blocks += term.blocks([values[node.label] for node in term.inputs], n_rows)
        first += len(term.names)
    design = Design.of_blocks(blocks, n_rows)
    if not moved:
        return design
    places = np.arange(first)
    for start, order in moved:
        places[start : start + len(order)] = start + order
    # Narrow blocks were written out, and dense columns must stand in order.
    positions = places[design.positions]
    order = positions.argsort()
    astray = np.flatnonzero(order != np.arange(len(order)))
    design.values[astray] = design.values[order[astray]]
    coded = tuple((places[at], block) for at, block in design.coded)
    return Design(design.values, positions[order], coded)


def _new_groups(terms: Sequence[Term], ready: Mapping[str, list[Block]]) -> dict[str, Floats]:
    found = {}
    for term in terms:
        blocks = (block for block in ready.get(term.label, ()) if isinstance(block, IndicatorBlock))
        for own in term.random:
            mine = [next(blocks) for _ in own.effects]
            marks = np.array([b.scaled((b.codes == b.n_levels - 1).astype(float)) for b in mine])
            if marks.any():
                found[own.label] = marks
    return found


def smoother_inputs(terms: Sequence[Term], values: Mapping[str, Any]) -> dict[str, Floats]:
    """The variables, shape (d, n), of each smooth that has a smoother."""
    return {
        smooth.label: np.vstack([numbers(values[node.label]) for node in term.inputs])
        for term in terms
        for smooth in term.smooths
        if smooth.smoother is not None
    }


def total_offset(parts: Mapping[str, Any]) -> Floats | None:
    """Add up the offsets, given by label."""
    total = None
    for label, part in parts.items():
        try:
            total = column_of_numbers(part) + (0.0 if total is None else total)
        except GamformulaError as error:
            raise GamformulaError(f"In {label}: {error}") from None
    return total


def cross_strata(parts: Sequence[Any]) -> Factor | None:
    """One factor from all the `strata()` of a formula."""
    return None if not parts else parts[0] if len(parts) == 1 else crossed(parts, ", ")


@dataclass(frozen=True, eq=False)
class Recipe:
    """What is needed to make the same columns from other rows. It holds none of the fitted rows.

    Attributes
    ----------
    terms
        The terms that have columns, in order: neither the intercept nor pure strata or clusters.
    intercept
        Whether column 0 is the constant.
    columns
        The columns of the frame that predictors, offsets and strata read row by row.
    offsets
        The formula's offsets, and `offset=` where it was an expression.
    loose_offset
        Whether `offset=` was given as values, which new rows cannot supply.
    excluded
        The labels of terms that a prediction counts as zero, and whose inputs it does not need.
    predictors
        The linear predictors, where there are several. The columns of each follow its intercept,
        and those of all bars come last. Unless the formula has `others`, each has a copy of the
        same terms.
    """

    formula: Formula
    terms: tuple[Term, ...]
    intercept: bool
    columns: tuple[str, ...]
    memory: Memory
    offsets: tuple[Node, ...] = ()
    loose_offset: bool = False
    strata: tuple[Node, ...] = ()
    strata_levels: Sequence[str] = ()
    response_levels: Sequence[str] | None = None
    excluded: tuple[str, ...] = ()
    predictors: tuple[Predictor, ...] = ()

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The labels of all columns."""
        return sum((term.names for term in self.bars), self.fixed_names)

    @property
    def counted(self) -> list[Term]:
        """The terms that are not excluded."""
        return [term for term in self.terms if term.label not in self.excluded]

    @property
    def unread(self) -> set[str]:
        """The names that only excluded terms read."""
        read = {name for node in (*self.inputs, *self.strata) for name in node.names()}
        return {n for term in self.terms for node in term.inputs for n in node.names()} - read

    @property
    def bars(self) -> tuple[BarTerm, ...]:
        """The random-effect terms, which are the last."""
        return tuple(term for term in self.terms if isinstance(term, BarTerm))

    @property
    def all_offsets(self) -> tuple[Node, ...]:
        """Those of every predictor."""
        return sum((predictor.offsets for predictor in self.predictors), self.offsets)

    @property
    def inputs(self) -> list[Node]:
        """The expressions that the counted terms and the offsets read."""
        return [*(node for term in self.counted for node in term.inputs), *self.all_offsets]

    def predictor_of(self, term: Term) -> int:
        """The number of a term's linear predictor."""
        return next((j for j, p in enumerate(self.predictors) if term.label in p.labels), 0)

    @cached_property
    def _fixed_parts(self) -> list[tuple[tuple[str, ...], list[Term]]]:
        """For each predictor, the label of any intercept, and its terms that are not bars."""
        fixed = [term for term in self.terms if not isinstance(term, BarTerm)]
        if not self.predictors:
            return [(("(Intercept)",) if self.intercept else (), fixed)]
        return [
            (
                ("(Intercept)".join(own.affixes),) if own.intercept else (),
                [term for term in fixed if term.label in own.labels],
            )
            for own in self.predictors
        ]

    @cached_property
    def constants(self) -> Integers:
        """The positions of the intercepts."""
        labels = (label for own, _ in self._fixed_parts for label in own)
        return np.array([self.fixed_names.index(label) for label in labels], dtype=np.intp)

    @cached_property
    def fixed_names(self) -> tuple[str, ...]:
        """The labels of the columns before those of the bars, which may be very many."""
        names: list[str] = []
        for constant, terms in self._fixed_parts:
            names += [*constant, *(name for term in terms for name in term.names)]
        return tuple(names)

    @cached_property
    def spans(self) -> tuple[range, ...]:
        """The columns of each term."""
        spans: list[range] = []
        end = 0
        for constant, terms in [*self._fixed_parts, ((), self.bars)]:
            ends = [*accumulate((len(t.names) for t in terms), initial=end + len(constant))]
            spans += map(range, ends, ends[1:])
            end = ends[-1]
        return tuple(spans)

    @cached_property
    def term_columns(self) -> dict[str, Integers]:
        """The columns of each term, by its label."""
        pairs = zip(self.terms, self.spans, strict=True)
        return {term.label: np.arange(span.start, span.stop) for term, span in pairs}

    @cached_property
    def copies(self) -> dict[str, tuple[str, ...]]:
        """For each term of the formula that has columns, the labels of the terms that it makes."""
        if not self.predictors or self.formula.others:
            return {label: (label,) for label in self.term_columns}
        before, after = self.predictors[0].affixes
        return {
            labels[0].removeprefix(before).removesuffix(after): labels
            for labels in zip(*(own.labels for own in self.predictors), strict=True)
        }

    @cached_property
    def tested(self) -> dict[str, Integers]:
        """The columns of each term of the formula, in all the predictors that have it."""
        own = self.term_columns
        return {t: np.concatenate([own[c] for c in copies]) for t, copies in self.copies.items()}

    @cached_property
    def smooths(self) -> list[tuple[Smooth, Integers]]:
        """Each smooth function, with its columns."""
        return [
            (smooth, span.start + smooth.first + np.arange(smooth.width))
            for term, span in zip(self.terms, self.spans, strict=True)
            for smooth in term.smooths
        ]

    def values(
        self, nodes: Sequence[Node], frame: pd.DataFrame, environment: Environment
    ) -> list[Value]:
        """Evaluate some of the formula's expressions on new rows, with what the fit learnt."""
        evaluator = Evaluator(Columns(frame), environment, self.memory)
        with np.errstate(all="ignore"):
            return [as_value(take(evaluator.variable(node), None)) for node in nodes]

    def replay(
        self,
        frame: pd.DataFrame,
        environment: Environment,
        *,
        response: bool = False,
        strata: bool = False,
    ) -> NewRows:
        """Make the design for new rows; on request also their response and their strata."""
        if self.loose_offset:
            raise GamformulaError(
                "offset= was given as values, so new rows have no offset. Make it a column, and "
                "fit with offset='name' or with offset(name) in the formula."
            )
        columns = Columns(frame)
        evaluator = Evaluator(columns, environment, self.memory)
        outcome = self.formula.response
        if outcome is not None and not response:
            is_timed = any(term.varies_in_time for term in self.counted)
            if not (is_timed and all(name in columns for name in outcome.names())):
                outcome = None
        nodes = [node for term in self.counted for node in term.inputs]
        nodes += [*(self.strata if strata else ()), *(() if outcome is None else (outcome,))]
        with np.errstate(all="ignore"):
            values: dict[str, Any] = {node.label: evaluator.variable(node) for node in nodes}
            values |= {o.label: evaluator.variable(o, broadcast=True) for o in self.all_offsets}
            absent = find_missing(values)
            complete = ~reduce(np.logical_or, absent.values(), np.zeros(len(frame), dtype=bool))
            for label in absent:
                check_finite(label, values[label], complete, columns)
            notes = made_missing([*nodes, *self.all_offsets], absent, None, columns)
            rows = None if complete.all() else np.flatnonzero(complete)
            if rows is not None:
                values = {label: take(value, rows) for label, value in values.items()}
            found = None if outcome is None else as_value(take(values[outcome.label], None))
            ready = self._blocks(values, found, int(complete.sum()))
            return NewRows(
                self.assembled(values, ready, int(complete.sum())),
                self.offset(self._offset_parts(values), values),
                complete,
                smoother_inputs(self.counted, values),
                self.coded_response(found) if response else None,
                self._strata(values) if strata else None,
                tuple(notes),
                _new_groups(self.counted, ready),
            )

    def _offset_parts(self, values: Mapping[str, Any]) -> dict[str, Any]:
        own = len(self.formula.offsets)
        labels = [o.label if at < own else "offset=" for at, o in enumerate(self.offsets)]
        return {label: values[o.label] for label, o in zip(labels, self.offsets, strict=True)}

    def design(self, values: Mapping[str, Any], response: Value | None, n_rows: int) -> Design:
        """Make the columns from the values of the terms' inputs, by label."""
        return self.assembled(values, self._blocks(values, response, n_rows), n_rows)

    def assembled(
        self, values: Mapping[str, Any], ready: Mapping[str, list[Block]], n_rows: int
    ) -> Design:
        """The same, given the blocks of all but parametric terms."""
        if not self.predictors:
            return assemble(self.terms, self.intercept, values, ready, n_rows)
        parts = [(j, bool(one), terms) for j, (one, terms) in enumerate(self._fixed_parts)]
        parts += [(self.predictor_of(bar), False, [bar]) for bar in self.bars]
        designs = [(j, assemble(terms, one, values, ready, n_rows)) for j, one, terms in parts]
        return SeveralPredictors.of_parts(designs, len(self.predictors))

    def offset(self, parts: Mapping[str, Any], values: Mapping[str, Any]) -> Floats | None:
        """The offset of each predictor, given those of the mean by label."""
        first = total_offset(parts)
        if not self.predictors:
            return first
        each = [first] * len(self.predictors)
        if self.formula.others:
            own = ({o.label: values[o.label] for o in p.offsets} for p in self.predictors[1:])
            each[1:] = map(total_offset, own)
        if all(one is None for one in each):
            return None
        return np.array(np.broadcast_arrays(*(0.0 if one is None else one for one in each)))

    def _blocks(
        self, values: Mapping[str, Any], response: Value | None, n_rows: int
    ) -> dict[str, list[Block]]:
        ready: dict[str, list[Block]] = {}
        for term in self.terms:
            if term.label in self.excluded:
                ready[term.label] = [zero_block(len(term.names), n_rows)]
            elif isinstance(term, BarTerm):
                # Dates and long whole numbers that name groups must not become floats.
                ready[term.label] = term.blocks([values[n.label] for n in term.inputs], n_rows)
            elif not isinstance(term, ParametricTerm):
                given = [as_value(take(values[node.label], None)) for node in term.inputs]
                if term.varies_in_time and response is not None:
                    given.append(response)
                ready[term.label] = term.blocks(given, n_rows)
        return ready

    def without_excluded(self, design: Design) -> Design:
        """Make zero the excluded terms' columns in a design that has them."""
        for label in set(self.excluded):
            at = self.term_columns[label]
            others = np.delete(np.arange(design.width), at)
            rest = design.select(others)
            moved = ((others[own], block) for own, block in rest.coded)
            zeros = replace(zero_block(len(at), design.n_rows), predictor=design.owners[at[0]])
            coded: list[Any] = [*moved, (at, zeros)]
            coded.sort(key=lambda pair: pair[0][0])
            design = replace(rest, positions=others[rest.positions], coded=tuple(coded))
        return design

    def coded_response(self, value: Value | None) -> Value | None:
        """A response of other rows, on the levels that it had in the fit."""
        if self.response_levels is None or isinstance(value, Matrix):
            return value
        return on_fitted_levels(as_factor(value), self.response_levels, "The response")

    def _strata(self, values: Mapping[str, Any]) -> Factor | None:
        found = cross_strata([values[node.label] for node in self.strata])
        label = " + ".join(node.label for node in self.strata)
        return None if found is None else on_fitted_levels(found, self.strata_levels, label)
