"""The bootstrap of a fit, and simulation from it."""

from typing import Any

import numpy as np
import pandas as pd

from gamformula.design.values import Factor
from gamformula.errors import GamformulaError, listing, one_of, warn, whole_number
from gamformula.fitting.model import FittedModel
from gamformula.inference.group_sandwich import group_codes
from gamformula.inference.repetition import Seed, entropy, repeat, stream
from gamformula.inference.resamples import Draw, FromModel, FromResiduals, Units, need_rows
from gamformula.likelihoods.densities import is_whole
from gamformula.reports.frame import Frame
from gamformula.tools.bootstrap_result import Bootstrap, Plan
from gamformula.tools.bootstrap_statistics import read_statistic
from gamformula.tools.random_groups import check_units, grouped_effects
from gamformula.tools.resampled_fits import FittedRows, response_columns
from gamformula.tools.robust import clustering_notes

KINDS = {"pairs": "Pairs", "parametric": "Parametric", "residual": "Residual"}
# A residual bootstrap that must move more than this share of its responses gets a warning.
MOST_MOVED = 0.02


def _check_drawable(model: FittedModel, tool: str) -> None:
    need_rows(model.solution, tool)
    if not model.estimates.converged:
        raise GamformulaError(f"{tool} needs a fit that converged. Raise max_iter.")


def _weights_may_count(model: FittedModel) -> bool:
    """Whether the weights look like the frequencies of a table, and not like trials."""
    weights, response = model.data.rows.weights, model.solution.posed.likelihood.response()
    if weights is None or model.conventions.estimated_dispersion or weights.max() <= 1:
        return False
    return is_whole(weights) and is_whole(response.get("y", weights))


def _draw(model: FittedModel, kind: str, units: Units, notes: list[str]) -> Draw:
    solution = model.solution
    if kind == "pairs":
        if units.groups is None and units.counts is None and _weights_may_count(model):
            notes.append(
                "Each row is drawn whole, with its weight. If the weights count subjects, "
                "repeat each row by its weight instead."
            )
        return units.draw
    if kind == "residual" and model.recipe.bars:
        raise GamformulaError(
            "Residuals leave out the variation between groups. With random effects, use "
            'kind="pairs", which draws whole groups, or kind="parametric".'
        )
    is_correlated = model.conventions.correlated
    if kind == "residual" and is_correlated:
        raise GamformulaError("Correlated residuals cannot be shuffled. Choose another kind.")
    if units.groups is not None and not (units.are_strata or model.recipe.bars or is_correlated):
        notes.append(
            f"The {kind} bootstrap treats the rows of a cluster as independent. To keep "
            'clusters whole, use kind="pairs".'
        )
    if kind == "parametric":
        from_model = FromModel.of(solution)
        notes += from_model.notes
        return from_model
    draw = FromResiduals.of(solution)
    if (share := draw.share_moved) > MOST_MOVED:
        notes.append(
            f"{share:.0%} of the resampled responses fall outside the family's range and are "
            'moved to its edge, which biases the replicates. Use kind="pairs".'
        )
    return draw


def bootstrap(
    model: FittedModel,
    n: int,
    kind: str,
    statistic: Any,
    seed: Seed,
    n_jobs: int | None,
    groups: Any,
) -> Bootstrap:
    """Refit the model to `n` resamples, on the same bases."""
    n, kind, solution = whole_number("n", n, 2), one_of("kind", kind, KINDS), model.solution
    _check_drawable(model, "The bootstrap")
    if groups is not None and kind != "pairs":
        raise GamformulaError(f'groups= is for kind="pairs", not "{kind}".')
    clusters = model.clusters if groups is None else model.groups("groups", groups)
    if kind != "pairs" and model.conventions.correlated:
        clusters = None
    if kind == "pairs":
        check_units(model, clusters, "The pairs bootstrap", 'use kind="parametric"')
    units, notes = Units.of(solution, clusters), clustering_notes(model) if groups is None else []
    for bar, codes in zip(solution.posed.bars, group_codes(solution.posed), strict=True):
        if kind == "pairs" and units.owners(codes) is None:
            notes.append(
                f"Every resample has the same groups of {bar.label}, so errors are too small for "
                'the intercept and for whatever differs between them. Use kind="parametric".'
            )
    if not model.estimate_exists:
        notes.append("The estimate does not exist, so its bootstrap is not reliable.")
    if effects := [term.label for term in grouped_effects(model.recipe)]:
        if kind == "pairs":
            units, effects = FittedRows.of(model).with_effects(units)
        if effects:
            notes.append(
                f"Every resample has the same groups of {listing(effects)}, so errors are too "
                "small for the intercept and for whatever differs between those groups. Draw "
                'them whole, with kind="pairs" and groups=.'
            )
    plan = Plan(_draw(model, kind, units, notes), units, n, entropy(seed), n_jobs)
    drawn = f"{n:,} resamples of {units.description}" if kind == "pairs" else f"{n:,} resamples"
    lines = [f"{KINDS[kind]} bootstrap of {model.call.formula.text}", drawn]
    bars = [bar.label for bar in solution.posed.bars]
    if model.call.search is None and (
        held := [p.label for p in solution.working.penalties if p.label not in bars]
    ):
        lines.append(f"Smoothness is held at its estimate for {listing(held)}.")
    return Bootstrap(read_statistic(model, statistic), plan, "\n".join(lines), notes)


def simulate(model: FittedModel, n: int, seed: Seed) -> pd.DataFrame:
    """Draw `n` responses from the fitted model, for the fitted rows."""
    n, number = whole_number("n", n), entropy(seed)
    _check_drawable(model, "Simulation")
    draw, rows = FromModel.of(model.solution), model.data.rows

    def drawn(k: int) -> dict[str, Any]:
        columns = response_columns(rows, draw.response(stream(number, k)))
        given = rows.response
        is_labelled = isinstance(given, Factor) and given.kind != "logical"
        if is_labelled and "y" in columns and np.isin(columns["y"], (0, 1)).all():
            first, *others = rows.recipe.response_levels or ()
            levels = pd.Index([first, " or ".join(others)])
            columns["y"] = pd.Categorical.from_codes(columns["y"].astype(int), levels)
        return columns

    parts = enumerate(repeat(drawn, n, None, "Simulation"), 1)
    for note in draw.notes:
        warn(note)
    columns = {(f"sim_{k}", key): values for k, part in parts for key, values in part.items()}
    frame = Frame(columns, rows.rows).reindex(model.data.shown_rows)
    frame.index = model.data.dataset.frame.index[model.data.shown_rows]
    return frame.droplevel(1, axis=1) if len(columns) == n else frame
