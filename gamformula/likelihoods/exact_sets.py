"""The chance that just these m of a set's n rows are its cases, and its derivatives.

Given m, the cases are a draw with chance proportional to the product of their risks. Let e(i, j)
be the sum of such products over j of the first i rows. A forward pass in logarithms gives the
chance that row i is taken when j of the first i are; everything after it mixes probabilities, so
nothing can overflow. Sets of like shape go through the passes together.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from gamformula.arrays import Flags, Floats, Integers
from gamformula.design.blocks import sum_by
from gamformula.design.symmetric import Symmetric
from gamformula.errors import GamformulaError
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import NO_INFORMATION, Evaluation, Point

BATCH_CELLS = 4_000_000
MOST_CELLS = 150_000_000
# Stands for the logarithm of zero; differences of two of them are not NaN.
ABSENT = -1e300


@dataclass(frozen=True, eq=False)
class Batch:
    """g sets side by side, padded to the n rows of the largest.

    Attributes
    ----------
    rows, present : (n, g)
        The row in each place, and whether the place is filled.
    taken : (n, g)
        The cases; or the controls, where those are fewer and `sign` is -1.
    """

    sets: Integers
    rows: Integers
    present: Flags
    taken: Flags
    sign: Floats

    def reversed(self) -> "Batch":
        """The same sets, with their places in the opposite order."""
        return Batch(self.sets, self.rows[::-1], self.present[::-1], self.taken[::-1], self.sign)


def arrange(sets: Integers, rows: Integers, is_case: Flags) -> list[Batch]:
    """Batch the sets, given as pairs of set and row. Those with one kind of row are left out."""
    sizes = np.bincount(sets)
    cases = np.bincount(sets[is_case], minlength=len(sizes))
    fewer = np.minimum(cases, sizes - cases)
    if (sizes * fewer).max(initial=0) > MOST_CELLS:
        worst = (sizes * fewer).argmax()
        raise GamformulaError(
            f"A set of {sizes[worst]:,} rows with {cases[worst]:,} cases is too large for the exact"
            ' likelihood. Use glm with a term for the sets, or coxph with ties="efron".'
        )
    order, firsts = sets.argsort(kind="stable"), np.cumsum(sizes) - sizes
    useful = np.flatnonzero(fewer)
    shapes = np.ceil(np.log2(sizes[useful])) * 64 + np.ceil(np.log2(fewer[useful]))
    batches = []
    for shape in np.unique(shapes):
        alike = useful[shapes == shape]
        step = max(BATCH_CELLS // int(sizes[alike].max() * (fewer[alike].max() + 4)), 1)
        for some in np.split(alike, range(step, len(alike), step)):
            places = np.arange(sizes[some].max())[:, None]
            present = places < sizes[some]
            pairs = order[firsts[some] + places * present]
            flipped = cases[some] > fewer[some]
            taken = present & (is_case[pairs] != flipped)
            batches.append(Batch(some, rows[pairs], present, taken, 1.0 - 2 * flipped))
    return batches


class Draws:
    """The distribution of the cases of a batch, at given linear predictors."""

    def __init__(self, batch: Batch, eta: Floats) -> None:
        self.batch = batch
        counts = batch.taken.sum(axis=0)
        logs = np.where(batch.present, eta[batch.rows] * batch.sign, ABSENT)
        logs -= logs.max(axis=0)
        self.logliks: Floats = np.sum(logs, axis=0, where=batch.taken) - self._pass(logs, counts)
        self.inclusion: Floats = self.flow.sum(axis=1)

    def _pass(self, logs: Floats, counts: Integers) -> Floats:
        """Find `mixing` and `flow`, and give the log of each set's sum of products."""
        batch, each = self.batch, np.arange(len(counts))
        # mixing[i, j] is the chance that row i is taken, given j + 1 among rows 0 to i.
        self.mixing = np.empty((len(logs), counts.max(), len(each)))
        totals = np.full((counts.max() + 1, len(each)), ABSENT)
        totals[0] = 0
        for log_risk, log_odds in zip(logs, self.mixing, strict=True):
            with_row = totals[:-1] + log_risk
            np.subtract(with_row, totals[1:], out=log_odds)
            np.logaddexp(totals[1:], with_row, out=totals[1:])
        expit(self.mixing, out=self.mixing)
        self.mixing *= batch.present[:, None]

        # flow[i, j] is the chance that row i is taken, as number j + 1.
        self.flow = np.empty_like(self.mixing)
        occupancy = np.zeros_like(totals)
        occupancy[counts, each] = 1
        for mixing, flow in zip(self.mixing[::-1], self.flow[::-1], strict=True):
            np.multiply(occupancy[1:], mixing, out=flow)
            occupancy[1:] -= flow
            occupancy[:-1] += flow
        return totals[counts, each]

    @cached_property
    def residuals(self) -> Floats:
        """Whether each place holds a case, less the chance that it does."""
        return (self.batch.taken - self.inclusion) * self.batch.sign

    def centred(self, values: Floats) -> Floats:
        """Centre columns, shape (p, n, g), so that their expected sum over those taken is zero."""
        means = (values * self.inclusion).sum(axis=1) / self.inclusion.sum(axis=0)
        return values - means[:, None]

    def partners(self, centred: Floats) -> Floats:
        """Give columns C such that X'C + C'X is the covariance of X summed over the cases."""
        partners = centred * (self.inclusion / 2)
        # means[:, j] is the expected sum over the rows so far, given that j of them are taken.
        means = np.zeros((len(centred), self.mixing.shape[1] + 1, self.mixing.shape[2]))
        for i, (mixing, flow) in enumerate(zip(self.mixing, self.flow, strict=True)):
            partners[:, i] += np.einsum("pjg,jg->pg", means[:, :-1], flow)
            change = means[:, :-1] - means[:, 1:]
            change += centred[:, i, None]
            change *= mixing
            means[:, 1:] += change
        return partners

    def columns(self, at: Point) -> Floats:
        """Lay out the design as the batch is, shape (p, n, g)."""
        rows = self.batch.rows
        return at.design.take(rows.ravel()).dense().T.reshape(at.design.width, *rows.shape)

    def by_row(self, values: Floats, n_rows: int) -> Floats:
        """Sum values of the places, shape (n, g) or (p, n, g), by row."""
        present = self.batch.present
        return sum_by(self.batch.rows[present], values[..., present], n_rows)

    def evaluate(self, at: Point, weights: Floats, information: bool) -> Evaluation:
        """The batch's share of the likelihood, given a weight for each of its sets."""
        deviance = -2 * float(weights @ self.logliks)
        score = at.design.rmatvec(self.by_row(self.residuals * weights, at.design.n_rows))
        if not information:
            return Evaluation(deviance, score, NO_INFORMATION)
        values = self.columns(at)
        magnitude = np.einsum("png,png,ng->p", values, values, self.inclusion * weights)
        centred = self.centred(values)
        half = np.tensordot(centred * weights, self.partners(centred), axes=([1, 2], [1, 2]))
        return Evaluation(deviance, score, Symmetric(half + half.T), magnitude)

    def redraw(self, rng: np.random.Generator) -> Flags:
        """Draw new cases, as many in each set as before: shape (n, g)."""
        batch = self.batch
        left, each = batch.taken.sum(axis=0), np.arange(len(batch.sets))
        taken = np.empty(batch.taken.shape, dtype=bool)
        for i, chance in reversed(list(enumerate(rng.random(taken.shape)))):
            taken[i] = (left > 0) & (chance < self.mixing[i, left - 1, each])
            left -= taken[i]
        return batch.present & (taken != (batch.sign < 0))


class FewDraws(Draws):
    """The same for long sets with few cases: the passes loop over the cases, not over the rows.

    They multiply risks as they are, so `draws` uses them only where that cannot underflow.
    """

    def _pass(self, logs: Floats, counts: Integers) -> Floats:
        risks, each, most = np.exp(logs), np.arange(len(counts)), int(counts.max())
        self._risks, self._before = risks, _sums_of_products(risks, most)
        after = _sums_of_products(risks[::-1], most - 1)[:, -2::-1]
        total = self._before[counts, -1, each]
        self.flow = np.empty((len(logs), most, len(counts)))
        for j in range(most):
            rest = after[counts - j - 1, :, each].T * (counts > j)
            self.flow[:, j] = self._before[j, :-1] * risks * rest / total
        return np.asarray(np.log(total))

    def partners(self, centred: Floats) -> Floats:
        partners = centred * (self.inclusion / 2)
        # sums[:, i] is e(i, j) times the expected sum over j rows that are taken before row i.
        sums = np.zeros(centred.shape)
        for j in range(1, self.flow.shape[1]):
            steps = (sums + centred * self._before[j - 1, :-1]) * self._risks
            np.cumsum(steps[:, :-1], axis=1, out=sums[:, 1:])
            before = self._before[j, :-1]
            partners += sums * (self.flow[:, j] / np.where(before > 0, before, 1))
        return partners


def _sums_of_products(risks: Floats, most: int) -> Floats:
    """e(i, j) for j up to `most`: shape (most + 1, n + 1, g)."""
    found = np.zeros((most + 1, len(risks) + 1, risks.shape[1]))
    found[0] = 1
    for j in range(most):
        np.cumsum(found[j, :-1] * risks, axis=0, out=found[j + 1, 1:])
    return found


def draws(batch: Batch, eta: Floats) -> Draws:
    """Choose the quicker passes. The result may lack `redraw`."""
    most = batch.taken.sum(axis=0).max()
    is_safe = most * (np.ptp(eta) + np.log(len(batch.rows))) < 500
    return (FewDraws if is_safe and len(batch.rows) > 20 * most else Draws)(batch, eta)
