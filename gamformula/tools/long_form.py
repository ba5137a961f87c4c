"""A model of several transitions as one stratified Cox model."""

from dataclasses import replace

from gamformula.design.values import Surv
from gamformula.fitting.figure import stored_as
from gamformula.fitting.model import FittedModel
from gamformula.likelihoods.transitions import MultiState
from gamformula.solvers.problem import Problem


@stored_as("event_levels")
def event_levels(model: FittedModel) -> tuple[str, ...]:
    """Those of the response's event, if it is a factor."""
    if not model.has_rows:
        return ()
    return (
        times.levels
        if isinstance(times := model.data.dataset.response(model.data.rows), Surv)
        else ()
    )


def long_form(model: FittedModel) -> FittedModel:
    """The model with a fitted row for each row and transition. Any other model stays as it is."""
    if not model.recipe.predictors or not isinstance(
        own := model.solution.posed.likelihood, MultiState
    ):
        return model

    def lengthened(problem: Problem) -> Problem:
        at = own.lengthened(problem.at(model.params))
        return replace(problem, design=at.design, offset=at.offset, likelihood=own.long)

    solution, rows, places = model.solution, model.data.rows, own.pairs[1]
    ascent = replace(solution.ascent, problem=lengthened(solution.working))
    solution = replace(solution, posed=lengthened(solution.posed), ascent=ascent)
    cluster = rows.cluster and replace(rows.cluster, codes=rows.cluster.codes[places])
    rows = replace(rows, rows=rows.rows[places], index=rows.index[places], cluster=cluster)
    return replace(model, training=replace(model.data, rows=rows, solution=solution, pads=False))
