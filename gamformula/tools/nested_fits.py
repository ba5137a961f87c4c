"""Tests between nested fits."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from gamformula.arrays import Floats, Integers
from gamformula.errors import GamformulaError, listing, warn
from gamformula.fitting.error_models import is_weight_matrix
from gamformula.fitting.model import FittedModel
from gamformula.inference import term_tables
from gamformula.inference.bootstrap_test import bootstrap_p_value
from gamformula.inference.nesting import is_nested, unchecked_nesting
from gamformula.inference.refit import for_tests
from gamformula.inference.shared_smooths import SharedSmooths, labelled_as
from gamformula.reports.table import Table
from gamformula.tools import mixed_tests, term_tests
from gamformula.tools.correlated_errors import described
from gamformula.tools.random_groups import grouped_effects
from gamformula.tools.term_tests import (
    analysis_title,
    held_lines,
    is_by_likelihood,
    shared_columns,
    table_of_tests,
    tester_for,
)

SIMULATIONS = 999


def _random(model: FittedModel) -> list[str]:
    return [smooth.label for term in grouped_effects(model.recipe) for smooth in term.smooths]


def _same(first: Floats | Integers | None, second: Floats | Integers | None) -> bool:
    if first is None or second is None:
        other = second if first is None else first
        return other is None or bool((other == 1).all())
    return first.shape == second.shape and np.allclose(first, second, 1e-12, 0, equal_nan=True)


def _partition(codes: Integers | None, n_rows: int) -> Integers:
    """For each row, the first row of its group."""
    if codes is None:
        return np.zeros(n_rows, dtype=np.intp)
    _, first, back = np.unique(codes, return_index=True, return_inverse=True)
    return first[back]


def check_same_rows(fits: Sequence[FittedModel]) -> None:
    """Refuse fits whose likelihoods are not of the same observations."""
    first = fits[0].solution.posed
    sizes = [fit.solution.posed.n_rows for fit in fits]
    if len(set(sizes)) > 1:
        raise GamformulaError(
            f"The fits were made on different rows ({listing(sizes, 10)} of them), usually because "
            "of missing values. Fit them all to the rows that are complete for the largest model."
        )
    for number, fit in enumerate(fits[1:], 2):
        ours, theirs = first.likelihood.response(), fit.solution.posed.likelihood.response()
        if ours.keys() != theirs.keys() or not all(_same(ours[k], theirs[k]) for k in ours):
            raise GamformulaError(
                f"Fits 1 and {number} have different responses, or were made on different rows or "
                "rows in another order, so they cannot be compared."
            )
        if not _same(first.likelihood.weights, fit.solution.posed.likelihood.weights):
            raise GamformulaError(f"Fits 1 and {number} have different weights.")


def _check_same_likelihood(fits: Sequence[FittedModel]) -> None:
    first = fits[0]
    for number, fit in enumerate(fits[1:], 2):
        if (ours := first.kind.distribution) != (theirs := fit.kind.distribution):
            raise GamformulaError(
                f"Fit 1 is {ours} and fit {number} is {theirs}, so no test compares them. "
                "Use gf.compare() to set them side by side."
            )
        own = [{p.name for p in each.recipe.predictors} - {""} for each in (first, fit)]
        differ = first.conventions.models_mean != fit.conventions.models_mean
        if parts := sorted((own[0] ^ own[1]) - (set() if differ else {"dispersion"})):
            advice = "Compare them by gf.compare()"
            if parts == ["dispersion"]:
                advice = 'Give the other dispersion="~ 1"'
            raise GamformulaError(
                f"Only one of fits 1 and {number} has a model for {listing(parts)}, so no test "
                f"compares them. {advice}."
            )
        groups = [each.solution.posed.likelihood.centring_groups() for each in (first, fit)]
        n_rows = first.solution.posed.design.n_rows
        if (_partition(groups[0], n_rows) != _partition(groups[1], n_rows)).any():
            raise GamformulaError(
                f"Fits 1 and {number} have different strata, so they cannot be compared."
            )


def _check_same_matrix(fits: Sequence[FittedModel]) -> None:
    first, *others = (
        weights if is_weight_matrix(weights := fit.call.keywords["weights"]) else None
        for fit in fits
    )
    for number, other in enumerate(others, 2):
        if (first is None) != (other is None) or (
            first is not None and abs(first - other).max().max() > 0
        ):
            raise GamformulaError(f"Fits 1 and {number} have different matrices of weights.")


def _with_labels_of(guide: FittedModel, fit: FittedModel) -> FittedModel:
    solution = labelled_as(fit.solution, guide.solution)
    return (
        fit
        if solution is fit.solution
        else replace(fit, training=replace(fit.data, solution=solution))
    )


def _in_order(first: FittedModel, second: FittedModel) -> tuple[FittedModel, FittedModel]:
    """The smaller model, and the larger."""
    size = SharedSmooths.of(first.solution, second.solution).size
    return (first, second) if size(second.solution) >= size(first.solution) else (second, first)


def anova(
    fits: Sequence[FittedModel],
    test: str | None,
    n: int | None,
    seed: int | None,
    n_jobs: int | None,
) -> Table:
    """Test each of several nested fits against the one before."""
    if not fits:
        raise GamformulaError("anova needs at least one fit.")
    given = {"n": n, "seed": seed, "n_jobs": n_jobs}
    if test != "bootstrap" and (idle := [name for name in given if given[name] is not None]):
        warn(f'Without test="bootstrap", {"= and ".join(idle)}= has no effect.')
    check_same_rows(fits)
    if len(fits) == 1:
        return term_tests.anova(fits[0], test, 1)
    _check_same_likelihood(fits)
    _check_same_matrix(fits)
    ratios = "LRT" if test in (None, "bootstrap") else test
    if any(is_by_likelihood(fit, ratios) for fit in fits):
        return mixed_tests.between_fits(fits, test, SIMULATIONS if n is None else n, seed, n_jobs)
    fits = list(accumulate(fits, _with_labels_of))
    common = SharedSmooths.of(*(fit.solution for fit in fits))
    largest = max(fits, key=lambda fit: common.size(fit.solution))
    tester = tester_for(largest, test, simulated=test == "bootstrap")
    pairs = [_in_order(*pair) for pair in pairwise(fits)]
    shared = [shared_columns(small, large) for small, large in pairs]
    for number, ((small, large), columns) in enumerate(zip(pairs, shared, strict=True), 1):
        in_memory = small.solution.posed.in_memory
        if not in_memory and columns is None:
            tester.notes.append(unchecked_nesting(number))
        elif in_memory and not is_nested(small.solution, large.solution):
            tester.notes.append(
                f"Models {number} and {number + 1} are not nested, so the test between them is not "
                "valid. Compare them by AIC or cross-validation."
            )
    for number, fit in enumerate(fits, 1):
        tester.check(fit.solution, f"of model {number}")
    solutions = [fit.solution for fit in fits]
    if any(solution.errors is not None for solution in solutions):
        if len({described(fit).removeprefix(fit.call.formula.text) for fit in fits}) > 1:
            raise GamformulaError('Only test="LRT" compares different models of the errors.')
        guide = largest.data.tested
        solutions = [for_tests(each, variances_of=guide) for each in solutions]
    frame = term_tables.several(solutions, shared, tester)
    if test == "bootstrap":
        count = SIMULATIONS if n is None else n
        found = [
            bootstrap_p_value(
                small.solution, large.solution, count, seed, tester.notes, n_jobs, _random(small)
            )
            for small, large in pairs
        ]
        frame = frame.iloc[:, :-1].assign(**{"Pr(Boot)": [np.nan, *found]})
    models = (
        f"Model {number}: {fit.call.formula.whole_text}" for number, fit in enumerate(fits, 1)
    )
    held = dict.fromkeys(
        line for small, large in pairs for line in held_lines(large, small.solution)
    )
    return table_of_tests(largest, frame, tester, analysis_title(largest), "", *models, *held)
