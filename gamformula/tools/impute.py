"""Multiple imputation by chained equations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Integers
from gamformula.design.conversion import without_views
from gamformula.design.extents import positions_of
from gamformula.design.frames import Columns, as_frame
from gamformula.errors import GamformulaError, listing, warn, whole_number
from gamformula.fitting.imputations import Imputations, Provenance
from gamformula.inference.imputation_draws import MATCHING, Conditional
from gamformula.inference.repetition import Seed, entropy, repeat, stream
from gamformula.reports.table import Table
from gamformula.tools.imputation_columns import Variable, collinear, read_variable
from gamformula.tools.imputation_formulas import ColumnFormula, read_formulas, read_outcome

ITERATIONS = 10


@dataclass(frozen=True, eq=False)
class _Equation:
    """One incomplete column: its regression, and its `places` in the table of predictors.

    `shown` are its values in their own units.
    """

    variable: Variable
    conditional: Conditional
    places: Integers
    shown: Floats
    formula: ColumnFormula | None


class _Drawn(NamedTuple):
    """What one chain ends with.

    By column, `donors` are the rows whose values fill its gaps. `trace` has the mean and standard
    deviation of those values: shape (columns, iterations, 2).
    """

    donors: dict[str, Integers]
    trace: Floats
    unconverged: set[str]


def _completed(
    frame: pd.DataFrame, donors: Mapping[str, tuple[Integers, Integers]]
) -> pd.DataFrame:
    """Copy the values of some rows into others. That keeps every type of column as it is."""
    frame, names = frame.copy(deep=False), list(map(str, frame.columns))
    for name, (gaps, sources) in donors.items():
        if name in names:
            rows, at = np.arange(len(frame)), names.index(name)
            rows[gaps] = sources
            filled: Any = frame.iloc[:, at].take(rows).set_axis(frame.index)
            frame.isetitem(at, filled)
    return frame


@dataclass(frozen=True, eq=False)
class _Chain:
    """Makes one imputation. `predictors` has shape (k, rows), and is constant in its first line."""

    frame: pd.DataFrame
    equations: Sequence[_Equation]
    predictors: Floats
    iterations: int
    seed: int

    def __call__(self, number: int) -> _Drawn:
        rng, table = stream(self.seed, number), self.predictors.copy()
        found = _Drawn({}, np.empty((len(self.equations), self.iterations, 2)), set())
        starts: dict[str, Floats] = {}

        def fill(equation: _Equation, chosen: Integers) -> Floats:
            variable, own = equation.variable, equation.conditional
            found.donors[variable.name] = donors = own.observed[chosen]
            if len(equation.places):
                table[equation.places[:, None], own.missing] = variable.coded(variable.x[donors])
            return equation.shown[donors]

        for equation in self.equations:
            own = equation.conditional
            fill(equation, rng.integers(len(own.observed), size=len(own.missing)))
        for iteration in range(self.iterations):
            for k, equation in enumerate(self.equations):
                name, own, formula = equation.variable.name, equation.conditional, equation.formula
                try:
                    if formula is None:
                        problem = own.on_columns(np.delete(table, equation.places, axis=0))
                    else:
                        problem = formula.posed(own, self.completed(found.donors, formula.columns))
                    chosen, solution = own.draw(problem, rng, starts.get(name))
                except GamformulaError as error:
                    raise GamformulaError(f"Cannot impute {name}: {error}") from None
                if not solution.converged:
                    found.unconverged.add(name)
                elif formula is None and own.method != MATCHING:
                    starts[name] = solution.params
                values = fill(equation, chosen)
                found.trace[k, iteration] = values.mean(), values.std(ddof=int(len(values) > 1))
        return found

    def completed(self, donors: Mapping[str, Integers], keys: Any = slice(None)) -> pd.DataFrame:
        """The frame, or some of its columns, with the gaps filled from these rows."""
        gaps = {each.variable.name: each.conditional.missing for each in self.equations}
        return _completed(self.frame.loc[:, keys], {n: (gaps[n], donors[n]) for n in gaps})


def _screened(columns: Columns, names: Sequence[str]) -> tuple[list[Variable], list[str]]:
    """The columns that can take part, and what must be said of the others."""
    found = {name: read_variable(name, columns) for name in names}
    reasons = [f"{name} {why}" for name, why in found.items() if why and isinstance(why, str)]
    notes = []
    if reasons:
        notes.append(
            "These columns are not imputed, and predict only where a formula names them: "
            f"{'; '.join(reasons)}. Drop them from the data, or convert them."
        )
    return [each for each in found.values() if isinstance(each, Variable)], notes


def _equation(
    variable: Variable, places: Integers, columns: Columns, formula: ColumnFormula | None
) -> _Equation:
    observed, gaps = np.flatnonzero(~variable.gaps), np.flatnonzero(variable.gaps)
    conditional = Conditional(variable.method, variable.x[observed], observed, gaps)
    return _Equation(variable, conditional, places, positions_of(columns[variable.name]), formula)


def _chains(names: Sequence[str], drawn: Sequence[_Drawn]) -> Table:
    traces = np.stack([each.trace for each in drawn], axis=1)
    steps = [names, range(len(drawn)), range(1, traces.shape[2] + 1)]
    index = pd.MultiIndex.from_product(steps, names=["column", "imputation", "iteration"])
    return Table(pd.DataFrame(traces.reshape(-1, 2), index, ["mean", "sd"]).reset_index())


@np.errstate(all="ignore")
def impute(
    data: Any,
    m: int = 20,
    *,
    seed: Seed = None,
    outcome: str | None = None,
    formulas: str | Sequence[str] | Mapping[str, str] | None = None,
    iterations: int | None = None,
    n_jobs: int | None = None,
) -> Imputations:
    """Fill in the missing values of a frame `m` times, by chained equations.

    Each incomplete column is regressed in turn on all the others, with parameters drawn from their
    distribution. A number is copied from one of the five rows with the nearest predicted means; a
    factor is drawn from a logistic, ordered or multinomial model. Keep the response in the data.

    Parameters
    ----------
    data
        A table. Identifiers, free text and empty columns are left as they are, with a warning.
    m
        The number of completed frames.
    seed, n_jobs
        As for `Fit.bootstrap`.
    outcome
        A survival time such as "Surv(time, status)". Its status and cumulative hazard then stand
        for its columns as predictors.
    formulas
        Other models for some columns, such as ["bmi ~ s(age) + sex + Surv(time, status)"], or a
        dict of right sides by column. They may have smooths and random effects.
    iterations
        How often each chain visits each column. By default 10, or once if only one is incomplete.

    Returns
    -------
    Imputations
        The frames, with the data's index, types and observed values. Any fitting function takes
        them as its data.

    Examples
    --------
    >>> imputed = gf.impute(gf.datasets.load("airquality"), m=5, seed=1)
    >>> gf.lm("Ozone ~ Wind + Solar.R", imputed).nobs
    153
    """
    m, frame = whole_number("m", m), without_views(as_frame(data))
    columns = Columns(frame)
    if len(columns.keys) < frame.shape[1]:
        names = pd.Index(map(str, frame.columns))
        twice = listing(names[names.duplicated()].unique())
        raise GamformulaError(f"The data has several columns called {twice}. Rename them.")
    if not len(frame):
        raise GamformulaError("The data has no rows.")
    timing, hazards = read_outcome(outcome, frame)
    variables, notes = _screened(columns, [name for name in columns.keys if name not in timing])
    incomplete = [variable for variable in variables if variable.gaps.any()]
    own = read_formulas(formulas, frame, [variable.name for variable in incomplete])
    dependent = collinear(variables) if len(own) < len(incomplete) else {}
    if dependent:
        pairs = "; ".join(f"{name} with {listing(by)}" for name, by in dependent.items())
        notes.append(
            f"These columns are collinear, so the first of each predicts no others: {pairs}. If it "
            "is derived from them, drop it, and compute it in the model's formula."
        )

    blocks, equations = [np.ones((1, len(frame))), hazards], []
    for variable in variables:
        first, is_used = sum(map(len, blocks)), variable.name not in dependent
        blocks += [variable.coded(variable.x)] if is_used else []
        if variable in incomplete:
            places = np.arange(first, sum(map(len, blocks)))
            equations.append(_equation(variable, places, columns, own.get(variable.name)))
    if iterations is None:
        iterations = ITERATIONS if len(equations) > 1 else 1
    steps = whole_number("iterations", iterations)
    chain = _Chain(frame, equations, np.vstack(blocks), steps, entropy(seed))
    drawn = repeat(chain, m, n_jobs, "Imputation")

    if stuck := sorted(set().union(*(each.unconverged for each in drawn))):
        notes.append(
            f"The regression of {listing(stuck)} did not always converge, so its imputed values "
            "are doubtful. Give it a simpler model in formulas=."
        )
    for note in notes:
        warn(note)
    gaps = {variable.name: variable.gaps for variable in incomplete}
    methods = {variable.name: variable.method for variable in incomplete}
    made = Provenance(gaps, methods, _chains(list(gaps), drawn), tuple(notes))
    return Imputations([chain.completed(each.donors) for each in drawn], _provenance=made)
