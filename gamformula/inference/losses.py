"""How well a model predicts rows that it was not fitted to."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Integers
from gamformula.design.matrix import Design
from gamformula.errors import GamformulaError, one_of
from gamformula.inference.concordance import Concordance, concordance
from gamformula.lazy import cached_property
from gamformula.likelihoods.base import Likelihood, Point
from gamformula.likelihoods.cox import Cox
from gamformula.likelihoods.risk_sets import FollowUp

UserLoss = Callable[[Any, Floats], Any]


@dataclass(frozen=True, eq=False)
class HeldOut:
    """A trained model on its training rows and some others, which are at positions `tested`."""

    whole: Likelihood
    whole_at: Point
    tested: Integers

    @cached_property
    def likelihood(self) -> Likelihood:
        return self.whole.take(self.tested)

    @cached_property
    def at(self) -> Point:
        """The design of the test rows, at the trained parameters."""
        return self.whole_at.take(self.tested)

    @property
    def weights(self) -> Floats:
        weights = self.likelihood.weights
        return np.ones(len(self.tested)) if weights is None else weights

    def mean(self, values: Floats) -> tuple[float, float]:
        """The weighted mean of a value for each test row, and the weight of them all."""
        return float(np.average(values, weights=self.weights)), float(self.weights.sum())


# A loss gives its value on the test rows, and their weight in the mean over all splits.
Loss = Callable[[HeldOut], tuple[float, float]]


def _deviance(held: HeldOut) -> tuple[float, float]:
    if held.whole.shares_risk_sets:
        trained = np.delete(np.arange(held.whole_at.design.n_rows), held.tested)
        total = held.whole.deviance(held.whole_at)
        total -= held.whole.take(trained).deviance(held.whole_at.take(trained))
    elif held.likelihood.conventions.holds_extra:
        # A deviance from the saturated model at each fold's own theta would reward a small theta.
        total = -2 * held.likelihood.loglik(held.at)
    else:
        total = held.likelihood.deviance(held.at)
    return total / len(held.tested), len(held.tested)


def first_response(likelihood: Likelihood) -> Floats:
    """The first column of the response."""
    return next(iter(likelihood.response().values()))


def _squared(held: HeldOut) -> tuple[float, float]:
    return held.mean((first_response(held.likelihood) - held.likelihood.fitted(held.at)) ** 2)


def level_shares(likelihood: Likelihood, n_levels: int) -> Floats:
    """The share of each row's subjects at each level: shape (levels, rows)."""
    marks = first_response(likelihood) == np.arange(n_levels)[:, None]
    return getattr(likelihood, "shares", marks.astype(float))


def brier_terms(shares: Floats, chances: Floats) -> Floats:
    """The mean squared error of each chance, over subjects of whom this share had the event."""
    return shares * (1 - chances) ** 2 + (1 - shares) * chances**2


def _brier(held: HeldOut) -> tuple[float, float]:
    chances = held.likelihood.fitted(held.at).T
    if chances.ndim == 1:
        return held.mean(brier_terms(first_response(held.likelihood), chances))
    return held.mean(brier_terms(level_shares(held.likelihood, len(chances)), chances).sum(axis=0))


def _agreement(cox: Cox, risk: Floats) -> Concordance:
    if not cox.is_event.any():
        return Concordance(np.nan, np.nan)
    return concordance(cox, Point(Design.of_columns(risk[None]), None, np.ones(1)))


def ranked(likelihood: Likelihood, at: Point) -> Concordance:
    """Pose each response as times of events, the earlier of which should have the higher risk."""
    response, weights, size = likelihood.response(), likelihood.weights, at.design.n_rows
    if likelihood.nobs == 0:
        return Concordance(np.nan, np.nan)
    if (sets := likelihood.as_risk_sets(at)) is not None:
        cox = cast(Cox, sets[0])
        return concordance(cox, sets[1]) if cox.is_event.any() else Concordance(np.nan, np.nan)
    if "case" in response:
        follow_up = FollowUp.of(np.ones(size), None, likelihood.units())
        return _agreement(Cox(follow_up, response["case"] > 0, weights), at.eta())
    means = likelihood.fitted(at)
    if means.ndim > 1 and at.design.has_several:
        raise GamformulaError('Unordered levels have no concordance. Use loss="brier".')
    events = response.get("status", np.ones(size)) > 0
    cox = Cox(FollowUp.of(first_response(likelihood), None, None), events, weights)
    return _agreement(cox, -(means if means.ndim == 1 else at.eta()))


def area_under_curve(likelihood: Likelihood, at: Point) -> Concordance:
    """The concordance of single trials, each a success or a failure."""
    if "case" in likelihood.response():
        return ranked(likelihood, at)
    y, chances = first_response(likelihood), likelihood.fitted(at)
    prior = np.ones(len(y)) if likelihood.weights is None else likelihood.weights
    weights = np.concatenate([y * prior, (1 - y) * prior])
    kept = np.flatnonzero(weights)
    cox = Cox(FollowUp.of(np.ones(len(kept)), None, None), kept < len(y), weights[kept])
    found = _agreement(cox, np.tile(chances, 2)[kept])
    # The jackknife takes a weighted row as one subject, and a row of trials is not.
    return found if np.isin(y, (0, 1)).all() else Concordance(found.estimate, np.nan)


def _concordance(held: HeldOut) -> tuple[float, float]:
    return ranked(held.likelihood, held.at).estimate, len(held.tested)


def _auc(held: HeldOut) -> tuple[float, float]:
    return area_under_curve(held.likelihood, held.at).estimate, len(held.tested)


def _users_own(function: UserLoss, held: HeldOut) -> tuple[float, float]:
    likelihood, response = held.likelihood, held.likelihood.response()
    observed = first_response(likelihood).copy() if len(response) == 1 else pd.DataFrame(response)
    predicted = held.at.eta() if likelihood.shares_risk_sets else likelihood.fitted(held.at)
    found = np.asarray(function(observed, predicted))
    if found.dtype.kind not in "biuf" or found.shape not in ((), (len(held.tested),)):
        raise GamformulaError(
            "loss(observed, predicted) must give one number, or one for each row."
        )
    return held.mean(np.broadcast_to(found, len(held.tested)))


LOSSES: dict[str, Loss] = {
    "deviance": _deviance,
    "squared": _squared,
    "brier": _brier,
    "auc": _auc,
    "concordance": _concordance,
}
RANKINGS = ("auc", "concordance")


def losses_for(likelihood: Likelihood) -> list[str]:
    """The named losses that have a meaning for this response."""
    response = likelihood.response()
    y = response.get("y", response.get("case"))
    chances = y is not None and 0 <= y.min() <= y.max() <= 1
    meaningful = {
        "deviance": True,
        "squared": y is not None,
        "brier": chances or "level" in response or "count_1" in response,
        "auc": chances,
        "concordance": "low" not in response,
    }
    return [name for name, has_meaning in meaningful.items() if has_meaning]


def read_loss(loss: object, likelihood: Likelihood) -> Loss:
    """Find a loss by its name, or accept the user's function."""
    if callable(loss):
        return partial(_users_own, loss)
    name = one_of("loss", loss.lower() if isinstance(loss, str) else loss, [*LOSSES])
    if name not in (known := losses_for(likelihood)):
        needs = {
            "squared": "a numeric response that is not censored",
            "concordance": "times that are censored on the right only",
        }.get(str(name), "a response that is binary or a proportion")
        raise GamformulaError(
            f"loss={name!r} needs {needs}. Use {' or '.join(map(repr, known))}, or a function."
        )
    return LOSSES[str(name)]
