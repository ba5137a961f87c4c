"""Reading the arguments that say which rows belong together."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Integers
from gamformula.design.environment import Environment
from gamformula.design.evaluate import side_node, side_value
from gamformula.design.factors import as_factor
from gamformula.design.keys import keys_of
from gamformula.design.misreadings import SURE_MARKS
from gamformula.design.values import Factor
from gamformula.errors import GamformulaError, listing, suggestion, warn
from gamformula.formula.nodes import Binary, Call, Name, Node
from gamformula.formula.terms import parse_formula
from gamformula.inference.cluster_sums import Labels
from gamformula.inference.multiway import crossed


def as_formula(given: Any, columns: Any, n_rows: int) -> Any:
    """Write a list of column names or expressions as a formula. Leave anything else alone."""
    if not isinstance(given, list | tuple) or not 0 < len(given) != n_rows:
        return given
    if not all(isinstance(each, str) for each in given):
        return given
    terms = (Name(each).label if each in columns else _term(each) for each in given)
    return f"~ {' + '.join(terms)}"


def _term(text: str) -> str:
    node = side_node(text, ())
    is_arithmetic = isinstance(node, Binary) and node.operator != ":" and "~" not in text
    return f"I({text})" if is_arithmetic else text.strip().removeprefix("~")


def _is_sum_of_names(node: Node | None) -> bool:
    if not isinstance(node, Binary) or node.operator != "+":
        return False
    return all(isinstance(side, Name) or _is_sum_of_names(side) for side in (node.left, node.right))


def _ways(argument: str, given: Any, frame: pd.DataFrame) -> list[list[Any]]:
    """The groupings that an argument holds, each as the variables to cross."""
    if isinstance(given, pd.DataFrame):
        return [[column] for _, column in given.items()]
    if isinstance(given, list | tuple) and any(map(pd.api.types.is_list_like, given)):
        return [way for each in given for way in _ways(argument, each, frame)]
    given = as_formula(given, frame.columns, len(frame))
    if not isinstance(given, str) or given in map(str, frame.columns):
        return [[given]]
    node = side_node(given, ())
    if given.lstrip().startswith("~") or (isinstance(node, Binary) and node.operator == ":"):
        # Arithmetic such as 100 * centre + id is no formula, and makes one grouping.
        with suppress(GamformulaError):
            formula = parse_formula(f"~ {given.strip().removeprefix('~')}")
            if formula.terms and not formula.removed:
                return [[f"~{each.label}" for each in term.variables] for term in formula.terms]
    elif _is_sum_of_names(node):
        warn(
            f'{argument}="{given}" groups rows by the sum of those columns. '
            f'To group by each, write "~ {given}".'
        )
    return [[given]]


def variables_of(
    argument: str, given: Any, frame: pd.DataFrame, environment: Environment
) -> list[Any]:
    """The values, in every row, of all the variables in an argument."""
    ways = _ways(argument, given, frame)
    return [side_value(argument, each, frame, environment) for way in ways for each in way]


def read_groupings(
    argument: str, given: Any, frame: pd.DataFrame, environment: Environment, rows: Integers
) -> list[Integers]:
    """Give codes from 0 up, for the rows at these positions, of each grouping in an argument.

    In a formula or a list, each term is a grouping, and `a:b` crosses two variables.
    """

    def codes(variable: Any) -> Integers:
        return _factor(argument, variable, environment, frame, rows).codes

    return [crossed([*map(codes, way)]) for way in _ways(argument, given, frame)]


def _factor(
    argument: str, variable: Any, environment: Environment, frame: pd.DataFrame, rows: Integers
) -> Factor:
    value = side_value(argument, variable, frame, environment)
    if isinstance(value, np.ndarray) and value.dtype == bool:
        value = value.astype(float)
    factor = as_factor(value)
    found = factor.codes[rows]
    if factor.kind == "text" and (marks := SURE_MARKS.intersection(factor.levels)):
        warn(f"{argument}= takes {listing(map(repr, marks))} for a group, and not as missing.")
    if (found < 0).any():
        labels = frame.index[rows[found < 0]]
        raise GamformulaError(f"{argument}= is missing in rows {listing(labels)}.")
    return replace(factor, codes=found)


def column_in(argument: str, given: Any, meta: pd.DataFrame) -> Any:
    """The column of a Dask frame that an argument names."""
    keys = {str(key): key for key in meta.columns}
    node = side_node(given, keys) if isinstance(given, str) else None
    if isinstance(node, Call) and node.function == "factor" and len(node.children) == 1:
        node = node.children[0]
    if isinstance(node, Name) and node.name in keys:
        return keys[node.name]
    if isinstance(node, Name):
        raise GamformulaError(
            f"{argument}= names {node.name}, which is not a column of the Dask frame."
            f"{suggestion(node.name, keys)}"
        )
    what = "its values" if node is None else node.label
    raise GamformulaError(
        f"With a Dask frame, {argument}= must name columns. Make {what} a column."
    )


def read_labels(argument: str, given: Any, meta: pd.DataFrame) -> list[Labels]:
    """As `read_groupings`, for a Dask frame that has the columns of `meta`."""

    def labels(variable: Any) -> Labels:
        key = column_in(argument, variable, meta)
        read = partial(_factor, argument, str(key), Environment())
        return Labels((key,), (lambda frame, rows: keys_of(read(frame, rows)),))

    return [sum(map(labels, way), Labels()) for way in _ways(argument, given, meta)]
