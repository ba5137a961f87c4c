"""The effect of a treatment within subgroups, with tests of whether it differs among them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gamformula.design.environment import capture
from gamformula.design.evaluate import evaluate, side_node
from gamformula.design.factors import as_factor
from gamformula.errors import GamformulaError, listing, warn
from gamformula.fitting.dataset import Dataset
from gamformula.fitting.model import FittedModel
from gamformula.fitting.pipeline import fit_quietly
from gamformula.formula.nodes import Name
from gamformula.formula.update import update_formula
from gamformula.inference.resamples import need_rows
from gamformula.reports.table import Table
from gamformula.tools.comparisons import contrast
from gamformula.tools.estimate_tables import LIMITS, comparison_name, shows_ratios
from gamformula.tools.estimate_tables import title as title_of
from gamformula.tools.readable import Names
from gamformula.tools.typical_values import extent_of
from gamformula.tools.wald_tests import wald_test

MOST_SUBGROUPS = 20
# The column that holds one way of dividing the rows.
GROUP = "subgroup_"
COLUMNS = ["variable", "subgroup", "contrast", "n", "fit", "lwr", "upr", "p_interaction"]


def _divided(model: FittedModel, text: object, names: Names) -> tuple[str, Any]:
    """The name of a way to divide the data's rows, and each row's subgroup."""
    frame = model.data.dataset.whole()
    if not isinstance(text, str) or (node := side_node(text, frame.columns)) is None:
        raise GamformulaError('by takes columns or expressions, such as ["sex", "age > 60"].')
    environment = capture([node], frame.columns, model.call.environment)
    factor = as_factor(evaluate(node, frame, environment))
    count = len(set(factor.codes[model.data.rows.rows].tolist()) - {-1})
    if not 1 < count <= MOST_SUBGROUPS:
        raise GamformulaError(
            f"{text} takes {count:,} values in the fitted rows, and subgroups need from 2 to "
            f'{MOST_SUBGROUPS}. Divide a number with cut(), or as in "age > 60".'
        )
    levels = pd.Index([names.level(node, level) for level in factor.levels])
    return names.variable(node), pd.Categorical.from_codes(factor.codes, levels)


@np.errstate(all="ignore")
def subgroups(
    model: FittedModel,
    treatment: str,
    by: Any,
    exponentiate: bool | None,
    level: float,
    labels: object,
) -> Table:
    """Fit the treatment's interaction with each way of dividing the rows, one way at a time."""
    need_rows(model.solution, "A table of subgroups")
    extent, names = extent_of(model, treatment), Names(labels)
    arm = Name(extent.name)
    main = [
        t for t in model.call.formula.terms if [set(n.names()) for n in t.variables] == [{arm.name}]
    ]
    if not (extent.discrete and len(main) == 1):
        raise GamformulaError(
            f"{treatment} must be a term of the model, and a factor or a number with two values."
        )
    others = (t for t in model.call.formula.terms if t not in main and not t.is_random)
    if crossed := [t.label for t in others if any(arm.name in n.names() for n in t.variables)]:
        raise GamformulaError(
            f"With {listing(crossed)} in the model, {treatment} has no one effect in a subgroup. "
            "Drop that term, or use contrast()."
        )
    if model.recipe.predictors:
        raise GamformulaError("Subgroups need a model with one linear predictor.")
    is_ratio = shows_ratios(model, exponentiate)
    first, *later = extent.column(extent.marks)
    reference, *titles = (names.level(arm, str(own)) for own in extent.labels(extent.marks))
    arms = dict(zip((f"{title} vs {reference}" for title in titles), later, strict=True))

    def effect(fit: FittedModel, other: Any, given: Any = None) -> Any:
        sides = {extent.name: other}, {extent.name: first}
        return contrast(fit, *sides, is_ratio, given, "link", level)[LIMITS].to_numpy()

    count = np.count_nonzero(model.solution.posed.row_weights)
    lines = [
        ("Overall", "", title, count, *effect(model, own)[0], np.nan) for title, own in arms.items()
    ]
    product = f"{main[0].label}:{GROUP}"
    formula = update_formula(model.call.formula, f". ~ . + {GROUP} + {product}")
    call = replace(model.call, formula=formula, search=None)
    call = replace(call, keywords={**call.keywords, "start": None})
    for text in [by] if isinstance(by, str) else by:
        name, groups = _divided(model, text, names)
        fitted = model.data.rows.rows[groups.codes[model.data.rows.rows] >= 0]
        dataset = Dataset.private(model.data.dataset.whole().assign(**{GROUP: groups}))
        larger = fit_quietly(model.kind, call, dataset, fitted)
        if not larger.estimates.converged:
            warn(f"The fit within the subgroups of {text} did not converge.")
        sizes = pd.Series(groups[fitted[larger.solution.posed.row_weights > 0]]).value_counts(
            sort=False
        )
        sizes, p_value = sizes[sizes > 0], wald_test(larger, None, product).p_value
        for title, own in arms.items():
            found = zip(sizes.items(), effect(larger, own, {GROUP: list(sizes.index)}), strict=True)
            lines += [(name, str(group), title, n, *row, p_value) for (group, n), row in found]
    names.variable(arm)
    names.warn_of_unused()
    heading = [
        title_of(f"{comparison_name(model, 'link', is_ratio)} within subgroups", level),
        "Each variable is in a model of its own; p_interaction is Wald's, and is not adjusted",
    ]
    return Table(lines, "\n".join(heading), columns=COLUMNS)
