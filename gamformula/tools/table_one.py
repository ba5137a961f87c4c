"""The table of a study's subjects at baseline."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gamformula.arrays import Flags, Floats
from gamformula.design.blocks import sum_by
from gamformula.design.environment import capture
from gamformula.design.evaluate import Evaluator, evaluate, read_side, side_node
from gamformula.design.factors import as_factor
from gamformula.design.frames import Columns, as_frame
from gamformula.design.values import Dates, Factor
from gamformula.errors import GamformulaError, listing, warn, whole_number
from gamformula.formula.nodes import Name, Node
from gamformula.formula.terms import parse_formula
from gamformula.inference.balance import count_test, rank_test, standardised_difference, welch_test
from gamformula.reports.paper import PaperTable, decimals_for, paper_p_value
from gamformula.tools.readable import Names

MOST_LEVELS = 100
MISSING = "missing"


@dataclass(frozen=True)
class _Cell:
    """A variable's row in one group: its text, and its figures by name."""

    text: str
    figures: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class _Variable:
    """Numbers or, if there are `levels`, their codes. NaN is missing."""

    values: Floats
    weights: Floats
    levels: Sequence[str] = ()
    by_median: bool = False

    def among(self, rows: Flags) -> tuple[Floats, Floats]:
        """The values that are known in some rows, and their weights."""
        rows = rows & ~np.isnan(self.values)
        return self.values[rows], self.weights[rows]

    def counts(self, rows: Flags) -> Floats:
        codes, weights = self.among(rows)
        return sum_by(codes.astype(int), weights, len(self.levels))

    def moments(self, rows: Flags) -> tuple[Floats, Floats]:
        """The mean and the covariance of the number, or of the levels' indicators."""
        if self.levels:
            shares = self.counts(rows) / self.counts(rows).sum()
            return shares, np.diag(shares) - np.outer(shares, shares)
        x, weights = self.among(rows)
        mean = weights @ x / weights.sum()
        variance = weights @ (x - mean) ** 2 / weights.sum() * len(x) / np.float64(len(x) - 1)
        return np.array([mean]), np.array([[variance]])

    def quartiles(self, rows: Flags) -> Floats:
        (x, weights), shares = self.among(rows), np.array([0.5, 0.25, 0.75])
        if not len(x) or not np.ptp(self.weights):
            return np.quantile(x, shares) if len(x) else np.full(3, np.nan)
        reached = weights[order := x.argsort()].cumsum() / weights.sum()
        return x[order][reached.searchsorted(shares - 1e-12)]

    def cells(self, rows: Flags, digits: int | None) -> Iterator[tuple[str, _Cell]]:
        """Describe some rows, with a cell for each level."""
        if self.levels:
            counts = self.counts(rows)
            for level, count, share in zip(self.levels, counts, counts / counts.sum(), strict=True):
                text = f"{_count(count)} ({share:.1%})" if counts.any() else "0"
                yield level, _Cell(text, {"count": count, "percent": 100 * share})
            return
        if digits is None:
            spread = self.moments(np.ones(len(rows), dtype=bool))[1].item() ** 0.5
            digits = decimals_for(spread, 1)
        mean, variance = self.moments(rows)
        figures, form = {"mean": mean.item(), "sd": variance.item() ** 0.5}, "{} ({})"
        if self.by_median:
            figures = dict(zip(("median", "q1", "q3"), self.quartiles(rows), strict=True))
            form = "{} [{}, {}]"
        texts = ("NA" if np.isnan(x) else f"{x:z,.{digits}f}" for x in figures.values())
        yield "median [IQR]" if self.by_median else "mean (SD)", _Cell(form.format(*texts), figures)

    def test(self, groups: Sequence[Flags]) -> tuple[float, str]:
        if self.levels:
            return count_test(np.array([self.counts(rows) for rows in groups]))
        samples = [self.among(rows)[0] for rows in groups]
        if self.by_median:
            return rank_test(samples), "Kruskal and Wallis's test"
        return welch_test(samples), "Welch's test"


def _count(count: float) -> str:
    return f"{count:,.0f}" if float(count).is_integer() else f"{count:,.1f}"


def _read(node: Node, value: Any, names: Names, weights: Floats, by_median: bool) -> _Variable:
    """A number that is only ever 0 or 1 is counted, unless its median is asked for."""
    if isinstance(value, Dates):
        raise GamformulaError(f"{node.label} is a date. Describe the time since it, or its year.")
    if isinstance(value, np.ndarray) and value.ndim == 1:
        known = value[~np.isnan(value)]
        if by_median or not (len(known) and np.isin(known, (0, 1)).all()):
            return _Variable(value.astype(float), weights, (), by_median)
        return _Variable(value.astype(float), weights, [names.level(node, own) for own in "01"])
    if not isinstance(value, Factor) or by_median:
        raise GamformulaError(
            f"{node.label} must be one column of numbers{'' if by_median else ' or of categories'}."
        )
    if len(value.levels) > MOST_LEVELS:
        raise GamformulaError(
            f"{node.label} has {len(value.levels):,} levels, too many for a table. Merge them, or "
            "leave it out."
        )
    levels = [names.level(node, level) for level in value.levels]
    return _Variable(np.where(value.codes < 0, np.nan, value.codes), weights, levels)


def _weights(given: Any, value: Any, n_rows: int) -> Floats:
    if given is None:
        return np.ones(n_rows)
    is_column = isinstance(value, np.ndarray) and value.shape == (n_rows,)
    if not (is_column and (np.isfinite(value) & (value >= 0)).all()):
        raise GamformulaError("weights must give every row a number that is 0 or more.")
    return np.asarray(value, dtype=float)


@np.errstate(all="ignore")
def table_one(
    formula: str,
    data: Any,
    by: str | None = None,
    *,
    medians: str | Sequence[str] | bool = False,
    overall: bool = True,
    smd: bool = True,
    tests: bool = False,
    weights: Any = None,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    env: Mapping[str, Any] | None = None,
    trusted: bool = True,
) -> PaperTable:
    """Describe the subjects of a study, in all and by group.

    Numbers get their mean and standard deviation. Factors, and numbers that are only 0 or 1, get
    counts, with percents of the known values. Missing values are counted on a row of their own.

    Parameters
    ----------
    formula
        One-sided, such as `~ age + factor(stage) + I(bmi > 30)`. `~ .` is every other column.
    by
        The column or expression whose values are the groups.
    medians
        The variables that get their median and quartiles instead, or True for all numbers.
    overall, smd, tests
        Whether to add a column for all subjects, the standardised differences, and p-values.
    weights
        A column, an expression or a vector. Counts are then sums of weights.
    labels
        Names for variables and levels, as in `{"sex": "Sex", "sex=F": "Women"}`.
    digits
        The decimals of means and medians. By default one, and more for a small spread.
    env, trusted
        As in every model.

    Examples
    --------
    >>> table = gf.table_one("~ age + ui", gf.datasets.load("birthwt"), by="smoke").table
    >>> table.loc[("age", "mean (SD)")].tolist()
    ['23.2 (5.3)', '23.4 (5.5)', '22.9 (5.0)', '0.09']
    """
    frame, names = as_frame(data), Names(labels)
    if not isinstance(formula, str) or (read := parse_formula(formula, frame.columns)).response:
        raise GamformulaError('table_one takes a formula with no response, such as "~ age + sex".')
    if crossed := [term.label for term in read.terms if len(term.variables) > 1]:
        raise GamformulaError(
            f"table_one describes one variable at a time, not {listing(crossed)}."
        )
    if by is not None and not isinstance(by, str):
        raise GamformulaError('by must be a column or an expression, such as "arm".')
    if tests and (by is None or weights is not None):
        raise GamformulaError(
            "tests=True needs by=, and no weights=: a weighted test depends on the design. Use the "
            "standardised differences, or fit the variable on the groups and call robust()."
        )
    grouping, weighting = (side_node(side, frame.columns) for side in (by, weights))
    nodes = [term.variables[0] for term in read.terms]
    nodes = [node for node in nodes if node not in (grouping, weighting)]
    environment = capture(filter(None, [*nodes, grouping, weighting]), frame.columns, env, trusted)
    evaluator = Evaluator(Columns(frame), environment)
    given = None if weights is None else read_side("weights", weights, evaluator)
    prior, notes = _weights(weights, given, len(frame)), []
    values = {node: evaluate(node, frame, environment) for node in nodes}
    groups, known = dict[str, Flags](), prior > 0
    if grouping is not None:
        factor = as_factor(evaluate(grouping, frame, environment))
        codes = _read(grouping, factor, names, prior, False)
        if lost := np.count_nonzero(known & (factor.codes < 0)):
            notes.append(f"Left out, because {grouping.label} is missing: {lost:,} of the rows.")
            warn(notes[0])
        known &= factor.codes >= 0
        name = names.variable(grouping)
        for j in np.unique(factor.codes[known]).tolist():
            level = codes.levels[j]
            is_bare = level in ("yes", "no") or (level in factor.levels and level[:1].isdigit())
            title = f"{name} = {level}" if is_bare else level
            groups[title] = known & (factor.codes == j)
    by_median = _with_medians(medians, values)
    variables = {n: _read(n, v, names, prior, n in by_median) for n, v in values.items()}
    columns = {"Overall": known} if overall or not groups else {}
    compared = [name for name, wanted in (("SMD", smd), ("p", tests)) if wanted and len(groups) > 1]
    digits = None if digits is None else whole_number("digits", digits, least=0)
    if weights is not None:
        notes.append("Counts and summaries are weighted.")
    named = [(names.variable(node), own) for node, own in variables.items()]
    names.warn_of_unused()
    return _laid_out(
        named, [*columns.items(), *groups.items()], groups, prior, compared, digits, notes
    )


def _with_medians(medians: Any, values: Mapping[Node, Any]) -> set[Node]:
    if isinstance(medians, bool):
        numbers = {node for node, value in values.items() if isinstance(value, np.ndarray)}
        return {n for n in numbers if medians and len(set(values[n][values[n] > 0]) - {1})}
    by_text = {n.name if isinstance(n, Name) else n.label.replace(" ", ""): n for n in values}
    wanted = [medians] if isinstance(medians, str) else [*map(str, medians)]
    wanted = [name if name in by_text else name.replace(" ", "") for name in wanted]
    if unknown := [name for name in wanted if name not in by_text]:
        raise GamformulaError(f"medians= names {listing(unknown)}, which is not in the formula.")
    return {by_text[name] for name in wanted}


def _laid_out(
    variables: Sequence[tuple[str, _Variable]],
    columns: Sequence[tuple[str, Flags]],
    groups: Mapping[str, Flags],
    prior: Floats,
    compared: Sequence[str],
    digits: int | None,
    notes: list[str],
) -> PaperTable:
    rows: dict[tuple[int, str, str], list[str]] = {}
    numbers: list[tuple[Any, ...]] = []

    def put(key: tuple[int, str, str], group: str, cell: _Cell) -> None:
        rows.setdefault(key, []).append(cell.text)
        numbers.extend((*key[1:], group, *figure) for figure in cell.figures.items())

    for group, own in columns:
        put((-1, "N", ""), group, _Cell(_count(prior[own].sum()), {"count": prior[own].sum()}))
    tested: dict[str, list[str]] = {}
    for j, (name, variable) in enumerate(variables):
        first, gaps = (
            len(rows),
            [prior[own & np.isnan(variable.values)].sum() for _, own in columns],
        )
        for (group, own), gap in zip(columns, gaps, strict=True):
            for level, cell in variable.cells(own, digits):
                put((j, name, level), group, cell)
            if any(gaps):
                put((j, name, f"({MISSING})"), group, _Cell(_count(gap), {"count": gap}))
        top = list(rows)[first]
        if "SMD" in compared:
            size = standardised_difference(
                *zip(*map(variable.moments, groups.values()), strict=True)
            )
            put(top, "", _Cell("" if np.isnan(size) else f"{size:.2f}", {"smd": size}))
        if "p" in compared:
            p_value, test = variable.test(list(groups.values()))
            put(top, "", _Cell(paper_p_value(p_value), {"p_value": p_value}))
            tested.setdefault(test, []).append(name)
    if any(variable.levels for _, variable in variables):
        notes.append("Percents are of the known values.")
    if "SMD" in compared:
        over = ", averaged over all pairs of groups" if len(groups) > 2 else ""
        notes.append(f"SMD: the absolute standardised mean difference{over}.")
    notes += [f"{test}: {', '.join(own)}." for test, own in tested.items() if test]
    headers = [*(group for group, _ in columns), *compared]
    cells = [own + [""] * (len(headers) - len(own)) for own in rows.values()]
    frame = pd.DataFrame(numbers, columns=["variable", "level", "group", "statistic", "value"])
    return PaperTable.of([key[1:] for key in rows], cells, headers, notes, frame)
