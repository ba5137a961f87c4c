"""Put into words what is doubtful about a solution."""

import numpy as np

from gamformula.design.recipe import Recipe
from gamformula.errors import Note, listing, plural
from gamformula.fitting.model import FittedModel
from gamformula.inference.beside_levels import spares_levels
from gamformula.solvers.newton import curvature, most_iterations
from gamformula.solvers.solution import Solution

# Past this variance inflation, fewer than four digits of a standard error are sure.
FLAT = 1e12


def undersmoothed(solution: Solution) -> list[Note]:
    """For a fit to clusters whose smoothness was chosen as if the rows were independent."""
    if not (chosen := [p.label for p in solution.posed.penalties if p.is_chosen]):
        return []
    text = (
        f"The smoothness of {listing(chosen)} was chosen as if the rows were independent, so it "
        "may be too rough, with tests and bands that claim too much. Give df, or use ns()."
    )
    return [Note("undersmoothed", text)]


def spared_levels(model: FittedModel) -> Note | None:
    """Say so if the covariance is a sandwich that does not reach the levels of factors."""
    count = len(model.solution.working.design.large_factor)
    if not count or (robust := model.robust) is None:
        return None
    one_way = not model.is_survey and robust.lags is None and len(model.clusterings) < 2
    if not spares_levels(model.solution, one_way):
        return None
    return Note(
        "levels-not-robust",
        f"The {count:,} levels of large factors are too many for this sandwich, so their own "
        "standard errors, and those of predictions, rest on the model. Those of the other "
        "coefficients are robust.",
    )


def solution_notes(recipe: Recipe, solution: Solution) -> list[Note]:
    """Every warning that a solution deserves."""
    labels = [*recipe.names, *solution.posed.likelihood.extra_names]
    for smooth, columns in recipe.smooths:
        for column in columns:
            labels[column] = smooth.label
    theta, bars = solution.theta, [bar.label for bar in solution.posed.bars]
    own = solution.working.parts(lambda part: part.likelihood.notes(part.at(theta)))
    notes = [*solution.notes, *dict.fromkeys(note for part in own for note in part)]
    if solution.ascent.runaway is not None:
        notes.append(Note("no-estimate", _no_estimate(solution, labels)))
    elif not solution.converged and all(note.subject in bars for note in solution.notes):
        notes.append(Note("not-converged", _not_converged(solution)))
    elif not notes and not bars and (text := _numerical(solution, labels)):
        notes.append(Note("inaccurate", text))
    conventions = solution.posed.likelihood.conventions
    if conventions.estimating and conventions.correlated:
        notes += undersmoothed(solution)
    if not solution.ascent.smoothed:
        smooths = listing(p.label for p in solution.working.penalties if p.df is None)
        text = (
            f"The search for the smoothness of {smooths} did not converge. Try a smaller k, or "
            "give df."
        )
        notes.append(Note("smoothness-not-converged", text))
    if len(solution.coordinates.kept) < solution.posed.size:
        found = {"aliased": _aliasing(solution, labels), "overlap": _overlap(recipe, solution)}
        notes += [Note(code, text) for code, text in found.items() if text]
    return notes


def _not_converged(solution: Solution) -> str:
    count = len(solution.ascent.history)
    advice = "A simpler model or start= may help."
    if count >= most_iterations(solution.posed, solution.control):
        advice = f"Raise max_iter, or look for extreme values in the data. {advice}"
    return (
        f"The fit did not converge in {count} {plural(count, 'iteration')}, so its numbers are "
        f"not those of the maximum. {advice}"
    )


def _no_estimate(solution: Solution, labels: list[str]) -> str:
    sides = solution.diverging
    running = dict.fromkeys(labels[j] for j in np.flatnonzero(np.abs(sides) == 1))
    loose = {labels[j]: None for j in np.flatnonzero(np.isnan(sides)) if labels[j] not in running}
    likelihood = solution.posed.likelihood
    firth = likelihood.escapes() is not None and likelihood.conventions.models_mean
    firth = firth and not likelihood.conventions.estimated_dispersion
    return (
        "The estimate does not exist: the likelihood keeps rising as these coefficients run to "
        f"infinity: {listing(running, 12)}"
        + (f" (and {listing(loose, 12)} may take any value)" if loose else "")
        + ". Their values, standard errors and Wald tests mean nothing. Use confint() and "
        "likelihood-ratio tests, or merge rare levels or drop the term"
        + (", or fit with firth=True." if firth else ".")
    )


def _numerical(solution: Solution, labels: list[str]) -> str | None:
    working = solution.working
    if working.likelihood.conventions.estimated_dispersion and solution.df_residual < 1e-6:
        return (
            "The model has as many parameters as rows, so there are no residual degrees of freedom "
            "and no standard errors."
        )
    information, theta = solution.evaluation.information, solution.theta
    if working.likelihood.conventions.estimated_dispersion:
        noise = theta**2 @ information.diagonal()
        if solution.deviance <= 1e-28 * noise:
            return "The fit is essentially perfect, so its standard errors and tests mean nothing."
    inflation = solution.inverse.diagonal() * np.abs(curvature(working, information).diagonal())
    flat = solution.coordinates.kept[~(inflation < FLAT)]
    if not len(flat):
        return None
    return (
        f"The likelihood is almost flat in {listing(dict.fromkeys(labels[j] for j in flat))}, so "
        "their estimates and standard errors may be inaccurate. Simplify the model."
    )


def _aliasing(solution: Solution, labels: list[str]) -> str | None:
    with np.errstate(all="ignore"):
        squares = solution.posed.column_squares()
        sums = solution.posed.total(lambda part: part.design.rmatvec(np.ones(part.design.n_rows)))
    if (extreme := np.flatnonzero(~(squares < 1e290) | ((squares < 1e-290) & (sums != 0)))).size:
        return (
            f"Left out, and reported as NaN: {listing(labels[j] for j in extreme)}. The values are "
            "too large or too small to be squared. Change their units."
        )
    if solution.posed.likelihood.conventions.partial:
        # A smooth that only shares its line with another term is still estimated.
        lost = dict.fromkeys(labels[j] for j in np.flatnonzero(solution.aliased))
        left = {labels[j] for j in np.flatnonzero(solution.edf_by_parameter > 1e-6)}
        left |= {curve.label for curve in solution.curves}
        aliased = [label for label in lost if label not in left]
        if not aliased:
            return None
        return (
            f"Not estimable, and reported as NaN: {listing(aliased, 12)}. Each is constant within "
            "every set of rows that the likelihood compares, or depends on earlier columns."
        )
    if not solution.inexact:
        return None
    return (
        f"Left out, and reported as NaN: {listing((labels[j] for j in solution.inexact), 12)}. "
        "Each is almost, but not exactly, a combination of earlier columns. Centre the variables, "
        "or use poly()."
    )


def _overlap(recipe: Recipe, solution: Solution) -> str | None:
    """Name the smooths of a common variable of which one has lost a line to another."""
    pairs = zip(recipe.terms, recipe.spans, strict=True)
    smooths = [(term, span) for term, span in pairs if term.smoothed]
    labels: dict[str, None] = {}
    for position, (term, span) in enumerate(smooths):
        if solution.aliased[span].any():
            for earlier, _ in smooths[:position]:
                if any(node in term.smoothed for node in earlier.smoothed):
                    labels |= {earlier.label: None, term.label: None}
    if not labels:
        return None
    return (
        f"These smooths overlap: {listing(labels)}. Their sum is sound, but its split between "
        "them is arbitrary, so each one's curve, edf and test can differ from mgcv's. Write a "
        "surface as s(x) + s(z) + ti(x, z), and departures from a common curve with an ordered "
        "factor as by=."
    )
