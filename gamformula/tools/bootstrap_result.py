"""The bootstrap of a fit, and the intervals that it gives."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from gamformula.arrays import Floats
from gamformula.errors import GamformulaError, fraction, listing, one_of, suggestion, warn
from gamformula.inference.bootstrap_limits import (
    acceleration,
    bca_tails,
    is_extreme,
    quantiles,
    tails,
)
from gamformula.inference.repetition import repeat, stream
from gamformula.inference.resamples import Draw, Resample, Units
from gamformula.inference.tails import cutoff, limit_labels
from gamformula.lazy import cached_property
from gamformula.plots.inference import bootstrap_distributions
from gamformula.reports.frame import Frame
from gamformula.reports.printable import Printable
from gamformula.reports.summary import Report
from gamformula.reports.table import Table
from gamformula.tools.bootstrap_statistics import Measured, OfParameters, Statistic
from gamformula.tools.correlated_errors import need_likelihood

T = TypeVar("T")

METHODS = {
    "normal": "Standard-error",
    "basic": "Basic",
    "percentile": "Percentile",
    "studentized": "Studentised",
    "bca": "BCa",
    "likelihood": "Calibrated-likelihood",
}
# The jackknife of a statistic with no gradient leaves out, in turn, at most this many groups.
JACKKNIFE_GROUPS = 200
MOST_PANELS = 12
BRIEF_ROWS = 20


@dataclass(frozen=True, eq=False)
class Plan:
    """A bootstrap's resamples. They are drawn again from the seed whenever they are needed."""

    draw: Draw
    units: Units
    count: int
    seed: int
    n_jobs: int | None

    def each(self, measure: Callable[[Resample], T], label: str) -> list[T | str]:
        """Measure every resample. One that fails gives the reason."""
        job = partial(_attempt, measure, partial(_numbered, self.draw, self.seed))
        return repeat(job, self.count, self.n_jobs, label)

    def jackknife(self, measure: Callable[[Resample], T]) -> list[T | str]:
        """Measure the data without each unit, or without each of some groups of units."""
        count = min(len(self.units), JACKKNIFE_GROUPS)
        groups = stream(self.seed, self.count).permutation(len(self.units)) % count
        job = partial(_attempt, measure, partial(_without, self.units, groups))
        return repeat(job, count, self.n_jobs, "Jackknife")


def _numbered(draw: Draw, seed: int, number: int) -> Resample:
    return draw(stream(seed, number))


def _without(units: Units, groups: Any, number: int) -> Resample:
    if units.counts is not None and groups.max() == len(groups) - 1:
        return units.recounted(units.counts - (np.arange(len(groups)) == number))
    return units.gather(np.flatnonzero(groups != number))


def _attempt(
    measure: Callable[[Resample], T], resamples: Callable[[int], Resample], number: int
) -> T | str:
    resample = resamples(number)
    try:
        return measure(resample)
    except GamformulaError as error:
        return str(error)


def _stacked(results: Sequence[Any], width: int) -> Floats:
    """A row for each resample; NaN where it failed."""
    rows = [np.full(width, np.nan) if isinstance(each, str) else each for each in results]
    return np.array(rows).reshape(len(rows), width)


def _values(results: Sequence[Measured | str], width: int) -> Floats:
    return _stacked([each if isinstance(each, str) else each.values for each in results], width)


class Bootstrap(Printable):
    """The replicates of a statistic, as `Fit.bootstrap` gives them.

    Attributes
    ----------
    failed
        The number of resamples with no finite estimate. If the fit failed, the row of
        `replicates` is NaN. If some coefficients ran to infinity, the others keep their values.
    """

    def __init__(self, statistic: Statistic, plan: Plan, heading: str, notes: list[str]) -> None:
        self._statistic, self._plan, self._heading = statistic, plan, heading
        with np.errstate(all="ignore"):
            self._labels, self._estimate = statistic.estimate.index, statistic.estimate.to_numpy()
        results = plan.each(statistic, "Bootstrap")
        self._replicates = _values(results, len(self._labels))
        reasons = Counter(each for each in results if isinstance(each, str))
        if reasons.total() == plan.count:
            raise GamformulaError(f"Every resample failed. {reasons.most_common(1)[0][0]}")
        infinite = sum(not each.exists for each in results if not isinstance(each, str))
        self.failed = reasons.total() + infinite
        self._notes = notes + self._failures(reasons, infinite)
        for note in self._notes:
            warn(note)

    def _failures(self, reasons: Counter[str], infinite: int) -> list[str]:
        of, notes = f"of {self._plan.count:,} resamples", []
        if reasons:
            notes.append(
                f"{reasons.total():,} {of} failed, and their replicates are NaN. The commonest "
                f"reason: {reasons.most_common(1)[0][0]}"
            )
        if infinite:
            ran = self._labels[np.flatnonzero(np.isinf(self._replicates).any(axis=0))]
            notes.append(
                f"In {infinite:,} {of} the estimate does not exist, and they count as failed."
            )
            if len(ran):
                notes[-1] += (
                    f" There, {listing(ran)} may be infinite: quantiles count those replicates, "
                    "but standard errors leave them out and are too small."
                )
        blank = np.isnan(self._replicates).sum(axis=0) - reasons.total()
        blank[np.isnan(self._estimate)] = 0
        if blank.any():
            notes.append(
                f"{listing(self._labels[blank > 0])} could not be estimated in up to "
                f"{blank.max():,} {of}, as when a level is not drawn. Those values are NaN; the "
                "rest of each replicate is kept."
            )
        return notes

    @property
    def estimate(self) -> pd.Series:
        """The statistic in the data."""
        return pd.Series(self._estimate, self._labels, copy=True)

    @property
    def replicates(self) -> pd.DataFrame:
        """A row for each resample, and a column for each element of the statistic."""
        return Frame(self._replicates, columns=self._labels, copy=True)

    @property
    def _finite(self) -> pd.DataFrame:
        return self.replicates.where(np.isfinite(self._replicates))

    @property
    def se(self) -> pd.Series:
        """The standard deviation of the finite replicates."""
        return self._finite.std()

    @property
    def bias(self) -> pd.Series:
        """The mean of the finite replicates, less the estimate."""
        return self._finite.mean() - self._estimate

    def _columns(self, parm: Any) -> list[int]:
        labels = self._labels.tolist()
        if parm is None:
            return list(range(len(labels)))
        columns = []
        for name in [parm] if np.ndim(parm) == 0 else parm:
            if name in labels:
                columns.append(labels.index(name))
            elif isinstance(name, int | np.integer) and -len(labels) <= name < len(labels):
                columns.append(int(name) % len(labels))
            else:
                hint = f' Did you mean method="{name}"?' if str(name) in METHODS else ""
                raise GamformulaError(
                    f"The bootstrap has no statistic {name!r}.{hint or suggestion(name, labels)} "
                    f"It has {listing(labels, 12)}."
                )
        return columns

    def _smooth(self, needs: str) -> OfParameters:
        if not isinstance(self._statistic, OfParameters):
            raise GamformulaError(
                f"This interval needs {needs} in each resample, which only a coefficient or an "
                'expression in the coefficients has. Use method="bca" or "percentile".'
            )
        return self._statistic

    @cached_property
    def _pivots(self) -> Floats:
        """The replicates of the t statistic."""
        errors = self._plan.each(self._smooth("a standard error").errors, "Standard errors")
        gaps = self._replicates - self._estimate
        return np.where(np.isinf(gaps), gaps, gaps / _stacked(errors, len(self._labels)))

    @cached_property
    def _accelerations(self) -> list[float]:
        statistic, units = self._statistic, self._plan.units
        if isinstance(statistic, OfParameters):
            influence = statistic.influence(units)
        else:
            influence = -_values(self._plan.jackknife(statistic), len(self._labels))
        counts = units.counts if len(influence) == len(units) else None
        return [acceleration(column, counts) for column in influence.T]

    def _limits(self, method: str, columns: list[int], level: float) -> tuple[Floats, list[int]]:
        """The limits, and the columns for which there are too few replicates."""
        estimate = self._estimate[columns, None]
        if method == "normal":
            errors = self.se.to_numpy()[columns, None]
            return estimate + errors * cutoff(level) * np.array([-1, 1]), []
        chances = [tails(level)] * len(columns)
        values = (self._pivots if method == "studentized" else self._replicates).T[columns]
        if method == "bca":
            chances = [
                bca_tails(self._replicates[:, j], self._estimate[j], self._accelerations[j], level)
                for j in columns
            ]
        elif method == "likelihood":
            need_likelihood(self._smooth("a profile").model, 'method="likelihood"')
            rises = partial(self._smooth("a profile").rises, columns)
            values = _stacked(self._plan.each(rises, "Profiles"), len(columns)).T
            chances = [np.array([level])] * len(columns)
        found = np.array([quantiles(*pair) for pair in zip(values, chances, strict=True)])
        if method == "basic":
            found = 2 * estimate - found[:, ::-1]
        elif method == "studentized":
            errors = self._smooth("a standard error").errors(None)[columns, None]
            found = estimate - errors * found[:, ::-1]
        elif method == "likelihood":
            limits, none = self._smooth("a profile").limits, np.full(2, np.nan)
            pairs = zip(columns, found[:, 0], strict=True)
            found = np.array([limits(j, rise) if rise >= 0 else none for j, rise in pairs])
        return found, [
            j for j, *pair in zip(columns, values, chances, strict=True) if is_extreme(*pair)
        ]

    def confint(self, parm: Any = None, level: float = 0.95, method: str = "percentile") -> Table:
        """Give bootstrap confidence intervals.

        Parameters
        ----------
        parm
            Labels or positions of the statistics. By default, all.
        method
            "normal" is the estimate and its bootstrap standard error. "basic", "percentile",
            "studentized" and "bca" are those of R's `boot.ci`. "likelihood" cuts the profile
            likelihood where the resamples say; it refits each of them for every statistic.

        Examples
        --------
        >>> import gamformula as gf
        >>> fit = gf.glm("Days ~ Eth", gf.datasets.load("quine"), family="poisson")
        >>> fit.bootstrap(499, seed=1).confint("EthN", method="bca").round(1).to_numpy().tolist()
        [[-0.9, -0.2]]
        """
        level, columns = fraction("level", level), self._columns(parm)
        if isinstance(method, str):
            method = method.lower().replace("studentised", "studentized")
        method = one_of("method", method, METHODS)
        with np.errstate(all="ignore"):
            limits, short = self._limits(method, columns, level) if columns else (np.empty(0), [])
        limits, labels = limits.reshape(-1, 2), self._labels[columns]
        if short:
            warn(
                f"There are too few replicates for the {100 * level:g}% limits of "
                f"{listing(self._labels[short])}, so the most extreme ones stand in. Raise n."
            )
        if (lost := np.isnan(limits).any(axis=1) & ~np.isnan(self._estimate[columns])).any():
            warn(f"A limit of {listing(labels[lost])} could not be found. Try another method.")
        heading = f"{METHODS[method]} intervals, from {self._plan.count:,} resamples"
        return Table(limits, heading, index=labels, columns=limit_labels(level))

    def plot(self, parm: Any = None, level: float = 0.95, ax: Any = None) -> Any:
        """Draw a histogram of each statistic, with its estimate and its percentile limits.

        Examples
        --------
        >>> import gamformula as gf
        >>> fit = gf.lm("mpg ~ wt", gf.datasets.load("mtcars"))
        >>> fit.bootstrap(99, seed=1).plot("wt").get_ylabel()
        'Resamples'
        """
        columns = [j for j in self._columns(parm) if not np.isnan(self._estimate[j])]
        if parm is None and len(columns) > MOST_PANELS:
            raise GamformulaError(
                f"There are {len(columns):,} statistics. Choose some, as in "
                f"plot({self._labels[:2].tolist()})."
            )
        limits = self.confint(self._labels[columns], level).to_numpy()
        shown = self.replicates.iloc[:, columns]
        return bootstrap_distributions(shown, self._estimate[columns], limits=limits, ax=ax)

    def _printed(self) -> Report:
        figures = {"estimate": self._estimate, "bias": self.bias.array, "se": self.se.array}
        table = Table(figures, index=self._labels).iloc[:BRIEF_ROWS]
        more = (
            f"({len(self._labels) - len(table):,} more)" if len(self._labels) > len(table) else ""
        )
        return Report([self._heading, table, more, *(f"Warning: {note}" for note in self._notes)])
