"""R's algebra of terms, as operators for formulaic's parser.

The parser sees a numbered placeholder for each variable. A term is an integer whose bits mark its
variables, so that the interaction of two terms is their bitwise or.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from operator import or_
from typing import Any

from gamformula.errors import GamformulaError

MAX_TERMS = 10_000
_MAX_WORK = 2_000_000


@dataclass
class Expansion:
    """Terms in order, what was last said of the intercept, and the steps of the last operator."""

    terms: dict[int, None]
    intercept: bool | None = None
    work: int = 0


def _checked(terms: dict[int, None]) -> dict[int, None]:
    if len(terms) > MAX_TERMS:
        raise GamformulaError(f"it expands to more than {MAX_TERMS:,} terms, which is the limit")
    return terms


def _affordable(work: int) -> int:
    if work > _MAX_WORK:
        raise GamformulaError(f"it multiplies out more than {_MAX_WORK:,} pairs of terms")
    return work


def _products(left: Collection[int], right: Collection[int]) -> dict[int, None]:
    terms: dict[int, None] = {}
    for done, one in enumerate(left):
        _affordable(done * len(right))
        _checked(terms).update(dict.fromkeys([one | other for other in right]))
    return _checked(terms)


def _joined(terms: dict[int, None], left: Expansion, right: Expansion, work: int = 0) -> Expansion:
    intercept = left.intercept if right.intercept is None else right.intercept
    return Expansion(_checked(terms), intercept, work)


def _plus(left: Expansion, right: Expansion) -> Expansion:
    left.terms.update(right.terms)
    return _joined(left.terms, left, right)


def _negated(side: Expansion) -> Expansion:
    return Expansion({}, None if side.intercept is None else not side.intercept)


def _minus(left: Expansion, right: Expansion) -> Expansion:
    for term in right.terms:
        left.terms.pop(term, None)
    return _joined(left.terms, left, _negated(right))


def _interact(left: Expansion, right: Expansion) -> Expansion:
    # R quietly drops both sides here.
    if not (left.terms and right.terms):
        raise GamformulaError("each side of ':', '*', '/' and '%in%' needs a variable")
    terms = _products(left.terms, right.terms)
    return _joined(terms, left, right, len(left.terms) * len(right.terms))


def _as_one(side: Expansion) -> Expansion:
    """The interaction of all its terms."""
    whole = {reduce(or_, side.terms): None} if side.terms else {}
    return Expansion(whole, side.intercept)


def _cross(left: Expansion, right: Expansion) -> Expansion:
    if not right.terms:
        return _plus(left, right)
    both = _interact(left, right)
    return replace(both, terms=_checked(left.terms | right.terms | both.terms))


def _nest(left: Expansion, right: Expansion) -> Expansion:
    if not right.terms:
        return _plus(left, right)
    inner = _interact(_as_one(left), right)
    return replace(inner, terms=_checked(left.terms | inner.terms), work=len(left.terms))


def _power(base: Expansion, exponent: int) -> Expansion:
    terms, work = base.terms, 0
    for _ in range(exponent - 1):
        before, terms = terms, _products(base.terms, terms)
        work = _affordable(work + len(base.terms) * len(before))
        if list(terms) == list(before):
            break
    return Expansion(terms, base.intercept, work)


def _operand(given: Any) -> Any:
    """Read a placeholder; anything else is the result of an earlier operator."""
    if isinstance(given, Expansion):
        return given
    [term] = given
    kind, _, number = term.factors[0].expr.partition("_")
    if kind == "power":
        return int(number)
    if kind == "intercept":
        return Expansion({}, number == "1")
    return Expansion(_checked({1 << int(bit): None for bit in number.split("_") if bit}))


@cache
def _parser() -> Any:
    from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
    from formulaic.parser.types import Operator

    def operator(symbol: str, precedence: int, rule: Callable[..., Expansion]) -> Operator:
        def apply(*sides: Any, context: dict[str, int]) -> Expansion:
            result = rule(*map(_operand, sides))
            context["work"] = _affordable(context["work"] + result.work)
            return result

        prefix = symbol.startswith("sign")
        return Operator(
            symbol,
            arity=1 if prefix else 2,
            precedence=precedence,
            associativity="right" if prefix else "left",
            fixity="prefix" if prefix else "infix",
            to_terms=apply,
            structural=True,
        )

    class ROperators(DefaultOperatorResolver):
        @property
        def operators(self) -> list[Operator]:
            return [
                operator("+", 1, _plus),
                operator("-", 1, _minus),
                operator("*", 2, _cross),
                operator("/", 2, _nest),
                operator("%in%", 3, lambda left, right: _interact(left, _as_one(right))),
                operator(":", 4, _interact),
                operator("sign+", 5, lambda side: replace(side, work=0)),
                operator("sign-", 5, _negated),
                operator("^", 6, _power),
            ]

    return DefaultFormulaParser(operator_resolver=ROperators())


def expand(pieces: Sequence[str]) -> Expansion:
    """Multiply out a well-formed right-hand side.

    Each piece is a bracket, an operator ("sign-" where it has no left side), or a placeholder:
    "variables_2_5" for the sum of those variables, "intercept_0", "intercept_1" or "power_3".
    """
    from formulaic.parser.types import Token

    def token(piece: str) -> Token:
        kind = "context" if piece in "()" else "name" if "_" in piece else "operator"
        return Token(piece, kind=kind)

    tree = _parser().get_ast_from_tokens(map(token, pieces), context={})
    expansion: Expansion = _operand(tree.to_terms(context={"work": 0}))
    return expansion
