"""Read what the user says of an imputation's models: a column's formula, a survival outcome."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Floats
from gamformula.design.build import ModelFrame, Specification, build
from gamformula.design.environment import Environment, capture
from gamformula.design.evaluate import evaluate
from gamformula.design.frames import Columns
from gamformula.design.operands import missing
from gamformula.errors import GamformulaError, listing, suggestion
from gamformula.fitting.call import LikelihoodMaker, problem_of
from gamformula.formula.expressions import parse_expression
from gamformula.formula.nodes import Name, Node
from gamformula.formula.terms import Formula, called, parse_formula
from gamformula.inference.imputation_draws import MULTINOMIAL, ORDERED, Conditional
from gamformula.likelihoods.base import Likelihood
from gamformula.solvers.problem import Problem
from gamformula.tools.imputation_columns import outcome_columns


@dataclass(frozen=True)
class _Known(LikelihoodMaker):
    """Hands over a likelihood that is already made."""

    made: Likelihood

    def likelihood(self, rows: ModelFrame) -> Likelihood:
        return self.made


@dataclass(frozen=True, eq=False)
class ColumnFormula:
    """The model of one column, with the keys of the columns that it reads."""

    formula: Formula
    environment: Environment
    columns: list[Any]

    def posed(self, conditional: Conditional, frame: pd.DataFrame) -> Problem:
        """As `Conditional.on_columns`, for the frame as it has been completed so far."""
        levels = range(conditional.n_predictors if conditional.method == MULTINOMIAL else 0)
        specification = Specification(
            self.formula,
            self.environment,
            absorbs_constant=conditional.method == ORDERED,
            copies=lambda *_: {str(level): (f"{level}:", "") for level in levels},
        )
        rows = build(specification, frame)
        if len(rows.omitted):
            raise GamformulaError(
                f"its formula has no value in {Columns(frame).rows(rows.omitted)}. Use only "
                "transforms that suit every row."
            )
        problem = problem_of(_Known(conditional.likelihood()), rows)
        if problem.smoothers:
            labels = listing(term.label for term in problem.smoothers)
            raise GamformulaError(f"{labels} has no parameters to draw. Use s() or ns().")
        return problem


def _hazards(node: Node, frame: pd.DataFrame) -> Floats:
    columns = Columns(frame)
    value = evaluate(node, frame, capture((node,), columns.keys, None, True))
    return outcome_columns(value, node.label, columns)


def read_outcome(outcome: object, frame: pd.DataFrame) -> tuple[tuple[str, ...], Floats]:
    """The names of the outcome's columns, and the predictors that stand for them."""
    if outcome is None:
        return (), np.empty((0, len(frame)))
    if not isinstance(outcome, str) or called(node := parse_expression(outcome)) != "Surv":
        raise GamformulaError(
            f'outcome must be text such as "Surv(time, status)", not {outcome!r:.60}. Any other '
            "response needs only to be a column of the data."
        )
    return node.names(), _hazards(node, frame)


def _texts(given: object) -> list[str]:
    if isinstance(given, Mapping) and all(isinstance(text, str) for text in given.values()):
        return [f"{Name(str(key)).label} ~ {text.split('~', 1)[-1]}" for key, text in given.items()]
    texts = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if isinstance(given, Mapping) or not all(isinstance(text, str) for text in texts):
        raise GamformulaError('formulas must be a list of formulas, such as ["bmi ~ age + sex"].')
    return [str(text) for text in texts]


def _column_formula(formula: Formula, frame: pd.DataFrame) -> ColumnFormula:
    """Put the status and the cumulative hazard in the place of each survival time."""
    keys = Columns(frame).keys
    times = {n.label: _hazards(n, frame).T for n in formula.variables if called(n) == "Surv"}
    terms = tuple(
        replace(t, variables=tuple(Name(v.label) if v.label in times else v for v in t.variables))
        for t in formula.terms
    )
    read = [keys[name] for node in formula.nodes for name in node.names() if name in keys]
    environment = capture(formula.nodes, keys, None, True) | Environment(times)
    return ColumnFormula(replace(formula, terms=terms), environment, [*dict.fromkeys(read)])


def read_formulas(
    given: object, frame: pd.DataFrame, imputed: Collection[str]
) -> dict[str, ColumnFormula]:
    """Read `formulas=`, by the name of the column. Only the columns in `imputed` can have one."""
    columns, found = Columns(frame), dict[str, ColumnFormula]()
    for text in () if given is None else _texts(given):
        formula = parse_formula(text, columns.keys)
        name = formula.response.name if isinstance(formula.response, Name) else ""
        if name not in columns.keys or name in found:
            raise GamformulaError(
                f"The left side of {text!r} must be a column of the data that has no other formula."
                f"{'' if name in found else suggestion(name, columns.keys)}"
            )
        if name not in imputed:
            why = "cannot be imputed" if missing(columns[name]).any() else "has no missing values"
            raise GamformulaError(f"{name} {why}, so {text!r} has no use. Leave it out.")
        names = {each for node in formula.variables for each in node.names() if each in columns}
        if name in names:
            raise GamformulaError(f"In {text!r}, {name} cannot predict itself.")
        if gaps := [n for n in sorted(names - {*imputed}) if missing(columns[n]).any()]:
            raise GamformulaError(
                f"{text!r} needs {listing(gaps)}, whose missing values cannot be imputed."
            )
        found[name] = _column_formula(formula, frame)
    return found
