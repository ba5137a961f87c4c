"""What a search found: its knots, its path, and other choices from that path."""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from gamformula.fitting.model import FittedModel
from gamformula.fitting.pipeline import announced
from gamformula.fitting.search import fit_chosen, prepare
from gamformula.fitting.search_options import Search, read_criterion
from gamformula.reports.numbers import significant
from gamformula.reports.table import Table
from gamformula.solvers.spline_path import Path


def search_of(model: FittedModel) -> tuple[Search, Path]:
    """The search that chose a model, and its path."""
    search = cast(Search, model.call.search)
    return search, cast(Path, search.path)


def criterion_name(model: FittedModel) -> str:
    """What judged the models of the path, in words."""
    search, path = search_of(model)
    if not isinstance(criterion := search.criterion, str):
        return f"a cost of {significant(criterion)} for each basis function"
    return f"quasi-{criterion}" if np.isnan(path.steps[0].loglik) else criterion


def search_footnotes(model: FittedModel) -> list[str]:
    """What a report must say if the terms were searched for."""
    if model.call.search is None:
        return []
    search, path = search_of(model)
    sizes = path.column("size")
    lines = [
        f"The terms were selected by {criterion_name(model)}, among models of up to "
        f"{significant(sizes.max())} basis functions.\nStandard errors, tests and intervals ignore "
        "this selection, and overstate the precision."
    ]
    if sizes.min() < sizes.max() == sizes[path.best(search.criterion)]:
        lines.append("The largest model won, so a larger max_size may find a better one.")
    return lines


def knots(model: FittedModel) -> dict[str, list[float]]:
    """The interior knots of each variable that the search gave any."""
    search = search_of(model)[0]
    atoms = (function[0] for function in search.chosen_functions if len(function) == 1)
    found: dict[str, list[float]] = {}
    for number, knot in sorted((n, k) for n, k in atoms if k is not None):
        found.setdefault(search.labels[number], []).append(knot)
    return found


def path_table(model: FittedModel) -> Table:
    """Every model of the search, in order."""
    search, path = search_of(model)
    sizes, (low, high) = path.column("size"), path.winning_costs()
    columns = {
        "stage": [step.stage for step in path.steps],
        "function": list(search.changes),
        "size": sizes if (sizes % 1).any() else sizes.astype(int),
        "loglik": path.column("loglik"),
        "criterion": path.values(search.criterion),
        "penalty_min": low,
        "penalty_max": high,
        "chosen": np.arange(len(sizes)) == path.best(search.criterion),
    }
    frame = pd.DataFrame(columns).rename_axis("step")
    return Table(frame, f"Models of the search, judged by {criterion_name(model)}")


def select(model: FittedModel, criterion: str | float) -> FittedModel:
    """Choose again from the same path, with no new search."""
    search = replace(search_of(model)[0], criterion=read_criterion(criterion))
    return announced(fit_chosen(*prepare(model.kind, model.call, model.data.dataset, search)))
