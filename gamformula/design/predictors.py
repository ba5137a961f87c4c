"""The linear predictors of a model that has several, and the terms of each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from gamformula.design.bars import BarTerm
from gamformula.design.blocks import Block
from gamformula.design.limits import check_design
from gamformula.design.term import Term
from gamformula.design.values import Factor
from gamformula.errors import Note, listing
from gamformula.formula.nodes import Node
from gamformula.formula.terms import Formula

# Terms that have learnt, and by label the blocks of those that are not parametric.
Learnt = tuple[Sequence[Term], Mapping[str, list[Block]]]


@dataclass(frozen=True)
class Predictor:
    """One linear predictor.

    Attributes
    ----------
    name
        Such as "zero", or a level of the response. That of the mean is empty.
    labels
        Those of its terms.
    affixes
        What stands before and after its labels.
    offsets
        Its own, where it has a formula of its own.
    """

    name: str
    intercept: bool
    labels: tuple[str, ...]
    affixes: tuple[str, str]
    offsets: tuple[Node, ...] = ()


def _within(affixes: tuple[str, str], learnt: Learnt) -> Learnt:
    """Label terms as those of a predictor."""
    terms, ready = learnt

    def renamed(term: Any) -> Any:
        label = {} if isinstance(term, BarTerm) else {"label": term.label.join(affixes)}
        return replace(term, affixes=affixes, **label)

    return [*map(renamed, terms)], {label.join(affixes): own for label, own in ready.items()}


def several_predictors(
    formula: Formula,
    learnt: Mapping[str, Learnt],
    copies: Mapping[str, tuple[str, str]],
    absorbs_constant: bool,
    n_rows: int,
) -> tuple[Learnt, tuple[Predictor, ...]]:
    """Join what each of the formula's `parts` has learnt, or else copies of its one part."""
    terms: list[Term] = []
    ready: dict[str, list[Block]] = {}
    predictors = []
    for name in copies or formula.parts:
        source = "" if copies else name
        part, affixes = formula.parts[source], copies.get(name, (name and f"{name}:", ""))
        own, blocks = _within(affixes, learnt[source])
        terms, ready = [*terms, *own], ready | dict(blocks)
        intercept, labels = part.intercept and not absorbs_constant, tuple(t.label for t in own)
        predictors.append(
            Predictor(name, intercept, labels, affixes, part.offsets if source else ())
        )
    check_design({t.label: len(t.names) for t in terms if not t.random}, 0, 0, n_rows)
    return (sorted(terms, key=lambda term: isinstance(term, BarTerm)), ready), tuple(predictors)


def empty_levels(label: str, values: Mapping[str, Any], response: Factor) -> list[Note]:
    """Name the levels of a response that would have had a predictor, but have no rows."""
    if not (empty := [repr(own) for own in values[label].levels if own not in response.levels]):
        return []
    text = (
        f"No fitted row has the level {listing(empty)} of {label}, so it is left out of the model. "
        f"To silence this, write droplevels({label})."
    )
    return [Note("empty-level", text, label)]
