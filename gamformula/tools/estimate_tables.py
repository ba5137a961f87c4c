"""Means, comparisons and slopes as tables: their columns, their doubts and their headings."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd

from gamformula.arrays import Floats
from gamformula.errors import GamformulaError, listing, plural, warn
from gamformula.fitting.model import FittedModel
from gamformula.formula.response import response_label
from gamformula.inference.tails import cutoffs, two_sided
from gamformula.reports.table import Table
from gamformula.tools.new_rows import blind_spots, column_means
from gamformula.tools.prediction import Prediction
from gamformula.tools.settings import Outcomes
from gamformula.tools.typical_values import column_names, reference_text

LIMITS = ["fit", "lwr", "upr"]
FIGURES = ["fit", "se_fit", "df", "lwr", "upr", "p_value"]
# Until a table is finished, this column marks the rows that lean on an infinite coefficient.
_INFINITE = "infinite"

# Gives p-values and cut-offs, from a prediction and its df, which are NaN if it is not estimable.
Adjustment = Callable[[Prediction, Floats], tuple[Floats, Floats]]


def own_df(prediction: Prediction) -> Floats | float:
    """As `Prediction.df`, but with t wherever a residual variance or a gamma's is estimated."""
    model, how = prediction.model, prediction.model.conventions
    is_scaled = how.estimated_dispersion and not (how.quasi or how.estimating)
    if is_scaled and not model.recipe.bars and np.isinf(prediction.df).all():
        return model.df_residual
    return prediction.df


def _unseen_changes(model: FittedModel) -> Floats:
    """`blind_spots`, with the moves of the extra parameters that absorb a constant."""
    spots = blind_spots(model)
    level = column_means(model) @ spots if model.conventions.absorbs_constant else 0.0
    return np.vstack([spots, np.zeros((len(model.extra), spots.shape[1])) + level])


def figures(
    prediction: Prediction,
    level: float,
    df: Floats | float | None = None,
    adjustment: Adjustment | None = None,
) -> pd.DataFrame:
    """Give the `FIGURES` of each row, or NaN where the design cannot estimate it."""
    model, values = prediction.model, prediction.values
    lost, infinite = np.isnan(values), np.zeros(len(values), dtype=bool)
    if model.estimates.unseen is None and model.estimates.aliased.any():
        lost |= prediction.moved_by(_unseen_changes(model))
    if not model.estimate_exists:
        infinite = prediction.moved_by(np.eye(len(model.params))[:, model.estimates.diverging != 0])
    df = np.where(lost, np.nan, own_df(prediction) if df is None else df)
    if adjustment is None:
        p_values, reach = two_sided(prediction.statistic, df), cutoffs(level, df)
    else:
        p_values, reach = adjustment(prediction, df)
    found = np.column_stack([values, prediction.se, df, *prediction.within(reach), p_values])
    found[lost] = np.nan
    return pd.DataFrame(found, columns=FIGURES).assign(**{_INFINITE: infinite & ~lost})


def by_outcome(outcomes: Outcomes, of: Callable[[Prediction], pd.DataFrame]) -> pd.DataFrame:
    """Tabulate each outcome. Several take turns within each row's index, marked by `level`."""
    if None in outcomes:
        return of(outcomes[None])
    tables = pd.concat({name: of(each) for name, each in outcomes.items()}, names=["level"])
    return tables.reset_index(0).sort_index(kind="stable")


def stacked(tables: Iterable[pd.DataFrame], size: int = 1) -> pd.DataFrame:
    """Join tables whose indices each count `size` settings, and number the settings through."""
    return pd.concat([table.set_axis(table.index + j * size) for j, table in enumerate(tables)])


def finished(
    model: FittedModel,
    settings: pd.DataFrame,
    found: pd.DataFrame,
    heading: Sequence[str],
    columns: Sequence[str] = FIGURES,
) -> Table:
    """Set the figures beside the settings that their index points to, and state any doubts.

    A column of the user's that has the name of a result gains an underscore.
    """
    lines, found = [*heading, _zero_text(model)], found.copy()
    settings = settings.iloc[found.index].reset_index(drop=True)
    if _INFINITE in found:
        doubts = _doubts(model, found["fit"].isna().to_numpy(), found.pop(_INFINITE).to_numpy())
        for doubt in doubts:
            warn(doubt)
        lines += doubts
    found = found[[*(name for name in found if name not in FIGURES), *columns]]
    settings = settings.rename(columns={name: f"{name}_" for name in found})
    table = pd.concat([settings, found.reset_index(drop=True)], axis=1)
    return Table(table, "\n".join(filter(None, lines)))


def _doubts(model: FittedModel, lost: np.ndarray, infinite: np.ndarray) -> list[str]:
    def rows(flags: np.ndarray) -> str:
        return f"{plural(flags.sum(), 'row')} {listing(np.flatnonzero(flags))}"

    doubts, estimates = [], model.estimates
    if lost.any() and estimates.aliased.any() and estimates.unseen is None:
        doubts.append(
            f"Not estimable, and so NaN: {rows(lost)}. The data cannot determine "
            f"{listing(model.index(np.flatnonzero(estimates.aliased)))}, so any value would be "
            "arbitrary. A cell may be empty."
        )
    if infinite.any():
        doubts.append(
            f"The limits and tests of {rows(infinite)} mean nothing, since they depend on an "
            f"infinite estimate: {listing(model.index(np.flatnonzero(estimates.diverging)))}."
        )
    return doubts


def quantity(model: FittedModel, type: str) -> str:
    """What a prediction of this type is, in words."""
    response = f"Predicted {response_label(model.recipe.formula)}"
    return model.kind.scales(model)[type].quantity or (
        "Linear predictor" if type == "link" else response
    )


def comparison_name(model: FittedModel, type: str, exponentiate: bool) -> str:
    """What a comparison of this type is, in words."""
    part = " of the count part alone" if type == "link" and "count" in model.further_types else ""
    if exponentiate:
        return (model.kind.ratio or "Exponential of the difference in the link") + part
    return "Ratio of means" if type == "ratio" else f"Difference in the {type}{part}"


def shows_ratios(model: FittedModel, exponentiate: bool | None) -> bool:
    """Read `exponentiate=`. By default ratios are shown where they have a meaning."""
    return bool(model.kind.ratio if exponentiate is None else exponentiate)


def check_comparable(model: FittedModel, type: str, exponentiate: bool) -> None:
    """Refuse to compare means that a model does not have."""
    if type != "link" and (exponentiate or model.conventions.partial):
        raise GamformulaError(
            f'type="{type}" compares means. It needs a model that has a mean, and cannot be '
            'exponentiated. Use type="link".'
        )


def title(what: str, level: float) -> str:
    """The first line of a heading."""
    return f"{what}, with {100 * level:g}% confidence limits"


def scale_lines(model: FittedModel, type: str, average: bool) -> list[str]:
    """Say what a prediction is relative to, and for what exposure."""
    return [
        _relative_text(model) if model.conventions.partial else "",
        _exposure_text(model, average) if type == "response" else "",
        reference_text(model),
    ]


def _relative_text(model: FittedModel) -> str:
    """Say which row has a risk of 1: as in R, columns of 0 and 1 are not centred."""
    pieces, means = [], column_means(model)
    for term in (term for term in model.recipe.terms if not term.varies_in_time):
        own = means[model.recipe.term_columns[term.label]]
        if term.smooths or (own.any() and len(own) > 1):
            pieces.append(f"{term.label} at its mean")
        elif term.names == (term.label,):
            pieces.append(f"{term.label} = {own[0]:.4g}")
        else:
            pieces.append(f"{term.label} at its {'mean' if own.any() else 'reference level'}")
    return f"Relative to {listing(pieces, 12)}" if pieces else ""


def _exposure_text(model: FittedModel, average: bool) -> str:
    """Say that a mean is for the exposure in the offset, and is no rate for one unit of it."""
    names = dict.fromkeys(name for node in model.recipe.offsets for name in node.names())
    if not (names := {name: None for name in names if name in column_names(model)}):
        return ""
    where = "each row's own, unless it is set" if average else "at the value shown"
    return f"The offset is included: the exposure {listing(names)} is {where}"


def _zero_text(model: FittedModel) -> str:
    labels = dict.fromkeys(model.recipe.excluded)
    return f"Counted as zero: {listing(labels)}" if labels else ""
