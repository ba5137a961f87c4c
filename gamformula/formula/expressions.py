"""A parser for what stands inside a call, in R's spelling or Python's. Nothing is run."""

import math
import re
from functools import lru_cache
from typing import NamedTuple, NoReturn

from gamformula.errors import GamformulaError
from gamformula.formula import nodes
from gamformula.formula.nodes import Node

MAX_LENGTH = 200_000
MAX_DEPTH = 100

_TOKEN = re.compile(
    r"""(?P<space>\s+|\#[^\n]*)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)
    |(?P<name>(?:[^\W\d]|\.)(?:[\w.]|[^\s\x00-\x7f])*(?:::[^\W\d][\w.]*)?)
    |(?P<quoted>`(?:[^`\\]|\\.)+`)
    |(?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<symbol>%in%|%/%|%%|%[*\w]+%|\*\*|//|<=|>=|==|!=|&&|\|\||[-+*/^:~<>!&|=,()\[\]$%])
    |(?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)
_R_SPELLING = {"**": "^", "&&": "&", "||": "|"}
_COMPARISON, _NOT, _SIGN = 4, 3, 9
_PRECEDENCE = {"|": 1, "&": 2, "+": 5, "-": 5, "*": 6, "/": 6, ":": 8, "^": 10}
_PRECEDENCE |= dict.fromkeys(["<", "<=", ">", ">=", "==", "!="], _COMPARISON)
_PRECEDENCE |= dict.fromkeys(["%in%", "%%", "%/%"], 7)
# Python's operators keep their own precedence, which for the last three is looser than R's.
_PRECEDENCE |= {"or": 1, "and": 2, "in": _COMPARISON, "%": 6, "//": 6}
_FROM_PYTHON = {"or": "|", "and": "&", "in": "%in%", "%": "%%", "//": "%/%"}
_UNESCAPED = {"n": "\n", "t": "\t", "r": "\r"}


class Token(NamedTuple):
    """A piece of formula text, and where it starts."""

    kind: str
    text: str
    start: int


def _unquote(text: str) -> str:
    def unescape(found: re.Match[str]) -> str:
        code = found[1]
        return chr(int(code[1:], 16)) if len(code) > 1 else _UNESCAPED.get(code, code)

    return re.sub(r"\\(u[0-9a-fA-F]{4}|.)", unescape, text[1:-1], flags=re.DOTALL)


class Reader:
    """Reads expressions from a text, left to right."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise GamformulaError(
                f"The formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}. "
                "Write '.' for all the other columns."
            )
        self.text = text
        self.tokens: list[Token] = []
        for found in _TOKEN.finditer(text):
            kind = str(found.lastgroup)
            if kind != "space":
                self.tokens.append(Token(kind, _R_SPELLING.get(found[0], found[0]), found.start()))
            # Reading must fail here, and scanning on from each unclosed quote would be slow.
            if kind == "other":
                break
        self.tokens += [Token("end", "", len(text))] * 2
        self.at = 0
        self._nesting = 0

    @property
    def next(self) -> Token:
        """The token that has not been read yet."""
        return self.tokens[self.at]

    def accept(self, *symbols: str) -> str | None:
        """Read the next token if it is one of these symbols."""
        token = self.next
        if token.kind != "symbol" or token.text not in symbols:
            return None
        self.at += 1
        return token.text

    def fail(self, problem: str) -> NoReturn:
        """Raise an error that shows where reading stopped."""
        start = self.next.start
        first = max(start - 60, 0)
        shown = re.sub(r"\s", " ", self.text[first : start + 30])
        raise GamformulaError(
            f"Cannot read the formula: {problem}\n    {shown}\n    {' ' * (start - first)}^"
        )

    def unexpected(self, wanted: str) -> NoReturn:
        """Raise the error that best explains why the next token is not what is `wanted`."""
        token = self.next
        if token.kind == "other" and token.text in "\"'`":
            self.fail(f"the quote {token.text} is not closed.")
        if token.kind == "end":
            self.fail(f"it ends where {wanted} should follow.")
        if token.text == "=":
            self.fail("'=' only names an argument. Compare with '==', and model with '~'.")
        hint = ""
        if token.kind in ("name", "number", "other"):
            hint = " A column name with spaces or signs goes in back-quotes: `birth weight`."
        self.fail(f"found {token.text[:30]!r} where {wanted} should stand.{hint}")

    def close(self, bracket: str) -> None:
        if not self.accept(bracket):
            self.unexpected(f"the closing bracket '{bracket}'")

    def finish(self) -> None:
        """Check that nothing is left."""
        if self.next.text in (")", "]"):
            self.fail(f"the bracket '{self.next.text}' closes nothing.")
        if self.next.kind != "end":
            self.unexpected("an operator")

    def expression(self, least: int = 0) -> Node:
        """Read an expression whose operators bind at least this tightly."""
        self._nesting += 1
        self.check_depth(self._nesting)
        node = self._signed()
        compared = False
        while True:
            self.check_depth(node.depth)
            written = self.next.text
            operator, precedence = _FROM_PYTHON.get(written, written), _PRECEDENCE.get(written, -1)
            if precedence < least:
                break
            if precedence == _COMPARISON and compared:
                self.fail("comparisons cannot be chained. Write (a < x) & (x < b).")
            compared = precedence == _COMPARISON
            self.at += 1
            right = self.expression(_SIGN if operator == "^" else precedence + 1)
            if precedence != _PRECEDENCE[operator]:
                node, right = _bracketed(node), _bracketed(right)
            node = nodes.Binary(operator, node, right)
        self._nesting -= 1
        return node

    def check_depth(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            self.fail(
                f"brackets and operators nest more than {MAX_DEPTH} deep. For a long sum, write "
                "rowSums(cbind(a, b, ...))."
            )

    def _signed(self) -> Node:
        if sign := self.accept("-", "+"):
            return nodes.Unary(sign, self.expression(_SIGN))
        if self.accept("!"):
            return nodes.Unary("!", self.expression(_NOT))
        following = self.tokens[self.at + 1]
        if self.next.text == "not" and (following.kind == "name" or following.text == "("):
            self.at += 1
            return nodes.Unary("!", self.expression(_NOT))
        if self.accept("~"):
            # Python's `~` binds tightly and R's `!` loosely, so the label needs brackets.
            return nodes.Group(nodes.Unary("!", self.expression(_SIGN)))
        return self.operand()

    def operand(self) -> Node:
        """Read a name, a literal, a call or a bracket, with any indexing after it."""
        node = self._atom()
        while True:
            self.check_depth(node.depth)
            if self.accept("$"):
                part = self._atom()
                if not isinstance(node, nodes.Name) or not isinstance(part, nodes.Name):
                    self.fail("'$' stands between two names, as in data$age.")
                node = nodes.Member(node.name, part.name)
            elif self.accept("["):
                node = self._index(node)
            else:
                return node

    def _index(self, target: Node) -> Node:
        of_columns = bool(self.accept(","))
        index = self.expression()
        self.close("]")
        if isinstance(index, nodes.Vector) and len(index.items) == 1:
            index = index.items[0]
        if isinstance(target, nodes.Name) and isinstance(index, nodes.Text) and index.value:
            return nodes.Member(target.name, index.value)
        return nodes.Index(target, index, of_columns)

    def _atom(self) -> Node:
        if self.accept("["):
            return nodes.Vector(self._items("]"))
        if self.accept("("):
            inner = self.expression()
            if self.accept(","):
                return nodes.Vector((inner, *self._items(")")))
            self.close(")")
            return nodes.Group(inner)
        kind, text, _ = self.next
        if kind not in ("number", "text", "name", "quoted"):
            self.unexpected("a name or a value")
        self.at += 1
        if kind == "number":
            value = float(text.rstrip("L"))
            return nodes.Number(value) if math.isfinite(value) else nodes.Constant("Inf")
        if kind == "text":
            return nodes.Text(_unquote(text))
        if text in nodes.CONSTANTS:
            return nodes.Constant(text)
        if text == ".":
            return nodes.Dot()
        name = _unquote(text) if kind == "quoted" else text
        return self._call(name) if self.accept("(") else nodes.Name(name)

    def _items(self, bracket: str) -> tuple[Node, ...]:
        items = []
        while not self.accept(bracket):
            items.append(self.expression())
            if not self.accept(","):
                self.close(bracket)
                break
        return tuple(items)

    def _call(self, function: str) -> Node:
        args: list[Node] = []
        keywords: dict[str, Node] = {}
        places: list[int] = []
        while not self.accept(")"):
            kind, text, _ = self.next
            if kind in ("name", "quoted", "text") and self.tokens[self.at + 1].text == "=":
                key = text if kind == "name" else _unquote(text)
                if key in keywords or not key:
                    self.fail(f"{function}() needs a different name for each argument.")
                self.at += 2
                places.append(len(args) + len(keywords))
                keywords[key] = self.expression()
            elif kind == "end":
                self.close(")")
            else:
                args.append(self.expression())
            if not self.accept(","):
                self.close(")")
                break
        in_order = not places or places[0] == len(args)
        return nodes.Call(
            function, tuple(args), tuple(keywords.items()), () if in_order else (*places,)
        )


def _bracketed(node: Node) -> Node:
    return nodes.Group(node) if isinstance(node, nodes.Binary | nodes.Unary) else node


@lru_cache(maxsize=512)
def parse_expression(text: str) -> Node:
    """Read one expression.

    >>> parse_expression("ns(x**2, knots=[1,2.50])").label
    'ns(x^2, knots = [1, 2.5])'
    """
    reader = Reader(text)
    node = reader.expression()
    reader.finish()
    return node
