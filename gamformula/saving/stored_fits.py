"""Saving, loading and pickling a fitted model."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from gamformula.design.conversion import without_views
from gamformula.design.environment import Environment
from gamformula.design.functions.table import builtin
from gamformula.design.smooth_options import OPTIONS
from gamformula.errors import GamformulaError, listing
from gamformula.fitting.dataset import Dataset
from gamformula.fitting.keywords import DEFAULTS
from gamformula.fitting.model import KINDS, FittedModel
from gamformula.fitting.pipeline import fit_quietly
from gamformula.fitting.pooled import pool
from gamformula.fitting.training_data import TrainingData
from gamformula.formula.nodes import Call
from gamformula.saving import version1
from gamformula.saving.archive import Damaged, read_archive, reading, write_archive
from gamformula.saving.encoding import Encoder, Unsavable, decode, restored, stored_fields
from gamformula.saving.schema import CALL, ESTIMATES, FIGURES
from gamformula.tools.summary import brief

# The kind of a file that holds the fits to imputed frames, which are pooled again on loading.
POOLED = "pooled"


def _all_figures(model: FittedModel) -> dict[str, Any]:
    """Work out what is stored. What this model refuses to give, its copy will refuse too."""
    found = {}
    for figure in (*FIGURES, *model.kind.figures):
        with suppress(GamformulaError):
            found[figure.name] = figure(model)
    return found


def for_pickling(model: FittedModel) -> FittedModel:
    """The model with only the names and columns that it uses, and no rows that lie on Dask."""
    if model.members:
        return pool([for_pickling(member) for member in model.members])
    if not (model.has_rows and model.data.dataset.in_memory):
        _all_figures(model)
        return model.without_rows()
    call = model.call.trimmed()
    data = replace(model.data, dataset=model.data.dataset.reduced_to(call))
    return FittedModel(model.kind, replace(model.estimates, call=call), data)


def save(model: FittedModel, path: object, data: bool) -> None:
    """Write the estimates, and with `data` the frame too."""
    if not isinstance(data, bool | np.bool_):
        raise GamformulaError("data must be True or False: whether to save the fit's rows.")
    options = model.kind.options
    link = getattr(options.get("family"), "link", None)
    encode = Encoder({**model.call.environment.values, "link": link, **options})
    fits = [_encoded(each, data, encode) for each in model.members or [model]]
    content = {"kind": POOLED, "fits": fits} if model.members else fits[0]
    content |= {"functions": fits[0]["functions"], "objects": sorted(encode.needs)}
    write_archive(path, content, encode.arrays)


def _encoded(model: FittedModel, data: bool, encode: Encoder) -> dict[str, Any]:
    rows = _rows_to_save(model.data) if data else None
    call, options = model.call.trimmed() if data else model.without_rows().call, model.kind.options

    def each(values: Mapping[str, Any]) -> dict[str, Any]:
        found = {}
        for name, value in values.items():
            try:
                found[name] = encode(value)
            except Unsavable as error:
                raise GamformulaError(f"Cannot save {name}: {error}") from None
        return found

    return {
        "kind": model.kind.name,
        "options": each(options),
        "call": each(stored_fields(CALL, call)),
        "keywords": each(call.keywords),
        "variables": each(call.environment.values),
        "estimates": each(stored_fields(ESTIMATES, model.estimates)),
        "figures": each(_all_figures(model)),
        "data": None if rows is None else each(rows),
        "functions": sorted(call.environment.functions),
    }


def _rows_to_save(data: TrainingData) -> dict[str, Any]:
    frame = without_views(data.dataset.whole())
    savable = [_is_savable(column) for _, column in frame.items()]
    needed = [
        key
        for key, fits in zip(frame, savable, strict=True)
        if not fits and key in data.dataset.used
    ]
    if needed or not _is_savable(frame.index):
        raise GamformulaError(
            f"Cannot save the data: the format has no place for {listing(needed) or 'its index'}. "
            "Convert that to numbers, text or dates, or save with data=False."
        )
    wanted = np.union1d(data.rows.rows, data.rows.omitted)
    return {"frame": frame.loc[:, savable], "rows": None if len(wanted) == len(frame) else wanted}


def _is_savable(column: pd.Series | pd.Index) -> bool:
    """Whether values can be written, and read again."""
    encode = Encoder({})
    try:
        decode(
            encode(column.reset_index(drop=True) if isinstance(column, pd.Series) else column),
            encode.arrays,
            {},
        )
    except (ValueError, TypeError, LookupError, NotImplementedError):
        return False
    return True


def _not_passed(name: str, *arguments: object, **keywords: object) -> NoReturn:
    raise GamformulaError(f"a loaded fit can call {name}() only if it is passed in env=.")


def _passed(document: dict[str, Any], env: Mapping[str, Any]) -> dict[str, Any]:
    """The user's own objects, by their whole names: the file may not pick from a module."""
    names = [*document["functions"], *document["objects"]]
    if absent := [name for name in names if name not in env]:
        wanted = ", ".join(f"{name!r}: ..." for name in absent[:5])
        raise GamformulaError(
            f"the fit uses your own {listing(absent)}, and a file holds no code. Pass "
            f"{'it' if len(absent) == 1 else 'them'} again: gf.load(path, env={{{wanted}}})."
        )
    if odd := [name for name in document["functions"] if not callable(env[name])]:
        raise GamformulaError(f"the fit calls {listing(odd)}, which in env= is not a function.")
    return {name: env[name] for name in names}


def load(path: object, env: Mapping[str, Any] | None) -> FittedModel:
    """Read a file of this or any earlier format version."""
    if not isinstance(env, Mapping | None):
        raise GamformulaError(f"env must be a dict of names, not a {type(env).__name__}.")
    with reading(path):
        document, arrays = read_archive(path)
        if document["version"] == 1:
            document = version1.upgraded(document)
        return _decoded(document, arrays, _passed(document, env or {}))


def _decoded(document: dict[str, Any], arrays: list[Any], passed: Mapping[str, Any]) -> FittedModel:
    def each(part: str) -> dict[str, Any]:
        return {name: decode(value, arrays, passed) for name, value in document[part].items()}

    if document["kind"] == POOLED:
        return pool([_decoded(each, arrays, passed) for each in document["fits"]])
    if document["kind"] not in KINDS:
        raise Damaged(f"it holds an unknown kind of fit, {document['kind']!r}")
    kind = KINDS[document["kind"]](**each("options"))
    functions = {name: passed[name] for name in document["functions"]}
    keywords = {
        name: value for name, value in (DEFAULTS | each("keywords")).items() if name != "env"
    }
    environment = Environment(each("variables"), functions)
    call = restored(CALL, each("call"), environment=environment, keywords=keywords)
    # A later refit looks among the caller's names for functions that it lacks. The file's may not.
    for name in {part.function for part in call.expressions() if isinstance(part, Call)}:
        if builtin(name) is None and name not in OPTIONS:
            functions.setdefault(name, partial(_not_passed, name))
    estimates = restored(ESTIMATES, each("estimates"), call=call, figures=each("figures"))
    _check(model := FittedModel(kind, estimates, None))
    if document["data"] is None:
        return model
    data = each("data")
    return replace(model, training=partial(_solved_again, model, data["frame"], data["rows"]))


def _check(model: FittedModel) -> None:
    """Fail here, and not at first use, if the parts of a fit do not go together."""
    try:
        estimates, variances = model.estimates, model.covariance.diagonal()
        if len({*map(len, (estimates.labels, estimates.params, estimates.aliased, variances))}) > 1:
            raise Damaged("its estimates and their labels differ in number")
        repr(brief(model))
    except GamformulaError:
        raise Damaged("it lacks part of the fit") from None


def _solved_again(saved: FittedModel, frame: pd.DataFrame, rows: Any) -> TrainingData:
    """Replay the stored recipe, so that no later change of a default alters the bases."""
    again = fit_quietly(saved.kind, saved.call, Dataset(frame), rows, recipe=saved.recipe)
    same = again.estimates.labels == saved.estimates.labels
    if same and saved.estimates.converged and saved.estimate_exists:
        slack = 1e-3 * np.nan_to_num(again.errors, nan=np.inf) + 1e-9 * np.abs(saved.params)
        same = bool((np.abs(again.params - saved.params) <= slack).all())
    if not same:
        raise GamformulaError(
            "The saved rows no longer give the saved estimates, so tools that need the rows "
            "cannot be trusted. Check that env= has the functions that the fit was made with, "
            "or fit the model again."
        )
    return again.data
