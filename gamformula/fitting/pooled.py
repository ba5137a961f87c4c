"""One model from the fits to several imputed frames.

It has parameters, a covariance and degrees of freedom like any other, so the tools that need no
more than those work on it unchanged. It has no rows and no solution, so the others refuse.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gamformula.arrays import Floats
from gamformula.design.extents import Extent
from gamformula.errors import GamformulaError, Note, listing, plural
from gamformula.fitting.figure import Figure
from gamformula.fitting.model import FittedModel
from gamformula.fitting.training_data import TrainingData
from gamformula.inference.rubin import (
    PooledCurve,
    PooledUncertainty,
    barnard_rubin,
    between_root,
    mean_root,
    total_covariance,
)

# With more parameters than this, degrees of freedom leave out the variance within the levels of a
# large factor, and are then too few.
MOST_DENSE = 3_000


def _mean(values: Sequence[Any]) -> Any:
    same = all(np.array_equal(value, values[0]) for value in values)
    return values[0] if same else sum(values) / len(values)


def _extents(each: Sequence[dict[str, Extent]]) -> dict[str, Extent]:
    def merged(own: list[Extent]) -> Extent:
        if any(extent.discrete for extent in own):
            return own[0]
        marks, typical = _mean([e.marks for e in own]), _mean([e.typical for e in own])
        return replace(own[0], marks=marks, typical=typical)

    return {name: merged([extents[name] for extents in each]) for name in each[0]}


def _effect_factors(each: Sequence[dict[str, Floats]]) -> dict[str, Floats]:
    return {label: mean_root([factors[label] for factors in each]) for label in each[0]}


def _footnotes(each: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
    common = (line for line in each[0] if all(line in lines for lines in each))
    return (f"Pooled over {len(each)} imputations by Rubin's rules.", *common)


_AVERAGED = """nobs edf dispersion design_df n_parameters correlation column_means stratum_means
n_rows n_events n_sets mean_offset baseline_offset""".split()  # noqa: SIM905
_SHARED = ("is_robust", "likelihood", "blind_spots", "variance_method", "term_layouts")
# By its stored name, how a figure comes from those of the single fits.
_RULES: dict[str, Callable[[Sequence[Any]], Any]] = {
    **dict.fromkeys(_AVERAGED, _mean),
    **dict.fromkeys(_SHARED, lambda values: values[0]),
    "extents": _extents,
    "centres": _extents,
    "effect_factors": _effect_factors,
    "footnotes": _footnotes,
}


@dataclass(frozen=True, eq=False)
class PooledModel(FittedModel):
    """The fits in `members`, which share one recipe, pooled by Rubin's rules."""

    @property
    def data(self) -> TrainingData:  # type: ignore[override]
        raise GamformulaError(
            "This needs one set of rows and their likelihood, but the fit is pooled over "
            f"{len(self.members)} imputed frames, and Rubin's rules combine only estimates and "
            "their variances. Use Wald tests and limits, or apply it to each of fit.fits."
        )

    def without_rows(self) -> FittedModel:
        for member in self.members:
            member.uncertainty, member.covariance, member.df_residual  # noqa: B018
        members = tuple(member.without_rows() for member in self.members)
        estimates = replace(self.estimates, call=members[0].call)
        return replace(self, estimates=estimates, members=members)

    def work_out(self, figure: Figure[Any]) -> Any:
        if figure.name in _RULES:
            return _RULES[figure.name]([figure(member) for member in self.members])
        if figure.name == "covariance":
            return total_covariance(self._estimates, [each.covariance for each in self.members])
        return self._uncertainty() if figure.name == "uncertainty" else figure.compute(self)

    @property
    def _estimates(self) -> Floats:
        return np.array([member.params for member in self.members])

    def _uncertainty(self) -> PooledUncertainty:
        m, between = len(self.members), between_root(self._estimates)
        own = tuple(known for each in self.members if (known := each.uncertainty) is not None)
        if len(own) == m:
            roots = [known.root / m**0.5 for known in own]
            return PooledUncertainty(np.hstack([*roots, between[: len(roots[0])]]), m, own)
        within = replace(self.covariance, root=self.covariance.root[:, :-m])
        is_written = len(self.params) <= MOST_DENSE and not self.recipe.bars
        root = within.full_factor() if is_written else within.factor()
        return PooledUncertainty(np.hstack([root, between]), m, max(self.df_residual, 1.0))


def single_fits(model: FittedModel) -> list[FittedModel]:
    """A pooled model's members, with whatever it counts as zero; or else the model alone."""
    return [
        replace(member, estimates=replace(member.estimates, recipe=model.recipe))
        if model.recipe.excluded
        else member
        for member in model.members
    ] or [model]


def over_frames(
    model: FittedModel, compute: Callable[[FittedModel], tuple[Floats, Floats]]
) -> tuple[Floats, Floats, Floats]:
    """Give the values and variances that a fit computes, with their degrees of freedom.

    This pools what the parameters alone do not give, such as survival under a baseline hazard.
    """
    if not model.members:
        values, variances = compute(model)
        return values, variances, np.full(values.shape, np.inf)
    found, m = np.array([compute(member) for member in single_fits(model)]), len(model.members)
    (values, within), between = found.mean(axis=0), (1 + 1 / m) * found[:, 0].var(axis=0, ddof=1)
    total = within + between
    share = between / np.where(total > 0, total, 1)
    return values, total, barnard_rubin(share, m, max(model.df_residual, 1.0))


def _naming(numbers: Sequence[int]) -> str:
    """Frames are named by their positions, as `fit.fits` and `Imputations` are indexed."""
    return f"imputed {plural(len(numbers), 'frame')} {listing(numbers)} (counting from 0)"


def check_replayed(model: FittedModel, first: FittedModel) -> None:
    """Refuse a frame whose rows the recipe of the first frame does not describe."""
    rows, recipe = model.data.rows, first.recipe
    levels = [getattr(each, "levels", ()) for each in (rows.response, rows.strata)]
    if [*map(tuple, levels)] != [tuple(recipe.response_levels or ()), tuple(recipe.strata_levels)]:
        raise GamformulaError(
            "the response or the strata have other levels than in frame 0, so the fits cannot be "
            "pooled. Merge rare levels, and give cut() its breaks."
        )


def _check_alike(members: Sequence[FittedModel]) -> None:
    """Refuse fits whose parameters do not mean the same."""
    first = members[0].estimates
    aliased = np.array([member.estimates.aliased for member in members])
    if (uneven := aliased.any(axis=0) & ~aliased.all(axis=0)).any():
        labels = listing(first.labels[j] for j in np.flatnonzero(uneven))
        frames = _naming(np.flatnonzero(aliased[:, uneven].any(axis=1)).tolist())
        raise GamformulaError(
            f"{labels} cannot be estimated in {frames}, but can in the others, so the fits cannot "
            "be pooled. Merge rare levels, or drop the term."
        )


def _notes(members: Sequence[FittedModel]) -> Iterator[Note]:
    """Each kind of doubt once, with the frames that it concerns unless all have it alike."""
    found: dict[tuple[str, str], dict[int, list[Note]]] = {}
    for k, member in enumerate(members):
        for note in member.estimates.notes:
            found.setdefault((note.code, note.subject), {}).setdefault(k, []).append(note)
    for frames in found.values():
        where = "" if len(frames) == len(members) else f"In {_naming([*frames])}: "
        yield from (replace(note, text=where + note.text) for note in frames[min(frames)])
    if (
        len(counts := {member.nobs for member in members}) > 1
        and not members[0].conventions.partial
    ):
        yield Note(
            "uneven-rows",
            f"The fits to the imputed frames have from {min(counts):,.0f} to {max(counts):,.0f} "
            "rows, because imputed values decide which rows are fitted. The pooled standard errors "
            "may be inaccurate.",
        )


def pool(members: Sequence[FittedModel]) -> FittedModel:
    """Pool fits that were made with one recipe."""
    _check_alike(members)
    each = [member.estimates for member in members]
    curves = tuple(
        PooledCurve(own, _mean([member.dispersion for member in members]))
        for own in zip(*(estimates.curves for estimates in each), strict=True)
    )
    sides = np.array([estimates.diverging for estimates in each])
    estimates = replace(
        each[0],
        params=np.mean([estimates.params for estimates in each], axis=0),
        diverging=np.where(np.ptp(sides, axis=0) > 1, np.nan, np.sign(sides.sum(axis=0))),
        curves=curves,
        converged=all(estimates.converged for estimates in each),
        history=(),
        notes=tuple(_notes(members)),
        figures={},
    )
    return PooledModel(members[0].kind, estimates, None, tuple(members))


def pool_each(count: int, fit: Callable[[int, FittedModel | None], FittedModel]) -> FittedModel:
    """Pool `fit(k, first)` over the frames, where `first` is the fit to frame 0 once it is made."""
    if count < 2:
        raise GamformulaError(
            "One imputed frame cannot show how uncertain its imputed values are. Impute with m=20, "
            "or pass the frame itself."
        )
    members: list[FittedModel] = []
    for k in range(count):
        try:
            members.append(fit(k, members[0] if members else None))
        except GamformulaError as error:
            raise GamformulaError(f"In {_naming([k])}: {error}") from None
    return pool(members)
