"""Formula text to a response, terms in R's order, and offsets."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from gamformula.errors import GamformulaError, Note
from gamformula.formula.algebra import MAX_TERMS, expand
from gamformula.formula.expressions import Reader
from gamformula.formula.nodes import (
    Bar,
    Bars,
    Call,
    Constant,
    Dot,
    Group,
    Member,
    Name,
    Node,
    Number,
    Text,
    spaced,
)
from gamformula.lazy import cached_property

_OPERATORS = ("+", "-", "*", "/", ":", "^", "%in%")
_ON_VALUES = ("<", "<=", ">", ">=", "==", "!=", "&", "!", "%%", "%/%", "%", "//")
_PACKAGES = ("base", "stats", "splines", "survival", "mgcv", "gam", "rms", "dplyr")
_MAX_POWER = 1_000
_MAX_ORDER = 32

Piece = str | Node
"""An operator, a bracket or an operand of the right-hand side."""


def called(node: Node) -> str | None:
    """The function that `node` calls, without an R package's prefix; None if it is no call."""
    if not isinstance(node, Call):
        return None
    package, _, name = node.function.rpartition("::")
    return name if package in _PACKAGES else node.function


@dataclass(frozen=True, eq=False)
class FormulaTerm:
    """A variable, or an interaction of several. `a:b` equals `b:a`.

    `predictor` names the linear predictor that it belongs to, unless that is the mean's.
    """

    variables: tuple[Node, ...]
    predictor: str = ""

    @cached_property
    def label(self) -> str:
        """The term as R labels it."""
        return ":".join([*filter(None, [self.predictor]), *(v.label for v in self.variables)])

    @cached_property
    def members(self) -> frozenset[str]:
        """The labels of its variables."""
        return frozenset(variable.label for variable in self.variables)

    @property
    def is_random(self) -> bool:
        """Whether it is a bar. Those follow all other terms."""
        return isinstance(self.variables[0], Bar)

    def contains(self, other: "FormulaTerm") -> bool:
        """Whether every variable of `other` is in this term. A term contains itself."""
        return other.members <= self.members and other.predictor == self.predictor

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FormulaTerm) and self.contains(other) and other.contains(self)

    def __hash__(self) -> int:
        return hash(self.members)


@dataclass(frozen=True)
class Formula:
    """A parsed formula.

    Attributes
    ----------
    text
        As R would print it, with the dot written out. It parses back to the same terms.
    removed
        Variables that are named but are in no term, as `z` is in `y ~ . - z`. As in R, rows where
        they are missing are still left out.
    notes
        Doubts about the formula itself.
    others
        The names and one-sided formulas of further linear predictors. `terms` has theirs too.
    """

    text: str
    response: Node | None
    terms: tuple[FormulaTerm, ...]
    offsets: tuple[Node, ...]
    intercept: bool
    removed: tuple[Node, ...] = ()
    notes: tuple[Note, ...] = ()
    others: tuple[tuple[str, "Formula"], ...] = ()

    def __hash__(self) -> int:
        return hash(self.text)

    @cached_property
    def parts(self) -> dict[str, "Formula"]:
        """The formula of each linear predictor; first the mean's, whose name is empty."""
        if not self.others:
            return {"": self}
        own = tuple(term for term in self.terms if not term.predictor)
        return {"": replace(self, terms=own, others=()), **dict(self.others)}

    @property
    def whole_text(self) -> str:
        """The text, with that of any further linear predictors."""
        return ", ".join([self.text, *(f"{name} ~ {f.text[1:]}" for name, f in self.others)])

    def with_others(self, others: Mapping[str, "Formula"]) -> "Formula":
        """The formula of the mean, with these further linear predictors."""
        own = self.parts[""]
        more = [FormulaTerm(t.variables, name) for name, f in others.items() for t in f.terms]
        terms = sorted([*own.terms, *more], key=lambda term: term.is_random)
        return replace(own, terms=tuple(terms), others=(*others.items(),)) if others else own

    @cached_property
    def variables(self) -> tuple[Node, ...]:
        """The distinct variables of the terms."""
        return tuple({v.label: v for term in self.terms for v in term.variables}.values())

    @cached_property
    def nodes(self) -> tuple[Node, ...]:
        """Every expression that a fit evaluates."""
        response = () if self.response is None else (self.response,)
        more = (node for _, other in self.others for node in (*other.offsets, *other.removed))
        return (*response, *self.variables, *self.offsets, *self.removed, *more)

    @cached_property
    def contrasted(self) -> tuple[tuple[bool, ...], ...]:
        """For each variable of each term, whether a factor there is coded by contrasts.

        It is, if the rest of the term is empty or lies within an earlier term; otherwise it gets
        a dummy for every level.
        """
        holders: dict[str, set[int]] = {variable.label: set() for variable in self.variables}
        earlier: set[frozenset[str]] = {frozenset()}

        def is_covered(rest: frozenset[str]) -> bool:
            return rest in earlier or bool(set.intersection(*(holders[name] for name in rest)))

        found = []
        for number, term in enumerate(self.terms):
            found.append(tuple(is_covered(term.members - {v.label}) for v in term.variables))
            earlier.add(term.members)
            for name in term.members:
                holders[name].add(number)
        return tuple(found)


def parse_formula(text: str, columns: Iterable[object] = ()) -> Formula:
    """Read a formula. A dot stands for those of `columns` that the response does not use.

    >>> [term.label for term in parse_formula("y ~ (a + b)^2 + log(x)").terms]
    ['a', 'b', 'log(x)', 'a:b']
    """
    if not isinstance(text, str):
        raise GamformulaError(
            f"The formula must be text such as 'y ~ x', not a {type(text).__name__}. "
            "The formula comes first, then the data."
        )
    return _without_dot(text) or _with_dot(text, tuple(map(str, columns)))


@lru_cache(maxsize=512)
def _without_dot(text: str) -> Formula | None:
    response, pieces = read_sides(text)
    return None if Dot() in pieces else _assemble(response, pieces, ())


@lru_cache(maxsize=32)
def _with_dot(text: str, columns: tuple[str, ...]) -> Formula:
    response, pieces = read_sides(text)
    used = () if response is None else response.names()
    others = [Name(name) for name in dict.fromkeys(columns) if name and name not in used]
    if not others:
        raise GamformulaError("The '.' in the formula stands for no column: the data has no other.")
    if len(others) * pieces.count(Dot()) > 2 * MAX_TERMS:
        raise GamformulaError(
            f"Each '.' in the formula stands for {len(others):,} columns. "
            f"The limit is {MAX_TERMS:,} terms."
        )
    return _assemble(response, pieces, others)


def read_sides(text: str) -> tuple[Node | None, list[Piece]]:
    """Read the response, and the right-hand side as a checked run of operands and operators."""
    reader = Reader(text)
    if "~" not in text:
        raise GamformulaError(f"The formula {text[:60]!r} has no '~'. Write it as 'y ~ x'.")
    response = None
    if not reader.accept("~"):
        response = reader.expression()
        if not reader.accept("~"):
            reader.finish()
            reader.fail("'~' must stand outside all brackets.")
    pieces, depth = _read_terms(reader, *_brackets(reader))
    _check_end(reader, depth)
    return response, pieces


def _read_terms(reader: Reader, whole: set[int], bars: set[int]) -> tuple[list[Piece], int]:
    """Read operands and operators as far as they go; also count the brackets left open."""
    pieces: list[Piece] = []
    depth, operands = 0, whole | bars
    while True:
        signs, is_power = 0, pieces[-1:] == ["^"]
        while not (is_power or reader.at in operands) and (opening := reader.accept("(", "+", "-")):
            pieces.append(opening if opening == "(" else f"sign{opening}")
            depth, signs = (depth + 1, signs) if opening == "(" else (depth, signs + 1)
            reader.check_depth(depth + signs)
        is_bar = reader.at in bars and not is_power
        pieces.append(_read_bars(reader, whole) if is_bar else _read_variable(reader, is_power))
        while depth and reader.accept(")"):
            pieces.append(")")
            depth -= 1
        operator = reader.accept(*_OPERATORS)
        if operator is None:
            return pieces, depth
        pieces.append(operator)
        if len(pieces) > 4 * MAX_TERMS:
            reader.fail(f"it has more than {4 * MAX_TERMS:,} variables, operators and brackets.")


def _brackets(reader: Reader) -> tuple[set[int], set[int]]:
    """The positions of brackets that hold one variable, as `(age > 50)` does; and of bars."""
    whole, bars, opened = set(), set(), []
    for at, token in enumerate(reader.tokens):
        if token.text in ("(", "["):
            opened.append(at)
        elif opened and token.text in (")", "]"):
            opened.pop()
        elif opened and token.text in _ON_VALUES:
            whole.add(opened[-1])
        elif opened and token.text == "|":
            bars.add(opened[-1])
    # In (1 | id %/% 10) the arithmetic was meant for the groups, and must not make a logical or.
    tokens = reader.tokens
    whole -= {at for at in bars if (tokens[at + 1].text, tokens[at + 2].text) == ("1", "|")}
    return whole, bars - whole


def _read_bars(reader: Reader, whole: set[int]) -> Bars:
    reader.accept("(")
    left, depth = _read_terms(reader, whole, set())
    is_double = reader.text.startswith("||", reader.next.start)
    if depth or not reader.accept("|"):
        reader.fail("a random-effect term cannot stand inside another.")
    if reader.at in whole:
        reader.fail("put a logical or inside I(), and a comparison that makes groups in factor().")
    right, depth = _read_terms(reader, whole, set())
    if depth or not reader.accept(")"):
        _check_end(reader, 1)
    text = f"({write_side(left, '.')} {'||' if is_double else '|'} {write_side(right, '.')})"
    if Dot() in left or Dot() in right:
        raise GamformulaError(f"The term {text} cannot hold a '.'. Name its variables.")
    effects, groups = _assemble(None, left, ()), _assemble(None, right, ())
    if effects.offsets or groups.offsets:
        raise GamformulaError(f"The term {text} cannot hold an offset. Move it outside.")
    if not groups.terms or not (effects.terms or effects.intercept):
        raise GamformulaError(
            f"The term {text} needs effects before the bar and groups after it, as in (1 | g)."
        )
    sets = [(effects.intercept, effects.terms)]
    if is_double:
        sets = [(True, ())] if effects.intercept else []
        sets += [(False, (term,)) for term in effects.terms]
    # lme4 names the groups of a/b as b:a, and lists the innermost first.
    order = -1 if "/" in right else 1
    return Bars(
        text,
        tuple(
            _bar(intercept, terms, group.variables[::order])
            for group in groups.terms[::order]
            for intercept, terms in sets
        ),
    )


def _bar(intercept: bool, terms: Sequence[FormulaTerm], groups: tuple[Node, ...]) -> Bar:
    labels = " + ".join(term.label for term in terms)
    variables = tuple(dict.fromkeys(node for term in terms for node in term.variables))
    return Bar((labels or "1") if intercept else f"0 + {labels}", variables, groups)


def _read_variable(reader: Reader, is_power: bool) -> Node:
    first = reader.at
    node = Dot() if is_power and reader.next.kind != "number" else reader.operand()
    problem = None
    if is_power:
        if not (isinstance(node, Number) and node.value >= 1 and node.value.is_integer()):
            problem = "a power of terms must be a whole number from 1 up. For arithmetic, use I()."
    elif isinstance(node, Number) and node.value not in (0, 1):
        problem = "the only numbers among terms are 0 and 1. For arithmetic, use I(), as in I(2*x)."
    elif isinstance(node, Text):
        problem = "a quoted string is not a term. An awkward column name goes in back-quotes."
    elif isinstance(node, Constant):
        problem = f"{node.word} is not a term. A column of that name goes in back-quotes."
    if problem:
        reader.at = first
        reader.fail(problem)
    return node


def _check_end(reader: Reader, depth: int) -> None:
    token = reader.next
    if token.text == "|":
        reader.fail(
            "a random-effect term has one '|' and brackets of its own, as in y ~ x + (1 | g). "
            "For strata, write strata(g); for a logical or, I(a | b)."
        )
    if token.text in _ON_VALUES:
        reader.fail(f"'{token.text}' is not an operator on terms. Put the expression inside I().")
    if token.text == "~":
        reader.fail("it has more than one '~'.")
    if depth:
        reader.close(")")
    reader.finish()


def write_side(pieces: Sequence[Piece], dot: str) -> str:
    """Write a right-hand side as R prints it, with `dot` in place of each full stop."""
    written = []
    for at, piece in enumerate(pieces):
        if isinstance(piece, Dot):
            before = pieces[at - 1] if at else "+"
            after = pieces[at + 1] if at + 1 < len(pieces) else "+"
            is_summand = before in ("+", "(") and after in ("+", "-", ")")
            written.append(dot if is_summand or dot == "." else f"({dot})")
        elif isinstance(piece, Node):
            written.append(piece.label)
        else:
            written.append(spaced(piece) if piece in _OPERATORS else piece.removeprefix("sign"))
    return "".join(written)


def _assemble(response: Node | None, pieces: list[Piece], others: Sequence[Node]) -> Formula:
    bits: dict[Node, int] = {} if response is None else {response: 0}
    placeholders = []
    for at, piece in enumerate(pieces):
        if isinstance(piece, str):
            placeholders.append(piece)
        elif isinstance(piece, Number):
            kind = "power" if at and pieces[at - 1] == "^" else "intercept"
            placeholders.append(f"{kind}_{int(min(piece.value, _MAX_POWER))}")
        else:
            meant = others if isinstance(piece, Dot) else [piece]
            meant = piece.terms if isinstance(piece, Bars) else meant
            numbers = (str(bits.setdefault(node, len(bits))) for node in meant)
            placeholders.append("variables_" + "_".join(numbers))
    try:
        expansion = expand(placeholders)
    except GamformulaError as error:
        raise GamformulaError(
            f"Cannot use '{_shortened(write_side(pieces, '.'))}': {error}."
        ) from None

    variables = list(bits)
    terms, offsets, notes = [], [], []
    for marks in sorted(expansion.terms, key=int.bit_count):
        term = FormulaTerm(tuple(variables[bit] for bit in _set_bits(marks)))
        if len(term.variables) > _MAX_ORDER:
            raise GamformulaError(
                f"The term {_shortened(term.label)} joins {len(term.variables):,} variables; "
                f"the limit is {_MAX_ORDER}."
            )
        if any(called(variable) == "offset" for variable in term.variables):
            if len(term.variables) > 1:
                raise GamformulaError(f"An offset cannot be in an interaction: {term.label}.")
            offsets.append(term.variables[0])
        elif len(term.variables) > 1 and any(isinstance(v, Bar) for v in term.variables):
            raise GamformulaError(
                f"A random-effect term cannot be in an interaction: {term.label}. For a slope "
                "that varies between groups, write (x | g)."
            )
        elif term.variables == (response,):
            dropped = f"The response {term.label} was also on the right, and was dropped there."
            notes.append(Note("response-on-the-right", dropped))
        else:
            terms.append(term)
    used = {response, *offsets, *(variable for term in terms for variable in term.variables)}
    right = write_side(pieces, " + ".join(node.label for node in others))
    return Formula(
        text=f"~{right}" if response is None else f"{response.label} ~ {right}",
        response=response,
        terms=tuple(sorted(terms, key=lambda term: term.is_random)),
        offsets=tuple(offsets),
        intercept=expansion.intercept is not False,
        removed=tuple(
            v
            for v in variables
            if v not in used and isinstance(v, Name | Member | Call | Group | Bar)
        ),
        notes=(*notes, *_idle_powers(pieces)),
    )


def _shortened(text: str) -> str:
    return text if len(text) <= 120 else f"{text[:80]} ... {text[-30:]}"


def _idle_powers(pieces: Sequence[Piece]) -> list[Note]:
    return [
        Note(
            "idle-power",
            f"In a formula {base.label}^{power.label} is just {base.label}. "
            f"For a power of its values, write I({base.label}^{power.label}).",
            f"{base.label}^{power.label}",
        )
        for base, operator, power in zip(pieces, pieces[1:], pieces[2:], strict=False)
        if operator == "^" and isinstance(base, Name | Call) and isinstance(power, Number)
    ]


def _set_bits(marks: int) -> Iterable[int]:
    while marks:
        yield (marks & -marks).bit_length() - 1
        marks &= marks - 1
