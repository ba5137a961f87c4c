"""Cross-validation: learn a model again on part of its rows, and score it on the others."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gamformula.arrays import Floats, Integers
from gamformula.errors import GamformulaError, listing, one_of, warn, whole_number
from gamformula.fitting.model import FittedModel
from gamformula.fitting.scales import IDENTITY
from gamformula.inference.influence import leverage
from gamformula.inference.losses import RANKINGS, HeldOut, Loss, read_loss
from gamformula.inference.repetition import Seed, entropy, repeat
from gamformula.inference.resamples import Units, frequencies, need_rows
from gamformula.inference.splits import Splits
from gamformula.reports.numbers import significant
from gamformula.reports.summary import Report
from gamformula.reports.table import Table
from gamformula.tools.random_groups import check_units
from gamformula.tools.resampled_fits import FittedRows, scored
from gamformula.tools.robust import clustering_notes

KINDS = ("folds", "subsample", "bootstrap")
FOLDS = 10
DRAWS = 100


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Report):
    """The loss of a model on rows that it was not fitted to.

    Attributes
    ----------
    loss, se
        The mean over the held-out rows, and its standard error.
    splits
        The `repeat`, the `fold`, the number `n` of rows that were scored, and their `loss`.
    failed
        The number of splits on which the model could not be fitted.
    """

    loss: float
    se: float
    splits: Table
    failed: int


class Run(NamedTuple):
    """A cross-validation before it is reported: `CrossValidation`'s figures, and its words."""

    loss: float
    se: float
    splits: Table
    failed: int
    loss_name: str
    scheme: str
    notes: list[str]


class _Score(NamedTuple):
    """The result of one split. `skipped` are the positions of rows that had no prediction."""

    loss: float
    weight: float
    n: int
    skipped: Integers
    failure: str = ""
    doubt: str = ""


@dataclass(frozen=True, eq=False)
class _Trial:
    """Trains and scores one split."""

    fitted_rows: FittedRows
    splits: Splits
    loss: Loss

    def __call__(self, number: int) -> _Score:
        (resample, tested), whole = self.splits[number], self.fitted_rows.model
        likelihood = whole.solution.posed.likelihood
        try:
            trained = self.fitted_rows.learn(resample)
            if not trained.estimates.converged:
                raise GamformulaError("The fit did not converge.")
            extras = trained.solution.posed.likelihood.extra_names, likelihood.extra_names
            if extras[0] != extras[1] or len(trained.recipe.predictors) != len(
                whole.recipe.predictors
            ):
                raise GamformulaError("The training rows lack a response level or a stratum.")
            rows = tested[self.fitted_rows.predictable(trained, resample)[tested]]
            if not (count := len(rows)):
                return _Score(np.nan, 0, 0, tested)
            if likelihood.shares_risk_sets and resample.rows is not None:
                rows = np.concatenate([rows, resample.rows])
            own, at, complete = scored(
                trained, self.fitted_rows.frame.take(rows), likelihood.take(rows)
            )
        except GamformulaError as error:
            return _Score(np.nan, 0, 0, tested[:0], failure=str(error))
        reached = rows[:count][complete[:count]]
        skipped = np.setdiff1d(tested, reached)
        if not len(reached):
            return _Score(np.nan, 0, 0, skipped)
        doubt = ""
        if not trained.estimate_exists:
            doubt = "an estimate is infinite, so the loss may be too"
        elif trained.estimates.aliased.sum() > whole.estimates.aliased.sum():
            doubt = "a coefficient could not be estimated, and was taken as 0"
        value, weight = self.loss(HeldOut(own, at, np.arange(len(reached))))
        return _Score(value, weight, len(reached), skipped, doubt=doubt)


def _has_closed_form(model: FittedModel, units: Units, loss: object) -> bool:
    """Whether leaving one row out changes nothing but a least-squares solution."""
    solution, memory = model.solution, model.recipe.memory
    learns = model.call.search or memory.summaries or any(memory.states.values())
    smooths = solution.working.penalties or solution.posed.smoothers
    linear = (
        model.conventions.sum_of_squares
        and model.kind.scales(model)["response"].transform is IDENTITY
    )
    simple = units.groups is None and loss in ("deviance", "squared")
    return bool(linear and simple and not (learns or smooths) and leverage(solution).max() < 1)


def _by_leverage(model: FittedModel, units: Units, loss: object) -> Floats:
    """The loss, weight and size of every leave-one-out fold, from the whole fit."""
    solution, rows = model.solution, units.rows
    errors = solution.working.likelihood.residuals(solution.at, "response")
    squares, ones = (errors / (1 - leverage(solution)))[rows] ** 2, np.ones(len(rows))
    prior = ones if units.likelihood.weights is None else units.likelihood.weights[rows]
    return np.array([squares, prior, ones] if loss == "squared" else [squares * prior, ones, ones])


def _is_labels(folds: Any) -> bool:
    return folds.lower() != "loo" if isinstance(folds, str) else pd.api.types.is_list_like(folds)


def _labelled(model: FittedModel, folds: Any, units: Units) -> Integers:
    """The fold of each unit, from a label for each row of the data or for each fitted row."""
    n_rows = len(model.data.dataset.frame)
    if isinstance(folds, list | tuple) and any(map(pd.api.types.is_list_like, folds)):
        raise GamformulaError("folds= takes a label for each row, not the rows of each fold.")
    if not isinstance(folds, pd.Series) and np.shape(folds) == (units.n_rows,) != (n_rows,):
        folds = np.asarray(folds)[model.data.rows.rows.searchsorted(np.arange(n_rows), "right") - 1]
    codes = model.groups("folds", folds)
    units.check_whole(codes, "folds=")
    return np.unique(codes[units.rows], return_inverse=True)[1]


def _splits(
    model: FittedModel, units: Units, folds: Any, kind: str, repeats: int | None, number: int
) -> Splits:
    repeats = None if repeats is None else whole_number("repeats", repeats)
    if not (isinstance(folds, str) or _is_labels(folds)):
        if kind == "bootstrap" and folds != FOLDS:
            raise GamformulaError('kind="bootstrap" has no folds. Give its size as repeats=.')
        return Splits.drawn(
            units, kind, folds, repeats or (1 if kind == "folds" else DRAWS), number
        )
    if kind != "folds" or repeats not in (None, 1):
        raise GamformulaError(
            "These folds are not random, so they take neither repeats= nor kind=. Give a number."
        )
    if not _is_labels(folds):
        return Splits(units, kind, number, 1, len(units), np.arange(len(units)))
    units = Units(units.likelihood, units.n_rows, None)
    fixed = _labelled(model, folds, units)
    if not fixed.any():
        raise GamformulaError("folds= has one label only, which leaves no rows to train on.")
    return Splits(units, kind, number, 1, int(fixed.max()) + 1, fixed)


def _mean_and_error(losses: Floats, weights: Floats, splits: Splits) -> tuple[float, float]:
    """Folds count as independent. Splits that overlap get Nadeau and Bengio's correction."""
    if not np.isfinite(mean := float(weights @ losses / weights.sum())):
        return mean, np.nan
    if splits.kind != "folds":
        count, n_units = np.count_nonzero(weights), len(splits.units)
        share = splits.n_tested / n_units if splits.n_tested else (1 - 1 / n_units) ** n_units
        variance = weights @ (losses - mean) ** 2 / weights.sum() * count / np.float64(count - 1)
        return mean, float(np.sqrt(variance * (1 / count + share / (1 - share))))
    losses, weights = (each.reshape(splits.repeats, -1) for each in (losses, weights))
    totals, counts = weights.sum(axis=1), np.count_nonzero(weights, axis=1)
    gaps = losses - ((weights * losses).sum(axis=1) / totals)[:, None]
    variances = ((weights * gaps**2).sum(axis=1) / totals / (counts - 1))[counts > 1]
    return mean, float(np.sqrt(variances.mean())) if len(variances) else np.nan


def _notes(model: FittedModel, scores: list[_Score], name: str) -> list[str]:
    of, notes = f"of {len(scores):,} splits", []
    if failures := Counter(score.failure for score in scores if score.failure):
        notes.append(
            f"The model could not be fitted in {failures.total():,} {of}, whose rows the loss "
            f"leaves out. The commonest reason: {failures.most_common(1)[0][0]}"
        )
    if len(skipped := np.unique(np.concatenate([score.skipped for score in scores]))):
        labels = model.data.rows.index[skipped]
        notes.append(
            f"The loss leaves out {len(skipped):,} rows ({listing(labels)}) "
            "where they are held out with a level or a range that their training rows lack."
        )
    for doubt, count in Counter(score.doubt for score in scores if score.doubt).items():
        notes.append(f"In {count:,} {of} {doubt}.")
    if blank := sum(score.n > 0 and np.isnan(score.loss) for score in scores):
        why = "no pair of rows can be compared" if name in RANKINGS else "the loss is undefined"
        notes.append(f"In {blank:,} {of} {why}. They are left out.")
    return notes


@np.errstate(all="ignore")
def validation_run(
    model: FittedModel,
    folds: Any,
    loss: Any,
    repeats: int | None,
    groups: Any,
    seed: Seed,
    kind: str,
    n_jobs: int | None,
    clusters: Integers | None = None,
) -> Run:
    """Cross-validate without warnings. `clusters` stand in for the model's own."""
    need_rows(model.solution, "Cross-validation")
    likelihood = model.solution.posed.likelihood
    measure = read_loss(loss, likelihood)
    name = loss.lower() if isinstance(loss, str) else getattr(loss, "__name__", "loss").strip("<>")
    if groups is not None:
        if _is_labels(folds):
            raise GamformulaError("Give either a fold for each row or groups=, not both.")
        clusters = model.groups("groups", groups)
    clusters = model.clusters if clusters is None else clusters
    if not _is_labels(folds):
        check_units(model, clusters, "Cross-validation", "give a fold for each row")
    if kind == "bootstrap" and model.recipe.bars:
        raise GamformulaError(
            'With random effects, a group drawn twice would count as one. Use kind="subsample".'
        )
    units = Units.of(model.solution, clusters)
    splits = _splits(model, units, folds, one_of("kind", kind, KINDS), repeats, entropy(seed))
    units, one_each = splits.units, splits.n_folds == len(splits.units)
    if one_each and name in RANKINGS and units.groups is None:
        raise GamformulaError(
            f"loss={name!r} compares pairs of held-out rows, so it needs folds of several rows."
        )
    notes: list[str] = []
    failed = 0
    if one_each and splits.fixed is not None and _has_closed_form(model, units, loss):
        losses, weights, sizes = _by_leverage(model, units, loss)[:, splits.fixed.argsort()]
    else:
        trial = _Trial(FittedRows.of(model).with_fixed_response(), splits, measure)
        scores = repeat(trial, len(splits), n_jobs, "Cross-validation")
        losses, weights, sizes = np.array([score[:3] for score in scores], dtype=float).T
        notes, failed = _notes(model, scores, name), sum(bool(score.failure) for score in scores)
    if np.isnan(losses).all():
        raise GamformulaError(" ".join(["No split could be scored.", *notes]))
    notes += clustering_notes(model) if groups is None and not _is_labels(folds) else []
    if frequencies(likelihood) is not None:
        notes.append(
            "Each row stands for several subjects, who are held out together. To split them, "
            "repeat each row by its weight and fit without weights=."
        )
    known = ~np.isnan(losses)
    mean, error = _mean_and_error(np.where(known, losses, 0), np.where(known, weights, 0), splits)
    numbers = np.divmod(np.arange(len(splits)), splits.n_folds)
    table = Table(
        {"repeat": numbers[0], "fold": numbers[1], "n": sizes.astype(int), "loss": losses}
    )
    return Run(mean, error, table, failed, name, _scheme(splits), notes)


def _scheme(splits: Splits) -> str:
    times = f", {splits.repeats:,} times" if splits.repeats > 1 else ""
    scheme = {
        "folds": f"{splits.n_folds:,} folds{times}",
        "subsample": f"{splits.repeats:,} subsamples that hold out {splits.n_tested:,}",
        "bootstrap": f"{splits.repeats:,} bootstrap samples",
    }[splits.kind]
    return f"{splits.units.description}: {scheme}"


def cross_validate(model: FittedModel, *arguments: Any) -> CrossValidation:
    """Make a `validation_run`, warn of its doubts, and report it."""
    run = validation_run(model, *arguments)
    for note in run.notes:
        warn(note)
    figures = f"{run.loss_name}: {significant(run.loss)} (se {significant(run.se, 3)})"
    text = f"Cross-validation of {model.call.formula.text}\n{run.scheme}\n{figures}"
    parts = [text, *(f"Warning: {note}" for note in run.notes)]
    return CrossValidation(parts, run.loss, run.se, run.splits, run.failed)
