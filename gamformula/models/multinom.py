"""Regression for unordered categories."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np
from scipy.special import logsumexp

from gamformula.arrays import Floats, Rows
from gamformula.design.build import ModelFrame
from gamformula.design.values import Factor, Matrix
from gamformula.errors import GamformulaError, listing
from gamformula.fit import Fit, fit_formula
from gamformula.fitting.keywords import Shared, with_shared_keywords
from gamformula.fitting.model import FittedModel, ModelKind, SummaryLayout
from gamformula.fitting.scales import LOGISTIC, Scale, one_predictor
from gamformula.formula.response import response_label
from gamformula.likelihoods.base import Likelihood
from gamformula.likelihoods.multinomial import Multinomial
from gamformula.tools.classes import predict_class
from gamformula.tools.summary import by_predictor

# The information takes rows times the square of the levels in memory.
MAX_CELLS = 400_000_000


def _log_odds(code: int, eta: Floats, extra: Floats, rows: Rows) -> Any:
    """Those of one level against all the others."""
    others = np.vstack([np.zeros(eta.shape[1]), eta])
    own, others[code] = others[code].copy(), -np.inf
    total = logsumexp(others, axis=0)
    slopes = -np.exp(others - total)
    slopes[code] = 1
    return own - total, slopes[1:], np.empty((len(own), 0))


@dataclass(frozen=True)
class MultinomKind(ModelKind):
    """A multinomial logit model."""

    name = "multinom"
    title = "multinomial logit model"
    ratio = "Odds ratio"
    prediction_types = ("class", "response", "probs", "link", "terms")
    own_predictions = ((("class",), partial(predict_class, False)),)

    def copies(
        self, label: str, response: Any, values: Mapping[str, Any]
    ) -> Mapping[str, tuple[str, str]]:
        if not isinstance(response, Factor | Matrix):
            raise GamformulaError(
                f"The response {label} must be categories. If its numbers stand for some, write "
                f"factor({label}); for a column of counts of each, cbind(a, b, c)."
            )
        levels = response.levels
        if len(levels) < 2:
            raise GamformulaError(f"The response {label} has only the level {levels[0]!r}.")
        n_rows = len(response.codes) if isinstance(response, Factor) else response.values.shape[1]
        if len(levels) ** 2 * n_rows > MAX_CELLS:
            raise GamformulaError(
                f"The response {label} has {len(levels):,} levels, too many for {n_rows:,} rows. "
                "Merge the rare ones; if they are grades, use polr."
            )
        return {level: (f"{level}:", "") for level in levels[1:]}

    def likelihood(self, rows: ModelFrame) -> Likelihood:
        response, label = rows.response, response_label(rows.recipe.formula)
        levels = rows.recipe.response_levels or ()
        if isinstance(response, Factor):
            marks = response.codes == np.arange(len(levels))[:, None]
            found = Multinomial(marks.astype(float), rows.weights)
        else:
            assert isinstance(response, Matrix)
            if (negative := (response.values < 0).any(axis=0)).any():
                raise GamformulaError(
                    f"The response {label} must hold counts, but is negative in rows "
                    f"{listing(rows.index[np.flatnonzero(negative)])}."
                )
            trials = response.values.sum(axis=0)
            weights = trials if rows.weights is None else trials * rows.weights
            found = Multinomial(response.values / np.where(trials > 0, trials, 1), weights, trials)
        empty = [repr(own) for own, total in zip(levels, found.totals, strict=True) if not total]
        if rows.is_whole and empty:
            raise GamformulaError(
                f"No subject has the level {listing(empty)} of {label}: "
                "its counts or weights are all zero. Leave it out, or merge it with another."
            )
        return found

    def scales(self, model: FittedModel) -> Mapping[str, Scale]:
        levels = list(enumerate(model.recipe.response_levels or ()))
        chances = Scale(
            LOGISTIC, "Chance of each level", {n: partial(_log_odds, j) for j, n in levels}
        )
        odds = {name: partial(one_predictor, j - 1) for j, name in levels[1:]}
        link = Scale(quantity=f"Log odds against {levels[0][1]}", measures=odds)
        return {"response": chances, "probs": chances, "link": link}

    def heading(self, model: FittedModel, lines: list[str]) -> list[str]:
        first, *others = model.recipe.response_levels or ()
        return [*lines, f"Levels: {listing(others, 8)}, each against {first}"]

    def summary(self, model: FittedModel) -> SummaryLayout:
        first, *others = model.recipe.response_levels or ()
        return SummaryLayout(body=by_predictor(model, {n: f"{n} against {first}" for n in others}))


class MultinomFit(Fit, kind=MultinomKind):
    """A multinomial logit model, as `multinom` returns it."""


@with_shared_keywords
def multinom(formula: str, data: Any, **shared: Unpack[Shared]) -> MultinomFit:
    """Fit a model for unordered categories: the log odds of each level against the first.

    Each level has its own copy of every term, and a term is tested in all levels at once.

    Parameters
    ----------
    formula
        The response is text, a Categorical, `factor(code)`, or counts as `cbind(a, b, c)`.

    Examples
    --------
    >>> fit = gf.multinom("Sat ~ Cont", gf.datasets.load("housing"), weights="Freq")
    >>> list(fit.coef.index)
    ['Medium:(Intercept)', 'Medium:ContHigh', 'High:(Intercept)', 'High:ContHigh']
    """
    return fit_formula(MultinomKind(), formula, data, shared)
