"""What a fit knows without its rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from gamformula.arrays import Flags, Floats
from gamformula.design.recipe import Recipe
from gamformula.errors import Note
from gamformula.fitting.call import ModelCall
from gamformula.likelihoods.base import Conventions
from gamformula.solvers.solution import Curve


@dataclass(frozen=True, eq=False)
class Estimates:
    """All that `save` writes, and all that prediction needs.

    Attributes
    ----------
    labels, params
        Of every parameter: the columns, smooths' too, and then the extra ones. An aliased
        parameter is 0.
    diverging, curves
        As in `Solution`.
    history
        The penalised deviance and the length of the step, for each iteration.
    eta_range
        The linear predictors at which the likelihood is defined.
    steps
        The move, edf, deviance and criterion of each model that `step` passed through.
    searches
        For each call of `step` that led here: the `formula` and any knot `search` that it started
        from, and its `options`.
    figures
        By name, each `Figure` that has been worked out so far, such as the covariance.
    resampled, unseen, original
        Only in a bootstrap replicate: the parameters, infinite or NaN where it has no finite
        estimate; the changes of the coefficients, in columns, that its rows would not show; and
        the fitted model of the data.
    """

    call: ModelCall
    recipe: Recipe
    conventions: Conventions
    labels: tuple[str, ...]
    params: Floats
    aliased: Flags
    diverging: Floats
    curves: tuple[Curve, ...]
    converged: bool
    history: Sequence[Sequence[float]]
    eta_range: tuple[float, float]
    notes: tuple[Note, ...]
    steps: tuple[tuple[str, float, float, float], ...] = ()
    figures: dict[str, Any] = field(default_factory=dict)
    resampled: Floats | None = None
    unseen: Floats | None = None
    original: Any = None
    searches: tuple[Mapping[str, Any], ...] = ()
