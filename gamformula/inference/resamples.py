"""Draw data sets like the one that was fitted: by its units, its model or its residuals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.errors import GamformulaError
from gamformula.inference.group_sandwich import group_codes
from gamformula.inference.influence import leverage
from gamformula.inference.multiway import crossed
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import Likelihood, Point
from gamformula.likelihoods.distributional import Distributional
from gamformula.likelihoods.glm import Glm
from gamformula.likelihoods.multinomial import Multinomial
from gamformula.solvers.problem import Problem
from gamformula.solvers.solution import Solution

# The weight of a row that only keeps its response level in a resample.
GHOST = 1e-4
# Strata with fewer rows than this, on average, are matched sets in all but name.
SMALL_STRATUM = 10


def need_rows(solution: Solution, tool: str) -> None:
    """Refuse a fit whose rows are kept elsewhere, in partitions."""
    if not solution.posed.in_memory:
        raise GamformulaError(f"{tool} needs the rows in memory. Fit a pandas DataFrame.")


def frequencies(likelihood: Likelihood) -> Floats | None:
    """The weights, where they count subjects: that is, where `nobs` is their sum."""
    weights = likelihood.weights
    if weights is None or not likelihood.conventions.weights_count_subjects:
        return None
    whole = (weights == np.rint(weights)).all()
    return weights if whole and weights.max() > 1 else None


def missed_levels(likelihood: Likelihood) -> Integers:
    """The inner levels of an ordered response that no row has."""
    if (codes := likelihood.response().get("level")) is None:
        return np.empty(0, dtype=np.intp)
    counts = np.bincount(codes.astype(np.intp), likelihood.weights, len(likelihood.extra_names) + 1)
    return np.flatnonzero(counts[1:-1] == 0) + 1


def matched_sets(likelihood: Likelihood) -> Integers | None:
    """The codes of the sets, where each unit is also a stratum and so cannot be split."""
    units = likelihood.units()
    return units if units is likelihood.centring_groups() else None


def small_strata(likelihood: Likelihood) -> Integers | None:
    """The codes of a Cox model's strata, if they are so small that their rows are not units."""
    if not likelihood.shares_risk_sets or (strata := likelihood.centring_groups()) is None:
        return None
    count = int(np.count_nonzero(np.bincount(strata)))
    return strata if len(strata) < count * min(count, SMALL_STRATUM) else None


def _owners(inner: Integers, outer: Integers) -> Integers | None:
    """The outer group in which each inner one lies; None if one lies in several."""
    owners = np.zeros(inner.max() + 1, dtype=np.intp)
    owners[inner] = outer
    return owners if (owners[inner] == outer).all() else None


@dataclass(frozen=True, eq=False)
class Resample:
    """A drawn data set.

    Attributes
    ----------
    rows
        Which of the fitted rows it has, with repeats; None for each of them once.
    units
        Codes of its independent units, a unit drawn twice counting as two; None for single rows.
    likelihood
        That of its rows, where they have a new response or new weights.
    has_own_strata
        Whether each stratum lies within a unit, so that one drawn twice is two strata.
    copies
        By the label of a random effect, the number of groups that each coefficient stands for.
        Copies of a group have equal effects, so they share one, which is penalised once for each.
    drawn_from
        The units, where they are groups of rows.
    """

    rows: Integers | None
    units: Integers | None = None
    likelihood: Likelihood | None = None
    has_own_strata: bool = False
    copies: Mapping[str, Integers] = field(default_factory=dict)
    drawn_from: "Units | None" = None

    def split(self, codes: Integers) -> Integers:
        """Carry codes of the fitted rows over, so that no two drawn units share one."""
        if self.rows is None:
            return codes
        if self.units is None:
            return codes[self.rows]
        return crossed([self.units, codes[self.rows]])

    def strata(self, codes: Integers) -> Integers:
        """Carry strata over. The first copy of each keeps its code, which predictions look up."""
        parts, own = self.split(codes), codes[self.rows]
        is_first = np.isin(parts, parts[np.unique(own, return_index=True)[1]])
        own[~is_first] = codes.max() + 1 + np.unique(parts[~is_first], return_inverse=True)[1]
        return own

    def _draws(self, groups: Integers) -> Integers | None:
        """Which draw of its group each row belongs to; None if units hold only parts of groups."""
        if self.drawn_from is None or self.drawn_from.owners(groups) is None:
            return None
        parts = self.split(groups)
        origins = np.zeros(parts.max() + 1, dtype=np.intp)
        origins[parts] = groups[self.rows]
        order = origins.argsort(kind="stable")
        draws = np.empty(len(order), dtype=np.intp)
        draws[order] = np.arange(len(order)) - origins[order].searchsorted(origins[order])
        return draws[parts]

    def of(self, problem: Problem) -> Problem:
        """The same model for this data set."""
        if self.rows is not None:
            whole, own = problem.likelihood, problem.likelihood.units()
            pairs = zip(problem.bars, group_codes(problem), strict=True)
            bars = tuple(replace(bar, copies=self._draws(codes)) for bar, codes in pairs)
            problem = problem.take(self.rows, None if own is None else self.split(own))
            problem = replace(problem, bars=bars) if bars else problem
            if self.has_own_strata:
                strata = self.strata(cast(Integers, whole.centring_groups()))
                problem = replace(problem, likelihood=problem.likelihood.with_strata(strata))
        if self.copies:
            penalties = tuple(
                replace(penalty, diagonals=penalty.diagonals * self.copies.get(penalty.label, 1))
                for penalty in problem.penalties
            )
            problem = replace(problem, penalties=penalties)
        return problem if self.likelihood is None else replace(problem, likelihood=self.likelihood)


Draw = Callable[[np.random.Generator], Resample]


@dataclass(frozen=True, eq=False)
class Units:
    """The independent units of a likelihood's rows. Rows of no weight belong to none.

    `groups` has a code for each row, or is None where each row is a unit. `effects` has, by the
    label of a random effect whose groups lie within units, the unit of each coefficient.
    """

    likelihood: Likelihood
    n_rows: int
    groups: Integers | None
    effects: Mapping[str, Integers] = field(default_factory=dict)

    @classmethod
    def of(cls, solution: Solution, groups: Integers | None) -> "Units":
        """Check that the groups keep matched sets whole. By default they are any small strata."""
        groups = small_strata(solution.posed.likelihood) if groups is None else groups
        units = cls(solution.posed.likelihood, solution.posed.design.n_rows, groups)
        if groups is not None:
            units.check_whole(groups, "groups=")
        if len(units) < 2:
            raise GamformulaError("Resampling needs at least two independent rows or groups.")
        return units

    def check_whole(self, codes: Integers, argument: str) -> None:
        """Refuse codes that part the rows of a matched set."""
        sets = matched_sets(self.likelihood)
        if sets is not None and _owners(sets, codes) is None:
            raise GamformulaError(
                f"{argument} splits a matched set. Give all the rows of a set the same label."
            )

    def owners(self, codes: Integers) -> Integers | None:
        """The unit in which each of some groups of the rows lies; None if one lies in several."""
        found = _owners(codes[self.rows], self.codes)
        return None if found is None else np.pad(found, (0, codes.max() + 1 - len(found)))

    @cached_property
    def _hold_strata(self) -> bool:
        strata = self.likelihood.centring_groups()
        return strata is not None and self.owners(strata) is not None

    @property
    def are_strata(self) -> bool:
        """Whether the units are matched sets or strata, within which the model does hold."""
        return self.groups is not None and self.groups is self.likelihood.centring_groups()

    @cached_property
    def rows(self) -> Integers:
        """The rows that have weight."""
        weights = self.likelihood.weights
        return np.arange(self.n_rows) if weights is None else np.flatnonzero(weights)

    @cached_property
    def codes(self) -> Integers:
        """The unit of each of `rows`, from 0 up."""
        if self.groups is None:
            return np.arange(len(self.rows))
        return np.unique(self.groups[self.rows], return_inverse=True)[1]

    @cached_property
    def _sizes(self) -> Integers:
        return np.bincount(self.codes)

    @cached_property
    def _in_order(self) -> Integers:
        return self.rows[self.codes.argsort(kind="stable")]

    @cached_property
    def counts(self) -> Floats | None:
        """How many subjects each unit stands for, where the weights count them."""
        counts = frequencies(self.likelihood) if self.groups is None else None
        return None if counts is None else counts[self.rows]

    @cached_property
    def _response_levels(self) -> Floats | None:
        return self.likelihood.response().get("level")

    def __len__(self) -> int:
        return len(self._sizes)

    @property
    def description(self) -> str:
        """Their number and kind, in words."""
        if self.counts is not None:
            return f"{self.counts.sum():,.0f} subjects"
        kind = "strata" if self.are_strata else "groups"
        kind = "matched sets" if self.groups is matched_sets(self.likelihood) else kind
        return f"{len(self):,} {'rows' if self.groups is None else kind}"

    def gather(self, chosen: Integers) -> Resample:
        """The data set made of these units, which may repeat."""
        copies = {
            label: np.bincount(chosen, minlength=len(self))[owners].clip(1)
            for label, owners in self.effects.items()
        }
        if self.groups is None:
            return Resample(self.rows.take(chosen), copies=copies)
        sizes = self._sizes[chosen]
        shifts = self._sizes.cumsum()[chosen] - sizes.cumsum()
        units = np.repeat(np.arange(len(chosen)), sizes)
        rows = self._in_order[shifts[units] + np.arange(len(units))]
        return Resample(rows, units, None, self._hold_strata, copies, self)

    def recounted(self, counts: Floats | Integers) -> Resample:
        """The data set in which each unit stands for this many subjects."""
        rows = self.rows[counts > 0]
        taken: Any = self.likelihood.take(rows)
        return Resample(rows, likelihood=replace(taken, weights=1.0 * counts[counts > 0]))

    def draw(self, rng: np.random.Generator) -> Resample:
        """Draw as many units as there are, with replacement."""
        if self.counts is None:
            drawn = self.gather(rng.integers(len(self), size=len(self)))
        else:
            total = int(self.counts.sum())
            drawn = self.recounted(rng.multinomial(total, self.counts / total))
        return self._with_every_level(drawn)

    def _with_every_level(self, drawn: Resample) -> Resample:
        """Give a missed level of an ordered response one row, of almost no weight.

        Its two thresholds then almost meet, which is the estimate, and the solver can get there.
        """
        own: Any = self.likelihood
        if drawn.rows is None or (codes := self._response_levels) is None:
            return drawn
        if not len(missed := missed_levels(own.take(drawn.rows))):
            return drawn
        added = self.rows[(codes[self.rows] == missed[:, None]).argmax(axis=1)]
        weights = (drawn.likelihood or own.take(drawn.rows)).weights
        weights = np.ones(len(drawn.rows)) if weights is None else weights
        weights = np.append(weights, np.full(len(added), GHOST * weights.mean()))
        rows = np.append(drawn.rows, added)
        units = None if drawn.units is None else np.append(drawn.units, np.zeros_like(added))
        return replace(
            drawn, rows=rows, units=units, likelihood=replace(own.take(rows), weights=weights)
        )


def _draws_ignore_weights(likelihood: Likelihood) -> bool:
    """Whether there are weights that are neither precisions nor numbers of trials."""
    if (weights := likelihood.weights) is None or likelihood.conventions.estimated_dispersion:
        return False
    if isinstance(likelihood, Distributional) and likelihood.distribution.weight_power is not None:
        return False
    plain: Floats | float = 1.0
    if isinstance(likelihood, Multinomial) and likelihood.trials is not None:
        plain = likelihood.trials
    glm = cast(Glm, likelihood)
    if likelihood.conventions.models_mean and glm.family.mean_range[1] == 1:
        plain = weights if glm.trials is None else glm.trials
    return bool(((weights != plain) & (weights > 0)).any())


@dataclass(frozen=True, eq=False)
class FromModel:
    """Draws a response from the fitted distribution, with new effects at the positions `random`."""

    likelihood: Likelihood
    at: Point
    dispersion: float
    random: slice | None = None

    @classmethod
    def of(cls, solution: Solution) -> "FromModel":
        """Check that there is a distribution to draw from."""
        if not np.isfinite(solution.dispersion):
            raise GamformulaError(
                "The fit has no residual degrees of freedom, and so no dispersion to draw with."
            )
        levels = solution.working.design.levels
        random = slice(levels[0], levels[-1] + 1) if solution.posed.bars else None
        return cls(solution.working.likelihood, solution.at, solution.dispersion, random)

    @property
    def notes(self) -> list[str]:
        """Why the draws may not be like the data."""
        notes = []
        if _draws_ignore_weights(self.likelihood.holding(self.at.extra)):
            notes.append(
                "The draws ignore weights=, and take each row as one observation. If the weights "
                "count subjects, repeat each row instead; for a rate, fit the count with an offset."
            )
        if small_strata(self.likelihood) is not None:
            notes.append(
                "The strata are too small to estimate their baseline hazards, so the draws have "
                'too few events and too weak effects. Use bootstrap(kind="pairs").'
            )
        return notes

    @np.errstate(all="ignore")
    def response(self, rng: np.random.Generator) -> Likelihood:
        """The likelihood of one draw."""
        if self.random is None:
            return self.likelihood.simulate(self.at, self.dispersion, rng)
        params = self.at.params.copy()
        params[self.random] = rng.normal(0, np.sqrt(self.dispersion), len(params[self.random]))
        at = replace(self.at, params=params)
        if not np.isfinite(self.likelihood.evaluate(at, information=False).deviance):
            raise GamformulaError(
                "New random effects take the mean out of the range of the family, so no response "
                "can be drawn. Use a link such as the log, which has no such limit."
            )
        return self.likelihood.simulate_about(self.at, at, self.dispersion, rng)

    def __call__(self, rng: np.random.Generator) -> Resample:
        return Resample(None, likelihood=self.response(rng))


@dataclass(frozen=True, eq=False)
class FromResiduals:
    """Adds resampled Pearson residuals, corrected for leverage and centred, to the fitted means.

    A value outside the family's range is moved to its edge, and a count is rounded.

    Attributes
    ----------
    spreads
        The standard deviation of each response at unit dispersion; 0 for a row of no weight.
    steps
        How many whole values a unit of the response holds; None if it is continuous.
    """

    likelihood: Any
    means: Floats
    spreads: Floats
    pool: Floats
    bounds: tuple[Floats | float, float]
    steps: Floats | float | None

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, solution: Solution) -> "FromResiduals":
        """Check that the response is a mean plus an error."""
        likelihood, at = solution.working.likelihood, solution.at
        glm, has_mean = cast(Glm, likelihood.holding(at.extra)), likelihood.conventions.models_mean
        bounded = has_mean and glm.family.mean_range[1] == 1
        if not has_mean or (bounded and np.isin(glm.y, (0, 1)).all()):
            raise GamformulaError(
                "This model does not take its response as a mean plus an error, so it has no "
                'residuals to resample. Use kind="pairs" or kind="parametric".'
            )
        family, prior, means = glm.family, glm.prior, likelihood.fitted(at)
        room = 1 - leverage(solution)
        pool = (likelihood.residuals(at, "pearson") / np.sqrt(room))[(prior > 0) & (room > 0)]
        if len(pool) < 2:
            raise GamformulaError("The fit is exact, so it has no residuals to resample.")
        low, high = family.mean_range
        floor = 1e-3 * means if (family.power or 0) >= 2 else low
        trials = prior if glm.trials is None else glm.trials
        steps = (np.maximum(trials, 1) if bounded else 1.0) if family.fixed_dispersion else None
        spreads = np.where(prior > 0, np.sqrt(family.variance(means) / prior), 0)
        means = np.where(prior > 0, means, glm.y)
        return cls(likelihood, means, spreads, pool - pool.mean(), (floor, high), steps)

    @property
    @np.errstate(all="ignore")
    def share_moved(self) -> float:
        """The expected share of drawn values that fall outside the range."""
        pool, live = np.sort(self.pool), self.spreads > 0
        low, high = (((end - self.means) / self.spreads)[live] for end in self.bounds)
        return float(1 - np.mean(pool.searchsorted(high) - pool.searchsorted(low)) / len(pool))

    def __call__(self, rng: np.random.Generator) -> Resample:
        y = self.means + self.spreads * rng.choice(self.pool, len(self.means))
        if self.steps is not None:
            y = np.rint(y * self.steps) / self.steps
        y, own = y.clip(*self.bounds), self.likelihood
        if own.conventions.holds_extra:
            return Resample(None, likelihood=replace(own, counts=replace(own.counts, y=y)))
        return Resample(None, likelihood=replace(own, y=y))
