"""The standard deviations and correlations of random effects, under lme4's names."""

from itertools import combinations

from gamformula.errors import GamformulaError, listing
from gamformula.fitting.model import FittedModel
from gamformula.fitting.pipeline import refit
from gamformula.formula.update import update_formula
from gamformula.inference.mixed_tests import by_maximum_likelihood
from gamformula.inference.variance_profile import Component, VarianceProfile
from gamformula.tools.random_effects import random_terms


def _squeezed(label: str) -> str:
    return "".join(label.split())


def components(model: FittedModel) -> dict[str, tuple[str, tuple[int, ...]]]:
    """By lme4's name, the label of each component's term and the numbers of its effects."""
    found: dict[str, tuple[str, tuple[int, ...]]] = {}
    for each in random_terms(model):
        effects, grouping = each.own.effects, each.own.grouping
        for i, effect in enumerate(effects):
            found.setdefault(f"sd_{effect}|{grouping}", (each.term, (i,)))
        for i, j in combinations(range(len(effects)), 2):
            found.setdefault(f"cor_{effects[j]}.{effects[i]}|{grouping}", (each.term, (i, j)))
    if model.recipe.bars and model.conventions.has_residual_variance:
        found["sigma"] = "", ()
    return found


def component_named(model: FittedModel, name: object) -> str | None:
    """The name of the component that the user means; None if it is not one."""
    if not isinstance(name, str) or name in model.recipe.fixed_names:
        return None
    known = {_squeezed(label): label for label in components(model)}
    is_meant = name.startswith(("sd_", "cor_")) and "|" in name
    if _squeezed(name) not in known and (is_meant or (model.recipe.bars and name == "dispersion")):
        raise GamformulaError(
            f"The model has no variance {name!r}. It has {listing(known.values(), 12) or 'none'}."
        )
    return known.get(_squeezed(name))


def component_profile(model: FittedModel, name: str) -> VarianceProfile:
    """What traces the likelihood in a component."""
    label, effects = components(model)[name]
    if effects and label not in (term.label for term in model.recipe.bars):
        # The same effects, written as a bar, have a likelihood that can be profiled.
        smooth, *others = (each.own for each in random_terms(model) if each.term == label)
        if others or smooth.label != label or smooth.grouping == label:
            raise GamformulaError(f"To profile the variance of {label}, write it as a bar.")
        varying = "1" if smooth.effects == ("(Intercept)",) else f"0 + {smooth.effects[0]}"
        bar = f"({varying} | {smooth.grouping})"
        model = refit(model, update_formula(model.call.formula, f"~ . - {label} + {bar}"))
        label = model.term(bar)
    solution = by_maximum_likelihood(model.solution)
    term = [bar.label for bar in solution.posed.bars].index(label) if effects else 0
    return VarianceProfile(solution, Component(term, effects))
