"""A fit made again with another formula, data or keywords."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from gamformula.errors import GamformulaError, listing
from gamformula.fitting.imputations import ImputedDataset
from gamformula.fitting.model import FittedModel
from gamformula.fitting.pipeline import dataset_of, fit_with
from gamformula.fitting.search import search_with
from gamformula.fitting.search_options import read_keywords
from gamformula.formula.update import update_formula


def update(
    model: FittedModel, formula: str | None, data: Any, keywords: Mapping[str, Any]
) -> FittedModel:
    """Fit again. A model that a search chose is searched for again, unless a formula is given."""
    kind, call, search = model.kind, replace(model.call, search=None), model.call.search
    of_search = {name: keywords[name] for name in keywords if search and name in search.keywords}
    if formula is not None:
        if of_search:
            raise GamformulaError(
                f"update() with a formula changes the chosen model and does not search, so "
                f"{listing(of_search)}= has no use. For other candidates, start a new search."
            )
        call = replace(call, formula=update_formula(call.formula, formula))
        keywords = {"start": None, **keywords}
    if data is not None:
        dataset = dataset_of(data)
    elif model.members:
        dataset = ImputedDataset.of([member.data.dataset for member in model.members])
    else:
        dataset = model.data.dataset
    if search is None or formula is not None:
        return fit_with(kind, call, dataset, keywords)
    shared = {name: value for name, value in keywords.items() if name not in of_search}
    own = {name: shared.pop(name) for name in kind.options if name in shared}
    kind = replace(kind, **own)
    return search_with(kind, call, dataset, replace(search, **read_keywords(of_search)), shared)
