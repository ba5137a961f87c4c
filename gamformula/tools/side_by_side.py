"""Several fits side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gamformula.errors import GamformulaError, warn
from gamformula.fitting.model import FittedModel
from gamformula.inference.losses import losses_for
from gamformula.inference.mixed_tests import by_maximum_likelihood
from gamformula.inference.repetition import Seed, entropy
from gamformula.inference.resamples import small_strata
from gamformula.inference.smooth_uncertainty import marginal_choice_df
from gamformula.reports.table import Table, rounded_by_row
from gamformula.tools.correlated_errors import described
from gamformula.tools.cross_validation import validation_run
from gamformula.tools.nested_fits import check_same_rows
from gamformula.tools.summary import adj_r_squared, r_squared


def _pearson(fit: FittedModel) -> float:
    theta = fit.solution.theta

    def of_part(part: Any) -> float:
        return float((part.likelihood.residuals(part.at(theta), "pearson") ** 2).sum())

    return float(fit.solution.working.total(of_part))


@np.errstate(all="ignore")
def _mallows(fits: Sequence[FittedModel]) -> list[float]:
    """Cp from Pearson's statistic, with the dispersion of the largest model."""
    largest = max(fits, key=lambda fit: fit.edf)
    dispersion = np.float64(_pearson(largest)) / largest.df_residual
    return [float(_pearson(fit) / dispersion - fit.nobs + 2 * fit.edf) for fit in fits]


def _deviance_scale(fit: FittedModel) -> tuple[Any, ...]:
    """Fits that agree in this have deviances that can be compared."""
    if (family := fit.kind.fitted_family(fit)) is None:
        groups = fit.solution.posed.likelihood.centring_groups()
        strata = None if groups is None else pd.factorize(groups)[0].tobytes()
        return fit.conventions.partial, fit.conventions.absorbs_constant, strata
    estimated = fit.conventions.holds_extra
    return family.power, family.mean_range, "theta" if estimated else family.theta


def compare(
    fits: Sequence[FittedModel],
    names: Sequence[str] | None,
    folds: Any,
    loss: Any,
    groups: Any,
    seed: Seed,
    n_jobs: int | None,
) -> Table:
    """Set fits side by side. They need not be nested, or of one family."""
    labels = [f"Model {k}" for k in range(1, len(fits) + 1)] if names is None else names
    if isinstance(labels, str) or np.shape(labels) != (len(fits),):
        raise GamformulaError(f"names= must be a list of {len(fits)} labels, one for each fit.")
    lines = [f"{label}: {described(fit)}" for label, fit in zip(labels, fits, strict=True)]
    notes, shared = [], True
    try:
        check_same_rows(fits)
    except GamformulaError as error:
        for fit in fits:
            fit.data  # noqa: B018 (a fit without its rows is refused)
        notes.append(f"{error} Their figures say nothing about which is better.")
        shared = False
    alike = len({_deviance_scale(fit) for fit in fits}) == 1
    if not alike and any(fit.conventions.partial for fit in fits):
        notes.append(
            "A partial likelihood can be compared only with another of the same strata, so aic and "
            "bic do not rank these fits."
        )

    figures = {name: [getattr(fit, name) for fit in fits] for name in ("nobs", "edf", "deviance")}
    if any(fit.conventions.models_mean for fit in fits):
        for name, share in {"r_squared": r_squared, "adj_r_squared": adj_r_squared}.items():
            figures[name] = [share(fit) if fit.conventions.models_mean else np.nan for fit in fits]
    if (
        shared
        and alike
        and all(f.conventions.models_mean and not f.conventions.correlated for f in fits)
    ):
        figures["cp"] = _mallows(fits)
    figures |= {name: [getattr(fit, name) for fit in fits] for name in ("aic", "bic")}
    if any(fit.recipe.bars or fit.is_restricted for fit in fits):
        # A restricted likelihood cannot be compared between models with different fixed effects.
        full = [by_maximum_likelihood(fit.solution) for fit in fits]
        misfit = np.array([-2 * each.loglik for each in full])
        counts = np.array([each.n_parameters for each in full])
        counts += [marginal_choice_df(fit.solution) for fit in fits]
        figures["aic"] = list(misfit + 2 * counts)
        figures["bic"] = list(misfit + np.log([each.posed.nobs for each in full]) * counts)
        figures.pop("cp", None)
        bars = ", with random effects integrated out" * any(fit.recipe.bars for fit in fits)
        lines.append(f"aic and bic: by maximum likelihood{bars}")
    if any(fit.conventions.correlated and not np.any(fit.clusters) for fit in fits):
        lines.append("There is no cross-validation, because all the rows are correlated.")
    elif folds is not None:
        if loss is None:
            known = [losses_for(fit.solution.posed.likelihood) for fit in fits]
            common = [n for n in ("squared", "concordance") if all(n in each for each in known)]
            loss = "deviance" if alike or not common else common[0]
        number = entropy(seed)
        own = [fit.clusters for fit in fits]
        own += [small_strata(fit.solution.posed.likelihood) for fit in fits]
        clusters = next((codes for codes in own if shared and codes is not None), None)
        runs = [
            validation_run(fit, folds, loss, None, groups, number, "folds", n_jobs, clusters)
            for fit in fits
        ]
        figures |= {"cv_loss": [run.loss for run in runs], "cv_se": [run.se for run in runs]}
        lines.append(f"cv_loss: {runs[0].loss_name}, {runs[0].scheme}")
        for label, run in zip(labels, runs, strict=True):
            notes += [f"{label}: {note}" for note in run.notes]

    estimates = [fit.labelled(fit.reported) for fit in fits]
    order = dict.fromkeys(label for own in estimates for label in own.index)
    coefficients = np.column_stack([own.reindex(list(order)) for own in estimates])
    index = [f"{label} (coefficient)" if label in figures else label for label in order]
    values = np.vstack([coefficients, *figures.values()])
    for note in notes:
        warn(note)
    heading = "\n".join([*lines, *(f"Warning: {note}" for note in notes)]) + "\n"
    return rounded_by_row(
        Table(values, heading, index=pd.Index([*index, *figures]), columns=list(labels))
    )
