"""A fit with a sandwich covariance."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from gamformula.design.whitening import is_within
from gamformula.errors import GamformulaError, Note, listing, one_of, warn, whole_number
from gamformula.fitting.call import Robust
from gamformula.fitting.groupings import as_formula
from gamformula.fitting.model import FittedModel
from gamformula.fitting.pooled import pool
from gamformula.fitting.warnings import spared_levels, undersmoothed
from gamformula.inference.influence import leverage
from gamformula.inference.multiway import covered, crossed, signed_sum
from gamformula.inference.newey_west import usual_lags
from gamformula.inference.resamples import need_rows
from gamformula.inference.sandwich import KINDS


def robust(
    model: FittedModel, kind: str | None, cluster: Any, strata: Any, fpc: Any, lags: Any = None
) -> FittedModel:
    """Give the same model with a sandwich covariance."""
    each = [_robust(one, kind, cluster, strata, fpc, lags) for one in model.members or [model]]
    result = pool(each) if model.members else each[0]
    for note in result.estimates.notes:
        if note not in model.estimates.notes:
            warn(note)
    return result


def _robust(
    model: FittedModel, kind: str | None, cluster: Any, strata: Any, fpc: Any, lags: Any
) -> FittedModel:
    conventions, data, known = model.conventions, model.data, model.estimates.notes
    if model.recipe.bars:
        need_rows(model.solution, "robust() with random effects")
    if kind == "HAC" or lags is not None:
        kind, lags = "HAC", _read_lags(model, kind, lags, [cluster, strata, fpc])
    elif strata is not None or fpc is not None:
        _check_survey(model, kind)
        kind = "HC0"
    elif kind is None and conventions.correlated:
        kind = "HC0"
    elif kind is None and cluster is None and not model.recipe.bars:
        kind = "HC3" if conventions.models_mean else "HC0"
    elif kind is None:
        kind = "HC1" if conventions.least_squares else "HC0"
    n_rows = len(data.dataset.frame) if data.dataset.in_memory else 0
    cluster, strata, fpc = (
        each if each is None else as_formula(each, data.dataset.columns, n_rows)
        for each in copy.deepcopy([cluster, strata, fpc])
    )
    call = replace(
        model.call, robust=Robust(one_of("kind", kind, KINDS), cluster, True, strata, fpc, lags)
    )
    call = call.changed(call.formula, data.dataset.columns)
    doubts = _exactly_fitted(model) + (
        undersmoothed(model.solution) if call.robust and call.robust.is_survey else []
    )
    notes = [note for note in doubts if note.text not in map(str, known)]
    data = replace(data, dataset=data.dataset.covering(call))
    result = FittedModel.of(model.kind, call, data, [*known, *notes])
    result = result.revised(steps=model.estimates.steps, searches=model.estimates.searches)
    if conventions.correlated:
        _check_correlated(result, kind)
    # Bad clusters are refused here, and not at first use.
    found = [_indefinite(result, kind) or _no_design_df(result), spared_levels(result)]
    notes += [note for note in found if note and note.text not in map(str, known)]
    return result.revised(notes=(*known, *notes)) if any(found) else result


def _read_lags(model: FittedModel, kind: str | None, lags: Any, groupings: list[Any]) -> int:
    if kind not in (None, "HAC"):
        raise GamformulaError('lags= belongs to kind="HAC".')
    need_rows(model.solution, '"HAC"')
    own = model.solution.posed.likelihood.units() is not None or model.data.rows.cluster is not None
    if own or model.recipe.bars or any(each is not None for each in groupings):
        raise GamformulaError(
            '"HAC" takes the rows as one series, so it cannot go with clusters, sets, strata=, '
            "random effects or correlation=. For many short series, use cluster= alone."
        )
    if lags is None:
        return usual_lags(model.solution)
    if whole_number("lags", lags, 0) >= (n_rows := model.solution.posed.n_rows):
        raise GamformulaError(f"lags must be less than the number of rows, {n_rows:,}.")
    return int(lags)


def _check_survey(model: FittedModel, kind: str | None) -> None:
    if kind is not None:
        raise GamformulaError(
            "With strata= or fpc= the design sets the covariance. Leave kind out."
        )
    if model.recipe.bars or model.estimates.curves:
        raise GamformulaError(
            "A survey's covariance needs scores that add over its units, which bars and smooths "
            "with no basis lack. Give the groups as cluster=, and use s() or ns()."
        )


def _check_correlated(model: FittedModel, kind: str) -> None:
    groups = np.asarray(model.solution.posed.likelihood.units())
    if kind not in ("HC0", "HC1"):
        raise GamformulaError('With correlated errors, kind must be "HC0" or "HC1".')
    if not all(is_within(groups, way) for way in model.clusterings):
        raise GamformulaError("cluster= splits rows that are correlated. Keep their groups whole.")


def _no_design_df(model: FittedModel) -> Note | None:
    if model.design_df != 0:
        return None
    text = "The survey has too few units for so many coefficients, so it gives no tests or limits."
    return Note("no-design-df", f"{text} Use fewer terms.")


def _indefinite(model: FittedModel, kind: str) -> Note | None:
    """With few clusters, the sum that allows for several clusterings may be no covariance."""
    variances = model.covariance.diagonal()
    if len(model.clusterings) < 2:
        return None
    summed = signed_sum(model.solution, kind, model.clusterings).diagonal()
    if np.allclose(summed, variances[covered(model.solution)], 1e-6, 0):
        return None
    return Note(
        "indefinite-covariance",
        "The covariance for several clusterings had negative eigenvalues, which were set to zero. "
        "There are too few clusters for it to be reliable; cluster in one way only.",
    )


def clustering_notes(model: FittedModel) -> list[str]:
    """Say if resampling, which keeps only the coarsest clusters whole, splits others."""
    ways = model.clusterings
    if model.is_survey:
        return ["Resampling takes the survey's units whole, but ignores its strata and its fpc."]
    if model.call.robust is not None and model.call.robust.kind == "HAC":
        return [
            "Resampling takes the rows as independent, though the fit allows for serial "
            "correlation. To keep runs of rows whole, give groups=, such as the month of each."
        ]
    if len(ways) < 2 or all(crossed([way, model.clusters]).max() == way.max() for way in ways):  # type: ignore[list-item]
        return []
    return [
        "The fit has several clusterings, and only the one with the fewest clusters is kept whole. "
        "To choose, give groups=."
    ]


def _exactly_fitted(model: FittedModel) -> list[Note]:
    """A row of leverage 1 has no residual, so a sandwich sees no variance there."""
    if not model.solution.posed.in_memory or model.conventions.absorbs_constant:
        return []
    if not len(exact := np.flatnonzero(leverage(model.solution) == 1)):
        return []
    text = (
        f"Rows {listing(model.data.rows.index[exact])} are fitted exactly, so the robust "
        "standard errors of coefficients that rest on them are too small. Merge rare levels."
    )
    return [Note("fitted-exactly", text)]
