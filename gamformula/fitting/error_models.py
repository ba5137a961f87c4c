"""Reading `correlation=`, `dispersion=` and a matrix of weights, and posing their problem."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.build import ModelFrame
from gamformula.design.correlation import (
    Autoregressive,
    Exchangeable,
    Given,
    Independence,
    Pattern,
    Unstructured,
)
from gamformula.design.extents import positions_of
from gamformula.design.factors import as_factor, crossed, without_unused
from gamformula.design.matrix import Design
from gamformula.design.parametric import learn_parametric
from gamformula.design.smooth_options import is_smooth
from gamformula.design.values import Factor
from gamformula.design.whitening import is_within
from gamformula.errors import GamformulaError, listing
from gamformula.formula.expressions import parse_expression
from gamformula.formula.nodes import Binary, Call, Name, Node
from gamformula.formula.terms import Formula, parse_formula
from gamformula.likelihoods.correlated import Correlated, EstimatingEquations
from gamformula.likelihoods.glm import Glm
from gamformula.solvers.problem import Problem

MOST_VISITS = 30
_FORMS = '"independence(id)", "exchangeable(id)", "ar1(time | id)" or "unstructured(visit | id)"'


@dataclass(frozen=True)
class CorrelationCall:
    """What `correlation=` says. With no `groups`, all the rows are one series."""

    name: str
    time: Node | None
    groups: tuple[Node, ...]

    @classmethod
    def read(cls, given: object) -> "CorrelationCall":
        node = parse_expression(given) if isinstance(given, str) else None
        if isinstance(node, Call) and len(node.args) == 1 and not node.keywords:
            name, inner = node.function, node.args[0]
            is_split = isinstance(inner, Binary) and inner.operator == "|"
            if name in ("independence", "exchangeable") and not is_split:
                return cls(name, None, _crossed_variables(inner))
            if name in ("ar1", "unstructured") and isinstance(inner, Binary) and is_split:
                return cls(name, inner.left, _crossed_variables(inner.right))
            if name == "ar1":
                return cls(name, inner, ())
        raise GamformulaError(f"correlation must be {_FORMS}, not {given!r:.60}.")

    def grouped_by(self, column: str) -> str:
        """The text of the same pattern within other groups."""
        return f"{self.name}({'' if self.time is None else f'{self.time.label} | '}{column})"


def _crossed_variables(node: Node) -> tuple[Node, ...]:
    is_arithmetic = any(part.label[0].isdigit() for part in node.walk())
    if isinstance(node, Binary) and node.operator in (":", "/", "+") and not is_arithmetic:
        return _crossed_variables(node.left) + _crossed_variables(node.right)
    return (node,)


def _spread_formula(given: object) -> Formula:
    if isinstance(given, str):
        formula = parse_formula(given if "~" in given else f"~ {given}")
        is_plain = not any(t.is_random or any(map(is_smooth, t.variables)) for t in formula.terms)
        if is_plain and formula.response is None and not formula.offsets:
            return formula
    raise GamformulaError(
        'dispersion must be a one-sided formula of plain terms, such as "~ factor(visit)", not '
        f"{given!r:.60}."
    )


def error_variables(keywords: Mapping[str, Any]) -> tuple[Node, ...]:
    """The expressions that `correlation=`, `dispersion=` and `id=` read."""
    nodes: list[Node] = []
    if (subjects := keywords.get("id")) is not None:
        if not isinstance(subjects, str):
            raise GamformulaError("id= must be the name of a column. Put the values in the data.")
        try:
            nodes.append(parse_expression(subjects.removeprefix("~")))
        except GamformulaError:
            nodes.append(Name(subjects))
    if keywords.get("correlation") is not None:
        asked = CorrelationCall.read(keywords["correlation"])
        nodes += [*filter(None, [asked.time]), *asked.groups]
    if keywords.get("dispersion") is not None:
        nodes += _spread_formula(keywords["dispersion"]).variables
    return tuple(nodes)


def is_weight_matrix(weights: object) -> bool:
    """Whether `weights=` has a column for each row."""
    shape: tuple[int, ...] = getattr(weights, "shape", ())
    return len(shape) == 2 and shape[0] == shape[1] > 1


def has_errors(keywords: Mapping[str, Any]) -> bool:
    """Whether the keywords say that the rows are correlated."""
    return keywords.get("correlation") is not None or is_weight_matrix(keywords["weights"])


def _given_pattern(weights: Any, rows: Integers, n_rows: int) -> Pattern:
    """A row that is left out takes its row and column of the covariance with it."""
    matrix = np.asarray(weights.toarray() if hasattr(weights, "toarray") else weights, dtype=float)
    if len(matrix) != n_rows:
        raise GamformulaError(
            f"weights= is a matrix of {len(matrix):,} rows, but the data has {n_rows:,}."
        )
    is_symmetric = np.abs(matrix - matrix.T).max() <= 1e-8 * np.abs(matrix).max()
    sizes = np.linalg.eigvalsh(matrix) if is_symmetric else np.zeros(1)
    if not sizes[0] > 1e-14 * sizes[-1]:
        raise GamformulaError(
            "A matrix of weights must be finite, symmetric and positive definite."
        )
    covariance = np.linalg.inv(matrix)[np.ix_(rows, rows)]
    return Given(np.zeros(len(rows), np.intp), np.zeros(len(rows)), (covariance + covariance.T) / 2)


def _pattern(text: str | None, rows: ModelFrame) -> Pattern:
    n_rows = len(rows.rows)
    if text is None:
        return Independence(np.arange(n_rows), np.zeros(n_rows))
    asked = CorrelationCall.read(text)
    factors = [as_factor(rows.others[node.label]) for node in asked.groups]
    groups = Factor(np.zeros(n_rows, np.intp), ("the series",))
    if factors:
        groups = without_unused(factors[0] if len(factors) == 1 else crossed(factors, ":"))
    if asked.name != "independence" and len(groups.levels) == n_rows:
        raise GamformulaError(
            f"In {text}: every group has one row, so there is no correlation to estimate."
        )
    if asked.name != "ar1" and len(groups.levels) < 2:
        raise GamformulaError(
            f"In {text}: there is only one group, and this pattern needs several."
        )
    if asked.time is None:
        kind = Independence if asked.name == "independence" else Exchangeable
        return kind(groups.codes, np.zeros(n_rows))
    time = rows.others[asked.time.label]
    if asked.name == "unstructured":
        visits = without_unused(as_factor(time))
        pattern: Pattern = Unstructured(groups.codes, visits.codes * 1.0, tuple(visits.levels))
    elif isinstance(time, Factor) and time.kind == "text":
        raise GamformulaError(
            f"In {text}: {asked.time.label} is text, which has no order in time. Give "
            "numbers, dates or a Categorical."
        )
    else:
        pattern = Autoregressive.of(groups.codes, 1.0 * positions_of(cast(Any, time)))
    earlier, later = pattern.pairs()
    if len(twice := later[pattern.times[earlier] == pattern.times[later]]):
        names = dict.fromkeys(groups.levels[code] for code in groups.codes[twice])
        raise GamformulaError(
            f"In {text}: {asked.time.label} is repeated within {listing(names)} (rows "
            f"{listing(rows.index[twice])}). Each time may occur once in a group: average those "
            "rows, or name finer groups, as in time | centre:id."
        )
    if isinstance(pattern, Unstructured):
        _check_visits(text, pattern)
    return pattern


def _check_visits(text: str, pattern: Unstructured) -> None:
    if len(pattern.visits) > MOST_VISITS:
        raise GamformulaError(
            f"In {text}: there are {len(pattern.visits):,} visits, and the limit is {MOST_VISITS}. "
            "Number the planned visits, or use ar1()."
        )
    if (count := pattern.groups.max() + 1) < len(pattern.visits):
        raise GamformulaError(
            f"In {text}: {count} groups are too few for the correlations of {len(pattern.visits)} "
            "visits. The visit comes before the bar, and the group after it."
        )
    if len(apart := np.flatnonzero(pattern.pair_sums(np.ones(len(pattern.times))) == 0)):
        raise GamformulaError(
            f"In {text}: no group has both visits of {listing(pattern.labels[j] for j in apart)}, "
            "so their correlation has no estimate. Merge visits, or use ar1()."
        )


def _spread(text: str | None, rows: ModelFrame) -> tuple[Floats, tuple[str, ...]]:
    """The independent columns of the model for the log standard deviation, and their labels."""
    n_rows, kept = len(rows.rows), list[int]()
    formula = _spread_formula(text or "~ 1")
    values = {k: without_unused(v) if isinstance(v, Factor) else v for k, v in rows.others.items()}
    terms = learn_parametric(
        zip(formula.terms, formula.contrasted, strict=True), values, formula.intercept
    )
    blocks = [
        block for t in terms for block in t.blocks([values[n.label] for n in t.inputs], n_rows)
    ]
    columns, names = Design.of_blocks(blocks, n_rows).dense().T, [n for t in terms for n in t.names]
    centred = columns - columns.mean(axis=1, keepdims=True)
    scaled = centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-300)
    for j in range(len(columns)):
        kept += [j] if np.linalg.matrix_rank(scaled[[*kept, j]], 1e-7) > len(kept) else []
    # Dummies stay as they are, so that sigma is that of the first level.
    is_dummy = np.isin(columns, (0, 1)).all(axis=1, keepdims=True)
    return np.where(is_dummy, columns, centred)[kept], tuple(names[j] for j in kept)


def with_errors(
    problem: Problem, rows: ModelFrame, keywords: Mapping[str, Any], n_rows: int, method: str | None
) -> Problem:
    """Give the errors of a problem their correlation and spread.

    The data has `n_rows` rows, and `method` is the kind's `models_errors`.
    """
    estimating = method == "equations"
    glm, text, weights = (
        cast(Glm, problem.likelihood),
        keywords.get("correlation"),
        keywords["weights"],
    )
    if estimating and text is None:
        raise GamformulaError(f"gee needs its groups. Give correlation= as {_FORMS}.")
    if not (glm.conventions.quadratic or estimating):
        raise GamformulaError(
            "Correlated errors need a normal response and the identity link. For another family, "
            "use gf.gee, or a random effect such as (1 | id)."
        )
    if estimating and (problem.bars or glm.extra_names):
        raise GamformulaError(
            "gee describes the groups by correlation= alone, and estimates no theta. Leave out any "
            "bars, or use gf.glmer; give a negative binomial its theta."
        )
    if glm.nobs < len(glm.y):
        raise GamformulaError(
            f"Rows {listing(rows.index[glm.prior == 0])} have no weight, which correlated rows "
            "cannot have. Leave them out with subset=."
        )
    if not is_weight_matrix(weights):
        pattern = _pattern(text, rows)
    elif text is None and not estimating:
        pattern = _given_pattern(weights, rows.rows, n_rows)
    else:
        raise GamformulaError("Give either a matrix of weights or correlation=, not both.")
    _check_bars(problem, pattern)
    spread, labels = _spread(keywords.get("dispersion"), rows)
    likelihood = (EstimatingEquations if estimating else Correlated)(
        *(glm.family, glm.y, glm.weights, glm.trials, glm.least_squares),
        pattern=pattern,
        correlations=np.zeros(len(pattern.labels)),
        spread=spread,
        spread_coef=np.zeros(len(labels)),
        spread_labels=labels,
        held=method is None and text is None,
    )
    return replace(problem, likelihood=likelihood)


def _check_bars(problem: Problem, pattern: Pattern) -> None:
    if problem.bars and problem.kenward_roger:
        raise GamformulaError('With correlation=, only ddf="satterthwaite" is offered.')
    for bar in problem.bars:
        codes = next(block.codes for at, block in problem.design.coded if at[0] == bar.first)
        if not is_within(pattern.groups, codes):
            raise GamformulaError(
                f"The rows that are correlated must lie within the groups of {bar.label}. Name "
                f"those groups in correlation=, as in ar1(time | {bar.grouping})."
            )
        if (
            isinstance(pattern, Exchangeable | Unstructured)
            and is_within(codes, pattern.groups)
            and "(Intercept)" in bar.effects
        ):
            raise GamformulaError(
                f"This correlation already holds the intercepts of {bar.label}, so the two cannot "
                "be told apart. Keep one of them."
            )
