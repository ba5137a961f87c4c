"""The rows that `subset=` chooses."""

import numpy as np

from gamformula.arrays import Flags, Floats
from gamformula.design.evaluate import Evaluator, read_side, side_node
from gamformula.design.functions.operators import counted_from_one
from gamformula.design.values import Factor
from gamformula.errors import GamformulaError
from gamformula.formula.nodes import Call, Member, Name


def written_positions(given: object, evaluator: Evaluator) -> Floats | None:
    """The numbers in text such as "-c(6, 16)"; None for any other kind of subset.

    Numbers that come from Python are never positions, since they may count from 0 or from 1.
    """
    node = side_node(given, evaluator.columns)
    if node is None or any(
        isinstance(part, Name | Member)
        or (isinstance(part, Call) and part.function in evaluator.environment.functions)
        for part in node.walk()
    ):
        return None
    found = np.atleast_1d(evaluator.option(node))
    return found if found.dtype.kind == "f" else None


def read_subset(given: object, evaluator: Evaluator) -> Flags:
    """Flag the chosen rows."""
    n_rows = evaluator.columns.n_rows
    try:
        if (written := written_positions(given, evaluator)) is not None:
            counts = np.bincount(counted_from_one(written, n_rows), minlength=n_rows)
            if counts.max() > 1 or (written % 1).any():
                raise GamformulaError("positions must be whole numbers, each given once.")
            return counts > 0
    except GamformulaError as error:
        raise GamformulaError(f"subset=: {error}") from error.__cause__
    chosen = read_side("subset", given, evaluator)
    if not isinstance(chosen, Factor) or chosen.kind != "logical":
        raise GamformulaError(
            "subset= must be true or false for each row, as in subset='age > 50', or R's "
            "positions written out, as in subset='-c(6, 16)'."
        )
    return chosen.codes > 0
