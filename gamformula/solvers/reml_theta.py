"""Choose a negative binomial's theta by REML, together with the smoothness, as mgcv does."""

from dataclasses import replace

import numpy as np

from gamformula.solvers.criteria import Criterion
from gamformula.solvers.newton import Ascent, penalised
from gamformula.solvers.problem import Control
from gamformula.solvers.smoothness import climb_and_smooth

# REML's log(theta) is sought this far below the likelihood's, and a little above it.
BELOW, ABOVE = 3.0, 0.5


def with_reml_theta(ascent: Ascent, control: Control) -> Ascent:
    """Move a held extra parameter from the maximum of the likelihood to that of REML."""
    problem = ascent.problem
    chosen = [n for n, p in enumerate(problem.penalties) if p.df is None and not p.held]
    wanted = problem.likelihood.conventions.holds_extra and control.smoothing == "REML"
    if not (wanted and chosen and ascent.converged) or ascent.runaway:
        return ascent
    from scipy.optimize import minimize_scalar

    beta, first = ascent.theta[:-1], ascent.theta[-1]
    tried: list[tuple[float, Ascent]] = []

    def criterion(log_shape: float) -> float:
        held = problem.with_likelihood(lambda own: own.holding(np.array([log_shape])))
        start = held.evaluate(beta)
        inner = climb_and_smooth(held, beta, control, evaluation=start, reference=start.information)
        whole = replace(problem, penalties=inner.problem.penalties)
        theta = np.append(inner.theta, log_shape)
        objective = penalised(whole, theta, whole.evaluate(theta, information=False))[0]
        reml = Criterion("REML", held, chosen).at_the_maximum(inner).value
        # The held model's deviance lacks the saturated likelihood, which depends on theta.
        value = reml + objective - inner.objective
        found = Ascent(whole, theta, objective, inner.converged, ascent.history)
        tried.append((value, replace(found, smoothed=inner.smoothed, is_maximum=False)))
        return value

    minimize_scalar(criterion, bounds=(first - BELOW, first + ABOVE), options={"xatol": 1e-4})
    value, best = min(tried, key=lambda pair: pair[0])
    # Counts that are not overdispersed leave the criterion flat, and theta infinite.
    return best if np.isfinite(value) and value < criterion(first) - 1e-3 else ascent
