"""A fit with a sandwich covariance."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from gamformula.errors import Note, listing, one_of, warn
from gamformula.fitting.call import Robust
from gamformula.fitting.model import FittedModel
from gamformula.inference.influence import leverage
from gamformula.inference.sandwich import KINDS


def robust(model: FittedModel, kind: str | None, cluster: Any) -> FittedModel:
    """Give the same model with a sandwich covariance."""
    conventions, data, known = model.conventions, model.data, model.estimates.notes
    if kind is None and cluster is None and not model.recipe.bars:
        kind = "HC3" if conventions.models_mean else "HC0"
    elif kind is None:
        kind = "HC1" if conventions.least_squares else "HC0"
    call = replace(model.call, robust=Robust(one_of("kind", kind, KINDS), copy.deepcopy(cluster)))
    call = call.changed(call.formula, data.dataset.columns)
    notes = [note for note in _exactly_fitted(model) if note.text not in map(str, known)]
    data = replace(data, dataset=data.dataset.covering(call))
    result = FittedModel.of(model.kind, call, data, [*known, *notes])
    result.covariance  # noqa: B018 (so that bad clusters are refused here)
    for note in notes:
        warn(note)
    return result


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
