"""Efron's and Breslow's handling of tied events, as a few scalars for each risk set.

The d events of a set leave one after another. The j-th sees the total risk of the set less the
share f = j / d of the events' own (Efron), or f = 0 (Breslow), and has their mean weight.
"""

from dataclasses import dataclass, replace

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.design.matrix import row_chunks
from gamformula.lazy import cached_property
from gamformula.likelihoods.risk_sets import run_positions


@dataclass(frozen=True, eq=False)
class Ties:
    """The sets to which Efron's correction applies, and their numbers of events."""

    sets: Integers
    counts: Integers

    @classmethod
    def of(cls, n_events: Integers, efron: bool) -> "Ties":
        sets = np.flatnonzero((n_events > 1) & efron)
        return cls(sets, n_events[sets])

    @cached_property
    def shares(self) -> Floats:
        """The share f of the module's docstring, for each event of these sets."""
        return run_positions(self.counts) / self.repeat(self.counts)

    @cached_property
    def _firsts(self) -> Integers:
        return np.cumsum(self.counts) - self.counts

    def repeat(self, by_set: Floats | Integers) -> Floats:
        """Give each event the value of its set."""
        return np.repeat(by_set.astype(float, copy=False), self.counts)

    def mean(self, by_event: Floats) -> Floats:
        """Average over the events of each set."""
        return np.add.reduceat(by_event, self._firsts) / self.counts


@dataclass(frozen=True, eq=False)
class Steps:
    """The jumps of the cumulative hazard at k risk sets, and their derivatives.

    Attributes
    ----------
    weight, total : (k,)
        The weight of each set's events, and the total risk of its members.
    dying
        The risk of the events of each of `ties.sets`.
    """

    ties: Ties
    weight: Floats
    total: Floats
    dying: Floats

    @cached_property
    def _inverse(self) -> Floats:
        """One over the risk that each tied event sees."""
        ties = self.ties
        seen = ties.repeat(self.total[ties.sets])
        seen -= ties.shares * ties.repeat(self.dying)
        return np.reciprocal(seen, out=seen)

    def _weighted(self, by_event: Floats) -> Floats:
        return self.weight[self.ties.sets] * self.ties.mean(by_event)

    def log_total(self) -> float:
        """The weighted sum, over events, of the logarithm of the risk that they see."""
        logs = np.log(self.total)
        logs[self.ties.sets] = -self.ties.mean(np.log(self._inverse))
        return float(self.weight @ logs)

    @cached_property
    def hazard(self) -> Floats:
        """The jump: the sum of weight / risk."""
        jumps = self.weight / self.total
        jumps[self.ties.sets] = self._weighted(self._inverse)
        return jumps

    @cached_property
    def spared(self) -> Floats:
        """The part of a tied set's jump that its own events are spared: weight f / risk."""
        return self._weighted(self.ties.shares * self._inverse)

    @cached_property
    def second(self) -> tuple[Floats, Floats, Floats]:
        """The sums of weight / risk**2 for all sets, and with factors f and f**2 for tied ones."""
        plain = self.weight / self.total**2
        squares = self._inverse**2
        plain[self.ties.sets] = self._weighted(squares)
        squares *= self.ties.shares
        once = self._weighted(squares)
        squares *= self.ties.shares
        return plain, once, self._weighted(squares)

    def condensed(self, most: int) -> "tuple[Steps, float]":
        """The same steps with nothing held for each event, and their `log_total`.

        They are worked out for about `most` tied events at a time.
        """
        ties, hazard = self.ties, self.weight / self.total
        plain, logs = hazard / self.total, self.weight * np.log(self.total)
        logs[ties.sets] = 0
        log_total, (spared, once, twice) = float(logs.sum()), np.empty((3, len(ties.sets)))
        cuts = np.flatnonzero(np.diff(np.cumsum(ties.counts) // most)) + 1
        for some in np.split(np.arange(len(ties.sets)), cuts) if len(ties.sets) else ():
            at, own = ties.sets[some], Ties(np.arange(len(some)), ties.counts[some])
            part = Steps(own, self.weight[at], self.total[at], self.dying[some])
            hazard[at], spared[some] = part.hazard, part.spared
            plain[at], once[some], twice[some] = part.second
            log_total += part.log_total()
        found = replace(self)
        vars(found).update(hazard=hazard, spared=spared, second=(plain, once, twice))
        return found, log_total

    def at_ties(self, values: Floats) -> Floats:
        """Spread values of the tied sets, shape (..., ties), over all sets, with zeros between."""
        spread = np.zeros((*values.shape[:-1], len(self.total)))
        spread[..., self.ties.sets] = values
        return spread

    def mean_products(self, sums: Floats, dying: Floats) -> Floats:
        """Sum the outer products of the mean columns that the events see.

        `sums`, shape (p, k), and `dying`, shape (p, ties), are risk-weighted sums of the columns.
        """
        plain, once, twice = self.second
        products = np.zeros((len(sums), len(sums)))
        for some in row_chunks(len(plain), len(sums)):
            products += (sums[:, some] * plain[some]) @ sums[:, some].T
        for some in row_chunks(len(once), len(sums)):
            own = dying[:, some]
            half = (sums[:, self.ties.sets[some]] * once[some] - own * (twice[some] / 2)) @ own.T
            products -= half + half.T
        return products

    def means(self, sums: Floats, dying: Floats) -> Floats:
        """Average the mean columns that each set's events see, shape (p, k)."""
        weighted = sums * self.hazard - self.at_ties(dying * self.spared)
        return weighted / np.where(self.weight == 0, 1, self.weight)

    def drifts(self, sums: Floats, dying: Floats) -> tuple[Floats, Floats]:
        """`hazard` and `spared` with each event's term times the mean columns that it sees."""
        plain, once, twice = self.second
        spared = sums[:, self.ties.sets] * once - dying * twice
        return sums * plain - self.at_ties(dying * once), self.at_ties(spared)

    def slopes(self, sums: Floats, dying: Floats) -> Floats:
        """Like `means`, but with each event weighted by its part of the jump."""
        return self.drifts(sums, dying)[0] / np.where(self.weight == 0, 1, self.hazard)

    def own_squares(self) -> Floats:
        """How much less than `second[0]` applies to the events of each set."""
        _, once, twice = self.second
        return self.at_ties(2 * once - twice)
